"""The centring and scaling of the columns, found from their moments."""

import numpy as np

from ..errors import InputError
from .moments import Moments
from .settings import SolverSettings


class NonFiniteError(InputError):
    """The moments hold NaN or infinity. Whoever holds the rows can say where."""


class Coordinates:
    """Columns as the solvers see them: centred if there is an intercept, and scaled if asked."""

    def __init__(self, moments: Moments, settings: SolverSettings) -> None:
        self.moments = moments = moments.diagonal()
        if not np.isfinite(moments.mean.sum() + moments.scatter.sum() + moments.offset_sum):
            raise NonFiniteError("The data holds NaN, infinity, or values too large to square.")
        if moments.weight <= 0:
            raise InputError("All sample weights are zero, in the data or in one of its shards.")
        self.settings = settings
        self.family = settings.family
        self.n = moments.n
        self.n_features = len(moments.mean) - 1

        mean, spread = moments.mean[:-1], moments.spread[:-1]
        self.centre = mean if settings.fit_intercept else np.zeros_like(mean)
        self.factor = np.ones_like(mean)
        if settings.standardize:
            np.divide(1.0, spread, out=self.factor, where=spread > 0)
        if settings.fit_intercept:
            self.factor[spread == 0] = 0.0
        # The root mean square of each column as the solvers see it.
        self.size = np.hypot(spread, mean - self.centre) * self.factor

    @property
    def constant_response(self) -> bool:
        """Whether the intercept alone fits perfectly."""
        moments = self.moments
        return self.settings.fit_intercept and moments.spread[-1] == 0 and not moments.has_offset

    @property
    def first_intercept(self) -> float:
        if not self.settings.fit_intercept:
            return 0.0
        mean_offset = self.moments.offset_sum / self.moments.weight
        return self.family.link(float(self.moments.mean[-1])) - mean_offset

    def on_user_scale(self, intercept: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        coef = coef * self.factor
        return intercept - coef @ self.centre, coef

    def from_user_scale(self, intercept: float, coef: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = np.divide(coef, self.factor, out=np.zeros_like(coef), where=self.factor > 0)
        return intercept + float(coef @ self.centre), scaled
