"""Cox's proportional hazards. The columns of y are the time, the event, and perhaps the stratum.

Each distinct time of an event in a stratum is a *slot*, and a row belongs to the last slot that it
lived to see. The risk sets follow from sums by slot. Given them, the model is Poisson's with the
cumulative baseline hazard as each row's exposure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..compiling import compiled
from ..errors import InputError
from ..matrices.block import Block, Summable
from .base import LARGEST_ETA, CoupledFamily, Predictors, Terms
from .concordance import concordance
from .elementary import exp
from .keyed_sums import KeyedSums

# An evaluation holds a few arrays of slots by points, and of cells by columns, of these sizes.
_SLOT_VALUES, _CELL_VALUES = 2**22, 2**19
# For the Hessian, slots are joined into *cells* of about equally many events. That overstates it
# a little, and spares an array of slots by columns.
_CELLS_A_STRATUM, _MOST_CELLS = 24, 256
_ROWS_A_CELL = 100
# For standard errors the cells are so fine that they differ from the slots by less than 0.1 %.
_PRECISE_VALUES, _PRECISE_CELLS = 2**23, 4096


def _none() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Cox(CoupledFamily):
    ties: str = "efron"
    # Set by `on`: each slot's stratum and time as one complex number, which sorts by both. A
    # stratum opens with a slot at minus infinity. Then the number and the weight of its events.
    slots: np.ndarray = field(default_factory=_none, repr=False)
    events: np.ndarray = field(default_factory=_none, repr=False)
    # Set by `given`, for each point: the cumulative hazard of a row that is censored in each slot
    # and of one that has its event there, side by side; and the mean log of the events' risk sets.
    hazards: np.ndarray = field(default_factory=_none, repr=False)
    log_risk: np.ndarray = field(default_factory=_none, repr=False)
    fine_cells: bool = False

    name, scale_name, deviance_name = "cox", "the log of the hazard", "partial deviance"
    ratio_name = "the hazard"
    domain, wider = "a time of 0 or more, and an event of 0 or 1", ()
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

    def evidence(self, mean: np.ndarray) -> float:
        return float(mean[1])

    def rarest(self, mean: np.ndarray) -> float:
        return float(mean[1])

    def on(self, rows: Summable) -> Cox:
        found = rows.sum(event_times)
        return Cox(self.ties, found.keys, found.values, fine_cells=self.fine_cells)

    def precise(self) -> Cox:
        return replace(self, fine_cells=True)

    @property
    def max_points(self) -> int:
        return max(_SLOT_VALUES // len(self.slots), 1)

    def _places(self, y: np.ndarray) -> np.ndarray:
        """Twice each row's slot, plus its event."""
        slot = np.searchsorted(self.slots, _keys(y), side="right") - 1
        return 2 * slot + (y[:, 1] > 0)

    def pool(self, block: Block, predictors: Predictors, n_points: int) -> KeyedSums:
        keys, places = np.unique(self._places(block.y), return_inverse=True)
        sums, weights = np.zeros((n_points, len(keys))), np.ascontiguousarray(block.weights)
        for rows, eta in predictors:
            _add_by_place(_risks(eta), weights[rows], places[rows], sums)
        return KeyedSums(keys, sums)

    def given(self, pooled: KeyedSums) -> Cox:
        hazards = np.zeros((len(pooled.values), 2 * len(self.slots)))
        hazards[:, pooled.keys] = pooled.values
        log_risk = np.zeros(len(hazards))
        _accumulate(hazards, *self.events, self.ties == "efron", log_risk)
        return replace(self, hazards=hazards, log_risk=log_risk / (self.events[1].sum() or 1.0))

    def terms(self, y: np.ndarray, eta: np.ndarray) -> Terms:
        """Only the sum of the losses has a meaning."""
        expected, loss = _risks(eta), np.array(eta.T, order="C")
        residual = np.empty_like(loss)
        _terms(self._places(y[:, 0]), self.hazards, self.log_risk, expected, loss, residual)
        return loss.T, residual.T, expected.T

    def _cells(self, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's cell, and the first slot of each cell."""
        opens = self.events[0] == 0
        room = max((_PRECISE_VALUES if self.fine_cells else _CELL_VALUES) // n_columns, 1)
        n_strata = int(opens.sum())
        if self.fine_cells and 2 * n_strata > room:
            raise InputError(
                f"Standard errors for {n_columns - 1:,} columns have room for {room // 2:,} "
                f"strata, but there are {n_strata:,}."
            )
        if n_strata >= room:  # Strata share cells, and the Hessian is overstated more.
            return (np.cumsum(opens) - 1) % room, np.flatnonzero(opens)[:room]
        cuts = _CELLS_A_STRATUM * n_strata
        cuts = max(cuts, _PRECISE_CELLS) if self.fine_cells else min(cuts, _MOST_CELLS)
        cuts = min(cuts, room - n_strata)
        earlier = np.cumsum(self.events[1]) - self.events[1]
        band = np.floor(earlier * cuts / (self.events[1].sum() or 1.0))
        starts = opens | (np.diff(band, prepend=0) > 0)
        return np.cumsum(starts) - 1, np.flatnonzero(starts)

    def _hazard_before(self, firsts: np.ndarray, point: int) -> np.ndarray:
        return self.hazards[point, 2 * firsts - 2] * (self.events[0, firsts] > 0)

    def tallies(
        self, block: Block, eta: np.ndarray, curvature: np.ndarray, point: int, n_columns: int
    ) -> Any:
        """For each cell, its own rows' expected events within it; then for each, their risks."""
        cells, firsts = self._cells(n_columns)
        cell, risk = cells[self._places(block.y) // 2], _risks(eta[:, None])[0]
        within = np.maximum(curvature - risk * self._hazard_before(firsts, point)[cell], 0.0)
        values = np.column_stack([within, risk]) * block.weights[:, None]
        places = np.column_stack([cell, cell + len(firsts)])
        parts = values.ravel(), places.ravel(), 2 * np.arange(len(block) + 1)
        return sparse.csc_array(parts, shape=(2 * len(firsts), len(block)))

    def _expected(self, tallied: np.ndarray, point: int) -> np.ndarray:
        """For each cell, the sums of the columns over all its expected events."""
        firsts = self._cells(tallied.shape[1])[1]
        (expected, risks), before = np.split(tallied.copy(), 2), self._hazard_before(firsts, point)
        for cell in np.flatnonzero(self.events[0, firsts])[::-1].tolist():
            expected[cell - 1] += (before[cell] - before[cell - 1]) * risks[cell]
            risks[cell - 1] += risks[cell]
        return expected

    def absorbed(self, tallied: np.ndarray, point: int) -> np.ndarray:
        expected = self._expected(tallied, point)
        expected = expected[expected[:, -1] > 0]
        return expected / np.sqrt(expected[:, -1:])

    def centres(self, tallied: np.ndarray) -> np.ndarray:
        """Each cell's mean row at risk; then for each, the earlier ones' sum under the hazard."""
        expected, firsts = self._expected(tallied, 0), self._cells(tallied.shape[1])[1]
        means = expected[:, :-1] / np.where(expected[:, -1:] > 0, expected[:, -1:], 1.0)
        earlier, before = np.zeros_like(means), self._hazard_before(firsts, 0)
        for cell in np.flatnonzero(self.events[0, firsts]).tolist():
            earlier[cell] = earlier[cell - 1] + (before[cell] - before[cell - 1]) * means[cell - 1]
        return np.vstack([means, earlier])

    def scores(
        self, block: Block, eta: np.ndarray, terms: Terms, X: np.ndarray, centres: np.ndarray
    ) -> np.ndarray:
        """The score residuals of Lin and Wei (1989)."""
        (_, residual, expected), width = terms, X.shape[1] + 1
        cell = self._cells(width)[0][self._places(block.y) // 2]
        own = residual[:, None] * X - block.y[:, 1:2] * centres[cell]
        return (
            block.weights[:, None] * own + self.tallies(block, eta, expected, 0, width).T @ centres
        )

    def thinning(self, n_rows: int) -> int:
        return max(n_rows // (_ROWS_A_CELL * len(self._cells(1)[1])), 1)

    def joint_metrics(self, block: Block, eta: np.ndarray) -> dict[str, float]:
        y, weights = block.y, block.weights
        if not weights @ y[:, 1]:
            raise InputError("These rows hold no event, so there is nothing to judge a model by.")
        found = concordance(y[:, 0], y[:, 1], _keys(y).real, eta, weights)
        centred, bound = (eta - np.average(eta, weights=weights))[:, None], self.on(block)
        given = bound.given(bound.pool(block, [(slice(None), centred)], 1))
        loss = np.average(given.terms(y[:, None], centred)[0][:, 0], weights=weights)
        return {"concordance": found, "deviance": 2 * loss, "score": found}

    def baseline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stratum, time and cumulative hazard of each event time, at the first point."""
        real = self.events[0] > 0
        return self.slots.real[real], self.slots.imag[real], self.hazards[0, ::2][real]


def _keys(y: np.ndarray) -> np.ndarray:
    keys = np.empty(len(y), complex)
    keys.real, keys.imag = y[:, 2] if y.shape[1] > 2 else 0.0, y[:, 0]
    return keys


def event_times(block: Block) -> KeyedSums:
    keys, weights = _keys(block.y), block.weights
    ended = (block.y[:, 1] > 0) & (weights > 0)
    opening = np.unique(keys.real) + complex(0, -np.inf)
    slots, places = np.unique(np.append(keys[ended], opening), return_inverse=True)
    places = places[: ended.sum()]
    counts = [np.bincount(places, own, len(slots)) for own in (None, weights[ended])]
    return KeyedSums(slots, np.array(counts, dtype=float))


def _risks(eta: np.ndarray) -> np.ndarray:
    """The exponential, with a row for each point."""
    risks = np.array(eta.T, np.float64, order="C")
    _exponentiate(risks.ravel())
    return risks


@compiled
def _exponentiate(values: np.ndarray) -> None:
    for i in range(len(values)):
        bounded = LARGEST_ETA if values[i] > LARGEST_ETA else values[i]
        values[i] = exp(-LARGEST_ETA if bounded < -LARGEST_ETA else bounded)


@compiled
def _add_by_place(
    risks: np.ndarray, weights: np.ndarray, places: np.ndarray, sums: np.ndarray
) -> None:
    for point in range(len(risks)):
        for i in range(len(places)):
            sums[point, max(places[i], 0)] += weights[i] * risks[point, i]


@compiled
def _accumulate(
    table: np.ndarray, counts: np.ndarray, weights: np.ndarray, efron: bool, log_risk: np.ndarray
) -> None:
    """Overwrite the sums of risks with cumulative hazards.

    Tied events count with their mean weight, as in R's survival. Under Efron's rule each in turn
    sees less of the risk of all of them. The logs are taken against those of a perfect model.
    """
    for point in range(len(table)):
        own, later, logs = table[point], 0.0, 0.0
        for slot in range(len(counts) - 1, -1, -1):
            count, ended = counts[slot], own[2 * slot + 1]
            later += own[2 * slot]
            steps = int(count) if efron else min(int(count), 1)
            of_others, of_ended, each = 0.0, 0.0, weights[slot] / max(steps, 1)
            for step in range(steps):
                left = 1.0 - step / count
                risk = later + left * ended
                of_others += each / risk
                of_ended += each * left / risk
                logs += each * math.log(risk / (left * weights[slot]))
            own[2 * slot], own[2 * slot + 1] = of_others, of_ended
            later = later + ended if count else 0.0
        log_risk[point], earlier = logs, 0.0
        for slot in range(len(counts)):
            earlier = earlier if counts[slot] else 0.0
            own[2 * slot + 1] += earlier
            earlier += own[2 * slot]
            own[2 * slot] = earlier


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
