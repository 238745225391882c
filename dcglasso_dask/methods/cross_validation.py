"""The choice of alpha by the loss on rows that a fit has not seen."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from ..core.groups import Groups
from ..errors import InputError
from ..families.base import Family
from ..matrices.block import Block, Summable
from ..parallel.graphs import Call
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.shards import reductions
from ..parallel.shared_passes import side_by_side
from ..parallel.splits import Split, by_fold, by_unit, make_split
from ..parallel.threads import threaded
from ..solver.losses import Loss, MomentLoss, RowLoss, merged_for
from ..solver.moments import Moments, by_output
from ..solver.passes import deviances
from ..solver.path import default_alphas, further_alphas, solve_path
from ..solver.proximal_newton import coarse_grid_of
from ..solver.settings import SolverSettings
from ..solver.solutions import Path, WarmStart
from .criteria import still_falls
from .exact import Choice, PathProblem, set_up_path
from .first_pass import Found, first_pass
from .vote import as_moments, scarcity

# For each fold, its weight and then its deviance at each alpha.
HeldOut = np.ndarray
_WORTH_COPYING_BYTES = 128
# Ten folds and the fit on all rows share their passes. More take turns.
_FITS_AT_ONCE = 11


def choose_by_cross_validation(
    data: Rows,
    groups: Groups,
    settings: SolverSettings,
    n_folds: int,
    seed: int,
    rarest: int,
    *,
    one_error: bool = False,
) -> Choice:
    """The least held-out loss, or the largest alpha within ``one_error`` of that."""
    with (
        set_up_path(data, groups, settings) as problem,
        ProgressLine("cross-validation", "alphas") as line,
    ):
        split = _split(data, settings.family, n_folds, seed, rarest)
        n_folds = split.n_shards
        kind = _FoldsInMemory if problem.is_in_memory else _SharedFolds
        folds = (_MomentFolds if problem.has_room_for_moments(n_folds) else kind)(
            problem, split, line
        )
        alphas = None
        while True:
            path, held_out = folds.solve(alphas)
            weights = held_out[:, :1]
            mean = held_out[:, 1:].sum(axis=0) / weights.sum()
            scale = path.null_loss, path.loss.n, path.dispersion[-1]
            misfit = path.loss.family.misfit(mean / 2, *scale)
            path.cut_short = still_falls(misfit, path.alphas)
            if not path.cut_short or not (further := further_alphas(path)).size:
                break
            alphas = np.append(path.alphas, further)
    scores = held_out[:, 1:] / np.where(weights > 0, weights, 1.0)
    step = int(np.argmin(mean))
    if one_error:
        spread = np.average((scores[:, step] - mean[step]) ** 2, weights=weights[:, 0])
        step = int(np.argmax(mean <= mean[step] + np.sqrt(spread / (n_folds - 1))))
    return Choice(path, step, folds.passes, scores)


def _split(data: Rows, family: Family, n_folds: int, seed: int, rarest: int) -> Split:
    """The user's folds; else random ones, of whole units or with the classes' shares."""
    if data.fold is not None:
        return by_fold(data)
    if n_folds > data.n_rows or rarest < 2:
        rows = scarcity(rarest if rarest < 2 else data.n_rows, data.n_rows, family)
        raise InputError(f"Cross-validation in {n_folds} folds needs more rows: {rows}.")
    if data.unit is not None:
        return by_unit(data, n_folds, seed)
    return make_split(data, n_folds, seed, stratify=family.n_strata * (n_folds <= rarest))


class _Folds(ABC):
    """The fits on all rows but each fold's, and last that on all rows."""

    def __init__(self, problem: PathProblem, split: Split, line: ProgressLine) -> None:
        self.problem, self.split, self.line, self.passes = problem, split, line, 1
        self._solved = [0] * (split.n_shards + 1)

    @abstractmethod
    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]: ...

    def _path(
        self, number: int, loss: Loss, alphas: Any, warm_start: WarmStart | None = None
    ) -> Path:
        def report(done: int, total: int) -> None:
            self._solved[number] = done
            self.line.update(sum(self._solved), total * len(self._solved))

        return solve_path(loss, self.problem.groups, alphas, report=report, warm_start=warm_start)


