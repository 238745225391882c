"""Least squares."""

import numpy as np

from .base import Family, Terms, share_explained

# Below this share of the null loss, rounding error in the moments outweighs the residuals.
_LEAST_LOSS = 1e-12


class Gaussian(Family):
    name, quadratic, deviance_name = "gaussian", True, "mean squared error"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: float) -> float:
        return mean

    def terms(self, y: np.ndarray, eta: np.ndarray) -> Terms:
        residual = y - eta
        return 0.5 * residual**2, residual, np.ones_like(residual)

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        return [(y - eta) ** 2, np.abs(y - eta), y - offset]

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        r2 = share_explained(means[0], variances[2])
        errors = {"rmse": np.sqrt(means[0]), "mae": means[1], "score": r2}
        return {"r2": r2} | errors if variances[2] else errors

    def misfit(self, loss: np.ndarray, null_loss: float, n: float) -> np.ndarray:
        return n * np.log(2 * np.maximum(loss, _LEAST_LOSS * null_loss + np.finfo(float).tiny))
