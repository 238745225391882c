"""The Python counterpart of the command line's options for reading a table."""

from collections.abc import Sequence
from typing import Any, Literal

from .. import tables
from ..tables.frames import as_pandas
from ..validation import from_arguments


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
) -> tables.TableSource:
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
    na_values : list of str or numbers
        What means a missing value, in place of ``NA``, ``null`` and the like. A number matches by
        value, also in Parquet files and dataframes. A model remembers these for `predict`.
    """
    given = {
        "delimiter": delimiter, "encoding": encoding, "decimal": decimal, "thousands": thousands,
        "header_row": header_row, "sheet": sheet, "na_values": na_values,
    }  # fmt: skip
    options = from_arguments(tables.ReadOptions, given)
    dropped = (drop,) if isinstance(drop, str) else tuple(drop)
    if isinstance(source, tables.TableSource):
        options = source.options.model_copy(update=options.model_dump(exclude_none=True))
        source, dropped = source.source, source.dropped + dropped
    source = as_pandas(source)
    table = tables.open_table(source, options)
    return tables.TableSource(source, options, dropped, table.name, table.columns)
