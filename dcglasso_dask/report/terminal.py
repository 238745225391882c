"""A fitted model as text for a terminal."""

from typing import IO

from .facts import overview
from .summary import ORDINARY, Fitted, fitted_result, is_sharded, strongest_first, summary_table
from .text import count, number, printable


def print_summary(
    model: Fitted, *, file: IO[str] | None = None, limit: int | None = 25, warnings: bool = True
) -> None:
    """Print the fit, its warnings and its ``limit`` strongest groups; None prints all."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    result = fitted_result(model)
    console = Console(file=file, markup=False, emoji=False, highlight=False, force_jupyter=False)

    def encodable(text: object) -> str:
        return printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)

    console.print(type(model).__name__, style="bold")
    facts = Table.grid(Column(style="dim"), Column(overflow="fold"), padding=(0, 2))
    for fact in overview(result):
        facts.add_row(*fact)
    console.print(facts)
    for warning in result.attrs["warnings"] if warnings else ():
        console.print(f"\nWarning: {encodable(warning)}", style="yellow", soft_wrap=True)

    selected = summary_table(result).iloc[strongest_first(result)]
    if selected.empty:
        console.print("\nNo group was selected.")
        return
    last, heading = ("votes", "Votes") if is_sharded(result) else ("entry_alpha", "Enters at alpha")
    table = Table(
        Column("Group", overflow="fold"),
        *(Column(name, justify="right", no_wrap=True) for name in ("Columns", "Norm", heading)),
        Column(style="dim"),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
    for row in selected.iloc[:limit].reset_index().to_dict("records"):
        figures = (encodable(number(row[name])) for name in ("size", "norm", last))
        status = "" if row["status"] in ORDINARY else row["status"]
        table.add_row(encodable(row["group"]), *figures, status)
    console.print()
    console.print(table)
    if rest := len(selected) - table.row_count:
        console.print(f"And {count(rest, 'weaker group')}.", style="dim")
