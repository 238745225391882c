"""Matrices and vectors from any array library, as NumPy, SciPy or dask arrays."""

from __future__ import annotations

import base64
import os
import struct
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from math import prod
from numbers import Real
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from dask.array.utils import meta_from_array
from numpy.lib import format as npy
from scipy import sparse

from ..core.library_shims import DASK_FRAME_LOCK, is_loaded
from ..core.locations import resolve, version
from ..errors import DataWarning, InputError, list_some
from ..genotypes.design import genotypes_behind
from ..matrices.base import Matrix
from ..matrices.block import as_matrix
from ..parallel.chunks import by_rows, chunk_rows, is_lazy, on_same_chunks, with_known_chunks
from ..parallel.graphs import unique
from ..parallel.rows import ARGUMENTS, Rows
from ..parallel.threads import NPY_HEADER_LOCK
from ..stores.arrays import stored_array
from ..tables.cells import Cells
from ..tables.frames import is_dask_frame, is_frame
from ..terms.roles import LABELLED, Numbering, in_order_of_folds, joint_numbers, read_events

# The attributes of the CF conventions, by which xarray packs values and denotes missing ones.
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
CONVENTIONS = ("_FillValue", "missing_value", *_PACKING)


def conventions(array: zarr.Array) -> dict[str, Any]:
    """The CF attributes of a Zarr array, with ``_FillValue`` as a number."""
    found: dict[str, Any] = {key: array.attrs[key] for key in CONVENTIONS if key in array.attrs}
    if array.dtype.kind == "f" and isinstance(fill := found.get("_FillValue"), str):
        encoded = fill.endswith("=")
        found["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(fill))[0] if encoded else float(fill)
        )
    # In format 2, xarray keeps _FillValue as Zarr's fill value, whose default is 0.
    in_fill_value = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
    if in_fill_value and array.fill_value is not None and array.dtype.kind in "iuf":
        if array.fill_value != 0 or found.keys() & _PACKING:
            found.setdefault("_FillValue", array.fill_value)
        elif "_FillValue" not in found:
            warnings.warn(
                f"The array {array.path!r} has the fill value 0, and its zeros count as numbers. "
                "If they mark missing values, pass it as xarray.open_zarr gives it.",
                DataWarning,
                stacklevel=2,
            )
    return found


def decoded(values: Any, attrs: Mapping[Any, Any]) -> Any:
    """Unpack a NumPy or dask array by its CF ``attrs``, with NaN for its missing values."""
    stated = {key: attrs[key] for key in CONVENTIONS if key in attrs}
    if not stated or values.dtype.kind not in "iuf":
        return values
    dims = [f"axis {k}" for k in range(values.ndim)]
    return xr.decode_cf(xr.Dataset({"values": (dims, values, stated)}))["values"].data


