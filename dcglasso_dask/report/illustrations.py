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
from .experience import experience_texts, members_of_sets
from .groups import is_additive, is_sharded
from .plots import canvas, plot_coefficients, plot_criterion, plot_path, plot_votes
from .plots.canvas import MAX_NAMES
from .plots.effect import draw_effect, drawable, has_curves
from .plots.quality import draw_calibration, draw_lift
from .plots.studies import draw_survival_calibration
from .studies import Finding
from .summary import ModelSummary, label_texts
from .tables import RankedTerm

# In inches, such that the labels can still be read at the width of a phone.
SMALL = (4.8, 3.2)
_MOST_STUDY_PLOTS = 4
# Text stays text, so that the browser finds a font for any script. The salt fixes the ids.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dcglasso", "savefig.dpi": 150}
# Matplotlib only measures the text. It would warn of each letter that its fonts lack, unless its
# font of placeholders is asked for by name.
_PLACEHOLDERS = "Last Resort High-Efficiency"
if _PLACEHOLDERS in font_manager.fontManager.get_font_names():
    _STYLE["font.family"] = ["sans-serif", _PLACEHOLDERS]


@dataclass(frozen=True)
class Picture:
    """A plot as an SVG image that a page embeds."""

    source: str  # a data URL
    title: str
    caption: str


def fit_figures(result: xr.Dataset) -> list[Picture]:
    """Draw the votes, coefficients, path and criterion, as far as they apply to the fit."""
    if is_additive(result):
        return []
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
    return [picture(partial(plot, result), caption) for plot, applies, caption in plots if applies]


def quality_figures(summary: ModelSummary) -> list[Picture]:
    """Draw the held-out lift, and a classifier's calibration, if the evaluation has bands."""
    evaluation = summary.evaluation
    if evaluation is None or "band" not in evaluation.dims:
        return []
    lift = partial(draw_lift, evaluation, summary.mean_name)
    figures = [picture(lift, "A good model's bars rise steeply, and meet its dots.", SMALL)]
    if summary.classes:
        caption = "On the dotted line, things happen as often as predicted."
        figures.append(picture(partial(draw_calibration, evaluation), caption, SMALL))
    return figures


def study_figures(summary: ModelSummary, finding: Finding) -> list[Picture]:
    """Draw a finding's plot, for each of its leading groups if it has any."""
    model: Any = summary.model
    if finding.plot == "calibration":
        caption = "On the dotted line, rows survive as often as predicted."
        return [picture(partial(draw_survival_calibration, model.evaluation_), caption, SMALL)]
    groups = finding.groups[:_MOST_STUDY_PLOTS]
    if finding.plot == "forest":
        return [picture(partial(model.plot_forest, group), size=(5.6, 4)) for group in groups]
    return [picture(partial(model.plot_hazards, group), size=SMALL) for group in groups]


def effect_figure(summary: ModelSummary, name: str, effect: Effect) -> Picture:
    """Draw the effect of the term called ``name``."""

    def draw(ax: Axes) -> Axes:
        scale = canvas.short(
            f"{'ratio of' if summary.as_ratio else 'change in'} {summary.quantity}", 44
        )
        draw_effect(canvas.axes(ax, ""), effect, scale, summary.outputs, as_ratio=summary.as_ratio)
        return ax

    n_names = max(len(grid.levels or ()) for grid in effect.grids) + len(summary.outputs or ())
    size = SMALL[0], max(SMALL[1], 1.4 + 0.11 * n_names)
    drawn = picture(draw, size=(2 * size[0], 2 * SMALL[1]) if len(effect.grids) > 2 else size)
    is_map = len(effect.grids) > 1 and not has_curves(effect.grids)
    caption = (
        "The model's effects. A hatched cell has no rows, and a faded one few." if is_map else ""
    )
    return replace(drawn, title=f"Effect of {name}", caption=caption)


