"""The coefficient and effect tables, as a workbook or as one CSV file."""

from __future__ import annotations

import csv
import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.locations import Location, innermost_path
from ..errors import InputError
from ..stores.atomic import write_file
from ..stores.predictions import escape_formulas
from .experience import experience_of
from .groups import Fitted, labels, parts_of, printable
from .summary import ModelSummary, label_texts
from .tables import RankedTerm, as_table, coefficient_table

SUFFIXES = (".csv", ".xlsx")
_TEXT_COLUMNS = ("table", "output", "group", "feature", "term", "level", "reason")


def write_tables(model: Fitted, path: Location, *, overwrite: bool = False) -> None:
    """Write a model's coefficients, effects and held-out tests to ``path``.

    A path that ends in ``.csv`` gets one file, whose column ``table`` tells the tables apart. Any
    other gets a workbook with a sheet for each table.
    """
    if len(parts_of(model)) > 1:
        raise InputError("For the tables of a product, use `dcglasso export` with an .xlsx file.")
    tables = {name: _with_text(table) for name, table in _tables(ModelSummary(model)).items()}
    is_csv = innermost_path(str(path)).lower().endswith(".csv")
    content = _as_csv(tables) if is_csv else _as_workbook(tables)
    write_file(path, content, overwrite=overwrite)


def _tables(summary: ModelSummary) -> dict[str, pd.DataFrame]:
    """Return the tables by name. ``coef`` and ``effect`` are the model's, beside any refit's."""
    result, inference = summary.result, summary.matching_inference
    # An additive model's coefficients are its effects, but for the reference.
    tables = {} if summary.is_additive else {"coefficients": coefficient_table(result)}
    if inference is not None and not summary.is_additive:
        refit = coefficient_table(result, inference).loc[:, "coef":]
        tables["coefficients"] = tables["coefficients"].join(
            refit.rename(columns={"coef": "refit"})
        )
    effects = [_effects(summary, term) for term in summary.terms if term.variables]
    if effects or not tables:
        tables["effects"] = pd.concat(
            effects or [pd.DataFrame(columns=["term"])], ignore_index=True
        )
    if inference is not None:
        tests = {"p_value": "p_value", "df": "df", "reason": "group_reason"}
        columns = {name: inference[variable].values for name, variable in tests.items()}
        tables["tests"] = pd.DataFrame({"group": labels(inference)} | columns)
    return tables


def _effects(summary: ModelSummary, term: RankedTerm) -> pd.DataFrame:
    assert summary.effects is not None
    effect = summary.effects.of(term.variables, summary.refit)
    fitted = as_table(summary.result, replace(effect, refit=None))
    keys = [list(key) if fitted.index.nlevels > 1 else [key] for key in fitted.index]
    names: dict[str, Any] = {"output": [key.pop(0) for key in keys]} if summary.outputs else {}
    names |= {"term": term.name, "level": [" : ".join(label_texts(key, 15)) for key in keys]}
    table = pd.DataFrame(names).join(fitted.reset_index(drop=True))
    experience = experience_of(summary, term.variables[0]) if len(term.variables) == 1 else None
    if experience is not None and effect.grids[0].levels:
        table = table.join(experience.reindex(fitted.index).reset_index(drop=True))
    if summary.refit is None:
        return table
    refit = as_table(summary.result, effect).drop(columns="rows").reset_index(drop=True)
    refit = refit.rename(columns={"effect": "refit", "ratio": "refit_ratio"})
    if summary.as_ratio:
        with np.errstate(over="ignore"):
            refit[["ratio_low", "ratio_high"]] = np.exp(refit[["low", "high"]])
        refit = refit[["refit", "low", "high", "refit_ratio", "ratio_low", "ratio_high", "reason"]]
    return table.join(refit)


def _with_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        **{name: [*map(printable, table[name])] for name in _TEXT_COLUMNS if name in table}
    )


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    """Return the header and the rows, with None for NaN and infinity."""
    known = table.replace([np.inf, -np.inf], np.nan).notna()
    return [list(table.columns), *table.astype(object).where(known, None).values.tolist()]


def _as_csv(tables: dict[str, pd.DataFrame]) -> bytes:
    joined = pd.concat(
        [table.assign(table=name) for name, table in tables.items()], ignore_index=True
    )
    names = [name for name in _TEXT_COLUMNS if name in joined]
    for name in names:
        joined[name] = escape_formulas(
            pa.array(joined[name].fillna("").tolist(), pa.string())
        ).to_pylist()
    order = sorted(joined.columns, key=lambda name: (name == "reason", [*names, name].index(name)))
    text = io.StringIO()
    csv.writer(text).writerows(_rows(joined[order]))
    return text.getvalue().encode("utf-8-sig")  # Without a byte order mark, Excel garbles accents.


def _as_workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    def cell(sheet: Any, value: Any) -> Any:
        new_cell = WriteOnlyCell(sheet, value if value != "" else None)
        if value and isinstance(value, str):
            new_cell.data_type, new_cell.quotePrefix = "s", value[0] in "=+-@"  # not a formula
        return new_cell

    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for letter, column in zip("ABCDEFGHIJKLMNOP", table, strict=False):
            sheet.column_dimensions[letter].width = 26 if column in _TEXT_COLUMNS else 12
        for row in _rows(table):
            sheet.append([cell(sheet, value) for value in row])
    book.save(content)
    return content.getvalue()
