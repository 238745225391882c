"""A sheet of an Excel workbook as CSV text, so that one reader serves both."""

import csv
import io
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

from ...errors import InputError, list_some
from .files import File
from .names import Names
from .options import option


def sheet_as_csv(file: File, sheet_name: str | None, decimal: str) -> Iterator[bytes]:
    """Stream a sheet as UTF-8 with one line for each row, so that line numbers are row numbers."""
    import openpyxl

    with file.open() as stream:
        try:
            with warnings.catch_warnings(action="ignore"):  # About styles, which are not read.
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheet = _choose_sheet(book, sheet_name, file.name)
            if (sheet.max_column or 1) == 1:  # Some writers record no size, or a false one.
                sheet.reset_dimensions()
            width = sheet.max_column or max(map(len, sheet.values), default=1)
            rows = sheet.iter_rows(min_row=1, max_col=width, values_only=True)
            while batch := list(islice(rows, 1000)):
                text = io.StringIO()
                csv.writer(text).writerows([_as_text(v, decimal) for v in row] for row in batch)
                yield text.getvalue().encode()
        except (KeyError, ParseError) as error:
            raise InputError(f"{file.name} is not a readable Excel workbook: {error}") from error


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).splitlines())


def _choose_sheet(book: Any, wanted: str | None, name: str) -> Any:
    if wanted is not None:
        titles = [sheet.title for sheet in book.worksheets]
        title = Names(titles, name).get(wanted)
        if title is None:
            raise InputError(f"{name} has no sheet {wanted!r}. Its sheets are {list_some(titles)}.")
        return book[title]
    filled = [
        sheet
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
        and any(value is not None for row in sheet.values for value in row)
    ]
    if len(filled) > 1:
        raise InputError(
            f"{name} has several sheets: {list_some(sheet.title for sheet in filled)}. "
            f"Choose one, for example {option('sheet', filled[0].title)}."
        )
    return (filled or book.worksheets)[0]
