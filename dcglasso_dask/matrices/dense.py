"""X as a NumPy array of any type of number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .base import Matrix, Tile, row_slices
from .sparse import SPARSE_DENSITY, Sparse

# With fewer values than this, a sparse copy costs more than it saves.
_WORTH_COMPACTING = 100_000


@dataclass(frozen=True)
class Dense(Matrix, Tile):
    """A dense matrix. It is its own tile once its values are float64."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def __getitem__(self, rows: slice | np.ndarray) -> Dense:
        return Dense(self.values[rows])

    def select(self, columns: np.ndarray) -> Dense:
        values = self.values
        return Dense(
            values.take(columns, axis=1) if values.flags.c_contiguous else values[:, columns]
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {"X": self.values}

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Dense:
        return Dense(arrays["X"])

    def tile(self, columns: np.ndarray | None = None, shift: np.ndarray | None = None) -> Dense:
        values = self.values
        if columns is not None and not np.array_equal(columns, np.arange(self.shape[1])):
            values, shift = self.select(columns).values, None if shift is None else shift[columns]
        if shift is None or not shift.any():
            return Dense(values.astype(np.float64, copy=False))
        return Dense(np.subtract(values, shift, dtype=np.float64))

    def tile_width(self, columns: np.ndarray | None) -> int:
        return self.shape[1] if columns is None else len(columns)

    def gram_fill(self, n_rows: int) -> None:
        return None

    def compacted(self) -> Matrix:
        X = self.values
        sample = X[:: max(1, len(X) // 64)]
        if X.size < _WORTH_COMPACTING or np.count_nonzero(sample) > SPARSE_DENSITY * sample.size:
            return self
        first, *rest = (_as_sparse(X[rows]) for rows in row_slices(len(X), X.shape[1] // 8 + 1))
        return first.followed_by(rest)

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        # Picking columns out pays only when it saves most of the product.
        if len(used) < len(coef) * min(coef.shape[1] / 100, 0.5):
            return (coef[used].T @ self.select(used).values.T).T
        # In this order the product, and loops over its result, run along the long axis.
        return (coef.T @ self.values.T).T

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        out += (right.T @ self.values).T

    def combined(self, mix: Any) -> np.ndarray:
        return mix @ self.values

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        X = self.values
        return np.einsum("ij,ij->j", X, X) if weight is None else weight @ (X * X)

    def rounded(self) -> Dense:
        return Dense(self.values.astype(np.float32))

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        rooted = (
            self.values
            if weight is None
            else self.values * np.sqrt(weight, dtype=self.values.dtype)[:, None]
        )
        new = rooted[:, first:]
        return np.hstack([new.T @ rooted[:, :first], new.T @ new]) if first else new.T @ new

    def toarray(self, dtype: Any = np.float64) -> np.ndarray:
        return self.values.astype(dtype, copy=False)


def _as_sparse(X: np.ndarray) -> Sparse:
    rows, columns = np.divmod(np.flatnonzero(X != 0), X.shape[1])
    indptr = np.searchsorted(rows, np.arange(len(X) + 1))
    return Sparse(X[rows, columns].astype(float), columns.astype(np.int32), indptr, X.shape[1])
