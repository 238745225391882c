"""A table is a list of partitions: runs of consecutive rows, each of which one task can read."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from ..errors import InputError
from ..parallel.chunks import from_tasks
from ..parallel.cluster import resources
from ..parallel.graphs import as_array, gather, run, run_and_keep
from .cells import Cells, Spelling, is_text, trim
from .names import Names, is_unnamed
from .options import ANY_SOURCE, NO_OPTIONS, ReadOptions
from .scratch import Copy, ScratchFolder, load_copy, save_copy, serialised
from .text_stream import BLOCK_BYTES

PARTITION_BYTES = 64 * 2**20
"""The size in memory that a partition of typed columns aims for."""
# The number of summaries that one task merges.
_FAN_IN = 8


@dataclass(frozen=True)
class Wanted:
    """A request for some columns of a partition.

    Attributes
    ----------
    columns
        Maps the name that the caller uses for each column to the column's name in the table.
    numeric
        The caller's names of the columns that may be parsed straight to floats, because the
        spelling of their numbers does not matter.
    options
        The table's reading options.
    """

    columns: Mapping[str, str]
    numeric: frozenset[str] = frozenset()
    options: ReadOptions = NO_OPTIONS


@dataclass
class Batch:
    """The columns that were read from one partition.

    Attributes
    ----------
    arrays
        An Arrow array of length ``n_rows`` for each column, under the caller's name.
    n_rows
        The number of rows, including any footer.
    where
        Maps a row's position to an object whose `str` locates it, such as ``line 7 of a.csv``.
    spelling
        How the source writes numbers and missing values.
    typed
        The columns whose type the source declares. A text file declares none.
    file
        The path of the file that the rows came from; empty for a dataframe.
    n_footer
        The number of last rows that are totals or notes, not data. Their cells are null.
    weightless
        Mask, shape (n_rows,), of the rows that have weight 0 in a separate vector of weights.
    """

    arrays: dict[str, pa.Array]
    n_rows: int
    where: Callable[[int], object]
    spelling: Spelling = field(default_factory=Spelling)
    typed: frozenset[str] = frozenset()
    file: str = ""
    n_footer: int = 0
    weightless: np.ndarray | None = None

    def cells(self, name: str) -> Cells:
        """The named column as `Cells`, which interpret it as numbers, labels or dates."""
        return Cells(name, self.arrays[name], self.spelling, self.where, name in self.typed)

    def renamed(self, columns: Mapping[str, str]) -> Batch:
        """Some of the columns. ``columns`` maps each new name to the name here."""
        arrays = {new: self.arrays[old] for new, old in columns.items()}
        typed = frozenset(new for new, old in columns.items() if old in self.typed)
        return replace(self, arrays=arrays, typed=typed)


class Partition(ABC):
    """Consecutive rows of a table, which one task can read."""

    @abstractmethod
    def read(self, wanted: Wanted) -> Batch:
        """Read the wanted columns of these rows."""

    def encoding_warning(self) -> str | None:
        """A message for the user, if the encoding of the rows' text had to be guessed."""
        return None


@dataclass(frozen=True)
class WithFooter(Partition):
    """A partition whose last ``n_footer`` rows are not data. They stay, with null cells."""

    source: Partition
    n_footer: int

    def read(self, wanted: Wanted) -> Batch:
        batch = self.source.read(wanted)
        rows = np.arange(batch.n_rows)
        places = pa.array(rows, mask=rows >= batch.n_rows - self.n_footer)
        arrays = {name: array.take(places) for name, array in batch.arrays.items()}
        return replace(batch, arrays=arrays, n_footer=self.n_footer)


@dataclass(frozen=True)
class WithWeightless(Partition):
    """A partition with a mask of its rows that have weight 0."""

    source: Partition
    weightless: np.ndarray

    def read(self, wanted: Wanted) -> Batch:
        return replace(self.source.read(wanted), weightless=self.weightless)


@dataclass(frozen=True)
class WithColumns(Partition):
    """A partition with further columns, which came as vectors."""

    source: Partition
    columns: pa.RecordBatch

    def read(self, wanted: Wanted) -> Batch:
        added = {k: v for k, v in wanted.columns.items() if v in self.columns.schema.names}
        rest = {k: v for k, v in wanted.columns.items() if k not in added}
        batch = self.source.read(replace(wanted, columns=rest, numeric=wanted.numeric - {*added}))
        arrays = batch.arrays | {name: self.columns[column] for name, column in added.items()}
        return replace(batch, arrays=arrays, typed=batch.typed | {*added})


