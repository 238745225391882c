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

# Columns are judged on the first rows of each partition. A very short partition is skipped.
JUDGED_ROWS = 20_000
_LEAST_ROWS = 20
# Distinct whole numbers are ids if chance would have made this many of them equal.
_EXPECTED_TIES = 8
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|key|no|nr|index|row)($|[\W_\d])|[a-z]I[dD]$|^I[dD][a-zA-Z]")
# A copy leaves less than this share of the target's variance, even if it was rounded.
_LEAST_RESIDUAL = 1e-5


@dataclass(frozen=True)
class LeakageCheck:
    """The columns that look like ids or like copies of a response.

    ``+`` merges partitions, and keeps the columns that are suspect in each one that could be
    judged. A field is None if no partition could be.
    """

    # The columns of distinct whole numbers, each with the ties that chance would give.
    distinct: dict[str, float] | None = None
    # The predictors that are a copy of a response, each with the name of that response.
    copies: dict[str, str] | None = None

    @classmethod
    def of(
        cls,
        numbers: Mapping[str, np.ndarray],
        codes: Mapping[str, np.ndarray],
        responses: Mapping[str, np.ndarray],
    ) -> LeakageCheck:
        """Check one partition. Each array has shape (n_rows,), with NaN for a missing value.

        Parameters
        ----------
        numbers : mapping of str to ndarray
            The numeric predictors.
        codes : mapping of str to ndarray
            The factors' codes, which may be copies but are never taken for ids.
        responses : mapping of str to ndarray
            The responses, with class labels as codes.
        """
        names = [*numbers, *codes]
        values = np.array(
            [column[:JUDGED_ROWS] for column in (*numbers.values(), *codes.values())], float
        )
        if values.shape[-1] < _LEAST_ROWS:
            return cls()
        with np.errstate(all="ignore"):
            whole = np.flatnonzero((values[: len(numbers), :_LEAST_ROWS] % 1 == 0).all(axis=1))
            distinct = {names[j]: ties for j in whole if (ties := _expected_ties(values[j]))}
            verdicts = {name: _copies(values, y[:JUDGED_ROWS]) for name, y in responses.items()}
        judged = {name: mask for name, mask in verdicts.items() if mask is not None}
        copies = {names[j]: name for name, mask in judged.items() for j in np.flatnonzero(mask)}
        return cls(distinct, copies if judged else None)

    def __add__(self, other: LeakageCheck) -> LeakageCheck:
        def both(left: dict | None, right: dict | None, join: Callable) -> dict | None:
            if left is None or right is None:
                return right if left is None else left
            return {k: join(left[k], right[k]) for k in left if k in right}

        return LeakageCheck(
            both(self.distinct, other.distinct, float.__add__), both(self.copies, other.copies, min)
        )

    def reasons(self) -> dict[str, str]:
        """Return a sentence for each suspect column, by name."""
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
    """Return how many pairs would be equal if the values were drawn evenly from their range.

    This is infinite for a counter, and 0 unless the values are whole and all differ.
    """
    steps = np.diff(values)
    if not steps.all() or (values % 1 != 0).any() or len(np.unique(values)) < len(values):
        return 0.0
    return np.inf if not np.ptp(steps) else float(len(values) ** 2 / (2 * np.ptp(values)))


def _copies(values: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Mask the columns of ``values`` (n_columns, n_rows) that are y, rescaled or relabelled.

    Return None if y varies too little to tell.
    """
    values, y = values[:, np.isfinite(y)][:, :2000], y[np.isfinite(y)][:2000]
    classes, firsts, codes, counts = np.unique(
        y, return_index=True, return_inverse=True, return_counts=True
    )
    if len(y) - counts.max(initial=0) < _LEAST_ROWS / 4:
        return None
    known = np.isfinite(values)
    n = known.sum(axis=1, keepdims=True)
    x, target = (np.where(known, side, 0.0) for side in (values, y))
    x, target = (known * (side - side.sum(axis=1, keepdims=True) / n) for side in (x, target))
    explained = (x * target).sum(axis=1) ** 2 / (x**2).sum(axis=1) / (target**2).sum(axis=1)
    found = (explained > 1 - _LEAST_RESIDUAL) & (n[:, 0] >= _LEAST_ROWS)
    # With few classes, a relabelled copy has one value for each class, and no value for two.
    if 10 * len(classes) <= len(y):
        of_class = values[:, firsts]
        one_to_one = np.diff(np.sort(of_class, axis=1), axis=1).all(axis=1)
        found |= one_to_one & (of_class[:, codes] == values).all(axis=1)
    return found


# A dataframe is judged on about this many values, which keeps the check cheap if it is wide.
_JUDGED_VALUES = 200_000
_LEAST_FRAME_ROWS = 50


def warn_of_leakage(X: Any, y: Any, *, with_ids: bool) -> None:
    """Warn of copies of y among a dataframe's numeric columns, and of markers such as -999 in y.

    With ``with_ids``, also warn of ids and markers in X. Nothing is checked unless X is a pandas
    dataframe and y is a vector of the same length.
    """
    is_vector = isinstance(y, np.ndarray | pd.Series) and y.ndim == 1 and y.dtype.kind != "V"
    if not isinstance(X, pd.DataFrame) or not is_vector or len(y) != len(X) or not X.shape[1]:
        return
    n_rows = min(max(_JUDGED_VALUES // X.shape[1], _LEAST_FRAME_ROWS), JUDGED_ROWS)
    head = X.iloc[:n_rows].select_dtypes(["integer", "floating", "bool"])
    labels = np.asarray(y)[:n_rows]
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
    # Without `with_ids`, the predictors are left to the table's column statistics.
    columns = dict(zip(map(str, head.columns), values, strict=True)) if with_ids else {}
    for name, column in (columns | {target_name: target.astype(np.float64)}).items():
        finite = column[np.isfinite(column)]
        if len(finite) and (marker := Extremes.of(finite).warning(name, bool((finite % 1).any()))):
            warnings.warn(marker, DataWarning, stacklevel=2)
