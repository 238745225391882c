"""What a model learned, and the roles that it was fitted with, hold in every later call."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import roc_auc_score

from dcglasso_dask import (
    CoxGroupLasso,
    DCGroupLasso,
    GLMGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    group_lasso_path,
    load_model,
    open_design,
    report,
    write_design,
)
from dcglasso_dask.errors import DataWarning, FitWarning, InputError
from dcglasso_dask.methods import evaluation

pytestmark = pytest.mark.filterwarnings(
    "error::dcglasso_dask.errors.DataWarning", "error::dcglasso_dask.errors.FitWarning"
)


@pytest.fixture
def policies(rng):
    rows = pd.DataFrame({"age": rng.integers(18, 80, 900), "years": rng.uniform(0.1, 1, 900)})
    rows = rows.assign(zone=rng.choice([*"aaabc"], 900), shift=rng.normal(0, 0.3, 900))
    mean = rows.years * np.exp(rows["shift"] + rows.age / 40 + (rows.zone == "b"))
    return rows.assign(y=rng.poisson(mean))


@pytest.mark.parametrize("method", ["score", "infer", "assess"])
@pytest.mark.parametrize("lacking", ["offset", "exposure"])
def test_each_lacking_role_is_told_by_every_method(lacking, method, policies):
    X, roles = policies[["age"]], {"offset": policies["shift"], "exposure": policies.years}
    model = PoissonGroupLasso(alpha=0).fit(X, policies.y, **roles)
    warnings.simplefilter("ignore", FitWarning)
    getattr(model, method)(X, policies.y, **roles)
    del roles[lacking]
    with pytest.warns(DataWarning, match=f"fitted with an {lacking}, but these rows have none"):
        getattr(model, method)(X, policies.y, **roles)


def test_strata_are_asked_for_only_where_they_count(policies):
    rows = policies[["age", "years", "zone"]].assign(event=1)
    model = CoxGroupLasso(alpha=0).fit(rows, ["years", "event"], strata="zone")
    with pytest.warns(DataWarning, match="fitted with strata.* Add the column 'zone'"):
        model.score(rows.drop(columns="zone"))
    gaps = rows[:2].assign(zone=[None, "a"])
    assert np.isfinite(model.predict(gaps)).all()
    with pytest.warns(DataWarning, match="no prediction: 1 in 'zone'"):
        assert np.isnan(model.predict_survival(gaps, 0.5)).ravel().tolist() == [True, False]


@pytest.mark.parametrize("missing", ["error", "drop", "impute"])
@pytest.mark.parametrize("route", ["pandas", "dask", "csv", "vectors"])
def test_a_missing_role_costs_only_its_rows_prediction(route, missing, policies, write):
    model = PoissonGroupLasso(alpha=0, missing=missing)
    expected = model.fit(policies, "y", offset="shift", exposure="years").predict(policies[:4])
    new = policies[:4].copy()
    new.loc[0, "years"], new.loc[1, "shift"], new.loc[2, "years"] = np.nan, np.nan, 0
    calls = {
        "pandas": [new],
        "dask": [dd.from_pandas(new, 2)],
        "csv": [write(new.to_csv(index=False))],
        "vectors": [new[["age", "zone"]], new["shift"], new.years],
    }
    with pytest.warns(DataWarning, match="get no prediction"):
        found = np.asarray(model.predict(*calls[route]))
    assert_allclose(found, [np.nan, np.nan, 0, expected[3]])


@pytest.mark.parametrize("term", ["age", "spline(age)", "log(age)", "bins(age)", "age:zone"])
def test_a_far_value_names_its_column_also_after_saving(term, policies, tmp_path):
    model = PoissonGroupLasso(alpha=0, terms=[term]).fit(policies, "y")
    model.save(tmp_path / "m")
    model.predict(policies[:2].assign(age=[17, 95]))
    far = policies[:2].assign(age=[30, 1987])
    for source in far, dd.from_pandas(far, 2):
        with pytest.warns(DataWarning, match=r"far outside.*'(log\()?age"):
            np.asarray(load_model(tmp_path / "m").predict(source))


def test_a_far_value_is_harmless_if_it_is_clipped_or_unused(policies):
    model = PoissonGroupLasso(terms=["clip(age, 20, 70)"], group_weights={"shift": 1e9})
    model.fit(policies, "y").predict(policies[:1].assign(age=1987, shift=1e6))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, sparse.csr_array])
def test_a_far_value_in_an_array_is_told_too(wrap, rng, tmp_path):
    X = np.c_[rng.normal(size=(400, 2)), np.arange(400) == 0]
    GroupLasso(alpha=0).fit(wrap(X), X.sum(axis=1)).save(tmp_path / "m")
    model = load_model(tmp_path / "m")
    np.asarray(model.predict(wrap(X)))
    with pytest.warns(DataWarning, match="far outside.* column 1 holds -50"):
        np.asarray(model.predict(wrap(np.array([[0.0, -50, 0]]))))


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda rows: dd.from_pandas(rows, 2)])
def test_a_new_level_is_the_average_of_the_known_ones_in_every_term(wrap, policies, rng):
    rows = policies[["age", "zone", "y"]].assign(sex=rng.choice(["f", "m"], 900))
    model = GroupLasso(alpha=0, terms=["age:zone", "zone:sex"]).fit(rows, "y")
    shares = rows.zone.value_counts(normalize=True)
    known = model.predict(pd.DataFrame({"age": 70, "zone": shares.index, "sex": "m"}))
    new = wrap(pd.DataFrame({"age": 70, "zone": ["a", "new"], "sex": "m", "y": [0, 9]}))
    expected = [known[0], known @ shares]
    with pytest.warns(DataWarning, match="not seen"):
        assert_allclose(model.predict(new), expected)
    with pytest.warns(DataWarning, match="not seen"):
        assert model.score(new) == pytest.approx(
            1 - np.sum(([0, 9] - np.array(expected)) ** 2) / 40.5
        )


def test_a_level_that_only_held_out_rows_have_is_the_average_too(policies, tmp_path):
    rows = policies[["age", "zone", "y"]]
    write_design(tmp_path / "d", rows, "y", terms=["age:zone"], shuffle=False)
    model = GroupLasso(alpha=0).fit(
        open_design(tmp_path / "d").isel(sample=rows.zone.values != "c")
    )
    a, b, c = model.predict(pd.DataFrame({"age": 60, "zone": [*"abc"]}))
    assert c == pytest.approx(np.average([a, b], weights=rows.zone.value_counts()[["a", "b"]]))


@pytest.mark.parametrize("form", ["file", "mapping", "command"])
def test_groups_apply_to_a_store_as_to_its_table(form, policies, dcglasso, write):
    terms, groups = ["keep(shift)", "decreasing(years)", "poly(age)"], {"who": ["age", "zone"]}
    path = write("feature,group\nage,who\nzone,who\n")
    write_design("d.zarr", policies, "y", terms=terms)
    expected = GroupLasso(groups, terms=terms, alpha=0.1).fit(policies, "y")
    if form == "command":
        dcglasso(f"fit d.zarr --groups {path} --method exact --alpha 0.1 --out m.zarr")
        model = load_model("m.zarr")
    else:
        model = GroupLasso(path if form == "file" else groups, alpha=0.1).fit("d.zarr")
    assert model.summary().weight.to_dict() == expected.summary().weight.to_dict()
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)


def test_some_features_of_a_store_keep_their_signs_and_stay_unpenalised(policies, tmp_path):
    write_design(tmp_path / "d", policies, "y", terms=["keep(shift)", "decreasing(years)"])
    chosen = open_design(tmp_path / "d").sel(feature=["shift", "-years"])
    for groups in None, [0, 1]:
        model = GroupLasso(groups, alpha=1e-3).fit(chosen)
        assert (model.coef_[1], model.result_.group_weight.min()) == (0, 0)
    with pytest.warns(DataWarning, match="keep.. names 'shift'"):
        GroupLasso([0, 0]).fit(open_design(tmp_path / "d").sel(feature=["shift", "age"]))


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
def test_a_setting_with_no_effect_is_told(policies):
    X, y, cv = policies[["age"]], policies.y, {"criterion": "cv", "refine": True}
    calls = {
        'n_folds.* not "cv"': lambda: GroupLasso(n_folds=3).fit(X, y),
        "n_folds.* of their own": lambda: GroupLasso(n_folds=3, alpha="cv").fit(X, y, fold=y % 2),
        "random_state": lambda: DCGroupLasso(shuffle=False, random_state=1).fit(X, y),
        "vote_threshold": lambda: DCGroupLasso(vote_threshold=1, **cv).fit(X, y),
        "n_alphas": lambda: group_lasso_path(X, y, alphas=[1], n_alphas=5),
        "weight of 'age'": lambda: GroupLasso(terms=["keep(age)"], group_weights={"age": 2}).fit(
            X, y
        ),
    }
    for message, call in calls.items():
        with pytest.warns(DataWarning, match=f"{message}"):
            call()


def test_edited_coefficients_are_shown_and_saved(policies, tmp_path):
    model = PoissonGroupLasso(group_weights={"zone": 1e9}).fit(policies[:600], "y")
    model.assess(policies[600:])
    model.coef_[model.result_.feature == "zone=b"] = np.log(2)
    model.intercept_ += 1
    assert model.effects("zone").ratio.tolist() == pytest.approx([1, 2, 1])
    report.write_page(model, tmp_path / "page.html")
    with pytest.warns(DataWarning, match="what assess found is not saved"):
        model.save(tmp_path / "m")
    loaded = load_model(tmp_path / "m")
    assert_allclose(loaded.predict(policies), model.predict(policies))
    assert (loaded.inference_, "zone" in loaded.selected_groups_) == (None, True)


@pytest.mark.parametrize("family", ["tweedie", "gamma"])
def test_exposure_as_a_weight_keeps_the_total(family, rng, tmp_path):
    """Short policies cost more a year."""
    X, years = rng.normal(size=(3000, 1)), rng.uniform(0.05, 1, 3000)
    cost = rng.gamma(2, np.exp(0.2 * X[:, 0]) * np.sqrt(years))
    with pytest.warns(FitWarning, match=r"add up to \d+% more .* exposure_as"):
        GLMGroupLasso(family=family, alpha=0).fit(X, cost, exposure=years)
    model = GLMGroupLasso(family=family, alpha=0, exposure_as="weight").fit(X, cost, exposure=years)
    by_hand = GLMGroupLasso(family=family, alpha=0).fit(X, cost / years, years)
    model.save(tmp_path / "m")
    model = load_model(tmp_path / "m")
    assert_allclose(model.predict(X), by_hand.predict(X), rtol=1e-6)
    assert model.score(X, cost, exposure=years) == pytest.approx(
        by_hand.score(X, cost / years, years)
    )
    with pytest.warns(FitWarning, match="its metrics flatter it"):
        bands = model.assess(X, cost, exposure=years).evaluation_
    assert_allclose(
        model.inference_.std_error,
        by_hand.infer(X, cost / years, sample_weight=years).std_error,
        1e-5,
    )
    assert bands.band_weight @ bands.band_observed == pytest.approx(cost.sum())
    assert bands.band_weight @ bands.band_predicted == pytest.approx(cost.sum(), rel=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("most_ranks", "error"), [(2**19, 1e-12), (512, 1e-3)])
def test_ranks_survive_far_predictions(most_ranks, error, rng, monkeypatch):
    monkeypatch.setattr(evaluation, "_MOST_RANKS", most_ranks)
    X = rng.normal(size=(3000, 1))
    y = X[:, 0] + rng.logistic(size=3000) > 0
    model = LogisticGroupLasso(alpha=0).fit(X, y)
    X[:2, 0], y[:2] = [1e9, -1e12], [True, False]
    found = model.assess(da.from_array(X, 700), y).evaluation_
    assert found.model.sel(metric="auc") == pytest.approx(roc_auc_score(y, X), abs=error)
    assert_allclose(found.band_weight, 300, rtol=0.15)


@pytest.mark.parametrize("family", ["classes", "negative_binomial", "poisson"])
def test_rows_of_one_outcome_have_nothing_to_explain(family, policies, tmp_path):
    rows = policies[["age", "y"]].assign(y=policies.y > 1 if family == "classes" else policies.y)
    model = LogisticGroupLasso() if family == "classes" else GLMGroupLasso(family=family)
    model.fit(rows, "y")
    with pytest.warns(FitWarning) as caught:
        model.assess(rows[rows.y == 0])
    assert any("all have the same outcome" in str(warning.message) for warning in caught)
    assert np.isnan(model.evaluation_.model.sel(metric="explained"))
    report.write_page(model, tmp_path / "page.html")
    assert "cannot judge the model" in (tmp_path / "page.html").read_text("utf-8")


def test_only_a_fit_that_selected_is_warned_off_its_own_rows(policies):
    for unselective in GroupLasso(alpha=0), DCGroupLasso(group_weights=0):
        unselective.fit(policies, "y").infer(policies)
    with pytest.warns(FitWarning, match="Selection chose"):
        GroupLasso().fit(policies, "y").infer(policies)


@pytest.mark.parametrize(
    "times", [pd.Timedelta(days=1), np.timedelta64(1, "D"), [pd.Timestamp("2024-01-01")]]
)
def test_a_horizon_is_a_number(times, policies):
    model = CoxGroupLasso(alpha=0).fit(policies[["age"]], np.c_[policies.years, np.ones(900)])
    with pytest.raises(InputError, match="unit of the fit's times"):
        model.predict_survival(policies[["age"]], times)


def test_an_assessment_that_follows_an_edit_is_saved(rng, tmp_path):
    X, y = rng.normal(size=(400, 3)), rng.normal(size=400)
    model = GroupLasso(alpha=0.001).fit(X[:200], y[:200])
    model.coef_[0] = 0.1
    model.assess(X[200:], y[200:]).save(tmp_path / "model.zarr")
    assert load_model(tmp_path / "model.zarr").evaluation_.equals(model.evaluation_)


def test_events_at_the_horizon_count_in_single_precision(rng):
    X, y = rng.normal(size=(300, 2)), np.c_[rng.integers(1, 10, 300) / 10, np.ones(300)]
    fits = (CoxGroupLasso(alpha=0.01).fit(X, y.astype(kind)) for kind in ("f4", "f8"))
    single, double = (fit.predict_survival(X[:2], [0.1, 0.3, 0.6, 0.7]) for fit in fits)
    np.testing.assert_allclose(single, double, rtol=1e-5)


def test_a_concave_penalty_names_a_level_without_events(rng):
    rows = pd.DataFrame({"g": rng.choice(["a", "b", "c"], 300), "n": rng.poisson(2, 300)})
    rows.loc[rows.g == "c", "n"] = 0
    with pytest.warns(FitWarning, match="has no bound"):
        PoissonGroupLasso(alpha=0.01, penalty="mcp").fit(rows, "n")


def test_training_times_of_two_places_are_warned_of(rng):
    times = [f"2024-01-05T{k % 24:02}:00:00{'-05:00' if k % 2 else 'Z'}" for k in range(96)]
    rows = pd.DataFrame({"at": times, "y": rng.normal(size=96)})
    with pytest.warns(DataWarning, match="mixes times in"):
        GroupLasso(terms=["hour(at)"]).fit(rows, "y")
