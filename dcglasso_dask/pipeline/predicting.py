"""The columns of a predictions file, as lazy arrays."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
import xarray as xr

from ..errors import InputError, list_some
from ..inputs.designs import open_arrays
from ..inputs.table_rows import open_new_rows
from ..tables import ReadOptions, is_table
from ..tables.ids import take_column


def predict_source(
    model: Any, paths: Sequence[str], options: ReadOptions, id_column: str | None
) -> dict[str, Any]:
    """Predictions for table files or a store, after whatever identifies their rows."""
    if len(paths) > 1 or is_table(paths):
        table = open_new_rows(list(paths), model.encoding_, options)
        name = None if id_column is None else table.names.find(id_column, "given as --id")
        columns = predicted_columns(model, table)
        if name in columns:
            raise InputError(f"The --id column cannot be {name!r}, as the output has its own.")
        return columns if name is None else {name: take_column(table, name)} | columns

    rows = open_arrays(paths[0])
    given = [*options.model_dump(exclude_none=True), *["id"] * (id_column is not None)]
    if given:
        raise InputError(f"{paths[0]} is not a table, so {list_some(given)} cannot apply to it.")
    if isinstance(rows, xr.Dataset) and "row" in rows.coords:
        places = {name: rows[name].data for name in ("row", "source_row") if name in rows.coords}
        return places | predicted_columns(model, rows)
    return predicted_columns(model, rows)


def predicted_columns(model: Any, rows: Any) -> dict[str, Any]:
    """``prediction`` and, for a classifier, each class's probability, from one pass."""
    if not hasattr(model, "classes_"):
        return {"prediction": model.predict(rows)}
    chances = da.asarray(model.predict_proba(rows))
    # A table's 0 and 1 were read as floats.
    classes = [
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in model.classes_.tolist()
    ]
    likelier = chances[:, 1].map_blocks(_likelier, classes, meta=np.empty(0, dtype=object))
    return {"prediction": (likelier, pa.array(classes).type)} | {
        f"probability_{label}": chances[:, k] for k, label in enumerate(classes)
    }


def _likelier(chance: np.ndarray, classes: list[Any]) -> np.ndarray:
    """The second class above one half, and None for a row with no prediction."""
    return np.array([*classes, None], dtype=object)[(chance > 0.5) + 2 * np.isnan(chance)]
