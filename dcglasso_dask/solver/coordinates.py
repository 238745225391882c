"""The centring and scaling of the columns, found from their moments."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..groups import Groups
from .moments import Moments
from .settings import SolverSettings


class NonFiniteError(InputError):
    """The moments hold NaN or infinity. Whoever holds the rows can say where."""


class Coordinates:
    """Columns as the solvers see them: centred if there is an intercept, and scaled if asked.

    Where the family has K outputs, column j of X is the K *features* from ``j K`` on, so that the
    coefficients of a model are always one vector. The intercept has the family's shape.
    """

    def __init__(self, moments: Moments, settings: SolverSettings) -> None:
        self.moments = moments = moments.diagonal()
        if not np.isfinite(moments.mean.sum() + moments.scatter.sum() + moments.offset_sum):
            raise NonFiniteError("The data holds NaN, infinity, or values too large to square.")
        if moments.weight <= 0:
            raise InputError("All sample weights are zero, in the data or in one of its shards.")
        self.settings = settings
        self.family = settings.family
        self.n, self.n_columns = moments.n, moments.n_columns
        self.n_outputs = self.family.n_outputs
        self.n_features = self.n_columns * self.n_outputs

        mean, spread = (
            np.repeat(own[: self.n_columns], self.n_outputs)
            for own in (moments.mean, moments.spread)
        )
        self.centre = mean if settings.fit_intercept else np.zeros_like(mean)
        self.factor = np.ones_like(mean)
        if settings.standardize:
            np.divide(1.0, spread, out=self.factor, where=spread > 0)
        if settings.fit_intercept:
            self.factor[spread == 0] = 0.0
        # The root mean square of each column as the solvers see it.
        self.size = np.hypot(spread, mean - self.centre) * self.factor
        self.dummies = moments.dummies.repeat(self.n_outputs)
        # How far a unit of each coefficient moves the linear predictor of the rows that it
        # concerns. For a rare level that is far more than the column's size.
        self.reach = np.where(self.dummies, self.factor, self.size)
        signs = np.zeros(self.n_columns, bool) if settings.positive is None else settings.positive
        self.positive = np.repeat(signs, self.n_outputs)

    @property
    def constant_response(self) -> bool:
        """Whether the intercept alone fits perfectly."""
        moments = self.moments
        return self.settings.fit_intercept and moments.y_spread == 0 and not moments.has_offset

    @property
    def first_intercept(self) -> Any:
        if not self.settings.fit_intercept:
            return np.zeros(self.family.shape)[()]
        mean_offset = self.moments.offset_sum / self.moments.weight
        return np.reshape(self.family.link(self.moments.y_mean), self.family.shape) - mean_offset

    def on_user_scale(self, intercept: Any, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        coef = coef * self.factor
        return intercept - predictor_at(self.centre, coef, self.family.shape), coef

    def from_user_scale(self, intercept: Any, coef: np.ndarray) -> tuple[Any, np.ndarray]:
        scaled = np.divide(coef, self.factor, out=np.zeros_like(coef), where=self.factor > 0)
        return intercept + predictor_at(self.centre, coef, self.family.shape), scaled

    def parts_on_user_scale(self, latent: np.ndarray, groups: Groups) -> np.ndarray:
        return latent * self.factor[groups.columns]

    def parts_from_user_scale(self, parts: np.ndarray, groups: Groups) -> np.ndarray:
        factor = self.factor[groups.columns]
        return np.divide(parts, factor, out=np.zeros_like(parts), where=factor > 0)


def predictor_at(values: np.ndarray, coef: np.ndarray, shape: tuple[int, ...]) -> Any:
    """The linear predictor of a row with these ``values`` of the features, for rows of ``coef``."""
    if not shape:
        return coef @ values
    return (coef * values).reshape(*coef.shape[:-1], len(values) // shape[0], *shape).sum(axis=-2)


def by_output(coef: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Coefficients along the last axis, as outputs by columns."""
    if not shape:
        return coef
    return coef.reshape(*coef.shape[:-1], coef.shape[-1] // shape[0], *shape).swapaxes(-1, -2)
