"""The classes of a response, found in one pass and coded by their place in order."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.labels import label_of, tidy
from ..errors import InputError, list_some
from ..families.multinomial import MAX_CLASSES, too_many_classes
from ..parallel.chunks import by_rows, is_lazy
from ..parallel.graphs import Call, gather, run, tasks


def _tally(y: np.ndarray) -> tuple[Counter[Any], int | None]:
    """Counts of the labels, or of too many of them, and the position of the first missing one."""
    missing = ~np.isfinite(y) if y.dtype.kind == "f" else pd.isna(y.astype(object, copy=False))
    counts = pd.Series(y[~missing], dtype=object if y.dtype.kind in "OUST" else None).value_counts()
    first_missing = int(missing.argmax()) if missing.any() else None
    return Counter(counts.iloc[: MAX_CLASSES + 1].to_dict()), first_missing


def count_labels(y: Any) -> Counter[Any]:
    if y.ndim != 1:
        raise InputError(f"y should be a 1d array, one label a row; got shape {y.shape}.")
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
    return _with_tidy_text(counts)


def _with_tidy_text(counts: Counter[Any]) -> Counter[Any]:
    """Spellings of one label count together, under one that y has, so predictions equal y."""
    spelling: dict[str, str] = {}
    tidied = Counter({label: n for label, n in counts.items() if not isinstance(label, str)})
    texts = [label for label in counts if isinstance(label, str)]
    for text in sorted(texts, key=lambda text: (text != tidy(text), text)):
        tidied[spelling.setdefault(label_of(text), text)] += counts[text]
    return tidied


def is_continuous(counts: Counter[Any]) -> bool:
    """Two values are always classes. More are not, if any has a fraction."""
    return len(counts) > 2 and any(isinstance(own, float) and own % 1 != 0 for own in counts)


def find_classes(y: Any) -> tuple[np.ndarray, int]:
    """The labels in order, and how many rows the rarest one has."""
    counts = count_labels(y)
    try:
        labels = sorted(counts)
    except TypeError:
        raise InputError(f"Unknown label type: y mixes kinds, as in {list_some(counts)}.") from None
    if len(labels) == 1:
        raise InputError(f"y has only one class, {labels[0]!r}. A classifier needs two.")
    if is_continuous(counts):
        raise InputError(
            f"Unknown label type: y is continuous ({list_some(labels[:4])}), not classes. For "
            'shares of trials, use GLMGroupLasso(family="binomial").'
        )
    if len(labels) > MAX_CLASSES:
        raise too_many_classes("y", labels)
    as_declared = np.array(labels, dtype=y.dtype if y.dtype.kind != "T" else object)
    truthful = as_declared.tolist() == labels or y.dtype.kind in "mM"
    return as_declared if truthful else np.array(labels), min(counts.values())


def _marks(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """A column for each class. A missing label is in none."""
    known, marks = ~pd.isna(y), np.zeros((len(y), len(classes)), np.uint8)
    labels = y[known]
    if {y.dtype.kind, classes.dtype.kind} & {*"OUT"}:
        codes, distinct = pd.factorize(labels.astype(object))
        place_of = {label_of(label): k for k, label in enumerate(classes.tolist())}
        place_of |= {label: k for k, label in enumerate(classes.tolist())}
        places = [place_of.get(label, place_of.get(label_of(label), -1)) for label in distinct]
        labels, classes = np.array(places, int)[codes], np.arange(len(classes))
    for column, label in zip(marks.T, classes, strict=True):
        column[known] = labels == label
    return marks


def _codes(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return _marks(y, classes) @ np.arange(len(classes), dtype=np.uint8)


def to_codes(y: Any, classes: np.ndarray) -> Any:
    return by_rows(partial(_codes, classes=classes), y, dtype=np.uint8)


def to_indicators(y: Any, classes: np.ndarray) -> Any:
    return by_rows(partial(_marks, classes=classes), y, shape=classes.shape, dtype=np.uint8)


def _look_up(codes: np.ndarray, labels: list[Any], dtype: np.dtype) -> np.ndarray:
    return np.array(labels, dtype=dtype)[codes.astype(np.uint8)]


def to_labels(codes: Any, classes: np.ndarray) -> Any:
    arguments = classes.tolist(), classes.dtype
    if is_lazy(codes):
        return codes.map_blocks(_look_up, *arguments, meta=classes[:0], token="label-classes")
    return _look_up(codes, *arguments)
