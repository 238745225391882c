import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dcglasso_dask as dc
from dcglasso_dask.errors import DataWarning, FitWarning, InputError
from tests.decisions.support import KINDS, fit, fitted, linear_predictor, policies

SINGLE = [kind for kind in KINDS if kind[0] not in ("three classes", "two responses")]


@pytest.fixture(scope="module")
def rows():
    """Bath has most of the diesel cars, so fixing its relativity moves that of diesel."""
    rows = policies()
    return rows.assign(
        diesel=rows.diesel & (rows.age < 30) | (rows.town == "Bath") & (rows.age < 70)
    )


def test_the_rest_is_the_best_fit_around_the_fixed_value(rows):
    model = fit(rows.drop(columns="sold"), alpha=0, terms=None)
    adjusted = model.adjust(rows, fixed={"town": {"Bath": 0.9}})
    others = pd.get_dummies(rows.town).drop(columns=["Ayr", "Bath"])
    X = sm.add_constant(others.join(rows[["age", "power", "diesel"]]).astype(float))
    offset = np.log(rows.years) + np.log(0.9) * (rows.town == "Bath")
    expected = sm.GLM(rows.claims, X, sm.families.Poisson(), offset=offset).fit()
    np.testing.assert_allclose(adjusted.predict(rows), expected.fittedvalues, rtol=1e-3)
    assert adjusted.effects("diesel").ratio["True"] > 1.05 * model.effects("diesel").ratio["True"]


@pytest.mark.parametrize(("family", "method"), SINGLE)
def test_every_kind_of_model_is_adjusted(family, method):
    model, rows = fitted(family, method), policies()
    before, scale = model.coef_.copy(), "effect" if family == "gaussian" else "ratio"
    adjusted = model.adjust(rows, fixed={"town": {"Bath": 1.1, "Cork": 0.8}})
    assert adjusted.effects("town")[scale][["Bath", "Cork"]].tolist() == pytest.approx([1.1, 0.8])
    np.testing.assert_array_equal(model.coef_, before)
    assert adjusted.validate(rows).total.ratio == pytest.approx(1, abs=0.03)
    # Fixing a relativity at the value that it has changes next to nothing.
    same = model.adjust(rows, fixed={"town": {"Bath": model.effects("town")[scale].Bath}})
    assert np.std(linear_predictor(same, rows) - linear_predictor(model, rows)) < 0.02


def test_the_change_is_saved_shown_and_kept_by_later_ones(rows, tmp_path):
    first = fitted().adjust(rows, fixed={"town": {"Bath": 1.1}})
    first.save(tmp_path / "first.zarr")
    second = dc.load_model(tmp_path / "first.zarr").adjust(rows, fixed={"diesel": {True: 1}})
    assert second.effects("town").ratio.Bath == pytest.approx(1.1)
    assert second.effects("diesel").ratio["True"] == pytest.approx(1)
    was = fitted().effects("town").ratio.Bath
    assert second.result_.attrs["adjustments"][0] == {
        "term": "town",
        "level": "Bath",
        "value": 1.1,
        "was": pytest.approx(was),
    }
    dc.report.write_page(second, tmp_path / "page.html")
    assert "town = Bath: fixed at 1.1 by hand" in (tmp_path / "page.html").read_text("utf-8")
    with pytest.warns(DataWarning, match="without the adjustments"):
        second.simplify(rows)


def test_bands_curves_sets_and_terms_that_were_not_selected(rows):
    tariff = fit(rows, method="gam", terms=["increasing(power)"]).simplify(rows, max_bands=3)
    top = tariff.effects("power").index[-1]
    adjusted = tariff.adjust(rows, fixed={"power": {top: 1.05}, "town": {"Cork": 0.5}})
    assert adjusted.effects("power").ratio[top] == pytest.approx(1.05)
    assert adjusted.effects("power").ratio.is_monotonic_increasing
    assert adjusted.effects("town").ratio.filter(like="Cork").item() == pytest.approx(0.5)
    with pytest.raises(InputError, match="'power' may only rise"):
        tariff.adjust(rows, fixed={"power": {top: 0.5}})
    for method in ("lasso", "gam"):
        adjusted = fitted("poisson", method).adjust(rows, fixed={"age": {18: 1.5}})
        assert adjusted.effects("age").ratio[18] == pytest.approx(1.5)
        noisy = rows.assign(colour=np.resize(["red", "red", "blue"], len(rows)))
        model = fit(noisy, method=method, **({"alpha": 0.05} if method == "lasso" else {}))
        assert "colour" not in model.selected_groups_
        adjusted = model.adjust(noisy, fixed={"colour": {"blue": 1.2}})
        red, blue = adjusted.predict(
            noisy[:1]
            .merge(pd.Series(["red", "blue"], name="c"), "cross")
            .assign(colour=lambda t: t.c)
        )
        assert blue / red == pytest.approx(1.2)


@pytest.mark.parametrize("method", ["dc", "gam"])
def test_lazy_rows_give_the_same(method, rows, client):
    table = dc.open_table(rows, use=["town", "diesel", "power"])
    estimator = (
        dc.DCGLMGroupLasso(family="poisson", n_shards=2)
        if method == "dc"
        else dc.GAMRegressor("poisson")
    )
    model, fixed = estimator.fit(table, "claims", exposure="years"), {"town": {"Bath": 0.9}}
    found = model.adjust(dd.from_pandas(rows, 3), fixed=fixed).predict(rows)
    np.testing.assert_allclose(found, model.adjust(rows, fixed=fixed).predict(rows), rtol=2e-3)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"town": {"Bathe": 1.1}}, "no level 'Bathe'. Did you mean 'Bath'"),
        ({"towns": {"Bath": 1.1}}, "Did you mean 'town'"),
        ({"town": {"Ayr": 1.1}}, "'Ayr' is the reference"),
        ({"town": {"Bath": 0}}, "ratio must be a number above 0"),
        ({"town": 1.1}, "fixed must give a value for some level"),
        ({"age:diesel": {"x": 1}}, "effect of one column"),
        ({"age": {18.4: 1.1}}, "The nearest is at 18"),
    ],
)
def test_mistakes_are_named(fixed, message, rows):
    with pytest.raises(InputError, match=message):
        fitted().adjust(rows, fixed=fixed)


def test_what_would_mislead_is_warned_of_or_refused(rows):
    model, fixed = fitted(), {"town": {"Bath": 1.1}}
    with pytest.warns(FitWarning, match="'diesel' also acts through 'age:diesel'"):
        adjusted = model.adjust(rows, fixed={"diesel": {True: 1}})
    with pytest.warns(FitWarning, match="lacks the adjustments"):
        adjusted.at_alpha(adjusted.alpha_)
    with pytest.warns(DataWarning, match="no 'town' of 'Très loin'"):
        model.adjust(rows[rows.town != "Très loin"], fixed=fixed)
    for revise in model.simplify, lambda rows: model.adjust(rows, fixed=fixed):
        with pytest.raises(InputError, match="exposure, which these rows lack"):
            revise(rows.drop(columns="years"))


def test_a_band_is_found_by_any_of_its_numbers_and_has_one_value(rows):
    model = fit(rows.drop(columns="sold"), terms=["bins(age, edges=[25, 70])"])
    adjusted = model.adjust(rows, fixed={"age": {20: 1.5, 24.5: 1.5, 70: 1.2}})
    assert adjusted.effects("age").ratio.tolist() == pytest.approx([1.5, 1, 1.2])
    with pytest.raises(InputError, match="20 and 22 of 'age' are both in 'below 25'"):
        model.adjust(rows, fixed={"age": {20: 1.5, 22: 1.6}})
