"""The whole regularisation path, as a function."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import DataWarning, FitWarning, InputError
from ..families.base import Family
from ..inputs.reading import read_training
from ..methods.dispersion import alternate_with_dispersion
from ..methods.exact import Choice, exact_path
from ..methods.responses import naming_bad_responses
from .diagnostics import warnings_of_offset, warnings_of_path
from .docstrings import documented
from .parameters import checked_family, groups_for_solver, solver_settings
from .response import family_for, prepare_response
from .results import family_attributes, labels, path_variables, penalty_attributes


@documented()
def group_lasso_path(
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    family: str = "gaussian",
    power: float = 1.5,
    theta: float | str = "auto",
    ties: str = "efron",
    exposure_as: str = "offset",
    alphas: Any = None,
    l1_ratio: float = 1.0,
    sample_weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    strata: Any = None,
    entry: Any = None,
    group_weights: Mapping[Hashable, float] | float | None = None,
    penalty: str = "lasso",
    concavity: float | None = None,
    within_ratio: float = 0.0,
    positive: bool | Sequence[Hashable] = False,
    hierarchy: bool = False,
    standardize: bool | str = True,
    fit_intercept: bool = True,
    n_alphas: int = 100,
    alpha_min_ratio: float | None = None,
    tol: float = 1e-4,
    max_iter: int = 10_000,
    terms: Sequence[str] | None = None,
    missing: str = "error",
    skip_unknown: bool = False,
) -> xr.Dataset:
    """Minimise ``loss + alpha * sum_g w_g ||b_g||`` on all rows, for many alphas.

    Parameters
    ----------
    X, y
        As an estimator's ``fit`` takes them, in memory or out of core.
    {groups}
    family : str, default="gaussian"
        Any of `GLMGroupLasso`, "multinomial" or "cox". The loss is half the mean deviance.
        "binomial" takes two labels, or shares.
    power, theta, exposure_as, ties
        As in `GLMGroupLasso` and `CoxGroupLasso`. An automatic theta is that of the last alpha.
    alphas : sequence of float or None
        Positive values in any order, which the result keeps. By default a geometric grid.
    l1_ratio : float, default=1.0
        Below 1, a ridge term joins the penalty, as in `GroupLasso`.
    sample_weight, offset, exposure, strata, entry : array of shape (n_samples,), or a column's name
        As the estimators' ``fit`` takes them.
    {path}
    {table}

    Returns
    -------
    xarray.Dataset
        ``coef(alpha, feature)``, ``intercept(alpha)`` and ``dual_gap(alpha)``; each group's
        ``norm(alpha, group)`` as the penalty sees it; and ``loss`` (half the mean deviance),
        ``df`` and ``converged`` by alpha. ``attrs["passes"]`` counts the passes over the rows.
        Several responses or classes add the dimension ``output`` after ``alpha``.

    References
    ----------
    {group_lasso}

    Examples
    --------
    {setup}
    >>> path = dc.group_lasso_path(X, eta + rng.normal(size=3000), groups, alphas=[1, 0.1])
    >>> (path.norm > 0).values
    array([[False, False],
           [ True, False]])
    """
    params = {
        "l1_ratio": l1_ratio, "standardize": standardize, "fit_intercept": fit_intercept,
        "n_alphas": n_alphas, "alpha_min_ratio": alpha_min_ratio, "tol": tol, "max_iter": max_iter,
        "terms": terms, "missing": missing, "power": power, "theta": theta, "ties": ties,
        "penalty": penalty, "concavity": concavity, "within_ratio": within_ratio,
        "positive": positive, "hierarchy": hierarchy, "exposure_as": exposure_as,
    }  # fmt: skip
    settings = solver_settings(params, checked_family(params, family))
    if not fit_intercept and not settings.family.has_intercept:
        raise InputError(f"fit_intercept does not apply: the {family} family has none.")
    order = None
    if alphas is not None:
        alphas, order = _decreasing(alphas)
        if n_alphas != 100 or alpha_min_ratio is not None:
            message = "n_alphas and alpha_min_ratio have no effect, as alphas lists the path."
            warnings.warn(message, DataWarning, stacklevel=2)
    design = read_training(
        X, y, sample_weight, offset, exposure=exposure, stratum=strata, entry=entry,
        groups=groups, terms=terms, missing=missing, skip_unknown=skip_unknown,
        classifies=settings.family.classifies,
    )  # fmt: skip
    design = design.without_zero_weights()
    groups = design.make_groups(group_weights)
    fitted_family = family_for(design, settings.family)
    passes: list[int] = []

    def fit(family: Family, kept: Choice | None) -> Choice:
        choice = exact_path(response.data, solver_groups, replace(settings, family=family), alphas)
        passes.append(choice.passes + family.estimates_dispersion)
        return choice

    with naming_bad_responses(design.rows, fitted_family, design.schema.responses, design.row):
        response = prepare_response(design, fitted_family)
        solver_groups, settings = groups_for_solver(params, groups, design, response, settings)
        choice, fitted_family = alternate_with_dispersion(response.data, response.family, fit)
    for message in (
        *warnings_of_offset(design.rows, fitted_family),
        *warnings_of_path(choice.path),
    ):
        warnings.warn(message, FitWarning, stacklevel=2)
    coords = labels(groups, response) | {"alpha": choice.path.alphas}
    attrs = (
        family_attributes(fitted_family) | penalty_attributes(settings) | {"passes": sum(passes)}
    )
    path = xr.Dataset(path_variables(choice.path, groups), coords, attrs)
    return path if order is None else path.isel(alpha=order)


def _decreasing(alphas: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The distinct alphas from the largest, and how to get the given order back if it differs."""
    try:
        given = np.atleast_1d(np.asarray(alphas, dtype=np.float64))
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 1 or not given.size or not (np.isfinite(given) & (given > 0)).all():
        raise InputError(f"alphas must be one or more finite numbers above 0; got {alphas!r}.")
    if (np.diff(given) < 0).all():
        return given, None
    negated, order = np.unique(-given, return_inverse=True)
    return -negated, order
