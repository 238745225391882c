"""Inferring whether a column is numbers or levels, and the errors for a column that is neither."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ..core.labels import EXACT_INTEGERS
from ..errors import InputError, list_some
from ..families.multinomial import MAX_CLASSES, too_many_classes
from ..tables.cells import BOOLEANS, is_code
from ..tables.dates import ORDERS, date_fields, looks_like_date
from ..tables.numerals import is_known_unit, looks_numeric, split_quantity
from ..tables.options import as_flags, as_keyword, option
from .column_statistics import ColumnStatistics
from .spec import quote

_MOST_TOLD = 12


class TableError(InputError):
    """An error in a column. ``remedy`` holds the settings that get past it, if any do."""

    def __init__(self, message: str, **remedy: Any) -> None:
        super().__init__(message)
        self.remedy = remedy


def remedies(errors: Sequence[TableError]) -> dict[str, Any]:
    """Merge the errors' remedies into one dict of settings. Lists add to the user's lists."""
    settings: dict[str, Any] = {}
    for error in errors:
        for name, value in error.remedy.items():
            is_list = isinstance(value, list)
            settings[name] = [*dict.fromkeys(settings.get(name, []) + value)] if is_list else value
    return settings


def combined_error(table: str, errors: Sequence[TableError]) -> InputError:
    """Join the errors of the named table into one, with the settings that get past them."""
    lines = [f"{number}. {error}" for number, error in enumerate(errors[:_MOST_TOLD], 1)]
    if rest := errors[_MOST_TOLD:]:
        lines.append(f"And {len(rest):,} more, which `dcglasso describe` lists.")
    lines = [f"There are {len(errors)} problems with {table}:", *lines]
    lines = lines if len(errors) > 1 else [str(errors[0])]
    if settings := remedies(errors):
        which = "the others" if not all(error.remedy for error in errors) else "all this"
        keywords = ", ".join(as_keyword(*setting) for setting in settings.items())
        flags = " ".join(as_flags(*setting) for setting in settings.items())
        lines.append(f"To get past {which}, add {keywords}; or as flags:\n  {flags}")
    return InputError("\n".join(lines))


ColumnType = Literal["numeric", "boolean", "categorical"]

# Whether a column is dates, or numbers with a unit, is judged from this many of its values.
_JUDGED_LEVELS = 1000
# With no more different values than this, text such as "2 doors" is taken for levels.
_FEW_LEVELS = 10
# With no more different values than this, grades such as 3, 4a and 5+ are taken for levels.
_MOST_GRADES = 20
_QUANTITY = re.compile(r"[-+]?([^\w\s.,+-]{0,2}|[A-Z]{3}(?= )) ?[-+]?\d[\d.,' ]*(\D{0,12})")
# Hours and minutes alone may as well be a score or a ratio.
_SHORT_TIME = re.compile(r"\d\d?:\d\d ?([ap]m)?", re.IGNORECASE)


def infer_type(
    name: str, statistics: ColumnStatistics, date_format: str | None = None
) -> ColumnType:
    """Infer the type of a column that is named bare, or raise `TableError` if it has none."""
    if statistics.categorical:
        return "categorical"
    if not statistics.n_words and not statistics.are_codes:
        require_numbers(statistics)
        return "numeric"
    if _is_boolean(statistics):
        return "boolean"
    try:
        _require_levels(name, statistics, date_format)
    except TableError:
        if statistics.unit is None:
            raise
        require_numbers(statistics)
        return "numeric"
    return "categorical"


def _require_levels(name: str, statistics: ColumnStatistics, date_format: str | None) -> None:
    """Refuse text that is not categorical: dates, damaged numbers, ids or free text."""
    as_factor = f"declare it a factor with {option('terms', [f'factor({quote(name)})'])}"
    drop = f"leave it out with {option('drop', [name])}"
    levels = _some_levels(statistics)
    if holds_dates(statistics):
        terms, order_advice = _date_terms(name, levels, date_format)
        use = f"Take fields of it, as in {option('terms', terms)}{order_advice}; " if terms else ""
        raise TableError(
            f"Column {name!r} holds dates or times, such as {list_some(levels[:1])}. "
            f"{use or 'Either '}{drop}; or {as_factor}.",
            **({"terms": terms} if terms and not order_advice else {"drop": [name]}),
        )
    if not statistics.are_codes:
        _refuse_damaged_numbers(statistics, f" If its values are categories, {as_factor}.", name)
    n_levels, n_rows = len(statistics.levels), statistics.levels.total()
    mostly_unique = n_levels > (0.5 if n_levels > 50 else 0.9) * n_rows and n_rows >= 10
    if statistics.too_many_levels or mostly_unique:
        _refuse_mixed_units(statistics, name)
        count = "very many" if statistics.too_many_levels else f"{n_levels:,}"
        pooled = option("terms", [f"factor({quote(name)}, max_levels=20)"])
        convert = " It is stored as text: if it holds quantities, convert it."
        raise TableError(
            f"Column {name!r} looks like an id or free text: it has {count} different values in "
            f"{statistics.n_values:,} rows, and each would become a feature. "
            f"Either {drop}, or pool its rare values with {pooled}."
            + (convert if statistics.are_codes else ""),
            drop=[name],
        )


def holds_dates(statistics: ColumnStatistics) -> bool:
    """Whether the column has a date's type, or most of its levels look like dates."""
    dates = [
        looks_like_date(level) and not _SHORT_TIME.fullmatch(level)
        for level in _some_levels(statistics)
    ]
    return statistics.temporal or _most(dates)


