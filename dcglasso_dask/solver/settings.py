"""The settings of a group-lasso fit, and the memory that its Gram matrices may take."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..families.base import Family
from ..families.gaussian import Gaussian

# Gram matrices that a solver or a reduction holds at once.
GRAM_COPIES = 7
# Up to this many dense columns the whole Gram matrix costs less than finding the part needed.
NARROW = 512
# The same limit for a sparse or categorical X. Beyond it, a Gram matrix with zeros is kept sparse.
DENSE_COLUMNS = 1500
# A sparse entry takes half as much room again as a dense one.
_SPARSE_FILL = 2 / 3


def columns_of(features: np.ndarray, n_outputs: int) -> np.ndarray:
    """The columns of X behind some features, which come in whole runs. See `Coordinates`."""
    return features[::n_outputs] // n_outputs


@dataclass(frozen=True, eq=False)
class GramBudget:
    """Decides whether a Gram matrix or Hessian is dense, is sparse, or does not fit in memory."""

    # The widest dense Gram matrix that a task can work with.
    max_columns: int = 20_000
    # `Matrix.gram_fill` for all rows, so that every shard takes the same form.
    fill: np.ndarray | None = None
    # Each column of X is this many features, which meet each other if they are ``coupled``.
    n_outputs: int = 1
    coupled: bool = False
    # X is mostly products of a few columns, which are not to be formed all at once.
    implicit: bool = False

    def select(self, columns: np.ndarray) -> GramBudget:
        """Return the budget for a fit of just these columns of X."""
        return self if self.fill is None else replace(self, fill=self.fill[columns])

    def whole_is_cheap(self, n_columns: int) -> bool:
        """Whether forming the whole Gram matrix costs less than finding the part needed."""
        return n_columns <= min(NARROW if self.fill is None else DENSE_COLUMNS, self.max_columns)

    def holds_whole(self, n_columns: int, copies: int = 1) -> bool:
        """Whether dense Gram matrices of all columns fit, and are the right form."""
        fits = n_columns * copies**0.5 <= self.max_columns
        fits &= not self.implicit or n_columns <= DENSE_COLUMNS
        return fits and not replace(self, n_outputs=1).is_sparse(np.arange(n_columns))

    def entries(self, columns: np.ndarray) -> float:
        """How many values the Gram matrix of these features stores."""
        k, size = len(columns), self.n_outputs
        if k <= min(DENSE_COLUMNS, self.max_columns):
            return k**2
        x_columns = columns_of(columns, size)
        met = (
            len(x_columns) ** 2
            if self.fill is None
            else np.minimum(self.fill[x_columns], len(x_columns)).sum()
        )
        nonzero = met * (size**2 if self.coupled else size)
        return nonzero if nonzero < _SPARSE_FILL * k**2 else k**2

    def is_sparse(self, columns: np.ndarray) -> bool:
        """Whether the Gram matrix of these features is stored sparse."""
        return self.entries(columns) < len(columns) ** 2

    def bytes_for(self, columns: np.ndarray) -> float:
        """The memory that a solver needs for the Gram matrices of these features."""
        return 8 * GRAM_COPIES * self.entries(columns)

    def allows(self, columns: np.ndarray) -> bool:
        """Whether the Gram matrix of these features fits."""
        return self.entries(columns) <= self.max_columns**2


@dataclass(frozen=True, eq=False)
class SolverSettings:
    """What a solver needs to know besides the data and the groups.

    The fields without a comment are the estimators' parameters of the same names.
    """

    family: Family = Gaussian()  # noqa: RUF009 (families hold no state)
    standardize: bool | str = True
    fit_intercept: bool = True
    n_alphas: int = 100
    alpha_min_ratio: float | None = None
    # The ratio of alphas at which an extensible path first ends, if above the usual ratio.
    first_ratio: float | None = None
    l1_ratio: float = 1.0
    penalty: str = "lasso"
    concavity: float | None = None
    within_ratio: float = 0.0
    # A mask of the columns whose coefficients may not be negative, if there are any.
    positive: np.ndarray | None = None
    tol: float = 1e-4
    max_iter: int = 10_000
    criterion: str = "bic"
    budget: GramBudget = field(default_factory=GramBudget)
    # Let a wide least-squares path descend on a float32 Gram matrix. Its checks stay exact, but
    # its result then depends, within ``tol``, on the order of the rows.
    mixed_precision: bool = False
    # Whether two alphas of a wide problem may be solved at once, on two threads.
    in_pairs: bool = False

    def select(self, columns: np.ndarray) -> SolverSettings:
        """For a fit of just these columns."""
        positive = None if self.positive is None else self.positive[columns]
        return replace(self, positive=positive, budget=self.budget.select(columns))
