"""Totals, lift and drift, against pandas and SciPy, and against planted changes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from sklearn.metrics import roc_auc_score

import dcglasso_dask as dc
from dcglasso_dask.errors import DataWarning, InputError
from tests.decisions.support import FAMILIES, KINDS, fit, fitted, policies, truth


@pytest.fixture(scope="module")
def new():
    rows, rng = policies(4000, seed=1), np.random.default_rng(2)
    broker = rng.choice(["007", "7", "north", None], len(rows))
    return rows.assign(
        broker=broker, premium=rng.lognormal(6, 1, len(rows)), week=rng.integers(1, 6, len(rows))
    )


@pytest.mark.parametrize(("family", "method"), KINDS)
def test_totals_are_the_sums_of_the_outcomes_and_the_predictions(family, method, new):
    model, target = fitted(family, method), FAMILIES[family][0]
    found = model.validate(new, by="town")
    if family == "cox":
        times = np.sort(new.time)[[0, 1000, 3999]]
        short = new.assign(time=np.resize(times, len(new)))
        chances = model.predict_survival(short, times)[np.arange(len(new)), np.arange(len(new)) % 3]
        assert model.validate(short).total.expected == pytest.approx(-np.log(chances).sum())
        assert found.total.actual == new.died.sum()
    elif hasattr(model, "classes_"):
        first = 1 if family == "classes" else 0
        counts = new[target].value_counts()[model.classes_][first:]
        np.testing.assert_allclose(np.atleast_1d(found.total.actual), counts)
        np.testing.assert_allclose(
            np.atleast_1d(found.total.expected), model.predict_proba(new).sum(0)[first:]
        )
    else:
        np.testing.assert_allclose(found.total.actual, new[target].sum())
        np.testing.assert_allclose(found.total.expected, model.predict(new).sum(axis=0))
    assert found.by["town"].expected.sum() == pytest.approx(np.sum(found.total.expected))
    assert np.all(abs(found.total.ratio - 1) < 0.1)
    assert "Actual and expected" in repr(found)
    assert not any("moved" in finding for finding in found.findings)


def test_a_breakdown_by_a_column_that_the_model_lacks(new):
    model = fitted()
    found = model.validate(new, by=["broker", "premium", "week", "sold", "weekday(sold)"])
    rows = new.assign(expected=model.predict(new))[["years", "claims", "expected"]]
    edges = [float(label.split()[-1]) for label in found.by["premium"].index[:-1]]
    keys = {
        "broker": new.broker.fillna("(missing)"),
        "week": new.week,
        "sold": new.sold.dt.strftime("%Y-%m"),
        "weekday(sold)": new.sold.dt.day_name(),
        "premium": found.by["premium"].index[np.digitize(new.premium, edges)],
    }
    for name, key in keys.items():
        table = found.by[name]
        assert list(table) == ["weight", "actual", "expected", "ratio", "low", "high"]
        np.testing.assert_allclose(table.iloc[:, :3], rows.groupby(key).sum().loc[table.index])
    assert len(edges) == 9
    assert all(float(f"{edge:.2g}") == edge for edge in edges)
    assert found.by["weekday(sold)"].index[0] == "Monday"


def test_a_banded_column_is_broken_down_by_the_models_bands(new):
    model = fit(policies(), terms=["bins(age, edges=[25, 60])", "month(sold)"])
    assert list(model.validate(new, by="age").by["age"].index) == list(model.effects("age").index)


@pytest.mark.parametrize("method", ["lasso", "gam"])
def test_a_planted_shift_and_a_rescaled_column_are_found(method, new):
    model = fitted("poisson", method)
    claims = np.random.default_rng(0).poisson(1.3 * new.years * np.exp(truth(new)))
    found = model.validate(new.assign(claims=claims))
    assert 1.2 < found.total.low < found.total.ratio < found.total.high < 1.42
    (finding,) = found.findings
    assert "above the expected" in finding
    assert found.drift.psi.max() < 0.03
    for factor in (1.36, 0.001, 1000):  # as from kilowatts to horsepower
        with pytest.warns(DataWarning) if factor > 2 else np.errstate():
            moved = model.validate(new.assign(power=factor * new.power))
        assert moved.drift.index[0] == "power"
        assert moved.drift.psi.iloc[1] < 0.03 < 0.25 < moved.drift.psi.power
        assert ["'power' has moved" in finding for finding in moved.findings][-1]
    assert moved.drift.outside.power == 1


@pytest.mark.parametrize("method", ["lasso", "gam"])
def test_the_stability_index_of_a_factor_and_its_share_of_new_levels(method, new):
    model = fitted("poisson", method)
    rows = new[(new.town != "Ayr") | (new.age < 30)]
    old, now = (table.town.value_counts(normalize=True) for table in (policies(), rows))
    assert model.validate(rows).drift.psi.town == pytest.approx(
        ((now - old) * np.log(now / old)).sum()
    )
    with pytest.warns(DataWarning, match="'Leeds' in 'town'"):
        found = model.validate(new.assign(town=new.town.mask(new.age < 30, "Leeds")))
    assert found.drift.outside.town == pytest.approx((new.age < 30).mean())


def test_the_interval_of_counts_is_poissons(new):
    by_town = fitted().validate(new, by="town").by["town"]
    np.testing.assert_allclose(
        by_town.low, chi2.ppf(0.025, 2 * by_town.actual) / 2 / by_town.expected, rtol=0.02
    )
    np.testing.assert_allclose(
        by_town.high, chi2.ppf(0.975, 2 * by_town.actual + 2) / 2 / by_town.expected, rtol=0.02
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "tweedie", "classes"])
def test_intervals_cover_the_true_ratio(family):
    """Each of 400 groups is drawn from the model itself. The counts are overdispersed."""
    rows, rng, model = policies(40_000, seed=3), np.random.default_rng(4), fitted(family)
    mean = model.predict_proba(rows)[:, 1] if family == "classes" else model.predict(rows)
    y = {
        "gaussian": lambda: mean + rng.normal(size=len(rows)),
        "poisson": lambda: rng.poisson(mean * rng.gamma(1, 1, len(rows))),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(rng.poisson(mean / 100), 100),
        "classes": lambda: model.classes_[1 * (rng.random(len(rows)) < mean)],
    }[family]()
    groups = model.validate(rows.assign(group=(rows.index % 400).astype(str)), y, by="group").by[
        "group"
    ]
    assert 0.92 < ((groups.low < 1) & (groups.high > 1)).mean() < 0.985


def test_repeated_rows_of_a_unit_do_not_narrow_the_interval(new):
    model, repeated = fitted(), pd.concat([new.assign(customer=new.index)] * 9)
    once, plain, by_unit = (
        found.total.high - found.total.low
        for found in (
            model.validate(new),
            model.validate(repeated),
            model.validate(repeated, unit="customer"),
        )
    )
    assert plain == pytest.approx(once / 3, rel=0.02)
    assert by_unit == pytest.approx(once, rel=0.1)


def test_gini(new):
    chances = fitted("classes").predict_proba(new)[:, 1]
    auc = roc_auc_score(new.lapsed == "kept", chances)
    assert fitted("classes").validate(new).gini == pytest.approx(2 * auc - 1)
    ordered = new.iloc[np.argsort(fitted().predict(new.drop(columns="years")))]
    x, y = (
        np.append(0, ordered[name].cumsum() / ordered[name].sum()) for name in ("years", "claims")
    )
    assert fitted().validate(new).gini == pytest.approx(1 - 2 * np.trapezoid(y, x), abs=1e-6)


def test_double_lift_shows_which_model_is_better(new):
    model, worse = fitted(), fit(policies()[["diesel", "claims", "years"]], terms=None)
    lift = model.validate(new, against=worse).double_lift
    np.testing.assert_allclose(lift.other.sum(), worse.predict(new).sum())
    assert len(lift) == 10
    assert (lift.expected / lift.other).is_monotonic_increasing
    assert abs(lift.actual - lift.expected).sum() < abs(lift.actual - lift.other).sum() / 3
    assert model.validate(new).double_lift is None
    with pytest.raises(InputError, match="same kind of outcome"):
        model.validate(new, against=fitted("cox"))


def test_it_is_one_pass_and_partitions_change_nothing(new, client, tmp_path):
    def noted(partition):
        if len(partition):
            with open(tmp_path / "reads", "a") as file:
                file.write("x")
        return partition

    lazy = dd.from_pandas(new, 7)
    lazy = lazy.map_partitions(noted, meta=lazy._meta)
    options = {"by": ["broker", "premium"], "against": fitted("poisson", "gam")}
    found, expected = (fitted().validate(rows, **options) for rows in (lazy, new))
    assert (tmp_path / "reads").read_text() == "x" * 7
    assert repr(found) == repr(expected)
    pd.testing.assert_frame_equal(found.by["premium"], expected.by["premium"])


def test_a_file_with_a_total_row_gives_the_same_as_the_dataframe(new, tmp_path):
    rows = new.drop(columns=["lapsed", "grade"])
    with_total = pd.concat([rows, rows.sum(numeric_only=True).drop("diesel").to_frame().T])
    with_total.to_csv(tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    model = fitted("poisson", "gam")
    with pytest.warns(DataWarning, match="total row"):
        found = model.validate(tmp_path / "rows.csv", by=["broker", "sold"])
    for name, table in model.validate(rows, by=["broker", "sold"]).by.items():
        pd.testing.assert_frame_equal(found.by[name], table)


def test_vectors_weights_and_a_cap(new):
    X, weights = new[["age", "power"]], np.resize([0, 1, 2.5], len(new))
    model = dc.PoissonGroupLasso(alpha=0).fit(X, new.claims, exposure=new.years)
    found = model.validate(X, new.claims, exposure=new.years, sample_weight=weights).total
    expected = [new.years, new.claims, model.predict(X, exposure=new.years)]
    np.testing.assert_allclose(found[:3], np.array(expected) @ weights)
    with pytest.raises(InputError, match="fitted with exposure, which these rows lack"):
        model.validate(X, new.claims)

    table = dc.open_table(new, use=["town"], cap=2000)
    capped = dc.GLMGroupLasso(family="gamma", alpha=0).fit(table, "cost")
    assert capped.predict(new).sum() == pytest.approx(new.cost.clip(upper=2000).sum(), rel=1e-5)
    assert capped.validate(new).total.ratio == pytest.approx(1, rel=1e-5)


def test_mistakes_are_named(new):
    with pytest.raises(InputError, match=r"no column 'brokr' .* Did you mean 'broker'"):
        fitted().validate(new, by=["brokr"])
    with pytest.raises(InputError, match="Add the column 'years'"):
        fitted().validate(new.drop(columns="years"))
    with pytest.raises(InputError, match="X has 4,000 rows, but y has 3"):
        fitted().validate(new, [1, 2, 3])
    with pytest.raises(InputError, match="y must be 0 or more"):
        fitted().validate(new.assign(claims=-1))
    with pytest.raises(InputError, match="No row"):
        fitted().validate(new[:0])


def test_the_page_keeps_text_as_text(new, tmp_path):
    found = fitted().validate(
        new.assign(broker="<script>$x$"), by=["broker", "age"], against=fitted()
    )
    found.write_page(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    for html in (page, found._repr_html_()):
        assert "&lt;script&gt;" in html
        assert "<script" not in html
    assert page.count("<img") == 4


def test_another_outcome_and_the_cap_of_a_factor_are_remarked_on(new):
    with pytest.warns(DataWarning, match="predicts 'claims', but the one to compare with 'cost'"):
        fitted().validate(new, against=fitted("gamma"))
    table = dc.open_table(new, use=["age"], cap=2000)
    product = dc.multiply(fitted(), dc.GLMGroupLasso(family="gamma").fit(table, "cost"))
    assert "'cost' was capped at 2,000" in product.validate(new, "loss").findings[-1]
