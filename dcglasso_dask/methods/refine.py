"""Pooled rounds on all rows, which correct a vote and diagnose the final selection."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.groups import Groups
from ..solver.losses import Loss
from ..solver.moments import Coordinates
from ..solver.refit import Refit, refit, solver_for
from .criteria import Criterion, room_for_df
from .stepwise import Candidate, QuadraticModel, search

# A Gaussian round takes two passes, and the first refit one: nine passes at most.
MAX_ROUNDS = 4
MAX_ATTEMPTS = 3
# A round weighs this many new columns, or of a compact X this many groups of any size.
CANDIDATE_COLUMNS, LARGE_CANDIDATES = 900, 10


@dataclass(frozen=True)
class Round:
    """The mask of the groups after one round, their criterion, and the passes that it took."""

    selected: np.ndarray
    score: float
    passes: int


@dataclass(frozen=True)
class _Scored:
    """Some groups, their unpenalised fit, and its criterion."""

    selected: np.ndarray
    fit: Refit
    complexity: float

    @classmethod
    def of(cls, selected: np.ndarray, fit: Refit, criterion: Criterion) -> "_Scored":
        return cls(selected, fit, criterion(fit.rank, selected.sum()))

    def score(self, loss: Loss, dispersion: float) -> float:
        null_loss = loss.moments.y_spread**2 if loss.family.quadratic else self.fit.loss
        deviance = loss.family.minus_twice_log_likelihood(
            self.fit.loss, null_loss, loss.n, dispersion
        )
        return float(deviance + self.complexity)


def refine(loss: Loss, groups: Groups, voted: np.ndarray) -> tuple[Refit, list[Round]]:
    """Bring in missed groups and drop false ones, starting from the mask ``voted``.

    A round ranks the groups left out by their gradient, forms the Hessian of the best of them and
    the current ones, and searches that quadratic model for the lowest criterion. Return the final
    unpenalised fit and the rounds, of which round 0 is the pooled refit of the vote.
    """
    passes = loss.passes
    fit = refit(loss, np.flatnonzero(groups.union(voted)))
    criterion = Criterion.of(loss, groups)
    if loss.family.classifies:
        criterion = replace(criterion, n=_informative_rows(loss, fit))
    current = _Scored.of(without_zeroed_groups(groups, voted, fit.coef, loss), fit, criterion)
    rounds = [(current, loss.passes - passes)]
    for _ in range(MAX_ROUNDS):
        last, fit = current, current.fit
        passes = loss.passes
        room = max(CANDIDATE_COLUMNS, len(fit.columns))
        model = model_around(loss, groups, last.selected, fit.intercept, fit.coef, room)
        # A large group can hide the smaller one that would do, so search from nothing too.
        current = _improve(model, last, [last.selected, groups.unpenalised], criterion)
        rounds.append((current, loss.passes - passes))
        if current is last:
            break
    dispersion = current.fit.dispersion
    return current.fit, [
        Round(scored.selected, scored.score(loss, dispersion), n_passes)
        for scored, n_passes in rounds
    ]


def without_zeroed_groups(
    groups: Groups, selected: np.ndarray, coef: np.ndarray, loss: Coordinates
) -> np.ndarray:
    """The mask ``selected``, less the groups that a sign constraint holds wholly at zero."""
    return selected & ~(groups.inside(loss.positive & (coef == 0)) & ~groups.unpenalised)


def _informative_rows(loss: Loss, fit: Refit) -> float:
    """A classifier's sample size for BIC. A row of two classes counts ``4 p (1 - p)``.

    BIC's ``log n`` stands for the size of the Hessian, to which a row whose class is all but
    certain adds nearly nothing. The floor, three quarters of the usual charge, keeps separated
    classes from making every group free.
    """
    variance = loss.evaluate(np.array([fit.intercept]), fit.coef[None]).variance[0]
    return max(loss.family.informative_share(variance) * loss.n, loss.n**0.75)


def prune(loss: Loss, groups: Groups, selected: np.ndarray) -> np.ndarray:
    """Drop those of the groups ``selected`` that their unpenalised fit is better without.

    Where groups overlap, a path lets in a true group's neighbours to share its penalty. Every
    shard does so alike, so that no vote would remove them.
    """
    if not selected.any() or loss.constant_response:
        return selected
    fit = refit(loss, np.flatnonzero(groups.union(selected)))
    criterion = Criterion.of(loss, groups)
    current = _Scored.of(selected, fit, criterion)
    model = QuadraticModel(loss, groups, fit.columns, fit.intercept, fit.coef)
    covered = _improve(model, current, [selected], criterion).selected
    kept = covered & selected
    return kept if np.array_equal(groups.union(kept), groups.union(covered)) else covered


def _improve(
    model: QuadraticModel, current: _Scored, starts: list[np.ndarray], criterion: Criterion
) -> _Scored:
    """The best groups on ``model`` if their real fit bears it out, or else ``current``.

    Far from its centre the model of a likelihood may promise too much. The search is then repeated
    with half the growth.
    """
    loss, rank = model.loss, current.fit.rank
    max_rank = room_for_df(loss)
    for _ in range(MAX_ATTEMPTS):
        found = [search(model, start, criterion, max_rank) for start in starts]
        best = min(found, key=lambda candidate: candidate.score)
        if np.array_equal(best.selected, current.selected):
            break
        fit = best.as_refit()
        if not loss.family.quadratic or loss.positive.any():
            fit = refit(loss, fit.columns, None if current.fit.separated else fit)
        proposed = _Scored.of(
            without_zeroed_groups(model.groups, best.selected, fit.coef, loss), fit, criterion
        )
        if np.array_equal(proposed.selected, current.selected):
            break
        dispersion = max(proposed, current, key=lambda scored: scored.fit.rank).fit.dispersion
        if proposed.score(loss, dispersion) <= current.score(loss, dispersion) + 1e-6:
            return proposed
        if fit.rank <= rank:
            break
        max_rank = (rank + fit.rank) / 2
    return current


def model_around(
    loss: Loss, groups: Groups, selected: np.ndarray, intercept: Any, coef: np.ndarray, room: int
) -> QuadraticModel:
    """The model on the selected groups and about ``room`` columns of the most promising others."""
    support = groups.union(selected)
    budget = loss.settings.budget
    if not budget.is_sparse(np.flatnonzero(support)):
        room = max(min(room, budget.max_columns - int(support.sum())), 0)
    if np.count_nonzero(~support) <= room:
        return QuadraticModel(loss, groups, np.arange(groups.n_features), intercept, coef)
    neg_grad = loss.evaluate(np.array([intercept]), coef[None]).neg_grad[0]
    neg_grad = np.divide(
        neg_grad, loss.size, out=np.zeros_like(neg_grad), where=~support & (loss.size > 0)
    )
    new_columns = groups.column_norms((~support).astype(float)) ** 2
    promise = groups.column_norms(neg_grad) ** 2 / np.maximum(new_columns, 1)
    order = np.argsort(-promise, kind="stable")
    # A large factor takes little room where it makes the Hessian sparse.
    for costs in (np.minimum(new_columns, room / LARGE_CANDIDATES), new_columns):
        chosen = selected.copy()
        chosen[order[np.cumsum(costs[order]) <= room + 0.5]] = True
        columns = np.flatnonzero(groups.union(chosen))
        if budget.fill is not None and budget.allows(columns):
            break
    return QuadraticModel(loss, groups, columns, intercept, coef)


# The search for missed groups covers about this many columns that were not selected.
CHECKED_COLUMNS = 300
# A group is collinear with others if they can mimic all but this share of its effect's variance:
# a variance inflation of 100, ten times the textbook limit.
LEAST_UNIQUE_SHARE = 0.01
# A mimicking group is named if its part is at least this share of the largest part.
NAMED_PART = 0.1
# Makes the Hessian invertible where a factor has all its dummies.
_RIDGE = 1e-8


@dataclass(frozen=True)
class SelectionDiagnostics:
    """What a check on all rows found wrong with a selection, as the numbers of groups."""

    missed: list[int] = field(default_factory=list)  # the clearest first
    unsupported: list[int] = field(default_factory=list)  # the criterion is better without these
    collinear: list[list[int]] = field(default_factory=list)  # a group, then its mimics


def diagnose_selection(
    loss: Loss, groups: Groups, selected: np.ndarray, intercept: Any, coef: np.ndarray, vote: bool
) -> SelectionDiagnostics:
    """Check the fit of the groups in the mask ``selected`` for collinear groups.

    If they come from a plain ``vote``, also look for groups that were missed or are unsupported.
    ``intercept`` and ``coef`` are in the coordinates of ``loss``.
    """
    if loss.constant_response or (not vote and selected.sum() < 2):
        return SelectionDiagnostics()
    room = CHECKED_COLUMNS if vote else 0
    model = model_around(loss, groups, selected, intercept, coef, room)
    collinear = _collinear(model, selected, coef)
    if not vote:
        return SelectionDiagnostics(collinear=collinear)
    current = model.candidate(selected, Criterion.of(loss, groups))
    unsupported = {
        group
        for move in current.removals()
        if move.df and move.score < 0
        for group in move.groups[selected[move.groups]].tolist()
    }
    return SelectionDiagnostics(_missed(current), sorted(unsupported), collinear)


def _missed(current: Candidate) -> list[int]:
    """The groups left out whose score test beats BIC's charge by ``6 + 2 log(groups)``."""
    n, margin = current.criterion.n, 6 + 2 * np.log(len(current.selected))
    evidence = {
        int(move.groups[0]): -move.deviance - move.df * np.log(n)
        for move in current.additions()
        if current.factor.rank + move.df <= room_for_df(current.model.loss)
    }
    clear = [group for group, strength in evidence.items() if strength > margin]
    return sorted(clear, key=lambda group: -evidence[group])


