"""A table of outcomes and covariates, matched to a cohort's people by their ids."""

from __future__ import annotations

import io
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
from ..tables.databases import find_database
from ..tables.frames import as_pandas, frame_table
from ..tables.opening import File
from ..tables.options import ANY_SOURCE, NO_OPTIONS, ReadOptions
from ..tables.table import Batch, Table
from .cohorts import Cohort

# PLINK's mark of a missing phenotype.
_NO_PHENOTYPE = -9
# A column of text with more levels than this is likelier an id, or numbers with a stray word.
_MOST_LEVELS = 200
_HEADER_BYTES = 2**20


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
    table = open_phenotypes(source)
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
    if len(targets) == 1 and set(values[targets[0]].dropna()) == {0, 1, 2}:
        warnings.warn(
            f"{targets[0]!r} holds 0, 1 and 2, and all three are taken as data. If 0 marks an "
            "unknown case status, as it may in PLINK, write -9 or NA for it.",
            DataWarning,
            stacklevel=3,
        )
    people = np.flatnonzero(found >= 0)
    values = values.iloc[found[people]]
    is_complete = values.notna().all(axis=1).to_numpy()
    counts = {
        f"{{}} in {cohort.name} with no row in {table.name}": len(found) - len(people),
        f"{{}} in {table.name} with no genotypes": len(rows) - len(people),
        "{} with a missing value or -9": len(people) - is_complete.sum(),
    }
    left_out = "; ".join(text.replace("{}", f"{n:,}", 1) for text, n in counts.items() if n)
    if not is_complete.any():
        ids_of_both = (
            f" The genotypes have ids such as {list_some(cohort.people['IID'][:2])}, and the table "
            f"{list_some(rows['#IID', 'labels'][:2])}."
        )
        hint = "" if len(people) else ids_of_both
        raise InputError(f"Nobody has both genotypes and phenotypes. There are {left_out}.{hint}")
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


def open_phenotypes(source: Any, options: ReadOptions = NO_OPTIONS) -> Table:
    """Open any table, or else a text file with spaces between its columns, as PLINK writes."""
    if isinstance(source, Table):
        return source
    is_path = isinstance(source, str | os.PathLike)
    if not is_path or (spaced := _read_spaced(os.fspath(source))) is None:
        return open_table(as_pandas(source), options)
    if unused := options.model_dump(exclude_none=True, exclude=ANY_SOURCE):
        raise InputError(
            f"{source} has spaces between columns, so {list_some(unused)} cannot apply."
        )
    return frame_table(spaced, options, os.fspath(source))


def _read_spaced(location: str) -> pd.DataFrame | None:
    """The cells of a file as text, if its header has IID between spaces and no other delimiter."""
    if find_database(location):
        return None
    fs, path = resolve(location)
    if not fs.isfile(path):
        return None
    with File(fs, path, location).open_unpacked() as file:
        start = file.read(_HEADER_BYTES)
        encoding = "utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        header = start.decode(encoding, "replace").lstrip().partition("\n")[0]
        if set(header) & set(",;|\t\0") or "IID" not in header.upper().replace("#", "").split():
            return None
        text = io.StringIO((start + file.read()).decode(encoding, "replace"))
    try:
        return pd.read_csv(text, sep=r"\s+", dtype=object)
    except ValueError as error:
        raise InputError(f"Cannot read {location}: {error}") from None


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
    """A column as numbers, or as labels if it holds words. A dot is missing, and as a rule -9."""
    labels, numbers, is_word = (rows[name, form] for form in ("labels", "numbers", "words"))
    is_dot, is_mark = labels == ".", numbers == _NO_PHENOTYPE
    labels, is_word = labels.mask(is_dot | is_mark), is_word & ~is_dot
    if not is_word.any():
        if not (numbers[~is_mark] < _NO_PHENOTYPE + 1).any():
            return numbers.mask(is_mark)
        if is_mark.any():
            warnings.warn(
                f"{name!r} is -9 in {is_mark.sum():,} rows. That is taken as data, since other "
                "values are as low. If it marks a missing value, write NA.",
                DataWarning,
                stacklevel=5,
            )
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
