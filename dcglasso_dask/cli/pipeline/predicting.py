"""Predictions and scores for files, as the commands and pipelines need them."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import pyarrow as pa
import xarray as xr

from ...errors import DataWarning, InputError, list_some
from ...estimators.prediction import likeliest
from ...inputs.labelled_arrays import open_arrays
from ...inputs.tables import open_new_rows
from ...parallel.chunks import by_rows
from ...tables import ReadOptions, is_table
from ...tables.table import take_column


def predict_source(
    model: Any,
    paths: Sequence[str],
    options: ReadOptions,
    id_columns: Sequence[str],
    times: Sequence[float] = (),
) -> dict[str, Any]:
    """Return the lazy columns of a predictions file, by name, for table files or a store.

    The columns that identify the rows come first: ``id_columns`` of a table, or a store's row
    numbers. ``times`` are those at which a Cox model predicts survival.
    """
    if len(paths) > 1 or is_table(paths):
        table = open_new_rows(list(paths), model.encoding_, options)
        ids = [table.names.find(name, "given as --id") for name in id_columns]
        columns = predicted_columns(model, table, times)
        exposure = model.encoding_ and model.encoding_.spec.exposure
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
        return places | predicted_columns(model, rows, times)
    return predicted_columns(model, rows, times)


def evaluate_source(
    model: Any, paths: Sequence[str], options: ReadOptions, target: Sequence[str]
) -> xr.Dataset:
    """Return a model's metrics on table files or a store.

    ``target`` names the outcome's columns, or the path of y. If it is empty, the outcome is found
    as in training.
    """
    y: Any = list(target) or None
    if len(paths) > 1 or is_table(paths):
        rows = open_new_rows(list(paths), model.encoding_, options)
        spec = model.encoding_ and model.encoding_.spec
        if len(target) == 1 and spec and spec.event:
            y = [*y, spec.event]
        known = spec and spec.target
    else:
        rows = _open_arrays(paths[0], list(options.model_dump(exclude_none=True)))
        if not (known := isinstance(rows, xr.Dataset)):
            y = open_arrays(y[0]) if y else None
    if y is None and not known:
        raise InputError("The model does not know the name of its outcome. Give it with --target.")
    return model._evaluate(model._read(rows, y=y, stratum=None))  # noqa: SLF001


def _open_arrays(path: str, table_options: list[str]) -> Any:
    """Open a store or an array, and refuse any options that were given for a table."""
    if table_options:
        raise InputError(
            f"{path} is not a table, so {list_some(table_options)} cannot apply to it."
        )
    return open_arrays(path)


def predicted_columns(model: Any, rows: Any, times: Sequence[float] = ()) -> dict[str, Any]:
    """``prediction`` or one for each response, with any probabilities of classes or of survival."""
    if times and not hasattr(model, "predict_survival"):
        raise InputError("--time applies only to a model of the cox family.")
    if not hasattr(model, "classes_"):
        outputs = model.result_.coords.get("output")
        names = None if outputs is None else outputs.values.tolist()
        columns = split_columns("prediction", model.predict(rows), names)
        if times:
            names = [f"{time:.12g}" for time in times]
            columns |= split_columns("survival", model.predict_survival(rows, times), names)
        return columns
    probabilities = da.asarray(model.predict_proba(rows))
    # A table's 0 and 1 were read as floats.
    classes = [
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in model.classes_.tolist()
    ]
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
