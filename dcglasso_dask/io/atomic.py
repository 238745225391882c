"""Writes that either finish or leave the previous version whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError

Location = str | os.PathLike[str]

# The file that makes a folder a Zarr store. It is removed first and copied last.
ROOT_METADATA = "zarr.json"


def resolve(location: Location) -> tuple[AbstractFileSystem, str]:
    """The file system of a path or URL, and the absolute path on it."""
    try:
        fs, path = url_to_fs(os.fspath(location))
    except ImportError as error:
        raise InputError(f"{location} needs a package that is missing: {error}") from error
    except ValueError as error:
        raise InputError(f"{location} is not a usable path or URL: {error}") from error
    fs.invalidate_cache()
    return fs, path.rstrip("/") or "/"


def full_name(fs: AbstractFileSystem, path: str) -> str:
    """A name for ``path`` that means the same in a process with another working directory."""
    return path if isinstance(fs, LocalFileSystem) else fs.unstrip_protocol(path)


def refuse_existing(location: Location, *, overwrite: bool) -> None:
    fs, path = resolve(location)
    if not overwrite and fs.exists(path):
        raise InputError(
            f"{location} already exists. To replace it, pass --overwrite (overwrite=True)."
        )


@contextmanager
def staged(location: Location, *, overwrite: bool) -> Iterator[str]:
    """Yield a temporary name beside ``location``, and move what is written there into place."""
    refuse_existing(location, overwrite=overwrite)
    fs, path = resolve(location)
    local = isinstance(fs, LocalFileSystem)
    if local:
        path = os.path.realpath(path)
        fs.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.partial-{uuid.uuid4().hex[:8]}"
    try:
        yield full_name(fs, partial)
        refuse_existing(location, overwrite=overwrite)
        fs.invalidate_cache()
        if fs.isdir(path) and not fs.isdir(partial):
            raise InputError(f"{location} is a folder, and will not be replaced by a file.")
    except BaseException:
        discard(fs, partial)
        raise
    # From here on the staged copy may be the only whole one, so a failure must not remove it.
    if local:
        _rename(fs, partial, path)
    else:
        _copy_objects(fs, partial, path)


def staged_copies(fs: AbstractFileSystem, path: str) -> list[str]:
    """What interrupted writes left beside ``path``."""
    return sorted(fs.glob(f"{escape(path)}.partial-*"))


def discard(fs: AbstractFileSystem, path: str) -> None:
    fs.invalidate_cache()
    with suppress(OSError):
        fs.rm(path, recursive=True)


def _rename(fs: AbstractFileSystem, partial: str, path: str) -> None:
    if not os.path.isdir(partial) or not os.path.lexists(path):
        os.replace(partial, path)
        return
    previous = f"{partial}-replaced"
    os.rename(path, previous)
    os.rename(partial, path)
    discard(fs, previous)


def _copy_objects(fs: AbstractFileSystem, partial: str, path: str) -> None:
    """Object stores cannot rename: copy, such that the target is never valid while incomplete."""
    names = [name.removeprefix(partial) for name in fs.find(partial)]
    root = f"/{ROOT_METADATA}"
    if fs.isdir(path):
        with suppress(FileNotFoundError):
            fs.rm_file(path + root)
        fs.rm(path, recursive=True)
    for batch in ([name for name in names if name != root], [root] if root in names else []):
        if batch:
            fs.copy([partial + name for name in batch], [path + name for name in batch])
    discard(fs, partial)
