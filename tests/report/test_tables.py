"""Effects and coefficients as tables, and the ranking of terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from dcglasso_dask import GroupLasso, LogisticGroupLasso, PoissonGroupLasso, load_model
from dcglasso_dask.errors import InputError
from dcglasso_dask.report.sheets import write_tables
from dcglasso_dask.report.summary import ModelSummary
from tests.oracles import sandwich


def drivers(seed, n=3000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.integers(18, 70, n), "km": rng.lognormal(3, 1, n)})
    table["area"] = rng.choice(["city", "farm", "town"], n, p=[0.2, 0.3, 0.5])
    table["car"] = np.where(table.area == "farm", "van", rng.choice(["van", "coupé"], n))
    table["km"] *= np.where(table.area == "city", 0.1, 1)
    eta = 0.6 * (table.area == "city") + 0.2 * np.log(table.km) + ((table.age - 45) / 40) ** 2
    return table.assign(y=rng.poisson(np.exp(eta - 1)))


def test_effects_and_intervals_are_statsmodels_contrasts():
    first, table = drivers(0), drivers(1)
    model = PoissonGroupLasso(alpha=0, terms=["poly(age, 2)", "log(km)"]).fit(first, "y")
    inference = model.infer(table, level=0.9)
    formula = "y ~ age + I(age**2) + np.log(km) + area + car"
    expected = sm.Poisson.from_formula(formula, table).fit(disp=0)
    covariance = sandwich(expected.model.exog, table.y - expected.predict(), expected.predict())
    ages = model.effects("age", inference)
    assert ages.rows.to_dict() == first.age.value_counts().to_dict()
    median = first.age.median()
    contrast = expected.t_test(
        f"{25 - median} * age + {25**2 - median**2} * I(age ** 2)", cov_p=covariance
    )
    np.testing.assert_allclose(
        ages.loc[25, ["low", "high"]].tolist(),
        contrast.conf_int(0.1)[0],
        atol=2e-3 * contrast.sd.item(),
    )
    areas = model.effects("area", inference)
    assert areas.rows.to_dict() == first.area.value_counts().to_dict()
    assert areas.ratio.tolist()[::2] == pytest.approx([np.exp(-expected.params["area[T.town]"]), 1])
    kms = model.effects("km")
    np.testing.assert_allclose(
        kms.effect, model.coef_[2] * np.log(kms.index / first.km.median()), atol=1e-3
    )
    np.testing.assert_allclose(
        kms.rows.cumsum()[:-1],
        [(first.km < edge).sum() for edge in (kms.index[1:] + kms.index[:-1]) / 2],
    )
    with pytest.raises(InputError, match="what this model's infer returned"):
        model.effects("age", inference.isel(feature=[0]))


def test_the_reference_has_the_most_weight():
    table = drivers(0)
    model = GroupLasso(alpha=0).fit(table, "y", sample_weight=1 + 9 * (table.area == "city"))
    areas = model.effects("area")
    assert areas.effect["city"] == 0
    assert list(areas) == ["effect", "rows"]
    assert areas.rows["town"] == (table.area == "town").sum()


@pytest.mark.parametrize(
    "term", ["bins(age, 4)", "increasing(bins(age, 4))", "decreasing(age)", "clip(age, 20, 50)"]
)
def test_an_effect_is_a_difference_of_predictions_also_where_values_are_missing(term, tmp_path):
    table = drivers(0).assign(y=lambda rows: rows.age * (-1 if "decr" in term else 1) + rows.y)
    table["age"] = table.age.mask(table.index % 10 == 0)
    GroupLasso(alpha=0, terms=[term], missing="indicate").fit(table, "y").save(tmp_path / "m.zarr")
    model = load_model(tmp_path / "m.zarr")
    found = model.effects("age")
    assert (found.rows["(missing)"], found.rows.sum()) == (300, 3000)
    ages = [*([18, 35, 50, 69] if "bins" in term else found.index[:-1]), np.nan]
    predicted = model.predict(table.iloc[[1] * len(ages)].assign(age=ages))
    np.testing.assert_allclose(np.diff(found.effect), np.diff(predicted), atol=1e-9)


def test_where_there_are_no_rows_nothing_is_drawn_as_known():
    table = drivers(0)
    model = GroupLasso(alpha=0, terms=["area:car", "km:area"]).fit(table, "y")
    cells = model.effects("area:car", model.infer(drivers(1)))
    assert cells.rows.to_dict() == pd.crosstab(table.area, table.car).stack().to_dict()
    assert cells.effect.isna().tolist() == (cells.rows == 0).tolist()
    assert model.plot_effect("area:car").collections[0].get_array().mask.sum() == 1
    counts = model.effects("km:area").rows.unstack()
    assert counts.sum().to_dict() == table.area.value_counts().to_dict()
    assert counts.city[counts.index > 2 * table.km[table.area == "city"].max()].sum() == 0
    city = model.plot_effect("km:area").collections[0].get_colors()[:, 3]
    assert (city[0], city[-1]) == (1, 0)


def test_terms_are_ranked_by_the_spread_of_their_part_in_the_prediction():
    table = drivers(0)
    model = GroupLasso(alpha=1e-3, terms=["smooth(age)", "log(km)"]).fit(table, "y")
    terms = ModelSummary(model).terms
    for term in terms:
        alone = table.iloc[[0] * len(table)].assign(**{term.name: table[term.name].values})
        assert term.spread == pytest.approx(model.predict(alone).std(), rel=0.01)
    assert [term.spread for term in terms] == sorted((term.spread for term in terms), reverse=True)


def test_coefficients_of_arrays_classes_and_overlapping_groups(arrays):
    X, y = arrays
    groups = {"a": [0, 1, 2], "b": [2, 3], "rest": [4, 5, 6, 7]}
    model = GroupLasso(groups, alpha=0.2).fit(X, y)
    expected = {"group": list("aaab"), "feature": [0, 1, 2, 3], "coef": model.coef_[:4].tolist()}
    assert model.coefficients().to_dict("list") == expected
    assert model.effects("b").effect.to_dict() == {2: model.coef_[2], 3: model.coef_[3]}
    classes = LogisticGroupLasso(alpha=0.01).fit(drivers(0), "area")
    wide = classes.coefficients().pivot(index="output", columns="feature", values="coef")
    np.testing.assert_array_equal(wide["km"], classes.coef_[:, 1])
    assert classes.effects("car").index.names == ["output", "car"]


def test_a_model_of_format_1_has_effects(repository):
    model = load_model(repository / "tests/fixtures/v1/model.zarr")
    for term in ModelSummary(model).terms:
        assert model.effects(term.name).effect.abs().max() > 0


def test_an_effect_is_found_by_its_term_and_keeps_its_points_apart(rng, tmp_path):
    table = pd.DataFrame({0: 2020 + rng.random(500), "z": rng.uniform(1, 9, 500)})
    model = GroupLasso(alpha=0, terms=["log(z)"]).fit(table, table[0] + np.log(table.z))
    pd.testing.assert_frame_equal(model.effects("log(z)"), model.effects("z"))
    write_tables(model, tmp_path / "tables.csv")
    written = pd.read_csv(tmp_path / "tables.csv").query("term == '0'")
    np.testing.assert_allclose(written.level.astype(float), model.effects(0).index, rtol=1e-12)
