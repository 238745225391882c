"""Which Gram matrices fit in memory, and in which form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# Gram matrices that a solver or a reduction holds at once.
GRAM_COPIES = 7
# Up to this many dense columns the whole Gram matrix costs less than finding the part needed.
NARROW = 512
# For a compact X that holds up to this many. Beyond, a Gram matrix with zeros is kept sparse.
DENSE_COLUMNS = 1500
# A sparse entry takes half as much room again as a dense one.
_SPARSE_FILL = 2 / 3


@dataclass(frozen=True, eq=False)
class GramBudget:
    # The widest dense Gram matrix that a task can work with.
    max_columns: int = 20_000
    # `Matrix.gram_fill` for all rows, so that every shard takes the same form.
    fill: np.ndarray | None = None

    def select(self, columns: np.ndarray) -> GramBudget:
        return self if self.fill is None else replace(self, fill=self.fill[columns])

    def whole_is_cheap(self, n_features: int) -> bool:
        return n_features <= min(NARROW if self.fill is None else DENSE_COLUMNS, self.max_columns)

    def holds_whole(self, n_features: int, copies: int = 1) -> bool:
        """Whether dense Gram matrices of all columns fit, and are the right form."""
        fits = n_features * copies**0.5 <= self.max_columns
        return fits and not self.is_sparse(np.arange(n_features))

    def entries(self, columns: np.ndarray) -> float:
        """How many values the Gram matrix of these columns stores."""
        k = len(columns)
        if self.fill is None or k <= min(DENSE_COLUMNS, self.max_columns):
            return k**2
        nonzero = np.minimum(self.fill[columns], k).sum()
        return nonzero if nonzero < _SPARSE_FILL * k**2 else k**2

    def is_sparse(self, columns: np.ndarray) -> bool:
        return self.entries(columns) < len(columns) ** 2

    def bytes_for(self, columns: np.ndarray) -> float:
        return 8 * GRAM_COPIES * self.entries(columns)

    def allows(self, columns: np.ndarray) -> bool:
        return self.entries(columns) <= self.max_columns**2
