"""The Hessian at one point, dense or sparse: its sums over rows, and equations in it."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..families.base import Family
from ..matrices.base import gram_tile_rows
from ..matrices.block import Block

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


# Keeps a float32 Hessian finite at a point that has overshot.
_MOST_CURVATURE = 1e18
# A column is wholly absorbed if less than this share of its curvature is left.
_ABSORBED = 1e-11


@dataclass(frozen=True)
class Curvature:
    """The Hessian on some features at one point, with the intercept eliminated."""

    hessian: Any  # an array, or a `SparseHessian` where the budget says so
    # How far the intercept falls as each coefficient rises: for one output, the columns' means
    # under the curvature weights. It is zero with no intercept.
    centre: np.ndarray
    variance: float  # the mean curvature weight
    inverse: Any = 1.0  # of the intercept's own Hessian, times the variance

    def select(self, places: np.ndarray) -> Curvature:
        own = self.hessian
        own = own.select(places) if isinstance(own, SparseHessian) else own[np.ix_(places, places)]
        return replace(self, hessian=own, centre=self.centre[..., places])

    def own_step(self, mean_residual: Any, variance: float | None = None) -> Any:
        """The Newton step of the intercept alone, at a point of that ``variance``."""
        variance = self.variance if variance is None else variance
        return np.dot(self.inverse, mean_residual) / max(variance, 1e-100)


@dataclass(frozen=True)
class HessianSums:
    """For each of a family's couplings: the columns' products, and their sums and that of 1."""

    grams: list[Any]
    totals: np.ndarray
    tallied: Any  # see `Family.tallied`

    def __add__(self, other: HessianSums) -> HessianSums:
        grams = [*map(operator.add, self.grams, other.grams)]
        return HessianSums(grams, self.totals + other.totals, self.tallied + other.tallied)

    def __sizeof__(self) -> int:
        return 8 * sum(gram.size for gram in self.grams) + np.asarray(self.tallied).nbytes


@dataclass(frozen=True)
class HessianRequest:
    columns: np.ndarray
    anchors: list[int]
    sparse: bool
    # If given, it is rough: in float32, and for each anchor from every so many rows.
    every: list[int]


def hessian_sums(
    block: Block,
    family: Family,
    shift: np.ndarray | None,
    request: HessianRequest,
    eta: np.ndarray,
    curvature: np.ndarray,
) -> list[HessianSums]:
    """``eta`` and ``curvature`` have a point for each anchor."""
    found: dict[int, HessianSums] = {}
    k, steps = len(request.columns), np.array(request.every or [1] * len(request.anchors))
    n_couplings, empty = family.n_couplings, sparse.csr_array if request.sparse else np.zeros
    for step in np.unique(steps).tolist():
        numbers = np.flatnonzero(steps == step).tolist()
        own, etas, curvatures = block[::step] if step > 1 else block, eta[::step], curvature[::step]
        grams = {number: [empty((k, k)) for _ in range(n_couplings)] for number in numbers}
        totals = np.zeros((k + 1, len(numbers) * n_couplings))
        tallied: dict[int, Any] = dict.fromkeys(numbers, 0.0)
        for rows, tile in own.X.tiles(request.columns, shift, totals.shape[1], gram_tile_rows(k)):
            rounded = tile.rounded() if request.every else tile
            gram = rounded.sparse_gram if request.sparse else rounded.gram
            weights = np.empty((len(numbers), n_couplings, rows.stop - rows.start))
            for number, weight in zip(numbers, weights, strict=True):
                at = etas[rows, number], curvatures[rows, number]
                np.minimum(family.hessian_weights(*at).T, _MOST_CURVATURE, out=weight)
                if own.weight is not None:
                    weight *= own.weight[rows]
                point = request.anchors[number]
                tallied[number] += family.tallied(own, rows, tile, at, point, k + 1)
                for coupling in range(n_couplings if k else 0):
                    grams[number][coupling] += gram(weight[coupling])
            weights = weights.reshape(totals.shape[1], -1)
            totals[k] += weights.sum(axis=1)
            if k:
                tile.add_transposed_times(weights.T, totals[:k])
        by_anchor = dict(zip(numbers, np.hsplit(totals, len(numbers)), strict=True))
        found |= {n: HessianSums(grams[n], by_anchor[n], tallied[n]) for n in numbers}
    return [found[number] for number in range(len(steps))]


def over_outputs(grams: list[Any], family: Family) -> Any:
    """The matrix on features, from a matrix on columns for each of the family's couplings."""
    size, width = family.n_outputs, grams[0].shape[0]
    if size == 1:
        return grams[0]
    shape = (width * size,) * 2
    if not sparse.issparse(grams[0]):
        by_outputs = family.couplings.T @ np.reshape(grams, (len(grams), -1))
        return by_outputs.reshape(size, size, width, width).transpose(2, 0, 3, 1).reshape(shape)
    couplings = family.couplings
    blocks = [
        sparse.kron(gram, couplings[[number]].reshape(size, size), "coo")
        for number, gram in enumerate(grams)
    ]
    values, down, across = (
        np.concatenate([getattr(block, name) for block in blocks])
        for name in ("data", "row", "col")
    )
    return sparse.csr_array((values, (down, across)), shape)


def curvature_from(
    sums: HessianSums,
    family: Family,
    point: int,
    variance: float,
    rest: np.ndarray,
    factor: np.ndarray,
    intercept: bool,
) -> Curvature:
    """The solvers see the features of the ``sums`` less ``rest``, and times ``factor``."""
    free, size = family.n_free, family.n_outputs
    products = over_outputs(sums.grams, family)
    # The Hessian between the intercept and each feature, and then the intercept itself.
    by_outputs = sums.totals if size == 1 else sums.totals @ family.couplings
    border = by_outputs.reshape(-1, size, size).swapaxes(0, 1).reshape(size, -1)
    own, total = border[:, -size:], max(border[:, -size:].trace() / size, np.finfo(float).tiny)
    border, own = border[:, :-size] / total, own / total
    lower = np.linalg.cholesky(own[:free, :free] + (1e-13 * (size > 1) + 1e-300) * np.eye(free))
    means = solve_triangular(lower, border[:free], lower=True, check_finite=False) * intercept
    inverse = np.linalg.pinv(own, rtol=1e-12, hermitian=True)
    centre = inverse @ (border - np.tile(own, len(rest) // size) * rest) * factor * intercept
    if not family.has_intercept:
        centre = np.zeros_like(centre)
    means = family.absorbed(means * np.sqrt(total), sums.tallied, point)
    # Rows that were left out count as those that were not.
    root = factor * np.sqrt(variance / total)
    if sparse.issparse(products):
        hessian: Any = SparseHessian(products, means, size).scaled(root)
    else:
        hessian = products - means.T @ means
        root[hessian.diagonal() < _ABSORBED * products.diagonal()] = 0.0
        hessian *= root
        hessian *= root[:, None]
    shape = family.shape
    return Curvature(
        hessian, centre.reshape(*shape, len(rest)), variance, inverse.reshape(shape * 2)
    )
