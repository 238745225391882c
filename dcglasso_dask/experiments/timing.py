"""Timing a fit on one thread, as a whole and shard by shard."""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from scipy import sparse

from ..errors import FitWarning
from ..estimators import DCGroupLasso, DCLogisticGroupLasso
from ..parallel.blas import one_blas_thread

# The tasks that a shard's own machine would run. Their keys are (label-token, shard).
SHARD_TASKS = ("shard", "local-fit", "refit")


class _ShardClock(Callback):
    def __init__(self) -> None:
        super().__init__()
        self.seconds: dict[int, float] = defaultdict(float)

    def _pretask(self, key: Any, *_: Any) -> None:
        self._began = time.thread_time()

    def _posttask(self, key: Any, *_: Any) -> None:
        if isinstance(key, tuple) and key[0].rpartition("-")[0] in SHARD_TASKS:
            self.seconds[key[1]] += time.thread_time() - self._began


@contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Run the block's fits on this thread alone, and fill in the times when it ends.

    Fit warnings are silenced: what they would say is among the measures.
    """
    times: dict[str, float] = {}
    clock = _ShardClock()
    with dask.config.set(scheduler="sync"), one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        _load_kernels()
        wall, cpu = time.perf_counter(), time.thread_time()
        with clock:
            yield times
        times["wall_seconds"] = time.perf_counter() - wall
        times["cpu_seconds"] = time.thread_time() - cpu
    if clock.seconds:
        times["slowest_shard_cpu_seconds"] = max(clock.seconds.values())


@cache
def _load_kernels() -> None:
    """Keep Numba's compilation out of the first timing."""
    X = np.eye(40)[np.arange(400) % 40]
    y = np.random.default_rng(0).random(400) < X @ np.linspace(0.2, 0.8, 40)
    DCGroupLasso(np.arange(40) // 4, n_shards=1, n_alphas=5).fit(X, y.astype(float))
    DCLogisticGroupLasso(np.arange(40) // 4, n_shards=1, n_alphas=5).fit(sparse.csr_array(X), y)
