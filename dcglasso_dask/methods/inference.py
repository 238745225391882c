"""The unpenalised refit of chosen columns on new rows, with sandwich errors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, orth
from scipy.linalg.lapack import dpotrf

from ..errors import InputError
from ..families.base import Family
from ..parallel.chunks import by_rows
from ..parallel.cluster import local_resources, resources
from ..parallel.rows import Rows
from ..solver.hessians import Curvature
from ..solver.losses import Loss, RowLoss
from ..solver.moments import Moments
from ..solver.passes import LinearPredictors
from ..solver.refit import PivotedCholesky, refit
from ..solver.settings import GramBudget, SolverSettings
from .estimates import ALIASED, NO_RESIDUAL, REASONS, UNBOUNDED, Estimates, GroupTest
from .sandwich import (
    Meat,
    Scorer,
    influential_units,
    p_value_of_scores,
    projection_for_test,
    row_meat,
    scaled_without_outcomes,
    unit_meat,
)

# Along a direction in which the likelihood has no maximum, each Newton step divides the curvature
# by about e. A direction is unbounded if it keeps less than _KEPT_CURVATURE over _PROBING_STEPS.
_PROBING_STEPS, _KEPT_CURVATURE = 8, 0.05
# The shares of a column's curvature, and of the residuals' variance, that are rounding error.
_REDUNDANT, _NO_VARIANCE = 1e-8, 1e-9
# Noise in the sandwich raises the mean of Wald's statistic by about the sum of its columns'
# concentrations. The test is used while that is below this share of its standard deviation, which
# keeps a 5 % test under 6 %, and while no column's concentration is above _WALD_CONCENTRATION.
_WALD_SHIFT, _WALD_CONCENTRATION = 0.05, 1 / 15


class Coding(NamedTuple):
    """A term's columns, and those that may become its references, the likeliest last."""

    variables: frozenset[Hashable]
    columns: np.ndarray
    candidates: np.ndarray


@dataclass(frozen=True)
class Inferred:
    """The result of `infer`: the estimates, a test for each group, and notes on their quality."""

    estimates: Estimates
    references: np.ndarray  # a mask of the columns that are held at zero
    centre: np.ndarray  # the row at which the last parameter is the fit
    moments: Moments
    n_units: int | None
    # For each column, how many equal rows would give its error the same uncertainty.
    effective_rows: np.ndarray
    converged: bool
    tests: list[GroupTest]
    # The covariance whose errors are reported, where that is not the one of the intervals.
    plain_covariance: np.ndarray | None
    imprecision: str


