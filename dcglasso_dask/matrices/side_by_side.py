"""A slab with a few dense columns among sparse ones, so that BLAS multiplies those."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .base import Slab
from .sparse import Sparse


@dataclass(frozen=True)
class SideBySide(Slab):
    dense: Slab
    positions: np.ndarray  # of the dense columns
    rest: Sparse  # as wide as the whole, and zero at those positions

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        out = self.rest.times(coef, used)
        out += self.dense.times(coef[self.positions], np.flatnonzero(np.isin(self.positions, used)))
        return out

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        self.rest.add_transposed_times(right, out)
        own = out[self.positions]
        self.dense.add_transposed_times(right, own)
        out[self.positions] = own

    def combined(self, mix: Any) -> np.ndarray:
        out = self.rest.combined(mix)
        out[:, self.positions] = self.dense.combined(mix)
        return out

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        out = self.rest.square_sums(weight)
        out[self.positions] = self.dense.square_sums(weight)
        return out

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        out, border = self.rest.gram(weight), self._border(weight)
        out[:, self.positions] += border
        out[self.positions] += border.T
        return out[first:]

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
