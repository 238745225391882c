"""Positive amounts whose spread grows with their mean, such as costs, with the log link."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .base import LARGEST_ETA, DispersedFamily
from .elementary import exp
from .formulas import Formula


@dataclass(frozen=True)
class Gamma(DispersedFamily):
    power: float = 2.0

    name, domain, wider = "gamma", "above 0", ("tweedie", "gaussian")

    @property
    def formula(self) -> Formula:
        return _Gamma()

    def for_formula(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        return np.log(y), 0.0

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0


class _Gamma(NamedTuple):
    """It takes the logarithm of y."""

    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        for i in range(len(eta)):
            excess = y[i] - eta[i]
            excess = LARGEST_ETA if excess > LARGEST_ETA else excess
            ratio = exp(excess)
            loss[i], residual[i], curvature[i] = ratio - 1.0 - excess, ratio - 1.0, ratio
