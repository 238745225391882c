"""What a Hessian says of some parameters when the others are estimated too.

The matrices are on a scale where a column's curvature is about 1, and may be singular.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Makes a Hessian invertible where a factor has all its dummies.
_RIDGE = 1e-8
# A direction is aliased if the other parameters leave it less curvature than this.
_ALIASED = 1e-6


def ridge_inverse(hessian: np.ndarray) -> np.ndarray:
    """An inverse that is huge along the directions without curvature."""
    return np.linalg.inv(hessian + _RIDGE * np.eye(len(hessian)))


def efficient_directions(inverse: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """For each ``tested`` parameter, a unit step in it with the best response of the untested.

    ``inverse`` is the `ridge_inverse`. The result has the shape (parameters, tested).
    """
    return np.linalg.solve(inverse[np.ix_(tested, tested)], inverse[tested]).T


class Information(NamedTuple):
    """A positive semi-definite matrix, as the directions that have curvature and how much."""

    values: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> Information:
        values, axes = np.linalg.eigh(matrix)
        return cls(values[values > _ALIASED], axes[:, values > _ALIASED])

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def root(self) -> np.ndarray:
        """A matrix whose outer product is the pseudo-inverse."""
        return self.axes / np.sqrt(self.values)

    def statistic(self, score: np.ndarray) -> float:
        return float(np.sum((score @ self.root) ** 2))
