"""The columns of a predictions file, as lazy arrays."""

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
    """Predictions for table files or a store, after whatever identifies their rows."""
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

    rows = _open_arrays(
        paths[0], [*options.model_dump(exclude_none=True), *["id"] * bool(id_columns)]
    )
    if isinstance(rows, xr.Dataset) and "row" in rows.coords:
        places = {name: rows[name].data for name in ("row", "source_row") if name in rows.coords}
        return places | predicted_columns(model, rows, times)
    return predicted_columns(model, rows, times)


def evaluate_source(
    model: Any, paths: Sequence[str], options: ReadOptions, target: Sequence[str]
) -> xr.Dataset:
    y: Any = list(target) or None
    if len(paths) > 1 or is_table(paths):
        rows, spec = (
            open_new_rows(list(paths), model.encoding_, options),
            model.encoding_ and model.encoding_.spec,
        )
        y = [*y, spec.event] if y and not y[1:] and spec and spec.event else y
        known = spec and spec.target
    else:
        rows = _open_arrays(paths[0], list(options.model_dump(exclude_none=True)))
        if not (known := isinstance(rows, xr.Dataset)):
            y = open_arrays(y[0]) if y else None
    if y is None and not known:
        raise InputError("The model does not know the name of its outcome. Give it with --target.")
    return model._evaluate(model._read(rows, y=y, stratum=None))  # noqa: SLF001


def _open_arrays(path: str, table_options: list[str]) -> Any:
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
    chances = da.asarray(model.predict_proba(rows))
    # A table's 0 and 1 were read as floats.
    classes = [
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in model.classes_.tolist()
    ]
    labels = by_rows(partial(likeliest, classes), chances, dtype=object)
    prediction = {"prediction": (labels, pa.array(classes).type)}
    return prediction | split_columns("probability", chances, classes)


def split_columns(title: str, values: Any, names: Sequence[Any] | None) -> dict[str, Any]:
    if values.ndim == 1:
        return {title: values}
    return {
        f"{title}_{name}": values[:, k] for k, name in enumerate(names or range(values.shape[1]))
    }
