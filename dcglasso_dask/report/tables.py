"""Coefficients and effects as dataframes, and the selected terms in order of importance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..core.labels import as_known
from ..terms import Encoding
from ..terms.bases import Basis
from .additive import effects_of
from .effects import Effect, Effects, check_inference, refit_contrasts
from .groups import features_of, find_group, is_additive, labels, p_values_of, strongest_first
from .wording import wording_of

_OF_A_REFIT = ("coef", "std_error", "low", "high", "reason")


@dataclass(frozen=True)
class RankedTerm:
    """A selected term or group, with the size of its effect."""

    name: Hashable
    # The standard deviation over the rows of what the term adds to the linear predictor.
    spread: float
    # The variables that its effect is shown by. Empty for a group of many, or of array columns.
    variables: tuple[str, ...] = ()
    p_value: float | None = None


def group_spreads(
    result: xr.Dataset, effects: Effects | None, spreads_over_norms: Sequence[float] | None
) -> np.ndarray:
    """The standard deviation over the training rows of what each group adds to the predictor.

    That is exact for a term of levels or cells. Otherwise it is the group's norm, times the ratio
    that the fit measured if its rows were in memory, or for a curve its spread over its grid.
    """
    coef, means = np.atleast_2d(result["coef"].values), result["feature_mean"].values
    spreads = result["group_norm"].values * (spreads_over_norms or 1.0)
    for group in np.flatnonzero(result["selected"].values).tolist() if effects else ():
        assert effects is not None
        features = features_of(result, group)
        first, *others = effects.encoding.terms_of(features[[0, -1]])
        if (
            not others
            and sum(len(basis.names) > 1 for basis in first if not basis.is_categorical) == 0
        ):
            # A row has at most one of these features, so their products are zero.
            squares = result["feature_scale"].values[features] ** 2 + means[features] ** 2
            variances = (
                coef[:, features] ** 2 @ squares - (coef[:, features] @ means[features]) ** 2
            )
            spreads[group] = np.sqrt(max(variances.sum(), 0.0))
        elif spreads_over_norms is None and len(first) == 1 and not others:
            spreads[group] = (
                _spread_of_curve(effects, first[0], coef[:, features]) or spreads[group]
            )
    return spreads


def _spread_of_curve(effects: Effects, basis: Basis, coef: np.ndarray) -> float | None:
    grid = effects.grid(basis.variable)
    if np.isnan(grid.rows).any() or not effects.can_show([basis.variable]):
        return None
    values, weights = (basis.features_on(grid) @ coef.T).T, grid.rows / grid.rows.sum()
    return float(np.sqrt(np.sum((values - (values @ weights)[:, None]) ** 2 @ weights)))


def importance_table(
    result: xr.Dataset, encoding: Encoding | None, spreads_over_norms: Sequence[float] | None
) -> pd.DataFrame:
    """Return the `group_spreads` of the selected groups, largest first."""
    spreads = group_spreads(
        result, effects_of(result, encoding) if encoding else None, spreads_over_norms
    )
    table = pd.DataFrame({"importance": spreads}, _index(labels(result), "term"))
    return table[result["selected"].values].sort_values(
        "importance", ascending=False, kind="stable"
    )


def ranked_terms(
    result: xr.Dataset, effects: Effects | None, inference: xr.Dataset | None
) -> list[RankedTerm]:
    """Return the selected terms by falling spread.

    Where the spread cannot be computed, as without ``effects``, the group's norm stands in for it.
    """
    names = labels(result)
    norms = result["group_norm"].values
    p_values = p_values_of(inference)
    if effects and is_additive(result):  # Its terms are pure, so each group stands for itself.
        spreads = importance_table(result, effects.encoding, None)["importance"]
        return [
            RankedTerm(name, spread, tuple(effects.variables_of(name)), p_values.get(name))
            for name, spread in spreads.items()
        ]
    terms: dict[Hashable, RankedTerm] = {}
    for group in strongest_first(result).tolist():
        name = names[group]
        used = set()
        if effects:
            bases = effects.encoding.terms_of(features_of(result, group))
            used = {tuple(basis.variable for basis in term) for term in bases}
        variables = used.pop() if len(used) == 1 else ()
        if not (effects and variables and effects.can_show(variables)):
            terms[group] = RankedTerm(name, float(norms[group]), (), p_values.get(name))
            continue
        # An interaction gives each of its variables an effect on average, selected or not.
        for subset in dict.fromkeys([variables, *((one,) for one in variables)]):
            if frozenset(subset) not in terms and (spread := _spread(effects, subset)) is not None:
                label = ":".join(subset)
                p_value = p_values.get(label, p_values.get(name) if subset == variables else None)
                terms[frozenset(subset)] = RankedTerm(label, spread, subset, p_value)
        whole = RankedTerm(":".join(variables), float(norms[group]), variables, p_values.get(name))
        terms.setdefault(frozenset(variables), whole)
    return sorted(terms.values(), key=lambda term: (-term.spread, str(term.name)))


def _spread(effects: Effects, variables: tuple[str, ...]) -> float | None:
    """Return the standard deviation of an effect over the rows, or None if those are unknown.

    For a pair of variables, only what they do beyond their separate effects counts.
    """
    if not effects.can_show(variables) or any(
        np.isnan(effects.grid(variable).rows[0]) for variable in variables
    ):
        return None
    effect = effects.of(variables)
    values, weights = effect.fitted, effect.rows
    if np.isnan(weights).any():
        weights = np.outer(*(grid.rows + 1e-9 for grid in effect.grids))
    for axis, grid in enumerate(effect.grids if len(variables) > 1 else ()):
        alone = (effects.features([grid]) @ effects.coef.T).T
        values = values - np.expand_dims(alone, 2 - axis)
    values, weights = values.reshape(len(values), -1), weights.ravel() / weights.sum()
    return float(np.sqrt(np.sum((values - (values @ weights)[:, None]) ** 2 @ weights)))


def coefficient_table(result: xr.Dataset, inference: xr.Dataset | None = None) -> pd.DataFrame:
    """Return a row for each feature of the selected groups, and for each output.

    With ``inference``, the coefficients are those of the held-out refit, with standard errors and
    intervals. A feature of overlapping groups is listed once, with the first selected group.
    """
    if inference is not None and inference.attrs.get("by_term"):
        check_inference(result, inference)
        n_each = inference.sizes["feature"] // max(inference.sizes["group"], 1)
        columns = {
            "group": inference["group"].values.repeat(n_each),
            "feature": inference["feature"].values,
        }
        return _by_output(result, columns, {name: inference[name].values for name in _OF_A_REFIT})
    members = result["selected"].values[result["member_group"].values]
    features, firsts = np.unique(result["member_feature"].values[members], return_index=True)
    columns = {
        "group": result["group"].values[result["member_group"].values[members][firsts]],
        "feature": result["feature"].values[features],
    }
    by_output = {"coef": result["coef"].values[..., features]}
    if inference is not None:
        check_inference(result, inference)
        by_output = {name: inference[name].values for name in _OF_A_REFIT}
    return _by_output(result, columns, by_output)


def _by_output(
    result: xr.Dataset, columns: dict[str, np.ndarray], by_output: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Join columns that have a value for each feature, and those with one for each output too."""
    if "output" in result.dims:
        outputs = np.repeat(result["output"].values, len(columns["feature"]))
        columns = {k: np.tile(column, result.sizes["output"]) for k, column in columns.items()}
        columns = {"output": outputs} | columns
    return pd.DataFrame(columns | {name: column.ravel() for name, column in by_output.items()})


