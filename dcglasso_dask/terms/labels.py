"""Labels of strata and units as numbers, by a rule that needs no list of them, and so no pass."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..labels import EXACT_INTEGERS, number_label
from ..tables.cells import Cells

# The vectors that hold such numbers.
LABELLED = ("stratum", "unit")


def label_number(label: str, by_value: bool = False) -> float:
    """A number in its plain spelling stands for itself. Any other label is hashed.

    Stores hold these. Before format 3, any spelling of a number stood for it: ``by_value``.
    """
    with suppress(ValueError):
        number = float(label)
        if abs(number) < EXACT_INTEGERS and (by_value or number_label(number) == label):
            return number
    digest = hashlib.sha256(label.encode(errors="replace")).digest()
    return -float(int.from_bytes(digest[:8], "little") % EXACT_INTEGERS)


@dataclass(frozen=True)
class Numbering:
    """Gives labels their numbers. A model's ``known`` ones settle which spelling was meant."""

    known: frozenset[float] | None = None
    by_value: bool = False

    def __contains__(self, label: Any) -> bool:
        return self.known is not None and label_number(label, self.by_value) in self.known

    def of(self, cells: Cells) -> np.ndarray:
        """NaN for a missing label."""
        codes, labels = cells.labels if self.known is None else cells.labels_among(self)
        return np.array([*(label_number(label, self.by_value) for label in labels), np.nan])[codes]

    def of_vector(self, labels: np.ndarray) -> np.ndarray:
        is_plain = labels.dtype.kind in "iu" or labels.dtype == np.float64
        if is_plain and self.known is None and not (np.abs(labels) >= EXACT_INTEGERS).any():
            return labels.astype(np.float64)
        if self.by_value and labels.dtype.kind == "f":
            return labels.astype(np.float64)
        return self.of(Cells.of_vector("labels", labels))


def in_order_of_folds(labels: list[str]) -> list[str] | None:
    """The labels of folds, sorted; or None if they can be taken as the numbers that they are."""
    try:
        are_numbers = len({*map(float, labels)}) == len(labels)
    except ValueError:
        are_numbers = False
    return None if are_numbers else sorted(labels)
