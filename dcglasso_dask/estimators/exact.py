"""The group lasso on all rows, for each family."""

from __future__ import annotations

import os
import warnings
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ..core.groups import Groups
from ..errors import DataWarning, FitWarning, InputError
from ..families.base import Family
from ..methods.cross_validation import choose_by_cross_validation
from ..methods.dispersion import alternate_with_dispersion
from ..methods.exact import Choice, choose_by_criterion, exact_path
from ..methods.resume import with_journal
from ..parallel.splits import as_seed
from ..solver.settings import SolverSettings
from .base import parameters
from .diagnostics import warnings_of_path
from .docstrings import FAMILY_DOC, TIES_DOC, documented
from .group_lasso import GroupLassoModel, WithIntercept
from .parameters import CROSS_VALIDATED
from .prediction import Classifier, CountRegressor, GeneralisedRegressor, Regressor
from .response import Response
from .results import at_step, exact_result, family_attributes
from .survival import Survival

_USUAL_FOLDS = 5
_PARAMETERS = """{groups}
    alpha : float or {{"bic", "aic", "ebic", "cv", "cv-1se"}}, default="bic"
        The strength of the penalty, or how to choose it on the path. 0 fits without a penalty.
        "cv-1se" is the largest within one standard error of the least held-out deviance.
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
        How far the objective at ``alpha_`` is above its optimum at most; NaN for MCP and SCAD."""


