"""Opening a table from Python, and turning it and the vectors beside it into a design."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import tables
from ..core.groups import make_groups
from ..core.labels import text_label
from ..core.settings import from_arguments
from ..errors import DataWarning, InputError, list_some
from ..parallel.chunks import by_rows, chunked_like, is_lazy, with_known_chunks
from ..parallel.rows import ARGUMENTS, Rows
from ..stores.models import Schema
from ..tables.arrow_types import from_pandas
from ..tables.frames import as_pandas
from ..tables.groups_file import ListedGroups
from ..tables.options import NO_OPTIONS
from ..tables.sources import names_files, queried
from ..tables.table import Batch, Table
from ..terms import encode
from ..terms.bases import Numeric
from ..terms.encoder import Encoded
from ..terms.encoding import Encoding
from ..terms.fitting import fit_encoding
from ..terms.formula import make_formula
from ..terms.roles import Numbering, named_numbers
from ..terms.spec import TableSpec, columns_by_role
from .alignment import ROLE_OF, RoleNames, is_named, roles_named, spare_name
from .arrays import as_vector, labels_in, numeric, response_names, with_vectors
from .classes import to_labels
from .design import Design


def open_table(
    source: Any,
    *,
    use: Sequence[str] = (),
    drop: Sequence[str] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: Literal[".", ",", " ", "'"] | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    na_values: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    date_format: str | None = None,
    event_value: Any = (),
    cap: float | None = None,
    query: str | None = None,
    shard_by_file: bool = False,
) -> tables.TableSource:
    """Open table files as an X for ``fit``, ``predict`` or `write_design`, reading only headers.

    A plain path serves as X too. This is for files that need one of the options, each of which is
    detected if it is None. The result's ``persist()`` parses the rows once, for many fits.

    Parameters
    ----------
    source : path, fsspec URL, glob, folder, or a list of those
        CSV, TSV, Parquet or ``.xlsx`` files; a Delta Lake table; a pandas, Dask, Polars or Arrow
        table; or a database: ``postgresql://...``, ``sqlite:///...``, ``duckdb:///...`` or a file.
    use, drop : list of str
        The predictors, by name or by a glob such as ``"gene_*"``; and columns that are not to be
        any. Columns that a term names are used too, and no others are parsed.
    delimiter, encoding : str
        The character between cells, and a codec such as ``"cp1252"``.
    decimal, thousands : str
        The separators inside numbers. Either one settles the other.
    header_row : int
        The line of the column names, counting from 1.
    sheet : str
        The name of a workbook's sheet.
    na_values : list of str or numbers
        What means a missing value, in place of ``NA``, ``null`` and the like. A number matches by
        value, also in Parquet files and dataframes. A model remembers these for `predict`.
    columns : list of str
        The names of the columns of a file without a header.
    date_format : str
        Such as ``"%d/%m/%Y"``, where the dates do not show whether day or month comes first.
    event_value : str, number or list
        For survival times, the labels of the event column that mean an event. All others are
        censored. Words such as "Yes", "Dead" and "1:DECEASED" need none.
    cap : float
        A larger target counts as this, so that a few large losses do not decide a fit. A model
        remembers it, and caps the rows that it scores too.
    query : str
        For a database, a ``SELECT`` or a table's name. It is run now, once and read-only, and its
        rows are kept in scratch files.
    shard_by_file : bool
        Make each file a shard of a divide-and-conquer fit, named after the file. A file may then
        lack columns, whose values count as missing.

    Examples
    --------
    >>> from pathlib import Path
    >>> from dcglasso_dask import GroupLasso, open_table
    >>> _ = Path("rows.csv").write_text("1;a;2,1\\n2;b;3,9\\n3;c;6,1\\n4;d;7,9\\n")
    >>> table = open_table("rows.csv", columns=["dose", "note", "y"], use="dose")
    >>> GroupLasso(alpha=0).fit(table, "y").coef_.round(2)
    array([1.96])
    """
    given = {
        "delimiter": delimiter, "encoding": encoding, "decimal": decimal, "thousands": thousands,
        "header_row": header_row, "sheet": sheet, "na_values": na_values, "columns": columns,
        "date_format": date_format, "query": query, "shard_by_file": shard_by_file or None,
    }  # fmt: skip
    options = from_arguments(tables.ReadOptions, given)
    used = (use,) if isinstance(use, str) else tuple(use)
    dropped = (drop,) if isinstance(drop, str) else tuple(drop)
    spec = from_arguments(TableSpec, {"event_value": event_value, "cap": cap})
    events, cap = spec.event_value, spec.cap
    if isinstance(source, tables.TableSource):
        events = events or source.event_value
        cap = source.cap if cap is None else cap
        options = source.options.model_copy(update=options.model_dump(exclude_none=True))
        dropped = source.dropped + dropped
        used = source.used + used
        source = source.source
    source, options = queried(as_pandas(source), options)
    table = tables.open_table(source, options)
    return tables.TableSource(
        source, options, dropped, used, table.name, table.columns, events, cap
    )


def fit_design(
    table: Table,
    spec: TableSpec,
    groups: Any,
    vectors: Mapping[str, Any],
    classifies: bool | None = None,
    is_additive: bool = False,
) -> Design:
    """Fit an encoding to a table, and encode the table's rows as a design.

    Parameters
    ----------
    table : Table
    spec : TableSpec
        The columns' roles, the terms and the rule for missing values.
    groups : optional
        Groups of the raw predictors, by name, by position or as a label for each.
    vectors : mapping
        Arrays of shape (n_rows,) that come beside the table, by their field of `Rows`. Names of
        columns are ignored here, because ``spec`` has them.
    classifies : bool, optional
        Whether the model is a classifier, if that is known.
    is_additive : bool
        Whether it is an additive model, which takes one code for each variable.
    """
    if table.file_column:
        if spec.shard or vectors.get("shard") is not None:
            raise InputError("Give --shard (shard) or --shard-by-file (shard_by_file), not both.")
        spec = spec.model_copy(update={"shard": table.file_column})
    set_weightless_rows(table, vectors.get("weight"))
    if groups is not None and not isinstance(groups, ListedGroups):
        groups = _groups_by_name(groups, make_formula(table, spec).predictors)
    return encoded_design(
        table, fit_encoding(table, spec, groups, classifies, is_additive), vectors
    )


def encoded_design(table: Table, encoding: Encoding, vectors: Mapping[str, Any]) -> Design:
    """Encode a table's rows for a fit. `fit_design` describes the ``vectors``."""
    rows = _with_vectors(encode(table, encoding, training=True), encoding, vectors).aligned()
    responses = encoding.spec.responses or response_names(vectors.get("y"))
    schema = Schema(
        rows.n_features, encoding.feature_names, encoding, (), encoding.classes, responses,
        data_name=table.short_name,
    )  # fmt: skip
    monotone = encoding.monotone_names
    return Design(
        rows, schema, encoding.groups, encoding.always_kept, monotone=monotone,
        shard_names=shard_names(table, encoding.spec.shard or vectors.get("shard")),
    )  # fmt: skip


