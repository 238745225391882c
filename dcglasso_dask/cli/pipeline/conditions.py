"""One comparison of a column with a value, such as ``month > 9``, and the rows that meet it."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core.labels import text_label
from ...errors import InputError
from ...tables import Table
from ...tables.table import Batch
from ...terms.formula import find_variable
from ...terms.transforms import Transform, calendar_days

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    "=": operator.eq,
    ">": operator.gt,
    "<": operator.lt,
}
_CONDITION = re.compile(
    rf"\s*((?:`[^`]*`|[^<>=!`])+?)\s*({'|'.join(_COMPARISONS)})\s*([^<>=\s].*?)\s*"
)
_ISO_DAY = re.compile(r"(\d{4})-(\d\d)-(\d\d)")


@dataclass(frozen=True)
class Condition:
    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        if not (found := _CONDITION.fullmatch(text)):
            raise InputError(
                "A holdout is a share, such as 0.2, or one comparison of a column with a value, "
                f"such as 'month > 9'; got {text!r}."
            )
        column, sign, value = found.groups()
        column = column[1:-1] if re.fullmatch("`[^`]*`", column) else column
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
        return cls(column, sign, value[1:-1] if is_quoted else value)

    def rows_of(self, table: Table) -> np.ndarray:
        """A mask of the table's rows that meet it. A row without a value does not."""
        variable = find_variable(table, self.column, "in the holdout's comparison")
        columns = {variable.column: variable.column}
        return table.reduce(partial(self._meeting, variable), columns, np.concatenate)

    def _meeting(self, variable: Transform, batch: Batch) -> np.ndarray:
        cells = variable.read(batch.cells(variable.column).as_decimals())
        compare = _COMPARISONS[self.sign]
        if (days := calendar_days(cells)) is not None:
            if not (day := _ISO_DAY.fullmatch(self.value)):
                raise InputError(
                    f"{self.column!r} holds dates, so compare it with a day such as 2024-09-30; "
                    f"got {self.value!r}."
                )
            return compare(days, int("".join(day.groups()))) & ~cells.missing
        if compare in (operator.eq, operator.ne):
            wanted = text_label(self.value)
            codes, labels = cells.labels_among({wanted}, are_numbers=True)
            is_equal = np.array([label == wanted for label in labels] + [False])[codes]
            return compare(is_equal, True) & ~cells.missing
        if cells.missing.all():
            return ~cells.missing
        try:
            number = float(self.value)
        except ValueError:
            raise InputError(
                f"{self.sign} compares numbers or dates, but {self.value!r} is no number and "
                f"{self.column!r} holds no dates. A holdout takes just one comparison."
            ) from None
        bare = cells.quantities[0] if cells.quantities else cells
        return compare(bare.numbers(), number)
