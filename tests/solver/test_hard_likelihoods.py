"""Likelihoods that are nearly straight, have no maximum, or meet the limits of floats."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from dcglasso_dask import (
    CoxGroupLasso,
    DCGLMGroupLasso,
    DCGroupLasso,
    GLMGroupLasso,
    LogisticGroupLasso,
    group_lasso_path,
    write_design,
)
from dcglasso_dask.errors import FitWarning
from tests.marks import slow_but

ESTIMATORS = {
    "exact": lambda **family: GLMGroupLasso(alpha=0, **family),
    "average": lambda **family: DCGLMGroupLasso(n_shards=2, group_weights=0, **family),
    "pooled": lambda **family: DCGLMGroupLasso(n_shards=2, refine=True, n_alphas=20, **family),
}


def stores(rng, mean):
    rows = pd.DataFrame({"x": rng.normal(size=800), "state": rng.choice([*"ABBBBBCCCC"], 800)})
    sales = rng.poisson(mean * np.exp(0.3 * rows.x) * rng.gamma(5, 1 / 5, 800))
    return rows.assign(y=sales * (rows.state != "A"))


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize(
    ("family", "mean"),
    [("negative_binomial", 300), ("negative_binomial", 1e7), ("poisson", 1e4), ("tweedie", 1e4)],
)
def test_a_level_of_zeros_is_named_and_spoils_no_other(family, mean, method, rng):
    model = ESTIMATORS[method](family=family, theta=5 if "negative" in family else "auto")
    with pytest.warns(FitWarning, match="rows of 'state=A' lack any event"):
        model.fit(stores(rng, mean), "y")
    shut, *others = model.predict(pd.DataFrame({"x": 0, "state": [*"ABC"]}))
    assert shut < 0.01 * mean
    assert_allclose(others, mean, rtol=0.1)
    found = model.infer(stores(rng, mean))
    assert "no bound" in found.reason.sel(feature="state=A").item()
    assert found.coef.sel(feature="x") == pytest.approx(0.3, abs=0.1)


@pytest.mark.filterwarnings("ignore:The unpenalised columns")
def test_a_level_that_lacks_a_class_or_an_event_is_named(rng):
    rows = stores(rng, 3)
    with pytest.warns(FitWarning, match="'state=A' lack a class"):
        LogisticGroupLasso(alpha=0).fit(rows.assign(y=rows.y % 3), "y")
    with pytest.warns(FitWarning, match="'state=A' lack any event"):
        CoxGroupLasso(alpha=0).fit(rows.assign(t=rng.random(800), y=rows.y > 0), ["t", "y"])


@pytest.mark.filterwarnings("error::dcglasso_dask.errors.FitWarning")
@pytest.mark.parametrize("ratio", [1e-12, 1e12])
def test_a_level_of_amounts_on_another_scale_is_reached(ratio, rng):
    is_other = np.arange(500) < 10
    y = rng.gamma(3, np.where(is_other, ratio, 1))
    model = GLMGroupLasso(family="gamma", alpha=0).fit(1.0 * is_other[:, None], y)
    assert model.coef_[0] == pytest.approx(np.log(y[is_other].mean() / y[~is_other].mean()))


def lifetimes(rng, n=600):
    X, site = rng.normal(size=(n, 2)), np.arange(n) % 3
    return X, np.c_[rng.exponential(np.exp(-X[:, 0])).round(1), rng.random(n) < 0.8], site


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (170, -1))])
def test_a_shift_within_strata_changes_nothing(wrap, rng):
    X, y, site = lifetimes(rng)

    def results(X):
        model = CoxGroupLasso(alpha=0).fit(wrap(X), y, strata=site)
        curves = np.asarray(model.predict_survival(wrap(X), [0.5], strata=site))
        errors = model.infer(wrap(X), y, strata=site).std_error
        return [*model.coef_, *errors, model.score(wrap(X), y, strata=site), *curves[:6, 0]]

    assert_allclose(results(X + np.outer(site, [3000, 0])), results(X), rtol=1e-4)


@pytest.mark.filterwarnings("error::dcglasso_dask.errors.FitWarning")
def test_a_far_row_that_is_predicted_right_changes_nothing(rng):
    X, y, _ = lifetimes(rng)
    y[:, 0] += 1
    model = CoxGroupLasso(alpha=0).fit(np.r_[X, [[2000, 0]]], np.r_[y, [[0.5, 1]]])
    expected = sm.PHReg(y[:, 0], X, y[:, 1], ties="efron").fit()
    assert_allclose(model.coef_, expected.params, atol=1e-4)
    early = y[:, 0] < 2
    model = LogisticGroupLasso(alpha=0).fit(np.r_[X, [[99_999, 0]]], np.r_[early, True])
    expected = sm.Logit(early, sm.add_constant(X)).fit(disp=0)
    assert_allclose(model.coef_[0], expected.params[1:], atol=1e-4)


def test_times_from_a_subtraction_are_tied(rng):
    X, y, _ = lifetimes(rng)
    start = rng.uniform(1990, 2020, 600).round(1)

    def results(y):
        model = CoxGroupLasso(alpha=0).fit(X, y)
        return [*model.coef_, model.score(X, y), *model.predict_survival(X[:1], [0.1, 0.3])[0]]

    assert_allclose(results(np.c_[(start + y[:, 0]) - start, y[:, 1]]), results(y), rtol=1e-9)


def test_the_reference_of_a_balanced_factor_is_its_first_level(rng, tmp_path):
    rows = pd.DataFrame({"g": rng.permutation(np.repeat([*"abcdefg"], 130))})
    rows["y"] = rng.normal(size=910)
    for chunk_rows in 97, 211:
        write_design(tmp_path / "d", rows, "y", chunk_rows=chunk_rows, overwrite=True)
        model = DCGroupLasso(n_shards=3, group_weights=0).fit(tmp_path / "d")
        assert model.effects("g").effect["a"] == 0
        assert model.infer(dd.from_pandas(rows, 3)).reason[0] == "the reference level"


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_concave_path_finds_the_same_minima_wherever_the_rows_are(penalty, rng):
    X = rng.normal(size=(300, 8)) + 2 * rng.normal(size=(300, 1))
    y = X[:, :4] @ [1, -1, 0.7, -0.5] + rng.logistic(size=300) > 0
    settings = {"family": "binomial", "penalty": penalty, "n_alphas": 12, "alpha_min_ratio": 0.01}
    in_memory, lazy = (group_lasso_path(rows, y, **settings) for rows in (X, da.from_array(X, 150)))
    assert_allclose(lazy.coef, in_memory.coef, atol=1e-6)


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
@pytest.mark.parametrize("with_inference", slow_but([False, True], False))
def test_many_classes_take_memory_in_step_with_their_hessian(with_inference, rng):
    X, y = rng.normal(size=(900, 1)), np.arange(900) % 90
    LogisticGroupLasso(alpha=0).fit(X, y % 3).infer(X, y % 3)  # Compiling takes memory too.
    tracemalloc.start()
    try:
        model = LogisticGroupLasso(alpha=0).fit(X, y)
        if with_inference:
            model.infer(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 90**4 / 2 / 2  # Half of what dense couplings alone would take.
