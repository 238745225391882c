"""Sums that judge a model on some rows, from one pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, xlogy

from ..errors import InputError
from ..parallel.rows import Rows
from ..solver.blocks import Block, linear_predictor
from ..solver.coordinates import NonFiniteError
from ..solver.families import Family
from ..solver.moments import Moments, block_moments


@dataclass(frozen=True)
class _Sums:
    # Of each row's loss, its terms of the null model's loss, and y less the offset.
    moments: Moments
    log_exposure: float

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(
            self.moments + other.moments, np.logaddexp(self.log_exposure, other.log_exposure)
        )


def deviance_explained(data: Rows, family: Family, coef: np.ndarray, intercept: float) -> float:
    """R² or D², beside the null model: the best intercept for these rows, plus their offset."""
    with data.naming_bad_values():
        sums = data.sum(_score, family, coef, intercept)
    moments = sums.moments
    if not moments.weight:
        raise InputError("All sample weights are zero.")
    loss, own, mean = moments.mean[:3]
    if family.quadratic:
        null = 0.5 * moments.spread[-1] ** 2
    else:
        null = own - xlogy(mean, mean) + mean * (sums.log_exposure - np.log(moments.weight))
    return float(1 - loss / null) if null > 1e-14 * abs(own) else float(loss < 1e-12)


def _score(block: Block, family: Family, coef: np.ndarray, intercept: float) -> _Sums:
    y, offset = block.y, np.zeros(len(block)) if block.offset is None else block.offset
    loss = family.terms(y, _finite_predictor(block, coef, intercept))[0]
    own = np.zeros(len(y)) if family.quadratic else xlogy(y, y) - y * offset
    terms = Block(np.column_stack([loss, own, y]), y - offset, block.weight)
    with np.errstate(divide="ignore"):
        return _Sums(block_moments(terms, False), float(logsumexp(offset + np.log(block.weights))))


def accuracy(data: Rows, coef: np.ndarray, intercept: float) -> tuple[float, float]:
    """The shares of rows predicted right, and of either class. y is 0, 1, or -1 for neither."""
    with data.naming_bad_values():
        right, known, total = data.sum(_count_right, coef, intercept)
    if not total:
        raise InputError("All sample weights are zero.")
    return float(right / total), float(known / total)


def _count_right(block: Block, coef: np.ndarray, intercept: float) -> np.ndarray:
    right = (_finite_predictor(block, coef, intercept) > 0) == block.y
    return np.array([right, block.y >= 0, np.ones(len(block))]) @ block.weights


def _finite_predictor(block: Block, coef: np.ndarray, intercept: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        eta = linear_predictor(block.X, coef, intercept)
        eta += 0.0 if block.offset is None else block.offset
        if not np.isfinite(eta.sum() + block.y.sum() + block.weights.sum()):
            raise NonFiniteError("The data holds NaN or infinity.")
    return eta
