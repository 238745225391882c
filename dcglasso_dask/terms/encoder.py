"""Encoding one partition: its cells become numbers and level codes, and those a `Matrix`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from ..errors import list_some
from ..matrices.base import Matrix
from ..tables.cells import Cells
from ..tables.partitions import Batch
from .bases import MISSING, Basis, Factor, Indicator
from .bins import Bins
from .encoding import Encoding
from .labels import LABELLED, label_number
from .missing import Tally, complete_rows
from .sources import in_unit
from .spec import VECTOR_OF, columns_by_role
from .totals import Tail, joined

_UNSEEN_SHOWN = 6
_TRAINING_ONLY = ("y", "weight", "unit", "fold")


@dataclass
class Findings:
    """What the client must hear of: missing values, and a few unseen levels of each column."""

    tally: Tally
    unseen: dict[str, list[str]]
    tails: list[Tail]

    @classmethod
    def merge(cls, findings: Sequence[Findings]) -> Findings:
        unseen: dict[str, list[str]] = {}
        for finding in findings:
            for column, levels in finding.unseen.items():
                unseen[column] = sorted({*unseen.get(column, []), *levels})[:_UNSEEN_SHOWN]
        tails = joined([tail for finding in findings for tail in finding.tails])
        return cls(Tally.merge([finding.tally for finding in findings]), unseen, tails)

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
    vectors: dict[str, np.ndarray]
    complete: np.ndarray
    findings: Findings

    def __sizeof__(self) -> int:
        # Dask's memory accounting goes by this.
        return sum(
            vector.nbytes for vector in [*self.inputs, *self.vectors.values(), self.complete]
        )


class RowEncoder:
    """The part of an encoding that tasks need, for training or for prediction."""

    def __init__(self, encoding: Encoding, training: bool, seek_totals: bool = False) -> None:
        self.spec = encoding.spec
        self.bases = encoding.bases
        self.classes, self.training = encoding.classes, training
        self.folds, self.units, self.seek_totals = encoding.folds, encoding.units, seek_totals
        self.indicated = {
            own.column for own in self.bases if isinstance(own, Indicator) or own.fill == MISSING
        }
        self.empty = encoding.empty_matrix()
        # The columns of each vector.
        self.roles: dict[str, list[str]] = {}
        for role, name in columns_by_role(self.spec):
            if training or VECTOR_OF[role] not in _TRAINING_ONLY:
                self.roles.setdefault(VECTOR_OF[role], []).append(name)
        self.columns = [*encoding.input_columns, *chain(*self.roles.values())]

        spelt = {basis.column for basis in self.bases if _needs_text(basis)}
        self.numeric = set(self.columns) - spelt - {self.spec.strata, self.spec.unit}
        labels = [*(self.spec.responses if self.classes else ()), self.folds and self.spec.fold]
        self._measured = self.numeric - set(labels)

        self.dtypes: dict[str, Any] = dict.fromkeys(self.roles, np.float64)
        if "y" in self.dtypes and self.classes:
            self.dtypes["y"] = np.uint8
        if not training and self.spec.missing == "drop":
            self.dtypes["weight"] = bool

    def read(self, batch: Batch) -> ReadRows:
        """Check a partition's cells and turn them into numbers and level codes."""
        columns = {name: batch.cells(name) for name in batch.arrays}
        sources = [self._cells(basis, columns[basis.column]) for basis in self.bases]
        inputs = [basis.read(cells) for basis, cells in zip(self.bases, sources, strict=True)]
        complete, tally = complete_rows(columns, batch, self.spec)
        vectors = {"weight": complete} | {
            vector: self._read_vector(vector, [columns[name] for name in names], complete)
            for vector, names in self.roles.items()
        }
        unseen = {
            basis.variable: sorted(levels)[:_UNSEEN_SHOWN]
            for basis, cells in zip(self.bases, sources, strict=True)
            if isinstance(basis, Factor) and (levels := basis.unseen(cells, complete))
        }
        if self.training and not complete.all():
            inputs = [vector[complete] for vector in inputs]
            vectors = {name: vector[complete] for name, vector in vectors.items()}
        tails = []
        if self.seek_totals:
            measured = (name for name in columns if name in self._measured)
            numbers = {k: in_unit(columns[k], self.units.get(k)).values for k in measured}
            tails = [Tail.of(numbers, batch)]
        return ReadRows(inputs, vectors, complete, Findings(tally, unseen, tails))

    def _cells(self, basis: Basis, cells: Cells) -> Cells:
        cells = cells if _needs_text(basis) else in_unit(cells, self.units.get(basis.column))
        return basis.source.read(cells) if basis.steps else cells

    def check(self, batch: Batch) -> Findings:
        return self.read(batch).findings

    def width(self, vector: str) -> tuple[int, ...]:
        count = len(self.roles.get(vector, ()))
        return (count,) if count > 1 else ()

    def _read_vector(self, vector: str, columns: list[Cells], complete: np.ndarray) -> np.ndarray:
        labelled = vector in LABELLED or {"fold": self.folds, "y": self.classes}.get(vector)
        if not labelled:
            columns = [in_unit(cells, self.units.get(cells.name)) for cells in columns]
        if columns[1:]:
            return np.column_stack(
                [cells.numbers(boolean=bool(cells.words.any())) for cells in columns]
            )
        (cells,) = columns
        if vector in LABELLED:
            codes, labels = cells.labels
            return np.array([*map(label_number, labels), np.nan])[
                np.where(cells.missing, -1, codes)
            ]
        if vector == "fold" and self.folds:
            return Factor(cells.name, None, tuple(self.folds), ()).read(cells).astype(np.float64)
        if vector != "y" or not self.classes:
            values = cells.numbers(signed=vector != "weight")
            if vector == "exposure" and (empty := (values <= 0) & complete).any():
                raise cells.error(int(empty.argmax()), "but an exposure must be above 0.")
            return values
        codes = Factor(cells.name, None, tuple(map(str, self.classes)), ()).read(cells)
        if (foreign := (codes < 0) & complete).any():
            raise cells.error(int(foreign.argmax()), f"but the classes are {self.classes}.")
        return codes.astype(np.uint8)

    def matrix(self, rows: ReadRows, span: slice = slice(None)) -> Matrix:
        n_rows, empty = len(rows.inputs[0][span]), self.empty.arrays()
        arrays = {name: np.empty((n_rows, own.shape[1]), own.dtype) for name, own in empty.items()}
        filled = dict.fromkeys(arrays, 0)
        for basis, values in zip(self.bases, rows.inputs, strict=True):
            if isinstance(basis, Factor):
                name, columns = "codes", values[span, None]
            else:
                name, columns = "X" if "X" in arrays else "numbers", basis.expand(values[span])
            arrays[name][:, filled[name] : filled[name] + columns.shape[1]] = columns
            filled[name] += columns.shape[1]
        return self.empty.with_arrays(arrays)


def _needs_text(basis: Basis) -> bool:
    """Whether it reads its column as labels or dates, and not as numbers."""
    if basis.steps:
        return bool(basis.source.field)
    return isinstance(basis, Factor) and not isinstance(basis, Bins)
