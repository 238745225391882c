"""A table is a list of partitions: runs of consecutive rows, each of which one task can read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from ..parallel.graphs import as_array, run_and_keep
from .cells import Cells, Spelling, is_text, trim
from .names import Names, is_unnamed
from .options import ANY_SOURCE, NO_OPTIONS, ReadOptions
from .scratch import ScratchFolder, load_copy, save_copy, serialised
from .text_stream import BLOCK_BYTES

PARTITION_BYTES = 64 * 2**20
"""The size in memory that a partition of typed columns aims for."""


@dataclass(frozen=True)
class Wanted:
    """The columns to read, from the name to use to the name in the table."""

    columns: Mapping[str, str]
    # Those of them whose spelling does not matter if they are numbers.
    numeric: frozenset[str] = frozenset()
    options: ReadOptions = NO_OPTIONS


@dataclass
class Batch:
    """The columns that were read from a partition, under the names that were asked for."""

    arrays: dict[str, pa.Array]
    n_rows: int
    where: Callable[[int], object]
    spelling: Spelling = field(default_factory=Spelling)
    # The columns whose type the source declares, as a text file does not.
    typed: frozenset[str] = frozenset()
    file: str = ""
    # So many rows at the end are a total and notes. Their cells are null.
    n_footer: int = 0
    # A mask of the rows to which a vector beside the table gives the weight 0.
    weightless: np.ndarray | None = None

    def cells(self, name: str) -> Cells:
        return Cells(name, self.arrays[name], self.spelling, self.where, name in self.typed)


class Partition(ABC):
    """Consecutive rows of a table."""

    @abstractmethod
    def read(self, wanted: Wanted) -> Batch:
        """Read the wanted columns of these rows."""

    def encoding_warning(self) -> str | None:
        """A message for the user, if the encoding of the rows' text had to be guessed."""
        return None


@dataclass(frozen=True)
class WithFooter(Partition):
    """A partition whose last rows are not data. They keep their places among the rows."""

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
    source: Partition
    weightless: np.ndarray

    def read(self, wanted: Wanted) -> Batch:
        return replace(self.source.read(wanted), weightless=self.weightless)


class BadCut(InputError):
    """A text file that was cut at any line ends needs to be read from its start."""


@dataclass(frozen=True)
class Parsed(Partition):
    """A text partition that has been parsed, with its columns in memory or in the file ``copy``."""

    source: Partition
    wanted: Wanted
    batch: Batch
    copy: str | None

    @classmethod
    def of(cls, wanted: Wanted, scratch: Any, part: Partition) -> tuple[Batch, Partition]:
        batch = part.read(wanted)
        source = part.source if isinstance(part, cls) else part
        if scratch is None:
            return batch, cls(source, wanted, batch, None)
        copy = save_copy(scratch, serialised(pa.record_batch(batch.arrays)))
        return batch, cls(source, wanted, replace(batch, arrays={}), copy)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.batch.arrays.values())

    def read(self, wanted: Wanted) -> Batch:
        arrays = self.batch.arrays
        if data := load_copy(self.copy):
            stored = pa.ipc.open_stream(data).read_next_batch()
            arrays = dict(zip(stored.schema.names, stored.columns, strict=True))
        spelt = wanted.columns.keys() - wanted.numeric
        has_all = arrays and wanted.columns.items() <= self.wanted.columns.items()
        if not has_all or any(arrays[name].type == pa.float64() for name in spelt):
            return self.source.read(wanted)
        return replace(self.batch, arrays={name: arrays[name] for name in wanted.columns})


_FAN_IN = 8


