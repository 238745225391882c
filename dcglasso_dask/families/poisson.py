"""Counts, with the log link."""

import numpy as np
from scipy.special import xlogy

from ..compiling import compiled
from ..errors import InputError
from .base import Family, Terms, share_explained
from .elementary import by_value, exp

# A step that overshoots must give a large finite loss, so that it can be taken back.
_LARGEST_ETA = 150.0


class Poisson(Family):
    name = "poisson"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def link(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-12)))

    def terms(self, y: np.ndarray, eta: np.ndarray) -> Terms:
        loss, residual, mean = by_value(_terms, y, eta)
        loss += xlogy(y, y) - y
        return loss, residual, mean

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        loss, error, _ = self.terms(y, eta)
        return [loss, error**2, np.abs(error), y, self.mean(offset), xlogy(y, y) - y * offset]

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        loss, square, absolute, count, exposure, saturated = means
        # The best intercept makes the rate the mean count over the mean exposure.
        null = saturated - xlogy(count, count / exposure)
        score = share_explained(loss, null if null > 1e-14 * abs(saturated) else 0.0)
        return {"deviance": 2 * loss, "rmse": np.sqrt(square), "mae": absolute, "score": score}

    def checked(self, y: np.ndarray) -> np.ndarray:
        if (y < 0).any():
            raise InputError(
                f"A Poisson response must not be negative, but y has {np.nanmin(y):g}."
            )
        return y


@compiled
def _terms(
    y: np.ndarray, eta: np.ndarray, loss: np.ndarray, residual: np.ndarray, mean: np.ndarray
) -> None:
    for i in range(len(eta)):
        bounded = _LARGEST_ETA if eta[i] > _LARGEST_ETA else eta[i]
        mean[i] = exp(bounded)
        loss[i], residual[i] = mean[i] - y[i] * bounded, y[i] - mean[i]
