"""The columns' weighted means and second moments, and the centring and scaling found from them."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..core.groups import Groups
from ..errors import InputError
from ..matrices.base import Matrix, gram_tile_rows
from ..matrices.block import Block
from .settings import SolverSettings

# A column whose mean is more than this many standard deviations from zero is shifted before any
# product. For the others, centring afterwards loses at most three digits and spares a copy.
FAR_FROM_ZERO = 30.0
# A dummy is never shifted, so one that is set in every row keeps this much rounding error.
_CONSTANT = 1e-11
# Rows that are looked at to see whether a column lies far from zero. A rough answer will do.
_SAMPLED_ROWS = 32


@dataclass(frozen=True)
class Moments:
    """Moments of the columns of X followed by those of y.

    ``scatter`` is the weighted sum of centred products: the full matrix, or its diagonal alone.
    """

    count: int
    weight: float
    mean: np.ndarray
    scatter: np.ndarray
    offset_sum: float = 0.0
    has_offset: bool = False
    n_responses: int = 1

    @np.errstate(invalid="ignore", over="ignore")  # Whoever uses the sum finds NaN in it.
    def __add__(self, other: Moments) -> Moments:
        if self.weight == 0 or other.weight == 0:
            kept, empty = (other, self) if self.weight == 0 else (self, other)
            # Rows of no weight count for nothing, but a NaN among them must still be found.
            return replace(kept, mean=kept.mean + 0 * empty.mean)
        weight = self.weight + other.weight
        apart = other.mean - self.mean
        rooted = apart * np.sqrt(self.weight * other.weight / weight)
        scatter = np.outer(rooted, rooted) if self.scatter.ndim == 2 else rooted**2
        scatter += self.scatter
        scatter += other.scatter
        mean = self.mean + apart * (other.weight / weight)
        offset_sum = self.offset_sum + other.offset_sum
        has_offset = self.has_offset or other.has_offset
        count = self.count + other.count
        return Moments(count, weight, mean, scatter, offset_sum, has_offset, self.n_responses)

    def __sizeof__(self) -> int:
        return self.mean.nbytes + self.scatter.nbytes

    @property
    def n(self) -> float:
        """The sample size: weights count as repeated rows, but a row never counts below one."""
        return max(float(self.count), self.weight)

    @property
    def n_columns(self) -> int:
        return len(self.mean) - self.n_responses

    @property
    def y_mean(self) -> np.ndarray:
        return self.mean[self.n_columns :]

    @property
    def y_spread(self) -> float:
        return float(np.linalg.norm(self.spread[self.n_columns :]))

    @property
    def dummies(self) -> np.ndarray:
        """A mask of the columns of X that vary as columns of zeros and ones do."""
        return are_dummies(self.mean, self.spread)[: self.n_columns]

    def select(self, columns: np.ndarray) -> Moments:
        """The moments of some columns of X, and y."""
        kept = np.append(columns, np.arange(self.n_columns, len(self.mean)))
        scatter = self.scatter[np.ix_(*[kept] * self.scatter.ndim)]
        return replace(self, mean=self.mean[kept], scatter=scatter)

    @staticmethod
    def side_by_side(parts: Sequence[Moments]) -> Moments:
        """Join the diagonal moments of the same rows and y, for several runs of columns."""
        ends = [*(part.n_columns for part in parts[:-1]), None]
        mean = np.concatenate([part.mean[:end] for part, end in zip(parts, ends, strict=True)])
        scatter = np.concatenate(
            [part.scatter[:end] for part, end in zip(parts, ends, strict=True)]
        )
        return replace(parts[0], mean=mean, scatter=scatter)

    def diagonal(self) -> Moments:
        if self.scatter.ndim == 1:
            return self
        return replace(self, scatter=self.scatter.diagonal().copy())

    @property
    def spread(self) -> np.ndarray:
        """Standard deviations, with exact zeros for columns that are constant but for rounding."""
        spread = np.sqrt(np.maximum(self.diagonal().scatter, 0) / self.weight)
        return np.where(spread > 1e-14 * np.abs(self.mean), spread, 0.0)


def all_but_each(moments: list[Moments], rest: Moments | None = None) -> Iterator[Moments]:
    """For each fold the sum of the others, and of ``rest``. Halving keeps many folds cheap."""
    if len(moments) == 1 and rest is not None:
        yield rest
        return
    first, second = moments[: len(moments) // 2], moments[len(moments) // 2 :]
    for half, others in (first, second), (second, first):
        yield from all_but_each(half, reduce(operator.add, [*others, rest] if rest else others))


def are_dummies(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return a mask of the columns whose mean and standard deviation fit zeros and ones."""
    return np.isclose(spread**2, mean * (1 - mean), rtol=1e-6, atol=1e-15)


