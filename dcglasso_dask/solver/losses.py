"""The loss as a function of the coefficients, computed from rows or from their moments.

Solvers see only a `Loss`, so the same code serves a shard in memory and a store on a cluster.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from ..families.base import Family
from ..matrices.base import gram_slab_rows
from ..matrices.block import Block, Summable
from .coordinates import Coordinates
from .kept_columns import KeptColumns, scaled_columns
from .moments import FAR_FROM_ZERO, Moments, block_moments
from .settings import SolverSettings
from .sparse_hessian import SparseHessian

# More values than this are read from memory in each pass, and not from the cache.
_CACHED_VALUES = 2_000_000
# Room in a slab for each point's arrays, such that they stay in cache.
_TEMPORARIES = 16
# Keeps a float32 Hessian finite at a point that has overshot.
_MOST_CURVATURE = 1e18
NO_COLUMNS = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Curvature:
    """The Hessian on some columns at one point, with the intercept eliminated."""

    hessian: Any  # an array, or a `SparseHessian` where the budget says so
    centre: np.ndarray  # the columns' means under the curvature weights; zero with no intercept
    variance: float  # the mean curvature weight


@dataclass(frozen=True)
class Evaluation:
    """The loss at several points, one a row."""

    loss: np.ndarray
    pearson: np.ndarray
    variance: np.ndarray
    mean_residual: np.ndarray
    neg_grad: np.ndarray
    curvatures: list[Curvature]

    def first(self) -> Evaluation:
        return Evaluation(*(getattr(self, f.name)[:1] for f in fields(self)))


class Loss(Coordinates, ABC):
    passes = 0
    # All the rows, if they are one block in memory.
    block: Block | None = None
    # Whether reading the rows is most of an evaluation, so that more points cost little more.
    bound_by_reading = False

    @property
    @abstractmethod
    def in_memory(self) -> bool:
        """Whether an evaluation is cheap, or else a pass over distributed data."""

    @abstractmethod
    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        anchors: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> Evaluation:
        """Evaluate each row of ``coef``, with the curvature on ``columns`` at rows ``anchors``.

        With ``every``, the curvature is rough: in float32, and for each anchor from every so
        many rows.
        """

    @abstractmethod
    def gram(self, columns: np.ndarray, n_new: int, dtype: type = np.float64) -> np.ndarray:
        """The last ``n_new`` rows of the Gram matrix of ``columns``.

        The columns before those must be the ``columns`` of the previous call, with its ``dtype``.
        """


class MomentLoss(Loss):
    """Least squares, from the full second moments."""

    in_memory = True

    def __init__(self, moments: Moments, settings: SolverSettings) -> None:
        super().__init__(moments, settings)
        factor = np.append(self.factor, 1.0)
        products = moments.scatter * (factor / moments.weight)
        if not settings.fit_intercept:
            products += np.outer(moments.mean, moments.mean * factor)
        products *= factor[:, None]
        self._gram, self._cross = products[:-1, :-1], products[-1, :-1]
        self._square = products[-1, -1]

    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        anchors: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> Evaluation:
        used = np.flatnonzero(coef.any(axis=0))
        if 2 * len(used) < self.n_features:
            neg_grad = self._cross - coef[:, used] @ self._gram[used]
        else:
            neg_grad = self._cross - coef @ self._gram
        mean_residual = self.first_intercept - intercept
        explained = np.einsum("ij,ij->i", coef, neg_grad + self._cross)
        loss = 0.5 * np.maximum(self._square + mean_residual**2 - explained, 0.0)
        curvatures = [
            Curvature(self.gram(columns, len(columns)), np.zeros(len(columns)), 1.0)
            for _ in anchors
        ]
        return Evaluation(loss, loss, np.ones(len(loss)), mean_residual, neg_grad, curvatures)

    def gram(self, columns: np.ndarray, n_new: int, dtype: type = np.float64) -> np.ndarray:
        rows = self._gram[columns[len(columns) - n_new :]]
        return rows.take(columns, axis=1).astype(dtype, copy=False)


class RowLoss(Loss):
    """Any family, from the rows. Each evaluation is one pass."""

    def __init__(self, rows: Summable, settings: SolverSettings, moments: Moments | None = None):
        super().__init__(moments or rows.sum(block_moments, False), settings)
        self.passes = int(moments is None)
        self._rows = rows
        in_play = sum(map(len, rows.blocks)) * rows.sample.slab_width(None)
        self.bound_by_reading = settings.budget.fill is None and in_play > _CACHED_VALUES
        self._kept: KeptColumns | None = None
        far = np.abs(self.centre) * self.factor > FAR_FROM_ZERO * self.size
        far &= rows.sample.shiftable
        self._shift = np.where(far, self.centre, 0.0) if far.any() else None
        self._rest = np.where(far, 0.0, self.centre)

    @property
    def in_memory(self) -> bool:
        return bool(self._rows.blocks)

    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        anchors: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> Evaluation:
        used = np.flatnonzero(coef.any(axis=0))
        raw = coef[:, used] * self.factor[used]
        request = _Request(
            self.family, self._shift, intercept - raw @ self._rest[used], used, raw.T,
            columns, list(anchors), self.settings.budget.is_sparse(columns), list(every),
        )  # fmt: skip
        sums = self._rows.sum(loss_and_gradient, request)
        self.passes += 1

        weight = self.moments.weight
        loss, pearson, variance, mean_residual = sums.scalars / weight
        neg_grad = np.divide(sums.neg_grad.T, weight, order="C")
        neg_grad -= np.outer(mean_residual, self._rest)
        neg_grad *= self.factor
        factor, curvatures = self.factor[columns], []
        for anchor, hessian, totals in zip(anchors, sums.grams, sums.column_sums, strict=True):
            totals, total = totals[:-1], max(totals[-1], np.finfo(float).tiny)
            # Rows that were left out count as those that were not.
            root = factor * np.sqrt(variance[anchor] / total)
            centre = totals / total * self.settings.fit_intercept
            if request.sparse:
                hessian = SparseHessian(hessian, centre * total**0.5).scaled(root)
            else:
                hessian -= np.outer(totals, centre)
                hessian *= root
                hessian *= root[:, None]
            centre = (centre - self._rest[columns]) * factor
            curvatures.append(Curvature(hessian, centre, variance[anchor]))
        if not self.settings.fit_intercept:
            mean_residual = np.zeros_like(loss)
        return Evaluation(loss, pearson, variance, mean_residual, neg_grad, curvatures)

    def gram(self, columns: np.ndarray, n_new: int, dtype: type = np.float64) -> np.ndarray:
        new = columns[len(columns) - n_new :]
        self.passes += 1
        if n_new == len(columns):
            self._kept = KeptColumns(self._rows.blocks, dtype)
        if self._kept is not None and len(columns) <= self._kept.capacity:
            return self._rows.sum(self._kept.gram_rows, new, self)
        self._kept = None
        gram = self._rows.sum(gram_rows, columns, n_new, self._shift)
        gram -= np.outer(self._rest[new] * self.moments.weight, self._rest[columns])
        gram *= self.factor[columns] / self.moments.weight
        gram *= self.factor[new, None]
        return gram.astype(dtype, copy=False)

    def gram_factor(self, columns: np.ndarray) -> np.ndarray:
        """A float32 F with ``F @ F.T`` the Gram matrix of ``columns``, for rows in memory."""
        self.passes += 1
        parts = [scaled_columns(block, columns, self, np.float32) for block in self._rows.blocks]
        return np.ascontiguousarray(np.vstack(parts).T)


def local_loss(data: Block | Moments, settings: SolverSettings) -> Loss:
    """The quickest `Loss` for data in memory."""
    if isinstance(data, Moments):
        return MomentLoss(data, settings)
    if settings.family.quadratic and settings.budget.whole_is_cheap(data.X.shape[1]):
        return MomentLoss(block_moments(data, True), settings)
    return loss_in_memory(data, settings)


def loss_in_memory(
    block: Block, settings: SolverSettings, summable: Callable[[Block], Summable] = lambda own: own
) -> RowLoss:
    block = block.compacted()
    moments = summable(block).sum(block_moments, False)
    block = block if settings.family.quadratic else block.merged()
    loss = RowLoss(summable(block), settings, moments)
    loss.block, loss.passes = block, 1
    return loss


@dataclass(frozen=True)
class _Request:
    family: Family
    shift: np.ndarray | None
    intercept: np.ndarray
    used: np.ndarray
    coef: np.ndarray  # (used columns, points)
    columns: np.ndarray
    anchors: list[int]
    sparse: bool
    every: list[int]


@dataclass(frozen=True)
class Sums:
    scalars: np.ndarray
    neg_grad: np.ndarray
    column_sums: np.ndarray  # for each anchor, the weighted sums of the columns and of 1
    grams: list[Any]

    def __add__(self, other: Sums) -> Sums:
        arrays = (getattr(self, f.name) + getattr(other, f.name) for f in fields(self)[:-1])
        return Sums(*arrays, [*map(operator.add, self.grams, other.grams)])  # type: ignore[call-arg]

    def __sizeof__(self) -> int:
        return self.neg_grad.nbytes + sum(8 * gram.size for gram in self.grams)


def loss_and_gradient(block: Block, request: _Request) -> Sums:
    p, n_points = block.X.shape[1], len(request.intercept)
    anchors, weights = request.anchors, block.weights
    scalars, neg_grad, coef = (
        np.zeros((4, n_points)),
        np.zeros((p, n_points)),
        np.zeros((p, n_points)),
    )
    coef[request.used] = request.coef
    curvatures = np.empty((len(block), len(anchors)), order="F")
    for rows, slab in block.X.slabs(None, request.shift, width=_TEMPORARIES * n_points):
        eta = slab.times(coef, request.used)
        eta += request.intercept
        if block.offset is not None:
            eta += block.offset[rows, None]
        loss, residual, variance = request.family.terms(block.y[rows, None], eta)
        curvatures[rows] = np.minimum(variance[:, anchors], _MOST_CURVATURE) * weights[rows, None]
        scalars[[0, 2, 3]] += [weights[rows] @ term for term in (loss, variance, residual)]
        variance += 1e-100
        pearson = np.divide(np.square(residual, out=loss), variance, out=loss)
        scalars[1] += 0.5 * weights[rows] @ pearson
        if block.weight is not None:
            residual *= weights[rows, None]
        slab.add_transposed_times(residual, neg_grad)
    k = len(request.columns)
    steps = np.array(request.every or [1] * len(anchors))
    grams = [(sparse.csr_array if request.sparse else np.zeros)((k, k)) for _ in anchors]
    column_sums = np.zeros((len(anchors), k + 1))
    for step in np.unique(steps).tolist():
        numbers = np.flatnonzero(steps == step)
        X, weight = block.X if step == 1 else block.X[::step], curvatures[::step, numbers]
        totals = np.vstack([np.zeros((k, len(numbers))), weight.sum(axis=0)])
        for rows, slab in (
            X.slabs(request.columns, request.shift, 0, gram_slab_rows(k)) if k else ()
        ):
            slab.add_transposed_times(weight[rows], totals[:k])
            slab = slab.rounded() if request.every else slab
            for number, own in zip(numbers, weight[rows].T, strict=True):
                grams[number] += slab.sparse_gram(own) if request.sparse else slab.gram(own)
        column_sums[numbers] = totals.T
    return Sums(scalars, neg_grad, column_sums, grams)


def gram_rows(
    block: Block, columns: np.ndarray, n_new: int, shift: np.ndarray | None
) -> np.ndarray:
    out = np.zeros((n_new, len(columns)))
    for rows, slab in block.X.slabs(columns, shift, min_rows=gram_slab_rows(n_new)):
        out += slab.gram(None if block.weight is None else block.weight[rows], len(columns) - n_new)
    return out