def shard_names(table: Table | None, shard: Any) -> dict[float, Any]:
    """The label for each number in the rows' ``shard``, which is a column's name or a vector."""
    if shard is None:
        return {}
    if is_named(shard):
        assert table is not None
        column = {shard: table.names.find(shard, "the shard")}
        labels = table.reduce(partial(_labels_of, shard), column, _united)
        expected = table.file_labels if shard == table.file_column else ()
        if empty := [label for label in expected if text_label(label) not in labels]:
            message = f"A file with no rows is no shard: {list_some(empty)}."
            warnings.warn(message, DataWarning, stacklevel=3)
        return named_numbers(labels)
    return named_numbers(labels_in(as_vector([shard] if np.isscalar(shard) else shard, "shard")))


def _labels_of(name: str, batch: Batch) -> set[str]:
    return batch.cells(name).present_labels()


def _united(sets: Sequence[set[str]]) -> set[str]:
    return set().union(*sets)


def set_weightless_rows(table: Table, weight: Any) -> None:
    """Tell the table which rows a separate weight vector gives 0. It reads a column itself."""
    if weight is None or np.isscalar(weight):
        return
    weightless = np.asarray(numeric(as_vector(weight, "sample_weight"), "sample_weight") == 0)
    if weightless.any():
        table.set_weightless(weightless)


def _groups_by_name(groups: Any, columns: list[str]) -> dict[Any, list[str]]:
    """Rewrite groups of a table's raw predictors, given by label or position, with their names."""
    if not isinstance(groups, Mapping):
        groups = make_groups(groups, len(columns), columns).as_mapping()

    def named(member: Any) -> str:
        in_range = isinstance(member, int | np.integer) and 0 <= member < len(columns)
        return columns[member] if in_range else member

    return {
        name: [*map(named, np.atleast_1d(np.array(members, dtype=object)))]
        for name, members in groups.items()
    }


def open_new_rows(
    source: Any, encoding: Encoding | None, options: Any = None, *, by_file: bool = True
) -> Table:
    """Open a table to predict from, as the training table of ``encoding`` was read.

    ``options`` are the user's `ReadOptions` for this table. An open `Table` is returned as it is.
    If training's files were its shards, these files are named too, unless ``by_file`` is False. A
    site's rows may lack a column that has an indicator.
    """
    if isinstance(source, Table):
        return source
    if encoding is None:
        return tables.open_table(source, options)
    reading, has_sites = encoding.reading, encoding.spec.shard is not None
    known = encoding.input_columns if reading.header_row or reading.columns else ()
    if reading.shard_by_file and by_file and names_files(source):
        options = (options or NO_OPTIONS).model_copy(update={"shard_by_file": True})
    may_lack = has_sites and encoding.spec.missing == "indicate"
    table = tables.open_table(source, options, reading, known, may_lack_columns=may_lack)
    return with_lacking_columns(table, encoding.indicated) if may_lack else table


