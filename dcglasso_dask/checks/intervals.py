"""A warning for survival rows that look like start-stop intervals, but have no time of entry."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..families.base import Family
from ..matrices.block import Block

_NAME_OF_A_START = re.compile(
    r"(t|time)?[ ._]?(start|0)|(start|entry)[ ._]?(time|age|day)|(age[ ._](at[ ._])?)?entry",
    re.IGNORECASE,
)
# So many of the first rows are looked at, and of their first numeric columns.
_ROWS, _COLUMNS = 5000, 200
# A pattern must show in this many rows or units not to be chance.
_ENOUGH = 10


def warnings_of_intervals(design: Any, family: Family) -> Iterator[str]:
    """Yield a warning if the columns' names, the first rows or their units suggest intervals."""
    rows, encoding = design.rows, design.schema.encoding
    if not family.takes_strata or rows.entry is not None:
        return
    names = [*encoding.input_columns, *encoding.left_out] if encoding else rows.feature_names or ()
    start = next((name for name in names if _NAME_OF_A_START.fullmatch(str(name))), None)
    sign = None if start is None else f"{start!r} may be when they began"
    if not rows.in_memory:
        first = {name: array.blocks[0] for name, array in ({"X": rows.X} | rows.vectors).items()}
        rows = replace(rows, **first, journal=None)
    if sign := sign or rows.sum(_sign_in_values, rows.feature_names):
        yield (
            f"The rows look like intervals of time, as {sign}. Each is counted as at risk from "
            "time 0. If it was not, give its start with --entry (entry)."
        )


def _sign_in_values(block: Block, names: Any) -> str:
    block = block[:_ROWS]
    time, event = block.y[:, 0], block.y[:, 1]
    columns = np.flatnonzero(block.X.shiftable)[:_COLUMNS]
    starts = block.X.tile(columns).toarray()
    # In a person's next row, such a column has the time at which the last row ended.
    is_chained = (starts[1:] == time[:-1, None]) & (event[:-1, None] == 0)
    is_start = (starts < time[:, None]).all(axis=0) & (starts.min(axis=0, initial=np.inf) >= 0)
    is_start &= is_chained.sum(axis=0) >= np.maximum(_ENOUGH, (starts > 0).sum(axis=0) / 3)
    for column in columns[is_start].tolist():
        return f"column {column if names is None else names[column]!r} is where the last one ended"
    if block.unit is None:
        return ""
    order = np.lexsort([time, block.unit])
    is_followed = np.append(np.diff(block.unit[order]) == 0, False)
    ends_a_run = ~is_followed & np.roll(is_followed, 1)
    if event[order][ends_a_run].sum() >= _ENOUGH and not event[order][is_followed].any():
        return "a unit has an event only in the last of its rows"
    return ""
