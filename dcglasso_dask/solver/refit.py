"""The unpenalised fit on chosen columns: least squares, or maximum likelihood by Newton steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from .hessians import IterativeSolver, SparseHessian
from .losses import Loss

# A column is redundant when the others explain all but this share of its variance.
REDUNDANT = 1e-10
MAX_NEWTON_STEPS = 60
# A fit that takes more than this may be held back by an approximate Hessian, as Cox's is by a far
# row.
_USUAL_STEPS = 12
# Where a loss is nearly straight, a Newton step can be of any length and still lower it. So a step
# moves a linear predictor by at most about this much. The bound doubles each time that it binds.
_FIRST_BOUND = 4.0
# The fall in deviance below which long steps lead to infinity. A number gets more patience than a
# level: one far row also causes such steps, until its curvature has faded.
_STALLED_LEVEL, _STALLED_NUMBER = 2e-2, 1e-6
# A gradient below this share of the residuals' size does not free a coefficient from zero.
_NO_PULL = 1e-8


class PivotedCholesky:
    """A pivoted Cholesky factor of a positive semi-definite matrix, which reveals its rank."""

    def __init__(self, matrix: np.ndarray) -> None:
        diagonal = matrix.diagonal()
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scaled = matrix / root / root[:, None]
        upper, order, self.rank = scaled, np.arange(len(root)), 0
        # LAPACK takes the first pivot whatever its size.
        if scaled.diagonal().max(initial=0.0) > REDUNDANT:
            upper, order, self.rank, _ = dpstrf(scaled.T, tol=REDUNDANT, overwrite_a=True)
            order = order - 1
        self.kept, self.dropped = order[: self.rank], order[self.rank :]
        self._upper = np.triu(upper[: self.rank]) * root[order]

    def _triangular(self, right: np.ndarray, trans: int) -> np.ndarray:
        if not self.rank:
            return right
        return solve_triangular(self._upper[:, : self.rank], right, trans, check_finite=False)

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """Return ``W`` such that ``W.T @ W = right.T @ inverse @ right``."""
        return self._triangular(right[self.kept], 1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution that is zero on the redundant columns."""
        solution = np.zeros(right.shape)
        solution[self.kept] = self._triangular(self.whiten(right), 0)
        return solution

    def shortest(self, coef: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Move ``coef`` within the null space to where ``size * coef`` is shortest."""
        if not self.dropped.size:
            return coef
        size = np.where(size > 0, size, 1.0)
        basis = np.linalg.qr(self.null_space * size[:, None]).Q
        return coef - basis @ (basis.T @ (coef * size)) / size

    @cached_property
    def null_space(self) -> np.ndarray:
        basis = np.zeros((self.rank + len(self.dropped), len(self.dropped)))
        basis[self.kept] = -self._triangular(self._upper[:, self.rank :], 0)
        basis[self.dropped, np.arange(len(self.dropped))] = 1.0
        return basis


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
    """Fit ``columns`` with no penalty, but within any signs, by Lawson and Hanson's active sets."""
    fit, signed = _free_fit(loss, columns, start), loss.positive[columns]
    if not signed.any():
        return fit
    free, feasible = np.ones(len(columns), bool), np.zeros(len(columns))
    for _ in range(3 * len(columns)):
        coef = fit.coef[columns]
        if (wrong := signed & (coef < 0)).any():
            # Go from the last feasible point towards this one, until coefficients reach zero.
            shares = feasible[wrong] / (feasible[wrong] - coef[wrong])
            feasible += shares.min() * (coef - feasible)
            free[np.flatnonzero(wrong)[shares <= shares.min()]] = False
            feasible = np.where(free, np.where(signed, feasible.clip(0), feasible), 0.0)
        else:
            at, size = loss.evaluate(np.array([fit.intercept]), fit.coef[None]), loss.size[columns]
            pull = at.neg_grad[0, columns] * ~free / np.where(size > 0, size, np.inf)
            if pull.max() <= _NO_PULL * np.sqrt(at.dispersion[0] * at.variance[0]) + 1e-13:
                return replace(fit, columns=columns, null_space=None)
            feasible, free[pull.argmax()] = coef, True
        fit = _free_fit(loss, columns[free], None if fit.separated else fit)
    coef = np.where(loss.positive, fit.coef.clip(0), fit.coef)
    return replace(fit, columns=columns, coef=coef, null_space=None, converged=False)


def _free_fit(loss: Loss, columns: np.ndarray, start: Refit | None) -> Refit:
    """Of equal fits, the shortest on standardised columns.

    If the likelihood has no maximum (separation), a standard normal prior on the standardised
    coefficients keeps them finite, and the result says so.
    """
    intercept, coef = loss.first_intercept, np.zeros(loss.n_features)
    if start is not None:
        intercept, coef[columns] = start.intercept, start.coef[columns]
    fit = _newton(loss, columns, intercept, coef, ridge=0.0)
    if fit.separated:
        fit = _newton(loss, columns, intercept, coef, ridge=1 / loss.n)
    return fit


def solver_for(hessian: Any, ridge: np.ndarray | None = None) -> PivotedCholesky | IterativeSolver:
    if isinstance(hessian, SparseHessian):
        return IterativeSolver(hessian, 0.0 if ridge is None else ridge)
    return PivotedCholesky(hessian if ridge is None else hessian + np.diag(ridge))


def _newton(
    loss: Loss, columns: np.ndarray, intercept: Any, coef: np.ndarray, ridge: float
) -> Refit:
    size = loss.size[columns]
    prior = ridge * size**2
    coef = coef.copy()
    first: PivotedCholesky | IterativeSolver | None = None
    objective, last_length = np.inf, np.inf
    bound = np.inf if loss.family.quadratic else _FIRST_BOUND
    step, intercept_step = np.zeros(len(columns)), 0.0
    separated, converged = ridge > 0, False
    # A sign may hold only some outputs of a column at zero, but a Hessian comes for all of them.
    whole = np.flatnonzero(
        np.isin(np.arange(len(coef)) // loss.n_outputs, columns // loss.n_outputs)
    )
    for number in range(MAX_NEWTON_STEPS):
        if number == _USUAL_STEPS:
            loss.use_precise_hessians()
        at = loss.evaluate(np.array([intercept]), coef[None], whole, [0])
        value = float(at.loss[0])
        penalised = value + 0.5 * prior @ coef[columns] ** 2
        if penalised > objective * (1 + 1e-12):
            step, intercept_step = step / 2, intercept_step / 2
            coef[columns] -= step
            intercept = intercept - intercept_step
            bound = max(bound / 2, _FIRST_BOUND)
            continue
        objective, curvature, mean_residual = penalised, at.curvatures[0], at.mean_residual[0]
        if len(whole) > len(columns):
            curvature = curvature.select(np.searchsorted(whole, columns))
        factor = solver_for(curvature.hessian, prior if ridge else None)
        first = first or (solver_for(curvature.hessian) if ridge else factor)
        neg_grad = at.neg_grad[0, columns] - np.dot(mean_residual, curvature.centre)
        neg_grad -= prior * coef[columns]
        step = factor.solve(neg_grad)
        own_step = curvature.own_step(mean_residual)
        intercept_step = own_step - curvature.centre @ step
        gain = 0.5 * (neg_grad @ step + np.dot(mean_residual, own_step))
        length = max(np.abs(step * size).max(initial=0.0), np.abs(own_step).max())
        moves = np.abs(step * loss.reach[columns])
        move = max(moves.max(initial=0.0), np.abs(own_step).max())
        if move > bound:
            step, intercept_step = step * (bound / move), intercept_step * (bound / move)
            bound *= 2
        coef[columns] += step
        intercept = intercept + intercept_step
        # The error after a Newton step is about the square of its length.
        converged = loss.family.quadratic or length < 1e-5
        if converged:
            value = max(value - gain, 0.0)
            break
        # Steps that stay long while the likelihood stops rising are heading for infinity.
        losses = np.array([value, value - gain])
        before, after = loss.family.misfit(losses, value, loss.n, at.dispersion[0])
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
