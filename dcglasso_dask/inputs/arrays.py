"""Matrices and vectors from any array library, as NumPy, SciPy or dask arrays."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from dask.array.utils import meta_from_array
from numpy.lib import format as npy
from scipy import sparse

from ..errors import InputError, list_some
from ..internals import is_loaded
from ..locations import resolve
from ..parallel.chunks import chunk_rows, is_lazy
from ..parallel.graphs import unique
from ..parallel.locks import NPY_HEADER_LOCK
from ..stores.reading import stored_array
from ..tables.frames import is_dask_frame, is_frame
from .conventions import conventions, decoded


@dataclass(frozen=True)
class Matrix:
    values: Any
    names: list[Hashable] | None = None


def is_numeric_frame(value: Any) -> bool:
    return is_frame(value) and all(map(pd.api.types.is_numeric_dtype, value.dtypes))


def as_matrix(X: Any) -> Matrix:
    """X without a copy where possible. An `xarray.DataArray` must have its rows first."""
    names = None
    if isinstance(X, xr.DataArray):
        if X.ndim == 2 and X.dims[1] in X.coords:
            names = _names(X.coords[X.dims[1]].to_index().tolist())
    elif hasattr(X, "columns"):
        names = _names(list(X.columns))
    if isinstance(X, pd.DataFrame) and any(getattr(t, "fill_value", 0) != 0 for t in X.dtypes):
        X = X.to_numpy()  # sparse columns whose gaps are not zeros
    elif is_dask_frame(X):
        plain = all(isinstance(dtype, np.dtype) for dtype in X.dtypes) and X.dtypes.nunique() == 1
        meta = np.empty((0, X.shape[1]), X.dtypes.iloc[0] if plain else np.float64)
        X = X.map_partitions(_frame_values, list(X.columns), meta=meta)
    X = _as_array(X)
    return Matrix(_checked_lazy(X) if is_lazy(X) else _checked_in_memory(X), names)


def _frame_values(partition: pd.DataFrame, columns: list[Any]) -> np.ndarray:
    """A partition's own types count, whatever its dataframe declares."""
    partition = partition[columns]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in partition.dtypes):
        return partition.to_numpy(np.result_type(*partition.dtypes))
    return _to_float(partition.to_numpy(object), "X", "")


def _as_array(array: Any) -> Any:
    """Any array of the user's, with NaN or None wherever it says that a value is missing."""
    if isinstance(array, xr.DataArray):
        array = _unlabelled(array)
    elif isinstance(array, zarr.Array):
        array = decoded(_read_lazily(array), conventions(array))
    elif isinstance(array, NpyFile):
        return _read_lazily(array)
    if not is_lazy(array):
        return _unmasked(array)
    if stored_array(array):
        return array
    meta = meta_from_array(array)
    meta = meta.data if np.ma.isMaskedArray(meta) else meta
    return array.map_blocks(_unmasked, meta=meta, name=unique("check"))


def as_vector(vector: Any, name: str) -> Any:
    """One value a row, of any type."""
    if is_dask_frame(vector, "Series") or is_dask_frame(vector):
        vector = vector.map_partitions(np.asarray)
    elif sparse.issparse(vector):
        raise InputError(f"{name} must be dense; got a sparse matrix.")
    vector = _as_array(vector)
    if not is_lazy(vector):
        vector = np.asarray(vector)
    if vector.ndim == 2 and vector.shape[1] == 1 and name == "y":
        from sklearn.utils.validation import column_or_1d

        return vector[:, 0] if is_lazy(vector) else column_or_1d(vector, warn=True)
    if vector.ndim != 1:
        raise InputError(f"{name} should be a 1d array, one value a row; got shape {vector.shape}.")
    if vector.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} has dtype {vector.dtype}.")
    return vector


def as_numbers(vector: Any, name: str, X: Any) -> Any:
    """A vector of weights or offsets, which may be given as one number for all rows of X."""
    if vector is None:
        return None
    if isinstance(vector, Real):
        if is_lazy(X):
            return da.full_like(X[:, 0], vector, dtype=np.float64)
        return np.full(X.shape[0], vector, dtype=np.float64)
    return numeric(as_vector(vector, name), name)


def numeric(vector: Any, name: str, advice: str = "") -> Any:
    if vector.dtype.kind in "biuf":
        return vector
    if is_lazy(vector):
        return vector.map_blocks(_to_float, name, advice, meta=np.empty(0))
    return _to_float(vector, name, advice)


def _to_float(vector: np.ndarray, name: str, advice: str) -> np.ndarray:
    try:
        if vector.dtype.kind in "mM":
            raise TypeError("it holds dates or durations")
        return np.where(pd.isna(vector), np.nan, vector.astype(object)).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric, but {error}.{advice}") from None


