"""Additive models as estimators: their inputs, terms, tables, stores, plots and commands."""

import re
import tomllib
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from dcglasso_dask import (
    CoxGAM,
    GAMClassifier,
    GAMRegressor,
    GroupLasso,
    load_model,
    open_design,
    report,
    write_design,
)
from dcglasso_dask.errors import DataWarning, InputError
from tests.additive.support import TRUE_TERMS, draw, linear_predictor, table, truth
from tests.estimators.test_ecosystem import WithEveryEventSeen
from tests.marks import slow_but


class Cox(WithEveryEventSeen, CoxGAM):
    pass


@parametrize_with_checks([GAMRegressor(), GAMClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([GAMRegressor("poisson"), GAMRegressor("gamma"), Cox(ties="breslow")])
def test_scikit_learn_checks_of_more_families(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def rows():
    X = table(4000)
    return X.assign(y=draw("gaussian", 2 * truth(X))[1])


@pytest.fixture(scope="module")
def model(rows):
    return GAMRegressor().fit(rows, "y")


def test_terms_are_named_in_the_order_of_the_table(rows, model):
    assert model.selected_groups_ == TRUE_TERMS
    listed = GAMRegressor(interactions=["town:c"]).fit(rows, "y")
    assert listed.selected_groups_ == ["a", "b", "c", "town", "c:town"]
    assert {"a:b", "c:town"} <= {*GAMRegressor(terms=["town:c"]).fit(rows, "y").selected_groups_}


def test_a_number_of_interactions_keeps_the_strongest(rows):
    y = rows.y + 0.7 * rows.b * rows.c + 4 * rows.a * rows.c
    X = rows.drop(columns="y")
    found = [GAMRegressor(interactions=k).fit(X, y).selected_groups_[4:] for k in (0, 1, 2)]
    assert found == [[], ["a:c"], ["a:b", "a:c"]]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"interactions": "all"}, "must be 'auto', a whole number"),
        ({"interactions": ["a:twon"]}, "Did you mean 'town'"),
        ({"interactions": ["a"]}, "two or three columns"),
        ({"interactions": 0, "terms": ["a:b"]}, "the terms name 1"),
        ({"interactions": ["a:b"], "terms": ["increasing(a)"]}, "could undo that"),
        ({"interactions": 0, "max_order": 3}, "leaves it no room"),
        ({"max_order": 4}, "max_order"),
        ({"terms": ["smooth(a)", "bins(a, 4)"]}, "one curve for 'a'"),
        ({"terms": ["bins(a, 4):b"]}, "a term of its own"),
        ({"family": "poisson", "power": 1.2}, "applies to the tweedie"),
    ],
)
def test_settings_that_cannot_hold_are_refused(rows, parameters, message):
    with pytest.raises(InputError, match=message):
        GAMRegressor(**parameters).fit(rows, "y")


def test_effects_are_differences_of_predictions(rows, model):
    pair = model.effects("a:b")
    points = pair.index.to_frame(index=False).assign(c=0.0, town="Ayr", noise0=0.0)
    assert np.ptp(model.predict(points) - pair.effect.to_numpy()) < 1e-9
    assert pair.rows.sum() == len(rows)
    np.testing.assert_allclose(model.effects("b:a").effect.swaplevel()[pair.index], pair.effect)
    curve = model.effects("c")
    points = rows.iloc[[0] * len(curve)].assign(c=curve.index)
    assert np.ptp(model.predict(points) - curve.effect.to_numpy()) < 1e-9
    assert curve.index[curve.effect == 0][0] == pytest.approx(rows.c.median(), abs=0.02)
    assert ((curve.low <= curve.effect) & (curve.effect <= curve.high)).all()
    assert model.effects("town").rows.to_dict() == rows.town.value_counts().to_dict()


def test_importance_is_the_spread_of_a_contribution(rows, model, rng):
    assert model.importance().importance.is_monotonic_decreasing
    spread = np.std(model.predict(rows) - model.predict(rows.assign(c=0.0)))
    assert model.importance().importance["c"] == pytest.approx(spread)
    X = rng.normal(size=(500, 3)) @ [[1, 1, 0], [0, 0.2, 0], [0, 0, 1]]
    lasso = GroupLasso(["u", "u", "v"], alpha=0).fit(X, X @ [1, -1, 2])
    np.testing.assert_allclose(
        lasso.importance().importance, [np.std(2 * X[:, 2]), np.std(X[:, 0] - X[:, 1])]
    )
    lasso = GroupLasso(alpha=0, terms=["smooth(a)"]).fit(rows, "y")
    for name, value in {"town": "Ayr", "a": 0.0}.items():
        spread = np.std(lasso.predict(rows) - lasso.predict(rows.assign(**{name: value})))
        assert lasso.importance().importance[name] == pytest.approx(spread)


