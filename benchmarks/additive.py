"""Additive models: against boosting, on many rows, and with shards."""

import json
import os
import subprocess
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
from distributed import get_client

from dcglasso_dask import GAMRegressor

from .cluster import cost_of
from .in_memory import PEERS_PYTHON, ROOT
from .page import Table, duration
from .public_tables import TABLES, fitted_additive, load
from .timing import best_of

# On the larger tables EBM takes from ten minutes to hours.
EBM_TABLES = ("bike", "california", "adult")
ROWS_PER_FILE = 500_000


def _peer(peer: str, name: str, data: Path) -> tuple[float, float]:
    command = [PEERS_PYTHON, "-m", "benchmarks.boosting", peer, name, data]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def additive(folder: Path) -> Iterator[Table]:
    if "DCGLASSO_DATA" not in os.environ:
        print("The public tables are left out: set DCGLASSO_DATA to the folder that holds them.")
        return
    warnings.simplefilter("ignore")
    data = Path(os.environ["DCGLASSO_DATA"])
    header = ["Table, rows", "Ours", "With triples", "LightGBM", "EBM"]
    table = Table("additive", [*header, "LightGBM's time over ours", "EBM's time over ours"])
    for name in TABLES:
        task, found = load(name, data), []
        for max_order in (2, 3):
            seconds, (_, predict) = best_of(partial(fitted_additive, task, max_order))
            found.append((task.explained(predict(task.test)), seconds))
        found.append(_peer("lightgbm", name, data))
        found.append(_peer("ebm", name, data) if name in EBM_TABLES else None)
        cells = [f"{run[0]:.4f} ({duration(run[1])})" if run else "not run" for run in found]
        ratios = [f"**{run[1] / found[0][1]:.1f}×**" if run else "" for run in found[2:]]
        table.add(f"{name}, {len(task.train):,}", *cells, *ratios)
    yield table


def _simulated(seed: int, n_rows: int = ROWS_PER_FILE) -> tuple[pd.DataFrame, np.ndarray]:
    """Nine columns, of which `twin` is correlated 0.999 with `a`; and the true mean of y."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.standard_normal((n_rows, 6), np.float32), columns=[*"abcdef"])
    rows["twin"] = rows.a + 0.045 * rng.standard_normal(n_rows, np.float32)
    town, hour = rng.integers(200, size=n_rows), rng.integers(24, size=n_rows)
    rows["town"] = pd.Categorical.from_codes(town, [f"town {k}" for k in range(200)])
    rows["hour"] = hour
    mean = np.sin(2 * rows.a) + 0.5 * np.tanh(rows.twin) + 0.3 * np.abs(rows.b) + 0.3 * np.sin(town)
    mean += 0.3 * rows.b * np.tanh(rows.c) + 0.4 * np.sin(hour / 4) * (rows.d > 0)
    mean += 0.02 * rows.c * rows.e
    return rows.assign(y=mean + rng.standard_normal(n_rows)), mean.to_numpy()


def _write(seed: int, folder: Path) -> None:
    _simulated(seed)[0].to_parquet(folder / f"{seed:04}.parquet")


def _fit_and_count_passes(paths: list[Path]) -> tuple[GAMRegressor, int]:
    before = len(get_client().get_events("dcglasso"))
    model = GAMRegressor().fit(paths, "y")
    events = get_client().get_events("dcglasso")[before:]
    return model, sum(event["status"] == "finished" for _, event in events)


def additive_at_scale(folder: Path) -> Iterator[Table]:
    sizes = [3_000_000, 30_000_000, 100_000_000]
    dask.compute(*(dask.delayed(_write)(k, folder) for k in range(sizes[-1] // ROWS_PER_FILE)))
    paths = sorted(folder.glob("*.parquet"))
    new, mean = _simulated(len(paths))
    GAMRegressor().fit(new[:5000], "y")
    header = ["Rows", "Time", "Passes", "Memory, worker / client", "Restarts", "Interactions"]
    table = Table("additive-at-scale", [*header, "RMSE against the true mean"])
    for n_rows in sizes:
        cost = cost_of(partial(_fit_and_count_passes, paths[: n_rows // ROWS_PER_FILE]))
        model, n_passes = cost.result
        interactions = ", ".join(term for term in model.selected_groups_ if ":" in term)
        error = np.sqrt(np.mean((model.predict(new) - mean) ** 2))
        table.add(
            f"{n_rows:,}", duration(cost.seconds), n_passes, cost.memory, cost.restarts,
            interactions, f"{error:.4f}",
        )  # fmt: skip
    yield table


def additive_and_shards(folder: Path) -> Iterator[Table]:
    """Whether shards help: one as the start of the passes, and several that vote on the pairs."""
    if "DCGLASSO_DATA" not in os.environ:
        return
    warnings.simplefilter("ignore")
    header = ["Table", "All rows in memory", "An eighth alone", "An eighth, then passes"]
    table = Table("additive-and-shards", [*header, "Eight shards vote on the pairs"])
    for name in ("diamonds", "flights", "fremtpl2"):
        task = load(name, Path(os.environ["DCGLASSO_DATA"]))
        shards = [replace(task, train=task.train[k::8]) for k in range(8)]
        of_shards = [fitted_additive(shard) for shard in shards]
        votes = Counter(term for model, _ in of_shards for term in model.selected_groups_)
        voted = [term for term, count in votes.items() if ":" in term and count >= 4]
        with patch("dcglasso_dask.methods.additive.SAMPLE_ROWS", len(task.train) // 8):
            refined = fitted_additive(task)
        fits = (
            fitted_additive(task),
            of_shards[0],
            refined,
            fitted_additive(task, interactions=voted),
        )
        cells = [f"{task.explained(predict(task.test)):.4f}" for _, predict in fits]
        cells[2] += f" in {refined[0].result_.attrs['passes']} passes"
        table.add(name, *cells)
    yield table
