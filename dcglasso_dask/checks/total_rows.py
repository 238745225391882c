"""Find a total row at the end of a file. It is recognised by its sums, whatever its label."""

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
    """The last few rows of consecutive partitions of a file, and sums of the rows above them.

    ``+`` appends the next partitions of the same file.
    """

    file: str
    names: list[str]
    last: np.ndarray  # (n_columns, n_last_rows), with NaN for a cell that is not a number
    above: np.ndarray  # (3, n_columns): the sum, the count and the largest absolute value
    places: list[object]  # where each of the last rows is, for messages
    n_partitions: int = 1
    partition: int = 0  # which of these partitions holds the last rows

    @classmethod
    def of(cls, numbers: Mapping[str, np.ndarray], batch: Batch) -> Tail:
        """Summarise one partition. ``numbers`` maps its columns that hold numbers to (n_rows,)."""
        names = list(batch.arrays)
        n_rows = 0 if batch.n_footer else batch.n_rows
        start = max(n_rows - _MOST_FOOTER_ROWS, 0)
        is_numeric = [name in numbers for name in names]
        last = np.full((len(names), n_rows - start), np.nan)
        above = np.zeros((3, len(names)))
        if numbers:
            values = np.array([numbers[name] for name in names if name in numbers])
            last[is_numeric] = values[:, start:n_rows]
            above[:, is_numeric] = _column_sums(values[:, :start])
        return cls(batch.file, names, last, above, [*map(batch.where, range(start, n_rows))])

    def __add__(self, other: Tail) -> Tail:
        n_partitions = self.n_partitions + other.n_partitions
        if not other.places:
            return replace(self, n_partitions=n_partitions)
        above = _merged_sums(self.above, _column_sums(self.last), other.above)
        partition = self.n_partitions + other.partition
        return replace(other, n_partitions=n_partitions, above=above, partition=partition)

    def footer(self) -> tuple[int, list[str]] | None:
        """Return the footer's start among the last rows, and the summed columns; or else None.

        A footer starts with a total, or with a row of means just above a total.
        """
        for start in range(len(self.places)):
            above = _merged_sums(self.above, _column_sums(self.last[:, :start]))
            is_mean = _matches(self.last[:, start], above)[1]
            n_candidates = 2 if is_mean else 1  # The total may follow a row of means.
            for row in self.last.T[start : start + n_candidates]:
                if (summed := _matches(row, above)[0]).any():
                    return start, [self.names[j] for j in np.flatnonzero(summed)]
        return None


@np.errstate(over="ignore", invalid="ignore")
def _column_sums(values: np.ndarray) -> np.ndarray:
    """Reduce (n_columns, n_rows) to the layout of ``Tail.above``, over the finite values."""
    known = np.isfinite(values)
    values = values if known.all() else np.where(known, values, 0.0)
    largest = np.maximum(values.max(axis=1, initial=0), -values.min(axis=1, initial=0))
    return np.array([values.sum(axis=1), np.count_nonzero(known, axis=1), largest])


def _merged_sums(*summaries: np.ndarray) -> np.ndarray:
    return np.vstack([np.sum(summaries, axis=0)[:2], np.max(summaries, axis=0)[2]])


@np.errstate(all="ignore")
def _matches(row: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return a mask of the columns that a total row sums, and whether the row holds only means.

    The mask is all false if the row is not a total.
    """
    sums, counts, largest = above
    judged = np.isfinite(row) & (row != 0) & (counts >= _LEAST_ROWS)
    error = np.abs(sums / row - 1)
    means = np.abs(sums / counts / row - 1) < 10 * _ROUNDING
    summed = judged & (error < _ROUNDING)
    # A small whole number equals a sum of mixed signs now and then.
    telling = (np.abs(row) > largest) | ((error < _EXACT) & (row % 1 != 0))
    is_total = (summed & telling).any() and summed.sum() > (judged & ~summed & ~means).sum()
    return summed & is_total, bool(judged.any() and means[judged].all())


def joined(tails: Sequence[Tail]) -> list[Tail]:
    """Merge the tails of partitions, given in order, into one for each file."""
    by_file = list(tails[:1])
    for tail in tails[1:]:
        if by_file[-1].file == tail.file:
            by_file[-1] += tail
        else:
            by_file.append(tail)
    return by_file


def warn_of_totals(table: Table, tails: Sequence[Tail], set_aside: bool) -> bool:
    """Warn of any total rows. ``tails`` has one for each file, as `joined` gives them.

    With ``set_aside``, the table is told to skip its totals. Return whether any were set aside, in
    which case the table must be read again.
    """
    first_partition = 0
    found = []
    for tail in tails:
        if footer := tail.footer():
            start, columns = footer
            n_rows = len(tail.places) - start
            below = f", with the {n_rows - 1} below it," if n_rows > 1 else ""
            found.append(f"{tail.places[start]}{below} holds the sums of {list_some(columns, 3)}")
            if set_aside:
                table.set_footer(first_partition + tail.partition, n_rows)
        first_partition += tail.n_partitions
    if found:
        fate = "is left out" if set_aside else "has no prediction that means anything"
        more = f", and so it is in {len(found) - 1:,} more files" if len(found) > 1 else ""
        warnings.warn(f"A total row {fate}: {found[0]}{more}.", DataWarning, stacklevel=3)
    return bool(found) and set_aside