def test_new_levels_far_values_and_missing_values(rows):
    gaps = rows.assign(c=rows.c.mask(rows.index % 5 == 0), y=rows.y + 3 * (rows.index % 5 == 0))
    model = GAMRegressor(interactions=["a:town"]).fit(gaps, "y")
    assert model.effects("c").effect["(missing)"] == pytest.approx(3 + 1.6 * 0.4, abs=0.3)
    one = rows.iloc[[1]]
    by_town = [model.predict(one.assign(town=town))[0] for town in rows.town.value_counts().index]
    with pytest.warns(DataWarning, match="not seen in training"):
        new = model.predict(one.assign(town="Derry"))
    assert new[0] == pytest.approx(np.average(by_town, weights=rows.town.value_counts()))
    with pytest.warns(DataWarning, match="'a'"):
        far = model.predict(one.assign(a=500.0))
    assert far == model.predict(one.assign(a=rows.a.max()))
    with pytest.warns(DataWarning, match="imputed"):
        assert model.predict(one.assign(a=np.nan)) == model.predict(one.assign(a=rows.a.mean()))


def test_terms_say_what_is_known(rows):
    X = rows.assign(zip=rows.index % 7, size=np.exp(3 * rows.b), flag=rows.c > 0.2).drop(
        columns=["b", "c"]
    )
    terms = ["keep(factor(zip))", "bins(a, edges=[-0.5, 0, 5])", "smooth(log(size))"]
    model = GAMRegressor(terms=terms).fit(X, "y")
    assert model.effects("zip").index.tolist() == [*"0123456"]
    assert model.effects("a").rows.tolist() == [*np.bincount(np.digitize(X.a, [-0.5, 0])), 0]
    assert model.effects("flag").index.tolist() == ["False", "True"]
    curve = model.effects("size")
    assert np.polyfit(np.log(curve.index), curve.effect, 1)[0] == pytest.approx(1 / 3, abs=0.05)
    assert "a:size" in model.selected_groups_
    np.testing.assert_array_equal(model.predict(X.assign(flag=X.flag * 1)), model.predict(X))


@pytest.mark.parametrize("form", ["typed", "%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M"])
def test_dates_offer_their_fields(form, rng, tmp_path):
    when = pd.Series(
        pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(700 * 24, size=4000), "h")
    )
    y = (
        2.0 * (when.dt.hour == 8) * (when.dt.weekday < 5)
        + when.dt.month / 6
        + rng.normal(0, 0.3, 4000)
    )
    source = pd.DataFrame({"when": when, "y": y})
    if form != "typed":
        source.to_csv(source := tmp_path / "rows.csv", index=False, date_format=form)
    model = GAMRegressor().fit(source, "y")
    expected = ["month(when)", "weekday(when)", "hour(when)", "weekday(when):hour(when)"]
    assert model.selected_groups_ == expected
    assert model.score(source, "y") > 0.8
    assert model.effects("hour(when)").effect.idxmax() == 8


def test_arrays_and_stores_give_the_model_of_their_table(rows, model, tmp_path):
    numbers, y = rows[["a", "b", "c"]].round(2), rows.y.to_numpy()
    expected = GAMRegressor().fit(numbers, y).predict(numbers)
    for X in (
        numbers.to_numpy(),
        sparse.csr_array(numbers),
        da.from_array(numbers.to_numpy(), (900, 3)),
    ):
        of_array = GAMRegressor().fit(X, y)
        assert of_array.selected_groups_ == ["0", "1", "2", "0:1"]
        assert of_array.predict(X).shape == expected.shape
        np.testing.assert_allclose(of_array.predict(X), expected, atol=1e-9)
    np.testing.assert_allclose(of_array.predict(numbers), expected, atol=1e-9)
    write_design(tmp_path / "plain.zarr", rows, "y", shuffle=False)
    of_store = GAMRegressor().fit(open_design(tmp_path / "plain.zarr"))
    np.testing.assert_allclose(of_store.predict(rows), model.predict(rows), atol=1e-9)
    np.testing.assert_allclose(model.predict(tmp_path / "plain.zarr"), model.predict(rows))
    assert of_store.score(rows) == pytest.approx(model.score(tmp_path / "plain.zarr"))
    write_design(tmp_path / "spline.zarr", rows, "y", terms=["spline(a)"])
    with pytest.raises(InputError, match="needs the values of 'a'"):
        GAMRegressor().fit(tmp_path / "spline.zarr")


