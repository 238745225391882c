"""Two classes, or shares of trials, with the logit link."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from ..core.numba_options import inlined
from .base import ClassFamily, Family, MeanFamily
from .elementary import exp, log1p
from .formulas import Formula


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

    @property
    def formula(self) -> Formula:
        return _Logistic()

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

    def for_formula(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        return y, xlogy(y, y) + xlogy(1 - y, 1 - y)

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

    def rarest(self, mean: np.ndarray) -> float:
        return np.inf


@inlined
def logistic_terms(y: float, eta: float) -> tuple[float, float, float]:
    """The loss, residual and curvature of one trial."""
    small = exp(-abs(eta))
    likely = 1 / (1 + small)
    unlikely = small * likely
    residual = y - 1 + unlikely if eta > 0 else y - unlikely
    return max(eta, 0.0) - y * eta + log1p(small), residual, likely * unlikely


class _Logistic(NamedTuple):
    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        for i in range(len(eta)):
            loss[i], residual[i], curvature[i] = logistic_terms(y[i], eta[i])
