"""Column statistics, the second stage: the pass from which types, levels and knots are decided."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ..checks.dates import DateNotes
from ..checks.leakage import JUDGED_ROWS, LeakageCheck
from ..checks.total_rows import Tail, joined, warn_of_totals
from ..errors import DataWarning, InputError, list_some
from ..tables import Table
from ..tables.cells import BOOLEANS, Cells
from ..tables.dates import FIELDS, ORDERS
from ..tables.table import Batch
from .column_statistics import FINE_BINS, SHOWN_BINS, ColumnStatistics, CrossTable
from .column_types import holds_dates
from .formula import Formula, FormulaFactor
from .missing import MISSING, Tally, complete_rows, weightless_rows
from .roles import Numbering, label_number
from .spec import TableSpec, role_columns
from .transforms import Transform, ambiguous_date

# Counting rows along a grid takes a sort, so it is skipped for a table with more predictors than
# the first number, and done for no more pairs than the second.
MOST_SHOWN, MOST_CROSSED = 200, 30
# Whether a partition's column holds dates is judged from this many of its first values.
_JUDGED_DATES = 100


@dataclass
class TableStatistics:
    """The statistics of one partition's columns, or of several partitions merged."""

    by_transform: dict[Transform, ColumnStatistics]
    tally: Tally
    tails: list[Tail]
    leakage: LeakageCheck
    cross_tables: dict[tuple[Transform, Transform], CrossTable]
    # For each column with missing cells: the outcome's least value and minus its greatest, in those
    # rows and in the others.
    outcomes: dict[str, np.ndarray]
    dates: dict[str, DateNotes]


@dataclass(frozen=True)
class _Needs:
    """What to gather. A date is read in both orders, until all rows have shown which it has."""

    spec: TableSpec
    max_levels: int
    # The transforms whose levels are counted even if they are numbers.
    categorical: set[Transform]
    # The most bins of each histogram. Every transform is listed, with 0 for none.
    n_bins: dict[Transform, int]
    pairs: list[tuple[Transform, Transform]]
    # The columns whose labels are never listed.
    unlisted: set[str]
    # The columns whose labels are listed if the table stores them as text.
    listed_if_text: set[str]
    dates: set[str]
    binned: set[str]
    # Whether exact means are needed, to fill in missing values.
    means: bool
    # The columns of which all fields are gathered, in any partition where they look like dates.
    may_be_dates: set[str]

    def with_fields_of(self, dates: set[str]) -> _Needs:
        """The needs of a partition in which the columns ``dates`` were found to hold dates."""
        readings = [
            reading
            for column in sorted(dates)
            for field in FIELDS
            for reading in _readings(Transform(column, ((field,),)))
        ]
        n_bins = self.n_bins | dict.fromkeys(readings, FINE_BINS)
        return replace(
            self, n_bins=n_bins, unlisted=self.unlisted | dates, dates=self.dates | dates
        )


def shown_transform(factor: FormulaFactor) -> Transform:
    """Return what a factor's effect is shown along: its levels, or the untransformed number."""
    return factor.transform if factor.basis_type.is_categorical else factor.transform.variable


def _readings(transform: Transform) -> list[Transform]:
    """Return a date's transform in both orders of day and month, or any other as it is."""
    return [transform.in_order(order) for order in ORDERS] if transform.field else [transform]


