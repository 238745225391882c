"""Paths and fsspec URLs as text. A URL may name a host, or chain several, as ``zip://a::b.zip``."""

import os
from pathlib import Path


def _split(location: str) -> tuple[str, str, str]:
    """What stands before the path that is finally opened, that path, and what follows it."""
    links = location.split("::") if "://" in location else [location]
    at = next((k for k, link in enumerate(links) if "://" in link), 0)
    before, after = [*links[:at], ""], ["", *links[at + 1 :]]
    return "::".join(before), links[at], "::".join(after)


def own_path(location: str) -> str:
    """The part that names the file or folder itself, whose suffix tells its format."""
    return _split(location)[1].rstrip("/")


def beside(location: str, suffix: str) -> str:
    """The location whose last name is longer by ``suffix``."""
    before, path, after = _split(location)
    return before + (path if path.endswith("://") else path.rstrip("/")) + suffix + after


def inside(location: str, name: str) -> str:
    at_root = _split(location)[1].endswith("://")
    return beside(location, name if at_root or not name else f"/{name}")


def folder_of(location: str) -> str:
    before, path, after = _split(location)
    return before + os.path.dirname(path.rstrip("/")) + after


def anchored(location: str, base: Path) -> str:
    """The location with its local path, if it has one, made absolute from ``base``."""
    *chain, last = location.split("::") if "://" in location else [location]
    if "://" in last:
        return location
    return "::".join([*chain, str((base / Path(last).expanduser()).resolve())])
