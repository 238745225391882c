"""The curve that chose alpha."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ...errors import InputError
from ..facts import deviance_name
from ..summary import is_sharded
from ..text import count
from . import canvas


def plot_criterion(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    name = result.attrs["criterion"].upper()
    if is_sharded(result) and "cv_loss" not in result:
        ax = canvas.axes(ax, f"{name} along the path of each shard")
        _of_shards(ax, result)
    elif "cv_loss" in result:
        ax = canvas.axes(ax, f"{result.sizes['fold']}-fold cross-validation")
        _of_folds(ax, result)
    elif "criterion" in result:
        ax = canvas.axes(ax, f"{name} along the path")
        excess = _excess(ax, result)
        ax.plot(result["alpha"].values, excess, color=canvas.BLUE, marker=".", markersize=3)
        canvas.legend(ax, [canvas.mark_alpha(ax, result.attrs["alpha"])])
    else:
        raise InputError(
            f"This fit was given alpha={result.attrs['alpha']:g}, so no curve chose it. Fit with "
            'alpha="bic" or alpha="cv" to get one.'
        )
    canvas.falling_alphas(ax)
    return ax


def _excess(ax: Axes, result: xr.Dataset) -> np.ndarray:
    """The criterion above its minimum, on an axis that shows both its fall and its floor."""
    scores = result["criterion"].values
    excess = scores - np.nanmin(scores, axis=-1, keepdims=True)
    if np.nanmax(excess) > 100:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylabel(f"{result.attrs['criterion'].upper()} above its minimum")
    return excess


def _of_shards(ax: Axes, result: xr.Dataset) -> None:
    alphas, excess, steps = (
        result["alphas"].values,
        _excess(ax, result),
        result["shard_step"].values,
    )
    n_shards = len(steps)
    curves = LineCollection(
        list(np.stack([alphas, excess], axis=-1)),
        color=canvas.BLUE,
        linewidth=1,
        alpha=max(n_shards**-0.4, 0.1),
        rasterized=n_shards > 100,
    )
    ax.add_collection(curves)
    chosen = np.arange(n_shards), steps
    (dots,) = ax.plot(alphas[chosen], excess[chosen], "o", color=canvas.RED, markersize=4)
    key = Line2D([], [], color=canvas.BLUE, linewidth=1)
    keys = [(key, count(n_shards, "shard")), (dots, "where a shard casts its vote")]
    canvas.legend(ax, keys)


def _of_folds(ax: Axes, result: xr.Dataset) -> None:
    alphas, losses = result["alpha"].values, result["cv_loss"].values
    mean, error = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    band = ax.fill_between(alphas, mean - error, mean + error, color=canvas.PALE_BLUE, linewidth=0)
    (line,) = ax.plot(alphas, mean, color=canvas.BLUE, marker=".", markersize=3)
    ax.set_ylabel(f"held-out {deviance_name(result)}")
    chosen = canvas.mark_alpha(ax, result.attrs["alpha"])
    canvas.legend(ax, [(line, "mean of the folds"), (band, "± 1 standard error"), chosen])
