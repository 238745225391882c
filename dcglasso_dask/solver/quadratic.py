"""The penalised problem with a quadratic loss, restricted to a working set of groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..groups import Groups
from ..penalties.base import Penalty, on_groups


@dataclass
class Iterate:
    """A latent vector and the negative gradient there, on a loss that is given at zero."""

    latent: np.ndarray
    neg_grad: np.ndarray
    neg_grad_at_zero: np.ndarray
    loss_at_zero: float


class NewtonSystem(NamedTuple):
    """Equations on the nonzero groups, whose parts begin at ``firsts``.

    The matrix is the Hessian on ``columns`` plus ``diag(shrink)``, less for each group its
    ``relief`` times the outer product of its part of ``latent``.
    """

    columns: np.ndarray
    firsts: np.ndarray
    latent: np.ndarray
    shrink: np.ndarray
    relief: np.ndarray
    right: np.ndarray


class Quadratic(ABC):
    """Block descent, which crawls where groups are nearly collinear with each other.

    So whenever the sweeps have cost about as much as a Newton step, one is taken. Float32 is too
    coarse for that, so an ``approximate`` model stops there and is ``stalled``.
    """

    sweeps_a_step: int
    approximate = stalled = False

    def __init__(self, hessian: Any, groups: Groups) -> None:
        self.hessian, self.groups = hessian, groups

    @abstractmethod
    def _descend(
        self, at: Iterate, penalty: Penalty, tol: float, max_sweeps: int
    ) -> tuple[int, bool]:
        """Sweep in place; return the number of sweeps, and whether the gap closed."""

    @abstractmethod
    def _newton_direction(self, system: NewtonSystem) -> np.ndarray | None: ...

    def minimise(self, at: Iterate, penalty: Penalty, tol: float, max_sweeps: int) -> int:
        """Move ``at`` to the optimum, and return the number of sweeps."""
        used = 0
        while True:
            sweeps, done = self._descend(
                at, penalty, tol, min(self.sweeps_a_step, max_sweeps - used)
            )
            used += sweeps
            if done or used >= max_sweeps:
                return used
            if self.approximate:
                self.stalled = True
                return used
            for _ in range(5):
                if not self._newton_step(at, penalty):
                    break

    def _newton_step(self, at: Iterate, penalty: Penalty) -> bool:
        """Step on the nonzero groups. Return whether it stopped short to set a group to zero."""
        groups = self.groups
        all_norms = groups.norms(at.latent)
        active = np.flatnonzero(all_norms)
        if not active.size:
            return False
        positions, penalty = groups.latent_positions(active), on_groups(penalty, active)
        sizes, norms, every = groups.sizes[active], all_norms[active], slice(None)
        kinks = penalty.kinks or (np.zeros(len(active), bool), np.zeros(len(active)))
        sticks, pull = (np.repeat(own, sizes) for own in kinks)
        free = ~sticks | (at.latent[positions] != 0)
        sizes = np.add.reduceat(free, np.cumsum(sizes) - sizes, dtype=np.int64)
        positions, sticks, firsts = positions[free], sticks[free], np.cumsum(sizes) - sizes
        columns, latent = groups.columns[positions], at.latent[positions]
        neg_grad, ratio = at.neg_grad[columns], penalty.slope(every, norms) / norms
        shrink = np.repeat(ratio, sizes)
        relief = (ratio - penalty.curvature(every, norms)) / norms**2
        right = neg_grad - shrink * latent - pull[free] * np.sign(latent)
        system = NewtonSystem(columns, firsts, latent, shrink, relief, right)
        if (direction := self._newton_direction(system)) is None:
            return False

        # The step length at which each penalised group or coefficient would pass through zero.
        inward = -np.add.reduceat(direction * latent, firsts) * (penalty.slope(every, 0.0) > 0)
        crossing = np.divide(norms**2, inward, out=np.full(len(norms), np.inf), where=inward > 0)
        crossing, turning = np.repeat(crossing, sizes), sticks & (direction * latent < 0)
        crossing[turning] = np.minimum(crossing[turning], -latent[turning] / direction[turning])
        before = penalty.value(latent, firsts)
        for length in [1.0, *(min(crossing.min(), 0.5) * 0.5 ** np.arange(8))]:
            zeroed = crossing <= length
            change = np.where(zeroed, -latent, length * direction)
            lost = self.hessian @ np.bincount(columns, change, groups.n_features)
            after = penalty.value(latent + change, firsts)
            if change @ (0.5 * lost[columns] - neg_grad) + (after - before) < 1e-15 * before:
                at.latent[positions] += change
                coef = groups.collapse(at.latent[None])[0]
                at.neg_grad[:] = at.neg_grad_at_zero - self.hessian @ coef
                return bool(zeroed.any())
        return False
