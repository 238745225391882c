"""A term's effect: a curve, a dot for each level, a curve for each level, or a map."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, to_rgba
from scipy.ndimage import uniform_filter

from ...errors import InputError, suggest
from ...terms.grids import Grid, midpoints
from ..additive import effects_of
from ..effects import Effect, Effects
from ..groups import find_group, labels, output_names
from ..summary import label_texts
from ..wording import wording_of
from . import canvas
from .coefficients import (
    add_colour_bar,
    draw_cells,
    draw_dots,
    name_cells,
    plot_coefficients,
    shard_coef,
)

if TYPE_CHECKING:
    from ...terms import Encoding

_MAX_SHARD_CURVES = 50
# A curve is at full strength where it has this many rows nearby, and this share of all of them.
_ENOUGH_ROWS, _ENOUGH_SHARE = 20, 0.001
_FAINTEST = 0.15
_HISTOGRAM_HEIGHT = 0.16
# A cell of a heat map is at full strength with this many rows.
_ENOUGH_IN_A_CELL = 3
_FAINTEST_CELL = 0.3
# The most panels that the third variable of an interaction gets.
_MOST_PANELS = 4


def plot_effect(
    result: xr.Dataset,
    encoding: Encoding | None,
    term: Hashable,
    ax: Axes | None = None,
    output: Hashable | None = None,
) -> Axes:
    """Plot what a term adds to the linear predictor, relative to its average over the rows.

    Parameters
    ----------
    result : xarray.Dataset
    encoding : Encoding or None
        Without one, or for a term that has no grid, the group's coefficients are plotted.
    term : hashable
        The name of a variable, an interaction or a group.
    ax : Axes, optional
    output : hashable, optional
        The one class or response to show, of a model with several.
    """
    if output is not None:
        outputs = result["output"].values.tolist() if "output" in result.dims else []
        if output not in outputs:
            raise InputError(f"The model has no output {output!r}.{suggest(output, outputs)}")
        result = result.isel(output=outputs.index(output))
    if not isinstance(term, Hashable) or isinstance(term, Axes):
        raise InputError(f'term must be one name, such as "age" or "age:sex"; got {term!r}.')
    if encoding is not None:
        effects = effects_of(result, encoding)
        variables = effects.variables_of(term)
        if effects.can_show(variables) and not (len(variables) > 1 and "output" in result.dims):
            return _against_the_average(effects, variables, ax)
    group = labels(result)[find_group(result, term)]
    ax = plot_coefficients(result, ax, groups=[group])
    return canvas.axes(ax, f"{ax.get_title()} of {canvas.short(group)}")


def _against_the_average(effects: Effects, variables: list[str], ax: Axes | None) -> Axes:
    result, whole = effects.result, effects.of(variables)
    effect = drawable(whole)
    coef = effects.coef
    by_shard = shard_coef(result)
    if by_shard is not None and len(coef) == len(variables) == 1:
        coef = np.vstack(
            [coef, np.where(np.isnan(by_shard), coef, by_shard).reshape(-1, coef.size)]
        )
    values = (effects.features(effect.grids) @ coef.T - effects.average(variables, coef)).T
    fitted, spread = np.split(values.reshape(-1, *effect.rows.shape), [len(effects.coef)])

    title = f"Effect of {' and '.join(canvas.short(name, 30) for name in variables)}"
    cut = any(len(grid.levels or ()) > canvas.MAX_NAMES for grid in whole.grids)
    ax = canvas.axes(ax, f"{title}, for the commonest levels" if cut else title)
    target = effects.encoding.spec.target or "y"
    outputs = output_names(result)
    if outputs:
        target = "each output"
    elif "output" in result.coords:
        target = result["output"].item()
    scale = wording_of(result).scale.format(canvas.short(target, 24))
    band = effect.band and tuple(end + fitted - effect.fitted for end in effect.band)
    draw_effect(
        ax, replace(effect, fitted=fitted, band=band), f"change in {scale}", outputs, spread
    )
    if not fitted.any():
        canvas.remark(ax, "No selected group uses it.")
    return ax


def drawable(effect: Effect) -> Effect:
    """Keep the commonest levels of an effect, and drop a numeric variable's missing value."""
    for axis, grid in enumerate(effect.grids):
        if not grid.levels:
            effect = effect.take(axis, np.flatnonzero(~np.isnan(grid.values)))
    return effect.commonest(canvas.MAX_NAMES)


