"""Predictors that a model should seldom have: ids, and the target in disguise."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning
from .missing_markers import Extremes

# They are judged on the first rows of each partition, if it has enough.
JUDGED_ROWS, _LEAST_ROWS = 20_000, 20
# Distinct whole numbers are ids if chance would have made this many of them equal.
_EXPECTED_TIES = 8
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|key|no|nr|index|row)($|[\W_\d])|[a-z]I[dD]$|^I[dD][a-zA-Z]")
# A copy leaves less than this share of the target's variance, even if it was rounded.
_LEAST_RESIDUAL = 1e-5


@dataclass(frozen=True)
class LeakageCheck:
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
    ) -> LeakageCheck:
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

    def __add__(self, other: LeakageCheck) -> LeakageCheck:
        def both(own: dict | None, others: dict | None, join: Callable) -> dict | None:
            if own is None or others is None:
                return others if own is None else own
            return {k: join(own[k], others[k]) for k in own if k in others}

        return LeakageCheck(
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


# Enough to tell, at a cost that a wide dataframe does not notice.
_JUDGED_VALUES, _LEAST_FRAME_ROWS = 200_000, 50


def warn_of_leakage(X: Any, y: Any, *, with_ids: bool) -> None:
    is_vector = isinstance(y, np.ndarray | pd.Series) and y.ndim == 1 and y.dtype.kind != "V"
    if not isinstance(X, pd.DataFrame) or not is_vector or len(y) != len(X) or not X.shape[1]:
        return
    n_rows = min(max(_JUDGED_VALUES // X.shape[1], _LEAST_FRAME_ROWS), JUDGED_ROWS)
    head, labels = (
        X.iloc[:n_rows].select_dtypes(["integer", "floating", "bool"]),
        np.asarray(y)[:n_rows],
    )
    values = head.to_numpy(np.float64, na_value=np.nan).T
    target = labels if labels.dtype.kind in "biuf" else pd.factorize(labels)[0]
    target_name = str(getattr(y, "name", None) or "y")
    found = LeakageCheck.of(
        dict(zip(map(str, head.columns), values, strict=True)),
        {},
        {target_name: target.astype(np.float64)},
    )
    for reason in (found if with_ids else LeakageCheck(copies=found.copies)).reasons().values():
        warnings.warn(f"{reason} Leave it out of X.", DataWarning, stacklevel=2)
    # A survey has seen the predictors of a table.
    columns = dict(zip(map(str, head.columns), values, strict=True)) if with_ids else {}
    for name, column in (columns | {target_name: target.astype(np.float64)}).items():
        finite = column[np.isfinite(column)]
        if len(finite) and (marker := Extremes.of(finite).warning(name, bool((finite % 1).any()))):
            warnings.warn(marker, DataWarning, stacklevel=2)
