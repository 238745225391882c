"""A fitted model as text for a terminal."""

from typing import IO, Any

from .groups import Fitted, count, parts_of, printable
from .studies import findings, update_lines
from .summary import ModelSummary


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
        Whether to print the model's warnings.

    Examples
    --------
    >>> from dcglasso_dask import GroupLasso, report
    >>> report.print_summary(GroupLasso(alpha=9).fit([[0], [1], [3]], [1, 2, 4]))
    GroupLasso...
    No group was selected.
    """
    for position, part in enumerate(parts_of(model)):
        if position:
            print("\ntimes\n", file=file)
        _print_model(ModelSummary(part), file, limit, warnings)


def _print_model(
    summary: ModelSummary, file: IO[str] | None, limit: int | None, warnings: bool
) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    console = Console(file=file, markup=False, emoji=False, highlight=False, force_jupyter=False)

    def encodable(text: object) -> str:
        return printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)

    console.print(summary.estimator_name, style="bold")
    lines = Table.grid(Column(style="dim"), Column(overflow="fold"), padding=(0, 2))
    for line in (
        summary.prediction_line,
        *summary.tariff_lines,
        *summary.fit_lines,
        *update_lines(summary.result),
    ):
        lines.add_row(*map(encodable, line))
    console.print(lines)
    for warning in summary.warnings if warnings else ():
        console.print(f"\nWarning: {encodable(warning)}", style="yellow", soft_wrap=True)

    plain: Any = {"box": box.SIMPLE_HEAD, "show_edge": False, "pad_edge": False}
    if summary.evaluation is not None:
        sides = (Column(name, justify="right") for name in ("Model", "Intercept alone"))
        scores = Table(Column(f"On {summary.held_out_rows}"), *sides, **plain)
        for metric in summary.scores:
            scores.add_row(*map(encodable, (metric.title, metric.model, metric.null)))
        console.print()
        console.print(scores)
        if summary.totals_sentence:
            console.print(f"\n{encodable(summary.totals_sentence)}")

    def print_table(headings: list[str], rows: list[list[str]], noun: str) -> None:
        """A cell beyond the ``headings`` is a remark."""
        table = Table(
            Column(encodable(headings[0]), overflow="fold"),
            *(Column(encodable(name), justify="right", no_wrap=True) for name in headings[1:]),
            Column(style="dim"),
            **plain,
        )
        for row in rows[:limit]:
            table.add_row(*map(encodable, row))
        console.print()
        console.print(table)
        if rest := len(rows) - table.row_count:
            console.print(f"And {count(rest, noun)}.", style="dim")

    if summary.selected_groups:
        print_table(*summary.group_listing, "weaker group")
    else:
        console.print("\nNo group was selected.")
    for finding in findings(summary.model):
        console.print(f"\n{finding.title}", style="bold")
        console.print(encodable(finding.sentence))
        print_table(finding.headings, finding.rows, "more row")
