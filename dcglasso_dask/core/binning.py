"""Bins by their weights: merging them evenly, and finding the heaviest and the middle one."""

import numpy as np


def even_bins(weights: np.ndarray, max_bins: int) -> np.ndarray:
    """Merge neighbouring values into at most ``max_bins`` bins of about equal weight.

    A value that would fill a bin alone gets a bin of its own, and does not use up those of others.

    Parameters
    ----------
    weights : ndarray of shape (n_values,)
        The weight of each distinct value, in the values' order.

    Returns
    -------
    ndarray of shape (n_values,)
        The bin of each value, counting from 0.
    """
    if len(weights) <= max_bins:
        return np.arange(len(weights))
    target = max_bins
    while True:
        full = _weight_of_a_full_bin(weights, target)
        capped = np.minimum(weights, full)
        middles = np.cumsum(capped) - capped / 2
        # The small shift keeps rounding from deciding where a value lies exactly on an edge.
        bins = np.minimum(np.floor(middles / full + 1e-9), target - 1)
        is_frequent = (weights >= full) & (target > 1)
        opens_a_bin = (np.diff(bins) > 0) | is_frequent[1:] | is_frequent[:-1]
        excess = int(np.count_nonzero(opens_a_bin)) + 1 - max_bins
        if excess <= 0:
            return np.append(0, np.cumsum(opens_a_bin))
        target = max(target - (excess + 1) // 2, 1)


def _weight_of_a_full_bin(weights: np.ndarray, n_bins: int) -> float:
    """The weight w for which the weights, each capped at w, add up to ``n_bins`` times w."""
    heaviest = np.sort(weights[weights > 0])[::-1]
    if len(heaviest) <= n_bins:
        return float(heaviest[-1])
    remaining = np.cumsum(heaviest[::-1])[::-1][:n_bins]
    shares = remaining / np.arange(n_bins, 0, -1)
    return float(shares[np.argmax(heaviest[:n_bins] <= shares)])


def heaviest(weights: np.ndarray) -> int:
    """Return the position of the greatest weight; the first, if some differ only by rounding."""
    return int(np.argmax(weights >= weights.max() - 1e-9 * abs(weights.max())))


def median_bin(weights: np.ndarray) -> int:
    """Return the position of the bin at which half of the weight is reached."""
    running = np.cumsum(weights)
    return int(np.searchsorted(running, running[-1] * (0.5 - 1e-9)))
