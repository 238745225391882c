"""A family's own parameter, such as the negative binomial's theta, in turns with the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ..families.base import Family
from ..matrices.block import Block
from ..matrices.dense import Dense
from ..parallel.cluster import resources
from ..parallel.rows import Rows
from .predict import predict_linear


class _HasModel(Protocol):
    @property
    def model(self) -> tuple[Any, np.ndarray]:
        """The intercept and the coefficients, on the user's scale."""


Fit = TypeVar("Fit", bound=_HasModel)
MAX_TURNS = 12
# The relative change at which the parameter has settled, and that at which a choice of groups has.
SETTLED, NEARLY_SETTLED = 2e-5, 0.05


def in_turns(
    data: Rows,
    family: Family,
    fit: Callable[[Family, Fit | None], Fit],
) -> tuple[Fit, Family]:
    """The last fit, and the family that it was made with.

    ``fit`` gets an earlier fit whose choices it is to keep, or None to make them anew. That saves
    time, and two choices could otherwise lead to each other for ever.
    """
    found, chosen = fit(family, None), None
    for turn in range(MAX_TURNS if family.is_tentative else 0):
        better = family.reestimated(partial(_at_fit(data, *found.model).sum, _total))
        before, after = (np.array([*own.parameters.values()]) for own in (family, better))
        change = np.abs(after / before - 1).max()
        if change < SETTLED:
            break
        if chosen is None and (change < NEARLY_SETTLED or turn >= MAX_TURNS // 3):
            chosen = found
        found, family = fit(better, chosen), better
    return found, family


def _at_fit(data: Rows, intercept: Any, coef: np.ndarray) -> Any:
    """The rows with their linear predictor in the place of X, which makes passes cheap."""
    eta = predict_linear(replace(data, weight=None), coef, intercept, allow_nan=True)[:, None]
    if data.in_memory:
        return Rows(Dense(eta), data.y, data.weight).block
    return Rows(eta, data.y, data.weight).kept_if_small(resources())


def _total(block: Block, function: Callable[..., np.ndarray], *args: Any) -> float:
    return float(block.weights @ function(block.y, block.X.toarray()[:, 0], *args))
