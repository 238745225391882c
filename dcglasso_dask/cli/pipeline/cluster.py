"""Starting a local cluster or joining one for the length of a command, and stopping it cleanly."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Self

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from pydantic import StrictBool, field_validator, model_validator

from ...core.settings import Count, Strict
from ...errors import InputError
from ..signals import children_deaf_to_ctrl_c, stops_deferred

if TYPE_CHECKING:
    from distributed import Client


LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787
CONNECT_SECONDS = 5
# Below this a worker's libraries alone come near the share at which Dask pauses it for good.
LEAST_MEMORY = "500MB"


class ClusterSpec(Strict):
    """A scheduler to join, or the settings of a local cluster. With neither, local threads."""

    scheduler: str | None = None
    workers: Count | None = None
    threads_per_worker: Count | None = None
    memory_limit: str | None = None
    dashboard_address: str | None = None
    worker_logs: StrictBool | None = None

    @property
    def is_local(self) -> bool:
        """Whether any setting asks for a local cluster."""
        return bool(self.model_dump(exclude={"scheduler"}, exclude_none=True))

    @field_validator("memory_limit")
    @classmethod
    def _a_size(cls, given: str | None) -> str | None:
        try:
            enough = given is None or parse_bytes(given) >= parse_bytes(LEAST_MEMORY)
        except (ValueError, OverflowError):
            enough = False
        if not enough:
            raise ValueError(f"must be a size such as 2GB, at least {LEAST_MEMORY}; got {given!r}.")
        return given

    @field_validator("dashboard_address", mode="before")
    @classmethod
    def _host_and_port(cls, given: object) -> str | None:
        if given is None:
            return None
        match = re.fullmatch(r"(?:([\w.-]*):)?([0-9]{1,5})", str(given))
        if not match or int(match[2]) >= 2**16:
            raise ValueError(f"must be a port, or HOST:PORT; got {given!r}.")
        # Dask takes ":8787" for every interface. That must be asked for by name: 0.0.0.0:8787.
        return f"{match[1] or LOOPBACK}:{match[2]}"

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler is not None and self.is_local:
            name = next(iter(self.model_dump(exclude={"scheduler"}, exclude_none=True)))
            raise ValueError(
                f"--{name.replace('_', '-')} ({name}) sets up a local cluster, but --scheduler "
                "(scheduler) joins one that is running. Give one or the other."
            )
        return self


@contextmanager
def computing_on(spec: ClusterSpec, log: Callable[[str], None]) -> Iterator[Client | None]:
    """Run the block's Dask work as ``spec`` says. Nothing started here outlives the block."""
    with ExitStack() as stack:
        if spec.scheduler is None and not spec.is_local:
            # Dask's own pool would let tasks go on writing after an interrupt.
            pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.enter_context(dask.config.set(pool=pool))
            yield None
            return

        from distributed import KilledWorker

        if not spec.worker_logs:
            stack.enter_context(_quiet_logs())
        if spec.scheduler is None:
            client = _start(spec, stack)
        else:
            client = _join(spec.scheduler, stack, log)
        log(_describe(client))
        if "dashboard" in client.scheduler_info()["services"]:
            log(f"Dashboard: {client.dashboard_link}")
        try:
            yield client
        except KilledWorker as error:
            raise InputError(
                f"Workers kept dying on the task {error.task}, most likely for lack of memory. "
                "Give them more (--memory-limit); their logs (--worker-logs) tell the cause."
            ) from error


def _start(spec: ClusterSpec, stack: ExitStack) -> Client:
    """Start a local cluster and its client, which ``stack`` closes."""
    from distributed import Client, LocalCluster

    n_workers = spec.workers or max(CPU_COUNT // (spec.threads_per_worker or 1), 1)
    dashboard = spec.dashboard_address or f"{LOOPBACK}:{DASHBOARD_PORT}"
    # A cluster that is half started cannot be closed.
    with stops_deferred(), children_deaf_to_ctrl_c(), warnings.catch_warnings():
        if spec.dashboard_address is None:
            warnings.filterwarnings("ignore", f"Port {DASHBOARD_PORT} is already in use")
        try:
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=spec.threads_per_worker or max(CPU_COUNT // n_workers, 1),
                memory_limit=parse_bytes(spec.memory_limit) if spec.memory_limit else "auto",
                host=LOOPBACK,
                dashboard_address=dashboard,
                silence_logs=logging.WARNING if spec.worker_logs else logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"Cannot start a local cluster with its dashboard at {dashboard}: {error}"
            ) from error
        stack.enter_context(cluster)
        return stack.enter_context(Client(cluster))


def _join(address: str, stack: ExitStack, log: Callable[[str], None]) -> Client:
    """Connect to a running scheduler, wait for a worker, and check the installation."""
    from distributed import Client

    from ...parallel.cluster import check_installation

    try:
        client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {str(error).rstrip('.')}. Check that "
            "`dask scheduler` runs there; it prints its address, such as tcp://HOST:8786."
        ) from error
    if not client.nthreads():
        log(f"Waiting for a worker to join {address}. Start one with `dask worker {address}`.")
        client.wait_for_workers(1)
    check_installation(client)
    return client


def _describe(client: Client) -> str:
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    memory = sum(worker["memory_limit"] or 0 for worker in workers)
    threads = sum(worker["nthreads"] for worker in workers)
    summary = f"Cluster: workers {len(workers)}, threads {threads}"
    return f"{summary}, memory {memory / 1e9:.1f} GB" if memory else summary


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Silence Dask's own log. A task's error reaches the client anyway, and is told once."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "bokeh")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