def effect_table(
    result: xr.Dataset,
    encoding: Encoding | None,
    term: Hashable,
    inference: xr.Dataset | None = None,
) -> pd.DataFrame:
    """Return a term's effect at each level or grid point, against its reference.

    Parameters
    ----------
    result : xarray.Dataset
    encoding : Encoding or None
        Without one, or for a term that has no grid, the table has a row for each feature.
    term : hashable
        The name of a variable, an interaction, a group or a feature.
    inference : xarray.Dataset, optional
        A held-out refit, whose effects and intervals replace the model's effects.
    """
    if encoding is not None:
        effects = effects_of(result, encoding)
        if effects.can_show(variables := effects.variables_of(term)):
            return as_table(result, effects.of(variables, inference))
    features = _features_named(result, term)
    contrasts = sparse.eye_array(result.sizes["feature"], format="csr")[features]
    refit = None if inference is None else refit_contrasts(result, inference, contrasts)
    fitted = np.atleast_2d(result["coef"].values)[:, features]
    effect = Effect([], np.full(len(features), np.nan), (), fitted, refit)
    return _table(result, effect, [_index(result["feature"].values[features].tolist(), "feature")])


def _features_named(result: xr.Dataset, term: Hashable) -> np.ndarray:
    """A group's features, or else the one feature of that name."""
    names = result["feature"].values.tolist()
    term = as_known(term, [*dict.fromkeys([*names, *labels(result)])])
    if term in names and term not in labels(result):
        return np.array([names.index(term)])
    return features_of(result, find_group(result, term))


def as_table(result: xr.Dataset, effect: Effect) -> pd.DataFrame:
    """Return an effect as a dataframe, with an index level for each variable."""
    return _table(result, effect, [_index(grid.labels, grid.variable) for grid in effect.grids])


def _index(values: list, name: str) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


def _table(result: xr.Dataset, effect: Effect, axes: list[pd.Index]) -> pd.DataFrame:
    if "output" in result.dims:
        axes = [_index(result["output"].values.tolist(), "output"), *axes]
    values, *interval = effect.refit or [effect.fitted, *(effect.band or ())]
    columns = {"effect": values}
    if wording_of(result).ratio:
        with np.errstate(over="ignore"):
            columns["ratio"] = np.exp(values)
    columns |= dict(zip(("low", "high"), interval, strict=False))
    rows = effect.rows if np.isnan(effect.rows).any() else effect.rows.astype(np.int64)
    columns["rows"] = np.broadcast_to(rows, values.shape)
    if effect.refit:
        columns["reason"] = interval[-1]
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
