"""How well a model predicts, and whether it found the true groups."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from ..errors import FitWarning, InputError
from ..inputs.design import Design

# Beyond this many coefficients, their dense covariance takes minutes and gigabytes.
MOST_INFERRED = 3000


def evaluation_of(model: Any, design: Design) -> xr.Dataset:
    return model._evaluate(design.rows)  # noqa: SLF001 (our own)


def assess(model: Any, holdout: Design) -> None:
    """As the estimators' ``assess``, but a model that is too large for intervals is kept."""
    model.evaluation_ = evaluation_of(model, holdout)
    size = int(model.support_.sum()) * model.result_.sizes.get("output", 1)
    try:
        if size > MOST_INFERRED:
            raise InputError(
                f"It has {size:,} coefficients, and the limit here is {MOST_INFERRED:,}. Pool rare "
                "levels, as in factor(a, max_levels=100), or call infer in Python."
            )
        model.inference_ = model.infer(holdout)
    except InputError as error:
        message = f"The model gets no intervals. {error}"
        model.evaluation_.attrs["warnings"].append(message)
        warnings.warn(message, FitWarning, stacklevel=2)


def as_record(evaluation: xr.Dataset, side: str = "model") -> dict[str, Any]:
    return {"n_rows": evaluation.attrs["n_rows"]} | evaluation[side].to_series().to_dict()


def recovery(found: Sequence[Hashable], true: Sequence[Hashable]) -> dict[str, Any]:
    missed = [group for group in true if group not in found]
    false = [group for group in found if group not in true]
    f1 = 2 * (len(true) - len(missed)) / (len(true) + len(found)) if true or found else 1.0
    return {"f1": f1, "missed": missed, "false": false}
