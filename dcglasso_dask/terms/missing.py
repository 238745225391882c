"""What happens to rows with missing values, and the count of it."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import DataWarning, InputError
from ..tables.cells import Cells
from ..tables.table import Batch
from .spec import TableSpec, role_columns

# The label of the level, or the feature, that stands for missing values.
MISSING = "(missing)"


@dataclass
class Tally:
    """Rows read and rows complete in each partition, and missing cells in each column."""

    rows: list[int] = field(default_factory=list)
    complete: list[int] = field(default_factory=list)
    missing: Counter[str] = field(default_factory=Counter)
    imputed: Counter[str] = field(default_factory=Counter)
    first_missing: object = None
    # Totals, notes, and incomplete rows of weight 0: left out without a word.
    n_ignored: int = 0
    # Complete rows of weight 0. A store keeps them, but nothing is fitted to them.
    n_weightless: int = 0
    # The columns whose missing cells cost no row.
    filled: set[str] = field(default_factory=set)

    @classmethod
    def merge(cls, tallies: Sequence[Tally]) -> Tally:
        total = cls()
        for tally in tallies:
            total.rows += tally.rows
            total.complete += tally.complete
            total.missing += tally.missing
            total.imputed += tally.imputed
            total.n_ignored += tally.n_ignored
            total.n_weightless += tally.n_weightless
            total.filled |= tally.filled
            total.first_missing = total.first_missing or tally.first_missing
        return total

    @property
    def n_rows(self) -> int:
        return sum(self.rows) - self.n_ignored - self.n_weightless

    @property
    def n_fitted(self) -> int:
        return sum(self.complete) - self.n_weightless

    @property
    def n_incomplete(self) -> int:
        return self.n_rows - self.n_fitted

    def missing_message(self) -> str:
        where = f" The first is at {self.first_missing}." if self.first_missing else ""
        counts = by_column(self.missing)
        return f"Values are missing (empty, NA, NaN or a formula's error): {counts}.{where}"

    def refuse_missing(self) -> None:
        """Raise `InputError` if new rows have missing values that the model does not accept."""
        if self.first_missing:
            raise InputError(
                f"{self.missing_message()} The model was fitted to take none. Fill or remove "
                'such rows, or fit it again with missing set to "indicate", "impute" or "drop".'
            )


def by_column(counts: Mapping[str, int], limit: int = 10) -> str:
    """List the greatest counts with their columns, for a message."""
    shown = [f"{count:,} in {name!r}" for name, count in Counter(counts).most_common(limit)]
    rest = f" and more in {len(counts) - limit:,} other columns" if len(counts) > limit else ""
    return ", ".join(shown) + rest


def weightless_rows(columns: Mapping[str, Cells], batch: Batch, spec: TableSpec) -> np.ndarray:
    """A mask of the rows of weight 0, which count as if they were not there."""
    if spec.weight is not None and spec.weight in columns:
        weights = columns[spec.weight]
        return (weights.quantities[0] if weights.quantities else weights).values == 0
    return np.zeros(batch.n_rows, bool) if batch.weightless is None else batch.weightless


def complete_rows(
    columns: Mapping[str, Cells], batch: Batch, spec: TableSpec, weightless: np.ndarray
) -> tuple[np.ndarray, Tally]:
    """Return a mask of a partition's usable rows, and the counts of what is missing."""
    is_data = np.arange(batch.n_rows) < batch.n_rows - batch.n_footer
    gaps = {name: cells.missing for name, cells in columns.items() if cells.missing.any()}
    fills = spec.missing in ("impute", "indicate")
    filled = {name for name in gaps if fills and name not in role_columns(spec)}
    complete = is_data.copy()
    for name in gaps.keys() - filled:
        complete &= ~gaps[name]
    counts = is_data & ~weightless
    missing = {name: mask & counts for name, mask in gaps.items() if mask[counts].any()}
    imputed = [name for name in missing if name in filled]
    tally = Tally([batch.n_rows], [int(complete.sum())], filled={*imputed})
    tally.n_weightless = int(np.count_nonzero(complete & weightless))
    tally.n_ignored = int(np.count_nonzero(~counts)) - tally.n_weightless
    tally.missing.update({name: int(mask.sum()) for name, mask in missing.items()})
    tally.imputed += Counter({name: int(missing[name][complete].sum()) for name in imputed})
    if missing and spec.missing == "error":
        tally.first_missing = batch.where(int((counts & ~complete).argmax()))
    return complete, tally


def warn_of_missing(
    tally: Tally, fate: str = "were dropped", indicated: Collection[str] = ()
) -> None:
    """Report the rows that were incomplete, and the cells that were filled in with no mark."""
    notes = []
    if tally.n_incomplete:
        causes = {k: count for k, count in tally.missing.items() if k not in tally.filled}
        notes.append(
            f"{tally.n_incomplete:,} of {tally.n_rows:,} rows {fate} for missing values "
            f"({by_column(causes)})."
        )
    if imputed := {name: n for name, n in tally.imputed.items() if name not in indicated}:
        notes.append(f"Missing values were imputed: {by_column(imputed)}.")
    if notes:
        warnings.warn(" ".join(notes), DataWarning, stacklevel=3)
