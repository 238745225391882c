"""Delimited text files, such as CSV and TSV, as partitions that Arrow parses."""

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
from .scratch import Copy, load_copy, save_copy
from .table import BadCut, Batch, Partition, Wanted
from .text_stream import QUOTED, TextStream, Undecodable, last_row_end, unicode_encoding

T = TypeVar("T")
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class DelimitedFile(Reader):
    """The reader of a text file whose dialect has been detected."""

    stream: TextStream
    dialect: Dialect

    used_options = frozenset(ReadOptions.model_fields) - {"sheet", "query"}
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
        """Cut the file at byte offsets if allowed and possible, or else scan it for rows."""
        if not carefully and (body := self.stream.body(self.dialect.header_end)):
            cuts = pairwise([*body[:: text_stream.BLOCK_BYTES], body.stop])
            return [
                TextPartition(self.stream, self.dialect, start, stop, None, unscanned=True)
                for start, stop in cuts
            ]
        return _in_some_encoding(self.stream, partial(_scan_for_rows, self.dialect, scratch))[1]


def _in_some_encoding(stream: TextStream, read: Callable[[TextStream], T]) -> tuple[TextStream, T]:
    """Call ``read`` on a stream, and again in a Windows code page if it is not UTF-8.

    Returns the stream in the encoding that worked, and the result of ``read``.
    """
    try:
        return stream, read(stream)
    except Undecodable as error:
        if error.guess is None or stream.options.encoding:
            raise InputError(str(error)) from None
        return _in_some_encoding(replace(stream, encoding=error.guess), read)


def _scan_for_rows(dialect: Dialect, scratch: str, stream: TextStream) -> list[TextPartition]:
    """Read a stream from its start, and make a partition of each block of whole rows."""
    partitions: list[TextPartition] = []
    for start, data in stream.blocks(dialect.delimiter, dialect.header_end):
        # Without copies, each task would unpack all that precedes its block: quadratic time.
        costly = not stream.seekable and (partitions or stream.slow_to_open)
        copy = save_copy(scratch, data) if costly else None
        partitions.append(TextPartition(stream, dialect, start, start + len(data), copy))
    return partitions or [TextPartition(stream, dialect, 0, 0, None)]


@dataclass(frozen=True)
class TextPartition(Partition):
    """The rows between two byte offsets of a stream. ``copy`` is their scratch copy.

    If ``unscanned``, the offsets are arbitrary, and the partition holds the lines that begin
    between them. Those lines are whole rows unless a quoted cell spans the last line end, or the
    text is not UTF-8. In either case `read` raises `BadCut`.
    """

    stream: TextStream
    dialect: Dialect
    start: int
    stop: int
    copy: Copy | None
    unscanned: bool = False

    def read(self, wanted: Wanted) -> Batch:
        data = self._bytes()
        delimiter = self.dialect.delimiter
        mark = delimiter.encode()
        quoted = b'"' in data
        if quoted and mark + b' "' in data:  # Arrow sees no quoting after a space.
            data = re.sub(rb"(?<![^%b\r\n]) ?(%b)" % (re.escape(mark), QUOTED), rb"\1", data)
        if (table := self._parse_typed(data, wanted)) is None:
            table = self._parse_as_text(data)
        if self.unscanned and quoted:
            # With as many rows as lines, only the last line can leave a quotation open.
            one_line_each = len(table) == data.count(b"\n")
            tail_start = data.rfind(b"\n", 0, -1) + 1 if one_line_each else 0
            tail = data[tail_start:] + b"\n"
            if last_row_end(tail, delimiter) < len(tail):
                raise BadCut
        arrays = {name: table[column].combine_chunks() for name, column in wanted.columns.items()}
        return Batch(arrays, len(table), partial(_RowLocation, self), self.dialect.spelling)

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
            if self.unscanned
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

    def _parse_typed(self, data: bytes, wanted: Wanted) -> pa.Table | None:
        """The fast path: parse only the wanted columns, numbers as floats and the rest as codes.

        Returns ``None`` if the rows do not fit the types of the file's first rows, or may be blank.
        """
        spelling = self.dialect.spelling
        numeric = self.dialect.numeric if "." not in spelling.numerals.ambiguous_marks else ()
        types = {
            column: pa.float64() if name in wanted.numeric and column in numeric else _CODED_TEXT
            for name, column in wanted.columns.items()
        }
        given = wanted.options.na_values
        missing = ["", *SPREADSHEET_ERRORS, *(spelling.na_values if given is None else given)]
        with suppress(pa.ArrowInvalid):
            table = self._parse(
                data, types, null_values=missing, decimal_point=spelling.numerals.decimal
            )
            # A blank row is dropped, but only all of its cells can show that it is blank.
            return table if types and not _blank_rows(table) else None
        return None

    def _parse_as_text(self, data: bytes) -> pa.Table:
        """The slow path: parse every column as text, drop blank rows, and report a ragged row."""
        names = self.dialect.columns
        try:
            table = self._parse(data, dict.fromkeys(names, pa.string()))
        except pa.ArrowInvalid as error:
            if self.unscanned:
                raise BadCut from None
            name = self.stream.file.name
            line = self.stream.line_at(self.start)
            for row in records(data.decode(errors="replace"), self.dialect.delimiter):
                if len(row.cells) != len(names):
                    raise ragged_error(
                        name, line + row.line - 1, len(row.cells), len(names)
                    ) from None
            raise InputError(f"Cannot read {name} from line {line} on: {error}") from None
        blank = _blank_rows(table)
        return table.filter(pc.invert(blank)) if blank else table

    def describe(self, row: int) -> str:
        """Locate a row of this partition for a message, as in ``line 7 of a.csv``."""
        rows = records(self._bytes().decode(errors="replace"), self.dialect.delimiter)
        record = next(islice(rows, row, None), None)
        first = self.stream.line_at(self._offsets()[0])
        line = first + record.line - 1 if record else f"{first + row} or later"
        return f"{self.stream.line_noun} {line} of {self.stream.file.name}"


@dataclass(frozen=True)
class _RowLocation:
    """A row's location, which is looked up only if a message needs it."""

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
