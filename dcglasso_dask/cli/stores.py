"""``dcglasso ingest`` and ``dcglasso simulate``, the commands that write a design store."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from .command import Command
from .options import cluster_options, json_option, overwrite_option, settings, together
from .table_options import column_options, read_options
from .terminal import log, print_json, say

if TYPE_CHECKING:
    from ..pipeline.spec import Recipe

_store_options = together(
    click.option("--out", metavar="STORE", required=True, help="Such as design.zarr."),
    click.option("--chunk-rows", type=int, metavar="N", help="Rows in a chunk. Default: 32 MB."),
    overwrite_option,
    json_option,
)


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True)
@_store_options
@click.option("--no-shuffle", "shuffle", flag_value=False, default=None, help="Keep the row order.")
@click.option("--dense", is_flag=True, help="Store the expanded X, for other tools to read.")
@click.option("--seed", type=int, metavar="N", help="Of the shuffle. Default: 0.")
@column_options
@cluster_options
@read_options
def ingest(data: tuple[str, ...], out: str, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Turn a table into a design store, which is faster to fit.

    DATA is as for `fit`. The rows are parsed and shuffled once, and factors are stored as codes.

    \b
    Example:
      dcglasso ingest 'sales/*.csv' --target price --term 'spline(size)' --out design.zarr
    """
    from ..pipeline.cluster import ClusterSpec
    from ..pipeline.spec import DataSpec, Recipe, StoreSpec

    recipe = Recipe(
        data=settings(DataSpec, options, path=data),
        store=settings(StoreSpec, options, path=out),
        cluster=settings(ClusterSpec, options),
    )
    follow_recipe(recipe, overwrite, as_json)


@click.command(cls=Command)
@click.option("--scenario", metavar="1..6|overlap", help="Default: 1.")
@click.option("--rows", type=int, metavar="N", help="Default: 20000.")
@click.option(
    "--scaling",
    metavar="rms|norm",
    help="Give squares and cubes unit root mean square (the default), or unit norm.",
)
@click.option("--seed", type=int, metavar="N", help="Of the coefficients and rows. Default: 0.")
@_store_options
@cluster_options
def simulate(out: str, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Write one of the paper's data sets to a design store.

    Scenarios 1 and 2 have 300 features, 3 to 6 have 3,000, and `overlap` has 1,000. The rows are
    drawn a chunk at a time, so there may be more than fit in memory.

    \b
    Example:
      dcglasso simulate --scenario 1 --rows 100000 --out design.zarr
    """
    from ..pipeline.cluster import ClusterSpec
    from ..pipeline.spec import Recipe, SimulationSpec, StoreSpec

    recipe = Recipe(
        simulation=settings(SimulationSpec, options),
        store=settings(StoreSpec, options, path=out, seed=None),
        cluster=settings(ClusterSpec, options),
    )
    follow_recipe(recipe, overwrite, as_json)


def follow_recipe(recipe: Recipe, overwrite: bool, as_json: bool) -> None:
    from ..pipeline.cluster import computing_on
    from ..pipeline.designs import design_from, store_design
    from ..pipeline.outputs import store_destination
    from ..pipeline.records import design_record
    from .views import show_design

    out = recipe.store.path
    with (
        store_destination(out, "design", overwrite, recipe.inputs),
        computing_on(recipe.cluster, log),
    ):
        design = design_from(recipe.source)
        understood = design_record(design)
        if not as_json:
            show_design(understood)
        store_design(design, recipe.store, overwrite=overwrite)
    if as_json:
        print_json(understood | {"out": out})
    else:
        say(f"Saved the design to {out}")
