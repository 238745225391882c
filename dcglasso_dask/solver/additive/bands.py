"""The posterior standard deviations of the fitted tables.

A main effect's is that of its difference from a reference code. It has three parts: the term's own
posterior with the others held fixed, what correlated main effects add to that, and the sampling
error of the means that purification moved into it. Such bands cover on average along a curve, and
not at every point (Nychka, 1988).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from .backfitting import Backfitting
from .codes import Term, Variable
from .curves import Curve
from .smoothers import Smoother
from .surfaces import Levels, Surface

# A factor with more levels has no dense covariance, and correlations with it are ignored.
_MOST_DENSE_LEVELS = 256
# Correlations between main effects are taken among so many leading directions of each and of all,
# from so many rows.
_DIRECTIONS_OF_EACH, _DIRECTIONS_OF_ALL = 12, 1000
_CORRELATED_ROWS = 20_000


def standard_errors(
    fit: Backfitting,
    histograms: Mapping[Term, np.ndarray],
    pure: Mapping[Term, np.ndarray],
) -> dict[Term, np.ndarray]:
    """Return the standard error of each cell of each table, of shape (n_outputs, *cells).

    ``histograms`` are the terms' at the fitted model, and ``pure`` their tables after purification.
    """
    references = [*map(Variable.reference, fit.model.variables, fit.model.weights)]
    variances = {term: np.zeros_like(table) for term, table in pure.items()}
    for output in range(len(fit.eta)):
        directions = {}
        for term, variance in variances.items():
            fitted = fit.model.terms[term]
            smoother, dispersion = fitted.smoothers[output], fit.dispersion_of(term)
            residual, curvature = histograms[term][:, output]
            if len(term) > 1:
                assert isinstance(smoother, Levels | Surface)
                variance[output] = dispersion * smoother.cell_variances(curvature)
                continue
            if isinstance(smoother, Curve):
                score = residual + curvature * fitted.table[output]
                smoother.allow_for_doubt(score, curvature, dispersion)
            alone, leading = _posterior_alone(smoother, curvature, references[term[0]])
            variance[output] = dispersion * alone
            if fitted.is_selected and leading.size:
                directions[term] = leading
        for term, added in _added_by_correlation(fit, output, directions, references).items():
            variances[term][output] += fit.dispersion_of(term) * added
    for term in pure:
        for variable in term if len(term) > 1 else ():
            added = _variance_of_moved_means(fit, term, pure[term], histograms[term][1], variable)
            same_code = fit.model.layout.coarse_codes[variable][len(term)]
            reference = same_code[references[variable]]
            added = (added + added[:, [reference]]) * (np.arange(added.shape[1]) != reference)
            variances[variable,] += added[:, same_code]
    return {term: np.sqrt(variance.clip(0)) for term, variance in variances.items()}


def _posterior_alone(
    smoother: Smoother, curvature: np.ndarray, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """A main effect's posterior with the other terms fixed, in units of the dispersion.

    Return the variance of each code's difference from the reference, and the leading directions,
    of shape (size, n_directions), whose coefficients have a prior variance of 1.
    """
    if isinstance(smoother, Levels) and len(curvature) > _MOST_DENSE_LEVELS:
        variances = smoother.cell_variances(curvature)
        variances = variances + variances[reference]
        variances[reference] = 0.0
        return variances, np.zeros((len(curvature), 0))
    if isinstance(smoother, Levels):
        prior = smoother.variance * np.eye(len(curvature))
    else:
        assert isinstance(smoother, Curve)
        prior = smoother.covariance()
    # The constant has no penalty, so only the centred curve is tied to the rows.
    shares = curvature / curvature.sum()
    prior = prior - shares @ prior
    prior -= (prior @ shares)[:, None]
    rooted = prior * np.sqrt(curvature)
    information, vectors = eigh(np.sqrt(curvature)[:, None] * rooted, driver="evd")
    is_informed = information > max(1e-13 * information[-1], 1e-9)
    information = information[is_informed]
    directions = rooted @ vectors[:, is_informed] / np.sqrt(information)
    differences = (directions - directions[reference]) ** 2
    of_prior = prior.diagonal() + prior[reference, reference] - 2 * prior[reference]
    # What no direction holds is in codes that have no rows, and keeps its prior variance.
    unseen = np.maximum(of_prior - differences.sum(axis=1) - 1e-9 * of_prior, 0.0)
    variances = differences @ (1 / (1 + information)) + unseen
    return variances, directions[:, information > 1][:, -_DIRECTIONS_OF_EACH:]


def _added_by_correlation(
    fit: Backfitting,
    output: int,
    directions: Mapping[Term, np.ndarray],
    references: list[int],
) -> dict[Term, np.ndarray]:
    """By how much the joint posterior of the leading directions exceeds each term's own."""
    if len(directions) < 2:
        return {}
    most = max(_DIRECTIONS_OF_ALL // len(directions), 1)
    directions = {term: leading[:, -most:] for term, leading in directions.items()}
    rows = slice(None, None, -(-len(fit.block) // _CORRELATED_ROWS))
    curvature = fit.curvature[output, rows]
    curvature = curvature * (fit.curvature[output].sum() / curvature.sum())
    design = np.hstack([basis[fit.codes.cells(term)[rows]] for term, basis in directions.items()])
    design -= curvature @ design / curvature.sum()
    design *= np.sqrt(curvature)[:, None]
    precision = design.T @ design
    precision += np.diag(1 + 1e-12 * precision.diagonal())
    joint = cho_solve(cho_factor(precision), np.eye(len(precision)))
    added, first = {}, 0
    for term, basis in directions.items():
        at = slice(first, first := first + basis.shape[1])
        differences = basis - basis[references[term[0]]]
        excess = joint[at, at] - np.linalg.inv(precision[at, at])
        added[term] = np.sum(differences @ excess * differences, axis=1).clip(0)
    return added


def _variance_of_moved_means(
    fit: Backfitting, term: Term, table: np.ndarray, curvature: np.ndarray, variable: int
) -> np.ndarray:
    """The sampling variance of an interaction's mean at each coarse code of one variable."""
    others = tuple(axis for axis, other in enumerate(term, 1) if other != variable)
    totals = curvature.sum(others)
    mean_squares = (curvature * table**2).sum(others) / np.where(totals > 0, totals, 1.0)
    weights = np.bincount(
        fit.model.layout.coarse_codes[variable][len(term)], fit.model.weights[variable]
    )
    n_observations = weights / weights.sum() * fit.sums.n / len(table)
    return mean_squares * fit.design_effect((variable,)) / np.maximum(n_observations, 1.0)
