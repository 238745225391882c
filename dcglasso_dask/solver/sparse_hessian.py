"""The Hessian of columns that seldom meet, such as a factor's dummies, and equations in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

# Relative to the right side, a residual this small is at the level of rounding error.
_SOLVED = 1e-11
_MAX_ITERATIONS = 5000


@dataclass(frozen=True)
class SparseHessian:
    """``products - outer(means, means)``. Centring the columns would fill every entry."""

    products: sparse.csr_array
    means: np.ndarray

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.products @ vector - self.means * (self.means @ vector)

    def diagonal(self) -> np.ndarray:
        return np.maximum(self.products.diagonal() - self.means**2, 0.0)

    def scaled(self, factor: np.ndarray) -> SparseHessian:
        """That of the columns times ``factor``."""
        products = self.products.copy()
        products.data *= factor[products.indices]
        products.data *= np.repeat(factor, np.diff(products.indptr))
        return SparseHessian(products, self.means * factor)

    def select(self, columns: np.ndarray) -> SparseHessian:
        return SparseHessian(self.products[columns][:, columns], self.means[columns])


def conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], right: np.ndarray, diagonal: np.ndarray, tol: float
) -> np.ndarray:
    """Solve ``times(x) = right``: of many solutions, that of least ``diagonal @ x**2``."""
    from scipy.sparse.linalg import LinearOperator, cg

    root = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(right)), where=diagonal > 0)
    scaled = LinearOperator((len(right),) * 2, lambda x: root * times(root * x), dtype=float)
    return root * cg(scaled, root * right, rtol=tol, maxiter=_MAX_ITERATIONS)[0]


class IterativeSolver:
    """What `PivotedCholesky` does for a dense Hessian, with ``ridge`` added to the diagonal."""

    null_space = None

    def __init__(self, hessian: SparseHessian, ridge: Any = 0.0) -> None:
        self.hessian, self.ridge = hessian, ridge

    def solve(self, right: np.ndarray) -> np.ndarray:
        # Rounding leaves a little of the right side outside the range, which would never converge.
        diagonal = self.hessian.diagonal()
        ridge = self.ridge + _SOLVED * diagonal
        return conjugate_gradients(
            lambda x: self.hessian @ x + ridge * x, right, diagonal + ridge, 100 * _SOLVED
        )

    def shortest(self, coef: np.ndarray, size: np.ndarray) -> np.ndarray:
        return conjugate_gradients(self.hessian.__matmul__, self.hessian @ coef, size**2, _SOLVED)

    @cached_property
    def rank(self) -> int:
        """The columns that vary, less one for each run that marks every row once, as a factor does.

        This overstates the rank where one term is nested in another.
        """
        products, squares = self.hessian.products, self.hessian.products.diagonal()
        earlier = sparse.tril(products, -1, format="csr")
        earlier.eliminate_zeros()
        earlier.data = earlier.indices + 1.0
        last_met = earlier.max(axis=1).toarray().ravel() - 1 if len(squares) else squares
        starts = [0]
        for column, met in enumerate(last_met.tolist()):
            if met >= starts[-1]:
                starts.append(column)
        shares = np.divide(self.hessian.means**2, squares, out=0 * squares, where=squares > 0)
        complete = np.isclose(np.add.reduceat(np.append(shares, 0), starts), 1, rtol=0, atol=1e-9)
        return int(np.count_nonzero(squares) - complete.sum())
