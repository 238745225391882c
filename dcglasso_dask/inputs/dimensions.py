"""Labelled arrays of any dimensions as rows and features."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import xarray as xr

from ..errors import InputError
from .arrays import unlabelled
from .conventions import decoded


def feature_dimensions(
    X: xr.DataArray, y: Any = None, known: Sequence[Hashable] = ()
) -> list[Hashable]:
    """Which dimensions of X run over features. ``known`` are those of the training data."""
    dims = list(X.dims)
    if known and set(known) < set(dims):
        return list(known)
    if isinstance(y, xr.DataArray) and set() < set(y.dims) & set(dims) < set(dims):
        return [dim for dim in dims if dim not in y.dims]
    if "feature" in dims:
        return ["feature"]
    if "sample" in dims:
        return [dim for dim in dims if dim != "sample"]
    n_rows = getattr(y, "shape", (None,))[0]
    samples = next((dim for dim in dims if X.sizes[dim] == n_rows), dims[0])
    return [dim for dim in dims if dim != samples]


def flatten(X: xr.DataArray, features: Sequence[Hashable], *vectors: Any) -> list[Any]:
    """X as (sample, feature), then the labelled ones of ``vectors`` in the same row order."""
    samples = [dim for dim in X.dims if dim not in features]
    if not samples or not features:
        raise InputError(f"X needs dimensions for rows and for features; it has {X.dims}.")
    X = X.transpose(*samples, *features)
    flat = [_like_rows(vector, X, samples) for vector in vectors]
    if X.ndim == 2:
        return [X, *flat]
    labels = product(*(X[dim].values.tolist() for dim in features))
    coords: dict[str, Any] = {"feature": [":".join(map(str, label)) for label in labels]}
    if "group" in X.coords and set(X.coords["group"].dims) <= set(features):
        sizes = {dim: X.sizes[dim] for dim in features}
        coords["group"] = ("feature", X.coords["group"].variable.set_dims(sizes).values.ravel())
    values = unlabelled(X).reshape(-1, len(coords["feature"]))
    return [xr.DataArray(values, dims=("sample", "feature"), coords=coords), *flat]


def _like_rows(vector: Any, X: xr.DataArray, samples: list[Hashable]) -> Any:
    if not isinstance(vector, xr.DataArray):
        return vector
    shared = [dim for dim in vector.dims if dim in samples]
    columns = [dim for dim in vector.dims if dim not in samples]
    if columns and (not shared or columns[1:]):
        return vector
    for dim in shared:
        labelled = dim in vector.indexes and dim in X.indexes
        if vector.sizes[dim] != X.sizes[dim] or (
            labelled and not vector.indexes[dim].equals(X.indexes[dim])
        ):
            name = vector.name or "a vector"
            raise InputError(f"X and {name} differ along {dim!r}. Match them with xarray.align.")
    if len(samples) == 1:
        return vector.transpose(*shared, *columns)
    widths = {dim: vector.sizes[dim] for dim in columns}
    spread = vector.variable.set_dims({dim: X.sizes[dim] for dim in samples} | widths)
    return decoded(spread.data, vector.attrs).reshape(-1, *widths.values())
