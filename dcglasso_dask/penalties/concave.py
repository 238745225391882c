"""Group MCP and SCAD, whose slope falls to zero, so that large effects are not shrunk."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.groups import Groups
from ..core.numba_options import inlined
from .group_lasso import shrink_group
from .sparse_group import allowed_size

DEFAULT_CONCAVITY = {"mcp": 3.0, "scad": 3.7}
LEAST_CONCAVITY = {"mcp": 1.0, "scad": 2.0}
# The share of the residuals' size that a gradient cannot be told from.
_ROUNDING = 1e-14


class FoldedConcave(NamedTuple):
    """The slope in a group's norm t is ``clip(top - bend t, 0, l1) + l2 t``.

    Where ``positive`` is not 0, no coefficient of the group is negative. A breach of stationarity
    is measured in the ``unit``, which is ``l1`` unless that is 0.
    """

    l1: np.ndarray
    l2: np.ndarray
    top: np.ndarray
    unit: np.ndarray
    bend: np.ndarray
    positive: np.ndarray

    @classmethod
    def of(
        cls,
        name: str,
        concavity: float | None,
        l1: np.ndarray,
        l2: np.ndarray,
        positive: np.ndarray,
    ) -> FoldedConcave:
        concavity = concavity or DEFAULT_CONCAVITY[name]
        bend = 1 / (concavity if name == "mcp" else concavity - 1)
        unit = np.where(l1 > 0, l1, 1.0)
        return cls(l1, l2, concavity * bend * l1, unit, np.full(len(l1), bend), positive)

    @property
    def is_convex(self) -> bool:
        return False

    @property
    def kinks(self) -> tuple[np.ndarray, np.ndarray] | None:
        return (self.positive > 0, 0 * self.positive) if self.positive.any() else None

    def along(self, alphas: Any) -> list[FoldedConcave]:
        return [
            self._replace(l1=a * self.l1, l2=a * self.l2, top=a * self.top, unit=a * self.unit)
            for a in np.ravel(alphas)
        ]

    def tangent(self, norms: np.ndarray) -> FoldedConcave:
        l1 = self.slope(slice(None), norms) - self.l2 * norms
        return self._replace(l1=l1, top=l1, bend=0 * self.bend)

    def value(self, latent: np.ndarray, firsts: np.ndarray) -> float:
        norms = np.sqrt(np.add.reduceat(latent**2, firsts))
        folded = _value.py_func(self.l1, self.top, self.bend, norms)
        return float(np.sum(folded + 0.5 * self.l2 * norms**2))

    def kkt_ratios(self, groups: Groups, neg_grad: np.ndarray) -> np.ndarray:
        gradients = neg_grad[..., groups.columns]
        gradients = np.where(
            np.repeat(self.positive > 0, groups.sizes), gradients.clip(0), gradients
        )
        return groups.norms(gradients) / np.where(self.l1 > 0, self.l1, np.inf)

    def slope(self, group: Any, norm: Any) -> Any:
        falling = np.maximum(self.top[group] - self.bend[group] * norm, 0.0)
        return np.minimum(falling, self.l1[group]) + self.l2[group] * norm

    def curvature(self, group: Any, norm: Any) -> Any:
        falling = self.top[group] - self.bend[group] * norm
        return self.l2[group] - self.bend[group] * ((falling > 0) & (falling < self.l1[group]))

    def is_smooth_off_zero(self, group: int) -> bool:
        return self.positive[group] == 0.0

    def update(
        self, group: int, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
    ) -> None:
        """With the `tangent` at ``norm``, which lies above the penalty.

        So the step leads downhill, even where the penalty bends more than the loss does and the
        group's own problem has two minima.
        """
        if self.positive[group]:
            for i in range(len(target)):
                target[i] = max(target[i], 0.0)
        l1 = min(max(self.top[group] - self.bend[group] * norm, 0.0), self.l1[group])
        shrink_group(l1, self.l2[group], target, diagonal, norm, tol)

    def tally(
        self, g: int, latent: np.ndarray, neg_grad: np.ndarray, columns: np.ndarray, out: np.ndarray
    ) -> None:
        size2, breach2 = 0.0, 0.0
        for i in range(len(latent)):
            size2 += latent[i] * latent[i]
        norm = math.sqrt(size2)
        l1 = min(max(self.top[g] - self.bend[g] * norm, 0.0), self.l1[g])
        for i in range(len(latent)):
            net = neg_grad[max(columns[i], 0)]
            if latent[i]:
                breach2 += (net - (l1 / norm + self.l2[g]) * latent[i]) ** 2
            else:
                breach2 += allowed_size(net, self.positive[g]) ** 2
        out[0] = _value(self.l1[g], self.top[g], self.bend[g], norm) + 0.5 * self.l2[g] * size2
        out[1] = math.sqrt(breach2) - (0.0 if norm else l1)

    def duality_gap(
        self, among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
    ) -> tuple[float, float]:
        """There is none. This stands in for it: the worst breach, on the scale of its target."""
        value, worst, rounding = 0.0, 0.0, _ROUNDING * math.sqrt(loss)
        for g in among:
            value += sums[g, 0]
            worst = max(worst, (sums[g, 1] - rounding) / self.unit[g])
        return worst * (value + 1e-3 * loss), value


@inlined
def _value(l1: Any, top: Any, bend: Any, norm: Any) -> Any:
    """The integral of the slope, which is level and then falls to zero."""
    rate = np.maximum(bend, 1e-300)
    level = np.minimum(norm, (top - l1) / rate)
    falling = np.minimum(norm - level, l1 / rate)
    return l1 * (level + falling) - 0.5 * bend * falling * falling
