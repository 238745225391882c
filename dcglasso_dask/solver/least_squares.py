"""The Gaussian path: solve a batch of alphas on a working set, then check them in one pass."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ..matrices.genotypes import Genotypes
from ..penalties.base import on_groups
from .descent import extrapolate
from .factor_rows import PackedRows
from .losses import Loss, LossEvaluation, RowLoss
from .quadratic import DenseQuadratic, Iterate, Quadratic
from .settings import NARROW, GramBudget
from .solutions import Path, WorkingSet
from .sparse_descent import quadratic_on

# Groups join the working set when their forecast KKT ratio is this near to 1. A wider margin
# costs arithmetic and saves passes.
MARGIN_IN_MEMORY, MARGIN_DISTRIBUTED = 0.9, 0.7
# With more columns than this, a second thread gains more than its poorer starts lose.
PAIRED_COLUMNS = 1000
# Columns that may join the working set at once, and alphas that are solved between two checks.
# Both are smaller for wide data in memory, where checks are cheap beside the descent.
_GROWTH, _BATCH = 256, 20
_GROWTH_WIDE, _BATCH_WIDE = 64, 10
# A narrow problem is solved in one batch, unless a watcher may end the path early.
_BATCH_WATCHED = 25
# On a problem of up to this many columns, two more digits cost next to nothing.
_SMALL_PROBLEM, _SMALL_TOL_SHARE = 128, 0.01
# A float32 descent aims below ``tol``, to leave room for the rounding that the check will find.
_FLOAT32_TOL_SHARE = 0.9
# Float32 is given up after more failed checks in a row than this, and not tried for a finer tol.
_FLOAT32_FAILURES = 2
_FLOAT32_LEAST_TOL = 1e-5


def follow_least_squares(path: Path, start: LossEvaluation, working: WorkingSet) -> None:
    """Solve the rest of a least-squares path, in place.

    ``start`` is the evaluation of the last one or two solutions. The Gram matrix is formed only on
    ``working``, which grows by the groups that a forecast of the gradient says will enter.
    """
    loss, groups, settings = path.loss, path.groups, path.loss.settings
    margin, least, batch = MARGIN_IN_MEMORY, _GROWTH, _BATCH
    if not path.penalty.is_convex:
        # The working set can decide between local minima, so it grows alike wherever the rows are.
        margin, least = MARGIN_DISTRIBUTED, NARROW
    elif not loss.in_memory:
        margin, least = MARGIN_DISTRIBUTED, NARROW
    elif loss.n < 2 * loss.n_columns:
        least, batch = _GROWTH_WIDE, _BATCH_WIDE
    if len(groups.columns) <= NARROW:
        working.add(np.flatnonzero(~working.holds))
        batch = len(path.alphas) if path.watcher is None else _BATCH_WATCHED

    descent = _Descent(path, start, working)
    if descent.is_packed:  # A check then costs many sweeps, so none should fail.
        margin, least, batch = MARGIN_IN_MEMORY, len(groups.columns), _BATCH
    last = min(path.done + batch, len(path.alphas)) - 1
    kkt_ratio = path.kkt_ratio(start.neg_grad[-1], path.alphas[last])
    while not path.finished:
        working.grow(kkt_ratio, margin, least)
        # Alphas that failed a check are mended before the path moves on.
        stop = (
            descent.tried if descent.tried > path.done else min(path.done + batch, len(path.alphas))
        )
        steps = np.arange(path.done, stop)
        at = descent.solve(steps)
        settled = path.converged[steps] | (path.sweeps[steps] >= settings.max_iter)
        kkt_ratio = _forecast(path, steps, at, batch if settled.all() else 0)
        path.advance(stop if settled.all() else int(steps[np.argmin(settled)]))


class _Descent:
    """Solves alphas on the working set. Each start has the gradient of the last exact checks."""

    def __init__(self, path: Path, start: LossEvaluation, working: WorkingSet) -> None:
        self.path, self.working = path, working
        self.tried, self.failures = path.done, 0
        self.at_zero = start
        if path.latent[max(path.done - 1, 0)].any():
            self.at_zero = path.loss.evaluate(path.intercept[:1], np.zeros_like(start.neg_grad[:1]))
        self.neg_grads = np.empty((len(path.alphas), path.groups.n_features))
        self.neg_grads[: path.done] = start.neg_grad[0]
        self.neg_grads[max(path.done - 1, 0)] = start.neg_grad[-1]
        self.gram = np.zeros((0, 0), np.float32 if _float32_will_do(path) else np.float64)
        self.factor: np.ndarray = np.zeros((0, 0), np.float32)
        self.model: Quadratic | None = None

    @property
    def is_packed(self) -> bool:
        """Whether the descent works on two-bit calls."""
        return _has_genotypes(self.path.loss) and self.gram.dtype == np.float32

    def solve(self, steps: np.ndarray) -> LossEvaluation:
        """Solve ``steps`` and certify them."""
        path, model = self.path, self.model
        mending = self.tried > steps[0]  # These steps have failed a check before.
        outdated = model is None or len(model.groups) < len(self.working.chosen)
        # With no group to add, a failed check is the fault of the rounding.
        self.failures = self.failures + 1 if mending and not outdated else 0
        if (
            model is not None
            and model.approximate
            and (model.stalled or self.failures > _FLOAT32_FAILURES)
            and path.loss.settings.budget.allows(self.working.features)
        ):
            self.gram = self.factor = np.zeros((0, 0))
            self.working.budget = path.loss.settings.budget
            outdated = True
        if model is None or outdated:
            self.model = model = self._new_model()
        self._descend(model, steps, mending)
        self.tried = steps[-1] + 1
        at = path.loss.evaluate(path.intercept[steps], path.groups.collapse(path.latent[steps]))
        path.certify(steps, at)
        self.neg_grads[steps] = at.neg_grad
        return at

    def _new_model(self) -> Quadratic:
        """Set up the quadratic on the working set: sparse, factored, or a dense Gram matrix.

        It is factored if there are more columns than rows, as the columns are then less to read
        than their Gram matrix. Genotypes are their own factor.
        """
        loss, working, penalty = self.path.loss, self.working, self.path.penalty
        if loss.settings.budget.is_sparse(working.features):
            self.gram = np.zeros((0, 0))
            zero = self.path.intercept[:1], np.zeros((1, loss.n_features))
            at = loss.evaluate(*zero, working.features, [0])
            return quadratic_on(at.curvatures[0].matrix, working.local, penalty)
        if self.is_packed:
            block: Any = loss.block
            rows = PackedRows.of(block.X, block.weights, working.features, loss)
            return DenseQuadratic(rows, working.local, penalty, factored=True, earlier=self.model)
        wide = loss.moments.count < len(working.features)
        if wide and self.gram.dtype == np.float32 and isinstance(loss, RowLoss):
            new = loss.gram_factor(working.features[len(self.factor) :])
            self.factor = np.vstack([self.factor, new]) if self.factor.size else new
            return DenseQuadratic(
                self.factor, working.local, penalty, factored=True, earlier=self.model
            )
        self._extend_gram()
        return DenseQuadratic(self.gram, working.local, penalty, earlier=self.model)

    def _extend_gram(self) -> None:
        gram, features = self.gram, self.working.features
        old, size = len(gram), len(features)
        if size == old:
            return
        self.gram = new_rows = self.path.loss.gram(features, size - old, gram.dtype.type)
        if old:
            self.gram = np.empty((size, size), gram.dtype)
            self.gram[:old, :old] = gram
            self.gram[old:] = new_rows
            self.gram[:old, old:] = new_rows[:, :old].T

    def _descend(self, model: Quadratic, steps: np.ndarray, mending: bool) -> None:
        """New alphas start on the line through the last two that were solved."""
        path, working, settings = self.path, self.working, self.path.loss.settings
        known = np.concatenate([np.maximum(steps[0] - np.array([2, 1]), 0), steps])
        latent = path.latent[known].take(working.positions, axis=1)
        neg_grad = self.neg_grads[known].take(working.features, axis=1)
        at_zero = self.at_zero.neg_grad[0, working.features], self.at_zero.loss[0]
        alphas = path.alphas[known]
        penalties = on_groups(path.penalty, working.chosen).along(alphas)
        tol = settings.tol
        if len(path.groups.columns) <= _SMALL_PROBLEM:
            tol *= _SMALL_TOL_SHARE
        if model.approximate:
            tol *= _FLOAT32_TOL_SHARE
        first, grid = int(steps[0]) - 2, alphas.tolist()

        def solve(row: int, last: int) -> None:
            if not mending:
                drop = grid[last] - grid[last - 1]
                factor = min((grid[row] - grid[last]) / drop, row - last) if drop else 0.0
                if not path.penalty.is_convex:  # Such a path can jump, so a line misleads.
                    factor = 0.0
                extrapolate(latent, row, last, factor)
                extrapolate(neg_grad, row, last, factor)
            if not path.converged[step := first + row]:
                at = Iterate(latent[row], neg_grad[row], *at_zero)
                budget = settings.max_iter - int(path.sweeps[step])
                path.sweeps[step] += model.minimise(at, penalties[row], tol, budget)

        rows = range(2, len(known))
        if settings.in_pairs and model.approximate and len(working.features) > PAIRED_COLUMNS:
            with ThreadPoolExecutor(2) as pool:
                for row in rows[::2]:
                    list(pool.map(solve, rows[row - 2 : row], [row - 1] * 2))
        else:
            for row in rows:
                solve(row, row - 1)
        path.latent[steps[0] : steps[-1] + 1, working.positions] = latent[2:]


def _float32_will_do(path: Path) -> bool:
    """Whether the descent may use float32, which halves the cost of the Gram matrix and sweeps."""
    settings, size = path.loss.settings, path.loss.size
    in_range = ((size == 0) | ((size > 1e-6) & (size < 1e6))).all() and 1e-9 < path.null_loss < 1e18
    wide = len(path.groups.columns) > NARROW
    return bool(
        settings.mixed_precision
        and wide
        and path.penalty.is_convex
        and not settings.family.shape
        and settings.tol >= _FLOAT32_LEAST_TOL
        and in_range
        and (_has_genotypes(path.loss) or not path.groups.unpenalised.any())
    )


def budget_of(path: Path) -> GramBudget:
    """What limits a path's working set. A descent on packed genotypes needs no Gram matrix."""
    loss = path.loss
    is_packed = loss.family.quadratic and _has_genotypes(loss) and _float32_will_do(path)
    return (
        replace(loss.settings.budget, max_columns=sys.maxsize)
        if is_packed
        else loss.settings.budget
    )


def _has_genotypes(loss: Loss) -> bool:
    return loss.block is not None and isinstance(loss.block.X, Genotypes)


def _forecast(path: Path, steps: np.ndarray, at: LossEvaluation, ahead: int) -> np.ndarray:
    """The highest KKT ratios over ``steps`` and ``ahead`` more. Gradients are linear in alpha."""
    alphas = path.alphas[steps]
    if not ahead:
        return path.kkt_ratio(at.neg_grad, alphas[:, None]).max(axis=0)
    target = path.alphas[min(steps[-1] + ahead, len(path.alphas) - 1)]
    neg_grad, back = at.neg_grad[-1], (len(steps) - 1) // 2
    if alphas[back] > alphas[-1]:
        neg_grad = neg_grad + (neg_grad - at.neg_grad[back]) * (alphas[-1] - target) / (
            alphas[back] - alphas[-1]
        )
    return path.kkt_ratio(neg_grad, target)
