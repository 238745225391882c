"""Whether what the attributes of a design's X say of it is still true.

xarray carries attributes through sorting, arithmetic and copies to other stores.
"""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr

from ..errors import InputError
from ..parallel.chunks import is_lazy
from ..parallel.graphs import Call, gather, run, tasks
from ..parallel.splits import random_positions
from ..stores.arrays import stored_array
from ..stores.designs import stored_X
from ..stores.reading import open_node
from ..terms import Encoding
from ..terms.bases import Factor, Numeric

# Sorting or rescaling shows in any few rows.
CHECKED_ROWS = 64


def in_random_order(X: Any) -> bool:
    """Whether X comes from a shuffled store, and its rows have not been reordered since."""
    if stored := stored_array(X.data if isinstance(X, xr.DataArray) else X):
        return "shuffle" in stored.array.attrs and _written_in_order(stored.array)
    if not isinstance(X, xr.DataArray) or "shuffle" not in X.attrs or "row" not in X.coords:
        return False
    rows, (n_rows, seed) = X.coords["row"].data, X.attrs["shuffle"]
    if rows.ndim != 1 or not len(rows):
        return False
    if not is_lazy(rows):
        return _increasing(_position_range(rows, n_rows, seed))
    checked = tasks("check-order", Call(_position_range, n_rows, seed), rows.to_delayed())
    (ranges,) = run("check order", gather("check-order", checked))
    return _increasing(np.concatenate(ranges))


def _written_in_order(X: Any) -> bool:
    """Whether a store is the one that was shuffled, and no sorted or lengthened copy of it."""
    n_rows, seed = X.attrs["shuffle"]
    if X.shape[0] != n_rows:
        return False
    positions = np.unique(np.linspace(0, n_rows - 1, 4).astype(int)[:, None] + np.arange(-8, 8))
    positions = positions[(positions >= 0) & (positions < n_rows)]
    rows = np.asarray(zarr.open_array(X.store, path="row", mode="r")[positions])
    return bool((rows < n_rows).all() and (random_positions(rows, n_rows, seed) == positions).all())


def _increasing(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def _position_range(rows: np.ndarray, n_rows: int, seed: int) -> np.ndarray:
    """The first and last position, or a falling pair if those between do not rise."""
    falling = np.array([1, 0])
    if (rows >= n_rows).any():
        return falling
    positions = random_positions(rows, n_rows, seed)
    if len(positions) < 2:
        return positions
    return positions[[0, -1]] if _increasing(positions) else falling


def still_expands(X: xr.DataArray, encoding: Encoding) -> bool:
    """Whether X holds rows of a table as ``encoding`` expands them, and not rescaled ones."""
    if "feature" not in X.coords or X.feature.values.tolist() != encoding.feature_names:
        return False
    if stored_array(X.data):
        return True
    head = X[:CHECKED_ROWS]
    values, rows = dask.compute(head.data, head.coords["row"].data if "row" in X.coords else None)
    if "store" in X.attrs and rows is not None:
        try:
            return _as_in_store(np.asarray(values), rows, X.attrs)
        except (InputError, IndexError):  # The store is gone, or is another by now.
            pass
    return _could_be_expanded(np.asarray(values), encoding)


def _as_in_store(values: np.ndarray, rows: np.ndarray, attrs: dict[Any, Any]) -> bool:
    stored = stored_X(*open_node(attrs["store"]))
    shuffle = attrs.get("shuffle")
    positions = random_positions(rows % shuffle[0], *shuffle) if shuffle else rows
    # Those of one chunk, which is one read.
    chunks = positions // stored.array.chunks[0]
    own = chunks == chunks[0]
    return np.allclose(values[own], stored[positions[own]], rtol=1e-6, atol=0)


def _could_be_expanded(values: np.ndarray, encoding: Encoding) -> bool:
    """Whether dummies are 0 or 1, and plain numbers within the table's range."""
    for bases, at in encoding.term_features:
        own = values[:, at]
        if all(isinstance(basis, Factor) for basis in bases) and not np.isin(own, (0, 1)).all():
            return False
        if len(bases) == 1 and bases[0] == Numeric(bases[0].column, bases[0].fill):
            least, greatest = encoding.ranges[bases[0].column]
            slack = 1e-6 * max(abs(least), abs(greatest))  # for float32
            if own.min() < least - slack or own.max() > greatest + slack:
                return False
    return True
