"""The unpenalised refit of chosen columns on new rows, with sandwich errors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..errors import InputError
from ..families.base import CoupledFamily, Family
from ..parallel.cluster import local_resources, resources
from ..parallel.rows import Rows
from ..solver.budget import GramBudget
from ..solver.curvature import Curvature
from ..solver.losses import Loss, RowLoss
from ..solver.moments import Moments
from ..solver.passes import Models, bound_to
from ..solver.refit import PivotedCholesky, refit
from ..solver.settings import SolverSettings
from .estimates import ALIASED, NO_RESIDUAL, UNBOUNDED, Estimates
from .sandwich import Meat, row_scores, scorer_at, unit_scores

# Where a likelihood has no maximum, each Newton step divides the curvature along the way to it by
# about e. A direction that keeps less than this share over so many steps is such a way.
_PROBING_STEPS, _KEPT_CURVATURE = 8, 0.05
# The shares of a column's curvature, and of the residuals' variance, that are rounding error.
_REDUNDANT, _NO_VARIANCE = 1e-8, 1e-9


class Coding(NamedTuple):
    """A term's columns, and those that may become its references, the likeliest last."""

    variables: frozenset[Hashable]
    columns: np.ndarray
    candidates: np.ndarray


@dataclass(frozen=True)
class Inferred:
    estimates: Estimates
    references: np.ndarray  # a mask of the columns that are held at zero
    centre: np.ndarray  # the row at which the last parameter is the fit
    moments: Moments
    n_units: int | None
    # For each column, how many equal rows would give its error the same uncertainty.
    effective_rows: np.ndarray
    converged: bool


def infer(data: Rows, family: Family, fit_intercept: bool, codings: Sequence[Coding]) -> Inferred:
    """``data`` has just the chosen columns. ``codings`` lists main effects first."""
    available = local_resources() if data.in_memory else resources()
    if (width := data.n_features * family.n_outputs) > available.max_columns:
        raise InputError(
            f"Inference on {width:,} coefficients needs dense matrices of as many columns, but "
            f"memory allows {available.max_columns:,}. Pool rare levels, or select fewer groups."
        )
    family = family.precise() if isinstance(family, CoupledFamily) else family
    budget = GramBudget(available.max_columns, None, family.n_outputs, coupled=True)
    data = data.kept_if_small(available)
    with data.naming_bad_values():
        settings = SolverSettings(family, fit_intercept=fit_intercept, budget=budget)
        loss = RowLoss(data.summable(), settings)
        intercept, coef, curvatures, converged = _maximum(loss)
        level, raw = loss.on_user_scale(intercept, coef)
        bound = bound_to(data.only_vectors().summable(), family)
        size = family.n_outputs
        centre, factor = loss.centre[::size], loss.factor[::size]
        scorer = scorer_at(data, Models.of(bound, np.array([level]), raw[None]), centre, factor)
        by_row = data.sum(row_scores, scorer)
        by_unit = None if data.unit is None else unit_scores(data, scorer)

    references = _references(curvatures[0].hessian[::size, ::size], codings)
    has_intercept = fit_intercept and family.separable
    free = np.append(~references, has_intercept)[:, None] & (np.arange(size) < family.n_free)
    hessians = [loss.moments.weight * _with_intercept(own, has_intercept) for own in curvatures]
    values = np.append(coef, intercept * has_intercept)
    values, covariance, unknown, kinds = _sandwich(
        values, hessians, np.flatnonzero(free), by_row, by_unit, size
    )
    # Classes are fitted against the last, and reported against their mean, as in the model.
    kept = np.flatnonzero(np.arange(len(values)) % size < family.n_free)
    outputs = (np.eye(size) - (family.n_free < size) / size)[:, : family.n_free]
    estimates = Estimates(
        values[kept], covariance[np.ix_(kept, kept)], unknown[:, kept], kinds,
        np.append(np.where(factor > 0, factor, 1.0), 1.0), outputs,
    )  # fmt: skip
    squares, fourths = (
        own.reshape(-1, size)[:-1] for own in (by_row.products.diagonal(), by_row.fourths)
    )
    effective_rows = np.divide(
        squares**2, fourths, np.full(squares.shape, np.inf), where=fourths > 0
    ).min(axis=1)
    n_units = by_unit.count if by_unit else None
    return Inferred(estimates, references, centre, loss.moments, n_units, effective_rows, converged)


