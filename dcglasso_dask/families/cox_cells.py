"""The means of the columns over Cox's risk sets, which Hessians and score residuals need.

They would take an array of slots by columns, so consecutive slots are joined into *cells*. For a
Newton step a few cells will do. For standard errors each slot is a cell, as far as memory allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..compiling import compiled
from ..errors import InputError

# For Newton steps: the most values of cells by columns, and the cells that are worth having.
_COARSE_VALUES = 2**19
_CELLS_A_STRATUM, _MOST_CELLS = 24, 256
# For standard errors: the usual number of values, and the most, which many strata may take.
_FINE_VALUES, _MOST_FINE_VALUES = 2**21, 2**23
_FINE_CELLS_A_STRATUM = 200


@dataclass(frozen=True)
class Cells:
    of_slot: np.ndarray
    first_slots: np.ndarray
    # No cell holds more than about this share of the events that its stratum has left.
    coarseness: float = 0.0

    @classmethod
    def starting_at(cls, starts: np.ndarray, coarseness: float = 0.0) -> Cells:
        return cls(np.cumsum(starts) - 1, np.flatnonzero(starts), coarseness)

    def __len__(self) -> int:
        return len(self.first_slots)


def coarse_cells(counts: np.ndarray, weights: np.ndarray, n_columns: int) -> Cells:
    """Cells of about equal weight, from each slot's events. They overstate the Hessian a little."""
    opens, room = counts == 0, max(_COARSE_VALUES // n_columns, 1)
    n_strata = int(opens.sum())
    if n_strata >= room:  # Strata share cells, and the Hessian is overstated more.
        return Cells((np.cumsum(opens) - 1) % room, np.flatnonzero(opens)[:room])
    cuts = min(_CELLS_A_STRATUM * n_strata, _MOST_CELLS, room - n_strata)
    earlier = np.cumsum(weights) - weights
    band = np.floor(earlier * cuts / (weights.sum() or 1.0))
    return Cells.starting_at(opens | (np.diff(band, prepend=0) > 0))


def most_strata(n_columns: int) -> int:
    """For fine cells, of which a stratum needs two."""
    return _MOST_FINE_VALUES // n_columns // 2


def fine_cells(counts: np.ndarray, n_columns: int) -> Cells:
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
        return Cells.starting_at(np.ones(len(counts), bool))
    so_far = np.cumsum(counts)
    by_stratum_end = np.append(so_far[opens][1:], so_far[-1])[np.cumsum(opens) - 1]
    log_events_left = np.log(np.maximum(by_stratum_end - so_far + counts, 1))
    coarseness = 1 / room
    while True:
        bands = np.floor(log_events_left / coarseness)
        starts = opens | np.roll(opens, 1) | (np.diff(bands, prepend=0) != 0)
        if starts.sum() <= room:
            return Cells.starting_at(starts, coarseness)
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

    def absorbed(self) -> np.ndarray:
        """An A such that ``A'A`` is the sum, over the events, of their risk sets' squared means."""
        has_events, spread = self.expected > 0, self.drift_moments[:, 1]
        of_means = self.means[has_events] * np.sqrt(self.expected[has_events, None])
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
