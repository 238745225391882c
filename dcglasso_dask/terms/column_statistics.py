"""Statistics of one column, which merge to the same result however the rows were partitioned."""

from __future__ import annotations

import operator
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from ..checks.missing_markers import Extremes
from ..core.float_keys import coarsened, flip_negatives, ordered_keys
from ..errors import InputError
from ..tables.cells import Cells, Fault

# The most bins of a histogram, by its use.
FINE_BINS = 2**14  # To place knots and edges.
SHOWN_BINS = 2**12  # To count rows along a grid.
CROSSED_BINS = 2**8  # For each axis of a cross table.


def exact_sum(values: np.ndarray) -> Fraction:
    """Add floats without rounding, so that the order of adding cannot matter."""
    mantissas, exponents = np.frexp(values)
    lowest = int(exponents.min(initial=0))
    # Halves of 27 bits can be added 2**26 times in float64 before anything is rounded.
    low, high = np.modf(mantissas * 2.0**26)
    total = 0
    for half, shift in ((high, 27), (low * 2.0**27, 0)):
        sums = np.bincount(exponents - lowest, half)
        total += sum(int(sums[k]) << (int(k) + shift) for k in np.flatnonzero(sums))
    return total * Fraction(2) ** (lowest - 53)


@dataclass(frozen=True)
class Histogram:
    """Counts of values, with as few low bits dropped as leave at most ``max_bins`` bins.

    Bins nest, so merging gives just the histogram of the joined rows, which a random sample or
    a t-digest would not. A column with few distinct values is held exactly.
    """

    bins: np.ndarray
    counts: np.ndarray
    dropped_bits: int
    least: float
    greatest: float
    max_bins: int

    @classmethod
    def of(cls, values: np.ndarray, max_bins: int = FINE_BINS) -> Histogram:
        values = np.sort(values)
        ends = (float(values[0]), float(values[-1])) if len(values) else (np.inf, -np.inf)
        bins, starts, bits = coarsened(ordered_keys(values), max_bins)
        return cls(bins, np.diff(starts, append=len(values)), bits, *ends, max_bins)

    def __add__(self, other: Histogram) -> Histogram:
        bits = max(self.dropped_bits, other.dropped_bits)
        bins = np.concatenate([h.bins >> (bits - h.dropped_bits) for h in (self, other)])
        order = np.argsort(bins, kind="stable")
        bins, starts, more = coarsened(bins[order], self.max_bins)
        counts = np.add.reduceat(np.append(self.counts, other.counts)[order], starts)
        ends = min(self.least, other.least), max(self.greatest, other.greatest)
        return Histogram(bins, counts, bits + more, *ends, self.max_bins)

    @property
    def values(self) -> np.ndarray:
        """The lower edge of each bin, in increasing order."""
        return flip_negatives(self.bins << self.dropped_bits).view(np.float64)

    def quantiles(self, probabilities: Any) -> np.ndarray:
        return np.quantile(self.values, probabilities, weights=self.counts, method="inverted_cdf")

    def places(self, values: np.ndarray) -> np.ndarray:
        """Return the position of the bin that holds each value."""
        return np.searchsorted(self.bins, ordered_keys(values) >> self.dropped_bits)

    def between(self, edges: Any, counts: np.ndarray | None = None) -> np.ndarray:
        """Counts below the first edge, from there to below the next, and so on, along axis 0.

        The values of a bin count as spread evenly over it.
        """
        counts = self.counts if counts is None else counts
        before = np.cumsum(np.insert(counts, 0, 0, axis=0), axis=0)
        lower = self.values.clip(self.least)
        upper = flip_negatives((self.bins + 1) << self.dropped_bits).view(np.float64)
        width = upper.clip(max=np.nextafter(self.greatest, np.inf)) - lower
        cut = (np.searchsorted(lower, edges) - 1).clip(0)
        shares = np.clip(edges - lower[cut], 0, width[cut]) / width[cut]
        below = np.round(before[cut] + (counts[cut].T * shares).T).astype(np.int64)
        return np.diff(below, axis=0, prepend=before[:1], append=before[-1:])