def _maximum(loss: Loss) -> tuple[Any, np.ndarray, list[Curvature], bool]:
    """The fit and its curvature. If it has no bound, also the curvature some steps earlier."""
    features = np.arange(loss.n_features)
    fit = refit(loss, features)
    intercept, coef = fit.intercept, fit.coef
    at = first = loss.evaluate(np.array([intercept]), coef[None], features, [0])
    for _ in range(_PROBING_STEPS * fit.separated):  # These also undo the refit's prior.
        curvature, residual = at.curvatures[0], at.mean_residual[0]
        neg_grad = at.neg_grad[0] - np.dot(residual, curvature.centre)
        step = PivotedCholesky(curvature.hessian).solve(neg_grad)
        level = intercept + curvature.own_step(residual) - curvature.centre @ step
        after = loss.evaluate(np.array([level]), (coef + step)[None], features, [0])
        if after.loss[0] > at.loss[0] * (1 + 1e-9):
            return intercept, coef, first.curvatures + at.curvatures, False
        at, intercept, coef = after, level, coef + step
    return intercept, coef, first.curvatures + at.curvatures * fit.separated, fit.converged


def _with_intercept(curvature: Curvature, has_intercept: bool) -> np.ndarray:
    """The Hessian from which the intercept was eliminated."""
    own = np.linalg.pinv(np.atleast_2d(curvature.inverse), rtol=1e-12, hermitian=True)
    own, centre = own * curvature.variance * has_intercept, np.atleast_2d(curvature.centre)
    border = own @ centre
    return np.block([[curvature.hessian + centre.T @ border, border.T], [border, own]])


def _references(hessian: np.ndarray, codings: Sequence[Coding]) -> np.ndarray:
    """The candidates that their term's other columns, and related terms', make redundant."""
    references = np.zeros(len(hessian), bool)
    for number, (variables, columns, candidates) in enumerate(codings):
        if not len(candidates):
            continue
        related = [own.columns for own in codings[:number] if own.variables & variables]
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


def _sandwich(
    values: np.ndarray,
    hessians: list[np.ndarray],
    free: np.ndarray,
    by_row: Meat,
    by_unit: Meat | None,
    n_outputs: int,
) -> tuple[np.ndarray, ...]:
    """The same fit with only the parameters ``free``: the first four fields of `Estimates`."""
    factor, axes = PivotedCholesky(hessians[0][np.ix_(free, free)]), np.eye(len(values))
    values = axes[:, free] @ factor.solve((hessians[0] @ values)[free])
    unknown = {ALIASED: axes[:, free] @ factor.null_space}
    # The outer product of this is the inverse of the Hessian.
    root = axes[:, free] @ factor.whiten(np.eye(len(free))).T
    for later in hessians[1:]:
        kept, directions = eigh(root.T @ later @ root)
        root, bounded = root @ directions, kept > _KEPT_CURVATURE
        unknown[UNBOUNDED], root = root[:, ~bounded], root[:, bounded] / np.sqrt(kept[bounded])

    unknown[NO_RESIDUAL] = _matched_exactly(hessians[0], by_row.products, free, n_outputs)

    meat, correction = by_row.products, 1.0
    if by_unit is not None:
        n, k, count = by_row.count, factor.rank / n_outputs, by_unit.count
        if count < 2:
            raise InputError("Errors by unit need two units or more, but these rows have one.")
        meat, correction = by_unit.products, count / (count - 1) * (n - 1) / max(n - k, 1)
    covariance = correction * root @ (root.T @ meat @ root) @ root.T
    bases = [np.linalg.qr(own).Q.T for own in unknown.values()]
    kinds = np.repeat(list(unknown), [*map(len, bases)])
    return values, covariance, np.vstack(bases), kinds


def _matched_exactly(
    hessian: np.ndarray, meat: np.ndarray, free: np.ndarray, n_outputs: int
) -> np.ndarray:
    """Directions along which no output has any residual, as that of a level with one row."""
    firsts, outputs = free[free % n_outputs == 0], np.unique(free % n_outputs)
    root = PivotedCholesky(hessian[np.ix_(firsts, firsts)]).whiten(np.eye(len(firsts))).T
    parts = [root.T @ meat[np.ix_(firsts + k, firsts + k)] @ root for k in outputs]
    # Responses may differ in scale, which is no lack of residuals.
    pooled = sum((own / (own.trace() or 1.0) for own in parts), np.zeros((root.shape[1],) * 2))
    variances, directions = eigh(pooled)
    exact = root @ directions[:, variances * len(variances) <= _NO_VARIANCE * variances.sum()]
    by_column = np.zeros((len(hessian) // n_outputs, exact.shape[1]))
    by_column[firsts // n_outputs] = exact
    return np.kron(by_column, np.eye(n_outputs)[:, outputs])
