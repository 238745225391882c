"""The duality gap, by which a solution is certified, and the gap to reach."""

import math
from typing import Any

import numpy as np

from ..compiling import compiled, inlined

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
    among: np.ndarray,
    loss: float,
    pearson: float,
) -> tuple[float, float]:
    """Bound the distance to the optimal objective, and return the penalty with it.

    Only the groups in ``among`` count. The dual point is the residual, scaled by ``s`` to be
    feasible. The scaling costs at most ``(1 - s) * loss`` by convexity, and at most
    ``(1 - s)^2 * pearson``; for least squares, ``pearson = loss`` makes the second exact. The
    ridge term counts as part of the loss.
    """
    worst, lasso, ridge, aligned, unpenalised = 1.0, 0.0, 0.0, 0.0, 0.0
    for g in among:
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
def gap_target(tol: float, loss: Any, penalty: Any) -> Any:
    """The gap to reach: at most ``tol`` times the objective, and less where the penalty is small.

    Near the largest alpha the objective is nearly all loss, and a gap relative to it alone would
    leave the few small coefficients inaccurate.
    """
    return tol * (penalty + 1e-3 * loss)
