"""pandas and Dask dataframes as tables."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask
import pandas as pd
import pyarrow as pa

from ..core.library_shims import DASK_FRAME_LOCK
from .arrow_types import from_pandas
from .names import column_names
from .options import ReadOptions
from .table import PARTITION_BYTES, Batch, Partition, Table, Wanted, opaque

_NAME = "the dataframe"


@dataclass(eq=False)
class FramePartition(Partition):
    """A slice of a pandas dataframe, or a partition of a Dask dataframe."""

    frame: pd.DataFrame
    labels: Mapping[str, Any]  # Maps each tidied column name to the frame's label.
    name: str

    def read(self, wanted: Wanted) -> Batch:
        arrays = {
            name: from_pandas(self.frame[self.labels[column]])
            for name, column in wanted.columns.items()
        }
        return Batch(arrays, len(self.frame), self._where, typed=frozenset(arrays))

    def _where(self, row: int) -> str:
        return f"index {self.frame.index[row]} of {self.name}"


def frame_table(frame: Any, options: ReadOptions, name: str = _NAME) -> Table:
    """Wrap a pandas or Dask dataframe. Its index is not a column."""
    columns = column_names(frame.columns, name)
    labels = dict(zip(columns, frame.columns, strict=True))

    def slices(carefully: bool) -> list[Partition]:
        step = max(1, PARTITION_BYTES // (8 * max(8, len(columns))))
        starts = range(0, max(1, len(frame)), step)
        return [FramePartition(frame.iloc[i : i + step], labels, name) for i in starts]

    def tasks(carefully: bool) -> list[Any]:
        wrap = dask.delayed(FramePartition)
        shared = opaque(labels)
        with DASK_FRAME_LOCK:
            parts = frame.to_delayed()
        return [
            wrap(part, shared, f"partition {number} of {name}") for number, part in enumerate(parts)
        ]

    if isinstance(frame, pd.DataFrame):
        return Table(name, columns, slices, options, in_memory=True)
    return Table(name, columns, tasks, options, lazy=True)


def is_dask_frame(value: Any, kind: str = "DataFrame") -> bool:
    """Whether a value is an instance of the class ``kind`` of ``dask.dataframe``."""
    # Importing dask.dataframe is slow, and whoever holds one of its objects has done it already.
    dd = sys.modules.get("dask.dataframe")
    return dd is not None and isinstance(value, getattr(dd, kind))


def is_frame(value: Any) -> bool:
    """Whether a value is a pandas or Dask dataframe."""
    return isinstance(value, pd.DataFrame) or is_dask_frame(value)


def as_pandas(X: Any) -> Any:
    """Convert an Arrow or Polars table to a pandas dataframe. Return anything else unchanged."""
    X = X.collect() if hasattr(X, "collect_schema") and hasattr(X, "collect") else X
    foreign = hasattr(X, "__arrow_c_stream__") and hasattr(X, "schema")
    return pa.table(X).to_pandas() if foreign else X
