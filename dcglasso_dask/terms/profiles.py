"""What the survey gathers of one column, or of a function of one."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice

import numpy as np

from ..errors import InputError
from ..tables.cells import Cells, Fault
from .markers import Extremes
from .sketches import Histogram, exact_sum


@dataclass
class Profile:
    """Levels and statistics cover only the rows that will be fitted."""

    n_numbers: int = 0
    n_words: int = 0
    first_word: Fault | None = None
    # The first word that is no number with a unit either.
    first_non_quantity: Fault | None = None
    bad_number: Fault | None = None
    # Why its cells could not be read at all.
    unreadable: str = ""
    # A date whose day and month could be either way round.
    ambiguous: Fault | None = None
    categorical: bool = False
    declared_text: bool = False
    temporal: bool = False
    stored_as_text: bool = False
    levels: Counter[str] = field(default_factory=Counter)
    too_many_levels: bool = False  # If so, `levels` holds only a few examples.
    levels_skipped: bool = False  # Some partition held only numbers, and was not counted.
    # The cells that are numbers once a unit is taken off; the first with each unit, or with none;
    # and why some could not be told.
    n_quantities: int = 0
    units: dict[str, Fault | None] = field(default_factory=dict)
    unclear_quantity: str = ""
    total: Fraction = Fraction(0)
    n_summed: int = 0
    histogram: Histogram | None = None
    least: float = np.inf
    greatest: float = -np.inf
    fractions: bool = False
    extremes: Extremes | None = None

    @classmethod
    def of(cls, cells: Cells, *, signed: bool = True) -> tuple[Profile, Cells]:
        """Its counts of cells, and those cells without any units."""
        n_words = int(np.count_nonzero(cells.words))
        n_numbers = len(cells.words) - n_words - int(np.count_nonzero(cells.missing))
        profile = cls(
            n_numbers, n_words, categorical=cells.categorical, temporal=cells.temporal,
            declared_text=cells.are_codes, n_quantities=n_numbers,
            units={"": None} if n_numbers else {},
        )  # fmt: skip
        profile.stored_as_text = cells.are_stored_as_text
        if n_words:
            profile.first_word = cells.first_word()
            bare = profile._without_units(cells)
            profile.first_non_quantity, cells = bare.first_word(), bare
        profile.bad_number = cells.bad_number(signed=signed)
        return profile, cells

    def _without_units(self, cells: Cells) -> Cells:
        try:
            if not cells.quantities:
                return cells
        except InputError as error:
            self.unclear_quantity = str(error)
            return cells
        numbers, firsts = cells.quantities
        self.n_quantities += self.n_words - int(np.count_nonzero(numbers.words))
        self.units = {unit: cells.fault(row, "") for unit, row in islice(firsts.items(), 5)}
        return numbers

    def count_levels(self, cells: Cells, rows: np.ndarray) -> None:
        codes, labels = cells.labels
        used = rows & ~cells.missing
        counts = np.bincount(codes if used.all() else codes[used], minlength=len(labels))
        found = np.flatnonzero(counts)
        for k, count in zip(found.tolist(), counts[found].tolist(), strict=True):
            self.levels[labels[k]] = self.levels.get(labels[k], 0) + count

    def measure(self, values: np.ndarray, rows: np.ndarray, summed: bool, n_bins: int) -> None:
        if not (usable := rows & np.isfinite(values)).all():
            values = values[usable]
        if not len(values):
            return
        self.extremes = Extremes.of(values)
        self.least, self.greatest = self.extremes.low.value, -self.extremes.high.value
        self.fractions = not values[0].is_integer() or bool((values != np.floor(values)).any())
        if summed:
            self.total, self.n_summed = exact_sum(values), len(values)
        if n_bins:
            self.histogram = Histogram.of(values, n_bins)

    def absorb(self, other: Profile, max_levels: int) -> None:
        for name in _COUNTED:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in _FIRST_FOUND:
            setattr(self, name, getattr(self, name) or getattr(other, name))
        self.units |= {unit: own for unit, own in other.units.items() if not self.units.get(unit)}
        self.levels.update(other.levels)
        self.limit_levels(max_levels)
        self.least, self.greatest = min(self.least, other.least), max(self.greatest, other.greatest)
        if other.extremes:
            self.extremes = self.extremes + other.extremes if self.extremes else other.extremes
        if other.histogram:
            self.histogram = self.histogram + other.histogram if self.histogram else other.histogram

    def limit_levels(self, max_levels: int) -> None:
        if self.too_many_levels or len(self.levels) > max_levels:
            self.too_many_levels = True
            self.levels = Counter(dict(islice(self.levels.items(), 100)))

    @property
    def n_values(self) -> int:
        return self.n_numbers + self.n_words

    @property
    def are_codes(self) -> bool:
        """Whether the column is all digits, yet text by its source's word in every partition."""
        return not self.n_words and not self.levels_skipped and self.declared_text

    @property
    def unit(self) -> str | None:
        """The one unit of words that are all quantities. Numbers in brackets have an empty one."""
        is_one = self.n_words and self.n_quantities == self.n_values and len(self.units) == 1
        return next(iter(self.units)) if is_one else None


_COUNTED = ("n_numbers", "n_words", "n_quantities", "total", "n_summed")
_FIRST_FOUND = (
    *("first_word", "bad_number", "unreadable", "ambiguous", "unclear_quantity"),
    *("first_non_quantity", "stored_as_text"),
    *("categorical", "declared_text", "temporal", "too_many_levels", "levels_skipped", "fractions"),
)
