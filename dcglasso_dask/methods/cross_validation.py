"""The choice of alpha by the loss on rows that a fit has not seen."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import reduce

import dask.array as da
import numpy as np

from ..errors import InputError
from ..families.base import Family
from ..groups import Groups
from ..matrices.block import Block
from ..parallel.graphs import one_a_block
from ..parallel.rows import Rows
from ..parallel.shards import reductions
from ..parallel.split import Split, make_split
from ..solver.losses import Loss, MomentLoss, RowLoss
from ..solver.path import extend_path, further_alphas
from ..solver.settings import SolverSettings
from ..solver.solutions import Path
from .criteria import still_falls
from .exact import Choice, Problem, follow, posed
from .shards import as_moments


def choose_by_cross_validation(
    data: Rows, groups: Groups, settings: SolverSettings, n_folds: int, seed: int, rarest: int
) -> Choice:
    """Folds are the shards of a random split. Least squares needs only each fold's moments."""
    if n_folds > rarest:
        rows = f"the rarer class has {rarest}" if rarest < data.n_rows else f"n_samples={rarest}"
        raise InputError(f"Cross-validation in {n_folds} folds needs as many rows, but {rows}.")
    with posed(data, groups, settings) as problem:
        split = make_split(data, n_folds, seed, stratify=settings.family.classifies)
        from_moments = problem.has_room_for_moments(n_folds)
        folds = (_MomentFolds if from_moments else _RowFolds)(problem, split)
        path = follow("path", folds.whole, groups)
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
        fitted = follow(
            f"fold {k + 1} of {folds.split.n_shards}", folds.without(k), path.groups, path.alphas
        )
        weight, deviance = folds.judge(k, *fitted.on_user_scale())
        scores.append(deviance / (weight or 1.0))
        weights.append(weight)
        folds.passes += fitted.loss.passes
    return np.array(scores), weights


class _MomentFolds:
    def __init__(self, problem: Problem, split: Split) -> None:
        self.split, self.settings, self.passes = split, problem.settings, 1
        self.folds = reductions(
            problem.data, split, as_moments(problem.data.n_features), problem.n_threads
        )
        self.whole: Loss = MomentLoss(reduce(operator.add, self.folds), self.settings)

    def without(self, k: int) -> Loss:
        return MomentLoss(reduce(operator.add, self.folds[:k] + self.folds[k + 1 :]), self.settings)

    def judge(self, k: int, intercept: np.ndarray, coef: np.ndarray) -> tuple[float, np.ndarray]:
        fold, residual = self.folds[k], np.column_stack([-coef, np.ones(len(coef))])
        scatter = np.einsum("ij,ij->i", residual @ fold.scatter, residual)
        return fold.weight, scatter + fold.weight * (residual @ fold.mean - intercept) ** 2


class _RowFolds:
    def __init__(self, problem: Problem, split: Split) -> None:
        self.split, self.problem, self.passes = split, problem, 0
        self.data = data = problem.data.kept_if_small(problem.available)
        self.whole: Loss = RowLoss(data.summable(problem.n_threads), problem.settings)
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
        return RowLoss(training.summable(self.problem.n_threads), self.problem.settings)

    def judge(self, k: int, intercept: np.ndarray, coef: np.ndarray) -> tuple[float, np.ndarray]:
        self.passes += 1
        used, family = np.flatnonzero(coef.any(axis=0)), self.problem.settings.family
        held_out = replace(self.data, weight=self.weight * (self.fold_of == k)).summable()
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
    for rows, slab in block.X.slabs(columns, width=8 * len(intercept)):
        eta = slab.times(coef.T, np.arange(len(columns))) + intercept
        if block.offset is not None:
            eta += block.offset[rows, None]
        total += 2 * weights[rows] @ family.terms(block.y[rows, None], eta)[0]
    return np.append(weights.sum(), total)
