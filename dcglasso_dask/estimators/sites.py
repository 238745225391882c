"""The user's shards, and how their estimates differ."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from ..core.labels import as_known
from ..errors import FitWarning, InputError, suggest
from ..families.base import Family
from ..methods.heterogeneity import ShardFit, cochran, equal_baselines_p_value
from ..methods.inference import reference_columns
from ..parallel.splits import SiteSplit, by_site
from ..solver.settings import SolverSettings
from ..terms import Encoding
from ..terms.spec import quote
from .assessment import selected_codings, selected_members
from .ballots import summaries_of
from .base import Model
from .response import Response
from .results import groups_of

# A p-value below this is worth a warning.
_CLEARLY = 1e-4


def sites_of(response: Response) -> tuple[SiteSplit, list[Any]]:
    """The split that the rows' ``shard`` gives, and its shards' names."""
    split = by_site(response.data, response.family, response.shard_names)
    return split, [response.shard_names[number] for number in split.numbers.tolist()]


def warnings_of_baselines(
    result: xr.Dataset, family: Family, encoding: Encoding | None
) -> Iterator[str]:
    """Warn if the sites' baselines differ, for a step that takes all rows to have one intercept."""
    if "can_vote" not in result or "summary_hessian" not in result or not family.has_intercept:
        return
    coef, intercept = np.atleast_2d(result["coef"].values), result["intercept"].values
    if equal_baselines_p_value(summaries_of(result, ""), family, intercept, coef) < _CLEARLY:
        site = encoding.spec.shard if encoding else None
        term = f"the term keep(factor({quote(site)}))" if site else "a factor of the shards"
        yield (
            "The shards' baselines differ, so on all rows any column that differs between them "
            f"can seem to matter. To give each its own baseline, add {term}."
        )


def _shard_fits(
    model: Model, also: Hashable | None = None
) -> tuple[xr.Dataset, list[ShardFit], np.ndarray]:
    """Refit the groups that any shard chose, the selected ones, and ``also`` one more.

    Return a result in which those are the selected groups, each shard's fit, and the scale of the
    fits' features.
    """
    result, family = model._fitted_result(), model._fitted_family
    if family.quadratic and family.shape:
        raise InputError("The shards can be compared for one response, but the model has several.")
    summaries = summaries_of(result, "Comparing the shards")
    if result.attrs["unit"]:
        message = (
            "The shards' errors ignore the units. If a unit's rows are alike, they are too small."
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    chosen = result["votes"].values.any(axis=0) | result["selected"].values
    if also is not None:
        chosen[result["group"].values.tolist().index(also)] = True
    support = groups_of(result).union(chosen)
    spread = result["feature_scale"].values[support]
    scale = np.repeat(np.where(spread > 0, spread, 1.0), family.n_outputs)
    fit_intercept = model.get_params(deep=False).get("fit_intercept", True)
    settings = SolverSettings(family, standardize=False, fit_intercept=fit_intercept)
    columns = np.flatnonzero(support)
    fits = [ShardFit.of(one.select(columns), settings, scale) for one in summaries if len(columns)]
    return result.assign(selected=("group", chosen), support=("feature", support)), fits, scale


def _features(columns: np.ndarray, n_outputs: int) -> np.ndarray:
    return (n_outputs * columns[:, None] + np.arange(n_outputs)).ravel()


def heterogeneity_table(model: Model) -> pd.DataFrame:
    """What the estimators' ``heterogeneity`` returns."""
    result, fits, _ = _shard_fits(model)
    size = model._fitted_family.n_outputs
    is_free = np.repeat(~_references(model, result, fits), size)
    members = (_features(columns, size) for columns in selected_members(result))
    fits = [fit.select(is_free) for fit in fits]
    place = np.cumsum(is_free) - 1
    found = cochran(fits, [place[features[is_free[features]]] for features in members])
    index = pd.Index(result["group"].values[result["selected"].values], name="group")
    return pd.DataFrame(found._asdict(), index)


def _references(model: Model, result: xr.Dataset, fits: list[ShardFit]) -> np.ndarray:
    """The mask of the fitted columns that are reference levels. All shards take the same."""
    if not fits:
        return np.zeros(0, bool)
    size = model._fitted_family.n_outputs
    hessian = np.mean([fit.hessian[::size, ::size] for fit in fits], axis=0)
    return reference_columns(hessian, selected_codings(result, model.encoding_))


def shard_effects_table(model: Model, group: Hashable) -> pd.DataFrame:
    """What the estimators' ``shard_effects`` returns."""
    names = model._fitted_result()["group"].values.tolist()
    if (group := as_known(group, names)) not in names:
        raise InputError(f"The model has no group {group!r}.{suggest(group, names)}")
    result, fits, scale = _shard_fits(model, group)
    family, is_reference = model._fitted_family, _references(model, result, fits)
    position = np.count_nonzero(result["selected"].values[: names.index(group)])
    columns = selected_members(result)[position]
    columns = columns[~is_reference[columns]]
    # Classes are reported against their mean, as in the model.
    outputs = np.eye(family.n_outputs) - (family.n_free < family.n_outputs) / family.n_outputs
    is_free = np.repeat(~is_reference, family.n_outputs)
    weights = (np.kron(np.eye(len(is_reference))[columns], outputs) / scale)[:, is_free]
    found = np.array([fit.select(is_free).contrasts(weights) for fit in fits])
    coef, errors = found.transpose(1, 2, 0)
    margins = errors * stdtrit([max(fit.spare_rows, 1) for fit in fits], 0.975)
    levels = {"feature": result["feature"].values[result["support"].values][columns]}
    levels |= {name: result[name].values for name in ("output", "shard") if name in result.dims}
    table = {"coef": coef, "std_error": errors, "low": coef - margins, "high": coef + margins}
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return pd.DataFrame({name: values.ravel() for name, values in table.items()}, index)
