"""A model's description as a workbook: its base, its tables, and a quote that formulas price.

The sheet "Quote" has the inputs, the result and a line for each term. Each term has a sheet with a
row for each cell of its table. "Workings" turns the inputs into codes, by the lists in "Codes".
"""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product
from math import exp, prod
from typing import Any

import openpyxl
from openpyxl.styles import Font, PatternFill
from openpyxl.utils import get_column_letter

from ..errors import InputError
from .description import Description

_MOST_ROWS, _MOST_CHARACTERS = 1_048_575, 32_767
# A spreadsheet's numbers end near exp(709).
_LARGEST_EXPONENT = 700
_FIELDS = {
    "year": "YEAR({})",
    "month": "MONTH({})",
    "day": "DAY({})",
    "weekday": "WEEKDAY({},2)",
    "hour": "HOUR({})",
}
_BOLD, _INPUT = Font(bold=True), PatternFill("solid", fgColor="FFF2CC")


@dataclass(frozen=True)
class _Formula:
    """The only thing that a cell takes as a formula. Any other text stays text."""

    text: str


def _put(
    sheet: Any, row: int, values: Sequence[Any], *, first: int = 1, is_bold: bool = False
) -> None:
    for column, value in enumerate(values, first):
        cell = sheet.cell(row, column)
        if isinstance(value, _Formula):
            cell.value = f"={value.text}"
        elif isinstance(value, str):
            if len(value) > _MOST_CHARACTERS or re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", value):
                raise InputError(f"A workbook cannot hold the text {value[:60]!r}.")
            cell.value = value
            cell.data_type, cell.quotePrefix = "s", value[:1] in ("=", "+", "-", "@")
        else:
            cell.value = value
        if is_bold:
            cell.font = _BOLD


def _column(sheet: Any, column: int, n_rows: int) -> str:
    """The address of the ``n_rows`` cells below a column's heading."""
    letter = get_column_letter(column)
    return f"'{sheet.title}'!${letter}$2:${letter}${n_rows + 1}"


def as_workbook(model: Description) -> bytes:
    """Return the contents of an ``.xlsx`` file."""
    book = _Book(model)
    content = io.BytesIO()
    book.workbook.save(content)
    return content.getvalue()


