"""Predictions on the grid of an xarray dataset."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..inputs.grids import is_grid, on_grid


def predicted_grid(model: Any, grid: Any) -> xr.DataArray:
    """What the estimators' ``predict_grid`` returns."""
    encoding = model._table_encoding()
    if not is_grid(grid):
        raise InputError("predict_grid takes an xarray dataset with a variable for each column.")
    roles = [
        name for name in (encoding.spec.offset, encoding.spec.exposure) if name in grid.variables
    ]
    is_classifier = hasattr(model, "classes_")
    has_outputs = "output" in model.result_.dims and not is_classifier
    outputs = model.result_["output"].values.tolist() if has_outputs else None
    dtype = object if is_classifier else np.float64
    measured = [name for name in encoding.input_columns if name in grid.data_vars]
    predict = partial(_predicted_cells, model, measured, dtype, (len(outputs),) if outputs else ())
    return on_grid(grid, [*encoding.input_columns, *roles], predict, dtype, outputs)


def _predicted_cells(
    model: Any, measured: list[str], dtype: Any, shape: tuple[int, ...], cells: pd.DataFrame
) -> np.ndarray:
    if model._missing_rule in ("error", "drop"):
        is_masked = cells.isna().any(axis=1)
    else:
        is_masked = cells[measured].isna().all(axis=1) & bool(measured)
    found = np.full((len(cells), *shape), None if dtype is object else np.nan, dtype)
    if not is_masked.all():
        found[~is_masked.to_numpy()] = model.predict(cells[~is_masked])
    return found
