"""The bases of additive models, in which every variable is a code and every term a lookup table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.binning import even_bins, heaviest, median_bin
from ..core.numba_options import compiled
from ..tables.cells import Cells
from .bases import OTHER, Basis, Factor
from .column_statistics import ColumnStatistics, Histogram
from .curves import Bins, bin_labels, thresholds
from .grids import Grid
from .missing import MISSING
from .transforms import Transform

# With the missing value, a number's codes fill one byte.
MAX_BINS = 255
# The range counts this much beside the rows in placing the edges. Quantiles alone would put a long
# tail, whose effects are the largest, into one bin.
_WEIGHT_OF_THE_RANGE = 0.2
# A positive number that reaches this many times its median is drawn on a logarithmic axis.
_LONG_TAIL = 10


@dataclass(frozen=True)
class Quantised(Bins):
    """A number as the code of one of many narrow bins, whose effects are shown as a curve.

    Attributes
    ----------
    centres
        A typical training value of each bin.
    is_smooth
        Whether the user asked for a curve without steps or spikes.
    is_banded
        Whether the user chose the bins, which are then shown by their labels.
    """

    kind = "quantised"
    function = None
    is_binned = has_levels = False
    interpolates = True

    centres: tuple[float, ...]
    is_smooth: bool = False
    is_banded: bool = False

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Quantised:
        """Use the bins that the settings of ``bins()`` ask for, or else up to `MAX_BINS`."""
        histogram = statistics.histogram
        assert histogram is not None
        is_banded = "edges" in settings or "count" in settings
        if is_banded:
            banded = Bins.fit(transform, statistics, settings, impute=False, sign=0)
            assert isinstance(banded, Bins)
            edges = banded.edges
        else:
            edges = _automatic_edges(histogram)
        levels, fill = bin_labels(edges), None
        if impute:
            mean = histogram.values @ (histogram.counts / histogram.counts.sum())
            fill = levels[int(np.searchsorted(edges, mean, "right"))]
        return cls(
            transform.column, fill, levels, (), edges, _centres(histogram, edges),
            is_banded=is_banded, steps=transform.steps, sign=sign,
        )  # fmt: skip

    @property
    def compares_decimals(self) -> bool:
        """Its own edges lie between the training values, where rounding cannot matter."""
        return self.is_banded

    @cached_property
    def _thresholds(self) -> np.ndarray:
        """The edges, padded with infinity to one less than a power of two."""
        padded = np.full(2 ** len(self.edges).bit_length() - 1, np.inf)
        padded[: len(self.edges)] = thresholds(self.edges)
        return padded

    def _codes(self, values: np.ndarray) -> np.ndarray:
        codes = np.empty(len(values), np.int32)
        _find_bins(
            np.ascontiguousarray(values), self._thresholds, self.code_of.get(self.fill, -1), codes
        )
        return codes

    def read(self, cells: Cells) -> np.ndarray:
        return self._codes(
            cells.numbers(boolean=self.column_type == "boolean" or cells.are_boolean)
        )

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        """The fit counts the rows of every cell."""
        return None

    def grid(
        self,
        row_counts: Mapping[str, Any],
        means: np.ndarray,
        ranges: Mapping[str, list[float]],
        n_rows: int,
    ) -> Grid:
        rows = np.array(row_counts["rows"], float)
        if self.is_banded:
            return Grid(self.variable, self.points, rows, heaviest(means), self.labels)
        reference = median_bin(means[: len(self.centres)])
        least, median, greatest = self.points[[0, reference, len(self.centres) - 1]]
        has_long_tail = least > 0 and greatest > _LONG_TAIL * median
        is_log = bool(has_long_tail or (self.steps and self.steps[0][0] == "log"))
        return Grid(self.variable, self.points, rows, reference, is_log=is_log)

    @property
    def points(self) -> np.ndarray:
        """For each code, a value of the variable that has it. NaN stands for a missing value."""
        values = self.transform.invert(np.array(self.centres))
        return np.append(values, np.nan) if MISSING in self.levels else values

    def reference_value(self, grid: Grid) -> float | str | None:
        return Basis.reference_value(self, grid)

    def codes_at(self, values: np.ndarray) -> np.ndarray:
        """The code of each value of the untransformed variable."""
        return self._codes(self.transform.apply(values))

    def features_on(self, grid: Grid) -> Any:
        return sparse.eye_array(len(self.names), format="csr")[self.codes_at(grid.values)]

    def merged(self, codes: np.ndarray, weights: np.ndarray) -> Basis:
        n_bins = len(self.centres)
        firsts = np.flatnonzero(np.diff(codes[:n_bins], prepend=-1))
        edges = tuple(self.edges[first - 1] for first in firsts[1:])
        # The median of each run is the centre of one of its bins.
        running = np.cumsum(weights[:n_bins] + 1e-9)
        totals = np.add.reduceat(weights[:n_bins] + 1e-9, firsts)
        medians = np.searchsorted(running, np.cumsum(totals) - totals * (0.5 + 1e-9))
        levels = (*bin_labels(edges), *self.levels[n_bins:])
        fill = self.fill and levels[codes[self.code_of[self.fill]]]
        centres = tuple(self.centres[median] for median in medians)
        return replace(self, fill=fill, levels=levels, edges=edges, centres=centres)


@dataclass(frozen=True)
class Truth(Quantised):
    """True and false as two codes."""

    kind = "truth"
    column_type = "boolean"

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Quantised:
        fill = str(statistics.levels["True"] > statistics.levels["False"]) if impute else None
        return cls(transform.column, fill, ("False", "True"), (), (0.5,), (0.0, 1.0), False, True)

    @property
    def compares_decimals(self) -> bool:
        return False


@dataclass(frozen=True)
class Sets(Factor):
    """A factor whose levels are merged, with a dummy for each set.

    Attributes
    ----------
    members
        The training levels in each set.
    set_of_new_levels
        The set that a new level counts as, or -1 for the average of all.
    """

    kind = "sets"
    function = None

    members: tuple[tuple[str, ...], ...]
    set_of_new_levels: int = -1

    @classmethod
    def of(cls, factor: Factor, codes: np.ndarray, labels: Sequence[str]) -> Sets:
        """Merge a factor's dummies. ``codes`` has the set of each, and ``labels`` name the sets."""
        members: list[list[str]] = [[] for _ in labels]
        for level, code in factor.code_of.items():
            members[codes[code]].append(level)
        of_new = factor.code_of_new_levels
        return cls(
            factor.column, factor.fill, tuple(labels), (), tuple(map(tuple, members)),
            -1 if of_new < 0 else int(codes[of_new]), steps=factor.steps,
            of_numbers=factor.of_numbers,
            reference=factor.reference and labels[codes[factor.labels.index(factor.reference)]],
        )  # fmt: skip

    @cached_property
    def code_of(self) -> dict[str, int]:
        return {level: code for code, levels in enumerate(self.members) for level in levels}

    @property
    def code_of_new_levels(self) -> int:
        return self.set_of_new_levels

    def features_on(self, grid: Grid) -> Any:
        """The grid may be of the sets, or of the levels before they were merged."""
        code_of = {label: code for code, label in enumerate(self.levels)} | self.code_of
        codes = [code_of.get(label, self.set_of_new_levels) for label in grid.labels]
        return sparse.eye_array(len(self.names), format="csr")[codes]


