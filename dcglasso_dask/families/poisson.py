"""Counts, with the log link."""

import numpy as np
from scipy.special import xlogy

from ..core.numba_options import compiled
from .base import LARGEST_ETA, LogLinkFamily, LossTerms, share_explained
from .elementary import by_value, exp


class Poisson(LogLinkFamily):
    """The variance equals the mean."""

    name = "poisson"

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        loss, residual, mean = by_value(_terms, y, eta)
        loss += xlogy(y, y) - y
        return loss, residual, mean

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        of_null = [y, self.mean(offset), xlogy(y, y) - y * offset]
        return super().metric_terms(y, eta, offset) + of_null

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        count, exposure, saturated = means[-3:]
        # The best intercept makes the rate the mean count over the mean exposure.
        null = saturated - xlogy(count, count / exposure)
        score = share_explained(means[0], null if null > 1e-14 * abs(saturated) else 0.0)
        return super().metrics(means, variances) | {"score": score}


@compiled
def _terms(
    y: np.ndarray, eta: np.ndarray, loss: np.ndarray, residual: np.ndarray, mean: np.ndarray
) -> None:
    for i in range(len(eta)):
        bounded = LARGEST_ETA if eta[i] > LARGEST_ETA else eta[i]
        mean[i] = exp(bounded)
        loss[i], residual[i] = mean[i] - y[i] * bounded, y[i] - mean[i]
