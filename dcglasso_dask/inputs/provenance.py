"""Checking that X is unchanged since its provenance (shuffled, encoding) was recorded.

A design store records these as attributes of X. xarray carries attributes through sorting,
arithmetic and copies to other stores, so the attributes alone prove nothing.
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
from ..terms.bases import Numeric

# Rows that are compared with the encoding. A few suffice to show that X was rescaled.
CHECKED_ROWS = 64


def in_random_order(X: Any) -> bool:
    """Whether X comes from a shuffled store, and its rows have not been reordered since."""
    if stored := stored_array(X.data if isinstance(X, xr.DataArray) else X):
        return "shuffle" in stored.array.attrs and _written_in_order(stored.array)
    if not isinstance(X, xr.DataArray) or "shuffle" not in X.attrs or "row" not in X.coords:
        return False
    rows = X.coords["row"].data
    n_rows, seed = X.attrs["shuffle"]
    if rows.ndim != 1 or not len(rows):
        return False
    if not is_lazy(rows):
        return _increasing(_position_range(rows, n_rows, seed))
    checked = tasks("check-order", Call(_position_range, n_rows, seed), rows.to_delayed())
    (ranges,) = run("check order", gather("check-order", checked))
    return _increasing(np.concatenate(ranges))


def _written_in_order(X: Any) -> bool:
    """Whether a stored X is the one that was shuffled, and not a sorted or lengthened copy.

    Four short runs of rows are compared with the permutation that the recorded seed gives.
    """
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
    """The first and last shuffled position of a chunk's source ``rows``.

    If the positions do not increase throughout, the result is a decreasing pair.
    """
    falling = np.array([1, 0])
    if (rows >= n_rows).any():
        return falling
    positions = random_positions(rows, n_rows, seed)
    if len(positions) < 2:
        return positions
    return positions[[0, -1]] if _increasing(positions) else falling


def matches_encoding(X: xr.DataArray, encoding: Encoding) -> bool:
    """Whether X still holds a table's rows as ``encoding`` encodes them, without rescaling."""
    if "feature" not in X.coords or X.feature.values.tolist() != encoding.feature_names:
        return False
    if stored_array(X.data):
        return True
    head = X[:CHECKED_ROWS]
    values, rows = dask.compute(head.data, head.coords["row"].data if "row" in X.coords else None)
    if "store" in X.attrs and rows is not None:
        try:
            return _as_in_store(np.asarray(values), rows, X.attrs)
        except (InputError, IndexError):  # The store was removed or replaced.
            pass
    return _could_be_expanded(np.asarray(values), encoding)


def _as_in_store(values: np.ndarray, rows: np.ndarray, attrs: dict[Any, Any]) -> bool:
    """Whether ``values`` equal the source ``rows`` in the store that X was opened from."""
    stored = stored_X(*open_node(attrs["store"]))
    shuffle = attrs.get("shuffle")
    positions = random_positions(rows % shuffle[0], *shuffle) if shuffle else rows
    # Compare only the rows of one chunk, so that one read suffices.
    chunks = positions // stored.array.chunks[0]
    in_chunk = chunks == chunks[0]
    return np.allclose(values[in_chunk], stored[positions[in_chunk]], rtol=1e-6, atol=0)


def _could_be_expanded(values: np.ndarray, encoding: Encoding) -> bool:
    """Whether dummies are 0 or 1, and plain numbers within the table's range."""
    for bases, features in encoding.term_features:
        term_values = values[:, features]
        if all(basis.is_categorical for basis in bases) and not np.isin(term_values, (0, 1)).all():
            return False
        if len(bases) == 1 and bases[0] == Numeric(bases[0].column, bases[0].fill):
            least, greatest = encoding.ranges[bases[0].column]
            slack = 1e-6 * max(abs(least), abs(greatest))  # for float32
            if term_values.min() < least - slack or term_values.max() > greatest + slack:
                return False
    return True
