"""Rows as small whole numbers, and the kernels that work on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ...core.binning import even_bins, heaviest, median_bin
from ...core.numba_options import compiled

# By the number of a term's variables, the most codes that each has there, apart from a number's
# missing value. Maps need the 64, and a triple with so many would have too many cells.
COARSE_CODES = {2: 64, 3: 32}

Term = tuple[int, ...]
"""The positions of a term's variables, in rising order. A main effect has one."""


@dataclass(frozen=True)
class Variable:
    """A column, or a date's field, whose rows have the codes 0 to ``size - 1``.

    Attributes
    ----------
    values : ndarray of shape (size,) or (size - 1,), or None
        For a number, a typical value of each bin, in rising order. A further code means missing.
        None for a factor.
    sign
        1 if its effect may only rise, -1 if it may only fall, and otherwise 0.
    is_kept
        Whether its main effect stays in the model however weak the evidence is.
    is_smooth
        Whether its curve may have no steps or spikes.
    is_banded
        Whether it is a number whose bins are shown as levels.
    chosen_reference
        The code that the user wants effects to be shown against.
    """

    size: int
    values: np.ndarray | None = None
    sign: int = 0
    is_kept: bool = False
    is_smooth: bool = False
    is_banded: bool = False
    chosen_reference: int | None = None

    @property
    def has_missing(self) -> bool:
        """Whether it is a number whose last code means missing."""
        return self.values is not None and len(self.values) < self.size

    def reference(self, weights: np.ndarray) -> int:
        """The code against which its effects are shown: a curve's median, or else the heaviest."""
        if self.chosen_reference is not None:
            return self.chosen_reference
        if self.values is None or self.is_banded:
            return heaviest(weights)
        return median_bin(weights[: len(self.values)])

    def coarse_codes(self, weights: np.ndarray) -> dict[int, np.ndarray]:
        """For pairs and for triples, map each code to the variable's code there.

        ``weights`` is the total weight of each code's rows. A number's neighbouring bins are
        merged, and a factor's rarer levels share the last code. Each map merges the one before.
        """
        maps, codes = {}, np.arange(self.size)
        for order, most in COARSE_CODES.items():
            totals = np.bincount(codes, weights)
            if self.values is None:
                # The pooled levels stay pooled.
                totals[-1] = totals[-1] if len(totals) == self.size else -1.0
                merged = _commonest_codes(totals, most)
            else:
                merged = even_bins(totals[: len(totals) - self.has_missing], most)
                merged = np.append(merged, merged[-1] + 1) if self.has_missing else merged
            maps[order] = codes = merged[codes]
        return maps


def _commonest_codes(weights: np.ndarray, most: int) -> np.ndarray:
    """Number the heaviest levels in their order, and give all others the last of ``most`` codes."""
    if len(weights) <= most:
        return np.arange(len(weights))
    commonest = np.sort(np.argsort(-weights, kind="stable")[: most - 1])
    codes = np.full(len(weights), most - 1)
    codes[commonest] = np.arange(most - 1)
    return codes


@dataclass(frozen=True)
class Layout:
    """How the variables' codes form the cells of terms.

    Attributes
    ----------
    sizes
        The number of codes of each variable.
    coarse_codes, coarse_sizes
        For each variable, the result of `Variable.coarse_codes`, and the number of codes in each.
    """

    sizes: Sequence[int]
    coarse_codes: Sequence[dict[int, np.ndarray]] = ()

    @cached_property
    def coarse_sizes(self) -> list[dict[int, int]]:
        return [
            {order: int(codes.max()) + 1 for order, codes in maps.items()}
            for maps in self.coarse_codes
        ]

    def shape(self, term: Term, order: int | None = None) -> tuple[int, ...]:
        """The shape of a term's table. An ``order`` of 3 gives a pair the codes of a triple."""
        if len(term) == 1:
            return (self.sizes[term[0]],)
        return tuple(self.coarse_sizes[variable][order or len(term)] for variable in term)


def code_type(size: int) -> np.dtype:
    """The smallest unsigned type that holds ``size`` codes."""
    return np.min_scalar_type(size - 1)


