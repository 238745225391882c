"""Finding the delimiter and the header in the first lines of a text file."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from ..errors import DataWarning, InputError
from .cells import NA_VALUES, Spelling
from .names import column_names, tidy
from .numerals import detect_numerals, looks_numeric
from .options import ReadOptions, option

_DELIMITERS = "\t;|,"  # On a tie the comma loses, as it also occurs inside numbers and names.
_SAMPLE_ROWS = 100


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
    """Work out a file's dialect from its start.

    ``usual`` settles what the file leaves open. A row with the ``known`` names is the header.
    """
    hint = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text, flags=re.IGNORECASE)
    first_line = options.header_row or (2 if hint else 1)

    def sample(delimiter: str) -> list[Record]:
        rows = (row for row in records(text, delimiter) if row.line >= first_line)
        return list(islice(rows, _SAMPLE_ROWS))

    delimiter = options.delimiter or (hint and hint[1])
    candidates = (usual.delimiter or "") + _DELIMITERS
    delimiter = delimiter or max(candidates, key=lambda mark: _fit(sample(mark), mark))
    rows = sample(delimiter)
    if not rows:
        where = f" from line {first_line} on" if options.header_row else ""
        raise InputError(f"{name} is empty{where}.")
    header = rows[0] if options.header_row else _find_header(rows, name, known)
    body = [row for row in rows if row.line > header.line]
    columns = column_names(_fit_header(header, body, name), f"{name} (line {header.line})")
    _warn_of_unnamed(header, body, name)

    cells = (row.cells for row in records(text, delimiter) if row.line > header.line)
    numerals = detect_numerals(cells, delimiter, options, usual)
    blank = {"", *(options.na_values or NA_VALUES)}
    cells_by_column = zip(columns, *(row.cells for row in body), strict=False)
    numeric = [name for name, *own in cells_by_column if all(map(looks_numeric, set(own) - blank))]
    spelling = Spelling(numerals, NA_VALUES)
    return Dialect(delimiter, columns, header.last_line, spelling, frozenset(numeric))


def _usual_width(rows: Sequence[Record]) -> tuple[int, int]:
    """The commonest number of cells in a row, the larger on a tie, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _fit(rows: Sequence[Record], delimiter: str) -> float:
    """How well a delimiter cuts the rows: the number that come out equally wide."""
    width, count = _usual_width(rows)
    if width < 2:
        _, count = _usual_width([row for row in rows if len(row.cells) > 1])
        return count / len(rows) if count else 1e-3 * (delimiter == ",")
    return count


def _find_header(rows: Sequence[Record], name: str, known: Sequence[str]) -> Record:
    for row in rows if known else ():
        if {name.casefold() for name in known} <= {tidy(cell).casefold() for cell in row.cells}:
            return row

    # Titles and notes leave blank some of the columns that the data fills. A header leaves at
    # most the first blank, above a saved index.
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

    header, below = rows[position], rows[position + 1 : position + 2]
    if below and _is_data(header.cells, below[0].cells):
        raise InputError(
            f"Found no column names in {name}: line {header.line} looks like data. Add a header, "
            f"or say which line holds the names, for example {option('header_row', header.line)}."
        )
    return header


def _is_data(cells: Sequence[str], below: Sequence[str]) -> bool:
    numbers = [cell for cell in cells if looks_numeric(cell)]
    counting = all(a.isdigit() and b == str(int(a) + 1) for a, b in pairwise(numbers))
    if not numbers or (counting and (len(numbers) > 2 or numbers == ["0", "1"])):
        return False  # Columns may well be called 0, 1, 2.
    return all(looks_numeric(a) for a, b in zip(cells, below, strict=False) if looks_numeric(b))


def _fit_header(header: Record, body: Sequence[Record], name: str) -> list[str]:
    """Make the header as wide as the rows, where only delimiters at the line ends differ."""
    cells = header.cells
    width = _usual_width(body)[0] or len(cells)
    if not any(cells[width:]):
        cells = cells[:width]
    for row in body:
        if len(row.cells) == width and any(row.cells[len(cells) :]):
            raise ragged_error(name, row.line, width, len(cells))
    return cells + [""] * (width - len(cells))


def _warn_of_unnamed(header: Record, body: Sequence[Record], name: str) -> None:
    """A blank first name is a saved index, but one further right may hide a predictor."""
    for j, cell in enumerate(header.cells):
        if j and not cell and any(any(row.cells[j : j + 1]) for row in body):
            message = f"Column {j + 1} of {name} has values but no name, and is left out."
            warnings.warn(message, DataWarning, stacklevel=2)


def ragged_error(name: str, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"Line {line} of {name} has {found} cell{'s' * (found != 1)}, but the header has "
        f"{expected}. Correct the line; or, if the file was misread, give its delimiter or "
        f"header line, for example {option('delimiter', ';')} or {option('header_row', 3)}."
    )
