"""Fits as labelled datasets. `docs/reference.md` lists the variables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..groups import Groups
from ..labels import label_array
from ..methods.divide_and_conquer import Outcome
from ..methods.exact import Choice
from ..methods.refine import Round
from ..solver.moments import Moments
from ..solver.solutions import Path

# The most path norms that a result holds; shards beyond that keep only their criteria.
MAX_PATH_NORMS = 2_000_000

_Variables = dict[str, tuple[Any, Any]]


def labels(groups: Groups, names: Sequence[Hashable] | None) -> dict[str, np.ndarray]:
    features = np.arange(groups.n_features) if names is None else label_array(names)
    return {"feature": features, "group": label_array(groups.names)}


def _model(
    groups: Groups, moments: Moments, selected: np.ndarray, intercept: float, coef: np.ndarray
) -> _Variables:
    scale = moments.spread[:-1]
    return {
        "coef": ("feature", coef),
        "intercept": ((), intercept),
        "support": ("feature", groups.union(selected)),
        "feature_mean": ("feature", moments.mean[:-1]),
        "feature_scale": ("feature", scale),
        "selected": ("group", selected),
        "group_size": ("group", groups.sizes),
        "group_weight": ("group", groups.weights),
        "group_norm": ("group", groups.column_norms(coef * scale) * selected),
        "member_group": ("member", np.repeat(np.arange(len(groups)), groups.sizes)),
        "member_feature": ("member", groups.columns),
    }


def path_variables(path: Path) -> _Variables:
    intercept, coef = path.on_user_scale()
    return {
        "coef": (("alpha", "feature"), coef),
        "intercept": ("alpha", intercept),
        "norm": (("alpha", "group"), path.groups.norms(path.latent)),
        "dual_gap": ("alpha", path.gap),
        "loss": ("alpha", path.losses),
        "df": ("alpha", path.df),
        "converged": ("alpha", path.converged),
    }


def exact_result(
    choice: Choice, groups: Groups, names: Sequence[Hashable] | None, alphas: np.ndarray
) -> xr.Dataset:
    step, along = choice.step, path_variables(choice.path)
    selected = (along["norm"][1][step] > 0) | groups.unpenalised
    intercept, coef = along["intercept"][1][step], along["coef"][1][step]
    variables = _model(groups, choice.path.loss.moments, selected, intercept, coef)
    for name, variable in along.items():
        variables[f"path_{name}" if name in ("coef", "intercept", "norm") else name] = variable
    if choice.scores is not None and choice.scores.ndim == 1:
        variables["criterion"] = ("alpha", choice.scores)
    elif choice.scores is not None:
        variables["cv_loss"] = (("fold", "alpha"), choice.scores)
    return xr.Dataset(variables, labels(groups, names) | {"alpha": alphas})


def dc_result(outcome: Outcome, groups: Groups, names: Sequence[Hashable] | None) -> xr.Dataset:
    ballots, estimate = outcome.ballots, outcome.estimate
    moments = sum((ballot.moments for ballot in ballots[1:]), start=ballots[0].moments)
    votes = np.array([ballot.groups for ballot in ballots])
    n_steps = max(len(ballot.alphas) for ballot in ballots)

    def by_step(field: str) -> tuple[Any, np.ndarray]:
        padded = np.full((len(ballots), n_steps), np.nan)
        for row, ballot in zip(padded, ballots, strict=True):
            row[: len(ballot.alphas)] = getattr(ballot, field)
        return ("shard", "step"), padded

    shown = ballots[: max(MAX_PATH_NORMS // (n_steps * len(groups)), 1)]
    norms = np.zeros((len(shown), n_steps, len(groups)), dtype=np.float32)
    for own, ballot in zip(norms, shown, strict=True):
        own[: len(ballot.alphas), ballot.entered] = ballot.norms
        own[len(ballot.alphas) :] = np.nan

    variables = _model(groups, moments, estimate.selected, estimate.intercept, estimate.coef) | {
        "votes": (("shard", "group"), votes),
        "vote_count": ("group", votes.sum(axis=0)),
        "voted": ("group", outcome.voted),
        "missed": ("group", np.isin(np.arange(len(groups)), outcome.review.missed)),
        "shard_rows": ("shard", [ballot.moments.count for ballot in ballots]),
        "shard_step": ("shard", [ballot.step for ballot in ballots]),
        "shard_alpha": ("shard", [ballot.alphas[ballot.step] for ballot in ballots]),
        "converged": ("shard", [ballot.converged for ballot in ballots]),
        "alphas": by_step("alphas"),
        "criterion": by_step("scores"),
        "df": by_step("df"),
        "dual_gap": by_step("gaps"),
        "path_norm": (("path_shard", "step", "group"), norms),
    }
    if estimate.refits:
        coef = np.zeros((len(ballots), groups.n_features))
        coef[:, groups.union(estimate.selected)] = [refit.coef for refit in estimate.refits]
        variables["shard_coef"] = (("shard", "feature"), coef)
    if estimate.rounds:
        variables |= _rounds(estimate.rounds)
    return xr.Dataset(variables, labels(groups, names))


def _rounds(rounds: list[Round]) -> _Variables:
    after = np.array([one.selected for one in rounds])
    before = np.vstack([after[:1], after[:-1]])
    return {
        "round_selected": (("round", "group"), after),
        "round_added": (("round", "group"), after & ~before),
        "round_dropped": (("round", "group"), before & ~after),
        "round_score": ("round", [one.score for one in rounds]),
        "round_passes": ("round", [one.passes for one in rounds]),
    }
