"""Keeping each row of X with its response, whether that comes as a column's name or as a vector."""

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

ROLE_OF = {vector: role for role, vector in reversed(VECTOR_OF.items())}


class RoleNames(tuple[str, ...]):
    """The columns of a y that has several."""


def is_named(vector: Any) -> bool:
    return isinstance(vector, str | RoleNames)


def roles_named(vectors: Mapping[str, Any]) -> dict[str, Any]:
    named = {ROLE_OF[name]: own for name, own in vectors.items() if is_named(own)}
    return {role: tuple(own) if isinstance(own, RoleNames) else own for role, own in named.items()}


def as_names(y: Any, X: Any) -> Any:
    """A list of distinct words names columns, unless it can only be a label for each row."""
    if not isinstance(y, list | tuple) or not y or not all(isinstance(own, str) for own in y):
        return y
    is_array = hasattr(X, "shape") and not is_frame(X) and not isinstance(X, xr.Dataset)
    is_nested = isinstance(X, list | tuple) and len(X) and isinstance(X[0], list | tuple)
    are_labels = isinstance(X, pd.DataFrame) and len(X) == len(y) and not set(y) <= set(X.columns)
    if is_array or is_nested or are_labels or len(set(y)) < len(y):
        return y
    return RoleNames(y) if y[1:] else y[0]


_Vectors = dict[str, Any]
_IN_MEMORY = np.ndarray, pd.Series, pd.DataFrame


def _spare_name(frame: Any, role: str) -> str:
    name = "target" if role == "y" else role
    while name.casefold() in map(str.casefold, map(str, frame.columns)):
        name += "_"
    return name


def paired(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """X and its vectors such that every pass pairs them alike, with a warning of any doubt."""
    with DASK_FRAME_LOCK:
        vectors = {role: _as_series(vector) for role, vector in vectors.items()}
    given = {role: v for role, v in vectors.items() if v is not None and not is_named(v)}
    if is_dask_frame(X) and reorders_rows(X):
        return _in_fixed_order(X, vectors)
    lazy = [own for own in (X, *given.values()) if is_lazy(own) or _is_lazy_column(own)]
    if given and any(not stored_array(own) and reorders_rows(own) for own in lazy):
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
        return {_spare_name(frame, role): vector}
    table = vector if is_frame(vector) else pd.DataFrame(np.asarray(vector)).add_prefix("target")
    return {_spare_name(frame, str(name)): table[name] for name in table.columns}


def _as_series(vector: Any) -> Any:
    return vector[vector.columns[0]] if is_dask_frame(vector) and vector.shape[1] == 1 else vector


def _in_fixed_order(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Rebuild a merged, grouped or sorted Dask dataframe so that each pass sees the same rows.

    Dask's default shuffles order a partition's rows anew each time, and X and y would each get a
    shuffle of their own. The shuffle by tasks keeps one order.
    """

    lazy = {role: vector for role, vector in vectors.items() if _is_lazy_column(vector)}
    # A vector that is not reordered too cannot have come from the same shuffle.
    own = [role for role, vector in lazy.items() if reorders_rows(vector)]
    with SETTINGS_LOCK, DASK_FRAME_LOCK, dask.config.set({"dataframe.shuffle.method": "tasks"}):
        parts = {role: _columns(X, role, vectors[role]) for role in own}
        joined = X.assign(**{k: column for own in parts.values() for k, column in own.items()})
        fixed = joined.optimize(fuse=False)
        in_step = {role: _as_series(fixed[list(names)]) for role, names in parts.items()}
        X = fixed[list(X.columns)]
    _warn_of_reordered(X, {role: v for role, v in vectors.items() if role not in own})
    return X, vectors | in_step


def _warn_of_reordered(X: Any, vectors: _Vectors) -> None:
    """Rows are paired by position, so the same index in another order is nearly always a slip."""
    indexes = {role: _index_of(vector) for role, vector in vectors.items()}
    own = _index_of(X)
    in_memory = isinstance(own, pd.Index)
    others = {
        role: index
        for role, index in indexes.items()
        if index is not None
        and not (in_memory and isinstance(index, pd.Index) and own.equals(index))
    }
    if own is None or not others:
        return
    mine, *theirs = map(_whole_digest, dask.compute(*map(_digests, [own, *others.values()])))
    for role, digest in zip(others, theirs, strict=True):
        if digest[:2] == mine[:2] and digest != mine:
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
    if isinstance(index, pd.Index):
        return [_digest(index)]
    with DASK_FRAME_LOCK:
        return [dask.delayed(_digest)(part) for part in index.to_delayed()]


def _digest(index: pd.Index) -> tuple[int, int, int]:
    """The length, a hash that ignores the order, and one that heeds it."""
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    return len(index), int(hashes.sum()), int(hashes @ np.arange(len(index), dtype=np.uint64))


def _whole_digest(parts: list[tuple[int, int, int]]) -> tuple[int, int, int]:
    length = unordered = ordered = 0
    for count, total, weighted in parts:
        ordered += weighted + length * total
        length, unordered = length + count, unordered + total
    return length, unordered % 2**64, ordered % 2**64


def with_gaps_as_columns(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Move vectors with missing values into a pandas dataframe, whose rule then covers them."""
    if not isinstance(X, pd.DataFrame):
        return X, vectors
    for role, vector in vectors.items():
        in_memory = isinstance(vector, np.ndarray | pd.Series | pd.DataFrame | list)
        fits = (
            in_memory and np.shape(vector)[:1] == (len(X),) and np.ndim(vector) <= 1 + (role == "y")
        )
        if (
            fits
            and not getattr(np.asarray(vector).dtype, "names", None)
            and np.any(pd.isna(vector))
        ):
            columns = _columns(X, role, vector)
            X = X.assign(**{name: pd.Series(own).array for name, own in columns.items()})
            first, *others = columns
            vectors = vectors | {role: RoleNames(columns) if others else first}
    return X, vectors


def refuse_source_order(X: xr.DataArray, y: Any) -> None:
    """Refuse the y that a shuffled store was written from, and warn of one derived from that."""
    stored = stored_array(X.data)
    if stored is None or "shuffle" not in X.attrs or not isinstance(y, _IN_MEMORY):
        return
    y = np.asarray(y)
    if y.shape[:1] != (len(X),) or y.dtype.names:
        return
    own, rows = (zarr.open_array(stored.array.store, path=name, mode="r") for name in ("y", "row"))
    first, y = (column.reshape(len(column), -1)[:, 0] for column in (np.asarray(own[:1000]), y))
    if "classes" in own.attrs:
        first = np.array(own.attrs["classes"])[first]
    as_given, reordered = y[:1000], y[rows[:1000]]
    cause = (
        "in the order of the source, but the store's rows were shuffled. Use design.y, and put "
        "any other vector in the store's order with vector[design.row]."
    )
    if np.array_equal(reordered, first) and not np.array_equal(as_given, first):
        raise InputError(f"y is {cause}")
    if _association(reordered, first) > _association(as_given, first) + 5:
        warnings.warn(f"y seems to be {cause}", DataWarning, stacklevel=2)


def _association(a: np.ndarray, b: np.ndarray) -> float:
    """The size of the rank correlation, in standard errors."""
    ranks = np.array([pd.factorize(vector, sort=True)[0] for vector in (a, b)])
    return abs(np.corrcoef(ranks)[0, 1]) * np.sqrt(len(a)) if np.ptp(ranks, axis=1).all() else 0.0
