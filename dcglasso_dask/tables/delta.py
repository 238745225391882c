"""The current version of a Delta Lake table, whose log the package ``deltalake`` reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ..core.locations import exists, inside, resolve
from ..errors import InputError
from .arrow_types import plain
from .databases import require_driver, with_columns
from .names import column_names
from .opening import unreadable
from .options import ReadOptions
from .snapshots import Snapshot
from .table import PARTITION_BYTES, Batch, Partition, Table, Wanted


def is_delta(location: str) -> bool:
    """Whether a folder is a Delta Lake table."""
    return exists(inside(location, "_delta_log"))


@dataclass(frozen=True)
class DeltaPartition(Partition):
    """Some row groups of one file. ``stored`` maps each tidied column name to the table's."""

    fragment: Any
    schema: pa.Schema
    stored: Mapping[str, str]
    first_row: int

    def read(self, wanted: Wanted) -> Batch:
        stored = {name: self.stored[column] for name, column in wanted.columns.items()}
        try:
            # The table's schema adds the partitions' values, and the columns that a file predates.
            columns = list(dict.fromkeys(stored.values()))
            rows = self.fragment.to_table(self.schema, columns, use_threads=False)
        except OSError as error:
            raise unreadable(self.fragment.path, error, is_local=True) from error
        arrays = {name: plain(rows[column]) for name, column in stored.items()}
        return Batch(arrays, len(rows), self._where, typed=frozenset(arrays))

    def _where(self, row: int) -> str:
        return f"row {self.first_row + row + 1} of {self.fragment.path}"


def delta_table(location: str, options: ReadOptions) -> Table:
    """Open the table. Its files are read in the order in which they were written."""
    deltalake = require_driver("deltalake", "delta", f"the Delta Lake table {location}")
    try:
        log = deltalake.DeltaTable(location if "://" in location else resolve(location)[1])
        features = set(log.protocol().reader_features or ())
        is_mapped = log.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        if is_mapped or features - {"timestampNtz"}:
            # Only the library's own engine applies deletion vectors and renamed columns.
            stream = deltalake.QueryBuilder().register("rows", log).execute("SELECT * FROM rows")
            return Snapshot.of_batches(
                location, with_columns(pa.RecordBatchReader.from_stream(stream))
            ).table(options)
        dataset = log.to_pyarrow_dataset()
        added = pa.table(log.get_add_actions()).select(["path", "modification_time"]).to_pylist()
    except (deltalake.exceptions.DeltaError, OSError) as error:
        raise InputError(f"Cannot read the Delta Lake table {location}: {error}") from error
    written_at = {unquote(file["path"]): file["modification_time"] for file in added}
    fragments = sorted(
        dataset.get_fragments(), key=lambda f: (written_at.get(unquote(f.path), 0), f.path)
    )
    stored = dict(
        zip(column_names(dataset.schema.names, location), dataset.schema.names, strict=True)
    )
    if not fragments:
        raise InputError(f"There are no rows of data in {location}.")

    def split(carefully: bool) -> list[Partition]:
        return [
            DeltaPartition(fragment.subset(row_group_ids=groups), dataset.schema, stored, first_row)
            for fragment in fragments
            for first_row, groups in _runs_of_row_groups(fragment, len(stored))
        ]

    return Table(location, list(stored), split, options)


def _runs_of_row_groups(fragment: Any, n_columns: int) -> Iterator[tuple[int, list[int]]]:
    """Yield the first row and the ids of each run of about a partition's size."""
    run: list[int] = []
    first_row = row = 0
    for group in fragment.row_groups:
        if run and 8 * n_columns * (row + group.num_rows - first_row) > PARTITION_BYTES:
            yield first_row, run
            run, first_row = [], row
        run.append(group.id)
        row += group.num_rows
    yield first_row, run
