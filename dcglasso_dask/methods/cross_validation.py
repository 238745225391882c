"""The choice of alpha by K-fold cross-validation of the deviance.

The path is solved once without each fold, and once on all rows. The subclasses of `_Folds` give
the same results, and differ in how they reach the rows: through each fold's moments (least
squares), in memory, in passes that all folds share, or by screening wide rows. The last also ends
the path once the held-out loss has clearly turned.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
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
from ..solver.moments import Moments, all_but_each, by_output
from ..solver.passes import deviances
from ..solver.path import default_alphas, further_alphas, solve_path
from ..solver.proximal_newton import near_start
from ..solver.settings import SolverSettings
from ..solver.solutions import Path, WarmStart
from .criteria import still_falls
from .exact import Choice, PathProblem, set_up_path
from .first_pass import Found, first_pass
from .screening import ScreenedPaths, held_out_deviance, is_screened
from .vote import as_moments, scarcity

# Of shape (n_folds, 1 + n_alphas): each fold's total weight, then its deviance at each alpha.
HeldOut = np.ndarray
# Training rows of at most this many bytes each are copied. See `_without`.
_WORTH_COPYING_BYTES = 128
# Ten folds and the fit on all rows share their passes. More fits are made in batches.
_FITS_AT_ONCE = 11
# A wide path goes on until alpha is below this share of the best one.
_PAST_THE_BEST = 0.9
# Adding fewer columns than this is cheap, and may just be a bad stretch of the path.
_MANY_COLUMNS = 500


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
    """Solve the path on all rows, and choose the alpha with the least held-out deviance.

    The default path is extended for as long as that deviance is still falling at its end.

    Parameters
    ----------
    data, groups, settings
        As in `exact_path`. If ``data`` has a ``fold`` vector, that gives the folds.
    n_folds, seed : int
        The number and the seed of random folds.
    rarest : int
        The number of rows of the rarest class, or of events, or else of all rows.
    one_error : bool
        Choose the largest alpha whose deviance is within one standard error of the least.

    Returns
    -------
    Choice
        Its ``scores``, of shape (n_folds, n_alphas), are each fold's mean held-out deviance.
    """
    with (
        set_up_path(data, groups, settings) as problem,
        ProgressLine("cross-validation", "alphas") as line,
    ):
        split = _split(data, settings.family, n_folds, seed, rarest)
        n_folds = split.n_shards
        folds: _Folds
        if is_screened(data, settings):
            folds = _WideFolds(problem, split, line)
        elif problem.has_room_for_moments(n_folds):
            folds = _MomentFolds(problem, split, line)
        elif problem.is_in_memory:
            folds = _FoldsInMemory(problem, split, line)
        else:
            folds = _SharedFolds(problem, split, line)
        alphas = None
        while True:
            path, held_out = folds.solve(alphas)
            weights = held_out[:, :1]
            mean, errors = _mean_and_error(weights[:, 0], held_out[:, 1:])
            scale = path.null_loss, path.loss.n, path.dispersion[-1]
            deviance = path.loss.family.minus_twice_log_likelihood(mean / 2, *scale)
            path.cut_short = still_falls(deviance, path.alphas)
            if not path.cut_short or not (further := further_alphas(path)).size:
                break
            alphas = np.append(path.alphas, further)
    scores = held_out[:, 1:] / np.where(weights > 0, weights, 1.0)
    step = int(np.argmin(mean))
    if one_error:
        step = int(np.argmax(mean <= mean[step] + errors[step]))
    return Choice(path, step, folds.passes, scores)


def _mean_and_error(weights: np.ndarray, deviances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean held-out deviance at each alpha, and its standard error between the folds."""
    mean = deviances.sum(axis=0) / weights.sum()
    scores = deviances / np.where(weights > 0, weights, 1.0)[:, None]
    variance = np.average((scores - mean) ** 2, axis=0, weights=weights)
    return mean, np.sqrt(variance / (len(weights) - 1))


def _split(data: Rows, family: Family, n_folds: int, seed: int, rarest: int) -> Split:
    """The user's folds, or else random folds that keep units whole or are stratified by class."""
    if data.fold is not None:
        return by_fold(data)
    if n_folds > data.n_rows or rarest < 2:
        rows = scarcity(rarest if rarest < 2 else data.n_rows, data.n_rows, family)
        raise InputError(f"Cross-validation in {n_folds} folds needs more rows: {rows}.")
    if data.unit is not None:
        return by_unit(data, n_folds, seed)
    n_strata = family.n_strata if n_folds <= rarest else 0
    return make_split(data, n_folds, seed, stratify=n_strata)


class _Folds(ABC):
    """The fits of a cross-validation: one without each fold, and last one on all rows."""

    def __init__(self, problem: PathProblem, split: Split, line: ProgressLine) -> None:
        self.problem, self.split, self.line = problem, split, line
        self.passes = 1
        self._solved = [0] * (split.n_shards + 1)

    @abstractmethod
    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        """The path on all rows and the held-out deviances, at ``alphas`` or the default ones."""

    def _path(
        self, number: int, loss: Loss, alphas: Any, warm_start: WarmStart | None = None
    ) -> Path:
        """Solve the path of the fit ``number``, and count its alphas on the progress line."""

        def report(done: int, total: int) -> None:
            self._solved[number] = done
            self.line.update(sum(self._solved), total * len(self._solved))

        return solve_path(loss, self.problem.groups, alphas, report=report, warm_start=warm_start)


