"""The group lasso with a quadratic loss, restricted to a working set of groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..groups import Groups
from .descent import descend

# Directions of a block with less than this share of its largest curvature count as flat.
FLAT = 1e-12
# Float32 cannot tell a curvature below this share from none, so it is raised to it. The steps are
# then too short, but they lead to the same optimum.
FLAT_IN_FLOAT32 = 1e-5


@dataclass
class Iterate:
    """A latent vector and the pull there, on a loss given by its value and pull at zero."""

    latent: np.ndarray
    pull: np.ndarray
    pull_at_zero: np.ndarray
    loss_at_zero: float


class Quadratic:
    """A Gram matrix, with each group's diagonal block in its eigenbasis.

    With ``factored``, ``gram`` is a float32 matrix F that stands for ``F @ F.T``. ``earlier`` is
    the same problem with only the first groups, whose eigenbases are then reused.
    """

    def __init__(
        self,
        gram: np.ndarray,
        groups: Groups,
        *,
        factored: bool = False,
        earlier: Quadratic | None = None,
    ) -> None:
        self.gram, self.factored = np.ascontiguousarray(gram), factored
        self.groups = groups
        self.approximate = gram.dtype == np.float32
        self.stalled = False
        vector_starts = np.concatenate([[0], np.cumsum(groups.sizes**2)])
        self.values, self.vectors = np.empty(len(groups.columns)), np.empty(vector_starts[-1])
        known = 0
        if earlier is not None and earlier.approximate == self.approximate:
            known = len(earlier.groups)
            self.values[: len(earlier.values)] = earlier.values
            self.vectors[: len(earlier.vectors)] = earlier.vectors
        for size in np.unique(groups.sizes[known:]):
            alike = known + np.flatnonzero(groups.sizes[known:] == size)
            positions = groups.starts[alike, None] + np.arange(size)
            self.values[positions], basis = self._eigenbases(groups.columns[positions])
            slots = vector_starts[alike, None] + np.arange(size**2)
            self.vectors[slots] = basis.transpose(0, 2, 1).reshape(len(alike), -1)
        self._arrays = (
            self.gram, factored, groups.columns, groups.starts,
            self.values, self.vectors, vector_starts,
        )  # fmt: skip

    def _eigenbases(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the diagonal block of each row of ``columns``."""
        if self.factored:
            own = self.gram[columns]
            blocks = own @ own.transpose(0, 2, 1)
        else:
            blocks = self.gram[columns[:, :, None], columns[:, None, :]]
        values, basis = np.linalg.eigh(blocks.astype(np.float64))
        if self.approximate:
            values = np.maximum(values, FLAT_IN_FLOAT32 * values[:, -1:])
        return np.where(values > FLAT * values[:, -1:], values, 0.0), basis

    def minimise(
        self, at: Iterate, l1: np.ndarray, l2: np.ndarray, tol: float, max_sweeps: int
    ) -> int:
        """Move ``at`` to the optimum, and return the number of sweeps.

        Block descent crawls where groups are nearly collinear with each other. So whenever the
        sweeps have cost about as much as a Newton step, one is taken. Float32 is too coarse
        for that, so an approximate model stops there and is ``stalled``.
        """
        between_steps = 40 + len(at.latent) // 8
        used = 0
        while True:
            sweeps, done = descend(
                *self._arrays, l1, l2, at.latent, at.pull, at.pull_at_zero, at.loss_at_zero,
                tol, min(between_steps, max_sweeps - used),
            )  # fmt: skip
            used += sweeps
            if done or used >= max_sweeps:
                return used
            if self.approximate:
                self.stalled = True
                return used
            for _ in range(5):
                if not self._newton_step(at, l1, l2):
                    break

    def _newton_step(self, at: Iterate, l1: np.ndarray, l2: np.ndarray) -> bool:
        """Step on the nonzero groups. Return whether it stopped short to set a group to zero."""
        groups = self.groups
        all_norms = groups.norms(at.latent)
        active = np.flatnonzero(all_norms)
        if not active.size:
            return False
        positions = groups.latent_positions(active)
        sizes, norms, l1, l2 = groups.sizes[active], all_norms[active], l1[active], l2[active]
        firsts = np.cumsum(sizes) - sizes
        columns, latent = groups.columns[positions], at.latent[positions]
        gram = self.gram[columns].take(columns, axis=1)
        pull = at.pull[columns]

        shrink = np.repeat(l1 / norms + l2, sizes)
        hessian = gram.copy()
        hessian[np.diag_indices_from(hessian)] += shrink + 1e-12 * gram.diagonal()
        for first, size, scale in zip(firsts, sizes, l1 / norms**3, strict=True):
            part = slice(first, first + size)
            hessian[part, part] -= scale * np.outer(latent[part], latent[part])
        try:
            factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return False
        direction = cho_solve(factor, pull - shrink * latent, check_finite=False)

        # The step length at which each penalised group would pass through zero.
        inward = -np.add.reduceat(direction * latent, firsts) * (l1 > 0)
        crossing = np.divide(norms**2, inward, out=np.full(len(norms), np.inf), where=inward > 0)
        for length in [1.0, *(min(crossing.min(), 0.5) * 0.5 ** np.arange(8))]:
            zeroed = crossing <= length
            change = np.where(np.repeat(zeroed, sizes), -latent, length * direction)
            new_norms = np.sqrt(np.add.reduceat((latent + change) ** 2, firsts))
            rise = change @ (0.5 * (gram @ change) - pull)
            rise += (new_norms - norms) @ (l1 + 0.5 * l2 * (new_norms + norms))
            if rise < 1e-15 * (l1 @ norms):
                at.latent[positions] += change
                at.pull[:] = at.pull_at_zero - self.gram @ groups.collapse(at.latent[None])[0]
                return bool(zeroed.any())
        return False
