"""Writes that either finish or leave the previous version whole.

While it writes ``NAME``, a write keeps these beside it:

- ``NAME.partial-TOKEN``, the new version.
- ``NAME.partial-TOKEN-live``, a flag that stands until the write ends or is given up.
- ``NAME.partial-TOKEN-replaced``, only during the swap. On a local disk it is the previous
  version, and on an object store it is an empty flag.
"""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape, has_magic

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..core.locations import Location, exists, full_name, real_path, resolve
from ..errors import InputError

# The file that makes a folder a Zarr store. It is removed first and copied last.
ROOT_METADATA = "zarr.json"
LIVE = "-live"
REPLACED = "-replaced"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def refuse_existing(location: Location, *, overwrite: bool) -> None:
    """Raise `InputError` if ``location`` exists and may not be overwritten."""
    if exists(location) and not overwrite:
        raise InputError(
            f"{location} already exists. To replace it, pass --overwrite (overwrite=True)."
        )


@contextmanager
def staged(location: Location, *, overwrite: bool) -> Iterator[str]:
    """Yield a temporary name beside ``location``, and move what is written there into place."""
    fs, path = resolve(location)
    local = isinstance(fs, LocalFileSystem)
    if local:
        path = real_path(path)
    elif has_magic(path):
        # fsspec would take the name for a pattern, and delete all that it matches.
        raise InputError(f"Cannot write {location}: a remote name must not hold *, ? or [.")
    elif "/" not in path:
        raise InputError(f"{location} is a whole bucket. Name something inside it.")
    refuse_existing(location, overwrite=overwrite)
    partial = f"{path}.partial-{uuid.uuid4().hex[:8]}"
    try:
        if local:
            fs.makedirs(os.path.dirname(path), exist_ok=True)
        fs.pipe_file(partial + LIVE, b"")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"Cannot write {location}: {error}") from error
    try:
        yield full_name(location, partial)
        refuse_existing(location, overwrite=overwrite)
        fs.invalidate_cache()
        if fs.isdir(path) and not fs.isdir(partial):
            raise InputError(f"{location} is a folder, and will not be replaced by a file.")
        (_rename if local else _copy_objects)(fs, partial, path)
        for swap in _unfinished_swaps(fs, path):
            for suffix in ("", REPLACED, LIVE):
                discard(fs, swap + suffix)
    except OSError as error:
        if error.errno in _NO_ROOM and error.filename is None:
            error.filename = os.fspath(location)
        raise
    finally:
        abandon(fs, partial)


def write_file(location: Location, content: bytes, *, overwrite: bool) -> None:
    """Write ``content`` to a path or URL, where it appears whole or not at all."""
    with staged(location, overwrite=overwrite) as partial:
        fs, name = resolve(partial)
        fs.pipe_file(name, content)


def abandon(fs: AbstractFileSystem, partial: str) -> None:
    """Remove the staged write at ``partial``, and its flag."""
    # The flag goes first: a task that writes later sees that, and tidies up after itself.
    discard(fs, partial + LIVE)
    # A swap that was cut short may have left no other whole copy.
    if not fs.exists(partial + REPLACED):
        discard(fs, partial)


def staged_copies(fs: AbstractFileSystem, path: str) -> list[str]:
    """The sorted paths that unfinished writes have left beside ``path``."""
    if not isinstance(fs, LocalFileSystem) and "/" not in path:  # Nothing is beside a bucket.
        return []
    try:
        return sorted(fs.glob(f"{escape(path)}.partial-*"))
    except (FileNotFoundError, PermissionError):  # no such bucket, or no right to list it
        return []


def spare_copy(fs: AbstractFileSystem, path: str) -> str | None:
    """The path of a whole store that an interrupted swap left beside ``path``, or None.

    The previous version is preferred to the new one.
    """
    for swap in _unfinished_swaps(fs, path):
        whole = [name for name in (swap + REPLACED, swap) if fs.exists(f"{name}/{ROOT_METADATA}")]
        if swap in whole:
            return whole[0]
    return None


def discard(fs: AbstractFileSystem, path: str) -> None:
    """Remove a file or a folder if possible, and ignore a failure."""
    with suppress(OSError):
        _remove(fs, path)


def _remove(fs: AbstractFileSystem, path: str) -> None:
    fs.invalidate_cache()
    if fs.exists(root := f"{path}/{ROOT_METADATA}"):
        fs.rm_file(root)
    if fs.exists(path):
        fs.rm(path, recursive=True)


def _unfinished_swaps(fs: AbstractFileSystem, path: str) -> list[str]:
    names = staged_copies(fs, path)
    return [name.removesuffix(REPLACED) for name in names if name.endswith(REPLACED)]


def _rename(fs: AbstractFileSystem, partial: str, path: str) -> None:
    """Move a local write into place. If that fails, the previous version is put back."""
    if not os.path.isdir(partial) or not os.path.lexists(path):
        os.replace(partial, path)
        return
    try:
        os.rename(path, partial + REPLACED)
        os.rename(partial, path)
    finally:
        if not os.path.lexists(path):
            os.rename(partial + REPLACED, path)


def _copy_objects(fs: AbstractFileSystem, partial: str, path: str) -> None:
    """Copy a write into place on an object store, which cannot rename.

    The root goes last, so that the target is never a valid store while it is incomplete.
    """
    names = [name.removeprefix(partial) for name in fs.find(partial)]
    root = f"/{ROOT_METADATA}"
    if fs.isdir(partial):
        fs.pipe_file(partial + REPLACED, b"")
        _remove(fs, path)
    for batch in ([name for name in names if name != root], [root] if root in names else []):
        if batch:
            fs.copy([partial + name for name in batch], [path + name for name in batch])
