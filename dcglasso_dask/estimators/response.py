"""The response as each family's solver needs it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..families.base import Family
from ..inputs.arrays import numeric
from ..inputs.classes import find_classes, to_codes
from ..parallel.chunks import is_lazy
from ..parallel.rows import Rows
from ..terms import Encoding


@dataclass(frozen=True)
class Response:
    data: Rows
    # The rows of the rarer class, or all rows.
    rarest: int
    classes: np.ndarray | None = None
    encoding: Encoding | None = None


def prepare_response(data: Rows, family: Family) -> Response:
    if family.classifies:
        classes, rarest = find_classes(data.y)
        return Response(replace(data, y=to_codes(data.y, classes)), rarest, classes)
    y = checked_numbers(data.y, family)
    if family.quadratic and data.offset is not None:
        y, data = y.astype(np.float64) - data.offset, replace(data, offset=None)
    return Response(replace(data, y=y), data.n_rows)


def checked_numbers(y: Any, family: Family) -> Any:
    y = numeric(y, "y", " For two classes, use a logistic estimator (--family binomial).")
    return (
        y.map_blocks(family.checked, meta=np.empty(0, y.dtype)) if is_lazy(y) else family.checked(y)
    )