class Table:
    """Rows in partitions that are read on demand. `open_table` makes one.

    Attributes
    ----------
    name
        What messages call the table.
    columns
        The column names, trimmed.
    not_data
        The columns that are no predictors unless asked for, each with the reason.
    options
        What reading was told.
    markers
        The usual marks of a missing value that the first rows have.
    in_memory
        Whether the rows are in this process. They are then never put in a task graph.
    lazy
        Whether the rows are the result of the user's own Dask graph.
    row_counts
        The rows of each partition, once some pass has counted them.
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
        self.not_data = {column: "it has no name" for column in columns if is_unnamed(column)}
        for column in [*index_columns, *filter(is_unnamed, columns[:1])]:
            self.not_data[column] = "it is a saved index"
        self.in_memory = in_memory
        self.lazy = lazy
        self.row_counts: list[int] | None = None
        self.options, self.markers = options, list(markers)
        self.token = uuid4().hex
        self._split, self._is_text = split, is_text
        self._scratch: ScratchFolder | None = None

    def __repr__(self) -> str:
        return f"<Table of {len(self.columns)} columns from {self.name}>"

    @cached_property
    def partitions(self) -> Sequence[Any]:
        """The partitions in row order."""
        return self._split(False)

    def set_footer(self, partition: int, n_rows: int) -> None:
        """Take the last rows of a partition for no data."""
        parts = list(self.partitions)
        wrap = opaque(WithFooter) if isinstance(parts[partition], Delayed) else WithFooter
        parts[partition] = wrap(parts[partition], n_rows)
        self.partitions = parts

    def set_weightless(self, weightless: np.ndarray) -> None:
        """Mask the rows whose weight, in a vector beside the table, is 0. It takes a pass."""
        counts = self.reduce(_count_rows, {self.columns[0]: self.columns[0]}, np.concatenate)
        if counts.sum() != len(weightless):
            raise InputError(
                f"X has {counts.sum():,} rows, but sample_weight has {len(weightless):,}."
            )
        masks = np.split(weightless, np.cumsum(counts)[:-1])
        self.partitions = [
            (opaque(WithWeightless) if isinstance(part, Delayed) else WithWeightless)(part, mask)
            for part, mask in zip(self.partitions, masks, strict=True)
        ]

    def map(
        self,
        function: Callable[[Batch], Any],
        columns: Mapping[str, str],
        numeric: Iterable[str] = (),
    ) -> list[Any]:
        """Apply a function to each partition: results if in memory, else delayed results."""
        wanted = Wanted(columns, frozenset(numeric), self.options)
        # The tasks hold the scratch folder, which goes when they do.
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

        With ``keep``, text is not parsed again: its columns stay in memory or in scratch files.
        """
        wanted = Wanted(columns, frozenset(numeric), self.options)
        try:
            return self._reduce(function, wanted, partial(_merge, merge), keep and self._is_text)
        except BadCut:
            self.partitions = self._split(True)
            return self.reduce(function, columns, merge, numeric, keep)

    def _reduce(self, function: Any, wanted: Wanted, merge: Any, keep: bool) -> Any:
        if not keep:
            results, kept = self._each(partial(attempt, _apply, function, wanted, None)), []
        else:
            if not resources().can_keep(len(self.partitions) * BLOCK_BYTES):
                self._scratch = self._scratch or ScratchFolder()
            pairs = self._each(partial(_apply_and_keep, function, wanted, self._scratch))
            results, kept = [pair[0] for pair in pairs], [as_array("parsed", [p[1] for p in pairs])]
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
    return function(_as_told(part.read(wanted), wanted.options))


def _apply_and_keep(
    function: Callable[[Batch], Any], wanted: Wanted, scratch: Any, part: Partition
) -> tuple[Any, Partition]:
    parsed = attempt(Parsed.of, wanted, scratch, part)
    if isinstance(parsed, InputError):
        return parsed, part
    return attempt(function, _as_told(parsed[0], wanted.options)), parsed[1]


def _count_rows(batch: Batch) -> np.ndarray:
    return np.array([batch.n_rows])


def _as_told(batch: Batch, options: ReadOptions) -> Batch:
    """With the options that hold for a source of any kind."""
    told = options.model_dump(include=ANY_SOURCE, exclude_none=True)
    return replace(batch, spelling=replace(batch.spelling, **told, is_told="na_values" in told))


def _merge(merge: Callable[[Sequence[Any]], Any], *results: Any) -> Any:
    errors = [result for result in results if isinstance(result, InputError)]
    return errors[0] if errors else merge(results)


def take_column(table: Table, name: str) -> tuple[Any, pa.DataType]:
    """A column's values as they stand, as objects, and an Arrow type that holds them all.

    The values are lazy unless the table is a pandas dataframe.
    """
    columns = {name: table.names.find(name, "to carry through")}
    counts, types = zip(*table.reduce(_count_and_type, columns, _join), strict=True)
    known = {dtype for dtype, count in zip(types, counts, strict=True) if count} - {pa.null()}
    whole = all(pa.types.is_integer(dtype) and dtype != pa.uint64() for dtype in known)
    common = known.pop() if len(known) == 1 else pa.int64() if known and whole else pa.string()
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
