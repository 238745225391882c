"""Held-out rows in bands of rising prediction, against what was observed in them."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..summary import label_texts
from . import canvas


def draw_lift(evaluation: xr.Dataset, quantity: str, ax: Axes) -> Axes:
    """Draw each band's observed and predicted mean. ``quantity`` labels the vertical axis."""
    weight, observed, predicted = (
        evaluation[f"band_{k}"].values for k in ("weight", "observed", "predicted")
    )
    ax = canvas.axes(ax, "Lift")
    edges = 100 * np.cumsum(np.append(0, weight)) / weight.sum()
    middles = edges[1:] - np.diff(edges) / 2
    bars = ax.bar(middles, observed, 0.88 * np.diff(edges), color=canvas.PALE_BLUE)
    (dots,) = ax.plot(middles, predicted, "o-", color=canvas.RED, markersize=4, linewidth=1)
    mean = ax.axhline(weight @ observed / weight.sum(), color="dimgrey", linestyle=":", linewidth=1)
    ax.set_xlabel("rows by rising prediction, in %")
    ax.set_ylabel(canvas.short(quantity), **canvas.LITERAL)
    canvas.legend(ax, [(bars, "observed"), (dots, "predicted"), (mean, "intercept alone")])  # type: ignore[list-item]
    return ax


def draw_calibration(evaluation: xr.Dataset, ax: Axes) -> Axes:
    """Draw each band's observed share against its predicted probability."""
    observed, predicted = evaluation["band_observed"].values, evaluation["band_predicted"].values
    ax = canvas.axes(ax, "Calibration")
    top = 1.06 * max(observed.max(), predicted.max())
    ax.plot([0, top], [0, top], ":", color="dimgrey", linewidth=1)
    ax.plot(predicted, observed, "o-", color=canvas.BLUE, markersize=4, linewidth=1)
    ax.set(xlabel="predicted probability", ylabel="observed share")
    return ax


def draw_rates(table: pd.DataFrame, title: str, quantity: str, ax: Axes) -> Axes:
    """Draw a validation's sums over their weights, for the heaviest levels or for bands."""
    table = table.iloc[np.sort(np.argsort(-table["weight"].values)[: canvas.MAX_NAMES])]
    ax, places, weight = (
        canvas.axes(ax, canvas.short(title)),
        np.arange(len(table)),
        table["weight"],
    )
    bars = ax.bar(places, table["actual"] / weight, 0.88, color=canvas.PALE_BLUE)
    entries: list = [(bars, "actual")]
    if "low" in table:
        ends = (table[end] * table["expected"] / weight for end in ("low", "high"))
        limits = ax.get_ylim()  # The interval of a rare level must not flatten the others.
        ax.vlines(places, *ends, color=canvas.BLUE, linewidth=1)
        ax.set_ylim(
            1.25 * limits[0], min(ax.get_ylim()[1], 1.5 * limits[1]) if limits[1] > 0 else None
        )
    for name, label, colour in (
        ("expected", "expected", canvas.RED),
        ("other", "the other model", canvas.GREEN),
    ):
        if name in table:
            style = "o-" if table.index.name == "band" else "o"
            entries.append(
                (ax.plot(places, table[name] / weight, style, color=colour, ms=4, lw=1)[0], label)
            )
    labels = [canvas.short(label, 20) for label in label_texts(table.index.tolist())]
    is_crowded = sum(map(len, labels)) > 40
    canvas.name_ticks(ax.xaxis, labels, rotation=90 if is_crowded else 0)
    ax.set_ylabel(canvas.short(quantity), **canvas.LITERAL)
    canvas.legend(ax, entries)
    return ax
