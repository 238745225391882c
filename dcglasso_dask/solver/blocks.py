"""Summable held in memory, and the matrix products that the solvers need from them.

X keeps its own type (bytes, float32, sparse). Products convert a slab of it at a time to float64.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from .sparse_gram import sparse_gram

Total = TypeVar("Total")

SLAB_BYTES = 16 * 2**20
# With fewer nonzeros than this share, sparse products beat BLAS.
SPARSE_DENSITY = 0.08


class Summable(Protocol):
    """Summable that can be visited block by block, in memory or on a cluster."""

    @property
    def blocks(self) -> Sequence[Block]:
        """The blocks if they are in this process's memory; else none."""

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        """Make one pass: add up ``function(block, *args)`` over the blocks."""


@dataclass(frozen=True)
class Block:
    """Some rows. ``y``, ``weight`` and ``offset`` are float64; ``X`` is dense or CSR."""

    X: Any
    y: np.ndarray
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    source_row: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> Block:
        parts: list[Any] = [None if part is None else part[rows] for part in self.parts]
        return Block(*parts)

    def __sizeof__(self) -> int:
        # Dask's workers manage their memory by this figure.
        return sum(count_bytes(part) for part in self.parts if part is not None)

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.X, self.y, self.weight, self.offset, self.source_row

    @property
    def blocks(self) -> Sequence[Block]:
        return [self]

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        return function(self, *args)

    def select(self, columns: np.ndarray) -> Block:
        return replace(self, X=self.X[:, columns])

    def compacted(self) -> Block:
        """The same rows with X in CSR form, if so few entries are nonzero that it pays."""
        X = self.X
        if sparse.issparse(X) or X.size < 100_000:
            return self
        sample = X[:: max(1, len(X) // 64)]
        if np.count_nonzero(sample) > SPARSE_DENSITY * sample.size:
            return self
        pieces = [_to_csr(X[rows]) for rows in row_slices(len(X), X.shape[1] // 8 + 1)]
        return replace(self, X=sparse.vstack(pieces, format="csr"))


def count_bytes(matrix: Any) -> int:
    if sparse.issparse(matrix):
        return int(matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)
    return int(matrix.nbytes)


def as_dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _to_csr(X: np.ndarray) -> sparse.csr_array:
    rows, columns = np.divmod(np.flatnonzero(X != 0), X.shape[1])
    indptr = np.searchsorted(rows, np.arange(len(X) + 1))
    parts = X[rows, columns].astype(float), columns.astype(np.int32), indptr.astype(np.int32)
    return sparse.csr_array(parts, shape=X.shape)


def concatenate(blocks: Sequence[Block]) -> Block:
    def join(parts: tuple[Any, ...]) -> Any:
        if parts[0] is None:
            return None
        if any(map(sparse.issparse, parts)):
            return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
        return np.concatenate(parts)

    if len(blocks) == 1:
        return blocks[0]
    return Block(*map(join, zip(*(block.parts for block in blocks), strict=True)))


def row_slices(n_rows: int, width: int, min_rows: int = 64) -> Iterator[slice]:
    """Cut rows into slabs that stay in cache as float64."""
    step = max(min_rows, SLAB_BYTES // (8 * max(width, 1)))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def as_float(X: Any, columns: np.ndarray | None, shift: np.ndarray | None) -> Any:
    """``(X - shift)[:, columns]`` in float64. Sparse stays sparse unless it has to be shifted."""
    if columns is not None:
        contiguous = not sparse.issparse(X) and X.flags.c_contiguous
        X = X.take(columns, axis=1) if contiguous else X[:, columns]
        shift = None if shift is None else shift[columns]
    if shift is None or not shift.any():
        return X.astype(np.float64, copy=False)
    return np.subtract(as_dense(X), shift, dtype=np.float64)


def slabs(
    X: Any, columns: np.ndarray | None, shift: np.ndarray | None, width: int = 0, min_rows: int = 64
) -> Iterator[tuple[slice, Any]]:
    """Yield `as_float` of a few rows at a time; ``width`` is what the caller adds to each row."""
    n_rows = X.shape[0]
    if sparse.issparse(X) and (shift is None or not shift.any()):
        width += 2 * X.nnz // max(n_rows, 1)
    else:
        width += X.shape[1] if columns is None else len(columns)
    for rows in row_slices(n_rows, width, min_rows):
        whole = rows.stop - rows.start == n_rows
        yield rows, as_float(X if whole else X[rows], columns, shift)


def gram_slab_rows(n_columns: int) -> int:
    """Summable a slab needs before adding up Gram matrices costs little beside forming them."""
    return min(max(n_columns, 64), 2048)


def weighted_gram(slab: Any, weight: np.ndarray | None) -> np.ndarray:
    if not sparse.issparse(slab):
        rooted = slab if weight is None else slab * np.sqrt(weight)[:, None]
        return rooted.T @ rooted
    if slab.nnz > 2 * SPARSE_DENSITY * slab.shape[0] * slab.shape[1]:
        pieces = row_slices(slab.shape[0], slab.shape[1], gram_slab_rows(slab.shape[1]))
        grams = (
            weighted_gram(slab[rows].toarray(), None if weight is None else weight[rows])
            for rows in pieces
        )
        return sum(grams, start=np.zeros((slab.shape[1],) * 2))
    out = np.zeros((slab.shape[1],) * 2)
    weight = np.ones(slab.shape[0]) if weight is None else np.ascontiguousarray(weight)
    sparse_gram(
        slab.indptr.astype(np.int64), slab.indices.astype(np.uint32), slab.data, weight, out
    )
    return out


def linear_predictor(X: Any, coef: np.ndarray, intercept: float) -> np.ndarray:
    """``X @ coef + intercept``, without converting all of X to float64 at once."""
    out = np.empty(X.shape[0])
    for rows, slab in slabs(X, None, None):
        out[rows] = slab @ coef
    return out + intercept
