"""What was understood of a table, as plain data for printing."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ColumnSummary:
    """A predictor: its type (numeric, boolean, categorical or date) and the groups it enters."""

    name: str
    type: str
    groups: list[str]
    n_levels: int | None = None
    unit: str | None = None
    # The functions of its main effects, such as smooth(log(age)).
    forms: tuple[str, ...] = ()


@dataclass(frozen=True)
class Summary:
    """The training table as it was read.

    Attributes
    ----------
    n_rows, rows_dropped
        The rows used, and those left out for a missing value.
    columns
        The predictors.
    roles
        The column that serves as ``"target"``, ``"weight"`` and so on; or several targets.
    left_out
        The reason for each column that is not used.
    cells_imputed, missing
        The number of values that were filled in or indicated, by column, and which it was.
    """

    n_rows: int
    n_features: int
    n_groups: int
    columns: list[ColumnSummary]
    roles: dict[str, Any]
    left_out: dict[str, str]
    rows_dropped: int
    cells_imputed: dict[str, int]
    missing: str
