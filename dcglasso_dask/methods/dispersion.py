"""Estimate a family's dispersion, such as the negative binomial's theta, along with the fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ..families.base import Family
from ..matrices.block import Block
from ..parallel.rows import Rows
from .predict import with_predictor_as_X


class _HasModel(Protocol):
    @property
    def model(self) -> tuple[Any, np.ndarray]:
        """The intercept and the coefficients, on the user's scale."""


Fit = TypeVar("Fit", bound=_HasModel)
MAX_ALTERNATIONS = 12
# The alternation ends when the parameter's relative change is below this.
SETTLED = 2e-5
# Below this relative change, the choice of groups is kept and only the coefficients are refitted.
NEARLY_SETTLED = 0.05


def alternate_with_dispersion(
    data: Rows,
    family: Family,
    fit: Callable[[Family, Fit | None], Fit],
) -> tuple[Fit, Family]:
    """Alternate between fitting the model and estimating the family's dispersion.

    ``fit(family, earlier)`` fits the model. It keeps the choices of the fit ``earlier``, or makes
    them anew if that is None. Keeping them saves time, and two choices could otherwise lead to each
    other for ever. Return the last fit, and the family that it was made with. A family with nothing
    to estimate is fitted once.
    """
    fitted = fit(family, None)
    if not family.estimates_dispersion:
        return fitted, family
    chosen = None
    for iteration in range(MAX_ALTERNATIONS):
        intercept, coef = fitted.model
        updated = family.reestimated(
            partial(with_predictor_as_X(data, coef, intercept).sum, _total)
        )
        before, after = (np.array([*f.parameters.values()]) for f in (family, updated))
        change = np.abs(after / before - 1).max()
        if change < SETTLED:
            break
        if chosen is None and (change < NEARLY_SETTLED or iteration >= MAX_ALTERNATIONS // 3):
            chosen = fitted
        family = updated
        fitted = fit(family, chosen)
    return fitted, family


def _total(block: Block, function: Callable[..., np.ndarray], *args: Any) -> float:
    """The weighted sum of ``function(y, eta, *args)``, where X holds the linear predictor."""
    return float(block.weights @ function(block.y, block.predictor(np.ones(1), 0.0), *args))
