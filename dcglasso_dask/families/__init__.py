"""The response distributions, one a file."""

from typing import Any

from ..errors import InputError, suggest
from .base import Family
from .binomial import Binomial, Shares
from .cox import Cox
from .gamma import Gamma
from .gaussian import Gaussian
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .tweedie import Tweedie

_KINDS = Gaussian, Binomial, Poisson, Gamma, Tweedie, NegativeBinomial, Multinomial, Cox
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in _KINDS}
# Those whose response is one number, and whose prediction is its mean.
GLM_FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "tweedie", "negative_binomial")
# The parameters that only some families have, and those families.
FAMILIES_WITH = {
    "power": ("tweedie",),
    "theta": ("negative_binomial",),
    "ties": ("cox",),
    "exposure_as": ("tweedie", "gamma"),
}
DEFAULTS: dict[str, Any] = {"power": 1.5, "theta": "auto", "ties": "efron", "exposure_as": "offset"}


def get_family(name: str, **options: Any) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"family must be one of {', '.join(FAMILIES)}; got {name!r}.{suggest(name, FAMILIES)}"
        )
    power, theta, ties, exposure_as = (DEFAULTS | options).values()
    counts = NegativeBinomial() if theta == "auto" else NegativeBinomial(float(theta), False)
    amounts = Tweedie(float(power), exposure_as), Gamma(exposure_as=exposure_as)
    configured = {family.name: family for family in (*amounts, counts, Cox(ties))}
    return configured.get(name, FAMILIES[name])


def for_means(family: Family) -> Family:
    """The family for a response that is a number, and not a label."""
    return Shares() if isinstance(family, Binomial) else family
