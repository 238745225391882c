"""Fixing some of a model's effects by hand, and refitting the rest around them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.labels import as_known, label_of
from ..errors import DataWarning, FitWarning, InputError, list_some, suggest
from ..inputs.design import Design
from ..matrices.block import Block
from ..methods.additive import AdditiveSettings, as_packed, fit_additive
from ..methods.exact import exact_path
from ..methods.predict import null_fit, predict_linear
from ..methods.responses import naming_bad_responses, with_offset_taken_off
from ..parallel.chunks import by_rows
from ..parallel.rows import ARGUMENTS, Rows
from ..parallel.spill import kept
from ..parallel.splits import as_seed
from ..report.additive import effects_of
from ..report.wording import wording_of
from ..solver.additive.screening import Search
from ..terms import Encoding
from ..terms.bases import Factor
from ..terms.curves import thresholds
from ..terms.grids import Grid
from ..terms.lookups import Quantised
from ..terms.missing import MISSING
from .additive import variables_of
from .assessment import without_unseen_levels
from .parameters import groups_for_solver
from .response import Response, prepare_response
from .results import groups_of, with_coefficients
from .validating import require_fitted_roles

if TYPE_CHECKING:
    from .base import Model


@dataclass(frozen=True)
class Fixed:
    """The entries of one variable's effects that are to have given values.

    Attributes
    ----------
    contrasts : ndarray of shape (n_entries, n_features)
        Their product with the coefficients is each entry's effect.
    effects : ndarray of shape (n_entries,)
        What that is to be, on the scale of the link.
    span
        The features of the variable's main effect.
    """

    variable: str
    labels: list[Any]
    contrasts: np.ndarray
    effects: np.ndarray
    span: slice


class _Wish(NamedTuple):
    """A value for one level of a term, from this call or from an earlier adjustment."""

    term: Any
    level: Any
    value: Any
    is_new: bool


def adjusted(model: Model, X: Any, vectors: Mapping[str, Any], fixed: Any) -> Any:
    """Return the adjusted model. `Model.adjust` describes the arguments."""
    result, encoding, family = model._fitted_result(), model.encoding_, model._fitted_family
    if encoding is None:
        raise InputError(
            "This model was fitted on arrays, so its effects have no levels to fix. Fit it on a "
            "table, with the target given by its name."
        )
    if family.shape:
        raise InputError("A model of several classes or responses cannot be adjusted.")
    is_nested = isinstance(fixed, Mapping) and all(isinstance(v, Mapping) for v in fixed.values())
    if not is_nested or not any(fixed.values()):
        raise InputError('fixed must give a value for some level, as {"Region": {"Centre": 1.1}}.')

    # Earlier adjustments stay in force, unless they are given anew.
    earlier = result.attrs.get("adjustments", [])
    wanted = [_Wish(entry["term"], entry["level"], entry["value"], False) for entry in earlier]
    for term, values in fixed.items():
        wanted += [_Wish(term, level, value, True) for level, value in values.items()]
    result, entries = _entries(result, encoding, wanted)
    _warn_of_interactions(result, encoding, entries)
    before = np.array(result["coef"].values)
    coef = _meeting(entries, before, encoding)

    data = model._read(X, **vectors)
    require_fitted_roles(model, [ARGUMENTS[name] for name in data.vectors])
    data = without_unseen_levels(data, result, encoding)[0].without_zero_weights()
    with (
        kept(data) as data,
        data.naming_bad_values(),
        naming_bad_responses(data, family, model._schema.responses),
    ):
        design = Design(data, model._schema, monotone=encoding.monotone_names)
        response = prepare_response(design, family)
        if family.classifies and response.classes.tolist() != model.classes_.tolist():  # type: ignore[union-attr]
            raise InputError(f"y must hold the model's classes, {model.classes_.tolist()}.")
        _warn_of_absent_levels(result, encoding, response.data)
        if encoding.is_additive:
            result = _additive_refit(model, result, response, coef, entries)
        else:
            result = _group_lasso_refit(model, result, design, response, coef, entries)
        _refuse_broken_order(result, encoding)
        result = result.drop_dims(["event_time", "stratum"], errors="ignore")
        coef, means = result["coef"].values, result["feature_mean"].values
        result = model._with_baseline(result, response.data, family, coef, means)

    shown = np.exp if wording_of(result).ratio else np.asarray
    first_values = {(entry["term"], entry["level"]): entry["was"] for entry in earlier}
    records = [
        {"term": entry.variable, "level": label, "value": float(f"{value:.12g}"),
         "was": first_values.get((entry.variable, label), float(was))}
        for entry in entries
        for label, value, was in zip(
            entry.labels, shown(entry.effects), shown(entry.contrasts @ before), strict=True
        )
    ]  # fmt: skip
    other = copy(model)
    other._adopt(
        result.assign_attrs(adjustments=records), model._schema, getattr(model, "classes_", None)
    )
    return other


def _entries(
    result: xr.Dataset, encoding: Encoding, wanted: list[_Wish]
) -> tuple[xr.Dataset, list[Fixed]]:
    """Find each wish in the effects. The result has those terms selected."""
    effects, by_variable = effects_of(result, encoding), {}  # type: ignore[var-annotated]
    for wish in wanted:
        term = wish.term
        if why := encoding.left_out.get(as_known(term, encoding.left_out)):
            raise InputError(
                f"The model leaves out {term!r}, as {why}. A term keep({term}) keeps a column, "
                "also through simplify."
            )
        variable, *others = effects.variables_of(term)
        if others or not effects.can_show([variable]):
            raise InputError(
                f"Only the effect of one column can be fixed, and {term!r} is not one."
            )
        by_variable.setdefault(variable, []).append(wish)
    is_fixed = np.zeros(result.sizes["feature"])
    for variable in by_variable:
        is_fixed[encoding.main_effects[variable][1]] = 1.0
    groups = groups_of(result)
    selected = result["selected"].values | (groups.column_norms(is_fixed) > 0)
    result = result.assign(
        selected=("group", selected), support=("feature", groups.union(selected))
    )

    effects, entries = effects_of(result, encoding), []
    for variable, wishes in by_variable.items():
        grid = effects.of([variable]).grids[0]
        basis, span = encoding.main_effects[variable]
        by_place: dict[int, _Wish] = {}
        for wish in wishes:
            place = _place(grid, basis, wish.level)
            other = by_place.get(place, wish)
            if other.is_new and other.value != wish.value:
                raise InputError(
                    f"{other.level!r} and {wish.level!r} of {variable!r} are both in "
                    f"{grid.labels[place]!r}, which has one value. Give them the same."
                )
            by_place[place] = wish
        values = {place: _on_link(result, wish.value) for place, wish in by_place.items()}
        if values.pop(grid.reference, 0.0):
            raise InputError(
                f"{grid.labels[grid.reference]!r} is the reference of {variable!r}, against which "
                "the others are measured. Fix those, or choose another reference in factor()."
            )
        features = effects.features([grid])
        contrasts = features[list(values)].toarray() - features[[grid.reference]].toarray()
        labels = [grid.labels[place] for place in values]
        entries.append(Fixed(variable, labels, contrasts, np.array([*values.values()]), span))
    return result, entries


def _place(grid: Grid, basis: Any, level: Any) -> int:
    """The position on a grid of a level, a band, or a number of a curve."""
    if grid.levels or level == MISSING:
        codes = {label: place for place, label in enumerate(grid.labels)}
        codes = (basis.code_of if isinstance(basis, Factor) and grid.levels else {}) | codes
        label = as_known(label_of(level), codes)
        if label not in codes and basis.band_edges and re.fullmatch(r"-?\d+(\.\d+)?", label):
            return int(np.searchsorted(thresholds(basis.band_edges), float(label), side="right"))
        if label not in codes:
            hint = suggest(label, codes) or f" It has {list_some(grid.labels)}."
            raise InputError(f"{grid.variable!r} has no level {label!r}.{hint}")
        return codes[label]
    try:
        number = float(level)
    except (TypeError, ValueError):
        raise InputError(f"{grid.variable!r} is a number, and {level!r} is none.") from None
    if isinstance(basis, Quantised):
        return int(basis.codes_at(np.array([number]))[0])
    place = int(np.nanargmin(np.abs(grid.values - number)))
    if not np.isclose(grid.values[place], number, rtol=1e-5, atol=0):
        raise InputError(
            f"The effects of {grid.variable!r} have no entry at {number:g}. The nearest is at "
            f"{grid.values[place]:.6g}."
        )
    return place


def _warn_of_interactions(result: xr.Dataset, encoding: Encoding, entries: list[Fixed]) -> None:
    for entry in entries:
        names = [
            ":".join(basis.variable for basis in bases)
            for bases, span in encoding.term_features
            if len(bases) > 1
            and entry.variable in [basis.variable for basis in bases]
            and result["coef"].values[span].any()
        ]
        if names:
            warnings.warn(
                f"{entry.variable!r} also acts through {list_some(names)}, so its ratio between "
                "two like rows is not just the fixed one. Simplify the model first, or fit it "
                "without those interactions.",
                FitWarning,
                stacklevel=4,
            )


def _warn_of_absent_levels(result: xr.Dataset, encoding: Encoding, rows: Rows) -> None:
    """The refit knows nothing of a level that has no rows. Finding those is one pass."""
    counts = rows.sum(_weighted_sums)
    for variable, (basis, span) in encoding.main_effects.items():
        is_absent = (counts[span] == 0) & (result["coef"].values[span] != 0)
        is_absent &= result["feature_mean"].values[span] > 0
        if isinstance(basis, Factor) and not isinstance(basis, Quantised) and is_absent.any():
            labels = [basis.labels[place] for place in np.flatnonzero(is_absent)]
            warnings.warn(
                f"These rows have no {variable!r} of {list_some(labels)}, whose effect is then "
                "lost in the refit. Adjust on rows that hold every level.",
                DataWarning,
                stacklevel=4,
            )


def _weighted_sums(block: Block) -> np.ndarray:
    return block.X.transposed_times(block.weights[:, None])[:, 0]


def _on_link(result: xr.Dataset, value: Any) -> float:
    is_ratio = bool(wording_of(result).ratio)
    is_number = (
        isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    )
    if not is_number or (is_ratio and value <= 0):
        wanted = "ratio must be a number above 0" if is_ratio else "effect must be a number"
        raise InputError(f"A fixed {wanted}; got {value!r}.")
    return float(np.log(value) if is_ratio else value)


def _meeting(entries: list[Fixed], coef: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Make the least change of each main effect's coefficients that gives the fixed effects."""
    coef = coef.copy()
    for entry in entries:
        basis = encoding.main_effects[entry.variable][0]
        freedom = np.zeros(len(coef))
        for bases, span in encoding.term_features:
            freedom[span] = len(bases) == 1 and bases[0].variable == entry.variable
        if basis.is_categorical:  # The other levels are measured against the reference too.
            freedom[(entry.contrasts < 0).any(axis=0)] = 0.0
        elif basis.sign:  # Steps that change in proportion keep their sign.
            freedom[entry.span] = np.sqrt(np.abs(coef[entry.span]) + 1e-9)
        gap = entry.effects - entry.contrasts @ coef
        coef += freedom * np.linalg.lstsq(entry.contrasts * freedom, gap)[0]
        if not np.allclose(entry.contrasts @ coef, entry.effects, rtol=0, atol=1e-9):
            raise InputError(
                f"The term of {entry.variable!r} cannot take all those values at once. Fix fewer, "
                "or give it bands with simplify or bins()."
            )
    return coef


