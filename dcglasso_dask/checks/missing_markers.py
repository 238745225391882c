"""A number that stands for a missing value, such as -999: it repeats, far from all others."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ..core.labels import number_text
from ..tables.options import option

_LEAST_REPEATS = 3
# A column needs this many distinct values before a far one is suspect: doses of 1, 2 and 100 are
# not. Fewer are needed if the far value is all nines.
_LEAST_VARIETY = 10
_LEAST_VARIETY_FOR_NINES = 4
# Distinct values are counted in about this many rows of each partition.
_JUDGED_ROWS = 200


@dataclass(frozen=True)
class _End:
    """The least value, how often it occurs, and the next value above it."""

    value: float
    count: int
    neighbour: float

    @classmethod
    def of(cls, values: np.ndarray) -> _End:
        least = values.min()
        others = values[values != least]
        return cls(float(least), len(values) - len(others), float(others.min(initial=np.inf)))

    def __add__(self, other: _End) -> _End:
        low, high = (self, other) if self.value <= other.value else (other, self)
        if low.value == high.value:
            return _End(low.value, low.count + high.count, min(low.neighbour, high.neighbour))
        return _End(low.value, low.count, min(low.neighbour, high.value))


@dataclass(frozen=True)
class Extremes:
    """The two ends of a numeric column, and a few distinct values. ``+`` merges partitions."""

    low: _End
    high: _End  # of the negated values
    some_values: frozenset[float]

    @classmethod
    def of(cls, values: np.ndarray) -> Extremes:
        """Summarise ``values``, of shape (n_rows,), which must be finite and not empty."""
        sample = values[:: max(len(values) // _JUDGED_ROWS, 1)]
        some_values = frozenset(np.unique(sample)[:_LEAST_VARIETY].tolist())
        return cls(_End.of(values), _End.of(-values), some_values)

    def __add__(self, other: Extremes) -> Extremes:
        some_values = frozenset(sorted(self.some_values | other.some_values)[:_LEAST_VARIETY])
        return Extremes(self.low + other.low, self.high + other.high, some_values)

    def warning(self, column: str, has_fractions: bool) -> str | None:
        """Return a message if either end looks like a marker of missing values, or else None.

        ``column`` is the column's name, and ``has_fractions`` says whether any value is not whole.
        """
        width_of_rest = -self.high.neighbour - self.low.neighbour
        for sign, end in (1, self.low), (-1, self.high):
            text, gap = number_text(sign * end.value), end.neighbour - end.value
            is_nines = re.fullmatch(r"-?9+(\.9+)?", text)
            needed = _LEAST_VARIETY_FOR_NINES if is_nines else _LEAST_VARIETY
            if end.count < _LEAST_REPEATS or end.value == 0 or len(self.some_values) < needed:
                continue
            is_lone_negative = sign > 0 and end.value < 0 <= end.neighbour
            if gap > width_of_rest or (is_lone_negative and (gap > 1 or has_fractions)):
                return (
                    f"Column {column!r} holds {text} in {end.count:,} rows, and nothing else "
                    f"{'below' if sign > 0 else 'above'} {number_text(sign * end.neighbour)}. If "
                    f"that marks a missing value, say so with {option('na_values', [text])}."
                )
        return None
