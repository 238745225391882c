"""Keeping each row of X with its vectors, whether those are names of columns or arrays."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ..core.library_shims import DASK_FRAME_LOCK, reorders_rows
from ..errors import DataWarning, InputError
from ..parallel.chunks import is_lazy
from ..parallel.rows import ARGUMENTS
from ..parallel.threads import SETTINGS_LOCK
from ..stores.arrays import stored_array
from ..tables.frames import is_dask_frame, is_frame
from ..terms.spec import VECTOR_OF

# The field of `TableSpec` that names each vector's column: "target" for "y", and so on.
ROLE_OF = {vector: role for role, vector in reversed(VECTOR_OF.items())}
_Vectors = dict[str, Any]
_IN_MEMORY = np.ndarray, pd.Series, pd.DataFrame
# Rows of a store's y that are compared with a y that is passed beside the store.
_COMPARED_ROWS = 1000


class RoleNames(tuple[str, ...]):
    """The names of several columns of y or of strata, as distinct from a tuple of labels."""


def is_named(vector: Any) -> bool:
    """Whether a vector is given by the names of its columns, rather than by its values."""
    return isinstance(vector, str | RoleNames)


def roles_named(vectors: Mapping[str, Any]) -> dict[str, Any]:
    """The vectors that are given by name, as fields of a `TableSpec`."""
    named = {ROLE_OF[name]: vector for name, vector in vectors.items() if is_named(vector)}
    return {
        role: tuple(names) if isinstance(names, RoleNames) else names
        for role, names in named.items()
    }


def as_names(y: Any, X: Any) -> Any:
    """Read a list of distinct strings as names of columns, unless it can only be y's labels.

    Returns one name, `RoleNames` for several, or else y as it was given.
    """
    if not isinstance(y, list | tuple) or not y or not all(isinstance(item, str) for item in y):
        return y
    is_array = hasattr(X, "shape") and not is_frame(X) and not isinstance(X, xr.Dataset)
    is_nested = isinstance(X, list | tuple) and len(X) and isinstance(X[0], list | tuple)
    are_labels = isinstance(X, pd.DataFrame) and len(X) == len(y) and not set(y) <= set(X.columns)
    if is_array or is_nested or are_labels or len(set(y)) < len(y):
        return y
    return RoleNames(y) if len(y) > 1 else y[0]


def spare_name(frame: Any, role: str) -> str:
    """A name for a vector's column that the frame does not use, in any letter case."""
    name = "target" if role == "y" else role
    while name.casefold() in map(str.casefold, map(str, frame.columns)):
        name += "_"
    return name


