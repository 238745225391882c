"""``dcglasso predict``."""

from typing import Any

import click

from .command import Command
from .options import cluster_options, json_option, overwrite_option, settings
from .table_options import read_options
from .terminal import log, print_json, say


@click.command(cls=Command)
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="FILE", required=True, help="Ends in .csv, .tsv, .parquet or .zarr.")
@click.option(
    "--id", "ids", multiple=True, metavar="COL", help="A column to copy to the output. Repeatable."
)
@click.option(
    "--time",
    "times",
    type=float,
    multiple=True,
    metavar="T",
    help="For a Cox model, add the chance to outlive this time. Repeatable.",
)
@overwrite_option
@json_option
@cluster_options
@read_options
def predict(
    model: str,
    data: tuple[str, ...],
    out: str,
    ids: tuple[str, ...],
    times: tuple[float, ...],
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Predict each row of a table or a design store.

    The output has the column `prediction`, in the order of DATA: the mean, the likeliest class with
    each class's probability, or the log of the relative hazard, of which only differences count. A
    table needs the raw columns that the model was fitted to, in any order.

    \b
    Example:
      dcglasso predict model.zarr new.csv --id customer --out predictions.csv
    """
    from ..estimators import load_model
    from ..pipeline.cluster import ClusterSpec, computing_on
    from ..pipeline.outputs import predictions_destination
    from ..pipeline.predicting import predict_source
    from ..stores.predictions import write_predictions
    from ..tables import ReadOptions

    reading, cluster = settings(ReadOptions, options), settings(ClusterSpec, options)
    with predictions_destination(out, overwrite, [model, *data]):
        fitted = load_model(model)
        with computing_on(cluster, log):
            columns = predict_source(fitted, data, reading, ids, times)
            n_rows = write_predictions(out, columns, overwrite=overwrite)
    if as_json:
        print_json({"n_rows": n_rows, "columns": list(columns), "out": out})
    else:
        say(f"Wrote {n_rows:,} row{'s' * (n_rows != 1)} to {out}: {', '.join(columns)}")
