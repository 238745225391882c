"""``dcglasso report``."""

from contextlib import nullcontext

import click

from .command import Command
from .options import json_option, overwrite_option
from .terminal import print_json, say


@click.command(cls=Command)
@click.argument("model")
@click.option(
    "--out",
    metavar="FILE",
    help="Also write the page, as .html; or the coefficient and effect tables, as .csv or .xlsx.",
)
@click.option("--all", "in_full", is_flag=True, help="List every selected group, however many.")
@overwrite_option
@json_option
def report(model: str, out: str | None, in_full: bool, overwrite: bool, as_json: bool) -> None:
    """Summarise a saved model, and write its page or its tables.

    \b
    Examples:
      dcglasso report model.zarr --out report.html
      dcglasso report model.zarr --out relativities.xlsx
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    if in_full and as_json:
        raise click.UsageError("--all does not apply to --json, which always lists every group.")
    from ..estimators import load_model
    from ..pipeline.outputs import file_destination
    from ..pipeline.records import model_record
    from ..report import print_summary, write_page
    from ..report.sheets import SUFFIXES, write_tables

    suffixes, is_page = [".html", ".htm", *SUFFIXES], not (out or "").lower().endswith(SUFFIXES)
    with nullcontext() if out is None else file_destination(out, suffixes, overwrite, [model]):
        fitted = load_model(model)
        if out is not None:
            (write_page if is_page else write_tables)(fitted, out, overwrite=overwrite)
    if as_json:
        print_json(model_record(fitted) | {"out": out})
        return
    print_summary(fitted, limit=None) if in_full else print_summary(fitted)
    if out is not None:
        say(f"\nWrote the {'page' if is_page else 'tables'} to {out}")
