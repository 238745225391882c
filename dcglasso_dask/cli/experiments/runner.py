"""Running an experiment's file."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..._version import __version__
from ...core.locations import anchored
from ...errors import InputError
from ...stores.atomic import staged
from ...stores.writing import write_root
from .figures import draw, tabulate
from .simulated import simulated_cells
from .spec import Experiment, Memset, Simulated, read_experiment
from .splice_sites import memset_cells
from .trials import Cell, complete

CELLS, RESULT, TABLE, FIGURE = "cells", "result.zarr", "table.csv", "figure.png"


@dataclass(frozen=True)
class ExperimentResult:
    """Every run's measures, their summary, and the folder that holds both and the figure."""

    result: xr.Dataset
    table: pd.DataFrame
    folder: Path


def run_experiment(
    document: Mapping[str, Any],
    path: Path,
    *,
    quick: bool = False,
    data: str | None = None,
    out: str | None = None,
    log: Callable[[str], None] = print,
) -> ExperimentResult:
    """Run the experiment that ``document``, read from ``path``, describes, or resume it.

    ``data`` and ``out`` replace the file's MEMset folder and output folder. The quick setting
    writes to the subfolder ``quick``.
    """
    spec, output = read_experiment(document, quick=quick)
    cells = _cells(spec, data, path.parent)
    default = anchored(output.folder, path.parent) if output.folder else f"runs/{path.stem}"
    folder = _claim(default if out is None else out, quick)

    result = complete(cells, folder / CELLS, log)
    settings = spec.model_dump(exclude={"quick", "data"})
    result.attrs = {"experiment": json.dumps(settings), "version": __version__}
    table = tabulate(result)
    with staged(folder / RESULT, overwrite=True) as partial:
        result.to_zarr(partial, mode="w", consolidated=False)
        write_root(partial, result.attrs)
    with staged(folder / TABLE, overwrite=True) as partial:
        table.to_csv(partial, index=False)
    with staged(folder / FIGURE, overwrite=True) as partial:
        draw(spec, result, table).savefig(partial, format="png", dpi=110)
    return ExperimentResult(result, table, folder)


def _cells(spec: Experiment, data: str | None, base: Path) -> list[Cell]:
    if isinstance(spec, Simulated):
        if data is not None:
            raise InputError("This experiment simulates its data. Leave out --data.")
        return simulated_cells(spec)
    assert isinstance(spec, Memset)
    if data is None and spec.data is not None:
        data = anchored(spec.data, base)
    if data is None:
        raise InputError(
            "Name the folder of MEMset's three files, with --data FOLDER or experiment.data."
        )
    return memset_cells(spec, data)


def _claim(location: str, quick: bool) -> Path:
    """Make the output folder. Summaries are replaced only beside the cells that they came from."""
    if not location or "://" in location:
        raise InputError(f"An experiment writes to a local folder; got {location!r}.")
    folder = Path(location, "quick" if quick else "").expanduser()
    foreign = [name for name in (RESULT, TABLE, FIGURE) if (folder / name).exists()]
    if foreign and not (folder / CELLS).is_dir():
        raise InputError(
            f"{folder} holds a {foreign[0]} that no experiment wrote. Choose another with --out."
        )
    try:
        (folder / CELLS).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
    return folder
