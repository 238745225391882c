"""The map of which shard voted for which group, beside each group's count."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...errors import InputError
from ..groups import Status, count, is_sharded, statuses
from . import canvas

_COLOURS = {
    Status.SELECTED: canvas.BLUE,
    Status.KEPT: canvas.PALETTE[6],
    Status.COVERED: canvas.PALETTE[5],
    Status.ADDED: canvas.GREEN,
    Status.DROPPED: canvas.RED,
    Status.MISSED: canvas.ORANGE,
    Status.LEFT_OUT: canvas.GREY,
}
# The shares of the width that the map and the counts take.
_MAP, _COUNTS = 0.68, 0.27
# Beyond this many cells across, lines between them would hide them.
_MAX_RULED = 60
_PIXELS = 300
# The most names above the rows of the groups that were left out.
_MAX_LEADING = 22


def plot_votes(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot a cell for each shard's vote on each group, and a bar for each group's total."""
    if not is_sharded(result):
        raise InputError(
            "An exact fit has no shards, and so no votes to plot. Use plot_path to see the order "
            "in which its groups enter."
        )
    status, counts = statuses(result), result["vote_count"].values
    rank = np.array([list(_COLOURS).index(kind) for kind in status])
    order = np.lexsort((-result["group_norm"].values, rank, -counts))
    notable = order[(counts[order] > 0) | (status[order] != Status.LEFT_OUT)]
    shown = notable if len(notable) and len(order) > canvas.MAX_NAMES else order[: canvas.MAX_NAMES]
    colours = np.array([to_rgb(_COLOURS[kind]) for kind in status[shown]])

    title = f"Votes of {count(result.sizes['shard'], 'shard')} on {count(len(order), 'group')}"
    if len(shown) < len(order):
        title += f" ({len(order) - len(shown):,} without a vote not shown)"
    ax = canvas.axes(ax, title)
    n_named, edges = _rows(status[shown])
    cells = np.where(
        result["votes"].values.T[shown, :, None], colours[:, None], to_rgb(canvas.FAINT)
    )
    if "can_vote" in result:
        cells[~result["can_vote"].values.T[shown]] = to_rgb("white")
    _draw_map(ax, cells, n_named, edges)
    names = [canvas.short(name, 14) for name in result["shard"].values]
    is_named = "shard" in result.coords and len(names) <= canvas.MAX_NAMES
    is_crowded = is_named and len(names) * max(map(len, names)) > 50
    if is_named:
        canvas.name_ticks(ax.xaxis, names, rotation=90 * is_crowded)
    # A stub shows the colour of a group that matters without a vote.
    stub = 0.02 * result.sizes["shard"] * (status[shown] != Status.LEFT_OUT)
    threshold = _draw_counts(ax, result, np.maximum(counts[shown], stub), colours, n_named, edges)
    _label_rows(ax, result["group"].values[shown], n_named, edges)
    present = [kind for kind in _COLOURS if kind in status[shown]]
    keys = [
        (Patch(color=_COLOURS[kind]), f"{kind} ({np.sum(status == kind):,})") for kind in present
    ]
    # At a fixed distance under the labels of the shards, however tall the axes are.
    under = ax.get_xaxis_text1_transform(28 + 5 * is_crowded * max(map(len, names)))[0]
    middle = np.mean(ax.get_xlim())
    canvas.legend(
        ax, [*keys, threshold], loc="upper center", ncols=3,
        bbox_to_anchor=(middle, 0), bbox_transform=under,
    )  # fmt: skip
    if not counts.any():
        canvas.remark(ax, "No shard voted for any group.", x=_MAP / 2)
    return ax


def _rows(status: np.ndarray) -> tuple[int, np.ndarray]:
    """Return how many rows get a name, and the edges of all rows, with shape (n_rows + 1,).

    The rows of groups that were left out are squeezed, to make room for the names of the others.
    """
    n_rows = len(status)
    leading = np.flatnonzero(status != Status.LEFT_OUT).max(initial=-1) + 1
    if n_rows <= canvas.MAX_NAMES or leading > _MAX_LEADING:
        n_named = n_rows if n_rows <= canvas.MAX_NAMES else 0
        return n_named, np.arange(n_rows + 1) - 0.5
    n_named = min(max(leading + 2, 12), _MAX_LEADING)
    rest = np.linspace(n_named, n_named * 1.4, n_rows - n_named + 1)
    return n_named, np.append(np.arange(n_named), rest) - 0.5


