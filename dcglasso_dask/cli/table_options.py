"""The options of the commands that read a table."""

import click

from .options import section, together

_file = section("Table files (by default, detected)")
read_options = together(
    _file("--delimiter", metavar="CHAR", help="Between cells, or 'tab'."),
    _file("--encoding", metavar="NAME", help="Such as cp1252."),
    _file("--decimal", metavar="CHAR", help="The decimal mark."),
    _file("--thousands", metavar="CHAR", help="The thousands separator."),
    _file("--header-row", type=int, metavar="LINE", help="The line of the column names, from 1."),
    _file("--columns", metavar="A,B,C", help="The names of the columns, if there is no header."),
    _file("--date-format", metavar="FORMAT", help="Such as %d/%m/%Y."),
    _file("--sheet", metavar="NAME", help="The sheet to read, if a workbook has several."),
    _file(
        "--na-value",
        "na_values",
        multiple=True,
        metavar="TEXT",
        help="Text that means missing, in place of NA, null and the like. Repeatable.",
    ),
)

_column = section("Columns")
column_options = together(
    _column(
        "--target",
        multiple=True,
        metavar="COL",
        help="The column to predict. Repeat it for several. A design store has its own.",
    ),
    _column("--event", metavar="COL", help="For cox: 1 if the --target time is that of the event."),
    _column(
        "--event-value",
        multiple=True,
        metavar="LABEL",
        help="The label of --event that means an event, if words such as Yes or Dead do not show "
        "it. All others are censored. Repeatable.",
    ),
    _column(
        "--use",
        multiple=True,
        metavar="COL",
        help="A predictor, or a glob such as 'gene_*'. Repeatable. Default: all other columns.",
    ),
    _column("--drop", multiple=True, metavar="COL", help="A column to leave out. Repeatable."),
    _column(
        "--term",
        "terms",
        multiple=True,
        metavar="TERM",
        help="How a column becomes a group. Repeatable. Levels: 'factor(a)', 'bins(a, 10)'. "
        "Curves: 'smooth(a)', 'spline(a, df=6)', 'poly(a, 3)', 'increasing(spline(a))', "
        "'decreasing(a)'. In a column's place: 'log(a)', 'log1p(a)', 'clip(a, 0, 20)'. Dates: "
        "'year(d)', 'month(d)', 'weekday(d)', 'hour(d)'. Interactions: 'a:b', 'a*b', "
        "'pairwise()'. No penalty: 'keep(a)'.",
    ),
    _column(
        "--groups",
        metavar="FILE",
        help="A table of feature,group pairs, or gene sets in a .gmt file. They may overlap.",
    ),
    _column("--skip-unknown", is_flag=True, help="Skip unknown features of --groups, as for .gmt."),
    _column("--weight", metavar="COL", help="The column of sample weights."),
    _column("--offset", metavar="COL", help="A column added to the linear predictor."),
    _column("--exposure", metavar="COL", help="For a log link: each row's time or size at risk."),
    _column(
        "--strata", metavar="COL", help="For cox: each label has a baseline hazard of its own."
    ),
    _column("--unit", metavar="COL", help="Rows of one label stay in one shard, fold or holdout."),
    _column("--fold", metavar="COL", help="Each row's fold, for cross-validation."),
    _column(
        "--missing",
        type=click.Choice(["error", "drop", "impute", "indicate"]),
        help="What a missing value does: stop (the default), drop its row, get filled in, or get a "
        "level or an indicator of its own.",
    ),
)
