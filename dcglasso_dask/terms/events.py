"""Whether a survival time ended in its event, from the words that people write for that."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, list_some
from ..tables.cells import Cells
from ..tables.options import option

# These answer the question that their column's name asks.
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
    """Each row's 1 or 0, and NaN where it is missing. Without words, the numbers as they are."""
    if not event_values and not cells.words.any():
        return cells.numbers()
    codes, labels = cells.labels_among(event_values)
    events = np.array([*(event_of(label, cells.name, event_values) for label in labels), np.nan])
    if np.isnan(events[codes[codes >= 0]]).any():
        present = {labels[code] for code in np.unique(codes[codes >= 0])}
        raise InputError(unclear_events(cells.name, [*present]))
    return events[codes]
