"""The one check, for every method after the fit, that new rows have the roles of the fit."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..parallel.rows import Rows
from ..terms.spec import TableSpec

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
