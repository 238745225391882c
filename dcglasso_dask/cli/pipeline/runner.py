"""Running a pipeline, into one folder that appears when all of it is written."""

import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import tomli_w
from sklearn.base import is_classifier

from ..._version import __version__
from ...core.locations import inside, resolve
from ...errors import InputError, list_some, without_password
from ...estimators import load_model, multiply
from ...export import SUFFIXES
from ...inputs.design import Design
from ...report import write_page
from ...stores.atomic import staged
from ...stores.predictions import FORMATS, write_predictions
from ...stores.writing import LEFT_BY_FILE_BROWSERS, foreign_files
from ...tables import Table
from ...validation.result import Validation
from .cluster import computing_on
from .designs import design_from, design_to_fit, store_design, table_of
from .holdout import design_for, mask_of_table, numbered, record_holdout, split_by_mask, split_rows
from .outputs import destination
from .predicting import Extras, outcome_of, predicted_columns, split_columns
from .records import (
    as_json,
    as_record,
    assess,
    design_record,
    evaluation_of,
    model_record,
    record_training_totals,
    recovery,
    score_record,
)
from .spec import DataSpec, Pipeline, StoreSpec, StudySpec
from .studying import check_study, study, update_on_files

_LIBRARIES = (
    *("dask", "dask-ml", "distributed", "numba", "numpy", "pandas", "pyarrow"),
    *("scikit-learn", "scipy", "xarray", "zarr"),
)
# The files by which a folder is recognised as that of a run.
_SIGNATURE_FILES = {"resolved.toml", "versions.json"}
_WRITTEN = {
    *_SIGNATURE_FILES,
    *("design.zarr", "model.zarr", "metrics.json", "report.html", "performance.html"),
    *("product.zarr", "validation.html", "validation.json"),
    *(f"predictions{suffix}" for suffix in FORMATS),
    *(f"model{suffix}" for suffix in SUFFIXES),
}


@dataclass(frozen=True)
class Run:
    """A finished pipeline: its model, its `design_record`, its metrics, and what it wrote."""

    model: Any
    data: dict[str, Any]
    metrics: dict[str, dict[str, Any]]
    validation: Validation | None
    folder: str
    files: list[str]

    @property
    def record(self) -> dict[str, Any]:
        """What ``dcglasso run --json`` prints."""
        of_run = {"data": self.data, "metrics": self.metrics, "out": self.folder}
        if self.validation is not None:
            of_run["validation"] = score_record(None, self.validation)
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
    # A fault in these should show before the fit.
    rival = (
        pipeline.validation
        and pipeline.validation.against
        and load_model(pipeline.validation.against)
    )
    factor = pipeline.multiply and load_model(pipeline.multiply.by)
    table = _raw_table(pipeline)
    with (
        destination(out, overwrite, pipeline.inputs, _refuse_foreign),
        staged(out, overwrite=overwrite) as folder,
    ):
        with computing_on(pipeline.cluster, log), _profiled(pipeline, folder), ExitStack() as stack:
            if pipeline.update:
                model, data, training, holdout = _updated(pipeline, table)
            else:
                model, data, training, holdout = _fitted(pipeline, table, folder, stack, on_read)
                settled = pipeline.model.resolved(model, training)
                pipeline = pipeline.model_copy(update={"model": settled})
            validation = None
            if table is not None:
                is_held = mask_of_table(holdout, table) if holdout else None
                if pipeline.simplify or pipeline.adjust:
                    model, training, holdout = _revised(pipeline, model, table, is_held)
                if pipeline.validation:
                    judged = table if is_held is None else table.where(is_held)
                    validation = model.validate(judged, by=pipeline.validation.by, against=rival)
            record_holdout(model, pipeline.holdout)
            metrics = _predict_and_evaluate(pipeline, model, training, holdout, folder)
            study(pipeline.study or StudySpec(), model, training, holdout)
        if "true_groups" in data:
            metrics["groups"] = recovery(model.selected_groups_, data["true_groups"])
        _write_results(pipeline, model, metrics, folder)
        _write_for_decisions(pipeline, model, factor, validation, folder)
        files = _names_in(folder)
    return Run(model, data, metrics, validation, out, files)


