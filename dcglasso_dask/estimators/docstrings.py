"""The parts of docstrings that several estimators share, and the decorator that inserts them."""

from collections.abc import Callable
from typing import TypeVar

_Documented = TypeVar("_Documented")

GROUPS_DOC = """groups : sequence, mapping, path or None
        A label for each column, or a mapping from a group's name to its columns (positions or
        names), which may overlap, or a file of ``feature,group`` pairs or in GMT. None takes the
        groups that X carries, else one group a column."""

PATH_DOC = """group_weights : mapping, float or None
        Each group's ``w_g`` by its name, or one number for all. The default is the square root of
        the group's size. A weight of 0 leaves the group unpenalised.
    penalty : {{"lasso", "mcp", "scad"}}, default="lasso"
        MCP and SCAD do not shrink large effects. They have no duality gap, and stop on
        stationarity.
    concavity : float or None
        Their slope is zero from this many times ``alpha w_g`` on. By default 3, and 3.7 for SCAD.
    within_ratio : float, default=0.0
        The share of the penalty that is on single coefficients, which zeroes some inside a group.
    positive : bool or list of groups, default=False
        The coefficients that may not be negative.
    hierarchy : bool, default=False
        Select an interaction only with its main effects.
    standardize : bool or "group", default=True
        Let the penalty see columns of unit variance; or with "group", the root mean square of each
        group's centred fit, and by default the root of its rank as ``w_g``. Coefficients are on
        the scale of X either way.{intercept}
    n_alphas : int, default=100
        The length of the path, which starts at the smallest alpha that zeroes every group.
    alpha_min_ratio : float or None
        The last alpha over the first: by default 1e-4 with more rows than columns, else 1e-2,
        and less for as long as the criterion or the held-out loss still falls.
    tol : float, default=1e-4
        Stop when the duality gap is at most ``tol * (penalty + loss / 1000)``.
    max_iter : int, default=10000
        The most sweeps over the groups for one alpha."""

INTERCEPT_DOC = """
    fit_intercept : bool, default=True
        Fit an unpenalised intercept."""

FAMILY_DOC = """family : str, default="gaussian"
        "gaussian"; "binomial" for shares from 0 to 1, with the trials as weights; or with the log
        link "poisson", "gamma", "tweedie" or "negative_binomial".
    power : float, default=1.5
        The Tweedie variance goes with the mean to this power, above 1 and below 2.
    theta : float or "auto", default="auto"
        The negative binomial variance is ``mu + mu**2 / theta``. "auto" is the maximum likelihood
        at the fitted means.
    exposure_as : {{"offset", "weight"}}, default="offset"
        For Gamma and Tweedie, "weight" fits y over the exposure, weighted by the exposure. That
        keeps the predicted total near the observed one. Predictions are of y either way."""

TIES_DOC = """ties : {{"efron", "breslow"}}, default="efron"
        How events at the same time share their risk set."""

TABLE_DOC = """terms : list of str or None
        How a table's columns expand into groups, such as ``["spline(age)", "sex:region"]``.
    missing : {"error", "drop", "impute", "indicate"}, default="error"
        What a missing value leads to. A masked cell of a grid is dropped by default.
    skip_unknown : bool, default=False
        Skip the features that ``groups`` names and X lacks, as is always done for a GMT file."""

FITTED_DOC = """coef_ : ndarray of shape (n_features,), or (n_outputs, n_features)
        It has a row for each of several responses or classes, and one row for two classes.
    intercept_ : float, or ndarray with a value for each row of ``coef_``
    support_ : ndarray of bool, shape (n_features,)
        Whether each column is in a selected group.
    selected_groups_ : list
        The labels of the selected groups.
    result_ : xarray.Dataset
        The fit in full, labelled by feature and group.
    encoding_ : object or None
        The levels and knots learned from a table.
    n_iter_ : int
        The most sweeps that any alpha took.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The columns before any expansion, if they had names."""


PAPER_DOC = "B. Chen and J. Zhu (2016). A communication-efficient parallel method for group-lasso."

GROUP_LASSO_DOC = """M. Yuan and Y. Lin (2006). Model selection and estimation in regression
    with grouped variables. Journal of the Royal Statistical Society B 68, 49-67."""

LOGISTIC_DOC = """L. Meier, S. van de Geer and P. Bühlmann (2008). The group lasso for logistic
    regression. Journal of the Royal Statistical Society B 70, 53-71."""

COX_DOC = """D. R. Cox (1972). Regression models and life-tables. Journal of the Royal Statistical
    Society B 34, 187-220."""

# In the examples, the outcome depends on the first group alone.
SETUP_DOC = """>>> import numpy as np
    >>> import dcglasso_dask as dc
    >>> rng = np.random.default_rng(0)
    >>> X, groups = rng.normal(size=(3000, 4)), {"age": [0, 1], "diet": [2, 3]}
    >>> eta = X[:, 0] - 0.5 * X[:, 1]"""


def documented(**parts: str) -> Callable[[_Documented], _Documented]:
    """Fill the ``{name}`` fields of a docstring with shared text."""
    path = PATH_DOC.format(intercept=parts.pop("intercept", INTERCEPT_DOC))
    shared = {"groups": GROUPS_DOC, "path": path, "table": TABLE_DOC, "fitted": FITTED_DOC}
    shared |= {"setup": SETUP_DOC, "paper": PAPER_DOC, "group_lasso": GROUP_LASSO_DOC}
    shared |= {"logistic": LOGISTIC_DOC, "cox": COX_DOC}

    def fill(target: _Documented) -> _Documented:
        # Python 3.13 removes a docstring's indentation, so the shared text must lose its own.
        indent = "\n    " if "\n    Parameters" in (target.__doc__ or "") else "\n"
        texts = {
            name: text.format(**shared) if name in parts else text
            for name, text in (shared | parts).items()
        }
        fitted = {name: text.replace("\n    ", indent) for name, text in texts.items()}
        target.__doc__ = (target.__doc__ or "").format(**fitted)
        return target

    return fill
