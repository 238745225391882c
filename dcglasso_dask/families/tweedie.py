"""Amounts that are often exactly zero, such as a policy's yearly cost, with the log link."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .base import LARGEST_ETA, DispersedFamily
from .elementary import exp
from .formulas import Formula


@dataclass(frozen=True)
class Tweedie(DispersedFamily):
    """The variance goes with the mean to the ``power``, which is between 1 and 2."""

    power: float = 1.5

    name = "tweedie"

    @property
    def parameters(self) -> dict[str, Any]:
        return {"power": self.power} | super().parameters

    @property
    def formula(self) -> Formula:
        return _Tweedie(self.power - 1.0, 2.0 - self.power)

    def for_formula(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        return y, y ** (2 - self.power) / ((1 - self.power) * (2 - self.power))


class _Tweedie(NamedTuple):
    """The distances of the power from 1 and from 2."""

    down: float
    up: float

    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        down, up = self.down, self.up
        for i in range(len(eta)):
            bounded = LARGEST_ETA if eta[i] > LARGEST_ETA else eta[i]
            bounded = -LARGEST_ETA if bounded < -LARGEST_ETA else bounded
            falling, rising = y[i] * exp(-down * bounded), exp(up * bounded)
            loss[i] = falling / down + rising / up
            residual[i] = falling - rising
            curvature[i] = down * falling + up * rising
