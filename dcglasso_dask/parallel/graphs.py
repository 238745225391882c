"""Small pieces for building graphs, and the one place that runs them."""

from __future__ import annotations

import operator
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import TYPE_CHECKING, Any, cast

import dask
import dask.array as da
import numpy as np
from dask import delayed
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..core.library_shims import count_tasks
from .cluster import active_client, explaining_failures, inside_task
from .progress import ProgressLine
from .threads import one_blas_thread

if TYPE_CHECKING:
    from distributed import Client

# The number of terms that one task of `tree_sum` adds.
FAN_IN = 4
EVENT_TOPIC = "dcglasso"


def unique(label: str) -> str:
    """A task name that the dashboard shows as ``label``."""
    return f"{label}-{uuid.uuid4().hex}"


class Call:
    """A function with its trailing arguments, which Dask neither inspects nor hashes.

    ``Call(f, c, d)(a, b)`` is ``f(a, b, c, d)``, with BLAS held to one thread.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args

    def __call__(self, *leading: Any) -> Any:
        with one_blas_thread():
            return self.function(*leading, *self.args)

    def shared(self) -> Delayed:
        """This call as a separate task, so that its arguments stand in the graph once."""
        return delayed(self, name=unique("settings"), traverse=False)


def invoke(call: Call, *leading: Any) -> Any:
    """The body of a task whose `Call` is the result of another task."""
    return call(*leading)


def tasks(label: str, call: Call, *inputs: Sequence[Any]) -> list[Delayed]:
    """A task ``call(a, b, ...)`` for each ``a, b, ...`` in ``zip(*inputs)``.

    The tasks' keys are ``(label-token, position)``.
    """
    name = unique(label)
    shared = call.shared()
    task = delayed(invoke, name=label)
    return [
        task(shared, *leading, dask_key_name=(name, position))
        for position, leading in enumerate(zip(*inputs, strict=True))
    ]


def _add(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def tree_sum(label: str, terms: Sequence[Delayed]) -> Delayed:
    """Add up ``terms`` a few at a time. The order is fixed, and so is the rounding."""
    task = delayed(_add, name=label)
    while len(terms) > 1:
        name = unique(label)
        terms = [
            task(*terms[first : first + FAN_IN], dask_key_name=(name, first))
            for first in range(0, len(terms), FAN_IN)
        ]
    return terms[0]


def gather(label: str, *items: Any) -> Delayed:
    """One task that yields a tuple of ``items``, each a task or a list of tasks."""
    return delayed(tuple, name=label)(list(items), dask_key_name=unique(label))


def as_array(label: str, items: Sequence[Delayed]) -> da.Array:
    """A dask array with one of ``items`` for each block, for ``map_blocks`` and ``persist``."""
    name = unique(label)
    layer: dict[Any, Any] = {(name, position): item.key for position, item in enumerate(items)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, items))
    return da.Array(graph, name, chunks=((1,) * len(items),), meta=np.empty(0, dtype=object))


def scatter(client: Client, value: Any) -> Delayed:
    """Send ``value`` to a worker directly, which keeps it out of the graph."""
    return delayed(client.scatter([value], hash=False)[0], name=unique("input"))


def run(stage: str, result: Delayed) -> Any:
    """Compute ``result``, with a progress line, and on a cluster a span and events."""
    return run_and_keep(stage, result)[0]


def run_and_keep(stage: str, result: Delayed, *kept: Any) -> tuple[Any, ...]:
    """Like `run`, and persist the collections ``kept`` in the same pass.

    Return the value of ``result``, followed by the persisted collections.
    """
    client = active_client()
    with ProgressLine(stage) as line:
        if client is not None:
            with explaining_failures(client):
                return _run_on_cluster(client, line, result, kept)
        options = {"optimize_graph": False, "scheduler": "sync" if inside_task() else None}

        def count(key: Any, graph: Any, state: dict[str, Any]) -> None:
            done = len(state["finished"])
            line.update(done, done + sum(len(state[s]) for s in ("ready", "waiting", "running")))

        callbacks = [(None, None, count, None, None), *Callback.active]  # before each task
        with one_blas_thread():
            result, *persisted = dask.persist(result, *kept, callbacks=callbacks, **options)
        return result.compute(scheduler="sync", callbacks=[]), *persisted


def _run_on_cluster(
    client: Client, line: ProgressLine, result: Delayed, kept: tuple[Any, ...]
) -> tuple[Any, ...]:
    from distributed import futures_of, span, wait

    started = time.monotonic()

    def log(status: str) -> None:
        seconds = round(time.monotonic() - started, 3)
        client.log_event(EVENT_TOPIC, {"stage": line.label, "status": status, "seconds": seconds})

    log("started")
    with span(line.label):
        result, *persisted = client.persist([result, *kept], optimize_graph=False)
    (future,) = futures_of(result)
    try:
        while line.enabled and not future.done():
            try:
                wait(future, timeout=0.5)
            except TimeoutError:
                line.update(*client.run_on_scheduler(count_tasks, future.key))
        value = future.result()
    except BaseException:
        # A traceback that is kept, as notebooks do, would otherwise keep the work running.
        future.release()
        if client.status == "running":
            with suppress(OSError):
                log("failed")
        raise
    log("finished")
    return value, *persisted
