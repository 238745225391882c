"""The Python counterpart of the command line's options for reading a table."""

from collections.abc import Sequence
from typing import Any, Literal

from .. import tables
from ..tables.frames import as_pandas
from ..terms.spec import TableSpec
from ..validation import from_arguments


def open_table(
    source: Any,
    *,
    use: Sequence[str] = (),
    drop: Sequence[str] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: Literal[".", ",", " ", "'"] | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    na_values: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    date_format: str | None = None,
    event_value: Any = (),
) -> tables.TableSource:
    """Open table files as an X for ``fit``, ``predict`` or `write_design`, reading only headers.

    A plain path serves as X too. This is for files that need one of the options, each of which is
    detected if it is None.

    Parameters
    ----------
    source : path, fsspec URL, glob, folder, or a list of those
        CSV, TSV, Parquet or ``.xlsx`` files; or a pandas, Dask, Polars or Arrow table.
    use, drop : list of str
        The predictors, by name or by a glob such as ``"gene_*"``; and columns that are not to be
        any. Columns that a term names are used too, and no others are parsed.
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
    columns : list of str
        The names of the columns of a file without a header.
    date_format : str
        Such as ``"%d/%m/%Y"``, where the dates do not show whether day or month comes first.
    event_value : str, number or list
        For survival times, the labels of the event column that mean an event. All others are
        censored. Words such as "Yes", "Dead" and "1:DECEASED" need none.

    Examples
    --------
    >>> from pathlib import Path
    >>> from dcglasso_dask import GroupLasso, open_table
    >>> _ = Path("rows.csv").write_text("1;a;2,1\\n2;b;3,9\\n3;c;6,1\\n4;d;7,9\\n")
    >>> table = open_table("rows.csv", columns=["dose", "note", "y"], use="dose")
    >>> GroupLasso(alpha=0).fit(table, "y").coef_.round(2)
    array([1.96])
    """
    given = {
        "delimiter": delimiter, "encoding": encoding, "decimal": decimal, "thousands": thousands,
        "header_row": header_row, "sheet": sheet, "na_values": na_values, "columns": columns,
        "date_format": date_format,
    }  # fmt: skip
    options = from_arguments(tables.ReadOptions, given)
    used, dropped = ((own,) if isinstance(own, str) else tuple(own) for own in (use, drop))
    events = from_arguments(TableSpec, {"event_value": event_value}).event_value
    if isinstance(source, tables.TableSource):
        events = events or source.event_value
        options = source.options.model_copy(update=options.model_dump(exclude_none=True))
        source, dropped, used = source.source, source.dropped + dropped, source.used + used
    source = as_pandas(source)
    table = tables.open_table(source, options)
    return tables.TableSource(source, options, dropped, used, table.name, table.columns, events)
