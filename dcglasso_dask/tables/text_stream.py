"""A text file in any encoding or compression as a stream of UTF-8, cut into blocks of rows."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from ..errors import InputError
from .opening import File
from .options import ReadOptions, option

# The amount of text that one partition aims for.
BLOCK_BYTES = 16 * 2**20
_READ_BYTES = 2**20
_LONGEST_ROW = 64 * 2**20
# A quoted cell, inside which a quotation mark is doubled.
QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)), "gb18030"]


def unicode_encoding(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 if they show none."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of the digits and delimiters.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def guess_code_page(data: bytes) -> str | None:
    """The Windows code page that best explains bytes that are not UTF-8, if any does."""
    cells = dict.fromkeys(cell for cell in re.split(rb'[,;\t\r\n"]', data) if not cell.isascii())
    sample = b"\n".join(list(cells)[:2000])
    as_utf8 = sample.decode("utf-8", "replace")
    damaged = as_utf8.count("\ufffd")
    if sum(not char.isascii() for char in as_utf8) > 2 * damaged:
        return None  # UTF-8 with a few bad bytes: any code page would garble the rest.
    # Western text has lone accents among ASCII letters, where other scripts have long runs.
    # Statistical detectors, given a few such words, pick among the Latin pages at random.
    western = "\ufffd" not in sample.decode("cp1252", "replace")
    if western and not re.search(rb"[\x80-\xff]{4}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else None


class Undecodable(InputError):
    """Bytes that are not text in the encoding tried; ``guess`` is an encoding that may fit."""

    def __init__(self, name: str, line: int, encoding: str, guess: str | None) -> None:
        super().__init__(
            f"Line {line} of {name} is not valid {encoding} text. Save the file as UTF-8, or "
            f"name its encoding, for example {option('encoding', 'cp1252')}."
        )
        self.guess = guess


def count_lines(data: bytes) -> int:
    """Count the line ends, each of which is LF, CR or CR LF."""
    ends = data.count(b"\n")
    return ends + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else ends


@dataclass(frozen=True)
class TextStream:
    """A file's content in UTF-8. All offsets count bytes of this stream, not of the file.

    Attributes
    ----------
    file, options, usual
        As in `formats.inspect_file`.
    encoding
        The encoding that the file is read in.
    packed
        Whether the file is compressed or is an archive.
    """

    file: File
    options: ReadOptions
    usual: ReadOptions
    encoding: str
    packed: bool

    # What messages call one line of the stream.
    line_noun: ClassVar[str] = "line"
    # Whether even the first block is slow enough to read that a scratch copy is worth making.
    slow_to_open: ClassVar[bool] = False

    @property
    def seekable(self) -> bool:
        """Whether the stream is the file itself, byte for byte."""
        return self.encoding == "utf-8" and not self.packed

    def chunks(self) -> Iterator[bytes]:
        """Yield the stream from its start in pieces. Raises `Undecodable` at invalid bytes."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        lines = 1
        only_ascii = True
        with self.file.open_unpacked() as stream:
            while True:
                raw = stream.read(_READ_BYTES)
                try:
                    chunk = decoder.decode(raw, final=not raw).encode()
                except UnicodeError as error:
                    before = raw[: getattr(error, "start", 0)].decode(self.encoding, "replace")
                    may_guess = only_ascii and self.encoding == "utf-8"
                    # Complete the last line, so as not to judge half a character.
                    raw += stream.read(_READ_BYTES // 16).partition(b"\n")[0]
                    guess = self._code_page(raw) if may_guess else None
                    line = lines + count_lines(before.encode())
                    raise Undecodable(self.file.name, line, self.encoding, guess) from None
                if not raw:
                    return
                lines += count_lines(chunk)
                only_ascii = only_ascii and chunk.isascii()
                yield chunk

    def _code_page(self, raw: bytes) -> str | None:
        usual = self.usual.encoding
        return usual if usual and not usual.startswith("utf") else guess_code_page(raw)

    def head(self) -> str:
        """The first megabyte or so, and more where lines are long, in whole lines."""
        data = b""
        for chunk in self.chunks():
            data += chunk
            if len(data) >= _READ_BYTES and (count_lines(data) > 20 or len(data) > _LONGEST_ROW):
                data = data[: _last_line_end(data)]
                break
        return data.decode().removeprefix("\ufeff")

    def read(self, start: int, stop: int) -> bytes:
        """The bytes between two offsets. Unless `seekable`, all before them is decoded too."""
        if self.seekable:
            with self.file.open() as stream:
                stream.seek(start)
                return stream.read(stop - start)
        pieces = []
        offset = 0
        for chunk in self.chunks():
            pieces.append(chunk[max(0, start - offset) : stop - offset])
            offset += len(chunk)
            if offset >= stop:
                break
        return b"".join(pieces)

    def body(self, skip_lines: int) -> range | None:
        """The offsets below the header, or ``None`` if the file cannot be cut at line feeds."""
        if not self.seekable:
            return None
        with self.file.open() as stream:
            lines = stream.read(_READ_BYTES).splitlines(keepends=True)[: skip_lines or 1]
            whole = len(lines) >= max(skip_lines, 1) and all(line.endswith(b"\n") for line in lines)
            header = lines[:skip_lines]
            return range(sum(map(len, header)), stream.seek(0, os.SEEK_END)) if whole else None

    def whole_lines(self, start: int, stop: int) -> tuple[int, int]:
        """Move both offsets forward to the start of a line, unless they are at one."""
        with self.file.open() as stream:

            def next_line_start(offset: int) -> int:
                if offset == 0:
                    return 0
                return stream.seek(offset - 1) + len(stream.readline())

            return next_line_start(start), next_line_start(stop)

    def line_at(self, offset: int) -> int:
        """The number, from 1, of the line that begins at an offset. It reads all that precedes."""
        line = 1
        last = b""
        for chunk in self.chunks():
            chunk, offset = chunk[:offset], offset - len(chunk)
            line += count_lines(chunk)
            if last == b"\r" and chunk[:1] == b"\n":  # One line end spans the two chunks.
                line -= 1
            if offset <= 0:
                break
            last = chunk[-1:]
        return line

    def blocks(self, delimiter: str, skip_lines: int) -> Iterator[tuple[int, bytes]]:
        """Yield the offset and the bytes of each block of whole rows after ``skip_lines`` lines."""
        offset = 0
        line = 1
        pending = b""
        for data, final in _in_blocks(self.chunks()):
            pending += data
            while line <= skip_lines and (match := re.search(rb"\r\n|\n|\r(?!\Z)", pending)):
                offset += match.end()
                line += 1
                pending = pending[match.end() :]
            if line <= skip_lines:
                continue
            end = last_row_end(pending + b"\n" if final else pending, delimiter)
            block, pending = pending[:end], pending[end:]
            if block:
                yield offset, block
                offset += len(block)
                line += count_lines(block)
            if len(pending) > (0 if final else _LONGEST_ROW):
                raise InputError(
                    f"A quotation mark opens at line {line} of {self.file.name} and never closes."
                )


def _in_blocks(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Regroup chunks into pieces of the block size, and flag the last."""
    data = bytearray()
    for chunk in chunks:
        data += chunk
        while len(data) > BLOCK_BYTES:
            yield bytes(data[:BLOCK_BYTES]), False
            del data[:BLOCK_BYTES]
    yield bytes(data), True


def _last_line_end(data: bytes) -> int:
    # A carriage return at the very end may be half of a Windows line end.
    return max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1


def last_row_end(data: bytes, delimiter: str) -> int:
    """The offset after the last line end that is not inside a quoted cell."""
    end = _last_line_end(data)
    if b'"' not in data:
        return end
    # Counting quotes is not enough: one in the middle of a cell, as in 5" disk, opens nothing.
    mark = re.escape(delimiter.encode())
    opens = rb"(?:(?<![^%b\r\n])|(?<=%b ))" % (mark, mark)
    closed = re.compile(rb'(?:[^"]*+(?:%b%b|(?!%b)"))*+[^"]*+' % (opens, QUOTED, opens))
    while (match := closed.match(data, 0, end)) and match.end() < end:
        end = _last_line_end(data[: match.end() + 1])  # Back off from the quote left open.
    return end
