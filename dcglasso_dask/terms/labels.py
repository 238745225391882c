"""Labels of strata and units as numbers, by a rule that needs no list of them, and so no pass."""

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_EXACT = 2**53
# The vectors that hold such numbers.
LABELLED = ("stratum", "unit")


def label_number(label: Any) -> float:
    """A number, also as text, stands for itself. Any other label is hashed. Stores hold these."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()
    with suppress(ValueError):
        if abs(number := float(text)) < _EXACT:
            return number
    digest = hashlib.sha256(text.encode(errors="replace")).digest()
    return -float(int.from_bytes(digest[:8], "little") % _EXACT)


def label_numbers(labels: np.ndarray) -> np.ndarray:
    """NaN for a missing label."""
    if labels.dtype.kind in "iuf" and not (np.abs(labels) >= _EXACT).any():
        return labels.astype(np.float64)
    codes, distinct = pd.factorize(labels.astype(object))
    return np.array([*map(label_number, distinct), np.nan])[codes]
