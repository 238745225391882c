"""The pass of `discoveries`: every group's score, and the products that give its variance.

Of all pairs of columns it needs only those within a group, and those with a *given* column. So it
works for more columns than rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..families.base import CoupledFamily, Family, LossTerms
from ..matrices.base import row_slices
from ..matrices.block import Block
from ..parallel.cluster import Resources
from ..parallel.graphs import Call, run, tasks, tree_sum
from ..parallel.rows import Rows
from ..parallel.shards import sharded
from ..parallel.splits import by_unit

# The columns that are tested are made dense about this many at a time.
_BATCH_COLUMNS = 256


class NullFit(NamedTuple):
    """The fit whose residuals the scores take, on the user's scale."""

    family: Family  # with any risk sets of this fit
    intercept: Any
    coef: np.ndarray  # (columns, outputs)
    has_intercept: bool
    # Multiplies each row's residuals, so that the scores' variance is about their Hessian.
    whitener: np.ndarray


@dataclass(frozen=True)
class ScoreSums:
    """Sums over rows. The parameters are the given columns, any intercept, and each tested set.

    Arrays with a first axis of 2 hold the Hessian, and then the products of the units' scores.
    """

    scores: np.ndarray  # (parameters,)
    with_given: np.ndarray  # (2, parameters, given parameters)
    blocks: np.ndarray  # (2, entries): each set's square block, end to end
    curvature: float
    n_units: int

    def __add__(self, other: ScoreSums) -> ScoreSums:
        return ScoreSums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def __sizeof__(self) -> int:
        return self.with_given.nbytes + self.blocks.nbytes


