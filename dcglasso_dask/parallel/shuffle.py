"""Send every row to one of many destinations, with a few chunks in memory at a time.

Each chunk is sorted by destination. Small data then stays in memory. Large data goes to scratch
files, one a chunk, and each destination reads its range of every file. If the workers share no
folder, those ranges go over the network instead. A destination gets the same rows in the same order
on every way.
"""

from __future__ import annotations

import io
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import IO, Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from ..matrices.block import Block, concatenate
from . import peer_to_peer
from .cluster import Resources, active_client, seen_by_workers
from .graphs import Call, as_array, gather, run, run_and_keep, tasks
from .rows import Rows

_RANGES_AT_ONCE = 32
_HEADER = np.dtype([("length", np.int64), ("dtype", "S8")])
# Gives the destination of each row of a block, from the block and the number of its first row.
Router = Callable[[Block, int], np.ndarray]


def fits_in_memory(data: Rows, available: Resources) -> bool:
    """Whether one task has room to regroup all the rows."""
    return 3 * data.n_bytes <= available.task_bytes


@contextmanager
def regrouped(
    data: Rows,
    route: Router,
    count: int,
    available: Resources,
    finish: Call,
    beside: str = "",
    *,
    is_reused: bool = False,
) -> Iterator[list[Delayed]]:
    """Yield a task for each of ``count`` destinations, to which ``route`` sends the rows.

    A task gives ``finish(block, row_numbers, destination)``, and must be computed inside the
    context. Scratch files go to the Dask setting ``dcglasso.scratch``, or else to the folder
    ``beside``, or else to the temporary directory. If the rows cross the network and the result
    ``is_reused``, the workers keep that, so that the rows cross only once.
    """
    if fits_in_memory(data, available):
        chunks = gather("sort-rows", *data.map("sort-rows", Call(_sort, route, count)))
        yield tasks("collect-rows", Call(_collect, finish), [chunks] * count, range(count))
        return
    with _scratch_folder(beside) as (fs, folder):
        client = active_client()
        if client is None or seen_by_workers(client, fs, f"{folder}/shared"):
            _require_room(fs, folder, data.n_bytes + 32 * data.n_rows)
            written = data.map("shuffle", Call(_write, route, count, fs, folder))
            files = run("shuffle", gather("shuffle", *written))
            yield tasks("collect-rows", Call(_read, fs, files, finish), range(count))
            return
    frames = peer_to_peer.exchanged(data.map("shuffle", Call(_as_frame, route, count)), count)
    vectors = {k: np.empty((0, *vector.shape[1:])) for k, vector in data.vectors.items()}
    empty = Block(data.sample[:0], **vectors)
    results = tasks("collect-rows", Call(_received, empty, finish), frames, range(count))
    if is_reused:
        _, held = run_and_keep("shuffle", gather("shuffle"), as_array("rows", results))
        results = list(held.to_delayed(optimize_graph=False))
    yield results


class _File(NamedTuple):
    """A chunk's rows, as `_pack` wrote them."""

    name: str
    bounds: np.ndarray
    empty: Block  # which shows the arrays' names and shapes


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
            f"A worker that has just joined cannot see the scratch folder {folder}, as the others "
            "can. Try again: the rows then go over the network."
        )
    # A task that is run again after a worker's death must not write into the same file.
    name = f"{folder}/{start}-{uuid.uuid4().hex[:8]}"
    with fs.open(name, "wb") as file:
        return _File(name, _pack(block, start, route, count, file), block[np.arange(0)])


def _pack(block: Block, start: int, route: Router, count: int, file: IO[bytes]) -> np.ndarray:
    """Write a chunk's rows by destination, and return where each destination's bytes begin.

    Those are each array's length and type, and then the arrays' values.
    """
    block, rows, bounds = _sort(block, start, route, count)
    ends = [0]
    for first, stop in pairwise(bounds.tolist()):
        arrays = [rows[first:stop], *block[first:stop].arrays().values()]
        if stop > first:
            header = np.array([(len(array), array.dtype.str) for array in arrays], _HEADER)
            for array in [header, *arrays]:
                file.write(np.ascontiguousarray(array).ravel().view(np.uint8).data)
        ends.append(file.tell())
    return np.array(ends)


def _as_frame(block: Block, start: int, route: Router, count: int) -> Any:
    content = io.BytesIO()
    bounds = _pack(block, start, route, count, content)
    return peer_to_peer.as_frame(start, content.getbuffer(), bounds)


def _received(frame: Any, destination: int, empty: Block, finish: Call) -> Any:
    pieces = [_unpacked(content, empty) for content in peer_to_peer.pieces_in(frame)]
    return finish(*_joined(pieces or [(np.arange(0), empty)]), destination)


def _joined(pieces: list[tuple[np.ndarray, Block]]) -> tuple[Block, np.ndarray]:
    rows, blocks = zip(*pieces, strict=True)
    return concatenate(blocks), np.concatenate(rows)


def _read(destination: int, fs: AbstractFileSystem, files: Sequence[_File], finish: Call) -> Any:
    """Read one destination's rows from every scratch file, and ``finish`` them."""
    wanted = [file for file in files if file.bounds[destination + 1] > file.bounds[destination]]
    if isinstance(fs, LocalFileSystem) and hasattr(os, "posix_fadvise"):
        # A disk that knows all the ranges fetches them at once, and reads no further ahead.
        for file in wanted:
            start, stop = file.bounds[destination : destination + 2].tolist()
            with open(file.name, "rb", buffering=0) as opened:
                os.posix_fadvise(opened.fileno(), start, stop - start, os.POSIX_FADV_WILLNEED)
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
    block, rows = _joined(pieces)
    contents = content = pieces = []  # They take as much room as the block.
    return finish(block, rows, destination)


def _unpacked(content: Any, empty: Block) -> tuple[np.ndarray, Block]:
    """The rows' numbers and the block that `_pack` wrote as ``content``."""
    arrays = {"rows": np.arange(0)} | empty.arrays()
    header = np.frombuffer(content, _HEADER, len(arrays))
    at = header.nbytes
    for (name, like), (length, dtype) in zip(arrays.items(), header.tolist(), strict=True):
        arrays[name] = np.ndarray((length, *like.shape[1:]), dtype.decode(), content, at)
        at += arrays[name].nbytes
    return arrays["rows"], empty.with_arrays(arrays)


def _require_room(fs: AbstractFileSystem, folder: str, n_bytes: int) -> None:
    if isinstance(fs, LocalFileSystem) and (free := shutil.disk_usage(folder).free) < n_bytes:
        raise InputError(
            f"Shuffling the rows needs {format_bytes(n_bytes)} of scratch space, but "
            f"{os.path.dirname(folder)} has {format_bytes(free)} free. Set the Dask setting "
            "dcglasso.scratch (DASK_DCGLASSO__SCRATCH) to a larger folder."
        )


@contextmanager
def _scratch_folder(beside: str) -> Iterator[tuple[AbstractFileSystem, str]]:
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
        fs.pipe_file(f"{folder}/shared", b"")
        yield fs, folder
    finally:
        fs.invalidate_cache()
        with suppress(OSError):
            fs.rm(folder, recursive=True)
