"""One column of one partition, seen as numbers or as labels, whatever source it came from."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .names import tidy
from .numerals import Numerals
from .options import option

NA_VALUES = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")
BOOLEANS = {"False": 0.0, "True": 1.0}
_CODE = "^0[0-9]"  # 007 is not 7.
_PADDING = " \t\r\n\0\u00a0\u3000\ufeff"


@dataclass(frozen=True)
class Spelling:
    """How a source writes numbers and missing values in its text cells."""

    numerals: Numerals = field(default_factory=Numerals)
    na_values: tuple[str, ...] = ()

    @cached_property
    def markers(self) -> np.ndarray:
        """The values of those of ``na_values`` that are numbers."""
        words = pa.array(self.na_values, pa.string())
        own, plain = self.numerals.parse(words)[0], Numerals().parse(words)[0]
        values = np.where(np.isnan(own), plain, own)
        return values[~np.isnan(values) & ~pc.match_substring_regex(words, _CODE).to_numpy(False)]


def is_code(text: str) -> bool:
    return re.match(_CODE, text) is not None


def trim(text: pa.Array) -> pa.Array:
    return pc.utf8_trim(text, _PADDING)


def is_text(dtype: pa.DataType) -> bool:
    return pa.types.is_string(dtype) or pa.types.is_large_string(dtype)


class Cells:
    """A column's cells. ``where`` turns a row's position into words that locate it."""

    def __init__(
        self,
        name: str,
        array: pa.Array,
        spelling: Spelling,
        where: Callable[[int], str],
        typed: bool,
    ) -> None:
        self.name = name
        self._typed = typed
        self.categorical = pa.types.is_dictionary(array.type)
        self._where = where
        self._numerals = spelling.numerals
        self._array = array.dictionary_decode() if self.categorical else array
        if pa.types.is_string_view(self._array.type):
            self._array = self._array.cast(pa.large_string())
        dtype = self._array.type
        self.temporal = pa.types.is_temporal(dtype)
        self._text = is_text(dtype)
        self._numeric = any(
            test(dtype)
            for test in (
                pa.types.is_integer,
                pa.types.is_floating,
                pa.types.is_decimal,
                pa.types.is_null,
            )
        )
        if self._text:
            text = trim(self._array)
            blank = pc.is_in(text, pa.array(["", *spelling.na_values], dtype))
            self._array = pc.if_else(blank, None, text) if blank.true_count else text
        if spelling.markers.size and (self._text or self._numeric):
            self._blank_out(spelling.markers)

    def _blank_out(self, markers: np.ndarray) -> None:
        """Make missing the cells that equal a marker, however either is spelt."""
        array = self._array
        if pa.types.is_floating(array.type):  # The cell was rounded to its type.
            with np.errstate(over="ignore"):
                markers = markers.astype(array.type.to_pandas_dtype())
        marked = np.isin(self.values, markers)
        if self._text and marked.any():
            marked &= ~pc.match_substring_regex(array.fill_null(""), _CODE).to_numpy(False)
        if marked.any():
            self._array = pc.if_else(pa.array(marked), None, array)
            for stale in ("_parsed", "_distinct"):
                vars(self).pop(stale, None)

    def fault(self, row: int, problem: str) -> InputError:
        """An error that points at one cell."""
        return InputError(
            f"Column {self.name!r} holds {str(self._array[row])[:60]!r} at {self._where(row)}, "
            f"{problem}"
        )

    @property
    def values(self) -> np.ndarray:
        """The cells as float64, NaN where they are missing or are not numbers."""
        return self._parsed[0]

    @property
    def words(self) -> np.ndarray:
        """Mask of the cells that hold something other than a number."""
        return self._parsed[1]

    @cached_property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.words

    @property
    def are_codes(self) -> bool:
        """Whether the cells are whole numbers that their source declares to be text."""
        if not (self._typed and self._text):
            return False
        values = self.values[~self.missing]
        return bool((np.isfinite(values) & (values == np.floor(values))).all())

    @property
    def are_boolean(self) -> bool:
        """Whether every cell that is not missing says true or false."""
        only_words = self.words.any() and (self.words | self.missing).all()
        return bool(only_words and set(self.labels[1]) <= BOOLEANS.keys())

    def bad_number(self, *, signed: bool = True) -> InputError | None:
        """The error for the first number that is infinite, or negative unless ``signed``."""
        if (infinite := np.isinf(self.values)).any():
            return self.fault(int(infinite.argmax()), "but numbers must be finite.")
        if not signed and (negative := self.values < 0).any():
            return self.fault(int(negative.argmax()), "but weights cannot be negative.")
        return None

    def numbers(self, *, boolean: bool = False, signed: bool = True) -> np.ndarray:
        """The cells as finite numbers or NaN for missing; anything else is an error."""
        values, words = self._parsed
        if boolean and words.any():
            codes, labels = self.labels
            values = np.array([BOOLEANS.get(label, np.nan) for label in labels])[codes]
            values = np.where(words, values, self.values)
            words = words & np.isnan(values)
        if words.any():
            wanted = "true or false" if boolean else "a number"
            raise self.fault(int(words.argmax()), f"which is not {wanted}.")
        if boolean and (other := (values != 0) & (values != 1) & ~self.missing).any():
            raise self.fault(int(other.argmax()), "which is not true or false.")
        if error := self.bad_number(signed=signed):
            raise error
        return values

    @cached_property
    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's code, -1 where missing, and the labels that the codes stand for."""
        code_of: dict[str, int] = {}
        merged = [code_of.setdefault(_label(*spelt), len(code_of)) for spelt in self._spellings]
        codes = np.array([*merged, -1], dtype=np.int32)[self._distinct[0]]
        codes[self.missing] = -1
        return codes, list(code_of)

    def equal_decimals(self) -> list[str]:
        """Two spellings that `labels` takes for one level, though they might be versions."""
        first: dict[str, str] = {}
        for text, value in self._spellings:
            if value % 1 > 0 and (other := first.setdefault(_label(text, value), text)) != text:
                return sorted([other, text])
        return []

    @cached_property
    def _spellings(self) -> list[tuple[str, float]]:
        """Each distinct text, with its value or NaN."""
        distinct = self._distinct[1]
        values, _ = (self._numerals if self._text else Numerals()).parse(distinct)
        return list(zip(distinct.to_pylist(), values.tolist(), strict=True))

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, pa.Array]:
        try:
            encoded = self._array.dictionary_encode()
            distinct = encoded.dictionary.cast(pa.large_string())
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise InputError(
                f"Column {self.name!r} holds values of type {self._array.type}, which are neither "
                f"numbers nor text. Leave it out with {option('drop', [self.name])}."
            ) from None
        return encoded.indices.fill_null(-1).to_numpy(), distinct.fill_null("")

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        array = self._array
        no_words = np.zeros(len(array), dtype=bool)
        if self._numeric:
            return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), no_words
        if not self._text:
            return np.full(len(array), np.nan), array.is_valid().to_numpy(zero_copy_only=False)
        if (values := self._numerals.parse_plain(array)) is not None:
            return values, no_words
        codes, distinct = self._distinct
        # The entry appended to each look-up is the one that a missing cell's code of -1 finds.
        if (ambiguous := np.append(self._numerals.ambiguous(distinct), False)[codes]).any():
            raise self.fault(
                int(ambiguous.argmax()),
                "and nothing shows whether that mark separates thousands or decimals. "
                f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}.",
            )
        values, parsed = self._numerals.parse(distinct)
        return np.append(values, np.nan)[codes], np.append(~parsed, False)[codes]


def _label(text: str, value: float) -> str:
    """One spelling for a level, so that 2, 2.0 and "2,0" agree, as do TRUE and true."""
    if abs(value) < 1e15 and not is_code(text):
        return str(int(value)) if value.is_integer() else repr(value)
    return text.capitalize() if text.lower() in ("true", "false") else tidy(text)
