"""Floats as integer keys in the same order, and histogram bins made from the keys' high bits.

The bins' edges do not depend on the rows, so histograms merge however the rows are split.
"""

import numpy as np

_MAGNITUDE = np.int64(2**63 - 1)


def flip_negatives(bits: np.ndarray) -> np.ndarray:
    """Map the bits of floats, viewed as int64, to integers in the floats' order, or back."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)


def ordered_keys(values: np.ndarray) -> np.ndarray:
    """Map float64 values to int64 keys of the same shape, which sort as the values do."""
    return flip_negatives((values + 0.0).view(np.int64))  # Adding 0 turns -0.0 into 0.0.


def coarsened(keys: np.ndarray, max_bins: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Drop the fewest low bits of sorted keys that leave at most ``max_bins`` distinct values.

    Returns
    -------
    bins : ndarray of shape (n_bins,)
        The distinct keys after the shift.
    starts : ndarray of shape (n_bins,)
        The position in ``keys`` at which each bin starts.
    bits : int
        The number of bits dropped.
    """
    # Two neighbours stay apart if they differ in a bit above those that are dropped.
    changes = (keys[1:] ^ keys[:-1]).view(np.uint64)
    bits = 0
    if np.count_nonzero(changes) >= max_bins:
        bits = int(np.partition(changes, -max_bins)[-max_bins]).bit_length()
    starts = np.flatnonzero(np.append(True, changes >= 1 << bits))[: len(keys)]
    return keys[starts] >> bits, starts, bits
