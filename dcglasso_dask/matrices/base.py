"""What any other code may ask of X. A `Matrix` stores rows, and its `Tile` multiplies a few."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

TILE_BYTES = 16 * 2**20


def row_slices(n_rows: int, width: int, min_rows: int = 64) -> Iterator[slice]:
    """Cut ``n_rows`` rows of ``width`` float64 values into slices that stay in cache."""
    step = max(min_rows, TILE_BYTES // (8 * max(width, 1)))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def gram_tile_rows(n_columns: int) -> int:
    """The fewest rows of a tile, so that adding Gram matrices up costs less than forming them."""
    return min(max(n_columns, 64), 2048)


class Tile(ABC):
    """A few rows of X, of shape (n, p), in float64 and ready to multiply.

    W is the diagonal matrix of ``weight``, of shape (n,). A weight of None is 1 for every row.
    """

    @abstractmethod
    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return ``X @ coef``, of shape (n, k).

        ``coef`` has the shape (p, k), and is zero outside its rows ``used``.
        """

    @abstractmethod
    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        """Add ``X.T @ right`` to ``out``. ``right`` has the shape (n, k), and ``out`` (p, k)."""

    @abstractmethod
    def combined(self, mix: Any) -> np.ndarray:
        """Return ``mix @ X`` as an array of shape (m, p), for a sparse ``mix`` of shape (m, n)."""

    @abstractmethod
    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        """Return the diagonal of ``X' W X``, of shape (p,)."""

    @abstractmethod
    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        """Return ``X' W X`` from its row ``first`` on, of shape (p - first, p)."""

    def add_half_gram(self, weight: np.ndarray | None, out: np.ndarray) -> None:
        """Add a matrix that is the `gram` once its transpose is added to it."""
        gram = self.gram(weight)
        out += np.multiply(gram, 0.5, out=gram)

    def grams(self, weights: np.ndarray) -> list[np.ndarray]:
        """The `gram` for each row of ``weights``."""
        return [*map(self.gram, weights)]

    def parts(self) -> tuple[Tile | None, Any, Any]:
        """Its dense columns as a tile, their positions, and the rest as a `Sparse`, or None."""
        return self, slice(None), None

    def rounded(self) -> Tile:
        """A tile whose `gram` may be quicker, and good only to float32."""
        return self

    def sparse_gram(self, weight: np.ndarray | None) -> sparse.csr_array:
        """``X' W X`` without its zeros, which are never formed if X is compact."""
        return sparse.csr_array(self.gram(weight))

    @abstractmethod
    def toarray(self) -> np.ndarray:
        """Return X as an array of shape (n, p)."""


class Matrix(ABC):
    """Rows of X, of shape (n, p), in a compact form and in the type that they came in."""

    # Whether its products read the values a few at a time, until it is `compacted`.
    is_streamed: ClassVar[bool] = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> Self: ...

    @abstractmethod
    def select(self, columns: np.ndarray) -> Self:
        """Return the matrix of the columns at these positions, in this order."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that hold the rows, by name.

        Joining each array end to end with that of another matrix joins the two matrices' rows.
        """

    @abstractmethod
    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Self:
        """A matrix with the same columns, from the `arrays` of other rows."""

    @abstractmethod
    def tile(self, columns: np.ndarray | None = None, shift: np.ndarray | None = None) -> Tile:
        """Return ``(X - shift)[:, columns]`` for all rows, where None stands for every column.

        ``shift`` has the shape (p,). It must be zero in the columns that are not `shiftable`.
        """

    @abstractmethod
    def tile_width(self, columns: np.ndarray | None) -> int:
        """How many float64 values of memory one row takes in a `tile` of these columns."""

    @abstractmethod
    def gram_fill(self, n_rows: int) -> np.ndarray | None:
        """Estimate the nonzeros in each column of the Gram matrix of ``n_rows`` rows like these.

        Returns an array of shape (p,), or None if the Gram matrix is dense.
        """

    @property
    def shiftable(self) -> np.ndarray:
        """A mask of the columns that can be centred. Centring a dummy would fill in its zeros."""
        return np.ones(self.shape[1], dtype=bool)

    @property
    def row_bytes(self) -> float:
        """The mean number of bytes that a row takes."""
        return sum(array.itemsize * prod(array.shape[1:]) for array in self.arrays().values())

    def __sizeof__(self) -> int:
        # Dask's workers manage their memory by this figure.
        return int(self.row_bytes * self.shape[0])

    def compacted(self) -> Matrix:
        """The same values, in the form that is quickest for many passes."""
        return self

    def by_columns(self) -> Iterator[Matrix]:
        """Runs of the columns, in order. Each is in memory, so it may be visited many times."""
        yield self

    def row_keys(self) -> np.ndarray | None:
        """Return a key for each row that only equal rows share, or None if that would be costly."""
        return None

    def followed_by(self, others: Sequence[Matrix]) -> Matrix:
        """Return one matrix of these rows and then those of ``others``, of the same form."""
        parts = [matrix.arrays() for matrix in (self, *others)]
        return self.with_arrays({k: np.concatenate([part[k] for part in parts]) for k in parts[0]})

    def tiles(
        self, columns: Any = None, shift: Any = None, width: int = 0, min_rows: int = 64
    ) -> Iterator[tuple[slice, Tile]]:
        """Yield a slice of a few rows and their `tile`, until all rows are done.

        ``width`` is how many float64 values the caller keeps for each row beside the tile.
        """
        for rows in row_slices(self.shape[0], width + self.tile_width(columns), min_rows):
            whole = rows.stop - rows.start == self.shape[0]
            yield rows, (self if whole else self[rows]).tile(columns, shift)

    def __matmul__(self, coef: np.ndarray) -> np.ndarray:
        """Return ``X @ coef`` for a ``coef`` of shape (p, k). A NaN in any column of X shows."""
        coef, out = np.ascontiguousarray(coef), np.empty((self.shape[0], coef.shape[1]))
        for rows, tile in self.tiles(width=coef.shape[1]):
            out[rows] = tile.times(coef, np.arange(len(coef)))
        return out

    def transposed_times(self, right: np.ndarray) -> np.ndarray:
        """Return ``X.T @ right`` for a ``right`` of shape (n, k)."""
        out = np.zeros((self.shape[1], right.shape[1]))
        for rows, tile in self.tiles(width=right.shape[1]):
            tile.add_transposed_times(np.ascontiguousarray(right[rows]), out)
        return out

    def toarray(self, dtype: Any = np.float64) -> np.ndarray:
        """Return X as a dense array of shape (n, p)."""
        out = np.empty(self.shape, dtype)
        for rows, tile in self.tiles(width=self.shape[1], min_rows=1):
            out[rows] = tile.toarray()
        return out
