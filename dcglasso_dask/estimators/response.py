"""The response and the vectors beside it, checked and converted for the fit and for new rows."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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

ONLY_DC_HAS_SHARDS = (
    "Only divide and conquer has shards: use --method dc, or an estimator such as DCGroupLasso. "
    "For other fits, leave out --shard (shard), and a site's column is a predictor."
)


@dataclass(frozen=True)
class Response:
    """The training rows with y as the solver takes it, and what is needed to label the result."""

    data: Rows
    family: Family
    # The number of rows in the rarest class, or of events, or else of all rows.
    rarest: int
    classes: np.ndarray | None = None
    # The labels of the family's outputs, if it has several.
    outputs: Sequence[Hashable] | None = None
    encoding: Encoding | None = None
    # The groups as results show them. Under `hierarchy`, the solver's groups are larger.
    groups: Any = None
    # See `Design.shard_names`.
    shard_names: Mapping[float, Any] = field(default_factory=dict)


def prepare_response(design: Design, family: Family, *, adapt: bool = False) -> Response:
    """Check a design's y, and convert it and the exposure to what the family takes.

    Labels become codes or indicators. With ``adapt``, three or more classes turn the binomial
    family into the multinomial one. Without it, they are an error.
    """
    data = with_exposure_in_weights(replace(design.rows, source_row=None), family)
    data = with_exposure_as_offset(data, family)
    encoding, names = design.schema.encoding, design.schema.responses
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
    rarest = data.n_rows
    data = with_checked_numbers(with_numeric_y(data), family)
    data = with_offset_taken_off(data) if family.quadratic else data
    if family.counts_events:
        rarest = int(data.only_vectors().sum(count_rarest, family))
    outputs = (names or range(family.n_outputs)) if family.shape else None
    return Response(data, family, rarest, None, outputs, encoding)


def refuse_unused_strata(data: Rows, family: Family) -> None:
    """Raise an `InputError` if the rows have strata or entries, and the family takes none."""
    if data.stratum is not None and not family.takes_strata:
        raise InputError(f"Strata apply to the cox family, and not to {family.name}.")
    if data.entry is not None and not family.takes_strata:
        raise InputError(f"--entry (entry) applies to the cox family, and not to {family.name}.")


def family_for(design: Design, family: Family) -> Family:
    """Return the family to fit to a design's y.

    The binomial family becomes its variant for shares if y is continuous. Any other family is
    returned as it is.
    """
    means = family.for_means()
    has_shares = means is not family and is_continuous(count_labels(design.rows.y))
    return means if has_shares else family


def with_numeric_y(data: Rows) -> Rows:
    """Return the rows with y as numbers, or raise an `InputError` that suggests a classifier."""
    advice = " For classes, use a logistic estimator (--family binomial or multinomial)."
    return replace(data, y=numeric(data.y, "y", advice))


# What is done without each vector, by the name of its role.
_WITHOUT = {
    "offset": "an offset, but these rows have none, so it is 0",
    "exposure": "an exposure, but these rows have none, so it is 1",
    "strata": "strata, but these rows have none, so they count as one stratum",
    "entry": "times of entry, but these rows have none, so they are at risk from the start",
}


def warnings_of_lacking_roles(
    data: Rows, fitted: Mapping[str, Any], spec: TableSpec | None, scored: bool, offset_advice: str
) -> Iterator[str]:
    """Yield a warning for each vector, such as an offset, that the fit had and new rows lack.

    Parameters
    ----------
    data : Rows
        The new rows.
    fitted : mapping
        The attributes of the model's ``result_``.
    spec : TableSpec or None
        The roles of the training table's columns, if the model was fitted to a table.
    scored : bool
        Whether the rows come with a y, to be scored and not only predicted.
    offset_advice : str
        The remedy to name when a prediction lacks its offset.
    """
    vectors = {
        "offset": data.offset,
        "exposure": data.exposure,
        "strata": data.stratum,
        "entry": data.entry,
    }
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
