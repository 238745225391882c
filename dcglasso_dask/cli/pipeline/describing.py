"""A table's columns as a fit would take them, and a pipeline file to start from."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from ...core.locations import anchored
from ...errors import InputError, without_password
from ...stores.atomic import write_file
from ...tables import is_table, open_table
from ...terms.bases import Basis
from ...terms.column_statistics import ColumnStatistics
from ...terms.column_types import remedies
from ...terms.spec import columns_by_role
from ...terms.validation import TableValidation
from .spec import FORMAT, DataSpec

_SHOWN_LEVELS = 5
# The search for interactions grows with the square of the columns, and takes minutes beyond this.
_MOST_ADDITIVE_COLUMNS = 500


def describe_table(source: DataSpec) -> dict[str, Any]:
    """Read a table once, and return as JSON data what a fit would make of each column.

    The keys are ``n_rows``, ``columns``, ``problems``, ``settings`` (those that a fit needs besides
    the ones that were given), ``family`` (None if the default suits) and ``method``.
    """
    if not is_table(source.location):
        raise InputError(f"{source.path[0]} is not a table. A store has no columns to describe.")
    table = open_table(source.location, source.read_options)
    validation = TableValidation(table, source.table_spec)
    errors = validation.errors or list(validation.leakage_warnings.values())
    roles = {name: role for role, name in columns_by_role(validation.spec)}
    bases: dict[str, list[Basis]] = {}
    for part, *others in validation.formula.terms:
        if not others and part in validation.basis_of:
            bases.setdefault(part.column, []).append(validation.basis_of[part])
    columns: list[dict[str, Any]] = []
    for name in table.columns:
        if why := validation.formula.left_out.get(name):
            columns.append({"name": name, "fate": f"left out: {why}"})
            continue
        if name in validation.column_errors:
            fate = "refused"
        elif name in roles:
            fate = f"the {roles[name]}"
        else:
            fate = "; ".join(map(_fate, bases[name]))
            if name in validation.leakage_warnings:
                fate += ", but see below"
        summary = _column_summary(validation.statistics_of(name), validation.is_date(name))
        if name not in roles and summary.get("range") and len({*summary["range"]}) == 1:
            fate = "never selected: it is constant"
        columns.append(
            {"name": name, "missing": validation.tally.missing[name], "fate": fate} | summary
        )
    return {
        "n_rows": validation.tally.n_rows,
        "columns": columns,
        "problems": [*map(str, errors), *validation.warnings_of_values],
        "settings": remedies(errors),
        "family": _likely_family(validation),
        "method": _likely_method(source, validation),
    }


def _column_summary(statistics: ColumnStatistics, is_date: bool) -> dict[str, Any]:
    """Return a column's type, with its range or its commonest levels."""
    labelled = statistics.n_words or statistics.categorical or statistics.are_codes
    if is_date:
        return {"type": "date"} | (
            {"levels": [*statistics.levels][:1]} if statistics.levels else {}
        )
    if statistics.least <= statistics.greatest and (not labelled or statistics.unit is not None):
        kind = "number" if statistics.fractions else "whole number"
        kind += f" in {statistics.unit}" if statistics.unit else ""
        return {"type": kind, "range": [statistics.least, statistics.greatest]}
    ranked = sorted(statistics.levels, key=lambda level: (-statistics.levels[level], level))
    return {
        "type": "text" if statistics.n_values else "unreadable",
        "n_levels": None if statistics.too_many_levels or not ranked else len(ranked),
        "levels": ranked[:_SHOWN_LEVELS],
    }


def _fate(basis: Basis) -> str:
    """Say in words which features a basis makes of its column."""
    of = f" of {basis.transform.label}" if basis.steps else ""
    if basis.is_categorical:
        return f"a factor{of} with {len(basis.names):,} levels"
    if len(basis.names) > 1:
        return f"{len(basis.names)} features{of}"
    return "one 0/1 feature" if basis.column_type == "boolean" else f"one feature{of}"


def _likely_method(source: DataSpec, validation: TableValidation) -> str:
    """Suggest the additive model, unless the settings or the width call for a group lasso."""
    has_several_targets = isinstance(source.target, tuple)
    is_wide = len(validation.formula.predictors) > _MOST_ADDITIVE_COLUMNS
    has_design = source.groups or source.fold or source.terms
    return "exact" if has_several_targets or is_wide or has_design else "gam"


def _likely_family(validation: TableValidation) -> str | None:
    """Suggest a family where the default would be a mistake, and return None elsewhere."""
    spec = validation.spec
    if not isinstance(spec.target, str) or spec.event or validation.classes:
        return None
    y = validation.statistics_of(spec.target)
    if spec.exposure:
        return "poisson" if not y.fractions else "tweedie" if y.least == 0 else "gamma"
    return "binomial" if (y.least, y.greatest, y.fractions) == (0, 1, False) else None


def write_pipeline(source: DataSpec, described: dict[str, Any], out: str, overwrite: bool) -> None:
    """Write a pipeline file for a table, with the settings that `describe_table` suggested."""
    data = source.model_dump(mode="json", exclude_defaults=True)
    for name, value in described["settings"].items():
        data[name] = data.get(name, []) + value if isinstance(value, list) else value
    paths = [_from_folder_of(out, path) for path in data.pop("path")]
    data = {"path": paths if len(paths) > 1 else paths[0]} | data
    if source.groups:
        data["groups"] = _from_folder_of(out, source.groups)
    model = {"family": described["family"]} if described["family"] else {}
    model["method"] = described["method"]
    tables = {"data": data, "holdout": {"fraction": 0.2}, "model": model}
    text = tomli_w.dumps({"format": FORMAT} | tables)
    if source.target is None:
        text = text.replace("[data]\n", '[data]\n# target = "the column to predict"\n', 1)
    write_file(out, text.encode(errors="replace"), overwrite=overwrite)


def _from_folder_of(file: str, path: str) -> str:
    """Return ``path`` relative to a pipeline file's folder. An absolute path stays absolute."""
    absolute = anchored(path, Path.cwd())
    if absolute == path or "://" in file + path:
        return without_password(absolute)
    return os.path.relpath(absolute, os.path.dirname(os.path.realpath(file)))
