"""Text files and workbooks as partitions."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, Self, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ..errors import InputError
from . import text_stream
from .cells import SPREADSHEET_ERRORS, trim
from .dialect import Dialect, detect_dialect, ragged_error, records
from .opening import File
from .options import ReadOptions, option
from .reader import Reader
from .scratch import load_copy, save_copy
from .table import BadCut, Batch, Partition, Wanted
from .text_stream import QUOTED, TextStream, Undecodable, last_row_end, unicode_encoding

T = TypeVar("T")
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class DelimitedFile(Reader):
    """The reader of a text file whose dialect has been detected."""

    stream: TextStream
    dialect: Dialect

    used_options = frozenset(ReadOptions.model_fields) - {"sheet"}
    is_text = True

    @classmethod
    def inspect(
        cls, file: File, options: ReadOptions, usual: ReadOptions, known: Sequence[str]
    ) -> Self:
        """Detect the encoding and the dialect. The arguments are those of `inspect_file`."""
        packed = file.is_compressed()
        with file.open_unpacked() as raw:
            encoding = options.encoding or unicode_encoding(raw.read(4096))
        return cls.from_stream(TextStream(file, options, usual, encoding, packed), options, known)

    @classmethod
    def from_stream(cls, stream: TextStream, options: ReadOptions, known: Sequence[str]) -> Self:
        """Detect the dialect from the start of a stream."""
        stream, head = _in_some_encoding(stream, TextStream.head)
        name = stream.file.name
        if re.search("[\x01-\x08]", head[:1000]):
            raise InputError(f"{name} is not a CSV, TSV, Parquet or .xlsx file.")
        return cls(stream, detect_dialect(head, name, options, stream.usual, known))

    @property
    def columns(self) -> list[str]:
        return self.dialect.columns

    @property
    def markers(self) -> Sequence[str]:
        return self.dialect.markers

    def split(self, scratch: str, carefully: bool) -> list[TextPartition]:
        """Cut the file at any line ends, or else find its rows in a pass from its start."""
        if not carefully and (body := self.stream.body(self.dialect.header_end)):
            cuts = pairwise([*body[:: text_stream.BLOCK_BYTES], body.stop])
            return [
                TextPartition(self.stream, self.dialect, start, stop, None, rough=True)
                for start, stop in cuts
            ]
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
    partitions: list[TextPartition] = []
    for start, data in stream.blocks(dialect.delimiter, dialect.header_end):
        # Without copies, each task would unpack all that precedes its block: quadratic time.
        costly = not stream.seekable and (partitions or stream.slow_to_open)
        copy = save_copy(scratch, data) if costly else None
        partitions.append(TextPartition(stream, dialect, start, start + len(data), copy))
    return partitions or [TextPartition(stream, dialect, 0, 0, None)]


@dataclass(frozen=True)
class TextPartition(Partition):
    """The rows between two offsets of a stream.

    If ``rough``, they are the lines that begin there. That is so unless a quoted cell holds the
    last line's end, or the text is not UTF-8, and either raises `BadCut`.
    """

    stream: TextStream
    dialect: Dialect
    start: int
    stop: int
    copy: str | None
    rough: bool = False

    def read(self, wanted: Wanted) -> Batch:
        data, delimiter = self._bytes(), self.dialect.delimiter
        mark, quoted = delimiter.encode(), b'"' in data
        if quoted and mark + b' "' in data:  # Arrow sees no quoting after a space.
            data = re.sub(rb"(?<![^%b\r\n]) ?(%b)" % (re.escape(mark), QUOTED), rb"\1", data)
        if (table := self._typed(data, wanted)) is None:
            table = self._as_text(data)
        if self.rough and quoted:
            # With as many rows as lines, only the last line can leave a quotation open.
            plain = len(table) == data.count(b"\n")
            tail = data[data.rfind(b"\n", 0, -1) + 1 if plain else 0 :] + b"\n"
            if last_row_end(tail, delimiter) < len(tail):
                raise BadCut
        arrays = {name: table[column].combine_chunks() for name, column in wanted.columns.items()}
        return Batch(arrays, len(table), partial(_Place, self), self.dialect.spelling)

    def encoding_warning(self) -> str | None:
        stream = self.stream
        stated = stream.options.encoding or stream.usual.encoding
        if stream.encoding == stated or stream.encoding.startswith("utf"):
            return None
        return (
            f"{stream.file.name} is not UTF-8 and was read as {stream.encoding}. If its text "
            "looks wrong, save it as UTF-8, or name the data's encoding, as in "
            f"{option('encoding', stream.encoding)}."
        )

    def _offsets(self) -> tuple[int, int]:
        return (
            self.stream.whole_lines(self.start, self.stop)
            if self.rough
            else (self.start, self.stop)
        )

    def _bytes(self) -> bytes:
        start, stop = self._offsets()
        data = load_copy(self.copy) or self.stream.read(start, stop)
        if len(data) != stop - start or stop < self.stop:
            raise InputError(f"{self.stream.file.name} changed while it was being read.")
        return data

    def _parse(self, data: bytes, types: dict[str, pa.DataType], **conversion: Any) -> pa.Table:
        delimiter = self.dialect.delimiter

        def skip_if_blank(row: csv.InvalidRow) -> str:
            return "error" if any(records(row.text, delimiter)) or len(row.text) > 1e5 else "skip"

        return csv.read_csv(
            pa.BufferReader(data or b"\n"),
            csv.ReadOptions(
                use_threads=False, block_size=len(data) + 2, column_names=self.dialect.columns
            ),
            csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=skip_if_blank
            ),
            csv.ConvertOptions(column_types=types, include_columns=list(types), **conversion),
        )

    def _typed(self, data: bytes, wanted: Wanted) -> pa.Table | None:
        """Numbers as floats and the rest as codes, if the rows are as the file's first ones."""
        spelling = self.dialect.spelling
        numeric = self.dialect.numeric if "." not in spelling.numerals.doubtful else ()
        types = {
            column: pa.float64() if name in wanted.numeric and column in numeric else _CODED_TEXT
            for name, column in wanted.columns.items()
        }
        told = wanted.options.na_values
        missing = ["", *SPREADSHEET_ERRORS, *(spelling.na_values if told is None else told)]
        with suppress(pa.ArrowInvalid):
            table = self._parse(
                data, types, null_values=missing, decimal_point=spelling.numerals.decimal
            )
            # Whether a row is blank, and so no row, takes all its cells to tell.
            return table if types and not _blank_rows(table) else None
        return None

    def _as_text(self, data: bytes) -> pa.Table:
        names = self.dialect.columns
        try:
            table = self._parse(data, dict.fromkeys(names, pa.string()))
        except pa.ArrowInvalid as error:
            if self.rough:
                raise BadCut from None
            name, line = self.stream.file.name, self.stream.line_at(self.start)
            for row in records(data.decode(errors="replace"), self.dialect.delimiter):
                if len(row.cells) != len(names):
                    raise ragged_error(
                        name, line + row.line - 1, len(row.cells), len(names)
                    ) from None
            raise InputError(f"Cannot read {name} from line {line} on: {error}") from None
        blank = _blank_rows(table)
        return table.filter(pc.invert(blank)) if blank else table

    def describe(self, row: int) -> str:
        rows = records(self._bytes().decode(errors="replace"), self.dialect.delimiter)
        record, first = next(islice(rows, row, None), None), self.stream.line_at(self._offsets()[0])
        line = first + record.line - 1 if record else f"{first + row} or later"
        return f"{self.stream.line_noun} {line} of {self.stream.file.name}"


@dataclass(frozen=True)
class _Place:
    partition: TextPartition
    row: int

    def __str__(self) -> str:
        return self.partition.describe(self.row)


def _blank_rows(table: pa.Table) -> pa.ChunkedArray | None:
    """A mask of the rows with nothing in them, if there are any."""
    blank = pa.scalar(True)
    for column in sorted(table.columns, key=lambda array: array.type != pa.float64()):
        empty = column.is_null() if column.type == pa.float64() else pc.equal(trim(column), "")
        if not pc.any(blank := pc.and_(blank, empty)).as_py():
            return None
    return blank
