"""Encoding one partition: first to a compact form, then a slice at a time to features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np

from ..errors import list_some
from ..tables.cells import Cells
from ..tables.table import Batch
from .bases import Basis, Factor
from .encoding import Encoding
from .missing import Tally, complete_rows
from .spec import roles_of

_UNSEEN_SHOWN = 6


@dataclass
class Findings:
    """What the client must hear of: missing values, and a few unseen levels of each column."""

    tally: Tally
    unseen: dict[str, list[str]]

    @classmethod
    def merge(cls, findings: Sequence[Findings]) -> Findings:
        unseen: dict[str, list[str]] = {}
        for finding in findings:
            for column, levels in finding.unseen.items():
                unseen[column] = sorted({*unseen.get(column, []), *levels})[:_UNSEEN_SHOWN]
        return cls(Tally.merge([finding.tally for finding in findings]), unseen)

    def unseen_message(self) -> str:
        columns = "; ".join(
            f"{list_some(levels[: _UNSEEN_SHOWN - 1])}"
            f"{' and more' * (len(levels) == _UNSEEN_SHOWN)} in {column!r}"
            for column, levels in self.unseen.items()
        )
        return (
            f"Some levels were not seen in training: {columns}. Each counts as its column's "
            "pooled level '(other)' if there is one, and otherwise sets none of its dummies."
        )


@dataclass
class ReadRows:
    """A partition before expansion: one vector for each basis and for each role.

    In training the vectors hold only the complete rows. ``complete`` always covers all rows.
    """

    inputs: list[np.ndarray]
    roles: dict[str, np.ndarray]
    complete: np.ndarray
    findings: Findings

    def __len__(self) -> int:
        return len(self.inputs[0])

    def __sizeof__(self) -> int:
        # Dask's memory accounting goes by this.
        return sum(vector.nbytes for vector in [*self.inputs, *self.roles.values(), self.complete])


class RowEncoder:
    """The part of an encoding that tasks need, for training or for prediction."""

    def __init__(self, encoding: Encoding, training: bool) -> None:
        self.spec = encoding.spec
        self.bases = encoding.bases
        self.terms = encoding.terms
        self.classes = encoding.classes
        self.training = training
        self.n_features = len(encoding.feature_names)
        needs_nan = not training and self.spec.missing == "drop"
        self.dtype = np.dtype(np.uint8 if encoding.binary and not needs_nan else np.float64)
        self.roles = {
            role: name for role, name in roles_of(self.spec).items() if training or role == "offset"
        }

    def role_dtype(self, role: str) -> np.dtype:
        return np.dtype(np.uint8 if role == "target" and self.classes else np.float64)

    def read(self, batch: Batch) -> ReadRows:
        """Check a partition's cells and turn them into numbers and level codes."""
        columns = {name: batch.cells(name) for name in batch.arrays}
        inputs = [basis.read(columns[basis.column]) for basis in self.bases]
        missing = {name: cells.missing for name, cells in columns.items()}
        complete, tally = complete_rows(missing, batch.n_rows, self.spec, batch.where)
        roles = {
            role: self._read_role(role, columns[name], complete)
            for role, name in self.roles.items()
        }
        unseen = {
            basis.column: sorted(levels)[:_UNSEEN_SHOWN]
            for basis in self.bases
            if isinstance(basis, Factor)
            and (levels := basis.unseen(columns[basis.column], complete))
        }
        if self.training and not complete.all():
            inputs = [vector[complete] for vector in inputs]
            roles = {role: vector[complete] for role, vector in roles.items()}
        return ReadRows(inputs, roles, complete, Findings(tally, unseen))

    def check(self, batch: Batch) -> Findings:
        return self.read(batch).findings

    def _read_role(self, role: str, cells: Cells, complete: np.ndarray) -> np.ndarray:
        if role != "target" or not self.classes:
            return cells.numbers(signed=role != "weight")
        codes = Factor(cells.name, None, tuple(map(str, self.classes)), ()).read(cells)
        if (foreign := (codes < 0) & complete).any():
            raise cells.fault(int(foreign.argmax()), f"but the classes are {self.classes}.")
        return codes.astype(np.uint8)

    def expand(self, rows: ReadRows, span: slice, out: np.ndarray | None = None) -> np.ndarray:
        """The features of a slice of the rows, written to ``out`` (all zero) if that is given."""
        inputs = [vector[span] for vector in rows.inputs]
        X = np.zeros((len(inputs[0]), self.n_features), self.dtype) if out is None else out
        if not len(X):
            return X

        @cache
        def expanded(i: int) -> np.ndarray:
            return self.bases[i].expand(inputs[i])

        start = 0
        for term in self.terms:
            bases = [self.bases[i] for i in term]
            stop = start + prod(len(basis.names) for basis in bases)
            if all(isinstance(basis, Factor) for basis in bases):
                _set_dummies(X[:, start:stop], bases, [inputs[i] for i in term])
            else:
                X[:, start:stop] = _row_products([expanded(i) for i in term])
            start = stop
        if not self.training and self.spec.missing == "drop":
            X[~rows.complete[span]] = np.nan
        return X


def _set_dummies(out: np.ndarray, factors: Sequence[Basis], codes: Sequence[np.ndarray]) -> None:
    """A product of factors has at most one 1 a row, so set it instead of multiplying."""
    known = np.flatnonzero(np.all([code >= 0 for code in codes], axis=0))
    shape = [len(factor.names) for factor in factors]
    out[known, np.ravel_multi_index([code[known] for code in codes], shape)] = 1


def _row_products(matrices: Sequence[np.ndarray]) -> np.ndarray:
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, :, None] * matrix[:, None, :]).reshape(len(result), -1)
    return result
