"""The two classes of a response, found in one pass and coded as 0 and 1."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, list_some
from ..parallel.chunks import is_lazy
from ..parallel.graphs import Call, gather, run, tasks

_LISTED = 12


def _tally(y: np.ndarray) -> tuple[Counter[Any], int | None]:
    """Counts of a few of the labels, and the position of the first missing one."""
    missing = ~np.isfinite(y) if y.dtype.kind == "f" else pd.isna(y.astype(object, copy=False))
    counts = pd.Series(y[~missing], dtype=object if y.dtype.kind in "OUST" else None).value_counts()
    first_missing = int(missing.argmax()) if missing.any() else None
    return Counter(counts.iloc[:_LISTED].to_dict()), first_missing


def find_classes(y: Any) -> tuple[np.ndarray, int]:
    """The two labels in order, and how many rows the rarer one has."""
    if is_lazy(y):
        counted = tasks("count-classes", Call(_tally), y.to_delayed())
        (tallies,) = run("count classes", gather("classes", counted))
        starts = np.cumsum([0, *y.chunks[0]]).tolist()
    else:
        tallies, starts = [_tally(y)], [0]
    counts: Counter[Any] = Counter()
    for (found, missing), start in zip(tallies, starts, strict=False):
        if missing is not None:
            raise InputError(
                f"y contains NaN, infinity or a missing label, first at row {start + missing} "
                "(counting from 0). Remove such rows."
            )
        counts += found
    try:
        labels = sorted(counts)
    except TypeError:
        raise InputError(f"Unknown label type: y mixes kinds, as in {list_some(counts)}.") from None
    if len(labels) == 1:
        raise InputError(f"y has only one class, {labels[0]!r}. A classifier needs two.")
    if len(labels) > 2:
        some = ", ".join(map(repr, labels[:_LISTED])) + ", ..." * (len(labels) >= _LISTED)
        if any(isinstance(label, float) and not label.is_integer() for label in labels):
            raise InputError(f"Unknown label type: y is continuous ({some}), not two classes.")
        raise InputError(f"Only binary classification is supported, but y has the classes {some}.")
    as_declared = np.array(labels, dtype=y.dtype if y.dtype.kind != "T" else object)
    truthful = as_declared.tolist() == labels or y.dtype.kind in "mM"
    return as_declared if truthful else np.array(labels), min(counts.values())


def _is(y: np.ndarray, label: Any) -> np.ndarray:
    return np.asarray(y == label, dtype=np.uint8)


def to_codes(y: Any, classes: np.ndarray) -> Any:
    if is_lazy(y):
        return y.map_blocks(
            _is, classes.tolist()[1], meta=np.empty(0, np.uint8), token="encode-classes"
        )
    return _is(y, classes[1])


def _look_up(codes: np.ndarray, labels: list[Any], dtype: np.dtype) -> np.ndarray:
    return np.array(labels, dtype=dtype)[codes.astype(np.uint8)]


def to_labels(codes: Any, classes: np.ndarray) -> Any:
    arguments = classes.tolist(), classes.dtype
    if is_lazy(codes):
        return codes.map_blocks(_look_up, *arguments, meta=classes[:0], token="label-classes")
    return _look_up(codes, *arguments)