def _names(labels: list[Any]) -> list[Hashable]:
    """Column labels as they can be stored: dates and the like become text."""
    names = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"More than one column of X is named {list_some(repeated)}.")
    return [name if isinstance(name, int | float | tuple) else str(name) for name in names]


def _unlabelled(array: xr.DataArray) -> Any:
    # A variable that xarray opened without chunks would otherwise be loaded whole.
    on_disk = array.chunks is None and not is_loaded(array)
    return decoded((array.chunk("auto") if on_disk else array).data, array.attrs)


def _unmasked(array: Any) -> Any:
    if not np.ma.isMaskedArray(array):
        return array
    if not np.ma.is_masked(array):
        return array.data
    return np.ma.filled(array.astype(np.float64 if array.dtype.kind in "biuf" else object), np.nan)


def _checked_in_memory(X: Any) -> Any:
    if type(X) is np.ndarray and X.ndim == 2 and X.shape[1] and X.dtype.kind in "biuf":
        return X
    from sklearn.utils import check_array

    return check_array(
        X, accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=0, input_name="X"
    )


def _checked_lazy(X: da.Array) -> da.Array:
    if X.ndim != 2:
        raise InputError(
            f"X must have two dimensions; got shape {X.shape} in chunks {X.chunksize}."
        )
    if X.dtype.kind not in "biufO":
        raise InputError(f"X must hold real numbers; got dtype {X.dtype}.")
    return X.astype(np.float64) if X.dtype.kind == "O" else X


def _read_lazily(array: zarr.Array | NpyFile) -> da.Array:
    """Whole rows, in runs of whole stored chunks."""
    if array.ndim not in (1, 2):
        raise InputError(f"Expected an array of one or two dimensions; got shape {array.shape}.")
    stored = getattr(array, "chunks", (1,))[0]
    wanted = chunk_rows(array.shape[-1] if array.ndim == 2 else 1, array.dtype)
    rows = wanted // stored * stored or (stored if stored < 4 * wanted else wanted)
    chunks, meta = (rows, -1)[: array.ndim], np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, chunks, name=unique("read"), meta=meta, fancy=False)


class NpyFile:
    """A ``.npy`` file that is open only while it is read, and travels as its path."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.fs, self.path = resolve(location)
        try:
            with NPY_HEADER_LOCK, self.fs.open(self.path, "rb") as stream:
                old = npy.read_magic(stream) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                self.shape, self._by_column, self._stored = read_header(stream)
                self._start = stream.tell()
            if self._stored.hasobject:
                raise ValueError("it holds Python objects")
            if self.fs.size(self.path) < self._start + prod(self.shape) * self._stored.itemsize:
                raise ValueError("it was cut short")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {location} as a .npy file of numbers: {error}") from None
        self.ndim, self.dtype = len(self.shape), self._stored.newbyteorder("=")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(self.shape[0])
        width = prod(self.shape[1:])
        runs, length = (width, 1) if self._by_column else (1, width)
        row_bytes, values = length * self._stored.itemsize, bytearray()
        with self.fs.open(self.path, "rb") as stream:
            for run in range(runs):
                stream.seek(self._start + (run * self.shape[0] + first) * row_bytes)
                values += stream.read((stop - first) * row_bytes)
        rows = np.frombuffer(values, self._stored).reshape(
            (stop - first, *self.shape[1:]), order="F" if self._by_column else "C"
        )
        return np.ascontiguousarray(rows[:, *index[1:]], dtype=self.dtype)


def feature_dimensions(
    X: xr.DataArray, y: Any = None, known: Sequence[Hashable] = ()
) -> list[Hashable]:
    """Which dimensions of X run over features. ``known`` are those of the training data."""
    dims = list(X.dims)
    if known and set(known) < set(dims):
        return list(known)
    if isinstance(y, xr.DataArray) and set(y.dims) < set(dims):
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
    values = _unlabelled(X).reshape(-1, len(coords["feature"]))
    return [xr.DataArray(values, dims=("sample", "feature"), coords=coords), *flat]


def _like_rows(vector: Any, X: xr.DataArray, samples: list[Hashable]) -> Any:
    if not isinstance(vector, xr.DataArray) or not set(vector.dims) <= set(samples):
        return vector
    for dim in vector.dims:
        labelled = dim in vector.indexes and dim in X.indexes
        if vector.sizes[dim] != X.sizes[dim] or (
            labelled and not vector.indexes[dim].equals(X.indexes[dim])
        ):
            name = vector.name or "a vector"
            raise InputError(f"X and {name} differ along {dim!r}. Match them with xarray.align.")
    if len(samples) == 1:
        return vector
    spread = vector.variable.set_dims({dim: X.sizes[dim] for dim in samples})
    return decoded(spread.data, vector.attrs).reshape(-1)
