"""Block descent on a `SparseHessian`, compiled.

A group's block is taken as a diagonal less the outer product of its first means. For a categorical
term with one output that is exact, and otherwise it bounds the block. So no step needs
levels × levels values.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ..core.groups import Groups
from ..core.numba_options import compiled
from ..penalties.base import N_SUMS, Penalty
from .descent import ROUNDING, gap_and_penalty, gap_target, update_factor
from .hessians import Hessian, SparseHessian, conjugate_gradients
from .quadratic import DenseQuadratic, Iterate, NewtonSystem, Quadratic

# Sweeps that cost about as much as a Newton step by conjugate gradients.
_SWEEPS_A_STEP = 6
# The Newton equations are solved only roughly, as more steps follow.
_NEWTON_TOL = 1e-2


class SparseQuadratic(Quadratic):
    """A `Quadratic` on a sparse Hessian, with Newton steps by conjugate gradients."""

    hessian: SparseHessian
    sweeps_a_step = _SWEEPS_A_STEP

    def __init__(self, hessian: SparseHessian, groups: Groups) -> None:
        super().__init__(hessian, groups)
        products = hessian.products
        self._rows = (
            products.indptr.astype(np.int64),
            products.indices.astype(np.int32),
            products.data,
        )
        self._means = np.ascontiguousarray(hessian.means)
        self._diagonal = np.zeros(len(groups.columns))
        owner = np.full(groups.n_features, -1)
        _bound_blocks(*self._rows, groups.columns, groups.starts, owner, self._diagonal)

    def _descend(
        self, at: Iterate, penalty: Penalty, tol: float, max_sweeps: int
    ) -> tuple[int, bool]:
        groups = self.groups
        room, sums = np.empty((3, groups.sizes.max())), np.empty((len(groups), N_SUMS))
        for sweeps in range(1, max_sweeps + 1):
            _sweep(
                *self._rows, self._means, self._diagonal, groups.columns, groups.starts,
                penalty, at.latent, at.neg_grad, *room, np.zeros(len(self._means)),
            )  # fmt: skip
            explained = at.latent @ (at.neg_grad_at_zero + at.neg_grad)[groups.columns]
            loss = max(at.loss_at_zero - 0.5 * explained, 0.0)
            gap, value = gap_and_penalty(
                penalty, at.latent, at.neg_grad, groups.columns, groups.starts,
                np.arange(len(groups)), sums, loss, loss,
            )  # fmt: skip
            if gap <= gap_target.py_func(tol, loss, value) + ROUNDING * at.loss_at_zero:
                return sweeps, True
        return max_sweeps, False

    def _newton_direction(self, system: NewtonSystem) -> np.ndarray:
        columns, firsts = system.columns, system.firsts
        sizes = np.diff(firsts, append=len(columns))

        def times(x: np.ndarray) -> np.ndarray:
            product = (self.hessian @ np.bincount(columns, x, self.groups.n_features))[columns]
            along = np.repeat(system.rank_one * np.add.reduceat(system.latent * x, firsts), sizes)
            return product + system.shrink * x - along * system.latent

        diagonal = self.hessian.diagonal()[columns] + system.shrink * np.repeat(sizes > 1, sizes)
        return conjugate_gradients(times, system.right, diagonal, _NEWTON_TOL)


def quadratic_on(hessian: Hessian, groups: Groups, penalty: Penalty) -> Quadratic:
    """Return the block descent whose kernels read this Hessian's storage."""
    if hessian.is_sparse:
        return SparseQuadratic(cast(SparseHessian, hessian), groups)
    return DenseQuadratic(hessian.unwrapped, groups, penalty)


@compiled
def _bound_blocks(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    owner: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Gershgorin's bound: the sum of the sizes of a row's entries within its group."""
    for g in range(len(starts) - 1):
        for i in range(starts[g], starts[g + 1]):
            owner[columns[i]] = g
        for i in range(starts[g], starts[g + 1]):
            for j in range(indptr[columns[i]], indptr[columns[i] + 1]):
                diagonal[i] += abs(values[j]) if owner[indices[j]] == g else 0.0


@compiled
def _sweep(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    all_means: np.ndarray,
    diagonal: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    penalty: Penalty,
    latent: np.ndarray,
    neg_grad: np.ndarray,
    target: np.ndarray,
    new: np.ndarray,
    of_group: np.ndarray,
    drift: np.ndarray,
) -> None:
    """Minimise over each group in turn."""
    means = all_means[0]  # The gradient lacks `drift` times all of them until the sweep ends.
    for g in range(len(starts) - 1):
        first, size = starts[g], starts[g + 1] - starts[g]
        members, old = columns[first : first + size], latent[first : first + size]
        for i in range(size):
            target[i], of_group[i] = neg_grad[members[i]], means[members[i]]
            for k in range(len(drift)):
                target[i] += all_means[k, members[i]] * drift[k]
        update_factor(penalty, g, diagonal[first : first + size], of_group, old, target, new)
        for i in range(size):
            change, old[i] = new[i] - old[i], new[i]
            if change != 0.0:
                for k in range(len(drift)):
                    drift[k] += all_means[k, members[i]] * change
                for j in range(max(indptr[members[i]], 0), indptr[members[i] + 1]):
                    neg_grad[max(indices[j], 0)] -= change * values[j]
    for k in range(len(drift)):
        for i in range(len(neg_grad)):
            neg_grad[i] += all_means[k, i] * drift[k]
