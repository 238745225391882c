"""Opening design and model stores: a versioned root, and chunks that cannot go missing.

A store is a Zarr group. Its root is written last, so a store without one was cut short.
"""

from __future__ import annotations

import hashlib
import os
import warnings
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from ..errors import DataWarning, InputError, list_some
from ..locations import Location, exists, full_name, resolve
from ..parallel.graphs import unique
from .atomic import ROOT_METADATA, spare_copy, staged_copies
from .guarded import GuardedStore

KEY = "dcglasso"
FORMATS = {"design": 1, "model": 1}
_ROOTS = (ROOT_METADATA, ".zgroup", ".zarray")


def zarr_store(name: str, *, read_only: bool) -> Store:
    if "://" not in name:
        return LocalStore(name, read_only=read_only)
    fs, path = resolve(name)
    store = FsspecStore.from_mapper(fs.get_mapper(path.removesuffix("/")), read_only=read_only)
    store.fs.invalidate_cache()  # Zarr may hold another instance, with listings of its own.
    return store


def _whole_copy(location: Location) -> str:
    """The store itself or, if its replacement was cut short at the very end, a whole copy."""
    fs, path = resolve(location)
    found = exists(location)
    if found and any(fs.exists(f"{path}/{name}") for name in _ROOTS):
        return full_name(location, path)
    if copy := spare_copy(fs, path):
        message = f"A write to {location} was interrupted. Reading the whole copy {copy}."
        warnings.warn(message, DataWarning, stacklevel=2)
        return full_name(location, copy)
    if not found:
        cut = " A write to it was cut short." if staged_copies(fs, path) else ""
        raise InputError(f"{location} does not exist.{cut}")
    if fs.isfile(path):
        raise InputError(f"{location} is a file, but a Zarr store is a folder.")
    entries = (PurePosixPath(entry) for entry in fs.ls(path, detail=False))
    if inner := sorted(entry.name for entry in entries if entry.suffix == ".zarr"):
        raise InputError(f"{location} is not a Zarr store. The stores in it: {list_some(inner)}.")
    raise InputError(
        f"{location} is not a Zarr store, or its writing was cut short: it has no {ROOT_METADATA}."
    )


class _NoMissingChunks(GuardedStore):
    """Zarr reads a missing chunk as fill values. We write every chunk, so it is an error."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self.inner.get(key, prototype, byte_range)
        if value is None and "c" in key.split("/")[1:2]:
            if not await self.inner.exists(ROOT_METADATA):
                raise LookupError("the store is gone, or a worker cannot see it at that path")
            raise LookupError("it is missing. Write the store again")
        return value


@dataclass(eq=False)
class StoredArray:
    """An array of one of our stores, whose errors name the chunk."""

    array: zarr.Array
    store: OpenStore
    labels: np.ndarray | None = None  # what the stored codes stand for

    def __post_init__(self) -> None:
        self.shape, self.ndim = self.array.shape, self.array.ndim
        self.dtype = self.array.dtype if self.labels is None else self.labels.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            values = np.asarray(self.array[index])
        except (LookupError, ValueError, RuntimeError, OSError) as error:
            first = index[0] if isinstance(index, tuple) else index
            row = getattr(first, "start", first) if first is not Ellipsis else 0
            number = [(row or 0) // size for size in self.array.chunks[:1]] + [0] * (self.ndim - 1)
            key = "/".join([self.array.path, "c", *map(str, number)])
            unread = type(error) is LookupError or isinstance(error, OSError)
            cause = error if unread else f"it is corrupt ({error}). Write the store again"
            message = f"Cannot read the chunk {key} of {self.store.name}: {cause}."
            raise InputError(message) from None
        return values if self.labels is None else self.labels[values]

    def lazy(self) -> da.Array:
        name = unique("read")
        _LAZY[name] = self
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, self.array.chunks, name=name, meta=meta, fancy=False)


_LAZY: WeakValueDictionary[str, StoredArray] = WeakValueDictionary()


def stored_array(array: Any) -> StoredArray | None:
    """The stored array that a dask array is, if nothing has been done to it since it was opened."""
    return _LAZY.get(array.name) if isinstance(array, da.Array) else None


def fingerprint(*arrays: Any) -> str | None:
    """A hash that changes when any chunk of the arrays does; none unless all are stored ones."""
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
            for name, info in sorted(fs.find(f"{path}/{stored.array.path}", detail=True).items()):
                version = [info.get(key) for key in ("size", "mtime", "ETag", "etag", "created")]
                digest.update(repr((name.removeprefix(path), version)).encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class OpenStore:
    name: str
    location: str | None
    identity: str


def open_node(location: Location | Store) -> tuple[zarr.Group | zarr.Array, OpenStore]:
    """Open any Zarr group or array, of format 2 or 3."""
    where = None if isinstance(location, Store) else _whole_copy(location)
    name = str(location) if where is None else os.fspath(location)  # type: ignore[arg-type]
    store: Any = location if where is None else zarr_store(where, read_only=True)
    try:
        node = zarr.open(store, mode="r")
        header: Any = node.attrs.get(KEY, {})
        if isinstance(node, zarr.Group):
            # Consolidated metadata goes stale when rows are appended, which no model has.
            node = zarr.open_group(
                _NoMissingChunks(node.store) if header else node.store,
                mode="r",
                use_consolidated=None if header.get("kind") == "model" else False,
            )
    except (ValueError, TypeError, KeyError, AttributeError, FileNotFoundError) as error:
        raise InputError(f"{name} is not a readable Zarr store: {error}") from error
    return node, OpenStore(name, where, str(header.get("id")))


def read_header(node: zarr.Group | zarr.Array, store: OpenStore, kind: str) -> dict[str, Any]:
    """What the root says, if the store is of this kind and of a format that we read."""
    header: Any = node.attrs.get(KEY, {})
    if header.get("kind") != kind:
        found = f"a {header['kind']} store" if "kind" in header else "another kind of Zarr store"
        raise InputError(f"{store.name} is not a {kind} store: it is {found}.")
    if header.get("format") != FORMATS[kind]:
        raise InputError(
            f"{store.name} has format {header.get('format')}, but this version reads format "
            f"{FORMATS[kind]}. Upgrade dcglasso-dask to {header.get('written_by')} or later."
        )
    return dict(header)


def member(
    group: Any, store: OpenStore, name: str, labels: np.ndarray | None = None
) -> StoredArray:
    if name not in group:
        raise InputError(f"{store.name} is incomplete: it lacks the array {name!r}.")
    return StoredArray(group[name], store, labels)
