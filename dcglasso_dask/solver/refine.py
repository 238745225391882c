"""Pooled rounds that correct a vote, and the check that says whether they are needed."""

from dataclasses import dataclass, replace

import numpy as np

from ..groups import Groups
from .criteria import complexity
from .losses import Loss
from .refit import Refit, refit
from .stepwise import Candidate, QuadraticModel, search

# A Gaussian round takes two passes, and the first refit one: nine passes at most.
MAX_ROUNDS = 4
CANDIDATE_COLUMNS = 900
CHECKED_COLUMNS = 300


@dataclass(frozen=True)
class Round:
    selected: np.ndarray
    score: float
    passes: int


def refine(loss: Loss, groups: Groups, voted: np.ndarray) -> tuple[Refit, list[Round]]:
    """Bring in missed groups and drop false ones. Round 0 is the pooled refit of the vote.

    A round ranks the groups left out by their gradient, forms the Hessian of the best of them and
    the current ones, and searches that quadratic model for the lowest criterion.
    """

    def record(fit: Refit, selected: np.ndarray, passes_before: int) -> Round:
        misfit = loss.family.misfit(np.array(fit.loss), loss.moments.spread[-1] ** 2, loss.n)
        score = misfit + complexity(loss, groups, fit.rank, selected.sum())
        return Round(selected, float(score), loss.passes - passes_before)

    passes = loss.passes
    fit = refit(loss, np.flatnonzero(groups.union(voted)))
    rounds = [record(fit, voted, passes)]
    for _ in range(MAX_ROUNDS):
        last, passes = rounds[-1], loss.passes
        room = max(CANDIDATE_COLUMNS, len(fit.columns))
        model = _model_around(loss, groups, last.selected, fit.intercept, fit.coef, room)
        # A large group can hide the smaller one that would do, so search from nothing too.
        found = [search(model, start) for start in (last.selected, groups.unpenalised)]
        best = min(found, key=lambda candidate: candidate.score)
        if not np.array_equal(best.selected, last.selected):
            new_fit = best.as_refit()
            if not loss.family.quadratic:
                new_fit = refit(loss, new_fit.columns, None if fit.separated else new_fit)
            new = record(new_fit, best.selected, passes)
            if new.score <= last.score + 1e-6:
                fit = new_fit
                rounds.append(new)
                continue
        rounds.append(replace(last, passes=loss.passes - passes))
        break
    return fit, rounds


def missed_groups(
    loss: Loss, groups: Groups, selected: np.ndarray, intercept: float, coef: np.ndarray
) -> np.ndarray:
    """The groups left out that clearly matter on all rows, the clearest first.

    "Clearly" is a score test that beats BIC's charge by ``6 + 2 log(number of groups)``.
    """
    if selected.all() or loss.constant_response:
        return np.zeros(0, dtype=np.int64)
    model = _model_around(loss, groups, selected, intercept, coef, CHECKED_COLUMNS)
    current = Candidate(model, selected)
    margin = 6 + 2 * np.log(len(groups))
    evidence = {
        int(move.groups[0]): -move.misfit - move.df * np.log(loss.n)
        for move in current.additions()
        if current.factor.rank + move.df <= loss.n / 2
    }
    clear = [group for group, strength in evidence.items() if strength > margin]
    return np.array(sorted(clear, key=lambda group: -evidence[group]), dtype=np.int64)


def _model_around(
    loss: Loss, groups: Groups, selected: np.ndarray, intercept: float, coef: np.ndarray, room: int
) -> QuadraticModel:
    """The model on the selected groups and about ``room`` columns of the most promising others."""
    support = groups.union(selected)
    room = max(min(room, loss.settings.max_columns - int(support.sum())), 0)
    if np.count_nonzero(~support) <= room:
        return QuadraticModel(loss, groups, np.arange(groups.n_features), intercept, coef)
    pull = loss.evaluate(np.array([intercept]), coef[None]).pull[0]
    pull = np.divide(pull, loss.size, out=np.zeros_like(pull), where=~support & (loss.size > 0))
    new_columns = groups.column_norms((~support).astype(float)) ** 2
    promise = groups.column_norms(pull) ** 2 / np.maximum(new_columns, 1)
    order = np.argsort(-promise, kind="stable")
    chosen = selected.copy()
    chosen[order[np.cumsum(new_columns[order]) <= room + 0.5]] = True
    return QuadraticModel(loss, groups, np.flatnonzero(groups.union(chosen)), intercept, coef)
