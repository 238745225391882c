"""The penalised problem with a quadratic loss, restricted to a working set of groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..core.groups import Groups
from ..matrices.base import row_slices
from ..penalties.base import Penalty, on_groups
from .descent import descend
from .factor_rows import PackedRows

# A Newton step that stops short to zero a group is followed by another, up to this many in a row.
_MAX_NEWTON_STEPS = 5
# Shorter steps that the line search tries, each half the last, before it leaves it to the sweeps.
_MAX_HALVINGS = 8


@dataclass
class Iterate:
    """A latent vector and its negative gradient, with the quadratic's terms at zero."""

    latent: np.ndarray
    neg_grad: np.ndarray
    neg_grad_at_zero: np.ndarray
    loss_at_zero: float


class NewtonSystem(NamedTuple):
    """The Newton equations on the nonzero groups, whose parts begin at ``firsts``.

    The matrix is the Hessian on ``columns`` plus that of the penalty: ``diag(shrink)``, less a
    rank-one term for each group. That term is the group's entry of ``rank_one`` times the outer
    product of its part of ``latent``. ``right`` is the objective's negative gradient.
    """

    columns: np.ndarray
    firsts: np.ndarray
    latent: np.ndarray
    shrink: np.ndarray
    rank_one: np.ndarray
    right: np.ndarray


