"""A column, or a function of one such as ``log(x)`` or ``month(d)``, as cells to expand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.labels import number_text
from ..errors import InputError
from ..tables.cells import Cells, Fault
from ..tables.dates import FIELDS, ORDERS, Order, example_format, looks_like_date
from ..tables.numerals import is_currency
from ..tables.options import option

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# What each logarithm's argument must exceed, and what to write if it does not.
_DOMAINS = {
    "log": (0, " Use log1p() for a column with zeros, or clip() it first."),
    "log1p": (-1, " Consider clip()."),
}
Step = tuple[Any, ...]
"""A function's name, then its bounds, or for a date the `Order` of day and month if known."""


@dataclass(frozen=True)
class Transform:
    """A column, with the functions that are applied to it before a basis expands it."""

    column: str
    steps: tuple[Step, ...] = ()  # the innermost first

    @property
    def field(self) -> str | None:
        """The field that is taken of a date, such as ``month``; or None."""
        return self.steps[0][0] if self.steps and self.steps[0][0] in FIELDS else None

    @property
    def variable(self) -> Transform:
        """The variable as users think of it: the column, or the field of a date."""
        return Transform(self.column, self.steps[:1] if self.field else ())

    @property
    def numeric_steps(self) -> tuple[Step, ...]:
        """The functions that follow any field of a date."""
        return self.steps[1:] if self.field else self.steps

    @property
    def label(self) -> str:
        """The transform as text, such as ``log(x)``."""
        text = self.column
        for function, *bounds in self.steps:
            shown = map(number_text, bounds) if function == "clip" else ()
            text = f"{function}({', '.join([text, *shown])})"
        return text

    def in_order(self, order: Order | None) -> Transform:
        """Fix the order of day and month, if this takes a field of a date."""
        if not self.field or not order:
            return self
        return replace(self, steps=((self.field, order), *self.steps[1:]))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Apply the numeric functions to values of the `variable`."""
        for step in self.numeric_steps:
            values = _apply(step, values)
        return values

    def invert(self, values: np.ndarray) -> np.ndarray:
        """Return values of the `variable` that `apply` turns into these."""
        for function, *_ in reversed(self.numeric_steps):
            if function != "clip":
                values = np.exp(values) if function == "log" else np.expm1(values)
        return values

    def read(self, cells: Cells) -> Cells:
        """Transform the cells, or raise `InputError` at the first that has no result."""
        derived, fault = self.attempt(cells)
        if fault:
            raise InputError(str(fault))
        return derived

    def attempt(self, cells: Cells) -> tuple[Cells, Fault | None]:
        """Transform the cells. Those with no result become missing, and the first is the fault."""
        if not self.steps:
            return cells, None
        if self.field:
            values, fault = _of_dates(cells, *self.steps[0])
        else:
            values, fault = cells.values, cells.first_word() or cells.bad_number()
        for step in self.numeric_steps:
            least, advice = _DOMAINS.get(step[0], (-np.inf, ""))
            if (outside := values <= least).any():
                rule = f"but {step[0]}() needs a number above {least}.{advice}"
                fault = fault or cells.fault(int(outside.argmax()), rule)
                values = np.where(outside, np.nan, values)
            values = _apply(step, values)
        array = pa.array(values, from_pandas=True)
        if cells.are_float32 and all(step[0] == "clip" for step in self.steps):
            array = array.cast(pa.float32())  # So that 0.3 keeps its label as a level.
        if self.steps[-1][0] == "weekday":
            array = pa.DictionaryArray.from_arrays(array.cast(pa.int32()), ["", *WEEKDAYS])
        return cells.with_values(array), fault


def _apply(step: Step, values: np.ndarray) -> np.ndarray:
    function, *bounds = step
    return {"log": np.log, "log1p": np.log1p, "clip": np.clip}[function](values, *bounds)  # type: ignore[operator]


def _of_dates(
    cells: Cells, field: str, order: Order | None = None
) -> tuple[np.ndarray, Fault | None]:
    """Return a field of each date, and the first cell that does not give it."""
    if order is None:  # Then these cells must settle it.
        (by_day, no_day), (by_month, no_month) = (
            _of_dates(cells, field, first) for first in ORDERS
        )
        if no_day or no_month:
            return (by_month, None) if not no_month else (by_day, no_day)
        return by_day, ambiguous_date(cells, by_day, by_month)
    values = cells.dates(order)[field]
    if not (lacking := np.isnan(values) & ~cells.missing).any():
        return values, None
    row = int(lacking.argmax())
    if any(np.isfinite(by_row[row]) for by_row in cells.dates(order).values()):
        return values, cells.fault(row, f"which has no {field}.")
    other = next(candidate for candidate in ORDERS if candidate != order)
    if np.isfinite(cells.dates(other)["year"][row]):
        stated = option("date_format", example_format(cells.fault(row, "").text, other))
        problem = f"but other dates have the {order} first. If all here are like it, add {stated}."
        return values, cells.fault(row, problem)
    if np.isfinite(cells.values[row]):
        advice = "If a spreadsheet counts days in it, give the column a date's format there."
        return values, cells.fault(row, f"which is not a date. {advice}")
    stated = option("date_format", "%d/%m/%Y")
    return values, cells.fault(row, f"which is not a date. Correct it, or give a form: {stated}.")


def calendar_days(cells: Cells) -> np.ndarray | None:
    """Each date as a number such as 20241231, or NaN if missing. None if they are not dates."""
    if not (cells.temporal or any(map(looks_like_date, cells.first_texts(20)))):
        return None
    year, month, day = (_of_dates(cells, field) for field in ("year", "month", "day"))
    if year[1]:
        return None
    if month[1]:
        raise InputError(str(month[1]))
    return 10_000 * year[0] + 100 * month[0] + np.nan_to_num(day[0], nan=1)


def ambiguous_date(cells: Cells, by_day: np.ndarray, by_month: np.ndarray) -> Fault | None:
    """The first cell whose field depends on whether the day or the month comes first."""
    if not (differs := np.abs(by_day - by_month) > 0).any():
        return None
    row = int(differs.argmax())
    text = cells.fault(row, "").text
    either = " or ".join(option("date_format", example_format(text, order)) for order in ORDERS)
    return cells.fault(row, f"and no date shows whether day or month comes first. Add {either}.")


def in_unit(cells: Cells, unit: str | None) -> Cells:
    """Strip the training ``unit`` from cells that must be numbers, and refuse any other unit.

    If training had no unit, a currency sign is stripped.
    """
    if not cells.quantities:
        sizes = np.abs(cells.values) if unit == "%" else np.zeros(0)
        if not (sizes > 1).any() and (shares := (sizes > 0) & (sizes < 1)).any():
            problem = "which may be a share, but the model was fitted on percents. Add the % sign."
            raise cells.error(int(shares.argmax()), problem)
        return cells
    numbers, found = cells.quantities
    expected = next(filter(is_currency, found), "") if unit is None else unit
    if others := [row for other, row in found.items() if other not in ("", expected)]:
        trained = f"this column in {unit!r}" if unit else "plain numbers there"
        problem = f"but the model was fitted on {trained}. Convert the column."
        raise cells.error(min(others), problem)
    return numbers
