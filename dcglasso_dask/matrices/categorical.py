"""X as the terms of a table: a level code for each row and factor, and the numbers as they are.

Dummies and products are never stored. `CategoricalMatrix.tile` forms the few that are nonzero in
each row, as a `SplitTile` of a sparse part for the factors and a dense part for the numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.numba_options import compiled
from .base import Matrix, Tile
from .dense import Dense
from .sparse import Sparse


@dataclass(frozen=True)
class Products(Tile):
    """A tile of many products of a few columns, which sums over rows without forming the products.

    Column j is the product of the columns ``left[j]`` and ``right[j]`` of ``numbers``.
    """

    numbers: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def _formed(self, columns: Any) -> np.ndarray:
        return self.numbers.take(self.left[columns], 1) * self.numbers.take(self.right[columns], 1)

    @cached_property
    def _all(self) -> Dense:
        return Dense(self._formed(slice(None)))

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        return self._formed(used) @ coef[used]

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        """Each product's sum is an entry of the weighted Gram matrix of the few columns."""
        places = self.left * self.numbers.shape[1] + self.right
        for total, weight in zip(out.T, right.T, strict=True):
            total += ((self.numbers.T * weight) @ self.numbers).take(places)

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        return Dense(self.numbers**2).gram(weight)[self.left, self.right]

    def combined(self, mix: Any) -> np.ndarray:
        return self._all.combined(mix)

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        return self._all.gram(weight, first)

    def toarray(self) -> np.ndarray:
        return self._all.values


