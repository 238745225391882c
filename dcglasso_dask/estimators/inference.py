"""Inference on a fitted model's selected groups, and its evaluation, as labelled datasets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from ..errors import list_some
from ..families.base import Family
from ..labels import label_array
from ..methods.estimates import checksum
from ..methods.evaluation import Evaluation, weighted_only_where
from ..methods.inference import Coding, Inferred, infer
from ..methods.predict import predict_linear
from ..parallel.rows import Rows
from ..solver.moments import are_dummies
from ..terms import Encoding
from ..terms.bases import Factor, heaviest

# The corrections for small samples have not been shown to hold with fewer units than this.
_FEW_UNITS = 10
# Nor with fewer rows a column than this, or for a level that in effect has so few rows:
# three events, or about nine rows of normal noise.
_ROWS_A_COLUMN, _FEW_ROWS = 10, 3
REFERENCE = "the reference level"


def inference_on(
    data: Rows,
    result: xr.Dataset,
    encoding: Encoding | None,
    family: Family,
    fit_intercept: bool,
    level: float,
) -> xr.Dataset:
    columns = np.flatnonzero(result["support"].values)
    chosen = data.select(columns) if len(columns) else data.only_vectors()
    chosen = replace(chosen, feature_names=result["feature"].values[columns].tolist())
    place = np.cumsum(result["support"].values) - 1
    codings = [
        Coding(variables, *(place[own[np.isin(own, columns)]] for own in features))
        for variables, *features in _codings(result, encoding)
    ]
    groups = np.flatnonzero(result["selected"].values)
    members = [place[_members(result, group)] for group in groups.tolist()]
    found = infer(chosen, family, fit_intercept, codings, members)
    estimates = found.estimates

    weights = np.eye(len(found.centre) + 1)
    weights[-1, :-1] = -found.centre
    by_output = ("output",) * bool(family.shape)
    contrasts = estimates.contrasts(weights)
    errors = contrasts.errors
    if found.plain_covariance is not None:
        plain = replace(estimates, covariance=found.plain_covariance).contrasts(weights)
        errors = np.where(np.isnan(errors), np.nan, plain.errors)
    values, errors, reasons, low, high = (
        array.reshape(*family.shape, -1)
        for array in (contrasts.values, errors, contrasts.reasons, *contrasts.interval(level))
    )
    reasons[..., :-1][..., found.references] = REFERENCE
    by_feature = {"coef": values, "std_error": errors, "low": low, "high": high, "reason": reasons}
    variables: dict = {
        k: ((*by_output, "feature"), v[..., : len(columns)]) for k, v in by_feature.items()
    }
    if fit_intercept and family.separable:
        variables["intercept"] = by_output, values[..., -1]
        variables["intercept_std_error"] = by_output, errors[..., -1]

    by_group = {"p_value": float, "df": int, "group_reason": object, "test": object}
    for k, (name, kind) in enumerate(by_group.items()):
        variables[name] = "group", np.array([test[k] for test in found.tests], dtype=kind)
    variables |= estimates.as_variables()
    coords = {"feature": result["feature"].values[columns], "group": result["group"].values[groups]}
    coords |= {name: result[name].values for name in by_output}
    known = (np.atleast_2d(reasons)[:, :-1] == "").any(axis=0)
    attrs = {"level": level, "n_rows": found.moments.count, "n_units": found.n_units or 0}
    attrs |= {"model": checksum(result["coef"].values)}
    attrs |= {"in_sample": _was_fitted_on(found, result, columns)}
    attrs |= {"family": family.name, "warnings": list(_warnings(found, result, columns, known))}  # type: ignore[dict-item]
    return xr.Dataset(variables, coords, attrs)


def without_unseen_levels(
    data: Rows, result: xr.Dataset, encoding: Encoding | None
) -> tuple[Rows, int]:
    """Give no weight to rows at a new level of a selected factor, which no parameter describes."""
    terms = encoding.term_features if encoding else []
    used = {basis for bases, at in terms if result["support"].values[at].any() for basis in bases}
    dummies, n_factors = np.zeros(data.n_features), 0
    for (basis, *others), at in terms:
        if not others and basis in used and isinstance(basis, Factor):
            dummies[at], n_factors = 1, n_factors + 1
    if not n_factors:
        return data, 0
    n_seen = predict_linear(Rows(data.X, like=data.like), dummies, 0.0, allow_nan=True)
    return weighted_only_where(data, ~(n_seen < n_factors))


def _members(result: xr.Dataset, group: int) -> np.ndarray:
    return result["member_feature"].values[result["member_group"].values == group]


def _codings(result: xr.Dataset, encoding: Encoding | None) -> Iterator[Coding]:
    """A factor's reference is its level with the most weight in training."""
    means, used = result["feature_mean"].values, result["support"].values
    if encoding is None:
        dummies = are_dummies(means, result["feature_scale"].values)
        for group in np.flatnonzero(result["selected"].values).tolist():
            own = _members(result, group)
            is_factor = len(own) > 1 and dummies[own].all()
            yield Coding(
                frozenset([group]), own, own[[heaviest(means[own])]] if is_factor else own[:0]
            )
        return
    mains = {bases[0]: at for bases, at in encoding.term_features if not bases[1:]}
    for bases, at in sorted(encoding.term_features, key=lambda term: len(term[0])):
        if not used[at].any():
            continue
        own, marks = np.arange(at.start, at.stop), []
        cells = means[at].reshape([len(basis.names) for basis in bases])
        for axis, basis in enumerate(bases):
            others = tuple(k for k in range(len(bases)) if k != axis)
            weight = means[mains[basis]] if basis in mains else np.abs(cells).sum(axis=others)
            marks.append(
                (np.arange(len(weight)) == heaviest(weight)) * int(isinstance(basis, Factor))
            )
        n_marks = reduce(np.add.outer, marks).ravel()
        candidates = own[np.argsort(n_marks, kind="stable")][np.sort(n_marks) > 0]
        yield Coding(frozenset(basis.variable for basis in bases), own, candidates)