@dataclass
class _Problem:
    """The rows and their loss, with what every sandwich on them shares."""

    data: Rows
    loss: Loss
    has_intercept: bool
    influential: np.ndarray | None = None

    @cached_property
    def bound_family(self) -> Family:
        return self.loss.family.bound_to(self.data.only_vectors().summable())

    def hessian(self, curvature: Curvature) -> np.ndarray:
        """The Hessian of the summed loss, with the intercept last."""
        return self.loss.moments.weight * _with_intercept(curvature, self.has_intercept)

    def scorer(self, intercept: Any, coef: np.ndarray, projection: np.ndarray) -> Scorer:
        """The `Scorer` of this fit, which is in the coordinates of the loss."""
        loss, size = self.loss, self.loss.n_outputs
        level, raw = loss.on_user_scale(intercept, coef)
        if not loss.family.has_intercept:
            # The baseline hazard has leverage too, at least that of an intercept.
            projection, last = projection.copy(), len(projection) - 1
            projection[last, last] = 1 / (
                loss.moments.weight * loss.family.evidence(loss.moments.y_mean)
            )
        models = LinearPredictors.of(self.bound_family, np.array([level]), raw[None])
        return Scorer.at(self.data, models, loss.centre[::size], loss.factor[::size], projection)

    def meat(self, scorer: Scorer) -> Meat:
        """The middle of the sandwich, summed over units if there are any, and else over rows."""
        if self.data.unit is None:
            return self.data.sum(row_meat, scorer)
        if self.influential is None:
            self.influential = influential_units(self.data, scorer)
        return unit_meat(self.data, scorer, self.influential)

    @cached_property
    def with_responses_alike(self) -> _Problem:
        """Several responses on one scale, so that the largest does not decide a test alone."""
        if not (self.loss.family.quadratic and self.loss.family.shape):
            return self
        spreads = self.loss.moments.spread[self.loss.n_columns :]
        rescale = partial(np.multiply, 1 / np.where(spreads > 0, spreads, 1.0))
        data = replace(self.data, y=by_rows(rescale, self.data.y, shape=spreads.shape))
        return replace(self, data=data, loss=RowLoss(data.summable(), self.loss.settings))

    def score_test(self, columns: np.ndarray, free: np.ndarray) -> tuple[float, int]:
        """The p-value and the rank of the score test that ``columns`` have no effect.

        ``free``, of shape (n_columns + 1, n_outputs), masks the parameters that are estimated.
        """
        loss, is_tested = self.loss, np.isin(np.arange(len(free)), columns)[:, None]
        is_kept = (free & ~is_tested).any(axis=1)[:-1]
        null = refit(loss, np.flatnonzero(is_kept.repeat(loss.n_outputs)))
        features = np.arange(loss.n_features)
        at = loss.evaluate(np.array([null.intercept]), null.coef[None], features, [0])
        others, tested = np.flatnonzero(free & ~is_tested), np.flatnonzero(free & is_tested)
        hessian = self.hessian(at.curvatures[0])
        projection = projection_for_test(hessian, others, tested)
        if not (rank := projection.shape[1] - len(projection)):
            return np.nan, 0
        gradient = loss.moments.weight * np.append(at.neg_grad[0], at.mean_residual[0])
        scorer = self.scorer(null.intercept, null.coef, projection)
        if not loss.family.canonical:
            scorer = scaled_without_outcomes(self.data, scorer)
        directions = scorer.projection[:, scorer.reported]
        curvature = directions.T @ hessian @ directions
        return p_value_of_scores(gradient @ directions, curvature, self.meat(scorer)), rank


def infer(
    data: Rows,
    family: Family,
    fit_intercept: bool,
    codings: Sequence[Coding],
    groups: Sequence[np.ndarray],
) -> Inferred:
    """Refit without a penalty, and find sandwich standard errors and a test for each group.

    Parameters
    ----------
    data : Rows
        New rows, with just the chosen columns. If they have units, errors are clustered by unit.
    family : Family
        The model's family.
    fit_intercept : bool
        Whether the model has an intercept.
    codings : sequence of Coding
        The terms from whose columns reference levels are chosen, with main effects first.
    groups : sequence of ndarray
        The indices of the columns of each test.
    """
    available = local_resources() if data.in_memory else resources()
    if (width := data.n_features * family.n_outputs) > available.max_columns:
        raise InputError(
            f"Inference on {width:,} coefficients needs dense matrices of as many columns, but "
            f"memory allows {available.max_columns:,}. Pool rare levels, or select fewer groups."
        )
    family = family.precise()
    budget = GramBudget(available.max_columns, None, family.n_outputs, coupled=True)
    data = data.kept_if_small(available)
    settings = SolverSettings(family, fit_intercept=fit_intercept, budget=budget)
    with data.naming_bad_values():
        loss = RowLoss(data.summable(), settings)
        return _infer(_Problem(data, loss, fit_intercept and family.has_intercept), codings, groups)


