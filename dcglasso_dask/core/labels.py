"""The canonical spelling of labels and names, and labels as JSON, so that stores need no pickles.

Text stays text: ``1.10`` is not ``1.1``, and ``01`` is not ``1``. Only its spacing and accents are
tidied. A number has one plain spelling, and matches the text that is spelt that way.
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
    """The label of a text: tidied, with true and false in any case as ``True`` and ``False``."""
    text = tidy(text)
    return text.capitalize() if text.lower() in ("true", "false") else text


def number_label(value: float) -> str:
    """The label of a number: ``2`` for 2.0, and otherwise Python's shortest exact spelling."""
    return str(int(value)) if value.is_integer() and abs(value) < EXACT_INTEGERS else str(value)


def number_text(value: float | None) -> str:
    """A number for a message or a term's name, to 15 significant digits; ``none`` for ``None``."""
    return "none" if value is None else f"{value:.15g}"


def is_number_label(label: str) -> bool:
    """Whether a label is spelt exactly as `number_label` spells some number."""
    try:
        return number_label(float(label)) == label
    except ValueError:
        return False


def label_of(value: Any) -> str:
    """The label of any one value, so that a column and a separate vector give the same labels."""
    return number_label(value) if isinstance(value, float) else text_label(str(value))


def as_known(name: Any, known: Collection[Any]) -> Any:
    """The known name that equals ``name`` apart from spacing or letter case.

    If none does, or several do, ``name`` is returned unchanged.
    """
    if not isinstance(name, str) or name in known:
        return name
    for spelling in (tidy, lambda text: tidy(text).casefold()):
        wanted = spelling(name)
        alike = [other for other in known if isinstance(other, str) and spelling(other) == wanted]
        if alike:
            return name if len(alike) > 1 else alike[0]
    return name


def to_plain(value: Any) -> Any:
    """Convert a value to JSON data that keeps tuples, and a mapping's order and types of key."""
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
    """Invert `to_plain`. Arrays come back as lists, and paths as text."""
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
