"""Which row goes to which shard or fold: rules that any chunk can apply to its rows alone.

Each row has a *position*: its place in a seeded random order, or on disk. A shard is a range of
positions. So the split depends on the number of rows, the number of shards and the seed alone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError, list_some
from ..families.base import Family
from ..families.risk_sets import KeyedSums
from ..matrices.block import Block
from ..solver.moments import NonFiniteError
from .graphs import Call
from .rows import Rows

# Stratified cuts are placed to within this share of the rows.
BINS = 2**14
# More labels than this are likelier people than sites.
_MOST_SITES = 10_000


def as_seed(random_state: Any) -> int:
    """A seed from a number, a NumPy random generator, or ``None`` for a fresh one."""
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState | np.random.Generator | None):
        return int.from_bytes((random_state or np.random).bytes(4), "little")
    raise InputError(
        "random_state must be a whole number of at least 0, a generator or None; "
        f"got {random_state!r}."
    )


def random_positions(rows: np.ndarray, n_rows: int, seed: int) -> np.ndarray:
    """The places of ``rows`` in a random permutation of ``n_rows``, which is never built.

    A Feistel network permutes the next power of four. Applying it again to the values that land
    beyond ``n_rows`` makes it a permutation of ``n_rows``.
    """
    half = max(((n_rows - 1).bit_length() + 1) // 2, 3)
    keys = np.random.SeedSequence(seed).generate_state(6, np.uint64)
    positions = rows.astype(np.uint64)
    pending = np.arange(len(rows))
    while pending.size:
        left, right = positions[pending] >> half, positions[pending] & ((1 << half) - 1)
        for key in keys:
            mixed = (right + key) * 0x9E3779B97F4A7C15
            mixed = (mixed ^ (mixed >> 32)) * 0xBF58476D1CE4E5B9
            left, right = right, left ^ (mixed >> (64 - half))
        positions[pending] = (left << half) | right
        pending = pending[positions[pending] >= n_rows]
    return positions.astype(np.int64)


def even_cuts(count: int, n_shards: int) -> np.ndarray:
    """Where shards 1, 2, ... of ``count`` rows begin, as `numpy.array_split` has it."""
    shards = np.arange(1, n_shards)
    return shards * (count // n_shards) + np.minimum(shards, count % n_shards)


@dataclass(frozen=True)
class Split:
    """The rule that gives each row its shard, or its fold in a cross-validation."""

    n_rows: int
    # None takes the rows in their order.
    seed: int | None
    # The positions at which shards 1, 2, ... begin. The shape is (1, n_shards - 1), or
    # (n_classes, n_shards - 1) if the split is stratified.
    cuts: np.ndarray

    @property
    def n_shards(self) -> int:
        """The number of shards, or of folds."""
        return self.cuts.shape[1] + 1

    @property
    def largest_share(self) -> float:
        """About what share of the rows the largest shard has."""
        return 1 / self.n_shards

    def positions(self, start: int, count: int) -> np.ndarray:
        """The positions of the ``count`` rows from ``start`` on."""
        rows = np.arange(start, start + count)
        return rows if self.seed is None else random_positions(rows, self.n_rows, self.seed)

    def of(self, block: Block, start: int) -> np.ndarray:
        """The shard of each row of a block that begins at ``start``."""
        return self.assign(block.y, start)

    def assign(self, y: np.ndarray, start: int) -> np.ndarray:
        """The shard of each of the rows from ``start`` on, whose responses are ``y``."""
        positions = self.positions(start, len(y))
        if len(self.cuts) == 1:
            return np.searchsorted(self.cuts[0], positions, side="right")
        shards, classes = np.zeros(len(y), np.int64), _class_of(y, len(self.cuts))
        for number, cuts in enumerate(self.cuts):
            in_class = classes == number
            shards[in_class] = np.searchsorted(cuts, positions[in_class], side="right")
        return shards

    def reached_by(self, start: int, stop: int) -> Sequence[int]:
        """The shards that may get some of these rows."""
        if self.seed is not None:
            return range(self.n_shards)
        first = (self.cuts <= start).sum(axis=1).min()
        return range(first, (self.cuts < stop).sum(axis=1).max() + 1)


def make_split(data: Rows, n_shards: int, seed: int | None, *, stratify: int) -> Split:
    """Cut the rows into ``n_shards`` even shards, at random unless ``seed`` is None.

    ``stratify`` is the number of classes that are each to be cut evenly, or 0. Stratifying takes a
    pass over y.
    """
    cuts = even_cuts(data.n_rows, n_shards)[None]
    split = Split(data.n_rows, None if data.shuffled or n_shards == 1 else seed, cuts)
    if not stratify or seed is None or n_shards == 1:
        return split
    width = -(-data.n_rows // max(BINS, 16 * n_shards))
    count = Call(_count_by_position, split, width, max(stratify, 2))
    running = data.only_vectors().add_up("stratify", count).cumsum(axis=1)
    last_bins = [np.searchsorted(row, even_cuts(row[-1], n_shards)) for row in running]
    return replace(split, cuts=(np.array(last_bins) + 1) * width)


def _class_of(y: np.ndarray, n_classes: int) -> np.ndarray:
    """y holds the number of each row's class, or a column for each class."""
    return y.argmax(axis=1) if y.ndim == 2 else y.clip(0, n_classes - 1).astype(np.int64)


