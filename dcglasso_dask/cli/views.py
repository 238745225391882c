"""Data, models and runs as text for a terminal."""

import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..errors import list_some
from ..report import overview, print_summary
from ..report.groups import count, number, printable
from ..report.studies import calibration_finding
from ..report.summary import METRICS, label_texts, metric_rows
from ..tables.options import as_flags
from ..terms.spec import LABEL_ROLES
from ..validation.display import totals_as_text
from .command import say, write
from .pipeline.records import explained_in, totals_in

if TYPE_CHECKING:
    from .pipeline.runner import Run

MOST_ROWS = 25
_MOST_LEFT_OUT = 5
# A pipe or a log has no right edge.
_UNLIMITED_WIDTH = 10_000


def show_design(data: dict[str, Any]) -> None:
    """Print a `design_record`."""
    sizes = [count(data[f"n_{noun}s"], noun) for noun in ("row", "feature", "group")]
    say("Data: {}, {} in {}".format(*sizes))
    if data.get("rows_dropped"):
        say(f"Dropped for missing values: {count(data['rows_dropped'], 'more row')}")
    if "columns" in data:
        say()
        _print_table(["column", "type", "group"], _column_rows(data))
    if "true_groups" in data:
        say(f"True groups: {_few(data['true_groups'], 12)}")
    say()


def _column_rows(data: dict[str, Any]) -> list[list[str]]:
    """Return a line of name, type and group for each column of a `design_record`."""
    rows = []
    for role, names in data["roles"].items():
        kind = "labels" if role in (*LABEL_ROLES, "fold") else "numeric"
        if role == "target" and data["classes"]:
            kind = f"labels {list_some(data['classes'])}"
        rows.append([names if isinstance(names, str) else _few(names, 3), kind, f"({role})"])
    # Numeric columns hold no surprise, so a wide table shows the others first.
    columns, imputed = data["columns"], data["cells_imputed"]
    fate = "missing" if data["missing"] == "indicate" else "imputed"
    notable = sorted(columns, key=lambda c: c["type"] == "numeric" and c["name"] not in imputed)
    shown = {column["name"] for column in notable[:MOST_ROWS]}
    for column in (column for column in columns if column["name"] in shown):
        name, levels = column["name"], column["n_levels"]
        kind = column["type"] + (f", {count(levels, 'level')}" if levels else "")
        kind += f", as {' and '.join(column['forms'])}" if column["forms"] else ""
        kind += f", in {column['unit']}" if column["unit"] else ""
        kind += f", {imputed[name]:,} {fate}" if name in imputed else ""
        rows.append([name, kind, _few(column["groups"], 3)])
    if rest := notable[MOST_ROWS:]:
        kinds = " or ".join(sorted({column["type"] for column in rest}))
        rows.append([f"and {len(rest):,} more", kinds, "(--json lists all)"])
    by_reason: dict[str, list[str]] = {}
    for name, why in data["left_out"].items():
        by_reason.setdefault(why, []).append(name)
    for why, names in by_reason.items():
        names = names if len(names) <= _MOST_LEFT_OUT else [_few(names, 1)]
        rows += [[name, "", f"(left out: {why})"] for name in names]
    return rows


def show_description(described: dict[str, Any]) -> None:
    """Print what `describe_table` found."""
    say(f"{count(described['n_rows'], 'row')}, {count(len(described['columns']), 'column')}\n")
    rows = [
        [column["name"], column.get("type", ""), number(column.get("missing") or None),
         _values(column), column["fate"]]
        for column in described["columns"]
    ]  # fmt: skip
    _print_table(["column", "type", "missing", "values", "in a fit"], rows, right=[2])
    for problem in described["problems"]:
        say(f"\n{problem}")
    settings = described["settings"] | (
        {"family": described["family"]} if described["family"] else {}
    )
    if settings:
        say(f"\nFor a fit, add:\n  {' '.join(as_flags(*setting) for setting in settings.items())}")
    if described["method"] == "gam":
        say(
            "\nTo learn each column's curve and find the interactions, fit with --method gam. It "
            "takes dates and missing values as they are."
        )


def _values(column: dict[str, Any]) -> str:
    """Summarise a column's values, as their range or their first few levels."""
    if "range" in column:
        return " to ".join(
            f"{end:.10g}" if end % 1 == 0 else f"{end:.4g}" for end in column["range"]
        )
    levels = ", ".join(level[:30] for level in column.get("levels", [])[:3])
    n_levels = column.get("n_levels") or 0
    if n_levels > 3:
        levels += ", ..."
    return f"{n_levels:,} levels: {levels}" if n_levels else levels


def show_run(run: "Run") -> None:
    """Print a pipeline's model, its metrics, and the files that it wrote."""
    if "groups" in run.metrics:
        _print_table(None, overview(run.model.result_))
        say()
        _show_recovery(run)
    else:
        print_summary(run.model, warnings=False)
    parts = {part: values for part, values in run.metrics.items() if part != "groups"}
    titles = {"n_rows": "rows"} | {name: title for name, (title, _) in METRICS.items()}
    names = [name for name in titles if name in parts["training"]]
    say()
    _print_table(
        ["", *(titles[name] for name in names)],
        ([part, *(number(values.get(name)) for name in names)] for part, values in parts.items()),
        right=range(1, len(names) + 1),
    )
    if run.validation is not None:
        say(f"\n{run.validation!r}")
    say(f"\nSaved in {run.folder}:")
    say(textwrap.indent(textwrap.fill("  ".join(run.files), 76), "  "))


