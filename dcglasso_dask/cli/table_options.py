"""The options that every command which reads a table shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from pydantic import BaseModel

    from ..io.tables import ReadOptions
    from ..io.terms import TableSpec

Command = TypeVar("Command", bound=Callable[..., Any])
Model = TypeVar("Model", bound="BaseModel")

_READ_OPTIONS = [
    click.option("--delimiter", metavar="CHAR", help="Between cells, or 'tab'. Default: detected."),
    click.option("--encoding", metavar="NAME", help="Such as cp1252. Default: detected."),
    click.option("--decimal", metavar="CHAR", help="The decimal mark. Default: detected."),
    click.option("--thousands", metavar="CHAR", help="The thousands separator. Default: detected."),
    click.option(
        "--header-row",
        type=click.IntRange(min=1),
        metavar="LINE",
        help="The line of the column names, from 1. Default: detected.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet to read, if a workbook has several."),
    click.option(
        "--na-value",
        "na_values",
        multiple=True,
        metavar="TEXT",
        help="Text that means missing, in place of NA, null and the like. Repeatable.",
    ),
]
_SPEC_OPTIONS = [
    click.option("--target", metavar="COL", help="The column to predict."),
    click.option("--drop", multiple=True, metavar="COL", help="A column to leave out. Repeatable."),
    click.option(
        "--term",
        "terms",
        multiple=True,
        metavar="TERM",
        help="How columns become groups: 'factor(a)', 'poly(a, 3)', 'spline(a, df=6)', 'a:b', "
        "'pairwise()' or 'keep(a)'. Repeatable.",
    ),
    click.option("--weight", metavar="COL", help="The column of sample weights."),
    click.option("--offset", metavar="COL", help="A column added to the linear predictor."),
    click.option(
        "--missing",
        type=click.Choice(["error", "drop", "impute"]),
        help="What a missing value does: stop (the default), drop its row, or get filled in.",
    ),
]


def read_options(command: Command) -> Command:
    """Add the options that `pop_read_options` collects."""
    return _add(_READ_OPTIONS, command)


def spec_options(command: Command) -> Command:
    """Add the options that `pop_table_spec` collects."""
    return _add(_SPEC_OPTIONS, command)


def pop_read_options(kwargs: dict[str, Any]) -> ReadOptions:
    """Take the values of `read_options` out of a command's arguments."""
    from ..io.tables import ReadOptions

    return _pop(ReadOptions, kwargs)


def pop_table_spec(kwargs: dict[str, Any]) -> TableSpec:
    """Take the values of `spec_options` out of a command's arguments."""
    from ..io.terms import TableSpec

    return _pop(TableSpec, kwargs)


def _add(options: list[Any], command: Command) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def _pop(model: type[Model], kwargs: dict[str, Any]) -> Model:
    from pydantic import ValidationError

    values = {name: kwargs.pop(name) for name in model.model_fields}
    try:
        return model(**{name: value for name, value in values.items() if value not in (None, ())})
    except ValidationError as error:
        fault = error.errors()[0]
        flag = f"--{fault['loc'][0]}" if fault["loc"] else None
        message = fault["msg"].removeprefix("Value error, ")
        raise click.BadParameter(message, param_hint=flag) from None
