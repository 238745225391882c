"""The duality gap, by which a solution is certified, and the gap to reach."""

from typing import Any

import numpy as np

from ..compiling import compiled, inlined
from ..penalties.base import Penalty

# A gap below this share of the null loss cannot be told from rounding error.
ROUNDING = 1e-14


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
    """`Penalty.duality_gap` over the groups ``among``, with room for its ``sums``."""
    for g in among:
        own = slice(max(starts[g], 0), starts[g + 1])
        penalty.tally(g, latent[own], neg_grad, columns[own], sums[g])
    return penalty.duality_gap(among, sums, loss, pearson)


@inlined
def gap_target(tol: float, loss: Any, penalty: Any) -> Any:
    """The gap to reach: at most ``tol`` times the objective, and less where the penalty is small.

    Near the largest alpha the objective is nearly all loss, and a gap relative to it alone would
    leave the few small coefficients inaccurate.
    """
    return tol * (penalty + 1e-3 * loss)
