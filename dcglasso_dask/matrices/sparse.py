"""X as compressed sparse rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from scipy import sparse

from ..core.numba_options import compiled, vector_instructions
from .base import TILE_BYTES, Matrix, Tile, gram_tile_rows, row_slices

# With fewer nonzeros than this share, sparse products beat BLAS.
SPARSE_DENSITY = 0.08
# Few columns are nonzero in more than this share of the rows.
_COMMON = 0.02
# How many Gram matrices `_interleaved_grams` forms at once.
_LANES = 4


@dataclass(frozen=True)
class Sparse(Matrix, Tile):
    """A matrix in compressed sparse rows (CSR), in which no row names a column twice."""

    values: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    n_columns: int

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        """Convert any SciPy sparse matrix, and add up its duplicate entries in a copy."""
        csr = sparse.csr_array(matrix.tocsr())
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        return cls(csr.data, csr.indices, csr.indptr, csr.shape[1])

    @classmethod
    def zeros(cls, n_rows: int, n_columns: int) -> Sparse:
        return cls(np.zeros(0), np.zeros(0, np.int32), np.zeros(n_rows + 1, np.int64), n_columns)

    def tocsr(self) -> sparse.csr_array:
        # SciPy would copy the indices to match the type of the row pointers.
        indptr = self.indptr.astype(self.indices.dtype) if len(self.values) < 2**31 else self.indptr
        return sparse.csr_array((self.values, self.indices, indptr), shape=self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.n_columns

    @property
    def row_bytes(self) -> float:
        return (self.values.nbytes + self.indices.nbytes) / max(self.shape[0], 1) + 8

    def _holding(self, csr: sparse.csr_array) -> Sparse:
        return Sparse(csr.data, csr.indices, csr.indptr, csr.shape[1])

    def __getitem__(self, rows: slice | np.ndarray) -> Sparse:
        if isinstance(rows, slice) and rows.step is None:  # SciPy would copy.
            start, stop, _ = rows.indices(self.shape[0])
            indptr = self.indptr[start : max(start, stop) + 1]
            held = slice(indptr[0], indptr[-1])
            return Sparse(self.values[held], self.indices[held], indptr - indptr[0], self.n_columns)
        return self._holding(self.tocsr()[rows])

    def select(self, columns: np.ndarray) -> Sparse:
        return self._holding(self.tocsr()[:, columns])

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "row_length": np.diff(self.indptr).astype(np.int32),
            "indices": self.indices.astype(np.int32, copy=False),
            "values": self.values,
        }

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Sparse:
        indptr = np.append(0, np.cumsum(arrays["row_length"]))
        return Sparse(arrays["values"], arrays["indices"], indptr, self.n_columns)

    def tile(self, columns: np.ndarray | None = None, shift: np.ndarray | None = None) -> Sparse:
        matrix = self
        if shift is not None and shift.any():
            # A column far from zero has no zeros to lose.
            every_row = sparse.csr_array(np.ones((self.shape[0], 1))) @ sparse.csr_array(
                shift[None]
            )
            matrix = self._holding(self.tocsr() - every_row)
        matrix = matrix if columns is None else matrix.select(columns)
        indices = np.ascontiguousarray(matrix.indices, np.int32)
        values = np.ascontiguousarray(matrix.values, np.float64)
        return Sparse(values, indices, matrix.indptr.astype(np.int64), matrix.n_columns)

    def tile_width(self, columns: np.ndarray | None) -> int:
        return 2 * len(self.values) // max(self.shape[0], 1)

    def gram_fill(self, n_rows: int) -> np.ndarray:
        """A column may meet all the common ones, and at most the others in its rows."""
        n_sampled, lengths = self.shape[0], np.diff(self.indptr)
        common = np.bincount(self.indices, minlength=self.n_columns) > _COMMON * n_sampled
        rare = np.diff(np.append(0, np.cumsum(~common[self.indices]))[self.indptr])
        met = np.bincount(self.indices, np.repeat(rare - 1, lengths), self.n_columns)
        return np.where(
            common, self.n_columns, 1 + common.sum() + met * (n_rows / max(n_sampled, 1))
        )

    def parts(self) -> tuple[None, None, Sparse]:
        return None, None, self

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        out = np.zeros((self.shape[0], coef.shape[1]))
        self._multiply(coef, out, False)
        return out

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        self._multiply(right, out, True)

    def _multiply(self, right: np.ndarray, out: np.ndarray, transposed: bool) -> None:
        """SciPy would copy a range of rows, and make a new result for each."""
        right = np.ascontiguousarray(right)
        _add_product(self.indptr, self.indices, self.values, right, out, transposed)

    def combined(self, mix: Any) -> np.ndarray:
        return (mix.tocsr() @ self.tocsr()).toarray()

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        out, right = np.zeros((self.n_columns, 1)), self._or_ones(weight)[:, None]
        replace(self, values=self.values**2).add_transposed_times(right, out)
        return out[:, 0]

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        n_rows, width = self.shape
        out, weight = np.zeros((width, width)), self._or_ones(weight)
        if self._has_few_entries:
            _gram(self.indptr, self.indices, self.values, weight, out)
            _add_mirror(out)
            return out[first:]
        for rows in row_slices(n_rows, width, gram_tile_rows(width)):
            rooted = self[rows].toarray() * np.sqrt(weight[rows, None])
            out += rooted.T @ rooted
        return out[first:]

    def add_half_gram(self, weight: np.ndarray | None, out: np.ndarray) -> None:
        if not self._has_few_entries:
            return super().add_half_gram(weight, out)
        diagonal = out.diagonal().copy()
        _gram(self.indptr, self.indices, self.values, self._or_ones(weight), out)
        np.fill_diagonal(out, 0.5 * (diagonal + out.diagonal()))

    @property
    def _has_few_entries(self) -> bool:
        return len(self.values) <= 2 * SPARSE_DENSITY * self.shape[0] * self.n_columns

    def grams(self, weights: np.ndarray) -> list[np.ndarray]:
        """Several matrices that are interleaved share the search for each entry's place."""
        width = self.n_columns
        if len(weights) < 2 or not self._has_few_entries or 8 * _LANES * width**2 > TILE_BYTES:
            return super().grams(weights)
        grams = []
        for first in range(0, len(weights), _LANES):
            some = weights[first : first + _LANES]
            lanes, out = np.zeros((self.shape[0], _LANES)), np.zeros((width, width, _LANES))
            lanes[:, : len(some)] = some.T
            _interleaved_grams(self.indptr, self.indices, self.values, lanes, out)
            for lane in range(len(some)):
                grams.append(out[:, :, lane].copy())
                _add_mirror(grams[-1])
        return grams

    def sparse_gram(self, weight: np.ndarray | None) -> sparse.csr_array:
        values = self.values * np.repeat(self._or_ones(weight), np.diff(self.indptr))
        return self.tocsr().T.tocsr() @ replace(self, values=values).tocsr()

    def toarray(self, dtype: Any = np.float64) -> np.ndarray:
        return self.tocsr().astype(dtype, copy=False).toarray()

    def _or_ones(self, weight: np.ndarray | None) -> np.ndarray:
        return np.ones(self.shape[0]) if weight is None else np.ascontiguousarray(weight)


