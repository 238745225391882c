"""A total under a file's rows, which is told by its sums whatever its label says."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DataWarning, list_some
from ..tables import Table
from ..tables.table import Batch

# With fewer rows above it, a row is the sum of those too often by chance.
_LEAST_ROWS = 5
# Means and notes may come with a total.
_MOST_FOOTER_ROWS = 5
# A total is often that of the values before they were rounded.
_ROUNDING, _EXACT = 1e-3, 1e-6


@dataclass(frozen=True)
class Tail:
    """Consecutive partitions of a file: its last few rows, and sums of the rows above them."""

    file: str
    names: list[str]
    last: np.ndarray  # columns by rows, with NaN for what is no number
    above: np.ndarray  # each column's sum, count and largest size
    places: list[object]
    n_partitions: int = 1
    partition: int = 0  # that of the last rows, among these

    @classmethod
    def of(cls, numbers: Mapping[str, np.ndarray], batch: Batch) -> Tail:
        """``numbers`` has the columns that hold any."""
        names, n_rows = list(batch.arrays), batch.n_rows * (not batch.n_footer)
        start, own = max(n_rows - _MOST_FOOTER_ROWS, 0), [name in numbers for name in names]
        last, above = np.full((len(names), n_rows - start), np.nan), np.zeros((3, len(names)))
        if numbers:
            values = np.array([numbers[name] for name in names if name in numbers])
            last[own], above[:, own] = values[:, start:n_rows], _summary(values[:, :start])
        return cls(batch.file, names, last, above, [*map(batch.where, range(start, n_rows))])

    def __add__(self, other: Tail) -> Tail:
        n_partitions = self.n_partitions + other.n_partitions
        if not other.places:
            return replace(self, n_partitions=n_partitions)
        above = _together(self.above, _summary(self.last), other.above)
        partition = self.n_partitions + other.partition
        return replace(other, n_partitions=n_partitions, above=above, partition=partition)

    def footer(self) -> tuple[int, list[str]] | None:
        """Where among the last rows it starts, with a total or its means; and what is summed."""
        for start in range(len(self.places)):
            above = _together(self.above, _summary(self.last[:, :start]))
            is_mean = _matches(self.last[:, start], above)[1]
            for row in self.last.T[start : start + 1 + is_mean]:
                if (summed := _matches(row, above)[0]).any():
                    return start, [self.names[j] for j in np.flatnonzero(summed)]
        return None


@np.errstate(over="ignore", invalid="ignore")
def _summary(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    values = values if known.all() else np.where(known, values, 0.0)
    largest = np.maximum(values.max(axis=1, initial=0), -values.min(axis=1, initial=0))
    return np.array([values.sum(axis=1), np.count_nonzero(known, axis=1), largest])


def _together(*summaries: np.ndarray) -> np.ndarray:
    return np.vstack([np.sum(summaries, axis=0)[:2], np.max(summaries, axis=0)[2]])


@np.errstate(all="ignore")
def _matches(row: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, bool]:
    """The columns whose sums a row holds, if it is a total; and whether it holds only means."""
    sums, counts, largest = above
    judged = np.isfinite(row) & (row != 0) & (counts >= _LEAST_ROWS)
    error, means = np.abs(sums / row - 1), np.abs(sums / counts / row - 1) < 10 * _ROUNDING
    summed = judged & (error < _ROUNDING)
    # A small whole number equals a sum of mixed signs now and then.
    telling = (np.abs(row) > largest) | ((error < _EXACT) & (row % 1 != 0))
    is_total = (summed & telling).any() and summed.sum() > (judged & ~summed & ~means).sum()
    return summed & is_total, bool(judged.any() and means[judged].all())


def joined(tails: Sequence[Tail]) -> list[Tail]:
    """One for each file."""
    by_file = list(tails[:1])
    for tail in tails[1:]:
        by_file += [by_file.pop() + tail] if by_file[-1].file == tail.file else [tail]
    return by_file


def note_totals(table: Table, tails: Sequence[Tail], set_aside: bool) -> bool:
    """Warn of any totals. Return whether they were set aside, and the table must be read again."""
    first, found = 0, []
    for tail in tails:
        if footer := tail.footer():
            start, columns = footer
            n_rows = len(tail.places) - start
            below = f", with the {n_rows - 1} below it," * (n_rows > 1)
            found.append(f"{tail.places[start]}{below} holds the sums of {list_some(columns, 3)}")
            if set_aside:
                table.set_footer(first + tail.partition, n_rows)
        first += tail.n_partitions
    if found:
        fate = "is left out" if set_aside else "has no prediction that means anything"
        more = f", and so it is in {len(found) - 1:,} more files" * (len(found) > 1)
        warnings.warn(f"A total row {fate}: {found[0]}{more}.", DataWarning, stacklevel=3)
    return bool(found) and set_aside
