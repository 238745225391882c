"""One sweep of block descent, compiled.

The pull is ``first_pull``, where the descent began, less the Hessian times the change since.
``rows`` gives the Hessian in one of two forms, and ``moved`` is the change times ``rows``:

* ``rows`` is the Hessian, and ``moved`` is what the pull has lost.
* ``factored``: the Hessian is ``rows @ rows.T``, and each pull takes a product with ``moved``.

So the rounding of a float32 ``rows`` touches only the change, which is small.
"""

import math

import numpy as np

from ..compiling import inlined, internal, with_long_sums


@inlined
def _block_norm(
    target: np.ndarray, values: np.ndarray, first: int, size: int, l1: float, l2: float, t: float
) -> float:
    """Solve ``sum_i (target_i / ((values_i + l2) t + l1))^2 = 1`` for the block's norm ``t``.

    The left side to the power -1/2 is concave and nearly linear, so Newton needs few steps.
    """
    for _ in range(100):
        total, slope = 0.0, 0.0
        for i in range(size):
            curvature = values[first + i] + l2
            inverse = 1.0 / (curvature * t + l1)
            term = (target[i] * inverse) ** 2
            total += term
            slope += term * curvature * inverse
        step = total * (math.sqrt(total) - 1.0) / slope
        t = max(t + step, 0.0)
        if abs(step) <= 1e-2 * t or t == 0.0 == step:
            break
    return t


@inlined
def _breach(
    latent: np.ndarray,
    pull: np.ndarray,
    columns: np.ndarray,
    first: int,
    stop: int,
    l1: float,
    l2: float,
) -> float:
    """The squared breach of a group's optimality condition, over its squared penalty."""
    size2, pull2, net2 = 0.0, 0.0, 0.0
    for i in range(first, stop):
        size2 += latent[i] * latent[i]
        pull2 += pull[max(columns[i], 0)] * pull[max(columns[i], 0)]
    if size2 == 0.0:
        return 0.0 if pull2 <= l1 * l1 else (math.sqrt(pull2) / l1 - 1.0) ** 2
    shrink = l1 / math.sqrt(size2) + l2
    for i in range(first, stop):
        net2 += (pull[max(columns[i], 0)] - shrink * latent[i]) ** 2
    return net2 / (l1 * l1)


@with_long_sums
def read_factored_pull(
    rows: np.ndarray,
    moved: np.ndarray,
    columns: np.ndarray,
    first: int,
    stop: int,
    first_pull: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Bring the pull up to date at ``columns[first:stop]``."""
    for j in range(first, stop, 3):
        a, b, c = columns[j], columns[min(j + 1, stop - 1)], columns[min(j + 2, stop - 1)]
        da = db = dc = rows.dtype.type(0)
        for i in range(len(moved)):
            da += rows[a, i] * moved[i]
            db += rows[b, i] * moved[i]
            dc += rows[c, i] * moved[i]
        pull[a], pull[b], pull[c] = first_pull[a] - da, first_pull[b] - db, first_pull[c] - dc


@internal
def sweep(
    rows: np.ndarray,
    factored: bool,
    columns: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    vector_starts: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    order: np.ndarray,
    latent: np.ndarray,
    moved: np.ndarray,
    first_pull: np.ndarray,
    pull: np.ndarray,
    target: np.ndarray,
    change: np.ndarray,
    negligible: float,
) -> float:
    """Minimise exactly over each group in turn, in the eigenbasis of its diagonal block.

    Groups of ``negligible`` breach are passed over. Returns the mean breach that was met.
    """
    total, count = 0.0, 0
    for g in order:
        first = max(starts[g], 0)
        size = starts[g + 1] - first
        if factored:
            read_factored_pull(rows, moved, columns, first, first + size, first_pull, pull)
        else:
            for i in range(first, first + size):
                a = max(columns[i], 0)
                pull[a] = first_pull[a] - moved[a]
        if l1[g] > 0.0:
            breach = _breach(latent, pull, columns, first, first + size, l1[g], l2[g])
            total += breach
            count += breach > 0.0
            if breach <= negligible:
                continue

        target2, size2 = 0.0, 0.0
        for i in range(size):
            size2 += latent[first + i] * latent[first + i]
            value, projected = values[first + i], 0.0
            if value > 0.0:
                at = max(vector_starts[g], 0) + i * size
                for j in range(size):
                    own = value * latent[first + j]
                    projected += vectors[at + j] * (pull[max(columns[first + j], 0)] + own)
            target[i] = projected
            target2 += projected * projected
            change[i] = 0.0

        if target2 > l1[g] * l1[g]:
            t = 1.0
            if l1[g] > 0.0:
                t = _block_norm(target, values, first, size, l1[g], l2[g], math.sqrt(size2))
            for i in range(size):
                if target[i] != 0.0:
                    rotated = target[i] * t / ((values[first + i] + l2[g]) * t + l1[g])
                    at = max(vector_starts[g], 0) + i * size
                    for j in range(size):
                        change[j] += vectors[at + j] * rotated
        for j in range(size):
            change[j], latent[first + j] = change[j] - latent[first + j], change[j]

        # Three rows at a time, as loads and stores of `moved` are the limit. Spare ones add zero.
        real, last = rows.dtype.type, first + size - 1
        change[size] = change[size + 1] = 0.0
        for j in range(0, size, 3):
            at = first + j
            a, b, c = columns[at], columns[min(at + 1, last)], columns[min(at + 2, last)]
            da, db, dc = real(change[j]), real(change[j + 1]), real(change[j + 2])
            for i in range(len(moved)):
                moved[i] += da * rows[a, i] + db * rows[b, i] + dc * rows[c, i]
    return total / max(count, 1)
