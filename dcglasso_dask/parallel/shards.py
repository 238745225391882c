"""The graph that builds each shard from the storage chunks.

A shard is a `Block` of rows, an `UnreadShard`, or a `Reduction` of more rows than memory need hold.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..matrices.base import row_slices
from ..matrices.block import Block, concatenate
from ..matrices.dense import Dense
from .chunks import CHUNK_BYTES, STORED
from .cluster import Resources, active_client
from .graphs import Call, scatter, tasks, tree_sum
from .rows import Rows
from .shuffle import fits_in_memory, regrouped
from .splits import Split

# A tree of sums holds about this many of all shards' reductions at once.
_REDUCTION_COPIES = 12


class Reduction(NamedTuple):
    """A function of a block whose results add up, and the bytes that one takes."""

    of: Callable[[Block], Any]
    n_bytes: int


@contextmanager
def sharded(
    data: Rows, split: Split, reduction: Reduction | None, available: Resources
) -> Iterator[list[Delayed]]:
    """Yield a task for each shard of ``split``, which gives its rows or their ``reduction``.

    The tasks must be computed inside the context, because they may read scratch files.
    """
    count = split.n_shards
    if data.in_memory:
        yield _from_memory(data.block, split, reduction)
    elif split.seed is None and not reduction and data.like is None and data.X.name in STORED:
        yield _from_store(data, split)
    elif split.seed is None:
        yield _from_neighbouring_chunks(data, split, reduction)
    elif reduction and _reduces_in_place(data, count * reduction.n_bytes, available):
        # No row moves: each chunk gives its part of every shard's reduction.
        summed = tree_sum("add-moments", data.map("moments", Call(_cut, split, reduction, True)))
        yield tasks("shard", Call(operator.getitem), [summed] * count, range(count))
    else:
        parts = math.ceil(data.n_bytes * split.largest_share / CHUNK_BYTES) if reduction else 1
        finish = Call(_finish_part, reduction)
        route = Call(_route, split, parts)
        with regrouped(
            data, route, count * parts, available, finish, is_reused=not reduction
        ) as found:
            yield [tree_sum("shard", found[k * parts : (k + 1) * parts]) for k in range(count)]


def _reduces_in_place(data: Rows, n_bytes: int, available: Resources) -> bool:
    """Whether each chunk should give the ``n_bytes`` of all shards' reductions, or its rows."""
    # Moving rows within memory is cheaper than adding up reductions that are larger than they are.
    is_dearer = n_bytes * data.X.numblocks[0] > data.n_bytes and fits_in_memory(data, available)
    return not is_dearer and _REDUCTION_COPIES * n_bytes <= available.task_bytes


def reductions(data: Rows, split: Split, reduction: Reduction, n_threads: int) -> list[Any]:
    """The ``reduction`` of each shard of ``split``, from one pass.

    Rows in memory are summed on ``n_threads`` threads.
    """
    if not data.in_memory:
        return list(data.add_up("fold-moments", Call(_cut, split, reduction, True)).values())
    block = data.block
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(partial(_take, block, reduction), _rows_by_shard(block, 0, split)))


class Pieces(dict[int, Any]):
    """Parts of shards by shard number. Those that are reductions can be added up."""

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces({shard: piece + other[shard] for shard, piece in self.items()})

    def __sizeof__(self) -> int:
        return sum(piece.__sizeof__() for piece in self.values())