@dataclass(frozen=True)
class GroupScorer:
    """Gives the scores of the columns ``(X - centre) / scale``."""

    fit: NullFit
    centre: np.ndarray
    scale: np.ndarray
    given: np.ndarray
    sets: Sequence[np.ndarray]
    # The given columns, and then those of a few sets at a time, with the sizes of those sets.
    batches: Sequence[tuple[np.ndarray, np.ndarray]]
    # For a coupled family, its `centres` of the columns of all batches.
    risk_centres: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        fit: NullFit,
        centre: np.ndarray,
        scale: np.ndarray,
        given: np.ndarray,
        sets: Sequence[np.ndarray],
    ) -> GroupScorer:
        sizes = np.array([*map(len, sets)], int)
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _BATCH_COLUMNS)) + 1
        runs = np.split(np.arange(len(sets)), cuts) if sets else []
        batches = [(np.concatenate([sets[k] for k in run]), sizes[run]) for run in runs]
        scale = np.where(scale > 0, scale, 1.0)
        return cls(fit, centre, scale, given, sets, [(given, sizes[:0]), *batches])

    @property
    def n_columns(self) -> int:
        """The number of columns in all batches, and one more for a column of ones."""
        return sum(len(columns) for columns, _ in self.batches) + 1

    def slices(self, block: Block) -> Iterator[tuple[slice, Block, np.ndarray, LossTerms]]:
        """Yield a few rows at a time: their positions, their block, and their eta and terms."""
        family = self.fit.family
        width = (len(self.given) + _BATCH_COLUMNS) * family.n_outputs**2
        for span in row_slices(len(block), width):
            rows = block[span]
            eta = self._dense(rows, self.given) @ self.fit.coef[self.given] + self.fit.intercept
            eta = eta if rows.offset is None else eta + rows.offset[:, None]
            eta = eta.reshape(len(rows), 1, *family.shape)
            loss, residual, curvature = family.terms(rows.y[:, None], eta)
            yield span, rows, eta[:, 0], (loss[:, 0], residual[:, 0], curvature[:, 0])

    def standardised(self, rows: Block) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each batch's place among the columns of all batches, and its values."""
        first = 0
        for columns, _ in self.batches:
            values = (self._dense(rows, columns) - self.centre[columns]) / self.scale[columns]
            yield slice(first, first := first + len(columns)), values

    @staticmethod
    def _dense(rows: Block, columns: np.ndarray) -> np.ndarray:
        if not len(columns):
            return np.empty((len(rows), 0))
        distinct, places = np.unique(columns, return_inverse=True)
        return rows.X.tile(distinct).toarray()[:, places]

    def scores_and_roots(
        self, rows: Block, eta: np.ndarray, terms: LossTerms
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each batch: the rows' scores, and a matrix whose Gram matrix is their Hessian."""
        family, size = self.fit.family, self.fit.family.n_outputs
        residuals = terms[1].reshape(-1, size) * rows.weights[:, None] @ self.fit.whitener
        for number, (place, X) in enumerate(self.standardised(rows)):
            if number == 0 and self.fit.has_intercept:
                X = np.column_stack([X, np.ones(len(X))])
            if isinstance(family, CoupledFamily) and self.risk_centres is not None:
                centres = self.risk_centres[:, place]
                scores, X = family.scores(rows, eta, terms, X, centres, self.n_columns)
                scores *= self.fit.whitener
            else:
                scores = (X[:, :, None] * residuals[:, None]).reshape(len(X), -1)
            X = X * np.sqrt(rows.weights)[:, None]
            by_output = np.einsum("ij,kl->ikjl", X, np.eye(size)).reshape(len(X), size, -1)
            roots = family.times_hessian_root(eta, terms[2], by_output)
            yield scores, roots.reshape(len(X) * size, -1)


def summed_scores(data: Rows, scorer: GroupScorer, available: Resources) -> ScoreSums:
    """Make the pass. A coupled family takes another, and lazy rows are first regrouped by unit."""
    if isinstance(family := scorer.fit.family, CoupledFamily):
        scorer = replace(scorer, risk_centres=family.centres(data.sum(_risk_tallies, scorer)))
    if data.unit is None or data.in_memory:
        return data.sum(_group_scores, scorer)
    split = by_unit(data, math.ceil(8 * data.n_bytes / available.task_bytes), 0, at_most=True)
    with sharded(data, split, None, available) as parts:
        terms = tasks("group-scores", Call(_group_scores, scorer), parts)
        return run("group scores", tree_sum("add-up", terms))


def _risk_tallies(block: Block, scorer: GroupScorer) -> Any:
    family, total = scorer.fit.family, 0.0
    assert isinstance(family, CoupledFamily)
    for _, rows, eta, terms in scorer.slices(block):
        tallies = family.tallies(rows, eta, terms[2], 0, scorer.n_columns).tocsr()
        products = [tallies @ X for _, X in scorer.standardised(rows)]
        total += np.column_stack([*products, tallies.sum(axis=1)])
    return total


def _group_scores(block: Block, scorer: GroupScorer) -> ScoreSums:
    """The sums of a block that holds all the rows of each of its units."""
    if block.unit is not None:
        block = block[np.argsort(block.unit, kind="stable")]
    unit = np.arange(len(block)) if block.unit is None else block.unit
    ends_a_unit = np.append(unit[1:] != unit[:-1], True)
    size, has_intercept = scorer.fit.family.n_outputs, scorer.fit.has_intercept
    n_given = size * (len(scorer.given) + has_intercept)
    n_parameters = size * (scorer.n_columns - 1 + has_intercept)
    total_scores, with_given = np.zeros(n_parameters), np.zeros((2, n_parameters, n_given))
    blocks = np.zeros((2, sum((size * len(columns)) ** 2 for columns in scorer.sets)))
    # The scores so far of a unit whose rows go on in the next slice.
    unfinished, curvature = np.zeros(n_parameters), 0.0
    for span, rows, eta, terms in scorer.slices(block):
        curvature += np.sum(rows.weights @ terms[2]) / size
        firsts = np.flatnonzero(np.append(True, ends_a_unit[span][:-1]))
        n_finished, first, start = np.count_nonzero(ends_a_unit[span]), 0, 0
        batches = zip(scorer.batches, scorer.scores_and_roots(rows, eta, terms), strict=True)
        for number, ((_, sizes), (scores, roots)) in enumerate(batches):
            place = slice(first, first := first + scores.shape[1])
            total_scores[place] += scores.sum(axis=0)
            if block.unit is not None:
                scores = np.add.reduceat(scores, firsts)
                scores[0] += unfinished[place]
                scores, unfinished[place] = scores[:n_finished], scores[n_finished:].sum(axis=0)
            if number == 0:
                of_given = roots, scores
            set_of = np.repeat(np.arange(len(sizes)), size * sizes)
            is_within = set_of[:, None] == set_of
            entries = slice(start, start := start + int(is_within.sum()))
            for kind, values in enumerate([roots, scores]):
                with_given[kind, place] += values.T @ of_given[kind]
                if len(sizes):
                    blocks[kind, entries] += (values.T @ values)[is_within]
    return ScoreSums(total_scores, with_given, blocks, curvature, int(ends_a_unit.sum()))
