"""Checking where a result is to go, before any work is done for it."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PurePath
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from ..io.atomic import ROOT_METADATA, discard, refuse_existing, resolve, staged_copies
from ..io.predictions import format_of
from ..io.stores import KEY, open_node
from ..io.tables.files import TABLE_SUFFIXES, suffix_of


def store_destination(
    out: str, kind: str, overwrite: bool, inputs: Iterable[str]
) -> AbstractContextManager[None]:
    """The `destination` of a design or a model. Neither replaces the other."""
    if suffix_of(out) in {*TABLE_SUFFIXES, ".npy", ".html", ".json", ".toml"}:
        name = PurePath(out).stem
        raise InputError(f"A {kind} is a Zarr store, not a file like {out}. Try {name}.zarr.")
    return destination(out, overwrite, inputs, lambda at: _kind(at) == kind, f"a {kind} store")


def predictions_destination(
    out: str, overwrite: bool, inputs: Iterable[str]
) -> AbstractContextManager[None]:
    replaceable = _holds_predictions if format_of(out) == ".zarr" else None
    return destination(out, overwrite, inputs, replaceable, "a table of predictions")


def page_destination(
    out: str, overwrite: bool, inputs: Iterable[str]
) -> AbstractContextManager[None]:
    if suffix_of(out) not in (".html", ".htm"):
        raise InputError(f"The report is an HTML page, so end its name in .html; got {out!r}.")
    return destination(out, overwrite, inputs, None, "a page")


@contextmanager
def destination(
    out: str,
    overwrite: bool,
    inputs: Iterable[str],
    replaceable: Callable[[str], bool] | None,
    what: str,
) -> Iterator[None]:
    """Refuse an ``out`` that cannot or must not be written, and tidy up after a failed write.

    Enter this outside the cluster's context: a task that is still running when a write is given
    up makes the staged folder again, so the last word must come once the workers have stopped.

    ``replaceable`` tells whether a folder is an earlier result of the same kind, ``what``, and is
    None if the result is a file. Any other folder with content is never replaced.
    """
    if not out:
        raise InputError("The output path is empty.")
    fs, path = resolve(out)
    for given in inputs:
        _refuse_input(out, given)
    if replaceable is None:
        foreign = fs.isdir(path)
    else:
        foreign = fs.isfile(path) or (fs.isdir(path) and fs.ls(path) and not replaceable(out))
    if foreign:
        raise InputError(
            f"{out} exists and is not {what}, so it will not be replaced. Write somewhere else."
        )
    refuse_existing(out, overwrite=overwrite)
    if isinstance(fs, LocalFileSystem):
        path = os.path.realpath(path)
        _require_writable(out, Path(path))

    existed, earlier = fs.exists(path), set(staged_copies(fs, path))
    try:
        yield
    except BaseException:
        fs.invalidate_cache()
        # If the old result is gone, the swap failed, and the copies are all that is left.
        if fs.exists(path) == existed:
            for copy in set(staged_copies(fs, path)) - earlier:
                discard(fs, copy)
        raise


def _kind(location: str) -> str | None:
    try:
        header: Any = open_node(location)[0].attrs.get(KEY, {})
    except InputError:
        return None
    return header.get("kind")


def _holds_predictions(location: str) -> bool:
    fs, path = resolve(location)
    return fs.exists(f"{path}/prediction/{ROOT_METADATA}") and not fs.exists(f"{path}/X")


def _refuse_input(out: str, given: str) -> None:
    target, source = (Path(_identity(location)) for location in (out, given))
    if source.is_relative_to(target):
        relation = "is" if source == target else "holds"
        raise InputError(f"The output {out} {relation} the input {given}. Write somewhere else.")


def _identity(location: str) -> str:
    fs, path = resolve(location)
    return os.path.realpath(path) if isinstance(fs, LocalFileSystem) else fs.unstrip_protocol(path)


def _require_writable(out: str, path: Path) -> None:
    folder = next(parent for parent in path.parents if os.path.exists(parent))
    if not folder.is_dir():
        raise InputError(f"Cannot write {out}: {folder} is a file, not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {out}: no permission to write in {folder}.")
