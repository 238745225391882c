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
from .codes import COARSE_CODES, Codes, Term

# A term's gain must exceed the log of the number of its rivals by this much. A term with no effect
# reaches a gain of g about once in 4 exp(g) times, so about one fit in ten takes one.
_MARGIN = 1.0
# With more candidates than this, a first look at few rows and coarse cells picks so many.
_MOST_CANDIDATES = 300
_FIRST_LOOK_ROWS = 50_000
_TWIN_CORRELATION = 0.98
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
    """For each stage of a fit, in how many steps the scales are tuned, and the most steps.

    Scales that were chosen before the tables had settled may no longer suit them. So the first and
    the last stage are run until they begin at rest, ``most_repeats`` times at most.
    """

    start: tuple[int, int]
    after_each_round: tuple[int, int]
    finish: tuple[int, int]
    most_repeats: int


def fit_main_effects(fit: Backfitting) -> None:
    """Add every main effect, and fit them.

    The strongest goes first, so that of two alike columns the better one takes their shared effect.
    """
    model = fit.model
    fit.estimate_dispersion()
    mains = [(variable,) for variable in model.varying]
    for position in np.argsort(-_gains(fit, mains), kind="stable"):
        model.add(mains[position], 0.0)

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
    _settle(fit, schedule.start, rough_tol, min(schedule.most_repeats, 2))
    if given := [term for term in search.given if term not in model.terms]:
        for term in given:
            model.add(term, -np.inf)
        _settle(fit, schedule.after_each_round, rough_tol, 1)
    for done in range(1, n_rounds + 1):
        report(done, n_rounds + 2)
        fit.reestimate_family()
        if not _add_best_candidates(fit, search.max_order, tol):
            break
        _settle(fit, schedule.after_each_round, rough_tol, 1)
    report(n_rounds + 1, n_rounds + 2)
    if search.most is not None:
        found = [term for term in model.interactions if term not in search.given]
        found.sort(key=lambda term: -model.terms[term].gain)
        for term in found[max(search.most - len(search.given), 0) :]:
            model.terms[term].least_gain = np.inf
    fit.reestimate_family()
    return _settle(fit, schedule.finish, tol, schedule.most_repeats)


def _settle(fit: Backfitting, stage: tuple[int, int], tol: float, most_repeats: int) -> bool:
    """Run a stage of a `Schedule`, and return whether its last steps converged."""
    n_tunings, most_steps = stage
    for _ in range(most_repeats):
        _set_bars_of_main_effects(fit)
        n_steps, n_terms = fit.n_steps, len(fit.model.terms)
        has_converged = fit.fit(n_tunings, tol, most_steps)
        fit.model.remove_unselected_interactions()
        if fit.n_steps - n_steps <= n_tunings and len(fit.model.terms) == n_terms:
            break
    return has_converged


def _set_bars_of_main_effects(fit: Backfitting) -> None:
    """Set the gain that each main effect needs. One that is part of an interaction needs any."""
    model = fit.model
    interacting = {variable for term in model.interactions for variable in term}
    mains = {variable: model.terms[variable,] for variable in model.varying}
    n_found = sum(fitted.is_selected for fitted in mains.values())
    bars = _bar(len(mains), n_found) * fit.unevenness()
    for variable, fitted in mains.items():
        bar = 0.0 if variable in interacting else bars[variable]
        fitted.least_gain = -np.inf if model.variables[variable].is_kept else bar


def _bar(n_rivals: int, n_found: int) -> float:
    """The gain that one of ``n_rivals`` terms needs, when ``n_found`` of them are in the model.

    Each one found lowers the bar, as in the rule of Benjamini and Hochberg (1995).
    """
    return math.log(max(n_rivals / max(n_found, 1), 2.0)) + _MARGIN


def _candidates(fit: Backfitting, max_order: int) -> list[Term]:
    """Every pair, and each triple that extends one of the model's pairs.

    A monotone variable takes no part, as an interaction could undo its direction.
    """
    model, twins = fit.model, _twins(fit)
    free = [variable for variable in model.varying if not model.variables[variable].sign]
    candidates: set[Term] = set(combinations(free, 2))
    if max_order > 2:
        pairs = [term for term in model.interactions if len(term) == 2]
        candidates |= {tuple(sorted({*pair, third})) for pair in pairs for third in free}
    new = candidates - model.terms.keys()
    return sorted(term for term in new if twins.isdisjoint(combinations(term, 2)))


