"""Writing a store: its root comes last, and it replaces only a store of its own kind."""

from __future__ import annotations

import asyncio
import json
import posixpath
import re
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
from ..core.locations import Location, inside, resolve
from ..errors import InputError, list_some
from .atomic import LIVE, ROOT_METADATA, abandon, refuse_existing, spare_copy, staged
from .reading import FORMATS, KEY, GuardedStore, zarr_store

LEFT_BY_FILE_BROWSERS = {".DS_Store", "Thumbs.db", "desktop.ini"}
# An array's metadata, or one of its chunks.
_ARRAY_FILE = re.compile(r"([^/]+)/(?:zarr\.json|c(?:/\d+)*)")


class _WhileLive(GuardedStore):
    """Undoes a task's write, and raises, if the task cannot see the staged store's live flag.

    Such a task has outlived an interrupt, or runs on a machine with another disk.
    """

    def __init__(self, store: Store, fs: AbstractFileSystem, partial: str) -> None:
        super().__init__(store)
        self._fs, self._partial = fs, partial

    async def set(self, key: str, value: Any) -> None:
        try:
            await self.inner.set(key, value)
        finally:
            await asyncio.to_thread(self.require_live, self._fs, self._partial)

    @staticmethod
    def require_live(fs: AbstractFileSystem, partial: str) -> None:
        fs.invalidate_cache()
        if not fs.exists(partial + LIVE):
            abandon(fs, partial)
            raise InputError(
                f"A worker cannot see the store that is being written, {partial}. Write to "
                "a folder or URL that all workers share."
            )


@dataclass
class NewStore:
    """A store under its temporary name, which tasks may write to. ``header`` goes in its root."""

    path: str
    header: dict[str, Any] = field(default_factory=dict)

    def part(self, name: str = "") -> Store:
        """The Zarr store whose root is the array ``name``."""
        store = zarr_store(inside(self.path, name), read_only=False)
        return _WhileLive(store, *resolve(self.path))

    def finish(self, attributes: dict[str, Any]) -> None:
        """Write the root with these attributes, which makes the store whole."""
        fs, path = resolve(self.path)
        _WhileLive.require_live(fs, path)
        write_root(self.path, attributes)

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
        """Create an array to fill. Chunks have checksums, and by default there is one chunk."""
        text = dtype.kind in "OUT"
        compressors = [BloscCodec(cname="lz4", clevel=5)] if compress else []
        # Each array is the root of a store of its own, or Zarr would write the group's root now.
        return zarr.create_array(
            self.part(name),
            shape=shape,
            dtype=str if text else dtype,
            chunks=chunks or tuple(max(size, 1) for size in shape),
            compressors=[*compressors, Crc32cCodec()],
            dimension_names=dims,
            attributes=dict(attrs or {}),
            config={"write_empty_chunks": True},
        )

    def write(self, name: str, dims: Sequence[Any], values: np.ndarray) -> None:
        """Write a whole array as one chunk."""
        self.create(name, dims, values.shape, values.dtype)[...] = values


@dataclass
class SmallStore(NewStore):
    """A store that is built in memory, and then written at once.

    Zarr would otherwise ask an object store ten times about each array.
    """

    parts: dict[str, dict[str, Any]] = field(default_factory=dict)

    def part(self, name: str = "") -> Store:
        return MemoryStore(self.parts.setdefault(name, {}))

    def finish(self, attributes: dict[str, Any]) -> None:
        fs, path = resolve(self.path)
        contents = {
            f"{path}/{name}/{key}": content.to_bytes()
            for name, part in self.parts.items()
            for key, content in part.items()
        }
        if not fs.async_impl:  # Object stores have no folders.
            for name in contents:
                fs.makedirs(posixpath.dirname(name), exist_ok=True)
        fs.pipe(contents)
        arrays = {name: contents[f"{path}/{name}/{ROOT_METADATA}"] for name in self.parts}
        fs.pipe_file(f"{path}/{ROOT_METADATA}", _root(attributes, arrays))