def paired(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Return X and its vectors in a form that every pass pairs row by row in the same way.

    Warns where that cannot be ensured, or where their indexes suggest different orders.
    """
    with DASK_FRAME_LOCK:
        vectors = {role: _as_series(vector) for role, vector in vectors.items()}
    given = {
        role: vector
        for role, vector in vectors.items()
        if vector is not None and not is_named(vector)
    }
    if is_dask_frame(X) and reorders_rows(X):
        return _in_fixed_order(X, vectors)
    lazy = [array for array in (X, *given.values()) if is_lazy(array) or _is_lazy_column(array)]
    if given and any(not stored_array(array) and reorders_rows(array) for array in lazy):
        warnings.warn(
            "X or a vector beside it comes from a merge or a shuffle, which orders the rows anew "
            "each time, so they may part. Pass the dataframe itself, or persist it first.",
            DataWarning,
            stacklevel=2,
        )
    else:
        _warn_of_reordered(X, given)
    return X, vectors


def warn_of_changing_order(X: Any) -> None:
    """Warn if a lazy X may order its rows differently each time that it is computed."""
    if (is_dask_frame(X) or is_lazy(X)) and reorders_rows(X):
        warnings.warn(
            "X comes from a merge or a shuffle, which orders the rows anew each time. Persist it "
            "first, or its predictions will not line up with it.",
            DataWarning,
            stacklevel=2,
        )


def _is_lazy_column(vector: Any) -> bool:
    return is_dask_frame(vector, "Series") or is_dask_frame(vector)


def _columns(frame: Any, role: str, vector: Any) -> dict[str, Any]:
    """A vector's columns, under names that the frame does not use."""
    if np.ndim(vector) == 1:
        return {spare_name(frame, role): vector}
    table = vector if is_frame(vector) else pd.DataFrame(np.asarray(vector)).add_prefix("target")
    return {spare_name(frame, str(name)): table[name] for name in table.columns}


def _as_series(vector: Any) -> Any:
    """A Dask dataframe of one column as a Series, and anything else as it is."""
    return vector[vector.columns[0]] if is_dask_frame(vector) and vector.shape[1] == 1 else vector


def _in_fixed_order(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Rebuild a merged, grouped or sorted Dask dataframe so that each pass sees the same rows.

    Dask's default shuffles order a partition's rows anew each time, and X and y would each get a
    shuffle of their reordered. The shuffle by tasks keeps one order.
    """
    lazy = {role: vector for role, vector in vectors.items() if _is_lazy_column(vector)}
    # A vector that is not reordered too cannot have come from the same shuffle.
    reordered = [role for role, vector in lazy.items() if reorders_rows(vector)]
    with SETTINGS_LOCK, DASK_FRAME_LOCK, dask.config.set({"dataframe.shuffle.method": "tasks"}):
        parts = {role: _columns(X, role, vectors[role]) for role in reordered}
        joined = X.assign(
            **{name: column for columns in parts.values() for name, column in columns.items()}
        )
        fixed = joined.optimize(fuse=False)
        in_step = {role: _as_series(fixed[list(names)]) for role, names in parts.items()}
        X = fixed[list(X.columns)]
    _warn_of_reordered(
        X, {role: vector for role, vector in vectors.items() if role not in reordered}
    )
    return X, vectors | in_step


def _warn_of_reordered(X: Any, vectors: _Vectors) -> None:
    """Warn of a vector that has X's index in another order.

    Rows are paired by position, so that is nearly always a mistake.
    """
    indexes = {role: _index_of(vector) for role, vector in vectors.items()}
    X_index = _index_of(X)
    in_memory = isinstance(X_index, pd.Index)
    others = {
        role: index
        for role, index in indexes.items()
        if index is not None
        and not (in_memory and isinstance(index, pd.Index) and X_index.equals(index))
    }
    if X_index is None or not others:
        return
    X_digest, *vector_digests = map(
        _whole_digest, dask.compute(*map(_digests, [X_index, *others.values()]))
    )
    for role, digest in zip(others, vector_digests, strict=True):
        # The same length and the same labels, but another order.
        if digest[:2] == X_digest[:2] and digest != X_digest:
            warnings.warn(
                f"X and {ARGUMENTS[role]} have the same index in another order, but rows are "
                "paired by position. Sort or reindex them alike.",
                DataWarning,
                stacklevel=2,
            )


def _index_of(value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return value.indexes.get(value.dims[0]) if value.ndim else None
    framed = is_frame(value) or isinstance(value, pd.Series) or is_dask_frame(value, "Series")
    with DASK_FRAME_LOCK:
        return value.index if framed else None


def _digests(index: Any) -> list[Any]:
    """The `_digest` of each partition of an index, delayed if the index is lazy."""
    if isinstance(index, pd.Index):
        return [_digest(index)]
    with DASK_FRAME_LOCK:
        return [dask.delayed(_digest)(part) for part in index.to_delayed()]


def _digest(index: pd.Index) -> tuple[int, int, int]:
    """An index's length, a hash that ignores its order, and a hash that depends on its order."""
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    return len(index), int(hashes.sum()), int(hashes @ np.arange(len(index), dtype=np.uint64))


def _whole_digest(parts: list[tuple[int, int, int]]) -> tuple[int, int, int]:
    """Combine the digests of consecutive partitions into the digest of the whole index."""
    length = unordered = ordered = 0
    for count, total, weighted in parts:
        ordered += weighted + length * total
        length += count
        unordered += total
    return length, unordered % 2**64, ordered % 2**64


def with_incomplete_vectors_as_columns(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Move vectors that have missing values into a pandas X, and refer to them by name.

    The table's rule for missing values then covers them too. Any other X is left as it is.
    """
    if not isinstance(X, pd.DataFrame):
        return X, vectors
    for role, vector in vectors.items():
        in_memory = isinstance(vector, np.ndarray | pd.Series | pd.DataFrame | list)
        max_ndim = 2 if role in ("y", "stratum") else 1
        fits = in_memory and np.shape(vector)[:1] == (len(X),) and np.ndim(vector) <= max_ndim
        if (
            fits
            and not getattr(np.asarray(vector).dtype, "names", None)
            and np.any(pd.isna(vector))
        ):
            columns = _columns(X, role, vector)
            X = X.assign(**{name: pd.Series(column).array for name, column in columns.items()})
            first, *others = columns
            vectors = vectors | {role: RoleNames(columns) if others else first}
    return X, vectors


def refuse_source_order(X: xr.DataArray, y: Any) -> None:
    """Refuse a y in the order of the source, beside the X of a shuffled store.

    A y that only correlates with the stored y in that order, such as a transform, gets a warning.
    """
    stored = stored_array(X.data)
    if stored is None or "shuffle" not in X.attrs or not isinstance(y, _IN_MEMORY):
        return
    y = np.asarray(y)
    if y.shape[:1] != (len(X),) or y.dtype.names:
        return
    stored_y = zarr.open_array(stored.array.store, path="y", mode="r")
    rows = zarr.open_array(stored.array.store, path="row", mode="r")
    stored_head = _first_column(np.asarray(stored_y[:_COMPARED_ROWS]))
    y = _first_column(y)
    if "classes" in stored_y.attrs:
        stored_head = np.array(stored_y.attrs["classes"])[stored_head]
    as_given = y[:_COMPARED_ROWS]
    reordered = y[rows[:_COMPARED_ROWS]]
    cause = (
        "in the order of the source, but the store's rows were shuffled. Use design.y, and put "
        "any other vector in the store's order with vector[design.row]."
    )
    if np.array_equal(reordered, stored_head) and not np.array_equal(as_given, stored_head):
        raise InputError(f"y is {cause}")
    if _association(reordered, stored_head) > _association(as_given, stored_head) + 5:
        warnings.warn(f"y seems to be {cause}", DataWarning, stacklevel=2)


def _first_column(y: np.ndarray) -> np.ndarray:
    return y.reshape(len(y), -1)[:, 0]


def _association(a: np.ndarray, b: np.ndarray) -> float:
    """The absolute rank correlation of two vectors, in standard errors."""
    ranks = np.array([pd.factorize(vector, sort=True)[0] for vector in (a, b)])
    return abs(np.corrcoef(ranks)[0, 1]) * np.sqrt(len(a)) if np.ptp(ranks, axis=1).all() else 0.0
