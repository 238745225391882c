"""One proximal Newton step, from an evaluated point and a Hessian that may be from elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..penalties.base import on_groups, scaled
from .curvature import Curvature
from .losses import Evaluation
from .quadratic import Iterate, Quadratic
from .solutions import Path
from .sparse_descent import quadratic_on
from .working_set import WorkingSet


@dataclass(frozen=True)
class Point:
    """An evaluated point that the next step starts from."""

    latent: np.ndarray
    intercept: Any
    loss: float
    pearson: float
    variance: float
    neg_grad: np.ndarray
    mean_residual: Any
    objective: float = np.inf
    excess: float = np.inf  # the gap over its target

    @classmethod
    def at(cls, latent: np.ndarray, intercept: Any, evaluation: Evaluation, row: int) -> Point:
        return cls(
            latent.copy(), np.copy(intercept), evaluation.loss[row], evaluation.pearson[row],
            evaluation.variance[row], evaluation.neg_grad[row], evaluation.mean_residual[row],
        )  # fmt: skip

    @classmethod
    def blend(cls, points: Sequence[Point], weights: np.ndarray) -> Point:
        return cls(*(weights @ [getattr(own, f.name) for own in points] for f in fields(cls)[:-2]))

    def shorten(self, path: Path, step: int, share: float) -> None:
        """Keep that share of the way from this point to the path's."""
        path.latent[step] = self.latent + share * (path.latent[step] - self.latent)
        path.intercept[step] = self.intercept + share * (path.intercept[step] - self.intercept)


class Model:
    """A Hessian on the working set as it stood. It is rescaled to each point's mean curvature."""

    def __init__(self, curvature: Curvature, working: WorkingSet) -> None:
        self.curvature, self.local = curvature, working.local
        self.features, self.positions = working.features, working.positions
        self.chosen = working.chosen
        self._quadratic: Quadratic | None = None

    def step_from(
        self,
        point: Point,
        path: Path,
        step: int,
        tol: float,
        other: Model | None = None,
        share: float = 0.0,
        cautious: bool = False,
    ) -> None:
        """Write the model's minimum into the path. Its Hessian has that ``share`` of ``other``.

        A ``cautious`` step takes the penalty's tangent, so that a short one must lead downhill.
        """
        own, its = self.curvature, (other or self).curvature
        variance = max(point.variance, 1e-100)
        scale, centre = own.variance / variance, own.centre + share * (its.centre - own.centre)
        (penalty,) = on_groups(path.penalty, self.chosen).along(path.alphas[step])
        latent = point.latent[self.positions]
        penalty = scaled(penalty.tangent(self.local.norms(latent)) if cautious else penalty, scale)
        self._quadratic = self._quadratic or quadratic_on(own.hessian, self.local, path.penalty)
        before = self.local.collapse(latent[None])[0]
        neg_grad = scale * (point.neg_grad[self.features] - np.dot(point.mean_residual, centre))
        at_zero = neg_grad + own.hessian @ before
        loss_at_zero = scale * point.loss + 0.5 * before @ (neg_grad + at_zero)
        # The real gap grows with Pearson's statistic where the model's grows with the loss.
        if point.pearson > point.loss > 0:
            tol *= point.loss / point.pearson
        at = Iterate(latent, neg_grad.copy(), at_zero, loss_at_zero)
        for blends in [True] * (share > 0) + [False]:
            budget = max(path.loss.settings.max_iter - int(path.sweeps[step]), 1)
            path.sweeps[step] += self._quadratic.minimise(at, penalty, tol, budget)
            change = self.local.collapse(latent[None])[0] - before
            if blends:  # The next round corrects the step towards that of the blend.
                ratio = own.variance / max(its.variance, 1e-100)
                excess = share * (ratio * (its.hessian @ change) - (neg_grad - at.neg_grad))
                at.neg_grad -= excess
                at.neg_grad_at_zero -= excess
        path.latent[step] = point.latent
        path.latent[step, self.positions] = latent
        own_step = own.own_step(point.mean_residual, variance)
        path.intercept[step] = point.intercept + own_step - centre @ change
