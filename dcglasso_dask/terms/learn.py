"""Learning an `Encoding` from all rows of a table."""

import warnings
from collections.abc import Mapping, Sequence
from math import prod

from dask.utils import format_bytes

from ..errors import DataWarning, InputError, list_some
from ..tables import Table
from ..tables.options import option
from .bases import Basis, Boolean, Factor, Indicator
from .census import take_census
from .encoding import Encoding
from .examine import BYTES_A_FEATURE, Examination
from .grouping import assign_groups
from .missing import warn_of_missing
from .problems import refusal
from .spec import TableSpec, role_columns

_Terms = dict[tuple[Basis, ...], bool]


def learn_encoding(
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
    found = Examination(table, spec, classifies)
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
    doubts = [*map(str, found.doubts.values()), *found.doubts_of_values]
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
        census=take_census(found),
        doubts=doubts,
        zones={name: notes.stored_zones() for name, notes in found.survey.dates.items()},
        learned_from=(table.token, tally.complete),
    )


def _terms(found: Examination) -> _Terms:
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
