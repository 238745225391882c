"""Send every row to one of many destinations, with a few chunks in memory at a time.

Each chunk is sorted by destination. Small data then stays in memory. Large data goes to scratch
files, one a chunk, and each destination reads its range of every file.
"""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from ..matrices.block import Block, concatenate
from .cluster import Resources
from .graphs import Call, gather, run, tasks
from .rows import Rows

_RANGES_AT_ONCE = 32
# Gives the destination of each row of a block, from the block and the number of its first row.
Router = Callable[[Block, int], np.ndarray]


@contextmanager
def regrouped(
    data: Rows, route: Router, count: int, available: Resources, finish: Call, beside: str = ""
) -> Iterator[list[Delayed]]:
    """Yield a task for each of ``count`` destinations, to which ``route`` sends the rows.

    A task gives ``finish(block, row_numbers, destination)``, and must be computed inside the
    context. Scratch files go to the Dask setting ``dcglasso.scratch``, or else to the folder
    ``beside``, or else to the temporary directory.
    """
    if 3 * data.n_bytes <= available.task_bytes:
        chunks = gather("sort-rows", *data.map("sort-rows", Call(_sort, route, count)))
        yield tasks("collect-rows", Call(_collect, finish), [chunks] * count, range(count))
        return
    with _scratch_folder(beside, data.n_bytes + 32 * data.n_rows) as (fs, folder):
        written = data.map("shuffle", Call(_write, route, count, fs, folder))
        files = run("shuffle", gather("shuffle", *written))
        yield tasks("collect-rows", Call(_read, fs, files, finish), range(count))


class _File(NamedTuple):
    """A chunk's rows. A destination's bytes are the lengths of its arrays, then their values."""

    name: str
    bounds: np.ndarray
    empty: Block  # which shows the arrays' types


def _sort(
    block: Block, start: int, route: Router, count: int
) -> tuple[Block, np.ndarray, np.ndarray]:
    """The block sorted by destination, its rows' numbers, and where each destination begins."""
    destinations = route(block, start)
    # Small integers are sorted in linear time.
    order = np.argsort(destinations.astype(np.min_scalar_type(count)), kind="stable")
    return block[order], start + order, np.searchsorted(destinations[order], np.arange(count + 1))


def _collect(chunks: tuple[Any, ...], destination: int, finish: Call) -> Any:
    ranges = [slice(*bounds[destination : destination + 2]) for _, _, bounds in chunks]
    pieces = [(block[at], rows[at]) for (block, rows, _), at in zip(chunks, ranges, strict=True)]
    blocks, rows = zip(*pieces, strict=True)
    return finish(concatenate(blocks), np.concatenate(rows), destination)


def _write(
    block: Block, start: int, route: Router, count: int, fs: AbstractFileSystem, folder: str
) -> _File:
    """Write one chunk to a scratch file, sorted by destination."""
    if not fs.exists(f"{folder}/shared"):
        raise InputError(
            f"A worker cannot see the scratch folder {folder}. Set the Dask setting "
            "dcglasso.scratch (DASK_DCGLASSO__SCRATCH) to a folder or URL that all workers share, "
            "or fit from a store that write_design has shuffled."
        )
    block, rows, bounds = _sort(block, start, route, count)
    # A task that is run again after a worker's death must not write into the same file.
    name = f"{folder}/{start}-{uuid.uuid4().hex[:8]}"
    ends = [0]
    with fs.open(name, "wb") as file:
        for first, stop in pairwise(bounds.tolist()):
            arrays = [rows[first:stop], *block[first:stop].arrays().values()]
            if stop > first:
                for array in [np.array([*map(len, arrays)]), *arrays]:
                    file.write(np.ascontiguousarray(array).ravel().view(np.uint8).data)
            ends.append(file.tell())
    return _File(name, np.array(ends), block[np.arange(0)])


def _read(destination: int, fs: AbstractFileSystem, files: Sequence[_File], finish: Call) -> Any:
    """Read one destination's rows from every scratch file, and ``finish`` them."""
    wanted = [file for file in files if file.bounds[destination + 1] > file.bounds[destination]]
    pieces = [(np.arange(0), files[0].empty)]
    for first in range(0, len(wanted), _RANGES_AT_ONCE):
        batch = wanted[first : first + _RANGES_AT_ONCE]
        starts, stops = np.array([file.bounds[destination : destination + 2] for file in batch]).T
        names = [file.name for file in batch]
        contents = fs.cat_ranges(names, starts.tolist(), stops.tolist(), on_error="return")
        for file, content, size in zip(batch, contents, stops - starts, strict=True):
            if isinstance(content, Exception):
                raise content
            if len(content) != size:
                raise OSError(f"The scratch file {file.name} was cut short.")
            pieces.append(_unpacked(content, file.empty))
    rows = np.concatenate([numbers for numbers, _ in pieces])
    block = concatenate([piece for _, piece in pieces])
    contents = content = pieces = []  # They take as much room as the block.
    return finish(block, rows, destination)


def _unpacked(content: bytes, empty: Block) -> tuple[np.ndarray, Block]:
    """The rows' numbers and the block that `_write` wrote as ``content``."""
    arrays = {"rows": np.arange(0)} | empty.arrays()
    lengths = np.frombuffer(content, np.int64, len(arrays))
    at = lengths.nbytes
    for (name, like), length in zip(arrays.items(), lengths.tolist(), strict=True):
        arrays[name] = np.ndarray((length, *like.shape[1:]), like.dtype, content, at)
        at += arrays[name].nbytes
    return arrays["rows"], empty.with_arrays(arrays)


@contextmanager
def _scratch_folder(beside: str, n_bytes: int) -> Iterator[tuple[AbstractFileSystem, str]]:
    parent = (
        dask.config.get("dcglasso.scratch", None)
        or beside
        or dask.config.get("temporary-directory", None)
        or tempfile.gettempdir()
    )
    fs, parent = url_to_fs(os.fspath(parent))
    folder = f"{parent.rstrip('/')}/dcglasso-scratch-{uuid.uuid4().hex[:8]}"
    try:
        if isinstance(fs, LocalFileSystem):
            fs.makedirs(folder)
            free = shutil.disk_usage(folder).free
            if free < n_bytes:
                raise InputError(
                    f"Shuffling the rows needs {format_bytes(n_bytes)} of scratch space, but "
                    f"{parent} has {format_bytes(free)} free. Set the Dask setting "
                    "dcglasso.scratch (DASK_DCGLASSO__SCRATCH) to a larger folder."
                )
        fs.pipe_file(f"{folder}/shared", b"")
        yield fs, folder
    finally:
        fs.invalidate_cache()
        with suppress(OSError):
            fs.rm(folder, recursive=True)
