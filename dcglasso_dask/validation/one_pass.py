"""The pass over a table that gathers all sums of a validation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from ..checks.total_rows import warn_of_totals
from ..errors import DataWarning, InputError, list_some
from ..inputs.classes import coded_labels
from ..matrices.block import Block
from ..methods.evaluation import RankedSums
from ..methods.responses import with_checked_numbers
from ..parallel.rows import Rows
from ..tables import Table
from ..tables.table import Batch
from ..terms.encoder import EncodingNotes, RowEncoder, match_columns, report_notes
from ..terms.new_levels import Predictor
from .breakdown import Key
from .drift import Reference
from .totals import Comparison, Outcomes


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads a model's columns from a partition, and gives its linear predictor."""

    encoder: RowEncoder
    predictor: Predictor
    comparison: Comparison
    # The variables to watch for drift.
    references: Sequence[Reference] = ()


@dataclass(frozen=True)
class Sums:
    """What the pass finds. Each of the ``sums`` adds up over partitions.

    Their keys are ``("drift", reader, variable)``, ``("by", output, key)``, and the pairs of
    "total", "unit", "lift" and "double lift" with an output. All but the variable are positions.
    """

    sums: dict[tuple[Any, ...], Any]
    # Those of each reader.
    notes: list[EncodingNotes]
    n_unpredicted: int = 0

    @classmethod
    def merge(cls, parts: Sequence[Sums]) -> Sums:
        keys = dict.fromkeys(key for part in parts for key in part.sums)
        sums = {key: reduce(add, (p.sums[key] for p in parts if key in p.sums)) for key in keys}
        by_reader = zip(*(part.notes for part in parts), strict=True)
        return cls(
            sums, [*map(EncodingNotes.merge, by_reader)], sum(p.n_unpredicted for p in parts)
        )


