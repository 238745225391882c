"""A loss on orthonormal bases of the groups, so that it does not matter how a group is coded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..core.groups import Groups
from ..errors import InputError
from .hessians import REDUNDANT, DenseHessian
from .losses import NO_COLUMNS, Loss, LossEvaluation
from .settings import DENSE_COLUMNS, columns_of

# The products within groups are formed for about this many columns at a time.
_BUNDLE = 128


class Whitened(Loss):
    """The loss ``inner`` after each group is orthonormalised, for ``standardize="group"``.

    Its features are the entries of a latent vector. Those beyond a group's rank stay zero.
    """

    def __init__(self, inner: Loss, groups: Groups) -> None:
        size = self.n_outputs = inner.n_outputs
        self.inner = inner
        self.family, self.moments, self.n = inner.family, inner.moments, inner.n
        self.n_columns, self.n_features = inner.n_columns, len(groups.columns)
        self.bound_by_reading = inner.bound_by_reading
        self._features = groups.columns
        budget = inner.settings.budget.select(columns_of(groups.columns, size))
        self.settings = replace(inner.settings, standardize=True, budget=budget)

        bases, inverses, ranks = zip(*_bases(inner, groups), strict=True)
        self._basis, self._inverse = (
            sparse.csr_array(sparse.kron(sparse.block_diag(blocks), sparse.eye_array(size)))
            for blocks in (bases, inverses)
        )
        placing = sparse.eye_array(inner.n_features, format="csc")[:, groups.columns]
        self._to_inner = sparse.csc_array(placing @ self._basis)
        self.centre, self._factor = inner.centre[groups.columns], inner.factor[groups.columns]
        self.size = self.reach = (abs(self._basis).sum(axis=0) > 0).astype(float)
        self.factor = np.ones(self.n_features)
        self.positive = np.zeros(self.n_features, bool)
        self.dummies = np.zeros(self.n_features, bool)
        weights = np.where(groups.by_size, np.sqrt(np.maximum(ranks, 1)), groups.weights)
        self.groups = replace(
            groups, columns=np.arange(self.n_features), weights=weights, n_features=self.n_features
        )

    @property
    def in_memory(self) -> bool:
        return self.inner.in_memory

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self.inner.passes

    def on_user_scale(self, intercept: Any, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.inner.on_user_scale(intercept, coef @ self._to_inner.T)

    def parts_on_user_scale(self, latent: np.ndarray, groups: Groups) -> np.ndarray:
        return latent @ self._basis.T * self._factor

    def parts_from_user_scale(self, parts: np.ndarray, groups: Groups) -> np.ndarray:
        scaled = np.divide(parts, self._factor, out=np.zeros_like(parts), where=self._factor > 0)
        return np.ascontiguousarray(scaled @ self._inverse.T)

    def evaluate(
        self,
        intercept: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray = NO_COLUMNS,
        hessian_points: Sequence[int] = (),
        every: Sequence[int] = (),
    ) -> LossEvaluation:
        features = np.unique(self._features[columns])
        at = self.inner.evaluate(
            intercept, coef @ self._to_inner.T, features, hessian_points, every
        )
        change = self._to_inner[:, columns][features] if len(hessian_points) else None
        curvatures = [
            replace(
                curvature,
                matrix=curvature.matrix.in_basis(change),
                centre=curvature.centre @ change,
            )
            for curvature in at.curvatures
        ]
        neg_grad = np.ascontiguousarray(at.neg_grad @ self._to_inner)
        return replace(at, neg_grad=neg_grad, curvatures=curvatures)

    def gram(self, features: np.ndarray, n_new: int, dtype: type = np.float64) -> np.ndarray:
        inner_features = np.unique(self._features[features])
        inner_gram = DenseHessian(self.inner.gram(inner_features, len(inner_features)))
        gram = inner_gram.in_basis(self._to_inner[:, features][inner_features]).values
        return gram[len(features) - n_new :].astype(dtype)


def _bases(loss: Loss, groups: Groups) -> list[tuple[Any, Any, int]]:
    """Return, for each group, its orthonormal basis, the inverse map, and its rank."""
    members = [columns_of(groups[g], loss.n_outputs) for g in range(len(groups))]
    found = {
        g: _of_factor(loss, group) for g, group in enumerate(members) if len(group) > DENSE_COLUMNS
    }
    small = np.setdiff1d(np.arange(len(groups)), list(found))
    numbers = np.cumsum([len(members[g]) for g in small]) // _BUNDLE
    bundles = np.split(small, np.flatnonzero(np.diff(numbers)) + 1) if small.size else []
    columns = [np.unique(np.concatenate([members[g] for g in bundle])) for bundle in bundles]
    for bundle, bundle_columns, gram in zip(bundles, columns, loss.grams(columns), strict=True):
        for g in bundle.tolist():
            places = np.searchsorted(bundle_columns, members[g])
            values, vectors = np.linalg.eigh(gram[np.ix_(places, places)])
            real = values > REDUNDANT * max(values[-1], 0.0)
            root = np.sqrt(np.where(real, values, 1.0))
            found[g] = vectors * real / root, (vectors * real * root).T, int(real.sum())
    return [found[g] for g in range(len(groups))]


def _of_factor(loss: Loss, columns: np.ndarray) -> tuple[Any, Any, int]:
    """Whiten a factor with many levels: divide each dummy by the root of its share of the rows.

    The norm then measures the group's fit before centring. The intercept takes up any constant, so
    at the optimum that equals the norm of the centred fit.
    """
    share, spread = loss.moments.mean[columns], loss.moments.spread[columns]
    if not np.allclose([*spread**2, share.sum()], [*share * (1 - share), 1.0], 1e-6, 1e-12):
        raise InputError(
            f'standardize="group" takes a group of over {DENSE_COLUMNS:,} columns only if it is '
            f"one factor with all its dummies, but one of {len(columns):,} is not."
        )
    root = np.sqrt(share) * loss.factor[columns * loss.n_outputs]
    inverse = np.divide(1.0, root, out=np.zeros_like(root), where=root > 0)
    rank = np.count_nonzero(root) - loss.settings.fit_intercept
    return sparse.diags_array(inverse), sparse.diags_array(root), int(rank)