def _all_but_each(moments: list[Moments], rest: Moments | None = None) -> Iterator[Moments]:
    """For each fold the sum of the others, and of ``rest``. Halving keeps many folds cheap."""
    if len(moments) == 1 and rest is not None:
        yield rest
        return
    first, second = moments[: len(moments) // 2], moments[len(moments) // 2 :]
    for half, others in (first, second), (second, first):
        yield from _all_but_each(half, reduce(operator.add, [*others, rest] if rest else others))


def _held_out(path: Path, deviance: np.ndarray) -> np.ndarray:
    """A coupled family is judged on all rows, less those of the fit, as a fold may be too small.

    That is Verweij and van Houwelingen's cross-validated likelihood.
    """
    return deviance - 2 * path.losses * path.loss.moments.weight * (not path.loss.family.separable)


class _MomentFolds(_Folds):
    """Least squares needs only each fold's moments."""

    @cached_property
    def moments(self) -> list[Moments]:
        data = self.problem.data
        return reductions(data, self.split, as_moments(data), self.problem.n_threads)

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        def fit(k: int, moments: Moments, alphas: np.ndarray | None) -> Path:
            return self._path(k, MomentLoss(moments, self.problem.settings), alphas)

        whole, held_out = fit(-1, reduce(operator.add, self.moments), alphas), []
        for k, (fold, rest) in enumerate(
            zip(self.moments, _all_but_each(self.moments), strict=True)
        ):
            intercept, coef = fit(k, rest, whole.alphas).on_user_scale()
            count, size = len(coef), fold.n_responses
            coef = by_output(coef, (size,)).reshape(count * size, -1)
            residual = np.hstack([-coef, np.tile(np.eye(size), (count, 1))])
            scatter = np.einsum("ij,ij->i", residual @ fold.scatter, residual)
            bias = residual @ fold.mean - intercept.ravel()
            squares = (scatter + fold.weight * bias**2).reshape(count, size)
            held_out.append([fold.weight, *squares.sum(axis=1)])
        return whole, np.array(held_out)


class _FoldsInMemory(_Folds):
    """One fit after another, each from the path on all rows."""

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        problem, block, held_out = self.problem, self.problem.data.block, []
        loss, warm_start = problem.loss(0.0 if alphas is None else alphas[-1])
        whole, fold = self._path(-1, loss, alphas, warm_start), self.split.of(block, 0)
        warm_start = warm_start and WarmStart.of(whole, coarse_grid_of(whole.alphas))
        self.passes = loss.passes
        for k in range(self.split.n_shards):
            loss = problem.loss_in_memory(_without(block, fold == k))
            path, family = self._path(k, loss, whole.alphas, warm_start), loss.family
            scored_rows = (
                merged_for(family, block[np.flatnonzero(fold == k)]) if family.separable else block
            )
            deviance = deviances(
                threaded(scored_rows, problem.n_threads), family, *path.on_user_scale()
            )
            held_out.append([block.weights[fold == k].sum(), *_held_out(path, deviance)])
            self.passes += loss.passes + 1
        return whole, np.array(held_out)


class _SharedFolds(_Folds):
    """All fits at once, so that each pass serves every fold."""

    @cached_property
    def data(self) -> Rows:
        return self.problem.data.kept_if_small(self.problem.available)

    @cached_property
    def found(self) -> Found:
        return first_pass(self.data, self.problem.groups, self.problem.settings, 0.0, self.split)

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        settings, (moments, warm_start) = (
            self.problem.settings,
            (self.found.moments, self.found.warm_start),
        )
        training_moments = [*_all_but_each(moments), reduce(operator.add, moments)]
        if alphas is None:
            whole = RowLoss(self.data, settings, training_moments[-1])
            alphas = default_alphas(whole, self.problem.groups)
            self.passes += whole.passes

        def fit(k: int, rows: Summable) -> Path:
            return self._path(k, RowLoss(rows, settings, training_moments[k]), alphas, warm_start)

        def judge(path: Path, rows: Summable) -> np.ndarray:
            return _held_out(path, deviances(rows, settings.family, *path.on_user_scale()))

        held_out: list[np.ndarray] = []
        for first in range(0, len(training_moments), _FITS_AT_ONCE):
            numbers = list(range(len(training_moments)))[first : first + _FITS_AT_ONCE]
            views = Call(_without_folds, self.split, numbers)
            paths, passes = side_by_side(self.data, [partial(fit, k) for k in numbers], views)
            scorers = [
                partial(score, path) for k, path in enumerate(paths, first) if k < len(moments)
            ]
            views = Call(_folds, self.split, numbers, settings.family.separable)
            scored, scoring_passes = side_by_side(self.data, scorers, views)
            held_out, self.passes = held_out + scored, self.passes + passes + scoring_passes
        return paths[-1], np.column_stack([[fold.weight for fold in moments], held_out])


def _without(block: Block, left_out: np.ndarray) -> Block:
    """Rows that cost more to copy than to multiply are left in, with no weight."""
    if block.X.row_bytes > _WORTH_COPYING_BYTES:
        return replace(block, weight=block.weights * ~left_out)
    return block[np.flatnonzero(~left_out)]


def _without_folds(block: Block, start: int, split: Split, numbers: list[int]) -> list[Block]:
    fold = split.of(block, start)
    return [_without(block, fold == k) for k in numbers]


def _folds(block: Block, start: int, split: Split, numbers: list[int], alone: bool) -> list[Block]:
    fold = split.of(block, start)
    return [block[np.flatnonzero(fold == k)] if alone else block for k in numbers]