@dataclass(frozen=True)
class Validator:
    """Sums one partition at a time.

    Attributes
    ----------
    readers
        One for a model, or one for each factor of a product. The first also reads the outcome.
    rivals
        The same for the model to compare with, if there is one.
    classes
        A classifier's labels.
    """

    readers: Sequence[Reader]
    rivals: Sequence[Reader]
    classes: np.ndarray | None
    keys: Sequence[Key]

    @property
    def comparison(self) -> Comparison:
        return self.readers[0].comparison

    def __call__(self, columns: Sequence[Mapping[str, str]], batch: Batch) -> Sums:
        """``columns`` maps each reader's names of its columns to those of the batch."""
        first, *others = readers = [*self.readers, *self.rivals]
        read = [first.encoder.read_with_cells(batch.renamed(columns[0]))]
        vectors, is_counted = read[0][0].vectors, read[0][0].complete.copy()
        has_weight = vectors["weight"] > 0
        is_counted[is_counted] = has_weight
        # The other readers give a value for every row, and must find no fault in those left out.
        batch = replace(batch, weightless=~is_counted)
        for reader, names in zip(others, columns[1:], strict=True):
            read.append(reader.encoder.read_with_cells(batch.renamed(names)))
        found = Sums({}, [rows.notes for rows, _ in read])
        if not is_counted.any():
            return found

        predictors = []
        for reader, (rows, cells) in zip(readers, read, strict=True):
            eta = reader.predictor.linear(reader.encoder.matrix(rows), rows.vectors.get("offset"))
            if reader is not first:
                eta[~rows.complete] = np.nan
            predictors.append(eta[has_weight if reader is first else is_counted])
            for reference in reader.references:
                transformed = cells[reader.encoder.bases.index(reference.basis)]
                counts = reference.count(transformed, is_counted)
                found.sums["drift", readers.index(reader), reference.basis.variable] = counts

        block = self._block({name: vector[has_weight] for name, vector in vectors.items()})
        outcomes = self.comparison.outcomes(block, sum(predictors[: len(self.readers)]))  # type: ignore[arg-type]
        found.sums.update(self._sums(outcomes, block, batch, np.flatnonzero(is_counted)))
        if self.rivals:
            rival = sum(predictors[len(self.readers) :])
            found.sums.update(self._double_lift(outcomes, block, rival))
        return replace(found, n_unpredicted=int(np.count_nonzero(outcomes.weight == 0)))

    def _block(self, vectors: dict[str, np.ndarray]) -> Block:
        """The vectors, with y as the family takes it."""
        if known := self.readers[0].encoder.classes:
            vectors["y"] = np.array(known)[vectors["y"]]
        rows = Rows(np.zeros((len(vectors["y"]), 0)), **vectors)  # type: ignore[arg-type]
        if (cap := self.readers[0].encoder.spec.cap) is not None:
            rows = replace(rows, y=np.minimum(rows.y, cap))
        if self.classes is None:
            return with_checked_numbers(rows, self.comparison.family).block
        y = coded_labels(self.classes, rows.y)
        if (is_foreign := self.comparison.family.outside(y)).any():
            raise InputError(
                f"y holds {rows.y[is_foreign].tolist()[0]!r}, but the model's classes are "
                f"{list_some(self.classes.tolist())}."
            )
        return replace(rows, y=y).block

    def _sums(
        self, outcomes: Outcomes, block: Block, batch: Batch, rows: np.ndarray
    ) -> dict[tuple[Any, ...], Any]:
        sums: dict[tuple[Any, ...], Any] = {}
        figures = [outcomes.figures(output) for output in range(len(outcomes.actual))]
        for output, of_output in enumerate(figures):
            sums["total", output] = of_output.sum(axis=1)
            if block.unit is not None:
                sums["unit", output] = outcomes.by_unit(output, block.unit)
            expected = outcomes.expected[output]
            rank = expected / block.weights if len(figures) > 1 else outcomes.rank[output]
            # A Cox model's rows are at risk for the hazard that an average row would have had.
            at_risk = expected * np.exp(-rank) if self.comparison.baseline else outcomes.weight
            by_row = [outcomes.weight, outcomes.actual[output], expected, at_risk]
            sums["lift", output] = RankedSums.of_values(rank, np.array(by_row))
        for position, key in enumerate(self.keys):
            breakdowns = key.breakdowns(batch.cells(key.variable.column), rows, figures)
            sums |= {("by", output, position): by for output, by in enumerate(breakdowns)}
        return sums

    def _double_lift(
        self, outcomes: Outcomes, block: Block, eta: Any
    ) -> dict[tuple[Any, ...], RankedSums]:
        rival = self.rivals[0].comparison.outcomes(block, eta)
        rows = (outcomes.weight > 0) & (rival.weight > 0)
        sums = {}
        for output in range(len(outcomes.actual)) if rows.any() else ():
            actual, ours, theirs = (
                figures[output, rows]
                for figures in (outcomes.actual, outcomes.expected, rival.expected)
            )
            # For positive predictions this rises with their ratio, and it serves others too.
            rank = (ours - theirs) / np.maximum(np.abs(ours) + np.abs(theirs), 1e-300)
            by_row = np.array([outcomes.weight[rows], actual, ours, theirs])
            sums["double lift", output] = RankedSums.of_values(rank, by_row)
        return sums


def sum_table(table: Table, validator: Validator) -> Sums:
    """Read the table once, and issue the warnings about its cells."""
    readers = [*validator.readers, *validator.rivals]
    columns = [match_columns(table, reader.encoder.columns) for reader in readers]
    as_text = {key.variable.column for key in validator.keys}
    for reader, names in zip(readers, columns, strict=True):
        as_text |= {names[name] for name in names if name not in reader.encoder.numeric}
    wanted = {name: name for name in [*as_text, *(n for names in columns for n in names.values())]}
    found = table.reduce(partial(validator, columns), wanted, Sums.merge, wanted.keys() - as_text)
    if warn_of_totals(table, found.notes[0].tails, set_aside=True):
        return sum_table(table, validator)
    for reader, notes in zip(readers, found.notes, strict=True):
        report_notes(notes, reader.encoder, table)
    if ("total", 0) not in found.sums or not found.sums["total", 0][0]:
        raise InputError(f"No row of {table.name} has a weight, an outcome and a prediction.")
    if found.n_unpredicted:
        message = f"{found.n_unpredicted:,} rows have no prediction, and are left out."
        warnings.warn(message, DataWarning, stacklevel=4)
    return found
