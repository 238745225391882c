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
# The families' own parameters.
FAMILY_OF = {"power": "tweedie", "theta": "negative_binomial", "ties": "cox"}
DEFAULTS: dict[str, Any] = {"power": 1.5, "theta": "auto", "ties": "efron"}


def get_family(name: str, **options: Any) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"family must be one of {', '.join(FAMILIES)}; got {name!r}.{suggest(name, FAMILIES)}"
        )
    power, theta, ties = (DEFAULTS | options).values()
    counts = NegativeBinomial() if theta == "auto" else NegativeBinomial(float(theta), False)
    configured = {own.name: own for own in (Tweedie(float(power)), counts, Cox(ties))}
    return configured.get(name, FAMILIES[name])


def for_means(family: Family) -> Family:
    """The family for a response that is a number, and not a label."""
    return Shares() if isinstance(family, Binomial) else family
