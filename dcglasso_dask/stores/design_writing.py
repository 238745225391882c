"""The chunks of a design store: the form that X takes in them, and the tasks that write them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc
from scipy import sparse

from ..parallel.chunks import in_row_chunks
from ..parallel.cluster import resources
from ..parallel.graphs import Call, gather, run
from ..parallel.progress import ProgressLine
from ..parallel.regroup import regrouped
from ..parallel.rows import VECTORS, Rows
from ..parallel.split import random_positions
from ..solver.blocks import Block, as_dense, row_slices
from ..solver.coordinates import NonFiniteError

# Reading compressed chunks takes twice the time, so they must save a good part of the room.
WORTH_COMPRESSING = 0.7

_Arrays = dict[str, zarr.Array]


class TypeTooNarrow(Exception):
    """A chunk of the array that it names holds values that its declared type cannot."""


def choose_storage(data: Rows) -> tuple[np.dtype, bool]:
    """The type to store X in, and whether to compress it."""
    if data.X.dtype.itemsize == 1:
        return np.dtype(np.uint8) if data.X.dtype.kind == "b" else data.X.dtype, True
    # The first chunk nearly always settles it, and spares a pass.
    first = data if data.in_memory else Rows(data.X.blocks[0], data.y.blocks[0])
    has_others, share = first.sum(_scan_values)
    if has_others or (first is not data and data.sum(_scan_values)[0]):
        return data.X.dtype, bool(share < WORTH_COMPRESSING)
    return np.dtype(np.uint8), True


def _scan_values(block: Block) -> np.ndarray:
    """Whether X has values other than 0 and 1, and the share that compression leaves of it."""
    X = block.X
    slices = list(row_slices(len(block), X.shape[1], min_rows=1))
    parts = [X.data] if sparse.issparse(X) else (X[rows] for rows in slices)
    has_others = any(((part != 0) & (part != 1)).any() for part in parts)
    sample = np.ascontiguousarray(as_dense(X[slices[0]]))
    return np.array([has_others, len(Blosc("lz4").encode(sample)) / sample.nbytes])


def write_chunks(data: Rows, arrays: _Arrays, seed: int | None, folder: str) -> None:
    """Fill the arrays, in random order unless ``seed`` is None. Scratch files go in ``folder``."""
    if data.in_memory:
        _write_from_memory(data, arrays, seed)
    else:
        _write_lazily(data, arrays, seed, folder)


def _write_chunk(
    block: Block, rows: np.ndarray, number: int, arrays: _Arrays, seed: int | None
) -> None:
    """Write the source rows ``rows``, which ``block`` holds in any order, as one chunk."""
    n_rows, step = arrays["row"].shape[0], arrays["row"].chunks[0]
    order = np.argsort(rows if seed is None else random_positions(rows, n_rows, seed))
    in_order = bool((np.diff(order) > 0).all())
    for name, values in zip(("X", *VECTORS, "row"), (*block.parts, rows), strict=True):
        if values is None:
            continue
        values = values if in_order else values[order]
        if not np.isfinite(values.data if sparse.issparse(values) else values).all():
            raise NonFiniteError("The data holds NaN or infinity.")
        values = _exactly_as(arrays[name].dtype, values, name)
        arrays[name][number * step : (number + 1) * step] = as_dense(values)


def _exactly_as(dtype: np.dtype, values: Any, name: str) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        stored = values.astype(dtype, copy=False)
    if stored is not values and (stored != values).sum():
        raise TypeTooNarrow(name)
    return stored


def _write_from_memory(data: Rows, arrays: _Arrays, seed: int | None) -> None:
    block, rows, step = data.block, np.arange(data.n_rows), arrays["row"].chunks[0]
    if seed is not None:
        rows[random_positions(rows, data.n_rows, seed)] = rows.copy()
    with ProgressLine("write") as line:
        for first in range(0, data.n_rows, step):
            own = rows[first : first + step]
            _write_chunk(block[own], own, first // step, arrays, seed)
            line.update(first + len(own), data.n_rows)


def _write_lazily(data: Rows, arrays: _Arrays, seed: int | None, folder: str) -> None:
    step = arrays["row"].chunks[0]
    if seed is None:
        sizes = np.diff([*range(0, data.n_rows, step), data.n_rows]).tolist()
        data = replace(data, X=in_row_chunks(data.X, sizes)).aligned()
        run("write", gather("write", data.map("write", Call(_write_in_place, arrays))))
        return
    route, finish = Call(_chunk_of_rows, data.n_rows, seed, step), Call(_write_chunk, arrays, seed)
    with regrouped(data, route, -(-data.n_rows // step), resources(), finish, folder) as written:
        run("write", gather("write", written))


def _write_in_place(block: Block, start: int, arrays: _Arrays) -> None:
    _write_chunk(
        block, start + np.arange(len(block)), start // arrays["row"].chunks[0], arrays, None
    )


def _chunk_of_rows(block: Block, start: int, n_rows: int, seed: int, step: int) -> np.ndarray:
    return random_positions(start + np.arange(len(block)), n_rows, seed) // step
