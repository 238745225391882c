"""The experiments on simulated data, where the truth is known."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core.groups import Groups, make_groups
from ...datasets import Simulation, simulate
from ...estimators import DCGroupLasso, GroupLasso
from ...methods.vote import count_votes
from .spec import Cubic, SampleComplexity, Simulated
from .trials import ALL_ROWS, REFINED, VOTE, VOTE_IN_GROUPS, Cell, Measures, describe, timed


def simulated_cells(spec: Simulated) -> list[Cell]:
    """List the cells run by run, so that an unfinished experiment has something of every size."""
    cubic = isinstance(spec, Cubic)
    scenarios = spec.scenarios if isinstance(spec, Cubic) else ("overlap",)
    scaling = spec.scaling if isinstance(spec, Cubic) else "rms"
    varied = "shard_rows" if isinstance(spec, SampleComplexity) else "shards"
    dimensions = ["scenario", varied, "seed"] if cubic else [varied, "seed"]
    cells = []
    for run in range(max(spec.runs_by_size)):
        for scenario in scenarios:
            for (shards, rows), runs in zip(spec.sizes, spec.runs_by_size, strict=True):
                settings: dict[str, Any] = {
                    "scenario": scenario, "shards": shards, "shard_rows": rows,
                    "seed": spec.seed + run, "scaling": scaling,
                }  # fmt: skip
                place = {name: settings[name] for name in dimensions}
                if run < runs:
                    cells.append(Cell(place, settings, partial(_measure, **settings)))
    return cells


def _measure(
    scenario: int | str, shards: int, shard_rows: int, seed: int, scaling: str
) -> Measures:
    """Simulate one data set, fit it by each algorithm, and return their measures."""
    truth = simulate(scenario, shards * shard_rows, seed=seed, scaling=scaling)
    groups = make_groups(truth.groups, len(truth.coef))

    def fit(model: Any) -> dict[str, float]:
        with timed() as times:
            model.fit(truth.X, truth.y)
        return times | describe(model) | compare(model.coef_, model.support_, truth, groups)

    sharded = partial(DCGroupLasso, truth.groups, n_shards=shards, random_state=seed)
    whole, voter = GroupLasso(truth.groups), sharded()
    measures = {ALL_ROWS: fit(whole), VOTE: fit(voter)}
    if groups.overlap:
        along = (whole.result_["path_coef"].values != 0) == (truth.coef != 0)
        measures[ALL_ROWS]["exact_on_path"] = float(along.all(axis=1).any())
        result, rule = voter.result_, "select-in-groups"
        # The ballots are the same under both votes. Where the winners are too, so is the fit.
        same = np.array_equal(_winners(result["votes"], groups, rule), voter.support_)
        other = dict(measures[VOTE]) if same else fit(sharded(overlap_vote=rule))
        measures[VOTE_IN_GROUPS] = other
        unpruned = result["path_norm"].rename(path_shard="shard")[:, result["shard_step"]] > 0
        for algorithm, overlap_vote in [(VOTE, voter.overlap_vote), (VOTE_IN_GROUPS, rule)]:
            support = _winners(unpruned, groups, overlap_vote)
            measures[algorithm]["exact_unpruned"] = float(np.array_equal(support, truth.coef != 0))
    return measures | {REFINED: fit(sharded(refine=True))}


def _winners(votes: xr.DataArray, groups: Groups, overlap_vote: str) -> np.ndarray:
    """Return a mask of the features that win a majority of ``votes`` (shards by groups)."""
    return groups.union(count_votes(list(votes.values), groups, 0.5, overlap_vote))


def compare(
    coef: np.ndarray, support: np.ndarray, truth: Simulation, groups: Groups
) -> dict[str, float]:
    """Measure a fit against the truth. A group counts as found when all its columns are."""
    true_support = truth.coef != 0
    found, true = groups.inside(support), groups.inside(true_support)
    hits = float((found & true).sum())
    return {
        "coef_mse": float(np.mean((coef - truth.coef) ** 2)),
        "true_nonzeros": float(true_support.sum()),
        "true_groups": float(true.sum()),
        "true_found": hits,
        "false_found": float((found & ~true).sum()),
        "f1": 2 * hits / float(found.sum() + true.sum()),
        "exact": float(np.array_equal(support, true_support)),
    }
