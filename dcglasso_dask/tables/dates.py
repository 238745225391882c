"""Dates and times as people write them, taken apart into their fields."""

import re
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Order = Literal["day", "month"]
"""Which comes first in a date such as 01/02/2024."""
ORDERS: tuple[Order, ...] = ("day", "month")
FIELDS = ("year", "month", "day", "weekday", "hour")

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_MINUTES = r":\d\d(?::\d\d(?:[.,]\d+)?)?"
_ZONE_NAME = "z|utc|[a-z]{2,3}t"
_OFFSET = r"[-+]\d\d(?::?\d\d)?"
_CLOCK = rf"(?P<hour>\d\d?){_MINUTES} ?(?P<half>[ap]m)? ?(?:{_ZONE_NAME})? ?(?:{_OFFSET})?"
# A time of day, and then any name of a zone, or an offset.
_ZONED = (
    rf"(?i)(?P<clock>\d{_MINUTES}(?: ?[ap]m)?) ?"
    rf"(?P<zone>(?:utc|gmt)? ?{_OFFSET}|{_ZONE_NAME}|[a-z]+/[a-z_/]+)(?P<rest> |$)"
)
# The codes of strptime that give each field. pandas makes up what a format lacks.
_CODES_OF = {"year": "Yy", "month": "mbBj", "day": "dj", "hour": "HI"}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FORMS = [
    rf"^{_WEEKDAY}{date}(?:(?:t|,? +| at ){_CLOCK})?$"
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",
        rf"{_DAY}[-/ ]{_NAME}[-/ ,]+{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    )
] + [r"^(?P<year>\d{4})-(?P<month>\d\d)$", rf"^{_CLOCK}$"]
_DATE = re.compile("|".join(re.sub(r"\?P<\w+>", "?:", form) for form in _FORMS), re.IGNORECASE)
# As in C's strptime, a year of two digits is in this century up to here.
_LAST_SHORT_YEAR = 68


def looks_like_date(text: str) -> bool:
    """Whether a text has one of the known forms of a date or time, and is not just digits."""
    return not text.isdigit() and _DATE.match(text) is not None


def example_format(text: str, order: Order) -> str:
    """The ``strptime`` format of a text such as ``01/02/2024``, if read in the given order."""
    mark = next(char for char in text if char in "-/.")
    year = "%Y" if re.search(r"\d{4}", text) else "%y"
    return mark.join(["%d", "%m", year] if order == "day" else ["%m", "%d", year])


def order_of(date_format: str) -> Order:
    """Whether the day or the month comes first in a ``strptime`` format."""
    return "day" if date_format.find("%d") < date_format.find("%m") else "month"


def date_fields(entries: pa.Array, order: Order, date_format: str | None) -> dict[str, np.ndarray]:
    """Take dates and times apart, by the clock as written, without converting zones.

    Parameters
    ----------
    entries
        Texts, dates, times or timestamps, of length n.
    order
        Whether the day or the month comes first, unless ``date_format`` shows it.
    date_format
        The user's ``strptime`` format. A text that does not fit it is read by the known forms.

    Returns
    -------
    dict
        For each of `FIELDS`, floats of shape (n,), NaN where an entry has none. Monday is 1.
    """
    if pa.types.is_temporal(entries.type) and not pa.types.is_duration(entries.type):
        return _of_typed(entries)
    text = entries.cast(pa.large_string()).fill_null("")
    fields = _of_text(pc.utf8_lower(text), order_of(date_format) if date_format else order)
    if not date_format:
        return fields
    stated = _of_format(text, date_format)
    is_stated = np.isfinite([*stated.values()]).any(axis=0)
    return {name: np.where(is_stated, stated[name], fields[name]) for name in FIELDS}


def _of_format(text: pa.Array, date_format: str) -> dict[str, np.ndarray]:
    """The fields of texts in a ``strptime`` format."""
    # Parsing a zone would move the clock, so the zone is removed from the format. In the text, a
    # zone at the end is left unmatched, and one elsewhere is removed.
    bare = re.sub(" ?%[zZ]", "", date_format)
    ends_in_zone = bare != date_format and date_format.startswith(bare)
    if bare != date_format and not ends_in_zone:
        text = pc.replace_substring_regex(text, _ZONED, r"\1\3")
    has = {name: re.search(f"%[{codes}]", bare) is not None for name, codes in _CODES_OF.items()}
    texts = text.to_pandas()
    if not has["year"]:  # Assume a leap year, so that 29 February exists.
        bare = f"%Y {bare}"
        texts = "2000 " + texts
    moments = pd.to_datetime(texts, format=bare, exact=not ends_in_zone, errors="coerce")
    fields = _of_typed(pa.array(moments))
    has["weekday"] = has["year"] and has["month"] and has["day"]
    return {name: fields[name] if has[name] else fields[name] * np.nan for name in FIELDS}


