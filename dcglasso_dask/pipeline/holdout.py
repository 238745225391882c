"""Setting rows aside, without bringing them or their numbers to the client."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..errors import InputError
from ..parallel.graphs import Call, gather, run_and_keep, tasks
from .spec import HoldoutSpec

# The split is drawn in blocks of its own, so that it does not depend on how the rows are stored.
_BLOCK_ROWS = 2**20


def numbered(design: xr.Dataset) -> xr.Dataset:
    """The design with each row's place in its source, as the coordinate ``row``."""
    if "row" in design.coords:
        return design
    rows = da.arange(design.sizes["sample"], chunks=(design.X.chunksizes["sample"],))
    return design.assign_coords(row=("sample", rows))


def split_rows(design: xr.Dataset, spec: HoldoutSpec) -> tuple[xr.Dataset, xr.Dataset]:
    """The training rows and the holdout rows, both lazy and in the design's order."""
    chunks = design.X.chunksizes["sample"]
    held = _holdout_mask(design.sizes["sample"], spec).rechunk((chunks,))
    counted = gather("count", tasks("count", Call(np.count_nonzero), held.to_delayed(False)))
    # Every later pass needs the mask, which takes a byte a row.
    (counts,), held = run_and_keep("split", counted, held)
    return _select(design, ~held, np.subtract(chunks, counts).tolist()), _select(
        design, held, counts
    )


def _holdout_mask(n_rows: int, spec: HoldoutSpec) -> da.Array:
    from dask_ml.model_selection import train_test_split  # slow to import

    if min(spec.fraction, 1 - spec.fraction) * n_rows < 2:
        raise InputError(
            f"A holdout fraction of {spec.fraction} leaves fewer than 2 of the {n_rows:,} rows "
            "on one side. Change holdout.fraction."
        )
    edges = np.linspace(0, n_rows, -(-n_rows // _BLOCK_ROWS) + 1, dtype=np.int64)
    rows = da.arange(n_rows, chunks=(tuple(np.diff(edges).tolist()),))
    _, held = train_test_split(rows, test_size=spec.fraction, random_state=spec.seed, shuffle=True)
    return da.map_blocks(np.isin, rows, held, chunks=rows.chunks, dtype=bool)


def _select(design: xr.Dataset, mask: da.Array, counts: list[int]) -> xr.Dataset:
    """Like ``design.isel(sample=mask)``, which would bring the mask to the client."""

    def rows_of(variable: xr.Variable) -> xr.Variable:
        if "sample" not in variable.dims:
            return variable
        values = variable.chunk({"sample": mask.chunks[0]}).data
        axes = "ij"[: values.ndim]
        sizes = {"i": tuple(map(int, counts))}
        taken = da.blockwise(
            _take, axes, values, axes, mask, "i", adjust_chunks=sizes, meta=values._meta
        )
        return xr.Variable(variable.dims, taken, variable.attrs)

    variables = {name: rows_of(array.variable) for name, array in design.data_vars.items()}
    coords = {name: rows_of(array.variable) for name, array in design.coords.items()}
    return xr.Dataset(variables, coords, design.attrs)


def _take(values: Any, mask: np.ndarray) -> Any:
    return values[mask]
