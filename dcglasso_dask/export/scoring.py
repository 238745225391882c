"""Predictions of a model that dcglasso-dask exported. This needs only Python 3.9 or later.

    predict({"age": 40, "town": "Bath"})

gives the mean for one unit of exposure and no offset. A classifier gives each class's probability
in a dict, and a Cox model the log of the relative hazard. None, NaN and empty text are missing
values. A date may be a `datetime.date`, a `datetime.datetime` or text.

A model has *variables*, which are read from the row, *axes*, which turn a variable into a code, and
*terms*, which are tables over axes. The linear predictor is a base plus an entry of each table.
"""

from __future__ import annotations

import json
import math
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Mapping
from datetime import date, datetime, time
from typing import Any

_LARGEST_EXPONENT = 150.0
_CLOCK = re.compile(r"(?<![\d:+-])(\d\d?):\d\d(?::[\d.,]+)? ?([ap]m)?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)(?:[-/.](\d{1,4}))?|(\d{4})(\d\d)(\d\d)$")


def load(path: str) -> Scorer:
    """Read a model that was exported as JSON."""
    with open(path, encoding="utf-8") as file:
        return Scorer(json.load(file))


class Scorer:
    """Evaluates the description of a model."""

    def __init__(self, model: Mapping[str, Any]) -> None:
        self.model = model
        self.variables = [(entry["column"], _reader(entry), entry) for entry in model["variables"]]
        self.axes = [(axis["variable"], coder(axis)) for axis in model["axes"]]
        self.terms = []
        for term in model["terms"]:
            axes = [(position, model["axes"][position]) for position in term["axes"]]
            sizes = [(position, len(axis["labels"])) for position, axis in axes]
            degrees = [(position, axis["degree"]) for position, axis in axes if axis["degree"]]
            self.terms.append((sizes, degrees, term["values"]))

    def predict(self, row: Mapping[str, Any]) -> Any:
        """Predict one row, given as a dict from the columns' names to their values."""
        values = []
        for column, read, variable in self.variables:
            value = read(row[column] if column in row else _find(row, column))
            if value is None and variable["if_missing"] == "error":
                raise ValueError(f"{column!r} is missing, and the model was fitted to take none.")
            if value is None and variable["if_missing"] == "no prediction":
                return self._mean([math.nan] * len(self.model["base"]))
            values.append(value)
        by_term = self.contributions(values)
        return self._mean([*map(sum, zip(self.model["base"], *by_term))])  # noqa: B905

    def contributions(self, values: list[Any]) -> list[list[float]]:
        """What each term adds to each output, given the value of each variable."""
        places = [code(values[variable]) for variable, code in self.axes]
        added = []
        for sizes, degrees, tables in self.terms:
            cell = 0
            for position, size in sizes:
                cell = cell * size + places[position][0]
            if not degrees:
                added.append([table[cell] for table in tables])
                continue
            # The cell holds a polynomial in the distances from its pieces' origins.
            powers = [1.0]
            for position, degree in degrees:
                distance = places[position][1]
                powers = [power * distance**k for power in powers for k in range(degree + 1)]
            first = cell * len(powers)
            added.append(
                [sum(table[k] * p for k, p in enumerate(powers, first)) for table in tables]
            )
        return added

    def _mean(self, predictors: list[float]) -> Any:
        link, classes, outputs = self.model["link"], self.model["classes"], self.model["outputs"]
        if link == "softmax":
            odds = [math.exp(predictor - max(predictors)) for predictor in predictors]
            return {label: odds[k] / sum(odds) for k, label in enumerate(classes)}
        if outputs:
            return {name: predictors[k] for k, name in enumerate(outputs)}
        (predictor,) = predictors
        if link == "identity":
            return predictor
        if link == "log":
            return math.exp(min(predictor, _LARGEST_EXPONENT))
        if classes:
            return {classes[0]: _logistic(-predictor), classes[1]: _logistic(predictor)}
        return _logistic(predictor)


def _logistic(predictor: float) -> float:
    return 1 / (1 + math.exp(min(-predictor, 700.0)))


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).strip("\ufeff\0").split())


def _find(row: Mapping[Any, Any], column: str) -> Any:
    """The value under a name that differs from ``column`` only in spacing or letter case."""
    for name, value in row.items():
        if _tidy(str(name)).casefold() == column.casefold():
            return value
    raise KeyError(f"The model needs the column {column!r}.")


def coder(axis: Mapping[str, Any]) -> Callable[[Any], tuple[int, float]]:
    """The function from a value to its code on an axis, and its distance from the code's origin."""
    if "edges" not in axis:
        codes, new = dict(axis["levels"]), axis["new_code"]
        codes[None] = axis["missing_code"]
        return lambda value: (codes.get(value, new), 0.0)
    edges, origins = axis["edges"], axis["origins"]
    if_missing = axis["missing_code"], axis["missing_distance"]

    def code(value: float | None) -> tuple[int, float]:
        if value is None:
            return if_missing
        piece = bisect_right(edges, value)
        return piece, value - origins[piece] if origins else 0.0

    return code


