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
from ..stores.atomic import write_file
from ..stores.predictions import defused
from .effects import is_inference_of
from .groups import Fitted, labels, printable
from .summary import ModelSummary, label_texts
from .tables import as_table, coefficient_table

SUFFIXES = (".csv", ".xlsx")
_TEXT = ("table", "output", "group", "feature", "term", "level", "reason")


def write_tables(model: Fitted, path: Location, *, overwrite: bool = False) -> None:
    tables = {name: _with_text(own) for name, own in _tables(ModelSummary(model)).items()}
    is_csv = innermost_path(str(path)).lower().endswith(".csv")
    content = _as_csv(tables) if is_csv else _as_workbook(tables)
    write_file(path, content, overwrite=overwrite)


def _tables(story: ModelSummary) -> dict[str, pd.DataFrame]:
    """``coef`` and ``effect`` are the model's own. The held-out refit's stand beside them."""
    result, inference = story.result, story.model.inference_
    if inference is not None and not is_inference_of(result, inference):
        inference = None
    tables = {"coefficients": coefficient_table(result)}
    if inference is not None:
        refit = coefficient_table(result, inference).loc[:, "coef":]
        tables["coefficients"] = tables["coefficients"].join(
            refit.rename(columns={"coef": "refit"})
        )
    effects = [_effects(story, term) for term in story.terms if term.variables]
    if effects:
        tables["effects"] = pd.concat(effects, ignore_index=True)
    if inference is not None:
        tests = {"p_value": "p_value", "df": "df", "reason": "group_reason"}
        columns = {name: inference[own].values for name, own in tests.items()}
        tables["tests"] = pd.DataFrame({"group": labels(inference)} | columns)
    return tables


def _effects(story: ModelSummary, term: Any) -> pd.DataFrame:
    assert story.effects is not None
    effect = story.effects.of(term.variables, story.inference)
    own = as_table(story.result, replace(effect, refit=None))
    keys = [list(key) if own.index.nlevels > 1 else [key] for key in own.index]
    names: dict[str, Any] = {"output": [key.pop(0) for key in keys]} if story.outputs else {}
    names |= {"term": term.name, "level": [" : ".join(label_texts(key, 15)) for key in keys]}
    table = pd.DataFrame(names).join(own.reset_index(drop=True))
    if story.inference is None:
        return table
    refit = as_table(story.result, effect).drop(columns="rows").reset_index(drop=True)
    refit = refit.rename(columns={"effect": "refit", "ratio": "refit_ratio"})
    if story.as_ratio:
        with np.errstate(over="ignore"):
            refit[["ratio_low", "ratio_high"]] = np.exp(refit[["low", "high"]])
        refit = refit[["refit", "low", "high", "refit_ratio", "ratio_low", "ratio_high", "reason"]]
    return table.join(refit)


def _with_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: [*map(printable, table[name])] for name in _TEXT if name in table})


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    known = table.replace([np.inf, -np.inf], np.nan).notna()
    return [list(table.columns), *table.astype(object).where(known, None).values.tolist()]


def _as_csv(tables: dict[str, pd.DataFrame]) -> bytes:
    joined = pd.concat([own.assign(table=name) for name, own in tables.items()], ignore_index=True)
    names = [name for name in _TEXT if name in joined]
    for name in names:
        joined[name] = defused(pa.array(joined[name].fillna("").tolist(), pa.string())).to_pylist()
    order = sorted(joined.columns, key=lambda name: (name == "reason", [*names, name].index(name)))
    text = io.StringIO()
    csv.writer(text).writerows(_rows(joined[order]))
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel garbles accents.


def _as_workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    def cell(sheet: Any, value: Any) -> Any:
        made = WriteOnlyCell(sheet, value if value != "" else None)
        if value and isinstance(value, str):
            made.data_type, made.quotePrefix = "s", value[0] in "=+-@"  # not a formula
        return made

    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for letter, column in zip("ABCDEFGHIJKLMNOP", table, strict=False):
            sheet.column_dimensions[letter].width = 26 if column in _TEXT else 12
        for row in _rows(table):
            sheet.append([cell(sheet, value) for value in row])
    book.save(content)
    return content.getvalue()
