"""Finding the files that a path, URL, glob or folder stands for, and opening them.

fsspec's own ``find`` and ``glob`` pass over linked folders, and those that they cannot read.
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from glob import has_magic
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from ..core.locations import resolve, version
from ..errors import DataWarning, InputError, list_some, suggest
from .formats import FORMATS
from .opening import File, is_hidden, suffix_of

# The suffixes of the files that are read when the source is a folder.
DATA_SUFFIXES = {suffix for file_format in FORMATS for suffix in file_format.suffixes}
# The suffixes that mark a path as a table when the user names the file.
TABLE_SUFFIXES = DATA_SUFFIXES.union(*(file_format.weak_suffixes for file_format in FORMATS))

# These keep superseded files beside the live ones, and only their log tells which is which.
_LOGS = {
    "_delta_log": "a Delta Lake table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
}


class NoTablesFound(InputError):
    """Nothing is there, or nothing that looks like a table."""


def find_files(source: str | os.PathLike[str]) -> list[File]:
    """List a source's files, with ``part-2`` before ``part-10``."""
    given = os.fspath(source)
    fs, path = resolve(given)
    try:
        # A name with brackets in it is a pattern only if no such file exists.
        if fs.isfile(path):
            return [File(fs, path, given, version=version(fs, path))]
        is_folder = fs.isdir(path.rstrip("/") or fs.root_marker)
        if not is_folder and not has_magic(path):
            folder, _, name = path.rpartition("/")
            nearby = fs.ls(folder, detail=False) if fs.isdir(folder) else []
            hint = suggest(name, (found.rpartition("/")[2] for found in nearby))
            raise NoTablesFound(f"Cannot read {given}: there is no such file or folder.{hint}")
        root = path.rstrip("/") if is_folder else re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        pattern = ["**"] if is_folder else path[len(root) :].lstrip("/").split("/")
        listing = _Listing(fs)
        listing.check_parents(root)
        paths = sorted(listing.files(root or fs.root_marker, pattern), key=natural_sort_key)
    except OSError as error:
        raise InputError(f"Cannot read {given}: {error}") from error
    if is_folder:
        paths = _data_among(paths)
    if not paths:
        raise NoTablesFound(f"Found no CSV, TSV, Parquet or Excel files at {given}.")
    return [_file(fs, found, found[len(root) :].lstrip("/")) for found in paths]


def _file(fs: Any, path: str, relative: str) -> File:
    keys = re.findall(r"(?:^|(?<=/))([^/=]+)=([^/]*)/", relative)
    unquoted = tuple((unquote(key), unquote(value)) for key, value in keys)
    return File(fs, path, relative, unquoted, version(fs, path))


def _data_among(paths: Sequence[str]) -> list[str]:
    """A folder may hold notes too. One that is numbered like the tables is likely to be a table."""
    stems = {path: PurePosixPath(path).name.partition(".")[0] for path in paths}
    data = [path for path in paths if suffix_of(path) in DATA_SUFFIXES]
    read = {stems[path] for path in data}
    series = {re.sub(r"\d+", "0", stem) for stem in read}
    if skipped := [
        p for p in paths if stems[p] not in read and re.sub(r"\d+", "0", stems[p]) in series
    ]:
        warnings.warn(
            f"{list_some(skipped, 3)} will not be read, as a folder's tables must end in .csv, "
            ".tsv, .parquet or .xlsx. To read other files too, name them with a glob.",
            DataWarning,
            stacklevel=2,
        )
    return data


class _Listing:
    def __init__(self, fs: Any) -> None:
        self.fs, self.local = fs, isinstance(fs, LocalFileSystem)

    def files(self, root: str, pattern: list[str]) -> list[str]:
        """Each matching file once. Links come last, so that a file keeps its own path."""
        found: dict[str, str] = {}
        pending, seen = [(root, pattern)], set()
        while pending:
            folder, parts = pending.pop()
            if (state := (self._real(folder), *parts)) in seen:
                continue
            seen.add(state)
            for path, rest in self._matches(folder, parts):
                if not rest:
                    if not (self._is_link(path) and self._real(path) in found):
                        found[self._real(path)] = path
                else:
                    pending.insert(0 if self._is_link(path) else len(pending), (path, rest))
        return list(found.values())

    def _matches(self, folder: str, parts: list[str]) -> Iterator[tuple[str, list[str]]]:
        """The files that end the pattern, and the folders to look in with the rest of it."""
        if parts[0] == "**":
            yield folder, parts[1:] or ["*"]
        for name, (path, is_folder) in self._entries(folder).items():
            if is_hidden(name):
                continue
            if parts[0] == "**":
                if is_folder:
                    yield path, parts
            elif fnmatchcase(name, parts[0]) and is_folder == (len(parts) > 1):
                yield path, parts[1:]

    def _entries(self, folder: str) -> dict[str, tuple[str, bool]]:
        entries = {}
        for info in self.fs.ls(folder, detail=True):
            path, is_folder = info["name"].rstrip("/"), info["type"] == "directory"
            name = path.rpartition("/")[2]
            if self._is_link(path):
                is_folder = os.path.isdir(path)
                if not os.path.exists(path) and not is_hidden(name):
                    raise FileNotFoundError(f"the link {path} leads nowhere.")
            if path != folder.rstrip("/"):
                entries[name] = path, is_folder
        self._refuse_logged_table(folder, [name for name, (_, sub) in entries.items() if sub])
        return entries

    def check_parents(self, folder: str) -> None:
        """A part of a table is as unsafe to read as the whole."""
        while re.search(r"/(data|[^/=]+=[^/]*)$", folder):
            folder = folder.rpartition("/")[0]
            marks = [name for name in (*_LOGS, "metadata") if self.fs.isdir(f"{folder}/{name}")]
            self._refuse_logged_table(folder, marks)

    def _refuse_logged_table(self, folder: str, subfolders: Sequence[str]) -> None:
        kind = next((_LOGS[name] for name in subfolders if name in _LOGS), None)
        if "metadata" in subfolders:
            names = self.fs.ls(f"{folder}/metadata", detail=False)
            if any(".metadata.json" in name for name in names):
                kind = "an Iceberg table"
        if kind:
            raise InputError(
                f"{folder} is {kind}, which may keep superseded files beside the live ones. Read "
                "it with that format's own library, and pass the dataframe or save it as Parquet."
            )

    def _is_link(self, path: str) -> bool:
        return self.local and os.path.islink(path)

    def _real(self, path: str) -> str:
        return os.path.realpath(path) if self.local else path
