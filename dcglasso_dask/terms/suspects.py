"""Predictors that a model should seldom have: ids, and the target in disguise."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

# They are judged on the first rows of each partition, if it has enough.
JUDGED_ROWS, _LEAST_ROWS = 20_000, 20
# Distinct whole numbers are ids if chance would have made this many of them equal.
_EXPECTED_TIES = 8
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|key|no|nr|index|row)($|[\W_\d])|[a-z]I[dD]$|^I[dD][a-zA-Z]")
# A copy leaves less than this share of the target's variance, even if it was rounded.
_LEAST_RESIDUAL = 1e-5


@dataclass(frozen=True)
class Suspects:
    """What holds in every partition that could tell; None if none could."""

    # The columns of distinct whole numbers, each with the ties that chance would give.
    distinct: dict[str, float] | None = None
    # The predictors that are a copy of a response, each with that.
    copies: dict[str, str] | None = None

    @classmethod
    def of(
        cls,
        numbers: Mapping[str, np.ndarray],
        codes: Mapping[str, np.ndarray],
        responses: Mapping[str, np.ndarray],
    ) -> Suspects:
        """Factors and labels come as codes. NaN is a missing value."""
        names = [*numbers, *codes]
        values = np.array(
            [own[:JUDGED_ROWS] for own in (*numbers.values(), *codes.values())], float
        )
        if values.shape[-1] < _LEAST_ROWS:
            return cls()
        with np.errstate(all="ignore"):
            whole = np.flatnonzero((values[: len(numbers), :_LEAST_ROWS] % 1 == 0).all(axis=1))
            distinct = {names[j]: ties for j in whole if (ties := _expected_ties(values[j]))}
            verdicts = {name: _copies(values, y[:JUDGED_ROWS]) for name, y in responses.items()}
        judged = {name: own for name, own in verdicts.items() if own is not None}
        copies = {names[j]: name for name, own in judged.items() for j in np.flatnonzero(own)}
        return cls(distinct, copies if judged else None)

    def __add__(self, other: Suspects) -> Suspects:
        def both(own: dict | None, others: dict | None, join: Callable) -> dict | None:
            if own is None or others is None:
                return others if own is None else own
            return {k: join(own[k], others[k]) for k in own if k in others}

        return Suspects(
            both(self.distinct, other.distinct, float.__add__), both(self.copies, other.copies, min)
        )

    def reasons(self) -> dict[str, str]:
        """A sentence for each suspect."""
        found = {
            name: f"Column {name!r} looks like an id or a row counter: it holds whole numbers "
            "that do not repeat."
            for name, ties in (self.distinct or {}).items()
            if ties >= _EXPECTED_TIES or _ID_NAME.search(name)
        }
        return found | {
            name: f"Column {name!r} is the target {target!r}, or a rescaled or relabelled copy of "
            "it, so a model with it only seems to predict."
            for name, target in (self.copies or {}).items()
        }


def _expected_ties(values: np.ndarray) -> float:
    """Infinite for a counter, and 0 unless the values are whole and all differ."""
    steps = np.diff(values)
    if not steps.all() or (values % 1 != 0).any() or len(np.unique(values)) < len(values):
        return 0.0
    return np.inf if not np.ptp(steps) else float(len(values) ** 2 / (2 * np.ptp(values)))


def _copies(values: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    values, y = values[:, np.isfinite(y)][:, :2000], y[np.isfinite(y)][:2000]
    classes, firsts, codes, counts = np.unique(y, True, True, True)
    if len(y) - counts.max(initial=0) < _LEAST_ROWS / 4:
        return None
    known = np.isfinite(values)
    n = known.sum(axis=1, keepdims=True)
    x, target = (np.where(known, own, 0.0) for own in (values, y))
    x, target = (known * (own - own.sum(axis=1, keepdims=True) / n) for own in (x, target))
    explained = (x * target).sum(axis=1) ** 2 / (x**2).sum(axis=1) / (target**2).sum(axis=1)
    found = (explained > 1 - _LEAST_RESIDUAL) & (n[:, 0] >= _LEAST_ROWS)
    if 10 * len(classes) <= len(y):
        of_class = values[:, firsts]
        one_to_one = np.diff(np.sort(of_class, axis=1), axis=1).all(axis=1)
        found |= one_to_one & (of_class[:, codes] == values).all(axis=1)
    return found
