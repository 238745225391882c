"""A fitted model as text for a terminal."""

from typing import IO, Any

from .groups import (
    ORDINARY,
    Fitted,
    count,
    is_sharded,
    number,
    p_values_of,
    printable,
    strongest_first,
    summary_table,
)
from .summary import ModelSummary, metric_rows, overview, p_value_text


def print_summary(
    model: Fitted, *, file: IO[str] | None = None, limit: int | None = 25, warnings: bool = True
) -> None:
    """Print what a model predicts, its warnings, its fit and its strongest groups.

    Parameters
    ----------
    model : fitted estimator
        After ``assess``, its held-out metrics and p-values are printed too.
    file : text stream, optional
    limit : int or None
        The most groups to list.
    warnings : bool

    Examples
    --------
    >>> from dcglasso_dask import GroupLasso, report
    >>> report.print_summary(GroupLasso(alpha=9).fit([[0], [1], [3]], [1, 2, 4]))
    GroupLasso...
    No group was selected.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    story = ModelSummary(model)
    result = story.result
    console = Console(file=file, markup=False, emoji=False, highlight=False, force_jupyter=False)

    def encodable(text: object) -> str:
        return printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)

    console.print(type(model).__name__, style="bold")
    facts = Table.grid(Column(style="dim"), Column(overflow="fold"), padding=(0, 2))
    for fact in (story.facts[0], *overview(result)):
        facts.add_row(*map(encodable, fact))
    console.print(facts)
    for warning in story.warnings if warnings else ():
        console.print(f"\nWarning: {encodable(warning)}", style="yellow", soft_wrap=True)

    plain: Any = {"box": box.SIMPLE_HEAD, "show_edge": False, "pad_edge": False}
    if story.evaluation is not None:
        rows = count(story.evaluation.attrs["n_rows"], "held-out row")
        sides = (Column(name, justify="right") for name in ("Model", "Intercept alone"))
        scores = Table(Column(f"On {rows}"), *sides, **plain)
        for *cells, _ in metric_rows(story.evaluation):
            scores.add_row(*map(encodable, cells))
        console.print()
        console.print(scores)

    selected = summary_table(result).iloc[strongest_first(result)]
    if selected.empty:
        console.print("\nNo group was selected.")
        return
    last, heading = ("votes", "Votes") if is_sharded(result) else ("entry_alpha", "Enters at alpha")
    p_values = p_values_of(story.inference)
    headings = ["Columns", "Norm", heading, *(["Held-out p"] if p_values else [])]
    table = Table(
        Column("Group", overflow="fold"),
        *(Column(name, justify="right", no_wrap=True) for name in headings),
        Column(style="dim"),
        **plain,
    )
    for row in selected.iloc[:limit].reset_index().to_dict("records"):
        figures = [number(row[name]) for name in ("size", "norm", last)]
        figures += [p_value_text(p_values[row["group"]])] if p_values else []
        status = "" if row["status"] in ORDINARY else row["status"]
        table.add_row(encodable(row["group"]), *map(encodable, figures), status)
    console.print()
    console.print(table)
    if rest := len(selected) - table.row_count:
        console.print(f"And {count(rest, 'weaker group')}.", style="dim")