def _label_rows(ax: Axes, names: np.ndarray, n_named: int, edges: np.ndarray) -> None:
    if not n_named:
        ranks = _whole_ticks(1, len(names))
        ax.set_yticks(ranks - 1, [f"{rank:,}" for rank in ranks])
        ax.set_ylabel("groups, ranked by their votes")
        return
    shown, places = names[:n_named].tolist(), [*map(float, range(n_named))]
    if n_named < len(names):
        shown.append(f"({len(names) - n_named:,} more)")
        places.append((edges[n_named] + edges[-1]) / 2)
    canvas.name_ticks(ax.yaxis, shown, places)


def _draw_map(ax: Axes, cells: np.ndarray, n_named: int, edges: np.ndarray) -> None:
    n_groups, n_shards, _ = cells.shape
    for first, stop in [(0, n_named), (n_named, n_groups)]:
        if stop > first:
            _draw_cells(ax, cells[first:stop], edges[first], edges[stop], np.ptp(edges))
    if n_shards <= _MAX_RULED:
        ax.vlines(np.arange(1, n_shards) - 0.5, edges[0], edges[-1], color="white", linewidth=1)
    ax.hlines(edges[1 : n_named + 1], -0.5, n_shards - 0.5, color="white", linewidth=1)
    ax.set_xticks(_whole_ticks(0, n_shards - 1))
    ax.set(xlim=(-0.5, n_shards / _MAP - 0.5), ylim=(edges[-1], edges[0]))
    ax.set_xlabel("shard", x=_MAP / 2)
    ax.spines[:].set_visible(False)
    ax.grid(False)


def _draw_cells(ax: Axes, cells: np.ndarray, top: float, bottom: float, height: float) -> None:
    n_rows, n_shards = cells.shape[:2]
    # Cells smaller than a pixel are blended, so that none is skipped.
    fine = max(n_shards, n_rows * height / (bottom - top)) > _PIXELS
    if fine:  # Repeating keeps the other direction sharp.
        cells = cells.repeat(-(-_PIXELS // n_rows), 0).repeat(-(-_PIXELS // n_shards), 1)
    blending = "antialiased" if fine else "nearest"
    ax.imshow(
        cells, extent=(-0.5, n_shards - 0.5, bottom, top), aspect="auto", interpolation=blending
    )


def _draw_counts(
    ax: Axes,
    result: xr.Dataset,
    counts: np.ndarray,
    colours: np.ndarray,
    n_named: int,
    edges: np.ndarray,
) -> tuple[Artist, str]:
    """Draw the counts within ``ax``, so that they never cover its neighbours."""
    n_shards, needed = result.sizes["shard"], result.attrs["votes_needed"]
    bars = ax.inset_axes((1 - _COUNTS, 0, _COUNTS, 1), sharey=ax)
    for colour in np.unique(colours, axis=0):
        lengths = counts * (colours == colour).all(axis=1)
        bars.stairs(lengths, edges, orientation="horizontal", fill=True, color=colour, linewidth=0)
    bars.hlines(edges[1 : n_named + 1], 0, n_shards, color="white", linewidth=1)
    line = bars.axvline(needed, color=ax.xaxis.label.get_color(), linestyle="--", linewidth=1)
    bars.set(xlim=(0, 1.04 * n_shards), ylim=(edges[-1], edges[0]), xlabel="votes")
    bars.set_xticks(_whole_ticks(0, n_shards, most=4))
    bars.yaxis.set_visible(False)
    bars.spines[["top", "right", "left"]].set_visible(False)
    return line, f"threshold: {count(needed, 'vote')}"


def _whole_ticks(first: int, last: int, most: int = 10) -> np.ndarray:
    locator = MaxNLocator(most, integer=True, steps=[1, 2, 5, 10])
    ticks = np.asarray(locator.tick_values(0, max(last, 1)), dtype=int)
    return np.union1d(ticks[(ticks >= first) & (ticks <= last)], [first])
