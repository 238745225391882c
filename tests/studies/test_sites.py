import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.meta_analysis import combine_effects

import dcglasso_dask as dc
from benchmarks.studies import heterogeneity_trial, sites, update_trial
from dcglasso_dask.errors import DataWarning, FitWarning, InputError

GROUPS = np.arange(12) // 2
NAMES = np.array(["York", "Ayr", "Cork", "Bath", "Elgin"])


@pytest.fixture(scope="module")
def wards():
    """Three hospitals. Cork has no ward c, and Bath has not recorded the dose."""
    rng, n = np.random.default_rng(0), 900
    rows = pd.DataFrame({"age": rng.normal(size=n), "dose": rng.normal(size=n)})
    rows["site"] = rng.choice(["Cork", "Ayr", "Bath"], n, p=[0.2, 0.7, 0.1])
    rows["ward"] = np.where(rows.site == "Cork", rng.choice([*"aab"], n), rng.choice([*"aabc"], n))
    rows["y"] = rows.age + rows.dose + 2 * (rows.ward == "c") + rng.normal(size=n)
    return rows.assign(dose=rows.dose.where(rows.site != "Bath"))


def test_each_site_has_the_estimates_of_its_own_rows(wards):
    model = dc.DCGroupLasso(missing="indicate").fit(wards, "y", shard="site")
    assert model.result_.shard.values.tolist() == ["Ayr", "Bath", "Cork"]
    assert model.result_.shard_rows.values.tolist() == wards.groupby("site").size().tolist()
    assert not model.result_.can_vote.sel(shard="Bath", group="dose")
    effects = pd.concat(map(model.shard_effects, ["age", "dose", "ward"]))
    for site, rows in wards.groupby("site"):
        fit = smf.ols("y ~ age + ward" + " + dose" * (site != "Bath"), rows).fit()
        expected = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1)[1:]
        expected.index = expected.index.str.replace("[T.", "=").str.rstrip("]")
        found = effects.xs(site, level="shard").dropna()
        assert_allclose(found.sort_index(), expected.sort_index(), rtol=1e-6)
    table = model.heterogeneity()
    assert table.df.to_dict() == {"age": 2, "dose": 1, "ward": 3}
    age = effects.loc["age"]
    expected = combine_effects(age.coef.values, age.std_error.values**2).test_homogeneity()
    assert_allclose(
        table.loc["age", ["q", "p_value"]], [expected.statistic, expected.pvalue], rtol=1e-5
    )


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_an_outvoted_group_has_estimates_and_differs(family):
    X, y, site = sites(0, family, [600] * 5, planted=1.0)
    model = (dc.DCCoxGroupLasso if family == "cox" else dc.DCLogisticGroupLasso)(GROUPS)
    model.fit(X, y, shard=NAMES[site])
    assert 2 not in model.selected_groups_
    assert model.heterogeneity().p_value[2] < 1e-6
    chosen, is_last = model.result_.votes.any("shard").values[GROUPS], site == 4
    X, y = X[is_last][:, chosen], y[is_last]
    fit = (
        sm.PHReg(y[:, 0], X, y[:, 1])
        if family == "cox"
        else sm.GLM(y, sm.add_constant(X, False), sm.families.Binomial())
    )
    fit, found = fit.fit(), model.shard_effects(2).loc[4, "Elgin"]
    assert found.coef == pytest.approx(fit.params[4], abs=0.1 * fit.bse[4])
    assert found.std_error == pytest.approx(fit.bse[4], rel=0.03)


def test_sites_that_lack_a_column_abstain():
    X, y, site = sites(0, "gaussian", [300] * 5)
    X[site < 3, :2] = 0
    model = dc.DCGroupLasso(GROUPS).fit(X, y, shard=site)
    assert model.result_.vote_count.values[0] == 2
    assert model.coef_[0] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_chunks_and_order_change_nothing(family, is_sorted, client, tmp_path):
    X, y, site = sites(0, family, [12, 900, 300, 40, 500])
    model = (dc.DCGroupLasso if family == "gaussian" else dc.DCLogisticGroupLasso)(GROUPS)
    expected = model.fit(X, y, shard=NAMES[site]).result_
    order = np.arange(len(y)) if is_sorted else np.random.default_rng(0).permutation(len(y))
    model.set_params(checkpoint=tmp_path).fit(
        da.from_array(X[order], (400, -1)), y[order], shard=NAMES[site][order]
    )
    assert model.result_.votes.equals(expected.votes)
    assert_allclose(model.result_.coef, expected.coef, atol=1e-6)


