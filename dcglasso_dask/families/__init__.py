"""The response distributions, one a file."""

from ..errors import InputError, suggest
from .base import Family
from .binomial import Binomial
from .gaussian import Gaussian
from .poisson import Poisson

FAMILIES: dict[str, Family] = {kind.name: kind() for kind in (Gaussian, Binomial, Poisson)}


def get_family(name: str) -> Family:
    if name not in FAMILIES:
        raise InputError(
            f"family must be one of {', '.join(FAMILIES)}; got {name!r}.{suggest(name, FAMILIES)}"
        )
    return FAMILIES[name]
