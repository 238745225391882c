"""``dcglasso fit``."""

import shlex
from contextlib import nullcontext
from typing import Any

import click

from .command import Command
from .model_options import model_options
from .options import cluster_options, json_option, overwrite_option, settings
from .table_options import column_options, read_options
from .terminal import log, print_json, say


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="MODEL", help="Save the model here, such as model.zarr.")
@click.option(
    "--holdout",
    "fraction",
    type=float,
    metavar="SHARE",
    help="Keep this share of the rows out of the fit, such as 0.2. They give the model its scores, "
    "intervals and p-values.",
)
@click.option("--holdout-seed", type=int, metavar="N", help="Of that split. Default: 0.")
@overwrite_option
@json_option
@column_options
@model_options
@cluster_options
@read_options
def fit(
    data: tuple[str, ...], out: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """Fit a model to a table or a design store.

    DATA is a CSV, TSV, Parquet or .xlsx file, a glob or folder of them, or a design store.

    \b
    Examples:
      dcglasso fit diamonds.csv --target price --refine --holdout 0.2 --out model.zarr
      dcglasso fit 'policies/*.parquet' --target claims --family poisson --exposure years \\
        --drop id --term 'smooth(age)' --term 'log(density)' --missing indicate
      dcglasso fit design.zarr --method exact --alpha cv --workers 2 --memory-limit 2GB
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    if options["holdout_seed"] is not None and options["fraction"] is None:
        raise click.UsageError("--holdout-seed applies only with --holdout.")
    if data[0].lower().endswith(".toml"):
        raise click.UsageError(f"{data[0]} is not data. For a pipeline, use `dcglasso run`.")
    from ..pipeline.cluster import ClusterSpec, computing_on
    from ..pipeline.designs import design_from
    from ..pipeline.holdout import fit_and_assess
    from ..pipeline.model_spec import ModelSpec
    from ..pipeline.outputs import store_destination
    from ..pipeline.records import design_record, model_record
    from ..pipeline.spec import DataSpec, HoldoutSpec
    from ..report import print_summary
    from .views import show_design

    if options["standardize_by"] and options["standardize"] is False:
        raise click.UsageError("Give --standardize or --no-standardize, not both.")
    options["standardize"] = options["standardize_by"] or options["standardize"]
    source = settings(DataSpec, options, path=data)
    spec, cluster = settings(ModelSpec, options), settings(ClusterSpec, options)
    holdout = None
    if options["fraction"] is not None:
        holdout = settings(HoldoutSpec, options, seed=options["holdout_seed"])
    inputs = [*source.inputs, *filter(None, [spec.checkpoint])]
    checked = nullcontext() if out is None else store_destination(out, "model", overwrite, inputs)
    with checked, computing_on(cluster, log):
        design = design_from(source, spec.classifies)
        model, understood = spec.estimator(design), design_record(design)
        if not as_json:
            show_design(understood)
        fit_and_assess(model, design, holdout) if holdout else model.fit(design)
        if out is not None:
            model.save(out, overwrite=overwrite)
    if as_json:
        print_json(model_record(model) | {"data": understood, "out": out})
        return
    print_summary(model, warnings=False)
    if out is None:
        say("\nTo keep the model, add --out model.zarr")
    else:
        say(f"\nSaved the model to {out}")
        say(f"For its effects, run `dcglasso report {shlex.quote(out)} --out report.html`")
