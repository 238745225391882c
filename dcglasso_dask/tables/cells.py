"""One column of one partition, seen as numbers, labels or dates, whatever its source."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.labels import EXACT_INTEGERS, number_label, text_label
from ..errors import InputError
from .arrow_types import from_pandas
from .dates import Order, date_fields, in_zone
from .numerals import Numerals, split_quantity, split_units
from .options import option

NA_VALUES = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")
# What a formula leaves when it fails, in English, German, French and Spanish. Always missing.
SPREADSHEET_ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"),
    *("#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!"),
    *("#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¡NUM!", "#N/D"),
)
BOOLEANS = {"False": 0.0, "True": 1.0}
_CODE = "^0[0-9]"  # A leading zero marks a code: 007 is not 7.
# A number matches a known label that pads it with trailing zeros, up to this many decimals.
_MAX_PADDED_DECIMALS = 6
# A whole number matches a known label that pads it with leading zeros, up to this many digits.
_MAX_CODE_DIGITS = 12
# A number written like this is already a label.
_WHOLE = "^(0|-?[1-9][0-9]*)$"
# Text that does not match this is already a label.
_UNTIDY = "[^ -~]|  |^(?i:true|false)$"
_NUMERIC = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
_FLOAT = pa.float64()
_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_PADDING = " \t\r\n\0\u00a0\u3000\ufeff"


@dataclass(frozen=True)
class Spelling:
    """How a source writes numbers and missing values in its text cells."""

    numerals: Numerals = field(default_factory=Numerals)
    na_values: tuple[str, ...] = ()
    date_format: str | None = None
    # Whether the user gave ``na_values``.
    na_values_given: bool = False
    # For a model from before format 3, whose labels spell every number in one way.
    labels_by_value: bool = False

    @cached_property
    def blanks(self) -> pa.Array:
        """The texts that mean a missing value."""
        return pa.array(["", *SPREADSHEET_ERRORS, *self.na_values])

    @cached_property
    def markers(self) -> np.ndarray:
        """The numbers among ``na_values``, such as -999, as floats."""
        words = pa.array(self.na_values, pa.string())
        as_in_source = self.numerals.parse(words)[0]
        plain = Numerals().parse(words)[0]
        values = np.where(np.isnan(as_in_source), plain, as_in_source)
        return values[~np.isnan(values) & ~_matching(words, _CODE)]


_PLAIN = Spelling()


def is_code(text: str) -> bool:
    """Whether a text starts with a zero and another digit, as the code ``007`` does."""
    return re.match(_CODE, text) is not None


def trim(text: pa.Array) -> pa.Array:
    """Strip spaces, NUL characters and byte-order marks from both ends of each text."""
    return pc.utf8_trim(text.cast(pa.large_string()), _PADDING)


def is_text(dtype: pa.DataType) -> bool:
    """Whether an Arrow type is one of the string types."""
    return dtype in _TEXT


@dataclass(frozen=True)
class Fault:
    """A message about one cell. Finding the cell's line may be slow, so that waits for `str`."""

    column: str
    text: str
    place: object
    problem: str

    def __str__(self) -> str:
        return f"Column {self.column!r} holds {self.text!r} at {self.place}, {self.problem}"


