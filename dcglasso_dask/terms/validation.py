"""Validation, the third stage: check each column's statistics, and fit the bases to them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, list_some, suggest
from ..parallel.cluster import local_resources
from ..tables import Table
from ..tables.dates import ORDERS
from ..tables.options import option
from .additive import SMOOTH_FUNCTIONS, as_additive, lookup_type
from .bases import Basis, Boolean, Factor, Numeric
from .column_statistics import ColumnStatistics
from .column_types import (
    TableError,
    holds_dates,
    infer_type,
    remedies,
    require_numbers,
    require_numbers_or_truth,
    target_classes,
)
from .formula import FormulaFactor, make_formula
from .lookups import Quantised
from .missing import by_column
from .roles import event_of, in_order_of_folds, unclear_events
from .spec import LABEL_ROLES, TableSpec, columns_by_role, role_columns
from .table_statistics import gather_statistics
from .transforms import Transform

# The memory that a feature costs a fit: its name, and the copies of a path of 100 alphas.
BYTES_PER_FEATURE = 6000
_SEVERAL = " Several targets must be numbers, and an event 1 and 0, or true and false."
# The basis of a column that no function expands, by the column's inferred type.
_PLAIN_BASES: dict[str, type[Basis]] = {
    "numeric": Numeric,
    "boolean": Boolean,
    "categorical": Factor,
}
# With fewer rows, a column is missing for just one outcome too often by chance.
_LEAST_TELLING = 20


class TableValidation:
    """Gather a table's statistics, check its columns, and fit a basis to each factor.

    An error in a column is collected instead of raised, so that all can be reported together.

    Parameters
    ----------
    table, spec
        The training rows, and their roles and terms.
    classifies
        Whether the model is a classifier, if that is known.
    is_additive
        Whether it is an additive model, in which a number is cut into bins, and a date gives all
        its fields.

    Attributes
    ----------
    formula
        The `Formula`, without the predictors that have no values.
    basis_of
        The fitted basis of each `FormulaFactor` whose column has no error.
    column_errors
        The first error of each column that has one. Any error stops a fit.
    leakage_warnings
        The warning about each column that may leak the outcome. These do not stop a fit.
    warnings_of_values
        The warnings about cells that may have been misread.
    classes, folds
        The sorted labels of the target and of the folds, or None where they are numbers.
    """

    def __init__(
        self,
        table: Table,
        spec: TableSpec,
        classifies: bool | None = None,
        is_additive: bool = False,
    ) -> None:
        self.classifies = classifies
        self.table = table
        self.memory = local_resources().total_bytes
        most_levels = int(self.memory / BYTES_PER_FEATURE)
        formula = make_formula(table, spec)
        formula = as_additive(formula) if is_additive else formula
        self.statistics, self.formula = gather_statistics(table, formula, most_levels, classifies)
        self.spec = self.formula.spec
        self.tally = self.statistics.tally
        self.column_errors: dict[str, TableError] = {}
        self.classes: list[Any] | None = None
        self.folds: list[str] | None = None
        self.basis_of: dict[FormulaFactor, Basis] = {}
        for role, name in columns_by_role(self.spec):
            with self._collecting_errors(name) as statistics:
                self._check_role(role, name, statistics)
        for factor in self.formula.factors:
            with self._collecting_errors(factor.column):
                self.basis_of[factor] = self._fit_basis(factor)
        self.leakage_warnings = self._leakage_warnings()
        self.warnings_of_values = self._misreading_warnings()

    def statistics_of(self, transform: Transform | str) -> ColumnStatistics:
        """Return the statistics of a column, or of a transform of one."""
        return self.statistics.by_transform[
            Transform(transform) if isinstance(transform, str) else transform
        ]

    @contextmanager
    def _collecting_errors(self, column: str) -> Iterator[ColumnStatistics]:
        """Give a column's statistics, and record an `InputError` as that column's error."""
        try:
            yield self.statistics_of(column)
        except InputError as error:
            remedy = dict(getattr(error, "remedy", {}))
            if column in self.formula.named:  # The user has said that it is wanted.
                remedy.pop("drop", None)
            self.column_errors.setdefault(column, TableError(str(error), **remedy))

    def _check_role(self, role: str, name: str, statistics: ColumnStatistics) -> None:
        if statistics.unreadable or not statistics.n_values:
            empty = f"There are no values in column {name!r} of {self.table.name}."
            raise TableError(statistics.unreadable or empty)
        if self.spec.responses == [name]:
            self.classes = target_classes(name, statistics, self.classifies)
        elif name == self.spec.event_column and (statistics.n_words or self.spec.event_value):
            self._check_events(name, statistics)
        elif name in self.spec.responses:
            require_numbers_or_truth(statistics, _SEVERAL)
        elif role == "fold":
            self.folds = in_order_of_folds([*statistics.levels])
        elif role not in LABEL_ROLES:
            require_numbers(statistics, f" The {role} must be numeric.")

    def _check_events(self, name: str, statistics: ColumnStatistics) -> None:
        labels = list(statistics.levels)
        stated = self.spec.event_value
        for value in stated:
            if value.casefold() not in map(str.casefold, labels):
                hint = suggest(value, labels) or f" It holds {list_some(labels)}."
                raise TableError(f"Column {name!r} has no label {value!r} for an event.{hint}")
        if statistics.unit is not None and not stated:  # Amounts with a unit: a second target.
            require_numbers(statistics)
        elif np.isnan([event_of(label, name, stated) for label in labels]).any():
            if statistics.n_numbers > statistics.n_words and not stated:
                require_numbers(statistics, _SEVERAL)
            raise TableError(unclear_events(name, labels) + ("" if self.spec.event else _SEVERAL))

    def with_date_order(self, transform: Transform) -> Transform:
        """Give a date's transform the order of day and month that reads the most dates."""
        if not transform.field:
            return transform
        readings = [transform.in_order(order) for order in ORDERS]
        return max(readings, key=lambda reading: self.statistics_of(reading).n_values)

    def _fit_basis(self, factor: FormulaFactor) -> Basis:
        """Check that the column suits the factor, and fit the factor's basis."""
        transform = self.with_date_order(factor.transform)
        column = self.statistics_of(factor.column)  # Of the raw column, before any transform.
        statistics = self.statistics_of(transform)
        if column.unreadable:
            of_type = "neither numbers nor text" in column.unreadable
            raise TableError(column.unreadable, **({"drop": [factor.column]} if of_type else {}))
        if transform.steps and not transform.field:
            require_numbers(column, f" {transform.steps[0][0]}() needs numbers.")
        if transform.steps and statistics.bad_number:
            raise TableError(str(statistics.bad_number))
        readings = [self.statistics_of(transform.in_order(order)) for order in ORDERS]
        if transform.field and not any(reading.bad_number for reading in readings):
            if readings[-1].ambiguous:
                raise TableError(str(readings[-1].ambiguous))
            transform = factor.transform  # No order is known, and none was needed.
        if not self.tally.n_fitted and self.spec.missing != "error":
            return Numeric(factor.column, None)

        basis_type = factor.basis_type
        if factor.is_bare:
            date_format = self.table.options.date_format
            basis_type = _PLAIN_BASES[infer_type(factor.column, statistics, date_format)]
        elif basis_type.column_type == "numeric":
            subject = f"{factor.function}()" if factor.function else "Its term"
            require_numbers(statistics, f" {subject} needs numbers.")
        impute = self.spec.missing in ("impute", "indicate")
        basis_type = lookup_type(basis_type) if self.formula.is_additive else basis_type
        basis = basis_type.fit(transform, statistics, dict(factor.settings), impute, factor.sign)
        if isinstance(basis, Quantised) and factor.function in SMOOTH_FUNCTIONS:
            basis = replace(basis, is_smooth=True)
        return basis.with_missing_level() if self.is_indicated(factor.column) else basis

    def is_date(self, column: str) -> bool:
        """Whether a term takes the column as dates, or its values look like dates."""
        return column in self.formula.dates or holds_dates(self.statistics_of(column))

    def is_indicated(self, column: str) -> bool:
        """Whether the column has missing values that get a feature or a level."""
        return self.spec.missing == "indicate" and self.tally.imputed[column] > 0

    def _leakage_warnings(self) -> dict[str, TableError]:
        """Warn of suspect predictors, except those that the user's terms name."""
        reasons = self.statistics.leakage.reasons()
        for name, ((least, minus_greatest), (low, minus_high)) in self.statistics.outcomes.items():
            counts = self.tally.missing[name], self.tally.n_rows - self.tally.missing[name]
            apart = least == -minus_greatest and not low <= least <= -minus_high
            if apart and name in self.formula.predictors and min(counts) >= _LEAST_TELLING:
                reasons[name] = (
                    f"Column {name!r} is missing in just the rows with one value of "
                    f"{self.spec.event or self.spec.target!r}, so it gives the outcome away."
                )
        return {
            name: TableError(f"{reason} Leave it out with {option('drop', [name])}.", drop=[name])
            for name, reason in reasons.items()
            if name not in self.formula.named and name not in self.column_errors
        }

    def _misreading_warnings(self) -> list[str]:
        """Warnings about cells that may have been misread. Only the user can tell."""
        messages = []
        date_format = self.table.options.date_format
        for name, notes in sorted(self.statistics.dates.items()):
            fields = {
                factor.transform.field for factor in self.formula.factors if factor.column == name
            }
            messages += notes.warnings(name, fields, date_format)
        numbers = [
            basis.column
            for basis in self.basis_of.values()
            if basis.column_type != "categorical" and not basis.transform.field
        ]
        for name in dict.fromkeys([*numbers, *([] if self.classes else self.spec.responses)]):
            statistics = self.statistics_of(name)
            if statistics.extremes and (
                marker := statistics.extremes.warning(name, statistics.fractions)
            ):
                messages.append(marker)
        return messages

    @property
    def errors(self) -> list[TableError]:
        """All errors that stop a fit, followed by the leakage warnings; empty if none stops it."""
        errors = list(self.column_errors.values())
        settings = remedies([*errors, *self.leakage_warnings.values()])
        if "na_values" in settings:  # Stated markers replace the usual ones, so list those too.
            usual = self.table.options.na_values is None
            for error in (error for error in errors if "na_values" in error.remedy):
                if usual:
                    error.remedy["na_values"] = error.remedy["na_values"] + self.table.markers
                if self.spec.missing == "error":
                    error.remedy["missing"] = "indicate"
        if self.tally.first_missing:
            errors += self._missing_value_errors(settings.get("drop", ()))
        elif not self.tally.n_fitted and not errors:
            errors.append(
                TableError(f"Every row has a missing value: {by_column(self.tally.missing)}.")
            )
        stops = errors or self.tally.first_missing
        return [*errors, *self.leakage_warnings.values()] if stops else []

    def _missing_value_errors(self, dropped: list[str]) -> list[TableError]:
        """Return the error for any missing values outside the columns to be ``dropped``."""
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