class Quadratic(ABC):
    """Minimises a quadratic loss plus a penalty, by block descent and occasional Newton steps.

    Block descent crawls where groups are nearly collinear with each other. So whenever the sweeps
    have cost about as much as a Newton step, one is taken. A float32 Hessian is too coarse for
    that: the model is then ``approximate``, and stops there as ``stalled``.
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
            for _ in range(_MAX_NEWTON_STEPS):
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
        sizes, norms = groups.sizes[active], all_norms[active]
        every = slice(None)
        # A coefficient that sticks at zero, under an l1 term or a sign, is left out while there.
        kinks = penalty.kinks or (np.zeros(len(active), bool), np.zeros(len(active)))
        sticks, l1_slope = (np.repeat(by_group, sizes) for by_group in kinks)
        free = ~sticks | (at.latent[positions] != 0)
        sizes = np.add.reduceat(free, np.cumsum(sizes) - sizes, dtype=np.int64)
        positions, sticks, firsts = positions[free], sticks[free], np.cumsum(sizes) - sizes
        columns, latent = groups.columns[positions], at.latent[positions]
        neg_grad, ratio = at.neg_grad[columns], penalty.slope(every, norms) / norms
        shrink = np.repeat(ratio, sizes)
        rank_one = (ratio - penalty.curvature(every, norms)) / norms**2
        right = neg_grad - shrink * latent - l1_slope[free] * np.sign(latent)
        system = NewtonSystem(columns, firsts, latent, shrink, rank_one, right)
        if (direction := self._newton_direction(system)) is None:
            return False

        # The step length at which each penalised group or coefficient would pass through zero.
        inward = -np.add.reduceat(direction * latent, firsts) * (penalty.slope(every, 0.0) > 0)
        crossing = np.divide(norms**2, inward, out=np.full(len(norms), np.inf), where=inward > 0)
        crossing, turning = np.repeat(crossing, sizes), sticks & (direction * latent < 0)
        crossing[turning] = np.minimum(crossing[turning], -latent[turning] / direction[turning])
        before = penalty.value(latent, firsts)
        for length in [1.0, *(min(crossing.min(), 0.5) * 0.5 ** np.arange(_MAX_HALVINGS))]:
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


# Directions of a block with less than this share of its largest curvature count as flat.
FLAT = 1e-12
# Float32 cannot tell a curvature below this share from none, so it is raised to it. The steps are
# then too short, but they lead to the same optimum.
FLAT_IN_FLOAT32 = 1e-5
# The cost of a Newton step, in sweeps. Factorising is cubic in the columns and a sweep quadratic,
# so the cost grows by one sweep for every so many columns.
_LEAST_SWEEPS_A_STEP = 40
_COLUMNS_A_SWEEP = 8
# From this many levels on, `update_factor` is quicker than finding and using an eigenbasis.
_LARGE_FACTOR = 40


class DenseQuadratic(Quadratic):
    """A `Quadratic` on a dense Hessian. Each group is updated in the eigenbasis of its block.

    A large factor needs none.

    With ``factored``, ``hessian`` is a float32 matrix F that stands for ``F @ F.T``. ``earlier`` is
    the same problem with only the first groups, whose eigenbases are then reused.
    """

    def __init__(
        self,
        hessian: Any,
        groups: Groups,
        penalty: Penalty,
        *,
        factored: bool = False,
        earlier: Any = None,
    ) -> None:
        is_packed = isinstance(hessian, PackedRows)
        super().__init__(hessian if is_packed else np.ascontiguousarray(hessian), groups)
        self.factored, self.approximate = factored, hessian.dtype == np.float32
        self._rotates = penalty.kinks is None
        self.sweeps_a_step = _LEAST_SWEEPS_A_STEP + len(groups.columns) // _COLUMNS_A_SWEEP
        known, self.vector_starts = 0, np.zeros(1, np.int64)
        if isinstance(earlier, DenseQuadratic) and earlier.approximate == self.approximate:
            known, self.vector_starts = len(earlier.groups), earlier.vector_starts
        large = known + np.flatnonzero(groups.sizes[known:] >= _LARGE_FACTOR)
        factors = {g: found for g in large.tolist() if (found := self._as_factor(groups[g]))}
        is_factor = np.isin(np.arange(len(groups)), list(factors))
        lengths = np.where(is_factor, groups.sizes, groups.sizes**2)[known:]
        starts = np.append(self.vector_starts, self.vector_starts[-1] + np.cumsum(lengths))
        self.values, self.vectors = np.empty(len(groups.columns)), np.empty(starts[-1])
        if known:
            self.values[: len(earlier.values)] = earlier.values
            self.vectors[: len(earlier.vectors)] = earlier.vectors
        for g, (diagonal, means) in factors.items():
            self.values[groups.starts[g] : groups.starts[g + 1]] = diagonal
            self.vectors[starts[g] : starts[g + 1]] = means
        others = known + np.flatnonzero(~is_factor[known:])
        for size in np.unique(groups.sizes[others]):
            alike = others[groups.sizes[others] == size]
            positions = groups.starts[alike, None] + np.arange(size)
            self.values[positions], basis = self._eigenbases(groups.columns[positions])
            slots = starts[alike, None] + np.arange(size**2)
            self.vectors[slots] = basis.transpose(0, 2, 1).reshape(len(alike), -1)
        self.vector_starts = starts
        self._arrays = (
            self.hessian, factored, groups.columns, groups.starts, self.values, self.vectors, starts
        )  # fmt: skip

    def _as_factor(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Write a block as ``diag(diagonal) - outer(means, means)``, if it is a factor's."""
        if self.approximate:
            return None
        block = self.hessian[columns].take(columns, axis=1)
        # Three entries off the diagonal tell one mean, and its row then tells the others.
        a, b, c = np.argsort(block.diagonal())[-3:]
        if max(block[a, b], block[a, c], block[b, c]) >= 0:
            return None
        mean = np.sqrt(-block[a, b] * block[a, c] / block[b, c])
        means = -block[a] / mean
        means[a] = mean
        block += np.outer(means, means)
        diagonal = block.diagonal().copy()
        np.fill_diagonal(block, 0.0)
        root = np.sqrt(diagonal.clip(0))
        return (diagonal, means) if (np.abs(block) <= FLAT * np.outer(root, root)).all() else None

    def _eigenbases(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the diagonal block of each row of ``columns``."""
        if self.factored:
            rows = self.hessian
            take = rows.decoded if isinstance(rows, PackedRows) else rows.__getitem__
            batches = row_slices(len(columns), 4 * columns.shape[1] * rows.shape[1], 1)
            factors = (take(columns[batch]) for batch in batches)
            blocks = np.concatenate([factor @ factor.transpose(0, 2, 1) for factor in factors])
        else:
            blocks = self.hessian[columns[:, :, None], columns[:, None, :]]
        if not self._rotates:
            return _bounding_diagonals(blocks.astype(np.float64))
        values, basis = np.linalg.eigh(blocks.astype(np.float64))
        if self.approximate:
            values = np.maximum(values, FLAT_IN_FLOAT32 * values[:, -1:])
        return np.where(values > FLAT * values[:, -1:], values, 0.0), basis

    def _descend(
        self, at: Iterate, penalty: Penalty, tol: float, max_sweeps: int
    ) -> tuple[int, bool]:
        state = at.latent, at.neg_grad, at.neg_grad_at_zero, at.loss_at_zero
        moved = np.zeros(self.hessian.shape[1], self.hessian.dtype)
        return descend(*self._arrays, moved, penalty, *state, tol, max_sweeps)

    def _newton_direction(self, system: NewtonSystem) -> np.ndarray | None:
        matrix = self.hessian[system.columns].take(system.columns, axis=1)
        matrix[np.diag_indices_from(matrix)] += system.shrink + FLAT * matrix.diagonal()
        parts = pairwise([*system.firsts.tolist(), len(matrix)])
        for (first, stop), rank_one in zip(parts, system.rank_one, strict=True):
            part = system.latent[first:stop]
            matrix[first:stop, first:stop] -= rank_one * np.outer(part, part)
        try:
            factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return None
        return cho_solve(factor, system.right, check_finite=False)


def _bounding_diagonals(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a penalty on single coefficients: the multiple of its diagonal that bounds each block."""
    diagonal = np.maximum(np.einsum("gii->gi", blocks), 0.0)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    largest = np.linalg.eigvalsh(blocks / root[:, :, None] / root[:, None])[:, -1:]
    return diagonal * largest, np.broadcast_to(np.eye(blocks.shape[1]), blocks.shape)
