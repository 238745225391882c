"""Checking where a result is to go, before any work is done for it."""

import errno
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path, PurePath, PurePosixPath

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ...core.locations import exists, identity, innermost_path, outermost, real_path, resolve
from ...errors import InputError
from ...stores.atomic import LIVE, REPLACED, abandon, refuse_existing, staged_copies
from ...stores.predictions import format_of
from ...stores.writing import refuse_to_replace
from ...tables.databases import find_database
from ...tables.files import TABLE_SUFFIXES, find_files, suffix_of
from ...tables.sources import is_table

Destination = AbstractContextManager[None]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def store_destination(out: str, kind: str, overwrite: bool, inputs: Iterable[str]) -> Destination:
    """Guard the writing of a Zarr store of a ``kind``, such as "model". See `destination`."""
    if suffix_of(out) in {*TABLE_SUFFIXES, ".npy", ".html", ".json", ".toml"}:
        name = PurePath(out).stem
        raise InputError(f"A {kind} is a Zarr store, not a file like {out}. Try {name}.zarr.")
    refuse_other_kinds = partial(refuse_to_replace, kind=kind, overwrite=True)
    return destination(out, overwrite, inputs, refuse_other_kinds)


def predictions_destination(out: str, overwrite: bool, inputs: Iterable[str]) -> Destination:
    """Guard the writing of predictions, as a file or a store. See `destination`."""
    if format_of(out) == ".zarr":
        return store_destination(out, "predictions", overwrite, inputs)
    return destination(out, overwrite, inputs, _refuse_folder)


def file_destination(
    out: str, suffixes: Sequence[str], overwrite: bool, inputs: Iterable[str]
) -> Destination:
    """Guard the writing of a file that must end in one of ``suffixes``. See `destination`."""
    if PurePath(innermost_path(out)).suffix.lower() not in suffixes:
        raise InputError(f"End the output's name in {' or '.join(suffixes)}; got {out!r}.")
    return destination(out, overwrite, inputs, _refuse_folder)


@contextmanager
def destination(
    out: str, overwrite: bool, inputs: Iterable[str], refuse_foreign: Callable[[str], None]
) -> Iterator[None]:
    """Refuse an ``out`` that cannot or must not be written, and tidy up after a failed write.

    Enter this outside the cluster's context: a worker that is stopped in the middle of a write
    leaves part of a staged folder, so the last word must come once the workers are gone.

    ``refuse_foreign`` raises if what is at ``out`` is not an earlier result of the same kind.
    """
    if not out:
        raise InputError("The output path is empty.")
    for given in inputs:
        _refuse_input(out, given)
    if exists(out):
        refuse_foreign(out)
    refuse_existing(out, overwrite=overwrite)
    fs, path = resolve(out)
    if isinstance(fs, LocalFileSystem):
        path = real_path(path)
        _require_writable(out, Path(path))
    try:
        yield
    except BaseException as error:
        copies = staged_copies(fs, path)
        for copy in copies:
            if not copy.endswith((LIVE, REPLACED)) and copy + LIVE not in copies:
                abandon(fs, copy)
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            where = f" ({error.filename})" if error.filename else ""
            raise InputError(f"{out} was not written: {error.strerror}{where}.") from error
        raise


def _refuse_folder(out: str) -> None:
    fs, path = resolve(out)
    if fs.isdir(path):
        raise InputError(f"{out} is a folder. Name a file, which may lie inside it.")


def _refuse_input(out: str, given: str) -> None:
    """Refuse an output that is the input ``given``, or a folder that holds it.

    An input may be a folder or a glob, or lie in an archive, or be reached by a link.
    """
    if database := find_database(given):
        kind, given = database
        if not kind.signature:  # A server is no file.
            return
    target = identity(*resolve(outermost(out)))
    inputs = [(given, *resolve(outermost(given)))]
    # A fault in an input is reported later, when the input is read.
    with suppress(InputError):
        if exists(out) and is_table(given):
            inputs += [(file.name, file.fs, file.path) for file in find_files(outermost(given))]
    for name, fs, path in inputs:
        itself, *folders = _identities_upwards(fs, path)
        if target == itself or target in folders:
            relation = "is" if target == itself else "holds"
            raise InputError(f"The output {out} {relation} the input {name}. Write somewhere else.")


def _identities_upwards(fs: AbstractFileSystem, path: str) -> list[Hashable]:
    """Return the identity of a path, and then that of each folder above it."""
    whole = PurePosixPath(real_path(path) if isinstance(fs, LocalFileSystem) else path)
    return [identity(fs, str(name)) for name in (whole, *whole.parents)]


def _require_writable(out: str, path: Path) -> None:
    folder = next(parent for parent in path.parents if os.path.exists(parent))
    if not folder.is_dir():
        raise InputError(f"Cannot write {out}: {folder} is a file, not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {out}: no permission to write in {folder}.")
