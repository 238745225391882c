"""The group lasso, with an optional ridge term: the group elastic net."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.groups import Groups
from ..core.numba_options import inlined


class GroupElasticNet(NamedTuple):
    """``sum_g l1[g] ||b_g|| + l2[g] ||b_g||^2 / 2``."""

    l1: np.ndarray
    l2: np.ndarray

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def kinks(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None

    def along(self, alphas: Any) -> list[GroupElasticNet]:
        return [*map(GroupElasticNet, np.outer(alphas, self.l1), np.outer(alphas, self.l2))]

    def tangent(self, norms: np.ndarray) -> GroupElasticNet:
        return self

    def value(self, latent: np.ndarray, firsts: np.ndarray) -> float:
        norms = np.sqrt(np.add.reduceat(latent**2, firsts))
        return norms @ (self.l1 + 0.5 * self.l2 * norms)

    def kkt_ratios(self, groups: Groups, neg_grad: np.ndarray) -> np.ndarray:
        return groups.column_norms(neg_grad) / np.where(self.l1 > 0, self.l1, np.inf)

    def slope(self, group: Any, norm: Any) -> Any:
        return self.l1[group] + self.l2[group] * norm

    def curvature(self, group: Any, norm: Any) -> Any:
        return self.l2[group]

    def is_smooth_off_zero(self, group: int) -> bool:
        return True

    def update(
        self, group: int, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
    ) -> None:
        shrink_group(self.l1[group], self.l2[group], target, diagonal, norm, tol)

    def tally(
        self, g: int, latent: np.ndarray, neg_grad: np.ndarray, columns: np.ndarray, out: np.ndarray
    ) -> None:
        l1, l2, size2, aligned, net2 = self.l1[g], self.l2[g], 0.0, 0.0, 0.0
        for i in range(len(latent)):
            net = neg_grad[max(columns[i], 0)] - l2 * latent[i]
            size2 += latent[i] * latent[i]
            aligned += latent[i] * net
            net2 += net * net
        out[0], out[1] = 0.5 * l2 * size2, l1 * math.sqrt(size2)
        out[2] = aligned if l1 > 0.0 else math.sqrt(net2 * size2)
        out[3] = math.sqrt(net2) / l1 if l1 > 0.0 else -1.0

    def duality_gap(
        self, among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
    ) -> tuple[float, float]:
        return add_up_gap(among, sums, loss, pearson)


@inlined
def shrink_group(
    l1: float, l2: float, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
) -> None:
    """`Penalty.update` for one group of the elastic net."""
    target2 = 0.0
    for i in range(len(target)):
        target2 += target[i] * target[i]
    if target2 <= l1 * l1:
        norm = 0.0
    elif l1 == 0.0:
        norm = 1.0
    else:
        # Solve sum_i (target_i / ((diagonal_i + l2) norm + l1))^2 = 1. The left side to the
        # power -1/2 is concave and nearly linear, so Newton needs few steps.
        for _ in range(100):
            total, slope = 0.0, 0.0
            for i in range(len(target)):
                inverse = 1.0 / ((diagonal[i] + l2) * norm + l1)
                term = (target[i] * inverse) ** 2
                total += term
                slope += term * (diagonal[i] + l2) * inverse
            step = total * (math.sqrt(total) - 1.0) / slope
            norm = max(norm + step, 0.0)
            if abs(step) <= tol * norm or norm == 0.0 == step:
                break
    for i in range(len(target)):
        if target[i] != 0.0:
            target[i] *= norm / ((diagonal[i] + l2) * norm + l1)


@inlined
def add_up_gap(
    among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
) -> tuple[float, float]:
    """`Penalty.duality_gap` for a norm plus a ridge term, which counts as part of the loss.

    A group's sums are its ridge term, its norm term, the product of its coefficients and gradient,
    and the gradient's dual norm. No scaling makes the gradient of an unpenalised group feasible, so
    that has a dual norm of -1, and in the third place a charge at first order.

    The dual point is the residual, scaled by ``s`` to be feasible. That costs at most
    ``(1 - s) * loss`` by convexity, and about ``(1 - s)^2 * pearson``; for least squares,
    ``pearson = loss`` makes the second exact.
    """
    worst, lasso, ridge, aligned, unpenalised = 1.0, 0.0, 0.0, 0.0, 0.0
    for g in among:
        ridge += sums[g, 0]
        lasso += sums[g, 1]
        if sums[g, 3] < 0.0:
            unpenalised += sums[g, 2]
        else:
            aligned += sums[g, 2]
            worst = max(worst, sums[g, 3])
    shortfall = 1.0 - 1.0 / worst
    scaling = shortfall * min(loss + ridge, shortfall * (pearson + ridge))
    return max(scaling + lasso - aligned / worst + unpenalised, 0.0), lasso + ridge
