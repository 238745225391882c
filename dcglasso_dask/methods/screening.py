"""The path of a wide X, solved in memory on a few screened groups (Qian et al., 2020).

With more columns than rows, most groups never leave zero. So the path is solved in *rounds*:

1. Bring the columns of the most promising groups into memory. These are the *held* groups.
2. Solve further alphas on those alone, in short stages, until a rule ends the path or the alphas
   reach what the other groups' gradients could matter at.
3. In one pass, take the gradient of every column at all those solutions. Those that leave no other
   group above its threshold are exact. The gradients also say which groups to hold next.

The fits of a cross-validation share the columns and the passes. Rows in memory hold every group
from the start, and need only step 2.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..matrices.block import Block
from ..parallel.cluster import local_resources
from ..parallel.graphs import Call
from ..parallel.rows import Rows
from ..parallel.shards import Pieces
from ..parallel.splits import Split
from ..parallel.threads import blas_threads, one_blas_thread, threaded, useful_threads
from ..penalties.base import on_groups
from ..solver.losses import RowLoss
from ..solver.moments import Coordinates, Moments, all_but_each, block_moments
from ..solver.passes import LinearPredictors, batches, deviances
from ..solver.path import extend_path, grid_from, penalty_of, solve_path
from ..solver.settings import SolverSettings, columns_of
from ..solver.solutions import Path

if TYPE_CHECKING:
    from .exact import PathProblem

# With fewer columns than this, the whole path is cheap on any route.
_WIDE = 2000
# To the columns held, a round adds the most of: a share of all, a number, and a multiple of the
# nonzero ones.
_ROUND_SHARE, _ROUND_COLUMNS, _ROUND_GROWTH = 0.05, 2000, 8
# A stage ends where the nonzero columns are expected to have doubled, or to number this many.
_STAGE_COLUMNS = 500
_STAGE_ALPHAS = 2, 20
# The pass may round to float32, so a gradient this near to its threshold counts as above it.
_ROUNDING = 1e-4
# A worker holds about this many copies of a pass's residuals or products.
_COPIES = 6

# From the path on all rows and each fold's held-out deviances, as far as those are solved: the
# number of alphas that are wanted, or None for more.
StoppingRule = Callable[[Path, np.ndarray], int | None]


def is_screened(data: Rows, settings: SolverSettings) -> bool:
    """Whether X is wide, and is either in memory or suits the check of step 3."""
    is_wide = data.n_features > _WIDE and (data.n_features > data.n_rows or data.sample.is_streamed)
    # A concave penalty's minimum depends on the groups at hand, and whitening takes their Grams.
    can_check = settings.penalty == "lasso" and settings.standardize != "group"
    return is_wide and (can_check or _all_can_be_held(data))


def _all_can_be_held(data: Rows) -> bool:
    return data.in_memory or data.n_bytes < min(2**28, local_resources().task_bytes / 8)


@dataclass
class _Fit:
    """The fit on all rows, or without one fold, and its path on the held groups."""

    moments: Moments  # of all columns
    fold: int | None
    path: Any = None
    # The position among all alphas of the first alpha of ``path``.
    first: int = 0


class ScreenedPaths:
    """The path on all rows, and the paths without each fold of any ``split``."""

    def __init__(self, problem: PathProblem, split: Split | None, report: Callable[..., None]):
        self.data, self.groups, self.split = problem.data, problem.groups, split
        self.available, self.report = problem.available, report
        budget = self.data.budget(local_resources(), problem.settings.family)
        self.settings = replace(problem.settings, mixed_precision=True, budget=budget)
        by_fold = list(self.data.add_up("first-pass", Call(_fold_moments, split)).values())
        self.fold_weights = np.array([moments.weight for moments in by_fold])
        self.fits = [
            _Fit(moments, k) for k, moments in enumerate(all_but_each(by_fold) if split else ())
        ]
        self.fits.append(_Fit(sum(by_fold[1:], by_fold[0]), None))
        # It gives the path its coordinates, and is never evaluated.
        self.loss = RowLoss(self.data.summable(), self.settings, self.fits[-1].moments)
        self.penalty, self.passes = penalty_of(self.groups, self.loss), self.loss.passes + 1
        self.n_threads = useful_threads(self.data.sample, blas_threads(), self.data.n_rows)
        # The path on all rows, of which the first ``n_exact`` solutions are checked.
        self.path: Any = None
        self.n_exact = 0
        self.held_out = np.zeros((len(self.fits) - 1, 0))
        # The largest alpha at which a group that is not held is expected to leave zero.
        self.frontier = 0.0
        if _all_can_be_held(self.data):
            self._hold(np.ones(len(self.groups), bool))
        else:
            self._hold(self.groups.unpenalised | (np.arange(len(self.groups)) == 0))
            for fit in self.fits:
                fit.path = self._null_path(fit)
            self._hold(self._promising(self.held, self._entry_alphas(np.zeros(1, int))[0]))
        self.null = self._null_path(self.fits[-1])
        self.default_alphas = grid_from(self.loss, self.null.alphas[0])

    def solve(
        self, alphas: np.ndarray, rule: StoppingRule | None = None
    ) -> tuple[Path, np.ndarray]:
        """Return the path on all rows, and the held-out deviances of shape (folds, alphas).

        The ``rule`` may end the path early. A later call may have further ``alphas``.
        """
        self._make_room(alphas)
        path = self.path
        with one_blas_thread() if self.n_threads > 1 else nullcontext():
            while True:
                wanted = self._solve_stages(rule)
                is_complete = self._check(wanted or path.done, goes_on=not wanted)
                if is_complete and (wanted or path.finished):
                    break
        path.keep(np.arange(self.n_exact))
        self.held_out = self.held_out[:, : self.n_exact]
        return path, self.held_out

    def _make_room(self, alphas: np.ndarray) -> None:
        null, earlier = self.null, self.path
        loss, groups = (null.loss, null.groups) if self.held.all() else (self.loss, self.groups)
        self.path = Path(
            loss, groups, null.penalty if self.held.all() else self.penalty, alphas, null.null_loss
        )
        self.path.separated, self.path.start_converged = null.separated, null.start_converged
        if earlier is not None:
            steps = np.arange(earlier.done)
            self.path.take_over(steps, earlier, steps, np.arange(earlier.latent.shape[1]))
            self.path.done = earlier.done
        self.held_out = np.pad(self.held_out, ((0, 0), (0, len(alphas) - self.held_out.shape[1])))

    # Step 1.

    def _promising(self, needed: np.ndarray, entry_alphas: np.ndarray) -> np.ndarray:
        """The groups in the mask ``needed``, and those of the others that would enter first."""
        others = np.flatnonzero(~needed)[np.argsort(-entry_alphas[~needed], kind="stable")]
        n_nonzero = np.count_nonzero(self.fits[-1].path.latent[-1])
        room = max(
            _ROUND_SHARE * self.groups.n_features, _ROUND_COLUMNS, _ROUND_GROWTH * int(n_nonzero)
        )
        count = np.searchsorted(np.cumsum(self.groups.sizes[others]), room) + 1
        self.frontier = entry_alphas[others[count:]].max(initial=0.0)
        return ~np.isin(np.arange(len(needed)), others[count:])

    def _hold(self, held: np.ndarray) -> None:
        """Read the columns of the groups in a mask into memory."""
        self.held, self.positions = held, self.groups.latent_positions(np.flatnonzero(held))
        self.held_groups = self.groups.subset(held)
        self.columns = columns_of(np.flatnonzero(self.groups.union(held)), self.loss.n_outputs)
        rows = self.data if held.all() else self.data.select(self.columns)
        local_resources().require(
            2 * rows.n_bytes, f"Holding the {len(self.columns):,} screened columns",
            "Raise alpha_min_ratio (or alpha)", 1,
        )  # fmt: skip
        self.block = rows.fetched("read-columns", self.available).compacted()
        self.fold = self.split.of(self.block, 0) if self.split else None
        # Streamed calls are read by variant, so a few of them are no pass over the file.
        self.passes += bool(not rows.in_memory and (held.all() or not rows.sample.is_streamed))

    def _rows_of(self, fit: _Fit, *, held_out: bool = False) -> Block:
        """The held columns, with weight on just the rows of a fit, or on those that it lacks."""
        if fit.fold is None:
            return self.block
        return replace(
            self.block, weight=self.block.weights * ((self.fold == fit.fold) == held_out)
        )

    def _loss_of(self, fit: _Fit, **changes: Any) -> RowLoss:
        settings = replace(
            self.settings.select(self.columns), in_pairs=self.n_threads > 1, **changes
        )
        block = self._rows_of(fit)
        loss = RowLoss(threaded(block, self.n_threads), settings, fit.moments.select(self.columns))
        loss.block = block
        return loss

    def _null_path(self, fit: _Fit) -> Path:
        """A path of just the null model, at the largest alpha of the held groups."""
        path = solve_path(self._loss_of(fit, n_alphas=1), self.held_groups)
        path.loss.settings = replace(path.loss.settings, n_alphas=self.settings.n_alphas)
        return path

    # Step 2.

    def _solve_stages(self, rule: StoppingRule | None) -> int | None:
        """Solve on the held groups up to the frontier. Return what the rule last said."""
        path = self.path
        reach = max(int(np.sum(path.alphas > self.frontier)), path.done + _STAGE_ALPHAS[0])
        while not (wanted := rule(path, self.held_out[:, : path.done]) if rule else None):
            stop = min(self._end_of_stage() if rule else reach, reach, len(path.alphas))
            if stop <= path.done:
                return None
            steps = np.arange(path.done, stop)
            for fit in self.fits:
                self._advance(fit, steps)
            whole = self.fits[-1]
            path.latent[steps] = 0.0
            positions = np.arange(path.latent.shape[1]) if self.held.all() else self.positions
            path.take_over(steps, whole.path, steps - whole.first, positions)
            path.done = stop
            self.report(stop, len(path.alphas))
        return wanted

    def _end_of_stage(self) -> int:
        """The nonzero columns grow fast past the best alpha, so a rule must be heard often."""
        path, whole = self.path, self.fits[-1]
        part, last = (whole.path, path.done - 1 - whole.first) if path.done else (self.null, 0)
        if not path.done and len(part.groups) < len(self.held_groups):
            part = self._null_path(whole)
        coef = part.groups.collapse(part.latent[[last]])
        entry_alphas = part.kkt_ratio(
            part.loss.evaluate(part.intercept[[last]], coef).neg_grad[0], 1.0
        )
        order = np.argsort(-entry_alphas)
        room = max(2 * int(np.count_nonzero(coef)), _STAGE_COLUMNS)
        count = int(np.searchsorted(np.cumsum(part.groups.sizes[order])[:-1], room))
        stop = np.sum(path.alphas > entry_alphas[order[count]])
        return path.done + int(np.clip(stop - path.done, *_STAGE_ALPHAS))

    def _advance(self, fit: _Fit, steps: np.ndarray) -> None:
        """Solve one fit at these positions of the alphas, and score it on its fold."""
        alphas = self.path.alphas[steps]
        if steps[0] == 0:
            fit.path, fit.first = solve_path(self._loss_of(fit), self.held_groups, alphas), 0
        else:
            fit.path.keep(np.arange(steps[0] - fit.first))
            extend_path(fit.path, alphas)
        if fit.fold is None:
            return
        family, of_fit = self.settings.family, steps - fit.first
        scored = self._rows_of(fit, held_out=True) if family.separable else self.block
        deviance = deviances(
            threaded(scored, self.n_threads), family, *fit.path.on_user_scale(of_fit)
        )
        self.held_out[fit.fold, steps] = held_out_deviance(fit.path, deviance, of_fit)

    # Step 3.

    def _check(self, stop: int, *, goes_on: bool) -> bool:
        """Check the solutions before ``stop``, and say whether all are exact.

        If some are not, or the path ``goes_on``, hold further groups, and go back to the last
        exact solution.
        """
        path, steps = self.path, np.arange(self.n_exact, stop)
        if self.held.all() or not len(steps):
            self.n_exact = stop
            return True
        entry_alphas = self._entry_alphas(steps)
        is_above = entry_alphas * ~self.held > (1 - _ROUNDING) * path.alphas[steps, None]
        failed = steps[is_above.any(axis=1)]
        self.n_exact = int(failed[0]) if len(failed) else stop
        if len(failed) or (goes_on and not path.finished):
            needed = self.held.copy()
            if len(failed):
                needed |= is_above[self.n_exact - steps[0]]
            earlier = self.positions
            self._hold(self._promising(needed, entry_alphas[-1]))
            path.done = self.n_exact
            for fit in self.fits if self.n_exact else ():
                self._resume(fit, np.searchsorted(self.positions, earlier))
        return not len(failed)

    def _resume(self, fit: _Fit, places: np.ndarray) -> None:
        """Start a fit's path on the groups that are now held, from its last exact solution."""
        earlier, last = fit.path, self.n_exact - 1
        penalty, alphas = (
            on_groups(self.penalty, np.flatnonzero(self.held)),
            self.path.alphas[[last]],
        )
        fit.path = Path(
            self._loss_of(fit), self.held_groups, penalty, alphas, earlier.null_loss, done=1
        )
        fit.path.take_over(np.zeros(1, int), earlier, [last - fit.first], places)
        fit.first = last

    def _entry_alphas(self, steps: np.ndarray) -> np.ndarray:
        """For each step and group: its gradient over its weight, at its most in any fit."""
        size, n_columns = self.loss.n_outputs, self.data.n_features
        points = [(fit, step) for fit in self.fits for step in range(len(steps))]
        residuals = np.concatenate([self._residuals(fit, steps) for fit in self.fits], axis=1)
        found = np.zeros((len(steps), len(self.groups)))
        point_bytes = residuals.itemsize * size * max(n_columns, len(residuals))
        most = max(int(self.available.task_bytes / (_COPIES * point_bytes)), 1)
        for first in range(0, len(points), most):
            some = residuals[:, first : first + most]
            products = self.data.add_up(
                "check-columns", Call(_products, some.reshape(len(some), -1))
            )
            self.passes += 1
            by_point = products.reshape(n_columns, -1, size).swapaxes(0, 1)
            last_fit = None
            for (fit, step), product, total in zip(
                points[first:], by_point, some.sum(axis=0, dtype=float), strict=False
            ):
                if fit is not last_fit:
                    last_fit, scale = fit, Coordinates(fit.moments, self.settings)
                neg_grad = (
                    product.ravel() - scale.centre * np.tile(total, n_columns)
                ) * scale.factor
                np.maximum(
                    found[step], self.penalty.kkt_ratios(self.groups, neg_grad), out=found[step]
                )
        return found

    def _residuals(self, fit: _Fit, steps: np.ndarray) -> np.ndarray:
        """Each row's residual times its share of the weight, of shape (rows, steps, outputs)."""
        block, size = self._rows_of(fit), self.loss.n_outputs
        intercept, coef = fit.path.on_user_scale(steps - fit.first)
        family = self.settings.family.bound_to(block)
        # Calls lie near zero, so float32 loses nothing to their means.
        found = np.empty(
            (len(block), len(steps), size), np.float32 if block.X.is_streamed else float
        )
        shares = block.weights[:, None, None] / fit.moments.weight
        for batch in batches(family, len(steps)):
            models = LinearPredictors.of(family, intercept[batch], coef[batch]).on(block)
            for rows, _, eta in models.predictors(block):
                residual = models.family.terms(block.y[rows, None], eta)[1]
                found[rows, batch] = shares[rows] * residual.reshape(len(eta), -1, size)
        return found


def held_out_deviance(path: Path, deviance: np.ndarray, steps: Any = slice(None)) -> np.ndarray:
    """A fold's held-out deviance at some steps, from the ``deviance`` of the rows that were scored.

    A separable family is scored on the fold alone. A coupled one (Cox) is scored on all rows, less
    the deviance of the training rows, because a fold may be too small. That is Verweij and van
    Houwelingen's cross-validated likelihood.
    """
    if path.loss.family.separable:
        return deviance
    return deviance - 2 * path.losses[steps] * path.loss.moments.weight


def _fold_moments(block: Block, start: int, split: Split | None) -> Pieces:
    """The moments of each fold in a chunk, from one read of each column."""
    fold = split.of(block, start) if split else np.zeros(len(block))
    members = [np.flatnonzero(fold == k) for k in range(split.n_shards)] if split else [slice(None)]
    by_run = [
        [block_moments(replace(block, X=run)[rows], full=False) for rows in members]
        for run in block.X.by_columns()
    ]
    return Pieces(enumerate(map(Moments.side_by_side, zip(*by_run, strict=True))))


def _products(block: Block, start: int, residuals: np.ndarray) -> np.ndarray:
    return block.X.transposed_times(residuals[start : start + len(block)])