def _typical_values(X: Matrix, rows: np.ndarray) -> np.ndarray:
    """Return a shift for each column: one of its values if it lies far from zero, else zero."""
    shift, columns = np.zeros(X.shape[1]), np.flatnonzero(X.shiftable)
    sample = X[rows].tile(columns).toarray()
    shift[columns] = np.where(np.abs(sample[0]) > FAR_FROM_ZERO * sample.std(axis=0), sample[0], 0)
    return shift


@np.errstate(invalid="ignore", over="ignore")  # The caller finds NaN and infinity in the result.
def block_moments(block: Block, full: bool) -> Moments:
    """The `Moments` of a block: the whole scatter matrix if ``full``, else its diagonal."""
    p, k = block.X.shape[1], block.responses.shape[1]
    scatter = np.zeros((p + k, p + k) if full else p + k)
    if not len(block):
        return Moments(0, 0.0, np.zeros(p + k), scatter, n_responses=k)
    weights = block.weights
    counted = np.arange(len(block)) if block.weight is None else np.flatnonzero(weights)
    sampled = (
        counted[:: max(1, len(counted) // _SAMPLED_ROWS)]
        if len(counted)
        else np.zeros(1, dtype=int)
    )
    shift = np.append(_typical_values(block.X, sampled), block.y[sampled[0]])
    y = block.responses - shift[p:]
    weighted = weights * y.T
    sides = (np.vstack([weights, weighted]) if full else weights[None]).T
    products, half = np.zeros((p, sides.shape[1])), np.zeros((p, p) if full else 0)
    for rows, tile in block.X.tiles(None, shift[:p], min_rows=gram_tile_rows(p if full else 0)):
        weight = None if block.weight is None else weights[rows]
        if full:
            tile.add_half_gram(weight, half)
        else:
            scatter[:p] += tile.square_sums(weight)
        tile.add_transposed_times(sides[rows], products)
    total, sums = float(weights.sum()), np.append(products[:, 0], weights @ y)
    centre = sums / (total or 1.0)
    if full:
        np.add(half, half.T, out=scatter[:p, :p])
        scatter[:, p:] = np.vstack([products[:, 1:], weighted @ y])
        scatter[p:] = scatter[:, p:].T.copy()
    else:
        scatter[p:] = np.einsum("ki,ik->k", weighted, y)
    squares = scatter.diagonal() if full else scatter
    constant = np.flatnonzero(squares - sums * centre < _CONSTANT * squares)
    scatter -= np.outer(sums, centre) if full else sums * centre
    scatter[constant] = scatter[..., constant] = 0.0
    offset_sum = 0.0 if block.offset is None else float(weights @ block.offset)
    has_offset = block.offset is not None and bool(block.offset.any())
    return Moments(len(counted), total, shift + centre, scatter, offset_sum, has_offset, k)


class NonFiniteError(InputError):
    """The moments hold NaN or infinity. Whoever holds the rows can say where."""


class Coordinates:
    """Columns as the solvers see them: centred if there is an intercept, and scaled if asked.

    Where the family has K outputs, column j of X is the K *features* from ``j K`` on, so that the
    coefficients of a model are always one vector. The intercept has the family's shape.
    """

    def __init__(self, moments: Moments, settings: SolverSettings) -> None:
        self.moments = moments = moments.diagonal()
        if not np.isfinite(moments.mean.sum() + moments.scatter.sum() + moments.offset_sum):
            raise NonFiniteError("The data holds NaN, infinity, or values too large to square.")
        if moments.weight <= 0:
            raise InputError("All sample weights are zero, in the data or in one of its shards.")
        self.settings = settings
        self.family = settings.family
        self.n, self.n_columns = moments.n, moments.n_columns
        self.n_outputs = self.family.n_outputs
        self.n_features = self.n_columns * self.n_outputs

        mean, spread = (
            np.repeat(moment[: self.n_columns], self.n_outputs)
            for moment in (moments.mean, moments.spread)
        )
        self.centre = mean if settings.fit_intercept else np.zeros_like(mean)
        self.factor = np.ones_like(mean)
        if settings.standardize:
            np.divide(1.0, spread, out=self.factor, where=spread > 0)
        if settings.fit_intercept:
            self.factor[spread == 0] = 0.0
        # The root mean square of each column as the solvers see it.
        self.size = np.hypot(spread, mean - self.centre) * self.factor
        self.dummies = moments.dummies.repeat(self.n_outputs)
        # How far a unit of each coefficient moves the linear predictor of the rows that it
        # concerns. For a rare level that is far more than the column's size.
        self.reach = np.where(self.dummies, self.factor, self.size)
        signs = np.zeros(self.n_columns, bool) if settings.positive is None else settings.positive
        self.positive = np.repeat(signs, self.n_outputs)

    @property
    def constant_response(self) -> bool:
        """Whether the intercept alone fits perfectly."""
        moments = self.moments
        return self.settings.fit_intercept and moments.y_spread == 0 and not moments.has_offset

    @property
    def first_intercept(self) -> Any:
        """A start for the intercept: the link of the mean response, less the mean offset."""
        if not self.settings.fit_intercept:
            return np.zeros(self.family.shape)[()]
        mean_offset = self.moments.offset_sum / self.moments.weight
        return np.reshape(self.family.link(self.moments.y_mean), self.family.shape) - mean_offset

    def on_user_scale(self, intercept: Any, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """Convert an intercept and ``coef`` (..., features) to the scale of the user's X."""
        coef = coef * self.factor
        return intercept - predictor_at(self.centre, coef, self.family.shape), coef

    def from_user_scale(self, intercept: Any, coef: np.ndarray) -> tuple[Any, np.ndarray]:
        """Convert an intercept and ``coef`` (..., features) to the solvers' scale."""
        scaled = np.divide(coef, self.factor, out=np.zeros_like(coef), where=self.factor > 0)
        return intercept + predictor_at(self.centre, coef, self.family.shape), scaled

    def parts_on_user_scale(self, latent: np.ndarray, groups: Groups) -> np.ndarray:
        """Convert latent vectors, which hold a part for each group, to the user's scale."""
        return latent * self.factor[groups.columns]

    def parts_from_user_scale(self, parts: np.ndarray, groups: Groups) -> np.ndarray:
        """Convert latent vectors on the user's scale to the solvers' scale."""
        factor = self.factor[groups.columns]
        return np.divide(parts, factor, out=np.zeros_like(parts), where=factor > 0)


def predictor_at(values: np.ndarray, coef: np.ndarray, shape: tuple[int, ...]) -> Any:
    """The linear predictor of a row with these ``values`` of the features, for rows of ``coef``."""
    if not shape:
        return coef @ values
    return (coef * values).reshape(*coef.shape[:-1], len(values) // shape[0], *shape).sum(axis=-2)


def by_output(coef: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Reshape ``coef`` from (..., features) to (..., outputs, columns), for several outputs."""
    if not shape:
        return coef
    return coef.reshape(*coef.shape[:-1], coef.shape[-1] // shape[0], *shape).swapaxes(-1, -2)
