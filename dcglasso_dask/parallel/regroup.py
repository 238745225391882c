"""Send every row to one of many destinations, with a few chunks in memory at a time.

Each chunk is sorted by destination. Small data then stays in memory. Large data goes to scratch
files, one a chunk, and each destination reads its range of every file.
"""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from ..solver.blocks import Block, as_dense, concatenate
from .chunks import has_sparse_chunks
from .cluster import Resources
from .graphs import Call, gather, run, tasks
from .rows import Rows

# Gives the destination of each row of a block, from the block and the number of its first row.
Router = Callable[[Block, int], np.ndarray]


@contextmanager
def regrouped(
    data: Rows, route: Router, count: int, available: Resources, finish: Call, beside: str = ""
) -> Iterator[list[Delayed]]:
    """Yield a task for each destination: ``finish(block, its rows' numbers, destination)``.

    Scratch files go to the folder ``beside``, or else where Dask's settings say.
    """
    if 3 * data.n_bytes <= available.task_bytes or has_sparse_chunks(data.X):
        chunks = gather("sort-rows", *data.map("sort-rows", Call(_sort, route, count)))
        yield tasks("collect-rows", Call(_collect, finish), [chunks] * count, range(count))
        return
    with _scratch_folder(beside, data.n_bytes + 32 * data.n_rows) as (fs, folder):
        written = data.map("shuffle", Call(_write, route, count, fs, folder))
        files = run("shuffle", gather("shuffle", *written))
        bounds = np.array([ends for _, _, ends in files])
        names, types = [name for name, _, _ in files], [record for _, record, _ in files]
        yield tasks("collect-rows", Call(_read, fs, names, types, bounds, finish), range(count))


def _sort(
    block: Block, start: int, route: Router, count: int
) -> tuple[Block, np.ndarray, np.ndarray]:
    destinations = route(block, start)
    order = np.argsort(destinations, kind="stable")
    return block[order], start + order, np.searchsorted(destinations[order], np.arange(count + 1))


def _collect(chunks: tuple[Any, ...], destination: int, finish: Call) -> Any:
    ranges = [slice(*bounds[destination : destination + 2]) for _, _, bounds in chunks]
    pieces = [(block[at], rows[at]) for (block, rows, _), at in zip(chunks, ranges, strict=True)]
    blocks, rows = zip(*pieces, strict=True)
    return finish(concatenate(blocks), np.concatenate(rows), destination)


def _write(
    block: Block, start: int, route: Router, count: int, fs: AbstractFileSystem, folder: str
) -> tuple[str, np.dtype, np.ndarray]:
    if not fs.exists(f"{folder}/shared"):
        raise InputError(
            f"A worker cannot see the scratch folder {folder}. Set the Dask setting "
            "dcglasso.scratch (DASK_DCGLASSO__SCRATCH) to a folder or URL that all workers share, "
            "or fit from a store that write_design has shuffled."
        )
    block, rows, bounds = _sort(block, start, route, count)
    parts = [as_dense(part) for part in (*block.parts, rows)]
    fields = {str(number): part for number, part in enumerate(parts) if part is not None}
    record = np.dtype([(name, v.dtype, v.shape[1:]) for name, v in fields.items()], align=True)
    records = np.empty(len(rows), record)
    for name, values in fields.items():
        records[name] = values
    # A task that is run again after a worker's death must not write into the same file.
    name = f"{folder}/{start}-{uuid.uuid4().hex[:8]}"
    with fs.open(name, "wb") as file:
        file.write(records.view(np.uint8).data)
    return name, record, bounds * record.itemsize


def _read(
    destination: int,
    fs: AbstractFileSystem,
    names: list[str],
    types: list[np.dtype],
    bounds: np.ndarray,
    finish: Call,
) -> Any:
    starts, stops = bounds[:, destination].tolist(), bounds[:, destination + 1].tolist()
    wanted = [piece for piece in zip(names, starts, stops, strict=True) if piece[2] > piece[1]]
    raw, at = np.empty(sum(stops) - sum(starts), np.uint8), 0
    for first in range(0, len(wanted), 32):
        batch = map(list, zip(*wanted[first : first + 32], strict=True))
        for piece in fs.cat_ranges(*batch, on_error="return"):
            if isinstance(piece, Exception):
                raise piece
            raw[at : at + len(piece)] = np.frombuffer(piece, np.uint8)
            at += len(piece)
    if at != len(raw):
        raise OSError(f"A scratch file beside {names[0]} was cut short.")
    pieces = np.split(raw, np.cumsum(np.subtract(stops, starts))[:-1])
    records = [piece.view(own) for piece, own in zip(pieces, types, strict=True)]
    *parts, rows = (
        np.concatenate([own[name] for own in records]) if name in (types[0].names or ()) else None
        for name in "012345"
    )
    del raw, pieces, records
    return finish(Block(*parts), rows, destination)  # type: ignore[arg-type]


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
