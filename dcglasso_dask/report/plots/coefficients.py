"""The largest coefficients, and how they vary between shards."""

from collections.abc import Hashable, Iterable
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import CenteredNorm

from ...errors import InputError
from ..groups import features_of, find_group, labels, output_names, strongest_first
from . import canvas

_STANDARDISED = "coefficient × the column's standard deviation"


def plot_coefficients(
    result: xr.Dataset, ax: Axes | None = None, *, groups: Iterable[Hashable] | None = None
) -> Axes:
    """Plot the largest standardised coefficients of ``groups``, by default the selected ones."""
    owner: dict[int, int] = {}  # A column of overlapping groups is shown with the first of them.
    for group in _positions(result, groups):
        for feature in features_of(result, group).tolist():
            owner.setdefault(feature, group)
    features = np.array(list(owner), dtype=int)
    scale = result["feature_scale"].values
    coef = result["coef"].values * scale
    sizes = np.linalg.norm(np.atleast_2d(coef), axis=0)[features]
    largest = np.argsort(-sizes, kind="stable")[: canvas.MAX_NAMES]
    shown = features[np.sort(largest)]

    cut = len(shown) < len(features)
    title = f"The {len(shown)} largest of {len(features):,} coefficients" if cut else "Coefficients"
    ax = canvas.axes(ax, title)
    ax.set_xlabel(_STANDARDISED if coef.ndim == 1 else "")
    if not len(shown):
        ax.set(xticks=[], yticks=[])
        canvas.remark(ax, "No group was selected.")
        return ax

    owners = np.array([owner[feature] for feature in shown])
    if outputs := output_names(result):
        mesh = draw_cells(ax, np.arange(len(outputs)), np.arange(len(shown)), coef[:, shown])
        add_colour_bar(ax, mesh, _STANDARDISED)
        name_cells(ax, outputs, _names(result, shown, owners))
        return ax
    for row in np.flatnonzero(np.diff(owners)):
        ax.axhline(row + 0.5, color=canvas.GREY, linewidth=0.3)
    by_shard = shard_coef(result)
    spread = None if by_shard is None else (by_shard * scale)[:, shown]
    draw_dots(ax, _names(result, shown, owners), coef[shown], spread)
    if not result["support"].values[shown].any():
        canvas.remark(ax, "Not selected.", x=0.75)
    return ax


def shard_coef(result: xr.Dataset) -> np.ndarray | None:
    """Each shard's refit, if several were averaged. NaN where a shard's column is constant."""
    averaged = "shard_coef" in result and result.sizes["shard"] > 1
    return result["shard_coef"].values if averaged else None


def draw_dots(
    ax: Axes,
    names: list[str],
    values: np.ndarray,
    spread: np.ndarray | None,
    band: np.ndarray | None = None,
) -> None:
    """A row for each name, with a dot at its value and a tick for each row of ``spread``.

    A line joins the two ends of ``band``, or else the dot and zero.
    """
    rows = np.arange(len(names))
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    (dots,) = ax.plot(values, rows, "o", color=canvas.BLUE, markersize=4.5, zorder=3)
    if spread is None:
        low, high = (0, values) if band is None else band
        ax.hlines(rows, low, high, color=canvas.PALE_BLUE)
    else:
        (ticks,) = ax.plot(
            spread.ravel(), np.tile(rows, len(spread)), "|", color=canvas.ORANGE,
            markersize=7, alpha=max(len(spread) ** -0.15, 0.3), rasterized=spread.size > 3000,
        )  # fmt: skip
        keys = [(dots, "average"), (ticks, "one shard")]
        canvas.legend(ax, keys, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0)
    canvas.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)


def draw_cells(
    ax: Axes,
    across: np.ndarray,
    down: np.ndarray,
    values: np.ndarray,
    opacity: np.ndarray | None = None,
) -> Collection:
    """Draw ``values`` as a heat map centred on zero, given its cells' centres or edges.

    Masked cells show a hatched ground, which no value's colour can be mistaken for. ``opacity`` is
    like ``values``.
    """
    ax.patch.set(hatch="////", edgecolor="#dddddd", linewidth=0)
    colours = CenteredNorm(halfrange=np.abs(values).max() or 1.0)
    mesh = ax.pcolormesh(across, down, values.T, cmap="RdBu_r", norm=colours, rasterized=True)
    if opacity is not None:
        mesh.set_alpha(opacity.T)  # type: ignore[arg-type]
    return mesh


def add_colour_bar(
    ax: Axes, mesh: Collection, scale: str, as_ratio: bool = False, place: Axes | None = None
) -> None:
    """Add the key of a heat map beside ``ax``, or in ``place``, with the label ``scale``."""
    bar = ax.figure.colorbar(mesh, cax=place, ax=ax)
    bar.set_label(scale, **canvas.LITERAL)
    if as_ratio:
        canvas.ratio_ticks(bar.ax.yaxis)


def name_cells(ax: Axes, across: list[str] | None, down: list[str] | None) -> None:
    """Name the columns and rows of a heat map. None leaves an axis numeric."""
    if across:
        crowded = len(across) * max(map(len, across)) > 50
        canvas.name_ticks(ax.xaxis, across, rotation=90 if crowded else 0)
    if down:
        canvas.name_ticks(ax.yaxis, down)
        ax.yaxis.set_inverted(True)


def _positions(result: xr.Dataset, groups: Iterable[Hashable] | None) -> list[int]:
    if groups is None:
        return strongest_first(result).tolist()
    is_one_label = isinstance(groups, str) or not isinstance(groups, Iterable)
    if is_one_label or (isinstance(groups, tuple) and groups in labels(result)):
        return [find_group(result, cast(Hashable, groups))]
    positions = [find_group(result, label) for label in groups]
    if not positions:
        raise InputError("groups is empty. Name at least one, or pass None for the selected ones.")
    return positions


def _names(result: xr.Dataset, features: np.ndarray, owners: np.ndarray) -> list[str]:
    """Return each feature's name, prefixed with its group's unless it shows the group already."""
    groups, names = labels(result), []
    for feature, owner in zip(result["feature"].values[features].tolist(), owners, strict=True):
        name = f"column {feature}" if isinstance(feature, int) else str(feature)
        group = str(groups[owner])
        names_group = "=" in name or name.startswith(group) or groups[owner] == feature
        names.append(name if names_group else f"{group} · {name}")
    return names
