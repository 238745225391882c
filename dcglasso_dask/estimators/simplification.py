"""From a model to a tariff: a few bands of each number, and a few sets of each factor's levels.

An additive model of the same variables is fitted to the rows, on bins with round edges. Its tables
are cut into runs, and the bands and sets are then refitted with no penalty.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from ..core.binning import even_bins
from ..core.labels import as_known
from ..core.settings import Strict
from ..errors import DataWarning, FitWarning, InputError
from ..families import FAMILIES_WITH
from ..inputs.design import Design
from ..inputs.reading import read_table, with_stated_roles
from ..inputs.tables import encoded_design, with_roles
from ..methods.banding import best_runs
from ..methods.predict import weights_by_feature
from ..parallel.rows import Rows
from ..parallel.spill import kept
from ..tables import Table
from ..terms import Encoding, fit_encoding
from ..terms.bases import Basis
from ..terms.lookups import Quantised, Truth, codes_in
from ..terms.spec import columns_by_role
from ..terms.tariff import as_candidates, merged, n_digits, tariff_encoding, term_for
from .exact import GLMGroupLasso
from .prediction import GeneralisedRegressor
from .registry import estimator_for
from .validating import require_fitted_roles

if TYPE_CHECKING:
    from .base import Model

# A band must explain this share of what all terms explain, and more than noise would by AIC.
_LEAST_GAIN = 0.0005
# Each further digit of an edge must earn this share of what a band must.
_COST_OF_A_DIGIT = 0.5
# A factor's levels are first merged, in the order of their effects, into at most so many cells.
_MOST_CELLS = 1024


class Simplicity(Strict):
    """The arguments of ``simplify``, which are also the keys of a pipeline's ``[simplify]``."""

    max_bands: Annotated[int, Field(strict=True, ge=2)] = 8
    min_share: Annotated[float, Field(strict=True, ge=0, le=0.5)] = 0.01
    interactions: Annotated[int, Field(strict=True, ge=0)] = 0


@dataclass(frozen=True)
class _Profile:
    """What the cuts of one variable are chosen from. Each array has a row for each of its codes.

    ``effects`` has a column for each output of its main effect, and more for each interaction.
    """

    basis: Basis
    effects: np.ndarray
    curvature: np.ndarray
    shares: np.ndarray
    rows: np.ndarray

    @property
    def squares(self) -> float:
        """What the effects explain, in the units of the deviance."""
        centred = self.effects - np.average(self.effects, axis=0, weights=self.curvature)
        return float(self.curvature @ (centred**2).sum(axis=1))


def simplified(model: Model, X: Any, vectors: Mapping[str, Any], simplicity: Simplicity) -> Any:
    """Return the simplified model. `Model.simplify` describes the arguments."""
    schema = with_stated_roles(replace(model._schema, encoding=model._table_encoding()), X)
    assert schema.encoding is not None
    table, vectors = read_table(X, schema.encoding, **vectors)
    known = with_roles(schema.encoding, table, vectors, ("unit", "stratum"))
    require_fitted_roles(model, [role for role, _ in columns_by_role(known.spec)])
    interactions = _leading_interactions(model, known, simplicity.interactions)
    candidates = _candidate_encoding(model, known, table)
    design = encoded_design(table, candidates, {})
    with kept(design.rows) as rows:
        profiles, dispersion = _profiles(model, replace(design, rows=rows), interactions)

    cost = max(_LEAST_GAIN * sum(profile.squares for profile in profiles), 2 * dispersion)
    variables = {}
    for profile, name in zip(profiles, candidates.groups, strict=True):
        codes = _cut(profile, cost, simplicity)
        if not codes.any() and name in candidates.always_kept:
            codes = _cut(profile, 0.0, simplicity.model_copy(update={"max_bands": 2}))
        if codes.any():
            variables[profile.basis.variable] = merged(profile.basis, codes, profile.rows)
    if not variables:
        raise InputError(
            "No column is worth two bands that each hold min_share of these rows, so the simplest "
            "model is one rate for all."
        )
    interactions = [names for names in interactions if variables.keys() >= set(names)]
    encoding = tariff_encoding(candidates, variables, interactions)

    design = _without_added_roles(encoded_design(table, encoding, {}), table)
    alpha = "aic" if interactions else 0
    tariff = _estimator(model, "exact", alpha=alpha, missing=known.spec.missing)
    with kept(design.rows) as rows:
        design = replace(design, rows=rows)
        after = _explained(tariff.fit(design), tariff._read(design, y=None))
    original = copy(model)
    original._schema, original.encoding_ = schema, model.encoding_ and schema.encoding
    before = _explained(
        model, original._read(table, **{k: v for k, v in vectors.items() if k != "fold"})
    )
    selected = tariff.encoding_.terms_of(np.flatnonzero(tariff.support_))
    tariff.result_.attrs["simplified"] = simplicity.model_dump() | {
        "n_relativities": sum(prod(map(_n_bands, bases)) for bases in selected),
        "explained_before": before,
        "explained_after": after,
    }
    if model.result_.attrs.get("adjustments"):
        message = "The simplified model is refitted without the adjustments. Adjust it afterwards."
        warnings.warn(message, DataWarning, stacklevel=3)
    return tariff


