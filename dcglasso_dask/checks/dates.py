"""What a column of dates leaves open: its century, its year's place, and its time zone."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ..errors import list_some
from ..tables.cells import Cells, is_text
from ..tables.dates import ORDERS, date_fields, zones_of
from ..tables.options import option

_SHORT_DATE = r"^(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<last>\d\d)(?:\D|$)"
# Plans and expiry dates lie a few years ahead. A later date is likelier of the last century.
_YEARS_AHEAD = 10


@dataclass(frozen=True)
class DateNotes:
    """What the cells of one date column show of these ambiguities. ``+`` merges partitions."""

    # The time zones or offsets, and whether the column's type holds them and not its text.
    zones: frozenset[str] = frozenset()
    zone_is_typed: bool = True
    # The latest year that two digits were read as.
    latest_short_year: float = 0
    # Of dates such as 23/01/15: their first numbers, last numbers and separators.
    firsts: frozenset[int] = frozenset()
    lasts: frozenset[int] = frozenset()
    marks: frozenset[str] = frozenset()
    could_be_year_first: bool = True

    @classmethod
    def of(cls, cells: Cells) -> DateNotes:
        """Take notes on one partition's cells of a column."""
        entries = cells.distinct_entries()
        if not is_text(entries.type):
            return cls(zones_of(entries))
        short = entries.filter(pc.invert(pc.match_substring_regex(entries, r"\d{4}")))
        years = [date_fields(short, order, cells.spelling.date_format)["year"] for order in ORDERS]
        first, marks, second, last = pc.extract_regex(short, _SHORT_DATE).drop_null().flatten()
        firsts, seconds, lasts = (part.cast("i1").to_pylist() for part in (first, second, last))
        return cls(
            zones=zones_of(entries),
            zone_is_typed=not len(entries),
            latest_short_year=float(np.nan_to_num(years).max(initial=0)),
            firsts=frozenset(firsts),
            lasts=frozenset(lasts),
            marks=frozenset(marks.to_pylist()),
            could_be_year_first={*seconds} <= {*range(1, 13)} and {*lasts} <= {*range(1, 32)},
        )

    def __add__(self, other: DateNotes) -> DateNotes:
        return DateNotes(
            self.zones | other.zones,
            self.zone_is_typed and other.zone_is_typed,
            max(self.latest_short_year, other.latest_short_year),
            self.firsts | other.firsts,
            self.lasts | other.lasts,
            self.marks | other.marks,
            self.could_be_year_first and other.could_be_year_first,
        )

    def stored_zones(self) -> dict[str, Any]:
        """Return the time zones that a model stores.

        ``seen`` lists all of them. ``zone`` is the zone that new rows are converted to, or None
        unless training had exactly one, held by the column's type.
        """
        is_one = self.zone_is_typed and len(self.zones) == 1
        return {"zone": min(self.zones) if is_one else None, "seen": sorted(self.zones)}

    def warnings(
        self,
        column: str,
        fields: Collection[str | None],
        date_format: str | None,
        trained: Mapping[str, Any] | None = None,
    ) -> list[str]:
        """Return a message for each ambiguity that affects a field in use.

        Parameters
        ----------
        column : str
            The column's name.
        fields : collection of str
            The fields that terms take from the dates, such as "year" or "hour".
        date_format : str or None
            The format that the user gave, if any.
        trained : mapping, optional
            When predicting, what `stored_zones` returned in training.
        """
        found = []
        needs_year = "year" in fields or "weekday" in fields
        if needs_year and self.latest_short_year > date.today().year + _YEARS_AHEAD:
            latest = int(self.latest_short_year)
            found.append(
                f"Column {column!r} has years of two digits, which leave the century open: "
                f"{latest % 100} was read as {latest}. For {latest - 100}, write years in full."
            )
        # A table seldom spans more years than it has days of the month.
        is_likely = self.could_be_year_first and len(self.firsts) < len(self.lasts)
        if needs_year and is_likely and not date_format:
            year_first = min(self.marks).join(["%y", "%m", "%d"])
            found.append(
                f"The dates of column {column!r} were read with the year last, but they may have "
                f"it first. Say which, as in {option('date_format', year_first)}."
            )
        if trained is None and "hour" in fields and _are_of_several_places(self.zones):
            found.append(
                f"Column {column!r} mixes times in {list_some(sorted(self.zones))}. They count as "
                "written. If one clock is meant, convert them to its zone."
            )
        if trained is not None and (new := self.zones - {*trained["seen"]}):
            known = list_some(trained["seen"]) or "no time zone"
            found.append(
                f"Column {column!r} has times in {list_some(sorted(new))}, but in training it had "
                f"{known}. They count as written. If the same moment is meant, convert them."
            )
        return found


def _are_of_several_places(zones: Collection[str]) -> bool:
    """Whether the zones differ by more than daylight saving time.

    Offsets an hour apart, and names such as EST and EDT, are one place's winter and summer.
    """
    offsets = [re.fullmatch(r"([-+]\d\d):\d\d|UTC", zone) for zone in zones]
    hours = [int(offset[1] or 0) for offset in offsets if offset]
    if len(hours) < len(zones):
        return len({re.sub("[SD]T$", "T", zone.upper()) for zone in zones}) > 1
    return bool(hours) and max(hours) - min(hours) > 1
