"""The group lasso on all rows: its path, and the choice of alpha on it."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import reduce

import dask.array as da
import numpy as np

from ..errors import InputError
from ..groups import Groups
from ..parallel.blas import blas_threads, one_blas_thread
from ..parallel.cluster import Resources, local_resources, resources
from ..parallel.graphs import one_a_block
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.split import Split, make_split
from ..parallel.threads import useful_threads
from ..solver.blocks import Block, slabs
from ..solver.families import Family
from ..solver.losses import NARROW, Loss, MomentLoss, RowLoss
from ..solver.moments import block_moments
from ..solver.path import extend_path, further_alphas, solve_path
from ..solver.settings import SolverSettings
from ..solver.solutions import Path
from .criteria import Selector, scored_path, still_falls
from .shards import moments_by_shard

# On fewer values than this, waking BLAS's threads costs more than they save.
SMALL = 200_000


@dataclass(frozen=True)
class Choice:
    path: Path
    step: int
    passes: int
    scores: np.ndarray | None = None  # (alpha,) of a criterion, or (fold, alpha) of held-out losses


@dataclass(frozen=True)
class _Problem:
    data: Rows
    groups: Groups
    settings: SolverSettings
    available: Resources
    n_threads: int  # for rows in memory

    def has_room_for_moments(self, copies: int) -> bool:
        widest = NARROW if self.data.in_memory and copies == 1 else self.available.max_columns
        return self.settings.family.quadratic and self.data.n_features * np.sqrt(copies) <= widest

    def loss(self) -> Loss:
        if not self.has_room_for_moments(1):
            return RowLoss(
                self.data.kept_if_small(self.available).rows(self.n_threads), self.settings
            )
        loss = MomentLoss(self.data.rows(self.n_threads).sum(block_moments, True), self.settings)
        loss.passes = 1
        return loss


@contextmanager
def _problem(data: Rows, groups: Groups, settings: SolverSettings) -> Iterator[_Problem]:
    available = local_resources() if data.in_memory else resources()
    small = data.in_memory and data.n_rows * data.n_features < SMALL
    n_threads = useful_threads(data.X.shape, blas_threads()) if data.in_memory else 1
    settings = replace(
        settings,
        max_columns=available.max_columns,
        mixed_precision=data.in_memory,
        in_pairs=n_threads > 1,
    )
    with data.naming_bad_values(), one_blas_thread() if small or n_threads > 1 else nullcontext():
        yield _Problem(data, groups, settings, available, n_threads)


def _follow(
    label: str, loss: Loss, groups: Groups, alphas: np.ndarray | float | None = None
) -> Path:
    """`solve_path`, with the share of the alphas solved as its progress."""
    with ProgressLine(label) as line:
        return solve_path(loss, groups, alphas, report=line.update)


def _fold_label(fold: int, split: Split) -> str:
    return f"fold {fold + 1} of {split.n_shards}"


def exact_path(
    data: Rows, groups: Groups, settings: SolverSettings, alphas: np.ndarray | float | None
) -> Choice:
    """The path, ending on the last of ``alphas``."""
    with _problem(data, groups, settings) as problem:
        path = _follow("path", problem.loss(), groups, alphas)
    return Choice(path, len(path.alphas) - 1, path.loss.passes)


def choose_by_criterion(data: Rows, groups: Groups, settings: SolverSettings) -> Choice:
    whole_path_is_cheap = settings.family.quadratic and data.n_features <= NARROW
    selector = Selector(stop_early=not whole_path_is_cheap)
    with _problem(data, groups, settings) as problem, ProgressLine("path") as line:
        path = scored_path(problem.loss(), groups, selector, line.update)
    return Choice(path, selector.best, path.loss.passes, np.array(selector.scores))


def choose_by_cross_validation(
    data: Rows, groups: Groups, settings: SolverSettings, n_folds: int, seed: int, rarest: int
) -> Choice:
    """Folds are the shards of a random split. Least squares needs only each fold's moments."""
    if n_folds > rarest:
        rows = f"the rarer class has {rarest}" if rarest < data.n_rows else f"n_samples={rarest}"
        raise InputError(f"Cross-validation in {n_folds} folds needs as many rows, but {rows}.")
    with _problem(data, groups, settings) as problem:
        split = make_split(data, n_folds, seed, stratify=settings.family.classifies)
        from_moments = problem.has_room_for_moments(n_folds)
        folds = (_MomentFolds if from_moments else _RowFolds)(problem, split)
        path = _follow("path", folds.whole, groups)
        scores, weights = _held_out_losses(folds, path)
        while _still_falls(path, mean := np.average(scores, axis=0, weights=weights)):
            if not (further := further_alphas(path)).size:
                path.cut_short = True
                break
            extend_path(path, further)
            scores, weights = _held_out_losses(folds, path)
    return Choice(path, int(np.argmin(mean)), path.loss.passes + folds.passes, scores)


