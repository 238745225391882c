"""A term's fitted effect: a curve, a dot for each level, a curve for each level, or a map."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...errors import InputError, suggest
from ...families import get_family
from ..effects import Effects, Grid
from ..summary import find_group, labels
from . import canvas
from .coefficients import draw_cells, draw_dots, name_cells, plot_coefficients, shard_coef

if TYPE_CHECKING:
    from ...terms import Encoding

_MAX_SHARD_CURVES = 50


def plot_effect(
    result: xr.Dataset,
    encoding: Encoding | None,
    term: Hashable,
    ax: Axes | None = None,
    output: Hashable | None = None,
) -> Axes:
    if output is not None:
        outputs = result["output"].values.tolist() if "output" in result.dims else []
        if output not in outputs:
            raise InputError(f"The model has no output {output!r}.{suggest(output, outputs)}")
        result = result.isel(output=outputs.index(output))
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
    coef, by_shard = np.atleast_2d(result["coef"].values), shard_coef(result)
    if "output" in result.dims:  # The outputs are drawn as the levels of a second column are.
        effect, spread = effects.on(grids, coef).T, None
        names = [*map(str, result["output"].values.tolist())]
        grids.append(Grid("", np.arange(len(names)), names))
    else:
        if by_shard is not None and len(grids) == 1:
            coef = np.vstack([coef, np.where(np.isnan(by_shard), coef, by_shard)])
        values = effects.on(grids, coef)
        effect, spread = values[0], values[1:] if len(values) > 1 else None

    title = f"Effect of {' and '.join(canvas.short(column, 30) for column in columns)}"
    if any(grid.n_omitted for grid in grids):
        title += ", for the commonest levels"
    ax = canvas.axes(ax, title)
    target = effects.encoding.spec.target or "y"
    if "output" in result.coords:
        target = "each output" if "output" in result.dims else result["output"].item()
    scale_name = get_family(result.attrs["family"]).scale_name
    scale = f"change in {scale_name.format(canvas.short(target, 24))}"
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
    across, down = grids
    draw_cells(ax, places[0], places[1], effect, scale)
    ax.set_xlabel(canvas.short(across.column), **canvas.LITERAL)
    ax.set_ylabel(canvas.short(down.column), **canvas.LITERAL)
    name_cells(ax, across.levels, down.levels)
