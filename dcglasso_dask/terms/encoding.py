"""The `Encoding`: all that a model needs to read new rows as it read its training table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from ..core.labels import from_plain, to_plain
from ..errors import InputError
from ..matrices.base import Matrix
from ..matrices.categorical import CategoricalMatrix, Operand, Slots
from ..matrices.dense import Dense
from ..tables.options import NO_OPTIONS, ReadOptions
from .bases import Basis
from .grids import Grid
from .missing import MISSING
from .registry import BASES
from .spec import TableSpec, columns_by_role


@dataclass(frozen=True)
class ColumnSummary:
    """A predictor: its type (numeric, boolean, categorical or date) and the groups it enters."""

    name: str
    type: str
    groups: list[str]
    n_levels: int | None = None
    unit: str | None = None
    # The functions of its main effects, such as smooth(log(age)).
    forms: tuple[str, ...] = ()


@dataclass(frozen=True)
class TableSummary:
    """The training table as it was read.

    Attributes
    ----------
    n_rows, rows_dropped
        The rows used, and those left out for a missing value.
    columns
        The predictors.
    roles
        The column that serves as ``"target"``, ``"weight"`` and so on; or several targets.
    left_out
        The reason for each column that is not used.
    cells_imputed, missing
        The number of values that were filled in or indicated, by column, and which it was.
    """

    n_rows: int
    n_features: int
    n_groups: int
    columns: list[ColumnSummary]
    roles: dict[str, Any]
    left_out: dict[str, str]
    rows_dropped: int
    cells_imputed: dict[str, int]
    missing: str


_FORMAT = 3


def names_of(bases: Sequence[Basis]) -> list[str]:
    """The names of a product's features. The last basis varies fastest."""
    return [":".join(names) for names in product(*(basis.names for basis in bases))]


