"""Which terms enter: main effects first, then rounds of the interactions that gain the most.

Candidates are judged by the marginal likelihood that their histograms of the residuals give, as in
the screening of Lou, Caruana, Gehrke and Hooker (2013).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .backfitting import Backfitting
from .codes import Codes, Term
from .model import AdditiveModel

# A term's gain must exceed the log of the number of its rivals by this much. A term with no effect
# reaches a gain of g about once in 4 exp(g) times, so about one fit in ten takes one.
_MARGIN = 1.0
# With more candidates than this, a first look at few rows and coarse cells picks so many.
_MOST_CANDIDATES = 300
_FIRST_LOOK_ROWS = 50_000
# The rounds of the search for pairs. The search for triples adds one.
_N_ROUNDS = 3


@dataclass(frozen=True)
class Search:
    """Which interactions the model may have.

    Attributes
    ----------
    given
        Those that are in the model in any case.
    most
        The most interactions, among them the given ones. None means no limit.
    max_order
        The most variables of an interaction that is sought.
    """

    given: Sequence[Term] = ()
    most: int | None = None
    max_order: int = 2

    @property
    def seeks(self) -> bool:
        return self.most is None or self.most > len(self.given)


@dataclass(frozen=True)
class Schedule:
    """For each stage of a fit, in how many steps the scales are tuned, and the most steps."""

    start: tuple[int, int]
    after_each_round: tuple[int, int]
    finish: tuple[int, int]


def fit_main_effects(fit: Backfitting) -> None:
    """Add every main effect, and fit them.

    The strongest goes first, so that of two alike columns the better one takes their shared effect.
    """
    model = fit.model
    fit.estimate_dispersion()
    mains = [(variable,) for variable in model.varying]
    for position in np.argsort(-_gains(fit, mains), kind="stable"):
        model.add(mains[position], 0.0)
    _set_bars_of_main_effects(model)
    if fit.family.estimates_dispersion:
        fit.fit(2, 0.0, 2)
        fit.reestimate_family()


def fit_all_terms(
    fit: Backfitting,
    search: Search,
    schedule: Schedule,
    tol: float,
    report: Callable[[int, int], None],
) -> bool:
    """Fit the model's terms, seek interactions, and return whether the last steps converged.

    ``report(done, total)`` is told of each finished stage.
    """
    model = fit.model
    n_rounds = _N_ROUNDS + search.max_order - 2 if search.seeks else 0
    # Until the terms are settled, precision would be wasted.
    rough_tol = max(10 * tol, 1e-3)
    fit.fit(schedule.start[0], rough_tol, schedule.start[1])
    if given := [term for term in search.given if term not in model.terms]:
        for term in given:
            model.add(term, -np.inf)
        _set_bars_of_main_effects(model)
        fit.fit(schedule.after_each_round[0], rough_tol, schedule.after_each_round[1])
    for done in range(1, n_rounds + 1):
        report(done, n_rounds + 2)
        fit.reestimate_family()
        if not _add_best_candidates(fit, search.max_order, tol):
            break
        fit.fit(schedule.after_each_round[0], rough_tol, schedule.after_each_round[1])
        _remove_unselected(model)
    report(n_rounds + 1, n_rounds + 2)
    if search.most is not None:
        found = [term for term in model.interactions if term not in search.given]
        found.sort(key=lambda term: -model.terms[term].gain)
        for term in found[max(search.most - len(search.given), 0) :]:
            model.terms[term].least_gain = np.inf
    fit.reestimate_family()
    has_converged = fit.fit(schedule.finish[0], tol, schedule.finish[1])
    _remove_unselected(model)
    if any(term.is_selected and term.gain <= term.least_gain for term in model.terms.values()):
        # A main effect was in the model only for an interaction that has just left.
        has_converged = fit.fit(1, tol, schedule.finish[1])
        model.remove_unselected_interactions()
    return has_converged


def _remove_unselected(model: AdditiveModel) -> None:
    model.remove_unselected_interactions()
    _set_bars_of_main_effects(model)


def _set_bars_of_main_effects(model: AdditiveModel) -> None:
    """Set the gain that each main effect needs. One that is part of an interaction needs any."""
    interacting = {variable for term in model.interactions for variable in term}
    varying = model.varying
    for variable in varying:
        bar = 0.0 if variable in interacting else math.log(len(varying)) + _MARGIN
        model.terms[variable,].least_gain = -np.inf if model.variables[variable].is_kept else bar


def _candidates(model: AdditiveModel, max_order: int) -> list[Term]:
    """Every pair, and each triple that extends one of the model's pairs.

    A monotone variable takes no part, as an interaction could undo its direction.
    """
    free = [variable for variable in model.varying if not model.variables[variable].sign]
    candidates: set[Term] = set(combinations(free, 2))
    if max_order > 2:
        pairs = [term for term in model.interactions if len(term) == 2]
        candidates |= {tuple(sorted({*pair, third})) for pair in pairs for third in free}
    return sorted(candidates - model.terms.keys())


def _add_best_candidates(fit: Backfitting, max_order: int, tol: float) -> bool:
    """Add up to one interaction for each variable, and return whether any gained enough."""
    model = fit.model
    fit.estimate_dispersion()
    candidates = _candidates(model, max_order)
    if not candidates:
        return False
    needed = _gains_needed(model, candidates)
    if len(candidates) > _MOST_CANDIDATES:
        kept = np.argsort(needed - _first_look(fit, candidates), kind="stable")[:_MOST_CANDIDATES]
        candidates, needed = [candidates[k] for k in kept], needed[kept]
    # With millions of rows, interactions far too slight to matter are significant.
    needed = np.maximum(needed, tol * fit.loss_at_stake / fit.dispersion)
    gains = _gains(fit, candidates)
    best = [k for k in np.argsort(-gains, kind="stable") if gains[k] > needed[k]]
    for k in best[: len(model.varying)]:
        model.add(candidates[k], needed[k])
    _set_bars_of_main_effects(model)
    return bool(best)


def _gains_needed(model: AdditiveModel, candidates: Sequence[Term]) -> np.ndarray:
    """The gain that each candidate needs, of shape (n_candidates,).

    Among the model's variables, each interaction found lowers the bar for the next, as in the rule
    of Benjamini and Hochberg (1995). A candidate that would bring in new variables competes with
    all others, and pays for each of them.
    """
    selected = {k for term, fitted in model.terms.items() if fitted.is_selected for k in term}
    n_new = np.array([len(set(term) - selected) for term in candidates])
    n_found = len(model.interactions)
    rivals_within = (np.count_nonzero(n_new == 0) + n_found) / (1 + n_found)
    rivals = np.where(n_new == 0, max(rivals_within, 2.0), len(candidates))
    return np.log(rivals) + _MARGIN * (1 + n_new)


def _gain(fit: Backfitting, term: Term, histograms: np.ndarray, order: int | None = None) -> float:
    return sum(
        fit.model.smoother(term, order).first_gain(residual, curvature, fit.dispersion_of(term))
        for residual, curvature in zip(*histograms, strict=True)
    )


def _gains(fit: Backfitting, terms: Sequence[Term]) -> np.ndarray:
    histograms = fit.histograms(terms)
    return np.array([_gain(fit, *pair) for pair in zip(terms, histograms, strict=True)])


def _first_look(fit: Backfitting, candidates: Sequence[Term]) -> np.ndarray:
    """The candidates' gains on some of the rows in memory, with the coarsest cells."""
    rows = slice(None, None, -(-len(fit.block) // _FIRST_LOOK_ROWS))
    codes = Codes(fit.block.X.arrays()["X"][rows], fit.model.layout)
    residual = np.ascontiguousarray(fit.residual[:, rows])
    curvature = fit.curvature[:, rows] * fit.share_of_rows

    def gain(term: Term) -> float:
        return _gain(fit, term, codes.histograms(term, residual, curvature, 3), 3)

    return np.array(fit.on_threads(gain, candidates))
