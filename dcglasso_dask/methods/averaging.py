"""The average of shards' refits, where a shard may say nothing about some directions.

A shard that lacks a factor level, or codes a factor with all its dummies, determines its estimate
``t_k`` only up to a null space. With ``P_k`` the projector on the rest, the average solves

    (sum_k w_k P_k) t = sum_k w_k P_k t_k,

which is the plain weighted mean when every shard has full rank. Estimates are compared on columns
standardised over all rows, and the shortest solution is taken.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..solver.coordinates import Coordinates, predictor_at
from ..solver.refit import Refit


@dataclass(frozen=True)
class CommonScale:
    """The coordinates that all shards share: the prediction at ``centre``, then ``size * coef``."""

    centre: np.ndarray
    size: np.ndarray
    shape: tuple[int, ...] = ()  # of the intercept

    @classmethod
    def of(cls, pooled: Coordinates, columns: np.ndarray) -> CommonScale:
        factor = pooled.factor[columns]
        size = pooled.size[columns] / np.where(factor > 0, factor, 1.0)
        return cls(pooled.centre[columns], np.where(size > 0, size, 1.0), pooled.family.shape)

    def on_user_scale(self, estimate: np.ndarray) -> tuple[Any, np.ndarray]:
        level, coef = np.split(estimate, [prod(self.shape)])
        coef = coef / self.size
        return level.reshape(self.shape) - predictor_at(self.centre, coef, self.shape), coef


@dataclass(frozen=True)
class Share:
    """One or more shards' terms of the average."""

    weight: float
    estimate: np.ndarray
    # The weighted sum of the projectors on the null spaces; a plain zero if there are none. Of
    # iterative refits it is just a diagonal, which marks the columns that a shard lacks.
    unknown: np.ndarray | float

    @classmethod
    def of(cls, fit: Refit, loss: Coordinates, scale: CommonScale, weight: float) -> Share:
        def on_common_scale(at_centre: Any, coef: np.ndarray) -> np.ndarray:
            level = at_centre + predictor_at(scale.centre - loss.centre, coef.T, scale.shape)
            return np.vstack([level.T, coef * scale.size[:, None]])

        factor = np.where(loss.factor > 0, loss.factor, 1.0)[:, None]
        estimate = on_common_scale(fit.intercept, fit.coef[:, None] * factor)[:, 0]
        if fit.null_space is None:
            lacking = np.append(np.zeros(loss.n_outputs), loss.size == 0)
            return cls(weight, weight * estimate, weight * lacking)
        if not fit.null_space.shape[1]:
            return cls(weight, weight * estimate, 0.0)
        basis = np.linalg.qr(on_common_scale(0.0, fit.null_space * factor)).Q
        return cls(
            weight, weight * (estimate - basis @ (basis.T @ estimate)), weight * basis @ basis.T
        )

    def __add__(self, other: Share) -> Share:
        return Share(
            self.weight + other.weight, self.estimate + other.estimate, self.unknown + other.unknown
        )

    def __sizeof__(self) -> int:
        return self.estimate.nbytes + np.asarray(self.unknown).nbytes

    def mean(self) -> np.ndarray:
        if np.ndim(self.unknown) < 2:
            return self.estimate / np.maximum(self.weight - self.unknown, 1e-9 * self.weight)
        known = np.eye(len(self.estimate)) - self.unknown / self.weight
        return np.linalg.pinv(known, rtol=1e-9, hermitian=True) @ self.estimate / self.weight