def _still_falls(path: Path, held_out: np.ndarray) -> bool:
    return still_falls(
        path.loss.family.misfit(held_out / 2, path.null_loss, path.loss.n), path.alphas
    )


def _held_out_losses(folds: _MomentFolds | _RowFolds, path: Path) -> tuple[np.ndarray, list[float]]:
    """Each fold's mean deviance at each alpha, and its weight."""
    scores, weights = [], []
    for k in range(folds.split.n_shards):
        fitted = _follow(_fold_label(k, folds.split), folds.without(k), path.groups, path.alphas)
        weight, deviance = folds.judge(k, *fitted.on_user_scale())
        scores.append(deviance / (weight or 1.0))
        weights.append(weight)
        folds.passes += fitted.loss.passes
    return np.array(scores), weights


class _MomentFolds:
    def __init__(self, problem: _Problem, split: Split) -> None:
        self.split, self.settings, self.passes = split, problem.settings, 1
        self.folds = moments_by_shard(problem.data, split, problem.n_threads)
        self.whole: Loss = MomentLoss(reduce(operator.add, self.folds), self.settings)

    def without(self, k: int) -> Loss:
        return MomentLoss(reduce(operator.add, self.folds[:k] + self.folds[k + 1 :]), self.settings)

    def judge(self, k: int, intercept: np.ndarray, coef: np.ndarray) -> tuple[float, np.ndarray]:
        fold, residual = self.folds[k], np.column_stack([-coef, np.ones(len(coef))])
        scatter = np.einsum("ij,ij->i", residual @ fold.scatter, residual)
        return fold.weight, scatter + fold.weight * (residual @ fold.mean - intercept) ** 2


class _RowFolds:
    def __init__(self, problem: _Problem, split: Split) -> None:
        self.split, self.problem, self.passes = split, problem, 0
        self.data = data = problem.data.kept_if_small(problem.available)
        self.whole: Loss = RowLoss(data.rows(problem.n_threads), problem.settings)
        self.weight = 1.0 if data.weight is None else data.weight
        if data.in_memory:
            self.fold_of = split.assign(data.y, 0)
        else:
            starts = one_a_block("first-row", data.chunk_starts[:-1])
            self.fold_of = da.blockwise(
                _assign, "i", data.y, "i", starts, "i", split=split, align_arrays=False,
                adjust_chunks={"i": data.y.chunks[0]}, meta=np.empty(0, dtype=np.int64),
            )  # fmt: skip

    def without(self, k: int) -> Loss:
        training = replace(self.data, weight=self.weight * (self.fold_of != k))
        return RowLoss(training.rows(self.problem.n_threads), self.problem.settings)

    def judge(self, k: int, intercept: np.ndarray, coef: np.ndarray) -> tuple[float, np.ndarray]:
        self.passes += 1
        used, family = np.flatnonzero(coef.any(axis=0)), self.problem.settings.family
        held_out = replace(self.data, weight=self.weight * (self.fold_of == k)).rows()
        sums = held_out.sum(held_out_deviance, family, intercept, used, coef[:, used])
        return sums[0], sums[1:]


def _assign(y: np.ndarray, start: np.ndarray, split: Split) -> np.ndarray:
    return split.assign(y, int(start[0]))


def held_out_deviance(
    block: Block, family: Family, intercept: np.ndarray, columns: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """The total weight, then the weighted deviance of each row of ``coef``."""
    block = block[np.flatnonzero(block.weights)]
    total, weights = np.zeros(len(intercept)), block.weights
    for rows, slab in slabs(block.X, columns, None, width=8 * len(intercept)):
        eta = (slab @ coef.T + intercept).T
        if block.offset is not None:
            eta += block.offset[rows]
        total += 2 * family.terms(block.y[rows], eta)[0] @ weights[rows]
    return np.append(weights.sum(), total)
