"""``dcglasso score``."""

from typing import Any

import click

from .command import Command
from .options import cluster_options, json_option, settings
from .table_options import read_options
from .terminal import log, print_json


@click.command(cls=Command)
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--target",
    multiple=True,
    metavar="COL",
    help="The outcome, if it has another name than in training. For an array, the path of y.",
)
@json_option
@cluster_options
@read_options
def score(
    model: str, data: tuple[str, ...], target: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """Judge a saved model on rows whose outcome is known.

    DATA is as for `fit`. Each metric stands beside that of the best intercept alone. The model is
    not changed.

    \b
    Example:
      dcglasso score model.zarr next-year.csv
    """
    from ..estimators import load_model
    from ..pipeline.cluster import ClusterSpec, computing_on
    from ..pipeline.metrics import as_record
    from ..pipeline.predicting import evaluate_source
    from ..tables import ReadOptions
    from .views import show_evaluation

    reading, cluster = settings(ReadOptions, options), settings(ClusterSpec, options)
    fitted = load_model(model)
    with computing_on(cluster, log):
        evaluation = evaluate_source(fitted, data, reading, target)
    if as_json:
        print_json(as_record(evaluation) | {"intercept_alone": as_record(evaluation, "null")})
    else:
        show_evaluation(evaluation)
