"""What any other code may ask of X. A `Matrix` stores rows, and its `Tile` multiplies a few."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse

TILE_BYTES = 16 * 2**20


def row_slices(n_rows: int, width: int, min_rows: int = 64) -> Iterator[slice]:
    """Cut rows into tiles that stay in cache as float64."""
    step = max(min_rows, TILE_BYTES // (8 * max(width, 1)))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def gram_tile_rows(n_columns: int) -> int:
    """Rows a tile needs before adding up Gram matrices costs little beside forming them."""
    return min(max(n_columns, 64), 2048)


class Tile(ABC):
    """A few rows in float64. A weight of None is 1."""

    @abstractmethod
    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        """``X B``, where only the rows ``used`` of B are nonzero."""

    @abstractmethod
    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        """Add ``X' R`` to ``out``."""

    @abstractmethod
    def combined(self, mix: Any) -> np.ndarray:
        """``M X``, for a sparse M."""

    @abstractmethod
    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        """The diagonal of ``X' W X``."""

    @abstractmethod
    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        """``X' W X``, from row ``first`` on."""

    def rounded(self) -> Tile:
        """A tile whose `gram` may be quicker, and good only to float32."""
        return self

    def sparse_gram(self, weight: np.ndarray | None) -> sparse.csr_array:
        """``X' W X`` without its zeros, which are never formed if X is compact."""
        return sparse.csr_array(self.gram(weight))

    @abstractmethod
    def toarray(self) -> np.ndarray: ...


class Matrix(ABC):
    """Rows of X in their own compact form and type."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> Self: ...

    @abstractmethod
    def select(self, columns: np.ndarray) -> Self: ...

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """All that it holds, such that joining each array end to end joins the rows."""

    @abstractmethod
    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Self:
        """A matrix with the same columns, from the `arrays` of other rows."""

    @abstractmethod
    def tile(self, columns: np.ndarray | None = None, shift: np.ndarray | None = None) -> Tile:
        """``(X - shift)[:, columns]``. Only `shiftable` columns may have a shift."""

    @abstractmethod
    def tile_width(self, columns: np.ndarray | None) -> int:
        """How many floats' room a row of such a tile takes."""

    @abstractmethod
    def gram_fill(self, n_rows: int) -> np.ndarray | None:
        """For each column, about how many others it meets in so many rows. None stands for all."""

    @property
    def shiftable(self) -> np.ndarray:
        return np.ones(self.shape[1], dtype=bool)

    @property
    def row_bytes(self) -> float:
        return sum(own.itemsize * prod(own.shape[1:]) for own in self.arrays().values())

    def __sizeof__(self) -> int:
        # Dask's workers manage their memory by this figure.
        return int(self.row_bytes * self.shape[0])

    def compacted(self) -> Matrix:
        """The same values, in the form that is quickest for many passes."""
        return self

    def row_keys(self) -> np.ndarray | None:
        """A number for each row that equal rows share, where that is cheap to find."""
        return None

    def followed_by(self, others: Sequence[Matrix]) -> Matrix:
        parts = [own.arrays() for own in (self, *others)]
        return self.with_arrays({k: np.concatenate([own[k] for own in parts]) for k in parts[0]})

    def tiles(
        self, columns: Any = None, shift: Any = None, width: int = 0, min_rows: int = 64
    ) -> Iterator[tuple[slice, Tile]]:
        """A `tile` of a few rows at a time; ``width`` is what the caller adds to each row."""
        for rows in row_slices(self.shape[0], width + self.tile_width(columns), min_rows):
            whole = rows.stop - rows.start == self.shape[0]
            yield rows, (self if whole else self[rows]).tile(columns, shift)

    def __matmul__(self, coef: np.ndarray) -> np.ndarray:
        """``X B``, through every column, so that a NaN in any of them shows."""
        coef, out = np.ascontiguousarray(coef), np.empty((self.shape[0], coef.shape[1]))
        for rows, tile in self.tiles(width=coef.shape[1]):
            out[rows] = tile.times(coef, np.arange(len(coef)))
        return out

    def toarray(self, dtype: Any = np.float64) -> np.ndarray:
        out = np.empty(self.shape, dtype)
        for rows, tile in self.tiles(width=self.shape[1], min_rows=1):
            out[rows] = tile.toarray()
        return out