@contextmanager
def new_store(
    location: Location, kind: str, *, overwrite: bool, small: bool = False
) -> Iterator[NewStore]:
    """Yield a store of this ``kind``, "design" or "model", to fill.

    It appears at ``location`` once it is whole. A ``small`` store is built in memory.
    """
    refuse_to_replace(location, kind, overwrite=overwrite)
    with staged(location, overwrite=overwrite) as temporary:
        store = (SmallStore if small else NewStore)(temporary)
        yield store
        about = {"kind": kind, "format": FORMATS[kind], "written_by": __version__}
        store.finish({KEY: about | {"id": uuid.uuid4().hex} | store.header})
        # The write may have taken hours, and something else may be there by now.
        refuse_to_replace(location, kind, overwrite=overwrite)


def write_root(location: str, attributes: dict[str, Any]) -> None:
    """Make a folder of Zarr arrays a group, by writing a root with these attributes."""
    fs, path = resolve(location)
    names = [name.rstrip("/").rpartition("/")[2] for name in fs.ls(path, detail=False)]
    arrays = {
        name: fs.cat_file(f"{path}/{name}/{ROOT_METADATA}")
        for name in names
        if name != ROOT_METADATA
    }
    fs.pipe_file(f"{path}/{ROOT_METADATA}", _root(attributes, arrays))


def _root(attributes: dict[str, Any], arrays: Mapping[str, bytes]) -> bytes:
    """A group's ``zarr.json``, with the consolidated metadata that xarray looks for.

    Zarr's function for consolidating warns each time, and warning filters are not thread-safe.
    """
    members = {name: json.loads(arrays[name]) for name in sorted(arrays)}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    group = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    return json.dumps(group | {"consolidated_metadata": consolidated}, indent=2).encode()


def refuse_to_replace(location: Location, kind: str, *, overwrite: bool) -> None:
    """Raise `InputError` unless a store of this ``kind`` may be written at ``location``.

    Even with ``overwrite``, only an empty folder is replaced, or a store of the same kind that
    this package wrote and to which no file was added.
    """
    refuse_existing(location, overwrite=overwrite)
    fs, path = resolve(location)
    if not fs.exists(path) or (fs.isdir(path) and not fs.ls(path, detail=False)):
        return
    found = _kind(fs, path)
    if found is None and (copy := spare_copy(fs, path)) and not foreign_files(fs, path):
        found = _kind(fs, copy)
    if found != kind:
        what = f"is a {found} store" if found else "is not a store that dcglasso-dask wrote"
        raise InputError(
            f"{location} {what}, so a {kind} store will not replace it. Write somewhere else, or "
            "remove it yourself."
        )
    if foreign := foreign_files(fs, path):
        raise InputError(
            f"{location} also holds {list_some(foreign, 4)}, which dcglasso-dask did not write. "
            "Move that away, or write somewhere else."
        )


def _header(fs: AbstractFileSystem, path: str) -> dict[str, Any]:
    try:
        return dict(json.loads(fs.cat_file(f"{path}/{ROOT_METADATA}"))["attributes"][KEY])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _kind(fs: AbstractFileSystem, path: str) -> str | None:
    return _header(fs, path).get("kind")


def arrays_of(header: Mapping[str, Any]) -> list[str]:
    """The names of the arrays that a header describes."""
    held_out = header.get("held_out", {}).items()
    of_parts = [f"{part}_{name}" for part, about in held_out for name in about["variables"]]
    return [*header.get("arrays", ()), *of_parts]


def foreign_files(fs: AbstractFileSystem, path: str) -> list[str]:
    """The files in a store that this package did not write, relative to ``path``.

    If the header lists no arrays, the files of any Zarr array count as the store's.
    """
    ours = set(arrays_of(_header(fs, path)))

    def is_ours(name: str) -> bool:
        if name == ROOT_METADATA or name.rpartition("/")[2] in LEFT_BY_FILE_BROWSERS:
            return True
        match = _ARRAY_FILE.fullmatch(name)
        return match is not None and (not ours or match[1] in ours)

    names = (name.removeprefix(f"{path}/") for name in fs.find(path))
    return [name for name in names if not is_ours(name)]
