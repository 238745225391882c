"""What there is to compute with: the active client, its workers and their memory."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import dask
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from .._version import __version__
from ..errors import InputError, list_some

if TYPE_CHECKING:
    from distributed import Client

# What a worker holds before any data: Python, Dask, NumPy, SciPy and Numba.
IDLE_WORKER_BYTES = 250e6
# Gram matrices that a solver or a reduction holds at once.
GRAM_COPIES = 7


def inside_task() -> bool:
    """Whether this code runs on a worker, as a fit inside dask-ml's search does."""
    if "distributed" not in sys.modules:
        return False
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state") and hasattr(thread_state, "key")


def active_client() -> Client | None:
    """The client that ``dask.compute`` would use here, if any."""
    if inside_task() or not (dask.config.get("scheduler", None) or "distributed" in sys.modules):
        return None
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


@dataclass(frozen=True)
class Resources:
    n_workers: int
    n_threads: int
    task_bytes: float  # what one task may hold

    @property
    def max_columns(self) -> int:
        """The most columns whose Gram matrix a task can work with."""
        return int(math.sqrt(self.task_bytes / (8 * GRAM_COPIES)))

    def can_keep(self, n_bytes: float) -> bool:
        """Whether this much can stay in memory between passes and leave the tasks their room."""
        return n_bytes <= 0.25 * self.task_bytes * self.n_threads

    def require(self, n_bytes: float, work: str, advice: str) -> None:
        """Refuse work that cannot fit, before it starts."""
        if n_bytes > self.task_bytes:
            raise InputError(
                f"{work} needs about {format_bytes(int(n_bytes))}, but a worker thread has "
                f"{format_bytes(int(self.task_bytes))} to spare. {advice}, or give the workers "
                "more memory (--memory-limit)."
            )


@cache
def local_resources() -> Resources:
    from distributed.system import MEMORY_LIMIT

    return Resources(CPU_COUNT, CPU_COUNT, 0.6 * MEMORY_LIMIT / CPU_COUNT)


def resources() -> Resources:
    """The active cluster's resources, or this machine's. Checks that the workers can run us."""
    client = active_client()
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []
    if client is None or not workers:
        return local_resources()
    check_installation(client)
    spare = []
    for worker in workers:
        limit = worker["memory_limit"] or local_resources().task_bytes
        # Dask starts to spill at 70 % of a worker's limit.
        spare.append(max(0.7 * limit - IDLE_WORKER_BYTES, 0.15 * limit) / worker["nthreads"])
    return Resources(len(workers), sum(worker["nthreads"] for worker in workers), min(spare))


def check_installation(client: Client) -> None:
    def installed() -> str:  # a closure, so that it travels to processes that lack the package
        try:
            return __import__("dcglasso_dask").__version__
        except ImportError:
            return "not installed"

    versions = {f"worker {at}": v for at, v in client.run(installed, on_error="ignore").items()}
    versions["the scheduler"] = client.run_on_scheduler(installed)
    wrong = [f"{name}: {found}" for name, found in versions.items() if found != __version__]
    if wrong:
        raise InputError(
            f"Every process of the cluster needs dcglasso-dask {__version__}. Install it there "
            f"and restart them. Found {list_some(wrong, 4)}."
        )
