"""Read CSV, Excel and Parquet files and dataframes as one kind of partitioned table."""

from .groups_file import read_groups
from .options import ReadOptions
from .sources import TableSource, is_table, open_table
from .table import Table

__all__ = ["ReadOptions", "Table", "TableSource", "is_table", "open_table", "read_groups"]
