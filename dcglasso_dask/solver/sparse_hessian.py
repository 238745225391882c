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
    """``products - means.T @ means``. Centring the columns would fill every entry."""

    products: sparse.csr_array
    means: np.ndarray  # a row for each parameter that was eliminated, such as an intercept
    n_outputs: int = 1

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.products @ vector - (self.means @ vector) @ self.means

    def diagonal(self) -> np.ndarray:
        return np.maximum(self.products.diagonal() - np.square(self.means).sum(axis=0), 0.0)

    def scaled(self, factor: np.ndarray) -> SparseHessian:
        """That of the columns times ``factor``."""
        products = self.products.copy()
        products.data *= factor[products.indices]
        products.data *= np.repeat(factor, np.diff(products.indptr))
        return SparseHessian(products, self.means * factor, self.n_outputs)

    def select(self, columns: np.ndarray) -> SparseHessian:
        products = self.products[columns][:, columns]
        return SparseHessian(products, self.means[:, columns], self.n_outputs)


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
        size, means = self.hessian.n_outputs, self.hessian.means
        # Every output that is free has the rank of the first.
        products = self.hessian.products[::size, ::size] if size > 1 else self.hessian.products
        squares, n_free = products.diagonal(), len(means) if size > 1 else 1
        earlier = sparse.tril(products, -1, format="csr")
        earlier.eliminate_zeros()
        earlier.data = earlier.indices + 1.0
        last_met = earlier.max(axis=1).toarray().ravel() - 1 if len(squares) else squares
        starts = [0]
        for column, met in enumerate(last_met.tolist()):
            if met >= starts[-1]:
                starts.append(column)
        # A complete run makes up a constant, which has no curvature.
        means = means[:1, ::size] if size > 1 else means
        parts = np.divide(
            np.linalg.norm(means, axis=0), squares, out=0 * squares, where=squares > 0
        )
        signs = np.where(means.sum(axis=0) < 0, -1.0, 1.0)
        whole = np.add.reduceat(np.append(squares * parts**2, 0), starts)
        taken = np.add.reduceat(np.pad(means * signs * parts, ((0, 0), (0, 1))), starts, axis=1)
        complete = (whole > 0) & np.isclose(np.square(taken).sum(axis=0), whole, rtol=1e-9, atol=0)
        return n_free * int(np.count_nonzero(squares) - complete.sum())
