"""What additive models learn from simulations whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest
from sklearn.base import clone

from dcglasso_dask import GAMClassifier, GAMRegressor, load_model
from dcglasso_dask.errors import FitWarning
from tests.additive.support import FAMILIES, TRUE_TERMS, draw, linear_predictor, table, truth
from tests.marks import slow_but

pytestmark = pytest.mark.filterwarnings("error::dcglasso_dask.errors.FitWarning")


def error_of(model, X):
    return np.std(linear_predictor(model, X) - truth(X))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_recovers_a_known_surface(family):
    X, new = table(12_000), table(3000, seed=5)
    model, y = draw(family, truth(X))
    model.fit(X, y)
    assert set(TRUE_TERMS) <= set(model.selected_groups_)
    assert len(model.selected_groups_) <= len(TRUE_TERMS) + 1
    assert error_of(model, new) < 0.2 * truth(new).std()
    assert error_of(clone(model).set_params(interactions=0).fit(X, y), new) > 0.3
    if family == "negative_binomial":
        assert model.theta_ == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    ("family", "n_runs"),
    slow_but([("gaussian", 1), ("gaussian", 12), ("classes", 8), ("poisson", 8)], ("gaussian", 1)),
)
def test_forty_columns_of_noise_bring_in_at_most_four_terms(family, n_runs):
    for seed in range(n_runs):
        X = table(5000, seed, n_noise=40)
        model, y = draw(family, truth(X), seed + 100)
        found = set(model.fit(X, y).selected_groups_)
        assert set(TRUE_TERMS) <= found
        assert len(found) <= len(TRUE_TERMS) + 4


def coverage(model, column, curve):
    effects = model.effects(column)
    points = effects.index.to_numpy(float)
    true = curve(points) - curve(points[effects.high == effects.low][0])
    covered = (effects.low <= true) & (true <= effects.high)
    return np.average(covered, weights=effects.rows), np.median(effects.high - effects.low)


@pytest.mark.parametrize(
    ("family", "correlation", "n_runs"),
    slow_but(
        [("gaussian", 0.9, 20), ("gaussian", 0.0, 80), ("poisson", 0.5, 80), ("classes", 0.0, 80)],
        ("gaussian", 0.9, 20),
    ),
)
def test_bands_cover_a_true_curve(family, correlation, n_runs):
    curves = {"a": lambda x: np.sin(2 * x), "b": lambda x: 0.4 * x + 0.03 * x**2}
    found = []
    for seed in range(n_runs):
        rng = np.random.default_rng(seed)
        covariance = [[1, correlation], [correlation, 1]]
        X = pd.DataFrame(rng.multivariate_normal([0, 0], covariance, 3000), columns=["a", "b"])
        model, y = draw(family, (curves["a"](X.a) + curves["b"](X.b)).to_numpy(), seed + 1000)
        model.fit(X, y)
        found.append([coverage(model, name, curve) for name, curve in curves.items()])
    covered, widths = np.mean(found, axis=0).T
    assert covered.min() > 0.9
    assert widths.max() < 0.7


def test_rare_levels_are_shrunk_among_fifty_thousand(rng):
    effects = rng.normal(0, 0.5, 50_000)
    levels = np.append(np.arange(50_000), rng.integers(50_000, size=150_000))
    X = pd.DataFrame(
        {"shop": np.char.add("s", levels.astype(str)), "x": rng.normal(size=len(levels))}
    )
    model = GAMRegressor().fit(X, effects[levels] + X.x + rng.normal(size=len(X)))
    errors = model.predict(X) - X.x - effects[levels]
    counts = np.bincount(levels)[levels]
    assert np.mean(errors**2) == pytest.approx(np.mean(1 / (counts + 4)), rel=0.05)
    assert len(model.effects("shop")) == 50_000


def test_an_interaction_without_main_effects_and_a_triple_are_found():
    X = table(10_000, n_noise=3)
    eta = np.sign(X.a * X.b) * (1 + (X.town == "Cork"))
    model, y = draw("gaussian", eta.to_numpy())
    assert model.fit(X, y).importance().index[0] == "a:b"
    assert "a:b:town" not in model.selected_groups_
    assert model.set_params(max_order=3).fit(X, y).importance().index[1] == "a:b:town"


def test_a_curve_is_the_average_over_the_columns_that_it_interacts_with():
    X = table(20_000)
    model, y = draw("gaussian", (3 * X.a * (X.b + 1)).to_numpy())
    effects = model.fit(X, y).effects("a")
    assert np.polyfit(effects.index, effects.effect, 1)[0] == pytest.approx(3, abs=0.1)
    assert np.ptp(model.effects("b").effect) < 0.6
    assert model.importance().importance["a:b"] == pytest.approx(1, abs=0.05)


def test_of_two_nearly_equal_columns_the_true_one_gets_the_effect(rng):
    x = rng.normal(size=8000)
    X = pd.DataFrame({"copy": x + 0.1 * rng.normal(size=8000), "x": x})
    importance = (
        GAMRegressor().fit(X, np.sin(x) + 0.3 * rng.normal(size=8000)).importance().importance
    )
    assert importance["x"] > 0.6
    assert importance.get("copy", 0) < 0.05


def test_a_long_tail_is_not_one_bin(rng):
    X = pd.DataFrame({"x": rng.lognormal(0, 1.2, 40_000)})
    model = GAMRegressor().fit(X, X.x + rng.normal(size=len(X)))
    assert np.mean((model.predict(X) - X.x) ** 2) < 0.005 * X.x.var()


@pytest.mark.parametrize("family", ["gaussian", "classes"])
def test_repeated_rows_of_a_unit_buy_no_detail(family):
    X, new = table(2500, n_noise=4), table(2000, seed=5, n_noise=4)
    model, y = draw(family, truth(X))
    once = clone(model).fit(X, y)
    unit = np.tile(np.arange(len(X)), 8)
    with_units = clone(model).fit(X.iloc[unit], y[unit], unit=unit)
    assert error_of(with_units, new) < 1.1 * error_of(once, new)
    assert len(with_units.selected_groups_) <= len(once.selected_groups_) + 1
    widths = [np.median(m.effects("a").high - m.effects("a").low) for m in (with_units, once)]
    assert widths[0] == pytest.approx(widths[1], rel=0.25)
    without_units = model.set_params(interactions=0).fit(X.iloc[unit], y[unit])
    assert "noise0" in without_units.selected_groups_


def test_units_cost_nothing_for_a_column_that_varies_within_them(rng):
    X, unit = table(6000), np.arange(6000) % 10
    y = truth(X) + rng.normal(size=10)[unit] + rng.normal(size=6000)
    models = GAMRegressor().fit(X, y, unit=unit), GAMRegressor().fit(X, y)
    assert error_of(models[0], X) < 1.1 * error_of(models[1], X)


def test_whole_weights_are_repeated_rows(rng):
    X = table(1500).round(1)
    model, y = draw("poisson", truth(X))
    weight = rng.integers(3, size=len(X))
    repeats = np.arange(len(X)).repeat(weight)
    expected = clone(model).fit(X.iloc[repeats], y[repeats]).predict(X)
    np.testing.assert_allclose(model.fit(X, y, weight).predict(X), expected, rtol=1e-6)


def test_fractional_weights_have_no_scale_and_large_whole_ones_get_a_warning(rng):
    X = table(2000)
    model, y = draw("gaussian", truth(X))
    weight = rng.uniform(0.5, 2, len(X))
    expected = model.fit(X, y, weight).predict(X)
    np.testing.assert_allclose(model.fit(X, y, 1000 * weight).predict(X), expected, atol=1e-6)
    with pytest.warns(FitWarning) as caught:
        model.set_params(interactions=0).fit(X, y, np.round(1000 * weight))
    assert "divide them by their mean" in str(caught[-1].message)


def test_an_exposure_is_an_offset_and_overdispersion_is_not_detail(rng):
    X = table(8000, n_noise=4)
    exposure = rng.uniform(5, 50, len(X))
    y = rng.poisson(exposure * np.exp(truth(X)) * rng.gamma(4, 0.25, len(X)))
    model = GAMRegressor("poisson").fit(X, y, exposure=exposure)
    assert error_of(model, X) < 0.15
    assert not any("noise" in term for term in model.importance().query("importance > 0.04").index)
    assert model.predict(X, exposure=exposure).sum() == pytest.approx(y.sum(), rel=1e-3)
    by_offset = GAMRegressor("poisson").fit(X, y, offset=np.log(exposure))
    np.testing.assert_allclose(by_offset.coef_, model.coef_, atol=1e-9)


@pytest.mark.parametrize(
    "term", ["increasing(a)", "increasing(spline(a))", "decreasing(bins(a, 9))"]
)
@pytest.mark.filterwarnings("ignore:An additive model chooses")
def test_the_whole_model_is_monotone(term):
    X = table(4000)
    X.loc[::50, "a"] = np.nan
    model, y = draw("classes", 2 * truth(X.fillna({"a": 1.0})))
    model.set_params(terms=[term]).fit(X, y)
    grid = X.iloc[np.arange(20).repeat(101)].assign(a=np.tile(np.linspace(-1.2, 1.2, 101), 20))
    steps = np.diff(model.decision_function(grid).reshape(20, 101))
    sign = 1 if "increasing" in term else -1
    assert (sign * steps >= -1e-12).all()
    assert sign < 0 or steps.sum(axis=1).min() > 1


def test_separated_classes_and_a_level_without_events_give_a_finite_model(rng):
    X = table(3000)
    y = rng.poisson(np.exp(truth(X))) * (X.town != "Ayr")
    assert np.abs(GAMRegressor("poisson").fit(X, y).coef_).max() < 15
    model = GAMClassifier().fit(X, X.a > 0.3)
    assert np.isfinite(model.coef_).all()
    assert model.score(X, X.a > 0.3) > 0.995


def test_held_out_rows_confirm_true_terms_and_test_false_ones_at_their_size():
    X = table(4000)
    model, y = draw("gaussian", truth(X))
    model.set_params(terms=["keep(noise0)"]).fit(X, y)
    p_values = []
    for seed in range(30):
        new = table(600, seed + 10)
        found = model.infer(new, draw("gaussian", truth(new), seed + 100)[1])
        p_values.append(float(found.p_value.sel(group="noise0")))
        assert (found.p_value.sel(group=TRUE_TERMS) < 0.01).all()
    assert kstest(p_values, "uniform").pvalue > 0.01
    np.testing.assert_allclose(found.coef.sel(feature=TRUE_TERMS), 1, atol=0.45)
    with pytest.warns(FitWarning, match="rows that the model was fitted on"):
        model.assess(X, y)


def test_many_correlated_columns_converge_to_about_least_squares(rng):
    X = rng.normal(size=(3000, 30)) + rng.normal(size=(3000, 1))
    eta = X @ rng.normal(0, 0.2, 30)
    model = GAMRegressor().fit(X, eta + rng.normal(size=3000))
    assert np.mean((model.predict(X) - eta) ** 2) < 3 * 31 / 3000


def test_uneven_noise_is_seldom_taken_for_an_interaction():
    """The noise's standard deviation varies a hundredfold along one column."""
    n_false = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3000, 6))
        y = np.sin(X[:, 0]) + X[:, 1] + np.exp(0.7 * X[:, 2]) * rng.normal(size=3000)
        n_false += sum(":" in term for term in GAMRegressor().fit(X, y).selected_groups_)
    n_pairs = 10 * 15
    assert n_false <= 0.05 * n_pairs


def test_a_curve_is_flat_beyond_the_rows_that_it_was_fitted_to(dcglasso):
    """The bins are learned from all rows, so one of them holds only the held-out outlier."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.append(rng.uniform(0, 1, 2000), 500), "day": np.arange(2001)})
    rows.assign(y=3 * rows.x.clip(0, 1) + rng.normal(0, 0.1, 2001)).to_csv("rows.csv", index=False)
    dcglasso("fit rows.csv --target y --drop day --method gam --holdout 'day > 1900' --out m.zarr")
    assert load_model("m.zarr").predict({"x": 500}) == pytest.approx(3, abs=0.1)
