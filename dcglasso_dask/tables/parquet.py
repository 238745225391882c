"""Parquet files as partitions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from .arrow_types import plain
from .names import column_names
from .opening import File
from .options import ReadOptions
from .reader import Reader
from .scratch import Copy, load_copy, save_copy, serialised
from .table import PARTITION_BYTES, Batch, Partition, Wanted


@dataclass(frozen=True)
class ParquetFile(Reader):
    """The reader of a Parquet file. ``stored`` maps each tidied column name to the stored name."""

    file: File
    stored: dict[str, str]
    index_columns: list[str]
    # From pandas' metadata, which also covers the columns that have moved into folders' names.
    noted_as_text: list[str]

    @classmethod
    def inspect(
        cls, file: File, options: ReadOptions, usual: ReadOptions, known: Sequence[str]
    ) -> ParquetFile:
        """Read the schema. The file describes itself, so the other arguments are not needed."""
        with file.open() as stream:
            schema = pq.read_schema(stream)
        stored = dict(zip(column_names(schema.names, file.name), schema.names, strict=True))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        text = _noted_columns(schema, "categorical", "unicode", "object")
        return cls(file, stored, [name for name in stored if stored[name] in index], text)

    @property
    def columns(self) -> list[str]:
        return list(self.stored)

    def split(self, scratch: str, carefully: bool) -> list[ParquetPartition]:
        """Join small row groups and cut up those too large for a worker's memory."""
        with self.file.open() as stream:
            metadata = pq.read_metadata(stream)
        parts: list[ParquetPartition] = []
        row = 0
        room = 0  # The bytes that the last partition can still take.
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            size = max(group.total_byte_size, 8 * group.num_rows * group.num_columns)
            if size > 2 * PARTITION_BYTES:
                step = max(1, group.num_rows * PARTITION_BYTES // size)
                for piece, batch in enumerate(self.batches(number, step)):
                    copy = save_copy(scratch, serialised(batch))
                    parts.append(ParquetPartition(self, [number], row, (step, piece), copy))
                    row += len(batch)
                room = 0
                continue
            if size >= room:
                parts.append(ParquetPartition(self, [], row))
                room = PARTITION_BYTES
            parts[-1].row_groups.append(number)
            row += group.num_rows
            room -= size
        return parts or [ParquetPartition(self, [], 0)]

    def batches(self, row_group: int, n_rows: int) -> Iterator[pa.RecordBatch]:
        """Stream one row group in batches of ``n_rows`` rows."""
        with self.file.open() as stream:
            reader = _reader(stream, buffer_size=2**16, pre_buffer=False)
            yield from reader.iter_batches(n_rows, [row_group], use_threads=False)


@dataclass(frozen=True)
class ParquetPartition(Partition):
    """Whole row groups, or one piece of a large row group.

    ``piece`` holds the number of rows in each piece, and this piece's position among them. ``copy``
    is the piece's scratch copy.
    """

    source: ParquetFile
    row_groups: list[int]
    first_row: int
    piece: tuple[int, int] | None = None
    copy: Copy | None = None

    def read(self, wanted: Wanted) -> Batch:
        stored = {name: self.source.stored[column] for name, column in wanted.columns.items()}
        if self.piece is None:
            with self.source.file.open() as stream:
                reader = _reader(stream)
                names = list(stored.values())
                # Row groups are read one at a time, as their categories may differ.
                groups = [[number] for number in self.row_groups] or [[]]
                table = pa.concat_tables(
                    reader.read_row_groups(group, names, use_threads=False) for group in groups
                )
                categorical = _noted_columns(reader.schema_arrow, "categorical")
        else:
            if data := load_copy(self.copy):
                table = pa.ipc.open_stream(data).read_all()
            else:
                n_rows, number = self.piece
                batches = self.source.batches(self.row_groups[0], n_rows)
                table = pa.Table.from_batches(islice(batches, number, number + 1))
            categorical = _noted_columns(table.schema, "categorical")
        arrays = {}
        for name, column in stored.items():
            array = plain(table[column], table.field(column))
            arrays[name] = array.dictionary_encode() if column in categorical else array
        return Batch(arrays, len(table), self._where, typed=frozenset(arrays))

    def _where(self, row: int) -> str:
        return f"row {self.first_row + row + 1} of {self.source.file.name}"


def _reader(stream: IO[bytes], **options: Any) -> pq.ParquetFile:
    # Spark's and Hive's timestamps would be read as nanoseconds, which end in the year 2262.
    return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us", **options)


def _noted_columns(schema: pa.Schema, *kinds: str) -> list[str]:
    """The columns to which pandas' metadata gives one of these types.

    Arrow reads numeric categories as plain numbers, so only the metadata shows that they are
    categories.
    """
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return [c.get("field_name") for c in columns if c.get("pandas_type") in kinds]
