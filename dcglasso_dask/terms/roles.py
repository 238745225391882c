"""The columns beside the predictors, as numbers: events, strata, units, sites and folds."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.labels import EXACT_INTEGERS, number_label
from ..errors import InputError, list_some
from ..tables.cells import Cells
from ..tables.options import option

# Yes means an event, unless the column's name asks the opposite, as "censored" does.
_ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}
_ASKS_THE_OPPOSITE = re.compile(
    "(?<![a-z])cens|censor|alive|living|surviv(ed|or)|free|active|ongoing", re.IGNORECASE
)
_EVENTS = ("1", "true", "event", "dead", "death", "died", "deceased", "failed", "failure")
_CENSORED = ("0", "false", "no event", "censored", "censor", "alive", "living", "survived")
_STATES = dict.fromkeys(_EVENTS, 1.0) | dict.fromkeys(_CENSORED, 0.0)
# As in 1:DECEASED.
_CODED = re.compile(r"([01]) ?[:=-] ?(\D.*)")


def event_of(label: str, column: str, event_values: Sequence[str]) -> float:
    """1 for an event and 0 for a censored time; NaN if the label does not say."""
    word = label.casefold()
    if event_values:
        return float(word in map(str.casefold, event_values))
    if coded := _CODED.fullmatch(word):
        digit = float(coded[1])
        return digit if _STATES.get(coded[2].strip(), digit) == digit else np.nan
    if word in _ANSWERS and not _ASKS_THE_OPPOSITE.search(column):
        return _ANSWERS[word]
    return _STATES.get(word, np.nan)


def unclear_events(column: str, labels: Sequence[str]) -> str:
    return (
        f"Column {column!r} holds {list_some(sorted(labels), 5)}, which does not show where the "
        f"event was seen. Name the label that means so, as in "
        f"{option('event_value', [max(labels)])}, which Python's open_table takes."
    )


def read_events(cells: Cells, event_values: Sequence[str] = ()) -> np.ndarray:
    """Return 1 for an event, 0 for a censored time and NaN for a missing cell, (n_rows,).

    Without words or ``event_values``, the numbers are returned as they are.
    """
    if not event_values and not cells.words.any():
        return cells.numbers()
    codes, labels = cells.labels_among(event_values)
    events = np.array([*(event_of(label, cells.name, event_values) for label in labels), np.nan])
    if np.isnan(events[codes[codes >= 0]]).any():
        present = {labels[code] for code in np.unique(codes[codes >= 0])}
        raise InputError(unclear_events(cells.name, [*present]))
    return events[codes]


# The vectors that hold labels, as the numbers that `label_number` gives them.
LABELLED = ("stratum", "unit", "shard")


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
    """Turns labels of strata or units into numbers, by `label_number`.

    The numbers that a model has ``known`` settle which spelling of a label was meant.
    """

    known: frozenset[float] | None = None
    by_value: bool = False

    def __contains__(self, label: Any) -> bool:
        return self.known is not None and label_number(label, self.by_value) in self.known

    def of(self, cells: Cells) -> np.ndarray:
        """Return the number of each cell's label, (n_rows,), with NaN for a missing one."""
        codes, labels = cells.labels if self.known is None else cells.labels_among(self)
        return np.array([*(label_number(label, self.by_value) for label in labels), np.nan])[codes]

    def of_vector(self, labels: np.ndarray) -> np.ndarray:
        """Return the number of each label in an array, (n_rows,)."""
        is_plain = labels.dtype.kind in "iu" or labels.dtype == np.float64
        if is_plain and self.known is None and not (np.abs(labels) >= EXACT_INTEGERS).any():
            return labels.astype(np.float64)
        if self.by_value and labels.dtype.kind == "f":
            return labels.astype(np.float64)
        return self.of(Cells.of_vector("labels", labels))


def joint_numbers(columns: Sequence[np.ndarray]) -> np.ndarray:
    """One number for each combination of several columns' `label_number`. Stores hold these."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for numbers in columns:
        mixed = (mixed ^ (numbers + 0.0).view(np.uint64)) * 0x9E3779B97F4A7C15
        mixed = (mixed ^ (mixed >> 32)) * 0xBF58476D1CE4E5B9
        mixed ^= mixed >> 29
    return np.where(np.isnan(columns).any(axis=0), np.nan, -(mixed >> 11).astype(np.float64))


def named_numbers(labels: Iterable[str]) -> dict[float, Any]:
    """Map each `label_number` to its label, which is a number if all labels are plain ones."""
    found = {label_number(label): label for label in labels}
    if any(number_label(number) != label for number, label in found.items()):
        return found
    are_whole = all(number.is_integer() for number in found)
    return {number: int(number) if are_whole else number for number in found}


def in_order_of_folds(labels: list[str]) -> list[str] | None:
    """The labels of folds, sorted; or None if they can be taken as the numbers that they are."""
    try:
        are_numbers = len({*map(float, labels)}) == len(labels)
    except ValueError:
        are_numbers = False
    return None if are_numbers else sorted(labels)
