"""``dcglasso run``."""

from pathlib import Path
from typing import Any

import click

from .command import Command
from .options import cluster_options, json_option, settings
from .stores import follow_recipe
from .terminal import log, print_json, say


@click.command(cls=Command)
@click.argument("file", metavar="PIPELINE", type=Path)
@click.option("--data", metavar="PATH", help="Where the data is, in place of the file's path.")
@click.option("--out", metavar="FOLDER", help="Default: as the file says, else runs/NAME.")
@click.option("--overwrite", is_flag=True, help="Replace the results of an earlier run.")
@click.option("--quick", is_flag=True, help="Run an experiment at its small setting.")
@json_option
@cluster_options
def run(
    file: Path,
    data: str | None,
    out: str | None,
    overwrite: bool,
    quick: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Run a TOML pipeline: data, holdout, fit and report.

    It leaves one folder with the model, metrics, predictions, an HTML page, and the settings and
    versions that repeat the run. A file may instead describe a design store to write, or one of
    the paper's experiments. Cluster options replace the file's [cluster] table.

    \b
    Examples:
      dcglasso run pipelines/quickstart.toml
      dcglasso run pipelines/diamonds.toml --data diamonds.csv --out runs/gems
    """
    from ..pipeline.cluster import ClusterSpec
    from ..pipeline.documents import read_document
    from ..pipeline.loading import load_job
    from ..pipeline.spec import Recipe

    document, cluster = read_document(file), settings(ClusterSpec, options)
    if "experiment" in document:
        if overwrite or cluster != ClusterSpec():
            raise click.UsageError(
                "An experiment resumes where it stopped, and times its shards in this process. "
                "--overwrite and cluster options do not apply to it."
            )
        _run_experiment(document, file, as_json, quick=quick, data=data, out=out)
        return
    if quick:
        raise click.UsageError("--quick applies only to a file with an [experiment] table.")
    job = load_job(document, file, data=data, out=out, cluster=cluster)
    if isinstance(job, Recipe):
        follow_recipe(job, overwrite, as_json)
        return

    from ..pipeline.runner import run_pipeline
    from .views import show_design, show_run

    done = run_pipeline(job, overwrite=overwrite, log=log, on_read=None if as_json else show_design)
    print_json(done.record) if as_json else show_run(done)


def _run_experiment(document: dict[str, Any], file: Path, as_json: bool, **options: Any) -> None:
    import dask

    from ..experiments import run_experiment
    from .views import show_frame

    with dask.config.set({"dcglasso.progress": False}):
        findings = run_experiment(document, file, log=log, **options)
    if as_json:
        print_json({"table": findings.table.to_dict("records"), "out": str(findings.folder)})
        return
    show_frame(findings.table)
    say(f"\nSaved the results in {findings.folder}")