class _Book:
    def __init__(self, model: Description) -> None:
        self.model = model
        # Where effects multiply, the tables hold their exponentials.
        self.multiplies = model["link"] in ("log", "logit") or model["family"] == "cox"
        self.outputs = model["outputs"] or (
            model["classes"] if model["link"] == "softmax" else [""]
        )
        self.workbook = openpyxl.Workbook()
        self.quote = self.workbook.worksheets[0]
        self.quote.title = "Quote"
        self.workings = self.workbook.create_sheet("Workings")
        self.codes = self.workbook.create_sheet("Codes")
        columns = list(dict.fromkeys(variable["column"] for variable in model["variables"]))
        self.input_of = {column: f"Quote!$B${row}" for row, column in enumerate(columns, 5)}
        self._add_workings()
        by_term = [self._add_table(number, term) for number, term in enumerate(model["terms"], 1)]
        self._add_quote(columns, by_term)
        for sheet in (self.workings, self.codes):
            self.workbook.move_sheet(sheet, len(self.workbook.worksheets))
        for sheet in self.workbook.worksheets:
            for column in range(1, min(sheet.max_column, 30) + 1):
                sheet.column_dimensions[get_column_letter(column)].width = 26

    # The quote.

    def _add_quote(self, columns: list[str], by_term: list[list[_Formula]]) -> None:
        model, sheet = self.model, self.quote
        per = f", for each unit of {model['exposure']}" if model["exposure"] else ""
        _put(sheet, 1, [f"A model of {model['target']}{per}"], is_bold=True)
        _put(sheet, 2, ["Type a quote into the shaded cells. An empty cell is a missing value."])
        _put(sheet, 4, ["Column", "Value"], is_bold=True)
        for row, column in enumerate(columns, 5):
            value = self._reference(column)
            _put(sheet, row, [column, value])
            sheet.cell(row, 2).fill = _INPUT
            if isinstance(value, str):  # Otherwise a code such as 007 would become a number.
                sheet.cell(row, 2).number_format = "@"
        first = len(columns) + 7
        _put(sheet, first - 1, ["Term", *self._headings()], is_bold=True)
        words = {"log": "Base rate", "logit": "Base odds"}
        _put(sheet, first, [words.get(model["link"], "Base"), *map(self._shown, model["base"])])
        for row, (term, formulas) in enumerate(
            zip(model["terms"], by_term, strict=True), first + 1
        ):
            _put(sheet, row, [term["name"], *formulas])
        last = first + len(by_term)
        letters = [get_column_letter(2 + k) for k in range(len(self.outputs))]
        join = "PRODUCT" if self.multiplies else "SUM"
        totals = [f"{join}({letter}{first}:{letter}{last})" for letter in letters]
        is_valid = f"SUM(Workings!$D$2:$D${len(model['variables']) + 2})=0"
        for row, (label, text) in enumerate(self._results(totals), last + 2):
            _put(sheet, row, [label, _Formula(f"IF({is_valid},{text},NA())")], is_bold=True)

    def _results(self, totals: list[str]) -> list[tuple[str, str]]:
        model, total = self.model, totals[0]
        if model["link"] == "softmax":
            odds = [f"EXP({score}-MAX({','.join(totals)}))" for score in totals]
            chances = (f"{one}/({'+'.join(odds)})" for one in odds)
            return [
                *zip(
                    (f"Probability of {label}" for label in model["classes"]), chances, strict=True
                )
            ]
        if model["outputs"]:
            return [
                *zip((f"Prediction of {name}" for name in model["outputs"]), totals, strict=True)
            ]
        if model["link"] == "logit":
            label = f"Probability of {model['classes'][1]}" if model["classes"] else "Prediction"
            return [(label, f"{total}/(1+{total})")]
        return [("Prediction", f"LN({total})" if model["family"] == "cox" else total)]

    def _reference(self, column: str) -> Any:
        """The value of a column at which its terms add nothing, as far as one value can be."""
        variables = [entry for entry in self.model["variables"] if entry["column"] == column]
        if variables[0]["type"] != "date":
            value = variables[0]["reference"]
            if value is None and variables[0]["if_missing"] != "see the axes":
                return "anything"  # The column is not selected, but must not be missing.
            return value
        fields = {entry["field"]: int(entry["reference"] or 1) for entry in variables}
        moment = datetime(
            fields.get("year", 2024), fields.get("month", 1), 1, fields.get("hour", 0)
        )
        if "day" in fields or "weekday" not in fields:
            return moment + timedelta(fields.get("day", 1) - 1)
        return moment + timedelta((fields["weekday"] - moment.isoweekday()) % 7)

    def _shown(self, effect: float) -> float:
        if self.multiplies and abs(effect) > _LARGEST_EXPONENT:
            raise InputError(f"A workbook cannot hold the relativity exp({effect:.0f}).")
        return exp(effect) if self.multiplies else effect

    def _headings(self) -> list[str]:
        word = "Relativity" if self.multiplies else "Effect"
        return [f"{word} on {output}" if output != "" else word for output in self.outputs]

    # From the inputs to codes.

    def _add_workings(self) -> None:
        headings = ["Variable", "Is missing", "Value", "Allows no prediction"]
        _put(self.workings, 1, [*headings, None, "Axis", "Code", "Distance"], is_bold=True)
        for row, variable in enumerate(self.model["variables"], 2):
            _put(self.workings, row, [variable["name"], *self._variable(variable, row)])
        for row, axis in enumerate(self.model["axes"], 2):
            name = self.model["variables"][axis["variable"]]["name"]
            _put(self.workings, row, [name, *self._axis(axis, name, row)], first=6)

    def _list(self, heading: str, values: Sequence[Any]) -> str:
        """Add a column to the sheet of codes, and return the address of its values."""
        if len(values) > _MOST_ROWS:
            raise InputError(f"A sheet cannot hold the {len(values):,} rows of {heading}.")
        column = self.codes.max_column + (self.codes["A1"].value is not None)
        _put(self.codes, 1, [heading], first=column, is_bold=True)
        for row, value in enumerate(values, 2):
            _put(self.codes, row, [value], first=column)
        return _column(self.codes, column, len(values))

    def _variable(self, variable: dict[str, Any], row: int) -> list[_Formula]:
        cell = self.input_of[variable["column"]]
        spaced = cell
        for character in (9, 10, 13):
            spaced = f'SUBSTITUTE({spaced},CHAR({character})," ")'
        text = f"TRIM({spaced})"
        markers = [word for word in variable["missing_texts"] if word]
        words = self._list(f"{variable['name']}: missing values", markers)
        is_missing = f'IF(ISERROR({cell}),TRUE,OR({text}="",SUMPRODUCT(--EXACT({words},{text}))>0))'
        if variable["type"] == "text":
            value = f'IF({text}="true","True",IF({text}="false","False",{text}))'
        elif variable["type"] == "boolean":
            value = f'IF({text}="true",1,IF({text}="false",0,{cell}*1))'
        else:
            value = (
                _FIELDS[variable["field"]].format(cell)
                if variable["type"] == "date"
                else f"({cell}*1)"
            )
        for function, *bounds in variable["steps"]:
            if function == "clip":
                value = value if bounds[0] is None else f"MAX({value},{bounds[0]!r})"
                value = value if bounds[1] is None else f"MIN({value},{bounds[1]!r})"
            else:
                value = f"LN({value})" if function == "log" else f"LN(1+{value})"
        is_needed = variable["if_missing"] != "see the axes"
        texts = is_missing, f"IF(B{row},0,{value})", f"IF(B{row},{int(is_needed)},0)"
        return [*map(_Formula, texts)]

    def _axis(self, axis: dict[str, Any], name: str, row: int) -> list[_Formula]:
        is_missing, value = (f"${letter}${axis['variable'] + 2}" for letter in "BC")
        if axis.get("levels"):
            levels = self._list(f"{name}: levels", [level for level, _ in axis["levels"]])
            codes = self._list(f"{name}: their codes", [code for _, code in axis["levels"]])
            # MATCH would ignore letter case, and take * and ? for wildcards.
            is_text = isinstance(axis["levels"][0][0], str)
            matches = f"--EXACT({levels},{value})" if is_text else f"--({levels}={value})"
            code = f"IF(SUMPRODUCT({matches})=0,{axis['new_code']},SUMPRODUCT({matches},{codes}))"
        elif axis.get("edges"):
            code = f"SUMPRODUCT(--({self._list(f'{name}: edges', axis['edges'])}<={value}))"
        else:
            code = str(axis.get("new_code", 0))
        formulas = [f"IF({is_missing},{axis['missing_code']},{code})"]
        if axis["degree"]:
            origins = self._list(f"{name}: origins", axis["origins"])
            distance = f"{value}-INDEX({origins},G{row}+1)"
            formulas.append(f"IF({is_missing},{axis['missing_distance']!r},{distance})")
        return [*map(_Formula, formulas)]

    # The tables.

    def _add_table(self, number: int, term: dict[str, Any]) -> list[_Formula]:
        """Add a term's sheet, and return the formula of its entry for each output."""
        axes = [self.model["axes"][position] for position in term["axes"]]
        names = [self.model["variables"][axis["variable"]]["name"] for axis in axes]
        sizes = [len(axis["labels"]) for axis in axes]
        if prod(sizes) > _MOST_ROWS:
            raise InputError(f"A sheet cannot hold the {prod(sizes):,} cells of {term['name']!r}.")
        # A sheet's name stands in formulas, so it keeps only harmless characters.
        title = re.sub(r"[^\w() ]", " ", f"{number} {term['name']}")
        sheet = self.workbook.create_sheet(title[:31].strip())
        monomials = list(product(*(range(axis["degree"] + 1) for axis in axes)))
        is_curve = len(monomials) > 1
        curved = [(name, axis) for name, axis in zip(names, axes, strict=True) if axis["degree"]]
        headings = self._headings()
        if is_curve:
            headings = [
                f"{_power_text(names, powers)} {output}".strip()
                for output in self.outputs
                for powers in monomials
            ]
        _put(
            sheet,
            1,
            [*names, *headings, *(f"origin of {name}" for name, _ in curved)],
            is_bold=True,
        )
        sheet.freeze_panes = "A2"
        for cell, codes in enumerate(product(*map(range, sizes))):
            at = slice(cell * len(monomials), (cell + 1) * len(monomials))
            entries = [value for table in term["values"] for value in table[at]]
            coded = list(zip(axes, codes, strict=True))
            origins = [axis["origins"][code] for axis, code in coded if axis["degree"]]
            labels = [axis["labels"][code] for axis, code in coded]
            _put(
                sheet,
                cell + 2,
                [*labels, *(entries if is_curve else map(self._shown, entries)), *origins],
            )

        cell_number = "+".join(
            f"Workings!$G${position + 2}*{prod(sizes[k + 1 :])}"
            for k, position in enumerate(term["axes"])
        )
        formulas = []
        for output in range(len(self.outputs)):
            parts = []
            for column, powers in enumerate(monomials, len(axes) + output * len(monomials) + 1):
                factors = "".join(
                    f"*Workings!$H${position + 2}" * power
                    for position, power in zip(term["axes"], powers, strict=True)
                )
                parts.append(
                    f"INDEX({_column(sheet, column, prod(sizes))},{cell_number}+1){factors}"
                )
            total = "+".join(parts)
            formulas.append(_Formula(f"EXP({total})" if is_curve and self.multiplies else total))
        return formulas


def _power_text(names: list[str], powers: Sequence[int]) -> str:
    """The heading of a polynomial's coefficient."""
    factors = [
        f"({name} - origin)^{power}" for name, power in zip(names, powers, strict=True) if power
    ]
    return f"times {' '.join(factors)}" if factors else "constant"