def _with_few_values_as_levels(grids: list[Grid]) -> list[Grid]:
    """Of two numbers, treat one of few values as a factor, so that each value gets a curve."""
    fewest = min(grids, key=lambda grid: len(grid.values))
    if (
        len(grids) != 2
        or any(grid.levels for grid in grids)
        or len(fewest.values) > len(canvas.PALETTE)
    ):
        return grids
    return [
        replace(grid, levels=label_texts(grid.labels)) if grid is fewest else grid for grid in grids
    ]


def _draw_panels(ax: Axes, effect: Effect, scale: str, as_ratio: bool) -> None:
    """Draw an effect of three variables, with a panel for some values of the one with fewest."""
    axis = min(range(3), key=lambda k: len(effect.grids[k].values))
    grid = effect.grids[axis]
    places = np.arange(len(grid.values))
    if len(places) > _MOST_PANELS and grid.levels:
        places = np.sort(np.argsort(-grid.rows, kind="stable")[:_MOST_PANELS])
    elif len(places) > _MOST_PANELS:
        shares = (np.arange(_MOST_PANELS) + 0.5) / _MOST_PANELS
        places = np.unique(np.searchsorted(np.cumsum(grid.rows) / grid.rows.sum(), shares))
    others = [other for other in effect.grids if other is not grid]
    n_across, n_down = min(len(places), 2), -(-len(places) // 2)
    is_map = not has_curves(others)
    width = 0.86 if is_map else 1.0  # The rest is for the colour bar.
    ax.set_axis_off()
    panels = []
    for number, place in enumerate(places):
        down, across = divmod(number, 2)
        corner = width * (across + 0.12) / n_across, 1 - (down + 0.86) / n_down
        panel = ax.inset_axes((*corner, width * 0.84 / n_across, 0.74 / n_down))
        title = f"{canvas.short(grid.variable)} = {canvas.short(label_texts(grid.labels)[place])}"
        fitted, rows = effect.fitted.take(place, axis + 1), effect.rows.take(place, axis)
        shown = Effect(others, rows, (0, 0), fitted, band=(fitted, fitted))
        draw_effect(canvas.axes(panel, title), shown, scale, as_ratio=as_ratio, has_key=False)
        panel.set_ylabel("" if across else panel.get_ylabel(), **canvas.LITERAL)
        panel.set_xlabel(panel.get_xlabel() if down == n_down - 1 else "", **canvas.LITERAL)
        if number and (legend := panel.get_legend()):
            legend.remove()
        panels.append(panel)
    # The panels share one scale.
    if not is_map:
        limits = [panel.get_ylim() for panel in panels]
        for panel in panels:
            panel.set_ylim(np.min(limits), np.max(limits))
        return
    meshes = [panel.collections[0] for panel in panels]
    colours = CenteredNorm(halfrange=max(mesh.get_clim()[1] for mesh in meshes))
    for mesh in meshes:
        mesh.set_norm(colours)
    add_colour_bar(ax, meshes[0], scale, as_ratio, ax.inset_axes((0.89, 0.1, 0.025, 0.8)))


def draw_effect(
    ax: Axes,
    effect: Effect,
    scale: str,
    outputs: list[str] | None = None,
    spread: np.ndarray | None = None,
    as_ratio: bool = False,
    has_key: bool = True,
) -> None:
    """Draw an effect as dots, curves or a heat map, or one of three variables as several of those.

    Parameters
    ----------
    ax : Axes
    effect : Effect
        Curves show its band or the interval of its refit, if it has one.
    scale : str
        The label of the effect's axis.
    outputs : list of str, optional
        The names of the outputs, if there are several.
    spread : ndarray of shape (n_shards, n_points), optional
        Each shard's effect.
    as_ratio : bool
        Label the axis of curves or of a heat map with the exponential of the effect.
    has_key : bool
        Whether a heat map gets a colour bar.
    """
    if len(effect.grids) > 2:
        _draw_panels(ax, effect, scale, as_ratio)
        return
    grids, rows = _with_few_values_as_levels(effect.grids), effect.rows
    # The four layers are the estimate that has an interval, its two ends, and the model's effect.
    layers = np.array([*effect.checked, effect.fitted])
    if outputs:  # Outputs are drawn like the levels of a second variable.
        grids = [*grids, Grid("", np.arange(len(outputs)), np.ones(len(outputs)), 0, outputs)]
        layers, rows = layers.swapaxes(1, 2), rows[:, None].repeat(len(outputs), axis=1)
    else:
        layers = layers[:, 0]
    if grids[0].levels and not grids[-1].levels:  # A number goes along the horizontal axis.
        grids, layers, rows = grids[::-1], layers.swapaxes(1, 2), rows.T
    first, last = grids[0], grids[-1]
    spread = spread if spread is not None and len(spread) else None
    if len(grids) == 1 and first.levels:
        draw_dots(ax, first.levels, layers[3], spread, layers[1:3] if effect.band else None)
        ax.set_xlabel(scale, **canvas.LITERAL)
    elif len(grids) == 1 or has_curves(grids):
        columns = layers.reshape(len(layers), len(rows), -1)
        _draw_curves(ax, grids, columns, rows.reshape(len(rows), -1), effect, spread)
        ax.set_ylabel(scale, **canvas.LITERAL)
        if as_ratio:
            canvas.ratio_ticks(ax.yaxis)
    else:
        places = [*map(_cell_edges, grids)]
        nearby = np.nan_to_num(rows, nan=_ENOUGH_IN_A_CELL)
        if outputs:
            nearby = _ENOUGH_IN_A_CELL * np.sign(nearby if first.levels else _strength(rows))
        elif effect.band:  # An additive model's cells are narrow, and lean on their neighbours.
            nearby = uniform_filter(nearby, [1 if grid.levels else 3 for grid in grids]).round(6)
        opacity = np.clip(nearby / _ENOUGH_IN_A_CELL, _FAINTEST_CELL, 1)
        mesh = draw_cells(
            ax, places[0], places[1], np.ma.masked_array(layers[3], nearby == 0), opacity
        )
        if has_key:
            add_colour_bar(ax, mesh, scale, as_ratio)
        ax.set_xlabel(canvas.short(first.variable), **canvas.LITERAL)
        ax.set_ylabel(canvas.short(last.variable), **canvas.LITERAL)
        name_cells(ax, first.levels, last.levels)
        for grid, axis, set_scale in (
            (first, ax.xaxis, ax.set_xscale),
            (last, ax.yaxis, ax.set_yscale),
        ):
            if grid.is_log:
                set_scale("log")
                axis.set_major_formatter("{x:,.10g}")


def _cell_edges(grid: Grid) -> np.ndarray:
    """The edges of a heat map's cells along one variable, halfway between its points."""
    if grid.levels or len(grid.values) < 2:
        return np.arange(len(grid.values) + 1) - 0.5
    places = np.log(grid.values) if grid.is_log else grid.values
    inner = midpoints(places)
    edges = np.r_[2 * places[0] - inner[0], inner, 2 * places[-1] - inner[-1]]
    return np.exp(edges) if grid.is_log else edges


def has_curves(pair: list[Grid]) -> bool:
    """Whether two grids are a number, and few enough levels for a curve each."""
    counts = sorted(len(grid.levels or ()) for grid in _with_few_values_as_levels(pair))
    return len(pair) == 2 and counts[0] == 0 < counts[1] <= len(canvas.PALETTE)


def _draw_curves(
    ax: Axes,
    grids: list[Grid],
    layers: np.ndarray,
    rows: np.ndarray,
    effect: Effect,
    spread: np.ndarray | None,
) -> None:
    """Draw ``layers`` (4, n_points, n_curves), faded where ``rows`` (n_points, n_curves) is low."""
    x = grids[0].values
    levels = grids[-1].levels
    values, low, high, fitted = layers
    is_refit = effect.refit is not None
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set_xlabel(canvas.short(grids[0].variable), **canvas.LITERAL)
    if grids[0].is_log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:,.10g}")
    strength = _strength(rows)
    keys = []
    solid = strength >= min(0.5, strength.max())
    for k, colour in zip(range(values.shape[1]), canvas.PALETTE, strict=False):
        ax.plot(x, fitted[:, k], color=colour, alpha=_FAINTEST, zorder=3)
        if is_refit:  # Where rows are few, an unpenalised refit swings, so it is left out there.
            refit = np.where(solid[:, k], values[:, k], np.nan)
            (dashed,) = ax.plot(x, refit, "--", color=colour, linewidth=0.8, zorder=3)
        points = np.column_stack([x, fitted[:, k]])
        opacities = np.minimum(strength[:-1, k], strength[1:, k])
        shades = [to_rgba(colour, opacity) for opacity in opacities]
        pieces = list(np.stack([points[:-1], points[1:]], axis=1))
        ax.add_collection(LineCollection(pieces, colors=shades, zorder=4, capstyle="round"))
        keys.append(canvas.key(colour))
    if levels:
        canvas.legend(
            ax,
            zip(keys, map(canvas.short, levels), strict=True),
            title=canvas.short(grids[-1].variable),
        )
    elif spread is not None:
        thin = ax.plot(x, spread[:_MAX_SHARD_CURVES].T, color=canvas.ORANGE, lw=0.6, alpha=0.6)
        canvas.legend(ax, [(keys[0], "average"), (thin[0], "one shard")])
    # The scale is that of the parts with rows. Beyond them a curve may leave the picture.
    ends = np.concatenate([layer[solid] for layer in layers[[0, 3] if levels else slice(None)]])
    ends = np.append(ends[np.isfinite(ends)], 0.0)
    if is_refit or effect.band:
        for k, colour in zip(range(values.shape[1]), canvas.PALETTE, strict=False):
            bounds = low[:, k], high[:, k]
            band = ax.fill_between(x, *bounds, solid[:, k], color=colour, alpha=0.18, linewidth=0)
        if is_refit and not levels:
            canvas.legend(ax, [(keys[0], "the model"), ((band, dashed), "held-out check")])  # type: ignore[list-item]
    span = np.ptp(ends) or 1.0
    ax.set_ylim(ends.min() - span * (0.08 + 1.4 * _HISTOGRAM_HEIGHT), ends.max() + 0.12 * span)
    if np.isfinite(rows).all() and len(x) > 1:
        # Points may be unevenly spaced, so the height is the rows for each unit of the axis.
        spacing = np.gradient(np.log(x) if grids[0].is_log else x)
        _draw_histogram(ax, x, rows.sum(axis=1) * np.median(spacing) / spacing)


def _strength(rows: np.ndarray) -> np.ndarray:
    """How solid a curve is at each point, by the rows within a twentieth of the range."""
    if np.isnan(rows).any():
        return np.ones(rows.shape)
    reach = max(len(rows) // 20, 1)
    sums = np.cumsum(np.pad(rows, ((reach + 1, reach), (0, 0))), axis=0)
    nearby = sums[2 * reach + 1 :] - sums[: len(rows)]
    enough = np.clip(sums[-1] / 20, 1, np.maximum(_ENOUGH_ROWS, _ENOUGH_SHARE * sums[-1]))
    return np.minimum(nearby / enough, 1.0)


def _draw_histogram(ax: Axes, x: np.ndarray, rows: np.ndarray) -> None:
    # Heights go with the square root, so that a few rows still show beside a crowd.
    heights = _HISTOGRAM_HEIGHT * np.sqrt(rows / max(rows.max(), 1))
    edges = np.r_[x[0], midpoints(x), x[-1]]
    ax.fill_between(
        edges, np.append(heights, 0), step="post", color=canvas.GREY, alpha=0.55, linewidth=0,
        transform=ax.get_xaxis_transform(),
    )  # fmt: skip
