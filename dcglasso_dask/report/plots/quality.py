"""Held-out rows in bands of rising prediction, against what was observed in them."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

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
