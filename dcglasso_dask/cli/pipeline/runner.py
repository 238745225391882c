"""Running a pipeline, into one folder that appears when all of it is written."""

import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import tomli_w
from sklearn.base import is_classifier

from ..._version import __version__
from ...core.locations import inside, resolve
from ...errors import InputError, list_some
from ...inputs.design import Design
from ...report import write_page
from ...stores.atomic import staged
from ...stores.predictions import FORMATS, write_predictions
from ...stores.writing import LEFT_BY_FILE_BROWSERS, foreign_files
from .cluster import computing_on
from .designs import design_from, design_to_fit, store_design
from .holdout import numbered, split_rows
from .outputs import destination
from .predicting import predicted_columns, split_columns
from .records import (
    as_json,
    as_record,
    assess,
    design_record,
    evaluation_of,
    model_record,
    recovery,
)
from .spec import DataSpec, Pipeline, StoreSpec

_LIBRARIES = (
    *("dask", "dask-ml", "distributed", "numba", "numpy", "pandas", "pyarrow"),
    *("scikit-learn", "scipy", "xarray", "zarr"),
)
# The files by which a folder is recognised as that of a run.
_SIGNATURE_FILES = {"resolved.toml", "versions.json"}
_WRITTEN = {
    *_SIGNATURE_FILES,
    *("design.zarr", "model.zarr", "metrics.json", "report.html", "performance.html"),
    *(f"predictions{suffix}" for suffix in FORMATS),
}


@dataclass(frozen=True)
class Run:
    """A finished pipeline: its model, its `design_record`, its metrics, and what it wrote."""

    model: Any
    data: dict[str, Any]
    metrics: dict[str, dict[str, Any]]
    folder: str
    files: list[str]

    @property
    def record(self) -> dict[str, Any]:
        """What ``dcglasso run --json`` prints."""
        of_run = {"data": self.data, "metrics": self.metrics, "out": self.folder}
        return model_record(self.model) | of_run


def run_pipeline(
    pipeline: Pipeline,
    *,
    overwrite: bool,
    log: Callable[[str], None],
    on_read: Callable[[dict[str, Any]], None] | None = None,
) -> Run:
    """Read the data, split it, fit, evaluate, and write the results to the output folder.

    ``log`` gets messages about the cluster. ``on_read`` gets the `design_record` before the fit
    starts.
    """
    out = pipeline.output.folder
    pipeline = pipeline.model_copy(update={"data": pipeline.model.with_its_defaults(pipeline.data)})
    with (
        destination(out, overwrite, pipeline.inputs, _refuse_foreign),
        staged(out, overwrite=overwrite) as folder,
    ):
        with computing_on(pipeline.cluster, log), _profiled(pipeline, folder), ExitStack() as stack:
            if pipeline.simulation:
                drawn = design_from(pipeline.simulation)
                store = StoreSpec(path=inside(folder, "design.zarr"), shuffle=False)
                store_design(drawn, store)
            source = pipeline.data or pipeline.model.with_its_defaults(DataSpec(path=(store.path,)))
            design = stack.enter_context(design_to_fit(source, pipeline.model, is_reused=True))
            model = pipeline.model.estimator(design)
            data = design_record(design)
            if on_read:
                on_read(data)
            metrics = _fit_and_evaluate(pipeline, model, numbered(design), folder)
            resolved = pipeline.model_copy(update={"model": pipeline.model.resolved(model, design)})
        if "true_groups" in data:
            metrics["groups"] = recovery(model.selected_groups_, data["true_groups"])
        _write_results(resolved, model, metrics, folder)
        files = _names_in(folder)
    return Run(model, data, metrics, out, files)


def _fit_and_evaluate(
    pipeline: Pipeline, model: Any, design: Design, folder: str
) -> dict[str, dict[str, Any]]:
    """Fit, write the predictions, and return the metrics of the training rows and any holdout.

    The predictions are those of the holdout, or of all rows if there is none.
    """
    training = predicted = design
    if pipeline.holdout:
        if pipeline.holdout.stratify and not is_classifier(model):
            raise InputError(
                "holdout.stratify splits each class apart, but this model is no classifier. For a "
                'target of 0 and 1, set family = "binomial" in [model].'
            )
        training, predicted = split_rows(design, pipeline.holdout)
    model.fit(training)
    observed = split_columns("observed", predicted.rows.y, design.schema.responses)
    columns = {"row": predicted.rows.source_row} | observed | predicted_columns(model, predicted)
    write_predictions(
        inside(folder, f"predictions.{pipeline.output.predictions}"), columns, overwrite=False
    )
    metrics = {"training": as_record(evaluation_of(model, training))}
    if pipeline.holdout:
        assess(model, predicted)
        metrics["holdout"] = as_record(model.evaluation_)
    return metrics


def _write_results(
    pipeline: Pipeline, model: Any, metrics: dict[str, dict[str, Any]], folder: str
) -> None:
    """Write the model, its page, its metrics, and the settings and versions that repeat it."""
    model.save(inside(folder, "model.zarr"))
    found = {"F1 of the true groups": metrics["groups"]["f1"]} if "groups" in metrics else None
    write_page(model, inside(folder, "report.html"), title=pipeline.output.title, metrics=found)
    versions = {"dcglasso-dask": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    # The output folder is left out, so that running resolved.toml does not replace this run.
    resolved = pipeline.model_dump(mode="json", exclude_none=True, exclude={"output": {"folder"}})
    fs, path = resolve(folder)
    fs.pipe_file(f"{path}/metrics.json", f"{as_json(metrics)}\n".encode())
    fs.pipe_file(f"{path}/versions.json", f"{as_json(versions)}\n".encode())
    fs.pipe_file(f"{path}/resolved.toml", tomli_w.dumps(resolved).encode(errors="replace"))


@contextmanager
def _profiled(pipeline: Pipeline, folder: str) -> Iterator[None]:
    """Make the folder, and record Dask's performance report there if the pipeline asks."""
    fs, path = resolve(folder)
    fs.makedirs(path, exist_ok=True)
    if not pipeline.output.performance_report:
        yield
        return
    from distributed import performance_report

    # Dask would fetch the page's scripts from the network when it is opened.
    report = performance_report(inside(folder, "performance.html"), mode="inline")
    report.__enter__()
    yield
    report.__exit__(None, None, None)  # Not after a failure, when the scheduler may be gone.


def _names_in(folder: str) -> list[str]:
    fs, path = resolve(folder)
    return sorted(name.rstrip("/").rpartition("/")[2] for name in fs.ls(path, detail=False))


def _refuse_foreign(out: str) -> None:
    """Only an empty folder, or one that holds a run and nothing else, is ever replaced."""
    fs, path = resolve(out)
    names = set(_names_in(out)) - LEFT_BY_FILE_BROWSERS
    if not fs.isdir(path) or (names and not names >= _SIGNATURE_FILES):
        raise InputError(f"{out} is not the folder of a run, so it will not be replaced.")
    foreign = sorted(names - _WRITTEN)
    for store in sorted(name for name in names & _WRITTEN if name.endswith(".zarr")):
        foreign += [f"{store}/{name}" for name in foreign_files(fs, f"{path}/{store}")]
    if foreign:
        raise InputError(
            f"{out} also holds {list_some(foreign)}, which no run wrote. Move that away, or write "
            "somewhere else with --out."
        )
