"""The group lasso on all rows: its path, and the choice of alpha by a criterion."""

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
from ..solver.path import solve_path
from ..solver.settings import NARROW, SolverSettings
from ..solver.solutions import Path, WarmStart
from .criteria import Selector, scored_path
from .first_pass import first_pass, warm_start_in_memory

# On fewer values than this, waking BLAS's threads costs more than they save.
SMALL = 200_000


@dataclass(frozen=True)
class Choice:
    path: Path
    step: int
    passes: int
    scores: np.ndarray | None = None  # (alpha,) of a criterion, or (fold, alpha) of held-out losses

    @property
    def model(self) -> tuple[Any, np.ndarray]:
        intercept, coef = self.path.on_user_scale(slice(self.step, self.step + 1))
        return intercept[0], coef[0]


@dataclass(frozen=True)
class PathProblem:
    data: Rows
    groups: Groups
    settings: SolverSettings
    available: Resources
    n_threads: int  # for rows in memory

    def has_room_for_moments(self, copies: int) -> bool:
        budget, p = self.settings.budget, self.data.n_features
        # Rows in memory are cheap to visit again for just the columns that are needed.
        alone = self.data.in_memory and copies == 1
        fits = budget.whole_is_cheap(p) if alone else budget.holds_whole(p, copies)
        return self.settings.family.quadratic and fits

    def loss(self, least: float = 0.0) -> tuple[Loss, WarmStart | None]:
        """With a guess at the path down to the alpha ``least``, where one helps."""
        if self.has_room_for_moments(1):
            moments = self.data.summable(self.n_threads).sum(block_moments, True)
            loss: Loss = MomentLoss(moments, self.settings)
            loss.passes = 1
            return loss, None
        if self.is_in_memory:
            loss = self.loss_in_memory(self.data.block)
            return loss, warm_start_in_memory(
                cast(Block, loss.block), self.groups, self.settings, least
            )
        data = self.data.kept_if_small(self.available)
        found = first_pass(data, self.groups, self.settings, least)
        loss = RowLoss(data, self.settings, found.moments[0])
        loss.passes += 1
        return loss, found.warm_start

    @property
    def is_in_memory(self) -> bool:
        """Whether passes are cheap and go unrecorded."""
        return self.data.in_memory and not self.data.journal

    def loss_in_memory(self, block: Block) -> Loss:
        return loss_in_memory(block, self.settings, partial(threaded, n_threads=self.n_threads))


@contextmanager
def set_up_path(data: Rows, groups: Groups, settings: SolverSettings) -> Iterator[PathProblem]:
    available = local_resources() if data.in_memory else resources()
    in_memory = data.in_memory and not data.journal
    small = data.in_memory and data.n_rows * data.n_features < SMALL
    n_threads = useful_threads(data.X, blas_threads()) if in_memory else 1
    settings = replace(
        settings,
        budget=data.budget(available, settings.family),
        mixed_precision=in_memory,
        in_pairs=n_threads > 1,
    )
    with data.naming_bad_values(), one_blas_thread() if small or n_threads > 1 else nullcontext():
        yield PathProblem(
            data, groups.for_outputs(settings.family.n_outputs), settings, available, n_threads
        )


def exact_path(
    data: Rows, groups: Groups, settings: SolverSettings, alphas: np.ndarray | float | None
) -> Choice:
    """The path, ending on the last of ``alphas``."""
    with set_up_path(data, groups, settings) as problem, ProgressLine("path", "alphas") as line:
        loss, warm_start = problem.loss(0.0 if alphas is None else float(np.min(alphas)))
        path = solve_path(loss, problem.groups, alphas, report=line.update, warm_start=warm_start)
    return Choice(path, len(path.alphas) - 1, path.loss.passes)


def choose_by_criterion(data: Rows, groups: Groups, settings: SolverSettings) -> Choice:
    whole_path_is_cheap = (
        settings.family.quadratic and data.n_features * settings.family.n_outputs <= NARROW
    )
    selector = Selector(stop_early=not whole_path_is_cheap)
    with set_up_path(data, groups, settings) as problem, ProgressLine("path", "alphas") as line:
        loss, warm_start = problem.loss()
        path = scored_path(loss, problem.groups, selector, warm_start, line.update)
    return Choice(path, selector.best, path.loss.passes, np.array(selector.scores))
