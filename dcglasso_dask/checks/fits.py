"""Passes over the rows that explain a doubtful fit: a bad offset, separation or a biased total."""

from typing import Any

import numpy as np

from ..families.base import Family
from ..matrices.block import Block
from ..parallel.rows import Rows

# Logarithms are whole numbers far more seldom than this, even rounded to two decimals.
_WHOLE_SHARE = 0.05
# The gain in log-likelihood, in units of y, that is not chance.
_CLEAR_GAIN = 3.0
# No exposure is as large as the exponential of this.
_LARGEST_LOG = 50.0


def looks_unlogged(data: Rows) -> bool:
    """Whether offsets are all positive, and either often whole or better fitted as an exposure."""
    if data.offset is None:
        return False
    sums = data.only_vectors().sum(_sums)
    count, negative, whole, total, first, second, y, square, *fits = sums
    if negative or not np.isfinite(sums).all() or second * total <= first**2 * (1 + 1e-9) or y <= 0:
        return first > _LARGEST_LOG * total
    with_y, with_y_logged, exponentials = fits
    gain = with_y_logged - with_y - y * np.log(first / exponentials)
    large = first > _LARGEST_LOG * total
    return bool(large or whole > _WHOLE_SHARE * count or gain > _CLEAR_GAIN * square / y)


def _sums(block: Block) -> np.ndarray:
    offset, y = block.offset, block.y
    assert offset is not None
    logged = np.log(np.where(offset > 0, offset, 1.0))
    counts = [len(y), np.sum(offset <= 0), np.sum(offset == np.round(offset))]
    terms = [offset**0, offset, offset**2, y, y**2, y * offset, y * logged]
    terms.append(np.exp(np.minimum(offset, _LARGEST_LOG)))
    return np.array([*counts, *(block.weights @ term for term in terms)])


def lacking_an_outcome(data: Rows, family: Family, dummies: np.ndarray) -> np.ndarray:
    """Those of the columns ``dummies`` whose rows lack an outcome, such as any count above 0."""
    if not len(dummies):
        return dummies
    weights = data.select(dummies).sum(_weight_of_outcomes, family)
    return dummies[(weights == 0).any(axis=1)]


def _weight_of_outcomes(block: Block, family: Family) -> np.ndarray:
    outcomes = family.needed_outcomes(block.y) * block.weights[:, None]
    sums = np.zeros((block.X.shape[1], outcomes.shape[1]))
    for rows, tile in block.X.tiles():
        tile.add_transposed_times(outcomes[rows], sums)
    return sums


def ratio_of_totals(data: Rows, family: Family, coef: np.ndarray, intercept: Any) -> float:
    predicted, observed = data.sum(_totals, family, coef, intercept)
    return float(predicted / observed) if observed > 0 else np.nan


def _totals(block: Block, family: Family, coef: np.ndarray, intercept: Any) -> np.ndarray:
    predicted = family.mean(block.predictor(coef, intercept))
    return np.array([block.weights @ predicted, block.weights @ block.y])