def _twins(fit: Backfitting) -> set[Term]:
    """The pairs of numbers whose ranks are nearly the same.

    Nearly all their rows lie on one line of cells, so an interaction could only memorise the rest.
    """
    numbers = [k for k in fit.model.varying if fit.model.variables[k].values is not None]
    if len(numbers) < 2:
        return set()
    rows = slice(None, None, -(-len(fit.block) // _FIRST_LOOK_ROWS))
    weights = None if fit.block.weight is None else fit.block.weight[rows]
    ranks = [fit.codes.coarse(variable, 2)[rows] for variable in numbers]
    covariance = np.cov(ranks, aweights=weights, ddof=0)
    variances = covariance.diagonal()
    are_twins = covariance**2 > _TWIN_CORRELATION**2 * np.outer(variances, variances)
    # A few codes can differ in ways that the rows show well.
    has_many_codes = [fit.model.layout.coarse_sizes[k][2] > COARSE_CODES[3] for k in numbers]
    are_twins &= np.outer(has_many_codes, has_many_codes)
    return {(numbers[a], numbers[b]) for a, b in np.argwhere(are_twins)}


def _add_best_candidates(fit: Backfitting, max_order: int, tol: float) -> bool:
    """Add up to one interaction for each variable, and return whether any gained enough."""
    model = fit.model
    fit.estimate_dispersion()
    candidates = _candidates(fit, max_order)
    if not candidates:
        return False
    needed = _gains_needed(fit, candidates)
    if len(candidates) > _MOST_CANDIDATES:
        kept = np.argsort(needed - _first_look(fit, candidates), kind="stable")[:_MOST_CANDIDATES]
        candidates, needed = [candidates[k] for k in kept], needed[kept]
    # With millions of rows, interactions far too slight to matter are significant.
    needed = np.maximum(needed, tol * fit.loss_at_stake / fit.dispersion)
    gains = _gains(fit, candidates)
    best = [k for k in np.argsort(-gains, kind="stable") if gains[k] > needed[k]]
    for k in best[: len(model.varying)]:
        model.add(candidates[k], needed[k])
    return bool(best)


def _gains_needed(fit: Backfitting, candidates: Sequence[Term]) -> np.ndarray:
    """The gain that each candidate needs, of shape (n_candidates,).

    One of the model's variables competes with the others of those. One that would bring in new
    variables competes with all, and pays for each new one.
    """
    model, unevenness = fit.model, fit.unevenness()
    selected = {k for term, fitted in model.terms.items() if fitted.is_selected for k in term}
    n_new = np.array([len(set(term) - selected) for term in candidates])
    n_found = len(model.interactions)
    within = _bar(int(np.count_nonzero(n_new == 0)) + n_found, n_found + 1)
    bars = np.where(n_new == 0, within, _bar(len(candidates), 0) + _MARGIN * n_new)
    return bars * [unevenness[list(term)].max() for term in candidates]


def _gain(fit: Backfitting, term: Term, histograms: np.ndarray, order: int | None = None) -> float:
    return sum(
        fit.model.smoother(term, order).first_gain(residual, curvature, fit.dispersion_of(term))
        for residual, curvature in zip(*histograms, strict=True)
    )


def _gains(fit: Backfitting, terms: Sequence[Term]) -> np.ndarray:
    histograms = fit.screening_histograms(terms)
    gains = [_gain(fit, *pair) for pair in zip(terms, histograms, strict=True)]
    # In single precision, equal gains stay tied whatever their rounding errors.
    return np.array(gains, np.float32)


def _first_look(fit: Backfitting, candidates: Sequence[Term]) -> np.ndarray:
    """The candidates' gains on some of the rows in memory, with the coarsest cells."""
    rows = slice(None, None, -(-len(fit.block) // _FIRST_LOOK_ROWS))
    codes = Codes(fit.block.X.arrays()["X"][rows], fit.model.layout)
    residual = np.ascontiguousarray(fit.residual[:, rows])
    curvature = fit.curvature[:, rows] * fit.share_of_rows

    def gain(term: Term) -> float:
        return _gain(fit, term, codes.histograms(term, residual, curvature, 3), 3)

    return np.array(fit.on_threads(gain, candidates))
