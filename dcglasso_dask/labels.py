"""Labels and settings as JSON data, so that stores need no pickles."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .errors import InputError


def to_plain(value: Any) -> Any:
    """JSON data that keeps what JSON loses: tuples, and a mapping's order and kinds of key."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {"mapping": [[to_plain(key), to_plain(item)] for key, item in value.items()]}
    if isinstance(value, tuple | frozenset):
        return {"tuple" if isinstance(value, tuple) else "frozenset": [*map(to_plain, value)]}
    if hasattr(value, "__array__"):
        return to_plain(np.asarray(value).tolist())
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [*map(to_plain, value)]
    raise InputError(
        f"{value!r} cannot be stored: a store holds labels that are text, numbers or tuples of "
        f"them, not {type(value).__name__}."
    )


def from_plain(data: Any) -> Any:
    if isinstance(data, list):
        return [*map(from_plain, data)]
    if not isinstance(data, dict):
        return data
    ((kind, items),) = data.items()
    return {"mapping": dict, "tuple": tuple, "frozenset": frozenset}[kind](from_plain(items))


def label_array(labels: Iterable[Any]) -> np.ndarray:
    """A 1-D array of any labels. NumPy alone would unpack tuples, and turn 1 beside 'a' to '1'."""
    labels = list(labels)
    if labels and all(type(label) is int and abs(label) < 2**63 for label in labels):
        return np.array(labels)
    return np.fromiter(labels, dtype=object, count=len(labels))
