"""Writing columns of predictions to CSV, Parquet or Zarr, a few chunks at a time."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import dask.array as da
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.system import CPU_COUNT
from pyarrow import csv

from ..core.locations import innermost_path
from ..errors import InputError, list_some
from ..parallel.progress import ProgressLine
from .atomic import staged
from .reading import KEY
from .writing import refuse_to_replace, write_root

FORMATS = (".csv", ".tsv", ".parquet", ".zarr")
_BATCH_ROWS = 2**20
_Write = Callable[[pa.Table], None]


def format_of(path: str) -> str:
    """The suffix of an output path, which must be one of `FORMATS`."""
    suffix = PurePosixPath(innermost_path(path)).suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"Cannot tell the format of {path}: end it in {list_some(FORMATS)}.")
    return suffix


def write_predictions(
    path: str | os.PathLike[str], columns: Mapping[str, Any], *, overwrite: bool
) -> int:
    """Write 1-D NumPy or Dask arrays as the columns of one table, and return its row count.

    The suffix chooses the format: ``.csv``, ``.tsv``, ``.parquet`` or ``.zarr``. The arrays may
    be chunked differently, in sizes known or not. An array of objects may come as a pair
    ``(array, Arrow type)``, because its first rows need not show the type. Nothing appears at
    ``path`` until all is written. In CSV and TSV, text that a spreadsheet would run as a formula
    gets a leading ``'``.
    """
    target = os.fspath(path)
    writers: dict[str, Any] = {
        ".csv": partial(_text_writer, delimiter=","),
        ".tsv": partial(_text_writer, delimiter="\t"),
        ".parquet": _parquet_writer,
        ".zarr": _zarr_writer,
    }
    open_writer = writers[format_of(target)]
    types = {name: column[1] for name, column in columns.items() if isinstance(column, tuple)}
    columns = {name: column[0] if name in types else column for name, column in columns.items()}
    arrays = {k: v if isinstance(v, da.Array) else np.asarray(v) for k, v in columns.items()}
    if not arrays or any(array.ndim != 1 for array in arrays.values()):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise InputError(f"Predictions must be one or more 1-D columns; got shapes {shapes}.")

    if open_writer is _zarr_writer:
        refuse_to_replace(target, "predictions", overwrite=overwrite)
    with staged(target, overwrite=overwrite) as temporary, ProgressLine("predict") as line:
        batches = _batches(arrays, types, line)
        first = next(batches)
        # A column with no value in the first batch has no type yet. Text can hold whatever comes.
        schema = pa.schema(
            field.with_type(pa.string()) if field.type == pa.null() else field
            for field in first.schema
        )
        # One thread writes a batch while the workers compute the next.
        with open_writer(temporary, schema) as write, ThreadPoolExecutor(1) as thread:
            writing = thread.submit(write, first.cast(schema))
            n_rows = len(first)
            for batch in batches:
                writing.result()
                writing = thread.submit(write, batch.cast(schema))
                n_rows += len(batch)
            writing.result()
    return n_rows


def write_grid(path: str, predicted: Any, *, overwrite: bool) -> None:
    """Write an `xarray.DataArray` of predictions as a Zarr store, with its coordinates."""
    if format_of(path) != ".zarr":
        raise InputError(f"A grid is written as a Zarr store, so end {path} in .zarr.")
    if predicted.dtype == object:  # Zarr has no None, so a masked cell's class is empty text.
        predicted = predicted.copy(
            data=da.map_blocks(_as_text, da.asarray(predicted.data), dtype=np.dtypes.StringDType())
        )
    dataset = predicted.to_dataset().drop_encoding()
    refuse_to_replace(path, "predictions", overwrite=overwrite)
    with staged(path, overwrite=overwrite) as temporary:
        dataset.to_zarr(temporary, mode="w-", zarr_format=3, consolidated=False)
        write_root(temporary, {KEY: {"kind": "predictions", "arrays": list(dataset.variables)}})


def _as_text(labels: np.ndarray) -> np.ndarray:
    return np.where(np.equal(labels, np.array(None)), "", labels).astype(np.dtypes.StringDType())


def _window() -> int:
    """How many chunks of a column to compute at once: a few for each thread."""
    from distributed import default_client

    try:
        return 4 * max(1, sum(default_client().nthreads().values()))
    except ValueError:
        return 4 * CPU_COUNT


def _batches(
    arrays: Mapping[str, Any], types: Mapping[str, pa.DataType], line: ProgressLine
) -> Iterator[pa.Table]:
    """Yield the rows as one or more Arrow tables, computing more of each column as it runs out."""
    lazy = {name: array for name, array in arrays.items() if isinstance(array, da.Array)}
    ready = {k: np.empty(0, v.dtype) if k in lazy else v for k, v in arrays.items()}
    pending = {name: deque(array.__dask_keys__()) for name, array in lazy.items()}
    # Slicing the arrays instead would optimise their whole graph again for every window.
    graph = dict(HighLevelGraph.merge(*(array.dask for array in lazy.values())))
    window = _window() if lazy else 0
    n_blocks = sum(map(len, pending.values()))
    started = False
    while True:
        due = {
            name: [keys.popleft() for _ in range(min(window, len(keys)))]
            for name, keys in pending.items()
            if keys and not len(ready[name])
        }
        if due:
            ready.update(_compute_blocks(graph, due))
            line.update(n_blocks - sum(map(len, pending.values())), n_blocks)
            continue
        n_rows = min(_BATCH_ROWS, *map(len, ready.values()))
        if not n_rows and (longer := [name for name in ready if len(ready[name])]):
            raise InputError(f"The columns differ in length: {list_some(longer)} has more rows.")
        if not n_rows and started:
            return
        yield pa.table({k: _to_arrow(values[:n_rows], types.get(k)) for k, values in ready.items()})
        ready = {name: values[n_rows:] for name, values in ready.items()}
        started = True


def _compute_blocks(graph: dict[Any, Any], keys: Mapping[str, list[Any]]) -> dict[str, np.ndarray]:
    """Compute blocks of several columns at once, so that they share their common work."""
    needed, _ = cull(graph, list(keys.values()))
    get = get_scheduler(cls=da.Array)
    blocks = get(needed, list(keys.values()))
    return dict(zip(keys, map(np.concatenate, blocks), strict=True))


def _to_arrow(values: np.ndarray, kind: pa.DataType | None) -> pa.Array:
    if values.dtype.kind in "OT":
        return pa.array(values.astype(object, copy=False), kind, from_pandas=True)
    return pa.array(values, from_pandas=True)  # NaN is a row with no prediction.


def escape_formulas(text: Any) -> Any:
    """Prefix an apostrophe to each Arrow string that a spreadsheet would run as a formula.

    A signed number is harmless, and is left as it is.
    """
    formula = pc.match_substring_regex(text, r"^(\s*[-=+@]|[\t\r])")
    number = pc.match_substring_regex(text, r"^[-+][0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?$")
    return pc.if_else(pc.and_not(formula, number), pc.binary_join_element_wise("'", text, ""), text)


@contextmanager
def _text_writer(path: str, schema: pa.Schema, delimiter: str) -> Iterator[_Write]:
    def write(table: pa.Table) -> None:
        columns = [escape_formulas(c) if c.type == pa.string() else c for c in table.columns]
        # Arrow quotes either all text or none.
        special = any(
            pc.any(pc.match_substring_regex(column, f'["\r\n,;{delimiter}]')).as_py()
            for column in columns
            if column.type == pa.string()
        )
        options = csv.WriteOptions(
            include_header=False, delimiter=delimiter, quoting_style="needed" if special else "none"
        )
        csv.write_csv(pa.table(columns, table.column_names), stream, options)

    with fsspec.open(path, "wb", expand=False) as stream:
        write(pa.table({name: [name] for name in schema.names}))
        yield write


@contextmanager
def _parquet_writer(path: str, schema: pa.Schema) -> Iterator[_Write]:
    with (
        fsspec.open(path, "wb", expand=False) as stream,
        pq.ParquetWriter(stream, schema) as writer,
    ):
        yield writer.write_table


@contextmanager
def _zarr_writer(path: str, schema: pa.Schema) -> Iterator[_Write]:
    import zarr

    if unfit := [name for name in schema.names if "/" in name or not name.strip(".")]:
        raise InputError(f"A Zarr variable cannot be named {list_some(unfit)}. Write Parquet.")
    group = zarr.open_group(path, mode="w-")
    arrays = {}
    for field in schema:
        tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
        dtype = field.type.to_pandas_dtype() if any(test(field.type) for test in tests) else str
        arrays[field.name] = group.create_array(
            field.name, shape=(0,), chunks=(2**18,), dtype=dtype, dimension_names=["sample"]
        )

    def write(table: pa.Table) -> None:
        for name, array in arrays.items():
            column = table[name]
            if array.dtype.kind in "OT":
                column = column.cast(pa.string()).fill_null("")
            elif column.null_count and array.dtype.kind != "f":
                raise InputError(
                    f"Column {name!r} has missing values, which Zarr cannot hold as "
                    f"{array.dtype}. Write CSV or Parquet."
                )
            array.append(column.to_numpy())

    yield write
    write_root(path, {KEY: {"kind": "predictions", "arrays": schema.names}})
