"""Small versions of the figures in docs/paper.md, and of what the refinement rests on."""

import numpy as np
import pytest
from sklearn.metrics import matthews_corrcoef

from dcglasso_dask import DCGroupLasso, DCLogisticGroupLasso
from dcglasso_dask.cli.experiments.splice_sites import best_threshold
from dcglasso_dask.core.groups import make_groups
from dcglasso_dask.datasets import simulate
from dcglasso_dask.datasets.memset import MEMSET_SPEC, read_memset, split_memset
from dcglasso_dask.errors import FitWarning
from dcglasso_dask.families import get_family
from dcglasso_dask.matrices.block import Block
from dcglasso_dask.matrices.dense import Dense
from dcglasso_dask.methods import refine
from dcglasso_dask.solver.losses import local_loss
from dcglasso_dask.solver.settings import SolverSettings


def f1(model, drawn):
    found, true = set(model.selected_groups_), set(drawn.true_groups)
    return 2 * len(found & true) / (len(found) + len(true))


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
def test_the_vote_recovers_scenarios_1_and_2_and_then_does_not_warn():
    scores, false_alarms = [], []
    for seed in range(12):
        drawn = simulate(1 + seed % 2, 5000, seed=seed)
        model = DCGroupLasso(drawn.groups, n_shards=5).fit(drawn.X, drawn.y)
        scores.append(f1(model, drawn))
        if set(drawn.true_groups) <= set(model.selected_groups_):
            false_alarms.append(bool(model.result_["missed"].any()))
    assert np.mean(scores) >= 0.95
    assert len(false_alarms) >= 6
    assert not any(false_alarms)


@pytest.mark.slow
def test_scenario_3_warns_and_refinement_recovers_it():
    drawn = simulate(3, 10_000)
    with pytest.warns(FitWarning, match="left out groups.*refine=True"):
        plain = DCGroupLasso(drawn.groups, n_shards=10).fit(drawn.X, drawn.y).result_
    assert set(plain["group"].values[plain["missed"].values]) <= set(drawn.true_groups)
    refined = DCGroupLasso(drawn.groups, n_shards=10, refine=True).fit(drawn.X, drawn.y)
    assert f1(refined, drawn) >= 0.95
    assert refined.result_["round_passes"].sum() <= 10


@pytest.mark.slow
def test_refined_memset_on_ten_shards(data_dir):
    sites, test = read_memset(data_dir / "memset")
    assert (len(sites), sites["donor"].sum()) == (187_853, 8415)
    assert (len(test), test["donor"].sum()) == (93_925, 4208)
    training, validation = split_memset(sites, 0, training=(5610, 5610), validation=(2805, 59_804))
    model = DCLogisticGroupLasso(n_shards=10, refine=True, terms=MEMSET_SPEC.terms)
    model.fit(training, "donor")
    cut, _ = best_threshold(model.decision_function(validation), validation["donor"].to_numpy())
    assert matthews_corrcoef(test["donor"], model.decision_function(test) > cut) > 0.64


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_pruning_drops_false_groups_that_cover_each_other_but_adds_none(family):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 12))
    signal = X[:, [0, 1, 2, 3, 10, 11]].sum(axis=1) / 2 + rng.logistic(size=2000)
    y = signal if family == "gaussian" else (signal > 0).astype(float)
    groups = make_groups({first: range(first, first + 4) for first in range(0, 10, 2)}, 12)
    loss = local_loss(Block(Dense(X), y), SolverSettings(family=get_family(family)))
    kept = refine.prune(loss, groups, np.array([True, True, True, True, False]))
    assert kept.tolist() == [True, False, False, False, False]


def test_a_step_that_the_likelihood_does_not_bear_out_is_retried_smaller(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 8))
    y = (X.sum(axis=1) / 2 + rng.logistic(size=1000) > 0).astype(float)
    real = refine.refit

    def poor_when_wide(loss, columns, start=None):
        fit = real(loss, columns, start)
        return fit if len(columns) < 8 else type(fit)(**vars(fit) | {"loss": 10.0})

    monkeypatch.setattr(refine, "refit", poor_when_wide)
    loss = local_loss(Block(Dense(X), y), SolverSettings(family=get_family("binomial")))
    _, rounds = refine.refine(loss, make_groups(None, 8), np.zeros(8, dtype=bool))
    assert 4 <= rounds[-1].selected.sum() < 8
    assert (np.diff([one.score for one in rounds]) <= 0).all()


@pytest.mark.parametrize("strength", [0.5, 3, 100])
def test_logistic_refinement_charges_for_the_rows_whose_class_is_in_doubt(strength):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 1))
    y = strength * X[:, 0] + rng.logistic(size=2000) > 0
    model = DCLogisticGroupLasso(n_shards=1, refine=True).fit(X, y)
    p = model.predict_proba(X)[:, 1]
    deviance = -2 * np.log(np.where(y, p, 1 - p)).sum()
    rows = max((4 * p * (1 - p)).sum(), 2000**0.75)
    assert model.result_["round_score"][-1] == pytest.approx(deviance + np.log(rows), abs=1e-3)
