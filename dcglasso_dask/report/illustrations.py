"""The parts of a page that need Matplotlib: its plots, and its section on each term."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..parallel.threads import SETTINGS_LOCK
from ..terms.transforms import WEEKDAYS
from .effects import Effect
from .groups import is_sharded
from .plots import canvas, plot_coefficients, plot_criterion, plot_path, plot_votes
from .plots.canvas import MAX_NAMES
from .plots.effect import draw_effect, drawable, has_curves
from .plots.quality import draw_calibration, draw_lift
from .summary import ModelSummary, label_texts
from .tables import RankedTerm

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


def quality_figures(story: ModelSummary) -> list[Picture]:
    evaluation = story.evaluation
    if evaluation is None or "band" not in evaluation.dims:
        return []
    lift = partial(draw_lift, evaluation, story.mean_name)
    figures = [_picture(lift, "A good model's bars rise steeply, and meet its dots.", _SMALL)]
    if story.classes:
        caption = "On the dotted line, things happen as often as predicted."
        figures.append(_picture(partial(draw_calibration, evaluation), caption, _SMALL))
    return figures


def effect_figure(story: ModelSummary, name: str, effect: Effect) -> Picture:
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


MOST_TERMS, _MOST_OUTPUTS = 12, 4
# A number with no more values than this is listed as levels are.
_FEW_POINTS = 4


def term_sections(story: ModelSummary) -> list[dict[str, Any]]:
    shown = [term for term in story.terms if term.variables]
    shown = [term for term in shown if not (story.outputs and term.variables[1:])]
    return [_section(story, term) for term in shown[:MOST_TERMS]]


def _section(story: ModelSummary, term: RankedTerm) -> dict[str, Any]:
    assert story.effects is not None
    effect = story.effects.of(term.variables, story.inference)
    grid, is_pair = effect.grids[0], len(effect.grids) > 1
    listed = None
    if not is_pair and len(story.outputs or ()) <= _MOST_OUTPUTS:
        listed = story.points(effect).commonest(MAX_NAMES)
    is_short = bool(grid.levels) or (
        len(grid.values) <= _FEW_POINTS and np.isfinite(grid.rows).all()
    )
    if listed and is_short:
        listed = effect.commonest(MAX_NAMES)
    plotted = listed is None or not is_short
    reference = (
        label_texts(own.labels)[at] for own, at in zip(effect.grids, effect.reference, strict=True)
    )
    reading = story.reading(listed) if listed and not story.outputs else ""
    return {
        "term": term,
        "reading": reading or f"Against {' and '.join(reference)}.",
        "is_pair": is_pair,
        "is_averaged": not is_pair
        and any(own.variables[1:] and grid.variable in own.variables for own in story.terms),
        "figure": effect_figure(story, str(term.name), drawable(effect)) if plotted else None,
        "has_rows": is_short,
        "n_omitted": max(len(own.levels or ()) - MAX_NAMES for own in effect.grids),
        **(_table(story, listed) if listed else {"lines": [], "reasons": []}),
    }


def _table(story: ModelSummary, effect: Effect) -> dict[str, Any]:
    grid, (values, low, high) = effect.grids[0], effect.shown
    # One wild interval must not squeeze the others, so bars may run off their scale.
    widths = np.nan_to_num(high - low)
    tame = widths <= 3 * np.median(widths) + 1e-12
    ends = np.nan_to_num(np.concatenate([[0], low[tame], high[tame], values.ravel()]))
    least, span = ends.min() - 0.04 * np.ptp(ends), 1.08 * np.ptp(ends) or 1.0

    def place(value: float) -> float:
        return round(float(np.clip(100 * (value - least) / span, 0, 100)), 1)

    def cell(k: int, at: int) -> dict[str, Any]:
        known, sure = np.isfinite(values[k, at]), low[k, at] > 0 or high[k, at] < 0
        interval = f"{story.value(low[k, at])} to {story.value(high[k, at])}" if known else ""
        return {
            "value": story.value(values[k, at]),
            "interval": "reference" if at == effect.reference[0] else interval,
            "fitted": story.value(effect.fitted[k, at]),
            "places": [place(own[k, at]) for own in (low, values, high)] if known else None,
            "sure": bool(sure),
        }

    lines = [
        {
            "name": label,
            "cells": [cell(k, at) for k in range(len(values))],
            "rows": int(np.nan_to_num(grid.rows[at])),
            "share": round(100 * grid.rows[at] / max(grid.rows.max(), 1), 1),
        }
        for at, label in enumerate(label_texts(grid.labels))
    ]
    reasons = sorted({*effect.refit[3].ravel()} - {""}) if effect.refit else []
    if grid.levels and not _are_ordered(grid.levels):
        lines = [lines[at] for at in np.argsort(-effect.fitted[0], kind="stable")]
    scale = [story.value(least), story.value(least + span)]
    return {"lines": lines, "zero": place(0.0), "ends": scale, "reasons": reasons}


def _are_ordered(levels: list[str]) -> bool:
    return any(map(str.isdigit, levels[0])) or levels[0] in (*WEEKDAYS, "False")