def with_lacking_columns(table: Table, columns: Collection[str]) -> Table:
    """Add any of these columns that a table lacks as missing values, with a warning."""
    lacking = sorted(name for name in columns if not table.names.get(name))
    if not lacking:
        return table
    message = f"These rows lack {list_some(lacking)}, which count as missing."
    warnings.warn(message, DataWarning, stacklevel=5)
    nulls = pa.nulls(int(table.count_rows().sum()), pa.string())
    return table.with_columns(dict.fromkeys(lacking, nulls), "the lacking columns")


def new_rows(
    table: Table,
    vectors: Mapping[str, Any],
    schema: Schema,
    wanted: Collection[str],
    strata: Numbering | None,
) -> Rows:
    """Encode a table's rows with a model's features. `read_rows` describes the arguments.

    y, the folds, the units and the strata are read only if they are among the ``wanted``.
    """
    encoding = schema.encoding or numeric_encoding(schema.feature_names or table.columns)
    encoding = with_roles(encoding, table, vectors, wanted).for_new_rows(classes=schema.classes)
    set_weightless_rows(table, vectors.get("weight"))
    encoded = encode(table, encoding, training="y" in wanted, strata=strata)
    return _with_vectors(encoded, encoding, vectors, strata)


def with_roles(
    encoding: Encoding, table: Table, vectors: Mapping[str, Any], wanted: Collection[str]
) -> Encoding:
    """The encoding with the columns that serve as y, the weights and so on in these new rows."""
    # A vector that is given, or not wanted, is not read from its training column.
    roles = {ROLE_OF[name]: None for name, vector in vectors.items() if vector is not None}
    roles |= {
        ROLE_OF[name]: None for name in ("fold", "unit", "stratum", "shard") if name not in wanted
    }
    if "target" in roles:
        roles["event"] = None
    for role, name in columns_by_role(encoding.spec):
        is_optional = role in ("weight", "exposure", "strata", "unit", "entry", "shard")
        if is_optional and not table.names.get(name):
            roles[role] = None
    spec = encoding.spec.model_copy(update=roles | roles_named(vectors))
    return encoding.for_new_rows(spec=spec, fitted_to=None)


def with_vectors_as_columns(
    table: Table, vectors: Mapping[str, Any]
) -> tuple[Table, dict[str, Any]]:
    """Add the vectors that came beside a table as its columns, and return their names instead."""
    named = dict(vectors)
    for role, vector in vectors.items():
        if vector is None or is_named(vector):
            continue
        if np.isscalar(vector):
            raise InputError(f"{ARGUMENTS[role]} must be a column's name, or a value for each row.")
        is_table = role == "stratum" and np.ndim(vector) == 2
        values = np.asarray(vector if is_table else as_vector(vector, ARGUMENTS[role]))
        columns = values.reshape(len(values), -1).T
        names = [
            spare_name(table, role if len(columns) == 1 else f"{role}{k}")
            for k in range(len(columns))
        ]
        arrays = (
            from_pandas(pd.Series(column.astype(object) if column.dtype.kind in "ST" else column))
            for column in columns
        )
        table = table.with_columns(dict(zip(names, arrays, strict=True)), ARGUMENTS[role])
        named[role] = RoleNames(names) if len(names) > 1 else names[0]
    return table, named


def numeric_encoding(names: Sequence[Any]) -> Encoding:
    """An encoding that takes these columns as plain numbers, for a model fitted to an array."""
    bases = [Numeric(str(name), None) for name in names]
    terms = [[j] for j in range(len(names))]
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
    beside = {
        name: vector
        for name, vector in vectors.items()
        if vector is not None and not is_named(vector)
    }
    for name, vector in beside.items():
        if kept is not None and not np.isscalar(vector):
            is_table = name == "stratum" and np.ndim(vector) == 2
            vector = np.asarray(vector) if is_table else as_vector(vector, ARGUMENTS[name])
            beside[name] = kept_rows(vector, kept, ARGUMENTS[name])
    rows = with_vectors(replace(rows, feature_names=encoding.feature_names), beside, strata)
    if encoding.spec.cap is None or rows.y is None:
        return rows
    if encoding.classes or rows.y.ndim > 1:
        raise InputError("--cap (cap) applies to one target that is a number.")
    return replace(rows, y=by_rows(partial(np.minimum, encoding.spec.cap), numeric(rows.y, "y")))


def kept_rows(vector: Any, kept: Any, name: str) -> Any:
    """The rows of the argument ``name`` that the mask ``kept`` marks."""
    vector = with_known_chunks(vector) if is_lazy(vector) else vector
    if len(vector) != len(kept):
        raise InputError(f"X has {len(kept):,} rows, but {name} has {len(vector):,}.")
    return chunked_like(vector, kept)[kept] if is_lazy(kept) else np.asarray(vector)[kept]
