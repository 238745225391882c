"""Encoding a table: each partition's cells become numbers and level codes, and those a `Matrix`."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..checks.dates import DateNotes
from ..checks.ranges import far_message, farthest_row
from ..checks.total_rows import Tail, joined, warn_of_totals
from ..core.labels import text_label
from ..errors import DataWarning, InputError, list_some, suggest
from ..matrices.base import Matrix
from ..matrices.block import stacked
from ..parallel.chunks import chunk_rows, chunked_like, even_sizes, from_tasks, rows_where
from ..parallel.graphs import Call, tasks
from ..parallel.rows import Rows
from ..tables import Table
from ..tables.cells import Cells
from ..tables.table import Batch
from .bases import Basis, Factor
from .encoding import Encoding
from .missing import Tally, by_column, complete_rows, warn_of_missing, weightless_rows
from .new_levels import UNRECORDED
from .roles import LABELLED, Numbering, joint_numbers, read_events
from .spec import VECTOR_OF, columns_by_role
from .transforms import in_unit

_UNSEEN_SHOWN = 6
_TRAINING_ONLY = ("y", "weight", "unit", "fold", "entry", "shard")


@dataclass
class EncodingNotes:
    """What the user must be told of: missing values, and values that training did not have."""

    tally: Tally
    unseen: dict[str, list[str]]
    tails: list[Tail]
    # For each variable with a value far outside training: the value, and the training range.
    far: dict[str, tuple[float, float, float]]
    dates: dict[str, DateNotes]
    # In rows to predict, the missing cells of the columns that are no predictors.
    missing_roles: Counter[str]

    @classmethod
    def merge(cls, notes: Sequence[EncodingNotes]) -> EncodingNotes:
        unseen: dict[str, list[str]] = {}
        for partition in notes:
            for column, levels in partition.unseen.items():
                unseen[column] = sorted({*unseen.get(column, []), *levels})[:_UNSEEN_SHOWN]
        tails = joined([tail for partition in notes for tail in partition.tails])
        dates: dict[str, DateNotes] = {}
        for partition in notes:
            dates |= {k: dates.get(k, DateNotes()) + seen for k, seen in partition.dates.items()}
        return cls(
            Tally.merge([partition.tally for partition in notes]),
            unseen,
            tails,
            {name: far for partition in notes for name, far in partition.far.items()},
            dates,
            sum((partition.missing_roles for partition in notes), Counter()),
        )

    def unseen_message(self) -> str:
        columns = "; ".join(
            f"{list_some(levels[: _UNSEEN_SHOWN - 1])}"
            f"{' and more' if len(levels) == _UNSEEN_SHOWN else ''} in {column!r}"
            for column, levels in self.unseen.items()
        )
        return (
            f"Some levels were not seen in training: {columns}. Each counts as its column's "
            "pooled level '(other)' if there is one, and otherwise as the average of its levels."
        )


@dataclass
class ReadRows:
    """A partition before expansion: one vector for each basis and for each role.

    In training the vectors hold only the complete rows. ``complete`` always covers all rows.
    """

    inputs: list[np.ndarray]
    vectors: dict[str, np.ndarray]
    complete: np.ndarray
    notes: EncodingNotes

    def __sizeof__(self) -> int:
        # Dask's memory accounting goes by this.
        return sum(
            vector.nbytes for vector in [*self.inputs, *self.vectors.values(), self.complete]
        )


class RowEncoder:
    """Encodes one partition at a time. It holds the part of an encoding that tasks need."""

    def __init__(
        self,
        encoding: Encoding,
        training: bool,
        seek_totals: bool = False,
        *,
        are_new: bool = True,
        strata: Numbering | None = None,
    ) -> None:
        """Rows that ``are_new`` are compared with those that the encoding was fitted to."""
        self.spec = encoding.spec
        self.zones = encoding.zones
        self.are_new = are_new
        self.ranges = encoding.ranges
        self.strata = strata or Numbering()
        self.labels_by_value = encoding.labels_by_value
        self.binned = {basis.column for basis in encoding.bases if basis.compares_decimals}
        self.date_fields: dict[str, set[str]] = {}
        for basis in encoding.bases:
            if basis.transform.field:
                self.date_fields.setdefault(basis.column, set()).add(basis.transform.field)
        self.bases = encoding.bases
        self.classes = encoding.classes
        self.training = training
        self.folds = encoding.folds
        self.units = encoding.units
        self.seek_totals = seek_totals
        self.indicated = encoding.indicated
        self.averages = encoding.averages
        self.empty = encoding.empty_matrix()
        # The columns of each vector.
        self.roles: dict[str, list[str]] = {}
        for role, name in columns_by_role(self.spec):
            if training or VECTOR_OF[role] not in _TRAINING_ONLY:
                self.roles.setdefault(VECTOR_OF[role], []).append(name)
        self.columns = [*encoding.input_columns, *chain(*self.roles.values())]

        spelt = {basis.column for basis in self.bases if _needs_text(basis)}
        labels = [*(self.spec.responses if self.classes else ()), self.folds and self.spec.fold]
        labels += self.spec.label_columns
        labels += [self.spec.event_column] if self.spec.event_value else []
        self.numeric = set(self.columns) - spelt - set(labels)
        self.dtypes: dict[str, Any] = dict.fromkeys(self.roles, np.float64)
        if "y" in self.dtypes and self.classes:
            self.dtypes["y"] = np.uint8
        if not training and self.spec.missing == "drop":
            self.dtypes["weight"] = bool

    def read(self, batch: Batch) -> ReadRows:
        """Check a partition's cells and turn them into numbers and level codes."""
        return self.read_with_cells(batch)[0]

    def read_with_cells(self, batch: Batch) -> tuple[ReadRows, list[Cells]]:
        """As `read`, and also give the transformed cells that each basis read."""
        batch = replace(
            batch, spelling=replace(batch.spelling, labels_by_value=self.labels_by_value)
        )
        columns = {name: self._column(batch.cells(name)) for name in batch.arrays}
        weightless = weightless_rows(columns, batch, self.spec)
        # A prediction takes a missing offset, exposure or stratum as NaN, for just that row.
        roles = set() if self.training else set(chain(*self.roles.values()))
        needed = {name: cells for name, cells in columns.items() if name not in roles}
        complete, tally = complete_rows(needed, batch, self.spec, weightless)
        counted = complete & ~weightless

        def read(function: Callable[..., Any], *names: str) -> Any:
            """A fault in a row of weight 0 is no fault."""
            try:
                return function(*(columns[name] for name in names))
            except InputError:
                if not weightless.any():
                    raise
                return function(*(columns[name].with_missing(weightless) for name in names))

        read_bases = [read(partial(self._read_basis, basis), basis.column) for basis in self.bases]
        transformed, inputs = map(list, zip(*read_bases, strict=True))
        vectors = {"weight": complete} | {
            vector: read(partial(self._read_vector, vector, counted), *names)
            for vector, names in self.roles.items()
        }
        if self.training and not counted.all():
            inputs = [vector[complete] for vector in inputs]
            vectors = {name: np.nan_to_num(vector[complete]) for name, vector in vectors.items()}
        notes = EncodingNotes(tally, {}, [], {}, {}, Counter())
        notes.missing_roles += {k: int(columns[k].missing[counted].sum()) for k in roles}
        if self.are_new:
            self._compare(notes, columns, transformed, counted)
        if self.seek_totals:
            measured = [name for name in columns if name in self.numeric]
            numbers = {name: read(self._in_unit, name).values for name in measured}
            notes.tails = [Tail.of(numbers, batch)]
        return ReadRows(inputs, vectors, complete, notes), transformed

    def _column(self, cells: Cells) -> Cells:
        if zone := self.zones.get(cells.name, {}).get("zone"):
            return cells.in_zone(zone)
        return cells.as_decimals() if cells.name in self.binned else cells

    def _in_unit(self, cells: Cells) -> Cells:
        return in_unit(cells, self.units.get(cells.name))

    def _read_basis(self, basis: Basis, cells: Cells) -> tuple[Cells, np.ndarray]:
        cells = cells if _needs_text(basis) else self._in_unit(cells)
        transformed = basis.transform.read(cells) if basis.steps else cells
        values = basis.read(transformed)
        if basis in self.averages:
            values = np.ma.masked_array(values, cells.missing)
        return transformed, values

    def _compare(
        self,
        notes: EncodingNotes,
        columns: dict[str, Cells],
        transformed: list[Cells],
        rows: np.ndarray,
    ) -> None:
        """Note the levels, values and dates of the masked rows that training did not have."""
        for basis, cells in zip(self.bases, transformed, strict=True):
            if levels := basis.unseen(cells, rows):
                notes.unseen[basis.variable] = levels[:_UNSEEN_SHOWN]
            if basis.column_type == "numeric" and (ends := self.ranges.get(basis.variable)):
                # On the transformed scale, where a clipped value is never far.
                values, limits = cells.values[rows], basis.transform.apply(np.array(ends))
                if (row := farthest_row(values, *limits)) is not None:
                    notes.far[basis.transform.label] = values[row], *limits
        for name in self.date_fields:
            notes.dates[name] = DateNotes.of(columns[name].with_missing(~rows))

    def warnings(self, notes: EncodingNotes, date_format: str | None) -> Iterator[str]:
        """Yield the warnings for the notes, except that about missing predictors."""
        if notes.unseen:
            yield notes.unseen_message()
        if notes.far:
            yield far_message(notes.far)
        for name, dates in notes.dates.items():
            fields = self.date_fields[name]
            yield from dates.warnings(name, fields, date_format, self.zones.get(name))
        if notes.missing_roles:
            counts = by_column(notes.missing_roles)
            yield f"Rows with a missing value get no prediction: {counts}."

    def check(self, batch: Batch) -> EncodingNotes:
        """Read a partition only for its errors and notes."""
        return self.read(batch).notes

    def width(self, vector: str) -> tuple[int, ...]:
        """Return the shape of a role's vector after the axis of rows."""
        count = len(self.roles.get(vector, ()))
        return (count,) if count > 1 and vector == "y" else ()

    def _read_vector(self, vector: str, counted: np.ndarray, *columns: Cells) -> np.ndarray:
        if len(columns) > 1 and vector == "stratum":
            return joint_numbers([*map(Numbering().of, columns)])
        if len(columns) > 1:
            return np.column_stack([*map(self._read_response, columns)])
        (cells,) = columns
        if vector in LABELLED:
            return (self.strata if vector == "stratum" else Numbering()).of(cells)
        if vector == "fold" and self.folds:
            return Factor(cells.name, None, tuple(self.folds), ()).read(cells).astype(np.float64)
        if vector != "y" or not self.classes:
            cells = self._in_unit(cells)
            values = cells.numbers(signed=vector != "weight")
            # No exposure predicts no event, but cannot be fitted.
            is_short = values <= 0 if self.training else values < 0
            if vector == "exposure" and (empty := is_short & counted).any():
                raise cells.error(int(empty.argmax()), "but an exposure must be above 0.")
            return values
        classes = tuple(text_label(str(label)) for label in self.classes)
        codes = Factor(cells.name, None, classes, ()).read(cells)
        if (foreign := (codes < 0) & counted).any():
            raise cells.error(int(foreign.argmax()), f"but the classes are {self.classes}.")
        return codes.clip(0).astype(np.uint8)

    def _read_response(self, cells: Cells) -> np.ndarray:
        """Read one of several columns of y."""
        if cells.name == self.spec.event_column and cells.name not in self.units:
            return read_events(cells, self.spec.event_value)
        cells = self._in_unit(cells)
        return cells.numbers(boolean=bool(cells.words.any()))

    def matrix(self, rows: ReadRows, span: slice = slice(None)) -> Matrix:
        """Expand a span of a partition's rows into a matrix, (n_rows, n_features)."""
        n_rows = len(rows.inputs[0][span])
        empty = self.empty.arrays()
        arrays = {
            name: np.empty((n_rows, array.shape[1]), array.dtype) for name, array in empty.items()
        }
        filled = dict.fromkeys(arrays, 0)
        for basis, values in zip(self.bases, rows.inputs, strict=True):
            if basis.is_categorical:
                name, columns = "codes", np.ma.filled(values[span, None], UNRECORDED)
            else:
                name, columns = (
                    "X" if "X" in arrays else "numbers",
                    self._expand(basis, values[span]),
                )
            arrays[name][:, filled[name] : filled[name] + columns.shape[1]] = columns
            filled[name] += columns.shape[1]
        return self.empty.with_arrays(arrays)

    def _expand(self, basis: Basis, values: Any) -> np.ndarray:
        if basis not in self.averages:
            return basis.expand(values)
        return np.where(values.mask[:, None], self.averages[basis], basis.expand(values.data))


