"""A term's effect: a curve, a dot for each level, a curve for each level, or a map."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba

from ...errors import InputError, suggest
from ...terms.grids import Grid, midpoints
from ..effects import Effect, Effects
from ..groups import find_group, labels, output_names
from ..wording import wording_of
from . import canvas
from .coefficients import draw_cells, draw_dots, name_cells, plot_coefficients, shard_coef

if TYPE_CHECKING:
    from ...terms import Encoding

_MAX_SHARD_CURVES = 50
# A curve is at full strength where it has this many rows nearby, and this share of all of them.
_ENOUGH_ROWS, _ENOUGH_SHARE = 20, 0.001
_FAINTEST = 0.15
_HISTOGRAM_HEIGHT = 0.16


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
        effects = Effects(result, encoding)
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
    draw_effect(ax, replace(effect, fitted=fitted), f"change in {scale}", outputs, spread)
    if not fitted.any():
        canvas.remark(ax, "No selected group uses it.")
    return ax


def drawable(effect: Effect) -> Effect:
    """Keep the commonest levels of an effect, and drop a numeric variable's missing value."""
    first = effect.grids[0]
    if not first.levels:
        effect = effect.take(0, np.flatnonzero(~np.isnan(first.values)))
    return effect.commonest(canvas.MAX_NAMES)


def draw_effect(
    ax: Axes,
    effect: Effect,
    scale: str,
    outputs: list[str] | None = None,
    spread: np.ndarray | None = None,
    as_ratio: bool = False,
) -> None:
    """Draw an effect of one or two variables as dots, curves or a heat map.

    Parameters
    ----------
    ax : Axes
    effect : Effect
        Curves show the interval of its refit, if it has one.
    scale : str
        The label of the effect's axis.
    outputs : list of str, optional
        The names of the outputs, if there are several.
    spread : ndarray of shape (n_shards, n_points), optional
        Each shard's effect.
    as_ratio : bool
        Label the axis of curves or of a heat map with the exponential of the effect.
    """
    grids, rows = effect.grids, effect.rows
    # The four layers are the effect shown, its lower and upper bounds, and the model's effect.
    layers = np.array([*effect.shown, effect.fitted])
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
        draw_dots(ax, first.levels, layers[0], spread)
        ax.set_xlabel(scale, **canvas.LITERAL)
    elif len(grids) == 1 or has_curves(grids):
        columns = layers.reshape(len(layers), len(rows), -1)
        _draw_curves(
            ax, grids, columns, rows.reshape(len(rows), -1), effect.refit is not None, spread
        )
        ax.set_ylabel(scale, **canvas.LITERAL)
        if as_ratio:
            canvas.ratio_ticks(ax.yaxis)
    else:
        places = [np.arange(len(grid.values)) if grid.levels else grid.values for grid in grids]
        cells = np.ma.masked_array(
            layers[3], (_strength(rows) if outputs and not first.levels else rows) == 0
        )
        bar = draw_cells(ax, places[0], places[1], cells, scale)
        if as_ratio:
            canvas.ratio_ticks(bar.ax.yaxis)
        ax.set_xlabel(canvas.short(first.variable), **canvas.LITERAL)
        ax.set_ylabel(canvas.short(last.variable), **canvas.LITERAL)
        name_cells(ax, first.levels, last.levels)


def has_curves(pair: list[Grid]) -> bool:
    """Whether two grids are a number, and few enough levels for a curve each."""
    counts = sorted(len(grid.levels or ()) for grid in pair)
    return counts[0] == 0 < counts[1] <= len(canvas.PALETTE)


def _draw_curves(
    ax: Axes,
    grids: list[Grid],
    layers: np.ndarray,
    rows: np.ndarray,
    is_refit: bool,
    spread: np.ndarray | None,
) -> None:
    """Draw ``layers`` (4, n_points, n_curves), faded where ``rows`` (n_points, n_curves) is low."""
    x = grids[0].values
    levels = grids[-1].levels
    values, low, high, fitted = layers
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set_xlabel(canvas.short(grids[0].variable), **canvas.LITERAL)
    if grids[0].is_log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:,.10g}")
    strength = _strength(rows)
    keys = []
    solid = strength >= min(0.5, strength.max())
    strength = strength * solid if is_refit else strength
    for k, colour in zip(range(values.shape[1]), canvas.PALETTE, strict=False):
        # Where rows are few, an unpenalised refit swings, and only the model's curve goes on.
        ax.plot(x, fitted[:, k], color=colour, alpha=_FAINTEST, zorder=3)
        points = np.column_stack([x, values[:, k]])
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
    if is_refit:
        for k, colour in zip(range(values.shape[1]), canvas.PALETTE, strict=False):
            bounds = low[:, k], high[:, k]
            band = ax.fill_between(x, *bounds, solid[:, k], color=colour, alpha=0.18, linewidth=0)
        if not levels:
            (dashed,) = ax.plot(
                x, np.where(solid, fitted, np.nan), "--", color=canvas.RED, linewidth=1.1, zorder=5
            )
            canvas.legend(ax, [((band, keys[0]), "held-out rows"), (dashed, "the model")])  # type: ignore[list-item]
    span = np.ptp(ends) or 1.0
    ax.set_ylim(ends.min() - span * (0.08 + 1.4 * _HISTOGRAM_HEIGHT), ends.max() + 0.12 * span)
    if np.isfinite(rows).all() and len(x) > 1:
        _draw_histogram(ax, x, rows.sum(axis=1))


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