def _leading_interactions(model: Model, encoding: Encoding, most: int) -> list[list[str]]:
    """The variables of the most important interactions. One could undo a monotone term."""
    monotone = {basis.variable for basis in encoding.bases if basis.sign}
    found = {}
    for name in model.importance().index if most and model.encoding_ else ():
        for bases in encoding.terms_of(encoding.groups[name]):
            names = [basis.variable for basis in bases]
            if len(names) > 1 and monotone.isdisjoint(names):
                found[frozenset(names)] = names
    return list(found.values())[:most]


def _candidate_encoding(model: Model, known: Encoding, table: Table) -> Encoding:
    """The additive encoding, on these rows, of the variables that the model uses."""
    support = np.flatnonzero(model._fitted_result()["support"].values)
    used = {basis.variable for bases in known.terms_of(support) for basis in bases}
    mains = {name: main for name, main in known.main_effects.items() if name in used}
    if not mains:
        raise InputError("The model has no selected term, so there is nothing to simplify.")
    is_kept = known.kept_features & ("simplified" not in model.result_.attrs)
    terms = tuple(term_for(basis, bool(is_kept[span].all())) for basis, span in mains.values())
    columns = tuple(table.names.find(basis.column, "of the model") for basis, _ in mains.values())
    spec = known.spec.model_copy(update={"terms": terms, "use": columns, "drop": ()})
    fitted = fit_encoding(table, spec, None, model._fitted_family.classifies, is_additive=True)
    bases = [
        as_candidates(basis, mains[as_known(basis.variable, mains)][0]) for basis in fitted.bases
    ]
    left_out = dict.fromkeys(fitted.left_out, "the model that was simplified does not use it")
    left_out = {name: reason for name, reason in left_out.items() if name not in table.added}
    return replace(fitted, bases=bases, left_out=left_out)


def _estimator(model: Model, method: str, **parameters: Any) -> Any:
    """An unfitted estimator of the model's family."""
    family, given = model._fitted_family, model.get_params(deep=False)
    parameters |= {k: given[k] for k in given if family.name in FAMILIES_WITH.get(k, ())}
    if method == "exact" and isinstance(model, GeneralisedRegressor):  # It takes an offset.
        return GLMGroupLasso(family=family.name, **parameters)
    return estimator_for(family, method, **parameters)


def _profiles(
    model: Model, design: Design, interactions: Sequence[Sequence[str]]
) -> tuple[list[_Profile], float]:
    """Fit an additive model to the candidates. Return their profiles, and the dispersion."""
    designs, family = [design], model._fitted_family
    if family.shape and not family.classifies:  # An additive model has one response.
        designs = [replace(design, rows=replace(design.rows, y=y)) for y in design.rows.y.T]
    fits = []
    for of_response in designs:
        additive = _estimator(model, "gam", interactions=[*map(":".join, interactions)] or 0)
        with warnings.catch_warnings(
            action="ignore", category=FitWarning
        ):  # The refit has its own.
            fits.append(additive.fit(of_response))
    first = fits[0]
    encoding, result = first.encoding_, first.result_
    n_features = design.rows.n_features
    rows = first._read(designs[0], y=None)
    with first._judged(rows) as rows:
        sums = rows.sum(weights_by_feature, first._fitted_family, *first._coefficients, n_features)
    # Several responses count alike, each in units of its noise.
    scales = [np.sqrt(result.attrs["dispersion"] / fit.result_.attrs["dispersion"]) for fit in fits]
    coef = np.vstack(
        [scale * np.atleast_2d(fit.coef_) for scale, fit in zip(scales, fits, strict=True)]
    )
    profiles = []
    for basis, span in encoding.main_effects.values():
        effects = [coef[:, span].T]
        for bases, at in encoding.term_features:
            for axis, coarse in enumerate(bases if len(bases) > 1 else ()):
                if coarse.variable == basis.variable:
                    shape = [len(part.names) for part in bases]
                    shares = (
                        result["feature_mean"].values[at].reshape(shape).sum(axis, keepdims=True)
                    )
                    table = coef[:, at].reshape(-1, *shape) * np.sqrt(shares)
                    by_code = np.moveaxis(table, axis + 1, 0).reshape(shape[axis], -1)
                    effects.append(by_code[codes_in(coarse, basis)])
        weight, curvature = sums[span].T
        rows = result["feature_rows"].values[span]
        profiles.append(_Profile(basis, np.hstack(effects), curvature, weight / weight.sum(), rows))
    return profiles, result.attrs["dispersion"]


