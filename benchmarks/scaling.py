"""Time and peak memory as the data grows tenfold, and the ingestion of a large CSV file."""

import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dcglasso_dask import DCGroupLasso, DCLogisticGroupLasso, open_design, write_design
from dcglasso_dask.stores.predictions import write_predictions

from .cluster import Cost, cost_of, small_cluster
from .large_data import labels, sorted_rows, true_groups, write_csv, write_parquet_folder
from .out_of_core import make_store
from .page import Table, duration

ROWS_A_GIGABYTE = 10**9 // (300 * 8)


def _growth_table(name: str, sizes: list[str], costs: list[dict[str, Cost]]) -> Table:
    memory = [f"Peak memory at {size}: worker / client" for size in sizes]
    table = Table(
        name, ["Work", *(f"Time at {size}" for size in sizes), "Ratio", *memory, "Restarts"]
    )
    for work in costs[0]:
        small, large = (by_work[work] for by_work in costs)
        table.add(
            work, duration(small.seconds), duration(large.seconds),
            f"{large.seconds / small.seconds:.1f}", small.memory, large.memory,
            small.restarts + large.restarts,
        )  # fmt: skip
    return table


def _leave_the_file_cache(folder: Path) -> None:
    """Otherwise the small data would be read from memory, and the large from disk."""
    os.sync()
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _costs_at(gigabytes: float, folder: Path) -> dict[str, Cost]:
    n_rows, costs = int(gigabytes * ROWS_A_GIGABYTE), {}
    store = folder / "design.zarr"

    def measure(name: str, work: Callable[[], Any]) -> Any:
        _leave_the_file_cache(folder)
        costs[name] = cost = cost_of(work)
        print(f"{gigabytes} GB, {name}: {duration(cost.seconds)}, {cost.memory}", flush=True)
        return cost.result

    def fit(name: str, kind: Any) -> Any:
        design = open_design(store)
        y = design.y if kind is DCGroupLasso else design.y > 0
        model = measure(name, lambda: kind().fit(design.X, y))
        if not set(true_groups(300)) <= set(model.selected_groups_):
            raise AssertionError(f"{name} selected {model.selected_groups_}.")
        return model

    make_store(store, n_rows)
    model = fit("Gaussian fit", DCGroupLasso)
    measure(
        "Predict to Parquet",
        lambda: write_predictions(
            folder / "out.parquet", {"prediction": model.predict(store)}, overwrite=True
        ),
    )
    fit("Logistic fit", DCLogisticGroupLasso)
    shutil.rmtree(store)
    make_store(store, n_rows, shuffle=False)
    fit("Gaussian fit, store sorted by y", DCGroupLasso)
    fit("Logistic fit, store sorted by y", DCLogisticGroupLasso)
    shutil.rmtree(store)
    return costs


def ingest(folder: Path) -> Iterator[Table]:
    def cost_at(gigabytes: float) -> dict[str, Cost]:
        tables, store = folder / "tables", folder / "design.zarr"
        with small_cluster():
            write_parquet_folder(sorted_rows(int(gigabytes * ROWS_A_GIGABYTE)), tables)
        _leave_the_file_cache(folder)

        def work() -> None:
            write_design(store, tables, "y", groups=labels(300))
            os.sync()  # Or else only the small store could wait in memory.

        cost = cost_of(work)
        shutil.rmtree(tables)
        shutil.rmtree(store)
        return {"Ingest Parquet, with the shuffle": cost}

    yield _growth_table("ingest", ["2 GB", "20 GB"], [cost_at(2), cost_at(20)])


def scaling(folder: Path) -> Iterator[Table]:
    yield _growth_table("scaling", ["2 GB", "20 GB"], [_costs_at(size, folder) for size in (2, 20)])


def csv(folder: Path) -> Iterator[Table]:
    def cost_at(n_bytes: float) -> dict[str, Cost]:
        source, store = folder / "table.csv", folder / "design.zarr"
        write_csv(source, n_bytes)
        return {"Ingest CSV": cost_of(lambda: write_design(store, source, "y", overwrite=True))}

    yield _growth_table("csv", ["0.5 GB", "2 GB"], [cost_at(0.5e9), cost_at(2e9)])
