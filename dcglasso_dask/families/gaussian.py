"""Least squares, for one response or several."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .base import Family, share_explained
from .formulas import Formula

# Below this share of the null loss, rounding error in the moments outweighs the residuals.
_LEAST_LOSS = 1e-12


@dataclass(frozen=True)
class Gaussian(Family):
    """The loss is half the squared error, summed over the responses."""

    n_responses: int = 1

    name = "gaussian"
    quadratic = True
    known_dispersion = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_responses,) if self.n_responses > 1 else ()

    @property
    def y_form(self) -> str:
        return f"{self.n_responses} columns" if self.shape else super().y_form

    def with_outputs(self, count: int) -> Family:
        return Gaussian(count)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: np.ndarray) -> Any:
        return mean

    @property
    def formula(self) -> Formula:
        return _Squares()

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        return [(y - eta) ** 2, np.abs(y - eta), (y.T - offset).T]

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        (square, absolute, _), variance = means.reshape(3, -1), variances.reshape(3, -1)[2]
        r2 = float(np.mean([*map(share_explained, square, variance)]))
        errors = {"rmse": np.sqrt(square.mean()), "mae": absolute.mean(), "score": r2}
        return {"r2": r2} | errors if variance.any() else errors

    def minus_twice_log_likelihood(
        self, loss: Any, null_loss: float, n: float, dispersion: float
    ) -> Any:
        """The responses share one variance, which is profiled out."""
        least = _LEAST_LOSS * null_loss + np.finfo(float).tiny
        return n * self.n_responses * np.log(2 * np.maximum(loss, least))


class _Squares(NamedTuple):
    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        for i in range(len(eta)):
            error = y[i] - eta[i]
            loss[i], residual[i], curvature[i] = 0.5 * error * error, error, 1.0
