"""The page's section on each term: a sentence, a plot, and a table with its intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..terms.sources import WEEKDAYS
from .effects import Effect
from .figures import effect_figure
from .importance import Term
from .plots.canvas import MAX_NAMES
from .plots.effect import drawable
from .story import Story, label_texts

MOST_TERMS, _MOST_OUTPUTS = 12, 4
# A number with no more values than this is listed as levels are.
_FEW_POINTS = 4


def term_sections(story: Story) -> list[dict[str, Any]]:
    shown = [term for term in story.terms if term.variables]
    shown = [term for term in shown if not (story.outputs and term.variables[1:])]
    return [_section(story, term) for term in shown[:MOST_TERMS]]


def _section(story: Story, term: Term) -> dict[str, Any]:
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


def _table(story: Story, effect: Effect) -> dict[str, Any]:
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
