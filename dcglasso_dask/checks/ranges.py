"""Values so far outside a column's training range that they are more likely a mistake than data.

A model of a table has the ranges of its raw columns in its encoding.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..errors import DataWarning
from ..matrices.base import Matrix
from ..matrices.dense import Dense
from ..parallel.rows import Rows
from ..solver.moments import are_dummies

_MOST_NAMED = 5


def far_limits(least: Any, greatest: Any) -> tuple[Any, Any]:
    """Return the limits beyond which a value is far: the range, widened by its width each way."""
    width = greatest - least
    return least - width, greatest + width


def farthest_row(values: np.ndarray, least: float, greatest: float) -> int | None:
    """Return the position of the farthest value, or None if none is far. NaN is never far.

    ``values`` has shape (n_rows,), and ``least`` and ``greatest`` are the training range.
    """
    low, high = far_limits(least, greatest)
    if not ((values < low) | (values > high)).any() or least == greatest:
        return None
    return int(np.nanargmax(np.abs(values - (least + greatest) / 2)))


def far_message(found: Mapping[Any, tuple[float, float, float]]) -> str:
    """Word the warning. ``found`` maps a column to (far value, least, greatest in training)."""
    columns = [
        f"{name!r} holds {value:.10g}, where the training rows lay between {least:.6g} and "
        f"{greatest:.6g}"
        for name, (value, least, greatest) in list(found.items())[:_MOST_NAMED]
    ]
    more = f"; and {len(found) - _MOST_NAMED:,} more columns" if len(found) > _MOST_NAMED else ""
    return (
        f"Some values lie far outside what the model has seen: column {'; '.join(columns)}{more}. "
        "The predictions of those rows mean little. Check the column's unit and meaning."
    )


# With more values than this, finding the ranges would slow a fit that takes just one pass.
_MOST_VALUES = 2**24
# Without ranges, a value is far beyond this many standard deviations.
_FAR_DEVIATIONS = 100


def training_ranges(data: Rows) -> list[list[float]] | None:
    """Return the columns' minima and maxima, (2, n_features), or None if they are costly."""
    if not isinstance(data.X, Dense) or data.X.values.size > _MOST_VALUES:
        return None
    return np.array([data.X.values.min(axis=0), data.X.values.max(axis=0)], float).tolist()


@dataclass(frozen=True)
class _Limits:
    columns: np.ndarray
    names: list[object]
    usual: np.ndarray  # (2, n_columns): the ends that a message quotes
    far: np.ndarray  # (2, n_columns): the limits beyond which a value is far


def with_range_check(
    data: Rows, result: xr.Dataset, used: np.ndarray, ranges: Sequence[Sequence[float]] | None
) -> Rows:
    """Return the same rows, set to warn of values far outside the training range.

    Rows in memory are checked at once, and lazy rows when they are read.

    Parameters
    ----------
    data : Rows
    result : xarray.Dataset
        The fit. Without ``ranges``, its columns' means and scales give the limits.
    used : ndarray of bool, of shape (n_features,)
        The columns to check.
    ranges : sequence of shape (2, n_features), or None
        What `training_ranges` returned.
    """
    mean, spread = result["feature_mean"].values, result["feature_scale"].values
    if ranges is not None:
        usual = np.array(ranges)
        far = np.array(far_limits(*usual))
    else:
        # No value of n rows lies beyond the root of n standard deviations (Samuelson, 1968).
        reach = spread * min(np.sqrt(result.attrs["n_rows"]), _FAR_DEVIATIONS)
        usual = far = np.where(are_dummies(mean, spread), [[-1], [2]], [mean - reach, mean + reach])
    # A call is never far, and reading the calls twice would be slow.
    columns = np.flatnonzero(
        used & (spread > 0) & (data.sample.shiftable | (not data.sample.is_streamed))
    )
    if not len(columns):
        return data
    names = result["feature"].values[columns].tolist()
    limits = _Limits(columns, names, usual[:, columns], far[:, columns])
    return data.with_matrices(partial(_checked, limits), data.sample)


def _checked(limits: _Limits, X: Matrix) -> Matrix:
    found = {}
    for _, tile in X.tiles(limits.columns):
        values = tile.toarray() if isinstance(tile, Dense) else tile.tocsr()  # type: ignore[attr-defined]
        for sign, far, end in zip((-1, 1), limits.far, (values.min, values.max), strict=True):
            extremes = end(axis=0) if isinstance(tile, Dense) else end(axis=0).toarray().ravel()
            for k in np.flatnonzero(np.isfinite(extremes) & (sign * extremes > sign * far)):
                found[limits.names[k]] = extremes[k], *limits.usual[:, k]
    if found:
        from distributed import warn  # Reaches the client from a worker; a plain warning elsewhere.

        warn(far_message(found), DataWarning)
    return X