def test_warnings_and_plots_name_the_sites():
    X, y, site = sites(0, "binomial", [30, 900, 900])
    with pytest.warns(FitWarning, match="in shard 'York'"):
        model = dc.DCLogisticGroupLasso(GROUPS).fit(X, y, shard=NAMES[site])
    assert [tick.get_text() for tick in model.plot_votes().get_xticklabels()] == [
        "Ayr",
        "Cork",
        "York",
    ]
    assert model.plot_path(shard="Cork").get_title().endswith("shard Cork")
    assert "York" in [tick.get_text() for tick in model.plot_forest(0).get_yticklabels()]


@pytest.mark.parametrize(
    ("model", "shard", "message"),
    [
        (dc.DCGroupLasso(n_shards=3), lambda site, y: site, "cannot apply"),
        (dc.GroupLasso(), lambda site, y: site, "Only divide and conquer"),
        (dc.DCGroupLasso(), lambda site, y: np.arange(len(y)), "give it as unit"),
        (dc.DCGroupLasso(), lambda site, y: np.where(site, site, np.nan), "shard contains NaN"),
        (
            dc.DCLogisticGroupLasso(),
            lambda site, y: NAMES[site + 2 * (y & (site == 0))],
            "'York' lack a class",
        ),
    ],
)
def test_shards_that_cannot_work_are_refused(model, shard, message):
    X, y, site = sites(0, "binomial", [100, 100])
    with pytest.raises(InputError, match=message):
        model.fit(X, y, shard=shard(site, y))


@pytest.mark.parametrize(
    "settings", [{}, {"combine": "pooled"}, {"refine": True}, {"fit_intercept": False}], ids=str
)
def test_an_update_of_least_squares_is_the_fit_of_all_shards(settings, tmp_path):
    X, y, site = sites(1, "gaussian", [40, 300, 200, 500, 90], planted=0.5)
    X, weight = X + 1000 * (settings == {}), np.random.default_rng(0).uniform(0.5, 2, len(y))
    if "refine" in settings:
        y = np.column_stack([y, X[:, 8] - y])
    model = dc.DCGroupLasso(GROUPS, **settings)
    for step, rows in enumerate([site < 2, site == 2, site > 2]):
        method = dc.load_model(tmp_path / "m.zarr").update if step else model.fit
        updated = method(X[rows], y[rows], sample_weight=weight[rows], shard=NAMES[site[rows]])
        updated.save(tmp_path / "m.zarr", overwrite=True)
    found, expected = updated.result_, model.fit(X, y, weight, shard=NAMES[site]).result_
    assert found.votes.equals(expected.votes)
    assert found.attrs["n_rows"] == len(y)
    assert_allclose(found.coef, expected.coef, atol=1e-8)
    assert_allclose(updated.predict(X), model.predict(X), atol=1e-8)


@pytest.mark.parametrize("refine", [False, True])
def test_a_logistic_update_is_within_a_quarter_of_an_error(refine):
    assert update_trial(100, "binomial", 5000, refine=refine) < 0.25


def test_a_cox_update_has_curves_for_old_and_new_strata():
    X, y, site = sites(0, "cox", [1500] * 3)
    model, is_new = dc.DCCoxGroupLasso(GROUPS), site == 2
    model.fit(X[~is_new], y[~is_new], strata=site[~is_new], shard=site[~is_new])
    updated = model.update(X[is_new], y[is_new], strata=site[is_new], shard=2)
    curves = (
        m.predict_survival(X, [0.5], site)
        for m in (updated, model.fit(X, y, strata=site, shard=site))
    )
    assert_allclose(*curves, atol=0.01)


def test_an_update_of_a_table_reports_what_is_new(wards):
    model = dc.DCGroupLasso(missing="indicate").fit(wards[:600], "y", shard="site")
    later = wards[600:].assign(site="Derry").drop(columns="dose").replace({"ward": {"b": "new"}})
    with pytest.warns(DataWarning) as caught:
        updated = model.update(later)
    assert all(any(word in str(w.message) for w in caught) for word in ("'new'", "lack 'dose'"))
    assert updated.result_.attrs["update"]["shards"] == ["Derry"]
    assert updated.result_.attrs["update"]["new_levels"] == pytest.approx(
        {"ward": (later.ward == "new").mean()}
    )
    assert updated.effects("ward").effect["c"] == pytest.approx(2, abs=0.3)
    assert model.n_shards_ == 3


def clinic(name, n, levels="ab"):
    rng = np.random.default_rng(n)
    rows = pd.DataFrame({"site": name, "age": rng.normal(size=n), "dose": rng.normal(size=n)})
    rows["ward"], rows["smokes"] = rng.choice(["a", *levels], n), rng.random(n) < 0.3
    signal = rows.age + rows.dose**2 + (rows.ward == "b") + rows.smokes
    return rows.assign(y=signal + rng.normal(size=n))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("column", ["ward", "dose", "smokes"])
