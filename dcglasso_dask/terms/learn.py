"""Learning an `Encoding` from all rows of a table."""

import warnings
from collections.abc import Mapping, Sequence
from math import prod

from dask.utils import format_bytes

from ..errors import DataWarning, InputError, list_some
from ..parallel.cluster import local_resources
from ..tables import Table
from ..tables.names import warn_of_lookalikes
from ..tables.options import option
from .bases import Basis, Boolean, Factor, Numeric, Polynomial, Spline
from .encoding import Encoding
from .grouping import assign_groups
from .kinds import predictor_kind, require_numbers, require_numbers_or_truth, target_classes
from .missing import by_column, warn_of_missing
from .plan import make_plan
from .spec import TableSpec, columns_by_role, role_columns
from .survey import Profile, Survey, survey_table
from .syntax import Part

# What a feature costs a fit: its name, and the copies of a path of 100 alphas.
BYTES_A_FEATURE = 6000
_SEVERAL = " Several targets must be numbers, and an event 1 and 0, or true and false."


def learn_encoding(
    table: Table, spec: TableSpec, groups: Mapping[str, Sequence[str]] | None = None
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
    """
    plan = make_plan(table, spec)
    spec = plan.spec
    memory = local_resources().total_bytes
    survey = survey_table(table, plan, max_levels=int(memory / BYTES_A_FEATURE))
    profiles, tally = survey.profiles, survey.tally
    _require_rows(table, survey, spec)

    classes = folds = None
    for role, name in columns_by_role(spec):
        if spec.responses == [name]:
            classes = target_classes(name, profiles[name])
        elif name in spec.responses:
            require_numbers_or_truth(profiles[name], _SEVERAL)
        elif role == "fold":
            folds = sorted(profiles[name].levels) if profiles[name].n_words else None
        elif role not in ("strata", "unit"):
            require_numbers(profiles[name], f" The {role} must be numeric.")
    parts = dict.fromkeys(part for term in plan.terms for part in term)
    basis_of = {p: _learn_basis(p, profiles[p.column], spec.missing == "impute") for p in parts}
    tally.refuse_missing()

    terms: dict[tuple[Basis, ...], bool] = {}
    for term, keep in plan.terms.items():
        bases = tuple(basis_of[part] for part in term)
        terms[bases] = keep or terms.get(bases, False)
    widths = {bases: prod(len(basis.names) for basis in bases) for bases in terms}
    if (needed := sum(widths.values()) * BYTES_A_FEATURE) > memory:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The terms would have {sum(widths.values()):,} features, which need about "
            f"{format_bytes(needed)}, but this machine has {format_bytes(int(memory))} to spare. "
            f"The most, {widths[widest]:,}, come from {list_some(own.column for own in widest)}. "
            "Cap its factors, as in factor(a, max_levels=20):b."
        )
    unused = [*plan.left_out, *role_columns(spec)]
    members, always_kept = assign_groups(terms, groups or {}, unused)
    position = {basis: i for i, basis in enumerate(dict.fromkeys(basis_of.values()))}
    warn_of_missing(tally)
    return Encoding(
        spec=spec,
        bases=list(position),
        terms=[[position[basis] for basis in bases] for bases in terms],
        groups=members,
        always_kept=always_kept,
        classes=classes,
        ranges={
            basis.column: [profiles[basis.column].least, profiles[basis.column].greatest]
            for basis in position
            if not isinstance(basis, Factor | Boolean)
        },
        n_rows=sum(tally.complete),
        rows_dropped=tally.n_incomplete,
        cells_imputed=dict(tally.imputed),
        left_out=plan.left_out,
        folds=folds,
        reading=table.options,
        learned_from=(table.token, tally.complete),
    )


def _require_rows(table: Table, survey: Survey, spec: TableSpec) -> None:
    tally = survey.tally
    if not sum(tally.rows):
        raise InputError(f"There are no rows of data in {table.name}.")
    empty = [name for name, p in survey.profiles.items() if not p.n_numbers + p.n_words]
    if not empty and spec.missing != "error":
        if not sum(tally.complete):
            raise InputError(f"Every row has a missing value: {by_column(tally.missing)}.")
        empty = [name for name, n in tally.imputed.items() if n == sum(tally.complete)]
    if empty:
        droppable = [name for name in empty if name not in role_columns(spec)]
        advice = f" Leave out what is empty with {option('drop', droppable[:3])}."
        raise InputError(
            f"There are no values in column {list_some(empty)} of {table.name}."
            + advice * bool(droppable)
        )
    if not sum(tally.complete):
        tally.refuse_missing()


def _learn_basis(part: Part, profile: Profile, impute: bool) -> Basis:
    column, settings = part.column, dict(part.settings)
    mean = float(profile.total / profile.n_summed) if impute and profile.n_summed else None
    if part.function in ("poly", "spline"):
        require_numbers(profile, f" {part.function}() needs numbers.")
        assert profile.histogram is not None
        curve = Polynomial if part.function == "poly" else Spline
        return curve.learn(column, mean, profile.histogram, **settings)

    kind = "categorical" if part.function == "factor" else predictor_kind(column, profile)
    if kind == "numeric":
        return Numeric(column, mean)
    if kind == "boolean":
        commonest = float(profile.levels["True"] > profile.levels["False"])
        return Boolean(column, commonest if impute else None)
    if profile.too_many_levels:
        raise InputError(
            f"Column {column!r} has more different values than memory allows for a "
            f"factor. Leave it out with {option('drop', [column])}."
        )
    factor = Factor.learn(column, profile.levels, impute, **settings)
    warn_of_lookalikes(factor.levels, f"levels of {column!r}")
    if profile.equal_decimals:
        warnings.warn(
            f"{list_some(profile.equal_decimals)} are equal as numbers, so they count as one level "
            f"of {column!r}. If they differ, as versions do, put a letter before each level.",
            DataWarning,
            stacklevel=3,
        )
    return factor
