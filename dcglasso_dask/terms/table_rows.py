"""A table as `Rows`: in memory from pandas, and lazy from anything else."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..errors import DataWarning, InputError, list_some, suggest
from ..matrices.block import stacked
from ..parallel.chunks import (
    chunk_rows,
    chunked_like,
    even_sizes,
    from_tasks,
    rows_where,
)
from ..parallel.graphs import Call, tasks
from ..parallel.rows import Rows
from ..tables import Table
from ..tables.partitions import Batch
from .encoder import Findings, ReadRows, RowEncoder
from .encoding import Encoding
from .labels import Numbering
from .missing import warn_of_missing
from .totals import note_totals


class Encoded(NamedTuple):
    """``kept`` masks the table's rows that ``rows`` holds, and is None if it holds all."""

    rows: Rows
    kept: Any = None


def encode(
    table: Table, encoding: Encoding, *, training: bool, strata: Numbering | None = None
) -> Encoded:
    """Read a table's rows as features, matching its columns by name.

    With ``training=False`` the target and the weight are not read and no row is dropped: under
    ``missing="drop"`` an incomplete row has the weight 0.

    Files and Dask dataframes take one pass to check the cells and count the rows, unless the
    encoding was learned from this table. A Dask dataframe to predict from is not computed at
    all, so its chunk sizes are unknown and its faults surface when the result is computed.
    """
    token, complete = encoding.learned_from or ("", [])
    checked = training and token == table.token
    seek_totals = not checked and (training or not table.lazy)
    encoder = RowEncoder(encoding, training, seek_totals, are_new=not checked, strata=strata)
    n_weightless = sum(complete) - encoding.n_rows
    columns = _match_columns(table, encoder.columns)

    if table.in_memory:
        parts = table.map(encoder.read, columns)
        if not checked:
            findings = Findings.merge([own.findings for own in parts])
            if note_totals(table, findings.tails, set_aside=training):
                return encode(table, encoding, training=training)
            _report(findings, encoder, table)
        return _in_memory(encoder, parts)
    if table.lazy and not training:
        # One chunk a partition, so that predictions can be assigned to their dataframe.
        parts = table.map(partial(_read_and_report, encoder), columns)
        return Encoded(_lazy(encoder, [(own, np.nan, slice(None)) for own in parts]))
    if not checked:
        findings = table.reduce(encoder.check, columns, Findings.merge, encoder.numeric, keep=True)
        if note_totals(table, findings.tails, set_aside=training):
            return encode(table, encoding, training=training)
        _report(findings, encoder, table)
        table.row_counts, n_weightless = findings.tally.rows, findings.tally.n_weightless
        complete = findings.tally.complete if training else findings.tally.rows
    parts, most = (
        table.map(encoder.read, columns, encoder.numeric),
        2 * chunk_rows(encoder.empty.row_bytes),
    )
    pieces = [
        (own, stop - start, slice(start, stop))
        for own, n_rows in zip(parts, complete, strict=True)
        for start, stop in pairwise(np.cumsum([0, *even_sizes(n_rows, most)]).tolist())
    ]
    rows = _lazy(encoder, pieces or [(parts[0], 0, slice(0))])
    rows = replace(rows, all_have_weight=not n_weightless)
    if table.row_counts is None or complete == table.row_counts:
        return Encoded(rows)
    kept = from_tasks([own.complete for own in parts], table.row_counts, bool)
    places = rows_where(da.arange(len(kept), chunks=kept.chunks), kept, complete)
    return Encoded(replace(rows, source_row=chunked_like(places, rows.X)), kept)


def _match_columns(table: Table, needed: list[str]) -> dict[str, str]:
    found = table.names.match(needed)
    absent = [name for name in needed if name not in found]
    if absent:
        spare = set(table.columns) - set(found.values())
        raise InputError(
            f"The model needs the column{'s' * (len(absent) > 1)} {list_some(absent)}, which "
            f"{table.name} lacks.{suggest(absent[0], spare)}"
        )
    return found


def _report(findings: Findings, encoder: RowEncoder, table: Table) -> None:
    findings.tally.refuse_missing()
    fate = "were dropped" if encoder.training else "get no prediction"
    warn_of_missing(findings.tally, fate, encoder.indicated)
    for message in encoder.warnings(findings, table.options.date_format):
        warnings.warn(message, DataWarning, stacklevel=3)


def _read_and_report(encoder: RowEncoder, batch: Batch) -> ReadRows:
    from distributed import warn  # Reaches the client from a worker; a plain warning elsewhere.

    rows = encoder.read(batch)
    rows.findings.tally.refuse_missing()
    for message in encoder.warnings(rows.findings, batch.spelling.date_format):
        warn(message, DataWarning)
    return rows


def _in_memory(encoder: RowEncoder, parts: Sequence[ReadRows]) -> Encoded:
    vectors = {
        name: np.concatenate([own.vectors[name] for own in parts]) for name in encoder.dtypes
    }
    rows = Rows(stacked([encoder.matrix(own) for own in parts]), **vectors)  # type: ignore[arg-type]
    kept = np.concatenate([own.complete for own in parts])
    if rows.n_rows == len(kept):
        return Encoded(rows)
    return Encoded(replace(rows, source_row=np.flatnonzero(kept)), kept)


def _lazy(encoder: RowEncoder, pieces: Sequence[tuple[Delayed, float, slice]]) -> Rows:
    """Rows with a chunk for each piece: a partition, how many of its rows, and which."""
    parts, sizes, spans = zip(*pieces, strict=True)
    matrices = tasks("encode", Call(encoder.matrix), parts, spans)
    vectors: dict[str, Any] = {
        name: from_tasks(
            tasks("vector", Call(_vector, name), parts, spans), sizes, dtype, *encoder.width(name)
        )
        for name, dtype in encoder.dtypes.items()
    }
    X = from_tasks(matrices, sizes, np.float64, encoder.empty.shape[1])
    return Rows(X, **vectors, like=encoder.empty)


def _vector(rows: ReadRows, span: slice, name: str) -> np.ndarray:
    return rows.vectors[name][span]
