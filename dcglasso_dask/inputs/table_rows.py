"""A table, and any vectors that came beside it, as a design."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..groups import make_groups
from ..parallel.chunks import chunked_like, is_lazy, with_known_chunks
from ..parallel.rows import ARGUMENTS, Rows
from ..stores.models import Schema
from ..tables import open_table
from ..tables.groups_file import ListedGroups
from ..tables.table import Table
from ..terms import encode
from ..terms.bases import Numeric
from ..terms.encoding import Encoding
from ..terms.labels import Numbering
from ..terms.learn import learn_encoding
from ..terms.plan import make_plan
from ..terms.spec import TableSpec
from ..terms.table_rows import Encoded
from .arrays import as_vector, numeric, response_names, with_vectors
from .classes import to_labels
from .column_names import ROLE_OF, is_named, roles_named
from .design import Design


def learn_design(
    table: Table,
    spec: TableSpec,
    groups: Any,
    vectors: Mapping[str, Any],
    classifies: bool | None = None,
) -> Design:
    _mark_weightless(table, vectors.get("weight"))
    if groups is not None and not isinstance(groups, ListedGroups):
        groups = _groups_by_name(groups, make_plan(table, spec).predictors)
    encoding = learn_encoding(table, spec, groups, classifies)
    rows = _with_vectors(encode(table, encoding, training=True), encoding, vectors).aligned()
    responses = encoding.spec.responses or response_names(vectors.get("y"))
    schema = Schema(
        rows.n_features, encoding.feature_names, encoding, (), encoding.classes, responses
    )
    monotone = encoding.monotone_names
    return Design(rows, schema, encoding.groups, encoding.always_kept, monotone=monotone)


def _mark_weightless(table: Table, weight: Any) -> None:
    """Tell the table of the zeros in a vector of weights. It finds those of a column itself."""
    if weight is None or np.isscalar(weight):
        return
    weightless = np.asarray(numeric(as_vector(weight, "sample_weight"), "sample_weight") == 0)
    if weightless.any():
        table.set_weightless(weightless)


def _groups_by_name(groups: Any, columns: list[str]) -> dict[Any, list[str]]:
    """Labels and positions refer to a table's raw predictors."""
    if not isinstance(groups, Mapping):
        groups = make_groups(groups, len(columns), columns).as_mapping()

    def named(member: Any) -> str:
        in_range = isinstance(member, int | np.integer) and 0 <= member < len(columns)
        return columns[member] if in_range else member

    return {
        name: [*map(named, np.atleast_1d(np.array(members, dtype=object)))]
        for name, members in groups.items()
    }


def open_new_rows(source: Any, encoding: Encoding | None, options: Any = None) -> Table:
    """Open a table to predict from, as the model's training table was read."""
    if isinstance(source, Table):
        return source
    if encoding is None:
        return open_table(source, options)
    reading = encoding.reading
    known = encoding.input_columns if reading.header_row or reading.columns else ()
    return open_table(source, options, reading, known)


def new_rows(
    table: Table,
    vectors: Mapping[str, Any],
    schema: Schema,
    wanted: Collection[str],
    strata: Numbering | None,
) -> Rows:
    """Of y, the units and the strata, only the ``wanted`` are read."""
    encoding = schema.encoding or _numeric_encoding(
        [*map(str, schema.feature_names or table.columns)]
    )
    roles = {ROLE_OF[name]: None for name, own in vectors.items() if own is not None}
    roles |= {ROLE_OF[name]: None for name in ("fold", "unit", "stratum") if name not in wanted}
    if "target" in roles:
        roles["event"] = None
    for role in ("weight", "exposure", "strata", "unit"):  # New rows may do without these.
        if (name := getattr(encoding.spec, role)) and not table.names.get(name):
            roles[role] = None
    spec = encoding.spec.model_copy(update=roles | roles_named(vectors))
    encoding = replace(encoding, spec=spec, classes=schema.classes, learned_from=None)
    _mark_weightless(table, vectors.get("weight"))
    encoded = encode(table, encoding, training="y" in wanted, strata=strata)
    return _with_vectors(encoded, encoding, vectors, strata)


def _numeric_encoding(names: list[str]) -> Encoding:
    bases, terms = [Numeric(name, None) for name in names], [[j] for j in range(len(names))]
    return Encoding(
        TableSpec(), [*bases], terms, groups={}, always_kept=[], classes=None, ranges={},
        n_rows=0, rows_dropped=0, cells_imputed={}, left_out={},
    )  # fmt: skip


def _with_vectors(
    encoded: Encoded,
    encoding: Encoding,
    vectors: Mapping[str, Any],
    strata: Numbering | None = None,
) -> Rows:
    """Join a table's rows with the vectors that came beside it, less any dropped rows."""
    rows, kept = encoded
    if rows.y is not None and encoding.classes:
        rows = replace(rows, y=to_labels(rows.y, np.array(encoding.classes)))
    beside = {k: own for k, own in vectors.items() if own is not None and not is_named(own)}
    for name, vector in beside.items():
        if kept is not None and not np.isscalar(vector):
            beside[name] = _kept_rows(as_vector(vector, ARGUMENTS[name]), kept, ARGUMENTS[name])
    return with_vectors(replace(rows, feature_names=encoding.feature_names), beside, strata)


def _kept_rows(vector: Any, kept: Any, name: str) -> Any:
    vector = with_known_chunks(vector) if is_lazy(vector) else vector
    if len(vector) != len(kept):
        raise InputError(f"X has {len(kept):,} rows, but {name} has {len(vector):,}.")
    return chunked_like(vector, kept)[kept] if is_lazy(kept) else np.asarray(vector)[kept]
