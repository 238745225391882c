"""The settings of a group-lasso fit."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..families.base import Family
from ..families.gaussian import Gaussian
from .budget import GramBudget


@dataclass(frozen=True, eq=False)
class SolverSettings:
    family: Family = Gaussian()  # noqa: RUF009 (families hold no state)
    standardize: bool | str = True
    fit_intercept: bool = True
    n_alphas: int = 100
    alpha_min_ratio: float | None = None
    # Where a path that may go on first ends, if not at its usual ratio.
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

    def select(self, columns: np.ndarray) -> "SolverSettings":
        """For a fit of just these columns."""
        positive = None if self.positive is None else self.positive[columns]
        return replace(self, positive=positive, budget=self.budget.select(columns))
