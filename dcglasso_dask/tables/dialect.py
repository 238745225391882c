"""Finding the delimiter and the header in the first lines of a text file."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice, pairwise
from typing import NamedTuple

from ..errors import DataWarning, InputError
from .cells import NA_VALUES, SPREADSHEET_ERRORS, Spelling
from .dates import looks_like_date
from .names import column_names, tidy
from .numerals import detect_numerals, looks_numeric, split_quantity
from .options import ReadOptions, option

_DELIMITERS = "\t;|,"  # On a tie the comma loses, as it also occurs inside numbers and names.
_SAMPLE_ROWS = 100
# In a wide file, the sample is cut to about this many cells, but keeps a minimum of rows.
_SAMPLE_CELLS = 20_000
_MIN_ROWS = 6
# A template for a pattern that finds a word which fills a whole cell.
_WHOLE_CELL = r'{0}(?<![^\n,;\t|" ]{0})(?![^\r\n,;\t|"])'
_UNIT = re.compile(r"[^?*#]{1,24}")
# What a row of units has above text or dates.
_NOTE = re.compile(r"[(\[].*[)\]]|units?|text|date|[ymdhs\W]{8,}|utc", re.IGNORECASE)


class Record(NamedTuple):
    """A row that is not blank, and the first and last lines it takes up."""

    line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    """How a text file is laid out. The data starts after line ``header_end``."""

    delimiter: str
    columns: list[str]
    header_end: int
    spelling: Spelling
    # The columns that hold no words in the first rows.
    numeric: frozenset[str]
    # The usual words for a missing value, such as NA, that occur in the file's start.
    markers: tuple[str, ...]


def records(text: str, delimiter: str) -> Iterator[Record]:
    """Parse text row by row, which is slow but knows the line numbers."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip().strip("\0\ufeff") for cell in row]
            if any(cells):
                yield Record(line, reader.line_num, cells)
            line = reader.line_num + 1
    except csv.Error:  # A cell beyond the csv module's size limit ends the sample.
        return


