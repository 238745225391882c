"""The loss of some rows to second order, which can stand in for the rows and adds up over shards.

For least squares it is exact. For a likelihood it holds near the point at which it was formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .hessians import Curvature, DenseHessian
from .losses import NO_COLUMNS, Loss, LossEvaluation
from .moments import Moments
from .settings import SolverSettings


@dataclass(frozen=True)
class Summary:
    """The mean loss of some rows, with its derivatives, at one ``point``.

    The parameters are the linear predictors at the rows' mean, and then the coefficients on the
    user's scale. Checkpoints store this class and its fields by name.
    """

    moments: Moments  # without cross-products
    point: np.ndarray
    loss: float
    neg_grad: np.ndarray
    hessian: np.ndarray
    # As in `LossEvaluation`.
    pearson: float
    variance: float
    dispersion: float

    @classmethod
    def of(cls, loss: Loss, intercept: Any, coef: np.ndarray) -> Summary:
        """Summarise a loss at a point in its coordinates. That is one pass."""
        loss.use_precise_hessians()
        at = loss.evaluate(np.array([intercept]), coef[None], np.arange(len(coef)), [0])
        curvature, size = at.curvatures[0], loss.n_outputs
        # Responses that share one curvature have a number in place of its matrix.
        shared = np.ndim(curvature.inverse) == 0
        inverse = curvature.inverse * np.eye(size) if shared else curvature.inverse
        corner = curvature.variance * np.linalg.pinv(np.reshape(inverse, (size, size)))
        centre = curvature.centre.reshape(size, -1)
        border = corner @ centre
        hessian = np.block([[corner, border], [border.T, curvature.hessian + centre.T @ border]])
        factor = np.append(np.ones(size), loss.factor)
        inverse = np.divide(1.0, factor, out=np.zeros_like(factor), where=factor > 0)
        hessian *= inverse
        hessian *= inverse[:, None]
        neg_grad = np.append(at.mean_residual[0], at.neg_grad[0]) * inverse
        return cls(
            loss.moments, np.append(intercept, coef) * factor, float(at.loss[0]), neg_grad, hessian,
            float(at.pearson[0]), float(at.variance[0]), float(at.dispersion[0]),
        )  # fmt: skip

    def __sizeof__(self) -> int:
        return self.hessian.nbytes

    def at(self, point: np.ndarray) -> Summary:
        """The same quadratic, written around another point."""
        step = point - self.point
        neg_grad = self.neg_grad - self.hessian @ step
        loss = self.loss - 0.5 * step @ (self.neg_grad + neg_grad)
        return replace(self, point=point, loss=max(float(loss), 0.0), neg_grad=neg_grad)

    def select(self, columns: np.ndarray) -> Summary:
        """The summary for just these columns of X, with the others' coefficients at zero."""
        size = len(self.point) // (self.moments.n_columns + 1)
        kept = (size * np.append(0, columns + 1)[:, None] + np.arange(size)).ravel()
        point = np.zeros_like(self.point)
        point[kept] = self.point[kept]
        moved = self.at(point)
        return replace(
            moved, moments=self.moments.select(columns), point=point[kept],
            neg_grad=moved.neg_grad[kept], hessian=self.hessian[np.ix_(kept, kept)],
        )  # fmt: skip

    def _centred_at(self, mean: np.ndarray) -> Summary:
        """Take the linear predictors at another ``mean`` of the columns as the first parameters."""
        size = len(self.point) // (len(mean) + 1)
        shift = np.kron(self.moments.mean[: len(mean)] - mean, np.eye(size))
        point, neg_grad, hessian = self.point.copy(), self.neg_grad.copy(), self.hessian.copy()
        point[:size] -= shift @ point[size:]
        neg_grad[size:] += neg_grad[:size] @ shift
        hessian[size:] += shift.T @ hessian[:size]
        hessian[:, size:] += hessian[:, :size] @ shift
        return replace(self, point=point, neg_grad=neg_grad, hessian=hessian)


def pooled_summary(summaries: Sequence[Summary], settings: SolverSettings) -> Summary:
    """The summary of all the rows. Those of Cox models keep their own risk sets."""
    moments = sum((summary.moments for summary in summaries[1:]), start=summaries[0].moments)
    if settings.fit_intercept and settings.family.has_intercept:
        summaries = [one._centred_at(moments.mean[: moments.n_columns]) for one in summaries]  # noqa: SLF001
    shares = [summary.moments.weight / moments.weight for summary in summaries]
    point = np.average([summary.point for summary in summaries], axis=0, weights=shares)
    summaries = [summary.at(point) for summary in summaries]

    def mean(field: str) -> Any:
        return sum(
            share * getattr(one, field) for share, one in zip(shares, summaries, strict=True)
        )

    fields = "loss", "neg_grad", "hessian", "pearson", "variance", "dispersion"
    return Summary(moments, point, *map(mean, fields))


class SummaryLoss(Loss):
    """The loss as a `Summary` has it. No evaluation reads any rows."""

    in_memory = True

    def __init__(self, summary: Summary, settings: SolverSettings) -> None:
        super().__init__(summary.moments, settings)
        self.summary = summary
        self._factor = np.append(np.full(self.n_outputs, 1.0 * settings.fit_intercept), self.factor)

    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        hessian_points: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> LossEvaluation:
        count, size, summary = len(coef), self.n_outputs, self.summary
        points = np.hstack([intercept.reshape(count, size), coef]) * self._factor
        moved = [*map(summary.at, points)]
        loss = np.array([one.loss for one in moved])
        neg_grad = np.array([one.neg_grad for one in moved]) * self._factor
        pearson, dispersion = np.full(count, summary.pearson), np.full(count, summary.dispersion)
        if self.family.quadratic:
            pearson, dispersion = loss, 2 * loss / size
        return LossEvaluation(
            loss, pearson, np.full(count, summary.variance), dispersion,
            neg_grad[:, :size].reshape(intercept.shape), neg_grad[:, size:].copy(),
            [self._curvature(columns) for _ in hessian_points],
        )  # fmt: skip

    def _curvature(self, features: np.ndarray) -> Curvature:
        size, shape, variance = self.n_outputs, self.family.shape, self.summary.variance
        kept = np.append(np.arange(size), size + features)
        factor = self._factor[kept]
        hessian = self.summary.hessian[np.ix_(kept, kept)] * factor * factor[:, None]
        inverse = np.linalg.pinv(hessian[:size, :size], rtol=1e-12, hermitian=True)
        centre = inverse @ hessian[:size, size:]
        matrix = DenseHessian(hessian[size:, size:] - hessian[size:, :size] @ centre)
        centre, inverse = centre.reshape(*shape, len(features)), inverse.reshape(shape * 2)
        return Curvature(matrix, centre, variance, variance * inverse)
