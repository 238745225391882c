"""Block coordinate descent on a dense quadratic, compiled, and the duality gap that stops it.

The descent minimises, over a latent vector with one part ``v_g`` for each group,

    loss(b) + penalty(v),      b = the sum of the parts,

and tracks ``neg_grad``, the negative gradient of the loss. That is the negative gradient where the
descent began, less the Hessian times the change in ``b`` since. The array ``rows`` gives the
Hessian in one of two forms, and ``moved`` is the change in ``b`` times ``rows``:

* Plain: ``rows`` is the Hessian, and ``moved`` is what the negative gradient has lost.
* ``factored``: the Hessian is ``rows @ rows.T``, and each gradient takes a product with ``moved``.
  Such ``rows`` may be packed genotypes (see `factor_rows`).

So the rounding of a float32 ``rows`` touches only the change, which is small.
"""

import math
from typing import Any

import numpy as np

from ..core.numba_options import allocating, compiled, inlined, internal
from ..penalties.base import N_SUMS, Penalty
from .factor_rows import add_rows, products

# A gap below this share of the null loss cannot be told from rounding error.
ROUNDING = 1e-14
# The loss counts this much in the target of the gap, so that the target is not zero where the
# penalty is.
_LOSS_SHARE = 1e-3


@compiled
def gap_and_penalty(
    penalty: Penalty,
    latent: np.ndarray,
    neg_grad: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    among: np.ndarray,
    sums: np.ndarray,
    loss: float,
    pearson: float,
) -> tuple[float, float]:
    """Return the duality gap and the penalty's value, over the groups ``among``.

    ``sums`` is scratch space of shape (groups, N_SUMS) for `Penalty.duality_gap`.
    """
    for g in among:
        part = slice(max(starts[g], 0), starts[g + 1])
        penalty.tally(g, latent[part], neg_grad, columns[part], sums[g])
    return penalty.duality_gap(among, sums, loss, pearson)


@inlined
def gap_target(tol: float, loss: Any, penalty: Any) -> Any:
    """The gap to reach: at most ``tol`` times the objective, and less where the penalty is small.

    Near the largest alpha the objective is nearly all loss, and a gap relative to it alone would
    leave the few small coefficients inaccurate.
    """
    return tol * (penalty + _LOSS_SHARE * loss)


# A sweep needs a group's new norm only roughly, as the next one starts from it.
NORM_TOL = 1e-2
# Whether a violation is this small or 0 is chance, and must not steer the descent.
_LEAST_VIOLATION = 1e-20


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


# A factor's update is solved tightly, by secant steps. The cap only bounds their loop.
_BLOCK_TOL = 1e-7
_MAX_SECANT_STEPS = 50


@internal
def update_factor(
    penalty: Penalty,
    g: int,
    diagonal: np.ndarray,
    means: np.ndarray,
    old: np.ndarray,
    target: np.ndarray,
    new: np.ndarray,
) -> None:
    """Minimise over a group whose block is a diagonal less the outer product of its ``means``.

    ``target`` holds the negative gradient at ``old``, and is overwritten. The optimum b is the
    update on the diagonal alone, towards a target that is moved by ``shift * means``, where
    ``shift = means'b``. Secant steps inside a bracket find the shift.
    """
    size, shift, norm = len(old), 0.0, 0.0
    for i in range(size):
        shift += means[i] * old[i]
        norm += old[i] * old[i]
    old_norm, start = math.sqrt(norm), shift
    for i in range(size):
        target[i] += diagonal[i] * old[i] - means[i] * shift
    low, high, last_shift, last_error = -math.inf, math.inf, shift, 0.0
    for attempt in range(_MAX_SECANT_STEPS):
        for i in range(size):
            new[i] = target[i] + shift * means[i]
        penalty.update(g, new[:size], diagonal, old_norm, _BLOCK_TOL)
        error, norm, moved = shift, 0.0, 0.0
        for i in range(size):
            error -= means[i] * new[i]
            norm += new[i] * new[i]
            moved += diagonal[i] * (new[i] - old[i]) ** 2
        if abs(error) <= _BLOCK_TOL * math.sqrt(moved) + 1e-14 * (abs(start) + math.sqrt(norm)):
            break
        low, high = (low, shift) if error > 0.0 else (shift, high)
        slope = (error - last_error) / (shift - last_shift) if attempt else 1.0
        last_shift, last_error = shift, error
        shift -= error / min(max(slope, _BLOCK_TOL), 1.0)
        if not low < shift < high:
            shift = 0.5 * (low + high)
        if not low < shift < high:
            break


