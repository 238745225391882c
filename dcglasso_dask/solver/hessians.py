"""Hessians, dense or sparse: one interface, linear solvers, and their sums over rows."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpstrf

from ..families.base import Family
from ..matrices.base import Tile, gram_tile_rows
from ..matrices.block import Block

# Relative to the right side, a residual this small is at the level of rounding error.
_SOLVED = 1e-11
# Conjugate gradients stop here, and return the iterate that they have reached.
_MAX_ITERATIONS = 5000
# A column is redundant when the others explain all but this share of its variance.
REDUNDANT = 1e-10


class Hessian(ABC):
    """A positive semi-definite matrix of shape (k, k), however it is stored."""

    is_sparse: ClassVar[bool]

    @abstractmethod
    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        """Return the product with a vector of shape (k,)."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """Return the diagonal, of shape (k,)."""

    @abstractmethod
    def select(self, columns: np.ndarray) -> Hessian:
        """Return the Hessian of the columns at these positions."""

    @abstractmethod
    def scaled(self, factor: np.ndarray) -> Hessian:
        """Return the Hessian after each column is multiplied by its entry of ``factor``."""

    @abstractmethod
    def in_basis(self, basis: Any) -> Hessian:
        """Return ``basis.T @ self @ basis``, for a sparse ``basis`` of shape (k, m)."""

    @abstractmethod
    def solver(self, ridge: np.ndarray | None = None) -> PivotedCholesky | IterativeSolver:
        """Return a solver of linear equations in this matrix plus ``diag(ridge)``."""

    @property
    def unwrapped(self) -> Any:
        """The plain array if there is one, and otherwise this object."""
        return self


@dataclass(frozen=True)
class DenseHessian(Hessian):
    """A Hessian that is stored as an array."""

    is_sparse = False
    values: np.ndarray

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.values @ vector

    def diagonal(self) -> np.ndarray:
        return self.values.diagonal()

    def select(self, columns: np.ndarray) -> DenseHessian:
        return DenseHessian(self.values[np.ix_(columns, columns)])

    def scaled(self, factor: np.ndarray) -> DenseHessian:
        return DenseHessian(self.values * factor * factor[:, None])

    def in_basis(self, basis: Any) -> DenseHessian:
        return DenseHessian(np.ascontiguousarray(basis.T @ self.values @ basis))

    def solver(self, ridge: np.ndarray | None = None) -> PivotedCholesky:
        return PivotedCholesky(self.values if ridge is None else self.values + np.diag(ridge))

    @property
    def unwrapped(self) -> np.ndarray:
        return self.values


@dataclass(frozen=True)
class SparseHessian(Hessian):
    """The Hessian ``products - means.T @ means``. Subtracting would fill every entry."""

    is_sparse = True
    products: sparse.csr_array
    means: np.ndarray  # a row for each parameter that was eliminated, such as an intercept
    n_outputs: int = 1

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.products @ vector - (self.means @ vector) @ self.means

    def diagonal(self) -> np.ndarray:
        return np.maximum(self.products.diagonal() - np.square(self.means).sum(axis=0), 0.0)

    def scaled(self, factor: np.ndarray) -> SparseHessian:
        products = self.products.copy()
        products.data *= factor[products.indices]
        products.data *= np.repeat(factor, np.diff(products.indptr))
        return SparseHessian(products, self.means * factor, self.n_outputs)

    def select(self, columns: np.ndarray) -> SparseHessian:
        products = self.products[columns][:, columns]
        return SparseHessian(products, self.means[:, columns], self.n_outputs)

    def in_basis(self, basis: Any) -> SparseHessian:
        products = sparse.csr_array(basis.T @ self.products @ basis)
        return SparseHessian(products, self.means @ basis, self.n_outputs)

    def solver(self, ridge: np.ndarray | None = None) -> IterativeSolver:
        return IterativeSolver(self, 0.0 if ridge is None else ridge)


def as_hessian(matrix: np.ndarray | Hessian) -> Hessian:
    """Wrap a plain array. It undoes `Hessian.unwrapped`."""
    return matrix if isinstance(matrix, Hessian) else DenseHessian(matrix)


class PivotedCholesky:
    """A pivoted Cholesky factor of a positive semi-definite matrix, which reveals its rank."""

    def __init__(self, matrix: np.ndarray) -> None:
        diagonal = matrix.diagonal()
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scaled = matrix / root / root[:, None]
        upper, order, self.rank = scaled, np.arange(len(root)), 0
        # LAPACK takes the first pivot whatever its size.
        if scaled.diagonal().max(initial=0.0) > REDUNDANT:
            upper, order, self.rank, _ = dpstrf(scaled.T, tol=REDUNDANT, overwrite_a=True)
            order = order - 1
        self.kept, self.dropped = order[: self.rank], order[self.rank :]
        self._upper = np.triu(upper[: self.rank]) * root[order]

    def _triangular(self, right: np.ndarray, trans: int) -> np.ndarray:
        if not self.rank:
            return right
        return solve_triangular(self._upper[:, : self.rank], right, trans, check_finite=False)

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """Return ``W`` such that ``W.T @ W = right.T @ inverse @ right``."""
        return self._triangular(right[self.kept], 1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for ``right`` of shape (k,) or (k, m), with zeros on the redundant columns."""
        solution = np.zeros(right.shape)
        solution[self.kept] = self._triangular(self.whiten(right), 0)
        return solution

    def shortest(self, coef: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Move ``coef`` within the null space to where ``size * coef`` is shortest."""
        if not self.dropped.size:
            return coef
        size = np.where(size > 0, size, 1.0)
        basis = np.linalg.qr(self.null_space * size[:, None]).Q
        return coef - basis @ (basis.T @ (coef * size)) / size

    @cached_property
    def null_space(self) -> np.ndarray:
        """A basis of the null space, of shape (k, k - rank)."""
        basis = np.zeros((self.rank + len(self.dropped), len(self.dropped)))
        basis[self.kept] = -self._triangular(self._upper[:, self.rank :], 0)
        basis[self.dropped, np.arange(len(self.dropped))] = 1.0
        return basis


def conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], right: np.ndarray, diagonal: np.ndarray, tol: float
) -> np.ndarray:
    """Solve ``times(x) = right``, with ``diagonal`` as the (Jacobi) preconditioner.

    Of many solutions, it finds the one of least ``diagonal @ x**2``.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    root = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(right)), where=diagonal > 0)
    scaled = LinearOperator((len(right),) * 2, lambda x: root * times(root * x), dtype=float)
    return root * cg(scaled, root * right, rtol=tol, maxiter=_MAX_ITERATIONS)[0]


