"""The group lasso on all rows: its path, and the choice of alpha by a criterion."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ..groups import Groups
from ..parallel.blas import blas_threads, one_blas_thread
from ..parallel.cluster import Resources, local_resources, resources
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.threads import useful_threads
from ..solver.budget import NARROW
from ..solver.losses import Loss, MomentLoss, RowLoss
from ..solver.moments import block_moments
from ..solver.path import solve_path
from ..solver.settings import SolverSettings
from ..solver.solutions import Path
from .criteria import Selector, scored_path

# On fewer values than this, waking BLAS's threads costs more than they save.
SMALL = 200_000


@dataclass(frozen=True)
class Choice:
    path: Path
    step: int
    passes: int
    scores: np.ndarray | None = None  # (alpha,) of a criterion, or (fold, alpha) of held-out losses


@dataclass(frozen=True)
class Problem:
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

    def loss(self) -> Loss:
        if not self.has_room_for_moments(1):
            return RowLoss(
                self.data.kept_if_small(self.available).summable(self.n_threads), self.settings
            )
        loss = MomentLoss(
            self.data.summable(self.n_threads).sum(block_moments, True), self.settings
        )
        loss.passes = 1
        return loss


@contextmanager
def posed(data: Rows, groups: Groups, settings: SolverSettings) -> Iterator[Problem]:
    available = local_resources() if data.in_memory else resources()
    small = data.in_memory and data.n_rows * data.n_features < SMALL
    n_threads = useful_threads(data.X, blas_threads()) if data.in_memory else 1
    settings = replace(
        settings,
        budget=data.budget(available),
        mixed_precision=data.in_memory,
        in_pairs=n_threads > 1,
    )
    with data.naming_bad_values(), one_blas_thread() if small or n_threads > 1 else nullcontext():
        yield Problem(data, groups, settings, available, n_threads)


def follow(
    label: str, loss: Loss, groups: Groups, alphas: np.ndarray | float | None = None
) -> Path:
    """`solve_path`, with the share of the alphas solved as its progress."""
    with ProgressLine(label) as line:
        return solve_path(loss, groups, alphas, report=line.update)


def exact_path(
    data: Rows, groups: Groups, settings: SolverSettings, alphas: np.ndarray | float | None
) -> Choice:
    """The path, ending on the last of ``alphas``."""
    with posed(data, groups, settings) as problem:
        path = follow("path", problem.loss(), groups, alphas)
    return Choice(path, len(path.alphas) - 1, path.loss.passes)


def choose_by_criterion(data: Rows, groups: Groups, settings: SolverSettings) -> Choice:
    whole_path_is_cheap = settings.family.quadratic and data.n_features <= NARROW
    selector = Selector(stop_early=not whole_path_is_cheap)
    with posed(data, groups, settings) as problem, ProgressLine("path") as line:
        path = scored_path(problem.loss(), groups, selector, line.update)
    return Choice(path, selector.best, path.loss.passes, np.array(selector.scores))
