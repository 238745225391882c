"""What there is to compute with: the active client, its workers and their memory."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

import dask
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import format_bytes
from fsspec import AbstractFileSystem

from .._version import __version__
from ..core.library_shims import lost_its_input
from ..errors import InputError, list_some
from ..solver.settings import GRAM_COPIES

if TYPE_CHECKING:
    from distributed import Client

# What a worker holds before any data: Python, Dask, NumPy, SciPy and Numba.
IDLE_WORKER_BYTES = 250e6
# Dask starts to spill at this share of a worker's limit, and pauses the worker soon after.
USABLE_SHARE = 0.7

_Result = TypeVar("_Result")
# The addresses of the processes that are known to have the package.
_checked: WeakKeyDictionary[Client, set[str]] = WeakKeyDictionary()


class LostInputError(InputError):
    """A worker died with data that was scattered to it, of which Dask has no copy."""


def inside_task() -> bool:
    """Whether this code runs on a worker, as a fit inside dask-ml's search does."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def active_client() -> Client | None:
    """The client that ``dask.compute`` would use here, if any, once it is known to be usable."""
    if inside_task() or not (dask.config.get("scheduler", None) or "distributed" in sys.modules):
        return None
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    if not isinstance(owner, Client):
        return None
    _require_connection(owner)
    check_installation(owner)
    return owner


def seen_by_workers(client: Client, fs: AbstractFileSystem, path: str) -> bool:
    """Whether there are workers, and each finds a path on the file system."""
    answers = client.run(_exists, fs, path, on_error="return")
    return bool(answers) and all(answer is True for answer in answers.values())


def _exists(fs: AbstractFileSystem, path: str) -> bool:
    # Sent by itself, a remote file system's method arrives as a coroutine, on the wrong event loop.
    return fs.exists(path)


@dataclass(frozen=True)
class Resources:
    """The workers, threads and memory of a cluster, or of this machine."""

    n_workers: int
    n_threads: int  # of all workers together
    task_bytes: float  # what one task may hold
    threads_per_worker: int = 1

    @property
    def max_columns(self) -> int:
        """The most columns whose Gram matrix a task can work with."""
        return int(math.sqrt(self.task_bytes / (8 * GRAM_COPIES)))

    @property
    def total_bytes(self) -> float:
        """What the tasks of all threads may hold together."""
        return self.task_bytes * self.n_threads

    def can_keep(self, n_bytes: float) -> bool:
        """Whether this much can stay in memory between passes and leave the tasks their room."""
        return n_bytes <= 0.25 * self.total_bytes

    def require(self, n_bytes: float, work: str, advice: str, n_tasks: float = math.inf) -> None:
        """Refuse ``n_tasks`` tasks of ``n_bytes`` each that cannot fit, before they start.

        The error names the ``work``, and gives ``advice`` as the remedy.
        """
        # Threads that have no task leave their share to the others.
        room = self.task_bytes * max(self.threads_per_worker / n_tasks, 1)
        if n_bytes > room:
            raise InputError(
                f"{work} needs about {format_bytes(int(n_bytes))}, but a worker thread has "
                f"{format_bytes(int(room))} to spare. {advice}, or give the workers "
                "more memory (--memory-limit)."
            )


@cache
def local_resources() -> Resources:
    """This machine's resources, with each core counted as a worker."""
    from distributed.system import MEMORY_LIMIT

    return Resources(CPU_COUNT, CPU_COUNT, 0.6 * MEMORY_LIMIT / CPU_COUNT, CPU_COUNT)


def resources() -> Resources:
    """The active cluster's resources, or this machine's."""
    client = active_client()
    if client is None:
        return local_resources()
    workers = client.scheduler_info(n_workers=-1)["workers"]
    if not workers:
        return local_resources()
    threads = [worker["nthreads"] for worker in workers.values()]
    spare = [_spare_bytes(at, w["memory_limit"]) / w["nthreads"] for at, w in workers.items()]
    return Resources(len(workers), sum(threads), min(spare), min(threads))


def _spare_bytes(address: str, limit: float | None) -> float:
    limit = limit or local_resources().task_bytes
    if USABLE_SHARE * limit < IDLE_WORKER_BYTES:
        raise InputError(
            f"The worker {address} has a memory limit of {format_bytes(int(limit))}, but its "
            f"libraries alone take about {format_bytes(int(IDLE_WORKER_BYTES))}, so Dask would "
            "pause it for good. Give each worker at least 500MB (--memory-limit)."
        )
    return max(USABLE_SHARE * limit - IDLE_WORKER_BYTES, 0.15 * limit)


def check_installation(client: Client) -> None:
    """Refuse a cluster that lacks this version of the package. Each process is asked once."""

    def installed() -> str:  # a closure, so that it travels to processes that lack the package
        try:
            return __import__("dcglasso_dask").__version__
        except (ImportError, AttributeError):
            return "not installed"

    checked, versions = _checked.setdefault(client, set()), {}
    if "the scheduler" not in checked:
        versions["the scheduler"] = client.run_on_scheduler(installed)
    if not (workers := client.nthreads()):
        # An adaptive cluster starts workers only once it has tasks, so this is no error.
        message = "The cluster has no worker yet. The work is sized for this machine, and waits."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    if new := [address for address in workers if f"worker {address}" not in checked]:
        answers = client.run(installed, workers=new, on_error="ignore")
        versions |= {f"worker {address}": found for address, found in answers.items()}
    if wrong := [f"{name}: {found}" for name, found in versions.items() if found != __version__]:
        raise InputError(
            f"Every process of the cluster needs dcglasso-dask {__version__}. Install it there "
            f"and restart them. Found {list_some(wrong, 4)}."
        )
    checked.update(versions)


def _require_connection(client: Client) -> None:
    if client.status != "running":
        raise InputError(
            "The connection to the Dask scheduler is lost. Check that it still runs, and connect "
            "again. A fit with checkpoint= (--checkpoint) then resumes."
        )


@contextmanager
def explaining_failures(client: Client) -> Iterator[None]:
    """Explain a failure by a lost scheduler, a worker of another version, or lost input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        _require_connection(client)
        check_installation(client)
        if lost_its_input(error):
            raise LostInputError(
                "A worker died with rows that the client had sent to it. Run the step again."
            ) from error
        raise


def resending_lost_input(attempt: Callable[[], _Result]) -> _Result:
    """Call ``attempt``, and again after a `LostInputError`."""
    for _ in range(dask.config.get("distributed.scheduler.allowed-failures", 3)):
        with suppress(LostInputError):
            return attempt()
    return attempt()