def _infer(problem: _Problem, codings: Sequence[Coding], groups: Sequence[np.ndarray]) -> Inferred:
    loss, family, size = problem.loss, problem.bound_family, problem.loss.n_outputs
    intercept, coef, curvatures, converged = _maximum(loss)
    references = reference_columns(curvatures[0].hessian[::size, ::size], codings)
    # Classes are fitted against the last, and reported against their mean, as in the model.
    is_free_output = np.arange(size) < family.n_free
    free = np.append(~references, problem.has_intercept)[:, None] & is_free_output
    hessians = [*map(problem.hessian, curvatures)]
    values = np.append(coef, intercept * problem.has_intercept)
    values, inverse, unknown = _solved(values, hessians, np.flatnonzero(free))

    scorer = problem.scorer(intercept, coef, inverse)
    by_row = problem.data.sum(row_meat, scorer)
    meat = by_row if problem.data.unit is None else problem.meat(scorer)
    if meat is not by_row and meat.count < 2:
        raise InputError("Errors by unit need two units or more, but these rows have one.")
    row_products = hessians[-1] @ by_row.products @ hessians[-1]
    no_residual = _matched_exactly(hessians[0], row_products, np.flatnonzero(free), size)
    unknown[NO_RESIDUAL] = np.column_stack([no_residual, *meat.matched])

    kept = np.flatnonzero(np.tile(is_free_output, len(free)))
    bases = {kind: _orthonormal_rows(directions) for kind, directions in unknown.items()}
    factor = loss.factor[::size]
    estimates = Estimates(
        values=values[kept],
        covariance=meat.products[np.ix_(kept, kept)],
        unknown=np.vstack([*bases.values()])[:, kept],
        kinds=np.repeat(list(bases), [*map(len, bases.values())]),
        scale=np.append(np.where(factor > 0, factor, 1.0), 1.0),
        outputs=(np.eye(size) - (family.n_free < size) / size)[:, : family.n_free],
        df=meat.degrees_of_freedom[kept],
    )
    tests = [
        _test(problem, estimates, meat.concentration[kept], columns[~references[columns]], free)
        for columns in groups
    ]
    concentration = by_row.concentration.reshape(-1, size)[:-1].max(axis=1)

    return Inferred(
        estimates=estimates,
        references=references,
        centre=loss.centre[::size],
        moments=loss.moments,
        n_units=None if meat is by_row else meat.count,
        effective_rows=1 / np.maximum(concentration, 1 / by_row.count),
        converged=converged,
        tests=tests,
        plain_covariance=meat.plain_products if np.ndim(meat.plain_products) else None,
        imprecision=family.imprecision(len(free)),
    )


def _test(
    problem: _Problem,
    estimates: Estimates,
    concentration: np.ndarray,
    columns: np.ndarray,
    free: np.ndarray,
) -> GroupTest:
    """Wald's test where the sandwich is precise enough for it, and else a score test."""
    wald, parameters = estimates.test(columns), estimates.parameters_of(columns)
    if not wald.df:
        return wald
    df = estimates.df[parameters]
    # Normal scores have the concentration 3 / df. The observed scores can hide that by chance.
    concentration = np.maximum(concentration[parameters], 3 / df)
    # However even the scores are, G units add about q (q + 2) / G to a statistic of q columns.
    shift = max(concentration.sum(), wald.df * (wald.df + 2) / (3 * df[np.isfinite(df)].max()))
    is_precise = shift < _WALD_SHIFT * np.sqrt(2 * wald.df)
    # The scores can also test a level whose estimate has no bound.
    is_whole = np.isfinite(wald.p_value) and REASONS[UNBOUNDED] not in wald.reason
    if is_precise and is_whole and concentration.max() < _WALD_CONCENTRATION:
        return wald
    p_value, rank = problem.with_responses_alike.score_test(columns, free)
    if np.isnan(p_value):
        return GroupTest(np.nan, rank, "there are too few rows or units for so many columns")
    return GroupTest(p_value, rank, wald.reason if is_whole else "", "score")


def _orthonormal_rows(directions: np.ndarray) -> np.ndarray:
    """A basis of the span of some columns, which may repeat each other."""
    if not directions.size:
        return directions.T
    return orth(directions / np.linalg.norm(directions, axis=0), rcond=1e-4).T


def _maximum(loss: Loss) -> tuple[Any, np.ndarray, list[Curvature], bool]:
    """The maximum-likelihood intercept and coefficients, curvatures, and whether it converged.

    There is one curvature, at the fit. If the likelihood has no maximum there are two: before and
    after some further Newton steps.
    """
    features = np.arange(loss.n_features)
    fit = refit(loss, features)
    intercept, coef = fit.intercept, fit.coef
    at = first = loss.evaluate(np.array([intercept]), coef[None], features, [0])
    if not fit.separated:
        return intercept, coef, list(first.curvatures), fit.converged
    for _ in range(_PROBING_STEPS):  # These also undo the refit's prior.
        curvature, residual = at.curvatures[0], at.mean_residual[0]
        neg_grad = at.neg_grad[0] - np.dot(residual, curvature.centre)
        step = PivotedCholesky(curvature.hessian).solve(neg_grad)
        level = intercept + curvature.intercept_step(residual) - curvature.centre @ step
        after = loss.evaluate(np.array([level]), (coef + step)[None], features, [0])
        if after.loss[0] > at.loss[0] * (1 + 1e-9):
            return intercept, coef, first.curvatures + at.curvatures, False
        at, intercept, coef = after, level, coef + step
    return intercept, coef, first.curvatures + at.curvatures, fit.converged


