"""The words in which a report speaks of each family."""

from typing import NamedTuple

import xarray as xr

from ..families import get_family


class Wording(NamedTuple):
    """A family's phrases. In each, ``{}`` stands for the name of the response."""

    # What the linear predictor measures.
    scale: str = "{}"
    # What the exponential of an effect multiplies. If this is empty, effects are not ratios.
    ratio: str = ""
    deviance: str = "mean deviance"
    # What the model predicts, if that is not the response. Here ``{}`` stands for the event.
    predicts: str = ""


_LOG_LINK = Wording("the log of the mean {}", "the expected {}")
_BY_FAMILY = {
    "gaussian": Wording(deviance="mean squared error"),
    "binomial": Wording("the log-odds of {}", "the odds of {}"),
    "multinomial": Wording("the softmax score of {}"),
    "cox": Wording("the log of the hazard", "the hazard", "partial deviance", "the hazard of {}"),
}


def wording_of(result: xr.Dataset) -> Wording:
    """Return the words for a result's family. One that is not listed gets those of its link."""
    name = result.attrs["family"]
    return _BY_FAMILY.get(name, _LOG_LINK if get_family(name).takes_exposure else Wording())
