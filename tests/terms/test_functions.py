"""Functions of columns, bins, smooth and monotone terms, and dates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import nnls

from dcglasso_dask import (
    DCGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    load_model,
    open_table,
    write_design,
)
from dcglasso_dask.errors import DataWarning, InputError


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 500
    table = pd.DataFrame(
        {
            "x": rng.lognormal(3, 0.6, n).round(3),
            "g": rng.choice(["a", "b", "c"], n),
            "d": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 26_000, n), "h"),
        }
    )
    return table.assign(y=np.log(table.x) + (table.g == "a") + rng.normal(0, 0.3, n))


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


def splines(x, knots):
    return BSpline.design_matrix(x, np.r_[[x.min()] * 4, knots, [x.max()] * 4], 3).toarray()


BY_HAND = {
    "log(x)": lambda t: np.log(t[["x"]]),
    "log1p(x)": lambda t: np.log1p(t[["x"]]),
    "clip(x, 10, 4e+1)": lambda t: t[["x"]].clip(10, 40),
    "clip(x, high=30)": lambda t: t[["x"]].clip(upper=30),
    "poly(log(clip(x, 8, 90)), 2)": lambda t: np.vander(np.log(t.x.clip(8, 90)), 3),
    "factor(clip(x, -1, 5))": lambda t: dummies(t.x.clip(-1, 5)),
    "bins(x, 7)": lambda t: dummies(pd.qcut(t.x, 7)),
    "bins(x, edges=[15, 20.5, 40])": lambda t: dummies(np.digitize(t.x, [15, 20.5, 40])),
    "spline(x, knots=[15, 30])": lambda t: splines(t.x.values, [15, 30]),
    "spline(log(x), knots=[3])": lambda t: splines(np.log(t.x.values), [3]),
    "year(d)": lambda t: dummies(t.d.dt.year),
    "month(d)": lambda t: dummies(t.d.dt.month),
    "weekday(d)": lambda t: dummies(t.d.dt.day_of_week),
    "hour(d)": lambda t: dummies(t.d.dt.hour),
    "poly(hour(d), 2)": lambda t: np.vander(t.d.dt.hour, 3),
    "log(x)*g": lambda t: np.c_[dummies(t.g), dummies(t.g) * np.log(t[["x"]].values)],
    "weekday(d):year(d)": lambda t: dummies(t.d.dt.strftime("%a %Y")),
}


@pytest.mark.parametrize("term", BY_HAND)
def test_a_term_equals_the_columns_made_by_hand(term, people, tmp_path, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.tables.text_stream.BLOCK_BYTES", 8000)
    X = np.c_[np.ones(len(people)), BY_HAND[term](people)]
    expected = X @ np.linalg.lstsq(X, people.y)[0]
    people.to_csv(tmp_path / "rows.csv", index=False)
    use = "d" if "(d)" in term else "x"
    for source in people, tmp_path / "rows.csv":
        model = GroupLasso(alpha=0, terms=[term], tol=1e-12).fit(open_table(source, use=use), "y")
        np.testing.assert_allclose(model.predict(source), expected, atol=1e-5)
    model.save(tmp_path / "model.zarr")
    np.testing.assert_allclose(
        load_model(tmp_path / "model.zarr").predict(people), expected, atol=1e-5
    )


def test_new_terms_come_alike_from_a_store_on_a_cluster(people, tmp_path, client):
    terms = ["increasing(spline(log(x)))", "weekday(d)", "hour(d)*g"]
    write_design(tmp_path / "design.zarr", dd.from_pandas(people, 3), "y", terms=terms)
    stored = GroupLasso(alpha=0.02, tol=1e-9).fit(tmp_path / "design.zarr")
    direct = GroupLasso(alpha=0.02, tol=1e-9, terms=terms).fit(people, "y")
    np.testing.assert_allclose(stored.predict(people), direct.predict(people), atol=1e-4)


def test_groups_are_named_for_columns_and_fields_as_written(people, design):
    terms = ["spline(log(x))", "month(d)", "weekday(d)", "pairwise()"]
    encoding = design(people, target="y", terms=terms).encoding
    assert list(encoding.groups)[:6] == ["x", "g", "month(d)", "weekday(d)", "x:g", "x:month(d)"]
    first = encoding.groups["weekday(d)"][0]
    assert encoding.feature_names[first : first + 2] == ["weekday(d)=Monday", "weekday(d)=Tuesday"]
    found = design(people[["x", "y"]], target="y", terms=["bins(x, edges=[25, 40])"])
    assert found.encoding.feature_names == ["x=below 25", "x=25 to below 40", "x=40 or more"]
    stars = design(people, target="y", terms=["x*g*year(d)"]).encoding
    assert len(stars.groups) == 7


@pytest.mark.parametrize("at_prediction", [False, True])
def test_a_value_outside_the_domain_is_named(people, write, at_prediction):
    good = people[["x", "y"]]
    path = write(good.assign(x=good.x.mask(good.index == 7, 0)).to_csv(index=False))
    model = GroupLasso(alpha=0, terms=["spline(log(x))"])
    step = model.fit(good, "y").predict if at_prediction else lambda rows: model.fit(rows, "y")
    with pytest.raises(InputError, match=r"'x' holds '0(.0)?' at line 9 .* above 0"):
        step(path)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("clip(x, 5, 1)", "low bound below"),
        ("clip(x, a, 1)", "low must be a number"),
        ("log(x, 2)", "takes one column"),
        ("bins(x, edges=[3, 2])", "rising numbers"),
        ("bins(x, 4, edges=[3])", "not both"),
        ("spline(x, knots=[1000])", "inside the range"),
        ("log(spline(x))", "cannot stand inside"),
        ("log(g)", "needs numbers"),
        ("month(g)", "not a date"),
        ("increasing(poly(x))", "its bins"),
        ("increasing(g)", "needs numbers"),
        ("increasing(x):g", "whole term"),
        ("g:increasing(x)", "whole term"),
    ],
)
def test_faulty_terms(term, message, people, design):
    with pytest.raises(InputError, match=message):
        design(people, target="y", drop=["d"], terms=[term])


def test_a_smooths_norm_is_its_roughness(people, design, rng):
    found = design(people[["x", "y"]], target="y", terms=["smooth(x)"])
    np.testing.assert_allclose(found.X.std(axis=0), 1)  # So standardising changes nothing.
    (basis,), grid = found.encoding.bases, np.linspace(people.x.min(), people.x.max(), 40_001)
    coef = rng.normal(size=(found.X.shape[1], 30))
    bends = np.diff(basis.expand(grid) @ coef, 2, axis=0) / np.diff(grid[:2]) ** 2
    straight = np.polyfit(people.x, found.X @ coef, 1)[0] ** 2
    parts, norms = np.c_[(bends**2).sum(axis=0), straight], (coef**2).sum(axis=0)
    np.testing.assert_allclose(parts @ np.linalg.lstsq(parts, norms)[0], norms, rtol=1e-3)


def test_a_smooth_bends_only_where_the_rows_say_so(rng):
    x, grid = rng.uniform(-2, 2, 2000), pd.DataFrame({"x": np.linspace(-2, 2, 50)})
    for truth in np.positive, lambda v: np.sin(3 * v):
        y = truth(x) + rng.normal(size=2000)
        model = GroupLasso(terms=["smooth(x)"], alpha="cv").fit(pd.DataFrame({"x": x}), y)
        assert np.abs(model.predict(grid) - truth(grid.x)).mean() < 0.07


@pytest.mark.parametrize("sign", [1, -1])
def test_monotone_bins_are_least_squares_on_steps_with_signs(people, sign):
    table = people[["x"]].assign(y=sign * np.sin(people.x / 8))
    word, edges = {1: "increasing", -1: "decreasing"}[sign], [8, 12, 20, 30, 50]
    model = GroupLasso(alpha=0, tol=1e-12, terms=[f"{word}(bins(x, edges={edges}))"]).fit(
        table, "y"
    )
    steps = sign * (table[["x"]].values >= edges)
    steps = steps - steps.mean(axis=0)
    expected = table.y.mean() + steps @ nnls(steps, table.y - table.y.mean())[0]
    np.testing.assert_allclose(model.predict(table), expected, atol=1e-5)


@pytest.mark.parametrize("inner", ["x", "log(x)", "bins(x)", "spline(x, df=8)"])
@pytest.mark.parametrize("kind", [GroupLasso, DCGroupLasso])
def test_monotone_terms_hold_against_the_rows_and_beyond_them(people, inner, kind):
    table = people[["x"]].assign(y=people.x / 8 - 3 * np.cos(people.x / 5) + people.y)
    grid = pd.DataFrame({"x": np.linspace(0.1, 300, 500)})
    rising = kind(terms=[f"increasing({inner})"]).fit(table, "y").predict(grid)
    assert np.diff(rising).min() > -1e-9 < 1 < np.ptp(rising)
    falling = kind(terms=[f"decreasing({inner})"]).fit(table.assign(y=-table.y), "y").predict(grid)
    np.testing.assert_allclose(falling, -rising, atol=1e-6)


def test_what_would_undo_a_term_is_refused_or_told(people):
    table = people[["x", "g", "y"]]
    with pytest.raises(InputError, match="only the span"):
        GroupLasso(terms=["smooth(x)"], standardize="group").fit(table, "y")
    with pytest.raises(InputError, match="group of its own"):
        GroupLasso({"both": ["x", "g"]}, terms=["increasing(x)"]).fit(table, "y")
    with pytest.raises(InputError, match="monotone term"):
        LogisticGroupLasso(terms=["increasing(x)"]).fit(table, "g")
    with pytest.warns(DataWarning, match="other terms use it too"):
        GroupLasso(terms=["increasing(x)", "x:g"]).fit(table, "y")


@pytest.mark.parametrize("term", ["smooth(BonusMalus)", "increasing(spline(BonusMalus))"])
def test_the_worst_bonus_malus_class_is_dearest(data_dir, term):
    use = ["BonusMalus", "DrivAge"]
    table = open_table(data_dir / "fremtpl2/freMTPL2freq.parquet", use=use)
    model = PoissonGroupLasso(terms=[term], n_alphas=20).fit(table, "ClaimNb", exposure="Exposure")
    rates = model.predict(pd.DataFrame({"BonusMalus": range(50, 231, 10), "DrivAge": 40}))
    assert rates.argmax() == len(rates) - 1


FORMS = [
    *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f+05:30", "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M"),
    *("%d/%m/%y %I:%M %p", "%d %b %Y %H:%M", "%a, %B %d, %Y %H:%M", "%d-%b-%y, %H:%M:%S"),
]
FIELDS = ["year(d)", "month(d)", "weekday(d)", "hour(d)"]


@pytest.mark.parametrize("form", [*FORMS, "xlsx", "parquet", "zoned"])
def test_dates_are_read_as_people_write_them(form, people, design, tmp_path, small_blocks):
    table = people[["d", "y"]][:40]
    path = tmp_path / f"rows.{ {'xlsx': 'xlsx', 'parquet': 'parquet'}.get(form, 'csv') }"
    if form == "zoned":
        path = table.assign(d=table.d.dt.tz_localize("Asia/Tokyo"))
    elif form in FORMS:  # Sorted, so that some partitions do not show the order of day and month.
        table = table.iloc[table.d.dt.day.argsort()]
        table.assign(d=table.d.dt.strftime(form)).to_csv(path, index=False)
    else:
        getattr(table, {"xlsx": "to_excel", "parquet": "to_parquet"}[form])(path, index=False)
    found, expected = (design(source, target="y", terms=FIELDS) for source in (path, table))
    assert found.encoding.feature_names == expected.encoding.feature_names
    np.testing.assert_array_equal(found.X, expected.X)


def test_an_order_of_day_and_month_is_never_guessed(people):
    table = people[["d", "y"]][people.d.dt.day <= 12]
    text = table.assign(d=table.d.dt.strftime("%d/%m/%Y"))
    model = GroupLasso(alpha=0, terms=["month(d)"])
    with pytest.raises(InputError, match=r"--date-format %d/%m/%Y .* --date-format %m/%d/%Y"):
        model.fit(text, "y")
    expected = model.fit(table, "y").predict(table)
    with pytest.raises(InputError, match="--date-format"):
        model.predict(text)
    model.fit(open_table(text, date_format="%d/%m/%Y"), "y")
    np.testing.assert_allclose(model.predict(text), expected)
    np.testing.assert_allclose(model.predict(table), expected)
    with pytest.raises(InputError, match="needs a term"):
        GroupLasso().fit(open_table(people[["x", "y"]], date_format="%d/%m/%Y"), "y")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("12/31/2024", "day first"), ("31/02/2024", "not a date"), ("soon", "not a date")],
)
def test_a_date_unlike_the_others_is_named(cell, message, design):
    table = pd.DataFrame({"d": ["13/01/2024", "25/03/2024", cell], "price": [1, 2, 4]})
    with pytest.raises(InputError, match=f"'{cell}' at index 2 .*{message}"):
        design(table, terms=["month(d)"])
    with pytest.raises(InputError, match="has no hour"):
        design(table[:2], terms=["hour(d)"])
