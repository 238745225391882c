"""The quadratic on a dense Gram matrix, with each group's diagonal block in its eigenbasis."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..groups import Groups
from ..penalties.base import Penalty
from .descent import descend
from .quadratic import Iterate, NewtonSystem, Quadratic

# Directions of a block with less than this share of its largest curvature count as flat.
FLAT = 1e-12
# Float32 cannot tell a curvature below this share from none, so it is raised to it. The steps are
# then too short, but they lead to the same optimum.
FLAT_IN_FLOAT32 = 1e-5


class DenseQuadratic(Quadratic):
    """With ``factored``, ``hessian`` is a float32 matrix F that stands for ``F @ F.T``.

    ``earlier`` is the same problem with only the first groups, whose eigenbases are then reused.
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
        super().__init__(np.ascontiguousarray(hessian), groups)
        self.factored, self.approximate = factored, hessian.dtype == np.float32
        self._rotates = penalty.kinks is None
        self.sweeps_a_step = 40 + len(groups.columns) // 8
        vector_starts = np.concatenate([[0], np.cumsum(groups.sizes**2)])
        self.values, self.vectors = np.empty(len(groups.columns)), np.empty(vector_starts[-1])
        known = 0
        if isinstance(earlier, DenseQuadratic) and earlier.approximate == self.approximate:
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
            self.hessian, factored, groups.columns, groups.starts,
            self.values, self.vectors, vector_starts,
        )  # fmt: skip

    def _eigenbases(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the diagonal block of each row of ``columns``."""
        if self.factored:
            own = self.hessian[columns]
            blocks = own @ own.transpose(0, 2, 1)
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
        return descend(*self._arrays, penalty, *state, tol, max_sweeps)

    def _newton_direction(self, system: NewtonSystem) -> np.ndarray | None:
        matrix = self.hessian[system.columns].take(system.columns, axis=1)
        matrix[np.diag_indices_from(matrix)] += system.shrink + FLAT * matrix.diagonal()
        parts = pairwise([*system.firsts.tolist(), len(matrix)])
        for (first, stop), relief in zip(parts, system.relief, strict=True):
            own = system.latent[first:stop]
            matrix[first:stop, first:stop] -= relief * np.outer(own, own)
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