@parameters
class _Exact(GroupLassoModel):
    """The parameters and the solve that the estimators on all rows share."""

    _: KW_ONLY
    alpha: float | str = "bic"
    l1_ratio: float = 1.0
    n_folds: int = _USUAL_FOLDS

    def _choose(
        self, response: Response, groups: Groups, settings: SolverSettings, kept: Choice | None
    ) -> Choice:
        """Solve the path, and choose a point on it as ``alpha`` says.

        ``kept`` is an earlier choice, made under another dispersion. If it is given, its path is
        solved again and its chosen point stays.
        """
        data = response.data
        if self.alpha == 0:
            free = groups.with_weights(0.0, np.ones(len(groups), bool))
            return exact_path(data, free, settings, np.ones(1))
        if not isinstance(self.alpha, str):
            return exact_path(data, groups, settings, float(self.alpha))
        if kept is not None:
            again = exact_path(data, groups, settings, kept.path.alphas)
            again.path.cut_short = kept.path.cut_short
            return replace(again, step=kept.step, scores=kept.scores)
        if self.alpha in CROSS_VALIDATED:
            seed = as_seed(self.random_state)
            return choose_by_cross_validation(
                data,
                groups,
                settings,
                self.n_folds,
                seed,
                response.rarest,
                one_error=self.alpha == "cv-1se",
            )
        return choose_by_criterion(data, groups, replace(settings, criterion=self.alpha))

    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        validates = self.alpha in CROSS_VALIDATED
        if self.n_folds != _USUAL_FOLDS and (not validates or response.data.fold is not None):
            cause = "the rows have folds of their own" if validates else 'alpha is not "cv"'
            warnings.warn(f"n_folds has no effect, as {cause}.", DataWarning, stacklevel=4)
        data = with_journal(response.data, self.checkpoint and os.fspath(self.checkpoint))
        response = replace(response, data=data)
        passes = []

        def fit(family: Family, kept: Choice | None) -> Choice:
            choice = self._choose(response, groups, replace(settings, family=family), kept)
            passes.append(choice.passes)
            return choice

        choice, family = alternate_with_dispersion(data, settings.family, fit)
        alphas = choice.path.alphas
        if self.alpha == 0:  # This was solved at alpha 1, with group weights of 0.
            alphas = np.zeros_like(alphas)
        n_passes = sum(passes)
        if family.estimates_dispersion:  # Each estimate takes one more pass.
            n_passes += len(passes)
        return exact_result(choice, response, alphas).assign_attrs(
            method="exact",
            **family_attributes(family),
            n_rows=data.n_rows,
            criterion=self.alpha if isinstance(self.alpha, str) else "none",
            alpha=float(alphas[choice.step]),
            passes=n_passes,
            sweeps=max(1, int(choice.path.sweeps.max())),
            warnings=list(warnings_of_path(choice.path)),
            separated=choice.path.separated,
        )

    def at_alpha(self, alpha: float) -> Self:
        """Return a fitted copy at another of ``result_.alpha``. It needs no data."""
        check_is_fitted(self)
        alphas = self.result_["alpha"].values
        step = int(np.argmin(np.abs(alphas - float(alpha))))
        if not np.isclose(alphas[step], float(alpha), rtol=1e-6, atol=0):
            raise InputError(
                f"The path has no alpha {float(alpha):.6g}; the nearest is {alphas[step]:.9g}. "
                "result_.alpha lists them all."
            )
        if "adjustments" in self.result_.attrs:
            message = "The path is that of the fit, so the copy lacks the adjustments."
            warnings.warn(message, FitWarning, stacklevel=2)
        model = clone(self).set_params(alpha=float(alphas[step]))
        model._adopt(at_step(self.result_, step), self._schema, getattr(self, "classes_", None))  # noqa: SLF001
        return model

    def _adopt(self, result: xr.Dataset, *args: Any) -> None:  # type: ignore[override]
        super()._adopt(result, *args)
        self.alpha_ = result.attrs["alpha"]
        self.dual_gap_ = float(result["dual_gap"].values[result["alpha"].values == self.alpha_][0])


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
@parameters
class GroupLasso(Regressor, WithIntercept, _Exact):
    """The group lasso on all rows, in memory or out of core. It minimises::

        ||y - b0 - X b||^2 / (2 n) + alpha * sum_g w_g ||b_g||

    While a matrix of features by features fits in memory, one pass over the rows gives the whole
    path and its cross-validation. With several responses, b has a row for each, and a group's norm
    is taken over all of them.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {group_lasso}

    Examples
    --------
    {setup}
    >>> y = eta + rng.normal(size=3000)
    >>> model = dc.GroupLasso(groups, alpha="cv-1se")
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
@parameters
class LogisticGroupLasso(Classifier, WithIntercept, _Exact):
    """The logistic group lasso on all rows. With ``eta = b0 + X b`` it minimises::

        mean(log(1 + exp(eta)) - y * eta) + alpha * sum_g w_g ||b_g||

    where y is 1 for ``classes_[1]`` and 0 for ``classes_[0]``. With three or more classes the
    loss is that of the softmax, b has a row for each class, and a group's norm is taken over all.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    classes_ : ndarray of shape (n_classes,)

    References
    ----------
    {group_lasso}

    {logistic}

    Examples
    --------
    {setup}
    >>> y = np.where(eta + rng.logistic(size=3000) > 0, "ill", "well")
    >>> model = dc.LogisticGroupLasso(groups, alpha="cv-1se")
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
@parameters
class PoissonGroupLasso(CountRegressor, WithIntercept, _Exact):
    """The Poisson group lasso on all rows. With ``eta = b0 + X b + offset`` it minimises::

        mean(exp(eta) - y * eta) + alpha * sum_g w_g ||b_g||

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {group_lasso}

    Examples
    --------
    {setup}
    >>> y = rng.poisson(np.exp(eta))
    >>> model = dc.PoissonGroupLasso(groups, alpha="cv-1se")
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES, family=FAMILY_DOC)
@parameters
class GLMGroupLasso(GeneralisedRegressor, WithIntercept, _Exact):
    """The group lasso on all rows for counts, costs and shares. It minimises::

        mean(deviance) / 2 + alpha * sum_g w_g ||b_g||

    Parameters
    ----------
    {parameters}
    {family}

    Attributes
    ----------
    {attributes}
    theta_ : float
        For the negative binomial family.

    References
    ----------
    {group_lasso}

    Examples
    --------
    {setup}
    >>> y = rng.gamma(2, np.exp(eta))
    >>> model = dc.GLMGroupLasso(groups, family="gamma", alpha="cv-1se")
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES, ties=TIES_DOC, intercept="")
@parameters
class CoxGroupLasso(Survival, _Exact):
    """The group lasso on all rows for survival times. It minimises::

        -log(partial likelihood) / n + alpha * sum_g w_g ||b_g||

    The risk sets are those of all rows, found from sums by distinct time.

    Parameters
    ----------
    {parameters}
    {ties}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {group_lasso}

    {cox}

    Examples
    --------
    {setup}
    >>> ends = rng.exponential(np.exp(-eta))
    >>> y = np.column_stack([np.minimum(ends, 2), ends < 2])  # time, event
    >>> model = dc.CoxGroupLasso(groups, alpha="cv-1se")
    >>> model.fit(X, y).selected_groups_
    ['age']
    """
