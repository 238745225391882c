import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import dcglasso_dask as dc
from benchmarks.studies import discovery_trial, outcome
from dcglasso_dask.errors import InputError

GROUPS = np.arange(12) // 2


def correlated(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 12)) + rng.normal(size=(n, 1)) + 3
    return rng, X, 0.4 * (X[:, 0] - X[:, 2])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "cox"])
def test_statistics_are_near_those_of_likelihood_ratios(family):
    rng, X, eta = correlated()
    draws = {
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(4, np.exp(eta)),
    }
    y = draws[family]() if family in draws else 1.0 * outcome(family, eta, rng)
    kinds = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
    kinds["gamma"] = sm.families.Gamma(sm.families.links.Log())

    def deviance(groups):
        columns = X[:, np.isin(GROUPS, groups)]
        if family == "cox":
            fit = sm.PHReg(y[:, 0], columns, y[:, 1]).fit()
            return -2 * fit.llf
        fit = sm.GLM(y, sm.add_constant(columns), kinds.get(family)).fit()
        return fit.deviance * (4 if family == "gamma" else 1)

    model = dc.CoxGroupLasso(GROUPS) if family == "cox" else dc.GLMGroupLasso(GROUPS, family=family)
    found, given = model.fit(X, y).discoveries(X, y), set(model.selected_groups_)
    expected = [deviance([*given - {g}]) - deviance([*given | {g}]) for g in range(6)]
    assert_allclose(found.statistic, expected, rtol=0.25, atol=0.3)
    assert found.df.tolist() == [2] * 6
    assert found.discovered[:2].all()
    assert_allclose(found.q_value, multipletests(found.p_value, method="fdr_bh")[1])


@pytest.mark.parametrize("kind", ["classes", "responses"])
def test_several_outputs(kind):
    rng, X, eta = correlated()
    if kind == "classes":
        y, df = np.argmax(np.outer(eta, [1, 0, -1]) + rng.gumbel(size=(len(X), 3)), axis=1), 4
    else:  # The noise is shared, and the scales differ.
        noise = rng.normal(size=(len(X), 3)) + 2 * rng.normal(size=(len(X), 1))
        y, df = (np.outer(eta, [1, 0, -1]) + noise) * [1, 1e4, 1e-3], 6
    model = (dc.LogisticGroupLasso if kind == "classes" else dc.GroupLasso)(GROUPS).fit(X, y)
    found = model.discoveries(X, y, fdr=0.01)
    assert found.df.tolist() == [df] * 6
    assert found.discovered.tolist() == [True, True, False, False, False, False]


def test_repeated_rows_of_a_unit_buy_no_evidence(monkeypatch):
    monkeypatch.setattr("dcglasso_dask.matrices.base.TILE_BYTES", 0)  # Units span slices of rows.
    rng, X, eta = correlated(300)
    y, unit = outcome("gaussian", eta, rng), np.tile(np.arange(300), 7)
    model = dc.GroupLasso(GROUPS, alpha=0.15).fit(X, y)
    once, repeated = model.discoveries(X, y), model.discoveries(X[unit], y[unit], unit=unit)
    assert_allclose(repeated.statistic, once.statistic, rtol=0.3, atol=0.7)


@pytest.mark.parametrize("family", ["gaussian", "cox"])
def test_chunks_on_a_cluster_change_nothing(family, client, monkeypatch):
    rng, X, eta = correlated(600)
    y, unit = outcome(family, eta, rng), rng.integers(150, size=600)
    model = (dc.CoxGroupLasso if family == "cox" else dc.GroupLasso)(GROUPS).fit(X, y)
    expected = model.discoveries(X, y, unit=unit)
    monkeypatch.setattr("dcglasso_dask.methods.discoveries._COPIES", 1e12)  # A pass for each group.
    found = model.discoveries(da.from_array(X, (250, -1)), y, unit=unit)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_overlapping_groups_are_tested_on_what_they_add():
    rng, X, _ = correlated()
    y = X[:, :4].sum(axis=1) + rng.normal(size=len(X))
    groups = {"true": [0, 1, 2, 3], "neighbour": [2, 3, 4, 5], "inside": [1], "far": range(6, 12)}
    model = dc.GroupLasso(groups, penalty="mcp", group_weights={"inside": 9}).fit(X, y)
    found = model.discoveries(sparse.csr_array(X), y)
    assert found.df.to_dict() == {"true": 4, "neighbour": 2, "inside": 0, "far": 6}
    assert found.index[found.discovered].tolist() == ["true"]
    assert np.isnan(found.q_value["inside"])


def test_a_table_and_no_selected_group(shops):
    shuffled = shops.assign(sales=shops.sales.sample(frac=1, random_state=0).to_numpy())
    found = dc.GroupLasso(alpha=99).fit(shuffled, "sales").discoveries(shuffled)
    assert found.df.to_dict() == {"size": 1, "noise": 1, "town": 2}
    assert not found.discovered.any()
    with pytest.raises(InputError, match="fdr must be between 0 and 1"):
        dc.GroupLasso().fit(shops, "sales").discoveries(shops, fdr=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "least_power"),
    [({}, 0.75), ({"correlation": 0.7}, 0.45), ({"shape": (500, 1000), "strength": 6}, 0.8)],
)
def test_the_false_discovery_rate_holds(case, least_power):
    false, power = np.mean([discovery_trial(1000 + seed, **case) for seed in range(25)], axis=0)
    assert false < 0.16
    assert power > least_power