class _WideFolds(_Folds):
    """Wide rows: all fits advance together on screened groups, until the held-out loss turns."""

    @cached_property
    def paths(self) -> ScreenedPaths:
        return ScreenedPaths(self.problem, self.split, self.line.update)

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        alphas = self.paths.default_alphas if alphas is None else alphas
        path, deviances = self.paths.solve(alphas, self._turn)
        self.passes = self.paths.passes
        return path, np.column_stack([self.paths.fold_weights, deviances])

    def _turn(self, path: Path, deviances: np.ndarray) -> int | None:
        """The number of alphas until the held-out loss has clearly turned.

        It has once it is a standard error above its least, or has not fallen while the model grew
        to twice the size and more.
        """
        weights = self.paths.fold_weights
        mean, errors = _mean_and_error(weights, deviances)
        sizes = np.count_nonzero(path.latent[: len(mean)], axis=1)
        for step in range(len(mean)):
            best = int(np.argmin(mean[: step + 1]))
            is_past = path.alphas[step] < _PAST_THE_BEST * path.alphas[best] and step > best + 1
            has_grown = sizes[step] > 2 * sizes[best] + _MANY_COLUMNS
            if is_past and (has_grown or mean[step] > mean[best] + errors[best]):
                return step + 1
        return None


class _MomentFolds(_Folds):
    """Least squares needs only each fold's moments."""

    @cached_property
    def moments(self) -> list[Moments]:
        data = self.problem.data
        return reductions(data, self.split, as_moments(data), self.problem.n_threads)

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        def fit(k: int, moments: Moments, alphas: np.ndarray | None) -> Path:
            return self._path(k, MomentLoss(moments, self.problem.settings), alphas)

        whole = fit(-1, reduce(operator.add, self.moments), alphas)
        held_out = []
        for k, (fold, rest) in enumerate(
            zip(self.moments, all_but_each(self.moments), strict=True)
        ):
            intercept, coef = fit(k, rest, whole.alphas).on_user_scale()
            count, size = len(coef), fold.n_responses
            coef = by_output(coef, (size,)).reshape(count * size, -1)
            # A residual is linear in (x, y), so the fold's moments give its sum of squares.
            residual = np.hstack([-coef, np.tile(np.eye(size), (count, 1))])
            scatter = np.einsum("ij,ij->i", residual @ fold.scatter, residual)
            bias = residual @ fold.mean - intercept.ravel()
            squares = (scatter + fold.weight * bias**2).reshape(count, size)
            held_out.append([fold.weight, *squares.sum(axis=1)])
        return whole, np.array(held_out)


class _FoldsInMemory(_Folds):
    """Rows in memory: one fit after another, each warm-started from the path on all rows."""

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        problem = self.problem
        block = problem.data.block
        held_out = []
        loss, warm_start = problem.loss(0.0 if alphas is None else alphas[-1])
        whole = self._path(-1, loss, alphas, warm_start)
        fold = self.split.of(block, 0)
        if warm_start:
            warm_start = near_start(whole)
        self.passes = loss.passes
        for k in range(self.split.n_shards):
            loss = problem.loss_in_memory(_without(block, fold == k))
            path = self._path(k, loss, whole.alphas, warm_start)
            family = loss.family
            scored_rows = (
                merged_for(family, block[np.flatnonzero(fold == k)]) if family.separable else block
            )
            deviance = deviances(
                threaded(scored_rows, problem.n_threads), family, *path.on_user_scale()
            )
            held_out.append([block.weights[fold == k].sum(), *held_out_deviance(path, deviance)])
            self.passes += loss.passes + 1
        return whole, np.array(held_out)


class _SharedFolds(_Folds):
    """Rows out of core: all fits run at once, so that each pass serves every fold."""

    @cached_property
    def data(self) -> Rows:
        return self.problem.data.kept_if_small(self.problem.available)

    @cached_property
    def first(self) -> Found:
        return first_pass(self.data, self.problem.groups, self.problem.settings, 0.0, self.split)

    def solve(self, alphas: np.ndarray | None) -> tuple[Path, HeldOut]:
        settings = self.problem.settings
        moments, warm_start = self.first.moments, self.first.warm_start
        training_moments = [*all_but_each(moments), reduce(operator.add, moments)]
        if alphas is None:
            whole = RowLoss(self.data, settings, training_moments[-1])
            alphas = default_alphas(whole, self.problem.groups)
            self.passes += whole.passes

        def fit(k: int, rows: Summable) -> Path:
            return self._path(k, RowLoss(rows, settings, training_moments[k]), alphas, warm_start)

        def score(path: Path, rows: Summable) -> np.ndarray:
            return held_out_deviance(path, deviances(rows, settings.family, *path.on_user_scale()))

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
            held_out += scored
            self.passes += passes + scoring_passes
        return paths[-1], np.column_stack([[fold.weight for fold in moments], held_out])


def _without(block: Block, left_out: np.ndarray) -> Block:
    """The block without the rows in the mask ``left_out``.

    Wide rows cost more to copy than to multiply, so they stay in the block with a weight of 0.
    """
    if block.X.row_bytes > _WORTH_COPYING_BYTES:
        return replace(block, weight=block.weights * ~left_out)
    return block[np.flatnonzero(~left_out)]


def _without_folds(block: Block, start: int, split: Split, numbers: list[int]) -> list[Block]:
    """A chunk's training rows, for each of the fits ``numbers``."""
    fold = split.of(block, start)
    return [_without(block, fold == k) for k in numbers]


def _folds(block: Block, start: int, split: Split, numbers: list[int], alone: bool) -> list[Block]:
    """A chunk's rows to score, for each of the fits ``numbers``: the fold ``alone``, or all."""
    fold = split.of(block, start)
    return [block[np.flatnonzero(fold == k)] if alone else block for k in numbers]