def test_an_update_says_nothing_of_a_column_that_it_lacks(column, refine):
    model = dc.DCGroupLasso(terms=["spline(dose)"], missing="indicate", refine=refine)
    model.fit(pd.concat([clinic("A", 900), clinic("B", 901)]), "y", shard="site")
    updated = model.update(clinic("C", 6000).drop(columns=column))
    assert not updated.result_.can_vote.sel(shard="C", group=column)
    assert not updated.result_.attrs["update"]["new_levels"]
    assert_allclose(updated.effects(column).effect, model.effects(column).effect, 0.03, 0.03)


@pytest.mark.filterwarnings("ignore")
def test_a_new_level_leaves_the_others_as_they_were(tmp_path):
    model = dc.DCGroupLasso().fit(
        pd.concat([clinic("A", 900), clinic("B", 901)]), "y", shard="site"
    )
    clinic("C", 3000, "abz").to_csv(tmp_path / "c.csv", index=False)
    effects = model.update(tmp_path / "c.csv").shard_effects("ward")
    assert_allclose(effects[:2], model.shard_effects("ward"))
    assert effects.coef["ward=b", "C"] == pytest.approx(1, abs=0.25)


def test_sites_may_have_baselines_of_their_own(tmp_path):
    rng = np.random.default_rng(0)
    for level in range(3):
        rows = pd.DataFrame({"age": rng.normal(size=800), "noise": rng.normal(level, 1, 800)})
        rows["y"] = rows.age + level + rng.normal(size=800)
        rows.to_csv(tmp_path / f"site{level}.csv", index=False)
    table, advice = dc.open_table(tmp_path, shard_by_file=True), r"keep\(factor\(file\)\)"
    with pytest.warns(FitWarning, match=advice):
        model = dc.DCGroupLasso(refine=True).fit(table, "y")
    with pytest.warns(FitWarning, match=advice):
        assert model.discoveries(table).discovered["noise"]
    for refine in False, True:
        model = dc.DCGroupLasso(terms=["keep(factor(file))"], refine=refine).fit(table, "y")
        assert not model.result_.attrs["warnings"]
        assert not model.discoveries(table).discovered["noise"]
        assert_allclose(np.diff(model.effects("file").effect), 1, atol=0.15)
        assert model.predict(tmp_path / "site2.csv").mean().compute() == pytest.approx(
            rows.y.mean(), abs=0.05
        )


@pytest.mark.filterwarnings("ignore")
def test_a_model_of_files_reads_those_files(tmp_path):
    for name, n, lacking in ("A", 500, []), ("B", 501, ["dose"]), ("C", 0, []):
        rows = clinic(name, n).drop(columns=["site", *lacking])
        rows.assign(y=np.exp(-rows.y), died=True).to_csv(tmp_path / f"{name}.csv", index=False)
    table = dc.open_table(tmp_path, shard_by_file=True)
    with pytest.warns(DataWarning, match="no rows is no shard: 'C'"):
        model = dc.DCCoxGroupLasso(missing="indicate").fit(table, ["y", "died"], strata="file")
    assert model.result_.sizes["stratum"] == 2
    assert model.score(tmp_path) == model.score(table)
    assert_allclose(model.predict(tmp_path / "B.csv"), model.predict(table)[500:])
    with pytest.raises(InputError, match="lack any event"):
        model.update(pd.read_csv(tmp_path / "A.csv").assign(died=False, file="A"))


def test_the_same_rows_twice_get_a_warning():
    X, y, site = sites(0, "gaussian", [200] * 3)
    with pytest.warns(DataWarning, match="in the model already"):
        twice = dc.DCGroupLasso(GROUPS, n_shards=3).fit(X, y).update(X[::-1], y[::-1])
    assert twice.result_.shard.values.tolist() == [0, 1, 2, 3]
    with pytest.warns(DataWarning, match="in the model already"):
        twice = (
            dc.DCGroupLasso(GROUPS)
            .fit(X, y, shard=NAMES[site])
            .update(X[:200], y[:200], shard=["York"] * 200)
        )
    assert twice.result_.shard.values.tolist() == ["Ayr", "Cork", "York", "York (2)"]


def test_a_model_without_summaries_says_so(repository):
    X, y, site = sites(0, "gaussian", [200] * 3)
    with dask.config.set({"dcglasso.summary-limit": "1kB"}):
        with pytest.warns(FitWarning, match="summaries were not kept.*summary-limit"):
            model = dc.DCGroupLasso(GROUPS).fit(X, y, shard=site)
        with pytest.raises(InputError, match="An update needs the shards' summaries"):
            model.update(X, y)
    with pytest.raises(InputError, match="earlier version"):
        dc.load_model(repository / "tests/fixtures/v1/model.zarr").heterogeneity()


@pytest.mark.slow
def test_equal_sites_are_seldom_found_to_differ():
    rejected = np.array([heterogeneity_trial(1000 + seed, "gaussian") for seed in range(150)])
    assert 0.02 < rejected[:, :2].mean() < 0.085
    assert rejected[:, 2:].mean() < 0.05
