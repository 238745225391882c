"""``dcglasso describe``."""

from contextlib import nullcontext
from typing import Any

import click

from .command import Command
from .options import cluster_options, json_option, overwrite_option, settings
from .table_options import column_options, read_options
from .terminal import log, print_json, say


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="Write a pipeline to start from, such as fit.toml.")
@overwrite_option
@json_option
@column_options
@cluster_options
@read_options
def describe(
    data: tuple[str, ...], out: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """List a table's columns, and what a fit would make of them.

    It reads all rows once, and ends with the flags that a fit of the table would need.

    \b
    Example:
      dcglasso describe sales.csv --target price --out sales.toml
      dcglasso run sales.toml
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    from ..pipeline.cluster import ClusterSpec, computing_on
    from ..pipeline.describing import describe_table, write_pipeline
    from ..pipeline.outputs import file_destination
    from ..pipeline.spec import DataSpec
    from .views import show_description

    source, cluster = settings(DataSpec, options, path=data), settings(ClusterSpec, options)
    if (source.groups or source.skip_unknown) and out is None:
        raise click.UsageError("Groups change no column, so they apply here only with --out.")
    checked = (
        nullcontext() if out is None else file_destination(out, [".toml"], overwrite, source.inputs)
    )
    with checked:
        with computing_on(cluster, log):
            described = describe_table(source)
        if out is not None:
            write_pipeline(source, described, out, overwrite)
    if as_json:
        print_json(described | {"out": out})
        return
    show_description(described)
    if out is not None:
        then = "Run it" if source.target else "Name its target, then run it"
        say(f"\nWrote a pipeline to {out}. {then} with `dcglasso run {out}`.")
