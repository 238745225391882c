"""The plots of a study: each shard's estimates, effects over time, and calibration by time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ...core.labels import as_known
from ...errors import InputError, suggest
from ...families.base import Family
from ..summary import label_texts, p_value_text
from . import canvas

_Z = 1.96
_MOST_FEATURES = 4


def plot_forest(effects: pd.DataFrame, group: Hashable, family: Family, ax: Axes | None) -> Axes:
    """Draw a table of ``shard_effects``: for a few features, each shard and the weighted mean."""
    by_feature = effects.groupby(level=effects.index.names[:-1], sort=False)
    tables = [table for _, table in by_feature if table["coef"].notna().any()]
    n_shards = effects.index.levshape[-1]  # type: ignore[attr-defined]
    room = min(max(canvas.MAX_NAMES // (n_shards + 2), 1), _MOST_FEATURES)
    strengths = [np.nansum((table["coef"] / table["std_error"]) ** 2) for table in tables]
    shown = [tables[k] for k in np.sort(np.argsort(strengths)[::-1][:room])]
    is_one_level = (
        len(tables) == 1 and effects.index.nlevels == 2 and isinstance(tables[0].index[0][0], str)
    )
    title = f"{canvas.short(tables[0].index[0][0] if is_one_level else group)} in each shard"
    if len(shown) < len(tables):
        title += f" ({len(shown)} of {len(tables):,} features)"
    ax = canvas.axes(ax, title)
    if not shown:
        canvas.remark(ax, "No shard can estimate this group.")
        return ax
    ticks: dict[float, str] = {}
    top = 0
    for table in shown:
        if len(tables) > 1:
            heading = canvas.short(", ".join(map(str, table.index[0][:-1])))
            place: dict = {
                "transform": ax.get_yaxis_transform(),
                "va": "center",
                "fontsize": "small",
            }
            ax.text(0.01, top, heading, fontweight="bold", **place, **canvas.LITERAL)
            top += 1
        _draw_shards(ax, table, top)
        if n_shards <= canvas.MAX_NAMES:
            names = label_texts(table.index.get_level_values("shard").tolist())
            ticks |= dict(enumerate(names, top))
        ticks[top + n_shards] = "weighted mean"
        top += n_shards + 1
    canvas.name_ticks(ax.yaxis, list(ticks.values()), list(ticks))
    ax.set_ylim(top - 0.4, -0.6)
    ax.axvline(0, color="dimgrey", linestyle=":", linewidth=1)
    is_ratio = family.link_name != "identity" or not family.has_intercept
    if is_ratio:
        canvas.ratio_ticks(ax.xaxis)
    ax.set_xlabel(f"{'ratio' if is_ratio else 'change'} for one unit, with its 95 % interval")
    return ax


def _draw_shards(ax: Axes, table: pd.DataFrame, top: int) -> None:
    """A square for each shard, whose area is its weight, and under them a diamond for the mean."""
    places, is_known = top + np.arange(len(table)), table["coef"].notna().to_numpy()
    known = table[is_known]
    weights = known["std_error"].clip(lower=1e-150) ** -2
    ax.hlines(places[is_known], known["low"], known["high"], color=canvas.BLUE, linewidth=1)
    ax.scatter(
        known["coef"],
        places[is_known],
        8 + 50 * weights / weights.max(),
        color=canvas.BLUE,
        marker="s",
    )
    mean, margin = np.average(known["coef"], weights=weights), _Z / np.sqrt(weights.sum())
    bottom = top + len(table)
    ax.fill(
        mean + margin * np.array([-1, 0, 1, 0]), bottom + np.array([0, 0.3, 0, -0.3]), canvas.RED
    )
    ax.vlines(mean, top - 0.4, bottom, color=canvas.RED, linewidth=0.6)
    for place in places[~is_known][: canvas.MAX_NAMES]:
        ax.text(
            0.01,
            place,
            "no estimate",
            transform=ax.get_yaxis_transform(),
            va="center",
            color="dimgrey",
            fontsize="small",
        )


def plot_hazards(hazards: xr.Dataset, group: Hashable | None, ax: Axes | None) -> Axes:
    """Draw a group's effect in each period, from what ``check_hazards`` kept."""
    names = hazards["group"].values.tolist()
    if group is None:
        group = names[np.nan_to_num(hazards["p_value"].values, nan=1).argmin()]
    elif (group := as_known(group, names)) not in names:
        raise InputError(f"{group!r} is not a selected group.{suggest(group, names)}")
    found = hazards.isel(group=names.index(group))
    p_value = p_value_text(float(found["p_value"]))
    ax = canvas.axes(ax, f"{canvas.short(group)} over time (p-value {p_value})")
    bars = ax.errorbar(
        found["period"], found["period_effect"], _Z * found["period_error"],
        fmt="o-", color=canvas.BLUE, markersize=4, linewidth=1,
    )  # fmt: skip
    constant = ax.axhline(float(found["effect"]), color=canvas.RED, linestyle="--", linewidth=1)
    canvas.ratio_ticks(ax.yaxis)
    ax.set(xlabel="time", ylabel="hazard ratio for one standard deviation")
    canvas.legend(ax, [(bars[0], "in each period"), (constant, "if it is constant")])
    return ax


def draw_survival_calibration(evaluation: xr.Dataset, ax: Axes) -> Axes:
    """Draw Kaplan and Meier's survival against the predicted one, by band of risk and by time."""
    ax = canvas.axes(ax, "Calibration")
    predicted, observed = (evaluation[f"calibration_{k}"].values for k in ("predicted", "observed"))
    least = 0.97 * np.nan_to_num([predicted, observed], nan=1).min()
    ax.plot([least, 1], [least, 1], ":", color="dimgrey", linewidth=1)
    times = label_texts(evaluation["time"].values.tolist())
    entries = [
        (ax.plot(x, y, "o-", color=colour, markersize=4, linewidth=1)[0], f"beyond {time}")
        for x, y, time, colour in zip(predicted, observed, times, canvas.PALETTE, strict=False)
    ]
    ax.set(xlabel="predicted survival", ylabel="observed survival")
    canvas.legend(ax, entries)
    return ax