def _warnings(
    found: Inferred, result: xr.Dataset, columns: np.ndarray, known: np.ndarray
) -> Iterator[str]:
    was_selected = result.attrs.get("alpha") != 0 and result["group_weight"].values.any()
    if was_selected and _was_fitted_on(found, result, columns):
        yield (
            "These are the rows that the model was fitted on. Selection chose the groups that suit "
            "them, so the intervals are too narrow and the p-values too small. Infer on other rows."
        )
    if found.n_units and found.n_units < _FEW_UNITS:
        yield f"With only {found.n_units} units, the intervals and p-values are rough."
    n_columns = np.count_nonzero(~found.references[: len(columns)])
    is_thin = known & (found.effective_rows < _FEW_ROWS) & found.moments.dummies
    thin = result["feature"].values[columns[is_thin[: len(columns)]]]
    if found.moments.count < _ROWS_A_COLUMN * n_columns:
        yield (
            f"{found.moments.count:,} rows are few for a refit of {n_columns:,} columns, so its "
            "intervals are rough or missing. Hold out more rows, or select fewer groups."
        )
    elif len(thin):
        yield (
            "Very few rows or events stand behind the intervals of these features, which may be "
            f"too narrow: {list_some(thin.tolist(), 5)}."
        )
    if found.imprecision:
        yield found.imprecision
    if not found.converged:
        yield "The refit did not converge, so its estimates and intervals are in doubt."


def _was_fitted_on(found: Inferred, result: xr.Dataset, columns: np.ndarray) -> bool:
    """The same rows have the same means, in any order."""
    moments, n = found.moments, len(columns)
    trained = [*result["feature_mean"].values[columns], float(result.get("response_mean", np.nan))]
    apart = np.abs(np.append(moments.mean[:n], moments.y_mean[0]) - trained)
    room = 1e-9 * np.append(moments.spread[:n], moments.y_spread) + 1e-13 * np.abs(trained)
    return bool(n) and not (apart > room).any()


def labelled_evaluation(found: Evaluation, data: Rows, classes: np.ndarray | None) -> xr.Dataset:
    model, null = np.array([*found.metrics.values()]).T
    variables: dict = {"model": ("metric", model), "null": ("metric", null)}
    coords = {"metric": label_array(found.metrics)}
    if found.bands is not None:
        names = "band_weight", "band_observed", "band_predicted"
        variables |= {name: ("band", own) for name, own in zip(names, found.bands, strict=True)}
    if found.confusion is not None and classes is not None:
        variables["confusion"] = ("observed", "predicted"), found.confusion
        coords |= dict.fromkeys(("observed", "predicted"), label_array(classes.tolist()))
    attrs = {"n_rows": data.n_rows, "weighted": data.weight is not None}
    return xr.Dataset(variables, coords, attrs | {"warnings": list(found.warnings)})
