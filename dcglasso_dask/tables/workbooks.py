"""Excel workbooks. A sheet is converted to CSV as it is read, and then parsed as any text is."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NoReturn, Self
from xml.etree.ElementTree import ParseError

from ..errors import InputError, list_some
from .delimited import DelimitedFile
from .names import Names
from .numerals import stated_decimal
from .opening import File
from .options import ReadOptions, option
from .text_stream import TextStream


class WorkbookFile(DelimitedFile):
    """The reader of one sheet of an ``.xlsx`` or ``.xlsm`` workbook."""

    used_options = frozenset(ReadOptions.model_fields) - {"delimiter", "encoding", "query"}

    @classmethod
    def inspect(
        cls, file: File, options: ReadOptions, usual: ReadOptions, known: Sequence[str]
    ) -> Self:
        """Choose the sheet and find its header. The arguments are those of `inspect_file`."""
        stream = SheetStream(file, options, usual, "utf-8", packed=file.is_compressed())
        as_written = {"delimiter": ",", "decimal": stated_decimal(options) or "."}
        return cls.from_stream(stream, options.model_copy(update=as_written), known)


class SheetStream(TextStream):
    """A sheet as a stream of CSV."""

    line_noun = "row"
    slow_to_open = True

    def chunks(self) -> Iterator[bytes]:
        return _sheet_as_csv(self.file, self.options, self.usual)


def refuse_old_workbook(
    file: File, options: ReadOptions, usual: ReadOptions, known: Sequence[str]
) -> NoReturn:
    """Raise the error for Excel's binary container, which ``.xls`` and encrypted files use."""
    raise InputError(
        f"{file.name} is an old or password-protected workbook. Save it as .xlsx or CSV."
    )


def _sheet_as_csv(file: File, options: ReadOptions, usual: ReadOptions) -> Iterator[bytes]:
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
            rows = sheet.iter_rows(min_row=1, values_only=True)
            width = 0
            while batch := list(islice(rows, 1000)):
                width = width or max(stated_widths[sheet.title], *map(len, batch))
                text = io.StringIO()
                csv.writer(text).writerows(_cells(row, width, decimal) for row in batch)
                yield text.getvalue().encode()
        except (KeyError, ParseError) as error:
            raise InputError(f"{file.name} is not a readable Excel workbook: {error}") from error


def _cells(row: Sequence[Any], width: int, decimal: str) -> list[str]:
    """A row as ``width`` texts, or more if a value lies beyond them, which the parser reports."""
    cells = [_as_text(value, decimal) for value in row]
    return cells if any(cells[width:]) else cells[:width] + [""] * (width - len(cells))


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).splitlines())


def _choose_sheet(book: Any, wanted: str | None, usual: str | None, name: str) -> Any:
    """The sheet ``wanted``, or else the training table's, or the only visible one with data."""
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
