"""What each parameter may be, and the words that document those that estimators share."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from math import inf
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, suggest
from ..methods.criteria import CRITERIA
from ..methods.vote import OVERLAP_VOTES
from ..solver.families import Family
from ..solver.settings import SolverSettings

_Rule = tuple[Callable[[Any], bool], str]
_Documented = TypeVar("_Documented")


def _real(test: Callable[[Any], bool], words: str) -> _Rule:
    return (
        lambda v: isinstance(v, Real) and not isinstance(v, bool) and test(v),
        f"a number {words}",
    )


def _whole(least: int) -> _Rule:
    test, _ = _real(lambda v: isinstance(v, Integral) and int(v) >= least, "")
    return test, f"a whole number of at least {least}"


def _one_of(*options: str | None) -> _Rule:
    return lambda v: isinstance(v, str | None) and v in options, " or ".join(map(repr, options))


def _either(first: _Rule, second: _Rule) -> _Rule:
    return lambda v: first[0](v) or second[0](v), f"{first[1]} or {second[1]}"


_FLAG: _Rule = (lambda v: isinstance(v, bool | np.bool_), "True or False")
_SHARE = _real(lambda v: 0 < v <= 1, "above 0 and at most 1")
_RULES: dict[str, _Rule] = {
    "standardize": _FLAG,
    "fit_intercept": _FLAG,
    "shuffle": _FLAG,
    "refine": _FLAG,
    "n_alphas": _whole(1),
    "max_iter": _whole(1),
    "n_folds": _whole(2),
    "n_shards": _either(_one_of("auto"), _whole(1)),
    "alpha": _either(_one_of(*CRITERIA, "cv"), _real(lambda v: 0 <= v < inf, "of at least 0")),
    "alpha_min_ratio": _either(_one_of(None), _real(lambda v: 0 < v < 1, "between 0 and 1")),
    "tol": _real(lambda v: 0 < v < inf, "above 0"),
    "l1_ratio": _SHARE,
    "vote_threshold": _SHARE,
    "criterion": _one_of(*CRITERIA),
    "overlap_vote": _one_of(*OVERLAP_VOTES),
    "combine": _one_of("average", "pooled"),
    "missing": _one_of("error", "drop", "impute"),
    "terms": (
        lambda v: (
            v is None or (isinstance(v, str | list | tuple) and all(isinstance(t, str) for t in v))
        ),
        "a list of terms such as 'spline(age)', or None",
    ),
    "checkpoint": (lambda v: isinstance(v, str | os.PathLike | None), "a path, a URL or None"),
}


def solver_settings(params: Mapping[str, Any], family: Family) -> SolverSettings:
    """Check all parameters, and pick out those of the solver."""
    for name, value in params.items():
        if name in _RULES and not _RULES[name][0](value):
            words = _RULES[name][1]
            hint = suggest(value, words.split("'")[1::2]) if isinstance(value, str) else ""
            raise InputError(f"{name} must be {words}; got {value!r}.{hint}")
    own = {field.name for field in fields(SolverSettings)} & params.keys()
    return SolverSettings(family=family, **{name: params[name] for name in own})


GROUPS_DOC = """groups : sequence, mapping, path or None
        A label for each column, or a mapping from a group's name to its columns (positions or
        names), which may overlap, or a file of ``feature,group`` pairs. None takes the groups that
        X carries, else one group a column."""

PATH_DOC = """group_weights : mapping, float or None
        Each group's ``w_g`` by its name, or one number for all. The default is the square root of
        the group's size. A weight of 0 leaves the group unpenalised.
    standardize : bool, default=True
        Let the penalty see columns of unit variance. Coefficients are on the scale of X either way.
    fit_intercept : bool, default=True
        Fit an unpenalised intercept.
    n_alphas : int, default=100
        The length of the path, which starts at the smallest alpha that zeroes every group.
    alpha_min_ratio : float or None
        The last alpha over the first: by default 1e-4 with more rows than columns, else 1e-2,
        and less for as long as the criterion or the held-out loss still falls.
    tol : float, default=1e-4
        Stop when the duality gap is at most ``tol * (penalty + loss / 1000)``.
    max_iter : int, default=10000
        The most sweeps over the groups for one alpha."""

TABLE_DOC = """terms : list of str or None
        How a table's columns expand into groups, such as ``["spline(age)", "sex:region"]``.
    missing : {"error", "drop", "impute"}, default="error"
        What a missing value in a table leads to."""

FITTED_DOC = """coef_ : ndarray of shape (n_features,), or (1, n_features) for a classifier
    intercept_ : float, or ndarray of shape (1,) for a classifier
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


def documented(**parts: str) -> Callable[[_Documented], _Documented]:
    """Fill the ``{name}`` fields of a docstring with shared text."""
    shared = {"groups": GROUPS_DOC, "path": PATH_DOC, "table": TABLE_DOC, "fitted": FITTED_DOC}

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
