"""A table is a list of partitions, each of which a task can read on its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any
from uuid import uuid4

import dask
import pyarrow as pa
from dask.delayed import Delayed

from ..errors import InputError
from ..parallel.graphs import run
from .cells import Cells, Spelling
from .names import Names, is_unnamed
from .options import ReadOptions

PARTITION_BYTES = 64 * 2**20
"""The size in memory that a partition of typed columns aims for."""


@dataclass
class Batch:
    """The columns that were read from a partition, under the names that were asked for."""

    arrays: dict[str, pa.Array]
    n_rows: int
    where: Callable[[int], str]
    spelling: Spelling = field(default_factory=Spelling)
    # The columns whose type the source declares, as a text file does not.
    typed: frozenset[str] = frozenset()

    def cells(self, name: str) -> Cells:
        return Cells(name, self.arrays[name], self.spelling, self.where, name in self.typed)


class Partition(ABC):
    """Consecutive rows of a table."""

    @abstractmethod
    def read(self, columns: Mapping[str, str]) -> Batch:
        """Read columns, given as a mapping from the name to use to the name in the table."""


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
        What reading was told. Its ``na_values`` hold for a source of any kind.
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
        split: Callable[[], Sequence[Partition | Delayed]],
        options: ReadOptions,
        *,
        index_columns: Sequence[str] = (),
        in_memory: bool = False,
        lazy: bool = False,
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
        self.options = options
        self.token = uuid4().hex
        self._split = split

    def __repr__(self) -> str:
        return f"<Table of {len(self.columns)} columns from {self.name}>"

    @cached_property
    def partitions(self) -> Sequence[Any]:
        """The partitions in row order. Finding them may take a pass over the files."""
        return self._split()

    def map(self, function: Callable[[Batch], Any], columns: Mapping[str, str]) -> list[Any]:
        """Apply a function to each partition: results if in memory, else delayed results."""
        return self._map(partial(_apply, function, columns, self.options.na_values))

    def reduce(
        self,
        function: Callable[[Batch], Any],
        columns: Mapping[str, str],
        merge: Callable[[Sequence[Any]], Any],
    ) -> Any:
        """Summarise each partition and merge the summaries in row order, in one pass."""
        results = self._map(partial(attempt, _apply, function, columns, self.options.na_values))
        combine = partial(_merge, merge)
        if self.in_memory:
            return unwrap(combine(*results))
        task = opaque(combine)
        while len(results) > 1:
            results = [task(*results[i : i + 8]) for i in range(0, len(results), 8)]
        return unwrap(run("read table", results[0]))

    def _map(self, function: Callable[[Partition], Any]) -> list[Any]:
        if self.in_memory:
            return [function(partition) for partition in self.partitions]
        task = opaque(function)
        return [task(part if self.lazy else opaque(part)) for part in self.partitions]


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
        return InputError(str(error))


def unwrap(result: Any) -> Any:
    """Raise the error that `attempt` returned, if it did."""
    if isinstance(result, InputError):
        raise result
    return result


def _apply(
    function: Callable[[Batch], Any],
    columns: Mapping[str, str],
    na_values: tuple[str, ...] | None,
    part: Partition,
) -> Any:
    batch = part.read(columns)
    if na_values is not None:
        batch.spelling = replace(batch.spelling, na_values=na_values)
    return function(batch)


def _merge(merge: Callable[[Sequence[Any]], Any], *results: Any) -> Any:
    errors = [result for result in results if isinstance(result, InputError)]
    return errors[0] if errors else merge(results)
