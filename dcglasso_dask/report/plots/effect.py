"""A term's fitted effect: a curve, a dot for each level, a curve for each level, or a map."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from ...errors import InputError, suggest
from ..effects import Effects, Grid
from ..summary import find_group, labels
from . import canvas
from .coefficients import draw_dots, plot_coefficients, shard_coef

if TYPE_CHECKING:
    from ...terms import Encoding

_SCALES = {"gaussian": "", "binomial": "the log-odds of ", "poisson": "the log of the mean "}
_MAX_SHARD_CURVES = 50


def plot_effect(
    result: xr.Dataset, encoding: Encoding | None, term: Hashable, ax: Axes | None = None
) -> Axes:
    if not isinstance(term, Hashable) or isinstance(term, Axes):
        raise InputError(f'term must be one name, such as "age" or "age:sex"; got {term!r}.')
    if encoding is not None:
        effects = Effects(result, encoding)
        columns = effects.columns_of(term)
        if not columns:
            hint = suggest(term, [*encoding.input_columns, *labels(result)])
            raise InputError(f"The model has no column, pair of columns or group {term!r}.{hint}")
        if effects.can_show(columns):
            return draw_effect(effects, columns, ax)
    group = labels(result)[find_group(result, term)]
    ax = plot_coefficients(result, ax, groups=[group])
    return canvas.axes(ax, f"{ax.get_title()} of {canvas.short(group)}")


def draw_effect(effects: Effects, columns: list[str], ax: Axes | None) -> Axes:
    result = effects.result
    # A numeric column goes along the horizontal axis.
    grids = sorted(map(effects.grid, columns), key=lambda grid: grid.levels is not None)
    coef, by_shard = result["coef"].values[None], shard_coef(result)
    if by_shard is not None and len(grids) == 1:
        coef = np.vstack([coef, np.where(np.isnan(by_shard), coef, by_shard)])
    values = effects.on(grids, coef)
    effect, spread = values[0], values[1:] if len(values) > 1 else None

    title = f"Effect of {' and '.join(canvas.short(column, 30) for column in columns)}"
    if any(grid.n_omitted for grid in grids):
        title += ", for the commonest levels"
    ax = canvas.axes(ax, title)
    target = canvas.short(effects.encoding.spec.target or "y", 24)
    scale = f"change in {_SCALES[result.attrs['family']]}{target}"
    first, last = grids[0], grids[-1]
    if len(grids) == 1 and first.levels:
        draw_dots(ax, first.levels, effect, spread)
        ax.set_xlabel(scale, **canvas.LITERAL)
    elif len(grids) == 1 or (not first.levels and len(last.values) <= len(canvas.PALETTE)):
        _draw_curves(ax, grids, effect, spread)
        ax.set_ylabel(scale, **canvas.LITERAL)
    else:
        _draw_map(ax, grids, effect, scale)
    if not effect.any():
        canvas.remark(ax, "No selected group uses it.")
    return ax


def _draw_curves(
    ax: Axes, grids: list[Grid], effect: np.ndarray, spread: np.ndarray | None
) -> None:
    x, levels = grids[0].values, grids[-1].levels
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set_xlabel(canvas.short(grids[0].column), **canvas.LITERAL)
    lines = ax.plot(x, effect, zorder=3)
    for line, colour in zip(lines, canvas.PALETTE, strict=False):
        line.set_color(colour)
    if levels:
        keys = zip(lines, map(canvas.short, levels), strict=True)
        canvas.legend(ax, keys, title=canvas.short(grids[-1].column))
    elif spread is not None:
        thin = ax.plot(x, spread[:_MAX_SHARD_CURVES].T, color=canvas.ORANGE, lw=0.6, alpha=0.6)
        canvas.legend(ax, [(lines[0], "average"), (thin[0], "one shard")])


def _draw_map(ax: Axes, grids: list[Grid], effect: np.ndarray, scale: str) -> None:
    places = [np.arange(len(grid.values)) if grid.levels else grid.values for grid in grids]
    colours = CenteredNorm(halfrange=np.abs(effect).max() or 1.0)
    mesh = ax.pcolormesh(*places, effect.T, cmap="RdBu_r", norm=colours, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax).set_label(scale, **canvas.LITERAL)
    across, down = grids
    ax.set_xlabel(canvas.short(across.column), **canvas.LITERAL)
    ax.set_ylabel(canvas.short(down.column), **canvas.LITERAL)
    if across.levels:
        crowded = len(across.levels) * max(map(len, across.levels)) > 50
        canvas.name_ticks(ax.xaxis, across.levels, rotation=90 if crowded else 0)
    if down.levels:
        canvas.name_ticks(ax.yaxis, down.levels)
        ax.yaxis.set_inverted(True)
