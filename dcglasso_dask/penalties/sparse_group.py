"""The sparse-group lasso, and signs: penalties that can zero single coefficients of a group."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.groups import Groups
from ..core.numba_options import compiled, inlined
from .group_lasso import add_up_gap, shrink_group


class SparseGroup(NamedTuple):
    """``sum_g l1[g] ||b_g|| + each[g] ||b_g||_1 + l2[g] ||b_g||^2 / 2``.

    Where ``positive[g]`` is not 0, no coefficient of the group is negative.
    """

    l1: np.ndarray
    l2: np.ndarray
    each: np.ndarray
    positive: np.ndarray

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def kinks(self) -> tuple[np.ndarray, np.ndarray] | None:
        return (self.each > 0) | (self.positive > 0), self.each

    def along(self, alphas: Any) -> list[SparseGroup]:
        return [SparseGroup(*(alpha * array for array in self)) for alpha in np.ravel(alphas)]

    def tangent(self, norms: np.ndarray) -> SparseGroup:
        return self

    def value(self, latent: np.ndarray, firsts: np.ndarray) -> float:
        norms, sums = (
            np.sqrt(np.add.reduceat(latent**2, firsts)),
            np.add.reduceat(abs(latent), firsts),
        )
        return norms @ (self.l1 + 0.5 * self.l2 * norms) + sums @ self.each

    def kkt_ratios(self, groups: Groups, neg_grad: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(neg_grad)
        ratios, zeros = np.zeros((len(rows), len(groups))), np.zeros(len(groups.columns))
        for row, out in zip(rows, ratios, strict=True):
            _dual_norms(self, zeros, np.ascontiguousarray(row), groups.columns, groups.starts, out)
        return ratios.reshape(*neg_grad.shape[:-1], -1)

    def slope(self, group: Any, norm: Any) -> Any:
        return self.l1[group] + self.l2[group] * norm

    def curvature(self, group: Any, norm: Any) -> Any:
        return self.l2[group]

    def is_smooth_off_zero(self, group: int) -> bool:
        return self.each[group] == 0.0 and self.positive[group] == 0.0

    def update(
        self, group: int, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
    ) -> None:
        for i in range(len(target)):
            size = allowed_size(target[i], self.positive[group]) - self.each[group]
            target[i] = math.copysign(max(size, 0.0), target[i])
        shrink_group(self.l1[group], self.l2[group], target, diagonal, norm, tol)

    def tally(
        self, g: int, latent: np.ndarray, neg_grad: np.ndarray, columns: np.ndarray, out: np.ndarray
    ) -> None:
        size2, size1, aligned, breach2 = 0.0, 0.0, 0.0, 0.0
        for i in range(len(latent)):
            net = neg_grad[max(columns[i], 0)] - self.l2[g] * latent[i]
            size2 += latent[i] * latent[i]
            size1 += abs(latent[i])
            aligned += latent[i] * net
            breach2 += allowed_size(net, 0.0 if latent[i] else self.positive[g]) ** 2
        out[0] = 0.5 * self.l2[g] * size2
        if self.l1[g] + self.each[g] > 0.0:
            out[1] = self.l1[g] * math.sqrt(size2) + self.each[g] * size1
            out[2], out[3] = aligned, _dual_norm(self, g, latent, neg_grad, columns)
        else:
            out[1], out[2], out[3] = 0.0, math.sqrt(breach2 * size2) + breach2, -1.0

    def duality_gap(
        self, among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
    ) -> tuple[float, float]:
        return add_up_gap(among, sums, loss, pearson)


@inlined
def allowed_size(value: float, positive: float) -> float:
    """The size of a gradient on a coefficient at zero, if it leads the way that is allowed."""
    return max(value, 0.0) if positive else abs(value)


@inlined
def _dual_norm(
    penalty: SparseGroup, g: int, latent: np.ndarray, neg_grad: np.ndarray, columns: np.ndarray
) -> float:
    """The t at which the gradient, soft-thresholded by ``t each``, has the norm ``t l1``.

    The difference of the two is convex and falling, so Newton's steps rise to t from below.
    """
    l1, l2, each, positive = penalty.l1[g], penalty.l2[g], penalty.each[g], penalty.positive[g]
    largest = 0.0
    for i in range(len(latent)):
        net = neg_grad[max(columns[i], 0)] - l2 * latent[i]
        largest = max(largest, allowed_size(net, positive))
    t = largest / (l1 + each)
    for _ in range(50):
        square, total = 0.0, 0.0
        for i in range(len(latent)):
            net = neg_grad[max(columns[i], 0)] - l2 * latent[i]
            excess = max(allowed_size(net, positive) - t * each, 0.0)
            square += excess * excess
            total += excess
        norm = math.sqrt(square)
        if norm <= t * l1 + 1e-15 * largest:
            break
        t += (norm - t * l1) / (l1 + each * total / norm)
    return t


@compiled
def _dual_norms(
    penalty: SparseGroup,
    latent: np.ndarray,
    neg_grad: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    for g in range(len(out)):
        if penalty.l1[g] + penalty.each[g] > 0.0:
            members = slice(starts[g], starts[g + 1])
            out[g] = _dual_norm(penalty, g, latent[members], neg_grad, columns[members])
