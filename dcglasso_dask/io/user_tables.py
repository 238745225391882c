"""The Python counterpart of the command line's options for reading a table."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Literal

from . import tables


def open_table(
    source: Any,
    *,
    drop: Sequence[str] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: Literal[".", ",", " ", "'"] | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    na_values: Sequence[str] | None = None,
) -> tables.Table:
    """Open table files as an X for ``fit``, ``predict`` or `write_design`, reading only headers.

    A plain path serves as X too. This is for files that need one of the options, each of which is
    detected if it is None.

    Parameters
    ----------
    source : path, fsspec URL, glob, folder, or a list of those
        CSV, TSV, Parquet or ``.xlsx`` files.
    drop : list of str
        Columns that are not to be predictors.
    delimiter, encoding : str
        The character between cells, and a codec such as ``"cp1252"``.
    decimal, thousands : str
        The marks inside numbers. Either one settles the other.
    header_row : int
        The line of the column names, counting from 1.
    sheet : str
        The name of a workbook's sheet.
    na_values : list of str
        The words that mean a missing value, in place of ``NA``, ``null`` and the like.
    """
    options = tables.ReadOptions(
        delimiter=delimiter, encoding=encoding, decimal=decimal, thousands=thousands,
        header_row=header_row, sheet=sheet,
        na_values=None if na_values is None else _as_tuple(na_values),
    )  # fmt: skip
    table = copy(tables.open_table(source, options))
    table.dropped += _as_tuple(drop)
    return table


def _as_tuple(words: Sequence[str]) -> tuple[str, ...]:
    return (words,) if isinstance(words, str) else tuple(words)
