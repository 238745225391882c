from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dcglasso_dask as dc
from benchmarks.public_tables import fitted_additive, load
from dcglasso_dask.errors import InputError
from dcglasso_dask.methods.banding import best_runs
from tests.decisions.support import KINDS, fit, fitted, linear_predictor, policies, truth
from tests.marks import slow_but


@pytest.mark.parametrize("seed", range(10))
def test_the_runs_are_the_best_of_all_that_are_allowed(seed):
    rng = np.random.default_rng(seed)
    effects, curvature = rng.normal(size=(9, 2)), rng.uniform(0, 2, 9)
    shares, costs = rng.dirichlet(np.ones(9)), rng.uniform(0, 2, 8)

    def objective(cuts):
        runs = np.split(np.arange(9), cuts)
        if min(shares[run].sum() for run in runs) < 0.1:
            return np.inf
        means = (np.average(effects[run], 0, curvature[run]) for run in runs)
        errors = (
            curvature[run] @ (effects[run] - mean) ** 2
            for run, mean in zip(runs, means, strict=True)
        )
        return np.sum(list(errors)) + sum(costs[cut - 1] for cut in cuts)

    best = min((cuts for k in range(4) for cuts in combinations(range(1, 9), k)), key=objective)
    runs = best_runs(effects, curvature, shares, costs, 4, 0.1)
    assert tuple(np.flatnonzero(np.diff(runs)) + 1) == best


@pytest.fixture(scope="module")
def rows():
    return policies(20_000)


@pytest.fixture(scope="module")
def additive(rows):
    return fit(rows, method="gam", terms=["increasing(power)"])


@pytest.fixture(scope="module")
def tariff(additive, rows):
    return additive.simplify(rows, max_bands=4, min_share=0.05)


def test_it_finds_the_true_steps_and_sets_at_round_numbers(tariff):
    assert tariff.effects("age").index[0] == "below 25"
    assert tariff.effects("month(sold)").index[-1] == "10 or more"
    assert {"Bath, Cork", "=1+1, Ayr"} <= set(tariff.effects("town").index)
    power = tariff.effects("power")
    assert len(power) == 4
    assert power.effect.is_monotonic_increasing
    assert all(float(label.split()[-1]) % 5 == 0 for label in power.index[:-1])


def test_the_result_is_the_unpenalised_fit_of_its_bands(tariff, rows):
    bands = tariff.explain(rows).drop(columns="base").round(9).astype(str)
    X = sm.add_constant(pd.get_dummies(bands, drop_first=True, dtype=float))
    expected = sm.GLM(rows.claims, X, sm.families.Poisson(), exposure=rows.years).fit()
    np.testing.assert_allclose(tariff.predict(rows), expected.fittedvalues, rtol=1e-3)
    for term, band in bands.items():
        assert band.nunique() <= 4
        assert rows.years.groupby(band).sum().min() >= 0.05 * rows.years.sum()
        assert sorted(tariff.effects(term).rows) == sorted(band.value_counts())


def test_it_reports_its_cost_and_is_an_ordinary_model(additive, tariff, rows, tmp_path, capsys):
    cost = tariff.result_.attrs["simplified"]
    assert cost["explained_before"] == pytest.approx(additive.score(rows))
    assert cost["explained_after"] == pytest.approx(tariff.score(rows))
    assert cost["n_relativities"] == sum(len(tariff.effects(k)) for k in tariff.selected_groups_)
    tariff.save(tmp_path / "tariff.zarr")
    loaded = dc.load_model(tmp_path / "tariff.zarr").assess(policies(8000, seed=1))
    young = loaded.effects("age", loaded.inference_).iloc[0]
    assert young.low < 0.7 < young.high < 1
    dc.report.print_summary(loaded)
    assert f"to {cost['n_relativities']} relativities" in capsys.readouterr().out
    dc.report.write_page(loaded, tmp_path / "page.html")


def test_only_the_leading_interactions_stay(additive, tariff, rows):
    assert not any(":" in term for term in tariff.selected_groups_)
    richer = additive.simplify(rows, max_bands=4, min_share=0.05, interactions=1)
    assert [term for term in richer.selected_groups_ if ":" in term] == ["age:diesel"]
    new = policies(seed=1)
    errors = [np.std(linear_predictor(model, new) - truth(new)) for model in (richer, tariff)]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize(
    ("family", "method"),
    slow_but(
        KINDS,
        ("two responses", "lasso"),
        ("three classes", "gam"),
        ("cox", "gam"),
        ("tweedie", "lasso"),
    ),
)
def test_every_kind_of_model_is_simplified(family, method):
    model, new = fitted(family, method), policies(seed=1)
    simple = model.simplify(policies(), max_bands=5)
    assert simple.result_.attrs["family"] == model.result_.attrs["family"]
    assert {"age", "power", "town"} <= set(simple.selected_groups_)
    assert simple.score(new) > 0.8 * model.score(new)


@pytest.mark.parametrize("term", ["increasing(power)", "power"])
@pytest.mark.parametrize(("share", "is_own_band"), [(0.2, True), (0.02, False)])
def test_missing_values_are_a_band_only_if_there_are_enough(rows, term, share, is_own_band):
    gaps = np.random.default_rng(0).random(len(rows)) < share
    gappy = rows.assign(power=rows.power.mask(gaps), y=rows.y + 2 * gaps)
    simple = fit(gappy, "gaussian", "gam", terms=[term]).simplify(
        gappy, max_bands=4, min_share=0.05
    )
    contributions = simple.explain(gappy).filter(like="power").sum(axis=1).round(9)
    assert contributions.nunique() == 4
    assert contributions[gaps].iloc[0] == contributions.max()
    assert (contributions[~gaps].max() < contributions.max()) == is_own_band


def test_a_chosen_reference_stays_and_many_levels_are_merged(rng):
    code = rng.integers(3000, size=30_000)
    rows = pd.DataFrame(
        {"zip": [f"z{k}" for k in code], "y": code % 2 + rng.normal(0, 0.3, len(code))}
    )
    model = dc.GAMRegressor(terms=["factor(zip, reference=z1)"]).fit(rows, "y")
    assert model.effects("zip").effect["z1"] == 0
    effects = model.simplify(rows, max_bands=2).effects("zip")
    assert effects.effect.tolist() == pytest.approx([-1, 0], abs=0.02)


def test_lazy_rows_and_vectors_give_the_same(rows, client):
    X = rows[["age", "power"]]
    model = dc.PoissonGroupLasso().fit(X, rows.claims, exposure=rows.years)
    expected = model.simplify(X, rows.claims, exposure=rows.years)
    found = model.simplify(dd.from_pandas(rows, 3), "claims", exposure="years")
    np.testing.assert_allclose(found.predict(X), expected.predict(X), rtol=1e-3)
    assert expected.encoding_.spec.exposure is None


def test_mistakes_are_named(additive, rows):
    with pytest.raises(InputError, match="max_bands should be greater than or equal to 2"):
        additive.simplify(rows, max_bands=1)
    with pytest.raises(InputError, match="no column 'age'"):
        additive.simplify(rows.drop(columns="age"))
    with pytest.raises(InputError, match="no selected term"):
        fit(rows, alpha=9).simplify(rows)


def test_the_french_motor_tariff(data_dir):
    task = load("fremtpl2", data_dir)
    tariff = fitted_additive(task)[0].simplify(task.train, max_bands=8, min_share=0.002)
    assert task.explained(tariff.predict(task.test)) >= 0.052
    assert sum(len(tariff.effects(term)) for term in tariff.selected_groups_) <= 60
