"""An xarray dataset as a table, whose rows are its cells."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, suggest
from ..parallel.chunks import is_lazy
from ..parallel.graphs import Call, tasks
from ..tables.frames import FramePartition, frame_table
from ..tables.names import column_names
from ..tables.options import NO_OPTIONS
from ..tables.table import PARTITION_BYTES, Table
from .alignment import RoleNames, is_named
from .arrays import unlabelled

_NAME = "the dataset"
# A variable of a dataset with one of these names has that role.
IMPLIED_ROLES = ("y", "weight", "offset")


def without_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the variables that hold the edges of cells, as CF files have them."""
    named = {
        {**coord.encoding, **coord.attrs}.get(key)
        for coord in dataset.coords.values()
        for key in ("bounds", "climatology")
    }
    named |= {f"{dim}_{suffix}" for dim in dataset.dims for suffix in ("bnds", "bounds")}
    return dataset.set_coords([name for name in dataset.data_vars if name in named])


def is_grid(X: Any, y: Any = None) -> bool:
    """Whether X is a dataset with one value of each variable for each cell of any outcome ``y``.

    Otherwise it holds a matrix ``X``, or some variable has a further dimension, of features.
    """
    if not isinstance(X, xr.Dataset) or ("X" in X.data_vars and X["X"].ndim > 1):
        return False
    y = "y" if y is None and "y" in X.data_vars else y
    if is_named(y):
        y = X.get(y if isinstance(y, str) else y[0])
    if not isinstance(y, xr.DataArray):
        return y is None
    return all(
        set(variable.dims) <= set(y.dims) <= set(X.dims) for variable in X.data_vars.values()
    )


def coordinates_in(terms: Sequence[str], grid: xr.Dataset) -> list[Hashable]:
    """The coordinates that some terms name. Only those are columns."""
    return [
        name for name in grid.coords
        if any(re.search(rf"(?<!\w){re.escape(str(name))}(?![\w(=])", term) for term in terms)
    ]  # fmt: skip


def grid_table(
    grid: xr.Dataset, vectors: Mapping[str, Any], columns: Sequence[Hashable]
) -> tuple[Table, dict[str, Any], tuple[int, ...] | None]:
    """Return the table, its vectors with labelled ones as columns, and any lazy chunks' sizes.

    The table has every variable, and the coordinates that are among ``columns`` or have a role.
    """
    vectors, variables = dict(vectors), dict(grid.data_vars)
    wanted = set(columns)
    for role, vector in vectors.items():
        if vector is None and role in IMPLIED_ROLES and role in variables:
            vectors[role] = role
        elif isinstance(vector, xr.DataArray):
            try:
                xr.align(grid, vector, join="exact", copy=False)
            except ValueError:
                raise InputError(
                    f"X and {vector.name or role} have other cells. Match them with xarray.align."
                ) from None
            vectors[role] = name = f"{role}_" * (
                1 + sum(str(key).startswith(role) for key in grid.variables)
            )
            variables[name] = vector
        elif is_named(vector):
            for name in vector if isinstance(vector, RoleNames) else [vector]:
                if name not in grid.variables:
                    raise InputError(f"There is no variable {name!r}.{suggest(name, grid)}")
                wanted.add(name)
    variables |= {name: grid[name] for name in grid.coords if name in wanted}
    cells = _on_all_cells(variables)
    names, arrays = column_names(cells, _NAME), [cell.data for cell in cells.values()]
    if not any(map(is_lazy, arrays)):
        return frame_table(_frame(names, *arrays), NO_OPTIONS), vectors, None
    chunks = _runs_of_cells(arrays[0].shape, PARTITION_BYTES // (8 * max(8, len(names))))
    blocks = [da.asarray(array).rechunk(chunks) for array in arrays]
    sizes = tuple(math.prod(shape) for shape in _shapes(blocks[0].chunks))
    parts = [block.to_delayed().ravel() for block in blocks]
    partitions = tasks("read", Call(partial(_partition, names)), range(len(sizes)), *parts)
    return Table(_NAME, names, lambda carefully: partitions, NO_OPTIONS, lazy=True), vectors, sizes


def _shapes(chunks: tuple[tuple[int, ...], ...]) -> list[list[int]]:
    """The shape of each block, in the order of its cells."""
    return [
        [sizes[k] for sizes, k in zip(chunks, index, strict=True)]
        for index in np.ndindex(*map(len, chunks))
    ]


def _on_all_cells(variables: Mapping[Hashable, xr.DataArray]) -> dict[Hashable, xr.Variable]:
    """Decode the variables, and broadcast them to the dimensions in order of appearance."""
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    decoded = {
        name: xr.Variable(variable.dims, unlabelled(variable))
        for name, variable in variables.items()
    }
    if any(variable.chunks for variable in decoded.values()):  # A broadcast must not be copied.
        decoded = {name: variable.chunk({}) for name, variable in decoded.items()}
    return {name: variable.set_dims(sizes) for name, variable in decoded.items()}


def _runs_of_cells(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The shape of blocks of at most so many cells, each of which is one run of the flat order."""
    return tuple(
        int(np.clip(most // math.prod(shape[axis + 1 :]), 1, size))
        for axis, size in enumerate(shape)
    )


def _frame(names: Sequence[Any], *arrays: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({name: np.ravel(array) for name, array in zip(names, arrays, strict=True)})


def _partition(names: list[str], number: int, *blocks: np.ndarray) -> FramePartition:
    return FramePartition(
        _frame(names, *blocks), {name: name for name in names}, f"block {number} of {_NAME}"
    )


def on_grid(
    grid: Any,
    columns: Sequence[Hashable],
    function: Callable[[pd.DataFrame], np.ndarray],
    dtype: Any,
    outputs: Sequence[Hashable] | None,
) -> xr.DataArray:
    """Apply a function of rows to each block of a grid. It may give several ``outputs`` a row."""
    if lacking := [name for name in columns if name not in grid.variables]:
        raise InputError(f"The model needs the variables {list_some(lacking)}, which X lacks.")
    variables = {
        name: grid[name] for name in dict.fromkeys([*grid.data_vars, *columns]) if name in columns
    }
    cells = _on_all_cells(variables)
    # The fullest variable tells the order of the dimensions, even if the model lacks it.
    fullest_first = sorted(
        without_bounds(grid).data_vars.values(), key=lambda variable: -variable.ndim
    )
    order = [dim for variable in fullest_first for dim in variable.dims]
    further = {"output": len(outputs)} if outputs else {}
    values = xr.apply_ufunc(
        partial(_on_block, function, list(cells)),
        *cells.values(),
        output_core_dims=[list(further)],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": further, "allow_rechunk": True},
    )
    sizes = {dim: grid.sizes[dim] for dim in order} | dict(values.sizes)
    coords = {name: coord for name, coord in grid.coords.items() if set(coord.dims) <= set(sizes)}
    return xr.DataArray(
        values.set_dims(sizes),
        coords | ({"output": list(outputs)} if outputs else {}),
        name="prediction",
    )


def _on_block(
    function: Callable[..., np.ndarray], names: list[Hashable], *blocks: np.ndarray
) -> np.ndarray:
    blocks = np.broadcast_arrays(*blocks)
    found = function(_frame(names, *blocks))
    return found.reshape(*blocks[0].shape, *found.shape[1:])
