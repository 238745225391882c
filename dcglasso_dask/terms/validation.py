"""What a fit would make of each column of a table, and all that stands in its way."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.labels import is_number_label, number_label
from ..errors import DataWarning, InputError, list_some, suggest
from ..parallel.cluster import local_resources
from ..tables import Table
from ..tables.dates import ORDERS
from ..tables.names import warn_of_lookalikes
from ..tables.options import option
from .bases import Basis, Boolean, Factor, Numeric
from .column_statistics import ColumnStatistics
from .column_types import (
    TableError,
    equal_as_numbers,
    holds_dates,
    predictor_kind,
    remedies,
    require_numbers,
    require_numbers_or_truth,
    target_classes,
)
from .curves import Polynomial, Smooth, Spline, fit_bins
from .formula import FormulaFactor, make_formula
from .missing import by_column
from .roles import event_of, in_order_of_folds, unclear_events
from .spec import TableSpec, columns_by_role, role_columns
from .table_statistics import gather_statistics
from .transforms import Transform

# What a feature costs a fit: its name, and the copies of a path of 100 alphas.
BYTES_A_FEATURE = 6000
_SEVERAL = " Several targets must be numbers, and an event 1 and 0, or true and false."
_CURVES: dict[str, Any] = {
    "poly": Polynomial.learn, "spline": Spline.learn, "smooth": Smooth.of, "bins": fit_bins,
}  # fmt: skip
# With fewer rows, a column is missing for just one outcome too often by chance.
_LEAST_TELLING = 20


class TableValidation:
    """``problems`` stop a fit and ``doubts`` do not. Both are by column."""

    def __init__(self, table: Table, spec: TableSpec, classifies: bool | None = None) -> None:
        """``classifies`` says whether the model is a classifier, if that is known."""
        self.classifies = classifies
        self.table, self.memory = table, local_resources().total_bytes
        most_levels = int(self.memory / BYTES_A_FEATURE)
        self.survey, self.plan = gather_statistics(
            table, make_formula(table, spec), most_levels, classifies
        )
        self.spec, self.tally = self.plan.spec, self.survey.tally
        self.problems: dict[str, TableError] = {}
        self.classes: list[Any] | None = None
        self.folds: list[str] | None = None
        self.basis_of: dict[FormulaFactor, Basis] = {}
        for role, name in columns_by_role(self.spec):
            with self._noting(name) as profile:
                self._check_role(role, name, profile)
        for part in self.plan.parts:
            with self._noting(part.column):
                self.basis_of[part] = self._learn(part)
        self.doubts = self._doubts()
        self.warnings_of_values = self._doubts_of_values()

    def profile(self, source: Transform | str) -> ColumnStatistics:
        return self.survey.profiles[Transform(source) if isinstance(source, str) else source]

    @contextmanager
    def _noting(self, column: str) -> Iterator[ColumnStatistics]:
        try:
            yield self.profile(column)
        except InputError as error:
            remedy = dict(getattr(error, "remedy", {}))
            if column in self.plan.named:  # The user has said that it is wanted.
                remedy.pop("drop", None)
            self.problems.setdefault(column, TableError(str(error), **remedy))

    def _check_role(self, role: str, name: str, profile: ColumnStatistics) -> None:
        if profile.unreadable or not profile.n_values:
            empty = f"There are no values in column {name!r} of {self.table.name}."
            raise TableError(profile.unreadable or empty)
        if self.spec.responses == [name]:
            self.classes = target_classes(name, profile, self.classifies)
        elif name == self.spec.event_column and (profile.n_words or self.spec.event_value):
            self._check_events(name, profile)
        elif name in self.spec.responses:
            require_numbers_or_truth(profile, _SEVERAL)
        elif role == "fold":
            self.folds = in_order_of_folds([*profile.levels])
        elif role not in ("strata", "unit"):
            require_numbers(profile, f" The {role} must be numeric.")

    def _check_events(self, name: str, profile: ColumnStatistics) -> None:
        labels, stated = [*profile.levels], self.spec.event_value
        for value in stated:
            if value.casefold() not in map(str.casefold, labels):
                hint = suggest(value, labels) or f" It holds {list_some(labels)}."
                raise TableError(f"Column {name!r} has no label {value!r} for an event.{hint}")
        if profile.unit is not None and not stated:  # The second of two amounts.
            require_numbers(profile)
        elif np.isnan([event_of(label, name, stated) for label in labels]).any():
            if profile.n_numbers > profile.n_words and not stated:
                require_numbers(profile, _SEVERAL)
            raise TableError(unclear_events(name, labels) + ("" if self.spec.event else _SEVERAL))

    def reading(self, source: Transform) -> Transform:
        """With the order of day and month that its dates show, or else any."""
        if not source.field:
            return source
        readings = [source.in_order(order) for order in ORDERS]
        return max(readings, key=lambda own: self.profile(own).n_values)

    def _learn(self, part: FormulaFactor) -> Basis:
        source, column = self.reading(part.source), self.profile(part.column)
        profile, fills = self.profile(source), self.spec.missing in ("impute", "indicate")
        if column.unreadable:
            of_type = "neither numbers nor text" in column.unreadable
            raise TableError(column.unreadable, **({"drop": [part.column]} if of_type else {}))
        if source.steps and not source.field:
            require_numbers(column, f" {source.steps[0][0]}() needs numbers.")
        if source.steps and profile.bad_number:
            raise TableError(str(profile.bad_number))
        readings = [self.profile(source.in_order(order)) for order in ORDERS]
        if source.field and not any(own.bad_number for own in readings):
            if readings[-1].ambiguous:
                raise TableError(str(readings[-1].ambiguous))
            source = part.source  # No order is known, and none was needed.
        if not self.tally.n_fitted and self.spec.missing != "error":
            return Numeric(part.column, None)

        if part.function == "factor":
            kind = "categorical"
        elif part.is_bare:
            kind = predictor_kind(part.column, profile, self.table.options.date_format)
        else:
            kind = "numeric"
            subject = f"{part.function}()" if part.function else "Its term"
            require_numbers(profile, f" {subject} needs numbers.")
        if kind == "boolean":
            commonest = float(profile.levels["True"] > profile.levels["False"])
            return Boolean(part.column, commonest if fills else None)
        if kind == "categorical":
            basis: Basis = _factor(source, profile, fills, dict(part.settings))
        else:
            mean = float(profile.total / profile.n_summed) if fills else None
            basis = Numeric(part.column, mean, steps=source.steps, sign=part.sign)
            if part.function:
                basis = _CURVES[part.function](basis, profile.histogram, **dict(part.settings))
        if isinstance(basis, Factor) and self.is_indicated(part.column):
            return basis.with_missing_level()
        return basis

    def is_date(self, column: str) -> bool:
        return column in self.plan.dates or holds_dates(self.profile(column))

    def is_indicated(self, column: str) -> bool:
        return self.spec.missing == "indicate" and self.tally.imputed[column] > 0

    def _doubts(self) -> dict[str, TableError]:
        reasons = self.survey.suspects.reasons()
        for name, ((least, negated), (low, minus_high)) in self.survey.outcomes.items():
            counts = self.tally.missing[name], self.tally.n_rows - self.tally.missing[name]
            apart = least == -negated and not low <= least <= -minus_high
            if apart and name in self.plan.predictors and min(counts) >= _LEAST_TELLING:
                reasons[name] = (
                    f"Column {name!r} is missing in just the rows with one value of "
                    f"{self.spec.event or self.spec.target!r}, so it gives the outcome away."
                )
        return {
            name: TableError(f"{reason} Leave it out with {option('drop', [name])}.", drop=[name])
            for name, reason in reasons.items()
            if name not in self.plan.named and name not in self.problems
        }

    def _doubts_of_values(self) -> list[str]:
        """Warnings about cells that may have been misread. Only the user can tell."""
        found, date_format = [], self.table.options.date_format
        for name, notes in sorted(self.survey.dates.items()):
            fields = {part.source.field for part in self.plan.parts if part.column == name}
            found += notes.warnings(name, fields, date_format)
        numbers = [
            basis.column
            for basis in self.basis_of.values()
            if basis.kind != "factor" and not basis.source.field
        ]
        for name in dict.fromkeys([*numbers, *([] if self.classes else self.spec.responses)]):
            profile = self.profile(name)
            if profile.extremes and (marker := profile.extremes.warning(name, profile.fractions)):
                found.append(marker)
        return found

    @property
    def obstacles(self) -> list[TableError]:
        """The problems with that of missing values, and then the doubts too."""
        problems = list(self.problems.values())
        settings = remedies([*problems, *self.doubts.values()])
        if "na_values" in settings:  # They replace the usual marks.
            usual = self.table.options.na_values is None
            for problem in (own for own in problems if "na_values" in own.remedy):
                problem.remedy["na_values"] = (
                    problem.remedy["na_values"] + self.table.markers * usual
                )
                problem.remedy |= {"missing": "indicate"} if self.spec.missing == "error" else {}
        if self.tally.first_missing:
            problems += self._of_missing_values(settings.get("drop", ()))
        elif not self.tally.n_fitted and not problems:
            problems.append(
                TableError(f"Every row has a missing value: {by_column(self.tally.missing)}.")
            )
        stops = problems or self.tally.first_missing
        return [*problems, *self.doubts.values()] if stops else []

    def _of_missing_values(self, dropped: list[str]) -> list[TableError]:
        missing = self.tally.missing.copy()
        for name in dropped:
            del missing[name]
        if not missing:
            return []
        first = self.tally.first_missing if missing == self.tally.missing else None
        message = replace(self.tally, missing=missing, first_missing=first).missing_message()
        if missing.keys() <= set(role_columns(self.spec)):
            advice = f"Drop such rows with {option('missing', 'drop')}."
            return [TableError(f"{message} {advice}", missing="drop")]
        advice = (
            f"Let the model see which are missing with {option('missing', 'indicate')}, fill them "
            f"in with {option('missing', 'impute')}, or drop such rows with "
            f"{option('missing', 'drop')}."
        )
        return [TableError(f"{message} {advice}", missing="indicate")]


def _without_padding(levels: Counter[str]) -> Counter[str]:
    """A text file's 0.25 and 0.50 are numbers in one format, unlike the versions 3.9 and 3.10."""
    fractions = [level for level in levels if re.fullmatch(r"-?(0|[1-9]\d*)\.\d+", level)]
    if len({len(level.partition(".")[2]) for level in fractions}) != 1:
        return levels
    plain = {level: number_label(float(level)) for level in fractions}
    return Counter({plain.get(level, level): count for level, count in levels.items()})


def _factor(
    source: Transform, profile: ColumnStatistics, fills: bool, settings: dict[str, int]
) -> Factor:
    column = source.column
    if profile.too_many_levels:
        raise TableError(
            f"Column {column!r} has more different values than memory allows for a "
            f"factor. Leave it out with {option('drop', [column])}.",
            drop=[column],
        )
    are_numbers = not profile.stored_as_text and not profile.n_words
    if are_numbers:
        profile.levels = _without_padding(profile.levels)
    factor = Factor.learn(source, profile.levels, fills, **settings)
    if are_numbers and all(map(is_number_label, factor.levels)):
        factor = replace(factor, of_numbers=True)
    warn_of_lookalikes(factor.levels, f"levels of {column!r}")
    # Text is text by its source's word, but a text file may have spelt one number in two ways.
    if not profile.stored_as_text and (equal := equal_as_numbers(factor.levels)):
        warnings.warn(
            f"{list_some(equal)} are equal as numbers, but count as different levels of "
            f"{column!r}. If they are one, spell them alike.",
            DataWarning,
            stacklevel=3,
        )
    return factor
