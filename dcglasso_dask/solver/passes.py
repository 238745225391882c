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
from .hessians import HessianRequest, HessianSums, hessian_sums

# Room in a tile for each point's arrays, such that they stay in cache.
_TEMPORARIES = 16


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
        """From a row of ``coef``, on the features, for each point."""
        size = family.n_outputs
        by_column = coef.reshape(len(coef), coef.shape[1] // size, size)
        used = np.flatnonzero(by_column.any(axis=(0, 2)))
        coef = by_column[:, used].swapaxes(0, 1).reshape(len(used), len(coef) * size)
        return cls(family, shift, intercept, used, coef)

    def predictors(self, block: Block) -> Iterator[tuple[slice, Tile, np.ndarray]]:
        coef = np.zeros((block.X.shape[1], self.intercept.size))
        coef[self.used] = self.coef
        for rows, tile in block.X.tiles(None, self.shift, _TEMPORARIES * self.intercept.size):
            eta = tile.times(coef, self.used)
            eta += self.intercept.ravel()
            if block.offset is not None:
                eta += block.offset[rows, None]
            yield rows, tile, eta.reshape(len(eta), *self.intercept.shape)

    def on(self, rows: Summable) -> LinearPredictors:
        """With a family that has terms for each of these rows. A coupled one takes a pass."""
        return replace(self, family=self.family.pooled(rows, self))


def batches(family: Family, n_points: int) -> list[slice]:
    """The points that are evaluated together, by a family that is bound to its rows."""
    count = -(-n_points // family.max_points)
    return [slice(n_points * k // count, n_points * (k + 1) // count) for k in range(count)]


@dataclass(frozen=True)
class Sums:
    # The loss, Pearson's statistic, the curvature, the residual and its square.
    scalars: np.ndarray
    neg_grad: np.ndarray
    hessians: list[HessianSums]

    def __add__(self, other: Sums) -> Sums:
        hessians = [*map(operator.add, self.hessians, other.hessians)]
        return Sums(self.scalars + other.scalars, self.neg_grad + other.neg_grad, hessians)

    def __sizeof__(self) -> int:
        return self.neg_grad.nbytes + sum(own.__sizeof__() for own in self.hessians)


def loss_and_gradient(block: Block, models: LinearPredictors, request: HessianRequest) -> Sums:
    # What the Hessians need is kept for each row, so a long block is taken in parts.
    parts = list(row_slices(len(block), len(request.anchors) * models.family.n_outputs // 4))
    blocks = (block[rows] for rows in parts) if parts[1:] else [block]
    return reduce(operator.add, (_sums(own, models, request) for own in blocks))


def _sums(block: Block, models: LinearPredictors, request: HessianRequest) -> Sums:
    family, anchors, weights = models.family, request.anchors, block.weights
    width = models.intercept.size
    scalars, neg_grad = np.zeros((5, width)), np.zeros((block.X.shape[1], width))
    kept = np.moveaxis(np.empty((2, len(anchors), *family.shape, len(block))), -1, 1)
    for rows, tile, eta in models.predictors(block):
        terms = family.terms(block.y[rows, None], eta)
        kept[0, rows], kept[1, rows] = eta[:, anchors], terms[2][:, anchors]
        loss, residual, variance = (own.reshape(len(eta), width) for own in terms)
        scalars[[0, 2, 3]] += [weights[rows] @ term for term in (loss, variance, residual)]
        scalars[4] += weights[rows] @ np.square(residual, out=loss)
        variance += 1e-100
        scalars[1] += 0.5 * weights[rows] @ np.divide(loss, variance, out=loss)
        if block.weight is not None:
            residual *= weights[rows, None]
        tile.add_transposed_times(residual, neg_grad)
    return Sums(scalars, neg_grad, hessian_sums(block, family, models.shift, request, *kept))


def deviances(rows: Summable, family: Family, intercept: np.ndarray, coef: np.ndarray) -> Any:
    """The weighted sum of the deviance, for each row of ``coef`` on the user's scale."""
    family = family.bound_to(rows)
    parts = (
        LinearPredictors.of(family, intercept[own], coef[own]) for own in batches(family, len(coef))
    )
    return np.concatenate([rows.sum(deviance, models.on(rows)) for models in parts])


def deviance(block: Block, models: LinearPredictors) -> np.ndarray:
    total, weights = np.zeros(models.intercept.size), block.weights
    for rows, _, eta in models.predictors(block):
        loss = models.family.terms(block.y[rows, None], eta)[0]
        total += 2 * weights[rows] @ loss.reshape(len(eta), -1)
    return total.reshape(len(models.intercept), -1).sum(axis=1)


def gram_rows(
    block: Block, columns: np.ndarray, n_new: int, shift: np.ndarray | None
) -> np.ndarray:
    out = np.zeros((n_new, len(columns)))
    for rows, tile in block.X.tiles(columns, shift, min_rows=gram_tile_rows(n_new)):
        out += tile.gram(None if block.weight is None else block.weight[rows], len(columns) - n_new)
    return out


def grams_end_to_end(block: Block, bundles: list[np.ndarray], shift: Any) -> np.ndarray:
    return np.concatenate(
        [[], *(gram_rows(block, own, len(own), shift).ravel() for own in bundles)]
    )
