"""Sums and means over Cox's risk sets, which add up across blocks of rows.

They would take an array of slots by columns, so consecutive slots are joined into *cells*. For a
Newton step a few cells will do. For standard errors each slot is a cell, as far as memory allows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.numba_options import compiled
from ..errors import InputError
from .base import LARGEST_ETA, Predictors
from .elementary import exp


@dataclass(frozen=True)
class KeyedSums:
    keys: np.ndarray  # distinct, and in order
    values: np.ndarray  # with a column for each key

    def __add__(self, other: KeyedSums) -> KeyedSums:
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(self.values), len(keys)))
        for addend in (self, other):
            places = np.searchsorted(keys, addend.keys)
            for total, part in zip(values, addend.values, strict=True):
                total[places] += part
        return KeyedSums(keys, values)

    def __sizeof__(self) -> int:
        return self.keys.nbytes + self.values.nbytes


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
        """``row_keys`` and ``weights`` have the shape (copies, rows): a row may count twice."""
        keys, places = np.unique(row_keys, return_inverse=True)
        places = places.reshape(row_keys.shape)
        values, log_scales = np.zeros((n_points, len(keys))), None
        weights = np.ascontiguousarray(weights)
        for rows, eta in predictors:
            by_point = np.array(eta.T, np.float64, order="C")
            if log_scales is None and _any_beyond_limit(by_point.ravel()):
                log_scales = cls(keys, values).explicit_log_scales()
            if log_scales is None:
                _exponentiate(by_point.ravel())
            for weight, place in zip(weights, places, strict=True):
                if log_scales is None:
                    _add_risks(by_point, weight[rows], place[rows], values)
                else:
                    _add_scaled_risks(by_point, weight[rows], place[rows], values, log_scales)
        return cls(keys, values, log_scales)

    def explicit_log_scales(self) -> np.ndarray:
        if self.log_scales is None:
            return np.where(self.values != 0, 0.0, NO_SCALE)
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


# For Newton steps: the most values of cells by columns, and the cells that are worth having.
_COARSE_VALUES = 2**19
_CELLS_A_STRATUM, _MOST_CELLS = 24, 256
# For standard errors: the usual number of values, and the most, which many strata may take.
_FINE_VALUES, _MOST_FINE_VALUES = 2**21, 2**23
_FINE_CELLS_A_STRATUM = 200


@dataclass(frozen=True)
class TimeCells:
    of_slot: np.ndarray
    first_slots: np.ndarray
    # No cell holds more than about this share of the events that its stratum has left.
    coarseness: float = 0.0

    @classmethod
    def starting_at(cls, starts: np.ndarray, coarseness: float = 0.0) -> TimeCells:
        return cls(np.cumsum(starts) - 1, np.flatnonzero(starts), coarseness)

    def __len__(self) -> int:
        return len(self.first_slots)


def coarse_cells(counts: np.ndarray, weights: np.ndarray, n_columns: int) -> TimeCells:
    """Cells of about equal weight, from the slots' events. They overstate the Hessian a little."""
    opens, room = counts == 0, max(_COARSE_VALUES // n_columns, 1)
    n_strata = int(opens.sum())
    if n_strata >= room:  # Strata share cells, and the Hessian is overstated more.
        return TimeCells((np.cumsum(opens) - 1) % room, np.flatnonzero(opens)[:room])
    cuts = min(_CELLS_A_STRATUM * n_strata, _MOST_CELLS, room - n_strata)
    earlier = np.cumsum(weights) - weights
    band = np.floor(earlier * cuts / (weights.sum() or 1.0))
    return TimeCells.starting_at(opens | (np.diff(band, prepend=0) > 0))


def most_strata(n_columns: int) -> int:
    """For fine cells, of which a stratum needs two."""
    return _MOST_FINE_VALUES // n_columns // 2


def fine_cells(counts: np.ndarray, n_columns: int) -> TimeCells:
    """A cell for each slot if there is room, and else cells that shrink with their risk sets.

    One event hardly moves the mean of a large risk set, so early slots are the ones to join.
    """
    opens = counts == 0
    n_strata, most = int(opens.sum()), _MOST_FINE_VALUES // n_columns
    if n_strata > most_strata(n_columns):
        raise InputError(
            f"Standard errors for {n_columns - 1:,} columns have room for {most // 2:,} "
            f"strata, but there are {n_strata:,}."
        )
    room = max(_FINE_VALUES // n_columns, min(_FINE_CELLS_A_STRATUM * n_strata, most))
    if len(counts) <= room:
        return TimeCells.starting_at(np.ones(len(counts), bool))
    so_far = np.cumsum(counts)
    by_stratum_end = np.append(so_far[opens][1:], so_far[-1])[np.cumsum(opens) - 1]
    log_events_left = np.log(np.maximum(by_stratum_end - so_far + counts, 1))
    coarseness = 1 / room
    while True:
        bands = np.floor(log_events_left / coarseness)
        starts = opens | np.roll(opens, 1) | (np.diff(bands, prepend=0) != 0)
        if starts.sum() <= room:
            return TimeCells.starting_at(starts, coarseness)
        coarseness *= 1.25


@dataclass(frozen=True)
class RiskSetMeans:
    """Each array has a row for each cell. The last column of X is one of ones."""

    expected: np.ndarray  # the expected events
    means: np.ndarray  # the mean row at risk
    # Under Efron's rule, that mean moves along this direction from one tied event to the next.
    drift: np.ndarray
    # The sums of `_efron_moments`, which say how far.
    drift_moments: np.ndarray
    # The cumulative hazard within the cell before, and the factor to that cell's scale of risks.
    hazard_steps: np.ndarray
    rescaling: np.ndarray

    @classmethod
    def of(
        cls,
        tallied: np.ndarray,
        hazard_before: np.ndarray,
        rescaling: np.ndarray,
        tied_events: np.ndarray | None,
    ) -> RiskSetMeans:
        """From the sums of `Cox.tallies` times X.

        ``rescaling`` is 0 for a stratum's first cell. ``tied_events`` has the count and the weight
        of the events of each cell that is one slot under Efron's rule, and else 0.
        """
        n_cells = len(rescaling)
        sums, at_risk = tallied[:n_cells].copy(), tallied[n_cells : 2 * n_cells].copy()
        hazard_steps = hazard_before - rescaling * np.roll(hazard_before, 1)
        _add_later_cells(sums, at_risk, hazard_steps, rescaling)
        expected = sums[:, -1]
        means = sums / np.where(expected > 0, expected, 1.0)[:, None]
        drift, moments = np.zeros_like(means), np.zeros((n_cells, 4))
        if tied_events is not None:
            ended = tallied[2 * n_cells :]
            totals = np.array([at_risk[:, -1], ended[:, -1]])
            _efron_moments(*np.ascontiguousarray(tied_events), *totals, moments)
            drift = (ended - ended[:, -1:] * means) / (1 + ended[:, -1:] * moments[:, :1])
        return cls(expected, means, drift, moments, hazard_steps, rescaling)

    def absorbed(self, weights: Any = 1.0) -> np.ndarray:
        """An A such that ``A'A`` is the sum, over the events, of their risk sets' squared means.

        The events of each cell count with its entry of ``weights``, which are not negative.
        """
        expected, spread = weights * self.expected, weights * self.drift_moments[:, 1]
        has_events = expected > 0
        of_means = self.means[has_events] * np.sqrt(expected[has_events, None])
        return np.vstack([of_means, self.drift[spread > 0] * np.sqrt(spread[spread > 0, None])])

    def centres(self) -> np.ndarray:
        """What to multiply a row's tallies by, for the sum of the means under its hazard."""
        of_others, of_ended = (self.drift * self.drift_moments[:, [k]] for k in (2, 3))
        earlier = np.zeros_like(self.means)
        _add_earlier_cells(earlier, self.means, of_others, self.hazard_steps, self.rescaling)
        return np.vstack([self.means, earlier - of_others, of_others - of_ended])[:, :-1]


@compiled
def _add_later_cells(
    sums: np.ndarray, at_risk: np.ndarray, hazard_steps: np.ndarray, rescaling: np.ndarray
) -> None:
    """The rows of later cells were at risk throughout a cell too."""
    for cell in range(len(sums) - 1, 0, -1):
        for j in range(sums.shape[1]):
            sums[cell - 1, j] += hazard_steps[cell] * at_risk[cell, j]
            at_risk[cell - 1, j] += rescaling[cell] * at_risk[cell, j]


@compiled
def _add_earlier_cells(
    earlier: np.ndarray,
    means: np.ndarray,
    drifts: np.ndarray,
    hazard_steps: np.ndarray,
    rescaling: np.ndarray,
) -> None:
    for cell in range(1, len(means)):
        for j in range(means.shape[1]):
            carried = rescaling[cell] * (earlier[cell - 1, j] - drifts[cell - 1, j])
            earlier[cell, j] = carried + hazard_steps[cell] * means[cell - 1, j]


@compiled
def _efron_moments(
    counts: np.ndarray, weights: np.ndarray, at_risk: np.ndarray, ended: np.ndarray, out: np.ndarray
) -> None:
    """Moments of ``c = (k / d) / (the risk that the k-th of d tied events sees)``.

    They are its mean, and then three sums of its deviations: squared under the events' weight,
    under the hazard of a row that lives on, and under the hazard of one of the tied rows.
    """
    for cell in range(len(counts)):
        count = counts[cell]
        if count < 2:
            continue
        for step in range(int(count)):
            gone = step / count
            out[cell, 0] += gone / (at_risk[cell] - gone * ended[cell]) / count
        for step in range(int(count)):
            gone, weight = step / count, weights[cell] / count
            risk = at_risk[cell] - gone * ended[cell]
            deviation = gone / risk - out[cell, 0]
            out[cell, 1] += weight * deviation**2
            out[cell, 2] += weight / risk * deviation
            out[cell, 3] += (1 - gone) * weight / risk * deviation
