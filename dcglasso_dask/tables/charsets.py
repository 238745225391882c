"""Telling a text file's encoding."""

import codecs
import re

from ..errors import InputError
from .options import option

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it goes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)), "gb18030"]


def unicode_encoding(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 if they show none."""
    for mark, encoding in _MARKS.items():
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
