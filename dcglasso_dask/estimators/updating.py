"""Adding shards to a divide-and-conquer model, without its earlier rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from ..errors import DataWarning, FitWarning, InputError
from ..inputs.design import Design
from ..inputs.reading import read_further_shards
from ..methods.divide_and_conquer import Outcome, fit_in_shards
from ..methods.responses import count_rarest
from ..methods.vote import Ballot, pooled_moments
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..solver.moments import Moments
from ..terms.new_levels import with_shares_at_unknown_levels
from .ballots import ballots_of
from .parameters import groups_for_solver
from .response import Response
from .results import groups_of, penalty_attributes
from .sites import sites_of

if TYPE_CHECKING:
    from .divide_and_conquer import _DivideAndConquer

_ROLES = "offset", "exposure", "unit", "strata", "entry"


def updated(model: _DivideAndConquer, X: Any, vectors: dict[str, Any]) -> Any:
    """What the estimators' ``update`` returns. ``vectors`` are named as the fields of `Rows`."""
    before, family, schema = model._fitted_result(), model._fitted_family, model._schema
    if "cv_loss" in before:
        raise InputError('A fit with criterion="cv" needs all its rows, so it cannot be updated.')
    if before is not model.result_ or "adjustments" in before.attrs:
        raise InputError("An update would undo the edits of this model. Update the fit itself.")
    earlier = ballots_of(before, "An update")
    with ProgressLine("update"):
        X, vectors, shard_names = read_further_shards(X, schema, vectors)
        data, new_levels = _further_rows(model, X, vectors)
        _require_roles(before, data.vectors)
        groups = replace(groups_of(before), names=tuple(before["group"].values.tolist()))
        groups = replace(groups, by_size=np.isclose(groups.weights**2, groups.sizes))
        with model._refitted(data) as rows:
            rows = replace(rows, feature_names=schema.feature_names)
            rarest = rows.n_rows
            if family.counts_events or family.classifies:
                rarest = int(rows.only_vectors().sum(count_rarest, family))
            if not rarest:
                lack = "a class" if family.classifies else "any event or any outcome above 0"
                raise InputError(
                    f"These rows lack {lack}, so they cannot be a shard. Wait for more rows."
                )
            outputs = before["output"].values.tolist() if family.shape else None
            response = Response(
                rows, family, rarest, None, outputs, schema.encoding, groups, shard_names
            )
            monotone = schema.encoding.monotone_names if schema.encoding else ()
            solver_groups, settings = groups_for_solver(
                model.get_params(deep=False), groups, Design(rows, schema, monotone=monotone),
                response, model._settings(),
            )  # fmt: skip
            sites, labels = ("fewest", None) if rows.shard is None else sites_of(response)
            options = replace(model._options(sites), checkpoint=None)
            outcome = fit_in_shards(rows, solver_groups, settings, options, rarest, earlier)
            later = outcome.ballots[len(earlier) :]
            names = _names(before["shard"].values.tolist(), labels, len(later))
            order = sorted(range(len(names)), key=names.__getitem__)
            result = model._labelled(
                _in_order(outcome, order), response, solver_groups, sorted(names)
            )
            result = _with_baseline(model, result, response)
    batches = before.get("shard_batch", xr.zeros_like(before["shard_rows"])).values
    doubts = list(_warnings_of_repeats(earlier, batches, later))
    result["shard_batch"] = "shard", np.append(batches, [batches.max() + 1] * len(later))[order]
    result.attrs.pop("separated")
    result.attrs |= penalty_attributes(settings) | {
        k: before.attrs[k] for k in _ROLES if k in before.attrs
    }
    result.attrs["update"] = _changes(before, result, names[len(earlier) :], later, new_levels)
    for message in doubts:
        warnings.warn(message, DataWarning, stacklevel=3)
    for message in result.attrs["warnings"]:
        warnings.warn(message, FitWarning, stacklevel=3)
    result.attrs["warnings"] += doubts
    schema = replace(
        schema, ranges=None, spreads_over_norms=None, fitted_on=date.today().isoformat()
    )
    new_model = clone(model)
    new_model._adopt(result, schema, getattr(model, "classes_", None))
    return new_model


def _further_rows(
    model: _DivideAndConquer, X: Any, vectors: dict[str, Any]
) -> tuple[Rows, dict[str, float]]:
    """Read the rows of an update, and find each factor's share of rows at new levels.

    Under ``missing="indicate"`` a missing value must say nothing of its column. Where the terms
    have no indicator for it, it gets the training rows' average features.
    """
    encoding, means, reader = model.encoding_, model.result_["feature_mean"].values, copy(model)
    if encoding is None:
        return model._read(X, model._strata(), **vectors), {}
    if encoding.spec.missing == "indicate":
        averages = {
            bases[0]: means[span]
            for bases, span in encoding.term_features
            if len(bases) == 1 and bases[0].column not in encoding.indicated
        }
        reader.encoding_ = encoding.for_new_rows(averages=averages)
    data = reader._read(X, model._strata(), **vectors)
    return with_shares_at_unknown_levels(data, encoding, means)