@compiled
def _add_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
    transposed: bool,
) -> None:
    for row in range(len(indptr) - 1):
        for i in range(max(indptr[row], 0), indptr[row + 1]):
            column, value = max(indices[i], 0), values[i]
            target, source = (column, row) if transposed else (row, column)
            for k in range(out.shape[1]):
                out[target, k] += value * right[source, k]


@compiled
def _gram(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """Add ``X' diag(weight) X``, with each pair of columns on just one side of the diagonal.

    SciPy would keep it sparse, which it is not.
    """
    for row in range(len(weight)):
        for i in range(max(indptr[row], 0), indptr[row + 1]):
            scaled, line = weight[row] * values[i], out[max(indices[i], 0)]
            for j in range(i, indptr[row + 1]):
                line[max(indices[j], 0)] += scaled * values[j]


@compiled
def _interleaved_grams(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `_gram`, for each of the four columns of ``weights``, along the last axis of ``out``."""
    for row in range(len(weights)):
        for i in range(max(indptr[row], 0), indptr[row + 1]):
            value, line = values[i], out[max(indices[i], 0)]
            for j in range(i, indptr[row + 1]):
                _add_lanes(line[max(indices[j], 0)], value * values[j], weights[row])


@vector_instructions
def _add_lanes(typing_context: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """``total += factor * lanes`` for contiguous arrays of `_LANES` doubles, as one vector.

    Numba vectorises only loops, and not one that is so short.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), _LANES)

        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            return builder.bitcast(array.data, vector.as_pointer())

        factors = ir.Constant(vector, None)
        for lane in range(_LANES):
            factors = builder.insert_element(factors, arguments[1], ir.IntType(32)(lane))
        product = builder.fmul(factors, builder.load(address(2), align=8))
        builder.store(builder.fadd(builder.load(address(0), align=8), product), address(0), align=8)

    return types.void(total, factor, lanes), generate


@compiled
def _add_mirror(out: np.ndarray) -> None:
    # Tiles keep the transposed accesses in cache.
    for top in range(0, len(out), 32):
        for j in range(top, len(out)):
            for i in range(top, min(top + 32, j)):
                out[i, j] = out[j, i] = out[i, j] + out[j, i]
