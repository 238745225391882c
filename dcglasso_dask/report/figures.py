"""The plots of a page, as images that are part of it."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..internals import ignoring_warnings
from ..parallel.locks import SETTINGS_LOCK
from .effects import Effects
from .plots import canvas, plot_coefficients, plot_criterion, plot_path, plot_votes
from .plots.effect import draw_effect
from .summary import is_sharded, labels, strongest_first

if TYPE_CHECKING:
    from ..terms import Encoding

MAX_EFFECTS = 8
# Text stays text, so that the browser finds a font for any script. The salt fixes the ids.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dcglasso", "savefig.dpi": 150}


@dataclass(frozen=True)
class Picture:
    source: str  # a data URL
    title: str
    caption: str


def fit_figures(result: xr.Dataset) -> list[Picture]:
    """Those of the four plots of the whole fit that apply to it."""
    sharded = is_sharded(result)
    plots: list[tuple[Callable[..., Axes], bool, str]] = [
        (plot_votes, sharded, "A coloured cell is one shard's vote for one group."),
        (
            plot_coefficients,
            bool(result["selected"].any()),
            "What one standard deviation of a column adds to the linear predictor.",
        ),
        (
            plot_path,
            sharded or result.attrs["alpha"] > 0,
            "Groups enter as the penalty weakens. The dashed line marks the chosen alpha.",
        ),
        (plot_criterion, result.attrs["criterion"] != "none", "Lower is better."),
    ]
    return [_picture(partial(plot, result), caption) for plot, applies, caption in plots if applies]


def effect_figures(result: xr.Dataset, encoding: Encoding) -> list[Picture]:
    """The effects of the columns behind the strongest groups."""
    effects, names = Effects(result, encoding), labels(result)
    shown: dict[frozenset[str], list[str]] = {}
    for group in strongest_first(result):
        columns = effects.columns_of(names[group])
        if effects.can_show(columns):
            shown.setdefault(frozenset(columns), columns)
        if len(shown) == MAX_EFFECTS:
            break
    return [_picture(partial(draw_effect, effects, columns)) for columns in shown.values()]


def _picture(draw: Callable[[Axes], Axes], caption: str = "") -> Picture:
    # Without pyplot, so that no window opens and a notebook shows nothing.
    with SETTINGS_LOCK, style.context(["default", _STYLE]), ignoring_warnings("Glyph .* missing"):
        figure = Figure(figsize=canvas.SIZE, layout="constrained")
        title = draw(figure.subplots()).get_title()
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(source, title, caption)
