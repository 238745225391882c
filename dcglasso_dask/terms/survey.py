"""The pass over all rows that gathers what types, levels and knots are decided from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from itertools import islice

import numpy as np

from ..tables import Table
from ..tables.cells import Cells, Fault
from ..tables.partitions import Batch
from .missing import Tally, complete_rows
from .plan import TermPlan
from .sketches import Histogram, exact_sum
from .spec import TableSpec, role_columns


@dataclass
class Profile:
    """What is known of one column. Levels and statistics cover the complete rows only."""

    n_numbers: int = 0
    n_words: int = 0
    first_word: Fault | None = None
    bad_number: Fault | None = None
    categorical: bool = False
    declared_text: bool = False
    temporal: bool = False
    equal_decimals: list[str] = field(default_factory=list)
    levels: Counter[str] = field(default_factory=Counter)
    too_many_levels: bool = False  # If so, `levels` holds only a few examples.
    levels_skipped: bool = False  # Some partition held only numbers, and was not counted.
    total: Fraction = Fraction(0)
    n_summed: int = 0
    histogram: Histogram | None = None
    least: float = np.inf
    greatest: float = -np.inf

    def absorb(self, other: Profile, max_levels: int) -> None:
        self.n_numbers += other.n_numbers
        self.n_words += other.n_words
        self.first_word = self.first_word or other.first_word
        self.bad_number = self.bad_number or other.bad_number
        self.categorical |= other.categorical
        self.declared_text |= other.declared_text
        self.temporal |= other.temporal
        self.equal_decimals = self.equal_decimals or other.equal_decimals
        self.too_many_levels |= other.too_many_levels
        self.levels_skipped |= other.levels_skipped
        self.levels.update(other.levels)
        if self.too_many_levels or len(self.levels) > max_levels:
            self.too_many_levels = True
            self.levels = Counter(dict(islice(self.levels.items(), 100)))
        self.least, self.greatest = min(self.least, other.least), max(self.greatest, other.greatest)
        if other.n_summed:
            self.total += other.total
            self.n_summed += other.n_summed
        if other.histogram:
            self.histogram = self.histogram + other.histogram if self.histogram else other.histogram

    @property
    def are_codes(self) -> bool:
        """Whether the column is all digits, yet text by its source's word in every partition."""
        return not self.n_words and not self.levels_skipped and self.declared_text


@dataclass
class Survey:
    profiles: dict[str, Profile]
    tally: Tally


def survey_table(table: Table, plan: TermPlan, max_levels: int) -> Survey:
    """Profile every column in use, nearly always in one pass. Counting stops at ``max_levels``."""
    columns = {name: name for name in [*plan.predictors, *role_columns(plan.spec)]}

    spelt = {plan.spec.strata, plan.spec.unit}

    def run(factors: set[str]) -> Survey:
        curves = plan.columns_under("poly", "spline")
        survey, merge = partial(_survey, plan.spec, factors, curves), partial(_merge, max_levels)
        return table.reduce(survey, columns, merge, columns.keys() - factors - spelt, keep=True)

    factors = plan.columns_under("factor")
    survey = run(factors)
    # A factor whose levels in some partition were all digits needs counting again.
    skipped = {name: p for name, p in survey.profiles.items() if p.levels_skipped}
    late = {name for name, p in skipped.items() if p.categorical or p.n_words > p.n_numbers}
    if late := late - spelt:
        survey = run(factors | late)
    table.row_counts = survey.tally.rows
    return survey


def _survey(spec: TableSpec, factors: set[str], curves: set[str], batch: Batch) -> Survey:
    columns = {name: batch.cells(name) for name in batch.arrays}
    missing = {name: cells.missing for name, cells in columns.items()}
    complete, tally = complete_rows(missing, batch.n_rows, spec, batch.where)
    profiles = {}
    for name, cells in columns.items():
        profile = profiles[name] = _profile(cells, name == spec.weight)
        if name in (spec.strata, spec.unit):  # Its labels are never listed.
            continue
        if profile.n_words or cells.categorical or name in factors or profile.declared_text:
            codes, labels = cells.labels
            profile.equal_decimals = cells.equal_decimals()
            used = complete & ~cells.missing
            counts = np.bincount(codes if used.all() else codes[used], minlength=len(labels))
            for k, count in zip(
                np.flatnonzero(counts).tolist(), counts[counts > 0].tolist(), strict=True
            ):
                profile.levels[labels[k]] = profile.levels.get(labels[k], 0) + count
        else:
            profile.levels_skipped = profile.n_numbers > 0
        values = cells.values if profile.n_numbers else np.zeros(0)
        if len(values) and not (usable := complete & np.isfinite(values)).all():
            values = values[usable]
        if len(values):
            profile.least, profile.greatest = float(values.min()), float(values.max())
        if name in curves or spec.missing == "impute":
            profile.total, profile.n_summed = exact_sum(values), len(values)
            profile.histogram = Histogram.of(values) if name in curves else None
    return Survey(profiles, tally)


def _profile(cells: Cells, is_weight: bool) -> Profile:
    n_words = np.count_nonzero(cells.words)
    n_numbers = len(cells.words) - n_words - np.count_nonzero(cells.missing)
    profile = Profile(
        int(n_numbers), int(n_words), categorical=cells.categorical, temporal=cells.temporal,
        declared_text=cells.are_codes,
    )  # fmt: skip
    if n_words:
        profile.first_word = cells.fault(int(cells.words.argmax()), "which is not a number.")
    profile.bad_number = cells.bad_number(signed=not is_weight)
    return profile


def _merge(max_levels: int, surveys: Sequence[Survey]) -> Survey:
    profiles = {name: Profile() for name in surveys[0].profiles}
    for survey in surveys:
        for name, profile in survey.profiles.items():
            profiles[name].absorb(profile, max_levels)
    return Survey(profiles, Tally.merge([survey.tally for survey in surveys]))
