"""Predictions and scores for files, as the commands and pipelines need them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import pyarrow as pa
import xarray as xr

from ...errors import DataWarning, InputError, list_some
from ...estimators.explanation import explained
from ...estimators.prediction import likeliest
from ...export.description import plain_class
from ...genotypes.cohorts import is_genotypes
from ...genotypes.design import open_genotypes
from ...genotypes.phenotypes import open_phenotypes
from ...inputs.labelled_arrays import open_arrays, open_grid
from ...inputs.tables import open_new_rows
from ...parallel.chunks import by_rows, chunked_like
from ...parallel.rows import Rows
from ...report.groups import parts_of
from ...tables import ReadOptions, is_table
from ...tables.table import take_column
from ...validation.result import Validation
from .holdout import design_for, is_unseen, mask_of_table, split_as_fit_does
from .spec import HoldoutSpec

_UNKNOWN_OUTCOME = "The model does not know the name of its outcome. Give it with --target."
# The vector of each role that a fit records having had.
_ROLES = {"exposure": "exposure", "offset": "offset", "strata": "stratum", "entry": "entry"}


@dataclass(frozen=True)
class Extras:
    """What a file of predictions has beside them."""

    # The times at which a Cox model predicts survival.
    times: Sequence[float] = ()
    has_contributions: bool = False
    n_reasons: int = 0


def predict_source(
    model: Any,
    paths: Sequence[str],
    options: ReadOptions,
    id_columns: Sequence[str],
    extras: Extras,
    phenotypes: str | None = None,
) -> dict[str, Any]:
    """Return the lazy columns of a predictions file, by name, for table files or a store.

    The columns that identify the rows come first: ``id_columns`` of a table, a store's row
    numbers, or the ids of genotyped people.
    """
    encoding = parts_of(model)[0].encoding_
    if (people := _open_cohort(model, paths, options, phenotypes, ())) is not None:
        if id_columns:
            raise InputError("--id does not apply to genotypes, whose output has the column IID.")
        columns = predicted_columns(model, people, extras)
        ids_by_chunk = chunked_like(people["sample"].to_numpy().astype(object), people["X"].data)
        return {"IID": (ids_by_chunk, pa.string())} | columns
    if len(paths) > 1 or is_table(paths):
        table = open_new_rows(list(paths), encoding, options)
        ids = [table.names.find(name, "given as --id") for name in id_columns]
        columns = predicted_columns(model, table, extras)
        exposure = encoding and encoding.spec.exposure
        if exposure and not table.names.get(exposure):
            message = f"{table.name} has no column {exposure!r}, so the predictions are rates."
            warnings.warn(message, DataWarning, stacklevel=2)
        if name := next((name for name in ids if name in columns), None):
            raise InputError(f"The --id column cannot be {name!r}, as the output has its own.")
        return {name: take_column(table, name) for name in ids} | columns

    table_options = list(options.model_dump(exclude_none=True))
    if id_columns:
        table_options.append("id")
    rows = _open_arrays(paths[0], table_options)
    if isinstance(rows, xr.Dataset) and "row" in rows.coords:
        places = {name: rows[name].data for name in ("row", "source_row") if name in rows.coords}
        return places | predicted_columns(model, rows, extras)
    return predicted_columns(model, rows, extras)


def _open_cohort(
    model: Any,
    paths: Sequence[str],
    options: ReadOptions,
    phenotypes: str | None,
    target: Sequence[str] | None,
) -> xr.Dataset | None:
    """Open genotypes with a model's covariates, and a ``target`` that defaults to the model's.

    It is None if the paths are of anything else.
    """
    if not is_genotypes(paths):
        if phenotypes:
            raise InputError("--phenotypes applies only to genotypes.")
        return None
    trained = parts_of(model)[0]._schema.variants  # noqa: SLF001
    if trained is None:
        raise InputError(f"{paths[0]} holds genotypes, but the model was not fitted on any.")
    table = open_phenotypes(phenotypes, options) if phenotypes else None
    target = trained.target if target is None else target
    return open_genotypes(paths, table, target, covariates=trained.covariates)


def predict_on_grid(model: Any, paths: Sequence[str]) -> xr.DataArray:
    """A model's lazy ``predict_grid`` of a Zarr store."""
    if (grid := open_grid(paths)) is None or not hasattr(model, "predict_grid"):
        raise InputError("--grid takes a single model, and a dataset that xarray wrote to Zarr.")
    return model.predict_grid(grid)


def outcome_of(model: Any, target: Sequence[str]) -> list[str] | None:
    """The y of a table whose outcome has the columns ``target``, or else those of training."""
    spec = model.encoding_ and model.encoding_.spec
    if not target and not (spec and spec.target):
        raise InputError(_UNKNOWN_OUTCOME)
    return [*target, spec.event] if len(target) == 1 and spec and spec.event else [*target] or None


@dataclass(frozen=True)
class Scoring:
    """What to score on, and what a validation is to show.

    Attributes
    ----------
    target
        The outcome's columns, or the path of y. If it is empty, the outcome is as in training.
    holdout
        The rows to score, or None for all.
    by, rival
        As `validate` takes ``by`` and ``against``.
    times
        At which to judge a Cox model's survival curves.
    """

    target: Sequence[str]
    holdout: HoldoutSpec | None
    by: Sequence[str]
    rival: Any
    has_page: bool
    times: Sequence[float]
    phenotypes: str | None

    @property
    def needs_validation(self) -> bool:
        return bool(self.by or self.rival or self.has_page)