def zones_of(entries: pa.Array) -> frozenset[str]:
    """The time zone of an array of timestamps, or the zones and offsets that texts name."""
    if pa.types.is_timestamp(entries.type):
        names = [entries.type.tz] if entries.type.tz else []
    elif entries.type in (pa.string(), pa.large_string()):
        names = pc.extract_regex(entries, _ZONED).drop_null().field("zone").unique().to_pylist()
    else:
        names = []
    return frozenset(map(_zone_name, names))


def _zone_name(written: str) -> str:
    if offset := re.fullmatch(r"(?i)(?:utc|gmt)? ?([-+]\d\d):?(\d\d)?", written):
        written = f"{offset[1]}:{offset[2] or '00'}"
    return "UTC" if written.upper() in ("Z", "GMT", "UTC", "+00:00", "-00:00") else written


def in_zone(entries: pa.Array, zone: str) -> pa.Array:
    """Convert timestamps with a zone, and ISO texts with an offset, to ``zone``. Keep the rest."""
    if pa.types.is_timestamp(entries.type) and entries.type.tz:
        return entries.cast(pa.timestamp(entries.type.unit, zone))
    if not zones_of(entries):
        return entries
    text = entries.cast(pa.large_string())
    has_offset = pc.match_substring_regex(text, rf"\d{_MINUTES} ?(?:Z|UTC|GMT|{_OFFSET})$")
    iso = pc.replace_substring_regex(pc.if_else(has_offset, text, None), " ?(UTC|GMT)$", "Z")
    moments = pd.to_datetime(iso.to_pandas(), format="ISO8601", utc=True, errors="coerce")
    local = pa.array(moments).cast(pa.timestamp("s", zone), safe=False)
    return pc.coalesce(pc.strftime(local, "%Y-%m-%d %H:%M").cast(text.type), text)


def _of_typed(entries: pa.Array) -> dict[str, np.ndarray]:
    """The fields of Arrow dates, times or timestamps."""
    found = {}
    if not pa.types.is_time(entries.type):
        weekday = pc.day_of_week(entries, count_from_zero=False)
        found = {"year": pc.year(entries), "month": pc.month(entries), "day": pc.day(entries)}
        found["weekday"] = weekday
    if not pa.types.is_date(entries.type):
        found["hour"] = pc.hour(entries)
    return {name: _floats(found.get(name), len(entries)) for name in FIELDS}


def _floats(values: pa.Array | None, size: int) -> np.ndarray:
    if values is None:
        return np.full(size, np.nan)
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _of_text(text: pa.Array, order: Order) -> dict[str, np.ndarray]:
    """The fields of lower-case texts, each read by the first of `_FORMS` that matches it."""
    fields = {name: np.full(len(text), np.nan) for name in FIELDS}
    pending = np.arange(len(text))
    for form in _FORMS:
        parts = pc.extract_regex(text.take(pending), form)
        matched = parts.is_valid().to_numpy(zero_copy_only=False)
        if matched.any():
            parts = parts.filter(matched)
            by_name = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))
            for name, values in _of_parts(by_name, len(parts), order).items():
                fields[name][pending[matched]] = values
            pending = pending[~matched]
    return fields


def _of_parts(parts: dict[str, pa.Array], size: int, order: Order) -> dict[str, np.ndarray]:
    """The fields from the named groups that one of `_FORMS` captured in ``size`` texts."""

    def number(name: str) -> np.ndarray:
        digits = parts.get(name)
        return _floats(digits and pc.if_else(pc.equal(digits, ""), None, digits), size)

    year, month, day, hour = map(number, ("year", "month", "day", "hour"))
    if "first" in parts:
        day, month = map(number, ("first", "second") if order == "day" else ("second", "first"))
    if "name" in parts:
        month = _floats(pc.index_in(parts["name"], pa.array(_MONTHS)), size) + 1
    if "half" in parts:
        half = parts["half"].to_numpy(zero_copy_only=False)
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    hour = np.where(hour < 24, hour, np.nan)
    if "year" not in parts:
        return {"hour": hour}
    year = np.where(year < 100, year + np.where(year > _LAST_SHORT_YEAR, 1900, 2000), year)
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + np.nan_to_num(day - 1).astype(np.int64)
    is_valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    weekday = (days.astype(np.int64) + 3) % 7 + 1  # 1970 began on a Thursday.
    weekday = np.where(np.isnan(day), np.nan, weekday)
    fields = zip(FIELDS, (year, month, day, weekday, hour), strict=True)
    return {name: np.where(is_valid, values, np.nan) for name, values in fields}