class NpyFile:
    """A ``.npy`` file that is open only while it is read, so that workers get just its path."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.fs, self.path = resolve(location)
        try:
            self._version = version(self.fs, self.path)
            with NPY_HEADER_LOCK, self.fs.open(self.path, "rb") as stream:
                is_version_1 = npy.read_magic(stream) == (1, 0)
                read_header = (
                    npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
                )
                self.shape, self._by_column, self._stored_dtype = read_header(stream)
                self._start = stream.tell()
            if self._stored_dtype.hasobject:
                raise ValueError("it holds Python objects")
            if (
                self.fs.size(self.path)
                < self._start + prod(self.shape) * self._stored_dtype.itemsize
            ):
                raise ValueError("it was cut short")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {location} as a .npy file of numbers: {error}") from None
        self.ndim = len(self.shape)
        self.dtype = self._stored_dtype.newbyteorder("=")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(self.shape[0])
        width = prod(self.shape[1:])
        # In Fortran order, the rows are one contiguous run in each column.
        runs, length = (width, 1) if self._by_column else (1, width)
        row_bytes = length * self._stored_dtype.itemsize
        values = bytearray()
        with self.fs.open(self.path, "rb") as stream:
            for run in range(runs):
                stream.seek(self._start + (run * self.shape[0] + first) * row_bytes)
                values += stream.read((stop - first) * row_bytes)
        if version(self.fs, self.path) != self._version:
            raise InputError(f"{self.path} changed while it was being read.")
        rows = np.frombuffer(values, self._stored_dtype).reshape(
            (stop - first, *self.shape[1:]), order="F" if self._by_column else "C"
        )
        return np.ascontiguousarray(rows[:, *index[1:]], dtype=self.dtype)


def is_numeric_frame(value: Any) -> bool:
    return is_frame(value) and all(map(pd.api.types.is_numeric_dtype, value.dtypes))


def as_rows(X: Any, vectors: Mapping[str, Any], strata: Numbering | None = None) -> Rows:
    """Convert X and its vectors to `Rows`, without a copy where possible.

    Parameters
    ----------
    X : array or dataframe of numbers, of shape (n_rows, n_features)
        Dense or sparse, in memory or lazy. A labelled array must have its rows first.
    vectors, strata
        As `with_vectors` takes them.
    """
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
        with DASK_FRAME_LOCK:
            X = X.map_partitions(_frame_values, list(X.columns), meta=meta)
    if packed := genotypes_behind(X):
        return with_vectors(replace(packed, feature_names=names), vectors, strata)
    X = _as_array(X)
    like = None
    if stored := stored_array(X):
        X, like = stored.for_fit()
    X = _checked_lazy(X) if is_lazy(X) else as_matrix(_checked_in_memory(X))
    return with_vectors(Rows(X, feature_names=names, like=like), vectors, strata)


def with_vectors(rows: Rows, vectors: Mapping[str, Any], strata: Numbering | None = None) -> Rows:
    """Validate the user's vectors, and add them to ``rows``.

    Parameters
    ----------
    rows : Rows
    vectors : mapping
        Arrays of shape (n_rows,), by their field of `Rows`. y may have several columns. None is
        skipped, and a number stands for every row. Labels of strata, units and folds are numbered.
    strata : Numbering, optional
        Numbers the labels of the strata. By default a new one does.
    """
    given: dict[str, Any] = {}
    for name, vector in vectors.items():
        if isinstance(vector, Real) and name != "y":
            X = with_known_chunks(rows.X) if is_lazy(rows.X) else rows.X
            full = partial(da.full, chunks=X.chunks[:1]) if is_lazy(X) else np.full
            rows = replace(rows, X=X)
            given[name] = full(X.shape[:1], float(vector))
        elif name == "stratum" and len(columns := _columns_of(vector)) > 1:
            numbers = (by_rows(Numbering().of_vector, as_vector(one, "strata")) for one in columns)
            given[name] = by_rows(_joint, *on_same_chunks(list(numbers)))
        elif vector is not None:
            vector = columns[0] if name == "stratum" else vector
            vector = as_vector(vector, ARGUMENTS[name])
            if name in LABELLED:
                numbering = strata if strata and name == "stratum" else Numbering()
                vector = by_rows(numbering.of_vector, vector)
            elif name == "fold" and vector.dtype.kind not in "biuf":
                vector = by_rows(partial(_fold_numbers, _numbers_of_folds(vector)), vector)
            given[name] = vector if name == "y" else numeric(vector, ARGUMENTS[name])
    return replace(rows, **given, all_have_weight=rows.all_have_weight and "weight" not in given)


def _columns_of(vector: Any) -> list[Any]:
    """The columns of a dataframe or a matrix, or else just the vector."""
    if is_frame(vector):
        with DASK_FRAME_LOCK:
            return [vector[name] for name in vector.columns]
    return list(vector.T) if getattr(vector, "ndim", 1) == 2 else [vector]


def _joint(*columns: np.ndarray) -> np.ndarray:
    return joint_numbers(columns)


def labels_in(vector: Any) -> set[str]:
    """The distinct labels of a vector, less any missing one. A lazy vector takes a pass."""
    parts = map(dask.delayed(pd.unique), vector.to_delayed()) if is_lazy(vector) else [vector]
    return Cells.of_vector("labels", np.concatenate(dask.compute(*parts))).present_labels()


def _numbers_of_folds(vector: Any) -> dict[str, float]:
    """Map each label in a vector of folds to a number, in the order of the folds."""
    present = list(labels_in(vector))
    if (ordered := in_order_of_folds(present)) is None:
        return {label: float(label) for label in present}
    return {label: float(place) for place, label in enumerate(ordered)}


def _fold_numbers(number_of: dict[str, float], vector: np.ndarray) -> np.ndarray:
    codes, labels = Cells.of_vector("fold", vector).labels
    return np.array([*(number_of.get(label, np.nan) for label in labels), np.nan])[codes]


def _frame_values(partition: pd.DataFrame, columns: list[Any]) -> np.ndarray:
    """A partition as an array, by its actual types, which may differ from those declared."""
    partition = partition[columns]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in partition.dtypes):
        return partition.to_numpy(np.result_type(*partition.dtypes))
    return _to_float(partition.to_numpy(object), "X", "")


def _as_array(array: Any) -> Any:
    """Unwrap an xarray, Zarr, ``.npy`` or masked array, with NaN for its missing values."""
    if isinstance(array, xr.DataArray):
        array = unlabelled(array)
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
    """Validate a vector of any dtype, and return a NumPy or dask array of shape (n_rows,).

    ``name`` is the user's argument. Only "y" may have shape (n_rows, n_responses).
    """
    if is_dask_frame(vector, "Series") or is_dask_frame(vector):
        with DASK_FRAME_LOCK:
            vector = vector.map_partitions(np.asarray)
    elif sparse.issparse(vector):
        raise InputError(f"{name} must be dense; got a sparse matrix.")
    vector = _as_array(vector)
    if stored := stored_array(vector):
        vector = stored.for_fit()[0]
    elif not is_lazy(vector):
        vector = np.asarray(vector)
    if vector.dtype.names and name == "y":
        vector = by_rows(
            partial(_time_and_event, *_survival_fields(vector.dtype)), vector, shape=(2,)
        )
    if vector.ndim == 2 and vector.shape[1] == 1 and name == "y":
        from sklearn.utils.validation import column_or_1d

        return vector[:, 0] if is_lazy(vector) else column_or_1d(vector, warn=True)
    if vector.ndim != 1 and not (vector.ndim == 2 and vector.shape[1] and name == "y"):
        raise InputError(f"{name} should be a 1d array, one value a row; got shape {vector.shape}.")
    if vector.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} has dtype {vector.dtype}.")
    return vector


def with_events_as_numbers(y: Any) -> Any:
    """Turn a survival y's events from words, such as "Yes", into 1 and 0.

    This applies to a y of shape (n_rows, 2) that is not all numbers. Any other y is unchanged.
    """
    if is_dask_frame(y) and y.shape[1] == 2 and not is_numeric_frame(y):
        with DASK_FRAME_LOCK:
            meta = pd.DataFrame(columns=y.columns, dtype=float)
            return y.map_partitions(with_events_as_numbers, meta=meta)
    is_words = isinstance(y, np.ndarray) and y.dtype.kind in "OU"
    if not (is_words or isinstance(y, pd.DataFrame)) or y.shape[1:] != (2,) or is_numeric_frame(y):
        return y
    frame = pd.DataFrame(y, columns=["time", "event"]) if is_words else y.copy(deep=False)
    frame.isetitem(1, read_events(Cells.of_vector(str(frame.columns[1]), frame.values[:, 1])))
    return frame.to_numpy() if is_words else frame


def _survival_fields(dtype: np.dtype) -> tuple[str, str]:
    """The names of the time and event fields of a record array, as scikit-survival makes it."""
    names = dtype.names or ()
    events = [name for name in names if dtype[name].kind == "b"]
    if len(names) != 2 or len(events) != 1:
        raise InputError(f"A record array y needs a boolean event and a time; got {dtype}.")
    event = events[0]
    time = names[1] if names[0] == event else names[0]
    return time, event


def _time_and_event(time: str, event: str, records: np.ndarray) -> np.ndarray:
    return np.column_stack([_to_float(records[time], "The time", ""), records[event]])


def response_names(y: Any) -> list[Hashable] | None:
    """The names of the columns of y, or None if it has none."""
    if isinstance(y, xr.DataArray) and y.ndim == 2:
        labels = y.indexes.get(y.dims[1])
        return None if labels is None else _names(list(labels), "y")
    if is_frame(y):
        return _names(list(y.columns), "y")
    if getattr(getattr(y, "dtype", None), "names", None):
        return list(_survival_fields(y.dtype))
    is_series = isinstance(y, pd.Series) or is_dask_frame(y, "Series")
    return [y.name] if is_series and isinstance(y.name, str) else None


def numeric(vector: Any, name: str, advice: str = "") -> Any:
    """Return a NumPy or dask array as numbers of the same shape, with NaN for missing values.

    Numbers keep their dtype, and anything else becomes float64. If that fails, the `InputError`
    calls the array ``name`` and ends with ``advice``.
    """
    if vector.dtype.kind in "biuf":
        return vector
    if is_lazy(vector):
        return vector.map_blocks(_to_float, name, advice, meta=np.empty((0,) * vector.ndim))
    return _to_float(vector, name, advice)


def _to_float(vector: np.ndarray, name: str, advice: str) -> np.ndarray:
    try:
        if vector.dtype.kind in "mM":
            raise TypeError("it holds dates or durations")
        return np.where(pd.isna(vector), np.nan, vector.astype(object)).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric, but {error}.{advice}") from None


def _names(labels: list[Any], of: str = "X") -> list[Hashable]:
    """Column labels as they can be stored: dates and the like become text."""
    names = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"More than one column of {of} is named {list_some(repeated)}.")
    return [name if isinstance(name, int | float | tuple) else str(name) for name in names]


def unlabelled(array: xr.DataArray) -> Any:
    """The decoded values of a labelled array, as a dask array if they are not in memory."""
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
    if isinstance(X, Matrix):
        return X
    if hasattr(X, "asformat") and hasattr(X, "fill_value"):
        # An array of the package sparse, whose gaps need not be zeros.
        X = X.asformat("coo").tocsr() if X.ndim == 2 and X.fill_value == 0 else X.todense()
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
    """A dask array over an array on disk, in chunks of whole rows that suit its stored chunks."""
    if array.ndim not in (1, 2):
        raise InputError(f"Expected an array of one or two dimensions; got shape {array.shape}.")
    stored_rows = getattr(array, "chunks", (1,))[0]
    wanted = chunk_rows(prod(array.shape[1:]) * array.dtype.itemsize)
    if stored_rows <= wanted:
        rows = wanted // stored_rows * stored_rows
    else:
        rows = stored_rows if stored_rows < 4 * wanted else wanted
    chunks = (rows, -1)[: array.ndim]
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, chunks, name=unique("read"), meta=meta, fancy=False)