def _needs_of(formula: Formula, max_levels: int, classifies: bool | None) -> _Needs:
    """Decide which counts, histograms and cross tables the formula needs."""
    spec = formula.spec
    shown_bins = SHOWN_BINS if len(formula.predictors) <= MOST_SHOWN else 0
    n_bins = {Transform(name): 0 for name in [*formula.predictors, *role_columns(spec)]}
    targets = {spec.target} if isinstance(spec.target, str) and not spec.event else set()
    labelled = [spec.fold, spec.event_column if spec.event_value else None]
    categorical = {
        Transform(name) for name in (*labelled, *(targets if classifies else ())) if name
    }
    for factor in formula.factors:
        if factor.basis_type.column_type == "categorical":
            categorical.update(_readings(factor.transform))
            bins_to_fit = bins_to_show = 0
        else:
            bins_to_fit = FINE_BINS if factor.function or formula.is_additive else 0
            bins_to_show = shown_bins
        for transform, most in (
            (factor.transform, bins_to_fit),
            (shown_transform(factor), bins_to_show),
        ):
            for reading in _readings(transform):
                n_bins[reading] = max(n_bins.get(reading, 0), most)
    crossed = (
        [term for term in formula.terms if len(term) == 2][:MOST_CROSSED] if shown_bins else []
    )
    pairs = [
        pair
        for first, second in crossed
        for pair in product(_readings(shown_transform(first)), _readings(shown_transform(second)))
    ]
    only_dates = formula.dates - {
        factor.column for factor in formula.factors if not factor.transform.field
    }
    return _Needs(
        spec=spec,
        max_levels=max_levels,
        categorical=categorical,
        n_bins=n_bins,
        pairs=pairs,
        unlisted=only_dates | set(spec.label_columns).difference(formula.predictors),
        listed_if_text=targets if classifies is None else set(),
        dates=formula.dates,
        binned=formula.binned,
        means=spec.missing in ("impute", "indicate") and not formula.is_additive,
        may_be_dates={
            factor.column for factor in formula.factors if factor.is_bare and formula.is_additive
        },
    )


def gather_statistics(
    table: Table, formula: Formula, max_levels: int, classifies: bool | None
) -> tuple[TableStatistics, Formula]:
    """Gather the statistics that a formula needs, nearly always in one pass.

    A column's levels are counted up to ``max_levels``. ``classifies`` says whether the model is a
    classifier, if that is known. The formula is returned too, without the predictors that have no
    values.
    """

    def run(needs: _Needs) -> TableStatistics:
        columns = {transform.column: transform.column for transform in needs.n_bins}
        spelt = {
            transform.column for transform in needs.categorical if not transform.steps
        } | needs.unlisted
        merge = partial(_merge, max_levels)
        return table.reduce(
            partial(_statistics_of, needs), columns, merge, columns.keys() - spelt, True
        )

    gathered = run(needs := _needs_of(formula, max_levels, classifies))
    if warn_of_totals(table, gathered.tails, set_aside=True):
        gathered = run(needs)
    if not gathered.tally.n_rows and gathered.tally.n_weightless:
        raise InputError("All sample weights are zero.")
    if not gathered.tally.n_rows:
        raise InputError(f"There are no rows of data in {table.name}.")
    if empty := [name for name in formula.predictors if _is_empty(gathered, name)]:
        message = f"There are no values in column {list_some(empty)} of {table.name}"
        if len(empty) == len(formula.predictors):
            raise InputError(f"{message}, and no other is left to predict from.")
        warnings.warn(f"{message}. What is empty is left out.", DataWarning, stacklevel=3)
        formula = formula.without(dict.fromkeys(empty, "it has no values"))
        gathered = run(needs := _needs_of(formula, max_levels, classifies))
    # A factor whose levels in some partition were all digits needs counting again.
    skipped = {
        transform: statistics
        for transform, statistics in gathered.by_transform.items()
        if statistics.levels_skipped
    }
    late = {
        transform
        for transform, statistics in skipped.items()
        if statistics.categorical or statistics.n_words > statistics.n_numbers
    }
    if late:
        gathered = run(replace(needs, categorical=needs.categorical | late))
    table.row_counts = gathered.tally.rows
    dates = needs.may_be_dates & gathered.dates.keys()
    return gathered, formula.with_fields({name: _useful_fields(gathered, name) for name in dates})


def _useful_fields(gathered: TableStatistics, column: str) -> list[str]:
    """The fields that most dates of a column have, and that vary. If none does, the fullest."""
    found = {}
    for field in FIELDS:
        readings = (gathered.by_transform[way] for way in _readings(Transform(column, ((field,),))))
        found[field] = max(readings, key=lambda statistics: statistics.n_values)
    fullest = max(found, key=lambda field: found[field].n_values)
    useful = [
        field
        for field, statistics in found.items()
        if statistics.n_values == found[fullest].n_values
        and (len(statistics.levels) > 1 or statistics.least < statistics.greatest)
    ]
    return useful or [fullest]