def packed(codes: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Turn codes of shape (n_rows, n_variables) into bytes, with each column in one piece.

    A variable of up to 256 codes takes one column of the result, and a larger one two or four.
    """
    columns: list[np.ndarray] = []
    for variable, size in enumerate(sizes):
        narrow = codes[:, variable].astype(code_type(size))
        columns.extend(narrow.view(np.uint8).reshape(len(codes), narrow.itemsize).T)
    return np.array(columns).T


class Codes:
    """The codes of some rows, from which each term's cells are formed.

    ``rows``, of shape (n_rows, n_bytes), are as `packed` returns them.
    """

    def __init__(self, rows: np.ndarray, layout: Layout) -> None:
        self.layout = layout
        self.fine = []
        first = 0
        for dtype in map(code_type, layout.sizes):
            as_bytes = np.ascontiguousarray(rows[:, first : first + dtype.itemsize])
            self.fine.append(as_bytes.view(dtype).ravel())
            first += dtype.itemsize
        self._coarse: dict[tuple[int, int], np.ndarray] = {}

    def coarse(self, variable: int, order: int) -> np.ndarray:
        """Each row's code of a variable in interactions of that order, as bytes."""
        if (variable, order) not in self._coarse:
            new_codes = self.layout.coarse_codes[variable][order].astype(np.uint8)
            codes = np.empty(len(self.fine[variable]), np.uint8)
            _recode(self.fine[variable], new_codes, codes)
            self._coarse[variable, order] = codes
        return self._coarse[variable, order]

    def cells(self, term: Term, order: int | None = None) -> np.ndarray:
        """Each row's place in a term's flattened table. See `Layout.shape` for ``order``."""
        if len(term) == 1:
            return self.fine[term[0]]
        order = order or len(term)
        cells = self.coarse(term[0], order).astype(np.uint16)
        for variable in term[1:]:
            base = self.layout.coarse_sizes[variable][order]
            _append_digit(cells, base, self.coarse(variable, order))
        return cells

    def histograms(
        self, term: Term, residual: np.ndarray, curvature: np.ndarray, order: int | None = None
    ) -> np.ndarray:
        """Sum residuals and curvatures, each (n_outputs, n_rows), to (2, n_outputs, *cells)."""
        cells, shape = self.cells(term, order), self.layout.shape(term, order)
        sums = np.zeros((len(residual), prod(shape), 2))
        for arguments in zip(residual, curvature, sums, strict=True):
            _add_histograms(cells, *arguments)
        return as_two_tables(sums, shape)


def as_two_tables(sums: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Turn a kernel's sums, of shape (n_outputs, n_cells, 2), into (2, n_outputs, *shape)."""
    return np.ascontiguousarray(sums.transpose(2, 0, 1)).reshape(2, len(sums), *shape)


@compiled
def _recode(codes: np.ndarray, new_codes: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(codes)):
        out[row] = new_codes[codes[row]]


@compiled
def _append_digit(cells: np.ndarray, base: int, digits: np.ndarray) -> None:
    for row in range(len(cells)):
        cells[row] = cells[row] * base + digits[row]


@compiled
def add_table(cells: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` each row's entry of a flattened table."""
    for row in range(len(cells)):
        out[row] += table[cells[row]]


@compiled
def _add_histograms(
    cells: np.ndarray, residual: np.ndarray, curvature: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row's residual and curvature to its cell of ``sums``, of shape (n_cells, 2)."""
    for row in range(len(cells)):
        sums[cells[row], 0] += residual[row]
        sums[cells[row], 1] += curvature[row]


@compiled
def step_and_add_histograms(
    changed_cells: np.ndarray,
    change: np.ndarray,
    step: np.ndarray,
    cells: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Apply one term's ``change`` to the rows' ``step``, and make the next term's histograms.

    The residuals are those that the quadratic model expects after the step.
    """
    for row in range(len(cells)):
        moved = step[row] + change[changed_cells[row]]
        step[row] = moved
        sums[cells[row], 0] += residual[row] - curvature[row] * moved
        sums[cells[row], 1] += curvature[row]
