"""The exact group-lasso path on all rows, and the choice of alpha by a criterion.

The rows may be larger than memory, so the solver never holds them. It asks for sums over them, and
each such sum costs one *pass*: every chunk is read once, and only small results leave the workers
(see `parallel.rows`). Reading is the main cost, so the methods are built to need few passes.

`PathProblem.loss` decides how the rows are reached:

- Least squares depends on the rows only through their means and cross-products. If those fit in
  memory, one pass collects them and the whole path is solved from them.
- Rows in memory are visited directly, on several threads if they are many.
- Wide rows out of core are screened: see `methods.screening`.
- Otherwise the path is solved out of core.

Out of core, `first_pass` sums the moments that standardise the columns. For a likelihood such as
the logistic one it usually also draws a small sample of rows, whose path is the warm start.
`solver.path.choose_route` describes the passes that follow, with and without a warm start. The
sample affects the number of passes, but not the accuracy.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..core.groups import Groups
from ..matrices.block import Block
from ..parallel.cluster import Resources, local_resources, resources
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.threads import blas_threads, one_blas_thread, threaded, useful_threads
from ..solver.losses import Loss, MomentLoss, RowLoss, loss_in_memory
from ..solver.moments import block_moments
from ..solver.path import bridged, further_alphas, solve_path
from ..solver.settings import NARROW, SolverSettings
from ..solver.solutions import Path, WarmStart
from .criteria import Selector, scored_path, still_falls
from .first_pass import first_pass, warm_start_in_memory
from .screening import ScreenedPaths, is_screened

# On fewer values than this, waking BLAS's threads costs more than they save.
SMALL = 200_000


@dataclass(frozen=True)
class Choice:
    """A path, and the solution that was chosen on it.

    Attributes
    ----------
    path : Path
        The solutions on all rows, by decreasing alpha.
    step : int
        The index of the chosen alpha.
    passes : int
        The number of passes over the rows, including those of any folds.
    scores : ndarray of shape (n_alphas,) or (n_folds, n_alphas), or None
        The information criterion, or each fold's mean held-out deviance. None if alpha was given.
    """

    path: Path
    step: int
    passes: int
    scores: np.ndarray | None = None

    @property
    def model(self) -> tuple[Any, np.ndarray]:
        """The chosen intercept and coefficients, on the user's scale."""
        intercept, coef = self.path.on_user_scale(slice(self.step, self.step + 1))
        return intercept[0], coef[0]


@dataclass(frozen=True)
class PathProblem:
    """The rows, groups and settings of a path, with the memory and threads that it may use."""

    data: Rows
    groups: Groups
    settings: SolverSettings
    available: Resources
    n_threads: int  # for rows in memory

    def has_room_for_moments(self, copies: int) -> bool:
        """Whether this is least squares, and memory holds ``copies`` of the full Gram matrix."""
        budget, p = self.settings.budget, self.data.n_features
        # Rows in memory are cheap to visit again for just the columns that are needed.
        single_fit_in_memory = self.data.in_memory and copies == 1
        fits = budget.whole_is_cheap(p) if single_fit_in_memory else budget.holds_whole(p, copies)
        return self.settings.family.quadratic and fits

    def loss(self, last_alpha: float = 0.0) -> tuple[Loss, WarmStart | None]:
        """Return the loss through which the solver reaches the rows, and a warm start or None.

        Out of core, this makes the first pass. ``last_alpha`` is where the path ends, or 0 if that
        is not known yet. The warm start goes no further.
        """
        if self.has_room_for_moments(1):
            moments = self.data.summable(self.n_threads).sum(block_moments, True)
            loss: Loss = MomentLoss(moments, self.settings)
            loss.passes = 1
            return loss, None
        if self.is_in_memory:
            loss = self.loss_in_memory(self.data.block)
            block = cast(Block, loss.block)
            return loss, warm_start_in_memory(block, self.groups, self.settings, last_alpha)
        # Out of core: each time that the solver evaluates this loss, it makes one pass.
        data = self.data.kept_if_small(self.available)
        first = first_pass(data, self.groups, self.settings, last_alpha)
        loss = RowLoss(data, self.settings, first.moments[0])
        loss.passes += 1
        return loss, first.warm_start

    @property
    def is_in_memory(self) -> bool:
        """Whether the rows are in memory, and no checkpoint has to record the passes over them."""
        return self.data.in_memory and not self.data.journal

    def loss_in_memory(self, block: Block) -> Loss:
        """The loss of the rows in ``block``, summed on this problem's threads."""
        return loss_in_memory(block, self.settings, partial(threaded, n_threads=self.n_threads))


