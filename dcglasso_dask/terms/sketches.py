"""Summaries of numbers that merge to the same result however the rows were partitioned."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

_MAX_BINS = 2**14
_MAGNITUDE = np.int64(2**63 - 1)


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


def _flip_negatives(bits: np.ndarray) -> np.ndarray:
    """Map the bits of floats to integers in the same order, or back."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)


@dataclass(frozen=True)
class Histogram:
    """Counts of values, with as few low bits dropped as bring them under a fixed number of bins.

    Bins nest, so merging gives just the histogram of the joined rows, which a random sample or
    a t-digest would not. A column with few distinct values is held exactly.
    """

    bins: np.ndarray
    counts: np.ndarray
    dropped_bits: int
    least: float
    greatest: float

    @classmethod
    def of(cls, values: np.ndarray) -> Histogram:
        bins = _flip_negatives((values + 0.0).view(np.int64))  # Adding 0 turns -0.0 into 0.0.
        ends = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        return cls._coarsened(bins, np.ones(len(bins), dtype=np.int64), 0, *ends)

    def __add__(self, other: Histogram) -> Histogram:
        bits = max(self.dropped_bits, other.dropped_bits)
        bins = np.concatenate([h.bins >> (bits - h.dropped_bits) for h in (self, other)])
        ends = min(self.least, other.least), max(self.greatest, other.greatest)
        return self._coarsened(bins, np.concatenate([self.counts, other.counts]), bits, *ends)

    @classmethod
    def _coarsened(cls, bins: np.ndarray, counts: np.ndarray, bits: int, *ends: float) -> Histogram:
        order = np.argsort(bins)
        bins, counts = bins[order], counts[order]
        while np.count_nonzero(bins[1:] != bins[:-1]) >= _MAX_BINS:
            bins, bits = bins >> 1, bits + 1
        bins, starts = np.unique(bins, return_index=True)
        return cls(bins, np.add.reduceat(counts, starts), bits, *ends)

    @property
    def values(self) -> np.ndarray:
        """The lower edge of each bin, in increasing order."""
        return _flip_negatives(self.bins << self.dropped_bits).view(np.float64)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return np.quantile(self.values, probabilities, weights=self.counts, method="inverted_cdf")
