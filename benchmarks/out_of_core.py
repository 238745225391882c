"""Fits of a 4.8 GB store against a bare pass, 1,000 shards, very wide data, and dask-ml."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    open_design,
    write_design,
)
from dcglasso_dask.parallel.graphs import EVENT_TOPIC

from .cluster import cost_of, small_cluster
from .large_data import labels, sorted_rows, true_groups
from .page import Table, duration
from .timing import timed


def make_store(
    path: Path, n_rows: int, n_features: int = 300, dtype: type = np.float64, **settings: Any
) -> Path:
    rows = sorted_rows(n_rows, n_features, dtype)
    with small_cluster():
        write_design(path, rows[:, :-1], rows[:, -1], groups=labels(n_features), **settings)
    return path


def bare_pass(X: da.Array) -> np.ndarray:
    """Read each chunk and add up its ``X'X``. This is quicker than Dask's own ``X.T @ X``."""
    p = X.shape[1]
    grams = X.map_blocks(
        lambda block: (block.T @ block)[None], new_axis=0, chunks=(1, 1, p), dtype=float
    )
    return grams.sum(axis=1).compute()


def vote(folder: Path) -> Iterator[Table]:
    design = open_design(make_store(folder / "tall.zarr", 1_000_000))
    works = {
        "`DCGroupLasso()`": lambda: DCGroupLasso().fit(design),
        "`DCLogisticGroupLasso()`": lambda: DCLogisticGroupLasso().fit(design.X, design.y > 0),
        "`LogisticGroupLasso()`": lambda: LogisticGroupLasso().fit(design.X, design.y > 0),
    }
    runs = [{name: cost_of(work) for name, work in works.items()} for _ in range(2)]
    costs = {
        name: min((run[name] for run in runs), key=lambda cost: cost.seconds) for name in works
    }
    squares, _, exact = (cost.seconds for cost in costs.values())
    header = ["Fit", "Time", "Over the least-squares vote", "Over the exact logistic fit"]
    table = Table("vote", [*header, "Peak memory: worker / client", "False groups"])
    for name, cost in costs.items():
        ratios = (f"{cost.seconds / other:.2f}×" for other in (squares, exact))
        false = set(cost.result.selected_groups_) ^ set(true_groups(300))
        table.add(name, duration(cost.seconds), *ratios, cost.memory, len(false))
    yield table


def one_pass(folder: Path) -> Iterator[Table]:
    store = make_store(folder / "tall.zarr", 2_000_000)
    works = {
        "A bare Dask pass: read, and `X'X`": lambda: bare_pass(da.from_zarr(str(store / "X"))),
        "`DCGroupLasso()`": lambda: DCGroupLasso().fit(store),
        "`DCGroupLasso(n_shards=20, refine=True)`": lambda: DCGroupLasso(
            n_shards=20, refine=True
        ).fit(store),
        '`GroupLasso(alpha="cv")`': lambda: GroupLasso(alpha="cv").fit(store),
    }
    with small_cluster():
        # Taking turns spreads any drift of the machine over all of them.
        times = np.min([[timed(work)[0] for work in works.values()] for _ in range(3)], axis=0)
    table = Table("one-pass", ["Work", "Time", "Over the bare pass"])
    for name, seconds in zip(works, times, strict=True):
        table.add(name, duration(seconds), f"{seconds / times[0]:.2f}")
    yield table
    yield from _many_shards(store)


def _many_shards(store: Path) -> Iterator[Table]:
    load = Table("shards", ["Shards", "Time", "Tasks", "Scheduler's processor time", "Its share"])
    moved = Table("traffic", ["Shards", "Stage", "Time", "Between workers", "To the client"])
    for n_shards in (10, 1000):
        with small_cluster() as client:
            since = time.time()
            before = np.array(client.run_on_scheduler(_scheduler_counters))
            seconds = timed(lambda n=n_shards: DCGroupLasso(n_shards=n).fit(store))[0]
            busy, n_tasks = np.array(client.run_on_scheduler(_scheduler_counters)) - before
            load.add(
                f"{n_shards:,}",
                duration(seconds),
                f"{n_tasks:,.0f}",
                duration(busy),
                f"{busy / seconds:.0%}",
            )
            for stage in _traffic(client, since):
                moved.add(f"{n_shards:,}", *stage)
    yield from (load, moved)


def _scheduler_counters(dask_scheduler: Any) -> tuple[float, int]:
    return time.thread_time(), dask_scheduler.n_tasks


def _traffic(client: Client, since: float) -> Iterator[tuple[str, ...]]:
    logs = client.run(lambda dask_worker: list(dask_worker.transfer_outgoing_log))
    sent = [entry for log in logs.values() for entry in log]
    events = [entry for entry in client.get_events(EVENT_TOPIC) if entry[0] >= since]
    for (start, _), (stop, event) in zip(events[::2], events[1::2], strict=True):
        in_stage = [entry for entry in sent if start <= entry["start"] <= stop]
        sizes = [
            sum(e["compressed"] for e in in_stage if (e["who"] in logs) == peer)
            for peer in (True, False)
        ]
        yield (
            event["stage"],
            duration(event["seconds"]),
            *(f"{size / 1e6:.3g} MB" for size in sizes),
        )


def wide(folder: Path) -> Iterator[Table]:
    store = make_store(folder / "wide.zarr", 20_000, 60_000, np.float32)
    header = [
        "Work",
        "Time",
        "Peak memory: worker / client",
        "Restarts",
        "True groups of 10",
        "False groups",
    ]
    table, true = Table("wide", header), set(true_groups(60_000))
    for model in (DCGroupLasso(refine=True), GroupLasso()):
        cost = cost_of(lambda model=model: model.fit(store))
        found = set(model.selected_groups_)
        table.add(
            f"`{model}`",
            duration(cost.seconds),
            cost.memory,
            cost.restarts,
            len(found & true),
            len(found - true),
        )
    yield table
