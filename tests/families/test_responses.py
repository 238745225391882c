"""The forms that a response comes in, and what is said of one that cannot be fitted."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from dcglasso_dask import (
    CoxGroupLasso,
    DCGLMGroupLasso,
    GLMGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    group_lasso_path,
    load_model,
    write_design,
)
from dcglasso_dask.errors import FitWarning, InputError
from dcglasso_dask.report import write_page
from tests.oracles import problem

QUICK = {"alpha": 0.02, "n_alphas": 3, "tol": 1e-9}


@pytest.fixture
def people():
    X, y, _ = problem(300, 3, "cox")
    frame = pd.DataFrame(X[:, :3], columns=["a", "b", "c"])
    return frame.assign(days=y[:, 0], died=y[:, 1] > 0, site=np.resize(["x", "y", "z"], 300))


def test_every_form_of_survival_data(people, tmp_path):
    X, y, site = people[["a", "b", "c"]], people[["days", "died"]], people["site"]
    expected = CoxGroupLasso(**QUICK).fit(X.to_numpy(), y.to_numpy(float), strata=site.to_numpy())
    people.to_csv(tmp_path / "t.csv", index=False)
    write_design(tmp_path / "d.zarr", tmp_path / "t.csv", ["days", "died"], strata="site")
    lazy = dd.from_pandas(people, 3)
    for given, response, strata in [
        (X, y, site),
        (X, people[["died", "days"]].to_records(index=False), site.astype("category")),
        (people, ["days", "died"], "site"),
        (tmp_path / "t.csv", ("days", "died"), "site"),
        (lazy[["a", "b", "c"]], lazy[["days", "died"]], lazy["site"]),
        (tmp_path / "d.zarr", None, None),
    ]:
        model = CoxGroupLasso(**QUICK).fit(given, response, strata=strata)
        assert_allclose(model.coef_, expected.coef_, atol=1e-7)
        curves = model.predict_survival(X, [5, 20], site)
        assert_allclose(curves, expected.predict_survival(X.to_numpy(), [5, 20], site), atol=1e-6)
    with pytest.raises(InputError, match="not fitted on"):
        model.predict_survival(X, 5, np.full(300, "w"))
    with pytest.raises(InputError, match="needs those of these rows"):
        model.predict_survival(X, 5)


def test_every_form_of_several_responses(people):
    X, y = people[["a", "b"]], people[["c", "days"]]
    expected = GroupLasso(**QUICK).fit(X, y)
    assert expected.result_.output.values.tolist() == ["c", "days"]
    table = pd.concat([X, y], axis=1)
    shuffled = dd.from_pandas(table.assign(key=np.arange(300) % 7), 3).shuffle("key")
    for given, response in [
        (table, ["c", "days"]),
        (xr.Dataset.from_dataframe(table), ["c", "days"]),
        (xr.DataArray(X, dims=["row", "x"]), xr.DataArray(y, dims=["row", "y"]).T),
        (da.from_array(X.to_numpy(), 70), da.from_array(y.to_numpy(), (110, 1))),
        (shuffled[["a", "b"]], shuffled[["c", "days"]]),
    ]:
        assert_allclose(GroupLasso(**QUICK).fit(given, response).coef_, expected.coef_, atol=1e-7)


def test_a_row_without_one_of_its_responses_is_dropped(people):
    X, y = people[["a", "b"]], people[["c", "days"]].copy()
    y.loc[5, "days"] = np.nan
    with pytest.warns(UserWarning, match="1 of 300 rows were dropped"):
        model = GroupLasso(missing="drop", **QUICK).fit(X, y)
    assert_allclose(model.coef_, GroupLasso(**QUICK).fit(X.drop(5), y.drop(5)).coef_)
    with pytest.raises(InputError, match="y contains NaN, first at row 5"):
        GroupLasso().fit(X, y)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("family", "bad", "taker"),
    [
        ("gamma", 0, "tweedie"),
        ("gamma", -1, "gaussian"),
        ("tweedie", -1, "gaussian"),
        ("negative_binomial", -1, "gaussian"),
        ("binomial", 3, "poisson"),
    ],
)
def test_a_response_out_of_range(family, bad, taker, lazy):
    frame = pd.DataFrame({"x": np.arange(90.0), "cost": np.linspace(0.1, 0.9, 90)})
    frame.loc[[41, 80], "cost"] = bad
    message = f"'cost' is {bad} at row 41 .* The {taker} family would take it"
    with pytest.raises(InputError, match=message):
        DCGLMGroupLasso(family=family).fit(dd.from_pandas(frame, 3) if lazy else frame, "cost")


def test_a_row_of_no_weight_may_be_out_of_range():
    X, y, _ = problem(200, 3, "tweedie")
    model = GLMGroupLasso(family="gamma", **QUICK).fit(X, y, y > 0)
    expected = GLMGroupLasso(family="gamma", **QUICK).fit(X[y > 0], y[y > 0])
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda X, y: CoxGroupLasso().fit(X, y[:, 0]), "the time and the event"),
        (lambda X, y: CoxGroupLasso().fit(X, y[:, ::-1]), "an event of 0 or 1"),
        (lambda X, y: CoxGroupLasso().fit(X, y * [1, 0]), "no event"),
        (lambda X, y: CoxGroupLasso(ties="exact").fit(X, y), "efron"),
        (lambda X, y: GLMGroupLasso(family="cox").fit(X, y), "estimators of their own"),
        (lambda X, y: GLMGroupLasso(family="gamma").fit(X, y), "1d array"),
        (lambda X, y: GLMGroupLasso(power=1.2).fit(X, y), "applies to the tweedie"),
        (lambda X, y: GLMGroupLasso().fit(X, y[:, 0], exposure=y[:, 0]), "log link"),
        (lambda X, y: PoissonGroupLasso().fit(X, y[:, 0], exposure=y[:, 1]), "is 0 at row"),
        (lambda X, y: LogisticGroupLasso().fit(X, np.arange(300) % 150), "likely a mistake"),
        (lambda X, y: group_lasso_path(X, np.arange(300) % 3, family="binomial"), "multinomial"),
        (lambda X, y: group_lasso_path(X, y[:, 0], strata=y[:, 1]), "apply to the cox"),
    ],
)
def test_a_mistake_names_its_cause(fit, message):
    X, y, _ = problem(300, 3, "cox")
    with pytest.raises(InputError, match=message):
        fit(X, y)


def test_an_exposure_is_the_exponential_of_an_offset(people):
    frame = people[["a", "b", "days"]].assign(years=np.linspace(0.2, 3, 300))
    X, y, years = frame[["a", "b"]], frame["days"], frame["years"]
    expected = PoissonGroupLasso(**QUICK).fit(X, y, offset=np.log(years))
    counts = expected.predict(X, np.log(years))
    for given, response, exposure in [(X, y, years), (frame, "days", "years")]:
        model = PoissonGroupLasso(**QUICK).fit(given, response, exposure=exposure)
        with warnings.catch_warnings(action="error"):
            assert_allclose(model.predict(X), counts / years, rtol=1e-6)
            assert_allclose(model.predict(X, exposure=years), counts, rtol=1e-6)
    assert_allclose(model.predict(frame), counts, rtol=1e-6)
    assert_allclose(model.predict(dd.from_pandas(frame, 2)).compute(), counts, rtol=1e-6)
    assert_allclose(model.predict(frame, exposure=1), counts / years, rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 20, 365])
def test_only_an_unlogged_exposure_gets_a_warning(unit):
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(3000, 2)), unit * rng.uniform(0.06, 1, 3000)
    y = rng.poisson(exposure / unit * np.exp(0.3 * X[:, 0]))
    with warnings.catch_warnings(action="error"):
        PoissonGroupLasso(**QUICK).fit(X, y, offset=np.log(exposure))
    with pytest.warns(FitWarning) as caught:
        PoissonGroupLasso(alpha=0.1, n_alphas=2).fit(X, y, offset=exposure)
    assert "looks like an exposure" in str(caught[0].message)


@pytest.mark.parametrize("target", ["site", ["c", "days"]])
def test_the_report_of_several_outputs(people, target, tmp_path):
    kind = LogisticGroupLasso if target == "site" else GroupLasso
    kind(alpha=1e-3, terms=["a:b"]).fit(people, target).save(tmp_path / "m.zarr")
    model = load_model(tmp_path / "m.zarr")
    outputs = model.result_.output.values.tolist()
    lines = model.plot_effect("b", Figure().subplots(), output=outputs[1]).lines
    both = model.plot_effect("b", Figure().subplots())
    assert [text.get_text() for text in both.get_legend().texts] == outputs
    assert_allclose(both.lines[2].get_ydata(), lines[1].get_ydata())
    write_page(model, tmp_path / "page.html")
    assert f'<th class="number">{outputs[1]}</th>' in (tmp_path / "page.html").read_text()
