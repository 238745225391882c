"""Numbers written as text: with decimal commas, thousands separators, currency signs or units."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.labels import number_label
from .options import ReadOptions

# Other letters before a number, as in SKU 1042, make a code of it.
_CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CNY|CAD|AUD|NZD|INR|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|SGD|HKD|KRW"
)
_CURRENCY = f"[A-Z]{{0,2}}[$¢£¤¥\u20a0-\u20bf]|{_CURRENCY_CODES}"
# Where a column has several endings, only these tell measurements from codes such as 12A and 12B.
_UNITS = re.compile(
    r"[mµμkcd]?[gmlL]|[KM]?[gG]s?|lbs?|oz|st|t|mi|ft|in|yd|gal|[mµμn]?s|secs?|mins?|h|hrs?|d|wks?"
    r"|(second|minute|hour|day|week|month|year|mile|ton|pound)s?|yrs?|mos?|[kM]?Wh?|b?hp|PS|%"
    r"|°[CF]?|[kKMGT]i?B|mph|km/h|kmp[lh]|mpg|km/kg|[kc]?m[23]|sq ?ft|cc|CC|k|K|M|bn|[kM]?Pa"
    r"|psi|bar|[kMG]?Hz|[mµμ]?(g|mol)/[dm]?[lL]|Nm|kgm"
)
_SIGN = "[-+\u2212]?"
_QUANTITY = (
    rf"^(?P<open>\(?)(?P<sign>{_SIGN}) *(?P<before>{_CURRENCY}|) *"
    rf"(?P<inner_open>\(?)(?P<inner_sign>{_SIGN})"
    "(?P<number>[.,]?[0-9](?:[0-9.,' \u2019]*[0-9])?(?:[eE][-+]?[0-9]+)?)"
    r"(?P<inner_close>\)?) *(?P<after>(?:[^-+0-9(),.:#?* ][^0-9()]{0,11}|[kcm]?m[23])?)"
    r"(?P<close>\)?)$"
)
# Accountants write zero as a dash beside the currency. This is a pattern and its replacement.
_ZERO = f"^(?:({_CURRENCY}) *[-\u2013]|[-\u2013] +({_CURRENCY}))$", r"0 \1\2"
_ONE_QUANTITY = re.compile(_QUANTITY)


def split_quantity(cell: str) -> tuple[str, str] | None:
    """Split a cell such as ``12 kg`` into its unsigned number and its unit, or return ``None``.

    The unit of a plain number is empty.
    """
    found = _ONE_QUANTITY.match(re.sub(*_ZERO, unicodedata.normalize("NFKC", cell)))
    return (found["number"], found["before"] + found["after"]) if found else None


def is_currency(unit: str) -> bool:
    """Whether a unit is a currency's sign or its three-letter code."""
    return re.fullmatch(_CURRENCY, unit) is not None


def is_known_unit(unit: str) -> bool:
    """Whether a unit is a currency or a common unit of measurement."""
    return is_currency(unit) or _UNITS.fullmatch(unit.strip().rstrip(".")) is not None