def _take(block: Block, reduction: Reduction | None, rows: np.ndarray) -> Any:
    """The block's ``rows``, which are increasing indices, or their reduction."""
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1:  # A slice spares a copy.
        block = block[rows[0] : rows[-1] + 1]
        return reduction.of(block) if reduction else block
    if not reduction:
        return block[rows]
    slices = list(row_slices(len(rows), block.X.tile_width(None) // 4, min_rows=2048))
    return reduce(operator.add, (reduction.of(block[rows[span]]) for span in slices or [slice(0)]))


def _rows_by_shard(block: Block, start: int, split: Split) -> list[np.ndarray]:
    """For each shard, the indices of its rows in a block that begins at ``start``."""
    shards = split.of(block, start)
    # Small integers are sorted in linear time.
    order = np.argsort(shards.astype(np.min_scalar_type(split.n_shards)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(shards, minlength=split.n_shards))[:-1])


def _cut(
    block: Block, start: int, split: Split, reduction: Reduction | None, every: bool
) -> Pieces:
    """A chunk's piece of ``every`` shard, or else of just the shards that it can reach."""
    rows = _rows_by_shard(block, start, split)
    shards = range(split.n_shards) if every else split.reached_by(start, start + len(block))
    return Pieces({shard: _take(block, reduction, rows[shard]) for shard in shards})


def _from_neighbouring_chunks(
    data: Rows, split: Split, reduction: Reduction | None
) -> list[Delayed]:
    """Shards of consecutive rows, each of which needs only the chunks that it overlaps."""
    chunks = data.map("moments" if reduction else "read", Call(_cut, split, reduction, False))
    pairs = [
        (chunk, shard)
        for chunk, (start, stop) in zip(chunks, pairwise(data.chunk_starts.tolist()), strict=True)
        for shard in split.reached_by(start, stop)
    ]
    by_shard: list[list[Delayed]] = [[] for _ in range(split.n_shards)]
    picked = tasks("piece", Call(operator.getitem), *zip(*pairs, strict=True))
    for (_, shard), piece in zip(pairs, picked, strict=True):
        by_shard[shard].append(piece)
    if reduction:
        return [tree_sum("add-moments", pieces) for pieces in by_shard]
    return tasks("shard", Call(concatenate), by_shard)


class UnreadShard(NamedTuple):
    """A shard whose dense X is still in a store. The X of ``vectors`` has its rows' numbers.

    The task that needs X reads it into one array. Chunks that came as tasks of their own would
    cross between workers, and take twice the room while they are joined.
    """

    vectors: Block
    stored: Any
    chunk_starts: np.ndarray
    columns: np.ndarray | None = None

    def select(self, columns: np.ndarray) -> UnreadShard:
        return self._replace(columns=columns)


def loaded(shard: Any) -> Any:
    """The shard with its X, if that was still to be read."""
    if not isinstance(shard, UnreadShard):
        return shard
    rows, stored = shard.vectors.X.toarray(np.int64)[:, 0], shard.stored
    width = stored.shape[1] if shard.columns is None else len(shard.columns)
    X = np.empty((len(rows), width), stored.dtype)
    for first, last in pairwise(np.unique(np.searchsorted(rows, shard.chunk_starts)).tolist()):
        start, stop = int(rows[first]), int(rows[last - 1]) + 1
        if shard.columns is None and stop - start == last - first:
            stored.read_into(slice(start, stop), X[first:last])
            continue
        part = stored[start:stop] if shard.columns is None else stored[start:stop, shard.columns]
        # Only in this mode does NumPy write straight into X.
        part.take(rows[first:last] - start, axis=0, out=X[first:last], mode="clip")
    return replace(shard.vectors, X=Dense(X))


def _from_store(data: Rows, split: Split) -> list[Delayed]:
    numbers = da.arange(data.n_rows, chunks=data.X.chunks[:1])[:, None]
    vectors = _from_neighbouring_chunks(Rows(numbers, **data.vectors), split, None)
    return tasks("shard", Call(UnreadShard, STORED[data.X.name], data.chunk_starts), vectors)


def _from_memory(block: Block, split: Split, reduction: Reduction | None) -> list[Delayed]:
    rows, take = _rows_by_shard(block, 0, split), partial(_take, block, reduction)
    if client := active_client():
        return [scatter(client, take(shard_rows)) for shard_rows in rows]
    return tasks("shard", Call(lambda shard: take(rows[shard])), range(len(rows)))


def _route(block: Block, start: int, split: Split, parts: int) -> np.ndarray:
    """Each row's destination in a shuffle, where a shard is dealt into ``parts`` destinations."""
    return split.of(block, start) * parts + np.arange(start, start + len(block)) % parts


def _finish_part(
    block: Block, rows: np.ndarray, destination: int, reduction: Reduction | None
) -> Any:
    return reduction.of(block) if reduction else block
