"""What happens to rows with missing values, and the count of it."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import DataWarning, InputError
from ..tables.options import option
from .spec import TableSpec, role_columns


@dataclass
class Tally:
    """Rows read and rows complete in each partition, and missing cells in each column."""

    rows: list[int] = field(default_factory=list)
    complete: list[int] = field(default_factory=list)
    missing: Counter[str] = field(default_factory=Counter)
    imputed: Counter[str] = field(default_factory=Counter)
    first_missing: object = None

    @classmethod
    def merge(cls, tallies: Sequence[Tally]) -> Tally:
        total = cls()
        for tally in tallies:
            total.rows += tally.rows
            total.complete += tally.complete
            total.missing += tally.missing
            total.imputed += tally.imputed
            total.first_missing = total.first_missing or tally.first_missing
        return total

    @property
    def n_incomplete(self) -> int:
        return sum(self.rows) - sum(self.complete)

    def refuse_missing(self) -> None:
        if self.first_missing:
            raise InputError(
                f"Values are missing (empty, NA or NaN): {by_column(self.missing)}. The first is "
                f"at {self.first_missing}. Drop such rows with {option('missing', 'drop')}, or "
                f"fill them in with {option('missing', 'impute')}."
            )


def by_column(counts: Mapping[str, int], limit: int = 10) -> str:
    shown = [f"{count:,} in {name!r}" for name, count in Counter(counts).most_common(limit)]
    rest = f" and more in {len(counts) - limit:,} other columns" if len(counts) > limit else ""
    return ", ".join(shown) + rest


def complete_rows(
    missing: Mapping[str, np.ndarray], n_rows: int, spec: TableSpec, where: Callable[[int], object]
) -> tuple[np.ndarray, Tally]:
    """Mask the rows that can be used, given a mask of the missing cells of each column."""
    missing = {name: mask for name, mask in missing.items() if mask.any()}
    never_imputed = set(role_columns(spec))
    imputed = [name for name in missing if spec.missing == "impute" and name not in never_imputed]
    complete = np.ones(n_rows, dtype=bool)
    for name in missing.keys() - imputed:
        complete &= ~missing[name]
    tally = Tally([n_rows], [int(complete.sum())])
    tally.missing.update({name: int(mask.sum()) for name, mask in missing.items()})
    tally.imputed += Counter({name: int(missing[name][complete].sum()) for name in imputed})
    if missing and spec.missing == "error":
        tally.first_missing = where(int(complete.argmin()))
    return complete, tally


def warn_of_missing(tally: Tally, fate: str = "were dropped") -> None:
    """Report the rows that were incomplete and the cells that were imputed."""
    notes = []
    if tally.n_incomplete:
        notes.append(
            f"{tally.n_incomplete:,} of {sum(tally.rows):,} rows {fate} for missing values "
            f"({by_column(tally.missing - tally.imputed)})."
        )
    if tally.imputed:
        notes.append(f"Missing values were imputed: {by_column(tally.imputed)}.")
    if notes:
        warnings.warn(" ".join(notes), DataWarning, stacklevel=3)
