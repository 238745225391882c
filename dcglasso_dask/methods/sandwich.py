"""The middle of the sandwich: the sum of the outer products of the rows' scores, or the units'."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..families.base import CoupledFamily, Terms
from ..families.keyed_sums import KeyedSums
from ..matrices.base import gram_slab_rows, row_slices
from ..matrices.block import Block
from ..parallel.graphs import Call, run, tasks, tree_sum
from ..parallel.labelled_splits import scrambled
from ..parallel.rows import Rows
from ..solver.coordinates import NonFiniteError
from ..solver.passes import Models

# Units are summed in buckets, each of which could hold this many bytes of scores.
_BUCKET_BYTES = 2**26


@dataclass(frozen=True)
class Scorer:
    """A fit, and the coordinates of its scores: ``(X - centre) * factor``, and then 1."""

    models: Models
    centre: np.ndarray
    factor: np.ndarray
    centres: np.ndarray | None = None  # of a coupled family

    @property
    def width(self) -> int:
        return (len(self.centre) + 1) * self.models.family.n_outputs

    def slabs(self, block: Block) -> Iterator[tuple[Block, np.ndarray, np.ndarray, Terms]]:
        for span in row_slices(len(block), self.width, gram_slab_rows(self.width) // 4):
            for rows, slab, eta in self.models.predictors(part := block[span]):
                X = np.ones((len(eta), len(self.centre) + 1))
                X[:, :-1] = (slab.toarray() - self.centre) * self.factor
                loss, residual, curvature = self.models.family.terms(part.y[rows, None], eta)
                yield part[rows], X, eta[:, 0], (loss[:, 0], residual[:, 0], curvature[:, 0])

    def scores(self, block: Block) -> Iterator[tuple[Block, np.ndarray]]:
        family = self.models.family
        for own, X, eta, terms in self.slabs(block):
            if isinstance(family, CoupledFamily) and self.centres is not None:
                X[:, :-1], X[:, -1] = family.scores(own, eta, terms, X[:, :-1], self.centres), 0.0
                yield own, X
            else:
                residual = terms[1].reshape(len(X), 1, -1) * own.weights[:, None, None]
                yield own, (X[:, :, None] * residual).reshape(len(X), -1)


@dataclass(frozen=True)
class Meat:
    products: np.ndarray
    count: int  # of rows, or of units
    fourths: Any = 0.0  # the sums of the rows' scores to the fourth power

    def __add__(self, other: Meat) -> Meat:
        return Meat(
            self.products + other.products, self.count + other.count, self.fourths + other.fourths
        )

    def __sizeof__(self) -> int:
        return self.products.nbytes


def scorer_at(data: Rows, models: Models, centre: np.ndarray, factor: np.ndarray) -> Scorer:
    scorer = Scorer(models.on(data.summable()), centre, factor)
    if isinstance(family := scorer.models.family, CoupledFamily):
        return replace(scorer, centres=family.centres(data.sum(_tallies, scorer)))
    return scorer


def _tallies(block: Block, scorer: Scorer) -> np.ndarray:
    family = scorer.models.family
    assert isinstance(family, CoupledFamily)
    return sum(  # type: ignore[return-value]
        family.tallies(own, eta, terms[2], 0, X.shape[1]) @ X
        for own, X, eta, terms in scorer.slabs(block)
    )


def row_scores(block: Block, scorer: Scorer) -> Meat:
    products, fourths = np.zeros((scorer.width, scorer.width)), np.zeros(scorer.width)
    for _, scores in scorer.scores(block):
        products += scores.T @ scores
        fourths += np.einsum("ij,ij->j", squares := scores**2, squares)
    return Meat(products, int(np.count_nonzero(block.weights)), fourths)


def unit_scores(data: Rows, scorer: Scorer) -> Meat:
    """A unit's rows may lie in any chunks, so its sum is gathered on a worker, with its bucket."""
    if data.in_memory:
        return _meat(_by_bucket(data.block, 0, scorer, 1)[0])
    n_buckets = -(-8 * data.n_rows * scorer.width // _BUCKET_BYTES)
    by_chunk: list = data.map("unit-scores", Call(_by_bucket, scorer, n_buckets))
    buckets = [tree_sum("add-units", [own[k] for own in by_chunk]) for k in range(n_buckets)]
    return run("unit scores", tree_sum("add-up", tasks("square", Call(_meat), buckets)))


def _by_bucket(block: Block, start: int, scorer: Scorer, n_buckets: int) -> list[KeyedSums]:
    assert block.unit is not None
    if np.isnan(block.unit).any():
        raise NonFiniteError("unit has a missing label.")
    keys = np.unique(block.unit[block.weights > 0])
    sums = np.zeros((len(keys) + 1, scorer.width))
    for own, scores in scorer.scores(block):  # A row of no weight adds zeros, wherever that is.
        np.add.at(sums, np.searchsorted(keys, own.unit), scores)  # type: ignore[arg-type]
    bucket = scrambled(keys, 0) % n_buckets
    return [KeyedSums(keys[bucket == k], sums[:-1][bucket == k].T) for k in range(n_buckets)]


def _meat(units: KeyedSums) -> Meat:
    return Meat(units.values @ units.values.T, len(units.keys))
