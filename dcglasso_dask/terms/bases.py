"""A column as it is, or as a factor. A basis holds plain data only."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from dask.utils import natural_sort_key

from ..tables.cells import Cells
from .transforms import WEEKDAYS, Step, Transform

OTHER, MISSING = "(other)", "(missing)"


@dataclass(frozen=True)
class Basis:
    """How a `Transform` expands into features. Any ``fill`` replaces a missing value."""

    kind: ClassVar[str]
    column: str
    fill: Any
    steps: tuple[Step, ...] = field(default=(), kw_only=True)
    # 1 or -1 if coefficients that are not negative make its effect rise or fall.
    sign: int = field(default=0, kw_only=True)

    @cached_property
    def source(self) -> Transform:
        return Transform(self.column, self.steps)

    @cached_property
    def variable(self) -> str:
        return self.source.variable.label if self.steps else self.column

    @property
    def function(self) -> str | None:
        """That which a term needs to ask for it, where it is more than the source as it is."""
        plain = self.kind in ("numeric", "boolean", "indicator", "factor")
        return None if plain else {"steps": "bins"}.get(self.kind, self.kind)

    @property
    def form(self) -> str:
        """As a term, without settings."""
        text = f"{self.function}({self.source.label})" if self.function else self.source.label
        return f"{'increasing' if self.sign > 0 else 'decreasing'}({text})" if self.sign else text

    @property
    def names(self) -> list[str]:
        raise NotImplementedError

    def read(self, cells: Cells) -> np.ndarray:
        """One value a row, from the cells of its source."""
        raise NotImplementedError

    def expand(self, values: np.ndarray) -> np.ndarray:
        """The features of such values."""
        raise NotImplementedError


@dataclass(frozen=True)
class Numeric(Basis):
    """A column of numbers as it is."""

    kind = "numeric"

    @property
    def names(self) -> list[str]:
        return ["-" * (self.sign < 0) + self.source.label]

    def read(self, cells: Cells) -> np.ndarray:
        """Always finite. Rows with a value missing and no fill are discarded later."""
        values = cells.numbers(boolean=isinstance(self, Boolean) or cells.are_boolean)
        return np.where(cells.missing, self.fill or 0.0, values) if cells.missing.any() else values

    def expand(self, values: np.ndarray) -> np.ndarray:
        return (-values if self.sign < 0 else values)[:, None]


@dataclass(frozen=True)
class Boolean(Numeric):
    """True and false as 1 and 0."""

    kind = "boolean"


@dataclass(frozen=True)
class Indicator(Boolean):
    """1 where a number is missing."""

    kind = "indicator"

    @property
    def names(self) -> list[str]:
        return [f"{self.variable}={MISSING}"]

    def read(self, cells: Cells) -> np.ndarray:
        return cells.missing.astype(np.float64)


@dataclass(frozen=True)
class Factor(Basis):
    """A dummy for each level, and one more for the ``pooled`` rare levels if there are any."""

    kind = "factor"
    levels: tuple[str, ...]
    pooled: tuple[str, ...]
    # Whether the levels were numbers, which new rows may then give as text in any spelling.
    of_numbers: bool = field(default=False, kw_only=True)

    @classmethod
    def learn(
        cls,
        source: Transform,
        counts: Counter[str],
        impute: bool,
        max_levels: int | None = None,
        min_count: int = 1,
    ) -> Factor:
        ranked = sorted(counts, key=lambda level: (-counts[level], level))
        n_own = sum(count >= min_count for count in counts.values())
        if max_levels is not None and n_own + (n_own < len(ranked)) > max_levels:
            n_own = max_levels - 1
        weekdays = source.steps and source.steps[-1][0] == "weekday"
        own = sorted(ranked[:n_own], key=WEEKDAYS.index if weekdays else _in_order)
        fill, pooled = ranked[0] if impute else None, tuple(sorted(ranked[n_own:]))
        return cls(source.column, fill, tuple(own), pooled, steps=source.steps)

    def with_missing_level(self) -> Factor:
        return replace(self, fill=MISSING, levels=tuple(dict.fromkeys([*self.levels, MISSING])))

    @cached_property
    def labels(self) -> list[str]:
        """Those of the dummies."""
        return [*self.levels, *[OTHER] * bool(self.pooled)]

    @cached_property
    def names(self) -> list[str]:
        prefix = self.source.label
        return [f"{prefix}={level}" for level in self.labels]

    @cached_property
    def code_of(self) -> dict[str, int]:
        own = {level: code for code, level in enumerate(self.levels)}
        return {**dict.fromkeys(self.pooled, len(own)), **own}

    def read(self, cells: Cells) -> np.ndarray:
        """The position of each row's dummy, or -1 where it has none."""
        codes, labels = cells.labels_among(self.code_of, self.of_numbers)
        unseen = len(self.levels) if self.pooled else -1
        lookup = [self.code_of.get(label, unseen) for label in [*labels, self.fill or ""]]
        return np.array(lookup, dtype=np.int32).take(codes)

    def unseen(self, cells: Cells, rows: np.ndarray) -> list[str]:
        """The labels in the masked rows that training did not have."""
        codes, labels = cells.labels_among(self.code_of, self.of_numbers)
        new = np.array([label not in self.code_of for label in labels] + [False])
        if not new.any():
            return []
        return sorted({labels[code] for code in np.unique(codes[rows & new[codes]]).tolist()})

    def expand(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None] == np.arange(len(self.names))


def heaviest(shares: np.ndarray) -> int:
    """The first of the levels with the most weight. Rounding in their sums does not break a tie."""
    return int(np.argmax(shares >= shares.max() - 1e-9 * abs(shares.max())))


def _in_order(level: str) -> Any:
    return natural_sort_key(level), level