def _date_terms(name: str, levels: list[str], date_format: str | None) -> tuple[list[str], str]:
    """Suggest terms for the fields that vary, and give advice if the order is ambiguous."""
    readings = [date_fields(pa.array(levels, pa.string()), order, date_format) for order in ORDERS]
    n_read = [np.isfinite(reading["month"]).sum() for reading in readings]
    best = readings[int(np.argmax(n_read))]
    fields = [
        k for k, values in best.items() if np.isfinite(values).all() and len(np.unique(values)) > 1
    ]
    # New rows are mostly of a later year, which a factor of years knows nothing of. The day of the
    # month seldom matters alone.
    usual = [field for field in fields if field not in ("year", "day")]
    terms = [f"{field}({quote(name)})" for field in usual or fields]
    differ = not np.array_equal(readings[0]["month"], readings[1]["month"], equal_nan=True)
    order_advice = f", with its order of day and month, as in {option('date_format', '%d/%m/%Y')}"
    return terms, order_advice if differ and n_read[0] == n_read[1] else ""


def target_classes(
    name: str, statistics: ColumnStatistics, classifies: bool | None
) -> list[str] | list[bool] | None:
    """The sorted labels of a text or boolean target; ``None`` for a numeric one.

    ``classifies`` says whether the model is a classifier, if that is known.
    """
    labels = sorted(statistics.levels)
    if not statistics.n_words and classifies is not False and _are_codes(statistics, classifies):
        return labels
    if statistics.n_words and _is_boolean(statistics):
        return [label == "True" for label in labels]
    is_amount = statistics.unit is not None and (len(labels) > _FEW_LEVELS or statistics.n_numbers)
    if statistics.n_words and not is_amount:
        _refuse_damaged_numbers(statistics)
        if len(labels) > MAX_CLASSES or statistics.too_many_levels:
            _refuse_mixed_units(statistics)
            raise too_many_classes(f"The target {name!r}", labels)
        return labels
    require_numbers(statistics)
    return None


def _are_codes(statistics: ColumnStatistics, classifies: bool | None) -> bool:
    """Whether a target that is all digits would lose something as numbers."""
    labels = statistics.levels
    are_shares = (
        len(labels) > 2
        and statistics.fractions
        and 0 <= statistics.least < statistics.greatest <= 1
    )
    if not labels or len(labels) > MAX_CLASSES or statistics.too_many_levels or are_shares:
        return False
    would_merge = bool(equal_as_numbers(labels))
    if classifies:
        return would_merge or statistics.stored_as_text or any(map(is_code, labels))
    return would_merge and statistics.stored_as_text


def equal_as_numbers(labels: Iterable[str]) -> list[str]:
    """Two labels such as 1.1 and 1.10, if there are any."""
    first_of: dict[float, str] = {}
    for label in labels:
        with suppress(ValueError):
            value = float(label)
            if abs(value) < EXACT_INTEGERS and first_of.setdefault(value, label) != label:
                return sorted([first_of[value], label])
    return []


def require_numbers_or_truth(statistics: ColumnStatistics, advice: str) -> None:
    """Raise `TableError` unless the values are all numbers or all booleans."""
    if not _is_boolean(statistics):
        require_numbers(statistics, advice)


