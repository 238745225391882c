"""The response, and the vectors beside it, as each family's solver needs them."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..families import for_means, get_family
from ..families.base import Family
from ..inputs.arrays import numeric
from ..inputs.classes import count_labels, find_classes, is_continuous, to_codes, to_marks
from ..inputs.design import Design
from ..matrices.block import Block
from ..parallel.chunks import by_rows
from ..parallel.graphs import Call
from ..parallel.rows import Rows, row_in_words
from ..terms import Encoding

_FOR_LABELS = " For classes, use a logistic estimator (--family binomial or multinomial)."


class OutOfRangeError(InputError):
    """Some chunk of y holds what its family cannot. `naming_bad_responses` finds the first."""


@dataclass(frozen=True)
class Response:
    data: Rows
    family: Family
    # The rows of the rarest class, or the events, or else all rows.
    rarest: int
    classes: np.ndarray | None = None
    # The labels of the family's outputs, if it has several.
    outputs: Sequence[Hashable] | None = None
    encoding: Encoding | None = None


def prepare_response(given: Design, family: Family, *, adapt: bool = False) -> Response:
    """With ``adapt``, the family of two classes gives way to that of more."""
    data = with_exposure_as_offset(replace(given.rows, source_row=None), family)
    encoding, names = given.schema.encoding, given.schema.responses
    if data.stratum is not None and family.separable:
        raise InputError(f"Strata apply to the cox family, and not to {family.name}.")
    if family.classifies:
        classes, rarest = find_classes(data.y)
        if len(classes) > 2 and not family.shape and not adapt:
            raise InputError(
                f"{_column(names, 0)} has {len(classes)} classes, but the {family.name} family "
                "takes two. Use the multinomial family."
            )
        if len(classes) == 2 and not family.shape:
            y = to_codes(data.y, classes)
            return Response(replace(data, y=y), family, rarest, classes, None, encoding)
        family = get_family("multinomial").with_outputs(len(classes))
        data = replace(data, y=to_marks(data.y, classes))
        return Response(data, family, rarest, classes, classes.tolist(), encoding)
    family = family.with_outputs(data.y.shape[1]) if data.y.ndim == 2 else family
    data, rarest = with_checked_numbers(data, family), data.n_rows
    if family.quadratic and data.offset is not None:
        y = by_rows(_less, data.y, data.offset, shape=family.shape)
        data = replace(data, y=y, offset=None)
    if not family.separable:
        rarest = int(data.only_vectors().sum(_count_rarest, family))
    outputs = (names or range(family.n_outputs)) if family.shape else None
    return Response(data, family, rarest, None, outputs, encoding)


def family_for(given: Design, family: Family) -> Family:
    """The binomial family is that of shares where y is not labels."""
    means = for_means(family)
    has_shares = means is not family and is_continuous(count_labels(given.rows.y))
    return means if has_shares else family


def _less(y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return (y.T.astype(np.float64) - offset).T


def _count_rarest(block: Block, family: Family) -> int:
    share = family.rarest(np.nan_to_num(block.responses).mean(axis=0))
    return round(len(block) * share)


def with_exposure_as_offset(data: Rows, family: Family) -> Rows:
    if data.exposure is None:
        return data
    if not family.takes_exposure:
        raise InputError(
            f"An exposure needs a family with the log link, such as poisson, but this is "
            f"{family.name}. To weigh the rows, give it as sample_weight (--weight)."
        )
    vectors = [own for own in (data.exposure, data.offset) if own is not None]
    return replace(data, exposure=None, offset=by_rows(_log_exposure, *vectors))


def _log_exposure(exposure: np.ndarray, offset: Any = 0.0) -> np.ndarray:
    if (exposure <= 0).any():
        raise OutOfRangeError(f"An exposure must be above 0; found {np.nanmin(exposure):g}.")
    return np.log(exposure, dtype=np.float64) + offset


def with_checked_numbers(data: Rows, family: Family) -> Rows:
    """A lazy y is checked as it is read. Any strata become its last column."""
    y = numeric(data.y, "y", _FOR_LABELS)
    if y.shape[1:] != family.y_shape:
        raise InputError(f"y should be {family.y_form}; got shape {y.shape}.")
    weight = [] if data.weight is None else [data.weight]
    y = by_rows(partial(_checked, family), y, *weight, shape=y.shape[1:], dtype=y.dtype)
    if data.stratum is not None:
        y = by_rows(_side_by_side, y, data.stratum, shape=(y.shape[1] + 1,))
    return replace(data, y=y, stratum=None)


def _side_by_side(y: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    if np.isnan(stratum).any():
        raise OutOfRangeError("strata has a missing label.")
    return np.column_stack([y, stratum])


def _checked(family: Family, y: np.ndarray, weight: Any = 1.0) -> np.ndarray:
    """A row of weight 0 is as good as removed, so it gets a value that every family takes."""
    outside = family.outside(y.astype(np.float64, copy=False))
    if (outside.T & (weight != 0)).any():
        raise OutOfRangeError(f"For the {family.name} family, y must be {family.domain}.")
    return np.where(outside, y.dtype.type(1), y) if outside.any() else y


@contextmanager
def naming_bad_responses(
    data: Rows, family: Family, names: Sequence[Hashable] | None, places: Any = None
) -> Iterator[None]:
    """Say where the first value out of range is. ``places`` are the rows' own, if they moved."""
    try:
        yield
    except OutOfRangeError:
        y = None if data.y is None else numeric(data.y, "y")
        places = places if data.source_row is None else data.source_row
        rows = replace(data, y=y, source_row=places).with_vectors_like_X().only_vectors()
        found = rows.add_up("find-bad-values", Call(_faults, for_means(family), names))
        if not found:
            raise
        takers = [name for name in family.wider if all(name in own[2] for own in found)]
        _, message, some = min(found, key=lambda own: own[0])
        advice = f" The {takers[0]} family would take it." if takers and "y" in some else ""
        raise InputError(message + advice) from None


def _faults(
    block: Block, start: int, family: Family, names: Sequence[Hashable] | None
) -> list[tuple[int, str, list[str]]]:
    """For each kind of fault its first row, a sentence, and the families that would take y."""
    places = start + np.arange(len(block)) if block.source_row is None else block.source_row
    counted = block.weights != 0
    takers = [name for name in family.wider if not get_family(name).outside(block.y[counted]).any()]
    rule = f"but for the {family.name} family y must be {family.domain}"
    outside = family.outside(block.y).reshape(len(block), -1).T & counted
    checks = [
        (_column(names, k), block.responses[:, k], wrong, rule, ["y"])
        for k, wrong in enumerate(outside)
    ]
    if block.exposure is not None:
        rule = "but an exposure must be above 0"
        checks.append(("exposure", block.exposure, block.exposure <= 0, rule, []))
    if block.stratum is not None:
        rule = "but every row needs a stratum"
        checks.append(("strata", block.stratum, np.isnan(block.stratum), rule, []))
    found = []
    for name, values, wrong, rule, marks in checks:
        if wrong.any():
            row = np.flatnonzero(wrong)[places[wrong].argmin()]
            place = row_in_words(0, int(places[row]))
            message = f"{name} is {values[row]:g} at {place}, {rule}."
            found.append((int(places[row]), message, takers + marks))
    return found


def _column(names: Sequence[Hashable] | None, number: int) -> str:
    if names:
        return f"The target {names[number]!r}"
    return f"Column {number} of y" if number else "y"