def _looks_like_dates(cells: Cells) -> bool:
    if cells.temporal or not cells.words.any():
        return cells.temporal
    first = ColumnStatistics()
    first.levels.update(cells.first_texts(_JUDGED_DATES))
    return holds_dates(first)


def _is_empty(gathered: TableStatistics, name: str) -> bool:
    """Whether a column has no values in the rows that will be fitted."""
    statistics = gathered.by_transform[Transform(name)]
    tally = gathered.tally
    lacking = not statistics.n_values or 0 < tally.imputed[name] == tally.n_fitted
    return lacking and not statistics.unreadable


def _statistics_of(needs: _Needs, batch: Batch) -> TableStatistics:
    """Compute the statistics of one partition."""
    spec = needs.spec
    columns = {}
    by_transform = {}
    for name in batch.arrays:
        try:
            columns[name] = batch.cells(name)
        except InputError as error:
            by_transform[Transform(name)] = ColumnStatistics(unreadable=str(error))
    if dates := {k for k in needs.may_be_dates & columns.keys() if _looks_like_dates(columns[k])}:
        needs = needs.with_fields_of(dates)
    weightless = weightless_rows(columns, batch, spec)
    all_rows = dict(columns)
    complete, tally = complete_rows(columns, batch, spec, weightless)
    if weightless.any():
        columns = {name: cells.with_missing(weightless) for name, cells in columns.items()}
    columns |= {name: columns[name].as_decimals() for name in needs.binned & columns.keys()}
    # Where a missing value is an error, its row will hardly be dropped for it.
    rows = ~weightless if spec.missing == "error" else complete & ~weightless

    numbers = {}
    read: dict[Transform, Cells] = {}
    for transform, n_bins in needs.n_bins.items():
        if (cells := columns.get(name := transform.column)) is None:
            by_transform.setdefault(transform, ColumnStatistics())
            continue
        fault = None
        if transform.steps:
            cells, fault = transform.attempt(cells if transform.field else read[Transform(name)])
        statistics, bare = ColumnStatistics.of(cells, signed=name != spec.weight)
        statistics.bad_number = fault or statistics.bad_number
        labelled = statistics.n_words or cells.categorical or statistics.declared_text
        labelled = labelled or (statistics.stored_as_text and name in needs.listed_if_text)
        if transform.steps or name not in needs.unlisted:
            if labelled or transform in needs.categorical:
                statistics.count_levels(cells, rows)
                statistics.limit_levels(needs.max_levels)
            else:
                statistics.levels_skipped = statistics.n_numbers > 0
        if statistics.n_quantities:
            statistics.measure(bare.values, rows, needs.means, n_bins)
            if not transform.steps:
                numbers[name] = bare.values
        if transform.field and transform == transform.in_order(ORDERS[1]):
            both = (columns[name].dates(order)[transform.field] for order in ORDERS)
            statistics.ambiguous = ambiguous_date(columns[name], *both)
        by_transform[transform], read[transform] = statistics, bare
    return TableStatistics(
        by_transform,
        tally,
        [Tail.of(_with_every_row(numbers, all_rows) if weightless.any() else numbers, batch)],
        _leakage_check(spec, columns, numbers),
        _cross_tables(needs, by_transform, read, rows),
        _outcomes(spec, columns, numbers, tally),
        {name: DateNotes.of(columns[name]) for name in needs.dates & columns.keys()},
    )


def _with_every_row(names: Iterable[str], columns: dict[str, Cells]) -> dict[str, np.ndarray]:
    """Read the numbers of all rows, since a total row also sums those of weight 0."""
    return {name: ColumnStatistics.of(columns[name])[1].values for name in names}


def _as_numbers(cells: Cells) -> np.ndarray:
    """Replace labels by numbers that stand for them in every partition."""
    return Numbering().of(cells)


