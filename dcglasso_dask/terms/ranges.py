"""Values so far outside a column's training range that they are likelier a mistake than data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MOST_NAMED = 5


def far_limits(least: Any, greatest: Any) -> tuple[Any, Any]:
    """A value is far if it lies outside the range by more than the range is wide."""
    width = greatest - least
    return least - width, greatest + width


def farthest_row(values: np.ndarray, least: float, greatest: float) -> int | None:
    """The row of the farthest of the values that are far. NaN is not."""
    low, high = far_limits(least, greatest)
    if not ((values < low) | (values > high)).any() or least == greatest:
        return None
    return int(np.nanargmax(np.abs(values - (least + greatest) / 2)))


def far_message(found: Mapping[Any, tuple[float, float, float]]) -> str:
    """From a value of each column, and the two ends of its range."""
    columns = [
        f"{name!r} holds {value:.10g}, where the training rows lay between {least:.6g} and "
        f"{greatest:.6g}"
        for name, (value, least, greatest) in list(found.items())[:_MOST_NAMED]
    ]
    more = f"; and {len(found) - _MOST_NAMED:,} more columns" if len(found) > _MOST_NAMED else ""
    return (
        f"Some values lie far outside what the model has seen: column {'; '.join(columns)}{more}. "
        "The predictions of those rows mean little. Check the column's unit and meaning."
    )
