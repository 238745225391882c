"""The group lasso on all rows, for each family."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..groups import Groups
from ..methods.cross_validation import choose_by_cross_validation
from ..methods.exact import Choice, choose_by_criterion, exact_path
from ..methods.resume import with_journal
from ..parallel.split import as_seed
from ..solver.settings import SolverSettings
from .base import GroupLassoModel
from .diagnostics import warnings_of_path
from .parameters import documented
from .prediction import Classifier, CountRegressor, Regressor
from .response import Response
from .results import exact_result

_PARAMETERS = """{groups}
    alpha : float or {{"bic", "aic", "ebic", "cv"}}, default="bic"
        The strength of the penalty, or how to choose it on the path. 0 fits without a penalty.
    l1_ratio : float, default=1.0
        Below 1, each ``||b_g||`` becomes ``l1_ratio ||b_g|| + (1 - l1_ratio) ||b_g||^2 / 2``.
    n_folds : int, default=5
        The number of folds for ``alpha="cv"``, which takes the least held-out deviance.
    {path}
    random_state : int, generator or None, default=0
        The seed of the folds.
    {table}
    checkpoint : path, URL or None
        A folder for finished passes, from which the same fit resumes if it is killed."""

_ATTRIBUTES = """{fitted}
    alpha_ : float
    dual_gap_ : float
        A bound on how far the objective at ``alpha_`` is above its optimum."""


class _Exact(GroupLassoModel):
    def __init__(
        self,
        groups: Any = None,
        *,
        alpha: float | str = "bic",
        l1_ratio: float = 1.0,
        n_folds: int = 5,
        group_weights: Mapping[Hashable, float] | float | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        n_alphas: int = 100,
        alpha_min_ratio: float | None = None,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        random_state: Any = 0,
        terms: Sequence[str] | None = None,
        missing: str = "error",
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.n_folds = n_folds
        self.group_weights = group_weights
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.n_alphas = n_alphas
        self.alpha_min_ratio = alpha_min_ratio
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.terms = terms
        self.missing = missing
        self.checkpoint = checkpoint

    def _choose(self, response: Response, groups: Groups, settings: SolverSettings) -> Choice:
        data = with_journal(response.data, self.checkpoint and os.fspath(self.checkpoint))
        if self.alpha == "cv":
            seed = as_seed(self.random_state)
            return choose_by_cross_validation(
                data, groups, settings, self.n_folds, seed, response.rarest
            )
        if isinstance(self.alpha, str):
            return choose_by_criterion(data, groups, replace(settings, criterion=self.alpha))
        if self.alpha == 0:
            return exact_path(
                data, replace(groups, weights=0 * groups.weights), settings, np.ones(1)
            )
        return exact_path(data, groups, settings, float(self.alpha))

    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        choice = self._choose(response, groups, settings)
        alphas = choice.path.alphas * (self.alpha != 0)
        return exact_result(choice, groups, response.data.feature_names, alphas).assign_attrs(
            method="exact",
            family=settings.family.name,
            n_rows=response.data.n_rows,
            criterion=self.alpha if isinstance(self.alpha, str) else "none",
            alpha=float(alphas[choice.step]),
            passes=choice.passes,
            sweeps=max(1, int(choice.path.sweeps.max())),
            warnings=list(warnings_of_path(choice.path)),
        )

    def _adopt(self, result: xr.Dataset, *args: Any) -> None:  # type: ignore[override]
        super()._adopt(result, *args)
        self.alpha_ = result.attrs["alpha"]
        self.dual_gap_ = float(result["dual_gap"].values[result["alpha"].values == self.alpha_][0])


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
class GroupLasso(Regressor, _Exact):
    """The group lasso on all rows, in memory or out of core. It minimises::

        ||y - b0 - X b||^2 / (2 n) + alpha * sum_g w_g ||b_g||

    While a matrix of features by features fits in memory, one pass over the rows gives the whole
    path and its cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
class LogisticGroupLasso(Classifier, _Exact):
    """The logistic group lasso on all rows. With ``eta = b0 + X b`` it minimises::

        mean(log(1 + exp(eta)) - y * eta) + alpha * sum_g w_g ||b_g||

    where y is 1 for ``classes_[1]`` and 0 for ``classes_[0]``.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    classes_ : ndarray of shape (2,)
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
class PoissonGroupLasso(CountRegressor, _Exact):
    """The Poisson group lasso on all rows. With ``eta = b0 + X b + offset`` it minimises::

        mean(exp(eta) - y * eta) + alpha * sum_g w_g ||b_g||

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    """