def _count_by_position(
    block: Block, start: int, split: Split, width: int, n_classes: int
) -> np.ndarray:
    bins, n_bins = split.positions(start, len(block)) // width, -(-split.n_rows // width)
    cells = bins + n_bins * _class_of(block.y, n_classes)
    return np.bincount(cells, minlength=n_classes * n_bins).reshape(n_classes, n_bins)


@dataclass(frozen=True)
class FoldSplit(Split):
    """The user's folds. The cuts are the sorted labels of all folds but the first."""

    def of(self, block: Block, start: int) -> np.ndarray:
        assert block.fold is not None
        return np.searchsorted(self.cuts[0], block.fold, side="right")


@dataclass(frozen=True)
class UnitSplit(Split):
    """A split that keeps each unit whole. The cuts are among the units' `scrambled` labels."""

    def of(self, block: Block, start: int) -> np.ndarray:
        assert block.unit is not None
        return self.of_units(block.unit)

    def of_units(self, unit: np.ndarray) -> np.ndarray:
        """The shard of each label in ``unit``."""
        return np.searchsorted(self.cuts[0], scrambled(unit, self.seed or 0), side="right")


@dataclass(frozen=True)
class SiteSplit(Split):
    """The user's shards. ``seed`` is None if each one's rows are consecutive."""

    # For each shard: its number in the rows' ``shard``, its rows, and its first and last row.
    numbers: np.ndarray
    sizes: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray

    @property
    def largest_share(self) -> float:
        return self.sizes.max() / self.n_rows

    def of(self, block: Block, start: int) -> np.ndarray:
        assert block.shard is not None
        order = np.argsort(self.numbers)
        return order[np.searchsorted(self.numbers[order], block.shard)]

    def reached_by(self, start: int, stop: int) -> Sequence[int]:
        return np.flatnonzero((self.firsts < stop) & (self.lasts >= start)).tolist()


def by_site(data: Rows, family: Family, names: Mapping[float, Any]) -> SiteSplit:
    """The split that the rows' ``shard`` gives, in the order of its ``names``. It takes a pass."""
    numbers, sizes, firsts, lasts, *outcomes = np.hstack(
        data.only_vectors().add_up("sites", Call(_site_tallies, family))
    )
    distinct = np.array(sorted(np.unique(numbers).tolist(), key=names.__getitem__))
    if len(distinct) > _MOST_SITES or (len(distinct) > 1 and 2 * len(distinct) > data.n_rows):
        raise InputError(
            f"shard has {len(distinct):,} labels for {data.n_rows:,} rows, but each shard fits a "
            "model of its own. To keep each label's rows together, give it as unit (--unit)."
        )
    order = np.argsort(distinct)
    site = order[np.searchsorted(distinct[order], numbers)]
    is_lacking = np.zeros(len(distinct), bool)
    for counts in outcomes:
        is_lacking |= np.bincount(site, counts) == 0
    if is_lacking.any():
        lack = "a class" if family.classifies else "any event or any outcome above 0"
        raise InputError(
            f"The rows of the shard {list_some(names[k] for k in distinct[is_lacking].tolist())} "
            f"lack {lack}, so they cannot be fitted alone. Merge such a shard with another."
        )
    first, last = np.full(len(distinct), np.inf), np.zeros(len(distinct))
    np.minimum.at(first, site, firsts)
    np.maximum.at(last, site, lasts)
    sizes = np.bincount(site, sizes)
    seed = None if (last - first + 1 == sizes).all() else 0
    return SiteSplit(data.n_rows, seed, np.cumsum(sizes)[None, :-1], distinct, sizes, first, last)


def _site_tallies(block: Block, start: int, family: Family) -> list[np.ndarray]:
    """A column for each site in a block: its number, rows, first and last row, and outcomes."""
    assert block.shard is not None
    if np.isnan(block.shard).any():
        raise NonFiniteError("shard has a missing label.")
    numbers, firsts, site = np.unique(block.shard, return_index=True, return_inverse=True)
    lasts = len(block) - 1 - np.unique(block.shard[::-1], return_index=True)[1]
    outcomes = [np.bincount(site, marks) for marks in family.needed_outcomes(block.y).T]
    return [np.array([numbers, np.bincount(site), start + firsts, start + lasts, *outcomes])]


def by_fold(data: Rows) -> FoldSplit:
    """The split that the rows' ``fold`` vector gives. Finding its labels takes a pass."""
    labels = data.only_vectors().add_up("folds", Call(_distinct, "fold", None)).keys
    if len(labels) < 2:
        raise InputError("Cross-validation needs two folds or more, but fold has one label.")
    return FoldSplit(data.n_rows, 0, labels[None, 1:])


def by_unit(data: Rows, parts: int | float, seed: int, *, at_most: bool = False) -> UnitSplit:
    """Split the rows at random by their ``unit``, which takes a pass.

    A whole number of ``parts`` gives that many, or ``at_most`` that many, with equally many units.
    A fraction gives two parts, of which the first has that share of the units.
    """
    cuts = data.only_vectors().add_up(
        "units", Call(_distinct, "unit", seed), Call(_cuts, parts, at_most)
    )
    return UnitSplit(data.n_rows, seed, cuts[None])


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


def _cuts(units: KeyedSums, parts: int | float, at_most: bool) -> np.ndarray:
    count = len(units.keys)
    parts = min(parts, count) if at_most else parts
    needed = 2 if parts < 1 else parts
    if count < needed:
        raise InputError(f"The rows cannot be split {needed} ways, as they have {count} units.")
    if parts < 1:
        return units.keys[[min(max(round(parts * count), 1), count - 1)]]
    return units.keys[even_cuts(count, int(parts))]
