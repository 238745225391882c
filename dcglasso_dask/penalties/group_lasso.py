"""The group lasso, with an optional ridge term: the group elastic net."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np


class GroupElasticNet(NamedTuple):
    """``sum_g l1[g] ||b_g|| + l2[g] ||b_g||^2 / 2``."""

    l1: np.ndarray
    l2: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, l1_ratio: float) -> GroupElasticNet:
        return cls(l1_ratio * weights, (1 - l1_ratio) * weights)

    def select(self, groups: np.ndarray) -> GroupElasticNet:
        return GroupElasticNet(self.l1[groups], self.l2[groups])

    def along(self, alphas: Any) -> list[GroupElasticNet]:
        return [*map(GroupElasticNet, np.outer(alphas, self.l1), np.outer(alphas, self.l2))]

    def value(self, norms: np.ndarray) -> float:
        return norms @ (self.l1 + 0.5 * self.l2 * norms)

    def slope(self, group: Any, norm: Any) -> Any:
        return self.l1[group] + self.l2[group] * norm

    def curvature(self, group: Any, norm: Any) -> Any:
        return self.l2[group]

    def update(
        self, group: int, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
    ) -> None:
        l1, l2, target2 = self.l1[group], self.l2[group], 0.0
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

    def duality_gap(
        self, among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
    ) -> tuple[float, float]:
        """The dual point is the residual, scaled by ``s`` to be feasible.

        That costs at most ``(1 - s) * loss`` by convexity, and at most ``(1 - s)^2 * pearson``;
        for least squares, ``pearson = loss`` makes the second exact. The ridge term counts as
        part of the loss.
        """
        worst, lasso, ridge, aligned, unpenalised = 1.0, 0.0, 0.0, 0.0, 0.0
        for g in among:
            l1, l2, size2, inner = self.l1[g], self.l2[g], sums[g, 0], sums[g, 1]
            net2 = max(sums[g, 2] - l2 * (2 * inner - l2 * size2), 0.0)
            ridge += 0.5 * l2 * size2
            if l1 > 0.0:
                worst = max(worst, math.sqrt(net2) / l1)
                lasso += l1 * math.sqrt(size2)
                aligned += inner - l2 * size2
            else:
                # No scaling makes this gradient feasible, so it is charged at first order.
                unpenalised += math.sqrt(net2 * size2)
        shortfall = 1.0 - 1.0 / worst
        scaling = shortfall * min(loss + ridge, shortfall * (pearson + ridge))
        return max(scaling + lasso - aligned / worst + unpenalised, 0.0), lasso + ridge

    def degrees_of_freedom(self, shrinkage: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Breheny and Huang's estimate: each group's size, times how little it was shrunk."""
        return np.minimum(shrinkage, 1.0) @ sizes