def require_numbers(statistics: ColumnStatistics, advice: str = "") -> None:
    """Raise `TableError` unless all values are usable numbers."""
    if statistics.first_word and statistics.unit is None:
        _refuse_mixed_units(statistics)
        raise TableError(f"{_damaged_cell(statistics)}{advice}", **_as_missing(statistics))
    if statistics.bad_number:
        raise TableError(str(statistics.bad_number))


def _damaged_cell(statistics: ColumnStatistics) -> object:
    """Return the cell to blame. Where most numbers have a unit, it is not the first word."""
    have_units = statistics.n_quantities > 2 * statistics.n_numbers
    return (have_units and statistics.first_non_quantity) or statistics.first_word


def _is_boolean(statistics: ColumnStatistics) -> bool:
    return not statistics.n_numbers and statistics.levels.keys() <= BOOLEANS.keys()


def _some_levels(statistics: ColumnStatistics) -> list[str]:
    return sorted(statistics.levels)[:: len(statistics.levels) // _JUDGED_LEVELS + 1]


def _most(found: list) -> bool:
    return sum(map(bool, found)) > 0.8 * len(found)


def _as_missing(statistics: ColumnStatistics) -> dict[str, list[str]]:
    """The remedy for a few words without digits among numbers, which mark missing values."""
    words = [level for level in statistics.levels if not re.search(r"\d", level)]
    others = [
        level
        for level in _some_levels(statistics)
        if level not in words and not looks_numeric(level)
    ]
    marks = 0 < len(words) <= 3 and len(words) < statistics.n_numbers and not others
    return {"na_values": sorted(words)} if marks else {}


def _refuse_mixed_units(
    statistics: ColumnStatistics, droppable: str | None = None, advice: str = ""
) -> None:
    remedy = {"drop": [droppable]} if droppable else {}
    if statistics.unclear_quantity:
        raise TableError(statistics.unclear_quantity)
    if statistics.n_quantities == statistics.n_values and len(statistics.units) > 1:
        units = list_some([unit or "none" for unit in statistics.units], 4)
        *_, other = filter(None, statistics.units.values())
        message = f"{other}but it has several units ({units}). Bring them to one.{advice}"
        raise TableError(message, **remedy)


def _are_grades(statistics: ColumnStatistics) -> bool:
    """Whether these are a few levels such as 3, 4a, 4b and 5+. A typo would not repeat."""
    words = [level for level in statistics.levels if not looks_numeric(level)]
    return (
        0 < len(words) <= len(statistics.levels) <= _MOST_GRADES
        and all(re.search(r"\d", word) and statistics.levels[word] > 1 for word in words)
        and not any(map(_has_known_unit, words))
    )


def _has_known_unit(text: str) -> bool:
    quantity = split_quantity(text)
    return quantity is not None and is_known_unit(quantity[1])


def _refuse_damaged_numbers(
    statistics: ColumnStatistics, advice: str = "", droppable: str | None = None
) -> None:
    """Refuse numbers among stray words, in another decimal style, or with a unit attached."""
    levels = _some_levels(statistics)
    remedy = {"drop": [droppable]} if droppable else {}
    if _are_grades(statistics):
        return
    numeric = [*map(looks_numeric, levels)]
    if (
        statistics.n_numbers >= statistics.n_words
        or all(numeric)
        or sum(numeric) > max(_FEW_LEVELS, 2 * (len(numeric) - sum(numeric)))
    ):
        _refuse_mixed_units(statistics, droppable, advice)
        marks = _as_missing(statistics)
        raise TableError(
            f"{statistics.first_word} {statistics.n_numbers:,} of its {statistics.n_values:,} "
            "values are numbers. Correct the cell, or say what was misread: "
            "the mark of a missing value, as "
            f"in {option('na_values', marks.get('na_values', ['?']))}, or the decimal mark, as in "
            f"{option('decimal', ',')}.{advice}",
            **(marks or ({} if all(numeric) else remedy)),
        )
    matches = map(_QUANTITY.fullmatch, levels)
    units = Counter(match.groups() for match in matches if match)
    share_one_unit = max(units.values(), default=0) > 0.8 * len(numeric)
    if len(numeric) > _FEW_LEVELS and (share_one_unit or _most([*map(_has_known_unit, levels)])):
        _refuse_mixed_units(statistics, droppable, advice)
        raise TableError(
            f"{_damaged_cell(statistics)} It seems to hold numbers with a unit or a currency sign, "
            f"but not one that all its cells have. Correct the others.{advice}",
            **remedy,
        )
