"""Workarounds for other libraries, and every use of them beyond their public interfaces.

`tests/test_internals.py` fails when a library changes any of this.
"""

import io
import re
import threading
from collections.abc import Iterator
from typing import Any

import fsspec
from fsspec.implementations.tar import TarFileSystem

# Steps and tasks of Dask's shuffles that put a partition's rows in another order each time.
_UNORDERED = re.compile(r"disk-?shuffle|p2p|shuffle.?(transfer|barrier)|hash.?join", re.IGNORECASE)
# In Python 3.11 each `cached_property` has one lock for all instances. Two threads that build or
# optimise Dask dataframes take those in opposite orders, and wait for each other for good.
DASK_FRAME_LOCK = threading.RLock()


def is_loaded(array: Any) -> bool:
    """Whether an `xarray.DataArray` without chunks is in memory, or still on disk."""
    return bool(array.variable._in_memory)


def reorders_rows(collection: Any) -> bool:
    """Whether a Dask dataframe or array may give its rows in another order when computed again."""
    if hasattr(collection, "expr"):
        with DASK_FRAME_LOCK:
            steps = [type(step).__name__ for step in collection.optimize(fuse=False).expr.walk()]
    else:
        steps = [str(key[0] if isinstance(key, tuple) else key) for key in _step_names(collection)]
    return any(map(_UNORDERED.search, steps))


def _step_names(array: Any) -> Iterator[Any]:
    for name, layer in array.dask.layers.items():
        yield from layer if layer.is_materialized() else [name]


def count_tasks(key: Any, dask_scheduler: Any) -> tuple[int, int]:
    """Count the finished tasks, and all tasks, among ``key`` and those that it depends on.

    This runs on the scheduler, through ``Client.run_on_scheduler``.
    """
    seen = set()
    stack = [dask_scheduler.tasks[key]] if key in dask_scheduler.tasks else []
    while stack:
        task = stack.pop()
        if task not in seen:
            seen.add(task)
            stack.extend(task.dependencies)
    return sum(task.state in ("memory", "released") for task in seen), len(seen)


def lost_its_input(error: BaseException) -> bool:
    """Whether a future was cancelled because data that the client had sent is gone."""
    return getattr(error, "reason", None) in ("lost dependencies", "already forgotten")


# A separate protocol, so that ``tar://`` stays as it is for other libraries.
LOCKED_TAR = "dcglassotar"


class LockedTarFileSystem(TarFileSystem):
    """fsspec's tar file system, made safe for threads.

    The members of an archive share one file handle, which each read first moves. Without a lock, a
    thread can get the bytes of another thread's member.
    """

    protocol = LOCKED_TAR

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._handle_lock = threading.Lock()

    def _open(self, path: str, mode: str = "rb", **options: Any) -> io.BufferedReader:
        with self._handle_lock:
            member = super()._open(path, mode, **options)
        return _Member(member, self._handle_lock, self.size(path))


class _Member(io.BufferedReader):
    def __init__(self, member: Any, lock: Any, size: int) -> None:
        super().__init__(_LockedReads(member, lock))
        self.size = size  # fsspec needs the size to read a range from the end.


class _LockedReads(io.RawIOBase):
    def __init__(self, member: Any, lock: Any) -> None:
        self._member, self._lock = member, lock

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._member.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with self._lock:
            return self._member.readinto(buffer)


fsspec.register_implementation(LOCKED_TAR, LockedTarFileSystem, clobber=True)
