"""The unpenalised fit on chosen columns: least squares, or maximum likelihood by Newton steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .hessians import Hessian, IterativeSolver, PivotedCholesky, as_hessian
from .losses import ROUNDING_RISE, Loss

# A fit that takes more steps than this is reported as not converged.
MAX_NEWTON_STEPS = 60
# The error after a Newton step is about the square of its length, so this short a step is the last.
_LAST_STEP = 1e-5
# The active-set method could cycle under rounding, so it gets this many rounds for each column.
_ROUNDS_A_COLUMN = 3
# A fit that takes more than this may be held back by an approximate Hessian, as Cox's is by a far
# row.
_USUAL_STEPS = 12
# Where a loss is nearly straight, a Newton step can be of any length and still lower it. So a step
# moves a linear predictor by at most about this much. The bound doubles each time that it binds.
_FIRST_BOUND = 4.0
# Long steps that lower the deviance by less than this are taken for separation. A numeric column
# gets more patience than a level of a factor: one far row also causes such steps, until its
# curvature has faded.
_STALLED_LEVEL, _STALLED_NUMBER = 2e-2, 1e-6
# A gradient below this share of the residuals' size does not free a coefficient from zero.
_NEGLIGIBLE_GRADIENT = 1e-8


@dataclass(frozen=True)
class Refit:
    """An unpenalised fit, in the coordinates of its `Loss`."""

    columns: np.ndarray
    intercept: Any
    coef: np.ndarray  # one for every feature, zero outside `columns`
    loss: float
    rank: int
    # Directions, on `columns`, that the rows say nothing about. An iterative fit finds none.
    null_space: np.ndarray | None
    separated: bool = False
    converged: bool = True
    dispersion: float = 1.0


def refit(loss: Loss, columns: np.ndarray, start: Refit | None = None) -> Refit:
    """Fit some features with no penalty, keeping any constraints on their signs.

    Signs are kept by the active-set method of Lawson and Hanson (1974).

    Parameters
    ----------
    loss : Loss
    columns : ndarray of int, shape (k,)
        The features to fit. All others stay zero.
    start : Refit, optional
        A warm start, in the coordinates of ``loss``.

    Returns
    -------
    Refit
        In the coordinates of ``loss``. `Loss.on_user_scale` converts it.
    """
    fit, signed = _free_fit(loss, columns, start), loss.positive[columns]
    if not signed.any():
        return fit
    free, feasible = np.ones(len(columns), bool), np.zeros(len(columns))
    for _ in range(_ROUNDS_A_COLUMN * len(columns)):
        coef = fit.coef[columns]
        if (wrong := signed & (coef < 0)).any():
            # Go from the last feasible point towards this one, until coefficients reach zero.
            shares = feasible[wrong] / (feasible[wrong] - coef[wrong])
            feasible += shares.min() * (coef - feasible)
            free[np.flatnonzero(wrong)[shares <= shares.min()]] = False
            feasible = np.where(free, np.where(signed, feasible.clip(0), feasible), 0.0)
        else:
            at, size = loss.evaluate(np.array([fit.intercept]), fit.coef[None]), loss.size[columns]
            gradient = np.where(free, 0.0, at.neg_grad[0, columns]) / np.where(
                size > 0, size, np.inf
            )
            if (
                gradient.max()
                <= _NEGLIGIBLE_GRADIENT * np.sqrt(at.dispersion[0] * at.variance[0]) + 1e-13
            ):
                return replace(fit, columns=columns, null_space=None)
            feasible, free[gradient.argmax()] = coef, True
        fit = _free_fit(loss, columns[free], None if fit.separated else fit)
    coef = np.where(loss.positive, fit.coef.clip(0), fit.coef)
    return replace(fit, columns=columns, coef=coef, null_space=None, converged=False)


def _free_fit(loss: Loss, columns: np.ndarray, start: Refit | None) -> Refit:
    """Fit with no signs. Of equally good fits, take the shortest on standardised columns.

    If the likelihood has no maximum (separation), a standard normal prior on the standardised
    coefficients keeps them finite, and the result is marked ``separated``.
    """
    intercept, coef = loss.first_intercept, np.zeros(loss.n_features)
    if start is not None:
        intercept, coef[columns] = start.intercept, start.coef[columns]
    fit = _newton(loss, columns, intercept, coef, ridge=0.0)
    if fit.separated:
        fit = _newton(loss, columns, intercept, coef, ridge=1 / loss.n)
    return fit


def solver_for(hessian: np.ndarray | Hessian) -> PivotedCholesky | IterativeSolver:
    """Return a solver of linear equations in a Hessian, which may be a plain (k, k) array."""
    return as_hessian(hessian).solver()


def _newton(
    loss: Loss, columns: np.ndarray, intercept: Any, coef: np.ndarray, ridge: float
) -> Refit:
    """Run Newton's method with step halving. Without a ``ridge``, stop at signs of separation."""
    size = loss.size[columns]
    prior = ridge * size**2
    coef = coef.copy()
    first: PivotedCholesky | IterativeSolver | None = None
    objective, last_length = np.inf, np.inf
    bound = np.inf if loss.family.quadratic else _FIRST_BOUND
    step, intercept_step = np.zeros(len(columns)), 0.0
    separated, converged = ridge > 0, False
    # A sign may hold only some outputs of a column at zero, but a Hessian comes for all of them.
    all_outputs = np.flatnonzero(
        np.isin(np.arange(len(coef)) // loss.n_outputs, columns // loss.n_outputs)
    )
    for number in range(MAX_NEWTON_STEPS):
        if number == _USUAL_STEPS:
            loss.use_precise_hessians()
        at = loss.evaluate(np.array([intercept]), coef[None], all_outputs, [0])
        value = float(at.loss[0])
        penalised = value + 0.5 * prior @ coef[columns] ** 2
        if penalised > objective * (1 + ROUNDING_RISE):
            step, intercept_step = step / 2, intercept_step / 2
            coef[columns] -= step
            intercept = intercept - intercept_step
            bound = max(bound / 2, _FIRST_BOUND)
            continue
        objective, curvature, mean_residual = penalised, at.curvatures[0], at.mean_residual[0]
        if len(all_outputs) > len(columns):
            curvature = curvature.select(np.searchsorted(all_outputs, columns))
        factor = curvature.matrix.solver(prior if ridge else None)
        first = first or (curvature.matrix.solver() if ridge else factor)
        neg_grad = at.neg_grad[0, columns] - np.dot(mean_residual, curvature.centre)
        neg_grad -= prior * coef[columns]
        step = factor.solve(neg_grad)
        intercept_alone = curvature.intercept_step(mean_residual)
        intercept_step = intercept_alone - curvature.centre @ step
        if not len(columns):
            intercept_step = loss.family.null_step(intercept_alone)
        gain = 0.5 * (neg_grad @ step + np.dot(mean_residual, intercept_alone))
        length = max(np.abs(step * size).max(initial=0.0), np.abs(intercept_alone).max())
        moves = np.abs(step * loss.reach[columns])
        move = max(moves.max(initial=0.0), np.abs(intercept_alone).max())
        if move > bound:
            step, intercept_step = step * (bound / move), intercept_step * (bound / move)
            bound *= 2
        coef[columns] += step
        intercept = intercept + intercept_step
        converged = loss.family.quadratic or length < _LAST_STEP
        if converged:
            value = max(value - gain, 0.0)
            break
        # Steps that stay long while the likelihood stops rising are heading for infinity.
        losses = np.array([value, value - gain])
        before, after = loss.family.minus_twice_log_likelihood(
            losses, value, loss.n, at.dispersion[0]
        )
        moves_a_level = len(columns) and loss.dummies[columns[moves.argmax()]]
        least_fall = _STALLED_LEVEL if moves_a_level else _STALLED_NUMBER
        stalled = before - after < least_fall and length > 0.5 * last_length
        if len(columns) and not ridge and (stalled or factor.rank < first.rank):
            separated = True
            break
        last_length = length
    assert first is not None
    coef[columns] = first.shortest(coef[columns], size)
    return Refit(
        columns, intercept, coef, value, first.rank, first.null_space,
        separated, converged, float(at.dispersion[0]),
    )  # fmt: skip
