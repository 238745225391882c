"""Counts, with the log link."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from .base import LARGEST_ETA, LogLinkFamily, share_explained
from .elementary import exp
from .formulas import Formula


class Poisson(LogLinkFamily):
    """The variance equals the mean."""

    name = "poisson"

    @property
    def formula(self) -> Formula:
        return _Poisson()

    def for_formula(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        return y, xlogy(y, y) - y

    def null_step(self, newton_step: Any) -> Any:
        """Newton's step is the ratio of the counts to the means, less 1. Its logarithm is exact."""
        return np.log1p(np.maximum(newton_step, -0.99))

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        of_null = [y, self.mean(offset), xlogy(y, y) - y * offset]
        return super().metric_terms(y, eta, offset) + of_null

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        count, exposure, saturated = means[-3:]
        # The best intercept makes the rate the mean count over the mean exposure.
        null = saturated - xlogy(count, count / exposure)
        score = share_explained(means[0], null if null > 1e-14 * abs(saturated) else 0.0)
        return super().metrics(means, variances) | {"score": score}


class _Poisson(NamedTuple):
    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        for i in range(len(eta)):
            bounded = LARGEST_ETA if eta[i] > LARGEST_ETA else eta[i]
            mean = exp(bounded)
            loss[i], residual[i], curvature[i] = mean - y[i] * bounded, y[i] - mean, mean
