"""Deciding whether a column is numbers or levels, and refusing those that would be misread."""

import re
from collections import Counter
from typing import Literal

from ..errors import InputError, list_some
from ..families.multinomial import MAX_CLASSES, too_many_classes
from ..tables.cells import BOOLEANS
from ..tables.numerals import looks_numeric
from ..tables.options import option
from .survey import Profile
from .syntax import quote

Kind = Literal["numeric", "boolean", "categorical"]

# Whether a column is dates, or numbers with a unit, is judged from this many of its values.
_JUDGED_LEVELS = 1000
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""(
        \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?(?P<mark>[-/.])\d\d?(?P=mark)(\d\d|\d{{4}})
        | \d{{4}}-(0\d|1[012]) | \d\d?:\d\d:\d\d
        | \d\d?\.?[- ]{_MONTH}[- ,]+\d{{2,4}} | {_MONTH}\ \d\d?,?\ \d{{4}}
    )([T ,].*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_QUANTITY = re.compile(r"[-+]?([^\w\s.,+-]{0,2}|[A-Z]{3}(?= )) ?[-+]?\d[\d.,' ]*(\D{0,12})")


def predictor_kind(name: str, profile: Profile) -> Kind:
    """The kind of a column that is not declared a factor."""
    if profile.categorical:
        return "categorical"
    if not profile.n_words and not profile.are_codes:
        require_numbers(profile)
        return "numeric"
    if _is_boolean(profile):
        return "boolean"

    as_factor = f"declare it a factor with {option('terms', [f'factor({quote(name)})'])}"
    drop = f"leave it out with {option('drop', [name])}"
    levels = _some_levels(profile)
    if profile.temporal or _most([_DATE.fullmatch(level) for level in levels]):
        raise InputError(
            f"Column {name!r} holds dates or times, such as {list_some(levels[:1])}. Derive "
            f"numbers from it (a year, days since a start), {drop}, or {as_factor}."
        )
    if not profile.are_codes:
        _refuse_damaged_numbers(profile, f" If its values are categories, {as_factor}.")
    n_levels, n_rows = len(profile.levels), profile.levels.total()
    mostly_unique = n_levels > (0.5 if n_levels > 50 else 0.9) * n_rows and n_rows >= 10
    if profile.too_many_levels or mostly_unique:
        count = "very many" if profile.too_many_levels else f"{n_levels:,}"
        pooled = option("terms", [f"factor({quote(name)}, max_levels=20)"])
        raise InputError(
            f"Column {name!r} looks like an id or free text: it has {count} different values in "
            f"{profile.n_words + profile.n_numbers:,} rows, and each would become a feature. "
            f"Either {drop}, or pool its rare values with {pooled}."
            + " It is stored as text: if it holds quantities, convert it."
            * profile.are_codes
        )
    return "categorical"


def target_classes(name: str, profile: Profile) -> list[str] | list[bool] | None:
    """The sorted labels of a text or boolean target; ``None`` for a numeric one."""
    if not profile.n_words:
        require_numbers(profile)
        return None
    labels = sorted(profile.levels)
    if _is_boolean(profile):
        return [label == "True" for label in labels]
    _refuse_damaged_numbers(profile)
    if len(labels) > MAX_CLASSES or profile.too_many_levels:
        raise too_many_classes(f"The target {name!r}", labels)
    return labels


def require_numbers_or_truth(profile: Profile, advice: str) -> None:
    if not _is_boolean(profile):
        require_numbers(profile, advice)


def require_numbers(profile: Profile, advice: str = "") -> None:
    if profile.first_word:
        raise InputError(f"{profile.first_word}{advice}")
    if profile.bad_number:
        raise InputError(str(profile.bad_number))


def _is_boolean(profile: Profile) -> bool:
    return not profile.n_numbers and profile.levels.keys() <= BOOLEANS.keys()


def _some_levels(profile: Profile) -> list[str]:
    return sorted(profile.levels)[:: len(profile.levels) // _JUDGED_LEVELS + 1]


def _most(found: list) -> bool:
    return sum(map(bool, found)) > 0.8 * len(found)


def _refuse_damaged_numbers(profile: Profile, advice: str = "") -> None:
    """Refuse numbers among stray words, in another decimal style, or with a unit attached."""
    levels = _some_levels(profile)
    numeric = [*map(looks_numeric, levels)]
    if (
        profile.n_numbers >= profile.n_words
        or all(numeric)
        or sum(numeric) > max(10, 2 * (len(numeric) - sum(numeric)))
    ):
        raise InputError(
            f"{profile.first_word} {profile.n_numbers:,} of its "
            f"{profile.n_numbers + profile.n_words:,} values are numbers. Correct the cell, or "
            f"say what was misread: the mark of a missing value, as in "
            f"{option('na_values', ['?'])}, or the decimal mark, as in {option('decimal', ',')}."
            + advice
        )
    matches = map(_QUANTITY.fullmatch, levels)
    units = Counter(match.groups() for match in matches if match)
    if len(numeric) > 10 and max(units.values(), default=0) > 0.8 * len(numeric):
        raise InputError(
            f"{profile.first_word} It seems to hold numbers with a unit or a currency sign: "
            f"remove that from the cells.{advice}"
        )
