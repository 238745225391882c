"""An array or a design store as a table, for the models that take only tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, list_some
from ..matrices.base import Matrix
from ..matrices.block import as_matrix
from ..parallel.chunks import whole_rows
from ..parallel.graphs import Call, tasks
from ..parallel.rows import Rows
from ..tables.frames import FramePartition, frame_table
from ..tables.names import column_names
from ..tables.options import NO_OPTIONS
from ..tables.table import Table
from ..terms import encode
from ..terms.bases import Boolean, Factor, Indicator, Numeric
from ..terms.encoding import Encoding
from ..terms.fitting import fit_encoding
from ..terms.missing import MISSING
from ..terms.spec import ROLES, TableSpec
from .design import Design
from .tables import kept_rows, set_weightless_rows

_NAME = "X"


@dataclass(frozen=True)
class _Decoder:
    """Turns rows of X into a dataframe: as they are, or undoing the ``encoding`` of a store."""

    columns: Sequence[str]
    encoding: Encoding | None

    def frame(self, X: Matrix) -> pd.DataFrame:
        if self.encoding is None:
            return pd.DataFrame(X.toarray(), columns=self.columns)
        columns: dict[str, Any] = {}
        for (basis, *others), span in self.encoding.term_features:
            if others:
                continue
            features = X.select(np.arange(span.start, span.stop))
            # Of dummies, this gives one more than the position of the row's own.
            values = (features @ np.arange(1.0, features.shape[1] + 1)[:, None])[:, 0]
            if isinstance(basis, Factor):
                labels = pd.Categorical.from_codes(values.astype(int) - 1, basis.labels)
                columns[basis.column] = labels.remove_categories({MISSING} & {*basis.labels})
            elif isinstance(basis, Indicator):
                columns[basis.column] = columns[basis.column].mask(values > 0)
            elif isinstance(basis, Boolean):
                columns[basis.column] = pd.Series(values > 0, dtype="boolean")
            else:
                columns[basis.column] = pd.Series(values * (basis.sign or 1))
        return pd.DataFrame(columns)

    def partition(self, chunk: Any, number: int) -> FramePartition:
        labels = {name: name for name in self.columns}
        return FramePartition(self.frame(as_matrix(chunk)), labels, f"chunk {number} of {_NAME}")


def as_table(rows: Rows, names: Sequence[Any], encoding: Encoding | None) -> Table:
    """Return X as a table: with a column of each of ``names``, or those that ``encoding`` had."""
    if encoding is not None:
        _require_plain_bases(encoding)
    decoder = _Decoder(encoding.input_columns if encoding else column_names(names, _NAME), encoding)
    if rows.in_memory:
        return frame_table(decoder.frame(rows.X), NO_OPTIONS)
    chunks = whole_rows(rows.X).to_delayed().ravel()
    partitions = tasks("read", Call(decoder.partition), chunks, range(len(chunks)))
    return Table(_NAME, decoder.columns, lambda carefully: partitions, NO_OPTIONS, lazy=True)


def _require_plain_bases(encoding: Encoding) -> None:
    """Refuse a design from which the table's values cannot be had back."""
    lossy = [
        basis.column
        for basis in encoding.bases
        if type(basis) not in (Numeric, Boolean, Indicator, Factor)
        or basis.steps
        or getattr(basis, "pooled", ())
    ]
    if lossy:
        raise InputError(
            f"An additive model needs the values of {list_some(dict.fromkeys(lossy))}, but this "
            "design holds only terms made of them. Use the table, or write the design without "
            "those terms."
        )


def additive_design(design: Design, spec: TableSpec) -> Design:
    """Encode the design of an array or a store anew, for an additive model.

    ``spec`` has the terms and the rule for missing values. A store's own terms apply too.
    """
    rows, schema, stored = design.rows, design.schema, design.schema.encoding
    table = as_table(rows, schema.feature_names or range(schema.n_features), stored)
    set_weightless_rows(table, rows.weight)
    terms = (*(stored.spec.terms if stored else ()), *spec.terms)
    encoding = fit_encoding(table, TableSpec(terms=terms, missing=spec.missing), is_additive=True)
    coded = encoded_beside(rows, table, encoding, training=True).aligned()
    if stored:  # The model is to read new tables as the store's was read.
        roles = {role: getattr(stored.spec, role) for role in (*ROLES, "event_value", "cap")}
        kept = ("classes", "reading", "folds", "units", "labels_by_value")
        encoding = replace(
            encoding,
            spec=encoding.spec.model_copy(update=roles),
            **{name: getattr(stored, name) for name in kept},
        )
    names = encoding.feature_names
    schema = replace(schema, n_features=len(names), feature_names=names, encoding=encoding)
    row = design.row if coded.n_rows == rows.n_rows else None
    return Design(coded, schema, encoding.groups, encoding.always_kept, design.attrs, row)


def additive_rows(
    rows: Rows, stored: Encoding | None, encoding: Encoding, model: str, *, scored: bool
) -> Rows:
    """Encode the rows of an array, or of a store with the encoding ``stored``, for a model.

    Columns are matched by name if both sides have names, and otherwise by position.
    """
    names = rows.feature_names
    width = encoding.n_unnamed_columns
    if stored is None and (names is None or width is not None):
        names = encoding.input_columns if width is None else list(range(width))
        if rows.n_features != len(names):
            raise InputError(
                f"X has {rows.n_features} features, but {model} is expecting {len(names)} "
                "features as input."
            )
    table = as_table(rows, names or (), stored)
    return encoded_beside(rows, table, encoding.for_new_rows(fitted_to=None), training=scored)


def encoded_beside(rows: Rows, table: Table, encoding: Encoding, *, training: bool) -> Rows:
    """Encode the result of `as_table`, and join it with the vectors of the ``rows`` that it was."""
    spec = encoding.spec.model_copy(update=dict.fromkeys(ROLES))
    coded, kept = encode(table, encoding.for_new_rows(spec=spec, classes=None), training=training)
    if not training and not rows.in_memory:  # The chunks are those of X, whose sizes may be known.
        coded = coded.with_chunk_sizes(whole_rows(rows.X).chunks[0])
    vectors = rows.vectors
    if kept is not None:
        vectors = {name: kept_rows(vector, kept, name) for name, vector in vectors.items()}
    coded = replace(coded, **vectors, feature_names=encoding.feature_names, shuffled=rows.shuffled)
    coded = replace(coded, all_have_weight=rows.weight is None or rows.all_have_weight)
    return coded.with_vectors_like_X() if vectors else coded
