"""Summaries of numbers that merge to the same result however the rows were partitioned."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from fractions import Fraction
from math import prod
from typing import Any

import numpy as np

from ..float_keys import coarsened, flip_negatives, ordered_keys

# For knots and edges; for showing where the rows lie; and for that along each of two columns.
FINE_BINS, SHOWN_BINS, CROSSED_BINS = 2**14, 2**12, 2**8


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
        for own in (self, other):
            cells = np.ix_(down.places(own.axes[0].values), across.places(own.axes[1].values))
            np.add.at(counts, cells, own.counts)
        return CrossTable((down, across), counts)
