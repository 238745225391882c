"""The whole regularisation path, as a function."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import FitWarning, InputError
from ..families import get_family
from ..inputs.front_door import read_training
from ..methods.exact import exact_path
from .diagnostics import warnings_of_path
from .parameters import documented, solver_settings
from .response import prepare_response
from .results import labels, path_variables


@documented()
def group_lasso_path(
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    family: str = "gaussian",
    alphas: Any = None,
    l1_ratio: float = 1.0,
    sample_weight: Any = None,
    offset: Any = None,
    group_weights: Mapping[Hashable, float] | float | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    n_alphas: int = 100,
    alpha_min_ratio: float | None = None,
    tol: float = 1e-4,
    max_iter: int = 10_000,
    terms: Sequence[str] | None = None,
    missing: str = "error",
) -> xr.Dataset:
    """Minimise ``loss + alpha * sum_g w_g ||b_g||`` on all rows, for many alphas.

    Parameters
    ----------
    X, y
        As an estimator's ``fit`` takes them, in memory or out of core.
    {groups}
    family : {{"gaussian", "binomial", "poisson"}}, default="gaussian"
        The loss: half the mean squared error, or the mean negative log-likelihood.
    alphas : sequence of float or None
        Positive values in any order, which the result keeps. By default a geometric grid.
    l1_ratio : float, default=1.0
        Below 1, a ridge term joins the penalty, as in `GroupLasso`.
    sample_weight, offset : array of shape (n_samples,), or a column's name
        The rows' weights, and what is added to their linear predictor.
    {path}
    {table}

    Returns
    -------
    xarray.Dataset
        ``coef(alpha, feature)``, ``intercept(alpha)`` and ``dual_gap(alpha)``; each group's
        ``norm(alpha, group)`` as the penalty sees it; and ``loss`` (half the mean deviance),
        ``df`` and ``converged`` by alpha. ``attrs["passes"]`` counts the passes over the rows.
    """
    params = {
        "l1_ratio": l1_ratio, "standardize": standardize, "fit_intercept": fit_intercept,
        "n_alphas": n_alphas, "alpha_min_ratio": alpha_min_ratio, "tol": tol, "max_iter": max_iter,
        "terms": terms, "missing": missing,
    }  # fmt: skip
    settings = solver_settings(params, get_family(family))
    order = None
    if alphas is not None:
        alphas, order = _decreasing(alphas)
    given = read_training(X, y, sample_weight, offset, groups=groups, terms=terms, missing=missing)
    groups = given.make_groups(group_weights)
    choice = exact_path(
        prepare_response(given.rows, settings.family).data, groups, settings, alphas
    )
    for message in warnings_of_path(choice.path):
        warnings.warn(message, FitWarning, stacklevel=2)
    coords = labels(groups, given.schema.feature_names) | {"alpha": choice.path.alphas}
    path = xr.Dataset(
        path_variables(choice.path), coords, {"family": family, "passes": choice.passes}
    )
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