def _needs_text(basis: Basis) -> bool:
    """Whether a basis reads its column as labels or dates, and not as numbers."""
    if basis.steps:
        return bool(basis.transform.field)
    return basis.column_type == "categorical"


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
    encoding was fitted to this table. A Dask dataframe to predict from is not computed at
    all, so its chunk sizes are unknown and its faults surface when the result is computed.

    Parameters
    ----------
    table
        The rows to encode.
    encoding
        The result of `fit_encoding`.
    training
        Whether the rows are to be fitted or scored, instead of predicted.
    strata
        How a fitted model numbers the labels of strata.
    """
    token, complete = encoding.fitted_to or ("", [])
    checked = training and token == table.token
    seek_totals = not checked and (training or not table.lazy)
    encoder = RowEncoder(encoding, training, seek_totals, are_new=not checked, strata=strata)
    n_weightless = sum(complete) - encoding.n_rows
    columns = match_columns(table, encoder.columns)

    if table.in_memory:
        partitions = table.map(encoder.read, columns)
        if not checked:
            notes = EncodingNotes.merge([partition.notes for partition in partitions])
            if warn_of_totals(table, notes.tails, set_aside=training):
                return encode(table, encoding, training=training)
            report_notes(notes, encoder, table)
        return _in_memory(encoder, partitions)
    if table.lazy and not training:
        # One chunk a partition, so that predictions can be assigned to their dataframe.
        partitions = table.map(partial(_read_and_report, encoder), columns)
        return Encoded(
            _lazy(encoder, [(partition, np.nan, slice(None)) for partition in partitions])
        )
    if not checked:
        notes = table.reduce(
            encoder.check, columns, EncodingNotes.merge, encoder.numeric, keep=True
        )
        if warn_of_totals(table, notes.tails, set_aside=training):
            return encode(table, encoding, training=training)
        report_notes(notes, encoder, table)
        table.row_counts = notes.tally.rows
        n_weightless = notes.tally.n_weightless
        complete = notes.tally.complete if training else notes.tally.rows
    partitions = table.map(encoder.read, columns, encoder.numeric)
    most = 2 * chunk_rows(encoder.empty.row_bytes)
    pieces = [
        (partition, stop - start, slice(start, stop))
        for partition, n_rows in zip(partitions, complete, strict=True)
        for start, stop in pairwise(np.cumsum([0, *even_sizes(n_rows, most)]).tolist())
    ]
    rows = _lazy(encoder, pieces or [(partitions[0], 0, slice(0))])
    rows = replace(rows, all_have_weight=not n_weightless)
    if table.row_counts is None or complete == table.row_counts:
        return Encoded(rows)
    kept = from_tasks([partition.complete for partition in partitions], table.row_counts, bool)
    places = rows_where(da.arange(len(kept), chunks=kept.chunks), kept, complete)
    return Encoded(replace(rows, source_row=chunked_like(places, rows.X)), kept)


def match_columns(table: Table, needed: list[str]) -> dict[str, str]:
    found = table.names.match(needed)
    absent = [name for name in needed if name not in found]
    if absent:
        spare = set(table.columns) - set(found.values())
        raise InputError(
            f"The model needs the column{'s' if len(absent) > 1 else ''} {list_some(absent)}, "
            f"which {table.name} lacks.{suggest(absent[0], spare)}"
        )
    return found


def report_notes(notes: EncodingNotes, encoder: RowEncoder, table: Table) -> None:
    notes.tally.refuse_missing()
    fate = "were dropped" if encoder.training else "get no prediction"
    warn_of_missing(notes.tally, fate, encoder.indicated)
    for message in encoder.warnings(notes, table.options.date_format):
        warnings.warn(message, DataWarning, stacklevel=3)


def _read_and_report(encoder: RowEncoder, batch: Batch) -> ReadRows:
    from distributed import warn  # Reaches the client from a worker; a plain warning elsewhere.

    rows = encoder.read(batch)
    rows.notes.tally.refuse_missing()
    for message in encoder.warnings(rows.notes, batch.spelling.date_format):
        warn(message, DataWarning)
    return rows


def _in_memory(encoder: RowEncoder, partitions: Sequence[ReadRows]) -> Encoded:
    vectors = {
        name: np.concatenate([partition.vectors[name] for partition in partitions])
        for name in encoder.dtypes
    }
    rows = Rows(stacked([encoder.matrix(partition) for partition in partitions]), **vectors)  # type: ignore[arg-type]
    kept = np.concatenate([partition.complete for partition in partitions])
    if rows.n_rows == len(kept):
        return Encoded(rows)
    return Encoded(replace(rows, source_row=np.flatnonzero(kept)), kept)


def _lazy(encoder: RowEncoder, pieces: Sequence[tuple[Delayed, float, slice]]) -> Rows:
    """Rows with a chunk for each piece: a partition, how many of its rows, and which."""
    partitions, sizes, spans = zip(*pieces, strict=True)
    matrices = tasks("encode", Call(encoder.matrix), partitions, spans)
    vectors: dict[str, Any] = {
        name: from_tasks(
            tasks("vector", Call(_vector, name), partitions, spans),
            sizes,
            dtype,
            *encoder.width(name),
        )
        for name, dtype in encoder.dtypes.items()
    }
    X = from_tasks(matrices, sizes, np.float64, encoder.empty.shape[1])
    return Rows(X, **vectors, like=encoder.empty)


def _vector(rows: ReadRows, span: slice, name: str) -> np.ndarray:
    return rows.vectors[name][span]