@inlined
def _update_in_basis(
    penalty: Penalty,
    g: int,
    values: np.ndarray,
    vectors: np.ndarray,
    old: np.ndarray,
    neg_grad: np.ndarray,
    columns: np.ndarray,
    target: np.ndarray,
    new: np.ndarray,
) -> None:
    """Minimise over a group in the basis ``vectors``, in which its block is at most ``values``."""
    size, size2 = len(old), 0.0
    for i in range(size):
        size2 += old[i] * old[i]
        value, projected = values[i], 0.0
        if value > 0.0:
            for j in range(size):
                projected += vectors[i * size + j] * (neg_grad[max(columns[j], 0)] + value * old[j])
        target[i], new[i] = projected, 0.0
    penalty.update(g, target[:size], values, math.sqrt(size2), NORM_TOL)
    for i in range(size):
        if target[i] != 0.0:
            for j in range(size):
                new[j] += vectors[i * size + j] * target[i]


@internal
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
        da, db, dc = products(rows, a, b, c, moved)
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
    """Minimise over each group in turn. A group's ``vectors`` are a basis, or a factor's means.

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
        part = slice(first, first + size)
        if penalty.slope(g, 0.0) > 0.0 and penalty.is_smooth_off_zero(g):
            violation = _violation(penalty, g, latent[part], neg_grad, columns[part])
            total += violation
            count += violation > _LEAST_VIOLATION
            if violation <= negligible:
                continue

        of_group = vectors[max(vector_starts[g], 0) : vector_starts[g + 1]]
        if len(of_group) < size * size:
            for i in range(size):
                target[i] = neg_grad[max(columns[first + i], 0)]
            update_factor(penalty, g, values[part], of_group, latent[part], target, change)
        else:
            _update_in_basis(
                penalty, g, values[part], of_group, latent[part], neg_grad, columns[part],
                target, change,
            )  # fmt: skip
        for j in range(size):
            change[j], latent[first + j] = change[j] - latent[first + j], change[j]

        # Of the three rows at a time, spare ones add zero.
        real, last = moved.dtype.type, first + size - 1
        change[size] = change[size + 1] = 0.0
        for j in range(0, size, 3):
            at = first + j
            a, b, c = columns[at], columns[min(at + 1, last)], columns[min(at + 2, last)]
            add_rows(
                rows, a, b, c, (real(change[j]), real(change[j + 1]), real(change[j + 2])), moved
            )
    return total / max(count, 1)


# A group at zero is swept once its gradient comes this near to its threshold.
LIVE = 0.95
# A factored sweep sees each gradient before its update, which overstates the gap about so much.
GAP_OVERSTATEMENT = 1.5
# After k sweeps that lowered the objective, the momentum is (k - 1) / (k + _MOMENTUM_DELAY). It is
# capped below 1, so that old moves die away.
_MOMENTUM_DELAY = 5
_MAX_MOMENTUM = 0.85
# A sweep skips the groups whose KKT violation is below a share of the mean violation. The more
# work a skipped update saves, the higher the share: with a plain Hessian it grows with the width.
_SKIP_SHARE_FACTORED = 0.05
_SKIP_WIDTH = 2000
_MAX_SKIP_SHARE = 0.6
# The descent has slowed when a sweep lowers the objective by less than this share of ``tol``.
_SLOWED = 0.01


@inlined
def _add_live_groups(
    order: np.ndarray,
    n_live: int,
    latent: np.ndarray,
    neg_grad: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    penalty: Penalty,
) -> int:
    """Add the groups that are nonzero, or nearly so, to the first ``n_live`` of ``order``."""
    for k in range(n_live, len(order)):
        g, size2, grad2 = order[k], 0.0, 0.0
        for i in range(max(starts[g], 0), starts[g + 1]):
            size2 += latent[i] * latent[i]
            grad2 += neg_grad[max(columns[i], 0)] * neg_grad[max(columns[i], 0)]
        if size2 > 0.0 or grad2 >= (LIVE * penalty.slope(g, 0.0)) ** 2:
            order[k], order[n_live] = order[n_live], g
            n_live += 1
    return n_live


@inlined
def _shuffle(order: np.ndarray, state: int) -> int:
    """Shuffle in place (Fisher-Yates), and return the linear congruential generator's state."""
    for k in range(len(order) - 1, 0, -1):
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        other = (state * (k + 1)) >> 31
        order[k], order[other] = order[other], order[k]
    return state


