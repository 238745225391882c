"""The settings of a group-lasso fit."""

from dataclasses import dataclass, field

from ..families.base import Family
from ..families.gaussian import Gaussian
from .budget import GramBudget


@dataclass(frozen=True)
class SolverSettings:
    family: Family = Gaussian()  # noqa: RUF009 (families hold no state)
    standardize: bool = True
    fit_intercept: bool = True
    n_alphas: int = 100
    alpha_min_ratio: float | None = None
    l1_ratio: float = 1.0
    tol: float = 1e-4
    max_iter: int = 10_000
    criterion: str = "bic"
    budget: GramBudget = field(default_factory=GramBudget)
    # Let a wide least-squares path descend on a float32 Gram matrix. Its checks stay exact, but
    # its result then depends, within ``tol``, on the order of the rows.
    mixed_precision: bool = False
    # Whether such a descent may solve two alphas at once, on two threads.
    in_pairs: bool = False
