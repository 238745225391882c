"""The plots of a page, as images that are part of it."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..parallel.locks import SETTINGS_LOCK
from .effects import Effect
from .plots import canvas, plot_coefficients, plot_criterion, plot_path, plot_votes
from .plots.effect import draw_effect, has_curves
from .plots.quality import draw_calibration, draw_lift
from .story import Story
from .summary import is_sharded

# In inches, such that the labels can still be read at the width of a phone.
_SMALL = (4.8, 3.2)
# Text stays text, so that the browser finds a font for any script. The salt fixes the ids.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dcglasso", "savefig.dpi": 150}
# Matplotlib only measures the text. It would warn of each letter that its fonts lack, unless its
# font of placeholders is asked for by name.
_PLACEHOLDERS = "Last Resort High-Efficiency"
if _PLACEHOLDERS in font_manager.fontManager.get_font_names():
    _STYLE["font.family"] = ["sans-serif", _PLACEHOLDERS]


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


def quality_figures(story: Story) -> list[Picture]:
    evaluation = story.evaluation
    if evaluation is None or "band" not in evaluation.dims:
        return []
    lift = partial(draw_lift, evaluation, story.mean_name)
    figures = [_picture(lift, "A good model's bars rise steeply, and meet its dots.", _SMALL)]
    if story.classes:
        caption = "On the dotted line, things happen as often as predicted."
        figures.append(_picture(partial(draw_calibration, evaluation), caption, _SMALL))
    return figures


def effect_figure(story: Story, name: str, effect: Effect) -> Picture:
    def draw(ax: Axes) -> Axes:
        scale = canvas.short(
            f"{'ratio of' if story.as_ratio else 'change in'} {story.quantity}", 44
        )
        draw_effect(canvas.axes(ax, ""), effect, scale, story.outputs, as_ratio=story.as_ratio)
        return ax

    n_names = max(len(grid.levels or ()) for grid in effect.grids) + len(story.outputs or ())
    picture = _picture(draw, size=(_SMALL[0], max(_SMALL[1], 1.4 + 0.11 * n_names)))
    is_map = len(effect.grids) > 1 and not has_curves(effect.grids)
    caption = "The model's effects. A hatched cell has no rows." * is_map
    return replace(picture, title=f"Effect of {name}", caption=caption)


def _picture(
    draw: Callable[[Axes], Axes], caption: str = "", size: tuple[float, float] = canvas.SIZE
) -> Picture:
    # Without pyplot, so that no window opens and a notebook shows nothing.
    with SETTINGS_LOCK, style.context(["default", _STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        title = draw(figure.subplots()).get_title()
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(source, title, caption)
