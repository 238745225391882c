"""The tables of a study, which the terminal and the page show: sites, discoveries and hazards."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some
from .groups import count, number
from .summary import label_texts, p_value_text

# The table of discoveries goes on for so many groups after the last one.
_RUNNERS_UP = 3


class Finding(NamedTuple):
    """A table under a title and a sentence. Its first column names the rows."""

    title: str
    sentence: str
    headings: list[str]
    rows: list[list[str]]
    # The kind of plot that the page adds, and the groups to draw it for, the most telling first.
    plot: str = ""
    groups: Sequence[Hashable] = ()


def heterogeneity_of(model: Any) -> pd.DataFrame | None:
    """The model's ``heterogeneity``, if its shards are the user's and can be compared."""
    result = model.result_
    if "can_vote" not in result or result.sizes["shard"] < 2 or result.attrs["unit"]:
        return None
    try:
        return model.heterogeneity().sort_values("p_value", kind="stable")
    except InputError:  # The summaries were too large, which the fit has said.
        return None


def findings(model: Any) -> Iterator[Finding]:
    """Yield whichever of the tables a fitted model has."""
    kept = model._findings if model._assessed == model._coefficient_bytes() else {}  # noqa: SLF001
    if "discoveries" in kept:
        yield _discoveries(kept["discoveries"])
    if "can_vote" in model.result_:
        yield _shards(model.result_)
    if (table := heterogeneity_of(model)) is not None and len(table):
        yield _heterogeneity(table)
    if "hazards" in kept:
        yield _hazards(kept["hazards"])
    if model.evaluation_ is not None and "brier" in model.evaluation_:
        yield calibration_finding(model.evaluation_)


def _discoveries(found: xr.Dataset) -> Finding:
    table = found.to_dataframe().sort_values("p_value", kind="stable")
    n_found, n_untested = int(table["discovered"].sum()), int(table["p_value"].isna().sum())
    sentence = (
        f"Discovered: {n_found:,} of {count(len(table), 'group')}, at a false discovery rate of "
        f"{100 * found.attrs['fdr']:g} %. Each is tested on {count(found.attrs['n_rows'], 'row')}, "
        "given the other selected groups."
    )
    if n_untested:
        sentence += f" Not tested, as those span them: {n_untested:,}."
    rows = [
        [str(name), number(row.statistic), str(row.df), _small(row.p_value), _small(row.q_value),
         "yes" if row.discovered else "no"]
        for name, row in table[: n_found + _RUNNERS_UP].iterrows()
    ]  # fmt: skip
    return Finding(
        "Discoveries", sentence, ["Group", "Statistic", "df", "p", "q", "Discovered"], rows
    )


def _small(p_value: float) -> str:
    """Among many tests, the size of a small p-value matters."""
    return f"{p_value:.0e}" if 0 < p_value < 0.001 else p_value_text(p_value)


def _shards(result: xr.Dataset) -> Finding:
    n_chosen, n_silent = result["votes"].sum("group"), (~result["can_vote"]).sum("group")
    counts = np.transpose([result["shard_rows"], n_chosen, n_silent]).tolist()
    names = label_texts(result["shard"].values.tolist())
    rows = [[name, *map(number, row)] for name, row in zip(names, counts, strict=True)]
    sentence = "Each has one vote, and abstains on a group that is constant or missing there."
    return Finding("Shards", sentence, ["Shard", "Rows", "Groups chosen", "Abstentions"], rows)


def _heterogeneity(table: pd.DataFrame) -> Finding:
    sentence = (
        "A small p-value says that a group's effect differs between the shards. I² is the share of "
        "the differences that is not chance. A group that few shards chose may differ by chance."
    )
    rows = [
        [str(name), number(row.q, 3), f"{row.df:.0f}", _small(row.p_value),
         "–" if np.isnan(row.i2) else f"{100 * row.i2:.0f}\u00a0%"]
        for name, row in table.iterrows()
    ]  # fmt: skip
    return Finding(
        "Whether the shards differ",
        sentence,
        ["Group", "Q", "df", "p", "I²"],
        rows,
        "forest",
        table.index.tolist(),
    )


def _hazards(found: xr.Dataset) -> Finding:
    table = (
        found[["statistic", "df", "p_value"]].to_dataframe().sort_values("p_value", kind="stable")
    )
    sentence = (
        "A small p-value says that a group's effect changes with time, so that its hazard ratio is "
        "only an average. A factor of that kind can be made the strata."
    )
    rows = [
        [str(name), number(row.statistic, 3), f"{row.df:.0f}", _small(row.p_value)]
        for name, row in table.iterrows()
    ]
    return Finding(
        "Proportional hazards",
        sentence,
        ["Group", "Statistic", "df", "p"],
        rows,
        "hazards",
        table.index.tolist(),
    )


def calibration_finding(evaluation: xr.Dataset) -> Finding:
    """The table of an evaluation that was made at some ``times``."""
    sentence = (
        "The Brier score is the mean squared error of the chances to outlive a time, beside that "
        "of one curve for all. Then come the predicted and observed survival of the safest and the "
        "riskiest band of rows."
    )
    rows = []
    for position, time in enumerate(label_texts(evaluation["time"].values.tolist())):
        found = evaluation.isel(time=position)
        last = max(int(found["calibration_weight"].notnull().sum()) - 1, 0)
        figures = [found["brier"], found["null_brier"]]
        figures += [
            found[f"calibration_{k}"][band] for band in (0, last) for k in ("predicted", "observed")
        ]
        rows.append([time, *(number(float(figure), 3) for figure in figures)])
    headings = ["Time", "Brier", "One curve", "Safest", "observed", "Riskiest", "observed"]
    return Finding("Survival at given times", sentence, headings, rows, "calibration")


def update_lines(result: xr.Dataset) -> list[tuple[str, str]]:
    """What the last update changed, if the model has had one."""
    if not (update := result.attrs.get("update")):
        return []
    move = update["largest_move"]
    changes = [f"{verb} {list_some(update[verb])}" for verb in ("added", "dropped") if update[verb]]
    lines = [
        ("Updated", f"with {count(update['n_rows'], 'row')}, as {list_some(update['shards'])}"),
        ("Groups", "; ".join(changes) or "the same as before"),
        ("Largest move", f"{move['feature']}, from {number(move['from'])} to {number(move['to'])}"),
    ]
    return lines + [
        (
            "New levels",
            f"of {column}, in {100 * share:.3g} % of the new rows; they count as the average level",
        )
        for column, share in update["new_levels"].items()
    ]