def coarser(basis: Basis, codes: np.ndarray, weights: np.ndarray) -> Basis:
    """The basis of a variable in an interaction, where each of its codes becomes ``codes``.

    ``weights`` is the weight of each code's rows. Of a factor, only the last code is shared.
    """
    assert isinstance(basis, Factor)
    if codes.max() + 1 == len(codes):
        return basis
    if isinstance(basis, Quantised):
        return basis.merged(codes, weights)
    labels = [basis.labels[code] for code in np.flatnonzero(codes < codes.max())]
    return Sets.of(basis, codes, [*labels, "(the rest)" if OTHER in labels else OTHER])


def codes_in(coarse: Basis, fine: Basis) -> np.ndarray:
    """For each code of a variable's basis, its code in a basis that merges some of them."""
    assert isinstance(fine, Factor)
    assert isinstance(coarse, Factor)
    if isinstance(coarse, Quantised) and isinstance(fine, Quantised):
        return coarse.codes_at(fine.points)
    codes = np.full(len(fine.names), coarse.code_of_new_levels)
    for level, code in fine.code_of.items():
        codes[code] = coarse.code_of[level]
    return codes


def _automatic_edges(histogram: Histogram) -> tuple[float, ...]:
    """Put edges between values, so that the bins hold about equally many rows."""
    values = histogram.values.clip(histogram.least)
    if len(values) < 2:
        return ()
    # Halves, as the difference of two floats may be too large for a float.
    half_gaps = np.diff(values / 2)
    room = np.append(half_gaps, 0.0) + np.append(0.0, half_gaps)
    weights = histogram.counts / histogram.counts.sum() + _WEIGHT_OF_THE_RANGE * room / room.sum()
    last = np.flatnonzero(np.diff(even_bins(weights, MAX_BINS)))
    # Each edge is a number of few digits near the middle of its gap.
    with np.errstate(divide="ignore", invalid="ignore"):
        units = 10 ** np.floor(np.log10(half_gaps[last]))
        rounded = np.round((values[last] + half_gaps[last]) / units) * units
    edges = np.array([float(f"{edge:.15g}") for edge in rounded])
    # Values that differ only beyond 13 digits stay together: see `thresholds`.
    is_between = (thresholds(tuple(edges)) > values[last]) & (edges <= values[last + 1])
    return tuple(edges[is_between].tolist())


def _centres(histogram: Histogram, edges: tuple[float, ...]) -> tuple[float, ...]:
    """The median of each bin. That of an empty bin is its lower edge, or just below the first."""
    values = histogram.values.clip(histogram.least)
    before = np.append(0, np.cumsum(histogram.counts))
    bounds = before[np.r_[0, np.searchsorted(values, thresholds(edges)), len(values)]]
    medians = values[np.searchsorted(before, (bounds[:-1] + bounds[1:]) / 2).clip(1) - 1]
    if edges:
        lower_edges = np.array([edges[0] - (abs(edges[0]) or 1.0) / 10, *edges])
        medians = np.where(np.diff(bounds) > 0, medians, lower_edges)
    return tuple(medians.tolist())


@compiled
def _find_bins(values: np.ndarray, edges: np.ndarray, if_missing: int, codes: np.ndarray) -> None:
    """A binary search that takes each step for many rows at once, so that none has to wait."""
    for first in range(0, len(values), 512):
        some_values, some_codes = values[first : first + 512], codes[first : first + 512]
        some_codes[:] = 0
        half = (len(edges) + 1) // 2
        while half:
            for row in range(len(some_values)):
                is_above = some_values[row] >= edges[np.uint32(some_codes[row] + half - 1)]
                some_codes[row] += half * is_above
            half //= 2
    for row in range(len(values)):
        codes[row] = if_missing if np.isnan(values[row]) else codes[row]
