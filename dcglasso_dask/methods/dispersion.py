"""A family's own parameter, such as the negative binomial's theta, in turns with the fit."""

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
# The relative change at which the parameter has settled, and that at which a choice of groups has.
SETTLED, NEARLY_SETTLED = 2e-5, 0.05


def alternate_with_dispersion(
    data: Rows,
    family: Family,
    fit: Callable[[Family, Fit | None], Fit],
) -> tuple[Fit, Family]:
    """The last fit, and the family that it was made with.

    ``fit`` gets an earlier fit whose choices it is to keep, or None to make them anew. That saves
    time, and two choices could otherwise lead to each other for ever.
    """
    found, chosen = fit(family, None), None
    for turn in range(MAX_ALTERNATIONS if family.estimates_dispersion else 0):
        intercept, coef = found.model
        better = family.reestimated(partial(with_predictor_as_X(data, coef, intercept).sum, _total))
        before, after = (np.array([*f.parameters.values()]) for f in (family, better))
        change = np.abs(after / before - 1).max()
        if change < SETTLED:
            break
        if chosen is None and (change < NEARLY_SETTLED or turn >= MAX_ALTERNATIONS // 3):
            chosen = found
        found, family = fit(better, chosen), better
    return found, family


def _total(block: Block, function: Callable[..., np.ndarray], *args: Any) -> float:
    return float(block.weights @ function(block.y, block.predictor(np.ones(1), 0.0), *args))
