"""Turn a table's columns into the grouped features of a design matrix.

The work has four stages: formula -> column statistics -> validation -> encoding. `fit_encoding`
runs them. This is how the column ``carat`` of a CSV file becomes ``spline(carat, df=6)``:

1. Formula (`formula.py`). `parse_term` reads the text into a `FormulaFactor`, having looked up
   ``spline`` and its settings in the registry of bases. `make_formula` matches ``carat`` to a
   column of the table, and gives each other predictor a plain term.
2. Column statistics (`table_statistics.py`, `column_statistics.py`). `gather_statistics` reads
   all rows, nearly always once. Each partition gives a `ColumnStatistics` of ``carat``, with a
   `Histogram`, and these merge to the same result however the file was partitioned.
3. Validation (`validation.py`, `column_types.py`). `TableValidation` checks that ``carat`` holds
   numbers (`require_numbers`) and calls `Spline.fit`, which puts knots at the histogram's
   quantiles. It collects the errors of all columns, so that the user hears of them at once.
4. Encoding (`fitting.py`, `encoding.py`). `assign_groups` makes one group of the spline's six
   features. The fitted bases and the groups form the `Encoding`, which is stored with the model.

`encode` (`encoder.py`) then applies the encoding, to training rows and new rows alike:
`RowEncoder.read` turns cells into numbers with `Spline.read`, and `RowEncoder.matrix` turns those
into features with `Spline.expand`. To show the fitted curve, the report asks for `Spline.grid`.

To add a kind of term, subclass a `Basis` in a new file and list it in `registry.py`.
"""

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
