"""Rows in memory with their responses."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from .base import Matrix
from .dense import Dense
from .sparse import Sparse

Total = TypeVar("Total")
VECTORS = (
    *("y", "weight", "offset", "source_row", "exposure", "stratum", "unit", "fold"),
    *("entry", "shard"),
)


def as_matrix(X: Any) -> Matrix:
    """Wrap a NumPy array or a SciPy sparse matrix as a `Matrix`. A `Matrix` stays as it is."""
    if isinstance(X, Matrix):
        return X
    return Sparse.of(X) if hasattr(X, "tocsr") else Dense(np.asarray(X))


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """The rows of several matrices. Dense ones among sparse ones become sparse."""
    if len({*map(type, parts)}) > 1:
        parts = [
            Sparse.of(sparse.csr_array(part.toarray())) if isinstance(part, Dense) else part
            for part in parts
        ]
    return parts[0].followed_by(parts[1:]) if len(parts) > 1 else parts[0]


class Summable(Protocol):
    """Rows that can be visited block by block, in memory or on a cluster."""

    @property
    def blocks(self) -> Sequence[Block]:
        """The blocks if they are in this process's memory; else none."""

    @property
    def sample(self) -> Matrix:
        """Some rows of X, or none, which show its form."""

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        """Make one pass: add up ``function(block, *args)`` over the blocks."""


@dataclass(frozen=True)
class Block:
    """Some rows in memory: X of shape (n, p), and float64 vectors of length n.

    y has the shape (n,), or (n, k) for several responses, classes or survival times.
    ``source_row`` is each row's position in the user's data, for error messages.
    """

    X: Matrix
    y: np.ndarray
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    source_row: np.ndarray | None = None
    # Only on their way to a store. For a fit they are part of the offset, and of y.
    exposure: np.ndarray | None = None
    stratum: np.ndarray | None = None
    # For splits of the rows.
    unit: np.ndarray | None = None
    fold: np.ndarray | None = None
    # Like the stratum, the time of entry is part of y in a fit.
    entry: np.ndarray | None = None
    shard: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> Block:
        return Block(self.X[rows], **{name: vector[rows] for name, vector in self.vectors.items()})

    def __sizeof__(self) -> int:
        return self.X.__sizeof__() + sum(vector.nbytes for vector in self.vectors.values())

    @property
    def vectors(self) -> dict[str, np.ndarray]:
        """The vectors that are not None, by name."""
        return {name: vector for name in VECTORS if (vector := getattr(self, name)) is not None}

    def arrays(self) -> dict[str, np.ndarray]:
        return self.X.arrays() | self.vectors

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Block:
        return Block(self.X.with_arrays(arrays), **{name: arrays[name] for name in self.vectors})

    @property
    def blocks(self) -> Sequence[Block]:
        return [self]

    @property
    def sample(self) -> Matrix:
        return self.X

    @property
    def responses(self) -> np.ndarray:
        """y with the shape (n, k), where k is 1 for a single response."""
        return self.y if self.y.ndim == 2 else self.y[:, None]

    @property
    def weights(self) -> np.ndarray:
        """The rows' weights, which are ones if none were given."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        """Make a pass, as `Summable` does. With one block, that is a single call."""
        return function(self, *args)

    def select(self, columns: np.ndarray) -> Block:
        return replace(self, X=self.X.select(columns))

    def compacted(self) -> Block:
        return replace(self, X=self.X.compacted())

    def merged(self) -> Block:
        """Merge equal rows into one with their summed weight, if that at least halves the rows."""
        if self.offset is not None or (keys := self.X.row_keys()) is None:
            return self
        y = self.responses.T
        order = np.lexsort([*y, keys])
        differs = (np.diff(keys[order]) != 0) | (np.diff(y[:, order]) != 0).any(axis=0)
        firsts = np.flatnonzero(np.append(True, differs))
        if not 0 < 2 * len(firsts) <= len(self):
            return self
        return replace(self[order[firsts]], weight=np.add.reduceat(self.weights[order], firsts))

    def predictor(self, coef: np.ndarray, intercept: Any) -> np.ndarray:
        """Return ``X @ coef.T + intercept + offset``, which is NaN wherever a row of X holds NaN.

        For a ``coef`` of shape (p,) the result has the shape (n,), and for (k, p) it has (n, k).
        """
        with np.errstate(invalid="ignore"):
            eta = self.X @ np.atleast_2d(coef).T + intercept
            eta = eta if self.offset is None else eta + self.offset[:, None]
        return eta if coef.ndim == 2 else eta[:, 0]


def concatenate(blocks: Sequence[Block]) -> Block:
    """Return one block with the rows of all ``blocks``, in order."""
    if len(blocks) == 1:
        return blocks[0]
    vectors = {
        k: np.concatenate([getattr(block, k) for block in blocks]) for k in blocks[0].vectors
    }
    return Block(stacked([block.X for block in blocks]), **vectors)
