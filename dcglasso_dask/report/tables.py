"""Coefficients and effects as dataframes."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..families import get_family
from ..labels import as_known
from ..terms import Encoding
from .effects import Effect, Effects, check_inference, refit_contrasts
from .summary import features_of, find_group, labels


def coefficient_table(result: xr.Dataset, inference: xr.Dataset | None = None) -> pd.DataFrame:
    """A feature of overlapping groups is listed once, with the first selected one."""
    members = result["selected"].values[result["member_group"].values]
    features, firsts = np.unique(result["member_feature"].values[members], return_index=True)
    columns = {
        "group": result["group"].values[result["member_group"].values[members][firsts]],
        "feature": result["feature"].values[features],
    }
    by_output = {"coef": result["coef"].values[..., features]}
    if inference is not None:
        check_inference(result, inference)
        by_output = {k: inference[k].values for k in ("coef", "std_error", "low", "high", "reason")}
    if "output" in result.dims:
        columns = {k: np.tile(own, result.sizes["output"]) for k, own in columns.items()}
        columns = {"output": np.repeat(result["output"].values, len(features))} | columns
    return pd.DataFrame(columns | {name: own.ravel() for name, own in by_output.items()})


def effect_table(
    result: xr.Dataset,
    encoding: Encoding | None,
    term: Hashable,
    inference: xr.Dataset | None = None,
) -> pd.DataFrame:
    if encoding is not None:
        effects = Effects(result, encoding)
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
    return _table(result, effect, [_index(grid.labels, grid.variable) for grid in effect.grids])


def _index(values: list, name: str) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


def _table(result: xr.Dataset, effect: Effect, axes: list[pd.Index]) -> pd.DataFrame:
    if "output" in result.dims:
        axes = [_index(result["output"].values.tolist(), "output"), *axes]
    values, *interval = effect.refit or [effect.fitted]
    columns = {"effect": values}
    if get_family(result.attrs["family"]).ratio_name:
        with np.errstate(over="ignore"):
            columns["ratio"] = np.exp(values)
    columns |= dict(zip(("low", "high"), interval, strict=False))
    rows = effect.rows if np.isnan(effect.rows).any() else effect.rows.astype(np.int64)
    columns["rows"] = np.broadcast_to(rows, values.shape)
    columns |= {"reason": interval[-1]} if interval else {}
    index = pd.MultiIndex.from_product(axes) if axes[1:] else axes[0]
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()}, index)
