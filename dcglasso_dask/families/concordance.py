"""Harrell's concordance, in n log n."""

import numpy as np

from ..core.numba_options import compiled


def concordance(
    time: np.ndarray,
    event: np.ndarray,
    stratum: np.ndarray,
    risk: np.ndarray,
    weight: np.ndarray,
    entry: np.ndarray,
) -> float:
    """Of the pairs in a stratum whose order is known, the share where more risk ends first.

    A row that is censored at the time of an event has outlived it. Equal risks count half, and a
    pair weighs the product of its weights. With no such pair it is NaN. A row is compared only
    with events after its ``entry``.
    """
    order = np.lexsort([event, -time, stratum])
    ranks = np.unique(risk, return_inverse=True)[1][order] + 1
    tree = np.zeros(ranks.max(initial=0) + 1)
    leaving = np.lexsort([-entry[order], stratum[order]])
    vectors = (vector[order] for vector in (time, event, stratum, weight, entry))
    right, pairs = _count(*vectors, ranks, leaving, tree)
    return right / pairs if pairs else np.nan


@compiled
def _add(tree: np.ndarray, rank: int, weight: float) -> None:
    while rank < len(tree):
        tree[rank] += weight
        rank += rank & -rank


@compiled
def _clear(tree: np.ndarray, rank: int) -> None:
    while rank < len(tree):
        tree[rank] = 0.0
        rank += rank & -rank


@compiled
def _up_to(tree: np.ndarray, rank: int) -> float:
    total = 0.0
    while rank:
        total += tree[rank]
        rank -= rank & -rank
    return total


@compiled
def _count(
    time: np.ndarray,
    event: np.ndarray,
    stratum: np.ndarray,
    weight: np.ndarray,
    entry: np.ndarray,
    ranks: np.ndarray,
    leaving: np.ndarray,
    tree: np.ndarray,
) -> tuple[float, float]:
    """From the last time to the first, with the rows that outlive it in a Fenwick ``tree``."""
    right, pairs, later, first, added, left = 0.0, 0.0, 0.0, 0, 0, 0
    for i in range(len(time)):
        if stratum[i] != stratum[first]:
            for j in range(first, added):
                _clear(tree, ranks[j])
            later, first, added, left = 0.0, i, i, i
        if event[i]:
            while time[added] > time[i] or not event[added]:
                _add(tree, ranks[added], weight[added])
                later += weight[added]
                added += 1
            while entry[leaving[left]] >= time[i]:
                _add(tree, ranks[leaving[left]], -weight[leaving[left]])
                later -= weight[leaving[left]]
                left += 1
            right += 0.5 * weight[i] * (_up_to(tree, ranks[i] - 1) + _up_to(tree, ranks[i]))
            pairs += weight[i] * later
    return right, pairs
