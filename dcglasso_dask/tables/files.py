"""Finding the files that a path, URL, glob or folder stands for.

Folders are walked here because fsspec's ``find`` and ``glob`` pass over linked folders, and over
folders that they cannot read.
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

# Folders that hold a transaction log. Tables in these formats keep superseded files beside the
# live ones, and only the log tells which is which.
_LOGS = {
    "_delta_log": "a Delta Lake table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
}


class NoTablesFound(InputError):
    """A path leads to nothing, or to nothing that looks like a table."""


def find_files(source: str | os.PathLike[str]) -> list[File]:
    """List the files of a path, URL, glob or folder, with ``part-2`` before ``part-10``.

    A folder is searched recursively for files with one of the `DATA_SUFFIXES`. Hidden files are
    skipped in folders and globs. Raises `NoTablesFound` instead of returning an empty list.
    """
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
    """A `File` with the Hive keys (``year=2020/``) that its relative path holds."""
    keys = re.findall(r"(?:^|(?<=/))([^/=]+)=([^/]*)/", relative)
    unquoted = tuple((unquote(key), unquote(value)) for key, value in keys)
    return File(fs, path, relative, unquoted, version(fs, path))


def _data_among(paths: Sequence[str]) -> list[str]:
    """The files of a folder that have one of the `DATA_SUFFIXES`.

    The rest may be notes. A skipped file that is numbered like the tables is likely to be a table
    too, so it gets a warning.
    """
    stems = {path: PurePosixPath(path).name.partition(".")[0] for path in paths}
    data = [path for path in paths if suffix_of(path) in DATA_SUFFIXES]
    data_stems = {stems[path] for path in data}
    series = {re.sub(r"\d+", "0", stem) for stem in data_stems}
    if skipped := [
        p for p in paths if stems[p] not in data_stems and re.sub(r"\d+", "0", stems[p]) in series
    ]:
        warnings.warn(
            f"{list_some(skipped, 3)} will not be read, as a folder's tables must end in .csv, "
            ".tsv, .parquet or .xlsx. To read other files too, name them with a glob.",
            DataWarning,
            stacklevel=2,
        )
    return data


class _Listing:
    """A glob search that follows links, and refuses tables that have a transaction log."""

    def __init__(self, fs: Any) -> None:
        self.fs = fs
        self.local = isinstance(fs, LocalFileSystem)

    def files(self, root: str, pattern: list[str]) -> list[str]:
        """List each file under ``root`` that matches the pattern's parts, once.

        Links are visited last, so that a file is listed under its direct path if it has one.
        """
        found: dict[str, str] = {}
        pending = [(root, pattern)]
        seen = set()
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
        """Yield each match in a folder with the rest of the pattern, which is empty for a file."""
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
        """Map each name in a folder to its path, and to whether it is a folder."""
        entries = {}
        for info in self.fs.ls(folder, detail=True):
            path = info["name"].rstrip("/")
            is_folder = info["type"] == "directory"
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
        """Refuse a folder that lies inside a table with a transaction log."""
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
        if kind == _LOGS["_delta_log"]:
            raise InputError(
                f"{folder} is {kind}, which may keep superseded files beside the live ones. Name "
                "just that folder, to read its current version."
            )
        if kind:
            raise InputError(
                f"{folder} is {kind}, which may keep superseded files beside the live ones. Read "
                "it with that format's own library, and pass the dataframe or save it as Parquet."
            )

    def _is_link(self, path: str) -> bool:
        return self.local and os.path.islink(path)

    def _real(self, path: str) -> str:
        return os.path.realpath(path) if self.local else path
