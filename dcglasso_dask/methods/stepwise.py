"""Search for the best set of groups on a quadratic model of the loss, by its criterion."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.groups import Groups
from ..solver.losses import Loss
from ..solver.refit import Refit, solver_for
from .criteria import Criterion

# A share of the loss that is within the error of an iterative fit.
_NO_CHANGE = 1e-10


@dataclass(frozen=True)
class Move:
    """Groups to add or to drop, and the changes in deviance, df and score from that move alone."""

    groups: np.ndarray
    deviance: float
    df: int
    score: float


class QuadraticModel:
    """The loss on ``columns`` to second order around a point; exact for least squares.

    Building it takes one pass. Columns are rescaled to unit curvature.
    """

    def __init__(
        self, loss: Loss, groups: Groups, columns: np.ndarray, intercept: Any, coef: np.ndarray
    ) -> None:
        self.loss, self.groups, self.columns = loss, groups, columns
        self.place = np.full(groups.n_features, -1)
        self.place[columns] = np.arange(len(columns))
        self.available = groups.inside(self.place >= 0)

        at = loss.evaluate(np.array([intercept]), coef[None], columns, [0])
        curvature, mean_residual, start = at.curvatures[0], at.mean_residual[0], coef[columns]
        intercept_step = curvature.intercept_step(mean_residual)
        neg_grad = at.neg_grad[0, columns] - np.dot(mean_residual, curvature.centre)
        neg_grad_at_zero = neg_grad + curvature.hessian @ start
        self.loss_at_zero = at.loss[0] + 0.5 * (
            start @ (neg_grad + neg_grad_at_zero) - np.dot(mean_residual, intercept_step)
        )
        self.intercept_at_zero = intercept + intercept_step + curvature.centre @ start
        self.centre, self.dispersion = curvature.centre, at.dispersion[0]
        diagonal = curvature.hessian.diagonal()
        self.scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        self.iterative = loss.settings.budget.is_sparse(columns)
        if self.iterative:
            self.hessian = curvature.hessian.scaled(1 / self.scale)
        else:
            self.hessian = curvature.hessian / self.scale / self.scale[:, None]
        self.neg_grad = neg_grad_at_zero / self.scale

    def candidate(self, selected: np.ndarray, criterion: Criterion) -> Candidate:
        """Fit the groups in the mask ``selected`` on this model. That takes no pass."""
        return (_IterativeCandidate if self.iterative else Candidate)(self, selected, criterion)

    def hessian_on(self, inner: np.ndarray) -> Any:
        """The Hessian's block for ``inner``, which are positions in ``columns``."""
        return self.hessian.select(inner) if self.iterative else self.hessian[np.ix_(inner, inner)]

    def deviance(self, value: float) -> float:
        """Minus twice the log-likelihood, up to a constant, at the mean loss ``value``."""
        loss = self.loss
        return float(
            loss.family.minus_twice_log_likelihood(
                value, self.loss_at_zero, loss.n, self.dispersion
            )
        )


