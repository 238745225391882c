"""Splits by a label of each row: its fold, or the unit that it belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..families.keyed_sums import KeyedSums
from ..matrices.block import Block
from ..solver.coordinates import NonFiniteError
from .graphs import Call
from .rows import Rows
from .split import Split, even_cuts


@dataclass(frozen=True)
class FoldSplit(Split):
    """The cuts are the labels of the folds, in order, but for the first."""

    def of(self, block: Block, start: int) -> np.ndarray:
        assert block.fold is not None
        return np.searchsorted(self.cuts[0], block.fold, side="right")


@dataclass(frozen=True)
class UnitSplit(Split):
    """The cuts are in the units' random order."""

    def of(self, block: Block, start: int) -> np.ndarray:
        assert block.unit is not None
        return self.of_units(block.unit)

    def of_units(self, unit: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.cuts[0], scrambled(unit, self.seed or 0), side="right")


def by_fold(data: Rows) -> FoldSplit:
    labels = data.only_vectors().add_up("folds", Call(_distinct, "fold", None)).keys
    if len(labels) < 2:
        raise InputError("Cross-validation needs two folds or more, but fold has one label.")
    return FoldSplit(data.n_rows, 0, labels[None, 1:])


def by_unit(data: Rows, parts: int | float, seed: int) -> UnitSplit:
    """So many ``parts`` of equally many units, or two of which the first has that share."""
    found, cut = Call(_distinct, "unit", seed), Call(_cuts, parts)
    return UnitSplit(data.n_rows, seed, data.only_vectors().add_up("units", found, cut)[None])


def scrambled(labels: np.ndarray, seed: int) -> np.ndarray:
    """A seeded permutation of the bits of floats: the last steps of SplitMix64."""
    bits = (labels.astype(np.float64) + 0.0).view(np.uint64)  # -0 is 0.
    bits = bits + np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)


def _distinct(block: Block, start: int, vector: str, seed: int | None) -> KeyedSums:
    labels = getattr(block, vector)
    if np.isnan(labels).any():
        raise NonFiniteError(f"{vector} has a missing label.")
    keys = np.unique(labels if seed is None else scrambled(labels, seed))
    return KeyedSums(keys, np.zeros((0, len(keys))))


def _cuts(units: KeyedSums, parts: int | float) -> np.ndarray:
    count, needed = len(units.keys), max(parts, 2) if parts < 1 else parts
    if count < needed:
        raise InputError(f"The rows cannot be split {needed} ways, as they have {count} units.")
    if parts < 1:
        return units.keys[[min(max(round(parts * count), 1), count - 1)]]
    return units.keys[even_cuts(count, int(parts))]