def _leakage_check(
    spec: TableSpec, columns: dict[str, Cells], numbers: dict[str, np.ndarray]
) -> LeakageCheck:
    def codes(name: str) -> np.ndarray:
        level_codes = columns[name].labels[0][:JUDGED_ROWS]
        return np.where(level_codes < 0, np.nan, level_codes)

    roles = set(role_columns(spec))
    text = {name for name, cells in columns.items() if name not in numbers and not cells.temporal}
    return LeakageCheck.of(
        {name: values for name, values in numbers.items() if name not in roles},
        {name: codes(name) for name in columns if name in text and name not in roles},
        {
            n: codes(n) if n in text else numbers[n]
            for n in spec.responses
            if n in {*text, *numbers}
        },
    )


def _cross_tables(
    needs: _Needs,
    by_transform: dict[Transform, ColumnStatistics],
    read: dict[Transform, Cells],
    rows: np.ndarray,
) -> dict[tuple[Transform, Transform], CrossTable]:
    """Count the rows by each pair of variables that includes a number or a boolean.

    Two factors need no table, because the means of their features give the counts.
    """

    def is_number(transform: Transform) -> bool:
        statistics = by_transform[transform]
        plain = statistics.n_quantities == statistics.n_values and not statistics.categorical
        return plain and transform not in needs.categorical

    def values(transform: Transform) -> np.ndarray:
        if is_number(transform):
            return read[transform].values
        return np.nan_to_num(_as_numbers(read[transform]), nan=label_number(MISSING))

    found = {}
    for pair in (pair for pair in needs.pairs if all(transform in read for transform in pair)):
        if any(
            is_number(transform) or by_transform[transform].levels.keys() <= BOOLEANS.keys()
            for transform in pair
        ):
            a, b = map(values, pair)
            used = rows & np.isfinite(a) & np.isfinite(b)
            found[pair] = CrossTable.of(a[used], b[used])
    return found


def _outcomes(
    spec: TableSpec, columns: dict[str, Cells], numbers: dict[str, np.ndarray], tally: Tally
) -> dict[str, np.ndarray]:
    """Find the outcome's range where each column is missing, and where it is not."""
    name = spec.event or spec.target
    if not isinstance(name, str) or name not in columns or columns[name].temporal:
        return {}
    y = numbers[name] if name in numbers else _as_numbers(columns[name])

    def ends(rows: np.ndarray) -> list[float]:
        known = y[rows & ~np.isnan(y)]
        return [known.min(initial=np.inf), -known.max(initial=-np.inf)]

    # The empty name stands for the columns with no missing cell in this partition.
    gaps = {column: columns[column].missing for column in tally.missing} | {
        "": np.zeros(len(y), bool)
    }
    return {column: np.array([ends(mask), ends(~mask)]) for column, mask in gaps.items()}


def _merge(max_levels: int, partitions: Sequence[TableStatistics]) -> TableStatistics:
    if len(partitions) == 1:
        return partitions[0]
    by_transform = {transform: ColumnStatistics() for transform in partitions[0].by_transform}
    cross_tables: dict[tuple[Transform, Transform], CrossTable] = {}
    for gathered in partitions:
        for transform, statistics in gathered.by_transform.items():
            by_transform.setdefault(transform, ColumnStatistics()).absorb(statistics, max_levels)
        for pair, table in gathered.cross_tables.items():
            cross_tables[pair] = cross_tables[pair] + table if pair in cross_tables else table
    dates = {
        name: sum((gathered.dates.get(name, DateNotes()) for gathered in partitions), DateNotes())
        for name in {name for gathered in partitions for name in gathered.dates}
    }
    judged = [gathered.outcomes for gathered in partitions if gathered.outcomes]
    return TableStatistics(
        by_transform,
        Tally.merge([gathered.tally for gathered in partitions]),
        joined([tail for gathered in partitions for tail in gathered.tails]),
        sum((gathered.leakage for gathered in partitions), LeakageCheck()),
        cross_tables,
        {
            name: np.min([outcomes.get(name, outcomes[""]) for outcomes in judged], axis=0)
            for name in {name for outcomes in judged for name in outcomes}
        },
        dates,
    )