@dataclass(frozen=True)
class SplitTile(Tile):
    """A tile with a few dense columns among sparse ones, so that BLAS multiplies the dense ones."""

    dense: Tile
    positions: np.ndarray  # of the dense columns
    rest: Sparse  # as wide as the whole, and zero at those positions

    def parts(self) -> tuple[Tile, np.ndarray, Sparse]:
        return self.dense, self.positions, self.rest

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        out = self.rest.times(coef, used)
        out += self.dense.times(coef[self.positions], np.flatnonzero(np.isin(self.positions, used)))
        return out

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        self.rest.add_transposed_times(right, out)
        dense_rows = out[self.positions]
        self.dense.add_transposed_times(right, dense_rows)
        out[self.positions] = dense_rows

    def combined(self, mix: Any) -> np.ndarray:
        out = self.rest.combined(mix)
        out[:, self.positions] = self.dense.combined(mix)
        return out

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        out = self.rest.square_sums(weight)
        out[self.positions] = self.dense.square_sums(weight)
        return out

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        return self._bordered(self.rest.gram(weight), weight)[first:]

    def add_half_gram(self, weight: np.ndarray | None, out: np.ndarray) -> None:
        self.rest.add_half_gram(weight, out)
        out[:, self.positions] += self._border(weight)

    def grams(self, weights: np.ndarray) -> list[np.ndarray]:
        return [*map(self._bordered, self.rest.grams(weights), weights)]

    def _bordered(self, gram: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
        border = self._border(weight)
        gram[:, self.positions] += border
        gram[self.positions] += border.T
        return gram

    def sparse_gram(self, weight: np.ndarray | None) -> sparse.csr_array:
        placing = sparse.eye_array(self.rest.n_columns, format="csr")[self.positions]
        border = sparse.csr_array(self._border(weight)) @ placing
        return self.rest.sparse_gram(weight) + border + border.T

    def _border(self, weight: np.ndarray | None) -> np.ndarray:
        """The dense columns of the Gram matrix, with half of the block that its rows share."""
        values, out = self.dense.toarray(), np.zeros((self.rest.n_columns, len(self.positions)))
        self.rest.add_transposed_times(values if weight is None else values * weight[:, None], out)
        out[self.positions] = 0.5 * self.dense.gram(weight)
        return out

    def toarray(self) -> np.ndarray:
        out = self.rest.toarray()
        out[:, self.positions] = self.dense.toarray()
        return out


MAX_PARTS = 3
"""The most parts that a term is a product of."""
# More products of two numbers than this are not formed, if they are half of all pairs or more.
_MANY_PRODUCTS = 500


class Operand(NamedTuple):
    """A column of ``codes`` with ``width`` levels, or ``width`` columns of ``numbers``."""

    is_factor: bool
    first: int
    width: int


class Slots:
    """The products that make up X. Each gives a row one value, in a column that its codes choose.

    A row of ``coded`` is a slot's first column of X, its factors, their strides, and its numbers.
    A row of ``dense`` is a column of X and its numbers. Each list is padded with -1.
    """

    def __init__(self, terms: Sequence[Sequence[Operand]]) -> None:
        slots, widths, cells, self.n_columns = [], [], [], 0
        for term in terms:
            sizes = [part.width for part in term]
            strided = [(part, prod(sizes[k + 1 :])) for k, part in enumerate(term)]
            factors = [(part.first, stride) for part, stride in strided if part.is_factor]
            runs = [
                [(part.first + j, j * stride) for j in range(part.width)]
                for part, stride in strided
                if not part.is_factor
            ]
            for chosen in product(*runs):
                start = self.n_columns + sum(step for _, step in chosen)
                slots.append(
                    [start, *_padded(factors, 0), *_padded(factors, 1), *_padded(chosen, 0)]
                )
            widths.append(prod(sizes))
            cells.append(prod(part.width for part in term if part.is_factor))
            self.n_columns += widths[-1]
        table = np.array(slots, dtype=np.int64)
        coded = table[:, 1] >= 0
        self.coded, self.dense = table[coded], table[~coded][:, [0, -3, -2, -1]]
        self.term_widths, self.term_cells = np.array(widths), np.array(cells)


def _padded(pairs: Sequence[tuple[int, int]], side: int) -> list[int]:
    return [pair[side] for pair in pairs] + [-1] * (MAX_PARTS - len(pairs))


@dataclass(frozen=True)
class CategoricalMatrix(Matrix):
    """A design matrix that is kept as level codes and numbers. ``slots`` says how they expand."""

    codes: np.ndarray  # (row, factor); -1 sets no dummy
    numbers: np.ndarray  # (row, column)
    slots: Slots
    selected: np.ndarray | None = None  # of the slots' columns; None is all

    @property
    def shape(self) -> tuple[int, int]:
        n_columns = self.slots.n_columns if self.selected is None else len(self.selected)
        return len(self.codes), n_columns

    def __getitem__(self, rows: slice | np.ndarray) -> CategoricalMatrix:
        if isinstance(rows, slice):
            return replace(self, codes=self.codes[rows], numbers=self.numbers[rows])
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return self.with_arrays({k: array.take(rows, axis=0) for k, array in self.arrays().items()})

    def select(self, columns: np.ndarray) -> CategoricalMatrix:
        return replace(self, selected=self._of_slots(columns))

    def _of_slots(self, columns: np.ndarray | None) -> np.ndarray:
        selected = np.arange(self.slots.n_columns) if self.selected is None else self.selected
        return selected if columns is None else selected[columns]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"codes": self.codes, "numbers": self.numbers}

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> CategoricalMatrix:
        return replace(self, codes=arrays["codes"], numbers=arrays["numbers"])

    def row_keys(self) -> np.ndarray | None:
        sizes = [int(top) + 2 for top in self.codes.max(axis=0, initial=0)]
        if self.numbers.shape[1] or prod(sizes) >= 2**53:
            return None
        return self.codes @ np.cumprod([1.0, *sizes[:-1]])

    @property
    def shiftable(self) -> np.ndarray:
        return np.isin(self._of_slots(None), self.slots.dense[:, 0])

    def tile(self, columns: np.ndarray | None = None, shift: np.ndarray | None = None) -> Tile:
        wanted, place = self._of_slots(columns), np.full(self.slots.n_columns, -1, np.int32)
        place[wanted] = np.arange(len(wanted))
        coded, numbers = self.slots.coded, np.ascontiguousarray(self.numbers, np.float64)
        term_starts = np.cumsum(self.slots.term_widths) - self.slots.term_widths
        in_play = np.maximum.reduceat(place, term_starts) >= 0
        coded = coded[in_play[np.searchsorted(term_starts, coded[:, 0], side="right") - 1]]
        room = len(numbers) * len(coded)
        values, indices = np.empty(room), np.empty(room, np.int32)
        indptr = np.zeros(len(numbers) + 1, np.int64)
        _fill_rows(np.ascontiguousarray(self.codes), numbers, coded, place, values, indices, indptr)
        rest = Sparse(values[: indptr[-1]], indices[: indptr[-1]], indptr, len(wanted))

        dense = self.slots.dense[place[self.slots.dense[:, 0]] >= 0]
        if not len(dense):
            return rest
        positions, shifted = place[dense[:, 0]], shift is not None and shift.any()
        many = len(dense) > max(_MANY_PRODUCTS, numbers.shape[1] ** 2 / 4)
        if many and not shifted and dense[:, 3].max() < 0:
            padded = np.column_stack([numbers, np.ones(len(numbers))])
            right = dense[:, 2] % padded.shape[1]
            return SplitTile(Products(padded, dense[:, 1], right), positions, rest)
        products = numbers.take(dense[:, 1], axis=1)
        for others in dense[:, 2:].T:
            products[:, others >= 0] *= numbers[:, others[others >= 0]]
        if shift is not None and shifted:
            products -= (shift if columns is None else shift[columns])[positions]
        return SplitTile(Dense(products), positions, rest)

    def tile_width(self, columns: np.ndarray | None) -> int:
        n_dense = len(self.slots.dense)
        return 2 * len(self.slots.coded) + (
            n_dense if columns is None else min(n_dense, len(columns))
        )

    def gram_fill(self, n_rows: int) -> np.ndarray | None:
        """A level meets each of another term's, unless it has fewer rows than that."""
        widths, cells = self.slots.term_widths, self.slots.term_cells
        if not len(self.slots.coded):
            return None
        depths = widths // cells
        met = {
            count: np.minimum(cells, max(n_rows / count, 1)) for count in np.unique(cells).tolist()
        }
        totals = {count: levels @ depths for count, levels in met.items()}
        fill = [
            totals[count] - (met[count][t] - 1) * depths[t]
            for t, count in enumerate(cells.tolist())
        ]
        return np.repeat(fill, widths)[self._of_slots(None)]


@compiled
def _fill_rows(
    codes: np.ndarray,
    numbers: np.ndarray,
    slots: np.ndarray,
    place: np.ndarray,
    values: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
) -> None:
    at = 0
    for row in range(len(codes)):
        for s in range(len(slots)):
            # Every slot has a first factor, and most have nothing else.
            code = codes[row, max(slots[s, 1], 0)]
            column, known, value = slots[s, 0] + code * slots[s, 1 + MAX_PARTS], code >= 0, 1.0
            for k in range(1, MAX_PARTS):
                if slots[s, 1 + k] < 0:
                    break
                code = codes[row, max(slots[s, 1 + k], 0)]
                column += code * slots[s, 1 + MAX_PARTS + k]
                known &= code >= 0
            for k in range(1 + 2 * MAX_PARTS, 1 + 3 * MAX_PARTS):
                if slots[s, k] < 0:
                    break
                value *= numbers[row, max(slots[s, k], 0)]
            if known and place[max(column, 0)] >= 0:
                indices[max(at, 0)], values[max(at, 0)] = place[max(column, 0)], value
                at += 1
        indptr[row + 1] = at
