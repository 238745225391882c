"""A test of a group whose sandwich has too few rows, events or units for Wald's.

Wald's test inverts the sandwich, which magnifies its noise, and takes it at the refit, where a
level with few events has a variance that follows its estimate. This test does neither. It takes the
scores of the group's columns at the fit without them. If the group has no effect, the product of
two different units' scores has the mean 0, whatever their variances. So the statistic is the sum of
all such products, as in Chen and Qin (2010), and its reference is a chi-squared distribution with
the same spread.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..matrices.block import Block
from ..parallel.rows import Rows
from ..solver.refit import PivotedCholesky
from .sandwich import Meat, Scorer

# A tested direction is aliased if the other columns leave less than this share of its curvature.
_REDUNDANT = 1e-8


def projection_for_test(hessian: np.ndarray, others: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """The `Scorer.projection` of the fit of the parameters ``others``, for a test of ``tested``.

    Its last columns are the directions that only the tested parameters span, with unit curvature.
    """
    inverse = np.zeros_like(hessian)
    factor = PivotedCholesky(hessian[np.ix_(others, others)])
    inverse[np.ix_(others, others)] = factor.solve(np.eye(len(others)))
    sizes = np.sqrt(hessian.diagonal()[tested])
    directions = np.eye(len(hessian))[:, tested] - inverse @ hessian[:, tested]
    directions /= np.where(sizes > 0, sizes, np.inf)
    curvatures, axes = np.linalg.eigh(directions.T @ hessian @ directions)
    spanned = curvatures > _REDUNDANT
    return np.hstack([inverse, directions @ axes[:, spanned] / np.sqrt(curvatures[spanned])])


def scaled_without_outcomes(data: Rows, scorer: Scorer) -> Scorer:
    """With the tested directions scaled by their expected curvature, and not the observed one.

    The observed one is large just where the outcomes are, which would bias the statistic.
    """
    gram = data.sum(_expected_gram, scorer)
    about_means = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    curvatures, axes = np.linalg.eigh(
        gram[1:, 1:] if scorer.models.family.separable else about_means
    )
    projection = scorer.projection.copy()
    projection[:, scorer.reported] = projection[:, scorer.reported] @ axes / np.sqrt(curvatures)
    return replace(scorer, projection=projection)


def _expected_gram(block: Block, scorer: Scorer) -> np.ndarray:
    """That of a column of ones, and then of the tested directions."""
    directions = scorer.projection[:, scorer.reported]
    gram = np.zeros((directions.shape[1] + 1,) * 2)
    for rows, _, X, eta, _ in scorer.slabs(block):
        roots = np.sqrt(rows.weights * scorer.models.family.expected_curvature(eta))
        columns = np.column_stack([X[:, -1], X @ directions]) * roots[:, None]
        gram += columns.T @ columns
    return gram


def p_value_of_scores(total_score: np.ndarray, curvature: np.ndarray, meat: Meat) -> float:
    """From the sum of the tested scores, their Hessian, and their sums of products."""
    df, variance_sum = len(total_score), meat.products.trace()
    statistic = total_score @ total_score - variance_sum
    found_spread = np.sum(meat.products**2) - meat.diagonal
    # A level with no event has scores that hardly vary, and would seem to be known exactly. So the
    # spread is at least that which the family expects, at the dispersion within units.
    dispersion = meat.within_squares / meat.curvature
    expected_spread = dispersion**2 * (np.sum(curvature**2) - meat.expected_diagonal)
    spread = max(found_spread, expected_spread)
    if not spread > 0:
        return np.nan
    # Scores that are correlated, or differ in variance, act as fewer, with a longer tail.
    effective_df = np.clip(variance_sum**2 / max(found_spread, np.finfo(float).tiny), 1, df)
    chi_squared = effective_df + statistic * np.sqrt(effective_df / spread)
    return float(chdtrc(effective_df, max(chi_squared, 0.0)))
