"""The loss as a function of the coefficients, computed from rows or from their moments.

Solvers see only a `Loss`, so the same code serves a shard in memory and a store on a cluster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from ..families.base import Family
from ..matrices.block import Block, Summable
from .hessians import (
    LEAST_VARIANCE,
    Curvature,
    DenseHessian,
    HessianRequest,
    SparseHessian,
    curvature_from,
    over_outputs,
)
from .moments import FAR_FROM_ZERO, Coordinates, Moments, block_moments, predictor_at
from .passes import (
    LinearPredictors,
    batches,
    gram_rows,
    grams_end_to_end,
    loss_and_gradient,
)
from .settings import SolverSettings, columns_of


def scaled_columns(
    block: Block, columns: np.ndarray, coordinates: Coordinates, dtype: type
) -> np.ndarray:
    """The columns, centred, weighted and scaled so that their products are the Gram matrix's."""
    features = columns * coordinates.n_outputs
    centre = coordinates.centre[features]
    factor = coordinates.factor[features] / np.sqrt(coordinates.moments.weight)
    out: np.ndarray = np.empty((len(block), len(columns)), dtype)
    for rows, raw_tile in block.X.tiles(columns, width=24 * len(columns)):
        tile = raw_tile.toarray() - centre
        if block.weight is not None:
            tile *= np.sqrt(block.weight[rows, None])
        np.multiply(tile, factor, out=out[rows])
    return out


class KeptColumns:
    """A cache of scaled columns: picking them out of X costs about as much as multiplying them.

    It holds no reference to the loss that owns it: a cycle would keep a finished shard in memory.
    """

    def __init__(self, blocks: Sequence[Block], dtype: type) -> None:
        self._dtype = dtype
        self._pieces: dict[int, list[np.ndarray]] = {id(block): [] for block in blocks}
        # The columns may take as much room as X does.
        self.capacity = blocks[0].X.row_bytes // np.dtype(dtype).itemsize if blocks else 0

    def gram_rows(
        self, block: Block, new_columns: np.ndarray, coordinates: Coordinates
    ) -> np.ndarray:
        """The block's share of the products of the new columns with all that were asked for."""
        new = scaled_columns(block, new_columns, coordinates, self._dtype)
        pieces = self._pieces[id(block)]
        pieces.append(new)
        return np.hstack([new.T @ piece for piece in pieces])


# More values than this are read from memory in each pass, and not from the cache.
_CACHED_VALUES = 2_000_000
# An objective that rises by less than this share has not risen: the rise is rounding error.
ROUNDING_RISE = 1e-12
NO_COLUMNS = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class LossEvaluation:
    """The loss at several points. Each array has one entry or row for each point.

    ``neg_grad`` has shape (points, features), and ``mean_residual``, the intercept's negative
    gradient, (points, *family.shape). ``pearson`` is half the mean squared Pearson residual.
    ``curvatures`` has one entry for each Hessian point that was asked for.
    """

    loss: np.ndarray
    pearson: np.ndarray
    variance: np.ndarray  # the mean curvature
    dispersion: np.ndarray  # the mean squared residual over that
    mean_residual: np.ndarray
    neg_grad: np.ndarray
    curvatures: list[Curvature]

    def first(self) -> LossEvaluation:
        return LossEvaluation(*(getattr(self, f.name)[:1] for f in fields(self)))

    def __add__(self, other: LossEvaluation) -> LossEvaluation:
        names = [f.name for f in fields(self)[:-1]]
        joined = {k: np.concatenate([getattr(self, k), getattr(other, k)]) for k in names}
        return LossEvaluation(**joined, curvatures=self.curvatures + other.curvatures)


