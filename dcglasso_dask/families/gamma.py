"""Positive amounts whose spread grows with their mean, such as costs, with the log link."""

from dataclasses import dataclass

import numpy as np

from ..core.numba_options import compiled
from .base import LARGEST_ETA, DispersedFamily, LossTerms
from .elementary import by_value, exp


@dataclass(frozen=True)
class Gamma(DispersedFamily):
    power: float = 2.0

    name, domain, wider = "gamma", "above 0", ("tweedie", "gaussian")

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        return by_value(_terms, np.log(y), eta)

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0


@compiled
def _terms(
    log_y: np.ndarray, eta: np.ndarray, loss: np.ndarray, residual: np.ndarray, ratio: np.ndarray
) -> None:
    for i in range(len(eta)):
        excess = log_y[i] - eta[i]
        excess = LARGEST_ETA if excess > LARGEST_ETA else excess
        ratio[i] = exp(excess)
        residual[i] = ratio[i] - 1.0
        loss[i] = residual[i] - excess
