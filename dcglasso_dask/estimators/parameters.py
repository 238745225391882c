"""The estimators' parameters: what each may be, what the solver makes of it, and its docstring."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import Field, StrictBool

from ..core.groups import Groups
from ..core.labels import as_known
from ..core.settings import Count, Positive, Strict, Text, from_arguments, one_of
from ..errors import InputError, list_some, suggest
from ..families import DEFAULTS, FAMILIES_WITH, get_family
from ..inputs.design import Design, with_main_effects
from ..penalties.concave import LEAST_CONCAVITY
from ..solver.settings import SolverSettings
from ..terms.curves import Smooth
from .response import Response


def refuse_meaningless(params: Mapping[str, Any]) -> None:
    name, concavity = params["penalty"], params["concavity"]
    if concavity is not None and name == "lasso":
        raise InputError('concavity applies to the penalties "mcp" and "scad", not to the lasso.')
    if concavity is not None and concavity <= LEAST_CONCAVITY[name]:
        raise InputError(f"The concavity of {name} must be above {LEAST_CONCAVITY[name]:g}.")
    if params["within_ratio"] and name != "lasso":
        raise InputError(
            f"within_ratio shrinks every coefficient, which {name} is there to avoid. Choose one."
        )
    signed = bool(np.size(params["positive"])) and params["positive"] is not False
    for option, given in ("within_ratio", params["within_ratio"]), ("positive", signed):
        if given and params["standardize"] == "group":
            raise InputError(
                f'{option} concerns single columns, but under standardize="group" only their span '
                "counts. Choose one."
            )
        if given and params["hierarchy"]:
            raise InputError(
                f"{option} can hold a main effect at zero inside its interaction, so it does not "
                "go with hierarchy."
            )


def groups_for_solver(
    params: Mapping[str, Any],
    groups: Groups,
    given: Design,
    response: Response,
    settings: SolverSettings,
) -> tuple[Groups, SolverSettings]:
    family, signed = response.family, _signed(params["positive"], groups)
    signed |= _monotone(given, groups, params)
    if signed.any() and family.n_free < family.n_outputs:
        raise InputError(
            "positive has no meaning for three or more classes, nor has a monotone term: adding "
            "one number to every class's coefficient changes no probability."
        )
    positive = groups.union(signed)
    if shared := np.flatnonzero(~signed & (groups.column_norms(1.0 * positive) > 0)).tolist():
        raise InputError(
            f"{list_some(groups.names[g] for g in shared)} could make a positive group's columns "
            "negative, as they overlap. Name both in positive, or neither."
        )
    settings = replace(settings, family=family, positive=positive if signed.any() else None)
    return with_main_effects(groups, response.encoding) if params["hierarchy"] else groups, settings


def _monotone(given: Design, groups: Groups, params: Mapping[str, Any]) -> np.ndarray:
    """The groups of monotone terms. They, and smooths, depend on how their columns are coded."""
    encoding, names, signed_names = (
        given.schema.encoding,
        given.schema.feature_names,
        {*given.monotone},
    )
    monotone = np.zeros(groups.n_features, bool)
    if signed_names and names:
        monotone[:] = [name in signed_names for name in names]
    has_smooth = encoding is not None and any(isinstance(own, Smooth) for own in encoding.bases)
    if params["standardize"] == "group" and (monotone.any() or has_smooth):
        raise InputError(
            'Under standardize="group" only the span of a term counts, so it cannot be smooth(), '
            "increasing() or decreasing(). Choose one."
        )
    if monotone.any() and params["hierarchy"]:
        raise InputError(
            "An interaction would undo a monotone main effect, so increasing() and decreasing() do "
            "not go with hierarchy."
        )
    signed = groups.inside(monotone)
    if lost := np.flatnonzero(monotone & ~groups.union(signed)).tolist():
        columns = encoding.columns_of(lost) if encoding else [(names or ())[j] for j in lost]
        raise InputError(
            f"{list_some(columns)} is monotone, but its group holds other "
            "features too. Give it a group of its own."
        )
    return signed


def _signed(positive: Any, groups: Groups) -> np.ndarray:
    if isinstance(positive, bool | np.bool_):
        return np.full(len(groups), positive)
    if isinstance(positive, str) or not isinstance(positive, Iterable):
        raise InputError(f"positive must be True, False or a list of groups; got {positive!r}.")
    names = [as_known(name, groups.names) for name in positive]
    for name in names:
        if name not in groups.names:
            hint = suggest(name, groups.names)
            raise InputError(f"positive names {name!r}, which is not a group.{hint}")
    return np.array([name in names for name in groups.names])


_Documented = TypeVar("_Documented")
Proportion = Annotated[float, Field(strict=True, gt=0, le=1)]
Weight = Annotated[float, Field(strict=True, ge=0)]
CROSS_VALIDATED = ("cv", "cv-1se")
# Flags and pipeline files have shorter names for these.
PARAMETER_OF = {"shards": "n_shards", "folds": "n_folds", "seed": "random_state"}


class ModelSettings(Strict):
    """What a parameter may be, in Python, as a flag and in a pipeline file alike."""

    power: Annotated[
        Annotated[float, Field(strict=True, gt=1, lt=2)] | None,
        one_of("above 1 (the poisson family) and below 2 (the gamma family)"),
    ] = None
    theta: Annotated[Positive | Literal["auto"] | None, one_of("'auto' or a number above 0")] = None
    ties: Literal["efron", "breslow"] | None = None
    exposure_as: Literal["offset", "weight"] | None = None

    penalty: Literal["lasso", "mcp", "scad"] | None = None
    concavity: Positive | None = None
    within_ratio: Annotated[float, Field(strict=True, ge=0, le=1)] | None = None
    hierarchy: StrictBool | None = None
    standardize: Annotated[
        StrictBool | Literal["group"] | None, one_of("true, false or 'group'")
    ] = None
    fit_intercept: StrictBool | None = None
    n_alphas: Count | None = None
    alpha_min_ratio: Annotated[float, Field(strict=True, gt=0, lt=1)] | None = None
    tol: Positive | None = None
    max_iter: Count | None = None

    shards: Annotated[
        Count | Literal["auto"] | None, one_of("'auto' or a whole number above 0")
    ] = None
    shuffle: StrictBool | None = None
    criterion: Literal["bic", "aic", "ebic", "cv"] | None = None
    vote_threshold: Proportion | None = None
    overlap_vote: Literal["select-and-discard", "select-in-groups"] | None = None
    combine: Literal["average", "pooled"] | None = None
    refine: StrictBool | None = None
    checkpoint: Text | None = None

    alpha: Annotated[
        Weight | Literal["bic", "aic", "ebic", "cv", "cv-1se"] | None,
        one_of("'bic', 'aic', 'ebic', 'cv', 'cv-1se' or a number of at least 0"),
    ] = None
    folds: Annotated[int, Field(strict=True, ge=2)] | None = None
    l1_ratio: Proportion | None = None


def solver_settings(params: Mapping[str, Any], family: str) -> SolverSettings:
    """Check all parameters, and pick out those of the family and of the solver."""
    names = {key: PARAMETER_OF.get(key, key) for key in ModelSettings.model_fields}
    given = {key: params[name] for key, name in names.items() if name in params}
    for key, value in given.items():
        if value is None and key not in ("alpha_min_ratio", "checkpoint", "concavity"):
            raise InputError(f"{names[key]} cannot be None. Leave it out for its default.")
        if isinstance(value, os.PathLike):
            given[key] = os.fspath(value)
    from_arguments(ModelSettings, given, names)
    refuse_meaningless(params)
    options = {name: params[name] for name in FAMILIES_WITH if name in params}
    for name, value in options.items():
        if family not in FAMILIES_WITH[name] and value != DEFAULTS[name]:
            takers = " or ".join(FAMILIES_WITH[name])
            raise InputError(f"{name} applies to the {takers} family, and not to {family}.")
    own = {field.name for field in fields(SolverSettings)} & params.keys() - {"family", "positive"}
    return SolverSettings(get_family(family, **options), **{name: params[name] for name in own})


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
        What a missing value in a table leads to.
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