class Cells:
    """The cells of one column of one partition.

    Each cell is missing, a number, or a *word*, which is anything else. Text is held as codes into
    its distinct *entries*, so that each distinct text is parsed once. Every mask and every array of
    values or codes that the public methods return has shape (n_rows,).

    Parameters
    ----------
    name
        What messages call the column.
    array
        The column, of length n_rows.
    spelling
        How the source writes numbers and missing values.
    where
        Maps a row's position to an object whose `str` locates the row.
    typed
        Whether the source declares the column's type. A text file does not.

    Attributes
    ----------
    categorical
        Whether the source declares the column to be categorical.
    temporal
        Whether the column has an Arrow type of dates, times or durations.
    """

    def __init__(
        self,
        name: str,
        array: pa.Array,
        spelling: Spelling,
        where: Callable[[int], object],
        typed: bool,
    ) -> None:
        self.name = name
        self.spelling = spelling
        self._where = where
        self._typed = typed
        self.categorical = typed and pa.types.is_dictionary(array.type)
        self._codes: np.ndarray | None = None
        self._dates: dict[Order, dict[str, np.ndarray]] = {}
        if is_text(array.type) or pa.types.is_dictionary(array.type):
            self._codes, array = self._encoded(array)
        self.temporal = pa.types.is_temporal(array.type)
        self._text = is_text(array.type)
        if self._text:
            array = trim(array)
            array = pc.if_else(pc.is_in(array, spelling.blanks), None, array)
        self._entries = array
        self._written = array  # Messages quote these, even after the entries are transformed.
        self._values, self._words = self._parse()
        if spelling.markers.size:
            self._values = np.where(self._marked(spelling.markers), np.nan, self._values)

    @classmethod
    def of_vector(cls, name: str, values: np.ndarray) -> "Cells":
        """Read a 1-D array as the same column of a dataframe would be read."""
        column = pd.Series(values.astype(object) if values.dtype.kind in "ST" else values)
        return cls(name, from_pandas(column), _PLAIN, "row {}".format, typed=True)

    def _encoded(self, array: pa.Array) -> tuple[np.ndarray, pa.Array]:
        """Each row's code, -1 where null, and the distinct entries."""
        try:
            encoded = array.dictionary_encode()
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise self._neither_numbers_nor_text(array) from None
        return encoded.indices.cast(pa.int32()).fill_null(-1).to_numpy(), encoded.dictionary

    def _neither_numbers_nor_text(self, array: pa.Array) -> InputError:
        return InputError(
            f"Column {self.name!r} holds values of type {array.type}, which are neither "
            f"numbers nor text. Leave it out of the fit, with {option('drop', [self.name])}."
        )

    def _parse(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's value as a float, and a mask of the entries that are words."""
        entries = self._entries
        no_words = np.zeros(len(entries), dtype=bool)
        numerals = self.spelling.numerals
        if entries.type == _FLOAT:
            return entries.to_numpy(zero_copy_only=False), no_words
        if any(test(entries.type) for test in _NUMERIC):
            return entries.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), no_words
        present = entries.is_valid().to_numpy(zero_copy_only=False)
        if not self._text:
            return np.full(len(entries), np.nan), present
        if (values := numerals.parse_plain(entries)) is not None:
            return values, no_words
        if (row := self._first_row(numerals.ambiguous(entries.fill_null("")))) is not None:
            raise self.error(
                row,
                "and nothing shows whether that mark separates thousands or decimals. "
                f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}.",
            )
        values, parsed = numerals.parse(entries.fill_null(""))
        words = present & ~parsed
        spelt_nan = parsed & np.isnan(values)
        # Among numbers, any spelling of NaN is missing. Among words it is a word, such as the
        # airport code NAN, except for the spellings left by turning a dataframe's floats into text.
        if spelt_nan.any() and words.any():
            if self.spelling.na_values_given:
                words |= spelt_nan
            else:
                words |= spelt_nan & ~_matching(entries, "^(nan|NaN)$")
        return values, words

    def _marked(self, markers: np.ndarray) -> np.ndarray:
        """Mask of the entries that equal a numeric marker of missing values, however spelt."""
        if pa.types.is_floating(self._entries.type):  # The cell was rounded to its type.
            with np.errstate(over="ignore"):
                markers = markers.astype(self._entries.type.to_pandas_dtype())
        marked = np.isin(self._values, markers)
        return marked & ~_matching(self._entries, _CODE) if self._text else marked

    def _by_row(self, of_entries: np.ndarray, if_missing: Any) -> np.ndarray:
        """Expand an array with one item for each entry to one item for each row."""
        if self._codes is None:
            return of_entries
        if not if_missing and not of_entries.any():
            return np.zeros(len(self._codes), of_entries.dtype)
        # The code of a missing cell is -1, which takes the appended value.
        return np.append(of_entries, if_missing).take(self._codes)

    def _first_row(self, of_entries: np.ndarray) -> int | None:
        """The first row whose entry is in the mask, or ``None``."""
        rows = self._by_row(of_entries, False)
        return int(rows.argmax()) if rows.any() else None

    def fault(self, row: int, problem: str) -> Fault:
        """A message that quotes and locates the cell in ``row``, and ends with ``problem``."""
        entry = self._written[row if self._codes is None else self._codes[row]]
        return Fault(self.name, str(entry)[:60], self._where(row), problem)

    def error(self, row: int, problem: str) -> InputError:
        """The message of `fault` as an exception, for the caller to raise."""
        return InputError(str(self.fault(row, problem)))

    @cached_property
    def values(self) -> np.ndarray:
        """The cells as float64, NaN where they are missing or are not numbers."""
        return self._by_row(self._values, np.nan)

    @cached_property
    def words(self) -> np.ndarray:
        """Mask of the cells that hold something other than a number."""
        return self._by_row(self._words, False)

    @cached_property
    def missing(self) -> np.ndarray:
        """Mask of the cells that are blank, null, NaN or a marker of a missing value."""
        return self._by_row(np.isnan(self._values) & ~self._words, True)

    @cached_property
    def quantities(self) -> "tuple[Cells, dict[str, int]] | None":
        """Split cells such as ``12 kg`` or ``$3`` into numbers and units.

        Returns the cells without their units, and a mapping from each unit to the first row that
        has it. Returns ``None`` if there is no word, or if the first word is not a quantity.
        """
        row = self._first_row(self._words) if self._text else None
        if row is None or not split_quantity(self.fault(row, "").text):
            return None
        numbers, units = split_units(self._entries)
        bare = self._with_entries(numbers)
        codes = pc.if_else(bare._words, None, units).dictionary_encode()  # noqa: SLF001
        by_row = self._by_row(codes.indices.fill_null(-1).to_numpy() + 1, 0)
        found, firsts = np.unique(by_row, return_index=True)
        names = [None, *codes.dictionary.to_pylist()]
        return bare, {names[k]: int(row) for k, row in zip(found, firsts, strict=True) if k}

    def _with_entries(self, entries: pa.Array) -> "Cells":
        other = self._copy_with(_entries=entries)
        other._values, other._words = other._parse()  # noqa: SLF001
        return other

    def _copy_with(self, **attributes: Any) -> "Cells":
        """A shallow copy with some attributes replaced, and with its caches cleared."""
        other = copy(self)
        for name in ("values", "words", "missing", "quantities", "labels", "_distinct"):
            vars(other).pop(name, None)
        vars(other).update(attributes, _dates={})
        return other

    def with_missing(self, rows: np.ndarray) -> "Cells":
        """A copy in which the cells in the mask ``rows`` are missing."""
        if self._codes is not None:
            return self._copy_with(_codes=np.where(rows, -1, self._codes))
        entries = self._entries.take(pa.array(np.arange(len(rows)), mask=rows))
        values = np.where(rows, np.nan, self._values)
        return self._copy_with(_entries=entries, _values=values, _words=self._words & ~rows)

    def as_decimals(self) -> "Cells":
        """A copy with float16 or float32 values replaced by the decimals that they print as.

        A float32 0.7 lies below the float64 0.7, so the two would compare as different.
        """
        if self._entries.type not in (pa.float16(), pa.float32()):
            return self
        short = self._entries.to_numpy(zero_copy_only=False)
        distinct, places = np.unique(short, return_inverse=True)
        decimals = distinct.astype(str).astype(np.float64)[places]
        return self._copy_with(_values=np.where(np.isnan(self._values), np.nan, decimals))

    def in_zone(self, zone: str) -> "Cells":
        """A copy with the times that state a zone or offset converted to the time zone ``zone``."""
        return self._copy_with(_entries=in_zone(self._entries, zone))

    def present_labels(self) -> set[str]:
        """The `labels` that some cell has."""
        codes, labels = self.labels
        return {labels[code] for code in np.unique(codes[codes >= 0])}

    def distinct_entries(self) -> pa.Array:
        """The distinct texts that are not missing.

        For a column that is not text, this is an empty array of the column's type.
        """
        if not self._text or self._codes is None:
            return self._entries[:0]
        return self._entries.take(np.unique(self._codes[~self.missing]))

    def first_texts(self, count: int) -> list[str]:
        """Up to ``count`` distinct texts from the column's start; none if it is not text."""
        return self._entries[:count].drop_null().to_pylist() if self._text else []

    def dates(self, order: Order) -> dict[str, np.ndarray]:
        """Each cell's year, month, day, weekday and hour, by name; NaN where a cell has none.

        ``order`` says whether the day or the month comes first in a date such as 01/02/2024.
        """
        if order not in self._dates:
            fields = date_fields(self._entries, order, self.spelling.date_format)
            self._dates[order] = {
                name: self._by_row(values, np.nan) for name, values in fields.items()
            }
        return self._dates[order]

    def with_values(self, array: pa.Array) -> "Cells":
        """Cells with the values of ``array``, and with this column's name and row locations."""
        return Cells(self.name, array, _PLAIN, self._where, typed=True)

    def first_word(self) -> Fault | None:
        """A message about the first cell that is neither a number nor missing, if there is one."""
        row = self._first_row(self._words)
        return None if row is None else self.fault(row, "which is not a number.")

    @property
    def are_stored_as_text(self) -> bool:
        """Whether the source declares the column to be text. A text file declares no types."""
        return self._typed and self._text

    @property
    def are_float32(self) -> bool:
        """Whether the source stores the column in single precision."""
        return bool(self._entries.type == pa.float32())

    @property
    def are_codes(self) -> bool:
        """Whether the cells are whole numbers that their source declares to be text."""
        if not self.are_stored_as_text:
            return False
        fractions = np.isinf(self._values) | (self._values > np.floor(self._values))
        return self._first_row(self._words | fractions) is None

    @property
    def are_boolean(self) -> bool:
        """Whether every cell that is not missing says true or false."""
        only_words = self.words.any() and (self.words | self.missing).all()
        return bool(only_words and set(self.labels[1]) <= {*BOOLEANS, ""})

    def bad_number(self, *, signed: bool = True) -> Fault | None:
        """A message about the first number that is infinite, or negative unless ``signed``."""
        if (row := self._first_row(np.isinf(self._values))) is not None:
            return self.fault(row, "but numbers must be finite.")
        if not signed and (row := self._first_row(self._values < 0)) is not None:
            return self.fault(row, "but weights cannot be negative.")
        return None

    def numbers(self, *, boolean: bool = False, signed: bool = True) -> np.ndarray:
        """The cells as finite float64 values, NaN where missing. Any other cell is an `InputError`.

        Parameters
        ----------
        boolean
            Require true, false, 1 or 0, and return 1.0 or 0.0.
        signed
            Allow negative numbers.
        """
        values, words = self.values, self.words
        if boolean and words.any():
            codes, labels = self.labels
            values = np.array([BOOLEANS.get(label, np.nan) for label in labels])[codes]
            values = np.where(words, values, self.values)
            words = words & np.isnan(values)
        if words.any():
            wanted = "true or false" if boolean else "a number"
            raise self.error(int(words.argmax()), f"which is not {wanted}.")
        if boolean and (other := (values != 0) & (values != 1) & ~self.missing).any():
            raise self.error(int(other.argmax()), "which is not true or false.")
        if fault := self.bad_number(signed=signed):
            raise InputError(str(fault))
        return values

    @cached_property
    def labels(self) -> tuple[np.ndarray, list[str]]:
        """The column as a factor: each cell's code, -1 where missing, and each code's label.

        Two codes may have the same label, as the texts ``2`` and ``2.0`` of a CSV file do.
        """
        codes, texts, values = self._distinct
        labels = texts.to_pylist()
        irregular = (~np.isnan(values) & ~_matching(texts, _WHOLE)) | _matching(texts, _UNTIDY)
        for k in np.flatnonzero(irregular | self.temporal).tolist():
            labels[k] = self._label(labels[k], float(values[k]))
        return np.where(self.missing, -1, codes) if self.missing.any() else codes, labels

    def _label(self, text: str, value: float) -> str:
        if self.temporal:  # A moment has one label in any unit, and midnight is left out.
            return re.sub(r"( 00:00:00(\.0+)?$)|\.0+(?![0-9])", "", text)
        if text.isdecimal() and not self.are_stored_as_text:
            # East Asian keyboards write full-width digits.
            text = unicodedata.normalize("NFKC", text)
        if self.are_stored_as_text or is_code(text) or not abs(value) < EXACT_INTEGERS:
            return text_label(text)
        return self.spelling.numerals.label(text, value) if self._text else number_label(value)

    def labels_among(
        self, known: Container[str], are_numbers: bool = False
    ) -> tuple[np.ndarray, list[str]]:
        """Like `labels`, but with each label spelt as in ``known``, where possible.

        A model may have been fitted to another kind of source, which spells numbers differently. So
        a number also matches a known label with more or fewer trailing zeros. A column that is
        declared as text does not, unless ``are_numbers`` says that the known labels are numbers.
        """
        codes, labels = self.labels
        _, texts, values = self._distinct
        matched = []
        for label, text, value in zip(labels, texts.to_pylist(), values.tolist(), strict=True):
            if label != text or label not in known:
                others = self._other_spellings(text, value, are_numbers)
                spellings = chain([text_label(text), label], others)
                label = next((spelt for spelt in spellings if spelt in known), label)
            matched.append(label)
        return codes, matched

    def _other_spellings(self, text: str, value: float, by_value: bool) -> Iterator[str]:
        """The labels that another source might have given to the same number."""
        if is_code(text) or not abs(value) < EXACT_INTEGERS:
            return
        if self.are_stored_as_text and not (by_value or self.spelling.labels_by_value):
            yield Numerals().label(text, value)  # The label of the same text in a text file.
            return
        yield number_label(value)
        padded = (f"{value:.{decimals}f}" for decimals in range(1, _MAX_PADDED_DECIMALS + 1))
        yield from (spelt for spelt in padded if float(spelt) == value)
        if self.are_float32 and self.spelling.labels_by_value:
            yield number_label(float(np.float32(value)))
        if not self._text and value.is_integer():  # Codes, as pandas.read_csv leaves them.
            yield f"{value:+.0f}"
            yield from (f"{value:0{width}.0f}" for width in range(2, _MAX_CODE_DIGITS + 1))

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, pa.Array, np.ndarray]:
        """Each cell's code, and the codes' texts and values."""
        if self._codes is None:
            codes, entries = self._encoded(self._entries)
        else:
            codes, entries = self._codes, self._entries
        try:
            texts = entries.cast(pa.large_string()).fill_null("")
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise self._neither_numbers_nor_text(entries) from None
        return codes, texts, self._values if self._text else Numerals().parse(texts)[0]


def _matching(text: pa.Array, pattern: str) -> np.ndarray:
    """Mask of the texts in which a regular expression finds a match."""
    return pc.match_substring_regex(text.fill_null(""), pattern).to_numpy(zero_copy_only=False)
