"""Scores, paths, splits and votes that would mislead."""

import json
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import LSQUnivariateSpline
from sklearn.metrics import r2_score

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    group_lasso_path,
    load_model,
)
from dcglasso_dask.errors import FitWarning
from dcglasso_dask.methods import divide_and_conquer
from dcglasso_dask.parallel.cluster import Resources
from tests.oracles import optimality_violation, parameters, problem


def run(dcglasso, tables, out="run"):
    Path("p.toml").write_text(f'format = 1\n[data]\npath = "t.csv"\ntarget = "y"\n{tables}')
    dcglasso(f"run p.toml --out {out}")
    return pd.read_csv(f"{out}/predictions.csv")


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (70, -1))])
def test_the_null_model_of_counts_has_the_offset(wrap, rng):
    X, offset, weight = rng.normal(size=(300, 2)), rng.normal(size=300), rng.integers(1, 4, 300)
    y = rng.poisson(np.exp(offset + 0.3 * X[:, 0]))
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset, freq_weights=weight).fit()
    model = PoissonGroupLasso(alpha=0).fit(X, y, weight, offset)
    expected = 1 - peer.deviance / peer.null_deviance
    assert model.score(wrap(X), y, weight, offset) == pytest.approx(expected)


def test_the_null_model_of_least_squares_has_the_offset(rows, dcglasso, no_page):
    rows.assign(o=2 * rows.a).drop(columns="a").to_csv("t.csv", index=False)
    found = run(dcglasso, 'offset = "o"')
    expected = r2_score(found.observed - 2 * rows.a, found.prediction - 2 * rows.a)
    assert json.loads(Path("run/metrics.json").read_text())["training"]["r2"] == pytest.approx(
        expected
    )
    assert load_model("run/model.zarr").score("t.csv") == pytest.approx(expected)


def test_offsets_that_add_up_to_zero_still_count(rng):
    X, y, offset = rng.normal(size=(200, 2)), np.full(200, 3), np.resize([-1.0, 1.0], 200)
    path = group_lasso_path(X, y, family="poisson", offset=offset, n_alphas=3)
    assert float(path.intercept[0]) == pytest.approx(np.log(3 / np.cosh(1)))


@pytest.mark.parametrize(
    "model", [GroupLasso(), GroupLasso(alpha="cv"), DCGroupLasso(n_shards=3)], ids=repr
)
@pytest.mark.parametrize(("n", "p", "huge"), [(240, 600, 1e3), (900, 10, 1e6)])
def test_a_path_goes_on_while_it_gains_unless_it_was_fixed(model, n, p, huge, rng):
    X = rng.normal(size=(n, p))
    y = huge * X[:, 0] + 5 * X[:, 1] + rng.normal(size=n)
    model.set_params(n_alphas=30, alpha_min_ratio=None)
    assert model.fit(X, y).coef_[1] == pytest.approx(5, abs=0.7)
    with pytest.warns(FitWarning) as caught:
        model.set_params(alpha_min_ratio=0.01).fit(X, y)
    assert any("still fell at the last alpha" in str(warning.message) for warning in caught)


def test_an_extended_path_of_counts_is_optimal(rng):
    X = rng.normal(size=(100, 150))
    y = rng.poisson(np.exp(3 + 2.5 * X[:, 0] + 0.05 * X[:, 1]))
    model = PoissonGroupLasso(n_alphas=20, tol=1e-7).fit(X, y)
    assert model.result_.sizes["alpha"] > 20
    assert model.support_[1]
    point = model.alpha_, model.intercept_, model.coef_
    assert optimality_violation(X, y, np.arange(150), *point, family="poisson") < 1e-3


def test_counts_in_the_millions_reach_the_optimum(rng):
    X = rng.normal(size=(100, 200))
    y = rng.poisson(np.exp(2 + X[:, :3] @ [4, 3, -2]))
    assert y.max() > 1e6
    model = PoissonGroupLasso(alpha=2.0, n_alphas=10).fit(X, y)
    path = group_lasso_path(X, y, family="poisson", alphas=[2.0])
    assert path.alpha.values.tolist() == [2.0]
    for point in [(model.intercept_, model.coef_), (path.intercept.item(), path.coef.values[0])]:
        assert optimality_violation(X, y, np.arange(200), 2.0, *point, family="poisson") < 1e-2