@dataclass(frozen=True)
class CrossTable:
    """Counts by the bins of two columns."""

    axes: tuple[Histogram, Histogram]
    counts: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> CrossTable:
        down, across = Histogram.of(first, CROSSED_BINS), Histogram.of(second, CROSSED_BINS)
        shape = len(down.bins), len(across.bins)
        cells = down.places(first) * shape[1] + across.places(second)
        return cls((down, across), np.bincount(cells, minlength=prod(shape)).reshape(shape))

    def __add__(self, other: CrossTable) -> CrossTable:
        down, across = map(operator.add, self.axes, other.axes)
        counts = np.zeros((len(down.bins), len(across.bins)), np.int64)
        for table in (self, other):
            cells = np.ix_(down.places(table.axes[0].values), across.places(table.axes[1].values))
            np.add.at(counts, cells, table.counts)
        return CrossTable((down, across), counts)


@dataclass
class ColumnStatistics:
    """Counts, levels, range and histogram of one column, and its first faulty cells.

    A word is a cell that is neither missing nor a number. A quantity is a number, with or without a
    unit. The levels and the numeric statistics cover only the rows that will be fitted.
    """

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
    single_precision: bool = False
    levels: Counter[str] = field(default_factory=Counter)
    too_many_levels: bool = False  # If so, `levels` holds only a few examples.
    levels_skipped: bool = False  # Some partition held only numbers, and was not counted.
    # The cells that are numbers once a unit is taken off; the first with each unit, or with none;
    # and why some could not be told.
    n_quantities: int = 0
    units: dict[str, Fault | None] = field(default_factory=dict)
    unclear_quantity: str = ""
    # The exact sum and the count of the values, if a mean is needed for imputing.
    total: Fraction = Fraction(0)
    n_summed: int = 0
    histogram: Histogram | None = None
    least: float = np.inf
    greatest: float = -np.inf
    fractions: bool = False  # Whether any value is not a whole number.
    extremes: Extremes | None = None

    @classmethod
    def of(cls, cells: Cells, *, signed: bool = True) -> tuple[ColumnStatistics, Cells]:
        """Count the kinds of cells. Return the statistics, and the cells without any units."""
        n_words = int(np.count_nonzero(cells.words))
        n_numbers = len(cells.words) - n_words - int(np.count_nonzero(cells.missing))
        statistics = cls(
            n_numbers, n_words, categorical=cells.categorical, temporal=cells.temporal,
            declared_text=cells.are_codes, n_quantities=n_numbers,
            units={"": None} if n_numbers else {},
        )  # fmt: skip
        statistics.stored_as_text = cells.are_stored_as_text
        statistics.single_precision = cells.are_float32
        if n_words:
            statistics.first_word = cells.first_word()
            bare = statistics._without_units(cells)
            statistics.first_non_quantity, cells = bare.first_word(), bare
        statistics.bad_number = cells.bad_number(signed=signed)
        return statistics, cells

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
        """Add the labels of the cells that ``rows`` masks to the counts of levels."""
        codes, labels = cells.labels
        used = rows & ~cells.missing
        counts = np.bincount(codes if used.all() else codes[used], minlength=len(labels))
        found = np.flatnonzero(counts)
        for k, count in zip(found.tolist(), counts[found].tolist(), strict=True):
            self.levels[labels[k]] = self.levels.get(labels[k], 0) + count

    def measure(self, values: np.ndarray, rows: np.ndarray, summed: bool, n_bins: int) -> None:
        """Record the masked values' range, their sum if ``summed``, and any histogram."""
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

    def absorb(self, other: ColumnStatistics, max_levels: int) -> None:
        """Merge the statistics of a later partition into these, in place."""
        for name in _COUNTED:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in _FIRST_FOUND:
            setattr(self, name, getattr(self, name) or getattr(other, name))
        self.units |= {
            unit: first for unit, first in other.units.items() if not self.units.get(unit)
        }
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
        """Whether the column is all digits, yet declared to be text in every partition."""
        return not self.n_words and not self.levels_skipped and self.declared_text

    @property
    def unit(self) -> str | None:
        """The unit that all values share, or None. Numbers in brackets have an empty unit."""
        is_one = self.n_words and self.n_quantities == self.n_values and len(self.units) == 1
        return next(iter(self.units)) if is_one else None


_COUNTED = ("n_numbers", "n_words", "n_quantities", "total", "n_summed")
_FIRST_FOUND = (
    *("first_word", "bad_number", "unreadable", "ambiguous", "unclear_quantity"),
    *("first_non_quantity", "stored_as_text"),
    *("categorical", "declared_text", "temporal", "too_many_levels", "levels_skipped", "fractions"),
    "single_precision",
)
