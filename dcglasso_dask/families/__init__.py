"""The response distributions, one a file, and the registry that finds them by name.

To add a family, write a subclass of `base.Family` in a new file and list it in `FAMILIES`. The
estimators, the command line and pipeline files then take its name.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError, suggest

if TYPE_CHECKING:
    from .base import Family


class Registration(NamedTuple):
    # As ``module.Class``. It is imported on first use, so ``--help`` does not wait for Numba.
    location: str
    # The estimators' parameters that configure it, from `DEFAULTS`.
    options: tuple[str, ...] = ()
    # Whether y is one number and the prediction is its mean, so that `GLMGroupLasso` can fit it.
    is_glm: bool = True


FAMILIES = {
    "gaussian": Registration("gaussian.Gaussian"),
    "binomial": Registration("binomial.Binomial"),
    "poisson": Registration("poisson.Poisson"),
    "tweedie": Registration("tweedie.Tweedie", ("power", "exposure_as")),
    "gamma": Registration("gamma.Gamma", ("exposure_as",)),
    "negative_binomial": Registration("negative_binomial.NegativeBinomial", ("theta",)),
    "multinomial": Registration("multinomial.Multinomial", is_glm=False),
    "cox": Registration("cox.Cox", ("ties",), is_glm=False),
}
# The parameters that only some families have.
DEFAULTS: dict[str, Any] = {"power": 1.5, "theta": "auto", "ties": "efron", "exposure_as": "offset"}
# For each of those parameters, the families that have it.
FAMILIES_WITH = {
    option: tuple(name for name, entry in FAMILIES.items() if option in entry.options)
    for option in DEFAULTS
}
GLM_FAMILIES = tuple(name for name, entry in FAMILIES.items() if entry.is_glm)


def get_family(name: str, **options: Any) -> Family:
    """Return the family that is registered as ``name``.

    ``options`` may hold any key of `DEFAULTS`. The family takes those that it has.
    """
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"family must be one of {', '.join(FAMILIES)}; got {name!r}.{suggest(name, FAMILIES)}"
        )
    entry = FAMILIES[name]
    module_name, class_name = entry.location.split(".")
    family_class = getattr(import_module(f".{module_name}", __name__), class_name)
    values = {option: options.get(option, DEFAULTS[option]) for option in entry.options}
    return family_class.from_options(**values)
