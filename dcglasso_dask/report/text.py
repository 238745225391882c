"""Names and numbers as they are shown."""

import math
import unicodedata

# Controls, surrogates, unassigned code points, and line and paragraph separators.
_UNPRINTABLE = {"Cc", "Cs", "Cn", "Zl", "Zp"}
# These reverse the text after them.
_DIRECTIONS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(name: object) -> str:
    """The name as typed, with what a terminal or an SVG file would act on spelt as an escape."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in _UNPRINTABLE
        or unicodedata.bidirectional(char) in _DIRECTIONS
        else char
        for char in str(name)
    )


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    whole = isinstance(value, int) or value == 0 or 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:,.0f}" if whole else f"{value:#.{digits}g}".removesuffix(".")
