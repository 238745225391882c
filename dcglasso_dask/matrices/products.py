"""A slab of many products of a few columns, which sums over rows without forming them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .base import Slab
from .dense import Dense


@dataclass(frozen=True)
class Products(Slab):
    """Column j is the product of the columns ``left[j]`` and ``right[j]`` of ``numbers``."""

    numbers: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def _formed(self, columns: Any) -> np.ndarray:
        return self.numbers.take(self.left[columns], 1) * self.numbers.take(self.right[columns], 1)

    @cached_property
    def _all(self) -> Dense:
        return Dense(self._formed(slice(None)))

    def times(self, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
        return self._formed(used) @ coef[used]

    def add_transposed_times(self, right: np.ndarray, out: np.ndarray) -> None:
        """Each product's sum is an entry of the weighted Gram matrix of the few columns."""
        places = self.left * self.numbers.shape[1] + self.right
        for total, weight in zip(out.T, right.T, strict=True):
            total += ((self.numbers.T * weight) @ self.numbers).take(places)

    def square_sums(self, weight: np.ndarray | None) -> np.ndarray:
        return Dense(self.numbers**2).gram(weight)[self.left, self.right]

    def combined(self, mix: Any) -> np.ndarray:
        return self._all.combined(mix)

    def gram(self, weight: np.ndarray | None, first: int = 0) -> np.ndarray:
        return self._all.gram(weight, first)

    def toarray(self) -> np.ndarray:
        return self._all.values