def _refuse_broken_order(result: xr.Dataset, encoding: Encoding) -> None:
    for variable, (basis, span) in encoding.main_effects.items():
        steps = result["coef"].values[span]
        if isinstance(basis, Quantised):
            steps = basis.sign * np.diff(steps[: len(basis.centres)])
        if basis.sign and (steps < -1e-9).any():
            direction = "rise" if basis.sign > 0 else "fall"
            raise InputError(f"The effect of {variable!r} may only {direction}, and would not.")


def _with_frozen_in_offset(response: Response, coef: np.ndarray, is_frozen: np.ndarray) -> Rows:
    """The rows with what the frozen features add as part of their offset."""
    data = response.data
    added = predict_linear(Rows(data.X, like=data.like), coef * is_frozen, 0.0, allow_nan=False)
    offset = added if data.offset is None else by_rows(np.add, added, data.offset)
    data = replace(data, offset=offset)
    return with_offset_taken_off(data) if response.family.quadratic else data


def _group_lasso_refit(
    model: Any,
    result: xr.Dataset,
    design: Design,
    response: Response,
    coef: np.ndarray,
    entries: list[Fixed],
) -> xr.Dataset:
    """Refit the selected features that no fixed effect involves, under the model's penalty.

    Divide and conquer has none in its last step.
    """
    is_frozen = np.count_nonzero(np.vstack([entry.contrasts for entry in entries]), axis=0) > 0
    is_free = result["support"].values & ~is_frozen
    data = _with_frozen_in_offset(response, coef, is_frozen)
    if not is_free.any():
        intercept = null_fit(data, response.family)[0] if response.family.has_intercept else 0.0
        return with_coefficients(
            result, coef, intercept if getattr(model, "fit_intercept", True) else 0.0
        )
    groups = replace(groups_of(result), names=tuple(result["group"].values.tolist()))
    settings = replace(model._settings(), family=response.family)
    groups, settings = groups_for_solver(
        model.get_params(deep=False), groups, design, response, settings
    )
    if settings.positive is not None:
        settings = replace(settings, positive=settings.positive[is_free])
    groups = groups.of_columns(is_free)
    alpha = result.attrs.get("alpha", 0.0)
    if not alpha:
        groups = groups.with_weights(0.0, np.ones(len(groups), bool))
    data = replace(data.select(np.flatnonzero(is_free)), feature_names=None)
    intercept, coef[is_free] = exact_path(data, groups, settings, alpha or np.ones(1)).model
    return with_coefficients(result, coef, intercept if response.family.has_intercept else 0.0)