def detect_dialect(
    text: str, name: str, options: ReadOptions, usual: ReadOptions, known: Sequence[str]
) -> Dialect:
    """Detect a file's delimiter, header, row of units and decimal mark.

    Parameters
    ----------
    text
        The start of the file, in whole lines.
    name
        What messages call the file.
    options, usual, known
        As in `formats.inspect_file`.
    """
    # Excel lets a first line such as sep=; name the delimiter.
    hint = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text, flags=re.IGNORECASE)
    first_line = options.header_row or (2 if hint else 1)

    @cache
    def sample(delimiter: str) -> list[Record]:
        rows = (row for row in records(text, delimiter) if row.line >= first_line)
        return list(islice(rows, _SAMPLE_ROWS))

    delimiter = options.delimiter or (hint and hint[1])
    candidates = [mark for mark in (usual.delimiter or "") + _DELIMITERS if mark in text + ","]
    delimiter = delimiter or max(candidates, key=lambda mark: _delimiter_score(sample(mark), mark))
    rows = sample(delimiter)
    if not rows:
        where = f" from line {first_line} on" if options.header_row else ""
        raise InputError(f"{name} is empty{where}.")
    header = _given_header(rows, name, options, usual, known)
    header = header or (rows[0] if options.header_row else _find_header(rows, name, known))
    body = [row for row in rows if row.line > header.last_line]
    columns = column_names(_pad_header(header, body, name), f"{name} (line {header.line})")
    _warn_of_unnamed(header, body, name)

    blank = {"", *SPREADSHEET_ERRORS, *(options.na_values or NA_VALUES)}
    body = body[: max(_SAMPLE_CELLS // len(columns), _MIN_ROWS)]
    header_end = header.last_line
    if len(body) > 1 and _are_units(body[0].cells, _by_column(body[1:]), blank):
        message = f"Line {body[0].line} of {name} is taken for a row of units, and left out."
        warnings.warn(message, DataWarning, stacklevel=2)
        header_end = body[0].last_line
        body = body[1:]

    cells = (row.cells for row in records(text, delimiter) if row.line > header_end)
    spelling = Spelling(detect_numerals(cells, delimiter, options, usual), NA_VALUES)
    by_name = zip(columns, _by_column(body), strict=False)
    numeric = frozenset(name for name, texts in by_name if all(map(looks_numeric, texts - blank)))
    markers = [
        word for word in NA_VALUES if word in text and re.search(_WHOLE_CELL.format(word), text)
    ]
    return Dialect(delimiter, columns, header_end, spelling, numeric, tuple(markers))


def _by_column(rows: Sequence[Record]) -> list[set[str]]:
    """The set of texts in each column."""
    return [set(column) for column in zip(*(row.cells for row in rows), strict=False)]


def _are_units(cells: Sequence[str], below: Sequence[set[str]], blank: set[str]) -> bool:
    """Whether a row holds units: at least one above numbers, and nothing that looks like data.

    ``below`` holds the texts of each column under the row, and ``blank`` the missing values.
    """
    found = False
    for cell, others in zip(cells, below, strict=False):
        if cell in blank:
            continue
        values = others - blank
        above_numbers = bool(values) and all(map(split_quantity, values))
        if not cell.strip("-\u2013\u2014"):  # No unit, or a rule under the header.
            found |= above_numbers
        elif cell in others or looks_like_date(cell) or (split_quantity(cell) and cell[:2] != "1/"):
            return False
        elif above_numbers:
            if not _UNIT.fullmatch(cell):
                return False
            found = True
        elif values and not _NOTE.fullmatch(cell):
            return False
    return found


def _given_header(
    rows: Sequence[Record],
    name: str,
    options: ReadOptions,
    usual: ReadOptions,
    known: Sequence[str],
) -> Record | None:
    """The user's names for the columns, as a header that ends where the data begins."""
    width, _ = _modal_width(rows)
    names = options.columns
    if not names and usual.columns and not _row_with(known, rows):
        # New rows may lack the target, and whatever else the model does not need.
        fitting = (candidate for candidate in (usual.columns, known) if len(candidate) == width)
        names = None if options.header_row else tuple(next(fitting, ()))
    if not names:
        return None
    first = next(row for row in rows if len(row.cells) == width)
    if len(names) > width or any(first.cells[len(names) :]):
        raise InputError(
            f"{len(names)} names were given for the columns, but line {first.line} of {name} has "
            f"{width} cells."
        )
    if header := rows[0] if options.header_row else _row_with(names, rows):
        return Record(header.line, header.last_line, list(names))
    # Without a header, only a line of one cell can be recognised as a title and skipped.
    first = next(row for row in rows if len(row.cells) > 1 or row is first)
    return Record(first.line, first.line - 1, list(names))


def _row_with(names: Sequence[str], rows: Sequence[Record]) -> Record | None:
    """The first row that holds all the names, in any letter case."""
    wanted = {name.casefold() for name in names}
    holders = (row for row in rows if wanted <= {tidy(cell).casefold() for cell in row.cells})
    return next(holders, None) if wanted else None


def _modal_width(rows: Sequence[Record]) -> tuple[int, int]:
    """The commonest number of cells in a row, the larger on a tie, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _delimiter_score(rows: Sequence[Record], delimiter: str) -> float:
    """How well a delimiter cuts the rows: the number of rows that come out equally wide.

    A delimiter that leaves most rows in one piece scores at most 1.
    """
    width, count = _modal_width(rows)
    if width < 2:
        _, count = _modal_width([row for row in rows if len(row.cells) > 1])
        if count:
            return count / len(rows)
        return 1e-3 if delimiter == "," else 0.0  # A file of one column counts as CSV.
    return count


def _find_header(rows: Sequence[Record], name: str, known: Sequence[str]) -> Record:
    """Find the row of column names, below any titles and notes."""
    if header := _row_with(known, rows):
        return header

    # Titles and notes leave blank some of the columns that the data fills. A header leaves at
    # most the first blank, above a saved index.
    rows = rows[: max(_SAMPLE_CELLS // max(len(row.cells) for row in rows), 4 * _MIN_ROWS)]
    filled = Counter(j for row in rows for j, cell in enumerate(row.cells) if cell)
    tail = rows[len(rows) // 2 :]
    used = {j for row in tail for j, cell in enumerate(row.cells) if cell and j}
    used = {j for j in used if filled[j] >= len(tail)}
    covered = [sum(j < len(row.cells) and row.cells[j] != "" for j in used) for row in rows]
    position = covered.index(max(covered))
    if position and any(map(looks_numeric, rows[position].cells)):
        above = rows[position - 1].cells
        if 2 * sum(map(bool, above)) > len(used) + 1 and not any(map(looks_numeric, above)):
            position -= 1  # That was the first row of data, below a header with a gap.

    header = rows[position]
    below = rows[position + 1 : position + 2]
    if below and _is_data(header.cells, below[0].cells):
        raise InputError(
            f"Found no column names in {name}: line {header.line} looks like data. Name its "
            f"{len(header.cells)} columns, as in {option('columns', 'a,b,c')}; or if that line "
            f"does hold the names, say so with {option('header_row', header.line)}."
        )
    return header


def _is_data(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a supposed header has numbers wherever the row below it has numbers."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    counting = all(a.isdigit() and b == str(int(a) + 1) for a, b in pairwise(numbers))
    if not numbers or (counting and (len(numbers) > 2 or numbers == ["0", "1"])):
        return False  # Columns may well be called 0, 1, 2.
    return all(looks_numeric(a) for a, b in zip(cells, below, strict=False) if looks_numeric(b))


def _pad_header(header: Record, body: Sequence[Record], name: str) -> list[str]:
    """Make the header as wide as the rows, where only delimiters at the line ends differ."""
    cells = header.cells
    width = _modal_width(body)[0] or len(cells)
    if not any(cells[width:]):
        cells = cells[:width]
    for row in body:
        if len(row.cells) == width and any(row.cells[len(cells) :]):
            raise ragged_error(name, row.line, width, len(cells))
    return cells + [""] * (width - len(cells))


def _warn_of_unnamed(header: Record, body: Sequence[Record], name: str) -> None:
    """Warn of columns that have values but no name, except the first, which is a saved index."""
    for j, cell in enumerate(header.cells):
        if j and not cell and any(any(row.cells[j : j + 1]) for row in body):
            message = f"Column {j + 1} of {name} has values but no name, and is left out."
            warnings.warn(message, DataWarning, stacklevel=2)


def ragged_error(name: str, line: int, found: int, expected: int) -> InputError:
    """The error for a line with ``found`` cells, where the header has ``expected``."""
    note = ", or remove it if it is a note" if found == 1 else ""
    cells = "cell" if found == 1 else "cells"
    return InputError(
        f"Line {line} of {name} has {found} {cells}, but the header has "
        f"{expected}. Correct the line{note}. If the file was misread, give its delimiter or "
        f"header line, for example {option('delimiter', ';')} or {option('header_row', 3)}."
    )