def split_units(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Split texts into signed numbers, still as text, and units.

    A text that is not a quantity stays as it is, and has a null unit.
    """
    plain = pc.utf8_normalize(text.cast(pa.string()), "NFKC")
    parts = pc.extract_regex(pc.replace_substring_regex(plain, *_ZERO), _QUANTITY)
    part = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))

    def joined(*names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(part[name] for name in names), "")

    # Accountants write a loss in brackets. Any other use of them leaves no number.
    marks = joined("open", "sign", "inner_open", "inner_sign", "inner_close", "close")
    number = pc.binary_join_element_wise(pc.replace_substring(marks, "()", "-"), part["number"], "")
    return pc.coalesce(number, text.cast(pa.string())), joined("before", "after")


_SPACERS = " '\u2019\u00a0\u202f\u2009"  # These never mark decimals, so they need no option.
_ENOUGH_VOTES = 2000
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    """The regular expression for a number with this decimal mark."""
    separator = f"[{_OTHER_MARK[decimal]}{_SPACERS}]"
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+"
    digits = f"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[-+\u2212]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity)|nan|NaN|NAN)$"


_NUMBER = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER["."].match(cell) or _NUMBER[","].match(cell))


@dataclass(frozen=True)
class Numerals:
    """How a file writes numbers.

    ``ambiguous_marks`` holds the marks whose meaning the file leaves open, such as the comma in
    ``1,234`` when no other number shows whether it separates thousands or decimals.
    """

    decimal: str = "."
    ambiguous_marks: str = ""

    def parse_plain(self, text: pa.Array) -> np.ndarray | None:
        """Parse a column of nothing but numbers without separators; ``None`` for any other."""
        if any(_contains(text, mark) for mark in {*self.ambiguous_marks} - {","}):
            return None
        if self.decimal == ",":
            if _contains(text, "."):
                return None
            text = pc.replace_substring(text, ",", ".")
        with suppress(pa.ArrowInvalid):
            text[:16].cast(pa.float64())  # A cast that fails on every cell is slow to say so.
            numbers = text.cast(pa.float64())
            if not pc.any(pc.is_nan(numbers)).as_py():  # Arrow takes the name Nan for one too.
                return numbers.to_numpy(zero_copy_only=False)
        return None

    def label(self, text: str, value: float) -> str:
        """The label of a number in a text file, with a decimal point and no thousands separator.

        Trailing zeros stay, unless the number is whole. So 2 and 2.0 are one label, which programs
        write either way, but 1.1 and 1.10 are two.
        """
        if re.search("[eE][0-9]", text):  # As in the well 1E3.
            return text
        fraction = re.search(rf"[{self.decimal}]([0-9]+)$", text)
        if value.is_integer() or not fraction or not fraction[1].endswith("0"):
            return number_label(value)
        return f"{value:.{len(fraction[1])}f}"

    def parse(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's value, NaN where it has none, and a mask of the cells that parsed."""
        parsed = pc.match_substring_regex(text, _NUMBER[self.decimal].pattern)
        digits = pc.if_else(parsed, text, None)
        digits = pc.replace_substring_regex(digits, f"[{_OTHER_MARK[self.decimal]}{_SPACERS}]", "")
        digits = pc.replace_substring(pc.replace_substring(digits, ",", "."), "\u2212", "-")
        values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return values, parsed.to_numpy(zero_copy_only=False)

    def ambiguous(self, text: pa.Array) -> np.ndarray:
        """Mask of the cells that would be different numbers under the two decimal marks."""
        if not self.ambiguous_marks:
            return np.zeros(len(text), dtype=bool)
        pattern = f"^[-+\u2212]?[1-9][0-9]{{0,2}}[{self.ambiguous_marks}][0-9]{{3}}$"
        return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _contains(text: pa.Array, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(text, mark)).as_py())


def stated_decimal(options: ReadOptions) -> str | None:
    """The decimal mark that the options state or imply."""
    return options.decimal or _OTHER_MARK.get(options.thousands or "")


def detect_numerals(
    rows: Iterable[Sequence[str]], delimiter: str, options: ReadOptions, usual: ReadOptions
) -> Numerals:
    """Detect the decimal mark, by a vote of the cells that are numbers under only one mark.

    A mark stated in ``options`` overrides the vote. The mark in ``usual``, a model's training
    options, applies if no cell votes.
    """
    if decimal := stated_decimal(options):
        return Numerals(decimal)
    # Numbers with a unit vote apart, and decide only if no plain number does.
    plain = Counter[str]()
    with_unit = Counter[str]()
    for cell in (cell for row in rows for cell in row if "." in cell or "," in cell):
        number, unit = (cell, None) if looks_numeric(cell) else split_quantity(cell) or ("", None)
        marks = [mark for mark in _NUMBER if _NUMBER[mark].match(number)]
        if options.thousands:  # A space or an apostrophe, so any mark is a decimal one.
            marks = [mark for mark in marks if mark in number]
        if len(marks) > 1 and "," in number and cell.lstrip("-(").startswith(("$", "£")):
            marks = ["."]  # $1,234
        if len(marks) == 1:
            (plain if unit is None else with_unit)[marks[0]] += 1
        if plain.total() + with_unit.total() > _ENOUGH_VOTES:
            break
    if votes := plain or with_unit:
        return Numerals("," if votes[","] > votes["."] else ".")
    if decimal := stated_decimal(usual):
        return Numerals(decimal)
    # Semicolons come from the locales in which 1.234 is more than a thousand.
    return Numerals(".", ambiguous_marks=".," if delimiter == ";" else ",")