class Candidate:
    """The unpenalised fit of some groups on a `QuadraticModel`, and the moves away from it."""

    def __init__(self, model: QuadraticModel, selected: np.ndarray, criterion: Criterion) -> None:
        self.model, self.criterion = model, criterion
        groups = model.groups
        self.support = groups.union(selected)
        # A group whose columns are all covered by others comes free.
        self.selected = groups.inside(self.support)
        self.inner = model.place[self.support]
        self.factor: Any = solver_for(model.hessian_on(self.inner))
        self.solution = self.factor.solve(model.neg_grad[self.inner])
        self.value = model.loss_at_zero - 0.5 * self.solution @ model.neg_grad[self.inner]
        self.deviance = model.deviance(self.value)
        self.score = self.deviance + self._complexity(0, 0)

    def as_refit(self) -> Refit:
        """This fit in the coordinates of the loss."""
        model, columns = self.model, np.flatnonzero(self.support)
        scale, null_space = model.scale[self.inner], self.factor.null_space
        null_space = None if null_space is None else null_space / scale[:, None]
        coef = np.zeros(len(self.support))
        coef[columns] = (
            self.factor.shortest(self.solution, model.loss.size[columns] / scale) / scale
        )
        intercept = model.intercept_at_zero - model.centre @ coef[model.columns]
        return Refit(columns, intercept, coef, max(self.value, 0.0), self.factor.rank, null_space)

    def additions(self) -> list[Move]:
        """For each group left out, the gain from its part that the support does not explain."""
        model, groups = self.model, self.model.groups
        outside = np.flatnonzero(model.available & ~self.selected)
        explained = self.factor.whiten(model.hessian[self.inner]).T
        neg_grad = model.neg_grad - explained @ self.factor.whiten(model.neg_grad[self.inner])
        new = [model.place[groups[g][~self.support[groups[g]]]] for g in outside.tolist()]
        moves = []
        for alike, columns in _by_size(new):
            part = explained[columns]
            blocks = _blocks(model.hessian, columns) - part @ part.transpose(0, 2, 1)
            forms, ranks = _inverse_forms(blocks, neg_grad[columns], 1e-8)
            # A group that would only go where its sign forbids has nothing to gain.
            barred = (model.loss.positive[model.columns[columns]] & (neg_grad[columns] < 0)).all(1)
            for g, form, rank in zip(outside[alike], forms * ~barred, ranks, strict=True):
                moves.append(self._move(np.array([g]), -0.5 * form, rank, 1))
        return moves

    def removals(self) -> list[Move]:
        """The cost of forcing columns to zero, where redundant columns may take over their part."""
        sets, lost = self._removable()
        covariance = self.factor.solve(np.eye(len(self.inner)))
        null_space = np.linalg.qr(self.factor.null_space).Q
        moves = []
        for alike, columns in _by_size(lost):
            forms, ranks = _wald_forms(
                _blocks(covariance, columns), self.solution[columns], null_space[columns]
            )
            for index, form, rank in zip(alike, forms, ranks, strict=True):
                moves.append(self._move(sets[index], 0.5 * form, -rank, -len(sets[index])))
        return moves

    def _removable(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The sets of groups whose removal frees a column, and the columns that each frees.

        Overlapping groups can cover each other's columns, so they may have to leave together.
        """
        groups, position = self.model.groups, np.cumsum(self.support) - 1
        if not groups.overlap:
            alone = np.flatnonzero(self.selected & ~groups.unpenalised)
            return list(alone[:, None]), [position[groups[g]] for g in alone.tolist()]
        holders = defaultdict(list)
        for g in np.flatnonzero(self.selected).tolist():
            for column in groups[g].tolist():
                holders[column].append(g)
        sets, lost = [], []
        for owners in dict.fromkeys(map(tuple, holders.values())):
            together = np.array(owners)
            if not groups.unpenalised[together].any():
                members = groups.columns[groups.latent_positions(together)]
                columns, counts = np.unique(members, return_counts=True)
                sets.append(together)
                lost.append(position[columns[counts == [len(holders[c]) for c in columns]]])
        return sets, lost

    def _complexity(self, more_df: int, more_groups: int) -> float:
        return self.criterion(self.factor.rank + more_df, self.selected.sum() + more_groups)

    def _move(self, groups: np.ndarray, rise: float, df: int, count: int) -> Move:
        """The move that raises the mean loss by ``rise``, and adds ``df`` and ``count`` groups."""
        deviance = self.model.deviance(self.value + rise)
        return Move(
            groups,
            deviance - self.deviance,
            df,
            deviance + self._complexity(df, count) - self.score,
        )


class _IterativeCandidate(Candidate):
    """With no factor of the Hessian to update, each move is fitted."""

    def additions(self) -> list[Move]:
        outside = np.flatnonzero(self.model.available & ~self.selected)
        return [self._fitted(group, adding=True) for group in outside[:, None]]

    def removals(self) -> list[Move]:
        return [self._fitted(together, adding=False) for together in self._removable()[0]]

    def _fitted(self, groups: np.ndarray, adding: bool) -> Move:
        selected = self.selected.copy()
        selected[groups] = adding
        moved = self.model.candidate(selected, self.criterion)
        rise = moved.value - self.value
        df = moved.factor.rank - self.factor.rank
        # The ranks do not show that a term is nested in another, but the loss does.
        redundant = abs(rise) < _NO_CHANGE * self.model.loss_at_zero
        count = len(groups) if adding else -len(groups)
        return self._move(groups, rise, 0 if redundant else df, count)


def _by_size(sets: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stack the sets of equal size, so that their small matrices are handled at once."""
    sizes = np.array([len(columns) for columns in sets])
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        yield alike, np.array([sets[index] for index in alike.tolist()])


def _blocks(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The diagonal block of ``matrix`` for each row of ``columns``."""
    return matrix[columns[:, :, None], columns[:, None, :]]


def _inverse_forms(
    blocks: np.ndarray, vectors: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """``v' pinv(B) v`` and the rank of ``B``, for stacks of each."""
    values, basis = np.linalg.eigh(blocks)
    kept = values > cutoff
    rotated = np.einsum("gij,gi->gj", basis, vectors)
    return (rotated**2 / np.where(kept, values, np.inf)).sum(axis=1), kept.sum(axis=1)


def _wald_forms(
    covariances: np.ndarray, estimates: np.ndarray, unknown: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wald's statistic and its rank, for stacks, apart from the span of the columns ``unknown``."""
    axes, lengths, _ = np.linalg.svd(unknown, full_matrices=False)
    is_unknown = lengths >= 1e-6
    axes = axes * is_unknown[:, None, :]
    across = axes.transpose(0, 2, 1)
    contrasts = estimates[..., None] - axes @ (across @ estimates[..., None])
    covariances = covariances - axes @ (across @ covariances)
    # The unknown directions get a variance of 1, which makes the matrix invertible.
    covariances += (axes - covariances @ axes) @ across
    forms = (contrasts * np.linalg.solve(covariances, contrasts)).sum(axis=(1, 2))
    return forms, estimates.shape[1] - is_unknown.sum(axis=1)


def search(
    model: QuadraticModel, selected: np.ndarray, criterion: Criterion, max_rank: float
) -> Candidate:
    """Drop and add groups, starting from ``selected``, until no move lowers the criterion.

    No addition takes the fit beyond ``max_rank`` degrees of freedom.
    """
    current = model.candidate(selected, criterion)
    while True:
        # A wholly redundant group changes no score, and goes for the sake of parsimony.
        drops = [move for move in current.removals() if move.score < 0 or move.df == 0]
        drops.sort(key=lambda move: (move.deviance / max(-move.df, 1), move.df))
        moved = _take_many(current, drops, adding=False)
        if moved is None:
            room = max_rank - current.factor.rank
            adds = [
                move for move in current.additions() if move.score < -1e-6 and 0 < move.df <= room
            ]
            adds.sort(key=lambda move: move.deviance / move.df)
            fitting = np.searchsorted(np.cumsum([move.df for move in adds]), room, side="right")
            moved = _take_many(current, adds[:fitting], adding=True)
        if moved is None:
            return current
        current = moved


def _take_many(current: Candidate, moves: list[Move], adding: bool) -> Candidate | None:
    """Take as many of the best moves together as still deliver half of what they promise apart."""
    while moves:
        selected = current.selected.copy()
        selected[np.concatenate([move.groups for move in moves])] = adding
        moved = current.model.candidate(selected, current.criterion)
        if moved.score - current.score <= 0.5 * sum(move.score for move in moves) + 1e-7:
            return moved
        moves = moves[: len(moves) // 2]
    return None
