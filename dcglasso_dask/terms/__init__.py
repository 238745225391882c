"""Turn a table's columns into the grouped features of a design matrix."""

from .arrays import Encoded, encode, source_rows, take_column
from .encoding import Encoding
from .learn import learn_encoding
from .spec import TableSpec
from .summary import ColumnSummary, Summary

__all__ = [
    "ColumnSummary",
    "Encoded",
    "Encoding",
    "Summary",
    "TableSpec",
    "encode",
    "learn_encoding",
    "source_rows",
    "take_column",
]