def _with_intercept(curvature: Curvature, has_intercept: bool) -> np.ndarray:
    """The full Hessian, rebuilt from a ``curvature`` in which the intercept was eliminated."""
    corner = np.linalg.pinv(np.atleast_2d(curvature.inverse), rtol=1e-12, hermitian=True)
    corner = corner * curvature.variance if has_intercept else np.zeros_like(corner)
    centre = np.atleast_2d(curvature.centre)
    border = corner @ centre
    return np.block([[curvature.hessian + centre.T @ border, border.T], [border, corner]])


def reference_columns(hessian: np.ndarray, codings: Sequence[Coding]) -> np.ndarray:
    """The mask of the reference columns, which are held at zero.

    They are the candidates that the other columns of their term, and of related terms, make
    redundant.
    """
    references = np.zeros(len(hessian), bool)
    for number, (variables, columns, candidates) in enumerate(codings):
        if not len(candidates):
            continue
        related = [earlier.columns for earlier in codings[:number] if earlier.variables & variables]
        others = np.setdiff1d(np.concatenate([*related, columns]), candidates)
        others = others[~references[others]]
        rest = hessian[np.ix_(candidates, candidates)]
        if len(others):
            factor = PivotedCholesky(hessian[np.ix_(others, others)])
            whitened = factor.whiten(hessian[np.ix_(others, candidates)])
            rest = rest - whitened.T @ whitened
        for k, column in enumerate(candidates):
            if rest[k, k] > _REDUNDANT * hessian[column, column] > 0:
                rest = rest - np.outer(rest[k], rest[k]) / rest[k, k]
            else:
                references[column] = True
    return references


def _solved(
    values: np.ndarray, hessians: list[np.ndarray], free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The same fit with only the parameters ``free``, and its inverse Hessian.

    Last come the directions that the rows leave unknown, as columns, by their kind.
    """
    factor = PivotedCholesky(hessians[0][np.ix_(free, free)])
    axes = sparse.eye_array(len(values), format="csc")[:, free]
    values = axes @ factor.solve((hessians[0] @ values)[free])
    unknown = {ALIASED: axes @ factor.null_space}
    # The outer product of this is the inverse of the Hessian.
    root = axes @ factor.whiten(np.eye(len(free))).T
    for later in hessians[1:]:
        kept, directions = eigh(root.T @ later @ root)
        root, bounded = root @ directions, kept > _KEPT_CURVATURE
        unknown[UNBOUNDED], root = root[:, ~bounded], root[:, bounded] / np.sqrt(kept[bounded])

    return values, root @ root.T, unknown


def _matched_exactly(
    hessian: np.ndarray, meat: np.ndarray, free: np.ndarray, n_outputs: int
) -> np.ndarray:
    """Directions along which no output has any residual, as that of a level with one row."""
    firsts, outputs = free[free % n_outputs == 0], np.unique(free % n_outputs)
    root = PivotedCholesky(hessian[np.ix_(firsts, firsts)]).whiten(np.eye(len(firsts))).T
    parts = [root.T @ meat[np.ix_(firsts + k, firsts + k)] @ root for k in outputs]
    # Responses may differ in scale, which is no lack of residuals.
    pooled = sum((part / (part.trace() or 1.0) for part in parts), np.zeros((root.shape[1],) * 2))
    least = _NO_VARIANCE * pooled.trace() / max(len(pooled), 1)
    exact = root[:, :0]
    # A Cholesky factor shows at a tenth of the cost that there is no such direction.
    if len(pooled) and dpotrf(pooled - least * np.eye(len(pooled)))[1]:
        variances, directions = eigh(pooled)
        exact = root @ directions[:, variances <= least]
    by_column = np.zeros((len(hessian) // n_outputs, exact.shape[1]))
    by_column[firsts // n_outputs] = exact
    return np.kron(by_column, np.eye(n_outputs)[:, outputs])
