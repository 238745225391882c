"""One sweep of block descent, compiled.

The negative gradient is that where the descent began, less the Hessian times the change since.
``rows`` gives the Hessian in one of two forms, and ``moved`` is the change times ``rows``:

* ``rows`` is the Hessian, and ``moved`` is what the negative gradient has lost.
* ``factored``: the Hessian is ``rows @ rows.T``, and each gradient takes a product with ``moved``.

So the rounding of a float32 ``rows`` touches only the change, which is small.
"""

import math

import numpy as np

from ..compiling import inlined, internal, with_long_sums
from ..penalties.base import Penalty

# A sweep needs a group's new norm only roughly, as the next one starts from it.
NORM_TOL = 1e-2
# Whether a violation is this small or 0 is chance, and must not steer the descent.
_ROUNDING = 1e-20


@inlined
def _violation(
    penalty: Penalty, g: int, latent: np.ndarray, neg_grad: np.ndarray, columns: np.ndarray
) -> float:
    """The squared violation of a group's KKT condition, over its squared threshold."""
    size2, grad2, net2, threshold = 0.0, 0.0, 0.0, penalty.slope(g, 0.0)
    for i in range(len(latent)):
        size2 += latent[i] * latent[i]
        grad2 += neg_grad[max(columns[i], 0)] * neg_grad[max(columns[i], 0)]
    if size2 == 0.0:
        return 0.0 if grad2 <= threshold**2 else (math.sqrt(grad2) / threshold - 1.0) ** 2
    shrink = penalty.slope(g, math.sqrt(size2)) / math.sqrt(size2)
    for i in range(len(latent)):
        net2 += (neg_grad[max(columns[i], 0)] - shrink * latent[i]) ** 2
    return net2 / threshold**2


@with_long_sums
def read_factored_neg_grad(
    rows: np.ndarray,
    moved: np.ndarray,
    columns: np.ndarray,
    first: int,
    stop: int,
    first_neg_grad: np.ndarray,
    neg_grad: np.ndarray,
) -> None:
    """Bring the gradient up to date at ``columns[first:stop]``."""
    for j in range(first, stop, 3):
        a, b, c = columns[j], columns[min(j + 1, stop - 1)], columns[min(j + 2, stop - 1)]
        da = db = dc = rows.dtype.type(0)
        for i in range(len(moved)):
            da += rows[a, i] * moved[i]
            db += rows[b, i] * moved[i]
            dc += rows[c, i] * moved[i]
        neg_grad[a], neg_grad[b], neg_grad[c] = (
            first_neg_grad[a] - da,
            first_neg_grad[b] - db,
            first_neg_grad[c] - dc,
        )


@internal
def sweep(
    rows: np.ndarray,
    factored: bool,
    columns: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    vector_starts: np.ndarray,
    penalty: Penalty,
    order: np.ndarray,
    latent: np.ndarray,
    moved: np.ndarray,
    first_neg_grad: np.ndarray,
    neg_grad: np.ndarray,
    target: np.ndarray,
    change: np.ndarray,
    negligible: float,
) -> float:
    """Minimise over each group in turn, in a basis in which its block is, or is below, a diagonal.

    Groups of ``negligible`` violation are passed over. Returns the mean violation that was met.
    """
    total, count = 0.0, 0
    for g in order:
        first = max(starts[g], 0)
        size = starts[g + 1] - first
        if factored:
            read_factored_neg_grad(
                rows, moved, columns, first, first + size, first_neg_grad, neg_grad
            )
        else:
            for i in range(first, first + size):
                a = max(columns[i], 0)
                neg_grad[a] = first_neg_grad[a] - moved[a]
        own = slice(first, first + size)
        if penalty.slope(g, 0.0) > 0.0 and penalty.is_smooth_off_zero(g):
            violation = _violation(penalty, g, latent[own], neg_grad, columns[own])
            total += violation
            count += violation > _ROUNDING
            if violation <= negligible:
                continue

        size2 = 0.0
        for i in range(size):
            size2 += latent[first + i] * latent[first + i]
            value, projected = values[first + i], 0.0
            if value > 0.0:
                at = max(vector_starts[g], 0) + i * size
                for j in range(size):
                    partial = neg_grad[max(columns[first + j], 0)] + value * latent[first + j]
                    projected += vectors[at + j] * partial
            target[i], change[i] = projected, 0.0
        penalty.update(g, target[:size], values[own], math.sqrt(size2), NORM_TOL)
        for i in range(size):
            if target[i] != 0.0:
                at = max(vector_starts[g], 0) + i * size
                for j in range(size):
                    change[j] += vectors[at + j] * target[i]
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
