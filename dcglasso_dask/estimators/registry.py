"""Finding an estimator by its family and method, or by the name in a model store."""

from typing import Any

from ..core.locations import Location
from ..errors import InputError
from ..families.base import Family
from ..stores.models import StoredModel, read_model
from .additive import CoxGAM, GAMClassifier, GAMRegressor
from .divide_and_conquer import DCCoxGroupLasso, DCGLMGroupLasso, DCGroupLasso, DCLogisticGroupLasso
from .exact import CoxGroupLasso, GLMGroupLasso, GroupLasso, LogisticGroupLasso, PoissonGroupLasso
from .product import Product

# What `discoveries` and `check_hazards` keep with a model.
FINDINGS = ("discoveries", "hazards")
_CLASSIFIERS: dict[str, Any] = {
    "dc": DCLogisticGroupLasso,
    "exact": LogisticGroupLasso,
    "gam": GAMClassifier,
}
_GENERAL: dict[str, Any] = {"dc": DCGLMGroupLasso, "exact": GLMGroupLasso, "gam": GAMRegressor}
# The estimators that serve one family alone, by family and method.
_DEDICATED: dict[tuple[str, str], Any] = {
    ("gaussian", "dc"): DCGroupLasso,
    ("gaussian", "exact"): GroupLasso,
    ("poisson", "exact"): PoissonGroupLasso,
    ("cox", "dc"): DCCoxGroupLasso,
    ("cox", "exact"): CoxGroupLasso,
    ("cox", "gam"): CoxGAM,
}


def estimator_for(family: Family, method: str, **parameters: Any) -> Any:
    """Return an unfitted estimator for a family and a method: "dc", "exact" or "gam".

    ``parameters`` are passed to the estimator's constructor.
    """
    if family.classifies:
        return _CLASSIFIERS[method](**parameters)
    if dedicated := _DEDICATED.get((family.name, method)):
        return dedicated(**parameters)
    return _GENERAL[method](family=family.name, **parameters)


def load_model(path: Location) -> Any:
    """Return the fitted estimator that ``save`` wrote to a path or fsspec URL.

    Examples
    --------
    >>> from dcglasso_dask import GroupLasso, load_model
    >>> GroupLasso(alpha=0).fit([[0], [1], [3]], [1, 3, 7]).save("model.zarr")
    >>> load_model("model.zarr").predict([[2]]).round(6)
    array([5.])
    """
    parts = [_restored(stored, path) for stored in read_model(path)]
    return parts[0] if len(parts) == 1 else Product(parts)


def _restored(stored: StoredModel, path: Location) -> Any:
    kinds = *_CLASSIFIERS.values(), *_GENERAL.values(), *_DEDICATED.values()
    by_name = {estimator.__name__: estimator for estimator in kinds}
    if stored.estimator not in by_name:
        raise InputError(f"{path} holds an unknown kind of model, {stored.estimator!r}.")
    model = by_name[stored.estimator](**stored.params)
    model._adopt(stored.result, stored.schema, stored.classes)  # noqa: SLF001
    model.evaluation_, model.inference_ = map(stored.held_out.get, ("evaluation", "inference"))
    model._training_totals = stored.held_out.get("training")  # noqa: SLF001
    model._findings = {k: stored.held_out[k] for k in FINDINGS if k in stored.held_out}  # noqa: SLF001
    return model
