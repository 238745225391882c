"""An experiment's units of work, each kept in a file of its own once it is finished."""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from ..stores.atomic import staged

# For each algorithm, its measures by name.
Measures = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Cell:
    """A place in the result, all else that decides what is found there, and how to find it."""

    place: dict[str, int]
    settings: dict[str, Any]
    measure: Callable[[], Measures]

    @property
    def identity(self) -> dict[str, Any]:
        return {"version": __version__} | self.settings | self.place

    def file(self, folder: Path) -> Path:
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
    labels = {dim: list(dict.fromkeys(at[dim] for at, _ in records)) for dim in records[0][0]}
    shape = [len(values) for values in labels.values()]
    arrays: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
    for at, values in records:
        index = tuple(labels[dim].index(label) for dim, label in at.items())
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
