"""How far each predictor's distribution has moved from that of the training rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..core.binning import even_bins
from ..tables.cells import Cells
from ..terms import Encoding
from ..terms.bases import Basis, Boolean, Factor
from ..terms.curves import Bins, Steps, thresholds
from ..terms.grids import midpoints

# The index compares a number in so many bins of equal training share, and a factor in its
# commonest levels and the rest.
_N_BINS, _N_LEVELS = 10, 30
# An empty bin counts as having this share, as the index takes a logarithm.
_LEAST_SHARE = 1e-4
# By the usual rule of thumb, an index above this is a large shift (Siddiqi, 2006).
LARGE_SHIFT = 0.25


@dataclass(frozen=True)
class Reference:
    """One variable's distribution in the training rows.

    Attributes
    ----------
    edges
        For a number that the basis does not turn into codes, where each further cell begins.
    bin_of_cell
        The bin that each code or cell is compared in. The last cell is a missing or new value.
    counts
        The training rows of each bin, or NaN if they were not counted.
    limits
        The least and the greatest training value of a number, transformed as the basis does.
    """

    basis: Basis
    edges: np.ndarray | None
    bin_of_cell: np.ndarray
    counts: np.ndarray
    limits: np.ndarray | None

    @classmethod
    def of(cls, encoding: Encoding, variable: str, result: xr.Dataset) -> Reference:
        basis, grid = encoding.main_effects[variable][0], encoding.grid(variable, result)
        edges, n_missing, rows = None, 0, grid.rows
        if isinstance(basis, Steps):
            edges = thresholds(basis.edges)
        elif not isinstance(basis, Factor | Boolean):
            # A clipped column reaches only the last of several equal edges.
            edges = basis.transform.apply(midpoints(grid.values))
            reached = np.searchsorted(edges, basis.transform.apply(grid.values), "right")
            rows = np.bincount(reached, rows, len(rows))
        if edges is not None:
            n_missing = encoding.cells_imputed.get(basis.column, 0)
        n_ordered = len(basis.edges) + 1 if isinstance(basis, Bins) else len(rows)
        if np.isnan(rows).any():
            bins = np.zeros(len(rows), int)
        elif edges is not None or isinstance(basis, Bins):
            bins = even_bins(rows[:n_ordered], _N_BINS)
            bins = np.append(bins, bins[-1] + 1 + np.arange(len(rows) - n_ordered))
        else:
            bins = np.argsort(np.argsort(-rows, kind="stable")).clip(max=_N_LEVELS)
        bins = np.append(bins, bins.max() + 1)
        ends = encoding.ranges.get(variable) if basis.column_type == "numeric" else None
        limits = None if ends is None else basis.transform.apply(np.array(ends))
        return cls(basis, edges, bins, np.bincount(bins, np.append(rows, n_missing)), limits)

    def count(self, cells: Cells, rows: np.ndarray) -> np.ndarray:
        """Count the ``rows`` of the transformed column in each bin, and then those outside."""
        if self.edges is None:
            codes = self.basis.read(cells).astype(int)
        else:
            codes = np.where(cells.missing, -1, np.searchsorted(self.edges, cells.values, "right"))
        is_outside = np.zeros(len(codes), bool)
        if self.limits is not None:
            # The margin allows for a value that one of the two tables holds in single precision.
            least, greatest = self.limits + 1e-7 * np.abs(self.limits) * [-1, 1]
            is_outside = (cells.values < least) | (cells.values > greatest)
        elif isinstance(self.basis, Factor) and not isinstance(self.basis, Bins):
            is_outside = self.basis.is_unseen(cells)
        counts = np.bincount(self.bin_of_cell[codes[rows]], minlength=len(self.counts))
        return np.append(counts, np.count_nonzero(is_outside[rows]))

    def stability_index(self, counts: np.ndarray) -> float:
        """The population stability index: the sum of (p - q) log(p / q) over the bins."""
        old, new = (np.maximum(n / n.sum(), _LEAST_SHARE) for n in (self.counts, counts))
        return float((new - old) @ np.log(new / old))

    def is_large(self, index: float, n_rows: float) -> bool:
        """Whether an index is large beyond chance, which gives few rows a large one too."""
        by_chance = (len(self.counts) - 1) * (1 / n_rows + 1 / self.counts.sum())
        return bool(index > LARGE_SHIFT + 5 * by_chance)
