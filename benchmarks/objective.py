"""The objective in plain NumPy, by which we and the peers are both judged."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

# Two objectives count as equal within this share, at every alpha.
ALLOWANCE = 1e-6

_ROW_LOSSES = {
    "gaussian": lambda y, eta: 0.5 * (y - eta) ** 2,
    "binomial": lambda y, eta: np.logaddexp(0, eta) - y * eta,
    "poisson": lambda y, eta: np.exp(eta) - y * eta,
    "gamma": lambda y, eta: y * np.exp(-eta) + eta - np.log(y) - 1,
    "tweedie": lambda y, eta: 2 * y * np.exp(-eta / 2) + 2 * np.exp(eta / 2) - 4 * np.sqrt(y),
    "multinomial": lambda y, eta: logsumexp(eta, axis=1) - eta[np.arange(len(y)), y],
}


def _efron(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Minus the log partial likelihood, as a term for each event."""
    times, slot = np.unique(y[:, 0], return_inverse=True)
    ended, risk = np.flatnonzero(y[:, 1]), np.exp(eta)
    ended = ended[np.argsort(slot[ended], kind="stable")]
    by_time = partial(np.bincount, minlength=len(times))
    at_risk = np.cumsum(by_time(slot, risk)[::-1])[::-1]
    event_slot = slot[ended]
    rank_in_tie = np.arange(len(event_slot)) - np.searchsorted(event_slot, event_slot)
    share = rank_in_tie / by_time(event_slot)[event_slot]
    tied_risk = by_time(event_slot, risk[ended])[event_slot]
    return np.log(at_risk[event_slot] - share * tied_risk) - eta[ended]


def path_objective(X: Any, problem: Any, intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """``problem`` holds ``family``, ``y``, ``alphas``, and the ``starts`` of the groups."""
    starts, y = problem["starts"], problem["y"]
    squares = np.square(coef).reshape(len(coef), -1, X.shape[1]).sum(axis=1)
    norms = np.sqrt(np.add.reduceat(squares, starts[:-1], axis=1))
    ratio = problem.get("within_ratio", 0.0)
    penalty = (1 - ratio) * norms @ np.sqrt(np.diff(starts)) + ratio * np.sqrt(squares).sum(axis=1)
    penalty *= problem["alphas"]
    loss, offset = _ROW_LOSSES.get(str(problem["family"]), _efron), problem.get("offset", 0.0)
    totals = [loss(y, X @ b.T + b0 + offset).sum() for b0, b in zip(intercept, coef, strict=True)]
    return np.array(totals) / len(y) + penalty
