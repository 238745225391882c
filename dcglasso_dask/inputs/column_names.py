"""Telling the names of columns from the vectors that may stand in their place."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from ..tables.frames import is_frame
from ..terms.spec import VECTOR_OF

ROLE_OF = {vector: role for role, vector in reversed(VECTOR_OF.items())}


class Names(tuple[str, ...]):
    """The columns of a y that has several."""


def is_named(vector: Any) -> bool:
    return isinstance(vector, str | Names)


def roles_named(vectors: Mapping[str, Any]) -> dict[str, Any]:
    named = {ROLE_OF[name]: own for name, own in vectors.items() if is_named(own)}
    return {role: tuple(own) if isinstance(own, Names) else own for role, own in named.items()}


def as_names(y: Any, X: Any) -> Any:
    """A list of distinct words names columns, unless it can only be a label for each row."""
    if not isinstance(y, list | tuple) or not y or not all(isinstance(own, str) for own in y):
        return y
    is_array = hasattr(X, "shape") and not is_frame(X) and not isinstance(X, xr.Dataset)
    is_nested = isinstance(X, list | tuple) and len(X) and isinstance(X[0], list | tuple)
    are_labels = isinstance(X, pd.DataFrame) and len(X) == len(y) and not set(y) <= set(X.columns)
    if is_array or is_nested or are_labels or len(set(y)) < len(y):
        return y
    return Names(y) if y[1:] else y[0]
