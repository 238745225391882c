"""The classes of a response: counted in one pass, and coded by their index in sorted order."""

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


def _count_chunk(y: np.ndarray) -> tuple[Counter[Any], int | None]:
    """Count a chunk's labels, and find the position of the first missing one.

    At most ``MAX_CLASSES + 1`` labels are returned, which shows that there are too many.
    """
    missing = ~np.isfinite(y) if y.dtype.kind == "f" else pd.isna(y.astype(object, copy=False))
    counts = pd.Series(y[~missing], dtype=object if y.dtype.kind in "OUST" else None).value_counts()
    first_missing = int(missing.argmax()) if missing.any() else None
    return Counter(counts.iloc[: MAX_CLASSES + 1].to_dict()), first_missing


def count_labels(y: Any) -> Counter[Any]:
    """Count the rows of each label in y, a NumPy or Dask array of shape (n_rows,).

    A missing label is an error. If there are more than ``MAX_CLASSES``, some may be left out.
    """
    if y.ndim != 1:
        raise InputError(f"y should be a 1d array, one label a row; got shape {y.shape}.")
    if is_lazy(y):
        counted = tasks("count-classes", Call(_count_chunk), y.to_delayed())
        (chunk_counts,) = run("count classes", gather("classes", counted))
        starts = np.cumsum([0, *y.chunks[0]]).tolist()
    else:
        chunk_counts, starts = [_count_chunk(y)], [0]
    counts: Counter[Any] = Counter()
    for (found, missing), start in zip(chunk_counts, starts, strict=False):
        if missing is not None:
            raise InputError(
                f"y contains NaN, infinity or a missing label, first at row {start + missing} "
                "(counting from 0). Remove such rows."
            )
        counts += found
    return _with_tidy_text(counts)


def _with_tidy_text(counts: Counter[Any]) -> Counter[Any]:
    """Add up the counts of the spellings of each label.

    The spelling that is kept is one that occurs in y, so that predictions compare equal to y.
    """
    spelling: dict[str, str] = {}
    tidied = Counter({label: n for label, n in counts.items() if not isinstance(label, str)})
    texts = [label for label in counts if isinstance(label, str)]
    for text in sorted(texts, key=lambda text: (text != tidy(text), text)):
        tidied[spelling.setdefault(label_of(text), text)] += counts[text]
    return tidied


def is_continuous(counts: Counter[Any]) -> bool:
    """Whether counted labels are measurements: there are over two, and one has a fraction."""
    return len(counts) > 2 and any(isinstance(label, float) and label % 1 != 0 for label in counts)


def find_classes(y: Any) -> tuple[np.ndarray, int]:
    """Return the sorted classes of y, of shape (n_classes,), and the rarest class's row count.

    y has shape (n_rows,). It is refused if it is continuous, or has one class or too many.
    """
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
    is_lossless = as_declared.tolist() == labels or y.dtype.kind in "mM"
    return as_declared if is_lossless else np.array(labels), min(counts.values())


def _indicators(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """One-hot encode a chunk of y. A missing or unknown label gives a row of zeros."""
    known = ~pd.isna(y)
    indicators = np.zeros((len(y), len(classes)), np.uint8)
    labels = y[known]
    if {y.dtype.kind, classes.dtype.kind} & {*"OUT"}:
        codes, distinct = pd.factorize(labels.astype(object))
        code_of = {label_of(label): k for k, label in enumerate(classes.tolist())}
        code_of |= {label: k for k, label in enumerate(classes.tolist())}
        class_codes = [code_of.get(label, code_of.get(label_of(label), -1)) for label in distinct]
        labels = np.array(class_codes, int)[codes]
        classes = np.arange(len(classes))
    for column, label in zip(indicators.T, classes, strict=True):
        column[known] = labels == label
    return indicators


def _codes(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return _indicators(y, classes) @ np.arange(len(classes), dtype=np.uint8)


def to_codes(y: Any, classes: np.ndarray) -> Any:
    """Each label's index in ``classes``, as bytes of shape (n_rows,). Lazy if y is."""
    return by_rows(partial(_codes, classes=classes), y, dtype=np.uint8)


def to_indicators(y: Any, classes: np.ndarray) -> Any:
    """One-hot encode y as bytes of shape (n_rows, n_classes). Lazy if y is.

    A missing or unknown label gives a row of zeros.
    """
    return by_rows(partial(_indicators, classes=classes), y, shape=classes.shape, dtype=np.uint8)


def _look_up(codes: np.ndarray, labels: list[Any], dtype: np.dtype) -> np.ndarray:
    return np.array(labels, dtype=dtype)[codes.astype(np.uint8)]


def to_labels(codes: Any, classes: np.ndarray) -> Any:
    """The inverse of `to_codes`: the class of each code, of shape (n_rows,). Lazy if they are."""
    arguments = classes.tolist(), classes.dtype
    if is_lazy(codes):
        return codes.map_blocks(_look_up, *arguments, meta=classes[:0], token="label-classes")
    return _look_up(codes, *arguments)


def coded_labels(classes: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Code labels as a fit did: 0 and 1 for two classes, else an indicator for each class.

    A missing label becomes NaN. With two classes, an unknown label becomes -1.
    """
    indicators = to_indicators(y, classes).astype(np.float64)
    indicators[pd.isna(y)] = np.nan
    return indicators if len(classes) > 2 else 2 * indicators[:, 1] + indicators[:, 0] - 1