@dataclass(frozen=True, repr=False)
class Encoding:
    """How raw columns become grouped features. `fit_encoding` makes one.

    Attributes
    ----------
    spec
        The spec, with column names as the training table spelt them.
    bases
        The expansions of single columns, with their levels and knots.
    terms
        For each run of features, the positions in ``bases`` of the factors of its product.
    groups
        The positions of each group's features.
    always_kept
        The groups that are not to be penalised.
    classes
        The sorted labels of a text or boolean target.
    ranges
        The least and the greatest training value of each numeric predictor.
    reading
        The options with which the training table was read.
    folds
        The sorted labels of a column of folds that is text.
    units
        The unit or currency sign that was stripped from each column that has one.
    census
        The counts of training rows along each variable: see `count_rows_along_terms`.
    doubts
        The warnings that validation gave about the training table.
    zones
        For each column of dates, its time zones: see `DateNotes.stored_zones`.
    single_precision
        The predictors that were float32.
    labels_by_value
        Whether text that is a number counts as that number, as it did before format 3.
    is_additive
        Whether it is of an additive model, so that every basis gives codes.
    """

    spec: TableSpec
    bases: list[Basis]
    terms: list[list[int]]
    groups: dict[str, list[int]]
    always_kept: list[str]
    classes: list[Any] | None
    ranges: dict[str, list[float]]
    n_rows: int
    rows_dropped: int
    cells_imputed: dict[str, int]
    left_out: dict[str, str]
    reading: ReadOptions = NO_OPTIONS
    folds: list[str] | None = None
    units: dict[str, str] = field(default_factory=dict)
    census: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    zones: dict[str, dict[str, Any]] = field(default_factory=dict)
    single_precision: list[str] = field(default_factory=list)
    labels_by_value: bool = False
    is_additive: bool = False
    # The training table's token and complete rows by partition, which save `encode` a pass.
    fitted_to: tuple[str, list[int]] | None = field(default=None, compare=False)
    # Until an additive model is fitted, the variables of the interactions that its terms name.
    interactions: Sequence[Sequence[str]] = field(default=(), compare=False)
    # The features that stand for a missing value of these bases, in place of those of their fill.
    averages: Mapping[Basis, np.ndarray] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        return (
            f"<Encoding of {len(self.input_columns)} columns as {len(self.feature_names)} "
            f"features in {len(self.groups)} groups>"
        )

    @cached_property
    def feature_names(self) -> list[str]:
        """The name of each column of the design matrix."""
        return [name for term in self.terms for name in names_of([self.bases[i] for i in term])]

    @cached_property
    def input_columns(self) -> list[str]:
        """The raw predictors, in the training table's order."""
        return list(dict.fromkeys(basis.column for basis in self.bases))

    @property
    def n_unnamed_columns(self) -> int | None:
        """The table's width if its columns were only numbered, as an array's are. Else None."""
        names = {*self.input_columns, *self.left_out}
        return len(names) if names == {*map(str, range(len(names)))} else None

    @property
    def dtype(self) -> np.dtype:
        """The type of the expanded features: bytes if each is 0 or 1 by construction."""
        binary = all(basis.is_binary for basis in self.bases)
        return np.dtype(np.uint8 if binary else np.float64)

    @cached_property
    def term_features(self) -> list[tuple[list[Basis], slice]]:
        """Each term's bases, and the positions of its features."""
        bases = [[self.bases[i] for i in term] for term in self.terms]
        ends = np.cumsum(
            [0, *(prod(len(basis.names) for basis in term) for term in bases)]
        ).tolist()
        return [(term, slice(*at)) for term, at in zip(bases, pairwise(ends), strict=True)]

    @cached_property
    def main_effects(self) -> dict[str, tuple[Basis, slice]]:
        """Each variable's first main effect, and the positions of its features."""
        mains: dict[str, tuple[Basis, slice]] = {}
        for (basis, *others), span in self.term_features:
            if not others and not basis.is_indicator:
                mains.setdefault(basis.variable, (basis, span))
        return mains

    @cached_property
    def indicated(self) -> set[str]:
        """The columns whose missing values have a feature of their own."""
        return {basis.column for basis in self.bases if basis.is_indicator or basis.fill == MISSING}

    def grid(self, variable: str, result: Any) -> Grid:
        """The grid of a variable's main effect, in a model whose ``result_`` is given."""
        basis, span = self.main_effects[variable]
        row_counts = self.census.get("variables", {}).get(variable, {})
        if "feature_rows" in result:  # An additive model counts its rows itself.
            row_counts = {"rows": result["feature_rows"].values[span]}
        return basis.grid(row_counts, result["feature_mean"].values[span], self.ranges, self.n_rows)

    def empty_matrix(self) -> Matrix:
        """Return a matrix of no rows, with the class and layout that encoded rows have."""
        n_codes = n_numbers = 0
        operands = []
        for basis in self.bases:
            width = len(basis.names)
            if basis.is_categorical:
                operands.append(Operand(True, n_codes, width))
                n_codes += 1
            else:
                operands.append(Operand(False, n_numbers, width))
                n_numbers += width
        if not n_codes and self.terms == [[i] for i in range(len(self.bases))]:
            return Dense(np.empty((0, n_numbers)))
        code_type = np.min_scalar_type(-max(operand.width for operand in operands))
        slots = Slots([[operands[i] for i in term] for term in self.terms])
        return CategoricalMatrix(np.empty((0, n_codes), code_type), np.empty((0, n_numbers)), slots)

    def for_new_rows(self, **changes: Any) -> Encoding:
        """Copy with other ranges, roles or classes. The slow cached properties stay valid."""
        other = copy(self)
        vars(other).update(changes)
        return other

    @cached_property
    def with_spare_levels(self) -> Encoding:
        """The encoding with one more level of each factor, after the others."""
        return replace(self, bases=[basis.with_spare_level() for basis in self.bases])

    @cached_property
    def _term_ends(self) -> np.ndarray:
        return np.array([at.stop for _, at in self.term_features])

    def terms_of(self, features: Any) -> list[list[Basis]]:
        """Return the bases of each term that has any of the features at these positions."""
        terms = set(np.searchsorted(self._term_ends, features, side="right").tolist())
        return [self.term_features[k][0] for k in sorted(terms)]

    def columns_of(self, features: Any) -> list[str]:
        """Return the raw columns behind the features at these positions."""
        return list(
            dict.fromkeys(basis.column for term in self.terms_of(features) for basis in term)
        )

    @cached_property
    def monotone(self) -> np.ndarray:
        """A mask of the features whose coefficients may not be negative."""
        signs = [bool(bases[0].sign) for bases, _ in self.term_features]
        return np.repeat(signs, np.diff(self._term_ends, prepend=0))

    @property
    def monotone_names(self) -> list[str]:
        """The names of the features whose coefficients may not be negative."""
        return [self.feature_names[j] for j in np.flatnonzero(self.monotone)]

    @property
    def kept_features(self) -> np.ndarray:
        """A mask of the features that are not penalised."""
        kept = np.zeros(len(self.feature_names), bool)
        kept[[j for name in self.always_kept for j in self.groups[name]]] = True
        return kept

    def describe(self) -> TableSummary:
        """Summarise the training table: its rows, its roles, and each predictor."""
        groups_of: dict[str, list[str]] = {name: [] for name in self.input_columns}
        for group, features in self.groups.items():
            for name in self.columns_of(features):
                groups_of[name].append(group)
        mains: dict[str, list[Basis]] = {name: [] for name in self.input_columns}
        for (basis, *others), _ in self.term_features:
            if not others and not basis.is_indicator:
                mains[basis.column].append(basis)
        return TableSummary(
            n_rows=self.n_rows,
            n_features=len(self.feature_names),
            n_groups=len(self.groups),
            columns=[
                _summary(bases, groups_of[k], self.units.get(k)) for k, bases in mains.items()
            ],
            roles={role: getattr(self.spec, role) for role, _ in columns_by_role(self.spec)},
            left_out=dict(self.left_out),
            rows_dropped=self.rows_dropped,
            cells_imputed=dict(self.cells_imputed),
            missing=self.spec.missing,
        )

    def to_dict(self) -> dict[str, Any]:
        """The encoding as JSON data."""
        data = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        return data | {
            "format": _FORMAT,
            "spec": self.spec.model_dump(mode="json"),
            "reading": self.reading.model_dump(mode="json", exclude_none=True),
            "bases": [_basis_to_dict(basis) for basis in self.bases],
            # Pairs, because a store need not keep the order of an object's keys.
            "groups": [[to_plain(name), features] for name, features in self.groups.items()],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Encoding:
        """Restore an encoding from `to_dict`'s data."""
        if data.get("format") not in range(1, _FORMAT + 1):
            raise InputError(
                f"The stored encoding has format {data.get('format')}, but this version of "
                f"dcglasso-dask reads formats up to {_FORMAT}."
            )
        data = {"reading": {}, "folds": None, "units": {}, "census": {}, "doubts": [], **data}
        data = {"zones": {}, "labels_by_value": data["format"] < 3, "is_additive": False, **data}
        data = {"single_precision": [], **data}
        try:
            values = {f.name: data[f.name] for f in fields(cls) if f.compare}
            values["spec"] = TableSpec.model_validate(data["spec"])
            values["reading"] = ReadOptions.model_validate(data["reading"])
            values["bases"] = [_basis_from_dict(**basis) for basis in data["bases"]]
            values["groups"] = dict(from_plain(data["groups"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The stored encoding is damaged: {error!r}") from error
        return cls(**values)


def _summary(mains: list[Basis], groups: list[str], unit: str | None) -> ColumnSummary:
    first = mains[0]
    kind = "date" if first.transform.field else first.column_type
    n_levels = len(first.names) if kind == "categorical" else None
    forms = tuple(basis.form for basis in mains if basis.form != basis.variable)
    return ColumnSummary(first.column, kind, groups, n_levels, unit, forms)


def _basis_to_dict(basis: Basis) -> dict[str, Any]:
    values = {f.name: _nested_as(list, getattr(basis, f.name)) for f in fields(basis)}
    return {"kind": basis.kind} | values


def _basis_from_dict(kind: str, **values: Any) -> Basis:
    return BASES[kind](**{name: _nested_as(tuple, value) for name, value in values.items()})


def _nested_as(sequence: type, value: Any) -> Any:
    """JSON has lists, and a basis needs tuples to be hashed."""
    if isinstance(value, list | tuple):
        return sequence(_nested_as(sequence, item) for item in value)
    return value
