"""The grids on which effects are shown, and the counts of training rows along them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .column_statistics import ColumnStatistics, Histogram
from .missing import MISSING
from .roles import label_number
from .transforms import Transform

GRID_POINTS = 101
# In a pair of variables, a number is shown at about this many of its points.
PAIRED_POINTS = 26


@dataclass(frozen=True)
class Grid:
    """The values of one variable at which its effect is shown.

    Attributes
    ----------
    variable
        The variable's name.
    values : (n_values,)
        The variable's numbers; or, for each of ``levels``, the value that its basis expands.
    rows : (n_values,)
        The training rows at or nearest to each value, or NaN if they were not counted.
    reference
        The position of the value against which the effect is measured.
    levels
        The label of each value, or None for a curve.
    is_log
        Whether the values are best shown on a logarithmic scale.
    is_chosen
        Whether the user chose the reference.
    """

    variable: str
    values: np.ndarray
    rows: np.ndarray
    reference: int
    levels: list[str] | None = None
    is_log: bool = False
    is_chosen: bool = False

    @property
    def labels(self) -> list[Any]:
        """The level or number to show for each value."""
        return self.levels or [
            MISSING if np.isnan(value) else value for value in self.values.tolist()
        ]

    def take(self, places: np.ndarray) -> Grid:
        """Keep the positions ``places``. The reference moves to the nearest of them."""
        return replace(
            self,
            values=self.values[places],
            rows=self.rows[places],
            reference=int(np.abs(places - self.reference).argmin()),
            levels=self.levels and [self.levels[k] for k in places],
        )

    def for_pair(self) -> Grid:
        """Thin a curve's points, to be crossed with another grid."""
        if self.levels:
            return self
        points = paired_points(self.values, self.values[self.reference])
        return self.take(np.searchsorted(self.values, points))

    def with_missing(self, n_rows: int) -> Grid:
        """Append the missing value, which ``n_rows`` training rows had."""
        levels = self.levels and [*self.levels, MISSING]
        values, rows = np.append(self.values, np.nan), np.append(self.rows, n_rows)
        return replace(self, values=values, rows=rows, levels=levels)


def grid_points(transform: Transform, statistics: ColumnStatistics, median: float) -> np.ndarray:
    """Space points evenly, on a log scale if the term has one, with the median among them."""
    least, greatest = statistics.least, statistics.greatest
    shift = {"log": 0, "log1p": 1}.get(transform.steps[0][0]) if transform.steps else None
    if shift is not None:
        points = np.geomspace(least + shift, greatest + shift, GRID_POINTS) - shift
    elif statistics.fractions:
        points = np.linspace(least, greatest, GRID_POINTS)
    else:
        step = max(np.ceil((greatest - least) / (GRID_POINTS - 1)), 1)
        points = np.append(np.arange(least, greatest, step), greatest)
    points = points if statistics.fractions else points.round()
    points[[0, -1]] = least, greatest
    if len(points) > 2 and least < median < greatest:
        points[1 + np.abs(points[1:-1] - median).argmin()] = median
    return np.unique(points)


def midpoints(points: np.ndarray) -> np.ndarray:
    """Return the ``len(points) - 1`` values halfway between neighbouring points."""
    return points[:-1] + np.diff(points) / 2


def paired_points(points: np.ndarray, median: float) -> np.ndarray:
    """Thin the points to about `PAIRED_POINTS`, keeping both ends and the median."""
    step = max((len(points) - 1) // (PAIRED_POINTS - 1), 1)
    thinned = points[np.abs(points - median).argmin() % step :: step]
    return np.union1d(thinned, points[[0, -1]])


def counts_by_level(
    code_of: Mapping[str, int], fill: Any, n_levels: int, histogram: Histogram, counts: np.ndarray
) -> np.ndarray | None:
    """Regroup counts from (n_bins, k) to (n_levels, k), where bins hold the `label_number`s.

    Return None if the histogram had to merge levels, because they outnumbered its bins.
    """
    by_number = {label_number(MISSING): code_of.get(fill, 0)}
    by_number |= {label_number(level): code for level, code in code_of.items()}
    codes = [by_number.get(value) for value in histogram.values.tolist()]
    if None in codes:
        return None
    regrouped = np.zeros((n_levels, counts.shape[1]), np.int64)
    np.add.at(regrouped, codes, counts)  # type: ignore[arg-type]
    return regrouped


def counts_by_bin(
    edges: tuple[float, ...], n_levels: int, histogram: Histogram, counts: np.ndarray
) -> np.ndarray:
    """Regroup counts from (n_bins, k) to (n_levels, k), by the intervals between ``edges``."""
    regrouped = np.zeros((n_levels, counts.shape[1]), np.int64)
    regrouped[: len(edges) + 1] = histogram.between(edges, counts)
    return regrouped
