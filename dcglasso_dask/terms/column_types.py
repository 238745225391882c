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
from ..tables.numerals import bare_number, is_known_unit, looks_numeric
from ..tables.options import as_flags, as_keyword, option
from .column_statistics import ColumnStatistics
from .formula import quote

_MOST_TOLD = 12


class TableError(InputError):
    """``remedy`` has settings that get past it. Without any, the user must choose or mend."""

    def __init__(self, message: str, **remedy: Any) -> None:
        super().__init__(message)
        self.remedy = remedy


def remedies(problems: Sequence[TableError]) -> dict[str, Any]:
    """The settings of them all. Lists are to be added to those that were given."""
    settings: dict[str, Any] = {}
    for problem in problems:
        for name, value in problem.remedy.items():
            is_list = isinstance(value, list)
            settings[name] = [*dict.fromkeys(settings.get(name, []) + value)] if is_list else value
    return settings


def refusal(table: str, problems: Sequence[TableError]) -> InputError:
    lines = [f"{number}. {problem}" for number, problem in enumerate(problems[:_MOST_TOLD], 1)]
    if rest := problems[_MOST_TOLD:]:
        lines.append(f"And {len(rest):,} more, which `dcglasso describe` lists.")
    lines = [f"There are {len(problems)} problems with {table}:", *lines]
    lines = lines if problems[1:] else [str(problems[0])]
    if settings := remedies(problems):
        which = "the others" if not all(own.remedy for own in problems) else "all this"
        keywords = ", ".join(as_keyword(*own) for own in settings.items())
        flags = " ".join(as_flags(*own) for own in settings.items())
        lines.append(f"To get past {which}, add {keywords}; or as flags:\n  {flags}")
    return InputError("\n".join(lines))


Kind = Literal["numeric", "boolean", "categorical"]

# Whether a column is dates, or numbers with a unit, is judged from this many of its values.
_JUDGED_LEVELS = 1000
# With no more different values than this, text such as "2 doors" is taken for levels.
_FEW_LEVELS = 10
# With no more than this, so are numbers of which some have a letter or a sign.
_MOST_GRADES = 20
_QUANTITY = re.compile(r"[-+]?([^\w\s.,+-]{0,2}|[A-Z]{3}(?= )) ?[-+]?\d[\d.,' ]*(\D{0,12})")
# Hours and minutes alone may as well be a score or a ratio.
_SHORT_TIME = re.compile(r"\d\d?:\d\d ?([ap]m)?", re.IGNORECASE)


def predictor_kind(name: str, profile: ColumnStatistics, date_format: str | None = None) -> Kind:
    """The kind of a column that is not declared a factor."""
    if profile.categorical:
        return "categorical"
    if not profile.n_words and not profile.are_codes:
        require_numbers(profile)
        return "numeric"
    if _is_boolean(profile):
        return "boolean"
    try:
        _require_levels(name, profile, date_format)
    except TableError:
        if profile.unit is None:
            raise
        require_numbers(profile)
        return "numeric"
    return "categorical"


def _require_levels(name: str, profile: ColumnStatistics, date_format: str | None) -> None:
    as_factor = f"declare it a factor with {option('terms', [f'factor({quote(name)})'])}"
    drop = f"leave it out with {option('drop', [name])}"
    levels = _some_levels(profile)
    if holds_dates(profile):
        terms, doubt = _date_terms(name, levels, date_format)
        use = f"Take fields of it, as in {option('terms', terms)}{doubt}; " * bool(terms)
        raise TableError(
            f"Column {name!r} holds dates or times, such as {list_some(levels[:1])}. "
            f"{use or 'Either '}{drop}; or {as_factor}.",
            **({"terms": terms} if terms and not doubt else {"drop": [name]}),
        )
    if not profile.are_codes:
        _refuse_damaged_numbers(profile, f" If its values are categories, {as_factor}.", name)
    n_levels, n_rows = len(profile.levels), profile.levels.total()
    mostly_unique = n_levels > (0.5 if n_levels > 50 else 0.9) * n_rows and n_rows >= 10
    if profile.too_many_levels or mostly_unique:
        _refuse_mixed_units(profile, name)
        count = "very many" if profile.too_many_levels else f"{n_levels:,}"
        pooled = option("terms", [f"factor({quote(name)}, max_levels=20)"])
        raise TableError(
            f"Column {name!r} looks like an id or free text: it has {count} different values in "
            f"{profile.n_values:,} rows, and each would become a feature. "
            f"Either {drop}, or pool its rare values with {pooled}."
            + " It is stored as text: if it holds quantities, convert it."
            * profile.are_codes,
            drop=[name],
        )


