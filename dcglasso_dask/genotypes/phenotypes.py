"""A table of outcomes and covariates, matched to a cohort's people by their ids."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.locations import resolve
from ..errors import DataWarning, InputError, list_some
from ..tables import open_table
from ..tables.cells import Cells
from ..tables.frames import as_pandas
from ..tables.table import Batch, Table
from .cohorts import Cohort

# PLINK's mark of a missing phenotype.
_NO_PHENOTYPE = -9
# A column of text with more levels than this is likelier an id, or numbers with a stray word.
_MOST_LEVELS = 200


@dataclass(frozen=True)
class Phenotypes:
    """The matched people, by their position in the cohort, with their outcomes and covariates."""

    people: np.ndarray
    y: pd.DataFrame
    # Numbers, and a dummy for each level of a column of text.
    covariates: pd.DataFrame
    features_of: dict[str, list[str]]


def match_phenotypes(
    cohort: Cohort, source: Any, targets: Sequence[str], covariates: Sequence[str]
) -> Phenotypes:
    """Keep the people who have a row, with a value in each of the columns. Count the others."""
    if source is None:
        if targets or covariates:
            wanted = list_some([*targets, *covariates])
            raise InputError(f"{wanted} must come from a table. Give --phenotypes (phenotypes).")
        nothing = pd.DataFrame(index=cohort.people.index)
        return Phenotypes(nothing.index.to_numpy(), nothing, nothing, {})
    if both := set(targets) & set(covariates):
        raise InputError(f"{list_some(both)} cannot be the target and a covariate.")
    table = _open(source)
    ids = {key: table.names.get(key) or table.names.get(f"#{key}") for key in ("FID", "IID")}
    if ids["IID"] is None:
        raise InputError(
            f"{table.name} needs a column IID, with the ids of the genotyped people. It has "
            f"{list_some(table.columns)}."
        )
    # Families tell people apart only where their own ids do not.
    keys = ["FID", "IID"] if ids["FID"] and cohort.people["IID"].duplicated().any() else ["IID"]
    names = list(dict.fromkeys([*targets, *covariates]))
    columns = {f"#{key}": str(ids[key]) for key in keys}
    columns |= {name: table.names.find(name, "a phenotype") for name in names}
    rows = table.reduce(partial(_read, list(columns)), columns, _joined)
    found = _rows_of_people(cohort, rows, keys, table.name)
    values = pd.DataFrame({name: _typed(rows, name, table.name) for name in names}, rows.index)
    for name in targets:
        column = values[name]
        if column.dtype.kind == "f" and (column[column < _NO_PHENOTYPE + 1] == _NO_PHENOTYPE).all():
            values[name] = column.mask(column == _NO_PHENOTYPE)
    people = np.flatnonzero(found >= 0)
    values = values.iloc[found[people]]
    is_complete = values.notna().all(axis=1).to_numpy()
    counts = {
        f"{{}} in {cohort.name} with no row in {table.name}": len(found) - len(people),
        f"{{}} in {table.name} with no genotypes": len(rows) - len(people),
        "{} with a missing value, or a target of -9": len(people) - is_complete.sum(),
    }
    left_out = "; ".join(text.replace("{}", f"{n:,}", 1) for text, n in counts.items() if n)
    if not is_complete.any():
        raise InputError(f"Nobody has both genotypes and phenotypes. There are {left_out}.")
    if left_out:
        warnings.warn(f"People who are left out: {left_out}.", DataWarning, stacklevel=3)
    values = values[is_complete].reset_index(drop=True)
    parts = {
        name: values[[name]]
        if values[name].dtype.kind == "f"
        else pd.get_dummies(values[name], name, "=", dtype=float)
        for name in dict.fromkeys(covariates)
    }
    expanded = pd.concat([values[[]], *parts.values()], axis=1)
    features_of = {name: list(part.columns) for name, part in parts.items()}
    return Phenotypes(people[is_complete], values[list(targets)], expanded, features_of)


def _open(source: Any) -> Table:
    """Open any table, or else a text file with spaces between its columns, as PLINK writes."""
    if isinstance(source, str | os.PathLike) and (opened := resolve(source))[0].isfile(opened[1]):
        with opened[0].open(opened[1], "rb", compression="infer") as file:
            header = file.readline(2**20)
            is_spaced = (
                not set(header) & set(b",;|\t\0")
                and b"IID" in header.upper().replace(b"#", b"").split()
            )
            if is_spaced:
                file.seek(0)
                try:
                    source = pd.read_csv(file, sep=r"\s+", dtype=object, encoding_errors="replace")
                except ValueError as error:
                    raise InputError(f"Cannot read {source}: {error}") from None
    return open_table(as_pandas(source))


def _labels(cells: Cells) -> np.ndarray:
    codes, labels = cells.labels
    return np.array([*labels, None], object)[codes]


def _read(names: list[str], batch: Batch) -> pd.DataFrame:
    """Each column as labels, as numbers, and as a mask of its words."""
    forms: dict[tuple[str, str], np.ndarray] = {}
    for name in names:
        cells = batch.cells(name)
        forms |= {
            (name, "labels"): _labels(cells),
            (name, "numbers"): cells.values,
            (name, "words"): cells.words,
        }
    return pd.DataFrame(forms)


def _joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True)


def _typed(rows: pd.DataFrame, name: str, table: str) -> pd.Series:
    """A column as numbers, or as labels if it holds words."""
    labels, numbers, is_word = (rows[name, form] for form in ("labels", "numbers", "words"))
    if not is_word.any():
        return numbers
    if (
        labels.nunique() > _MOST_LEVELS
        or labels[~is_word].nunique() > 3 * labels[is_word].nunique()
    ):
        raise InputError(
            f"Column {name!r} of {table} holds {labels[is_word].iloc[0]!r}, which is not a number, "
            "and the column has too many values to be a factor."
        )
    return labels.astype(object)


def _rows_of_people(cohort: Cohort, rows: pd.DataFrame, keys: list[str], table: str) -> np.ndarray:
    """Each genotyped person's row, or -1."""
    genotyped = pd.MultiIndex.from_arrays(
        [_labels(Cells.of_vector(key, cohort.people[key].to_numpy(object))) for key in keys]
    )
    listed = pd.MultiIndex.from_arrays([rows[f"#{key}", "labels"] for key in keys])
    has_id = np.flatnonzero(rows["#IID", "labels"].notna())
    for ids, where in (genotyped, cohort.name), (listed[has_id], table):
        if ids.has_duplicates:
            repeated = list_some(" ".join(map(str, key)) for key in ids[ids.duplicated()].unique())
            raise InputError(
                f"{where} lists {repeated} more than once, so people cannot be matched."
            )
    return np.append(has_id, -1)[listed[has_id].get_indexer(genotyped)]