@dataclass(frozen=True)
class Filtered(Partition):
    """The rows of a partition that a mask marks."""

    source: Partition
    mask: np.ndarray

    def read(self, wanted: Wanted) -> Batch:
        batch, rows = self.source.read(wanted), np.flatnonzero(self.mask)
        return replace(
            batch,
            arrays={name: array.take(rows) for name, array in batch.arrays.items()},
            n_rows=len(rows),
            where=partial(_where_among, batch.where, rows),
            n_footer=int(np.count_nonzero(rows >= batch.n_rows - batch.n_footer)),
            weightless=None if batch.weightless is None else batch.weightless[rows],
        )


def _where_among(where: Callable[[int], object], rows: np.ndarray, row: int) -> object:
    return where(int(rows[row]))


class BadCut(InputError):
    """Cutting a text file at arbitrary line ends failed, so it must be scanned from its start."""


@dataclass(frozen=True)
class Parsed(Partition):
    """A text partition that has been parsed, so that later passes need not parse it again.

    The columns are in ``batch``, or in the scratch file ``copy``. A request that they cannot meet
    is passed on to ``source``.
    """

    source: Partition
    wanted: Wanted
    batch: Batch
    copy: Copy | None

    @classmethod
    def of(cls, wanted: Wanted, scratch: Any, part: Partition) -> tuple[Batch, Partition]:
        """Read a partition. Return its batch, and a partition that keeps the batch.

        The columns are kept in the folder ``scratch``, or in memory if that is ``None``.
        """
        batch = part.read(wanted)
        source = part.source if isinstance(part, cls) else part
        if scratch is None:
            return batch, cls(source, wanted, batch, None)
        copy = save_copy(scratch, serialised(pa.record_batch(batch.arrays)), is_costly=False)
        return batch, cls(source, wanted, replace(batch, arrays={}), copy)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.batch.arrays.values())

    def read(self, wanted: Wanted) -> Batch:
        arrays = self.batch.arrays
        if data := load_copy(self.copy):
            stored = pa.ipc.open_stream(data).read_next_batch()
            arrays = dict(zip(stored.schema.names, stored.columns, strict=True))
        # A column that was parsed as floats has lost its spelling, which labels need.
        need_text = wanted.columns.keys() - wanted.numeric
        has_all = arrays and wanted.columns.items() <= self.wanted.columns.items()
        if not has_all or any(arrays[name].type == pa.float64() for name in need_text):
            return self.source.read(wanted)
        return replace(self.batch, arrays={name: arrays[name] for name in wanted.columns})


