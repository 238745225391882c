"""How many shards there are, and the graph that builds each from the storage chunks.

A shard is a `Block` of rows or, for least squares on tall data, just its `Moments`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ..errors import InputError
from ..parallel.chunks import CHUNK_BYTES
from ..parallel.cluster import Resources, active_client
from ..parallel.graphs import Call, scatter, tasks, tree_sum
from ..parallel.regroup import regrouped
from ..parallel.rows import Rows
from ..parallel.split import Split
from ..solver.blocks import Block, concatenate, row_slices
from ..solver.families import Family
from ..solver.losses import NARROW
from ..solver.moments import Moments, block_moments

Shard = Block | Moments

# Below this many rows a shard's vote means little.
MIN_AUTO_ROWS = 1000
MIN_AUTO_ROWS_OF_A_CLASS = 100
# With fewer shards, a false group needs the whim of only one or two.
MIN_VOTERS = 5


def moments_bytes(n_features: int) -> int:
    return 8 * (n_features + 1) ** 2


@dataclass(frozen=True)
class ShardPlan:
    n_shards: int
    as_moments: bool


def plan_shards(
    data: Rows, n_shards: int | str, family: Family, available: Resources, rarest: int
) -> ShardPlan:
    """Settle ``n_shards="auto"``, and refuse shards that cannot fit or cannot vote.

    ``rarest`` counts the rows of the rarer class, or all rows where there are no classes.
    """
    n, p = data.n_rows, data.n_features
    n_bytes = data.n_bytes + 24 * n

    def as_moments(count: int) -> bool:
        tall = n / count >= (p if p <= NARROW else 4 * p)
        return family.quadratic and tall and p <= available.max_columns

    if isinstance(n_shards, str):
        meaningful = min(n // max(MIN_AUTO_ROWS, 2 * p), rarest // MIN_AUTO_ROWS_OF_A_CLASS)
        n_shards = min(
            available.n_workers * math.ceil(MIN_VOTERS / available.n_workers), meaningful
        )
        # Of two shards, either one alone would be a majority.
        n_shards = n_shards if n_shards > 2 else 1
        needed = math.ceil(4 * n_bytes / available.task_bytes)
        if not as_moments(n_shards) and needed > n_shards:
            rounds = math.ceil(max(needed, 3) / available.n_workers)
            n_shards = min(available.n_workers * rounds, rarest)
    if n_shards > rarest:
        rows = f"the rarer class has {rarest:,} rows" if rarest < n else f"n_samples={n}"
        raise InputError(f"n_shards={n_shards} leaves some shards with nothing to fit: {rows}.")
    if not as_moments(n_shards):
        needed = math.ceil(4 * n_bytes / available.task_bytes)
        work = f"A shard of {n // n_shards:,} rows and {p:,} columns"
        advice = f"Raise n_shards (--shards) to {needed}"
        available.require(2 * n_bytes / n_shards, work, advice, n_shards)
    return ShardPlan(n_shards, as_moments(n_shards))


@contextmanager
def sharded(
    data: Rows, split: Split, as_moments: bool, available: Resources
) -> Iterator[list[Delayed]]:
    """Yield a task for each shard."""
    count = split.n_shards
    if data.in_memory:
        yield _from_memory(data.block, split, as_moments)
    elif split.seed is None:
        yield _from_neighbouring_chunks(data, split, as_moments)
    elif as_moments and 12 * count * moments_bytes(data.n_features) <= available.task_bytes:
        # No row moves: each chunk gives its part of every shard's moments.
        summed = tree_sum("add-moments", data.map("moments", Call(_cut, split, True, True)))
        yield tasks("shard", Call(_pick), [summed] * count, range(count))
    else:
        # A shard that is only summed may be larger than memory, so it is collected in parts.
        parts = math.ceil(data.n_bytes / count / CHUNK_BYTES) if as_moments else 1
        finish = Call(_finish_part, as_moments)
        with regrouped(data, Call(_route, split, parts), count * parts, available, finish) as found:
            yield [tree_sum("shard", found[k * parts : (k + 1) * parts]) for k in range(count)]


class Pieces(dict[int, Any]):
    """Parts of shards by shard number. Those that are moments can be added up."""

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces({shard: piece + other[shard] for shard, piece in self.items()})

    def __sizeof__(self) -> int:
        return sum(piece.__sizeof__() for piece in self.values())


def moments_by_shard(data: Rows, split: Split, n_threads: int) -> list[Moments]:
    """The moments of all shards, from one pass. Summable in memory are summed on ``n_threads``."""
    if not data.in_memory:
        return list(data.add_up("fold-moments", Call(_cut, split, True, True)).values())
    block = data.block
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(partial(_moments_of, block), _rows_by_shard(block, 0, split)))


def _take(block: Block, rows: np.ndarray, as_moments: bool) -> Shard:
    return _moments_of(block, rows) if as_moments else block[_as_range(rows) or rows]


def _as_range(rows: np.ndarray) -> slice | None:
    """Consecutive rows as a slice, which spares a copy."""
    consecutive = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if consecutive else None


def _moments_of(block: Block, rows: np.ndarray) -> Moments:
    if consecutive := _as_range(rows):
        return block_moments(block[consecutive], True)
    slices = row_slices(len(rows), block.X.shape[1] // 4, min_rows=2048)
    nothing = block_moments(block[:0], True)
    return sum((block_moments(block[rows[part]], True) for part in slices), start=nothing)


def _rows_by_shard(block: Block, start: int, split: Split) -> list[np.ndarray]:
    shards = split.assign(block.y, start)
    sizes = np.bincount(shards, minlength=split.n_shards)
    return np.split(np.argsort(shards, kind="stable"), np.cumsum(sizes)[:-1])


def _cut(block: Block, start: int, split: Split, as_moments: bool, every_shard: bool) -> Pieces:
    rows = _rows_by_shard(block, start, split)
    shards = range(split.n_shards) if every_shard else split.reached_by(start, start + len(block))
    return Pieces({shard: _take(block, rows[shard], as_moments) for shard in shards})


def _pick(pieces: Pieces, shard: int) -> Shard:
    return pieces[shard]


def _join(pieces: list[Block]) -> Block:
    return concatenate(pieces)


def _from_neighbouring_chunks(data: Rows, split: Split, as_moments: bool) -> list[Delayed]:
    chunks = data.map("moments" if as_moments else "read", Call(_cut, split, as_moments, False))
    starts = data.chunk_starts.tolist()
    pairs = [
        (chunk, shard)
        for chunk, start, stop in zip(chunks, starts, starts[1:], strict=False)
        for shard in split.reached_by(start, stop)
    ]
    by_shard: list[list[Delayed]] = [[] for _ in range(split.n_shards)]
    picked = tasks("piece", Call(_pick), *zip(*pairs, strict=True))
    for (_, shard), piece in zip(pairs, picked, strict=True):
        by_shard[shard].append(piece)
    if as_moments:
        return [tree_sum("add-moments", pieces) for pieces in by_shard]
    return tasks("shard", Call(_join), by_shard)


def _from_memory(block: Block, split: Split, as_moments: bool) -> list[Delayed]:
    rows = _rows_by_shard(block, 0, split)
    client = active_client()
    if client is not None:
        return [scatter(client, _take(block, own, as_moments)) for own in rows]
    return tasks("shard", Call(_take_shard, block, rows, as_moments), range(len(rows)))


def _take_shard(shard: int, block: Block, rows: list[np.ndarray], as_moments: bool) -> Shard:
    return _take(block, rows[shard], as_moments)


def _route(block: Block, start: int, split: Split, parts: int) -> np.ndarray:
    return split.assign(block.y, start) * parts + np.arange(start, start + len(block)) % parts


def _finish_part(block: Block, rows: np.ndarray, destination: int, as_moments: bool) -> Shard:
    return block_moments(block, True) if as_moments else block
