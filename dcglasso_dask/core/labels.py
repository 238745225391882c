"""When two labels or names are the same, and labels as JSON data, so that stores need no pickles.

Text stays text: ``1.10`` is not ``1.1``, and ``01`` is not ``1``. Only its spacing and accents are
tidied. A number has one plain spelling, which is the label that it shares with text.
"""

import os
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError

# Floats hold every whole number below this.
EXACT_INTEGERS = 2**53


def tidy(text: str) -> str:
    """Give text that looks the same one spelling: composed accents and single spaces."""
    return " ".join(unicodedata.normalize("NFC", text).strip("\ufeff\0").split())


def text_label(text: str) -> str:
    text = tidy(text)
    return text.capitalize() if text.lower() in ("true", "false") else text


def number_label(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < EXACT_INTEGERS else str(value)


def number_text(value: float | None) -> str:
    return "none" if value is None else f"{value:.15g}"


def is_number_label(label: str) -> bool:
    try:
        return number_label(float(label)) == label
    except ValueError:
        return False


def label_of(value: Any) -> str:
    """What stands for any one value, so that the same label agrees in a column and in a vector."""
    return number_label(value) if isinstance(value, float) else text_label(str(value))


def as_known(name: Any, known: Collection[Any]) -> Any:
    """The one of the ``known`` names that a name means, whatever its spacing or letter case.

    If there is no such one, the name stays as it is.
    """
    if not isinstance(name, str) or name in known:
        return name
    for spelling in (tidy, lambda text: tidy(text).casefold()):
        wanted = spelling(name)
        alike = [other for other in known if isinstance(other, str) and spelling(other) == wanted]
        if alike:
            return name if alike[1:] else alike[0]
    return name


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