def _cut(profile: _Profile, cost: float, simplicity: Simplicity) -> np.ndarray:
    """Return the band or set of each of a variable's codes, given the ``cost`` of one."""
    basis, effects, shares = profile.basis, profile.effects, profile.shares
    most, least = simplicity.max_bands, simplicity.min_share
    if not isinstance(basis, Quantised):
        return _sets(profile, cost, most, least)
    n_bins = len(basis.edges) + 1
    is_own_band = n_bins < len(shares) and shares[-1] >= least and shares[-1] > 0
    if isinstance(basis, Truth):  # Its missing values cannot be all that is left of it.
        is_own_band &= most > 2
    digits = np.array([*map(n_digits, basis.edges)]) * (not basis.is_banded)
    costs = cost * (1 + _COST_OF_A_DIGIT * (digits - digits.min(initial=np.inf)))
    curvature = profile.curvature[:n_bins]
    codes = best_runs(
        effects[:n_bins], curvature, shares[:n_bins], costs, most - is_own_band, least
    )
    if n_bins == len(shares):
        return codes
    # A missing value joins the band that is most like it, unless it is common and differs enough.
    weights = np.eye(codes.max() + 1)[codes] * curvature[:, None]
    means = weights.T @ effects[:n_bins] / (weights.sum(axis=0)[:, None] + 1e-300)
    distances = ((means - effects[-1]) ** 2).sum(axis=1)
    is_own_band &= profile.curvature[-1] * distances.min() > cost
    is_own_band &= codes.any() or not isinstance(basis, Truth)
    return np.append(codes, len(means) if is_own_band else distances.argmin())


def _sets(profile: _Profile, cost: float, most: int, least: float) -> np.ndarray:
    """Sort a factor's levels along the main direction of their effects, and cut them."""
    effects, curvature = profile.effects, profile.curvature
    centred = effects - np.average(effects, axis=0, weights=curvature)
    direction = np.linalg.svd(centred * np.sqrt(curvature)[:, None], full_matrices=False)[2][0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    order = np.argsort(centred @ direction, kind="stable")
    cell_of = even_bins(profile.shares[order], _MOST_CELLS)
    starts = np.flatnonzero(np.diff(cell_of, prepend=-1))
    sums, weights, shares = (
        np.add.reduceat(values[order], starts)
        for values in (centred * curvature[:, None], curvature, profile.shares)
    )
    means = sums / (weights[:, None] + 1e-300)
    runs = best_runs(means, weights, shares, np.full(len(starts) - 1, cost), most, least)
    return runs[cell_of][np.argsort(order)]


def _without_added_roles(design: Design, table: Table) -> Design:
    """Forget the columns that stood for vectors, as new rows will not have them."""
    encoding = design.schema.encoding
    assert encoding is not None
    added = {role: None for role, name in columns_by_role(encoding.spec) if name in table.added}
    encoding = replace(encoding, spec=encoding.spec.model_copy(update=added))
    return replace(design, schema=replace(design.schema, encoding=encoding))


def _explained(model: Model, rows: Rows) -> float:
    """The share of the rows' deviance that the model explains."""
    metrics = model._evaluate(rows)["model"].to_series()
    return float(metrics.get("explained", metrics.get("r2")))


def _n_bands(basis: Basis) -> int:
    """Steps and booleans have no feature for their lowest band."""
    return len(basis.names) + (not basis.is_categorical and not basis.is_indicator)
