"""Fits as labelled datasets, and the coefficients that prediction takes from them.

`docs/reference.md` lists the datasets' variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.groups import Groups
from ..core.labels import label_array
from ..errors import InputError
from ..families import FAMILIES_WITH, get_family
from ..families.base import Family
from ..families.cox import BaselineHazard
from ..methods.additive import AdditiveFit
from ..methods.divide_and_conquer import Outcome
from ..methods.exact import Choice
from ..methods.refine import Round
from ..methods.vote import pooled_moments
from ..parallel.rows import Rows
from ..solver.moments import Moments, by_output
from ..solver.settings import SolverSettings
from ..solver.solutions import Path
from ..terms import Encoding
from .ballots import summary_variables
from .response import Response

# The most path norms that a result holds; shards beyond that keep only their criteria.
MAX_PATH_NORMS = 2_000_000

# The spread of a group's contribution is measured on at most this many rows.
_SPREAD_ROWS = 50_000

_Variables = dict[str, tuple[Any, Any]]


def labels(groups: Groups, response: Response) -> dict[str, np.ndarray]:
    """Return the coordinates of a result: ``feature``, ``group`` and any ``output``."""
    names = response.data.feature_names
    features = np.arange(groups.n_features) if names is None else label_array(names)
    outputs = {} if response.outputs is None else {"output": label_array(response.outputs)}
    return {"feature": features, "group": label_array(groups.names)} | outputs


def family_attributes(family: Family) -> dict[str, Any]:
    """Return the attributes that record a result's family and its parameters."""
    return {"family": family.name} | family.parameters


def penalty_attributes(settings: SolverSettings) -> dict[str, Any]:
    """Return the attributes that record a result's penalty and its stopping rule."""
    rule = "duality gap" if settings.penalty == "lasso" else "stationarity"
    return {"penalty": settings.penalty, "stopping_rule": rule}


def family_of(result: xr.Dataset, classifies: bool) -> Family:
    """Rebuild the family that `family_attributes` recorded in a result."""
    options = {name: result.attrs[name] for name in FAMILIES_WITH if name in result.attrs}
    family = get_family(result.attrs["family"], **options)
    family = family.with_outputs(result.sizes.get("output", 1))
    return family if classifies else family.for_means()


def required_baseline(result: xr.Dataset) -> BaselineHazard:
    """The baseline hazard of a Cox model's result, or an `InputError` if it has none."""
    if "baseline_time" not in result:
        raise InputError(
            "The baseline hazard takes the data, so a model from at_alpha has none. Fit one with "
            "that alpha."
        )
    names = "baseline_stratum", "baseline_time", "baseline_log_hazard", "stratum"
    return BaselineHazard(*(result[name].values for name in names))


def _coefficients(family: Family, intercept: Any, coef: np.ndarray, *along: str) -> _Variables:
    dims = (*along, "output") if family.shape else along
    # For a family with no intercept, the solver's intercept only keeps the predictor near zero.
    intercept = intercept if family.has_intercept else np.zeros_like(intercept)
    return {
        "coef": ((*dims, "feature"), by_output(coef, family.shape)),
        "intercept": (dims, intercept),
    }


def _norms(groups: Groups, moments: Moments, coef: np.ndarray) -> np.ndarray:
    """Return each group's norm of the standardised coefficients, along the last axis."""
    by_column = coef.reshape(*coef.shape[:-1], moments.n_columns, -1)
    sizes = np.linalg.norm(by_column, axis=-1) * moments.spread[: moments.n_columns]
    return groups.column_norms(sizes)


