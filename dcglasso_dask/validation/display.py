"""A validation as text, as a notebook's card and as a page."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.locations import Location
from ..report.groups import count, number, printable
from ..report.html import CARD_ROWS, PAGE_ROWS, render, write_bodies
from ..report.summary import label_texts
from ..stores.atomic import refuse_existing

if TYPE_CHECKING:
    from .result import Validation

_TEXT_ROWS = 32


@dataclass(frozen=True)
class Section:
    """One table of a validation, as text. A row that ``is_marked`` has an interval that lacks 1."""

    title: str
    note: str
    table: pd.DataFrame
    headings: list[str]
    rows: list[list[str]]
    is_marked: list[bool]
    n_omitted: int
    figure: Any = None


def _section(weight_name: str, title: str, note: str, table: pd.DataFrame, most: int) -> Section:
    shown = table
    if len(table) > most:  # The heaviest rows stay, in their order.
        heaviest = np.argsort(-table["weight"].values) if "weight" in table else range(most)
        shown = table.iloc[sorted(heaviest[:most])]
    columns = {}
    for name, values in shown.drop(columns=["low", "high"], errors="ignore").items():
        if name == "outside":
            columns[name] = [f"{100 * share:.1f} %" for share in values]
        elif name in ("ratio", "psi"):
            columns[name] = [*map(_three_decimals, values)]
        else:
            are_whole = not (values % 1).any()
            columns[name] = [number(int(value) if are_whole else value) for value in values]
    is_marked = [False] * len(shown)
    if "low" in shown:
        ends = zip(shown["low"], shown["high"], strict=True)
        columns["95 % interval"] = [" to ".join(map(_three_decimals, pair)) for pair in ends]
        is_marked = ((shown["low"] > 1) | (shown["high"] < 1)).tolist()
    levels = [
        label_texts(shown.index.get_level_values(k).tolist(), 15)
        for k in range(shown.index.nlevels)
    ]
    labels = [", ".join(parts) for parts in zip(*levels, strict=True)]
    headings = [", ".join(name or "" for name in shown.index.names)]
    headings += [weight_name if name == "weight" else str(name) for name in columns]
    rows = [list(row) for row in zip(labels, *columns.values(), strict=True)]
    return Section(title, note, shown, headings, rows, is_marked, len(table) - len(shown))


def _as_rows(total: pd.Series | pd.DataFrame) -> pd.DataFrame:
    return total if isinstance(total, pd.DataFrame) else total.to_frame("all").T


def _three_decimals(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:,.3f}"


def _sections(found: Validation, most: int, *, has_lift: bool) -> Iterator[Section]:
    section = partial(_section, found.weight_name, most=most)
    yield section(
        f"Actual and expected {found.outcome_name}",
        "A ratio above 1 means that more happened than the model expected. A star marks an "
        "interval that excludes 1.",
        _as_rows(found.total),
    )
    for name, table in found.by.items():
        yield section(f"By {name}", "", table)
    if has_lift:
        yield section("Lift", "The rows in bands of rising prediction.", found.lift)
    if found.double_lift is not None:
        yield section(
            "Double lift",
            "The rows in bands of this model's prediction over the other's, from low to high. The "
            "better model stays nearer to the actual outcome in the outer bands.",
            found.double_lift,
        )
    yield section(
        "Drift since training",
        "A stability index (psi) below 0.1 is small, and one above 0.25 large. Outside is the "
        "share of rows beyond the training range or levels.",
        found.drift,
    )


def _header_lines(found: Validation) -> list[tuple[str, str]]:
    if isinstance(found.gini, pd.Series):
        gini = ", ".join(f"{_three_decimals(value)} for {k}" for k, value in found.gini.items())
    else:
        gini = _three_decimals(found.gini)
    return [("Validated on", f"{count(found.n_rows, 'row')} of {found.data_name}"), ("Gini", gini)]


def as_text(found: Validation) -> str:
    """The findings and the tables, in columns of plain text."""
    lines = [printable(f"{label}: {value}") for label, value in _header_lines(found)]
    for section in _sections(found, _TEXT_ROWS, has_lift=False):
        lines += ["", *_text_lines(section)]
    if found.findings:
        lines += ["", *(f"Note: {printable(finding)}" for finding in found.findings)]
    return "\n".join(lines)


def totals_as_text(total: pd.Series | pd.DataFrame) -> str:
    """Just a validation's ``total``."""
    section = _section("weight", "Actual and expected", "", _as_rows(total), _TEXT_ROWS)
    return "\n".join(_text_lines(section))


def _text_lines(section: Section) -> Iterator[str]:
    cells = [[*map(printable, row)] for row in [section.headings, *section.rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    yield printable(section.title)
    for (label, *row), is_marked in zip(cells, [False, *section.is_marked], strict=True):
        padded = [label.ljust(widths[0]), *map(str.rjust, row, widths[1:])]
        yield "  " + "  ".join(padded) + (" *" if is_marked else "")
    if section.n_omitted:
        yield f"  and {section.n_omitted:,} more"


def _body(found: Validation, sections: list[Section], **context: Any) -> str:
    lines = _header_lines(found)
    return render(
        "validation.html", lines=lines, findings=found.findings, sections=sections, **context
    )


def as_card(found: Validation) -> str:
    """The HTML that a notebook shows."""
    sections = list(_sections(found, 2 * CARD_ROWS, has_lift=False))
    return render("validation_card.html", body=_body(found, sections))


def write_page(found: Validation, path: Location, *, overwrite: bool) -> None:
    """Write the findings, and each table beside its plot."""
    # Imported here, because they load Matplotlib.
    from ..report.illustrations import SMALL, picture
    from ..report.plots.quality import draw_rates

    refuse_existing(path, overwrite=overwrite)
    quantity = f"{found.outcome_name} per unit of {found.weight_name}"
    quantity = f"mean {found.outcome_name}" if found.weight_name in ("rows", "weight") else quantity
    sections = []
    for section in _sections(found, PAGE_ROWS, has_lift=True):
        table = section.table
        if (
            "actual" in table
            and table.index.nlevels == 1
            and table.index.name not in (None, "output")
        ):
            draw = partial(draw_rates, table, section.title, quantity)
            section = replace(section, figure=picture(draw, size=SMALL))
        sections.append(section)
    title = f"Validation of a model of {found.outcome_name}"
    write_bodies(path, title, [_body(found, sections)], overwrite=overwrite)
