"""What the solver, the methods and the report may ask of a family."""

from abc import ABC, abstractmethod

import numpy as np

Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class Family(ABC):
    """A likelihood, as a loss whose minimum is zero: half the deviance.

    The linear predictor ``eta`` has a row for each row of data and any number of columns, against
    which ``y`` broadcasts.
    """

    name: str
    # The loss is least squares, so that second moments say all about it.
    quadratic = False
    # y is 0 or 1 for two labels, and random splits keep their shares.
    classifies = False
    deviance_name = "mean deviance"

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The expected response."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """The inverse of `mean`."""

    @abstractmethod
    def terms(self, y: np.ndarray, eta: np.ndarray) -> Terms:
        """The loss, minus its derivative in ``eta`` (the residual), and its second derivative."""

    @abstractmethod
    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        """Values for each row, whose weighted means and variances `metrics` takes."""

    @abstractmethod
    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        """The figures that judge a model. ``"score"`` is the one that its ``score`` returns."""

    def checked(self, y: np.ndarray) -> np.ndarray:
        """``y``, or an `InputError` if the family cannot have it."""
        return y

    def misfit(self, loss: np.ndarray, null_loss: float, n: float) -> np.ndarray:
        """Minus twice the log-likelihood of ``n`` rows with this mean loss, up to a constant."""
        return 2 * n * loss


def share_explained(deviance: float, null_deviance: float) -> float:
    """Where the null model is perfect, 1 for a perfect model and else 0, as in scikit-learn."""
    return 1 - deviance / null_deviance if null_deviance > 0 else float(deviance < 1e-12)
