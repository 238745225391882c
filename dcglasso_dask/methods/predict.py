"""The linear predictor, chunk by chunk."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from ..parallel.chunks import whole_rows
from ..parallel.graphs import Call, invoke, one_a_block, unique
from ..parallel.rows import Rows, bad_value_error, first_bad_value, make_block
from ..solver.blocks import linear_predictor


def predict_linear(data: Rows, coef: np.ndarray, intercept: float, allow_nan: bool) -> Any:
    """``X @ coef + intercept + offset``. Lazy rows are not computed, even to count them."""
    call = Call(_predict, coef, intercept, allow_nan, data.feature_names)
    if data.in_memory:
        eta = call.function(data.X, np.zeros(1), data.offset, *call.args)
    else:
        X = whole_rows(data.X)
        starts = one_a_block("first-row", np.cumsum([0, *X.chunks[0][:-1]]))
        eta = da.blockwise(
            invoke, "i", call.shared(), None, X, "ij", starts, "i",
            data.offset, None if data.offset is None else "i",
            concatenate=True, align_arrays=False, adjust_chunks={"i": X.chunks[0]},
            name=unique("predict"), meta=np.empty(0),
        )  # fmt: skip
    return eta


def _predict(
    X: Any,
    start: np.ndarray,
    offset: np.ndarray | None,
    coef: np.ndarray,
    intercept: float,
    allow_nan: bool,
    names: Sequence[Hashable] | None,
) -> np.ndarray:
    block = make_block(X, np.zeros(X.shape[0]), None, offset)
    with np.errstate(invalid="ignore"):
        eta = linear_predictor(block.X, coef, intercept)
        eta += 0.0 if block.offset is None else block.offset
    if not allow_nan and not np.isfinite(eta).all() and (found := first_bad_value(block, 0)):
        row, column, value = found
        place = f"{row} of a partition" if np.isnan(start[0]) else int(start[0]) + row
        raise bad_value_error(place, column, value, names)
    return eta
