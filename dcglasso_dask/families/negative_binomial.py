"""Counts that vary more than Poisson's, with the log link."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import digamma, xlogy

from .base import Family, LogLinkFamily
from .binomial import logistic_terms
from .formulas import Formula

# At the upper end the family is Poisson's for all purposes.
LEAST_THETA, MOST_THETA = 1e-6, 1e6


@dataclass(frozen=True)
class NegativeBinomial(LogLinkFamily):
    """The variance is ``mu + mu**2 / theta``. If ``estimated``, this ``theta`` is a start."""

    theta: float = 1.0
    estimated: bool = True

    name, canonical = "negative_binomial", False

    @classmethod
    def from_options(cls, **options: Any) -> Self:
        theta = options["theta"]
        return cls() if theta == "auto" else cls(float(theta), estimated=False)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"theta": self.theta}

    @property
    def estimates_dispersion(self) -> bool:
        return self.estimated

    @property
    def formula(self) -> Formula:
        return _NegativeBinomial(float(self.theta))

    def for_formula(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        return y, xlogy(y, y / (y + self.theta)) - self.theta * np.log1p(y / self.theta)

    def reestimated(self, total: Callable[..., float]) -> Family:
        from scipy.optimize import brentq

        @cache
        def slope(log_theta: float) -> float:
            return total(_slope_in_theta, np.exp(log_theta))

        # Walk uphill, in steps that grow, until the maximum lies between two of them.
        near, step = np.log(self.theta), 0.1 * np.sign(slope(np.log(self.theta)))
        while (far := np.clip(near + step, np.log(LEAST_THETA), np.log(MOST_THETA))) != near:
            if slope(far) * step <= 0:
                return replace(self, theta=float(np.exp(brentq(slope, near, far, xtol=1e-7))))
            near, step = far, 4 * step
        return replace(self, theta=float(np.exp(near)))


class _NegativeBinomial(NamedTuple):
    """The terms of y successes in ``y + theta`` trials, at odds of ``mu / theta``."""

    theta: float

    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        log_theta = math.log(self.theta)
        for i in range(len(eta)):
            trials = y[i] + self.theta
            terms = logistic_terms(y[i] / trials, eta[i] - log_theta)
            loss[i], residual[i], curvature[i] = (
                trials * terms[0],
                trials * terms[1],
                trials * terms[2],
            )


def _slope_in_theta(y: np.ndarray, eta: np.ndarray, theta: float) -> np.ndarray:
    """The derivative of each row's log-likelihood."""
    mean = NegativeBinomial().mean(eta)
    return (
        digamma(y + theta) - digamma(theta) - np.log1p(mean / theta) + (mean - y) / (mean + theta)
    )
