"""What a pass computes on a block of rows."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..families.base import Family
from ..matrices.base import Tile, gram_tile_rows, row_slices
from ..matrices.block import Block, Summable
from ..matrices.sparse import Sparse
from .fused_pass import N_SCALARS, RowValues, fused_sums
from .hessians import LEAST_VARIANCE, HessianRequest, HessianSums, hessian_sums

# Room in a tile for each point's arrays, such that they stay in cache.
_TEMPORARIES = 16
# The fused loop over sparse columns is a tenth faster if its points fill whole vectors of so many.
# With more than a few columns, the padded copy of the coefficients would cost memory.
_VECTOR, _FEW_COLUMNS = 4, 5000


@dataclass(frozen=True)
class LinearPredictors:
    """Linear predictors at several points, on the columns of X less ``shift``."""

    family: Family
    shift: np.ndarray | None
    intercept: np.ndarray
    used: np.ndarray  # the columns with some coefficient
    coef: np.ndarray  # (used columns, points × outputs)

    @classmethod
    def of(
        cls, family: Family, intercept: np.ndarray, coef: np.ndarray, shift: Any = None
    ) -> LinearPredictors:
        """Build them from ``intercept`` (points, *family.shape) and ``coef`` (points, features)."""
        size = family.n_outputs
        by_column = coef.reshape(len(coef), coef.shape[1] // size, size)
        used = np.flatnonzero(by_column.any(axis=(0, 2)))
        coef = by_column[:, used].swapaxes(0, 1).reshape(len(used), len(coef) * size)
        return cls(family, shift, intercept, used, coef)

    def padded(self, n_more: int) -> LinearPredictors:
        """Return a copy with further points, all of zeros."""
        intercept = np.concatenate([self.intercept, np.zeros((n_more, *self.intercept.shape[1:]))])
        coef = np.pad(self.coef, ((0, 0), (0, n_more * self.family.n_outputs)))
        return replace(self, intercept=intercept, coef=coef)

    def predictors(self, block: Block) -> Iterator[tuple[slice, Tile, np.ndarray]]:
        """Yield each tile's rows, the tile, and ``eta`` of shape (rows, points, *family.shape)."""
        coef = np.zeros((block.X.shape[1], self.intercept.size))
        coef[self.used] = self.coef
        for rows, tile in block.X.tiles(None, self.shift, _TEMPORARIES * self.intercept.size):
            eta = tile.times(coef, self.used)
            eta += self.intercept.ravel()
            if block.offset is not None:
                eta += block.offset[rows, None]
            yield rows, tile, eta.reshape(len(eta), *self.intercept.shape)

    def on(self, rows: Summable) -> LinearPredictors:
        """Return a copy whose family has terms for these rows. A coupled family takes a pass."""
        return replace(self, family=self.family.pooled(rows, self))


