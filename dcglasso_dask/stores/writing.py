"""Writing a store: its root comes last, and it replaces only a store of its own kind."""

from __future__ import annotations

import asyncio
import json
import posixpath
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from .._version import __version__
from ..errors import InputError
from ..internals import ignoring_warnings
from ..locations import Location, inside, resolve
from .atomic import LIVE, ROOT_METADATA, abandon, refuse_existing, spare_copy, staged
from .guarded import GuardedStore
from .reading import FORMATS, KEY, zarr_store


class _WhileLive(GuardedStore):
    """Takes back a write by a task that cannot see the flag of the staged store.

    The task then has outlived an interrupt, or runs on a machine with another disk.
    """

    def __init__(self, store: Store, fs: AbstractFileSystem, partial: str) -> None:
        super().__init__(store)
        self._fs, self._partial = fs, partial

    async def set(self, key: str, value: Any) -> None:
        try:
            await self.inner.set(key, value)
        finally:
            await asyncio.to_thread(self._require_live)

    def _require_live(self) -> None:
        self._fs.invalidate_cache()
        if not self._fs.exists(self._partial + LIVE):
            abandon(self._fs, self._partial)
            raise InputError(
                f"A worker cannot see the store that is being written, {self._partial}. Write to "
                "a folder or URL that all workers share."
            )


@dataclass
class NewStore:
    """A store under its temporary name, which tasks may write to."""

    path: str
    header: dict[str, Any] = field(default_factory=dict)

    def part(self, name: str = "") -> Store:
        own = zarr_store(inside(self.path, name), read_only=False)
        return _WhileLive(own, *resolve(self.path))

    def finish(self, attributes: dict[str, Any]) -> None:
        root = self.part()
        zarr.create_group(root, attributes=attributes)
        consolidate(root)

    def create(
        self,
        name: str,
        dims: Sequence[Any],
        shape: tuple[int, ...],
        dtype: np.dtype,
        chunks: tuple[int, ...] | None = None,
        attrs: Mapping[str, Any] | None = None,
        compress: bool = True,
    ) -> zarr.Array:
        text = dtype.kind in "OUT"
        # Each array is the root of a store of its own, or Zarr would write the group's root now.
        return zarr.create_array(
            self.part(name),
            shape=shape,
            dtype=str if text else dtype,
            chunks=chunks or tuple(max(size, 1) for size in shape),
            compressors=[*[BloscCodec(cname="lz4", clevel=5)] * compress, Crc32cCodec()],
            dimension_names=dims,
            attributes=dict(attrs or {}),
            config={"write_empty_chunks": True},
        )

    def write(self, name: str, dims: Sequence[Any], values: np.ndarray) -> None:
        self.create(name, dims, values.shape, values.dtype)[...] = values


@dataclass
class SmallStore(NewStore):
    """One that is built in memory. Zarr would ask an object store ten times about each array."""

    parts: dict[str, dict[str, Any]] = field(default_factory=dict)

    def part(self, name: str = "") -> Store:
        return MemoryStore(self.parts.setdefault(name, {}))

    def finish(self, attributes: dict[str, Any]) -> None:
        files = {
            f"{name}/{key}": own for name, part in self.parts.items() for key, own in part.items()
        }
        self.parts[""] = files
        super().finish(attributes)
        fs, path = resolve(self.path)
        contents = {f"{path}/{key}": own.to_bytes() for key, own in files.items()}
        if not fs.async_impl:  # Object stores have no folders.
            for name in contents:
                fs.makedirs(posixpath.dirname(name), exist_ok=True)
        root = contents.pop(f"{path}/{ROOT_METADATA}")
        fs.pipe(contents)
        fs.pipe_file(f"{path}/{ROOT_METADATA}", root)


@contextmanager
def new_store(
    location: Location, kind: str, *, overwrite: bool, small: bool = False
) -> Iterator[NewStore]:
    """Yield a store to fill. It appears at ``location`` once it is whole."""
    refuse_to_replace(location, kind, overwrite=overwrite)
    with staged(location, overwrite=overwrite) as temporary:
        store = (SmallStore if small else NewStore)(temporary)
        yield store
        about = {"kind": kind, "format": FORMATS[kind], "written_by": __version__}
        store.finish({KEY: about | {"id": uuid.uuid4().hex} | store.header})
        # The write may have taken hours, and something else may be there by now.
        refuse_to_replace(location, kind, overwrite=overwrite)


def consolidate(store: Store | str) -> None:
    """xarray looks for consolidated metadata; Zarr warns that format 3 has yet to specify it."""
    with ignoring_warnings("Consolidated metadata"):
        zarr.consolidate_metadata(store)


def refuse_to_replace(location: Location, kind: str, *, overwrite: bool) -> None:
    """Only an empty folder or our own store of this kind is ever replaced."""
    refuse_existing(location, overwrite=overwrite)
    fs, path = resolve(location)
    if not fs.exists(path) or (fs.isdir(path) and not fs.ls(path, detail=False)):
        return
    found = _kind(fs, path)
    if found is None and (copy := spare_copy(fs, path)) and _only_arrays(fs, path):
        found = _kind(fs, copy)
    if found != kind:
        what = f"is a {found} store" if found else "is not a store that dcglasso-dask wrote"
        raise InputError(
            f"{location} {what}, so a {kind} store will not replace it. Write somewhere else, or "
            "remove it yourself."
        )


def _kind(fs: AbstractFileSystem, path: str) -> str | None:
    try:
        return json.loads(fs.cat_file(f"{path}/{ROOT_METADATA}"))["attributes"][KEY]["kind"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _only_arrays(fs: AbstractFileSystem, path: str) -> bool:
    """Whether a folder holds nothing but arrays' files, as after a copy that was cut short."""
    files = (name.removeprefix(f"{path}/").split("/") for name in fs.find(path))
    return all(parts[1:2] in (["c"], [ROOT_METADATA]) for parts in files)
