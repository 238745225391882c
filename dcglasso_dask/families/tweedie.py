"""Amounts that are often exactly zero, such as a policy's yearly cost, with the log link."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.numba_options import compiled
from .base import LARGEST_ETA, DispersedFamily, LossTerms
from .elementary import by_value, exp


@dataclass(frozen=True)
class Tweedie(DispersedFamily):
    """The variance goes with the mean to the ``power``, which is between 1 and 2."""

    power: float = 1.5

    name = "tweedie"

    @property
    def parameters(self) -> dict[str, Any]:
        return {"power": self.power} | super().parameters

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        power = float(self.power)
        loss, residual, curvature = by_value(partial(_terms, power - 1, 2 - power), y, eta)
        loss -= y ** (2 - power) / ((power - 1) * (2 - power))
        return loss, residual, curvature


@compiled
def _terms(
    down: float,
    up: float,
    y: np.ndarray,
    eta: np.ndarray,
    loss: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
) -> None:
    for i in range(len(eta)):
        bounded = LARGEST_ETA if eta[i] > LARGEST_ETA else eta[i]
        bounded = -LARGEST_ETA if bounded < -LARGEST_ETA else bounded
        falling, rising = y[i] * exp(-down * bounded), exp(up * bounded)
        loss[i] = falling / down + rising / up
        residual[i] = falling - rising
        curvature[i] = down * falling + up * rising
