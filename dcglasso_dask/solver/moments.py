"""Weighted means and centred second moments, which add up stably across blocks of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..matrices.base import Matrix, gram_slab_rows
from ..matrices.block import Block

# A column whose mean is more than this many standard deviations from zero is shifted before any
# product. For the others, centring afterwards loses at most three digits and spares a copy.
FAR_FROM_ZERO = 30.0
# A dummy is never shifted, so one that is set in every row keeps this much rounding error.
_CONSTANT = 1e-11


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

    def diagonal(self) -> Moments:
        if self.scatter.ndim == 1:
            return self
        return replace(self, scatter=self.scatter.diagonal().copy())

    @property
    def spread(self) -> np.ndarray:
        """Standard deviations, with exact zeros for columns that are constant but for rounding."""
        spread = np.sqrt(np.maximum(self.diagonal().scatter, 0) / self.weight)
        return np.where(spread > 1e-14 * np.abs(self.mean), spread, 0.0)


def are_dummies(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.isclose(spread**2, mean * (1 - mean), rtol=1e-6, atol=1e-15)


def _typical_values(X: Matrix, rows: np.ndarray) -> np.ndarray:
    """For each column a value of its own if it lies far from zero, else zero."""
    shift, columns = np.zeros(X.shape[1]), np.flatnonzero(X.shiftable)
    sample = X[rows].slab(columns).toarray()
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
    sampled = counted[:: max(1, len(counted) // 32)] if len(counted) else np.zeros(1, dtype=int)
    shift = np.append(_typical_values(block.X, sampled), block.y[sampled[0]])
    y = block.responses - shift[p:]
    weighted = weights * y.T
    sides = (np.vstack([weights, weighted]) if full else weights[None]).T
    products = np.zeros((p, sides.shape[1]))
    for rows, slab in block.X.slabs(None, shift[:p], min_rows=gram_slab_rows(p * full)):
        weight = None if block.weight is None else weights[rows]
        if full:
            scatter[:p, :p] += slab.gram(weight)
        else:
            scatter[:p] += slab.square_sums(weight)
        slab.add_transposed_times(sides[rows], products)
    total, sums = float(weights.sum()), np.append(products[:, 0], weights @ y)
    centre = sums / (total or 1.0)
    if full:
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
