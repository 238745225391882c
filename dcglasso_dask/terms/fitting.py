"""The fourth stage: assemble an `Encoding` from the fitted bases, with groups and row counts."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from math import prod
from typing import Any

from dask.utils import format_bytes

from ..errors import DataWarning, InputError, list_some
from ..tables import Table
from ..tables.groups_file import find_members
from ..tables.options import option
from .bases import Basis, Indicator
from .column_types import combined_error
from .encoding import Encoding, names_of
from .missing import warn_of_missing
from .spec import TableSpec, role_columns
from .table_statistics import shown_transform
from .transforms import Transform
from .validation import BYTES_PER_FEATURE, TableValidation

# Each product of bases, and whether it is always kept.
_Terms = dict[tuple[Basis, ...], bool]


def fit_encoding(
    table: Table,
    spec: TableSpec,
    groups: Mapping[str, Sequence[str]] | None = None,
    classifies: bool | None = None,
    is_additive: bool = False,
) -> Encoding:
    """Fit each column's basis, with its levels or knots, to all rows.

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
    is_additive
        Whether it is for an additive model, which takes one code for each variable.
    """
    validation = TableValidation(table, spec, classifies, is_additive)
    if errors := validation.errors:
        raise combined_error(table.name, errors)
    spec = validation.spec
    formula = validation.formula
    tally = validation.tally
    if (stated := table.options.date_format) and not formula.dates:
        raise InputError(f"{option('date_format', stated)} needs a term such as month(d).")
    terms = _products_of_bases(validation)
    _require_memory(terms, validation.memory)
    roles = [name for name in role_columns(spec) if name not in formula.predictors]
    members, always_kept = assign_groups(terms, groups or {}, [*formula.left_out, *roles])
    bases = dict.fromkeys(basis for term in terms for basis in term)
    position = {basis: i for i, basis in enumerate(bases)}
    messages = [*map(str, validation.leakage_warnings.values()), *validation.warnings_of_values]
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=2)
    warn_of_missing(tally, indicated=[*filter(validation.is_indicated, tally.imputed)])
    return Encoding(
        spec=spec,
        bases=list(position),
        terms=[[position[basis] for basis in term] for term in terms],
        groups=members,
        always_kept=always_kept,
        classes=validation.classes,
        ranges=_ranges(validation, bases),
        n_rows=tally.n_fitted,
        rows_dropped=tally.n_incomplete,
        cells_imputed=dict(tally.imputed),
        left_out=formula.left_out,
        folds=validation.folds,
        reading=table.options,
        units=_units(validation, bases),
        # Stored models have these two keys, for the row counts and the warnings.
        census=count_rows_along_terms(validation),
        doubts=messages,
        zones={name: notes.stored_zones() for name, notes in validation.statistics.dates.items()},
        single_precision=[
            name
            for name in dict.fromkeys(basis.column for basis in bases)
            if validation.statistics_of(name).single_precision
        ],
        is_additive=is_additive,
        fitted_to=(table.token, tally.complete),
        interactions=formula.interactions,
    )


def _products_of_bases(validation: TableValidation) -> _Terms:
    """Replace the formula's factors by their bases, and add indicators of missing numbers."""
    terms: _Terms = {}
    for term, keep in validation.formula.terms.items():
        bases = first, *others = tuple(validation.basis_of[factor] for factor in term)
        terms[bases] = keep or terms.get(bases, False)
        if not others and not first.is_categorical and validation.is_indicated(first.column):
            indicator = Indicator(first.column, None, steps=first.transform.variable.steps)
            terms.setdefault((indicator,), keep)
    return terms


def _ranges(validation: TableValidation, bases: Collection[Basis]) -> dict[str, list[float]]:
    """Return the least and the greatest training value of each numeric variable."""
    variables = {
        basis.variable: validation.with_date_order(basis.transform.variable)
        for basis in bases
        if basis.column_type == "numeric"
    }
    gathered = validation.statistics.by_transform
    return {
        name: [gathered[transform].least, gathered[transform].greatest]
        for name, transform in variables.items()
        if transform in gathered
    }


def _units(validation: TableValidation, bases: Collection[Basis]) -> dict[str, str]:
    """Return the unit of each column that is read as numbers and has one."""
    spec = validation.spec
    numeric = {basis.column for basis in bases if basis.column_type != "categorical" or basis.steps}
    labelled = {*(spec.responses if validation.classes else ()), *spec.label_columns}
    numeric |= set(role_columns(spec)) - labelled
    units = {name: validation.statistics_of(name).unit for name in sorted(numeric)}
    return {name: unit for name, unit in units.items() if unit is not None}


