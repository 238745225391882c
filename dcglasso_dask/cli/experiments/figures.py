"""An experiment's table, and the paper's figures that are drawn from the table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ...report.plots.canvas import BLUE, GREEN, GREY, ORANGE, RED, axes
from .spec import Experiment, Memset, Overlap, Performance, SampleComplexity
from .trials import ALL_ROWS, CROSS_VALIDATED, REFINED, VOTE, VOTE_IN_GROUPS

# How each measure that a result holds is summarised. Times take the median, which a busy moment
# on the machine does not move, and yes-or-no measures count runs.
SUMMARIES = {
    "wall_seconds": "median",
    "cpu_seconds": "median",
    "slowest_shard_cpu_seconds": "median",
    "coef_mse": "mean",
    "nonzeros": "mean",
    "true_found": "mean",
    "false_found": "mean",
    "f1": "mean",
    "exact": "sum",
    "exact_unpruned": "sum",
    "exact_on_path": "sum",
    "validation_correlation": "mean",
    "test_correlation": "mean",
    "warned": "sum",
    "passes": "max",
}


def tabulate(result: xr.Dataset) -> pd.DataFrame:
    """Summarise the runs over their seeds, with a row for each setting and algorithm."""
    places = [name for name in result["wall_seconds"].dims if name != "seed"]
    runs = result.to_dataframe([*places, "seed"]).dropna(subset="wall_seconds").reset_index()
    by_place = runs.groupby(places, sort=False)
    table = by_place.agg({name: how for name, how in SUMMARIES.items() if name in result})
    table = table.where(by_place[list(table)].count() > 0).map(lambda value: float(f"{value:.4g}"))
    table.insert(0, "runs", by_place.size())
    counts = [name for name in table if SUMMARIES.get(name) in ("sum", "max")]
    return table.astype(dict.fromkeys(counts, "Int64")).reset_index()


# Markers shrink from algorithm to algorithm, so that lines which coincide all stay visible.
STYLES = {
    ALL_ROWS: ("group lasso on all rows", RED, "s", 6),
    VOTE: ("DC-gLasso", BLUE, "o", 9),
    VOTE_IN_GROUPS: ("DC-gLasso, select-in-groups", ORANGE, "D", 5.5),
    REFINED: ("DC-gLasso, refined", GREEN, "^", 4.5),
    CROSS_VALIDATED: ("DC-gLasso, cross-validated", ORANGE, "v", 4.5),
}
# The test correlations that the paper reports, by the number of shards.
PAPER_MEMSET = {1: 0.6598, 2: 0.6571, 5: 0.6524, 10: 0.6508}


@dataclass(frozen=True)
class _Row:
    """A row of panels: its lines of the table, which have a column ``x``, and its runs."""

    table: pd.DataFrame
    result: xr.Dataset

    def lines(
        self,
        ax: Axes,
        column: str,
        algorithms: Sequence[str] = (*STYLES,),
        note: str = "",
        **style: Any,
    ) -> None:
        """A line for each algorithm. ``note`` follows its name in the legend."""
        for algorithm in algorithms:
            label, colour, marker, size = STYLES[algorithm]
            points = self.table[self.table["algorithm"] == algorithm].dropna(subset=column)
            if len(points):
                look: dict[str, Any] = {"color": colour, "marker": marker, "ms": size, **style}
                ax.plot(points["x"], points[column], label=label + note, **look)

    def truth(self, ax: Axes, measure: str) -> None:
        ax.axhline(float(self.result[measure].mean()), color=GREY, linestyle=":", label="truth")


# A panel draws on the axes, and returns its title.
Panel = Callable[[Axes, _Row], str]


def _log_scale(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high > 1000 * low:
        return
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def _time(ax: Axes, row: _Row) -> str:
    row.lines(ax, "cpu_seconds", [ALL_ROWS, VOTE, REFINED])
    row.lines(ax, "slowest_shard_cpu_seconds", [VOTE], ", slowest shard alone", ls="--", mfc="w")
    _log_scale(ax)
    return "CPU seconds on one core"


def _error(ax: Axes, row: _Row) -> str:
    row.lines(ax, "coef_mse")
    _log_scale(ax)
    return "mean squared error of the coefficients"


def _nonzeros(ax: Axes, row: _Row) -> str:
    row.lines(ax, "nonzeros")
    if "true_nonzeros" in row.result:
        row.truth(ax, "true_nonzeros")
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    else:
        _log_scale(ax)
    return "nonzero coefficients"


def _true_groups(ax: Axes, row: _Row) -> str:
    row.lines(ax, "true_found")
    row.truth(ax, "true_groups")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    return "true groups found"


def _false_groups(ax: Axes, row: _Row) -> str:
    row.lines(ax, "false_found")
    return "false groups found"


def _exact(ax: Axes, row: _Row) -> str:
    shares = row.table[["exact", "exact_unpruned"]].div(row.table["runs"] / 100, axis=0)
    row = _Row(row.table.assign(**shares), row.result)
    row.lines(ax, "exact")
    row.lines(ax, "exact_unpruned", [VOTE], ", unpruned ballots", ls=":", marker="*")
    ax.set_ylim(-5, 105)
    return "runs with the exact support, %"


def _correlation(ax: Axes, row: _Row) -> str:
    row.lines(ax, "test_correlation")
    ax.plot(*zip(*PAPER_MEMSET.items(), strict=True), "x:", color="black", label="the paper")
    return "correlation on the test sites"


PANELS: dict[type[Experiment], tuple[Panel, ...]] = {
    Performance: (_time, _error, _nonzeros),
    SampleComplexity: (_nonzeros, _true_groups, _false_groups),
    Overlap: (_time, _error, _exact),
    Memset: (_time, _correlation, _nonzeros),
}


def draw(spec: Experiment, result: xr.Dataset, table: pd.DataFrame) -> Figure:
    """A row of panels for each scenario, above one legend."""
    if isinstance(spec, Performance | Overlap):
        x, label = table["shards"] * spec.shard_rows, f"rows, in shards of {spec.shard_rows:,}"
    elif isinstance(spec, SampleComplexity):
        x, label = table["shard_rows"], f"rows in each of {spec.shards} shards"
    else:
        x, label = table["shards"], "shards"
    table = table.assign(x=x)
    rows = {"": _Row(table, result)}
    if "scenario" in table:
        rows = {
            f"Scenario {scenario}: ": _Row(part, result.sel(scenario=scenario))
            for scenario, part in table.groupby("scenario")
        }

    figure = Figure(figsize=(12, 3.2 * len(rows) + 0.7), layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False)
    entries: dict[str, Artist] = {}
    for (title, row), line in zip(rows.items(), grid, strict=True):
        for panel, ax in zip(PANELS[type(spec)], line, strict=True):
            axes(ax, title + panel(ax, row)).set_xlabel(label)
            ax.xaxis.get_major_locator().set_params(integer=True, nbins=5, steps=[1, 2, 5, 10])
            ax.xaxis.set_major_formatter("{x:,.0f}")
            handles, names = ax.get_legend_handles_labels()
            entries |= dict(zip(names, handles, strict=True))
    columns = len(entries) if len(entries) <= 5 else 3
    figure.legend(
        entries.values(), list(entries), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure
