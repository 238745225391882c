"""The levels or points at which a variable's effect is shown, and the rows that lie there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..terms import Encoding
from ..terms.bases import MISSING, Basis, Boolean, Factor, Indicator, heaviest
from ..terms.bins import Steps, bin_labels
from ..terms.census import GRID_POINTS, paired_points


@dataclass(frozen=True)
class Grid:
    """``values`` are numbers, or else what the variable's basis expands for each of ``levels``."""

    variable: str
    values: np.ndarray
    rows: np.ndarray  # NaN where they were not counted
    reference: int
    levels: list[str] | None = None
    # Whether the points are even on a logarithmic scale.
    is_log: bool = False

    @property
    def labels(self) -> list[Any]:
        return self.levels or [MISSING if np.isnan(own) else own for own in self.values.tolist()]

    def take(self, places: np.ndarray) -> Grid:
        return replace(
            self,
            values=self.values[places],
            rows=self.rows[places],
            reference=int(np.abs(places - self.reference).argmin()),
            levels=self.levels and [self.levels[k] for k in places],
        )

    def for_pair(self) -> Grid:
        if self.levels:
            return self
        points = paired_points(self.values, self.values[self.reference])
        return self.take(np.searchsorted(self.values, points))

    def with_missing(self, n_rows: int) -> Grid:
        levels = self.levels and [*self.levels, MISSING]
        values, rows = np.append(self.values, np.nan), np.append(self.rows, n_rows)
        return replace(self, values=values, rows=rows, levels=levels)

    def features(self, basis: Basis) -> Any:
        """A row for each value; sparse for a factor."""
        if isinstance(basis, Factor):
            return sparse.eye_array(len(basis.names), format="csr")[self.values]
        missing = np.isnan(self.values)
        if isinstance(basis, Indicator):
            return 1.0 * missing[:, None]
        values = self.values if self.levels else basis.source.transform(self.values)
        return 1.0 * basis.expand(np.where(missing, basis.fill or 0.0, values))


def has_levels(basis: Basis) -> bool:
    return isinstance(basis, Factor | Boolean | Steps)


def make_grid(encoding: Encoding, basis: Basis, means: np.ndarray) -> Grid:
    """From a variable's main effect, and the weighted ``means`` of its features."""
    name, noted = basis.variable, encoding.census.get("variables", {}).get(basis.variable, {})
    if isinstance(basis, Factor):
        levels, values, shares = basis.labels, np.arange(len(means)), means
    elif isinstance(basis, Steps):
        levels, values = list(bin_labels(basis.edges)), np.array([-np.inf, *basis.edges])
        shares = -np.diff([1, *np.abs(means), 0])
    elif isinstance(basis, Boolean):
        levels, values, shares = (
            ["False", "True"],
            np.array([0.0, 1.0]),
            np.append(1 - means, means),
        )
    else:
        is_log = bool(basis.steps) and basis.steps[0][0] == "log"
        if noted:
            points, centre = np.array(noted["points"]), noted["median"]
        else:  # Of a wide table, or a model of format 1, only the range and the mean are known.
            least, greatest = encoding.ranges[name]
            points = np.linspace(least, greatest, GRID_POINTS)
            plain = basis.kind == "numeric" and not basis.steps
            centre = means[0] * (basis.sign or 1) if plain else points[GRID_POINTS // 2]
            points = np.unique(np.append(points, centre))
        rows = np.array(noted.get("rows", np.nan * points), float)
        return Grid(name, points, rows, int(np.abs(points - centre).argmin()), is_log=is_log)
    rows = np.array(noted.get("rows", np.round(shares * encoding.n_rows)), float)
    return Grid(name, values, rows, heaviest(shares), levels)
