"""The compiled loops: block descent on a quadratic, its duality gap, and a sparse Gram product.

The descent minimises, over a latent vector with one part ``v_g`` for each group,

    loss(b) + sum_g l1[g] * ||v_g|| + l2[g] / 2 * ||v_g||^2,      b = the sum of the parts,

where ``loss`` is quadratic with Hessian ``gram``. It tracks ``pull``, the negative gradient of
the loss. The loops avoid array expressions, which are what makes Numba slow to compile.
``max(index, 0)`` changes no index: it spares the test for a negative one at each use.
"""

import math
from typing import Any

import numpy as np
from numba import njit

# Not "reassoc": it vectorises the sums over a group, which are too short to gain from that.
_FAST = {"contract", "arcp", "nsz"}
compiled = njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")
inlined = njit(fastmath=_FAST, error_model="numpy", forceinline=True)

# A gap below this share of the null loss cannot be told from rounding error.
ROUNDING = 1e-14


@compiled
def gap_and_penalty(
    latent: np.ndarray,
    pull: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    loss: float,
    pearson: float,
) -> tuple[float, float]:
    """Bound the distance to the optimal objective, and return the penalty with it.

    The dual point is the residual, scaled by ``s`` to be feasible. The scaling costs at most
    ``(1 - s) * loss`` by convexity, and at most ``(1 - s)^2 * pearson``; for least squares,
    ``pearson = loss`` makes the second exact. The ridge term counts as part of the loss.
    """
    worst, lasso, ridge, aligned, unpenalised = 1.0, 0.0, 0.0, 0.0, 0.0
    for g in range(len(l1)):
        size2, pull2, inner = 0.0, 0.0, 0.0
        for i in range(max(starts[g], 0), starts[g + 1]):
            net = pull[max(columns[i], 0)] - l2[g] * latent[i]
            size2 += latent[i] * latent[i]
            pull2 += net * net
            inner += net * latent[i]
        ridge += 0.5 * l2[g] * size2
        if l1[g] > 0.0:
            worst = max(worst, math.sqrt(pull2) / l1[g])
            lasso += l1[g] * math.sqrt(size2)
            aligned += inner
        else:
            # No scaling makes this gradient feasible, so it is charged at first order.
            unpenalised += math.sqrt(pull2 * size2)
    shortfall = 1.0 - 1.0 / worst
    scaling = shortfall * min(loss + ridge, shortfall * (pearson + ridge))
    return max(scaling + lasso - aligned / worst + unpenalised, 0.0), lasso + ridge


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
        if abs(step) <= 1e-4 * t or t == 0.0 == step:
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


@compiled
def _sweep(
    gram: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    vector_starts: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    order: np.ndarray,
    latent: np.ndarray,
    pull: np.ndarray,
    target: np.ndarray,
    change: np.ndarray,
    negligible: float,
) -> float:
    """Minimise exactly over each group in turn, in the eigenbasis of its diagonal block.

    Updating the pull is nearly all the work, so groups of ``negligible`` breach are passed over.
    Returns the mean breach that was met.
    """
    total, count = 0.0, 0
    for g in order:
        first = max(starts[g], 0)
        size = starts[g + 1] - first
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

        # Three rows at a time: the loop is bound by loads and stores of `pull`.
        real, j = gram.dtype.type, 0
        while j + 3 <= size:
            a, b, c = columns[first + j], columns[first + j + 1], columns[first + j + 2]
            da, db, dc = real(change[j]), real(change[j + 1]), real(change[j + 2])
            for i in range(len(pull)):
                pull[i] -= da * gram[a, i] + db * gram[b, i] + dc * gram[c, i]
            j += 3
        while j < size:
            a, da = columns[first + j], real(change[j])
            for i in range(len(pull)):
                pull[i] -= da * gram[a, i]
            j += 1
    return total / max(count, 1)


@compiled
def gap_target(tol: float, loss: Any, penalty: Any) -> Any:
    """The gap to reach: at most ``tol`` times the objective, and less where the penalty is small.

    Near the largest alpha the objective is nearly all loss, and a gap relative to it alone would
    leave the few small coefficients inaccurate.
    """
    return tol * (penalty + 1e-3 * loss)


@compiled
def _coast(now: np.ndarray, before: np.ndarray, momentum: float) -> None:
    for i in range(len(now)):
        now[i], before[i] = now[i] + momentum * (now[i] - before[i]), now[i]


@compiled
def descend(
    gram: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    vector_starts: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    latent: np.ndarray,
    pull: np.ndarray,
    pull_at_zero: np.ndarray,
    loss_at_zero: float,
    tol: float,
    max_sweeps: int,
) -> tuple[int, bool]:
    """Sweep in place until the gap closes; return the number of sweeps and whether it did.

    Each sweep takes the groups in a new order: a fixed one is far slower when all columns share
    a common factor. Momentum builds up between sweeps, and restarts when the objective rises.
    """
    order = np.empty(len(l1), np.int64)
    for g in range(len(l1)):
        order[g] = g
    target, change = np.empty(len(pull)), np.empty(len(pull))
    last_latent, last_pull = latent.copy(), pull.copy()
    # The share of the mean breach that is negligible. The dearer an update, the higher it is.
    laziness = min(len(pull) / 2000, 0.6)
    state, run, objective, breach = 1, 0, math.inf, 0.0
    for sweeps in range(1, max_sweeps + 1):
        momentum = min(max(run - 1, 0) / (run + 5), 0.85)
        _coast(latent, last_latent, momentum)
        _coast(pull, last_pull, momentum)
        for g in range(len(order) - 1, 0, -1):
            state = (state * 1103515245 + 12345) & 0x7FFFFFFF
            other = (state * (g + 1)) >> 31
            order[g], order[other] = order[other], order[g]
        breach = _sweep(
            gram, columns, starts, values, vectors, vector_starts,
            l1, l2, order, latent, pull, target, change, laziness * breach,
        )  # fmt: skip
        loss = loss_at_zero
        for i in range(len(latent)):
            loss -= 0.5 * latent[i] * (pull_at_zero[columns[i]] + pull[max(columns[i], 0)])
        loss = max(loss, 0.0)
        gap, penalty = gap_and_penalty(latent, pull, columns, starts, l1, l2, loss, loss)
        if gap <= gap_target(tol, loss, penalty) + ROUNDING * loss_at_zero:
            return sweeps, True
        run = run + 1 if loss + penalty <= objective else 0
        objective = loss + penalty
    return max_sweeps, False


@compiled
def extrapolate(rows: np.ndarray, at: int, factor: float) -> None:
    """Continue the line through the two rows before row ``at``."""
    for i in range(rows.shape[1]):
        rows[at, i] = rows[at - 1, i] + factor * (rows[at - 1, i] - rows[at - 2, i])


@compiled
def sparse_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """Write ``X' diag(weight) X`` into zeros, for a CSR matrix with no duplicate entries."""
    for row in range(len(weight)):
        for i in range(indptr[row], indptr[row + 1]):
            scaled = weight[row] * data[i]
            for j in range(i, indptr[row + 1]):
                out[indices[i], indices[j]] += scaled * data[j]
    # Tiles keep the transposed accesses in cache.
    for top in range(0, len(out), 32):
        for j in range(top, len(out)):
            for i in range(top, min(top + 32, j)):
                out[i, j] = out[j, i] = out[i, j] + out[j, i]
