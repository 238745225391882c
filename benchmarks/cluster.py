"""Two workers of 1 GB, and what a piece of work costs on them."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster

from dcglasso_dask import DCGroupLasso

from .timing import timed


@contextmanager
def small_cluster(memory_limit: str = "1GB") -> Iterator[Client]:
    """Fresh workers that have imported the package and loaded its kernels."""
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": memory_limit}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **settings) as cluster,
        Client(cluster) as client,
    ):
        X = np.random.default_rng(0).normal(size=(800, 4))
        DCGroupLasso(n_shards=8).fit(X, X[:, 0] + X[::-1, 1])
        yield client


@dataclass(frozen=True)
class Cost:
    seconds: float
    worker_bytes: int
    client_bytes: int
    restarts: int
    result: Any

    @property
    def memory(self) -> str:
        return f"{self.worker_bytes / 1e6:.0f} / {self.client_bytes / 1e6:.0f} MB"


def cost_of(work: Callable[[], Any], memory_limit: str = "1GB") -> Cost:
    """Run on a fresh cluster. Memory is the highest resident size, sampled 50 times a second."""

    with small_cluster(memory_limit) as client:
        before = set(client.run(os.getpid).values())
        processes = [psutil.Process(pid) for pid in (os.getpid(), *before)]
        peaks, done = np.zeros(len(processes), dtype=int), threading.Event()

        def watch() -> None:
            while not done.wait(0.02):
                sizes = [p.memory_info().rss if p.is_running() else 0 for p in processes]
                np.maximum(peaks, sizes, out=peaks)

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            seconds, result = timed(work)
        finally:
            done.set()
            watcher.join()
        restarts = len(before - set(client.run(os.getpid).values()))
    return Cost(seconds, peaks[1:].max(), peaks[0], restarts, result)