def _collinear(model: QuadraticModel, selected: np.ndarray, coef: np.ndarray) -> list[list[int]]:
    """For each selected group whose effect others can mimic: that group, then those others."""
    groups = model.groups
    holders = np.bincount(groups.columns[np.repeat(selected, groups.sizes)], minlength=len(coef))
    inner = model.place[holders > 0]
    position = np.cumsum(holders > 0) - 1
    if len(inner) > room_for_df(model.loss):  # With so few rows anything can be mimicked.
        return []
    hessian = model.hessian_on(inner)
    effect = coef[holders > 0] * model.scale[inner]
    inverse = None if model.iterative else np.linalg.inv(hessian + _RIDGE * np.eye(len(inner)))
    # Columns that overlapping groups share have no separate effects to begin with.
    exclusive = {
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
    for group, at in exclusive.items():
        rest = less_mimicry(at)
        if rest[at] @ (hessian @ rest)[at] < LEAST_UNIQUE_SHARE * variance(effect, at):
            parts = {
                other: variance(rest, other_at)
                for other, other_at in exclusive.items()
                if other != group
            }
            largest = max(parts.values(), default=0.0)
            found.append([group, *(g for g, part in parts.items() if part > NAMED_PART * largest)])
    return [together for together in found if len(together) > 1]
