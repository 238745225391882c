import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dcglasso_dask as dc
from dcglasso_dask import report
from dcglasso_dask.errors import InputError
from tests.decisions.support import KINDS, fit, fitted, linear_predictor, policies

pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.DataWarning")


@pytest.fixture(scope="module")
def new():
    rows = policies(200, seed=1)
    return rows.assign(town=rows.town.mask(rows.age < 22, "Leeds")).set_axis(rows.index + 1000)


@pytest.mark.parametrize(("family", "method"), KINDS)
def test_a_row_sums_to_its_linear_predictor(family, method, new):
    model = fitted(family, method)
    found, eta = model.explain(new), linear_predictor(model, new)
    assert found.index.equals(new.index)
    outputs = [found[k] for k in model.result_.output.values] if eta.ndim > 1 else [found]
    for table, expected in zip(outputs, np.atleast_2d(eta.T), strict=True):
        assert list(table) == ["base", *model.selected_groups_]
        np.testing.assert_allclose(table.sum(axis=1), expected, atol=1e-10)


@pytest.mark.parametrize("method", ["lasso", "gam"])
def test_a_contribution_is_the_terms_effect_less_its_mean(method):
    model, rows = fitted("gaussian", method), policies()
    found = model.explain(rows)
    np.testing.assert_allclose(found.drop(columns="base").mean(), 0, atol=1e-9)
    assert found.town.std(ddof=0) == pytest.approx(model.importance().importance.town)
    by_town = found.town.groupby(rows.town).first()
    assert by_town.Bath - by_town.Ayr == pytest.approx(model.effects("town").effect.Bath)


def test_reasons_name_the_largest_contributions_and_a_dropped_row_has_none(new):
    model = fit(policies(), missing="drop")
    found = model.explain(new.assign(age=new.age.mask(new.index == 1000)), reasons=2)
    assert found.iloc[0].isna().all()
    for _, row in found[1:].iterrows():
        sizes = row[model.selected_groups_].abs().sort_values(ascending=False)
        assert [row.reason_1, row.reason_2] == list(sizes.index[:2])


@pytest.mark.parametrize("family", ["poisson", "three classes"])
def test_lazy_rows_give_a_lazy_frame(family, new, client, tmp_path):
    model = fitted(family, "gam")
    expected = model.explain(new, reasons=1)
    found = model.explain(dd.from_pandas(new, 3), reasons=1)
    assert isinstance(found, dd.DataFrame)
    pd.testing.assert_frame_equal(found.compute(), expected, check_dtype=False)
    new.to_parquet(tmp_path / "new.parquet")
    found = model.explain(tmp_path / "new.parquet", reasons=1).compute()
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), check_dtype=False)


def test_overlapping_groups_of_an_array_and_an_offset(rng):
    X = rng.normal(size=(500, 3))
    y = rng.poisson(np.exp(X @ [0.3, 0.3, 0.3]))
    model = dc.PoissonGroupLasso({"a": [0, 1], "b": [1, 2]}).fit(X, y, offset=X[:, 0] / 9)
    found = model.explain(X)
    assert list(found) == ["base", "a", "b"]
    np.testing.assert_allclose(np.exp(found.sum(axis=1)), model.predict(X, offset=0))


@pytest.fixture(scope="module")
def product():
    return dc.multiply(fitted("poisson", "gam"), fitted("gamma"))


def test_a_product_predicts_explains_and_validates(product, new, tmp_path):
    expected = fitted("poisson", "gam").predict(new) * fitted("gamma").predict(new)
    product.save(tmp_path / "product.zarr")
    new.to_csv(tmp_path / "new.csv", index=False)
    for model in (product, dc.load_model(tmp_path / "product.zarr")):
        for rows in (new, dd.from_pandas(new, 2), tmp_path / "new.csv"):
            np.testing.assert_allclose(np.asarray(model.predict(rows)), expected)
        explanation = model.explain(new)
        assert list(explanation) == ["base", *model.selected_groups_]
        np.testing.assert_allclose(np.exp(explanation.sum(axis=1)) * new.years, expected)
        total = model.validate(new, "loss").total
        np.testing.assert_allclose(total[:3], [new.years.sum(), new.loss.sum(), expected.sum()])
    np.testing.assert_allclose(dc.multiply(*product.models_[::-1]).predict(new), expected)


def test_only_the_frequencys_exposure_applies(new):
    claims = policies().query("claims > 0")
    table = dc.open_table(claims, use=["town"])
    severity = dc.GLMGroupLasso(family="gamma").fit(table, "cost", exposure="claims")
    of_one_claim = severity.predict(new.drop(columns="claims"))
    found = dc.multiply(fitted(), severity).predict(new)
    np.testing.assert_allclose(found, fitted().predict(new) * of_one_claim)


def test_a_products_page_has_both_models(product, tmp_path):
    report.write_page(product, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "A model of claims times cost" in page
    assert page.count("What matters") == 2


def test_what_a_product_cannot_do_is_named(product, new):
    with pytest.raises(InputError, match="severity is of the gaussian family"):
        dc.multiply(fitted(), fitted("gaussian"))
    with pytest.raises(InputError, match="not fitted to its own outcome"):
        product.validate(new)
    with pytest.raises(InputError, match="Simplify each factor"):
        product.simplify(new)
