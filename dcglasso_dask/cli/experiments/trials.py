"""An experiment's units of work: one timed fit of one algorithm, kept in a file once finished."""

import hashlib
import json
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from scipy import sparse

from ..._version import __version__
from ...errors import FitWarning
from ...estimators import DCGroupLasso, DCLogisticGroupLasso
from ...parallel.threads import one_blas_thread
from ...stores.atomic import staged

ALL_ROWS = "all rows"
VOTE = "vote"
VOTE_IN_GROUPS = "vote in groups"
REFINED = "refined"
CROSS_VALIDATED = "cross-validated"


def describe(model: Any) -> dict[str, float]:
    """Return the measures of a fitted model that need no knowledge of the truth."""
    result = model.result_
    measures = {"nonzeros": float(model.support_.sum())}
    if "round_passes" in result:
        measures["passes"] = float(result["round_passes"].sum())
    elif "missed" in result:
        measures["warned"] = float(result["missed"].any())
    return measures


# The tasks that a shard's own machine would run. Their keys are (label-token, shard).
SHARD_TASKS = ("shard", "local-fit", "refit")


class _ShardClock(Callback):
    """A Dask callback that adds up the CPU seconds of each shard's tasks."""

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


# For each algorithm, its measures by name.
Measures = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Cell:
    """One unit of work.

    ``place`` has its coordinates in the result, ``settings`` all else that decides its measures,
    and ``measure`` computes them.
    """

    place: dict[str, int]
    settings: dict[str, Any]
    measure: Callable[[], Measures]

    @property
    def identity(self) -> dict[str, Any]:
        return {"version": __version__} | self.settings | self.place

    def file(self, folder: Path) -> Path:
        """Return the path of the cell's file, which is named by a hash of its identity."""
        digest = hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()
        return folder / f"{digest[:24]}.json"


def complete(cells: Sequence[Cell], folder: Path, log: Callable[[str], None]) -> xr.Dataset:
    """Measure the cells that ``folder`` lacks, and return the measures of all."""
    found = [_load(cell.file(folder)) for cell in cells]
    if finished := len(found) - found.count(None):
        log(f"{finished} of {len(cells)} cells are finished already.")
    records = []
    for number, (cell, measures) in enumerate(zip(cells, found, strict=True), 1):
        if measures is None:
            started = time.monotonic()
            measures = cell.measure()
            with staged(cell.file(folder), overwrite=True) as partial:
                Path(partial).write_text(json.dumps({"cell": cell.identity, "measures": measures}))
            place = ", ".join(f"{name} {value}" for name, value in cell.place.items())
            log(f"[{number}/{len(cells)}] {place}: {time.monotonic() - started:.1f} s")
        records += [(cell.place | {"algorithm": name}, values) for name, values in measures.items()]
    return _labelled(records)


def _labelled(records: Sequence[tuple[Mapping[str, Any], dict[str, float]]]) -> xr.Dataset:
    """A variable for each measure, with NaN wherever it was not taken."""
    labels = {dim: list(dict.fromkeys(place[dim] for place, _ in records)) for dim in records[0][0]}
    shape = [len(values) for values in labels.values()]
    arrays: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
    for place, values in records:
        index = tuple(labels[dim].index(label) for dim, label in place.items())
        for name, value in values.items():
            arrays[name][index] = value
    variables = {name: (list(labels), values) for name, values in arrays.items()}
    return xr.Dataset(
        variables, labels | {"algorithm": np.array(labels["algorithm"], dtype=object)}
    )


def _load(file: Path) -> Measures | None:
    """A finished cell's measures. A damaged file counts as none, and is written again."""
    try:
        return json.loads(file.read_text())["measures"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
