"""Finding an estimator by its family and method, or by the name in a model store."""

from typing import Any

from ..errors import InputError
from ..families import get_family
from ..locations import Location
from ..stores.models import read_model
from .divide_and_conquer import DCGroupLasso, DCLogisticGroupLasso
from .exact import GroupLasso, LogisticGroupLasso, PoissonGroupLasso

_ESTIMATORS: dict[tuple[str, str], Any] = {
    ("gaussian", "dc"): DCGroupLasso,
    ("binomial", "dc"): DCLogisticGroupLasso,
    ("gaussian", "exact"): GroupLasso,
    ("binomial", "exact"): LogisticGroupLasso,
    ("poisson", "exact"): PoissonGroupLasso,
}


def estimator_for(family: str, method: str) -> Any:
    key = get_family(family).name, method
    if key not in _ESTIMATORS:
        methods = " or ".join(repr(known) for own, known in _ESTIMATORS if own == family)
        raise InputError(f"The {family} family needs the method {methods}; got {method!r}.")
    return _ESTIMATORS[key]


def load_model(path: Location) -> Any:
    """Return the fitted estimator that ``save`` wrote to a path or fsspec URL."""
    stored = read_model(path)
    by_name = {estimator.__name__: estimator for estimator in _ESTIMATORS.values()}
    if stored.estimator not in by_name:
        raise InputError(f"{path} holds an unknown kind of model, {stored.estimator!r}.")
    model = by_name[stored.estimator](**stored.params)
    model._adopt(stored.result, stored.schema, stored.classes)  # noqa: SLF001 (our own)
    return model
