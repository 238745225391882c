"""The parameters that every estimator has."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar, dataclass_transform

from .base import GroupLassoModel

_Class = TypeVar("_Class")


@dataclass_transform(eq_default=False)
def parameters(kind: type[_Class]) -> type[_Class]:
    """Make an ``__init__`` that stores the annotated attributes, as scikit-learn wants it."""
    return dataclass(kind, eq=False, repr=False)  # type: ignore[call-overload]


@parameters
class Configured(GroupLassoModel):
    groups: Any = None
    _: KW_ONLY
    group_weights: Mapping[Hashable, float] | float | None = None
    penalty: str = "lasso"
    concavity: float | None = None
    within_ratio: float = 0.0
    positive: bool | Sequence[Hashable] = False
    hierarchy: bool = False
    standardize: bool | str = True
    n_alphas: int = 100
    alpha_min_ratio: float | None = None
    tol: float = 1e-4
    max_iter: int = 10_000
    random_state: Any = 0
    terms: Sequence[str] | None = None
    missing: str = "error"
    skip_unknown: bool = False
    checkpoint: str | os.PathLike[str] | None = None


@parameters
class WithIntercept(Configured):
    _: KW_ONLY
    fit_intercept: bool = True