@inlined
def _add_momentum(now: np.ndarray, before: np.ndarray, momentum: float) -> None:
    for i in range(len(now)):
        now[i], before[i] = now[i] + momentum * (now[i] - before[i]), now[i]


@allocating
def descend(
    rows: np.ndarray,
    factored: bool,
    columns: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    vector_starts: np.ndarray,
    moved: np.ndarray,
    penalty: Penalty,
    latent: np.ndarray,
    neg_grad: np.ndarray,
    neg_grad_at_zero: np.ndarray,
    loss_at_zero: float,
    tol: float,
    max_sweeps: int,
) -> tuple[int, bool]:
    """Sweep in place until the gap closes; return the number of sweeps and whether it did.

    Only the live groups are swept, and the others are checked when the gap of those has closed.
    Each sweep takes a new order: a fixed one is far slower when all columns share a common
    factor. Momentum builds up between sweeps, and restarts when the objective rises. ``moved``
    must be zeros.
    """
    order, sums = np.empty(len(starts) - 1, np.int64), np.empty((len(starts) - 1, N_SUMS))
    for g in range(len(order)):
        order[g] = g
    target, change = np.empty(len(neg_grad)), np.empty(len(neg_grad) + 2)
    first_latent, last_latent, first_neg_grad = latent.copy(), latent.copy(), neg_grad.copy()
    last_moved = moved.copy()
    first_loss = loss_at_zero
    for i in range(len(latent)):
        first_loss -= 0.5 * latent[i] * (neg_grad_at_zero[columns[i]] + neg_grad[columns[i]])
    skip_share = (
        _SKIP_SHARE_FACTORED if factored else min(len(neg_grad) / _SKIP_WIDTH, _MAX_SKIP_SHARE)
    )
    state, n_live = np.int64(1).item(), np.int64(0).item()  # A literal would compile callees twice.
    run, objective, violation, checked = 0, math.inf, 0.0, True

    for sweeps in range(1, max_sweeps + 1):
        if checked:
            n_live = _add_live_groups(order, n_live, latent, neg_grad, columns, starts, penalty)
        live = order[:n_live]
        state = _shuffle(live, state)
        momentum = min(max(run - 1, 0) / (run + _MOMENTUM_DELAY), _MAX_MOMENTUM)
        _add_momentum(latent, last_latent, momentum)
        _add_momentum(moved, last_moved, momentum)
        violation = sweep(
            rows, factored, columns, starts, values, vectors, vector_starts, penalty,
            live, latent, moved, first_neg_grad, neg_grad, target, change,
            skip_share * violation,
        )  # fmt: skip

        loss = first_loss
        for i in range(len(moved)):
            if factored:
                loss += 0.5 * moved[i] * moved[i]
            else:
                neg_grad[i] = first_neg_grad[i] - moved[i]
        for g in live:
            for i in range(max(starts[g], 0), starts[g + 1]):
                a = max(columns[i], 0)
                slope = first_neg_grad[a] if factored else 0.5 * (first_neg_grad[a] + neg_grad[a])
                loss -= (latent[i] - first_latent[i]) * slope
        loss = max(loss, 0.0)
        gap, value = gap_and_penalty(
            penalty, latent, neg_grad, columns, starts, live, sums, loss, loss
        )
        fall, objective = objective - (loss + value), loss + value
        run = run + 1 if fall >= -ROUNDING * loss_at_zero else 0

        enough = gap_target(tol, loss, value) + ROUNDING * loss_at_zero
        # With few groups the gap is nearly the true error, and one more sweep removes most of it.
        slowed = fall <= _SLOWED * tol * objective + ROUNDING * loss_at_zero
        checked = (
            slowed and gap <= enough * (GAP_OVERSTATEMENT if factored else 1.0)
        ) or sweeps == max_sweeps
        if checked:
            if factored:
                read_factored_neg_grad(
                    rows, moved, columns, starts[0], len(columns), first_neg_grad, neg_grad
                )
            gap, _ = gap_and_penalty(
                penalty, latent, neg_grad, columns, starts, order, sums, loss, loss
            )
            if gap <= enough:
                return sweeps, True
    return max_sweeps, False


@compiled
def extrapolate(rows: np.ndarray, at: int, last: int, factor: float) -> None:
    """Write into row ``at`` the line through rows ``last - 1`` and ``last``, continued.

    ``rows`` has shape (points, values). ``factor`` is how far to go, in steps of that line.
    """
    for i in range(rows.shape[1]):
        rows[at, i] = rows[last, i] + factor * (rows[last, i] - rows[last - 1, i])
