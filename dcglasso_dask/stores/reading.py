"""Opening design and model stores, with checks of their format and for missing chunks.

A store is a Zarr group. The attributes of its root hold a header, under `KEY`. The root is
written last, so a store without one was cut short.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from ..core.locations import Location, exists, full_name, resolve, version
from ..errors import DataWarning, InputError, list_some
from .atomic import ROOT_METADATA, spare_copy, staged_copies

KEY = "dcglasso"
# The format that is written for each kind of store. Earlier formats are read too.
FORMATS = {"design": 3, "model": 3}
_ROOTS = (ROOT_METADATA, ".zgroup", ".zarray")


class GuardedStore(Store):
    """A Zarr store that forwards every call to another, so that subclasses can add checks.

    Zarr's own ``WrapperStore`` also passes on the synchronous shortcuts of the inner store, which
    would go around the checks.
    """

    def __init__(self, inner: Store) -> None:
        super().__init__(read_only=inner.read_only)
        self.inner = inner

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.inner == other.inner

    def __str__(self) -> str:
        return str(self.inner)

    @property
    def supports_writes(self) -> bool:
        return self.inner.supports_writes

    @property
    def supports_deletes(self) -> bool:
        return self.inner.supports_deletes

    @property
    def supports_listing(self) -> bool:
        return self.inner.supports_listing

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await self.inner.get(key, prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    async def set(self, key: str, value: Any) -> None:
        await self.inner.set(key, value)

    async def delete(self, key: str) -> None:
        await self.inner.delete(key)

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)


def zarr_store(name: str, *, read_only: bool) -> Store:
    """The Zarr store at a local path or an fsspec URL."""
    if "://" not in name:
        return LocalStore(name, read_only=read_only)
    fs, path = resolve(name)
    store = FsspecStore.from_mapper(fs.get_mapper(path.removesuffix("/")), read_only=read_only)
    store.fs.invalidate_cache()  # Zarr may hold another instance, with listings of its own.
    return store


def _whole_copy(location: Location) -> str:
    """The store's full name or, if its replacement was interrupted, that of a whole copy."""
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
        is_netcdf = path.lower().endswith((".nc", ".nc4"))
        advice = " Convert NetCDF with xarray: open_dataset, then to_zarr." if is_netcdf else ""
        raise InputError(f"{location} is a file, but a Zarr store is a folder.{advice}")
    entries = (PurePosixPath(entry) for entry in fs.ls(path, detail=False))
    if inner := sorted(entry.name for entry in entries if entry.suffix == ".zarr"):
        raise InputError(f"{location} is not a Zarr store. The stores in it: {list_some(inner)}.")
    raise InputError(
        f"{location} is not a Zarr store, or its writing was cut short: it has no {ROOT_METADATA}."
    )


class _NoMissingChunks(GuardedStore):
    """Raises for a missing chunk, which Zarr would read as fill values. Every chunk is written."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self.inner.get(key, prototype, byte_range)
        if value is None and "c" in key.split("/")[1:2]:
            if not await self.inner.exists(ROOT_METADATA):
                raise LookupError("the store is gone, or a worker cannot see it at that path")
            raise LookupError("it is missing. Write the store again")
        return value


@dataclass(frozen=True)
class OpenStore:
    """Which store was opened, and which version of it."""

    name: str  # as the user gave it, for messages
    location: str | None  # its full path or URL, or None for a Zarr store object
    identity: str  # the random id in its header
    # The version of a design's root when it was opened. Its rows are read later, and repeatedly.
    root_version: tuple[str, ...] | None = None

    def require_unchanged(self) -> None:
        """Raise `InputError` if a design store was written again after it was opened."""
        if self.root_version is None or self.location is None:
            return
        # A store that is gone has a message of its own.
        if _root_version(self.location) not in (None, self.root_version):
            raise InputError(f"{self.name} was written anew after it was opened. Open it again.")


def _root_version(location: str) -> tuple[str, ...] | None:
    fs, path = resolve(location)
    try:
        return version(fs, f"{path}/{ROOT_METADATA}")
    except OSError:
        return None


def open_node(location: Location | Store) -> tuple[zarr.Group | zarr.Array, OpenStore]:
    """Open any Zarr group or array, of Zarr format 2 or 3. Returns it and its `OpenStore`."""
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
    root_version = _root_version(where) if where and header.get("kind") == "design" else None
    return node, OpenStore(name, where, str(header.get("id")), root_version)


def read_header(node: zarr.Group | zarr.Array, store: OpenStore, kind: str) -> dict[str, Any]:
    """Return a store's header. The store must be of this ``kind``, and of a readable format."""
    header: Any = node.attrs.get(KEY, {})
    if header.get("kind") != kind:
        found = f"a {header['kind']} store" if "kind" in header else "another kind of Zarr store"
        raise InputError(f"{store.name} is not a {kind} store: it is {found}.")
    if header.get("format") not in range(1, FORMATS[kind] + 1):
        raise InputError(
            f"{store.name} has format {header.get('format')}, but this version reads up to format "
            f"{FORMATS[kind]}. Upgrade dcglasso-dask to {header.get('written_by')} or later."
        )
    return dict(header)