def holds_dates(profile: ColumnStatistics) -> bool:
    dates = [
        looks_like_date(own) and not _SHORT_TIME.fullmatch(own) for own in _some_levels(profile)
    ]
    return profile.temporal or _most(dates)


def _date_terms(name: str, levels: list[str], date_format: str | None) -> tuple[list[str], str]:
    """Terms for the fields that vary in some dates, and what they would need besides."""
    readings = [date_fields(pa.array(levels, pa.string()), own, date_format) for own in ORDERS]
    n_read = [np.isfinite(own["month"]).sum() for own in readings]
    best = readings[int(np.argmax(n_read))]
    fields = [k for k, own in best.items() if np.isfinite(own).all() and len(np.unique(own)) > 1]
    # New rows are mostly of a later year, which a factor of years knows nothing of.
    terms = [f"{field}({quote(name)})" for field in [k for k in fields if k != "year"] or fields]
    differ = not np.array_equal(readings[0]["month"], readings[1]["month"], equal_nan=True)
    doubt = f", with its order of day and month, as in {option('date_format', '%d/%m/%Y')}"
    return terms, doubt * bool(differ and n_read[0] == n_read[1])


def target_classes(
    name: str, profile: ColumnStatistics, classifies: bool | None
) -> list[str] | list[bool] | None:
    """The sorted labels of a text or boolean target; ``None`` for a numeric one.

    ``classifies`` says whether the model is a classifier, if that is known.
    """
    labels = sorted(profile.levels)
    if not profile.n_words and classifies is not False and _are_codes(profile, classifies):
        return labels
    if profile.n_words and _is_boolean(profile):
        return [label == "True" for label in labels]
    is_amount = profile.unit is not None and (len(labels) > _FEW_LEVELS or profile.n_numbers)
    if profile.n_words and not is_amount:
        _refuse_damaged_numbers(profile)
        if len(labels) > MAX_CLASSES or profile.too_many_levels:
            _refuse_mixed_units(profile)
            raise too_many_classes(f"The target {name!r}", labels)
        return labels
    require_numbers(profile)
    return None


def _are_codes(profile: ColumnStatistics, classifies: bool | None) -> bool:
    """Whether a target that is all digits would lose something as numbers."""
    labels = profile.levels
    are_shares = (
        len(labels) > 2 and profile.fractions and 0 <= profile.least < profile.greatest <= 1
    )
    if not labels or len(labels) > MAX_CLASSES or profile.too_many_levels or are_shares:
        return False
    would_merge = bool(equal_as_numbers(labels))
    if classifies:
        return would_merge or profile.stored_as_text or any(map(is_code, labels))
    return would_merge and profile.stored_as_text


def equal_as_numbers(labels: Iterable[str]) -> list[str]:
    """Two labels such as 1.1 and 1.10, if there are any."""
    first_of: dict[float, str] = {}
    for label in labels:
        with suppress(ValueError):
            value = float(label)
            if abs(value) < EXACT_INTEGERS and first_of.setdefault(value, label) != label:
                return sorted([first_of[value], label])
    return []


def require_numbers_or_truth(profile: ColumnStatistics, advice: str) -> None:
    if not _is_boolean(profile):
        require_numbers(profile, advice)


def require_numbers(profile: ColumnStatistics, advice: str = "") -> None:
    if profile.first_word and profile.unit is None:
        _refuse_mixed_units(profile)
        raise TableError(f"{_damaged_cell(profile)}{advice}", **_as_missing(profile))
    if profile.bad_number:
        raise TableError(str(profile.bad_number))


