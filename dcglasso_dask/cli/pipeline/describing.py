"""A table's columns as a fit would take them, and a pipeline file to start from."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from ...core.locations import anchored
from ...errors import InputError
from ...stores.atomic import write_file
from ...tables import is_table, open_table
from ...terms.bases import Basis, Boolean, Factor
from ...terms.column_statistics import ColumnStatistics
from ...terms.column_types import remedies
from ...terms.spec import columns_by_role
from ...terms.validation import TableValidation
from .spec import FORMAT, DataSpec

_SHOWN_LEVELS = 5


def describe_table(source: DataSpec) -> dict[str, Any]:
    """JSON data. ``settings`` are those that a fit needs besides the ones that were given."""
    if not is_table(source.location):
        raise InputError(f"{source.path[0]} is not a table. A store has no columns to describe.")
    table = open_table(source.location, source.read_options)
    found = TableValidation(table, source.table_spec)
    obstacles = found.obstacles or list(found.doubts.values())
    roles = {name: role for role, name in columns_by_role(found.spec)}
    bases: dict[str, list[Basis]] = {}
    for part, *others in found.plan.terms:
        if not others and part in found.basis_of:
            bases.setdefault(part.column, []).append(found.basis_of[part])
    columns: list[dict[str, Any]] = []
    for name in table.columns:
        if why := found.plan.left_out.get(name):
            columns.append({"name": name, "fate": f"left out: {why}"})
            continue
        if name in found.problems:
            fate = "refused"
        elif name in roles:
            fate = f"the {roles[name]}"
        else:
            fate = "; ".join(map(_fate, bases[name])) + ", but see below" * (name in found.doubts)
        facts = _facts(found.profile(name), found.is_date(name))
        if name not in roles and facts.get("range") and len({*facts["range"]}) == 1:
            fate = "never selected: it is constant"
        columns.append({"name": name, "missing": found.tally.missing[name], "fate": fate} | facts)
    return {
        "n_rows": found.tally.n_rows,
        "columns": columns,
        "problems": [*map(str, obstacles), *found.warnings_of_values],
        "settings": remedies(obstacles),
        "family": _likely_family(found),
    }


def _facts(profile: ColumnStatistics, is_date: bool) -> dict[str, Any]:
    labelled = profile.n_words or profile.categorical or profile.are_codes
    if is_date:
        return {"type": "date"} | ({"levels": [*profile.levels][:1]} if profile.levels else {})
    if profile.least <= profile.greatest and (not labelled or profile.unit is not None):
        kind = "number" if profile.fractions else "whole number"
        kind += f" in {profile.unit}" if profile.unit else ""
        return {"type": kind, "range": [profile.least, profile.greatest]}
    ranked = sorted(profile.levels, key=lambda level: (-profile.levels[level], level))
    return {
        "type": "text" if profile.n_values else "unreadable",
        "n_levels": None if profile.too_many_levels or not ranked else len(ranked),
        "levels": ranked[:_SHOWN_LEVELS],
    }


def _fate(basis: Basis) -> str:
    of = f" of {basis.source.label}" * bool(basis.steps)
    if isinstance(basis, Factor):
        return f"a factor{of} with {len(basis.names):,} levels"
    if len(basis.names) > 1:
        return f"{len(basis.names)} features{of}"
    return "one 0/1 feature" if isinstance(basis, Boolean) else f"one feature{of}"


def _likely_family(found: TableValidation) -> str | None:
    """Where the default would be a mistake."""
    spec = found.spec
    if not isinstance(spec.target, str) or spec.event or found.classes:
        return None
    y = found.profile(spec.target)
    if spec.exposure:
        return "poisson" if not y.fractions else "tweedie" if y.least == 0 else "gamma"
    return "binomial" if (y.least, y.greatest, y.fractions) == (0, 1, False) else None


def write_pipeline(source: DataSpec, described: dict[str, Any], out: str, overwrite: bool) -> None:
    data = source.model_dump(mode="json", exclude_defaults=True)
    for name, value in described["settings"].items():
        data[name] = data.get(name, []) + value if isinstance(value, list) else value
    paths = [_from_folder_of(out, path) for path in data.pop("path")]
    data = {"path": paths if paths[1:] else paths[0]} | data
    if source.groups:
        data["groups"] = _from_folder_of(out, source.groups)
    model = {"family": described["family"]} if described["family"] else {}
    tables = {"data": data, "holdout": {"fraction": 0.2}, "model": model | {"method": "exact"}}
    text = tomli_w.dumps({"format": FORMAT} | tables)
    if source.target is None:
        text = text.replace("[data]\n", '[data]\n# target = "the column to predict"\n', 1)
    write_file(out, text.encode(errors="replace"), overwrite=overwrite)


def _from_folder_of(file: str, path: str) -> str:
    """A pipeline's paths are relative to it. One that the user gave in full stays so."""
    absolute = anchored(path, Path.cwd())
    if absolute == path or "://" in file + path:
        return absolute
    return os.path.relpath(absolute, os.path.dirname(os.path.realpath(file)))
