"""The check for an exposure that was passed as an offset, without its logarithm."""

import numpy as np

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
