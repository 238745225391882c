"""A total under a file's rows, which is told by its sums whatever its label says."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DataWarning, list_some
from ..tables import Table
from ..tables.partitions import Batch

# With fewer rows above it, a row is the sum of those too often by chance.
_LEAST_ROWS = 5
# Lines of notes may follow a total.
_MOST_NOTES = 4
# A total is often that of the values before they were rounded.
_ROUNDING, _EXACT = 1e-3, 1e-6


@dataclass(frozen=True)
class Tail:
    """Consecutive partitions of a file: its last row of numbers, and sums of the rows above."""

    file: str
    names: list[str]
    n_partitions: int = 1
    # For each column: its last value; and above that its sum, its count and its largest size.
    last: np.ndarray | None = None
    above: np.ndarray | None = None
    place: object = None
    partition: int = 0  # that of the last row, among these
    n_footer: int = 0

    @classmethod
    def of(cls, numbers: Mapping[str, np.ndarray], batch: Batch) -> Tail:
        """``numbers`` has the columns that hold any, with NaN for other cells."""
        names, values = list(batch.arrays), np.array([*numbers.values()], ndmin=2)
        filled = np.flatnonzero(np.isfinite(values[:, -1 - _MOST_NOTES :]).any(axis=0)[::-1])
        if not filled.size or batch.n_footer:
            return cls(batch.file, names)
        row, own = batch.n_rows - 1 - int(filled[0]), [name in numbers for name in names]
        last, above = np.full(len(names), np.nan), np.zeros((3, len(names)))
        last[own], values = values[:, row], values[:, :row]
        known = np.isfinite(values)
        values = values if known.all() else np.where(known, values, 0.0)
        largest = np.maximum(values.max(axis=1, initial=0), -values.min(axis=1, initial=0))
        with np.errstate(over="ignore", invalid="ignore"):
            above[:, own] = values.sum(axis=1), np.count_nonzero(known, axis=1), largest
        return cls(batch.file, names, 1, last, above, batch.where(row), 0, batch.n_rows - row)

    def __add__(self, other: Tail) -> Tail:
        n_partitions = self.n_partitions + other.n_partitions
        if other.last is None or other.above is None:
            return replace(self, n_partitions=n_partitions)
        above = other.above.copy()
        if self.last is not None and self.above is not None:
            known = np.isfinite(self.last)
            last = np.where(known, self.last, 0.0)
            above[:2] += self.above[:2] + np.array([last, known])
            above[2] = np.max([above[2], self.above[2], np.abs(last)], axis=0)
        partition = self.n_partitions + other.partition
        return replace(other, n_partitions=n_partitions, above=above, partition=partition)

    @np.errstate(all="ignore")
    def summed_columns(self) -> list[str]:
        """Those whose sums the last row holds, if it is a total. It may hold others' means."""
        if self.last is None or self.above is None:
            return []
        last, (sums, counts, largest) = self.last, self.above
        judged = np.isfinite(last) & (last != 0) & (counts >= _LEAST_ROWS)
        error = np.abs(sums / last - 1)
        summed = judged & (error < _ROUNDING)
        others = judged & ~summed & ~(np.abs(sums / counts / last - 1) < 10 * _ROUNDING)
        # A small whole number equals a sum of mixed signs now and then.
        telling = (np.abs(last) > largest) | ((error < _EXACT) & (last % 1 != 0))
        is_total = (summed & telling).any() and summed.sum() > others.sum()
        return [name for name, own in zip(self.names, summed, strict=True) if own and is_total]


def joined(tails: Sequence[Tail]) -> list[Tail]:
    """One for each file."""
    by_file = list(tails[:1])
    for tail in tails[1:]:
        by_file += [by_file.pop() + tail] if by_file[-1].file == tail.file else [tail]
    return by_file


def set_totals_aside(table: Table, tails: Sequence[Tail]) -> bool:
    """Return whether there were any, so that the table must be read again."""
    first, found = 0, []
    for tail in tails:
        if columns := tail.summed_columns():
            found.append(f"{tail.place} holds the sums of {list_some(columns, 3)}")
            table.set_footer(first + tail.partition, tail.n_footer)
        first += tail.n_partitions
    if found:
        more = f", and so it is in {len(found) - 1:,} more files" * (len(found) > 1)
        message = f"A total row is left out: {found[0]}{more}."
        warnings.warn(message, DataWarning, stacklevel=3)
    return bool(found)