class IterativeSolver:
    """Solves equations in a sparse Hessian plus ``diag(ridge)``, by conjugate gradients.

    It has the methods ``solve`` and ``shortest``, and the ``rank``, of `PivotedCholesky`.
    """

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


# A floor on curvature weights, which underflow where a point has overshot, before dividing by them.
LEAST_VARIANCE = 1e-100
# Keeps a float32 Hessian finite at a point that has overshot.
_MOST_CURVATURE = 1e18
# A column is wholly absorbed if less than this share of its curvature is left.
_ABSORBED = 1e-11
# A tile forms this many Gram matrices together, which is quicker and takes that much more memory.
_GRAMS_AT_ONCE = 4


@dataclass(frozen=True)
class Curvature:
    """The Hessian on some features at one point, with the intercept eliminated."""

    matrix: Hessian  # dense or sparse, as the `GramBudget` says
    # How far the intercept falls as each coefficient rises: for one output, the columns' means
    # under the curvature weights. It is zero with no intercept.
    centre: np.ndarray
    variance: float  # the mean curvature weight
    inverse: Any = 1.0  # of the Hessian of the intercept alone, times the variance

    @property
    def hessian(self) -> Any:
        """The matrix as an array of shape (k, k) if it is dense, and else as a `SparseHessian`."""
        return self.matrix.unwrapped

    def select(self, places: np.ndarray) -> Curvature:
        """Return the curvature on the features at these positions."""
        return replace(self, matrix=self.matrix.select(places), centre=self.centre[..., places])

    def intercept_step(self, mean_residual: Any, variance: float | None = None) -> Any:
        """The Newton step of the intercept alone, at a point of that ``variance``."""
        variance = self.variance if variance is None else variance
        return np.dot(self.inverse, mean_residual) / max(variance, LEAST_VARIANCE)


@dataclass(frozen=True)
class HessianSums:
    """The sums over rows from which `curvature_from` forms one Hessian. Blocks add up.

    For each of the family's couplings, ``grams`` has the weighted products of the k columns, of
    shape (k, k). ``totals`` has shape (k + 1, couplings): the weighted sums of the columns, and
    then the sum of the weights.
    """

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
    """The Hessians that a pass is to form: on which columns of X, and at which points."""

    columns: np.ndarray
    # The Hessian points, as positions among the points of the pass. Checkpoint keys hold this name.
    hessian_points: list[int]
    sparse: bool
    # If not empty, the Hessians are rough: in float32, and each from every so many rows.
    every: list[int]


