"""A number cut into bins: as a factor, or as steps that make it monotone."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context, Decimal
from itertools import pairwise

import numpy as np

from ..tables.cells import Cells
from .bases import Factor, Numeric
from .curves import require_distinct
from .sketches import Histogram
from .sources import number_text

# A value this near to an edge, relative to it, missed it only by the rounding of some arithmetic.
_ROUNDING = 1e-14


def _thresholds(edges: tuple[float, ...]) -> np.ndarray:
    return np.array(edges) - _ROUNDING * np.abs(edges)


@dataclass(frozen=True)
class Bins(Factor):
    """Below the first edge, from there to below the next, and so on."""

    kind = "bins"
    edges: tuple[float, ...]

    def read(self, cells: Cells) -> np.ndarray:
        codes = np.searchsorted(_thresholds(self.edges), cells.numbers(), "right").astype(np.int32)
        codes[cells.missing] = self.code_of.get(self.fill, -1)
        return codes

    def unseen(self, cells: Cells, rows: np.ndarray) -> list[str]:
        return []


@dataclass(frozen=True)
class Steps(Numeric):
    """For each edge, whether a value has reached it."""

    kind = "steps"
    edges: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        prefix = f"{'-' * (self.sign < 0)}({self.source.label}"
        return [f"{prefix}>={number_text(edge)})" for edge in self.edges]

    def expand(self, values: np.ndarray) -> np.ndarray:
        return self.sign * (values[:, None] >= _thresholds(self.edges))


def bin_labels(edges: tuple[float, ...]) -> tuple[str, ...]:
    texts = [*map(number_text, edges)]
    inner = (f"{low} to below {high}" for low, high in pairwise(texts))
    return f"below {texts[0]}", *inner, f"{texts[-1]} or more"


def learn_bins(
    plain: Numeric, seen: Histogram, count: int = 0, edges: tuple[float, ...] = ()
) -> Bins | Steps:
    if not edges:
        require_distinct(plain.source, seen, 2, "bins")
        edges = _quantile_edges(seen, count)
    if plain.sign:
        return Steps(plain.column, plain.fill, edges, steps=plain.steps, sign=plain.sign)
    levels = bin_labels(edges)
    fill = None if plain.fill is None else levels[int(seen.between(edges).argmax())]
    return Bins(plain.column, fill, levels, (), edges, steps=plain.steps)


def _quantile_edges(seen: Histogram, count: int) -> tuple[float, ...]:
    """Equal values share a bin, so there may be fewer bins than ``count``."""
    ranks = np.arange(1, count) * (seen.counts.sum() - 1) // count
    last = np.searchsorted(np.cumsum(seen.counts), ranks, side="right")
    last, values = np.unique(last.clip(max=len(seen.bins) - 2)), seen.values.tolist()
    return tuple(_shortest(values[k], values[k + 1]) for k in last)


def _shortest(above: float, at_most: float) -> float:
    """A number between the two with as few digits as possible."""
    exact = Decimal(repr(at_most))
    rounded = (float(Context(digits, ROUND_FLOOR).plus(exact)) for digits in range(1, 18))
    return next(own for own in rounded if own > above)
