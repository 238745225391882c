"""A sheet of an Excel workbook as CSV text, so that one reader serves both."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

from ..errors import InputError, list_some
from .files import File
from .names import Names
from .numerals import stated_decimal
from .options import ReadOptions, option


def sheet_as_csv(file: File, options: ReadOptions, usual: ReadOptions) -> Iterator[bytes]:
    """Stream a sheet as UTF-8 with one line for each row, so that line numbers are row numbers."""
    import openpyxl

    decimal = stated_decimal(options) or "."
    with file.open() as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            stated_widths = {sheet.title: sheet.max_column or 1 for sheet in book.worksheets}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers record too small a size.
            sheet = _choose_sheet(book, options.sheet, usual.sheet, file.name)
            rows, width = sheet.iter_rows(min_row=1, values_only=True), 0
            while batch := list(islice(rows, 1000)):
                width = width or max(stated_widths[sheet.title], *map(len, batch))
                text = io.StringIO()
                csv.writer(text).writerows(_cells(row, width, decimal) for row in batch)
                yield text.getvalue().encode()
        except (KeyError, ParseError) as error:
            raise InputError(f"{file.name} is not a readable Excel workbook: {error}") from error


def _cells(row: Sequence[Any], width: int, decimal: str) -> list[str]:
    """``width`` cells, or more if a value lies beyond them, which the parser then reports."""
    cells = [_as_text(value, decimal) for value in row]
    return cells if any(cells[width:]) else cells[:width] + [""] * (width - len(cells))


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).splitlines())


def _choose_sheet(book: Any, wanted: str | None, usual: str | None, name: str) -> Any:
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
    filled = [sheet for sheet in filled if sheet.title == usual] or filled
    if len(filled) > 1:
        raise InputError(
            f"{name} has several sheets: {list_some(sheet.title for sheet in filled)}. "
            f"Choose one, for example {option('sheet', filled[0].title)}."
        )
    return (filled or book.worksheets)[0]