def _reader(variable: Mapping[str, Any]) -> Callable[[Any], Any]:
    """The function from a cell to the variable's value, which is None if the cell is missing."""
    missing_texts, markers = set(variable["missing_texts"]), set(variable["missing_numbers"])
    convert = {"number": _number, "boolean": _truth, "text": _label, "date": _field}[
        variable["type"]
    ]

    def read(cell: Any) -> Any:
        if isinstance(cell, str):
            cell = _tidy(cell)
            if cell in missing_texts:
                return None
        elif cell is None or not _equals_itself(cell) or cell in markers:
            return None
        try:
            value = convert(cell, variable)
            if value in markers or value != value:
                return None
            return apply_steps(value, variable["steps"])
        except (TypeError, ValueError) as error:
            raise ValueError(f"Cannot use {cell!r} in {variable['column']!r}: {error}") from None

    return read


def _equals_itself(cell: Any) -> bool:
    """NaN does not, and the missing value of pandas cannot tell."""
    try:
        return bool(cell == cell)
    except TypeError:
        return False


def apply_steps(value: Any, steps: list[list[Any]]) -> Any:
    """Apply a variable's functions to a number."""
    for function, *bounds in steps:
        if function == "clip":
            low, high = bounds
            value = value if low is None else max(value, low)
            value = value if high is None else min(value, high)
        else:
            value = math.log(value) if function == "log" else math.log1p(value)
    return value


def _number(cell: Any, variable: Mapping[str, Any]) -> float:
    if isinstance(cell, str) and variable["unit"]:
        cell = cell.replace(variable["unit"], "")
    # A number of single precision counts as the decimal that it prints as.
    value = float(str(cell) if variable["as_decimals"] and not isinstance(cell, int) else cell)
    if math.isinf(value):
        raise ValueError("numbers must be finite")
    return value


def _truth(cell: Any, variable: Mapping[str, Any]) -> float:
    value = float({"true": 1, "false": 0}.get(str(cell).lower(), cell))
    if value not in (0, 1):
        raise ValueError("it is not true or false")
    return value


def _label(cell: Any, variable: Mapping[str, Any]) -> str:
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return text.capitalize() if text.lower() in ("true", "false") else text


def _field(cell: Any, variable: Mapping[str, Any]) -> float:
    """A date's year, month, day, weekday (Monday is 1) or hour."""
    moment = cell if isinstance(cell, (date, time)) else _parse_date(str(cell), variable)
    if variable["zone"] and isinstance(moment, datetime) and moment.tzinfo:
        from zoneinfo import ZoneInfo

        zone = variable["zone"]
        is_offset = zone[0] in "+-"
        moment = moment.astimezone(
            datetime.strptime(zone, "%z").tzinfo if is_offset else ZoneInfo(zone)
        )
    if not hasattr(moment, "isoweekday" if variable["field"] == "weekday" else variable["field"]):
        raise ValueError(f"it has no {variable['field']}")
    if isinstance(moment, date) and variable["field"] == "weekday":
        return float(moment.isoweekday())
    return float(getattr(moment, variable["field"]))


def _parse_date(text: str, variable: Mapping[str, Any]) -> date | time:
    """Read the training table's format, an ISO date, or numbers in the training table's order."""
    try:
        return datetime.strptime(text, variable["date_format"] or "")
    except ValueError:
        pass
    if variable["zone"] and re.search(r":\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)$", text):
        return datetime.fromisoformat(text.replace("Z", "+00:00"))
    found, clock = _NUMERIC_DATE.match(text), _CLOCK.search(text)
    hour = None
    if clock:
        half = (clock[2] or "").lower()
        hour = int(clock[1]) % 12 + 12 * (half == "pm") if half else int(clock[1])
    if found is None:
        if clock and not clock.start() and hour is not None:
            return time(hour)
        raise ValueError("write it as 2024-12-31 08:15")
    first, second, third = found.groups("1")[3:] if found[4] else found.groups("1")[:3]
    if len(first) == 4:
        year, month, day = int(first), int(second), int(third)
    else:
        year, month, day = int(third), int(second), int(first)
        year += 0 if year > 99 else 1900 if year > 68 else 2000
        order = variable["date_order"]
        if order is None and day != month and max(day, month) <= 12:
            raise ValueError("it does not show whether the day or the month comes first")
        if order == "month" or (order is None and month > 12):
            day, month = month, day
    return date(year, month, day) if hour is None else datetime(year, month, day, hour)
