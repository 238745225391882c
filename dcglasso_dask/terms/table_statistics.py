"""The pass over all rows that gathers what types, levels and knots are decided from."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ..checks.dates import DateNotes
from ..checks.leakage import JUDGED_ROWS, LeakageCheck
from ..checks.total_rows import Tail, joined, note_totals
from ..errors import DataWarning, InputError, list_some
from ..tables import Table
from ..tables.cells import BOOLEANS, Cells
from ..tables.dates import ORDERS
from ..tables.table import Batch
from .bases import MISSING
from .column_statistics import FINE_BINS, SHOWN_BINS, ColumnStatistics, CrossTable
from .formula import Formula, FormulaFactor
from .missing import Tally, complete_rows, weightless_rows
from .roles import Numbering, label_number
from .spec import TableSpec, role_columns
from .transforms import Transform, ambiguous_date

# Where the rows lie is noted for so many predictors, and so many pairs, at most. It takes a sort.
MOST_SHOWN, MOST_CROSSED = 200, 30


@dataclass
class TableStatistics:
    profiles: dict[Transform, ColumnStatistics]
    tally: Tally
    tails: list[Tail]
    suspects: LeakageCheck
    crosses: dict[tuple[Transform, Transform], CrossTable]
    # For each column with missing cells: the outcome's least value and minus its greatest, in those
    # rows and in the others.
    outcomes: dict[str, np.ndarray]
    dates: dict[str, DateNotes]


@dataclass(frozen=True)
class _Brief:
    """What to gather. A date is read in both orders, until all rows have shown which it has."""

    spec: TableSpec
    max_levels: int
    factors: set[Transform]
    # The most bins of each histogram. Every source is listed.
    n_bins: dict[Transform, int]
    pairs: list[tuple[Transform, Transform]]
    # The columns whose labels are never listed.
    unlisted: set[str]
    # Those whose labels are listed if their source stores them as text.
    listed_if_text: set[str]
    dates: set[str]
    binned: set[str]


def shown_source(part: FormulaFactor) -> Transform:
    """What the effect of a part is shown by: its levels, or the number before any logarithm."""
    return part.source if part.function in ("factor", "bins") else part.source.variable


def _readings(source: Transform) -> list[Transform]:
    return [source.in_order(order) for order in ORDERS] if source.field else [source]


def _brief(plan: Formula, max_levels: int, classifies: bool | None) -> _Brief:
    spec, shown = plan.spec, SHOWN_BINS * (len(plan.predictors) <= MOST_SHOWN)
    n_bins = {Transform(name): 0 for name in [*plan.predictors, *role_columns(spec)]}
    targets = {spec.target} if isinstance(spec.target, str) and not spec.event else set()
    labelled = [spec.fold, spec.event_column if spec.event_value else None]
    factors = {Transform(name) for name in (*labelled, *(targets if classifies else ())) if name}
    for part in plan.parts:
        if part.function == "factor":
            factors.update(_readings(part.source))
        own = FINE_BINS * (part.function not in (None, "factor"))
        for source, most in (part.source, own), (shown_source(part), shown):
            for reading in _readings(source):
                n_bins[reading] = max(n_bins.get(reading, 0), most * (part.function != "factor"))
    terms = [[_readings(shown_source(part)) for part in own] for own in plan.terms if len(own) == 2]
    pairs = [(a, b) for term in terms[: MOST_CROSSED * bool(shown)] for a, b in product(*term)]
    dates = plan.dates - {part.column for part in plan.parts if not part.source.field}
    unlisted = dates | {name for name in (spec.strata, spec.unit) if name}
    undecided = targets if classifies is None else set()
    return _Brief(
        spec, max_levels, factors, n_bins, pairs, unlisted, undecided, plan.dates, plan.binned
    )


def gather_statistics(
    table: Table, plan: Formula, max_levels: int, classifies: bool | None
) -> tuple[TableStatistics, Formula]:
    """Gather statistics of the columns, nearly always in one pass.

    Counting stops at ``max_levels``.

    The plan comes back without the predictors that have no values.
    """

    def run(brief: _Brief) -> TableStatistics:
        columns = {source.column: source.column for source in brief.n_bins}
        spelt = {own.column for own in brief.factors if not own.steps} | brief.unlisted
        merge = partial(_merge, max_levels)
        return table.reduce(
            partial(_statistics_of, brief), columns, merge, columns.keys() - spelt, True
        )

    survey = run(brief := _brief(plan, max_levels, classifies))
    if note_totals(table, survey.tails, set_aside=True):
        survey = run(brief)
    if not survey.tally.n_rows and survey.tally.n_weightless:
        raise InputError("All sample weights are zero.")
    if not survey.tally.n_rows:
        raise InputError(f"There are no rows of data in {table.name}.")
    if empty := [name for name in plan.predictors if _is_empty(survey, name)]:
        message = f"There are no values in column {list_some(empty)} of {table.name}"
        if len(empty) == len(plan.predictors):
            raise InputError(f"{message}, and no other is left to predict from.")
        warnings.warn(f"{message}. What is empty is left out.", DataWarning, stacklevel=3)
        plan = plan.without(dict.fromkeys(empty, "it has no values"))
        survey = run(brief := _brief(plan, max_levels, classifies))
    # A factor whose levels in some partition were all digits needs counting again.
    skipped = {source: own for source, own in survey.profiles.items() if own.levels_skipped}
    late = {key for key, own in skipped.items() if own.categorical or own.n_words > own.n_numbers}
    if late:
        survey = run(replace(brief, factors=brief.factors | late))
    table.row_counts = survey.tally.rows
    return survey, plan


def _is_empty(survey: TableStatistics, name: str) -> bool:
    """Also if its only values are in rows that will not be fitted."""
    profile, tally = survey.profiles[Transform(name)], survey.tally
    lacking = not profile.n_values or 0 < tally.imputed[name] == tally.n_fitted
    return lacking and not profile.unreadable


def _statistics_of(brief: _Brief, batch: Batch) -> TableStatistics:
    spec, columns, profiles = brief.spec, {}, {}
    for name in batch.arrays:
        try:
            columns[name] = batch.cells(name)
        except InputError as error:
            profiles[Transform(name)] = ColumnStatistics(unreadable=str(error))
    weightless, all_rows = weightless_rows(columns, batch, spec), dict(columns)
    complete, tally = complete_rows(columns, batch, spec, weightless)
    if weightless.any():
        columns = {name: cells.blanked(weightless) for name, cells in columns.items()}
    columns |= {name: columns[name].as_decimals() for name in brief.binned & columns.keys()}
    # Where a missing value is an error, its row will hardly be dropped for it.
    rows = ~weightless if spec.missing == "error" else complete & ~weightless
    summed, numbers = spec.missing in ("impute", "indicate"), {}
    read: dict[Transform, Cells] = {}
    for source, n_bins in brief.n_bins.items():
        if (cells := columns.get(name := source.column)) is None:
            profiles.setdefault(source, ColumnStatistics())
            continue
        fault = None
        if source.steps:
            cells, fault = source.attempt(cells if source.field else read[Transform(name)])
        profile, bare = ColumnStatistics.of(cells, signed=name != spec.weight)
        profile.bad_number = fault or profile.bad_number
        labelled = profile.n_words or cells.categorical or profile.declared_text
        labelled = labelled or (profile.stored_as_text and name in brief.listed_if_text)
        if source.steps or name not in brief.unlisted:
            if labelled or source in brief.factors:
                profile.count_levels(cells, rows)
                profile.limit_levels(brief.max_levels)
            else:
                profile.levels_skipped = profile.n_numbers > 0
        if profile.n_quantities:
            profile.measure(bare.values, rows, summed, n_bins)
            if not source.steps:
                numbers[name] = bare.values
        if source.field and source == source.in_order(ORDERS[1]):
            both = (columns[name].dates(order)[source.field] for order in ORDERS)
            profile.ambiguous = ambiguous_date(columns[name], *both)
        profiles[source], read[source] = profile, bare
    return TableStatistics(
        profiles,
        tally,
        [Tail.of(_with_every_row(numbers, all_rows) if weightless.any() else numbers, batch)],
        _suspects(spec, columns, numbers),
        _crosses(brief, profiles, read, rows),
        _outcomes(spec, columns, numbers, tally),
        {name: DateNotes.of(columns[name]) for name in brief.dates & columns.keys()},
    )


def _with_every_row(names: Iterable[str], columns: dict[str, Cells]) -> dict[str, np.ndarray]:
    """A total under the rows includes those of weight 0."""
    return {name: ColumnStatistics.of(columns[name])[1].values for name in names}


def _as_numbers(cells: Cells) -> np.ndarray:
    """Labels by the numbers that stand for them in every partition."""
    return Numbering().of(cells)


def _suspects(
    spec: TableSpec, columns: dict[str, Cells], numbers: dict[str, np.ndarray]
) -> LeakageCheck:
    def codes(name: str) -> np.ndarray:
        own = columns[name].labels[0][:JUDGED_ROWS]
        return np.where(own < 0, np.nan, own)

    roles = set(role_columns(spec))
    text = {name for name, own in columns.items() if name not in numbers and not own.temporal}
    return LeakageCheck.of(
        {name: own for name, own in numbers.items() if name not in roles},
        {name: codes(name) for name in columns if name in text and name not in roles},
        {
            n: codes(n) if n in text else numbers[n]
            for n in spec.responses
            if n in {*text, *numbers}
        },
    )


def _crosses(
    brief: _Brief,
    profiles: dict[Transform, ColumnStatistics],
    read: dict[Transform, Cells],
    rows: np.ndarray,
) -> dict[tuple[Transform, Transform], CrossTable]:
    """Of two factors, the means of the features will tell where the rows are."""

    def is_number(source: Transform) -> bool:
        own = profiles[source]
        plain = own.n_quantities == own.n_values and not own.categorical
        return plain and source not in brief.factors

    def values(source: Transform) -> np.ndarray:
        if is_number(source):
            return read[source].values
        return np.nan_to_num(_as_numbers(read[source]), nan=label_number(MISSING))

    found = {}
    for pair in (pair for pair in brief.pairs if all(own in read for own in pair)):
        if any(is_number(own) or profiles[own].levels.keys() <= BOOLEANS.keys() for own in pair):
            a, b = map(values, pair)
            used = rows & np.isfinite(a) & np.isfinite(b)
            found[pair] = CrossTable.of(a[used], b[used])
    return found


def _outcomes(
    spec: TableSpec, columns: dict[str, Cells], numbers: dict[str, np.ndarray], tally: Tally
) -> dict[str, np.ndarray]:
    name = spec.event or spec.target
    if not isinstance(name, str) or name not in columns or columns[name].temporal:
        return {}
    y = numbers[name] if name in numbers else _as_numbers(columns[name])

    def ends(rows: np.ndarray) -> list[float]:
        own = y[rows & ~np.isnan(y)]
        return [own.min(initial=np.inf), -own.max(initial=-np.inf)]

    # The empty name stands for the columns that this partition has whole.
    gaps = {own: columns[own].missing for own in tally.missing} | {"": np.zeros(len(y), bool)}
    return {own: np.array([ends(mask), ends(~mask)]) for own, mask in gaps.items()}


def _merge(max_levels: int, surveys: Sequence[TableStatistics]) -> TableStatistics:
    if len(surveys) == 1:
        return surveys[0]
    profiles = {source: ColumnStatistics() for source in surveys[0].profiles}
    crosses: dict[tuple[Transform, Transform], CrossTable] = {}
    for survey in surveys:
        for source, profile in survey.profiles.items():
            profiles[source].absorb(profile, max_levels)
        for pair, table in survey.crosses.items():
            crosses[pair] = crosses[pair] + table if pair in crosses else table
    dates = {
        name: sum((survey.dates.get(name, DateNotes()) for survey in surveys), DateNotes())
        for name in {name for survey in surveys for name in survey.dates}
    }
    judged = [survey.outcomes for survey in surveys if survey.outcomes]
    return TableStatistics(
        profiles,
        Tally.merge([survey.tally for survey in surveys]),
        joined([tail for survey in surveys for tail in survey.tails]),
        sum((survey.suspects for survey in surveys), LeakageCheck()),
        crosses,
        {
            name: np.min([own.get(name, own[""]) for own in judged], axis=0)
            for name in {name for own in judged for name in own}
        },
        dates,
    )