def _fitted(
    pipeline: Pipeline,
    table: Table | None,
    folder: str,
    stack: ExitStack,
    on_read: Callable[[dict[str, Any]], None] | None,
) -> tuple[Any, dict[str, Any], Design, Design | None]:
    """Return the fitted model, the `design_record`, the training rows and any holdout."""
    if pipeline.simulation:
        store = StoreSpec(path=inside(folder, "design.zarr"), shuffle=False)
        store_design(design_from(pipeline.simulation), store)
    source = pipeline.data or pipeline.model.with_its_defaults(DataSpec(path=(store.path,)))
    design = stack.enter_context(design_to_fit(source, pipeline.model, table, is_reused=True))
    model = pipeline.model.estimator(design)
    check_study(pipeline.study or StudySpec(), model, has_holdout=pipeline.holdout is not None)
    data = design_record(design)
    if on_read:
        on_read(data)
    training, holdout = _split(pipeline, model, numbered(design), table)
    return model.fit(training), data, training, holdout


def _updated(pipeline: Pipeline, table: Table | None) -> tuple[Any, dict[str, Any], Design, None]:
    """As `_fitted`, for an update. The new rows stand for the training rows."""
    data = pipeline.data
    assert pipeline.update
    assert data
    assert table
    earlier = load_model(pipeline.update.of)
    model = update_on_files(earlier, data.path, data.read_options, data.responses, data.shard)
    design = design_for(model, table, outcome_of(model, data.responses))
    return model, {"n_rows": design.rows.n_rows}, design, None


def _raw_table(pipeline: Pipeline) -> Table | None:
    """The data as a table, if a step needs its raw columns."""
    steps = {
        "holdout.where": pipeline.holdout and pipeline.holdout.where,
        "[simplify]": pipeline.simplify,
        "[adjust]": pipeline.adjust,
        "[validate]": pipeline.validation,
        "[update]": pipeline.update,
    }
    purpose = next((name for name, step in steps.items() if step), None)
    return None if purpose is None else table_of(pipeline.source, purpose)


def _split(
    pipeline: Pipeline, model: Any, design: Design, table: Table | None
) -> tuple[Design, Design | None]:
    if pipeline.holdout is None:
        return design, None
    if pipeline.holdout.stratify and not is_classifier(model):
        raise InputError(
            "holdout.stratify splits each class apart, but this model is no classifier. For a "
            'target of 0 and 1, set family = "binomial" in [model].'
        )
    return split_rows(design, pipeline.holdout, table)


def _revised(
    pipeline: Pipeline, model: Any, table: Table, is_held: np.ndarray | None
) -> tuple[Any, Design, Design | None]:
    """Simplify and then adjust. Return the new model, and the split as that reads it."""
    rows = table if is_held is None else table.where(~is_held)
    if pipeline.simplify:
        model = model.simplify(rows, **pipeline.simplify.model_dump())
    if pipeline.adjust:
        model = model.adjust(rows, fixed=pipeline.adjust.fixed)
    design = design_for(model, table)
    return (model, design, None) if is_held is None else (model, *split_by_mask(design, is_held))


def _predict_and_evaluate(
    pipeline: Pipeline, model: Any, training: Design, holdout: Design | None, folder: str
) -> dict[str, dict[str, Any]]:
    """Write the predictions, and return the metrics of the training rows and any holdout.

    The predictions are those of the holdout, or of all rows if there is none.
    """
    predicted, output = holdout or training, pipeline.output
    columns = {"row": predicted.rows.source_row}
    columns |= split_columns("observed", predicted.rows.y, predicted.schema.responses)
    extras = Extras((), bool(output.explain), output.reasons or 0)
    columns |= predicted_columns(model, predicted, extras)
    write_predictions(inside(folder, f"predictions.{output.predictions}"), columns, overwrite=False)
    metrics = {"training": as_record(evaluation_of(model, training))}
    if holdout:
        assess(model, holdout)
        metrics["holdout"] = as_record(model.evaluation_)
    else:
        record_training_totals(model, training)
    return metrics


def _write_for_decisions(
    pipeline: Pipeline, model: Any, factor: Any, validation: Validation | None, folder: str
) -> None:
    """Write any validation, any product with another ``factor``, and the exports of the result."""
    if validation is not None:
        validation.write_page(inside(folder, "validation.html"))
        fs, path = resolve(inside(folder, "validation.json"))
        fs.pipe_file(path, f"{as_json(score_record(None, validation))}\n".encode())
    if factor is not None:
        model = multiply(model, factor)
        model.save(inside(folder, "product.zarr"))
    of_sql = pipeline.output.model_dump(include={"dialect", "table"}, exclude_none=True)
    for suffix in dict.fromkeys(pipeline.output.export or ()):
        model.export(inside(folder, f"model.{suffix}"), **(of_sql if suffix == "sql" else {}))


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
    resolved = pipeline.model_dump(
        mode="json", by_alias=True, exclude_none=True, exclude={"output": {"folder"}}
    )
    if "data" in resolved:
        resolved["data"]["path"] = [*map(without_password, resolved["data"]["path"])]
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
