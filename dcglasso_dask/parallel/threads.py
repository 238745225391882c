"""Passes over rows in memory, on several threads and with no Dask graph."""

import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import pairwise
from typing import Any

from ..matrices.base import Matrix
from ..matrices.block import Block, Summable, Total

# A thread needs this many values, and rows, to be worth starting.
MIN_VALUES, MIN_ROWS = 500_000, 500


def useful_threads(X: Matrix, available: int) -> int:
    n_rows = X.shape[0]
    return max(min(available, n_rows * X.slab_width(None) // MIN_VALUES, n_rows // MIN_ROWS), 1)


class ThreadedRows:
    """One range of rows a thread. This beats BLAS's threads, which share only the products."""

    def __init__(self, block: Block, n_threads: int) -> None:
        cuts = [len(block) * k // n_threads for k in range(n_threads + 1)]
        self.blocks = [block[start:stop] for start, stop in pairwise(cuts)]
        self.sample = block.X
        # Its threads end when it is collected.
        self._pool = ThreadPoolExecutor(n_threads)

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        parts = self._pool.map(lambda block: function(block, *args), self.blocks)
        return reduce(operator.add, parts)


def threaded(block: Block, n_threads: int) -> Summable:
    return block if n_threads == 1 else ThreadedRows(block, n_threads)
