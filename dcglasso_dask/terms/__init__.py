"""Turn a table's columns into the grouped features of a design matrix."""

from .encoder import Encoded, encode
from .encoding import ColumnSummary, Encoding, TableSummary
from .fitting import fit_encoding
from .spec import TableSpec

__all__ = [
    "ColumnSummary",
    "Encoded",
    "Encoding",
    "TableSpec",
    "TableSummary",
    "encode",
    "fit_encoding",
]
