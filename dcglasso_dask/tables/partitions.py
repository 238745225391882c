"""Consecutive rows of a table, which a task can read on its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .cells import Cells, Spelling
from .options import NO_OPTIONS, ReadOptions
from .scratch import load_copy, save_copy, serialised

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
    def read(self, wanted: Wanted) -> Batch: ...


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
