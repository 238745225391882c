"""Cox's proportional hazards. The columns of y are the time and the event, and perhaps the stratum
and then the time of entry.

Each distinct time of an event in a stratum is a *slot*, and a row belongs to the last slot that it
lived to see. The risk sets follow from sums by slot. Given them, the model is Poisson's with the
cumulative baseline hazard as each row's exposure.

A row that enters late counts as itself from the start, less a copy that is censored at its entry.
Every sum over the rows is linear in them, so it takes the copies with negative weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.numba_options import compiled
from ..errors import InputError
from ..matrices.block import Block, Summable
from .base import LARGEST_ETA, CoupledFamily, LossTerms, Predictors
from .concordance import concordance
from .risk_sets import (
    NO_SCALE,
    KeyedSums,
    RiskSetMeans,
    RiskSums,
    TimeCells,
    coarse_cells,
    fine_cells,
    most_strata,
    risks,
)

# An evaluation holds a few arrays of slots by points, of this size.
_SLOT_VALUES = 2**22
# A sample for a Hessian keeps this many rows for each cell.
_ROWS_PER_CELL = 100
# Times that differ by less than this share are tied, as in R's survival: they came from arithmetic.
TIME_TOLERANCE = 1.5e-8
# With cells coarser than this, standard errors can be a percent off.
_COARSE_FOR_ERRORS = 0.1


def _none() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Cox(CoupledFamily):
    """Cox's (1972) partial likelihood, with ties by the rule of Efron (1977) or Breslow (1974).

    A *slot* is one distinct event time of one stratum. An evaluation takes two passes: the first
    adds up the rows' risks by slot, which gives the cumulative hazard, and the second uses that for
    each row's loss and residual.
    """

    ties: str = "efron"
    # Set by `bound_to`: each slot's stratum and time as one complex number, which sorts by both. A
    # stratum opens with a slot at minus infinity. Then the number and the weight of its events.
    slots: np.ndarray = field(default_factory=_none, repr=False)
    events: np.ndarray = field(default_factory=_none, repr=False)
    # Set by `given`, for each point: the cumulative hazard of a row that is censored in each slot
    # and of one that has its event there, side by side; and the mean log of the events' risk sets.
    hazards: np.ndarray = field(default_factory=_none, repr=False)
    log_risk: np.ndarray = field(default_factory=_none, repr=False)
    # Empty, unless some risks are too large or small for a float. Then for each point and slot,
    # the log of the unit in which its risks are counted, and by whose inverse its hazard is.
    log_scales: np.ndarray = field(default_factory=_none, repr=False)
    fine_cells: bool = False

    name = "cox"
    takes_strata = counts_events = True
    domain = (
        "a time of 0 or more, and an event of 0 or 1. If the event has another code, name that "
        "with --event-value (event_value)"
    )
    wider = ()
    rarest_name, lack = "the event", "hold no event"

    @property
    def y_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def y_form(self) -> str:
        return "two columns, the time and the event (--target TIME --event COLUMN)"

    @property
    def parameters(self) -> dict[str, Any]:
        return {"ties": self.ties}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: np.ndarray) -> Any:
        return 0.0

    def outside(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([y[:, 0] < 0, np.abs(y[:, 1] * (y[:, 1] - 1)) > 0])

    def needed_outcomes(self, y: np.ndarray) -> np.ndarray:
        return y[:, 1:2] > 0

    def evidence(self, mean: np.ndarray) -> float:
        return float(mean[1])

    def rarest(self, mean: np.ndarray) -> float:
        return float(mean[1])

    def bound_to(self, rows: Summable) -> Cox:
        found = rows.sum(event_times)
        firsts = np.flatnonzero(_starts_a_time(found.keys))
        events = np.add.reduceat(found.values, firsts, axis=1)
        return Cox(self.ties, found.keys[firsts], events, fine_cells=self.fine_cells)

    def precise(self) -> Cox:
        return replace(self, fine_cells=True)

    def can_be_precise(self, n_columns: int) -> bool:
        return bool(np.count_nonzero(self.events[0] == 0) <= most_strata(n_columns))

    @property
    def max_points(self) -> int:
        return max(_SLOT_VALUES // len(self.slots), 1)

    def _places(self, y: np.ndarray) -> np.ndarray:
        """Twice each row's slot, plus its event."""
        return 2 * last_slots(self.slots, _keys(y)) + (y[:, 1] > 0)

    def pool(self, block: Block, predictors: Predictors, n_points: int) -> RiskSums:
        places, weights = self._places(block.y)[None], block.weights[None]
        if (copies := _at_entry(block.y)) is not None:
            places, weights = np.vstack([places, self._places(copies)]), weights * [[1], [-1]]
        return RiskSums.of(places, weights, predictors, n_points)

    def given(self, pooled: RiskSums) -> Cox:
        hazards, log_scales = np.zeros((len(pooled.values), 2 * len(self.slots))), _none()
        hazards[:, pooled.keys] = pooled.values
        if pooled.log_scales is not None:
            by_place = np.full_like(hazards, NO_SCALE)
            by_place[:, pooled.keys] = pooled.log_scales
            log_scales = np.maximum(by_place[:, ::2], by_place[:, 1::2])
            _largest_at_risk(log_scales, self.events[0])
            hazards *= np.exp(by_place - log_scales.repeat(2, axis=1))
        log_risk = np.zeros(len(hazards))
        _accumulate(hazards, log_scales, *self.events, self.ties == "efron", log_risk)
        log_risk /= self.events[1].sum() or 1.0
        return replace(self, hazards=hazards, log_risk=log_risk, log_scales=log_scales)

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        """Only the sum of the losses has a meaning."""
        loss, residual, expected = self._terms_from_start(y[:, 0], eta)
        if (copies := _at_entry(y[:, 0])) is not None:
            before_entry = np.minimum(self._terms_from_start(copies, eta)[2], expected)
            residual += before_entry
            expected -= before_entry
        return loss, residual, expected

    def _terms_from_start(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        places, loss = self._places(y), np.array(eta.T, order="C")
        if self.log_scales.size:
            loss -= self.log_scales[:, places // 2]
        expected, residual = risks(loss), np.empty_like(loss)
        _terms(places, self.hazards, self.log_risk, expected, loss, residual)
        return loss.T, residual.T, expected.T

    @cached_property
    def _cells_by_width(self) -> dict[int, TimeCells]:
        return {}

    def _cells(self, n_columns: int) -> TimeCells:
        if n_columns not in self._cells_by_width:
            counts, weights = self.events
            self._cells_by_width[n_columns] = (
                fine_cells(counts, n_columns)
                if self.fine_cells
                else coarse_cells(counts, weights, n_columns)
            )
        return self._cells_by_width[n_columns]

    def imprecision(self, n_columns: int) -> str:
        if self._cells(n_columns).coarseness < _COARSE_FOR_ERRORS:
            return ""
        return (
            "With so many strata and columns, events at nearby times share the mean of their risk "
            "sets, so the standard errors may be a few percent off."
        )

    def _log_scales_at(self, slots: np.ndarray, point: int) -> np.ndarray:
        return self.log_scales[point, slots] if self.log_scales.size else np.zeros(len(slots))

    def _rescaling(self, slots: np.ndarray, earlier: np.ndarray, point: int) -> np.ndarray:
        """From the unit of risk of some slots to that of earlier ones; 0 where a stratum opens."""
        fall = self._log_scales_at(slots, point) - self._log_scales_at(earlier, point)
        return np.exp(np.minimum(fall, 0.0)) * (self.events[0, slots] > 0)

    def _hazard_before(self, slots: np.ndarray, point: int) -> np.ndarray:
        return self.hazards[point, 2 * slots - 2] * self._rescaling(slots, slots - 1, point)

    def tallies(
        self, block: Block, eta: np.ndarray, curvature: np.ndarray, point: int, n_columns: int
    ) -> Any:
        """By cell: its own rows' expected events within it, and then their risks.

        For standard errors, the risks of the rows that have their event there come third.
        """
        if (copies := _at_entry(block.y)) is None:
            return self._tallies_from_start(block, eta, curvature, point, n_columns)
        places = self._places(copies)
        risk = risks(eta - self._log_scales_at(places // 2, point))
        before_entry = risk * self.hazards[point, places]
        whole = self._tallies_from_start(block, eta, curvature + before_entry, point, n_columns)
        early = self._tallies_from_start(
            replace(block, y=copies), eta, before_entry, point, n_columns
        )
        return whole - early

    def _tallies_from_start(
        self, block: Block, eta: np.ndarray, curvature: np.ndarray, point: int, n_columns: int
    ) -> Any:
        cells = self._cells(n_columns)
        slot = self._places(block.y) // 2
        cell = cells.of_slot[slot]
        # Where strata share cells, each keeps its own unit of risk.
        first = cells.first_slots[cell]
        scaled_as = np.where(self.slots.real[first] == self.slots.real[slot], first, slot)
        risk = risks(eta - self._log_scales_at(scaled_as, point))
        within = np.maximum(curvature - risk * self._hazard_before(first, point), 0.0)
        kinds = [within, risk, risk * block.y[:, 1]] if self.fine_cells else [within, risk]
        values = np.column_stack(kinds) * block.weights[:, None]
        places = cell[:, None] + len(cells) * np.arange(len(kinds))
        parts = values.ravel(), places.ravel(), len(kinds) * np.arange(len(block) + 1)
        return sparse.csc_array(parts, shape=(len(kinds) * len(cells), len(block)))

    def _risk_set_means(self, tallied: np.ndarray, point: int) -> RiskSetMeans:
        firsts, tied_events = self._cells(tallied.shape[1]).first_slots, None
        if self.fine_cells and self.ties == "efron":
            is_one_slot = np.diff(firsts, append=len(self.slots)) == 1
            tied_events = self.events[:, firsts] * is_one_slot
        rescaling = self._rescaling(firsts, np.roll(firsts, 1), point)
        return RiskSetMeans.of(tallied, self._hazard_before(firsts, point), rescaling, tied_events)

    def absorbed(self, by_intercept: np.ndarray, tallied: Any, point: int) -> np.ndarray:
        return self._risk_set_means(tallied, point).absorbed()[:, :-1]

    def risk_sets_by_cell(self, tallied: np.ndarray) -> tuple[RiskSetMeans, np.ndarray]:
        """At the first point, the means of the risk sets and the first time of each cell."""
        times = self.slots.imag[self._cells(tallied.shape[1]).first_slots]
        return self._risk_set_means(tallied, 0), times

    def cell_of(self, y: np.ndarray, n_columns: int) -> np.ndarray:
        return self._cells(n_columns).of_slot[self._places(y) // 2]

    def centres(self, tallied: np.ndarray) -> np.ndarray:
        return self._risk_set_means(tallied, 0).centres()

    def scores(
        self,
        block: Block,
        eta: np.ndarray,
        terms: LossTerms,
        X: np.ndarray,
        centres: np.ndarray,
        n_columns: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score residuals of Lin and Wei (1989), with Efron's ties as in R's survival."""
        _, residual, expected = terms
        cell = self.cell_of(block.y, n_columns)
        observed = residual[:, None] * X - block.y[:, 1:2] * centres[cell]
        under_hazard = self.tallies(block, eta, expected, 0, n_columns).T @ centres
        hazard = block.weights * expected
        centred = X - under_hazard / np.where(hazard > 0, hazard, 1.0)[:, None]
        return block.weights[:, None] * observed + under_hazard, centred

    def thinning(self, n_rows: int) -> int:
        return max(n_rows // (_ROWS_PER_CELL * len(self._cells(1))), 1)

    def joint_metrics(self, block: Block, eta: np.ndarray) -> dict[str, float]:
        y, weights = block.y, block.weights
        if not weights @ y[:, 1]:
            raise InputError("These rows hold no event, so there is nothing to judge a model by.")
        time_ranks, entry_ranks = ranks_of_times(y)
        found = concordance(time_ranks, y[:, 1], _keys(y).real, eta, weights, entry_ranks)
        centred, bound = (eta - np.average(eta, weights=weights))[:, None], self.bound_to(block)
        given = bound.given(bound.pool(block, [(slice(None), centred)], 1))
        loss = np.average(given.terms(y[:, None], centred)[0][:, 0], weights=weights)
        return {"concordance": found, "deviance": 2 * loss, "score": found}

    def baseline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stratum, time and log cumulative hazard of each event time, at the first point."""
        real = np.flatnonzero(self.events[0])
        log_hazard = np.log(self.hazards[0, 2 * real]) - self._log_scales_at(real, 0)
        return self.slots.real[real], self.slots.imag[real], log_hazard


def last_slots(slots: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The last of the slots that each key reaches. Both are complex: a stratum and a time."""
    reached = keys.copy()
    reached.imag *= 1 + TIME_TOLERANCE
    return np.searchsorted(slots, reached, side="right") - 1


@dataclass(frozen=True)
class BaselineHazard:
    """A fit's cumulative hazard, as its log after each event time of each stratum, in order."""

    stratum: np.ndarray
    time: np.ndarray
    values: np.ndarray
    # Every stratum of the fit, with or without events.
    strata: np.ndarray

    def log_hazard(self, stratum: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The value at each pair, broadcast together. It is NaN in a new stratum."""
        # Complex numbers sort by their real part first, so one key orders by stratum and then time.
        keys = np.empty(len(self.time), complex)
        keys.real, keys.imag = self.stratum, self.time
        with np.errstate(over="ignore"):
            if (self.time == self.time.astype(np.float32)).all():  # A float32 0.3 lies above 0.3.
                time = time.astype(np.float32).astype(np.float64)
        wanted = np.empty(np.broadcast_shapes(stratum.shape, time.shape), complex)
        wanted.real, wanted.imag = stratum, time
        last = last_slots(keys, wanted)
        has_begun = (last >= 0) & (keys.real[last] == wanted.real)
        found = np.where(has_begun, self.values[last], -np.inf)
        return np.where(np.isin(wanted.real, self.strata), found, np.nan)


def _starts_a_time(keys: np.ndarray) -> np.ndarray:
    """A mask of the sorted keys that are not tied with the key before them."""
    is_later = keys.imag[1:] > keys.imag[:-1] * (1 + TIME_TOLERANCE)
    return np.append(True, is_later | (keys.real[1:] != keys.real[:-1]))


def _keys(y: np.ndarray) -> np.ndarray:
    keys = np.empty(len(y), complex)
    keys.real, keys.imag = y[:, 2] if y.shape[1] > 2 else 0.0, y[:, 0]
    return keys


def _at_entry(y: np.ndarray) -> np.ndarray | None:
    """The y of copies of the rows that are censored at their entry; None if they have none."""
    return np.column_stack([y[:, 3], np.zeros(len(y)), y[:, 2]]) if y.shape[1] > 3 else None


def ranks_of_times(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows' times and entries by stratum and then time, with one number for a tie."""
    copies = _at_entry(y)
    keys = _keys(y) if copies is None else np.append(_keys(y), _keys(copies))
    distinct, places = np.unique(keys, return_inverse=True)
    ranks = np.cumsum(_starts_a_time(distinct), dtype=float)[places]
    return ranks[: len(y)], np.zeros(len(y)) if copies is None else ranks[len(y) :]


def event_times(block: Block) -> KeyedSums:
    keys, weights = _keys(block.y), block.weights
    ended = (block.y[:, 1] > 0) & (weights > 0)
    opening = np.unique(keys.real) + complex(0, -np.inf)
    slots, places = np.unique(np.append(keys[ended], opening), return_inverse=True)
    places = places[: ended.sum()]
    counts = [np.bincount(places, weight, len(slots)) for weight in (None, weights[ended])]
    return KeyedSums(slots, np.array(counts, dtype=float))


@compiled
def _largest_at_risk(log_scales: np.ndarray, counts: np.ndarray) -> None:
    """Raise each slot's scale to that of the later slots of its stratum."""
    for point in range(len(log_scales)):
        for slot in range(len(counts) - 1, 0, -1):
            if counts[slot] and log_scales[point, slot] > log_scales[point, slot - 1]:
                log_scales[point, slot - 1] = log_scales[point, slot]


@compiled
def _accumulate(
    table: np.ndarray,
    log_scales: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    efron: bool,
    log_risk: np.ndarray,
) -> None:
    """Overwrite the sums of risks with cumulative hazards.

    Tied events count with their mean weight, as in R's survival. Under Efron's rule each in turn
    sees less of the risk of all of them. The logs are taken against those of a perfect model.
    """
    for point in range(len(table)):
        sums, later, logs = table[point], 0.0, 0.0
        for slot in range(len(counts) - 1, -1, -1):
            count, ended = counts[slot], sums[2 * slot + 1]
            later = max(later + sums[2 * slot], 0.0)  # Late entries leave rounding error.
            steps = int(count) if efron else min(int(count), 1)
            of_others, of_ended, each = 0.0, 0.0, weights[slot] / max(steps, 1)
            for step in range(steps):
                left = 1.0 - step / count
                risk = later + left * ended
                of_others += each / risk
                of_ended += each * left / risk
                logs += each * math.log(risk / (left * weights[slot]))
            sums[2 * slot], sums[2 * slot + 1] = of_others, of_ended
            later = later + ended if count else 0.0
            if count and len(log_scales):
                later *= math.exp(log_scales[point, slot] - log_scales[point, slot - 1])
        log_risk[point], earlier = logs, 0.0
        for slot in range(len(counts)):
            earlier = earlier if counts[slot] else 0.0
            if counts[slot] and len(log_scales):
                earlier *= math.exp(log_scales[point, slot] - log_scales[point, slot - 1])
            sums[2 * slot + 1] += earlier
            earlier += sums[2 * slot]
            sums[2 * slot] = earlier


@compiled
def _terms(
    places: np.ndarray,
    hazards: np.ndarray,
    log_risk: np.ndarray,
    risks: np.ndarray,
    eta: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Overwrite the ``risks`` with the expected events, and ``eta`` with the loss."""
    for point in range(len(eta)):
        for i in range(len(places)):
            event = float(places[i] & 1)
            risks[point, i] *= hazards[point, max(places[i], 0)]
            residual[point, i] = event - risks[point, i]
            eta[point, i] = event * (log_risk[point] - min(eta[point, i], LARGEST_ETA))
