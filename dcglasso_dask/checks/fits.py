"""Passes over the rows that explain a doubtful fit: a bad offset, separation or a biased total."""

from typing import Any

import numpy as np

from ..families.base import Family
from ..matrices.block import Block
from ..parallel.rows import Rows

# A far smaller share of logarithms than this are whole numbers, even if rounded to two decimals.
_WHOLE_SHARE = 0.05
# The gain in log-likelihood, in units of y, that is not chance.
_CLEAR_GAIN = 3.0
# No exposure is as large as the exponential of this.
_LARGEST_LOG = 50.0


def looks_unlogged(data: Rows) -> bool:
    """Whether the offset looks like an exposure whose logarithm was not taken. One pass.

    It does if its mean is too large for a logarithm. It also does if it is positive and varies,
    and is either often whole or fits clearly better once logged.
    """
    if data.offset is None:
        return False
    sums = data.only_vectors().sum(_offset_sums)
    n_rows, n_not_positive, n_whole, total_weight, sum_offset, sum_offset_squared = sums[:6]
    sum_y, sum_y_squared, sum_y_offset, sum_y_log_offset, sum_exp_offset = sums[6:]
    is_huge = sum_offset > _LARGEST_LOG * total_weight
    if (
        n_not_positive
        or not np.isfinite(sums).all()
        or sum_offset_squared * total_weight <= sum_offset**2 * (1 + 1e-9)  # a constant offset
        or sum_y <= 0
    ):
        return is_huge
    # The gain in the Poisson log-likelihood of an intercept alone, if the offset is logged.
    gain = sum_y_log_offset - sum_y_offset - sum_y * np.log(sum_offset / sum_exp_offset)
    is_often_whole = n_whole > _WHOLE_SHARE * n_rows
    return bool(is_huge or is_often_whole or gain > _CLEAR_GAIN * sum_y_squared / sum_y)


def _offset_sums(block: Block) -> np.ndarray:
    """Return three counts of rows and eight weighted sums, as `looks_unlogged` names them."""
    offset, y = block.offset, block.y
    assert offset is not None
    logged = np.log(np.where(offset > 0, offset, 1.0))
    counts = [len(y), np.sum(offset <= 0), np.sum(offset == np.round(offset))]
    terms = [offset**0, offset, offset**2, y, y**2, y * offset, y * logged]
    terms.append(np.exp(np.minimum(offset, _LARGEST_LOG)))
    return np.array([*counts, *(block.weights @ term for term in terms)])


def separated_dummies(data: Rows, family: Family, dummies: np.ndarray) -> np.ndarray:
    """Return those of the column positions ``dummies`` whose rows lack a needed outcome.

    The family says which outcomes are needed, such as a count above 0. One pass.
    """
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
    """Return the weighted total of the predictions over that of y, in one pass.

    ``coef`` has shape (n_features,). The ratio is NaN unless the total of y is positive.
    """
    predicted, observed = data.sum(_totals, family, coef, intercept)
    return float(predicted / observed) if observed > 0 else np.nan


def _totals(block: Block, family: Family, coef: np.ndarray, intercept: Any) -> np.ndarray:
    predicted = family.mean(block.predictor(coef, intercept))
    return np.array([block.weights @ predicted, block.weights @ block.y])
