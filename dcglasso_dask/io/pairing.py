"""Keeping each row of X with its own response, where a library or a shuffle could part them."""

from __future__ import annotations

import warnings
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ..errors import DataWarning, InputError
from .arrays import is_dask_frame
from .stores import stored_array

_Vectors = dict[str, Any]


def _spare_name(frame: Any, role: str) -> str:
    name = role
    while name in map(str.casefold, map(str, frame.columns)):
        name += "_"
    return name


def in_fixed_order(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Rebuild a merged, grouped or sorted Dask dataframe so that each pass sees the same rows.

    Dask's default shuffles order a partition's rows anew each time, and X and y would each get a
    shuffle of their own. The shuffle by tasks keeps one order.
    """
    if not is_dask_frame(X):
        return X, vectors
    import dask.dataframe as dd

    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        steps = {type(step).__name__ for step in X.optimize(fuse=False).expr.walk()}
        if not any("Shuffle" in step or "Join" in step for step in steps):
            return X, vectors
        lazy = [role for role, vector in vectors.items() if is_dask_frame(vector, "Series")]
        names = {role: _spare_name(X, role) for role in lazy}
        joined = X.assign(**{name: vectors[role] for role, name in names.items()})
        fixed = dd.from_delayed(joined.to_delayed(), meta=joined._meta)
    return fixed[list(X.columns)], vectors | {role: fixed[name] for role, name in names.items()}


def with_gaps_as_columns(X: Any, vectors: _Vectors) -> tuple[Any, _Vectors]:
    """Move vectors with missing values into a pandas dataframe, whose rule then covers them."""
    if not isinstance(X, pd.DataFrame):
        return X, vectors
    for role, vector in vectors.items():
        in_memory = isinstance(vector, np.ndarray | pd.Series | list)
        if in_memory and np.shape(vector) == (len(X),) and pd.isna(vector).any():
            name = _spare_name(X, role)
            X = X.assign(**{name: pd.Series(vector).array})
            vectors = vectors | {role: name}
    return X, vectors


def refuse_source_order(X: xr.DataArray, y: Any) -> None:
    """Refuse the y that a shuffled store was written from, and warn of one derived from that."""
    stored = stored_array(X.data)
    if stored is None or "shuffle" not in X.attrs or not isinstance(y, np.ndarray | pd.Series):
        return
    if y.shape != (len(X),):
        return
    own, rows = (zarr.open_array(stored.array.store, path=name, mode="r") for name in ("y", "row"))
    first, y = np.asarray(own[:1000]), np.asarray(y)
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