def batches(family: Family, n_points: int) -> list[slice]:
    """Split the points into batches that a family, bound to its rows, evaluates together."""
    count = -(-n_points // family.max_points)
    return [slice(n_points * k // count, n_points * (k + 1) // count) for k in range(count)]


@dataclass(frozen=True)
class Sums:
    """What one evaluation sums over rows. The sums of blocks add up.

    ``scalars`` has shape (5, points × outputs), and ``neg_grad`` (columns, points × outputs).
    """

    # The loss, Pearson's statistic, the curvature, the residual and its square.
    scalars: np.ndarray
    neg_grad: np.ndarray
    hessians: list[HessianSums]

    def __add__(self, other: Sums) -> Sums:
        hessians = [*map(operator.add, self.hessians, other.hessians)]
        return Sums(self.scalars + other.scalars, self.neg_grad + other.neg_grad, hessians)

    def __sizeof__(self) -> int:
        return self.neg_grad.nbytes + sum(hessian.__sizeof__() for hessian in self.hessians)


def loss_and_gradient(block: Block, points: LinearPredictors, request: HessianRequest) -> Sums:
    """Sum the loss and gradient over a block at each point, and the requested Hessians."""
    # What the Hessians need is kept for each row, so a long block is taken in parts.
    parts = list(row_slices(len(block), len(request.hessian_points) * points.family.n_outputs // 4))
    blocks = (block[rows] for rows in parts) if len(parts) > 1 else [block]
    return reduce(operator.add, (_sums(part, points, request) for part in blocks))


def _sums(block: Block, points: LinearPredictors, request: HessianRequest) -> Sums:
    family = points.family
    kept = np.empty((2, len(request.hessian_points), *family.shape, len(block)))
    add_up = _by_terms if family.formula is None else _by_formula
    scalars, neg_grad = add_up(block, points, request.hessian_points, kept)
    at_points = np.moveaxis(kept, -1, 1)
    return Sums(scalars, neg_grad, hessian_sums(block, family, points.shift, request, *at_points))


def _by_terms(
    block: Block, points: LinearPredictors, hessian_points: list[int], kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scalars and the gradient of `Sums`, for any family.

    ``kept`` gets each row's linear predictor and curvature at the ``hessian_points``.
    """
    weights, width, kept = block.weights, points.intercept.size, np.moveaxis(kept, -1, 1)
    scalars, neg_grad = np.zeros((N_SCALARS, width)), np.zeros((block.X.shape[1], width))
    for rows, tile, eta in points.predictors(block):
        terms = points.family.terms(block.y[rows, None], eta)
        kept[0, rows], kept[1, rows] = eta[:, hessian_points], terms[2][:, hessian_points]
        loss, residual, variance = (term.reshape(len(eta), width) for term in terms)
        scalars[[0, 2, 3]] += [weights[rows] @ term for term in (loss, variance, residual)]
        scalars[4] += weights[rows] @ np.square(residual, out=loss)
        variance += LEAST_VARIANCE
        scalars[1] += 0.5 * weights[rows] @ np.divide(loss, variance, out=loss)
        if block.weight is not None:
            residual *= weights[rows, None]
        tile.add_transposed_times(residual, neg_grad)
    return scalars, neg_grad


def _by_formula(
    block: Block,
    points: LinearPredictors,
    hessian_points: list[int],
    kept: np.ndarray,
    with_gradient: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """As `_by_terms`, in the fused loop. That has the points innermost, and not the outputs."""
    family, n_columns, n_asked = points.family, block.X.shape[1], len(points.intercept)
    assert family.formula is not None
    if n_asked > _VECTOR and n_columns <= _FEW_COLUMNS and not block.X.shiftable.all():
        points = points.padded(-n_asked % _VECTOR)
    shape = n_outputs, n_points = family.n_outputs, len(points.intercept)
    width = n_outputs * n_points
    intercept = np.ascontiguousarray(points.intercept.reshape(n_points, n_outputs).T, np.float64)
    is_used = np.zeros(n_columns, bool)
    is_used[points.used] = True
    coef = np.ascontiguousarray(points.coef.reshape(-1, n_points, n_outputs).swapaxes(1, 2))
    if not is_used.all():
        coef, of_used = np.zeros((n_columns, *shape)), coef
        coef[points.used] = of_used
    scalars, neg_grad = np.zeros((N_SCALARS, *shape)), np.zeros((n_columns * with_gradient, *shape))
    numbers = np.array(hessian_points, np.int64)
    kept = kept.reshape(2, len(numbers), n_outputs, len(block))
    weights = block.weights
    for rows, tile in block.X.tiles(
        None, points.shift, 2 * width if block.X.shiftable.any() else 0
    ):
        n_rows = rows.stop - rows.start
        y, constant = family.for_formula(block.y[rows])
        offset = 0.0 if block.offset is None else block.offset[rows]
        vectors = (
            np.full(n_rows, vector, np.float64) for vector in (constant, weights[rows], offset)
        )
        values = RowValues(np.array(y.reshape(n_rows, n_outputs), np.float64, order="C"), *vectors)
        dense, positions, rest = tile.parts()
        of_dense = np.empty((0, width))
        if dense:
            used = np.flatnonzero(is_used[positions])
            of_dense = np.ascontiguousarray(dense.times(coef.reshape(-1, width)[positions], used))
        scalars += fused_sums(
            family.formula, values, rest or Sparse.zeros(n_rows, n_columns),
            of_dense.reshape(-1, *shape), intercept, coef, neg_grad, numbers, kept, rows.start,
        )  # fmt: skip
        if dense and with_gradient:
            dense_rows = neg_grad.reshape(-1, width)[positions]
            dense.add_transposed_times(of_dense, dense_rows)
            neg_grad.reshape(-1, width)[positions] = dense_rows

    def by_point(sums: np.ndarray) -> np.ndarray:
        return sums[..., :n_asked].swapaxes(1, 2).reshape(-1, n_asked * n_outputs)

    return by_point(scalars), by_point(neg_grad)


def deviances(rows: Summable, family: Family, intercept: np.ndarray, coef: np.ndarray) -> Any:
    """Return the weighted sum of the deviance at each point, of shape (points,).

    ``intercept`` (points, *family.shape) and ``coef`` (points, features) are on the user's scale.
    """
    family = family.bound_to(rows)
    parts = (
        LinearPredictors.of(family, intercept[batch], coef[batch])
        for batch in batches(family, len(coef))
    )
    return np.concatenate([rows.sum(deviance, points.on(rows)) for points in parts])


def deviance(block: Block, points: LinearPredictors) -> np.ndarray:
    """Return one block's share of `deviances`."""
    if points.family.formula is not None:
        losses = _by_formula(block, points, [], np.empty(0), with_gradient=False)[0][0]
        return 2 * losses.reshape(len(points.intercept), -1).sum(axis=1)
    total, weights = np.zeros(points.intercept.size), block.weights
    for rows, _, eta in points.predictors(block):
        loss = points.family.terms(block.y[rows, None], eta)[0]
        total += 2 * weights[rows] @ loss.reshape(len(eta), -1)
    return total.reshape(len(points.intercept), -1).sum(axis=1)


def gram_rows(
    block: Block, columns: np.ndarray, n_new: int, shift: np.ndarray | None
) -> np.ndarray:
    """Return the last ``n_new`` rows of the weighted Gram matrix of ``columns`` less ``shift``."""
    out = np.zeros((n_new, len(columns)))
    for rows, tile in block.X.tiles(columns, shift, min_rows=gram_tile_rows(n_new)):
        out += tile.gram(None if block.weight is None else block.weight[rows], len(columns) - n_new)
    return out


def grams_end_to_end(block: Block, bundles: list[np.ndarray], shift: Any) -> np.ndarray:
    """Return the Gram matrix of each set of columns, flattened into one vector."""
    return np.concatenate(
        [[], *(gram_rows(block, columns, len(columns), shift).ravel() for columns in bundles)]
    )
