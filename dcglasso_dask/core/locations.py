"""Paths and fsspec URLs as text. A URL may name a host, or chain several, as ``zip://a::b.zip``."""

import os
import re
from collections.abc import Hashable
from pathlib import Path
from tarfile import TarError
from typing import Any
from zipfile import BadZipFile

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from .library_shims import LOCKED_TAR

Location = str | os.PathLike[str]


def _split(location: str) -> tuple[str, str, str]:
    """Split a chained URL into the text before the innermost path, that path, and the rest."""
    links = location.split("::") if "://" in location else [location]
    at = next((k for k, link in enumerate(links) if "://" in link), 0)
    before = [*links[:at], ""]
    after = ["", *links[at + 1 :]]
    return "::".join(before), links[at], "::".join(after)


def innermost_path(location: str) -> str:
    """The part that names the file or folder itself, whose suffix tells its format."""
    return _split(location)[1].rstrip("/")


def beside(location: str, suffix: str) -> str:
    """The location with ``suffix`` appended to the name of its file or folder."""
    before, path, after = _split(location)
    return before + (path if path.endswith("://") else path.rstrip("/")) + suffix + after


def inside(location: str, name: str) -> str:
    """The location of ``name`` within the folder at ``location``."""
    at_root = _split(location)[1].endswith("://")
    return beside(location, name if at_root or not name else f"/{name}")


def folder_of(location: str) -> str:
    """The location of the folder that holds a file or folder."""
    before, path, after = _split(location)
    return before + os.path.dirname(path.rstrip("/")) + after


def anchored(location: str, base: Path) -> str:
    """The location with its local path, if it has one, made absolute from ``base``."""
    *chain, last = location.split("::") if "://" in location else [location]
    # A database's file follows three slashes, as in SQLAlchemy.
    if database := re.fullmatch(r"((?:sqlite|duckdb)[\w+]*:///)(.+)", last):
        file = base / Path(database[2]).expanduser()
        return database[1] + str(file.resolve()) if file.exists() else location
    if "://" in last:
        return location
    return "::".join([*chain, str((base / Path(last).expanduser()).resolve())])


def resolve(location: Location) -> tuple[AbstractFileSystem, str]:
    """The file system of a path or URL, and the absolute path on it."""
    url = re.sub(r"(^|::)tar://", rf"\1{LOCKED_TAR}://", os.fspath(location))
    try:
        fs, path = url_to_fs(url)
    except ImportError as error:
        raise InputError(f"{location} needs a package that is missing: {error}") from error
    except (OSError, ValueError, BadZipFile, TarError) as error:
        raise InputError(f"{location} is not a usable path or URL: {error}") from error
    fs.invalidate_cache()
    return fs, path.rstrip("/") or "/"


def full_name(location: Location, path: str) -> str:
    """A location that any process can open, for a path on the file system of ``location``.

    ``path`` is the path that `resolve` gives for ``location``, or one that starts with it.
    """
    fs, base_path = resolve(location)
    if isinstance(fs, LocalFileSystem):
        return path
    return beside(anchored(os.fspath(location), Path.cwd()), path[len(base_path) :])


def real_path(path: str) -> str:
    """A local path without its links, and with forward slashes on any system, as fsspec has it."""
    return Path(os.path.realpath(path)).as_posix()


def identity(fs: AbstractFileSystem, path: str) -> Hashable:
    """A key that is equal for all names of one file or folder, whatever their links or case."""
    if not isinstance(fs, LocalFileSystem):
        return fs, path.rstrip("/")
    try:
        found = os.stat(path)
    except OSError:
        return real_path(path)
    # Some network drives give every file the number 0.
    return (found.st_dev, found.st_ino) if found.st_ino else real_path(path)


def version(fs: AbstractFileSystem, path: str) -> tuple[str, ...]:
    """A fingerprint of a file's current metadata, which changes when the file is rewritten."""
    fs.invalidate_cache(path)
    return version_of(fs.info(path))


def version_of(info: dict[str, Any]) -> tuple[str, ...]:
    """The fingerprint of `version`, from the result of fsspec's ``info``."""
    marks = "size", "mtime", "ino", "ETag", "etag", "generation", "CRC"
    # A local file's "created" also changes with its owner or its links.
    found = [info.get(mark) for mark in marks] + [None if "mtime" in info else info.get("created")]
    return tuple(map(str, found))


def outermost(location: str) -> str:
    """The file on disk that a chained URL reads, such as the archive of ``zip://a::b.zip``."""
    return location.split("::")[-1] if "://" in location else location


def exists(location: Location) -> bool:
    """Whether anything is there. This is the first contact with a remote file system."""
    fs, path = resolve(location)
    try:
        return fs.exists(path)
    except Exception as error:  # Each remote file system raises different exceptions.
        raise InputError(f"Cannot reach {location}: {error}") from error
