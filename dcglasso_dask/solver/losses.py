"""The loss as a function of the coefficients, computed from rows or from their moments.

Solvers see only a `Loss`, so the same code serves a shard in memory and a store on a cluster.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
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


class Loss(Coordinates, ABC):
    passes = 0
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
    ) -> Evaluation:
        """Evaluate each row of ``coef``, with the curvature on ``columns`` at rows ``anchors``."""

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
        in_play = self.moments.count * rows.sample.slab_width(None)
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
    ) -> Evaluation:
        used = np.flatnonzero(coef.any(axis=0))
        raw = coef[:, used] * self.factor[used]
        request = _Request(
            self.family, self._shift, intercept - raw @ self._rest[used], used, raw.T,
            columns, list(anchors), self.settings.budget.is_sparse(columns),
        )  # fmt: skip
        sums = self._rows.sum(loss_and_gradient, request)
        self.passes += 1

        weight = self.moments.weight
        loss, pearson, variance, mean_residual = sums.scalars / weight
        neg_grad = np.divide(sums.neg_grad.T, weight, order="C")
        neg_grad -= np.outer(mean_residual, self._rest)
        neg_grad *= self.factor
        factor, curvatures = self.factor[columns], []
        for anchor, hessian, totals in zip(anchors, sums.grams, sums.column_sums.T, strict=True):
            total = max(weight * variance[anchor], np.finfo(float).tiny)
            centre = totals / total * self.settings.fit_intercept
            if request.sparse:
                hessian = SparseHessian(hessian, centre * total**0.5).scaled(factor / weight**0.5)
            else:
                hessian -= np.outer(totals, centre)
                hessian *= factor / weight
                hessian *= factor[:, None]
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
    return RowLoss(data.compacted(), settings)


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


@dataclass(frozen=True)
class _Sums:
    scalars: np.ndarray
    neg_grad: np.ndarray
    column_sums: np.ndarray
    grams: list[Any]

    def __add__(self, other: _Sums) -> _Sums:
        arrays = (getattr(self, f.name) + getattr(other, f.name) for f in fields(self)[:-1])
        return _Sums(*arrays, [*map(operator.add, self.grams, other.grams)])  # type: ignore[call-arg]

    def __sizeof__(self) -> int:
        return self.neg_grad.nbytes + sum(8 * gram.size for gram in self.grams)


def loss_and_gradient(block: Block, request: _Request) -> _Sums:
    p, n_points = block.X.shape[1], len(request.intercept)
    k, anchors, weights = len(request.columns), request.anchors, block.weights
    zeros = sparse.csr_array if request.sparse else np.zeros
    sums = _Sums(
        np.zeros((4, n_points)), np.zeros((p, n_points)), np.zeros((k, len(anchors))),
        [zeros((k, k)) for _ in anchors],
    )  # fmt: skip
    coef, anchor_weights = np.zeros((p, n_points)), np.empty((len(block), len(anchors)), order="F")
    coef[request.used] = request.coef
    for rows, slab in block.X.slabs(None, request.shift, width=8 * n_points):
        eta = slab.times(coef, request.used)
        eta += request.intercept
        if block.offset is not None:
            eta += block.offset[rows, None]
        loss, residual, variance = request.family.terms(block.y[rows, None], eta)
        pearson = 0.5 * residual**2 / np.maximum(variance, 1e-100)
        for total, term in zip(sums.scalars, (loss, pearson, variance, residual), strict=True):
            total += weights[rows] @ term
        slab.add_transposed_times(residual * weights[rows, None], sums.neg_grad)
        anchor_weights[rows] = variance[:, anchors] * weights[rows, None]
    if k and anchors:
        for rows, slab in block.X.slabs(request.columns, request.shift, 0, gram_slab_rows(k)):
            slab.add_transposed_times(anchor_weights[rows], sums.column_sums)
            gram = slab.sparse_gram if request.sparse else slab.gram
            for number, weight in enumerate(anchor_weights[rows].T):
                sums.grams[number] += gram(weight)
    return sums


def gram_rows(
    block: Block, columns: np.ndarray, n_new: int, shift: np.ndarray | None
) -> np.ndarray:
    out = np.zeros((n_new, len(columns)))
    for rows, slab in block.X.slabs(columns, shift, min_rows=gram_slab_rows(n_new)):
        out += slab.gram(None if block.weight is None else block.weight[rows], len(columns) - n_new)
    return out