class Loss(Coordinates, ABC):
    """The mean loss over the rows, as a function of coefficients in `Coordinates`.

    ``passes`` counts how many times the rows have been read.
    """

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
        hessian_points: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> LossEvaluation:
        """Evaluate the loss and its gradient at several points, and its Hessian at some.

        Parameters
        ----------
        intercept : ndarray of shape (points, *family.shape)
        coef : ndarray of shape (points, features)
        columns : ndarray of int
            The features on which Hessians are formed.
        hessian_points : sequence of int
            The rows of ``coef`` at which Hessians are formed, in increasing order.
        every : sequence of int
            If given, the Hessians are rough: in float32, and each from every so many rows.

        Returns
        -------
        LossEvaluation
        """

    def use_precise_hessians(self) -> None:
        """Form precise Hessians from here on, if the family's usual ones are approximate."""

    def gram(self, features: np.ndarray, n_new: int, dtype: type = np.float64) -> np.ndarray:
        """The last ``n_new`` rows of the Gram matrix of ``features``.

        Those before them must be the ``features`` of the previous call, with its ``dtype``.
        """
        size = self.n_outputs
        gram = self._gram_rows(columns_of(features, size), n_new // size, dtype)
        return gram if size == 1 else np.kron(gram, np.eye(size, dtype=gram.dtype))

    def grams(self, bundles: list[np.ndarray]) -> list[np.ndarray]:
        """The Gram matrix of each of several sets of columns of X."""
        return [self._gram_rows(columns, len(columns), np.float64) for columns in bundles]

    def _gram_rows(self, columns: np.ndarray, n_new: int, dtype: type) -> np.ndarray:
        """As `gram`, on the columns of X. A loss has this, or overrides `gram`."""
        raise NotImplementedError


class MomentLoss(Loss):
    """Least squares, from the full second moments."""

    in_memory = True

    def __init__(self, moments: Moments, settings: SolverSettings) -> None:
        super().__init__(moments, settings)
        p, size = self.n_columns, self.n_outputs
        factor = np.append(self.factor[::size], np.ones(size))
        products = moments.scatter * (factor / moments.weight)
        if not settings.fit_intercept:
            products += np.outer(moments.mean, moments.mean * factor)
        products *= factor[:, None]
        self._gram, self._cross = products[:p, :p], products[p:, :p].T.ravel()
        self._square = products[p:, p:].trace()

    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        hessian_points: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> LossEvaluation:
        count, size = len(coef), self.n_outputs
        by_output = coef.reshape(count, -1, size).swapaxes(1, 2).reshape(count * size, -1)
        used = np.flatnonzero(by_output.any(axis=0))
        if 2 * len(used) < self.n_columns:
            fitted = by_output[:, used] @ self._gram[used]
        else:
            fitted = by_output @ self._gram
        neg_grad = self._cross - fitted.reshape(count, size, -1).swapaxes(1, 2).reshape(count, -1)
        mean_residual = self.first_intercept - intercept
        explained = np.einsum("ij,ij->i", coef, neg_grad + self._cross)
        bias = np.square(mean_residual).reshape(count, size).sum(axis=1)
        loss = 0.5 * np.maximum(self._square + bias - explained, 0.0)
        curvatures = [self._curvature(columns) for _ in hessian_points]
        return LossEvaluation(
            loss, loss, np.ones(count), 2 * loss / size, mean_residual, neg_grad, curvatures
        )

    def _curvature(self, features: np.ndarray) -> Curvature:
        size, centre = self.n_outputs, np.zeros((*self.family.shape, len(features)))
        if size == 1 or not self.settings.budget.is_sparse(features):
            return Curvature(DenseHessian(self.gram(features, len(features))), centre, 1.0)
        gram = self._gram_rows(columns_of(features, size), len(features) // size, np.float64)
        products = over_outputs([sparse.csr_array(gram)], self.family)
        return Curvature(SparseHessian(products, centre, size), centre, 1.0)

    def _gram_rows(self, columns: np.ndarray, n_new: int, dtype: type) -> np.ndarray:
        rows = self._gram[columns[len(columns) - n_new :]]
        return rows.take(columns, axis=1).astype(dtype, copy=False)


class RowLoss(Loss):
    """Any family, from the rows. Each evaluation is one pass, or two for a coupled family."""

    def __init__(self, rows: Summable, settings: SolverSettings, moments: Moments | None = None):
        super().__init__(moments or rows.sum(block_moments, False), settings)
        self.passes = int(moments is None) + self.family.extra_passes
        self._rows, self._bound = rows, self.family.bound_to(rows)
        in_play = sum(map(len, rows.blocks)) * rows.sample.tile_width(None)
        self.bound_by_reading = settings.budget.fill is None and in_play > _CACHED_VALUES
        self._kept: KeptColumns | None = None
        size = self.n_outputs
        far = np.abs(self.centre) * self.factor > FAR_FROM_ZERO * self.size
        far &= np.repeat(rows.sample.shiftable, size)
        self._shift = np.where(far, self.centre, 0.0)[::size] if far.any() else None
        self._rest = np.where(far, 0.0, self.centre)

    @property
    def in_memory(self) -> bool:
        return bool(self._rows.blocks)

    def use_precise_hessians(self) -> None:
        if self._bound.can_be_precise(self.n_columns + 1):
            self._bound = self._bound.precise()

    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        hessian_points: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> LossEvaluation:
        longest_step = self._bound.thinning(self.moments.count)
        every = [min(step, longest_step) for step in every]
        is_sparse = self.settings.budget.is_sparse(columns)
        found = []
        for points in batches(self._bound, len(coef)):
            inside = [
                k for k, point in enumerate(hessian_points) if points.start <= point < points.stop
            ]
            request = HessianRequest(
                columns_of(columns, self.n_outputs),
                [hessian_points[k] - points.start for k in inside],
                is_sparse, [every[k] for k in inside if every],
            )  # fmt: skip
            found.append(self._evaluate(intercept[points], coef[points], columns, request))
        return sum(found[1:], found[0])

    def _evaluate(
        self, intercept: np.ndarray, coef: np.ndarray, features: np.ndarray, request: HessianRequest
    ) -> LossEvaluation:
        count, size, shape = len(coef), self.n_outputs, self.family.shape
        intercept = intercept - predictor_at(self._rest * self.factor, coef, shape)
        predictors = LinearPredictors.of(self._bound, intercept, coef * self.factor, self._shift)
        predictors = predictors.on(self._rows)
        sums = self._rows.sum(loss_and_gradient, predictors, request)
        self.passes += 1 + self.family.extra_passes

        scalars = sums.scalars.reshape(-1, count, size) / self.moments.weight
        (loss, pearson, variance, _, square), mean_residual = scalars.sum(axis=2), scalars[3]
        by_column = sums.neg_grad.reshape(-1, count, size).swapaxes(0, 1)
        neg_grad = np.divide(by_column, self.moments.weight, order="C")
        neg_grad -= mean_residual[:, None] * self._rest[::size, None]
        neg_grad = neg_grad.reshape(count, -1)
        neg_grad *= self.factor
        dispersion, variance = square / np.maximum(variance, LEAST_VARIANCE), variance / size
        scaling = self._rest[features], self.factor[features], self.settings.fit_intercept
        curvatures = [
            curvature_from(hessian_sums, predictors.family, point, variance[point], *scaling)
            for point, hessian_sums in zip(request.hessian_points, sums.hessians, strict=True)
        ]
        mean_residual = mean_residual.reshape(count, *shape) * self.settings.fit_intercept
        return LossEvaluation(
            loss, pearson, variance, dispersion, mean_residual, neg_grad, curvatures
        )

    def _gram_rows(self, columns: np.ndarray, n_new: int, dtype: type) -> np.ndarray:
        new = columns[len(columns) - n_new :]
        self.passes += 1
        if n_new == len(columns):
            self._kept = KeptColumns(self._rows.blocks, dtype)
        if self._kept is not None and len(columns) <= self._kept.capacity:
            return self._rows.sum(self._kept.gram_rows, new, self)
        self._kept = None
        gram = self._rows.sum(gram_rows, columns, n_new, self._shift)
        return self._standardised(gram, new, columns).astype(dtype, copy=False)

    def grams(self, bundles: list[np.ndarray]) -> list[np.ndarray]:
        self.passes += 1
        flat = self._rows.sum(grams_end_to_end, bundles, self._shift)
        parts = np.split(flat, np.cumsum([len(columns) ** 2 for columns in bundles]))
        return [
            self._standardised(part.reshape(len(columns), -1), columns, columns)
            for part, columns in zip(parts, bundles, strict=False)
        ]

    def _standardised(self, gram: np.ndarray, new: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rest, factor = self._rest[:: self.n_outputs], self.factor[:: self.n_outputs]
        gram -= np.outer(rest[new] * self.moments.weight, rest[columns])
        gram *= factor[columns] / self.moments.weight
        gram *= factor[new, None]
        return gram

    def gram_factor(self, columns: np.ndarray) -> np.ndarray:
        """A float32 F with ``F @ F.T`` the Gram matrix of ``columns``, for rows in memory."""
        self.passes += 1
        parts = [scaled_columns(block, columns, self, np.float32) for block in self._rows.blocks]
        return np.ascontiguousarray(np.vstack(parts).T)


def local_loss(data: Block | Moments, settings: SolverSettings) -> Loss:
    """Return the quickest `Loss` for rows in memory, or for their full second moments."""
    if isinstance(data, Moments):
        return MomentLoss(data, settings)
    if settings.family.quadratic and settings.budget.whole_is_cheap(data.X.shape[1]):
        return MomentLoss(block_moments(data, True), settings)
    return loss_in_memory(data, settings)


def loss_in_memory(
    block: Block,
    settings: SolverSettings,
    summable: Callable[[Block], Summable] = lambda rows: rows,
) -> RowLoss:
    """Return a `RowLoss` on a compacted block. ``summable`` may spread its sums over threads."""
    block = block.compacted()
    moments = summable(block).sum(block_moments, False)
    block = merged_for(settings.family, block)
    loss = RowLoss(summable(block), settings, moments)
    loss.block, loss.passes = block, loss.passes + 1
    return loss


def merged_for(family: Family, block: Block) -> Block:
    """Merge equal rows into one weighted row, where that keeps the loss and saves work."""
    return block.merged() if family.separable and not family.quadratic else block
