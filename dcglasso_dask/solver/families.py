"""The response distributions. Each has its canonical link, and a loss whose minimum is zero."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logit, xlogy

from ..errors import InputError, suggest


class Family(ABC):
    name: str

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The expected response at the linear predictor ``eta``."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """The inverse of `mean`."""

    @abstractmethod
    def terms(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Half the deviance, minus its derivative in ``eta``, and its second derivative."""

    def misfit(self, loss: np.ndarray, null_loss: float, n: float) -> np.ndarray:
        """Minus twice the log-likelihood of ``n`` rows with this mean loss, up to a constant."""
        return 2 * n * loss

    @property
    def quadratic(self) -> bool:
        """Whether the loss is least squares, so that second moments say all about it."""
        return isinstance(self, Gaussian)

    @property
    def classifies(self) -> bool:
        return isinstance(self, Binomial)


class Gaussian(Family):
    name = "gaussian"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: float) -> float:
        return mean

    def terms(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residual = y - eta
        return 0.5 * residual**2, residual, np.ones_like(residual)

    def misfit(self, loss: np.ndarray, null_loss: float, n: float) -> np.ndarray:
        # The floor is where rounding error in the moments takes over from the residuals.
        return n * np.log(2 * np.maximum(loss, 1e-12 * null_loss + np.finfo(float).tiny))


class Binomial(Family):
    name = "binomial"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def link(self, mean: float) -> float:
        return float(logit(np.clip(mean, 1e-12, 1 - 1e-12)))

    def terms(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        small = np.exp(-np.abs(eta))
        likely = 1 / (1 + small)
        unlikely = small * likely
        residual = np.where(eta > 0, y - 1 + unlikely, y - unlikely)
        return np.maximum(eta, 0) - y * eta + np.log1p(small), residual, likely * unlikely


class Poisson(Family):
    name = "poisson"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def link(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-12)))

    def terms(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A step that overshoots must give a large finite loss, so that it can be taken back.
        eta = np.minimum(eta, 150.0)
        mean = np.exp(eta)
        return mean - y * eta + (xlogy(y, y) - y), y - mean, mean


FAMILIES: dict[str, Family] = {kind.name: kind() for kind in (Gaussian, Binomial, Poisson)}


def get_family(name: str) -> Family:
    if name not in FAMILIES:
        raise InputError(
            f"family must be one of {', '.join(FAMILIES)}; got {name!r}.{suggest(name, FAMILIES)}"
        )
    return FAMILIES[name]