def _require_memory(terms: _Terms, memory: float) -> None:
    widths = {bases: prod(len(basis.names) for basis in bases) for bases in terms}
    if (needed := sum(widths.values()) * BYTES_PER_FEATURE) > memory:
        widest = max(widths, key=widths.__getitem__)
        columns = list_some(basis.column for basis in widest)
        raise InputError(
            f"The terms would have {sum(widths.values()):,} features, which need about "
            f"{format_bytes(needed)}, but this machine has {format_bytes(int(memory))} to spare. "
            f"The most, {widths[widest]:,}, come from {columns}. "
            "Cap its factors, as in factor(a, max_levels=20):b."
        )


def assign_groups(
    terms: Mapping[tuple[Basis, ...], bool],
    given: Mapping[str, Sequence[str]],
    unused_columns: Collection[str],
) -> tuple[dict[str, list[int]], list[str]]:
    """Put each feature in a group: by default, one group for each term.

    Parameters
    ----------
    terms
        Each product of bases in the order of the features, and whether it is always kept.
    given
        The user's groups, as names of columns, terms or features. They may overlap.
    unused_columns
        Columns that ``given`` may name although they have no features.

    Returns
    -------
    groups
        The positions of each group's features.
    always_kept
        The names of the groups that are not penalised.
    """
    features: list[str] = []
    defaults: dict[str, list[int]] = {}
    by_column: dict[str, list[int]] = defaultdict(list)
    kept: set[int] = set()
    mains = [basis for basis, *rest in terms if not rest and not basis.is_indicator]
    n_mains = Counter(basis.variable for basis in mains)
    home: dict[str, str] = {}  # the group of each variable's indicator
    for term, keep in terms.items():
        names = names_of(term)
        first, *others = term
        positions = list(range(len(features), len(features) + len(names)))
        features += names
        if first.is_indicator:  # A monotone group would give it a sign.
            defaults.setdefault(home.get(first.variable, names[0]), []).extend(positions)
        else:
            sole_main = not others and n_mains[first.variable] == 1
            name = (
                first.variable
                if sole_main
                else ":".join(_label(basis, not others) for basis in term)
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
    """Name a basis in a group's name, with functions only where they tell two terms apart."""
    if alone:
        return basis.form
    is_curve = basis.function and not basis.is_categorical
    return f"{basis.function}({basis.variable})" if is_curve else basis.variable


def _resolve(
    given: Mapping[str, Sequence[str]], meanings: Mapping[str, list[int]]
) -> dict[str, list[int]]:
    """Turn the names in the user's groups into positions of features."""
    matched = find_members(given, meanings) if given else {}
    groups = {
        name: sorted({j for member in members for j in meanings[member]})
        for name, members in matched.items()
    }
    # A group made only of unused columns disappears.
    return {name: positions for name, positions in groups.items() if positions}


def count_rows_along_terms(validation: TableValidation) -> dict[str, Any]:
    """Count the training rows along the grid of each variable and each interacting pair.

    The result is JSON data, stored as an encoding's ``census``. `docs/formats.md` describes it.
    """
    variables: dict[str, dict[str, Any]] = {}
    shown: dict[Transform, Basis] = {}
    for factor, *others in validation.formula.terms:
        basis = validation.basis_of[factor]
        transform = validation.with_date_order(shown_transform(factor))
        if not others and basis.variable not in variables:
            n_missing = validation.tally.imputed[factor.column]
            if row_counts := basis.count_rows(validation.statistics_of(transform), n_missing):
                variables[basis.variable] = row_counts
                shown[transform] = basis
    pairs = []
    for pair, table in validation.statistics.cross_tables.items():
        if not all(transform in shown for transform in pair):
            continue
        counts = table.counts
        for transform, histogram in zip(pair, table.axes, strict=True):
            basis = shown[transform]
            regrouped = basis.counts_on_grid(variables[basis.variable], histogram, counts)
            if regrouped is None:
                break
            counts = regrouped.T  # The other variable's axis comes first for the next step.
        else:
            pairs.append([*(shown[transform].variable for transform in pair), counts.tolist()])
    targets = [validation.statistics_of(name) for name in validation.spec.responses]
    is_binary = [(y.least, y.greatest, y.fractions) for y in targets] == [(0, 1, False)]
    return {"variables": variables, "pairs": pairs, "binary_target": is_binary}
