"""Two classes, with the logit link."""

import numpy as np
from scipy.special import expit, logit

from .base import Family, Terms


class Binomial(Family):
    name, classifies = "binomial", True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def link(self, mean: float) -> float:
        return float(logit(np.clip(mean, 1e-12, 1 - 1e-12)))

    def terms(self, y: np.ndarray, eta: np.ndarray) -> Terms:
        small = np.exp(-np.abs(eta))
        likely = 1 / (1 + small)
        unlikely = small * likely
        residual = np.where(eta > 0, y - 1 + unlikely, y - unlikely)
        return np.maximum(eta, 0) - y * eta + np.log1p(small), residual, likely * unlikely

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        loss, residual, _ = self.terms(y, eta)
        return [(eta > 0) == y, loss, residual**2, y >= 0]

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        # A label of neither class is scored as -1.
        figures = dict(zip(("accuracy", "log_loss", "brier", "known"), means, strict=True))
        return figures | {"score": means[0]}
