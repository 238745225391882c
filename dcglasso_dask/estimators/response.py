"""The response as each family's solver needs it."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..inputs.arrays import numeric
from ..inputs.classes import find_classes, to_codes
from ..parallel.chunks import is_lazy
from ..parallel.rows import Rows
from ..solver.families import Family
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
    y = numeric(data.y, "y", " For two classes, use a logistic estimator (--family binomial).")
    if not family.quadratic:
        y = y.map_blocks(_counts, meta=np.empty(0, y.dtype)) if is_lazy(y) else _counts(y)
    elif data.offset is not None:
        y, data = y.astype(np.float64) - data.offset, replace(data, offset=None)
    return Response(replace(data, y=y), data.n_rows)


def _counts(y: np.ndarray) -> np.ndarray:
    if (y < 0).any():
        raise InputError(f"A Poisson response must not be negative, but y has {np.nanmin(y):g}.")
    return y