@pytest.mark.parametrize(("n", "far"), [(3000, [-1e6]), (3000, [-999, 1e8]), (40_000, [99_999])])
def test_far_values_cost_a_spline_nothing(n, far, rng, tmp_path):
    x = np.sort(np.r_[far, rng.uniform(0, 10, n)])
    y = np.sin(x) + 0.1 * rng.normal(size=len(x))
    model = GroupLasso(alpha=0, terms=["spline(x, df=8)"]).fit(pd.DataFrame({"x": x}), y)
    model.save(tmp_path / "m.zarr")
    peer = LSQUnivariateSpline(x, y, np.quantile(x, np.arange(1, 6) / 6))
    assert_allclose(
        load_model(tmp_path / "m.zarr").predict(pd.DataFrame({"x": x})), peer(x), atol=0.01
    )


def test_any_holdout_fraction_works():
    from dask_ml.model_selection import train_test_split

    from dcglasso_dask.cli.pipeline.holdout import _at_random
    from dcglasso_dask.cli.pipeline.spec import HoldoutSpec

    for percent in range(1, 100):
        held = _at_random(10_000, HoldoutSpec(fraction=percent / 100)).compute(scheduler="sync")
        assert abs(held.sum() - 100 * percent) <= 1
    before = train_test_split(da.arange(10_000), test_size=0.99, random_state=0, shuffle=True)[1]
    assert np.flatnonzero(held).tolist() == sorted(before.compute())


def test_a_stratified_holdout_has_its_share_of_each_class(rows, dcglasso, no_page):
    rows.assign(y=np.where(np.arange(300) % 15, "no", "yes")).to_csv("t.csv", index=False)
    held = [
        run(dcglasso, f"[holdout]\nfraction = 0.25\nstratify = true\nseed = {seed}", f"run{seed}")
        for seed in range(3)
    ]
    assert all(
        fold_rows.observed.value_counts().to_dict() == {"no": 70, "yes": 5} for fold_rows in held
    )
    assert set(held[0].row) != set(held[1].row)
    rows.to_csv("t.csv", index=False)
    assert "no classifier" in dcglasso.refuses("run p.toml --out other")


def test_few_events_in_a_shard_are_warned_of_and_the_remedy_works(rng):
    X = rng.normal(size=(40_000, 4))
    y = rng.random(40_000) < 1 / (1 + np.exp(7.5 - X.sum(axis=1)))
    model = DCLogisticGroupLasso(n_shards=10, group_weights=0)
    with pytest.warns(FitWarning, match='few events.*combine="pooled"'):
        model.fit(X, y)
    with warnings.catch_warnings(action="error"):
        model.set_params(combine="pooled").fit(X, y)
    assert_allclose(parameters(model), parameters(LogisticGroupLasso(alpha=0).fit(X, y)), atol=1e-5)


@pytest.mark.parametrize(
    ("workers", "n", "shards"),
    [(1, 9000, 5), (2, 9000, 6), (4, 9000, 8), (7, 9000, 7), (2, 3500, 3), (2, 2500, 1)],
)
def test_the_automatic_number_of_shards(workers, n, shards, monkeypatch):
    monkeypatch.setattr(divide_and_conquer, "resources", lambda: Resources(workers, workers, 1e9))
    X, y, labels = problem(n)
    assert DCGroupLasso(labels, n_alphas=10).fit(X, y).n_shards_ == shards


def test_a_group_that_all_rows_do_not_support_is_named():
    X, y, labels = problem(2000)
    y += np.repeat([1, -1], 1000) * (X[:, 15] - X[:, 15].mean())
    with pytest.warns(FitWarning, match="all rows do not support: 5"):
        DCGroupLasso(labels, n_shards=2, shuffle=False).fit(X, y)


@pytest.mark.parametrize("refine", [False, True])
def test_collinear_groups_are_named(refine, rng):
    town = rng.integers(8, size=6000)
    table = pd.DataFrame({"town": town.astype(str), "km": 100.0 * town + rng.normal(size=6000)})
    table["other"] = rng.normal(size=6000)
    y = table.km - 100 * town + table.other + rng.normal(size=6000)
    with pytest.warns(FitWarning, match="collinear.*: 'town', 'km'. Their"):
        DCGroupLasso(group_weights={"km": 0}, refine=refine).fit(table, y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_clean_data_is_free_of_warnings(seed):
    X, y, labels = problem(8000, seed=seed, correlation=0.7)
    DCGroupLasso(labels).fit(X, y)
    X, y, labels = problem(8000, family="binomial", seed=seed)
    DCLogisticGroupLasso(labels, n_alphas=30).fit(X, y)
    a, b = np.random.default_rng(seed).integers(3, size=(2, 8000))
    table = pd.DataFrame({"a": a, "b": b}).astype(str)
    DCGroupLasso(terms=["a:b"]).fit(table, 3 * a + 2 * b + (a == b) + X[:, 0] / X[:, 0].std())
