"""Sums by key, which add up across blocks of rows that hold different keys."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class KeyedSums:
    keys: np.ndarray  # distinct, and in order
    values: np.ndarray  # with a column for each key

    def __add__(self, other: KeyedSums) -> KeyedSums:
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(self.values), len(keys)))
        for own in (self, other):
            places = np.searchsorted(keys, own.keys)
            for total, part in zip(values, own.values, strict=True):
                total[places] += part
        return KeyedSums(keys, values)

    def __sizeof__(self) -> int:
        return self.keys.nbytes + self.values.nbytes
