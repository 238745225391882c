"""The response and the exposure, checked and converted chunk by chunk.

This runs on the workers, who would otherwise import the estimators and all their libraries.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..families import get_family
from ..families.base import Family
from ..families.cox import TIME_TOLERANCE
from ..matrices.block import Block
from ..parallel.chunks import by_rows
from ..parallel.graphs import Call
from ..parallel.rows import Rows, row_in_words


class OutOfRangeError(InputError):
    """Some chunk holds a value that the family cannot take. `naming_bad_responses` locates it."""


def with_offset_taken_off(data: Rows) -> Rows:
    """Subtract the offset from y. For least squares, that gives the same fit."""
    if data.offset is None:
        return data
    return replace(data, y=by_rows(_less, data.y, data.offset, shape=data.y.shape[1:]), offset=None)


def _less(y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return (y.T.astype(np.float64) - offset).T


def count_rarest(block: Block, family: Family) -> int:
    """The number of the block's rows in the rarest class, or with an event."""
    share = family.rarest(np.nan_to_num(block.responses).mean(axis=0))
    return round(len(block) * share)


def require_log_link(family: Family) -> None:
    """Refuse an exposure for a family that cannot take one."""
    if not family.takes_exposure:
        raise InputError(
            f"An exposure needs a family with the log link, but this is {family.name}. For counts, "
            'add --family poisson (family="poisson"). To weigh the rows, give it as sample_weight '
            "(--weight)."
        )


def with_exposure_as_offset(data: Rows, family: Family) -> Rows:
    """Add the log of the exposure to the offset, and drop the exposure."""
    if data.exposure is None:
        return data
    require_log_link(family)
    vectors = [vector for vector in (data.exposure, data.offset) if vector is not None]
    return replace(data, exposure=None, offset=by_rows(_log_exposure, *vectors))


def with_exposure_in_weights(data: Rows, family: Family) -> Rows:
    """Multiply the weights by the family's power of the exposure, if it has one.

    The exposure itself stays.
    """
    if data.exposure is None or not family.exposure_weight_power:
        return data
    vectors = [vector for vector in (data.exposure, data.weight) if vector is not None]
    weigh = partial(_weighted_by_exposure, family.exposure_weight_power)
    return replace(data, weight=by_rows(weigh, *vectors))


def _weighted_by_exposure(power: float, exposure: np.ndarray, weight: Any = 1.0) -> np.ndarray:
    return weight * np.exp(power * _log_exposure(exposure))


def _log_exposure(exposure: np.ndarray, offset: Any = 0.0) -> np.ndarray:
    if (exposure <= 0).any():
        raise OutOfRangeError(f"An exposure must be above 0; found {np.nanmin(exposure):g}.")
    return np.log(exposure, dtype=np.float64) + offset


def with_checked_numbers(data: Rows, family: Family) -> Rows:
    """Check the shape and the range of y, and append any strata and then any entry to its columns.

    A lazy y is checked as it is read.
    """
    y = data.y
    if y.shape[1:] != family.y_shape:
        raise InputError(f"y should be {family.y_form}; got shape {y.shape}.")

    if not family.quadratic:  # Least squares takes any number.
        y = by_rows(partial(_checked, family), y, shape=y.shape[1:], dtype=y.dtype)
    if data.stratum is not None:
        y = by_rows(_with_stratum, y, data.stratum, shape=(3,))
    if data.entry is not None:
        y = by_rows(_with_entry, y, data.entry, shape=(4,))
    return replace(data, y=y, stratum=None, entry=None)


def _with_stratum(y: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    if np.isnan(stratum).any():
        raise OutOfRangeError("strata has a missing label.")
    return np.column_stack([y, stratum])


def _with_entry(y: np.ndarray, entry: np.ndarray) -> np.ndarray:
    if _is_too_late(entry, y[:, 0]).any():
        raise OutOfRangeError("Each entry must be a number below the row's time.")
    return np.column_stack([y, *[np.zeros(len(y))] * (3 - y.shape[1]), entry])


def _is_too_late(entry: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Times within the tolerance of each other are tied, so the row would never be at risk."""
    return ~np.isfinite(entry) | (entry * (1 + 2 * TIME_TOLERANCE) >= time)


def _checked(family: Family, y: np.ndarray) -> np.ndarray:
    if family.outside(y.astype(np.float64, copy=False)).any():
        raise OutOfRangeError(f"For the {family.name} family, y must be {family.domain}.")
    return y


@contextmanager
def naming_bad_responses(
    data: Rows, family: Family, names: Sequence[Hashable] | None, places: Any = None
) -> Iterator[None]:
    """Turn an `OutOfRangeError` into an error that locates the first value out of range.

    ``names`` are those of the columns of y. ``places``, of shape (n_rows,), holds the rows'
    original numbers if the rows were reordered.
    """
    try:
        yield
    except OutOfRangeError:
        places = places if data.source_row is None else data.source_row
        rows = replace(data, source_row=places).with_vectors_like_X().only_vectors()
        found = rows.add_up("find-bad-values", Call(_faults, family.for_means(), names))
        if not found:
            raise
        takers = [name for name in family.wider if all(name in tags for _, _, tags in found)]
        _, message, first_tags = min(found, key=lambda fault: fault[0])
        advice = f" The {takers[0]} family would take it." if takers and "y" in first_tags else ""
        raise InputError(message + advice) from None


def _faults(
    block: Block, start: int, family: Family, names: Sequence[Hashable] | None
) -> list[tuple[int, str, list[str]]]:
    """For each kind of fault in the block: its first row, a message, and tags.

    The tags are the names of the families that would take the block's y, and "y" if the fault is in
    y.
    """
    places = start + np.arange(len(block)) if block.source_row is None else block.source_row
    takers = [name for name in family.wider if not get_family(name).outside(block.y).any()]
    rule = f"but for the {family.name} family y must be {family.domain}"
    outside = family.outside(block.y).reshape(len(block), -1).T
    checks = [
        (column_in_words(names, k), block.responses[:, k], wrong, rule, ["y"])
        for k, wrong in enumerate(outside)
    ]
    if block.exposure is not None:
        rule = "but an exposure must be above 0"
        checks.append(("exposure", block.exposure, block.exposure <= 0, rule, []))
    if block.stratum is not None:
        rule = "but every row needs a stratum"
        checks.append(("strata", block.stratum, np.isnan(block.stratum), rule, []))
    if block.entry is not None:
        rule = "but it must be below the row's time. Leave out rows that were never at risk"
        checks.append(("entry", block.entry, _is_too_late(block.entry, block.y[:, 0]), rule, []))
    found = []
    for name, values, wrong, rule, tags in checks:
        if wrong.any():
            row = np.flatnonzero(wrong)[places[wrong].argmin()]
            place = row_in_words(0, int(places[row]))
            message = f"{name} is {values[row]:g} at {place}, {rule}."
            found.append((int(places[row]), message, takers + tags))
    return found


def column_in_words(names: Sequence[Hashable] | None, number: int) -> str:
    """Name the column ``number`` of y, for the start of a message."""
    if names:
        return f"The target {names[number]!r}"
    return f"Column {number} of y" if number else "y"
