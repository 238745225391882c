"""The objective in plain NumPy, by which we and the peers are both judged."""

from typing import Any

import numpy as np

# Two objectives count as equal within this share, at every alpha.
ALLOWANCE = 1e-6


def mean_loss(family: str, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """One value for each column of ``eta``."""
    y = y[:, None]
    if family == "poisson":
        return (np.exp(eta) - y * eta).mean(axis=0)
    loss = 0.5 * (y - eta) ** 2 if family == "gaussian" else np.logaddexp(0, eta) - y * eta
    return loss.mean(axis=0)


def path_objective(X: Any, problem: Any, intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """``problem`` holds ``family``, ``y``, ``alphas``, and the ``starts`` of the groups."""
    starts = problem["starts"]
    norms = np.sqrt(np.add.reduceat(coef**2, starts[:-1], axis=1))
    penalty = problem["alphas"] * (norms @ np.sqrt(np.diff(starts)))
    eta = X @ coef.T + intercept + np.reshape(problem.get("offset", 0.0), (-1, 1))
    return mean_loss(str(problem["family"]), problem["y"], eta) + penalty