def hessian_sums(
    block: Block,
    family: Family,
    shift: np.ndarray | None,
    request: HessianRequest,
    eta: np.ndarray,
    curvature: np.ndarray,
) -> list[HessianSums]:
    """Return a block's sums for each Hessian point of ``request``.

    ``eta`` and ``curvature`` have shape (rows, Hessian points, *family.shape).
    """
    found: dict[int, HessianSums] = {}
    k, steps = len(request.columns), np.array(request.every or [1] * len(request.hessian_points))
    n_couplings, empty = family.n_couplings, sparse.csr_array if request.sparse else np.zeros
    for step in np.unique(steps).tolist():
        numbers = np.flatnonzero(steps == step).tolist()
        sample, etas, curvatures = (
            block[::step] if step > 1 else block,
            eta[::step],
            curvature[::step],
        )
        grams: list[Any] = []  # by Hessian point, and then by coupling
        totals = np.zeros((k + 1, len(numbers) * n_couplings))
        tallied: dict[int, Any] = dict.fromkeys(numbers, 0.0)
        for rows, tile in sample.X.tiles(
            request.columns, shift, totals.shape[1], gram_tile_rows(k)
        ):
            rounded = tile.rounded() if request.every else tile
            weights = np.empty((len(numbers), n_couplings, rows.stop - rows.start))
            for number, weight in zip(numbers, weights, strict=True):
                at = etas[rows, number], curvatures[rows, number]
                np.minimum(family.hessian_weights(*at).T, _MOST_CURVATURE, out=weight)
                if sample.weight is not None:
                    weight *= sample.weight[rows]
                point = request.hessian_points[number]
                tallied[number] += family.tallied(sample, rows, tile, at, point, k + 1)
            weights = weights.reshape(totals.shape[1], -1)
            totals[k] += weights.sum(axis=1)
            if k:
                tile.add_transposed_times(weights.T, totals[:k])
                _add_grams(grams, rounded, weights, request.sparse)
        grams = grams or [empty((k, k)) for _ in range(totals.shape[1])]
        for place, number in enumerate(numbers):
            span = slice(place * n_couplings, (place + 1) * n_couplings)
            found[number] = HessianSums(grams[span], totals[:, span], tallied[number])
    return [found[number] for number in range(len(steps))]


def _add_grams(grams: list[Any], tile: Tile, weights: np.ndarray, is_sparse: bool) -> None:
    """Add the tile's Gram matrix for each row of ``weights``. The first tile's fill the list."""
    for first in range(0, len(weights), _GRAMS_AT_ONCE):
        some = weights[first : first + _GRAMS_AT_ONCE]
        formed = map(tile.sparse_gram, some) if is_sparse else tile.grams(some)
        for place, gram in enumerate(formed, first):
            if place < len(grams):
                grams[place] += gram
            else:
                grams.append(gram.astype(np.float64, copy=False))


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
    """Form the Hessian in the solvers' coordinates, and eliminate the intercept from it.

    The solvers see the features of the ``sums`` less ``rest``, and times ``factor``. Both have
    shape (features,). ``variance`` is the mean curvature weight over all rows at ``point``.
    The ``sums`` are used up.
    """
    free, size = family.n_free, family.n_outputs
    products = over_outputs(sums.grams, family)
    # The Hessian between the intercept and each feature, and then the intercept itself.
    by_outputs = sums.totals if size == 1 else sums.totals @ family.couplings
    border = by_outputs.reshape(-1, size, size).swapaxes(0, 1).reshape(size, -1)
    corner, total = border[:, -size:], max(border[:, -size:].trace() / size, np.finfo(float).tiny)
    border, corner = border[:, :-size] / total, corner / total
    jitter = 1e-13 if size > 1 else 1e-300  # It keeps a singular corner positive definite.
    lower = np.linalg.cholesky(corner[:free, :free] + jitter * np.eye(free))
    means = solve_triangular(lower, border[:free], lower=True, check_finite=False) * intercept
    inverse = np.linalg.pinv(corner, rtol=1e-12, hermitian=True)
    centre = inverse @ (border - np.tile(corner, len(rest) // size) * rest) * factor * intercept
    if not family.has_intercept:
        centre = np.zeros_like(centre)
    means = family.absorbed(means * np.sqrt(total), sums.tallied, point)
    # Rows that were left out count as those that were not.
    root = factor * np.sqrt(variance / total)
    if sparse.issparse(products):
        hessian: Hessian = SparseHessian(products, means, size).scaled(root)
    else:
        # All in place, as a new matrix costs more than the arithmetic. `products` is symmetric.
        squares = products.diagonal().copy()
        values = (
            dgemm(-1.0, means, means, 1.0, products.T, True, overwrite_c=True).T
            if squares.size
            else products
        )
        root[values.diagonal() < _ABSORBED * squares] = 0.0
        values *= root
        values *= root[:, None]
        hessian = DenseHessian(values)
    shape = family.shape
    return Curvature(
        hessian, centre.reshape(*shape, len(rest)), variance, inverse.reshape(shape * 2)
    )