@contextmanager
def set_up_path(data: Rows, groups: Groups, settings: SolverSettings) -> Iterator[PathProblem]:
    """Yield the `PathProblem`, with ``settings`` adapted to the memory and threads available.

    Inside the context, an error about NaN or infinity names the row and column. BLAS is held to one
    thread if the problem is small, or if the rows are already divided among threads.
    """
    available = local_resources() if data.in_memory else resources()
    in_memory = data.in_memory and not data.journal
    small = data.in_memory and data.n_rows * data.n_features < SMALL
    n_threads = useful_threads(data.X, blas_threads(), data.n_rows) if in_memory else 1
    settings = replace(
        settings,
        budget=data.budget(available, settings.family),
        mixed_precision=in_memory,
        in_pairs=n_threads > 1,
    )
    blas_limit = one_blas_thread() if small or n_threads > 1 else nullcontext()
    with data.naming_bad_values(), blas_limit:
        yield PathProblem(
            data, groups.for_outputs(settings.family.n_outputs), settings, available, n_threads
        )


def exact_path(
    data: Rows, groups: Groups, settings: SolverSettings, alphas: np.ndarray | float | None
) -> Choice:
    """Solve the path on all rows, and choose its last solution.

    Parameters
    ----------
    data : Rows
        X of shape (n_rows, n_features) with its vectors, in memory or in Dask chunks.
    groups : Groups
        The groups of the columns of X.
    settings : SolverSettings
        The family, the penalty and the tolerances.
    alphas : ndarray of shape (n_alphas,), float or None
        Decreasing alphas. None takes the default grid, and a number takes that grid down to the
        number.
    """
    with set_up_path(data, groups, settings) as problem, ProgressLine("path", "alphas") as line:
        if is_screened(data, settings) and not data.in_memory:
            return _screened_path(ScreenedPaths(problem, None, line.update), alphas)
        last_alpha = 0.0 if alphas is None else float(np.min(alphas))
        loss, warm_start = problem.loss(last_alpha)
        path = solve_path(loss, problem.groups, alphas, report=line.update, warm_start=warm_start)
    return Choice(path, len(path.alphas) - 1, path.loss.passes)


def choose_by_criterion(data: Rows, groups: Groups, settings: SolverSettings) -> Choice:
    """Solve the default path, and choose the alpha with the least ``settings.criterion``.

    The arguments are those of `exact_path`. Unless the whole path is cheap, it ends once the
    criterion is well past its minimum.
    """
    whole_path_is_cheap = (
        settings.family.quadratic and data.n_features * settings.family.n_outputs <= NARROW
    )
    selector = Selector(stop_early=not whole_path_is_cheap)
    with set_up_path(data, groups, settings) as problem, ProgressLine("path", "alphas") as line:
        if is_screened(data, settings) and not data.in_memory:
            return _screened_choice(ScreenedPaths(problem, None, line.update))
        loss, warm_start = problem.loss()
        path = scored_path(loss, problem.groups, selector, warm_start, line.update)
    return Choice(path, selector.best, path.loss.passes, np.array(selector.scores))


def _screened_path(paths: ScreenedPaths, alphas: np.ndarray | float | None) -> Choice:
    """`exact_path` for wide rows."""
    grid = paths.default_alphas
    if not isinstance(alphas, np.ndarray):
        alphas = grid if alphas is None else np.append(grid[grid > alphas], alphas)
    path, _ = paths.solve(bridged(alphas, grid[0]))
    if len(path.alphas) > len(alphas):
        path.keep(np.flatnonzero(np.isin(path.alphas, alphas)))
    return Choice(path, len(alphas) - 1, paths.passes)


def _screened_choice(paths: ScreenedPaths) -> Choice:
    """`choose_by_criterion` for wide rows."""

    def past_best(path: Path, held_out: np.ndarray) -> int | None:
        rough = Selector()
        return next((k + 1 for k in range(path.done) if rough.is_past_best(path, k)), None)

    alphas = paths.default_alphas
    while True:
        path, selector = paths.solve(alphas, past_best)[0], Selector()
        selector(path)
        path.cut_short = still_falls(np.array(selector.scores), path.alphas)
        if not path.cut_short or not (further := further_alphas(path)).size:
            return Choice(path, selector.best, paths.passes, np.array(selector.scores))
        alphas = np.append(path.alphas, further)
