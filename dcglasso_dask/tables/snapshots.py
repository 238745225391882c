"""Rows that were read once and are kept in scratch files: a query's result, or any table's."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import pyarrow as pa

from ..core.locations import resolve
from ..errors import InputError
from ..parallel.cluster import active_client, seen_by_workers
from ..parallel.graphs import scatter
from ..parallel.threads import SETTINGS_LOCK
from .arrow_types import plain
from .cells import Spelling
from .names import column_names
from .options import NO_OPTIONS, ReadOptions
from .scratch import ScratchFolder
from .table import PARTITION_BYTES, Batch, Partition, Table, Wanted


@dataclass(frozen=True)
class KeptPartition(Partition):
    """Columns in Arrow's file format: at a path, or in a buffer that was sent to a worker.

    Attributes
    ----------
    fields
        For each column, its position in the file.
    parsed_fields
        The same for the columns of a text file that are kept as numbers too.
    """

    content: Any
    fields: dict[str, int]
    parsed_fields: dict[str, int]
    n_rows: int
    spelling: Spelling
    typed: frozenset[str]
    file: str
    # Where the rows are, for messages.
    table_name: str = ""
    first_row: int = 0
    # Holding the folder keeps it from being removed.
    folder: Any = None

    def __sizeof__(self) -> int:
        return 0 if isinstance(self.content, str) else self.content.size

    def read(self, wanted: Wanted) -> Batch:
        fields = {
            name: (self.fields | self.parsed_fields if name in wanted.numeric else self.fields)[
                column
            ]
            for name, column in wanted.columns.items()
        }
        positions = sorted(set(fields.values()))
        options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        with (
            pa.OSFile(self.content)
            if isinstance(self.content, str)
            else pa.BufferReader(self.content) as file
        ):
            stored = pa.ipc.open_file(file, options=options).get_batch(0)
        arrays = {name: stored[str(field)] for name, field in fields.items()}
        typed = frozenset(name for name, column in wanted.columns.items() if column in self.typed)
        where = partial(_row_of, self.table_name, self.first_row)
        return Batch(arrays, self.n_rows, where, self.spelling, typed, self.file)

    def in_buffer(self) -> KeptPartition:
        with pa.OSFile(self.content) as file:
            return replace(self, content=file.read_buffer(), folder=None)


def _row_of(table_name: str, first_row: int, row: int) -> str:
    return f"row {first_row + row + 1} of {table_name}"


def _keep(folder: Any, batch: Batch, parsed: dict[str, pa.Array]) -> KeptPartition:
    """Write a batch of all columns, and the ``parsed`` numbers of some, to a scratch file."""
    arrays = [*batch.arrays.values(), *parsed.values()]
    stored = pa.RecordBatch.from_arrays(arrays, [*map(str, range(len(arrays)))])
    path = os.path.join(folder, f"{uuid4().hex}.arrow")
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    try:
        with pa.ipc.new_file(path, stored.schema, options=options) as writer:
            writer.write_batch(stored)
    except OSError as error:
        raise InputError(
            f"Cannot keep the rows in {os.fspath(folder)!r}: {error}. Set the Dask setting "
            "temporary-directory (DASK_TEMPORARY_DIRECTORY) to a folder with more room."
        ) from error
    fields = {name: position for position, name in enumerate(batch.arrays)}
    parsed_fields = {name: position for position, name in enumerate(parsed, len(fields))}
    return KeptPartition(
        path, fields, parsed_fields, batch.n_rows, batch.spelling, batch.typed, batch.file
    )


class Snapshot:
    """A table's rows in this process's scratch folder, which is removed with the last of its uses.

    Workers that cannot see the folder are sent the rows, and spill what they have no room for.
    """

    def __init__(
        self, like: Table, folder: ScratchFolder, partitions: Sequence[KeptPartition]
    ) -> None:
        self.name, self.columns, self.markers = like.name, like.columns, like.markers
        self.file_column, self.file_labels = like.file_column, like.file_labels
        self.index_columns = [name for name, why in like.not_data.items() if "index" in why]
        self.folder = folder
        starts = np.cumsum([0, *(partition.n_rows for partition in partitions)]).tolist()
        self.partitions = [
            replace(partition, table_name=like.name, first_row=start, folder=folder)
            for partition, start in zip(partitions, starts, strict=False)
        ]

    @classmethod
    def of_table(cls, table: Table) -> Snapshot:
        """Read every column of a table, on this machine's threads."""
        folder, columns = ScratchFolder(), {name: name for name in table.columns}
        with SETTINGS_LOCK, dask.config.set(scheduler="threads"):
            partitions = table.reduce_partitions(partial(_of_partition, folder), columns)
        return cls(table, folder, partitions)

    @classmethod
    def of_batches(cls, name: str, batches: Iterator[pa.RecordBatch]) -> Snapshot:
        """Keep a stream of typed batches, with one partition of them in memory at a time."""
        folder, first = ScratchFolder(), next(batches)
        columns = column_names(first.schema.names, name)
        if not columns:
            raise InputError(f"The query gives no columns from {name}.")
        partitions = []
        for run in _runs(chain([first], batches)):
            joined = pa.Table.from_batches(run)
            arrays = dict(zip(columns, map(plain, joined.columns, joined.schema), strict=True))
            partitions.append(
                _keep(folder, Batch(arrays, len(joined), str, typed=frozenset(arrays)), {})
            )
        return cls(Table(name, columns, lambda carefully: [], NO_OPTIONS), folder, partitions)

    def table(self, options: ReadOptions) -> Table:
        """The rows as a new `Table`."""
        table = Table(
            self.name, self.columns, self._split, options,
            index_columns=self.index_columns, markers=self.markers,
        )  # fmt: skip
        table.file_column, table.file_labels = self.file_column, self.file_labels
        return table

    def _split(self, carefully: bool) -> Sequence[Any]:
        client = active_client()
        if client is None or seen_by_workers(client, *resolve(self.folder.path)):
            return self.partitions
        return [scatter(client, partition.in_buffer()) for partition in self.partitions]


def _of_partition(folder: Any, wanted: Wanted, partition: Partition) -> KeptPartition:
    """A term may need a number's spelling, so a text file's numbers are kept in both forms."""
    batch = partition.read(wanted)
    untyped = {name: name for name in wanted.columns if name not in batch.typed}
    parsed = {}
    if untyped:
        arrays = partition.read(replace(wanted, columns=untyped, numeric=frozenset(untyped))).arrays
        parsed = {name: array for name, array in arrays.items() if array.type == pa.float64()}
    return _keep(folder, batch, parsed)


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    """Join batches of the same types into runs of about a partition's size."""
    run: list[pa.RecordBatch] = []
    for batch in batches:
        if run and not len(run[-1]):
            run.pop()
        size = sum(max(part.nbytes, 8 * part.num_rows * part.num_columns) for part in run)
        if run and (size >= PARTITION_BYTES / 2 or batch.schema != run[0].schema):
            yield run
            run = []
        run.append(batch)
    yield run
