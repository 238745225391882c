"""Finding the files that a path, URL, glob or folder stands for, and opening them."""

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

from ..errors import InputError, list_some
from ..locations import own_path, version

WORKBOOK_SUFFIXES = {".xlsx", ".xlsm"}
DATA_SUFFIXES = {".csv", ".tsv", ".tab", ".parquet", ".parq", ".pq", *WORKBOOK_SUFFIXES}
TABLE_SUFFIXES = {".txt", ".dat", ".xls", *DATA_SUFFIXES}
_COMPRESSED_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz", ".zst", ".lz4", ".zip"}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d(1AY&SY|\x17)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK\x03\x04",
    "parquet": rb"PAR1[\x00-\x1f]",
    "xls": rb"\xd0\xcf\x11\xe0",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


def suffix_of(path: str) -> str:
    """The suffix that names a file's format: ``.csv`` for ``Data.CSV.gz``."""
    name = PurePosixPath(own_path(path).lower())
    return (name.with_suffix("") if name.suffix in _COMPRESSED_SUFFIXES else name).suffix


@dataclass(frozen=True)
class File:
    """A file that any worker can open. ``keys`` are the ``year=2020`` folders it lies in."""

    fs: Any
    path: str
    name: str
    keys: tuple[tuple[str, str], ...] = ()
    # What the file was when it was listed. A fit reads it several times, and must see one content.
    version: tuple[str, ...] | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            self._require_unchanged()
            try:
                with self.fs.open(self.path, "rb") as stream:
                    yield stream
            finally:
                self._require_unchanged()
        except _DAMAGE as error:
            raise InputError(f"Cannot read {self.name}: {error}") from error

    def _require_unchanged(self) -> None:
        if self.version not in (None, version(self.fs, self.path)):
            raise InputError(
                f"{self.name} changed while it was being read. Try again once it is written."
            )

    def container(self) -> str | None:
        """The binary format or compression that the file's first bytes announce."""
        with self.open() as stream:
            return _container(stream)

    @contextmanager
    def open_unpacked(self) -> Iterator[IO[bytes]]:
        with self.open() as stream, ExitStack() as stack:
            kind = _container(stream)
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


def _container(stream: IO[bytes]) -> str | None:
    start = stream.read(16)
    stream.seek(0)
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), None)


def is_hidden(relative_path: str) -> bool:
    """Markers, checksums and lock files, which Spark, macOS and Excel leave beside data."""
    return any(part.startswith((".", "_", "~$")) for part in relative_path.split("/"))