def score_source(
    model: Any, paths: Sequence[str], options: ReadOptions, scoring: Scoring
) -> tuple[xr.Dataset | None, Validation | None]:
    """Return a model's metrics on table files or a store, and its validation on a table.

    A product has no family, and so no metrics.
    """
    first, *others = parts_of(model)
    if scoring.times and not hasattr(model, "predict_survival"):
        raise InputError("--time applies only to a model of the cox family.")
    people = _open_cohort(model, paths, options, scoring.phenotypes, scoring.target or None)
    if people is not None or (len(paths) == 1 and not is_table(paths)):
        if scoring.needs_validation or scoring.holdout or others:
            raise InputError(
                f"--by, --against, --out, --holdout and products need a table. {paths[0]} is none."
            )
        if people is not None:
            return _evaluated(model, people, None, scoring.times)[1], None
        return _evaluate_arrays(model, paths[0], options, scoring), None
    table = open_new_rows(list(paths), first.encoding_, options)
    y = outcome_of(first, scoring.target)
    if scoring.holdout:
        for judged in (first, *(parts_of(scoring.rival)[:1] if scoring.rival else ())):
            is_unseen(judged, scoring.holdout, table)
        _, held = split_as_fit_does(first, design_for(first, table, y), scoring.holdout, table)
        table = table.where(mask_of_table(held, table))
    validate = partial(model.validate, table, by=scoring.by, against=scoring.rival)
    if others:
        return None, validate(y if scoring.target else None)
    rows, evaluation = _evaluated(model, table, y, scoring.times)
    # Rows that lack a role of the fit are scored with a warning, but a validation refuses them.
    fitted = [vector for role, vector in _ROLES.items() if model.result_.attrs.get(role)]
    can_validate = model.encoding_ and "total" in evaluation and rows.vectors.keys() >= {*fitted}
    return evaluation, validate(y) if scoring.needs_validation or can_validate else None


def _evaluate_arrays(model: Any, path: str, options: ReadOptions, scoring: Scoring) -> xr.Dataset:
    target = scoring.target
    rows = _open_arrays(path, list(options.model_dump(exclude_none=True)))
    y: Any = list(target) or None
    if not isinstance(rows, xr.Dataset):
        if not target:
            raise InputError(_UNKNOWN_OUTCOME)
        y = open_arrays(target[0])
    return _evaluated(model, rows, y, scoring.times)[1]


def _evaluated(model: Any, X: Any, y: Any, times: Sequence[float]) -> tuple[Rows, xr.Dataset]:
    """The rows as the model reads them, and its metrics on them."""
    rows = model._read(X, model._strata(), y=y, stratum=None, unit=None)  # noqa: SLF001
    evaluation = model._evaluate(rows)  # noqa: SLF001
    return rows, evaluation.assign(model._calibration(rows, times)) if times else evaluation  # noqa: SLF001


def _open_arrays(path: str, table_options: list[str]) -> Any:
    """Open a store or an array, and refuse any options that were given for a table."""
    if table_options:
        raise InputError(
            f"{path} is not a table, so {list_some(table_options)} cannot apply to it."
        )
    grid = open_grid([path])
    return open_arrays(path) if grid is None else grid


def predicted_columns(model: Any, rows: Any, extras: Extras) -> dict[str, Any]:
    """The predictions, followed by any contributions and reasons."""
    columns = _predictions(model, rows, extras.times)
    if not (extras.has_contributions or extras.n_reasons):
        return columns
    found = explained(parts_of(model), rows)  # type: ignore[arg-type]
    for key, values in found.columns(extras.n_reasons).items():
        is_reason = values.dtype == object
        name = f"{key[1]}_{plain_class(key[0])}" if found.outputs else str(key)
        if name in columns:
            raise InputError(f"The term {name!r} has the name of another column of the output.")
        if is_reason or extras.has_contributions:
            columns[name] = (values, pa.string()) if is_reason else values
    return columns


def _predictions(model: Any, rows: Any, times: Sequence[float]) -> dict[str, Any]:
    """``prediction`` or one for each response, with any probabilities of classes or of survival."""
    if times and not hasattr(model, "predict_survival"):
        raise InputError("--time applies only to a model of the cox family.")
    if not hasattr(model, "classes_"):
        outputs = parts_of(model)[0].result_.coords.get("output")
        names = None if outputs is None else outputs.values.tolist()
        columns = split_columns("prediction", model.predict(rows), names)
        if times:
            names = [f"{time:.12g}" for time in times]
            columns |= split_columns("survival", model.predict_survival(rows, times), names)
        return columns
    probabilities = da.asarray(model.predict_proba(rows))
    classes = [*map(plain_class, model.classes_.tolist())]
    labels = by_rows(partial(likeliest, classes), probabilities, dtype=object)
    prediction = {"prediction": (labels, pa.array(classes).type)}
    return prediction | split_columns("probability", probabilities, classes)


def split_columns(title: str, values: Any, names: Sequence[Any] | None) -> dict[str, Any]:
    """Name the columns of ``values``: ``title`` for a vector, and else ``title_name`` for each."""
    if values.ndim == 1:
        return {title: values}
    return {
        f"{title}_{name}": values[:, k] for k, name in enumerate(names or range(values.shape[1]))
    }
