"""Floats as integers in the same order, and bins of those that merge however rows are split."""

import numpy as np

_MAGNITUDE = np.int64(2**63 - 1)


def flip_negatives(bits: np.ndarray) -> np.ndarray:
    """Map the bits of floats to integers in the same order, or back."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)


def ordered_keys(values: np.ndarray) -> np.ndarray:
    return flip_negatives((values + 0.0).view(np.int64))  # Adding 0 turns -0.0 into 0.0.


def coarsened(keys: np.ndarray, max_bins: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Drop as few low bits of sorted keys as leave at most ``max_bins`` different ones.

    Returns those bins, where each starts among the keys, and how many bits had to go.
    """
    changes, bits = (keys[1:] ^ keys[:-1]).view(np.uint64), 0
    if np.count_nonzero(changes) >= max_bins:
        bits = int(np.partition(changes, -max_bins)[-max_bins]).bit_length()
    starts = np.flatnonzero(np.append(True, changes >= 1 << bits))[: len(keys)]
    return keys[starts] >> bits, starts, bits
