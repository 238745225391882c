"""The arrays of a store as dask arrays.

`stored_array` recognises such a dask array until it is modified, so that a fit can read the
stored form directly.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype

from ..core.locations import resolve, version_of
from ..errors import InputError
from ..matrices.base import Matrix
from ..parallel.chunks import STORED
from ..parallel.graphs import unique
from ..parallel.rows import first_rows
from .reading import OpenStore


@dataclass(eq=False)
class StoredArray:
    """An array of a design or model store. If a read fails, the error names the chunk."""

    array: zarr.Array
    store: OpenStore
    labels: np.ndarray | None = None  # what the stored codes stand for

    def __post_init__(self) -> None:
        self.shape = self.array.shape
        self.ndim = self.array.ndim
        self.dtype = self.array.dtype if self.labels is None else self.labels.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        with self._reading(index):
            values = np.asarray(self.array[index])
        return values if self.labels is None else self.labels[values]

    def read_into(self, rows: slice, out: np.ndarray) -> None:
        """Read some rows of numbers with no array in between."""
        with self._reading(rows):
            buffer = default_buffer_prototype().nd_buffer.from_numpy_array(out)
            self.array.get_basic_selection(rows, out=buffer)

    @contextmanager
    def _reading(self, index: Any) -> Iterator[None]:
        try:
            yield
        except (LookupError, ValueError, RuntimeError, OSError) as error:
            self.store.require_unchanged()
            first: Any = index[0] if isinstance(index, tuple) else index
            row = np.ravel(getattr(first, "start", first))[0] if first is not Ellipsis else 0
            number = [(row or 0) // size for size in self.array.chunks[:1]] + [0] * (self.ndim - 1)
            key = "/".join([self.array.path, "c", *map(str, number)])
            unread = type(error) is LookupError or isinstance(error, OSError)
            cause = error if unread else f"it is corrupt ({error}). Write the store again"
            message = f"Cannot read the chunk {key} of {self.store.name}: {cause}."
            raise InputError(message) from None
        self.store.require_unchanged()

    def lazy(self, sizes: tuple[int, ...] | None = None) -> da.Array:
        """A dask array with chunks of ``sizes`` rows. By default they are the stored chunks."""
        name = unique("read")
        meta = np.empty((0,) * self.ndim, self.dtype)
        STORED[name] = self
        chunks = (sizes or self.array.chunks[0], *self.shape[1:])
        return da.from_array(self, chunks, name=name, meta=meta, fancy=False, asarray=False)

    def for_fit(self) -> tuple[da.Array, Matrix | None]:
        """Return a dask array of the chunks as they are stored, and the `Rows.like` for it.

        The second is a few rows of a compact matrix, or None if the chunks are NumPy arrays.
        """
        return self.lazy(), None

    @property
    def paths(self) -> list[str]:
        """The names of the Zarr arrays that hold the values."""
        return [self.array.path]


# The arrays of a sparse matrix that have one row for each chunk, padded with zeros.
RAGGED = ("indices", "values")


@dataclass(eq=False, kw_only=True)
class StoredMatrix(StoredArray):
    """An X that is stored in compact form, as codes or sparse rows, in several Zarr arrays.

    Attributes
    ----------
    array : zarr.Array
        The first of the members. Its attributes and row chunks are those of X.
    members : dict of StoredArray
        The stored arrays, named as in `Matrix.arrays`.
    empty : Matrix
        A matrix of the same form, without rows.
    expanded_as : dtype
        The dtype of the dense X.
    expands : bool
        Whether indexing gives dense values. Otherwise it gives a whole chunk as a `Matrix`.
    """

    members: dict[str, StoredArray]
    empty: Matrix
    expanded_as: np.dtype
    expands: bool = True

    def __post_init__(self) -> None:
        self.shape = (self.array.shape[0], self.empty.shape[1])
        self.ndim = 2
        self.dtype = self.expanded_as

    def chunk(self, number: int) -> Matrix:
        """Read one stored chunk of rows, in its compact form."""
        step = self.array.chunks[0]
        arrays = self.empty.arrays()
        for name, stored in self.members.items():
            if name in RAGGED:
                arrays[name] = stored[number, : int(arrays["row_length"].sum())]
            else:
                arrays[name] = stored[number * step : (number + 1) * step]
        n_rows = len(arrays[self.array.path])
        unstored = arrays.keys() - self.members.keys()  # They have no columns.
        return self.empty.with_arrays(arrays | {k: np.empty((n_rows, 0)) for k in unstored})

    def __getitem__(self, index: Any) -> Any:
        rows, columns = (
            (*index, slice(None))[:2] if isinstance(index, tuple) else (index, slice(None))
        )
        step = self.array.chunks[0]
        if not self.expands:
            return self.chunk(rows.start // step)
        rows = (
            np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else np.array(rows)
        )
        columns = np.arange(self.shape[1])[columns]
        out = np.empty((rows.size, columns.size), self.dtype)
        for number in np.unique(rows // step).tolist() if out.size else ():
            in_chunk = np.flatnonzero(rows // step == number)
            X = self.chunk(number)[rows.ravel()[in_chunk] % step].select(columns.ravel())
            out[in_chunk] = X.toarray(self.dtype)
        return out.reshape(rows.shape + columns.shape)

    def for_fit(self) -> tuple[da.Array, Matrix | None]:
        like = self.chunk(0) if "values" in self.members else self.empty
        return replace(self, expands=False).lazy(), first_rows(like)

    @property
    def paths(self) -> list[str]:
        return list(self.members)


def stored_array(array: Any) -> StoredArray | None:
    """The `StoredArray` behind a dask array that is unmodified since it was opened, or None."""
    return STORED.get(array.name) if isinstance(array, da.Array) else None


def fingerprint(*arrays: Any) -> str | None:
    """A hash that changes whenever a chunk file of these dask arrays does.

    An array may be None. The result is None if any other is not read unmodified from a store that
    has a path.
    """
    digest = hashlib.sha256()
    for array in arrays:
        stored = stored_array(array)
        if array is None:
            digest.update(b"none")
        elif stored is None or stored.store.location is None:
            return None
        else:
            fs, path = resolve(stored.store.location)
            digest.update(stored.store.identity.encode())
            found = [
                fs.find(f"{path}/{array_path}", detail=True).items() for array_path in stored.paths
            ]
            for name, info in sorted(chain(*found)):
                digest.update(repr((name.removeprefix(path), version_of(info))).encode())
    return digest.hexdigest()


def member(
    group: Any, store: OpenStore, name: str, labels: np.ndarray | None = None
) -> StoredArray:
    """The array ``name`` of a store's Zarr group. With ``labels``, its codes are read as those."""
    if name not in group:
        raise InputError(f"{store.name} is incomplete: it lacks the array {name!r}.")
    return StoredArray(group[name], store, labels)