class Table:
    """Rows in partitions that are read on demand. `open_table` makes one.

    Parameters
    ----------
    split
        Returns the partitions. Its argument is the ``carefully`` of `Reader.split`.
    index_columns
        The columns that the source declares to be a saved index.
    is_text
        Whether any file has to be parsed, which makes its columns worth keeping between passes.

    Attributes
    ----------
    name
        What messages call the table.
    columns
        The column names, tidied.
    names
        Finds a column by its name, in any letter case.
    added
        The columns that came as vectors beside the table.
    file_column, file_labels
        The column that ``shard_by_file`` added, and its value in each file.
    not_data
        The columns that are not predictors unless the user asks for them, each with the reason.
    options
        The user's reading options.
    markers
        The usual words for a missing value, such as ``NA``, that occur in the first rows.
    in_memory
        Whether the rows are in this process. They are then never put in a task graph.
    lazy
        Whether the rows are the result of the user's Dask graph.
    row_counts
        The number of rows in each partition, once some pass has counted them.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[str],
        split: Callable[[bool], Sequence[Partition | Delayed]],
        options: ReadOptions,
        *,
        index_columns: Sequence[str] = (),
        in_memory: bool = False,
        lazy: bool = False,
        is_text: bool = False,
        markers: Sequence[str] = (),
    ) -> None:
        self.name = name
        self.columns = list(columns)
        self.names = Names(columns, name)
        self.added: list[str] = []
        self.file_column: str | None = None
        self.file_labels: Sequence[str] = ()
        self.not_data = {column: "it has no name" for column in columns if is_unnamed(column)}
        for column in [*index_columns, *filter(is_unnamed, columns[:1])]:
            self.not_data[column] = "it is a saved index"
        self.in_memory = in_memory
        self.lazy = lazy
        self.row_counts: list[int] | None = None
        self.options = options
        self.markers = list(markers)
        self.token = uuid4().hex
        self._split = split
        self._is_text = is_text
        self._scratch: ScratchFolder | None = None

    def __repr__(self) -> str:
        return f"<Table of {len(self.columns)} columns from {self.name}>"

    @property
    def short_name(self) -> str:
        """The name without folders or the rest of a URL, which a report should not give away."""
        return re.sub(r"\S*[/\\]|\?\S*", "", self.name.rstrip("/\\"))

    @cached_property
    def partitions(self) -> Sequence[Any]:
        """The partitions in row order."""
        return self._split(False)

    def set_footer(self, partition: int, n_rows: int) -> None:
        """Mark the last ``n_rows`` rows of the partition with this number as not being data."""
        parts = list(self.partitions)
        wrap = opaque(WithFooter) if isinstance(parts[partition], Delayed) else WithFooter
        parts[partition] = wrap(parts[partition], n_rows)
        self.partitions = parts

    def set_weightless(self, weightless: np.ndarray) -> None:
        """Record which rows have weight 0, given a mask with one entry for each row of the table.

        This takes one pass, to count the rows of each partition.
        """
        self.partitions = self._paired(WithWeightless, weightless, "sample_weight")

    def where(self, mask: np.ndarray) -> Table:
        """A table of just the rows that a mask marks."""
        return self._with_partitions(self._paired(Filtered, mask, "the mask"))

    def with_columns(self, columns: Mapping[str, pa.Array], name: str) -> Table:
        """A table with further columns, which messages call ``name``."""
        table = self._with_partitions(self._paired(WithColumns, pa.record_batch(columns), name))
        table.columns = [*self.columns, *columns]
        table.names, table.added = Names(table.columns, self.name), [*self.added, *columns]
        return table

    def count_rows(self) -> np.ndarray:
        """The number of rows in each partition. That takes a pass, unless one has counted them."""
        if self.row_counts is None:
            first = {self.columns[0]: self.columns[0]}
            self.row_counts = self.reduce(_count_rows, first, np.concatenate).tolist()
        return np.array(self.row_counts)

    def _paired(self, wrapper: Any, vector: Any, name: str) -> list[Any]:
        """Wrap each partition with its part of a vector that has a value for each row."""
        counts = self.count_rows()
        if counts.sum() != len(vector):
            raise InputError(f"X has {counts.sum():,} rows, but {name} has {len(vector):,}.")
        # Slices of Arrow arrays would each carry the whole when they are sent.
        pieces = (
            vector.take(np.arange(end - n, end))
            for n, end in zip(counts, np.cumsum(counts), strict=True)
        )
        return [
            opaque(wrapper)(part, opaque(piece))
            if isinstance(part, Delayed)
            else wrapper(part, piece)
            for part, piece in zip(self.partitions, pieces, strict=True)
        ]

    def _with_partitions(self, partitions: list[Any]) -> Table:
        table = copy(self)
        table.partitions, table.token, table.row_counts = partitions, uuid4().hex, None
        return table

    def map(
        self,
        function: Callable[[Batch], Any],
        columns: Mapping[str, str],
        numeric: Iterable[str] = (),
    ) -> list[Any]:
        """Apply a function to the `Batch` of each partition.

        Parameters
        ----------
        function
            Takes a `Batch`.
        columns, numeric
            The columns to read, as in `Wanted`.

        Returns
        -------
        list
            One result for each partition, in row order. They are delayed unless ``in_memory``.
        """
        wanted = Wanted(columns, frozenset(numeric), self.options)
        # The tasks hold the scratch folder, so that it is not removed while they may still run.
        return self._each(partial(_apply, function, wanted, self._scratch))

    def reduce(
        self,
        function: Callable[[Batch], Any],
        columns: Mapping[str, str],
        merge: Callable[[Sequence[Any]], Any],
        numeric: Iterable[str] = (),
        keep: bool = False,
    ) -> Any:
        """Summarise each partition and merge the summaries in row order, in one pass.

        Parameters
        ----------
        function
            Takes a `Batch` and returns its summary.
        columns, numeric
            The columns to read, as in `Wanted`.
        merge
            Combines a sequence of consecutive summaries into one. It is applied in a tree, so it
            must be associative.
        keep
            Whether to keep parsed text for later passes, in memory or in scratch files.

        Returns
        -------
        object
            The summary of all rows, computed. Of several `InputError`, the first in row order is
            raised.
        """
        wanted = Wanted(columns, frozenset(numeric), self.options)
        try:
            return self._reduce(function, wanted, partial(_merge, merge), keep and self._is_text)
        except BadCut:
            self.partitions = self._split(True)
            return self.reduce(function, columns, merge, numeric, keep)

    def reduce_partitions(
        self, function: Callable[[Wanted, Partition], Any], columns: Mapping[str, str]
    ) -> list[Any]:
        """Compute ``function(wanted, partition)`` for each partition, not yet read."""
        of_partition = partial(attempt, function, Wanted(columns, frozenset(), self.options))
        results = self._each(of_partition)
        results = results if self.in_memory else run("read table", gather("read", *results))
        try:
            return [*map(unwrap, results)]
        except BadCut:
            self.partitions = self._split(True)
            return self.reduce_partitions(function, columns)

    def _reduce(self, function: Any, wanted: Wanted, merge: Any, keep: bool) -> Any:
        if not keep:
            results = self._each(partial(attempt, _apply, function, wanted, None))
            kept = []
        else:
            if not resources().can_keep(len(self.partitions) * BLOCK_BYTES):
                self._scratch = self._scratch or ScratchFolder()
            pairs = self._each(partial(_apply_and_keep, function, wanted, self._scratch))
            results = [pair[0] for pair in pairs]
            kept = [as_array("parsed", [pair[1] for pair in pairs])]
        if self.in_memory:
            return unwrap(merge(*results))
        task = opaque(merge)
        while len(results) > 1:
            results = [task(*results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)]
        result, *kept = run_and_keep("read table", results[0], *kept)
        for parsed in kept:
            self.partitions = list(parsed.to_delayed(optimize_graph=False))
        return unwrap(result)

    def _each(self, function: Callable[[Partition], Any]) -> list[Any]:
        if self.in_memory:
            return [function(partition) for partition in self.partitions]
        task = opaque(function)
        return [
            task(part if isinstance(part, Delayed) else opaque(part)) for part in self.partitions
        ]


def opaque(value: Any) -> Delayed:
    """Put a value in a graph without Dask searching or hashing it, which is slow when wide."""
    return dask.delayed(value, name=f"table-{uuid4().hex}", traverse=False)


def attempt(function: Callable[..., Any], *args: Any) -> Any:
    """Return a task's `InputError` instead of raising it.

    The client can then report the first fault in row order, and no worker logs a traceback.
    """
    try:
        return function(*args)
    except InputError as error:
        return type(error)(str(error)) if isinstance(error, BadCut) else InputError(str(error))


def unwrap(result: Any) -> Any:
    """Raise the error that `attempt` returned, if it did."""
    if isinstance(result, InputError):
        raise result
    return result


def _apply(function: Callable[[Batch], Any], wanted: Wanted, scratch: Any, part: Partition) -> Any:
    # `scratch` is passed only so that the folder lives as long as the task.
    return function(_with_user_options(part.read(wanted), wanted.options))


def _apply_and_keep(
    function: Callable[[Batch], Any], wanted: Wanted, scratch: Any, part: Partition
) -> tuple[Any, Partition]:
    parsed = attempt(Parsed.of, wanted, scratch, part)
    if isinstance(parsed, InputError):
        return parsed, part
    batch, kept = parsed
    return attempt(function, _with_user_options(batch, wanted.options)), kept


def _count_rows(batch: Batch) -> np.ndarray:
    return np.array([batch.n_rows])


def _with_user_options(batch: Batch, options: ReadOptions) -> Batch:
    """Add to a batch's spelling the user's options that apply to every kind of source."""
    given = options.model_dump(include=ANY_SOURCE, exclude_none=True)
    return replace(
        batch, spelling=replace(batch.spelling, **given, na_values_given="na_values" in given)
    )


def _merge(merge: Callable[[Sequence[Any]], Any], *results: Any) -> Any:
    errors = [result for result in results if isinstance(result, InputError)]
    return errors[0] if errors else merge(results)


def take_column(table: Table, name: str) -> tuple[Any, pa.DataType]:
    """Read one column without interpreting it, such as an identifier to copy to predictions.

    Returns
    -------
    values : array of objects, shape (n_rows,)
        A NumPy array if the table is a pandas dataframe, and otherwise a Dask array.
    dtype : pyarrow.DataType
        A type that holds the values of all partitions.
    """
    columns = {name: table.names.find(name, "to carry through")}
    counts, types = zip(*table.reduce(_count_and_type, columns, _join), strict=True)
    known = {dtype for dtype, count in zip(types, counts, strict=True) if count} - {pa.null()}
    whole = all(pa.types.is_integer(dtype) and dtype != pa.uint64() for dtype in known)
    if len(known) == 1:
        common = known.pop()
    elif known and whole:
        common = pa.int64()
    else:
        common = pa.string()
    parts = table.map(partial(_verbatim, common), columns)
    values = np.concatenate(parts) if table.in_memory else from_tasks(parts, counts, object)
    return values, common


def _verbatim(common: pa.DataType, batch: Batch) -> np.ndarray:
    (array,) = batch.arrays.values()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    values = (trim(array) if is_text(array.type) else array).to_pylist()
    if common == pa.string():
        values = [value if value is None else str(value) for value in values]
    return np.fromiter(values, dtype=object, count=batch.n_rows)


def _count_and_type(batch: Batch) -> list[tuple[int, pa.DataType]]:
    (array,) = batch.arrays.values()
    dtype = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    return [(batch.n_rows, pa.string() if is_text(dtype) else dtype)]


def _join(lists: Sequence[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))
