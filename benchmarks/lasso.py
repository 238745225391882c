"""One-column groups on dask input, against dask-ml's L1 regression."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask_ml.linear_model import LinearRegression, LogisticRegression
from distributed import wait

from dcglasso_dask import GroupLasso, LogisticGroupLasso

from .cluster import small_cluster
from .in_memory import HEADER, versus
from .large_data import sorted_rows
from .objective import mean_loss
from .page import Table
from .timing import best_of

ALPHA = 0.01
# A time counts only if its objective is this close to the optimum.
_CONVERGED = 1e-4
# dask-ml adds its losses up, and does not halve the squares.
CASES = {
    "gaussian": (GroupLasso, LinearRegression, 2),
    "binomial": (LogisticGroupLasso, LogisticRegression, 1),
}


def dask_ml(folder: Path) -> Iterator[Table]:
    rows = np.random.default_rng(0).permutation(sorted_rows(100_000, 99).compute())
    table = Table("dask-ml", HEADER)
    with small_cluster(), warnings.catch_warnings(action="ignore"):
        for family in CASES:
            y = rows[:, -1] if family == "gaussian" else 1.0 * (rows[:, -1] > 0)
            for row in _compare(family, rows[:, :-1], y):
                table.add(*row)
    yield table


def _compare(family: str, X: np.ndarray, y: np.ndarray) -> Iterator[list[object]]:
    ours, theirs, factor = CASES[family]
    lazy = dask.persist(da.from_array(X, (50_000, -1)), da.from_array(y, 50_000))
    wait(lazy)

    def run(model: Any) -> tuple[float, np.ndarray]:
        seconds, fitted = best_of(partial(model.fit, *lazy))
        coef = np.ravel(fitted.coef_)
        return seconds, mean_loss(family, y, (X @ coef)[:, None]) + ALPHA * np.abs(coef).sum()

    # dask-ml would penalise an intercept, so neither has one.
    seconds, objective = run(ours(alpha=ALPHA, standardize=False, fit_intercept=False))
    for solver in ("admm", "proximal_grad"):
        their_seconds, their_objective = run(
            theirs(
                penalty="l1", C=1 / (factor * len(y) * ALPHA), solver=solver,
                fit_intercept=False, solver_kwargs={"normalize": False},
            )
        )  # fmt: skip
        name = f"{len(y):,} × {X.shape[1]}, {family}"
        row = [name, solver, *versus(their_seconds, seconds, objective / their_objective - 1)]
        if objective < (1 - _CONVERGED) * their_objective:
            row[4] = "It had not converged"
        yield row
