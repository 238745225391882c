"""Plots along the path: each group's norm, and the curve that chose alpha."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ...core.labels import as_known
from ...errors import InputError, list_some
from ..groups import count, is_additive, is_sharded, labels
from ..wording import wording_of
from . import canvas


def plot_path(result: xr.Dataset, ax: Axes | None = None, *, shard: Any = None) -> Axes:
    """Plot each group's norm against alpha. Of several shards, it shows ``shard`` or the first."""
    _require_path(result)
    if is_sharded(result):
        shard = result["shard"].values.tolist()[0] if shard is None else shard
        alphas, norms, chosen, alpha = _shard_path(result, shard)
        title = f"Path of the group norms in shard {canvas.short(shard)}"
    else:
        alphas, norms, chosen, alpha = _exact_path(result, shard)
        title = "Path of the group norms"
    ax = canvas.axes(ax, title)

    at_choice = norms[np.argmin(np.abs(alphas - alpha))]
    entered = np.flatnonzero(norms.any(axis=0))
    ranked = entered[np.lexsort((-norms[-1, entered], -at_choice[entered]))]
    few = len(ranked) <= len(canvas.PALETTE)
    named = (ranked if few else ranked[chosen[ranked]])[: len(canvas.PALETTE)]
    names = labels(result)
    keys = []
    marker = "o" if len(alphas) == 1 else ""
    for group, colour in zip(named, canvas.PALETTE, strict=False):
        (line,) = ax.plot(alphas, norms[:, group], color=colour, marker=marker, zorder=3)
        keys.append((line, canvas.short(names[group], 24)))
    rest = np.setdiff1d(ranked, named)
    for groups, colour, kind, layer in [
        (rest[chosen[rest]], canvas.PALE_BLUE, "more chosen", 2),
        (rest[~chosen[rest]], canvas.GREY, "not chosen", 1),
    ]:
        if len(groups):
            curves = [np.column_stack([alphas, norms[:, group]]) for group in groups]
            lines = LineCollection(
                curves, color=colour, linewidth=0.8, zorder=layer, rasterized=len(groups) > 100
            )
            ax.add_collection(lines)
            keys.append((lines, f"{len(groups):,} {kind}"))  # type: ignore[arg-type]
    if not len(entered):
        ax.update_datalim([(alphas[0], 0), (alphas[-1], 1)])
        canvas.remark(ax, "No group enters this path.")
    canvas.falling_alphas(ax)
    ax.set_ylabel("group norm")
    canvas.legend(
        ax, [*keys, canvas.mark_alpha(ax, alpha)], loc="upper left", bbox_to_anchor=(1, 1)
    )
    return ax


# The alphas, the norms at each, the mask of the chosen groups, and the chosen alpha.
_Path = tuple[np.ndarray, np.ndarray, np.ndarray, float]


def _shard_path(result: xr.Dataset, shard: Any) -> _Path:
    kept, n_shards = result.sizes["path_shard"], result.sizes["shard"]
    if "shard" in result.coords:
        names = result["shard"].values.tolist()[:kept]
        if (shard := as_known(shard, names)) not in names:
            raise InputError(f"The shards with a path are {list_some(names)}; got {shard!r}.")
        shard = names.index(shard)
    if not isinstance(shard, Integral) or not 0 <= int(shard) < kept:
        why = ""
        if kept < n_shards:
            why = f" Of the {n_shards:,} shards, only these keep their paths."
        raise InputError(f"shard must be a whole number from 0 to {kept - 1}; got {shard!r}.{why}")
    path = result.isel(shard=int(shard), path_shard=int(shard))
    path = path.isel(step=np.isfinite(path["alphas"].values))
    alpha = float(path["shard_alpha"])
    return path["alphas"].values, path["path_norm"].values, path["votes"].values, alpha


def _exact_path(result: xr.Dataset, shard: int | None) -> _Path:
    if shard is not None:
        raise InputError(f"An exact fit has one path and no shards; got shard={shard!r}.")
    alpha = result.attrs["alpha"]
    if alpha == 0:
        raise InputError("A fit with alpha=0 has no penalty, and so no path to plot.")
    return result["alpha"].values, result["path_norm"].values, result["selected"].values, alpha


def plot_criterion(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot the curve that chose alpha: an information criterion or the cross-validated loss."""
    name = result.attrs["criterion"].upper()
    _require_path(result)
    if is_sharded(result) and "cv_loss" not in result:
        ax = canvas.axes(ax, f"{name} along the path of each shard")
        _draw_shard_criteria(ax, result)
    elif "cv_loss" in result:
        ax = canvas.axes(ax, f"{result.sizes['fold']}-fold cross-validation")
        _draw_cross_validation(ax, result)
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
    """Return the criterion less its minimum, and scale ``ax`` to show its fall and its floor."""
    scores = result["criterion"].values
    excess = scores - np.nanmin(scores, axis=-1, keepdims=True)
    if np.nanmax(excess) > 100:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylabel(f"{result.attrs['criterion'].upper()} above its minimum")
    return excess


def _draw_shard_criteria(ax: Axes, result: xr.Dataset) -> None:
    alphas = result["alphas"].values
    excess = _excess(ax, result)
    steps = result["shard_step"].values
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


def _draw_cross_validation(ax: Axes, result: xr.Dataset) -> None:
    alphas, losses = result["alpha"].values, result["cv_loss"].values
    mean, error = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    band = ax.fill_between(alphas, mean - error, mean + error, color=canvas.PALE_BLUE, linewidth=0)
    (line,) = ax.plot(alphas, mean, color=canvas.BLUE, marker=".", markersize=3)
    ax.set_ylabel(f"held-out {wording_of(result).deviance}")
    chosen = canvas.mark_alpha(ax, result.attrs["alpha"])
    canvas.legend(ax, [(line, "mean of the folds"), (band, "± 1 standard error"), chosen])


def _require_path(result: xr.Dataset) -> None:
    if is_additive(result):
        raise InputError("An additive model has no path. Try plot_importance or plot_effect.")