def _require_roles(before: xr.Dataset, present: Any) -> None:
    """Shards with and without an offset or a time of entry would estimate different things."""
    for role in ("offset", "exposure", "entry"):
        if before.attrs.get(role) and role not in present:
            raise InputError(
                f"The model was fitted with an {role}, so it needs that of these rows."
            )


def _names(earlier: list[Any], labels: list[Any] | None, count: int) -> list[Any]:
    """The names of the earlier shards and then of ``count`` more, which may have ``labels``.

    Shards without labels are numbered on. A label that is taken gets a number, as in "Ayr (2)".
    """
    are_numbers = not any(isinstance(name, str) for name in [*earlier, *(labels or ())])
    if labels is None:
        first = int(max(earlier)) + 1 if are_numbers else len(earlier) + 1
        labels = [k if are_numbers else f"shard {k}" for k in range(first, first + count)]
    if are_numbers and not {*earlier} & {*labels}:
        return earlier + labels
    names = [*map(str, earlier)]
    for label in labels:
        name, copies = str(label), 1
        while name in names:
            name = f"{label} ({(copies := copies + 1)})"
        names.append(name)
    return names


def _in_order(outcome: Outcome, order: Sequence[int]) -> Outcome:
    def ordered(values: Any) -> Any:
        return values and [values[number] for number in order]

    estimate = replace(outcome.estimate, refits=ordered(outcome.estimate.refits))
    return replace(
        outcome, ballots=ordered(outcome.ballots), voters=ordered(outcome.voters), estimate=estimate
    )


def _with_baseline(model: _DivideAndConquer, result: xr.Dataset, response: Response) -> xr.Dataset:
    """Give a Cox model its baseline hazard. The summaries hold no risk sets to renew it from.

    An earlier stratum keeps the hazard of its mean row, and a new one gets that of the new rows.
    """
    before, coef = model.result_, result["coef"].values
    if "baseline_time" not in before:
        return result
    names = ["baseline_stratum", "baseline_time", "baseline_log_hazard"]
    means = result["feature_mean"].values
    new = model._with_baseline(xr.Dataset(), response.data, response.family, coef, means)
    is_new = ~np.isin(new["baseline_stratum"].values, before["stratum"].values)
    kept = before[names].copy(deep=True)
    kept["baseline_log_hazard"] += (before["coef"].values - coef) @ before["feature_mean"].values
    joined = xr.concat([kept, new[names].isel(event_time=is_new)], "event_time").sortby(names[:2])
    return result.assign(joined).assign(stratum=np.union1d(before["stratum"], new["stratum"]))


def _warnings_of_repeats(
    earlier: list[Ballot], batches: np.ndarray, later: list[Ballot]
) -> Iterator[str]:
    """Warn if a new shard, or all of them, match an earlier shard or an earlier call's rows."""

    def are_alike(one: Moments, other: Moments) -> bool:
        distance = np.abs(one.mean - other.mean)
        tolerance = 1e-9 * one.spread + 1e-13 * np.abs(one.mean)
        return one.count == other.count and bool((distance <= tolerance).all())

    seen = [ballot.moments for ballot in earlier]
    for batch in np.unique(batches):
        seen.append(pooled_moments([earlier[k] for k in np.flatnonzero(batches == batch)]))
    added = [*(ballot.moments for ballot in later), pooled_moments(later)]
    if any(are_alike(one, other) for one in added for other in seen):
        yield (
            "Some of these rows are in the model already, to judge by their number and means. "
            "They now vote and count twice."
        )


def _changes(
    before: xr.Dataset,
    after: xr.Dataset,
    names: list[Any],
    later: list[Ballot],
    new_levels: dict[str, float],
) -> dict[str, Any]:
    """What an update added, which groups came and went, and which coefficient moved most."""
    was, now, groups = before["selected"].values, after["selected"].values, after["group"].values
    old, new = np.atleast_2d(before["coef"].values), np.atleast_2d(after["coef"].values)
    moves = np.abs(new - old) * after["feature_scale"].values
    output, feature = np.unravel_index(moves.argmax(), moves.shape)
    return {
        "shards": names,
        "n_rows": pooled_moments(later).count,
        "added": [*map(str, groups[now & ~was])],
        "dropped": [*map(str, groups[was & ~now])],
        "largest_move": {
            "feature": str(after["feature"].values[feature]),
            "from": float(old[output, feature]),
            "to": float(new[output, feature]),
        },
        "new_levels": new_levels,
    }