@pytest.mark.parametrize("family", slow_but(["poisson", "three classes", "cox"], "poisson"))
def test_a_stored_model_predicts_and_reports_the_same(family, tmp_path):
    X = table(5000).assign(shop=lambda X: "s" + (X.index % 100).astype(str))
    model, y = draw(family, truth(X))
    model.set_params(terms=["a:shop", "b:c:shop"]).fit(X[:4000], y[:4000]).assess(
        X[4000:], y[4000:]
    )
    model.save(tmp_path / "model.zarr")
    loaded = load_model(tmp_path / "model.zarr")
    assert loaded.get_params() == model.get_params()
    np.testing.assert_array_equal(linear_predictor(loaded, X), linear_predictor(model, X))
    for term in ("a", "shop", "a:shop", "b:c:shop", "a:town"):
        pd.testing.assert_frame_equal(loaded.effects(term), model.effects(term))
    refit = loaded.effects("a", loaded.inference_)
    assert np.corrcoef(refit.effect, model.effects("a").effect)[0, 1] > 0.95
    assert set(loaded.coefficients(loaded.inference_).group) == set(model.selected_groups_)
    report.write_page(loaded, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<h3>a</h3>" in page
    assert "95 % interval" in page
    if family == "cox":
        curves = loaded.predict_survival(X, [0.5])
        assert curves.mean() == pytest.approx(np.exp(-0.5 * np.exp(truth(X))).mean(), abs=0.03)


def test_plots_show_bands_faded_cells_and_panels(rows, model):
    assert any(
        "Fill" in type(drawn).__name__ or "Poly" in type(drawn).__name__
        for drawn in model.plot_effect("a").collections
    )
    opacity = model.plot_effect("a:b").collections[0].get_alpha()
    assert opacity.min() < 0.5 < opacity.max()
    assert (
        len(
            GAMRegressor(interactions=["a:b:town"])
            .fit(rows, "y")
            .plot_effect("a:b:town")
            .child_axes
        )
        == 3 + 1  # and the colour bar
    )
    assert [label.get_text() for label in model.plot_importance().get_yticklabels()] == [
        *model.importance().index
    ]
    with pytest.raises(InputError, match="has no path"):
        model.plot_path()


def test_the_commands_fit_report_and_predict(dcglasso, rows, no_page):
    rows.assign(c=rows.c.mask(rows.index == 3)).to_csv("rows.csv", index=False)
    assert "--method gam" in dcglasso("describe rows.csv --target y --out rows.toml").stdout
    fitted = dcglasso("fit rows.csv --target y --method gam --holdout 0.2 --out model.zarr").stdout
    assert re.search(r"a:b +±0\.\d+ +[\d.]+ +< 0\.001", fitted)
    dcglasso("predict model.zarr rows.csv --out predicted.csv")
    assert np.corrcoef(pd.read_csv("predicted.csv").prediction, truth(rows))[0, 1] > 0.98
    dcglasso("report model.zarr --out tables.csv")
    assert {"low", "high", "p_value"} <= set(pd.read_csv("tables.csv"))
    record = dcglasso.json(
        "fit rows.csv --target y --method gam --interactions a:c --interactions b:c"
    )
    assert record["selected_groups"][4:] == ["a:c", "b:c"]
    run = dcglasso.json("run rows.toml --out run")
    assert run["metrics"]["holdout"]["r2"] > 0.65
    assert tomllib.loads(Path("run/resolved.toml").read_text())["data"]["missing"] == "indicate"
    assert dcglasso.json("run run/resolved.toml --out again")["importance"] == run["importance"]
    assert "--method dc" in dcglasso.refuses("fit rows.csv --target y --method gam --penalty mcp")
    assert "--method gam" in dcglasso.refuses("fit rows.csv --target y --max-order 3")
    assert "missing" in dcglasso.refuses("fit rows.csv --target y --method gam --missing error")
