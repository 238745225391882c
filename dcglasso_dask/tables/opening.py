"""Opening one file as bytes, and decompressing it, whatever format it holds."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from ..core.locations import innermost_path, version
from ..errors import InputError, list_some
from ..parallel.cluster import inside_task

_COMPRESSED_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz", ".zst", ".lz4", ".zip"}
_COMPRESSION_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d(1AY&SY|\x17)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_SIGNATURE_BYTES = 16
_READ_ERRORS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
)


def suffix_of(path: str) -> str:
    """The suffix that names a file's format, in lower case: ``.csv`` for ``Data.CSV.gz``."""
    name = PurePosixPath(innermost_path(path).lower())
    return (name.with_suffix("") if name.suffix in _COMPRESSED_SUFFIXES else name).suffix


@dataclass(frozen=True)
class File:
    """A file that any worker can open.

    Attributes
    ----------
    fs, path
        The fsspec file system, and the path on it.
    name
        What messages call the file.
    keys
        The Hive partition keys of the folders above it: ``("year", "2020")`` for ``year=2020/``.
    version
        The file's `locations.version` when it was listed. A fit reads the file several times, and
        must see the same content each time.
    """

    fs: Any
    path: str
    name: str
    keys: tuple[tuple[str, str], ...] = ()
    version: tuple[str, ...] | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the raw bytes. A file that is damaged, or that has changed, is an `InputError`."""
        try:
            self._require_unchanged()
            try:
                with self.fs.open(self.path, "rb") as stream:
                    yield stream
            finally:
                self._require_unchanged()
        except _READ_ERRORS as error:
            raise unreadable(self.name, error, isinstance(self.fs, LocalFileSystem)) from error

    def _require_unchanged(self) -> None:
        if self.version not in (None, version(self.fs, self.path)):
            raise InputError(
                f"{self.name} changed while it was being read. Try again once it is written."
            )

    def first_bytes(self) -> bytes:
        """Enough of the file's start to hold the signature of a format or a compression."""
        with self.open() as stream:
            return stream.read(_SIGNATURE_BYTES)

    def is_compressed(self) -> bool:
        """Whether the first bytes are those of a compressed file or a zip archive."""
        return _compression(self.first_bytes()) is not None

    @contextmanager
    def open_unpacked(self) -> Iterator[IO[bytes]]:
        """Open the decompressed bytes. A zip archive must hold exactly one file."""
        with self.open() as stream, ExitStack() as stack:
            kind = _compression(stream.read(_SIGNATURE_BYTES))
            stream.seek(0)
            unpacked: Any = stream
            if kind in ("gzip", "bz2", "xz"):
                unpacked = {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(stream)
            elif kind in ("zstd", "lz4"):
                unpacked = pa.CompressedInputStream(stream, kind)
            elif kind == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                members = [m for m in archive.namelist() if m[-1] != "/" and not is_hidden(m)]
                if len(members) != 1:
                    raise InputError(
                        f"{self.name} must hold one table, but holds {list_some(members)}. "
                        "Unpack it first."
                    )
                unpacked = archive.open(members[0])
            yield stack.enter_context(unpacked)


def unreadable(name: str, error: Exception, is_local: bool) -> InputError:
    """The error for a file that was there when it was listed."""
    if is_local and isinstance(error, FileNotFoundError) and inside_task():
        return InputError(
            f"The client can see {name}, but a worker cannot. Put it in a folder or at a URL that "
            "all workers share, or have its rows sent to them: in Python, fit "
            "open_table(path).persist()."
        )
    return InputError(f"Cannot read {name}: {error}")


def _compression(first_bytes: bytes) -> str | None:
    for kind, signature in _COMPRESSION_SIGNATURES.items():
        if re.match(signature, first_bytes):
            return kind
    return None


def is_hidden(relative_path: str) -> bool:
    """Whether a path is one of the markers, checksums or locks of Spark, macOS or Excel."""
    return any(part.startswith((".", "_", "~$")) for part in relative_path.split("/"))
