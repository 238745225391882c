"""A table as the arrays that estimators take: NumPy from pandas, and lazy from anything else."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import ceil
from typing import Any

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from ..errors import DataWarning, InputError, list_some, suggest
from ..parallel.chunks import CHUNK_BYTES, chunked_like, is_lazy
from ..tables import Table
from ..tables.cells import is_text, trim
from ..tables.table import Batch, opaque
from .encoding import Encoding
from .missing import warn_of_missing
from .rows import Findings, ReadRows, RowEncoder


@dataclass(frozen=True)
class Encoded:
    """A design matrix and its companions, with the same row chunks if they are lazy.

    ``kept`` masks the input's rows that these hold, and is ``None`` if they hold all.
    """

    X: Any
    y: Any = None
    weight: Any = None
    offset: Any = None
    kept: Any = None
    n_kept: Sequence[int] = ()  # in each chunk of a lazy ``kept``


def encode(table: Table, encoding: Encoding, *, training: bool) -> Encoded:
    """Expand a table's rows into features, matching its columns by name.

    With ``training=False`` the target and the weight are not read and no row is dropped: under
    ``missing="drop"`` an incomplete row has NaN features.

    Files and Dask dataframes take one pass to check the cells and count the rows, unless the
    encoding was learned from this table. A Dask dataframe to predict from is not computed at
    all, so its chunk sizes are unknown and its faults surface when the result is computed.
    """
    encoder = RowEncoder(encoding, training)
    columns = _match_columns(table, [*encoding.input_columns, *encoder.roles.values()])
    token, complete = encoding.learned_from or ("", [])
    checked = training and token == table.token

    if table.in_memory:
        parts = table.map(encoder.read, columns)
        if not checked:
            _report(Findings.merge([rows.findings for rows in parts]), training)
        return _in_memory(encoder, parts)

    if table.lazy and not training:
        # One chunk a partition, so that predictions can be assigned to their dataframe.
        parts = table.map(partial(_read_and_report, encoder), columns)
        return _lazy(encoder, parts, [[np.nan]] * len(parts))
    if not checked:
        findings = table.reduce(encoder.check, columns, Findings.merge)
        _report(findings, training)
        table.row_counts = findings.tally.rows
        complete = findings.tally.complete if training else findings.tally.rows
    assert table.row_counts is not None
    sizes = [_chunk_sizes(n_rows, encoder) for n_rows in complete]
    all_rows = table.row_counts if complete != table.row_counts else None
    return _lazy(encoder, table.map(encoder.read, columns), sizes, all_rows)


def source_rows(encoded: Encoded) -> Any:
    """The place of each row among all rows of its table, if some of those were dropped."""
    kept = encoded.kept
    if not is_lazy(kept):
        return None if kept is None else np.flatnonzero(kept)
    places = da.arange(len(kept), chunks=kept.chunks)
    chunks = (tuple(encoded.n_kept),)
    places = da.map_blocks(np.extract, kept, places, chunks=chunks, dtype=places.dtype)
    return chunked_like(places, encoded.X)


def take_column(table: Table, name: str) -> tuple[Any, pa.DataType]:
    """A column's values as they stand, as objects, and an Arrow type that holds them all.

    The values are lazy unless the table is a pandas dataframe.
    """
    columns = {name: table.names.find(name, "to carry through")}
    counts, types = zip(*table.reduce(_count_and_type, columns, _join), strict=True)
    known = {own for own, count in zip(types, counts, strict=True) if count} - {pa.null()}
    whole = all(pa.types.is_integer(own) and own != pa.uint64() for own in known)
    common = known.pop() if len(known) == 1 else pa.int64() if known and whole else pa.string()
    parts = table.map(partial(_verbatim, common), columns)
    values = np.concatenate(parts) if table.in_memory else _stack(parts, counts, np.dtype(object))
    return values, common


def _verbatim(common: pa.DataType, batch: Batch) -> np.ndarray:
    (array,) = batch.arrays.values()
    values = (trim(array) if is_text(array.type) else array).to_pylist()
    if common == pa.string():
        values = [value if value is None else str(value) for value in values]
    return np.fromiter(values, dtype=object, count=batch.n_rows)


def _count_and_type(batch: Batch) -> list[tuple[int, pa.DataType]]:
    (array,) = batch.arrays.values()
    own = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    return [(batch.n_rows, pa.string() if is_text(own) else own)]


def _join(lists: Sequence[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))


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


def _report(findings: Findings, training: bool) -> None:
    findings.tally.refuse_missing()
    warn_of_missing(findings.tally, "were dropped" if training else "get no prediction")
    if findings.unseen:
        warnings.warn(findings.unseen_message(), DataWarning, stacklevel=3)


def _read_and_report(encoder: RowEncoder, batch: Batch) -> ReadRows:
    from distributed import warn  # Reaches the client from a worker; a plain warning elsewhere.

    rows = encoder.read(batch)
    rows.findings.tally.refuse_missing()
    if rows.findings.unseen:
        warn(rows.findings.unseen_message(), DataWarning)
    return rows


def _chunk_sizes(n_rows: int, encoder: RowEncoder) -> list[int]:
    """Cut a partition's rows evenly into chunks that stay small once expanded."""
    most = max(1, CHUNK_BYTES // (encoder.n_features * encoder.dtype.itemsize))
    n_chunks = ceil(n_rows / most)
    spans = (_span(n_rows, i, n_chunks) for i in range(n_chunks))
    return [span.stop - span.start for span in spans]


def _span(n_rows: int, piece: int, n_pieces: int) -> slice:
    return slice(n_rows * piece // n_pieces, n_rows * (piece + 1) // n_pieces)


def _in_memory(encoder: RowEncoder, parts: Sequence[ReadRows]) -> Encoded:
    X = np.zeros((sum(map(len, parts)), encoder.n_features), encoder.dtype)
    start = 0
    for rows in parts:
        own = X[start : start + len(rows)]
        n_chunks = len(_chunk_sizes(len(rows), encoder))
        for span in (_span(len(rows), i, n_chunks) for i in range(n_chunks)):
            encoder.expand(rows, span, out=own[span])
        start += len(rows)
    roles = {role: np.concatenate([rows.roles[role] for rows in parts]) for role in encoder.roles}
    complete = np.concatenate([rows.complete for rows in parts])
    kept = complete if len(X) < len(complete) else None
    return Encoded(X, roles.get("target"), roles.get("weight"), roles.get("offset"), kept)


def _lazy(
    encoder: RowEncoder,
    parts: Sequence[Delayed],
    sizes: Sequence[Sequence[float]],
    all_rows: Sequence[int] | None = None,
) -> Encoded:
    """Build arrays whose chunks in partition ``p`` have ``sizes[p]`` rows."""
    pieces = [
        (rows, piece, len(own))
        for rows, own in zip(parts, sizes, strict=True)
        for piece in range(len(own))
    ]
    chunks = list(chain.from_iterable(sizes))
    expand, take = opaque(partial(_expand_piece, encoder)), dask.delayed(_role_piece)
    X = _stack([expand(*piece) for piece in pieces], chunks, encoder.dtype, encoder.n_features)
    roles = {
        role: _stack([take(role, *piece) for piece in pieces], chunks, encoder.role_dtype(role))
        for role in encoder.roles
    }
    kept = _stack([rows.complete for rows in parts], all_rows, np.dtype(bool)) if all_rows else None
    n_kept = [int(sum(own)) for own, n in zip(sizes, all_rows or (), strict=False) if n]
    return Encoded(X, roles.get("target"), roles.get("weight"), roles.get("offset"), kept, n_kept)


def _expand_piece(encoder: RowEncoder, rows: ReadRows, piece: int, n_pieces: int) -> np.ndarray:
    return encoder.expand(rows, _span(len(rows), piece, n_pieces))


def _role_piece(role: str, rows: ReadRows, piece: int, n_pieces: int) -> np.ndarray:
    return rows.roles[role][_span(len(rows), piece, n_pieces)]


def _stack(blocks: Sequence[Delayed], sizes: Sequence[float], dtype: np.dtype, *width: int) -> Any:
    arrays = [da.from_delayed(b, (n, *width), dtype) for b, n in zip(blocks, sizes, strict=True)]
    return da.concatenate(arrays) if arrays else da.empty((0, *width), dtype=dtype, chunks=-1)