def _model(
    groups: Groups,
    family: Family,
    moments: Moments,
    selected: np.ndarray,
    intercept: Any,
    coef: np.ndarray,
) -> _Variables:
    """Return the variables that describe the chosen model, for either method."""
    return _coefficients(family, intercept, coef) | {
        "support": ("feature", groups.union(selected)),
        "feature_mean": ("feature", moments.mean[: moments.n_columns]),
        "feature_scale": ("feature", moments.spread[: moments.n_columns]),
        "response_mean": ((), moments.y_mean[0]),
        "selected": ("group", selected),
        "group_size": ("group", groups.sizes),
        "group_weight": ("group", groups.weights),
        "group_norm": ("group", _norms(groups, moments, coef) * selected),
        "member_group": ("member", np.repeat(np.arange(len(groups)), groups.sizes)),
        "member_feature": ("member", groups.columns),
    }


def path_variables(path: Path, groups: Groups) -> _Variables:
    """Return a path's coefficients, norms, gaps and losses, as variables along ``alpha``."""
    intercept, coef = path.on_user_scale()
    norms = path.groups.norms(path.latent)
    if path.groups.nested:  # A main effect has parts in its interactions too.
        norms = _norms(groups, path.loss.moments, coef)
    gaps = {"dual_gap": ("alpha", path.gap)}
    if not path.penalty.is_convex:
        gaps = {
            "dual_gap": ("alpha", path.gap * np.nan),
            "stationarity": ("alpha", path.stationarity),
        }
    return _coefficients(path.loss.family, intercept, coef, "alpha") | {
        "norm": (("alpha", "group"), norms),
        **gaps,
        "loss": ("alpha", path.losses),
        "df": ("alpha", path.df),
        "converged": ("alpha", path.converged),
    }


def exact_result(choice: Choice, response: Response, alphas: np.ndarray) -> xr.Dataset:
    """Return the ``result_`` of a fit on all rows. ``alphas`` label the points of its path."""
    groups = response.groups
    if alphas[0] > 0:
        groups = replace(groups, weights=choice.path.groups.weights)
    step = choice.step
    along = path_variables(choice.path, groups)
    selected = (along["norm"][1][step] > 0) | groups.unpenalised
    loss = choice.path.loss
    variables = _model(groups, loss.family, loss.moments, selected, *choice.model)
    for name, variable in along.items():
        variables[f"path_{name}" if name in ("coef", "intercept", "norm") else name] = variable
    if choice.scores is not None and choice.scores.ndim == 1:
        variables["criterion"] = ("alpha", choice.scores)
    elif choice.scores is not None:
        variables["cv_loss"] = (("fold", "alpha"), choice.scores)
    return xr.Dataset(variables, labels(groups, response) | {"alpha": alphas})


