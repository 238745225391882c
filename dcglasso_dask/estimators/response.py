"""The response and the vectors beside it, checked and converted for the fit and for new rows."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..families import get_family
from ..families.base import Family
from ..inputs.arrays import numeric
from ..inputs.classes import count_labels, find_classes, is_continuous, to_codes, to_indicators
from ..inputs.design import Design
from ..methods.responses import (
    column_in_words,
    count_rarest,
    with_checked_numbers,
    with_exposure_as_offset,
    with_exposure_in_weights,
    with_offset_taken_off,
)
from ..parallel.rows import Rows
from ..terms import Encoding
from ..terms.spec import TableSpec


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
    # The groups as results show them. Those of the solver may hold more.
    groups: Any = None


def prepare_response(given: Design, family: Family, *, adapt: bool = False) -> Response:
    """With ``adapt``, the family of two classes gives way to that of more."""
    data = with_exposure_in_weights(replace(given.rows, source_row=None), family)
    data = with_exposure_as_offset(data, family)
    encoding, names = given.schema.encoding, given.schema.responses
    refuse_unused_strata(data, family)
    if family.classifies:
        classes, rarest = find_classes(data.y)
        if len(classes) > 2 and not family.shape and not adapt:
            raise InputError(
                f"{column_in_words(names, 0)} has {len(classes)} classes, but the "
                f"{family.name} family takes two. Use the multinomial family."
            )
        if len(classes) == 2 and not family.shape:
            y = to_codes(data.y, classes)
            return Response(replace(data, y=y), family, rarest, classes, None, encoding)
        family = get_family("multinomial").with_outputs(len(classes))
        data = replace(data, y=to_indicators(data.y, classes))
        return Response(data, family, rarest, classes, classes.tolist(), encoding)
    family = family.with_outputs(data.y.shape[1]) if data.y.ndim == 2 else family
    data, rarest = with_checked_numbers(with_numeric_y(data), family), data.n_rows
    data = with_offset_taken_off(data) if family.quadratic else data
    if family.counts_events:
        rarest = int(data.only_vectors().sum(count_rarest, family))
    outputs = (names or range(family.n_outputs)) if family.shape else None
    return Response(data, family, rarest, None, outputs, encoding)


def refuse_unused_strata(data: Rows, family: Family) -> None:
    """Raise an `InputError` if the rows have strata, but the family has no use for them."""
    if data.stratum is not None and not family.takes_strata:
        raise InputError(f"Strata apply to the cox family, and not to {family.name}.")


def family_for(given: Design, family: Family) -> Family:
    """The binomial family is that of shares where y is not labels."""
    means = family.for_means()
    has_shares = means is not family and is_continuous(count_labels(given.rows.y))
    return means if has_shares else family


def with_numeric_y(data: Rows) -> Rows:
    advice = " For classes, use a logistic estimator (--family binomial or multinomial)."
    return replace(data, y=numeric(data.y, "y", advice))


# What is done without each vector, by the name of its role.
_WITHOUT = {
    "offset": "an offset, but these rows have none, so it is 0",
    "exposure": "an exposure, but these rows have none, so it is 1",
    "strata": "strata, but these rows have none, so they count as one stratum",
}


def warnings_of_lacking_roles(
    data: Rows, fitted: Mapping[str, Any], spec: TableSpec | None, scored: bool, offset_advice: str
) -> Iterator[str]:
    """``fitted`` are the attributes of the result. ``scored`` rows come with their y."""
    vectors = {"offset": data.offset, "exposure": data.exposure, "strata": data.stratum}
    # A prediction needs no strata, and without an exposure it is a rate.
    for role in vectors if scored else ["offset"]:
        if not fitted.get(role) or vectors[role] is not None:
            continue
        if _stands_in(role, vectors, fitted):
            continue
        column = getattr(spec, role, None)
        advice = f"Add the column {column!r}." if column else "Pass theirs."
        yield f"The model was fitted with {_WITHOUT[role]}. {advice if scored else offset_advice}"
    if scored and spec and spec.weight and data.weight is None:
        yield (
            f"The model was weighted by {spec.weight!r}, but these rows lack that column, so "
            "they count equally."
        )


def _stands_in(role: str, vectors: Mapping[str, Any], fitted: Mapping[str, Any]) -> bool:
    """An offset may be given for the exposure of a fit that had no offset, and the reverse."""
    other = {"offset": "exposure", "exposure": "offset"}.get(role)
    return other is not None and vectors[other] is not None and not fitted.get(other)
