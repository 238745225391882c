"""Sandwich errors against statsmodels, and their coverage after selection."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from sklearn import metrics

from dcglasso_dask import (
    CoxGroupLasso,
    DCGLMGroupLasso,
    DCGroupLasso,
    GLMGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    load_model,
)
from dcglasso_dask.errors import DataWarning, FitWarning, InputError
from tests.marks import slow_but
from tests.oracles import sandwich

pytestmark = pytest.mark.filterwarnings("error::dcglasso_dask.errors.FitWarning")
N, LOG = 1500, sm.families.links.Log()
FAMILIES = {
    "gaussian": (sm.families.Gaussian(), lambda rng, eta: rng.normal(eta, np.exp(eta / 2))),
    "binomial": (
        sm.families.Binomial(),
        lambda rng, eta: rng.binomial(4, 1 / (1 + np.exp(-eta))) / 4,
    ),
    "poisson": (sm.families.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "gamma": (sm.families.Gamma(LOG), lambda rng, eta: rng.gamma(2, np.exp(eta))),
    "tweedie": (
        sm.families.Tweedie(LOG, 1.5),
        lambda rng, eta: rng.gamma(rng.poisson(np.exp(eta))),
    ),
    "negative_binomial": (
        sm.families.NegativeBinomial(alpha=0.5),
        lambda rng, eta: rng.poisson(np.exp(eta)),
    ),
}


def draw(rng, n=N):
    """Rows of one unit share a part of x and of the outcome."""
    unit = rng.integers(n // 5, size=n)
    table = pd.DataFrame({"x": 50 + rng.normal(size=n) + rng.normal(size=n)[unit], "unit": unit})
    table["g"] = rng.choice(["a", "b", "c"], n, p=[0.2, 0.5, 0.3])
    table["w"], table["o"] = rng.uniform(0.5, 2, n), rng.normal(0, 0.2, n)
    return table, 0.3 * (table.x - 50) + 0.6 * (table.g == "c") + rng.normal(0, 0.4, n)[unit]


def by_hand(table):
    return np.column_stack([table.x, table.g == "a", table.g == "c"]).astype(float)


def assert_like(found, coef, errors, rtol=2e-3):
    found = found.sel(feature=["x", "g=a", "g=c"])
    np.testing.assert_allclose(found.coef, coef, atol=1e-5)
    np.testing.assert_allclose(found.std_error, errors, rtol=rtol)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_errors_match_statsmodels(name, clustered, rng):
    family, respond = FAMILIES[name]
    (first, eta), (table, later) = draw(rng), draw(rng)
    model = GLMGroupLasso(family=name, alpha=1e-3, theta=2 if "neg" in name else "auto")
    model.fit(first[["x", "g"]], respond(rng, eta))
    y, unit = respond(rng, later), "unit" if clustered else None
    found = model.infer(table, y, unit, 0.9, sample_weight="w", offset=table.o)
    X = np.c_[by_hand(table), np.ones(N)]
    glm = sm.GLM(y, X, family, offset=table.o.values, var_weights=table.w.values)
    params = np.asarray(glm.fit(tol=1e-12).params)
    derivatives = glm.score_factor(params, scale=1), glm.hessian_factor(params, scale=1)
    covariance = sandwich(X, *derivatives, table.unit if clustered else None)
    errors = np.sqrt(covariance.diagonal())
    # Units of little leverage are not corrected.
    rtol = 4e-3 if clustered else 1e-4
    assert_like(found, params[:3], errors[:3], rtol)
    np.testing.assert_allclose(
        [found.intercept, found.intercept_std_error], [params[3], errors[3]], rtol=rtol
    )
    np.testing.assert_allclose(found.high - found.coef, 1.66 * found.std_error, rtol=0.01)
    wald = params[1:3] @ np.linalg.solve(covariance[1:3, 1:3], params[1:3])
    if not clustered:
        assert found.test.values.tolist() == ["wald", "wald"]
        assert stats.chi2.sf(wald, 2) < found.p_value[1] < stats.f.sf(wald / 2, 2, 200)
    assert found.df.values.tolist() == [1, 2]
    reference = found.sel(feature="g=b")
    assert (reference.coef, reference.std_error, reference.reason) == (0, 0, "the reference level")


def survive(rng, table, eta):
    ends, leaves = rng.exponential(np.exp(-eta)), rng.exponential(2, len(table))
    return table.assign(time=np.minimum(ends, leaves), event=ends < leaves, site=table.unit % 3)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("strata", [None, "site"])
def test_cox_errors_match_the_change_with_each_rows_weight(strata, clustered, rng):
    first, table = (survive(rng, *draw(rng, n)) for n in (N, 150))
    columns = ["x", "g", "time", "event"]
    model = CoxGroupLasso(alpha=1e-3).fit(
        first[columns], ["time", "event"], strata=strata and first.site
    )
    found = model.infer(table, unit=table.index // 3 if clustered else None, strata=strata)
    X, sites = by_hand(table), table.site.values * bool(strata)
    expected = sm.PHReg(table.time, X, table.event, strata=sites).fit()
    # The infinitesimal jackknife, from the definition of the score.
    at_risk = (table.time.values >= table.time.values[:, None]) & (sites == sites[:, None])
    risk = np.exp((X - X.mean(axis=0)) @ expected.params)

    def score(w):
        shares = at_risk * (w * risk)
        return (w * table.event.values) @ (X - shares @ X / shares.sum(axis=1, keepdims=True))

    moves = np.array([score(1 + 1e-6 * row) - score(1 - 1e-6 * row) for row in np.eye(150)]) / 2e-6
    moves = moves @ expected.cov_params()
    if clustered:
        moves = moves.reshape(50, 3, 3).sum(axis=1)
    assert_like(found, expected.params, np.linalg.norm(moves, axis=0))


def test_classes_and_several_responses(rng):
    (first, eta), (table, later) = draw(rng), draw(rng)
    X = np.c_[by_hand(table), np.ones(N)]
    classes = [np.digitize(linear + rng.logistic(size=N), [-0.5, 1]) for linear in (eta, later)]
    found = (
        LogisticGroupLasso(alpha=1e-3).fit(first[["x", "g"]], classes[0]).infer(table, classes[1])
    )
    expected = sm.MNLogit(classes[1], X).fit(cov_type="HC0", disp=0)
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(4)[:3])
    errors = np.sqrt(np.diag(centring @ expected.cov_params() @ centring.T))
    # statsmodels has no correction for leverage here, which adds a fraction of a percent.
    coef = (centring @ expected.params.T.ravel()).reshape(3, 3)
    assert_like(found, coef, 1.002 * errors.reshape(3, 3))
    assert found.df.values.tolist() == [2, 4]

    both = [np.c_[linear, 1e6 * (linear + rng.normal(size=N))] for linear in (eta, later)]
    found = GroupLasso(alpha=1e-3).fit(first[["x", "g"]], both[0]).infer(table, both[1])
    for k in range(2):
        expected = sm.OLS(both[1][:, k], X).fit(cov_type="HC2")
        assert_like(found.isel(output=k), expected.params[:3], expected.bse[:3])


@pytest.mark.parametrize("kind", ["counts", "cox"])
def test_out_of_core_on_a_cluster(kind, rng, client, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.methods.sandwich._BUCKET_BYTES", 20_000)
    first, table = (
        survive(rng, frame, eta).assign(y=rng.poisson(frame.w * np.exp(eta)))
        for frame, eta in (draw(rng), draw(rng))
    )
    if kind == "cox":
        model = CoxGroupLasso(alpha="cv", n_alphas=5)
        model.fit(first[["x", "g", "time", "event", "unit"]], ["time", "event"], unit="unit")
    else:
        model = DCGLMGroupLasso(family="poisson", n_shards=1, refine=True)
        model.fit(first[["x", "g", "y", "w", "unit"]], "y", exposure="w", unit="unit")
    expected = model.assess(table).inference_, model.evaluation_
    assert expected[0].n_units == table.unit.nunique()
    model.assess(dd.from_pandas(table, 4))
    numbers = ["coef", "std_error", "p_value"]
    xr.testing.assert_allclose(model.inference_[numbers], expected[0][numbers], rtol=1e-5)
    xr.testing.assert_allclose(model.evaluation_, expected[1])
    with pytest.warns(FitWarning, match="fitted with units"):
        model.infer(table.drop(columns="unit"))


def test_what_cannot_be_estimated_is_nan_with_its_reason(rng):
    def policies():
        table = pd.DataFrame({"g": rng.choice(list("abcdee"), N), "x": rng.normal(size=N)})
        return table.assign(u=rng.normal(size=N), v=rng.normal(size=N), y=rng.poisson(2, N))

    model = PoissonGroupLasso(alpha=0).fit(policies(), "y")
    table = policies().query("g != 'a'").assign(v=lambda frame: 2 * frame.u)
    table = table.drop(table.query("g == 'c'").index[1:])
    table["y"] = np.select([table.g == "b", table.g == "c"], [0, 3], table.y)
    found = model.infer(table)
    with pytest.warns(FitWarning, match="Very few rows.*'g=a'"):
        model.infer(pd.concat([table, table[-2:].assign(g="a", y=[1, 5])]))
    with pytest.warns(FitWarning, match="40 rows are few for a refit of 7 columns"):
        model.infer(policies()[:40])
    reasons = dict(zip(found.feature.values, found.reason.values, strict=True))
    assert "lack it" in reasons["g=a"] == reasons["u"] == reasons["v"]
    assert "no bound" in reasons["g=b"]
    assert "matches exactly" in reasons["g=c"]
    rest = table[table.g >= "d"]
    expected = sm.Poisson(rest.y, np.c_[rest.g == "d", rest.x, rest.u, np.ones(len(rest))])
    expected, known = expected.fit(disp=0), found.sel(feature=["g=d", "x"])
    covariance = sandwich(expected.model.exog, rest.y - expected.predict(), expected.predict())
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(
        [known.coef, known.std_error], [expected.params[:2], errors[:2]], atol=1e-5
    )
    assert found.coef.isnull().sum() == found.low.isnull().sum() == 5
    # The level of zeros has no estimate, but its scores show that it differs.
    assert (found.test[0], found.df.values.tolist()) == ("score", [3, 1, 0, 0])
    assert found.p_value[0] < 1e-9
    assert found.p_value.isnull().values.tolist() == [False, False, True, True]
    assert model.effects("g", found).low.isna().tolist() == [True, True, True, False, False]


def test_separated_classes_have_no_estimate(rng):
    X = rng.normal(size=(400, 2))
    model = LogisticGroupLasso(alpha=1e-3).fit(X, X[:, 0] + rng.logistic(size=400) > 0)
    found = model.infer(-X, X[:, 0] < 0)
    assert "no bound" in found.reason.values[0]
    assert np.isnan(found.p_value[0])


def test_interactions_are_coded_as_statsmodels_codes_them(rng):
    def shops():
        table, eta = draw(rng)
        return table[["x", "g"]].assign(h=rng.choice(["u", "v", "v"], N), y=eta)

    table = shops()
    found = GroupLasso(alpha=0, terms=["g*h", "x:g"]).fit(shops(), "y").infer(table)
    formula = "y ~ C(g, Treatment('b')) * (C(h, Treatment('v')) + x)"
    expected = sm.OLS.from_formula(formula, table).fit(cov_type="HC2")
    free = found.isel(feature=(found.reason == "").values)
    np.testing.assert_allclose(np.sort(free.coef), np.sort(expected.params.iloc[1:]), atol=1e-8)
    np.testing.assert_allclose(np.sort(free.std_error), np.sort(expected.bse.iloc[1:]), rtol=1e-6)
    assert found.df.values.tolist() == [1, 2, 1, 2, 2]


@pytest.mark.parametrize("form", [pd.DataFrame, lambda table: dd.from_pandas(table, 3)])
def test_rows_at_a_new_level_are_left_out(form, rng):
    table, eta = draw(rng, 2 * N)
    table = table[["x", "g", "w"]].assign(y=eta)
    model = GroupLasso(alpha=0).fit(table[:N], "y", "w")
    new = table[N:].assign(g=table.g[N:].mask(table.x[N:] > 52, "d"))
    with (
        pytest.warns(DataWarning, match="not seen"),
        pytest.warns(FitWarning, match=f"training lacked: {sum(new.g == 'd')}"),
    ):
        found = model.infer(form(new))
    expected = model.infer(new[new.g != "d"])
    xr.testing.assert_allclose(found[["coef", "std_error"]], expected[["coef", "std_error"]])
    with pytest.warns(DataWarning), pytest.raises(InputError, match="Every row has a level"):
        model.infer(form(new.assign(g="d")))
    with pytest.warns(DataWarning, match="weighted by 'w'"):
        model.score(form(table.drop(columns="w")))


def test_an_effect_takes_only_its_own_models_inference(rng):
    X = pd.DataFrame(rng.normal(size=(N, 12))).add_prefix("x")
    y = X[["x0", "x1", "x2"]].sum(axis=1) + rng.normal(size=N)
    groups = {"few": ["x0", "x1", "x2"], "many": [*X.columns[2:]]}
    model, other = (GroupLasso(groups, alpha=a).fit(X[:700], y[:700]) for a in (0.3, 0.4))
    found = model.infer(X[700:], y[700:])
    shared, unselected = (model.effects("many", found).loc[name] for name in ("x2", "x3"))
    assert shared.low < shared.effect < shared.high
    assert (np.isnan(unselected.low), unselected.reason) == (True, "it was not selected")
    assert model.effects("x2", found).loc["x2"].equals(shared)
    assert other.selected_groups_ == model.selected_groups_
    with pytest.raises(InputError, match="this model's infer"):
        other.effects("few", found)


def test_dummies_in_an_array_get_a_reference_too(rng):
    arrays = [
        (np.c_[t.x, pd.get_dummies(t.g)].astype(float), eta.values)
        for t, eta in (draw(rng), draw(rng))
    ]
    model = DCGroupLasso(list("xggg"), n_shards=3).fit(*arrays[0])
    X, y = arrays[1]
    found = model.infer(da.from_array(X, (400, -1)), y)
    expected = sm.OLS(y, np.c_[X[:, [0, 1, 3]], np.ones(N)]).fit(cov_type="HC2")
    np.testing.assert_allclose(found.std_error, np.insert(expected.bse[:3], 2, 0))
    order = rng.permutation(N)
    with pytest.warns(FitWarning, match="rows that the model was fitted on.* too narrow"):
        model.infer(arrays[0][0][order], arrays[0][1][order])
    model.infer(arrays[0][0], y)  # The same X with new outcomes is no reuse.
    with pytest.warns(FitWarning, match="only 5 units"):
        model.infer(X, y, np.arange(N) % 5)
    with pytest.raises(InputError, match="between 0 and 1"):
        model.infer(X, y, level=95)
    with pytest.raises(InputError, match="Strata apply"):
        model.infer(X, y, strata=X[:, 1])
    assert not GroupLasso(alpha=1e6).fit(X, y).infer(X, y).sizes["feature"]


def test_an_evaluation_matches_scikit_learn_and_is_saved(rng, tmp_path):
    (first, eta), (table, later) = draw(rng), draw(rng)
    labels = [np.where(linear + rng.logistic(size=N) > 0.5, "yes", "no") for linear in (eta, later)]
    model = LogisticGroupLasso().fit(first[["x", "g"]], labels[0])
    found = model.assess(table, labels[1], sample_weight="w").evaluation_
    chance, truth, weights = (
        model.predict_proba(table)[:, 1],
        labels[1] == "yes",
        {"sample_weight": table.w},
    )
    share = np.average(truth, weights=table.w)
    expected = {
        "auc": metrics.roc_auc_score(truth, chance, **weights),
        "explained": metrics.d2_log_loss_score(truth, chance, **weights),
    }
    np.testing.assert_allclose(found.model.sel(metric=[*expected]), [*expected.values()], atol=2e-5)
    assert found.null.sel(metric="brier") == pytest.approx(share * (1 - share))
    np.testing.assert_allclose(
        found.confusion, metrics.confusion_matrix(truth, chance > 0.5, **weights)
    )
    np.testing.assert_allclose(found.band_weight, table.w.sum() / 10, rtol=0.03)
    top = chance > np.quantile(chance, 0.9, weights=table.w, method="inverted_cdf")
    assert found.band_observed[-1] == pytest.approx(
        np.average(truth[top], weights=table.w[top]), abs=0.01
    )

    model.save(tmp_path / "model.zarr")
    loaded = load_model(tmp_path / "model.zarr")
    xr.testing.assert_identical(loaded.evaluation_, found)
    xr.testing.assert_identical(loaded.inference_, model.inference_)
    with pytest.warns(DataWarning, match="1 rows are of a class that the model lacks"):
        assert model.infer(table, ["maybe", *labels[1][1:]]).n_rows == N - 1
    assert model.fit(table[["x"]], labels[1]).inference_ is None


def simulate(family, rng, n):
    """The first column matters, and the variances depend on it and on the second."""
    X = rng.normal(size=(n, 9))
    eta, spread = 0.5 * X[:, 0], np.exp(0.3 * (X[:, 0] + X[:, 1]))
    if family == "cox":
        ends, leaves = rng.exponential(np.exp(-eta)), rng.exponential(2 * spread)
        return X, np.c_[np.minimum(ends, leaves), ends < leaves]
    if family == "poisson":
        return X, rng.poisson(np.exp(eta) * rng.gamma(2 / spread, spread / 2))
    return X, eta + rng.logistic(size=n) > 0 if family == "binomial" else rng.normal(eta, spread)


@pytest.mark.parametrize(
    ("family", "n_runs", "room"),
    [
        ("gaussian", 60, 0.07),
        *slow_but([(name, 1000, 0.02) for name in ("gaussian", "binomial", "poisson", "cox")]),
    ],
)
def test_intervals_cover_after_selection(family, n_runs, room, rng):
    kinds = {"gaussian": GroupLasso, "binomial": LogisticGroupLasso, "poisson": PoissonGroupLasso}
    model = kinds.get(family, CoxGroupLasso)([0, 1, 1, 2, 2, 2, 3, 4, 5], alpha="aic", n_alphas=12)
    covered, p_values = [], []
    warnings.simplefilter("ignore", FitWarning)  # Intervals that are warned of count too.
    for _ in range(n_runs):
        found = model.fit(*simulate(family, rng, 500)).infer(
            *simulate(family, rng, 2000), level=0.9
        )
        truth = 0.5 * (found.feature == 0)
        covered += ((found.low < truth) & (truth < found.high)).values.tolist()
        p_values += found.p_value.values[found.group != 0].tolist()
    uniform = stats.kstest(p_values, "uniform").pvalue
    print(family, len(covered), np.mean(covered), len(p_values), uniform)
    assert np.mean(covered) == pytest.approx(0.9, abs=room)
    assert len(p_values) > n_runs / 3
    assert uniform > 0.002