def picture(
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


# The most terms that get a section, and the most outputs that get a column in its table.
MOST_TERMS = 12
_MOST_OUTPUTS = 4
# A numeric variable with no more values than this is listed like a factor, without a plot.
_FEW_POINTS = 4


def term_sections(summary: ModelSummary) -> list[dict[str, Any]]:
    """Return what ``page.html`` shows of each leading term: a sentence, a plot and a table."""
    shown = [term for term in summary.terms if term.variables]
    shown = [term for term in shown if not (summary.outputs and len(term.variables) > 1)]
    return [_section(summary, term) for term in shown[:MOST_TERMS]]


def _section(summary: ModelSummary, term: RankedTerm) -> dict[str, Any]:
    assert summary.effects is not None
    effect = summary.effects.of(term.variables, summary.refit)
    grid = effect.grids[0]
    is_pair = len(effect.grids) > 1
    listed = None
    if not is_pair and len(summary.outputs or ()) <= _MOST_OUTPUTS:
        listed = summary.at_quantiles(effect).commonest(MAX_NAMES)
    is_short = bool(grid.levels) or (
        len(grid.values) <= _FEW_POINTS and np.isfinite(grid.rows).all()
    )
    if listed and is_short:
        listed = effect.commonest(MAX_NAMES)
    plotted = listed is None or not is_short
    reference = (
        label_texts(axis.labels)[at]
        for axis, at in zip(effect.grids, effect.reference, strict=True)
    )
    sentence = summary.effect_sentence(listed) if listed and not summary.outputs else ""
    return {
        "term": term,
        "sentence": sentence or f"Against {' and '.join(reference)}.",
        "is_pair": is_pair,
        "is_wide": len(effect.grids) > 2,
        "is_averaged": not is_pair
        and any(
            len(other.variables) > 1 and grid.variable in other.variables for other in summary.terms
        ),
        "figure": effect_figure(summary, str(term.name), drawable(effect)) if plotted else None,
        "has_rows": is_short,
        "n_omitted": max(len(axis.levels or ()) - MAX_NAMES for axis in effect.grids),
        "sets": [] if is_pair else members_of_sets(summary, grid.variable),
        "experience": {} if is_pair else experience_texts(summary, grid.variable),
        "has_levels": bool(grid.levels),
        **(_table(summary, listed) if listed else {"lines": [], "reasons": []}),
    }


def _table(summary: ModelSummary, effect: Effect) -> dict[str, Any]:
    """Lay out one variable's effect as a forest plot. Places are percentages of its width."""
    grid = effect.grids[0]
    values, (checks, low, high) = effect.fitted, effect.checked
    # One wild interval must not squeeze the others, so bars may run off their scale.
    widths = np.nan_to_num(high - low)
    tame = widths <= 3 * np.median(widths) + 1e-12
    ends = np.nan_to_num(np.concatenate([[0], low[tame], high[tame], values.ravel()]))
    least, span = ends.min() - 0.04 * np.ptp(ends), 1.08 * np.ptp(ends) or 1.0

    def place(value: float) -> float:
        return round(float(np.clip(100 * (value - least) / span, 0, 100)), 1)

    def cell(output: int, at: int) -> dict[str, Any]:
        known = np.isfinite(checks[output, at])
        sure = low[output, at] > 0 or high[output, at] < 0
        interval = (
            f"{summary.effect_text(low[output, at])} to {summary.effect_text(high[output, at])}"
            if known
            else ""
        )
        return {
            "value": summary.effect_text(values[output, at]),
            "interval": "reference" if at == effect.reference[0] else interval,
            "check": summary.effect_text(checks[output, at]),
            "dot": place(values[output, at]),
            "span": [place(end[output, at]) for end in (low, high)] if known else None,
            "sure": bool(sure),
        }

    lines = [
        {
            "name": label,
            "cells": [cell(output, at) for output in range(len(values))],
            "rows": int(np.nan_to_num(grid.rows[at])),
            "share": round(100 * grid.rows[at] / max(grid.rows.max(), 1), 1),
        }
        for at, label in enumerate(label_texts(grid.labels))
    ]
    reasons = sorted({*effect.refit[3].ravel()} - {""}) if effect.refit else []
    if grid.levels and not _are_ordered(grid.levels):
        lines = [lines[at] for at in np.argsort(-effect.fitted[0], kind="stable")]
    scale = [summary.effect_text(least), summary.effect_text(least + span)]
    return {"lines": lines, "zero": place(0.0), "ends": scale, "reasons": reasons}


def _are_ordered(levels: list[str]) -> bool:
    """Whether levels look like numbers, bins, weekdays or booleans, and so keep their order."""
    return any(map(str.isdigit, levels[0])) or levels[0] in (*WEEKDAYS, "False")