def _damaged_cell(profile: ColumnStatistics) -> object:
    """Where most numbers have a unit, the first word is likely to be sound."""
    have_units = profile.n_quantities > 2 * profile.n_numbers
    return (have_units and profile.first_non_quantity) or profile.first_word


def _is_boolean(profile: ColumnStatistics) -> bool:
    return not profile.n_numbers and profile.levels.keys() <= BOOLEANS.keys()


def _some_levels(profile: ColumnStatistics) -> list[str]:
    return sorted(profile.levels)[:: len(profile.levels) // _JUDGED_LEVELS + 1]


def _most(found: list) -> bool:
    return sum(map(bool, found)) > 0.8 * len(found)


def _as_missing(profile: ColumnStatistics) -> dict[str, list[str]]:
    """The remedy for a few words without digits among numbers, which mark missing values."""
    words = [level for level in profile.levels if not re.search(r"\d", level)]
    others = [own for own in _some_levels(profile) if own not in words and not looks_numeric(own)]
    marks = 0 < len(words) <= 3 and len(words) < profile.n_numbers and not others
    return {"na_values": sorted(words)} if marks else {}


def _refuse_mixed_units(
    profile: ColumnStatistics, droppable: str | None = None, advice: str = ""
) -> None:
    remedy = {"drop": [droppable]} if droppable else {}
    if profile.unclear_quantity:
        raise TableError(profile.unclear_quantity)
    if profile.n_quantities == profile.n_values and len(profile.units) > 1:
        units = list_some([unit or "none" for unit in profile.units], 4)
        *_, other = filter(None, profile.units.values())
        message = f"{other}but it has several units ({units}). Bring them to one.{advice}"
        raise TableError(message, **remedy)


def _are_grades(profile: ColumnStatistics) -> bool:
    """A few levels such as 3, 4a, 4b and 5+. A slip of the keys would not repeat."""
    words = [level for level in profile.levels if not looks_numeric(level)]
    return (
        0 < len(words) <= len(profile.levels) <= _MOST_GRADES
        and all(re.search(r"\d", word) and profile.levels[word] > 1 for word in words)
        and not any(map(_has_known_unit, words))
    )


def _has_known_unit(text: str) -> bool:
    quantity = bare_number(text)
    return quantity is not None and is_known_unit(quantity[1])


def _refuse_damaged_numbers(
    profile: ColumnStatistics, advice: str = "", droppable: str | None = None
) -> None:
    """Refuse numbers among stray words, in another decimal style, or with a unit attached."""
    levels, remedy = _some_levels(profile), {"drop": [droppable]} if droppable else {}
    if _are_grades(profile):
        return
    numeric = [*map(looks_numeric, levels)]
    if (
        profile.n_numbers >= profile.n_words
        or all(numeric)
        or sum(numeric) > max(_FEW_LEVELS, 2 * (len(numeric) - sum(numeric)))
    ):
        _refuse_mixed_units(profile, droppable, advice)
        marks = _as_missing(profile)
        raise TableError(
            f"{profile.first_word} {profile.n_numbers:,} of its {profile.n_values:,} values are "
            "numbers. Correct the cell, or say what was misread: the mark of a missing value, as "
            f"in {option('na_values', marks.get('na_values', ['?']))}, or the decimal mark, as in "
            f"{option('decimal', ',')}.{advice}",
            **(marks or ({} if all(numeric) else remedy)),
        )
    matches = map(_QUANTITY.fullmatch, levels)
    units = Counter(match.groups() for match in matches if match)
    share_one_unit = max(units.values(), default=0) > 0.8 * len(numeric)
    if len(numeric) > _FEW_LEVELS and (share_one_unit or _most([*map(_has_known_unit, levels)])):
        _refuse_mixed_units(profile, droppable, advice)
        raise TableError(
            f"{_damaged_cell(profile)} It seems to hold numbers with a unit or a currency sign, "
            f"but not one that all its cells have. Correct the others.{advice}",
            **remedy,
        )
