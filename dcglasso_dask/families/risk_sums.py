"""Sums of risks, ``weight * exp(eta)``, that keep their digits however large ``eta`` is."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..compiling import compiled
from .base import LARGEST_ETA, Predictors
from .elementary import exp
from .keyed_sums import KeyedSums

# The log scale of a sum that has no term yet. Minus infinity would make differences NaN.
NO_SCALE = -1e300


@dataclass(frozen=True)
class RiskSums:
    """For each point and key, a sum of risks: ``values * exp(log_scales)``.

    ``log_scales`` is None, for all 0, unless some linear predictor is too far from zero for its
    exponential. That happens where strata lie far apart in a predictor.
    """

    keys: np.ndarray
    values: np.ndarray
    log_scales: np.ndarray | None = None

    @classmethod
    def of(
        cls, row_keys: np.ndarray, weights: np.ndarray, predictors: Predictors, n_points: int
    ) -> RiskSums:
        keys, places = np.unique(row_keys, return_inverse=True)
        values, log_scales = np.zeros((n_points, len(keys))), None
        weights = np.ascontiguousarray(weights)
        for rows, eta in predictors:
            by_point = np.array(eta.T, np.float64, order="C")
            if log_scales is None and _any_beyond_limit(by_point.ravel()):
                log_scales = cls(keys, values).explicit_log_scales()
            if log_scales is None:
                _exponentiate(by_point.ravel())
                _add_risks(by_point, weights[rows], places[rows], values)
            else:
                _add_scaled_risks(by_point, weights[rows], places[rows], values, log_scales)
        return cls(keys, values, log_scales)

    def explicit_log_scales(self) -> np.ndarray:
        if self.log_scales is None:
            return np.where(self.values > 0, 0.0, NO_SCALE)
        return self.log_scales

    def __add__(self, other: RiskSums) -> RiskSums:
        if self.log_scales is None and other.log_scales is None:
            total = KeyedSums(self.keys, self.values) + KeyedSums(other.keys, other.values)
            return RiskSums(total.keys, total.values)
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((2, len(self.values), len(keys)))
        log_scales = np.full_like(values, NO_SCALE)
        for side, sums in enumerate((self, other)):
            places = np.searchsorted(keys, sums.keys)
            values[side][:, places] = sums.values
            log_scales[side][:, places] = sums.explicit_log_scales()
        larger = log_scales.max(axis=0)
        return RiskSums(keys, (values * np.exp(log_scales - larger)).sum(axis=0), larger)

    def __sizeof__(self) -> int:
        return self.keys.nbytes + self.values.nbytes * (1 if self.log_scales is None else 2)


def risks(eta: np.ndarray) -> np.ndarray:
    """The exponential of a linear predictor of shape (points, rows), as a new array."""
    values = np.array(eta, np.float64, order="C")
    _exponentiate(values.ravel())
    return values


@compiled
def _any_beyond_limit(values: np.ndarray) -> bool:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) > LARGEST_ETA
    return count > 0


@compiled
def _exponentiate(values: np.ndarray) -> None:
    for i in range(len(values)):
        bounded = LARGEST_ETA if values[i] > LARGEST_ETA else values[i]
        values[i] = exp(-LARGEST_ETA if bounded < -LARGEST_ETA else bounded)


@compiled
def _add_risks(
    risks: np.ndarray, weights: np.ndarray, places: np.ndarray, sums: np.ndarray
) -> None:
    for point in range(len(risks)):
        for i in range(len(places)):
            sums[point, max(places[i], 0)] += weights[i] * risks[point, i]


@compiled
def _add_scaled_risks(
    eta: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    sums: np.ndarray,
    log_scales: np.ndarray,
) -> None:
    """Each sum's log scale rises to its largest ``eta``."""
    for point in range(len(eta)):
        for i in range(len(places)):
            if weights[i] == 0:
                continue
            place = places[i]
            if eta[point, i] > log_scales[point, place]:
                sums[point, place] *= math.exp(log_scales[point, place] - eta[point, i])
                log_scales[point, place] = eta[point, i]
            sums[point, place] += weights[i] * math.exp(eta[point, i] - log_scales[point, place])
