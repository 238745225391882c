"""Each shard's unpenalised fit from its summary, and Cochran's test that the shards agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..families.base import Family
from ..solver.settings import SolverSettings
from ..solver.summaries import Summary, SummaryLoss
from .partial_tests import Information, efficient_directions, ridge_inverse

# Cochran's test takes each variance as known, which needs a shard to have this many rows to spare.
_LEAST_SPARE_ROWS = 10
# A contrast is unknown if it leans this much on a direction without curvature.
_UNKNOWN = 1e-4


@dataclass(frozen=True)
class ShardFit:
    """One shard's fit, on columns that have the same scale in every shard.

    ``hessian`` and ``score`` are those of the mean loss at zero, with the intercept eliminated.
    """

    hessian: np.ndarray
    score: np.ndarray
    # The Hessian times this is the inverse of the coefficients' covariance.
    precision: float
    # Infinite where the family fixes the dispersion.
    spare_rows: float

    @classmethod
    def of(cls, summary: Summary, settings: SolverSettings, scale: np.ndarray) -> ShardFit:
        """``scale`` is the common spread of each feature, and ``settings`` do not standardise."""
        loss, family = SummaryLoss(summary, settings), settings.family
        features = np.arange(loss.n_features)
        at = loss.evaluate(np.zeros((1, *family.shape)), np.zeros((1, len(scale))), features, [0])
        curvature, residual = at.curvatures[0], at.mean_residual[0]
        hessian = curvature.hessian / scale / scale[:, None] / summary.variance
        score = (at.neg_grad[0] - np.dot(residual, curvature.centre)) / scale / summary.variance
        information = Information.of(hessian)
        spare_rows = loss.n - information.rank / family.n_free - settings.fit_intercept
        dispersion = summary.dispersion
        if family.quadratic:
            explained = information.statistic(score) + residual * curvature.intercept_step(residual)
            dispersion = max(2 * at.loss[0] - explained, 1e-14 * at.loss[0], np.finfo(float).tiny)
        dispersion = dispersion * loss.n / spare_rows if spare_rows >= 1 else np.inf
        if family.known_dispersion and not family.quadratic and spare_rows >= 1:
            # Counts and shares may vary more than the family says. A class or an event cannot.
            is_fixed = family.classifies or not family.separable
            dispersion, spare_rows = 1.0 if is_fixed else max(dispersion, 1.0), np.inf
        return cls(hessian, score, loss.n * summary.variance / dispersion, spare_rows)

    def select(self, is_kept: np.ndarray) -> ShardFit:
        """The fit with only the features in a mask."""
        return replace(self, hessian=self.hessian[is_kept][:, is_kept], score=self.score[is_kept])

    def contrasts(self, weights: np.ndarray) -> np.ndarray:
        """The estimate of each row of ``weights``, and then its standard error; NaN if unknown."""
        information = Information.of(self.hessian)
        unknown = weights - weights @ information.axes @ information.axes.T
        is_known = np.linalg.norm(unknown, axis=1) < _UNKNOWN * np.linalg.norm(weights, axis=1)
        whitened = weights @ information.root
        errors = np.linalg.norm(whitened, axis=1) / np.sqrt(self.precision or 1.0)
        estimates = whitened @ (self.score @ information.root)
        return np.where(is_known & (self.precision > 0), [estimates, errors], np.nan)


class Heterogeneity(NamedTuple):
    """For each group: Cochran's Q with its degrees of freedom and p-value, and Higgins's I²."""

    q: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    i2: np.ndarray


def cochran(fits: Sequence[ShardFit], groups: Sequence[np.ndarray]) -> Heterogeneity:
    """Test that each set of features has one effect, where the others' may differ by shard.

    Q is the sum of the shards' Wald statistics, less that of their weighted mean. A shard counts
    only in the directions that it determines, so it says nothing of a level that it lacks.
    """
    fits = [fit for fit in fits if fit.spare_rows >= _LEAST_SPARE_ROWS]
    q, df = np.zeros(len(groups)), np.zeros(len(groups), int)
    scores = [np.zeros(len(features)) for features in groups]
    hessians = [np.zeros((len(features),) * 2) for features in groups]
    most = max((fit.precision for fit in fits), default=1.0)
    spans = [np.zeros_like(hessian) for hessian in hessians]
    for fit in fits:
        inverse = ridge_inverse(fit.hessian)
        for g, features in enumerate(groups):
            directions = efficient_directions(inverse, features)
            information = Information.of(directions.T @ fit.hessian @ directions)
            known = information.axes @ information.axes.T
            score = fit.score @ directions @ known
            q[g] += fit.precision * information.statistic(score)
            df[g] += information.rank
            scores[g] += fit.precision / most * score
            hessians[g] += (
                fit.precision / most * (information.axes * information.values) @ information.axes.T
            )
            spans[g] += known
    for g, span in enumerate(spans):
        axes = Information.of(span).axes
        score = scores[g] @ axes
        q[g] -= most * score @ np.linalg.solve(axes.T @ hessians[g] @ axes, score)
        df[g] -= axes.shape[1]
    q = np.where(df > 0, q.clip(np.finfo(float).tiny), np.nan)
    return Heterogeneity(q, df, chdtrc(df.clip(1), q), ((q - df) / np.maximum(q, df)).clip(0))


def equal_baselines_p_value(
    summaries: Sequence[Summary], family: Family, intercept: np.ndarray, coef: np.ndarray
) -> float:
    """The score test of a further intercept for each shard. ``coef`` is (outputs, columns)."""
    size = len(coef)
    scores, informations = [], []
    for summary in summaries:
        level = intercept + coef @ summary.moments.mean[: coef.shape[1]]
        at_model = summary.at(np.append(level, coef.T))
        dispersion = 2 * at_model.loss / size if family.quadratic else summary.dispersion
        precision = summary.moments.count / max(dispersion, 1e-12 * summary.dispersion, 1e-300)
        scores.append(precision * at_model.neg_grad[:size])
        informations.append(precision * summary.hessian[:size, :size])

    def statistic(score: Any, information: Any) -> float:
        return score @ np.linalg.pinv(information, rtol=1e-9, hermitian=True) @ score

    q = sum(map(statistic, scores, informations)) - statistic(sum(scores), sum(informations))
    return float(chdtrc(family.n_free * max(len(summaries) - 1, 1), max(q, 0.0)))
