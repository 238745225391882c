"""X as genotype calls of two bits each, beside a few dense covariates.

A `Genotypes` matrix only names its people and variants. Each product reads their calls a *slab* of
variants at a time, so taking rows or columns costs nothing, and a chunk may be larger than memory.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .base import Matrix, Tile, gram_tile_rows, row_slices
from .dense import Dense
from .packed_calls import (
    PEOPLE_A_WORD,
    add_products,
    count_codes,
    decode,
    decode_people,
    n_words_for,
    planar_places,
    repack,
)

_SLAB_BYTES = 2**23
# So many calls are decoded for one matrix product, but of at least so many variants.
_DECODED_CALLS, _DECODED_VARIANTS = 2**19, 48
# What a row of a tile takes while a slab is decoded, in float64 values.
_ROW_WIDTH = 64


class Calls(ABC):
    """Wherever the calls are kept."""

    @abstractmethod
    def read(self, variants: np.ndarray, first: int, stop: int) -> np.ndarray:
        """The words ``first`` to ``stop`` of some variants, as `packed_calls` takes them."""


@dataclass(frozen=True)
class CallsInMemory(Calls):
    words: np.ndarray

    def read(self, variants: np.ndarray, first: int, stop: int) -> np.ndarray:
        return self.words[variants, first:stop]


@dataclass(frozen=True)
class Genotypes(Matrix, Tile):
    """Some people's calls and covariates. It is its own tile of all columns.

    Attributes
    ----------
    calls : Calls
    people : ndarray of shape (n,)
        Each row's position among the people of ``calls``.
    covariates : ndarray of shape (n, n_covariates)
    sources : ndarray of shape (p,)
        For each column, its variant in ``calls``; or ``~k`` for the covariate k.
    table : ndarray of shape (p, 4)
        The value that each code stands for in each column. That is how a missing call is filled
        in, and how alleles are swapped.
    """

    calls: Calls
    people: np.ndarray
    covariates: np.ndarray
    sources: np.ndarray
    table: np.ndarray

    is_streamed = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.people), len(self.sources)

    def __getitem__(self, rows: slice | np.ndarray) -> Genotypes:
        return replace(self, people=self.people[rows], covariates=self.covariates[rows])

    def select(self, columns: np.ndarray) -> Genotypes:
        return replace(self, sources=self.sources[columns], table=self.table[columns])

    def arrays(self) -> dict[str, np.ndarray]:
        return {"people": self.people, "covariates": self.covariates}

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Genotypes:
        return replace(self, people=arrays["people"], covariates=arrays["covariates"])

    @property
    def row_bytes(self) -> float:
        """What a row takes once it is `compacted`."""
        return super().row_bytes + len(self.sources) / 4

    def __sizeof__(self) -> int:
        words = self.calls.words if isinstance(self.calls, CallsInMemory) else self.people
        return words.nbytes + self.covariates.nbytes + self.table.nbytes

    @property
    def shiftable(self) -> np.ndarray:
        return self.sources < 0

    def gram_fill(self, n_rows: int) -> None:
        return None

    def tile_width(self, columns: np.ndarray | None) -> int:
        return _ROW_WIDTH + self.covariates.shape[1] if columns is None else len(columns)

    def tile(self, columns: np.ndarray | None = None, shift: np.ndarray | None = None) -> Tile:
        shifted = self
        if shift is not None and shift.any():
            by_covariate = np.zeros(self.covariates.shape[1])
            by_covariate[~self.sources[self.shiftable]] = shift[self.shiftable]
            shifted = replace(self, covariates=self.covariates - by_covariate)
        return shifted if columns is None else Dense(shifted.select(columns).toarray())

    @cached_property
    def _span(self) -> tuple[int, int]:
        """The first word that holds one of the people, and the end of the last."""
        if not len(self.people):
            return 0, 0
        return int(self.people.min()) // PEOPLE_A_WORD, n_words_for(int(self.people.max()) + 1)

    @property
    def _people_in_span(self) -> np.ndarray:
        return self.people - PEOPLE_A_WORD * self._span[0]

    def _slabs(self, columns: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a few of the columns that are variants, and their words."""
        columns = np.arange(len(self.sources)) if columns is None else columns
        columns, (first, stop) = columns[self.sources[columns] >= 0], self._span
        step = max(_SLAB_BYTES // (4 * max(stop - first, 1)), 1)
        for start in range(0, len(columns) if stop else 0, step):
            some = columns[start : start + step]
            yield some, np.ascontiguousarray(self.calls.read(self.sources[some], first, stop))

    def _decoded(
        self, table: np.ndarray, columns: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a few columns, and their values for the whole span of people, in planar order."""
        n_words = self._span[1] - self._span[0]
        step = max(_DECODED_CALLS // (PEOPLE_A_WORD * n_words or 1), _DECODED_VARIANTS)
        room = np.empty((step, PEOPLE_A_WORD, n_words), table.dtype)
        for slab, words in self._slabs(columns):
            for start in range(0, len(slab), step):
                some = slab[start : start + step]
                decode(words[start : start + step], table[some], room[: len(some)])
                yield some, room[: len(some)].reshape(len(some), -1)

    @cached_property
    def _places(self) -> np.ndarray:
        """Each row's place in the planar order of its span."""
        return planar_places(self._people_in_span, self._span[1] - self._span[0])

    @property
    def _span_length(self) -> int:
        return PEOPLE_A_WORD * (self._span[1] - self._span[0])

    @property
    def _dense_columns(self) -> np.ndarray:
        return self.covariates[:, ~self.sources[self.shiftable]]

    def compacted(self) -> Genotypes:
        """Read the calls of just these rows and columns into memory."""
        n_rows = len(self.people)
        is_run = np.array_equal(self._people_in_span, np.arange(n_rows))
        if (
            is_run
            and isinstance(self.calls, CallsInMemory)
            and self.calls.words.shape[1] == n_words_for(n_rows)
        ):
            return self
        words = np.zeros((len(self.sources), n_words_for(n_rows)), np.uint32)
        for columns, slab in self._slabs():
            if not is_run:
                slab, spanning = np.empty((len(slab), words.shape[1]), np.uint32), slab
                repack(spanning, self._people_in_span, slab)
            words[columns] = slab
        sources = np.where(self.shiftable, self.sources, np.arange(len(words)))
        return Genotypes(
            CallsInMemory(words), np.arange(n_rows), self.covariates, sources, self.table
        )

    def by_columns(self) -> Iterator[Genotypes]:
        first, stop = self._span
        step = max(4 * _SLAB_BYTES // (4 * max(stop - first, 1)), 1)
        for start in range(0, len(self.sources), step):
            part = self.select(np.arange(start, min(start + step, len(self.sources))))
            words = np.zeros((part.shape[1], stop - first), np.uint32)
            for columns, slab in part._slabs():  # noqa: SLF001
                words[columns] = slab
            sources = np.where(part.shiftable, part.sources, np.arange(len(words)))
            yield replace(
                part, calls=CallsInMemory(words), people=self._people_in_span, sources=sources
            )

    def code_counts(self) -> np.ndarray:
        """How many rows have each code in each column that is a variant, of shape (p, 4)."""
        counts, people = np.zeros(self.table.shape, np.int64), self._people_in_span
        mask = np.zeros(self._span[1] - self._span[0], np.uint32)
        np.bitwise_or.at(
            mask, people // PEOPLE_A_WORD, (4 ** (people % PEOPLE_A_WORD)).astype(np.uint32)
        )
        for columns, words in self._slabs():
            of_slab = np.zeros((len(columns), 4), np.int64)
            count_codes(words, mask, of_slab)
            counts[columns] = of_slab
        counts[:, 0] = len(people) - counts.sum(axis=1)
        return counts

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        total = np.zeros((coef.shape[1], self._span_length))
        for columns, values in self._decoded(self.table, used[coef[used].any(axis=1)]):
            total += coef[columns].T @ values
        return total.T[self._places] + self._dense_columns @ coef[self.shiftable]

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        """The variants' products are in float32 if ``right`` is, which is twice as fast."""
        out[self.shiftable] += self._dense_columns.T @ right
        if right.shape[1] == 1 and (right == 1).all():
            sums = np.einsum("jc,jc->j", self.code_counts(), self.table)
            out[~self.shiftable, 0] += sums[~self.shiftable]
            return
        # Other people in the span get zeros.
        vectors = np.zeros((right.shape[1], self._span_length), right.dtype)
        vectors[:, self._places] = right.T
        for columns, values in self._decoded(self.table.astype(right.dtype, copy=False)):
            products = np.zeros((len(columns), len(vectors)))
            add_products(values, vectors, products)
            out[columns] += products

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        squared = replace(self, covariates=self.covariates**2, table=self.table**2)
        weight = np.ones(len(self.people)) if weight is None else weight
        return squared.transposed_times(weight[:, None])[:, 0]

    def transposed_times(self, right: np.ndarray) -> np.ndarray:
        out = np.zeros((len(self.sources), right.shape[1]), right.dtype)
        self.add_transposed_times(right, out)
        return out

    def __matmul__(self, coef: np.ndarray) -> np.ndarray:
        return self.times(coef, np.arange(len(coef)))

    def _dense_rows(self) -> Iterator[tuple[slice, Dense]]:
        n_rows, width = self.shape
        for rows in row_slices(n_rows, width, gram_tile_rows(width)):
            yield rows, Dense(self[rows].toarray())

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        total = np.zeros((self.shape[1] - first, self.shape[1]))
        for rows, tile in self._dense_rows():
            total += tile.gram(None if weight is None else weight[rows], first)
        return total

    def combined(self, mix: Any) -> np.ndarray:
        return self.transposed_times(mix.T.toarray()).T

    def toarray(self, dtype: Any = np.float64) -> np.ndarray:
        by_column = np.empty(self.shape[::-1])
        by_column[self.shiftable] = self._dense_columns.T
        for columns, words in self._slabs():
            is_run = columns[-1] - columns[0] == len(columns) - 1
            values = by_column[columns[0] : columns[-1] + 1] if is_run else by_column[columns]
            decode_people(words, self.table[columns], self._people_in_span, values)
            if not is_run:
                by_column[columns] = values
        return by_column.T.astype(dtype, copy=False)
