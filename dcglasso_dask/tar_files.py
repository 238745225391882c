"""Tar archives that several threads may read at once.

The members of fsspec's share one handle, which each read first moves. Without a lock, a thread
can get the bytes of another's member.
"""

import io
import threading
from typing import Any

import fsspec
from fsspec.implementations.tar import TarFileSystem

# A name of our own, so that other libraries' ``tar://`` stays as it is.
LOCKED_TAR = "dcglassotar"


class LockedTarFileSystem(TarFileSystem):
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
        self.size = size  # fsspec reads a range from the end by it.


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
