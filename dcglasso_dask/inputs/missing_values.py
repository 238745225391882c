"""Missing values in an array. A table's are dealt with by its encoding."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError
from ..matrices.base import Matrix, row_slices
from ..matrices.block import Block, as_matrix
from ..matrices.dense import Dense
from ..matrices.sparse import Sparse
from ..parallel.chunks import by_rows, chunked_like
from ..parallel.rows import Rows
from ..stores.models import Filling
from ..terms.missing import MISSING
from .design import Design


def with_missing_values_handled(design: Design, rule: str) -> Design:
    """Apply a rule of ``missing`` to the design of an array. It takes two passes."""
    rows = complete_rows(design.rows, rule)
    design = replace(design, rows=rows, row=design.row if rows is design.rows else None)
    filling = Filling(rule, [], [])
    if rule != "drop":
        n_rows, n_missing, sums = replace(rows, y=None).sum(_column_sums)
        means = sums / (n_rows - n_missing).clip(1)
        indicated = np.flatnonzero(n_missing) if rule == "indicate" else np.zeros(0, int)
        filling = Filling(rule, means.tolist(), indicated.tolist())
    design = replace(
        design, rows=filled(rows, filling), schema=replace(design.schema, filling=filling)
    )
    return _with_indicators(design, filling.indicated) if filling.indicated else design


def _with_indicators(design: Design, indicated: list[int]) -> Design:
    """Name the indicators, and put each in the groups of its column."""
    names = list(design.schema.feature_names or range(design.schema.n_features))
    indicator_of = {j: f"{names[j]}={MISSING}" for j in indicated}
    groups = {
        group: [
            *(names[j] for j in columns),
            *(indicator_of[j] for j in columns if j in indicator_of),
        ]
        for group, columns in design.make_groups().as_mapping().items()
    }
    names += indicator_of.values()
    schema = replace(design.schema, n_features=len(names), feature_names=names)
    return replace(
        design, rows=replace(design.rows, feature_names=names), schema=schema, groups=groups
    )


def complete_rows(rows: Rows, rule: str) -> Rows:
    """Leave out the rows that lack y or another vector, and under "drop" those that lack any X."""
    arrays = [*rows.vectors.values(), *[rows.X] * (rule == "drop")]
    is_kept = ~np.asarray(
        reduce(np.logical_or, (by_rows(_lacks_any, a, dtype=bool) for a in arrays))
    )
    if is_kept.all():
        return rows
    if not is_kept.any():
        raise InputError('Every row has a missing value. Try missing="impute" (--missing impute).')
    if rows.source_row is None:
        rows = replace(rows, source_row=np.arange(rows.n_rows)).with_vectors_like_X()
    if rows.in_memory:
        kept = np.flatnonzero(is_kept)
        return replace(rows, X=rows.X[kept], **{name: v[kept] for name, v in rows.vectors.items()})
    counts = np.add.reduceat(1 * is_kept, rows.chunk_starts[:-1])
    return rows.where(chunked_like(is_kept, rows.X), counts.tolist())


def _lacks_any(chunk: Any) -> np.ndarray:
    if isinstance(chunk, np.ndarray):
        return pd.isna(chunk).reshape(len(chunk), -1).any(axis=1)
    X = as_matrix(chunk)
    with np.errstate(invalid="ignore"):
        return np.isnan(X @ np.ones((X.shape[1], 1)))[:, 0]


def _column_sums(block: Block) -> np.ndarray:
    """For each column: the rows with weight, the missing values in them, and the others' sum."""
    n_columns, counted = block.X.shape[1], 1.0 * (block.weights > 0)[:, None]
    totals = np.zeros((3, n_columns))
    totals[0] = counted.sum()
    filling = Filling("indicate", [0.0] * n_columns, list(range(n_columns)))
    for rows in row_slices(len(block), 2 * block.X.tile_width(None)):
        sums = _filled(filling, block.X[rows]).transposed_times(counted[rows])
        totals[1:] += sums.reshape(2, n_columns)[::-1]
    return totals


def filled(rows: Rows, filling: Filling) -> Rows:
    """The rows with each missing value replaced by its column's mean, and any indicators."""
    if filling.rule == "drop":
        return rows
    fill = partial(_filled, filling)
    return rows.with_matrices(fill, fill(rows.sample[:0] if rows.in_memory else rows.sample))


def _filled(filling: Filling, X: Matrix) -> Matrix:
    means = np.array(filling.means)
    if isinstance(X, Dense):
        is_missing = np.isnan(X.values)
        values = X.values
        if is_missing.any():
            values = np.where(is_missing, means.astype(np.result_type(values, np.float32)), values)
        return Dense(
            np.hstack([values, is_missing[:, filling.indicated]]) if filling.indicated else values
        )
    assert isinstance(X, Sparse)
    matrix = X.tocsr().astype(np.float64)
    marks = sparse.csr_array((np.isnan(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    matrix.data = np.where(marks.data, means[matrix.indices], matrix.data)
    return Sparse.of(sparse.hstack([matrix, marks[:, filling.indicated]], "csr"))
