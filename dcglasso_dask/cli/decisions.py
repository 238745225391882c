"""The commands that make one saved model from others, or write it for another system."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import click

from .command import Command, log, print_json, say
from .options import (
    cluster_options,
    holdout_of,
    holdout_options,
    json_option,
    overwrite_option,
    read_options,
    settings,
    shard_options,
    together,
)

_out_option = click.option("--out", metavar="MODEL", required=True, help="Such as tariff.zarr.")
_refitting_options = together(
    click.argument("model"),
    click.argument("data", nargs=-1, required=True),
    _out_option,
    click.option(
        "--target", multiple=True, metavar="COL", help="The outcome, if training had another name."
    ),
    holdout_options("Keep rows out of the refit, to give the new model its scores and intervals"),
    overwrite_option,
    json_option,
    cluster_options,
    read_options,
)


@click.command(cls=Command)
@click.option("--max-bands", type=int, metavar="N", help="For each column. Default: 8.")
@click.option(
    "--min-share", type=float, metavar="X", help="Of the weight, in a band. Default: 0.01."
)
@click.option("--interactions", type=int, metavar="N", help="The most to keep. Default: 0.")
@_refitting_options
def simplify(**options: Any) -> None:
    """Refit a model in a few round bands and merged levels.

    Give the --holdout that the model was fitted with. The same rows are then held out, and show
    what the simplification costs.

    \b
    Example:
      dcglasso simplify model.zarr policies.csv --max-bands 6 --holdout 0.2 --out tariff.zarr
    """
    from ..estimators.simplification import Simplicity

    simplicity = settings(Simplicity, options).model_dump()
    _refit(lambda model, rows, y: model.simplify(rows, y, **simplicity), **options)


@click.command(cls=Command)
@click.option(
    "--fix",
    "fixes",
    type=(str, str, float),
    multiple=True,
    required=True,
    metavar="COL LEVEL VALUE",
    help="Give a level or band this relativity; for least squares, this effect. Repeatable.",
)
@_refitting_options
def adjust(fixes: tuple[tuple[str, str, float], ...], **options: Any) -> None:
    """Fix some relativities by hand, and refit the rest.

    \b
    Example:
      dcglasso adjust tariff.zarr policies.csv --fix Region Centre 1.1 --out final.zarr
    """
    fixed: dict[str, dict[str, float]] = {}
    for column, level, value in fixes:
        if fixed.setdefault(column, {}).setdefault(level, value) != value:
            raise click.UsageError(f"--fix gives {level!r} of {column!r} two values.")
    _refit(lambda model, rows, y: model.adjust(rows, y, fixed=fixed), **options)


def _refit(
    revise: Callable[[Any, Any, Any], Any],
    model: str,
    data: tuple[str, ...],
    out: str,
    target: tuple[str, ...],
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Save and show ``revise(model, table, y)``, judged on any holdout."""
    from ..estimators import load_model
    from ..tables import ReadOptions
    from .pipeline.cluster import ClusterSpec, computing_on
    from .pipeline.outputs import store_destination
    from .pipeline.records import model_record
    from .pipeline.revising import revise_on_files
    from .views import show_saved

    holdout, reading = holdout_of(options), settings(ReadOptions, options)
    with store_destination(out, "model", overwrite, [model, *data]):
        fitted = load_model(model)
        with computing_on(settings(ClusterSpec, options), log):
            revised, before = revise_on_files(revise, fitted, data, reading, target, holdout)
        revised.save(out, overwrite=overwrite)
    if as_json:
        print_json(model_record(revised) | {"explained_before": before, "out": out})
    else:
        show_saved(revised, out, before)


@click.command(cls=Command)
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="MODEL", help="Save the new model here, such as updated.zarr.")
@click.option(
    "--target", multiple=True, metavar="COL", help="The outcome, if training had another name."
)
@overwrite_option
@json_option
@shard_options
@cluster_options
@read_options
def update(
    model: str,
    data: tuple[str, ...],
    out: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Add a site or a month to a model of shards, without its earlier rows.

    The shards vote anew, the winners are refitted, and the summary says what changed.

    \b
    Example:
      dcglasso update study.zarr sites/leeds.csv --out study-2.zarr
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    from ..estimators import load_model
    from ..tables import ReadOptions
    from .pipeline.cluster import ClusterSpec, computing_on
    from .pipeline.outputs import store_destination
    from .pipeline.records import model_record
    from .pipeline.studying import update_on_files
    from .views import show_saved

    reading, inputs = settings(ReadOptions, options), [model, *data]
    with nullcontext() if out is None else store_destination(out, "model", overwrite, inputs):
        fitted = load_model(model)
        with computing_on(settings(ClusterSpec, options), log):
            updated = update_on_files(fitted, data, reading, options["target"], options["shard"])
        if out is not None:
            updated.save(out, overwrite=overwrite)
    if as_json:
        print_json(model_record(updated) | {"out": out})
    else:
        show_saved(updated, out)


@click.command(cls=Command)
@click.argument("frequency")
@click.argument("severity")
@_out_option
@overwrite_option
@json_option
def multiply(frequency: str, severity: str, out: str, overwrite: bool, as_json: bool) -> None:
    """Join two models with log links into their product.

    \b
    Example:
      dcglasso multiply frequency.zarr severity.zarr --out premium.zarr
    """
    from .. import estimators
    from .pipeline.outputs import store_destination
    from .pipeline.records import model_record

    with store_destination(out, "model", overwrite, [frequency, severity]):
        product = estimators.multiply(*map(estimators.load_model, (frequency, severity)))
        product.save(out, overwrite=overwrite)
    if as_json:
        print_json(model_record(product) | {"out": out})
    else:
        say(f"Saved the product to {out}")


@click.command(cls=Command)
@click.argument("model")
@click.option(
    "--out", metavar="FILE", required=True, help="Ends in .sql, .py, .xlsx, .json or .score."
)
@click.option(
    "--dialect",
    type=click.Choice(["postgresql", "duckdb", "sqlite"], case_sensitive=False),
    help="Of the SQL. Default: postgresql.",
)
@click.option("--table", metavar="NAME", help="The table that the SQL reads. Default: input.")
@overwrite_option
@json_option
def export(model: str, out: str, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Write a model as SQL, Python, a workbook, JSON or weights for plink2.

    Each predicts without this package, for one unit of exposure and no offset.

    \b
    Examples:
      dcglasso export tariff.zarr --out tariff.sql --dialect sqlite --table quotes
      dcglasso export tariff.zarr --out tariff.xlsx
    """
    given = {name: value for name, value in options.items() if value is not None}
    if given and not out.lower().endswith(".sql"):
        raise click.UsageError("--dialect and --table apply only to a .sql file.")
    from ..estimators import load_model
    from ..export import SUFFIXES
    from .pipeline.outputs import file_destination

    with file_destination(out, SUFFIXES, overwrite, [model]):
        load_model(model).export(out, **given, overwrite=overwrite)
    if as_json:
        print_json({"out": out})
    else:
        say(f"Wrote {out}")