def dc_result(
    outcome: Outcome, response: Response, convex: bool, names: Sequence[Any] | None
) -> xr.Dataset:
    """Return the ``result_`` of a divide-and-conquer fit.

    ``convex`` says whether the shards' gaps are duality gaps, or else breaches of stationarity.
    ``names`` are those of the shards, if they have any.
    """
    groups = response.groups
    ballots, estimate, family = outcome.ballots, outcome.estimate, response.family
    votes = np.array([ballot.groups for ballot in ballots])
    n_steps = max(len(ballot.alphas) for ballot in ballots)

    def by_step(field: str) -> tuple[Any, np.ndarray]:
        padded = np.full((len(ballots), n_steps), np.nan)
        for row, ballot in zip(padded, ballots, strict=True):
            row[: len(ballot.alphas)] = getattr(ballot, field)
        return ("shard", "step"), padded

    shown = ballots[: max(MAX_PATH_NORMS // (n_steps * len(groups)), 1)]
    norms = np.zeros((len(shown), n_steps, len(groups)), dtype=np.float32)
    for shard_norms, ballot in zip(norms, shown, strict=True):
        shard_norms[: len(ballot.alphas), ballot.entered] = ballot.norms
        shard_norms[len(ballot.alphas) :] = np.nan

    variables = _model(groups, family, pooled_moments(ballots), estimate.selected, *outcome.model)
    variables |= {
        "votes": (("shard", "group"), votes),
        "vote_count": ("group", votes.sum(axis=0)),
        "voted": ("group", outcome.voted),
        "missed": ("group", np.isin(np.arange(len(groups)), outcome.diagnostics.missed)),
        "shard_rows": ("shard", [ballot.moments.count for ballot in ballots]),
        "shard_step": ("shard", [ballot.step for ballot in ballots]),
        "shard_alpha": ("shard", [ballot.alphas[ballot.step] for ballot in ballots]),
        "converged": ("shard", [ballot.converged for ballot in ballots]),
        "alphas": by_step("alphas"),
        "criterion": by_step("scores"),
        "df": by_step("df"),
        "dual_gap" if convex else "stationarity": by_step("gaps"),
        "path_norm": (("path_shard", "step", "group"), norms),
    }
    variables |= summary_variables(ballots)
    if outcome.voters is not None:
        variables["can_vote"] = ("shard", "group"), np.array(outcome.voters)
    if names is not None:
        variables["shard"] = "shard", label_array(names)
    if estimate.refits:
        coef = np.zeros((len(ballots), len(estimate.coef)))
        support = np.repeat(groups.union(estimate.selected), family.n_outputs)
        coef[:, support] = [refit.coef for refit in estimate.refits]
        variables["shard_coef"] = _coefficients(family, 0.0, coef, "shard")["coef"]
    if estimate.rounds:
        variables |= _rounds(estimate.rounds)
    if choice := estimate.choice:
        variables |= {
            "cv_loss": (("fold", "alpha"), choice.scores),
            "alpha": ("alpha", choice.path.alphas),
        }
    return xr.Dataset(variables, labels(groups, response))


def additive_result(fit: AdditiveFit, encoding: Encoding, response: Response) -> xr.Dataset:
    """Return the ``result_`` of an additive model, with a feature for each cell of its tables."""
    family, tables = response.family, fit.tables
    by_output = ("output",) if family.shape else ()

    def end_to_end(arrays: list[np.ndarray]) -> np.ndarray:
        joined = np.hstack([array.reshape(family.n_outputs, -1) for array in arrays])
        return joined.reshape(*family.shape, -1)

    coef = end_to_end([table.values for table in tables])
    shares = np.concatenate([table.weights.ravel() / table.weights.sum() for table in tables])
    scale = np.sqrt(shares * (1 - shares).clip(0))
    sizes = np.array([table.weights.size for table in tables])
    selected = np.array([table.is_selected for table in tables])
    member_group = np.repeat(np.arange(len(tables)), sizes)
    squares = (np.atleast_2d(coef) ** 2).sum(axis=0) * scale**2
    intercept = fit.intercept if family.has_intercept else np.zeros(1)
    variables = {
        "coef": ((*by_output, "feature"), coef),
        "coef_error": ((*by_output, "feature"), end_to_end([table.errors for table in tables])),
        "intercept": (by_output, intercept.reshape(family.shape)),
        "support": ("feature", selected[member_group]),
        "feature_mean": ("feature", shares),
        "feature_scale": ("feature", scale),
        "feature_rows": ("feature", np.concatenate([table.n_rows.ravel() for table in tables])),
        "response_mean": ((), fit.response_mean),
        "selected": ("group", selected),
        "group_size": ("group", sizes),
        "group_weight": (
            "group",
            [float(name not in encoding.always_kept) for name in encoding.groups],
        ),
        "group_norm": ("group", np.sqrt(np.bincount(member_group, squares))),
        "gain": ("group", [max(table.gain, 0.0) for table in tables]),
        "df": ("group", [table.df for table in tables]),
        "member_group": ("member", member_group),
        "member_feature": ("member", np.arange(len(shares))),
    }
    coords = {"feature": label_array(encoding.feature_names), "group": label_array(encoding.groups)}
    coords |= {name: label_array(response.outputs or ()) for name in by_output}
    attrs = {
        "method": "gam",
        "family": family.name,
        **dict(fit.parameters),
        "n_rows": response.data.n_rows,
        "criterion": "marginal likelihood",
        "dispersion": float(fit.dispersion),
        "deviance": float(fit.deviance),
        "null_deviance": float(fit.null_deviance),
        "passes": fit.n_passes,
        "sweeps": fit.n_steps,
        "converged": fit.has_converged,
    }
    return xr.Dataset(variables, coords, attrs)


def spreads_over_norms(result: xr.Dataset, data: Rows) -> list[float] | None:
    """For each group, the standard deviation of what it adds to the predictor, over its norm.

    That is 1 unless the group's columns are correlated. It is None if it would take a pass.
    """
    if not data.in_memory:
        return None
    rows = slice(None, None, -(-data.n_rows // _SPREAD_ROWS))
    X = data.X if rows.step == 1 else data.X[np.arange(data.n_rows)[rows]]
    weights = None if data.weight is None else data.weight[rows]
    groups, norms = groups_of(result), result["group_norm"].values
    coef, ratios = np.atleast_2d(result["coef"].values), np.ones(len(norms))
    for group in np.flatnonzero((groups.sizes > 1) & (norms > 0)).tolist():
        added = X.select(groups[group]) @ coef[:, groups[group]].T
        added -= np.average(added, axis=0, weights=weights)
        ratios[group] = np.sqrt(np.average(added**2, axis=0, weights=weights).sum()) / norms[group]
    return ratios.tolist()


def _rounds(rounds: list[Round]) -> _Variables:
    """Return the variables that record what each round of refinement added and dropped."""
    after = np.array([round_.selected for round_ in rounds])
    before = np.vstack([after[:1], after[:-1]])
    return {
        "round_selected": (("round", "group"), after),
        "round_added": (("round", "group"), after & ~before),
        "round_dropped": (("round", "group"), before & ~after),
        "round_score": ("round", [round_.score for round_ in rounds]),
        "round_passes": ("round", [round_.passes for round_ in rounds]),
    }


def with_coefficients(result: xr.Dataset, coef: np.ndarray, intercept: Any) -> xr.Dataset:
    """Return a result with the user's edited coefficients, or the same object if none changed."""
    if np.array_equal(coef, result["coef"]) and np.array_equal(intercept, result["intercept"]):
        return result
    groups = groups_of(result)
    is_new = np.atleast_2d(coef).any(axis=0) & ~result["support"].values
    selected = result["selected"].values | (groups.column_norms(1.0 * is_new) > 0)
    return _with_model(result, groups, selected, coef, intercept)


def groups_of(result: xr.Dataset) -> Groups:
    starts = np.append(0, np.cumsum(result["group_size"].values))
    members, weights = result["member_feature"].values, result["group_weight"].values
    return Groups((), members, starts, weights, result.sizes["feature"])


def _with_model(
    result: xr.Dataset, groups: Groups, selected: np.ndarray, coef: np.ndarray, intercept: Any
) -> xr.Dataset:
    sizes = np.linalg.norm(np.atleast_2d(coef), axis=0) * result["feature_scale"].values
    changed = {
        "coef": coef,
        "intercept": intercept,
        "selected": selected,
        "support": groups.union(selected),
        "group_norm": groups.column_norms(sizes) * selected,
    }
    return result.assign({name: (result[name].dims, new) for name, new in changed.items()})


def at_step(result: xr.Dataset, step: int) -> xr.Dataset:
    """Return an exact fit's result with the model at position ``step`` of its path."""
    point = result.isel(alpha=step)
    groups = groups_of(result)
    selected = (point["path_norm"].values > 0) | groups.unpenalised
    result = result.drop_dims(["event_time", "stratum"], errors="ignore").copy(deep=True)
    coef, intercept = point["path_coef"].values, point["path_intercept"].values
    result = _with_model(result, groups, selected, coef, intercept)
    result.attrs.pop("adjustments", None)  # The path is that of the fit.
    return result.assign_attrs(alpha=float(point["alpha"]), criterion="none")
