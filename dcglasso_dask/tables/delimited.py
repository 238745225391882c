"""Text files and workbooks as partitions."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ..errors import DataWarning, InputError
from .cells import trim
from .charsets import Undecodable, unicode_encoding
from .dialect import Dialect, detect_dialect, ragged_error, records
from .files import File, load_copy, save_copy
from .numerals import stated_decimal
from .options import ReadOptions, option
from .table import Batch, Partition
from .text_stream import QUOTED, TextStream

T = TypeVar("T")


@dataclass(frozen=True)
class DelimitedFile:
    """A text file or a workbook whose header has been found."""

    stream: TextStream
    dialect: Dialect
    index_columns = ()
    noted_as_text = ()

    @classmethod
    def inspect(
        cls, file: File, options: ReadOptions, usual: ReadOptions, known: Sequence[str]
    ) -> DelimitedFile:
        stream = TextStream(file, options, usual, "utf-8", packed=file.container() is not None)
        if stream.is_workbook:
            update = {"delimiter": ",", "decimal": stated_decimal(options) or "."}
            options = options.model_copy(update=update)
        else:
            with file.open_unpacked() as raw:
                encoding = options.encoding or unicode_encoding(raw.read(4096))
            stream = replace(stream, encoding=encoding)
        stream, head = _in_some_encoding(stream, TextStream.head)
        if re.search("[\x01-\x08]", head[:1000]):
            raise InputError(f"{file.name} is not a CSV, TSV, Parquet or .xlsx file.")
        return cls(stream, detect_dialect(head, file.name, options, usual, known))

    @property
    def columns(self) -> list[str]:
        return self.dialect.columns

    def split(self, scratch: str) -> list[TextPartition]:
        """Find the row boundaries, in one pass that holds one block at a time."""
        return _in_some_encoding(self.stream, partial(_split, self.dialect, scratch))[1]


def _in_some_encoding(stream: TextStream, read: Callable[[TextStream], T]) -> tuple[TextStream, T]:
    """Read a stream, and again in a Windows code page if it turns out not to be UTF-8."""
    try:
        return stream, read(stream)
    except Undecodable as error:
        if error.guess is None or stream.options.encoding:
            raise InputError(str(error)) from None
        return _in_some_encoding(replace(stream, encoding=error.guess), read)


def _split(dialect: Dialect, scratch: str, stream: TextStream) -> list[TextPartition]:
    partitions = []
    for start, line, data in stream.blocks(dialect.delimiter, dialect.header_end):
        # Without copies, each task would unpack all that precedes its block: quadratic time.
        costly = not stream.seekable and (line > dialect.header_end + 1 or stream.is_workbook)
        copy = save_copy(scratch, data) if costly else None
        partitions.append(TextPartition(stream, dialect, start, start + len(data), line, copy))
    return partitions or [TextPartition(stream, dialect, 0, 0, dialect.header_end + 1, None)]


def warn_of_guesses(partitions: Sequence[Partition]) -> None:
    """Say which code page was assumed, since the bytes alone cannot prove it."""
    streams = (part.stream for part in partitions if isinstance(part, TextPartition))
    for stream in streams:
        told = stream.options.encoding or stream.usual.encoding
        if stream.encoding != told and not stream.encoding.startswith("utf"):
            warnings.warn(
                f"{stream.file.name} is not UTF-8 and was read as {stream.encoding}. If its text "
                "looks wrong, save it as UTF-8, or name the data's encoding, as in "
                f"{option('encoding', stream.encoding)}.",
                DataWarning,
                stacklevel=2,
            )
            return


@dataclass(frozen=True)
class TextPartition(Partition):
    """The rows between two offsets of a stream, of which the first is on line ``line``."""

    stream: TextStream
    dialect: Dialect
    start: int
    stop: int
    line: int
    copy: str | None

    def read(self, columns: Mapping[str, str]) -> Batch:
        table = _without_blank_rows(self._parse())
        arrays = {name: table[column].combine_chunks() for name, column in columns.items()}
        return Batch(arrays, len(table), self._where, self.dialect.spelling)

    def _bytes(self) -> bytes:
        data = load_copy(self.copy) or self.stream.read(self.start, self.stop)
        if len(data) != self.stop - self.start:
            raise InputError(f"{self.stream.file.name} changed while it was being read.")
        return data

    def _parse(self) -> pa.Table:
        """Read every cell as text: a column's type is decided over all partitions, not here."""
        data, delimiter, names = self._bytes(), self.dialect.delimiter, self.dialect.columns
        mark = delimiter.encode()
        if b'"' in data and mark + b' "' in data:  # Arrow sees no quoting after a space.
            data = re.sub(rb"(?<![^%b\r\n]) ?(%b)" % (re.escape(mark), QUOTED), rb"\1", data)

        def skip_if_blank(row: csv.InvalidRow) -> str:
            return "error" if any(records(row.text, delimiter)) or len(row.text) > 1e5 else "skip"

        try:
            return csv.read_csv(
                pa.BufferReader(data or b"\n"),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 2),
                csv.ParseOptions(
                    delimiter=delimiter, newlines_in_values=True, invalid_row_handler=skip_if_blank
                ),
                csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid as error:
            name = self.stream.file.name
            for row in records(data.decode(errors="replace"), delimiter):
                if len(row.cells) != len(names):
                    line = self.line + row.line - 1
                    raise ragged_error(name, line, len(row.cells), len(names)) from None
            raise InputError(f"Cannot read {name} from line {self.line} on: {error}") from None

    def _where(self, row: int) -> str:
        rows = records(self._bytes().decode(), self.dialect.delimiter)
        record = next(islice(rows, row, None), None)
        unit = "row" if self.stream.is_workbook else "line"
        line = self.line + record.line - 1 if record else f"{self.line + row} or later"
        return f"{unit} {line} of {self.stream.file.name}"


def _without_blank_rows(table: pa.Table) -> pa.Table:
    blank = pa.scalar(True)
    for column in table.itercolumns():
        blank = pc.and_(blank, pc.equal(trim(column), ""))
        if not pc.any(blank).as_py():
            return table
    return table.filter(pc.invert(blank))