def show_saved(model: Any, out: str | None, explained_before: float | None = None) -> None:
    """Print a new model, and where it is. It may revise one that explained so much of a holdout."""
    print_summary(model, warnings=False)
    if explained_before is not None:
        after = explained_in(model.evaluation_)
        say(
            f"\nOn the held-out rows it explains {100 * after:.2f} %, and the model that it came "
            f"from {100 * explained_before:.2f} %."
        )
    if out is None:
        say("\nTo keep the model, add --out model.zarr")
    else:
        say(f"\nSaved the model to {out}")
        say(f"For its effects, run `dcglasso report {shlex.quote(out)} --out report.html`")


def show_score(evaluation: Any, validation: Any) -> None:
    """Print what `score_source` found. The totals come from either."""
    if evaluation is not None:
        _show_evaluation(evaluation)
        say()
    if validation is not None:
        say(repr(validation))
    elif "total" in evaluation:
        say(totals_as_text(totals_in(evaluation)))


def _show_evaluation(evaluation: Any) -> None:
    """Print a model's metrics beside those of an intercept alone, and any confusion table."""
    rows = [cells for *cells, _ in metric_rows(evaluation)]
    header = [f"On {count(evaluation.attrs['n_rows'], 'row')}", "model", "intercept alone"]
    _print_table(header, rows, right=[1, 2])
    if "brier" in evaluation:
        finding = calibration_finding(evaluation)
        say(f"\n{textwrap.fill(finding.sentence, 80)}\n")
        _print_table(finding.headings, finding.rows, right=range(1, len(finding.headings)))
    if "confusion" in evaluation:
        names = label_texts(evaluation["observed"].values.tolist())
        counts = ([f"{total:,.10g}" for total in row] for row in evaluation["confusion"].values)
        say()
        _print_table(
            [
                "observed, by weight" if evaluation.attrs["weighted"] else "observed",
                *(f"predicted {name}" for name in names),
            ],
            ([name, *row] for name, row in zip(names, counts, strict=True)),
            right=range(1, len(names) + 1),
        )


def _show_recovery(run: "Run") -> None:
    """Print the groups that are true or were found. If there are many, errors come first."""
    groups = run.model.summary()
    true = run.data["true_groups"]
    score = run.metrics["groups"]
    groups["true"] = groups.index.isin(true)
    involved = groups["true"] | groups["selected"]
    listed = groups[involved]
    voted = "votes" in groups
    if len(listed) > MOST_ROWS:
        listed = listed.iloc[(listed["true"] == listed["selected"]).argsort(kind="stable")]
    rows = []
    for name, row in listed[:MOST_ROWS].iterrows():
        votes = [f"{row.votes}/{run.model.n_shards_}"] if voted else []
        answers = ["yes" if flag else "no" for flag in (row.selected, row.true)]
        rows.append([str(name), *votes, *answers])
    if voted:
        _print_table(["group", "votes", "found", "true"], rows, right=[1])
    else:
        _print_table(["group", "found", "true"], rows)
    if len(listed) > MOST_ROWS:
        say(f"and {len(listed) - MOST_ROWS:,} more")
    say(
        f"\nFound {len(true) - len(score['missed']):,} of {count(len(true), 'true group')} and "
        f"{count(len(score['false']), 'false one')} (F1 {score['f1']:.2f})."
    )
    if voted and not involved.all():
        say(f"No other group had more than {count(groups['votes'][~involved].max(), 'vote')}.")


def show_frame(frame: pd.DataFrame) -> None:
    """Print a table in as many parts as the width demands, each with the rows' labels."""
    last_label = max((j for j, dtype in enumerate(frame.dtypes) if dtype.kind == "O"), default=0)
    text = frame.astype(object).map(lambda value: "" if pd.isna(value) else str(value))
    say(text.set_index(list(frame.columns[: last_label + 1])).to_string(line_width=_width()))


def _few(names: Sequence[Any], limit: int) -> str:
    """List the first ``limit`` names, and count the rest."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(str, names[:limit])) + rest


def _print_table(
    header: Sequence[str] | None, rows: Iterable[Sequence[str]], right: Sequence[int] = ()
) -> None:
    """Print a table of text. ``right`` has the positions of the right-aligned columns."""
    cells = [[Text(printable(cell)) for cell in row] for row in rows]
    table = Table(box=None, pad_edge=False, show_header=header is not None)
    for j, title in enumerate(header or [""] * len(cells[0])):
        justify: Any = "right" if j in right else "left"
        table.add_column(Text(printable(title)), justify=justify, overflow="fold")
    for row in cells:
        table.add_row(*row)
    console = Console(width=_width())
    with console.capture() as drawn:
        console.print(table)
    write("\n".join(line.rstrip() for line in drawn.get().splitlines()), sys.stdout)


def _width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _UNLIMITED_WIDTH
