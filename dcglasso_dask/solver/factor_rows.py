"""The two operations of block descent on the rows of a Hessian, or of its factor.

``rows`` is an array, or `PackedRows`. Numba picks the version when it compiles the descent. Both
operations take three rows at a time, as loads and stores of ``moved`` are the limit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ..core.numba_options import LONG_SUM_OPTIONS
from ..matrices.genotypes import CallsInMemory, Genotypes
from ..matrices.packed_calls import PEOPLE_A_WORD, decode, planar_places, value_of, values_of
from .moments import Coordinates


class PackedRows(NamedTuple):
    """The float32 factor of a Gram matrix of genotypes, which are decoded as they are used.

    Row ``a`` of the factor is the standardised column ``a`` times the roots of the weights. The
    people are in planar order.
    """

    words: np.ndarray
    variants: np.ndarray  # each row's among the words; any for a covariate
    table: np.ndarray  # (rows, 4); zeros for a covariate
    roots: np.ndarray  # (16, words)
    covariate: np.ndarray  # each row's among the dense ones, or -1
    dense: np.ndarray  # (covariates, 16 * words)

    @classmethod
    def of(
        cls, X: Genotypes, weights: np.ndarray, columns: np.ndarray, coordinates: Coordinates
    ) -> PackedRows:
        """The factor for some columns of a `compacted` X."""
        assert isinstance(X.calls, CallsInMemory)
        words, X = X.calls.words, X.select(columns)
        centre, factor = coordinates.centre[columns, None], coordinates.factor[columns, None]
        places, is_dense = planar_places(X.people, words.shape[1]), X.shiftable
        roots = np.zeros(PEOPLE_A_WORD * words.shape[1], np.float32)
        roots[places] = np.sqrt(weights / coordinates.moments.weight)
        dense = np.zeros((is_dense.sum(), len(roots)), np.float32)
        values = X.select(np.flatnonzero(is_dense)).toarray().T
        dense[:, places] = (values - centre[is_dense]) * factor[is_dense] * roots[places]
        table = ((X.table - centre) * factor * ~is_dense[:, None]).astype(np.float32)
        covariate = np.where(is_dense, np.cumsum(is_dense) - 1, -1)
        return cls(
            words, X.sources.clip(0), table, roots.reshape(PEOPLE_A_WORD, -1), covariate, dense
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table), self.roots.size

    @property
    def dtype(self) -> np.dtype:
        return self.table.dtype

    def decoded(self, rows: np.ndarray) -> np.ndarray:
        """The factor's rows at these positions, which may have any shape."""
        flat = rows.ravel()
        values = np.empty((len(flat), *self.roots.shape), np.float32)
        decode(self.words[self.variants[flat]], self.table[flat], values)
        values = np.multiply(values, self.roots, out=values).reshape(len(flat), -1)
        covariate = self.covariate[flat]
        values[covariate >= 0] = self.dense[covariate[covariate >= 0]]
        return values.reshape(*rows.shape, -1)


def products(rows: Any, a: int, b: int, c: int, moved: np.ndarray) -> tuple[float, float, float]:
    """The products of three rows with ``moved``."""
    raise TypeError("Only compiled code can call this.")


def add_rows(rows: Any, a: int, b: int, c: int, by: tuple, moved: np.ndarray) -> None:
    """Add three rows to ``moved``, each times its entry of ``by``."""
    raise TypeError("Only compiled code can call this.")


def _products_of_array(rows: Any, a: int, b: int, c: int, moved: np.ndarray) -> Any:
    da = db = dc = moved.dtype.type(0)
    for i in range(len(moved)):
        da += rows[a, i] * moved[i]
        db += rows[b, i] * moved[i]
        dc += rows[c, i] * moved[i]
    return da, db, dc


def _add_rows_of_array(rows: Any, a: int, b: int, c: int, by: tuple, moved: np.ndarray) -> None:
    for i in range(len(moved)):
        moved[i] += by[0] * rows[a, i] + by[1] * rows[b, i] + by[2] * rows[c, i]


def _products_of_packed(rows: Any, a: int, b: int, c: int, moved: np.ndarray) -> Any:
    words, n_words = rows.words, rows.words.shape[1]
    va, vb, vc = max(rows.variants[a], 0), max(rows.variants[b], 0), max(rows.variants[c], 0)
    ta, tb, tc = values_of(rows.table, a), values_of(rows.table, b), values_of(rows.table, c)
    da = db = dc = np.float32(0)
    for k in range(PEOPLE_A_WORD):
        low_bit, plane = np.uint32(1 << 2 * k), moved[k * n_words : (k + 1) * n_words]
        for j in range(n_words):
            weighted = plane[j] * rows.roots[k, j]
            da += weighted * value_of(words[va, j], low_bit, ta)
            db += weighted * value_of(words[vb, j], low_bit, tb)
            dc += weighted * value_of(words[vc, j], low_bit, tc)
    ca, cb, cc = rows.covariate[a], rows.covariate[b], rows.covariate[c]
    if max(ca, cb, cc) < 0:
        return da, db, dc
    ea, eb, ec = products(rows.dense, max(ca, 0), max(cb, 0), max(cc, 0), moved)
    return da if ca < 0 else ea, db if cb < 0 else eb, dc if cc < 0 else ec


def _add_rows_of_packed(rows: Any, a: int, b: int, c: int, by: tuple, moved: np.ndarray) -> None:
    words, n_words = rows.words, rows.words.shape[1]
    va, vb, vc = max(rows.variants[a], 0), max(rows.variants[b], 0), max(rows.variants[c], 0)
    ta, tb, tc = values_of(rows.table, a), values_of(rows.table, b), values_of(rows.table, c)
    for k in range(PEOPLE_A_WORD):
        low_bit, plane = np.uint32(1 << 2 * k), moved[k * n_words : (k + 1) * n_words]
        for j in range(n_words):
            plane[j] += rows.roots[k, j] * (
                by[0] * value_of(words[va, j], low_bit, ta)
                + by[1] * value_of(words[vb, j], low_bit, tb)
                + by[2] * value_of(words[vc, j], low_bit, tc)
            )
    ca, cb, cc = rows.covariate[a], rows.covariate[b], rows.covariate[c]
    if max(ca, cb, cc) >= 0:
        zero = np.float32(0)
        of_dense = zero if ca < 0 else by[0], zero if cb < 0 else by[1], zero if cc < 0 else by[2]
        add_rows(rows.dense, max(ca, 0), max(cb, 0), max(cc, 0), of_dense, moved)


@overload(products, jit_options=LONG_SUM_OPTIONS, strict=False)
def _choose_products(rows: Any, a: Any, b: Any, c: Any, moved: Any) -> Any:
    return _products_of_array if isinstance(rows, types.Array) else _products_of_packed


@overload(add_rows, jit_options=LONG_SUM_OPTIONS, strict=False)
def _choose_add_rows(rows: Any, a: Any, b: Any, c: Any, by: Any, moved: Any) -> Any:
    return _add_rows_of_array if isinstance(rows, types.Array) else _add_rows_of_packed
