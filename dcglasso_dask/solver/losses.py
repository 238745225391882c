"""The loss as a function of the coefficients, computed from rows or from their moments.

Solvers see only a `Loss`, so the same code serves a shard in memory and a store on a cluster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from .blocks import Block, Summable, gram_slab_rows, slabs, weighted_gram
from .coordinates import Coordinates
from .families import Family
from .kept_columns import KeptColumns, scaled_columns
from .moments import FAR_FROM_ZERO, Moments, block_moments
from .settings import SolverSettings

# Up to this many columns the whole Gram matrix costs less than finding out which part is needed.
NARROW = 512
NO_COLUMNS = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Curvature:
    """The Hessian on some columns at one point, with the intercept eliminated."""

    hessian: np.ndarray
    centre: np.ndarray  # the columns' means under the curvature weights; zero with no intercept
    level: float  # the mean curvature weight


@dataclass(frozen=True)
class Evaluation:
    """The loss at several points, one a row. A *pull* is a negative gradient."""

    loss: np.ndarray
    pearson: np.ndarray
    level: np.ndarray
    intercept_pull: np.ndarray
    pull: np.ndarray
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
            pull = self._cross - coef[:, used] @ self._gram[used]
        else:
            pull = self._cross - coef @ self._gram
        intercept_pull = self.first_intercept - intercept
        explained = np.einsum("ij,ij->i", coef, pull + self._cross)
        loss = 0.5 * np.maximum(self._square + intercept_pull**2 - explained, 0.0)
        curvatures = [
            Curvature(self.gram(columns, len(columns)), np.zeros(len(columns)), 1.0)
            for _ in anchors
        ]
        return Evaluation(loss, loss, np.ones(len(loss)), intercept_pull, pull, curvatures)

    def gram(self, columns: np.ndarray, n_new: int, dtype: type = np.float64) -> np.ndarray:
        rows = self._gram[columns[len(columns) - n_new :]]
        return rows.take(columns, axis=1).astype(dtype, copy=False)


class RowLoss(Loss):
    """Any family, from the rows. Each evaluation is one pass."""

    def __init__(self, rows: Summable, settings: SolverSettings, moments: Moments | None = None):
        super().__init__(moments or rows.sum(block_moments, False), settings)
        self.passes = int(moments is None)
        self._rows = rows
        dense = not any(sparse.issparse(block.X) for block in rows.blocks)
        self.bound_by_reading = dense and self.moments.count * self.n_features > 2_000_000
        self._kept: KeptColumns | None = None
        far = np.abs(self.centre) * self.factor > FAR_FROM_ZERO * self.size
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
            columns, list(anchors),
        )  # fmt: skip
        sums = self._rows.sum(loss_and_gradient, request)
        self.passes += 1

        weight = self.moments.weight
        loss, pearson, level, intercept_pull = sums.scalars / weight
        pull = sums.pull
        pull /= weight
        pull -= np.outer(intercept_pull, self._rest)
        pull *= self.factor
        factor, curvatures = self.factor[columns], []
        for anchor, hessian, column_sums in zip(anchors, sums.grams, sums.column_sums, strict=True):
            centre = np.zeros(len(columns))
            if self.settings.fit_intercept:
                centre = column_sums / max(weight * level[anchor], np.finfo(float).tiny)
                hessian -= np.outer(column_sums, centre)
            hessian *= factor / weight
            hessian *= factor[:, None]
            centre = (centre - self._rest[columns]) * factor
            curvatures.append(Curvature(hessian, centre, level[anchor]))
        if not self.settings.fit_intercept:
            intercept_pull = np.zeros_like(loss)
        return Evaluation(loss, pearson, level, intercept_pull, pull, curvatures)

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
    if settings.family.quadratic and data.X.shape[1] <= NARROW:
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


@dataclass(frozen=True)
class _Sums:
    scalars: np.ndarray
    pull: np.ndarray
    grams: np.ndarray
    column_sums: np.ndarray

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def __sizeof__(self) -> int:
        return self.pull.nbytes + self.grams.nbytes


def loss_and_gradient(block: Block, request: _Request) -> _Sums:
    p, n_points = block.X.shape[1], len(request.intercept)
    k, n_anchors = len(request.columns), len(request.anchors)
    sums = _Sums(
        np.zeros((4, n_points)), np.zeros((n_points, p)),
        np.zeros((n_anchors, k, k)), np.zeros((n_anchors, k)),
    )  # fmt: skip
    # Picking columns out of a slab pays only when it saves most of the product.
    pick = len(request.used) < p * min(n_points / 100, 0.5) and not sparse.issparse(block.X)
    coef = request.coef
    if not pick:
        coef = np.zeros((p, n_points))
        coef[request.used] = request.coef

    weights = block.weights
    anchor_weights = np.empty((n_anchors, len(block)))
    for rows, slab in slabs(block.X, None, request.shift, width=8 * n_points):
        # One point a row: the product, and the loops below, then run along the long axis.
        eta = coef.T @ (slab.take(request.used, axis=1) if pick else slab).T
        eta = np.add(eta, request.intercept[:, None], order="C")
        if block.offset is not None:
            eta += block.offset[rows]
        loss, residual, variance = request.family.terms(block.y[rows], eta)
        pearson = 0.5 * residual**2 / np.maximum(variance, 1e-100)
        for total, term in zip(sums.scalars, (loss, pearson, variance, residual), strict=True):
            total += term @ weights[rows]
        sums.pull[:] += (residual * weights[rows]) @ slab
        anchor_weights[:, rows] = variance[request.anchors] * weights[rows]

    if k and n_anchors:
        for rows, slab in slabs(block.X, request.columns, request.shift, 0, gram_slab_rows(k)):
            sums.column_sums[:] += anchor_weights[:, rows] @ slab
            for gram, weight in zip(sums.grams, anchor_weights[:, rows], strict=True):
                gram += weighted_gram(slab, weight)
    return sums


def gram_rows(
    block: Block, columns: np.ndarray, n_new: int, shift: np.ndarray | None
) -> np.ndarray:
    n_old = len(columns) - n_new
    out = np.zeros((n_new, len(columns)))
    for rows, slab in slabs(block.X, columns, shift, min_rows=gram_slab_rows(n_new)):
        weight = None if block.weight is None else block.weight[rows]
        if sparse.issparse(slab):
            out += weighted_gram(slab, weight)[n_old:]
            continue
        if weight is not None:
            slab = slab * np.sqrt(weight)[:, None]
        new = slab[:, n_old:]
        out[:, :n_old] += new.T @ slab[:, :n_old]
        out[:, n_old:] += new.T @ new
    return out
