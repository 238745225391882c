"""The check of a selection on all rows: groups missed, kept without cause, or collinear."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..groups import Groups
from ..solver.losses import Loss
from ..solver.refit import solver_for
from .criteria import Criterion, room_for_df
from .refine import model_around
from .stepwise import Candidate, QuadraticModel

CHECKED_COLUMNS = 300
# A group is collinear with others if they can mimic all but this share of its effect's variance:
# a variance inflation of 100, ten times the textbook limit.
LEAST_OWN_SHARE = 0.01
# Of those others, the ones are named whose part is at least this share of the largest.
NAMED_PART = 0.1
# Makes the Hessian invertible where a factor has all its dummies.
_RIDGE = 1e-8


@dataclass(frozen=True)
class Review:
    missed: list[int] = field(default_factory=list)  # the clearest first
    unsupported: list[int] = field(default_factory=list)
    collinear: list[list[int]] = field(default_factory=list)  # a group, then its mimics


def review(
    loss: Loss, groups: Groups, selected: np.ndarray, intercept: Any, coef: np.ndarray, vote: bool
) -> Review:
    """Check a fit. Only a plain ``vote`` is checked for its choice of groups."""
    if loss.constant_response or (not vote and selected.sum() < 2):
        return Review()
    model = model_around(loss, groups, selected, intercept, coef, CHECKED_COLUMNS * vote)
    collinear = _collinear(model, selected, coef)
    if not vote:
        return Review(collinear=collinear)
    current = model.candidate(selected, Criterion.of(loss, groups))
    unsupported = {
        group
        for move in current.removals()
        if move.df and move.score < 0
        for group in move.groups[selected[move.groups]].tolist()
    }
    return Review(_missed(current), sorted(unsupported), collinear)


def _missed(current: Candidate) -> list[int]:
    """The groups left out whose score test beats BIC's charge by ``6 + 2 log(groups)``."""
    n, margin = current.criterion.n, 6 + 2 * np.log(len(current.selected))
    evidence = {
        int(move.groups[0]): -move.misfit - move.df * np.log(n)
        for move in current.additions()
        if current.factor.rank + move.df <= room_for_df(current.model.loss)
    }
    clear = [group for group, strength in evidence.items() if strength > margin]
    return sorted(clear, key=lambda group: -evidence[group])


def _collinear(model: QuadraticModel, selected: np.ndarray, coef: np.ndarray) -> list[list[int]]:
    groups = model.groups
    holders = np.bincount(groups.columns[np.repeat(selected, groups.sizes)], minlength=len(coef))
    inner, position = model.place[holders > 0], np.cumsum(holders > 0) - 1
    if len(inner) > room_for_df(model.loss):  # With so few rows anything can be mimicked.
        return []
    hessian, effect = model.hessian_on(inner), coef[holders > 0] * model.scale[inner]
    inverse = None if model.iterative else np.linalg.inv(hessian + _RIDGE * np.eye(len(inner)))
    # Columns that overlapping groups share have no separate effects to begin with.
    own = {
        g: position[groups[g][holders[groups[g]] == 1]] for g in np.flatnonzero(selected).tolist()
    }

    def variance(values: np.ndarray, at: np.ndarray) -> float:
        return float(values[at] @ (model.hessian_on(inner[at]) @ values[at]))

    def less_mimicry(at: np.ndarray) -> np.ndarray:
        """The effect on the columns ``at``, less its regression on the others."""
        if inverse is not None:
            return inverse[:, at] @ np.linalg.solve(inverse[np.ix_(at, at)], effect[at])
        rest, others = np.zeros(len(inner)), np.setdiff1d(np.arange(len(inner)), at)
        rest[at] = effect[at]
        rest[others] = -solver_for(hessian.select(others)).solve((hessian @ rest)[others])
        return rest

    found = []
    for group, at in own.items():
        rest = less_mimicry(at)
        if rest[at] @ (hessian @ rest)[at] < LEAST_OWN_SHARE * variance(effect, at):
            parts = {other: variance(rest, its) for other, its in own.items() if other != group}
            largest = max(parts.values(), default=0.0)
            found.append([group, *(g for g, part in parts.items() if part > NAMED_PART * largest)])
    return [together for together in found if len(together) > 1]
