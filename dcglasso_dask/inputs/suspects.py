"""Ids, markers and copies of the target in a dataframe whose y comes beside it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning
from ..terms.markers import Extremes
from ..terms.suspects import JUDGED_ROWS, Suspects

# Enough to tell, at a cost that a wide dataframe does not notice.
_JUDGED_VALUES, _LEAST_ROWS = 200_000, 50


def warn_of_suspects(X: Any, y: Any, *, with_ids: bool) -> None:
    is_vector = isinstance(y, np.ndarray | pd.Series) and y.ndim == 1 and y.dtype.kind != "V"
    if not isinstance(X, pd.DataFrame) or not is_vector or len(y) != len(X) or not X.shape[1]:
        return
    n_rows = min(max(_JUDGED_VALUES // X.shape[1], _LEAST_ROWS), JUDGED_ROWS)
    head, labels = (
        X.iloc[:n_rows].select_dtypes(["integer", "floating", "bool"]),
        np.asarray(y)[:n_rows],
    )
    values = head.to_numpy(np.float64, na_value=np.nan).T
    target = labels if labels.dtype.kind in "biuf" else pd.factorize(labels)[0]
    target_name = str(getattr(y, "name", None) or "y")
    found = Suspects.of(
        dict(zip(map(str, head.columns), values, strict=True)),
        {},
        {target_name: target.astype(np.float64)},
    )
    for reason in (found if with_ids else Suspects(copies=found.copies)).reasons().values():
        warnings.warn(f"{reason} Leave it out of X.", DataWarning, stacklevel=2)
    # A survey has seen the predictors of a table.
    columns = dict(zip(map(str, head.columns), values, strict=True)) if with_ids else {}
    for name, column in (columns | {target_name: target.astype(np.float64)}).items():
        finite = column[np.isfinite(column)]
        if len(finite) and (marker := Extremes.of(finite).warning(name, bool((finite % 1).any()))):
            warnings.warn(marker, DataWarning, stacklevel=2)
