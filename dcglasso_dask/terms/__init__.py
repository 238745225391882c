"""Turn a table's columns into the grouped features of a design matrix."""

from .encoding import Encoding
from .learn import learn_encoding
from .spec import TableSpec
from .summary import ColumnSummary, Summary
from .table_rows import Encoded, encode

__all__ = [
    "ColumnSummary",
    "Encoded",
    "Encoding",
    "Summary",
    "TableSpec",
    "encode",
    "learn_encoding",
]