def _additive_refit(
    model: Any, result: xr.Dataset, response: Response, coef: np.ndarray, entries: list[Fixed]
) -> xr.Dataset:
    """Refit the selected main effects. A fixed code counts as the reference, with an offset."""
    encoding, shares = model.encoding_, result["feature_mean"].values
    mains = [
        (k, span)
        for k, (_, span) in enumerate(encoding.main_effects.values())
        if result["support"].values[span].any()
    ]
    fixed_of = {entry.span.start: entry for entry in entries}
    frozen, lookups = coef.copy(), []
    for _, span in mains:
        lookup, frozen[span] = np.arange(span.stop - span.start), 0.0
        if (entry := fixed_of.get(span.start)) and entry.labels:
            codes = entry.contrasts[:, span].argmax(axis=1)
            lookup[codes], frozen[span][codes] = entry.contrasts[0, span].argmin(), entry.effects
        lookups.append(lookup)
    data = _with_frozen_in_offset(response, frozen, np.ones(len(coef), bool))
    every_variable = variables_of(encoding)
    variables = [replace(every_variable[k], is_kept=True) for k, _ in mains]
    settings = AdditiveSettings(Search(most=0), model.tol, as_seed(model.random_state))
    recoded = as_packed(data, variables, dict(zip(dict(mains), lookups, strict=True)))
    with kept(recoded) as recoded:
        fit = fit_additive(recoded, response.family, variables, settings)

    intercept, errors = fit.intercept[0], np.array(result["coef_error"].values)
    for (_, span), lookup, table in zip(mains, lookups, fit.tables, strict=True):
        values = table.values[0, lookup] + frozen[span]
        # Every term of an additive model averages zero over the training rows.
        coef[span], intercept = values - values @ shares[span], intercept + values @ shares[span]
        errors[span] = table.errors[0, lookup] * (lookup == np.arange(len(lookup)))
    result = result.assign(coef_error=("feature", errors))
    return with_coefficients(result, coef, intercept if response.family.has_intercept else 0.0)
