"""Read files, databases and dataframes as one kind of partitioned table.

How a CSV file becomes a column of `Cells`
------------------------------------------
Opening reads only the start of each file:

1. `sources.open_table` expands a path, glob or folder into files with `files.find_files`.
2. `formats.inspect_file` looks each file up in the registry, `formats.FORMATS`. For a CSV file it
   calls `delimited.DelimitedFile.inspect`.
3. `DelimitedFile.inspect` wraps the file in a `text_stream.TextStream`, which decompresses it and
   recodes it as UTF-8. From `TextStream.head`, `dialect.detect_dialect` finds the delimiter and
   the header, and `numerals.detect_numerals` finds the decimal mark.
4. `open_table` matches the columns of the files, and returns a `table.Table`.

The first pass splits the files:

5. `Table.partitions` calls `DelimitedFile.split`, which returns a `TextPartition` for about every
   `text_stream.BLOCK_BYTES`. A plain UTF-8 file is cut at byte offsets without being read. Any
   other is scanned from its start by `TextStream.blocks`. If a cut proves to lie inside a quoted
   cell, the partition raises `table.BadCut`, and `Table.reduce` starts again with a scan.

Each pass, `Table.map` or `Table.reduce`, runs one task for each partition:

6. `TextPartition.read` parses the wanted columns with Arrow, and returns a `table.Batch`.
7. The caller's function asks `Batch.cells` for a column. The `cells.Cells` that it gets offers the
   column as `Cells.numbers`, `Cells.labels` or `Cells.dates`. Its errors name the file and line.

Other sources
-------------
A workbook joins at step 3, as `workbooks.SheetStream` writes a sheet as CSV. `parquet.ParquetFile`
replaces steps 3, 5 and 6. Steps 1 to 6 are replaced by `frames.frame_table` for a dataframe, by
`delta.delta_table` for Delta Lake, and by `snapshots.Snapshot` for a persisted table and for the
result of a query in one of the `databases`. Step 7 is the same for every source. `formats` says how
to add a file format.
"""

from .groups_file import read_groups
from .options import ReadOptions
from .sources import TableSource, is_table, open_table
from .table import Table

__all__ = ["ReadOptions", "Table", "TableSource", "is_table", "open_table", "read_groups"]
