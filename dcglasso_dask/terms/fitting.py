"""Fitting an `Encoding` to all rows of a table: its terms, their groups and their row counts."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from dask.utils import format_bytes

from ..errors import DataWarning, InputError, list_some
from ..tables import Table
from ..tables.groups_file import find_members
from ..tables.options import option
from .bases import MISSING, Basis, Boolean, Factor, Indicator
from .column_statistics import ColumnStatistics, Histogram
from .column_types import refusal
from .curves import Bins, Steps
from .encoding import Encoding, names_of
from .missing import warn_of_missing
from .roles import label_number
from .spec import TableSpec, role_columns
from .table_statistics import shown_source
from .validation import BYTES_A_FEATURE, TableValidation

GRID_POINTS = 101
# In a pair, a number is shown at about this many of its points.
PAIRED_POINTS = 26


def count_rows_along_terms(found: TableValidation) -> dict[str, Any]:
    """As JSON data, which `docs/formats.md` describes."""
    variables: dict[str, dict[str, Any]] = {}
    shown = {}
    for part, *others in found.plan.terms:
        basis, source = found.basis_of[part], found.reading(shown_source(part))
        if not others and basis.variable not in variables:
            n_missing = found.tally.imputed[part.column]
            if noted := _of_variable(basis, found.profile(source), n_missing):
                variables[basis.variable], shown[source] = noted, basis
    pairs = []
    for sources, table in found.survey.crosses.items():
        counts: Any = table.counts if all(own in shown for own in sources) else None
        for source, axis in zip(sources, table.axes, strict=True):
            if counts is not None:
                basis = shown[source]
                counts = _regrouped(basis, variables[basis.variable], axis, counts)
        if counts is not None:
            pairs.append([*(shown[own].variable for own in sources), counts.tolist()])
    targets = [found.profile(name) for name in found.spec.responses]
    binary = [(own.least, own.greatest, own.fractions) for own in targets] == [(0, 1, False)]
    return {"variables": variables, "pairs": pairs, "binary_target": binary}


def _of_variable(basis: Basis, profile: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
    seen = profile.histogram
    if isinstance(basis, Bins | Steps) and seen:
        rows = seen.between(basis.edges).tolist()
    elif isinstance(basis, Factor):
        rows = [profile.levels[level] for level in basis.levels if level != MISSING]
        pooled = sum(profile.levels[level] for level in basis.pooled)
        return {"rows": _with_missing(basis, rows, n_missing) + [pooled] * bool(basis.pooled)}
    elif isinstance(basis, Boolean):
        return {"rows": [profile.levels["False"], profile.levels["True"]]}
    elif seen:
        median = float(np.clip(seen.quantiles(0.5), seen.least, seen.greatest))
        points = _grid(basis, profile, median)
        return {"points": points.tolist(), "median": median} | {
            "rows": seen.between(midpoints(points)).tolist()
        }
    else:
        return None
    return {"rows": _with_missing(basis, rows, n_missing) if isinstance(basis, Bins) else rows}


def _with_missing(basis: Factor, rows: list[int], n_missing: int) -> list[int]:
    rows = rows + [0] * (len(basis.levels) - len(rows))
    if basis.fill in basis.levels:
        rows[basis.levels.index(basis.fill)] += n_missing
    return rows


def _grid(basis: Basis, profile: ColumnStatistics, median: float) -> np.ndarray:
    """Even steps, on the scale of a logarithm if the term has one, with the median among them."""
    least, greatest = profile.least, profile.greatest
    shift = {"log": 0, "log1p": 1}.get(basis.steps[0][0]) if basis.steps else None
    if shift is not None:
        points = np.geomspace(least + shift, greatest + shift, GRID_POINTS) - shift
    elif profile.fractions:
        points = np.linspace(least, greatest, GRID_POINTS)
    else:
        step = max(np.ceil((greatest - least) / (GRID_POINTS - 1)), 1)
        points = np.append(np.arange(least, greatest, step), greatest)
    points = points if profile.fractions else points.round()
    points[[0, -1]] = least, greatest
    if len(points) > 2 and least < median < greatest:
        points[1 + np.abs(points[1:-1] - median).argmin()] = median
    return np.unique(points)


def midpoints(points: np.ndarray) -> np.ndarray:
    return points[:-1] + np.diff(points) / 2


def paired_points(points: np.ndarray, median: float) -> np.ndarray:
    step = max((len(points) - 1) // (PAIRED_POINTS - 1), 1)
    thinned = points[np.abs(points - median).argmin() % step :: step]
    return np.union1d(thinned, points[[0, -1]])


def _regrouped(
    basis: Basis, variable: dict[str, Any], axis: Histogram, counts: np.ndarray
) -> np.ndarray | None:
    """Counts by the bins of ``axis``, down, become counts by level or point, across."""
    if "points" in variable:
        points = paired_points(np.array(variable["points"]), variable["median"])
        return axis.between(midpoints(points), counts).T
    regrouped = np.zeros((len(variable["rows"]), counts.shape[1]), np.int64)
    if isinstance(basis, Bins | Steps):
        regrouped[: len(basis.edges) + 1] = axis.between(basis.edges, counts)
        return regrouped.T
    code_of = basis.code_of if isinstance(basis, Factor) else {"False": 0, "True": 1}
    by_number = {label_number(MISSING): code_of.get(basis.fill, 0)}
    by_number |= {label_number(level): code for level, code in code_of.items()}
    codes = [by_number.get(value) for value in axis.values.tolist()]
    if None in codes:  # There were more levels than bins.
        return None
    np.add.at(regrouped, codes, counts)  # type: ignore[arg-type]
    return regrouped.T


def assign_groups(
    terms: Mapping[tuple[Basis, ...], bool],
    given: Mapping[str, Sequence[str]],
    unused_columns: Collection[str],
) -> tuple[dict[str, list[int]], list[str]]:
    """Return each group's feature positions, and the names of the groups always kept.

    ``terms`` maps each product of bases to whether it is always kept.
    """
    features: list[str] = []
    defaults: dict[str, list[int]] = {}
    by_column: dict[str, list[int]] = defaultdict(list)
    kept: set[int] = set()
    mains = [own for own, *rest in terms if not rest and not isinstance(own, Indicator)]
    n_mains = Counter(basis.variable for basis in mains)
    home: dict[str, str] = {}  # the group of each variable's indicator
    for term, keep in terms.items():
        names, (first, *others) = names_of(term), term
        positions = list(range(len(features), len(features) + len(names)))
        features += names
        if isinstance(first, Indicator):  # A monotone group would give it a sign.
            defaults.setdefault(home.get(first.variable, names[0]), []).extend(positions)
        else:
            sole_main = not others and n_mains[first.variable] == 1
            name = (
                first.variable if sole_main else ":".join(_label(own, not others) for own in term)
            )
            if name in defaults:
                raise InputError(
                    f"Two different terms would both make the group {name!r}. Keep one."
                )
            defaults[name] = list(positions)
            if not others and not first.sign:
                home.setdefault(first.variable, name)
        if not others:
            by_column[first.column] += positions
        if keep:
            kept.update(positions)
    repeated = [name for name, count in Counter(features).items() if count > 1]
    if repeated:
        raise InputError(
            f"More than one feature would be named {list_some(repeated)}. Rename the column, or "
            "remove one of the terms that make it."
        )

    meanings = {name: [j] for j, name in enumerate(features)} | defaults | by_column
    groups = _resolve(given, {name: [] for name in unused_columns} | meanings)
    regrouped = {j for positions in groups.values() for j in positions}
    for name, positions in defaults.items():
        if rest := [j for j in positions if j not in regrouped]:
            if name in groups:
                raise InputError(
                    f"The group {name!r} has the name of a column, but does not hold "
                    f"{list_some(features[j] for j in rest)}. Add that, or rename the group."
                )
            groups[name] = rest
    groups = dict(sorted(groups.items(), key=lambda item: item[1][0]))

    always_kept = [name for name, positions in groups.items() if kept.issuperset(positions)]
    if lost := kept.difference(*(groups[name] for name in always_kept)):
        raise InputError(
            f"keep() names {list_some(features[j] for j in sorted(lost))}, but a group is kept or "
            "penalised as a whole. Keep the rest of the group too, or regroup."
        )
    return groups, always_kept


def _label(basis: Basis, alone: bool) -> str:
    """Functions show only where they are needed to tell two terms apart."""
    if alone:
        return basis.form
    is_curve = basis.function and not isinstance(basis, Factor)
    return f"{basis.function}({basis.variable})" if is_curve else basis.variable


def _resolve(
    given: Mapping[str, Sequence[str]], meanings: Mapping[str, list[int]]
) -> dict[str, list[int]]:
    found = find_members(given, meanings) if given else {}
    groups = {name: sorted({j for k in own for j in meanings[k]}) for name, own in found.items()}
    return {name: own for name, own in groups.items() if own}  # Dropped columns take theirs along.


_Terms = dict[tuple[Basis, ...], bool]


def fit_encoding(
    table: Table,
    spec: TableSpec,
    groups: Mapping[str, Sequence[str]] | None = None,
    classifies: bool | None = None,
) -> Encoding:
    """Learn each column's type, levels and knots from all rows.

    The result does not depend on the table's format, partitions or row order.

    Parameters
    ----------
    table
        The training rows.
    spec
        The columns' roles and the terms.
    groups
        Groups of raw columns or expanded features, which may overlap. Features that it does
        not name stay in their term's group.
    classifies
        Whether the model is a classifier, if that is known. A target of digits may then be labels.
    """
    found = TableValidation(table, spec, classifies)
    if obstacles := found.obstacles:
        raise refusal(table.name, obstacles)
    spec, plan, tally = found.spec, found.plan, found.tally
    if (stated := table.options.date_format) and not any(own.source.field for own in plan.parts):
        raise InputError(f"{option('date_format', stated)} needs a term such as month(d).")
    terms = _terms(found)
    _require_room(terms, found.memory)
    roles = role_columns(spec)
    members, always_kept = assign_groups(terms, groups or {}, [*plan.left_out, *roles])
    bases = dict.fromkeys(basis for term in terms for basis in term)
    position = {basis: i for i, basis in enumerate(bases)}
    doubts = [*map(str, found.doubts.values()), *found.warnings_of_values]
    for message in doubts:
        warnings.warn(message, DataWarning, stacklevel=2)
    warn_of_missing(tally, indicated=[*filter(found.is_indicated, tally.imputed)])

    numbers = [own for own in bases if own.kind != "factor" and not isinstance(own, Boolean)]
    ranges = {own.variable: found.reading(own.source.variable) for own in numbers}
    ranges = {name: own for name, own in ranges.items() if own in found.survey.profiles}
    measured = {own.column for own in bases if type(own) is not Factor or own.steps}
    measured |= set(roles) - {*(spec.responses if found.classes else ()), spec.strata, spec.unit}
    return Encoding(
        spec=spec,
        bases=list(position),
        terms=[[position[basis] for basis in term] for term in terms],
        groups=members,
        always_kept=always_kept,
        classes=found.classes,
        ranges={k: [found.profile(v).least, found.profile(v).greatest] for k, v in ranges.items()},
        n_rows=tally.n_fitted,
        rows_dropped=tally.n_incomplete,
        cells_imputed=dict(tally.imputed),
        left_out=plan.left_out,
        folds=found.folds,
        reading=table.options,
        units={k: unit for k in sorted(measured) if (unit := found.profile(k).unit) is not None},
        census=count_rows_along_terms(found),
        doubts=doubts,
        zones={name: notes.stored_zones() for name, notes in found.survey.dates.items()},
        learned_from=(table.token, tally.complete),
    )


def _terms(found: TableValidation) -> _Terms:
    """Each product of bases, and whether it is always kept."""
    terms: _Terms = {}
    for term, keep in found.plan.terms.items():
        bases = first, *others = tuple(found.basis_of[part] for part in term)
        terms[bases] = keep or terms.get(bases, False)
        if not others and not isinstance(first, Factor) and found.is_indicated(first.column):
            indicator = Indicator(first.column, None, steps=first.source.variable.steps)
            terms.setdefault((indicator,), keep)
    return terms


def _require_room(terms: _Terms, memory: float) -> None:
    widths = {bases: prod(len(basis.names) for basis in bases) for bases in terms}
    if (needed := sum(widths.values()) * BYTES_A_FEATURE) > memory:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The terms would have {sum(widths.values()):,} features, which need about "
            f"{format_bytes(needed)}, but this machine has {format_bytes(int(memory))} to spare. "
            f"The most, {widths[widest]:,}, come from {list_some(own.column for own in widest)}. "
            "Cap its factors, as in factor(a, max_levels=20):b."
        )
