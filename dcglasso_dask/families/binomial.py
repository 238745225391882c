"""Two classes, or shares of trials, with the logit link."""

from typing import Any

import numpy as np
from scipy.special import expit, logit, xlogy

from ..core.numba_options import compiled
from .base import ClassFamily, Family, LossTerms, MeanFamily
from .elementary import by_value, exp, log1p


class Binomial(ClassFamily):
    """Logistic regression. y is 1 for the positive class, 0 for the other and -1 for neither."""

    name, link_name = "binomial", "logit"
    rarest_name, lack = "the rarer class", "hold only one class"

    def for_means(self) -> Family:
        return Shares()

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def link(self, mean: np.ndarray) -> Any:
        return logit(np.clip(mean, 1e-12, 1 - 1e-12))

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        return by_value(_terms, y, eta)

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        loss, residual, _ = self.terms(y, eta)
        return [(eta > 0) == y, loss, residual**2, y >= 0]

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def needed_outcomes(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([y > 0, y < 1])

    def rarest(self, mean: np.ndarray) -> float:
        return float(min(mean[0], 1 - mean[0]))


class Shares(MeanFamily, Binomial):
    """y is the share of successes, and a row's weight is its number of trials."""

    classifies, domain, wider = False, "from 0 to 1", ("poisson", "gaussian")
    known_dispersion, weights_are_trials = False, True

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        loss, residual, curvature = super().terms(y, eta)
        loss += xlogy(y, y) + xlogy(1 - y, 1 - y)
        return loss, residual, curvature

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

    def rarest(self, mean: np.ndarray) -> float:
        return np.inf


@compiled
def _terms(
    y: np.ndarray, eta: np.ndarray, loss: np.ndarray, residual: np.ndarray, curvature: np.ndarray
) -> None:
    for i in range(len(eta)):
        small = exp(-abs(eta[i]))
        likely = 1 / (1 + small)
        unlikely = small * likely
        loss[i] = max(eta[i], 0.0) - y[i] * eta[i] + log1p(small)
        residual[i] = y[i] - 1 + unlikely if eta[i] > 0 else y[i] - unlikely
        curvature[i] = likely * unlikely
