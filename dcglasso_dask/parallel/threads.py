"""Threads: locks for unsafe libraries, the limit on BLAS, and passes over rows in memory."""

import operator
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import LibController, ThreadpoolController

from ..matrices.base import Matrix
from ..matrices.block import Block, Summable, Total

# NumPy parses a file's header with `ast`, which fails in Python 3.11 if two threads use it at once.
NPY_HEADER_LOCK = threading.Lock()

# Dask's and Matplotlib's settings are one for the process. Threads that overlap in changing them
# for a while would restore each other's changes for good.
SETTINGS_LOCK = threading.RLock()


_lock = threading.Lock()
_users = 0
_original: list[int] = []


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def blas_threads() -> int:
    """The number of threads that BLAS may use at present."""
    return max((library.num_threads or 1 for library in _libraries()), default=1)


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # Recent threadpoolctl heeds only the thread that set the limit, until that one lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread.

    The limit may hold for the whole process, so only the last thread to leave restores it.
    """
    global _users, _original
    with _lock:
        if not _users:
            _original = [library.num_threads for library in _libraries()]
        _users += 1
        _set_threads([1] * len(_original))
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_threads(_original)


# A thread needs this many values, and rows, to be worth starting.
MIN_VALUES, MIN_ROWS = 500_000, 500


def useful_threads(X: Matrix, available: int, n_rows: int) -> int:
    """How many of the ``available`` threads a pass over so many rows like X can keep busy."""
    return max(min(available, n_rows * X.tile_width(None) // MIN_VALUES, n_rows // MIN_ROWS), 1)


class ThreadedRows:
    """Rows in memory, as a `Summable` that gives one range of rows to each thread.

    This beats BLAS's threads, which share only the matrix products.
    """

    def __init__(self, block: Block, n_threads: int) -> None:
        cuts = [len(block) * k // n_threads for k in range(n_threads + 1)]
        self.blocks = [block[start:stop] for start, stop in pairwise(cuts)]
        self.sample = block.X
        # Its threads end when it is collected.
        self._pool = ThreadPoolExecutor(n_threads)

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        """Make one pass: the sum of ``function(block, *args)`` over the threads' blocks."""
        parts = self._pool.map(lambda block: function(block, *args), self.blocks)
        return reduce(operator.add, parts)


def threaded(block: Block, n_threads: int) -> Summable:
    """The block as a `Summable` whose passes use ``n_threads`` threads."""
    return block if n_threads == 1 else ThreadedRows(block, n_threads)
