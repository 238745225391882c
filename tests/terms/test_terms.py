import json
from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import SplineTransformer

from dcglasso_dask import GroupLasso
from dcglasso_dask.errors import InputError
from dcglasso_dask.tables import open_table, read_groups
from dcglasso_dask.terms import ColumnSummary, Encoding, encode
from dcglasso_dask.terms.column_statistics import Histogram, exact_sum
from tests.oracles import expanded


def named_groups(encoding):
    return {g: [encoding.feature_names[j] for j in js] for g, js in encoding.groups.items()}


def test_defaults(gems, design):
    gems = gems.assign(sold=gems["price"] > 5000, size=pd.Categorical([10, 2] * 30))
    found = design(gems)
    expected = pd.get_dummies(gems.drop(columns="price"), prefix_sep="=", dtype=float)
    np.testing.assert_array_equal(found.X, expected[found.encoding.feature_names].astype(float))
    assert list(found.encoding.groups) == ["carat", "cut", "color", "sold", "size"]
    assert named_groups(found.encoding)["size"] == ["size=2", "size=10"]


def test_categories_that_are_numbers_survive_parquet(gems, write, design):
    gems["size"] = pd.Categorical([10, 2] * 30)
    design(write(gems.to_parquet())).assert_equals(design(gems))


def test_binned_numbers_are_a_factor(gems, design):
    found = design(gems[["price"]].assign(size=pd.cut(gems["carat"], [0, 1, 3])))
    assert found.encoding.feature_names == ["size=(0, 1]", "size=(1, 3]"]


def test_a_level_has_one_spelling(write, design):
    found = design(write("a,price\n2,1\n2.0,1\n02,1\n0.50,1\n"), terms=["factor(a)"])
    assert set(found.encoding.feature_names) == {"a=2", "a=02", "a=0.5"}
    X = expanded(
        encode(open_table(pd.DataFrame({"a": [2.0, 0.5]})), found.encoding, training=False).rows
    )
    np.testing.assert_array_equal(X, found.X[[0, 3]])


@pytest.mark.parametrize("term", ["factor(cut, max_levels=2)", "factor(cut, min_count=16)"])
def test_rare_levels_are_pooled(term, gems, design):
    found = design(gems[["cut", "price"]], terms=[term])
    assert found.encoding.feature_names == ["cut=Ideal", "cut=(other)"]
    assert found.X.sum(axis=0).tolist() == [30, 30]


def test_polynomials_are_orthonormal_far_from_zero(gems, design):
    X = design(gems[["price"]].assign(x=1e6 + gems["carat"]), terms=["poly(x, 3)"]).X
    np.testing.assert_allclose(X.T @ X / 60, np.eye(3), atol=1e-7)
    powers = np.vander(gems["carat"] - gems["carat"].mean(), 4)
    np.testing.assert_allclose(powers @ np.linalg.lstsq(powers, X)[0], X, atol=1e-7)


def test_splines_have_knots_at_quantiles(gems, design):
    found = design(gems[["carat", "price"]], terms=["spline(carat, df=6)"])
    knots = np.quantile(gems[["carat"]], np.linspace(0, 1, 5), axis=0, method="inverted_cdf")
    expected = SplineTransformer(knots=knots, include_bias=False).fit_transform(gems[["carat"]])
    projected = LinearRegression().fit(expected, found.X).predict(expected)
    np.testing.assert_allclose(found.X, projected, atol=1e-9)
    assert named_groups(found.encoding) == {"carat": [f"carat:spline[{k}]" for k in range(1, 7)]}


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("n_values", "n_features"), [(2, 1), (3, 2), (60, 5)])
def test_splines_are_orthonormal(design, degree, n_values, n_features):
    x = np.exp(np.arange(60) % n_values / 10)
    X = design(pd.DataFrame({"x": x, "price": x}), terms=[f"spline(x, degree={degree})"]).X
    np.testing.assert_allclose(X.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(X.T @ X / 60, np.eye(n_features), atol=1e-9)


@pytest.mark.parametrize("degree", [1, 3])
def test_a_spline_continues_a_straight_line(degree):
    x = np.linspace(1, 2, 50) ** 2
    model = GroupLasso(alpha=0, terms=[f"spline(x, degree={degree})"])
    model.fit(pd.DataFrame({"x": x}), 3 * x + 1)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": [-5, 9]})), [-14, 28], atol=1e-6)


def test_a_penalised_spline_favours_neither_end():
    x, noise = np.random.default_rng(0).uniform(size=(2, 301))
    y, model = np.exp(3 * x) + noise, GroupLasso(alpha=0.5, terms=["spline(x)"], tol=1e-10)
    rising, falling = (
        model.fit(X, y).predict(X) for X in (pd.DataFrame({"x": v}) for v in (x, -x))
    )
    np.testing.assert_allclose(rising, falling, atol=1e-8)
    assert model.summary().norm["x"] == pytest.approx(falling.std())


def test_interactions_are_products_of_their_parts(gems, design):
    terms = ["spline(carat)", "spline(carat):cut", "cut:color", "color:cut", "carat:cut:color"]
    found = design(gems, terms=terms)
    assert list(found.encoding.groups)[3:] == ["spline(carat):cut", "cut:color", "carat:cut:color"]
    X = pd.DataFrame(found.X, columns=found.encoding.feature_names).assign(carat=gems["carat"])
    for parts in [
        ("carat:spline[3]", "cut=Fair"),
        ("cut=Ideal", "color=E"),
        ("carat", "cut=Fair", "color=D"),
    ]:
        np.testing.assert_array_equal(X[":".join(parts)], X[list(parts)].prod(axis=1))


def test_pairwise_uses_declared_factors(gems, design):
    gems["a `b`"] = [1, 2] * 30
    encoding = design(gems, terms=["factor(`a ``b```)", "pairwise()"]).encoding
    assert len(encoding.groups) == 4 + 6
    assert named_groups(encoding)["carat:a `b`"] == ["carat:a `b`=1", "carat:a `b`=2"]
    assert list(design(gems, terms=["pairwise(cut, color)"]).encoding.groups)[4:] == ["cut:color"]


def test_the_splice_site_design(design):
    letters = np.random.default_rng(0).choice(list("acgt"), (200, 7))
    sites = pd.DataFrame(letters).add_prefix("p")
    triples = [":".join(triple) for triple in combinations(sites, 3)]
    found = design(sites, target=None, terms=["pairwise()", *triples])
    assert (len(found.encoding.groups), found.X.shape, found.X.dtype) == (63, (200, 2604), np.uint8)
    assert (found.X.sum(axis=1) == 63).all()


def test_keep_marks_a_column_in_whatever_form_it_has(gems, design):
    encoding = design(gems, terms=["poly(carat)", "keep(carat, cut:color)"]).encoding
    assert encoding.always_kept == ["carat", "cut:color"]
    assert len(encoding.groups["carat"]) == 2


def test_groups_regroup_columns_and_features_and_may_overlap(gems, design):
    groups = {"look": ["Color", "cut=Ideal"], "worth": ["carat", "cut=Ideal"], "gone": ["id"]}
    assert named_groups(design(gems.assign(id=1), groups=groups, drop=["id"]).encoding) == {
        "worth": ["carat", "cut=Ideal"],
        "cut": ["cut=Fair", "cut=Très bon"],
        "look": ["cut=Ideal", "color=D", "color=E", "color=F"],
    }


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["colour"]}, "Did you mean 'color'"),
        ({"cut": ["color"]}, "has the name of a column"),
        ({"g": ["carat", "cut"]}, "kept or penalised as a whole"),
    ],
)
def test_faulty_groups(groups, message, gems, design):
    with pytest.raises(InputError, match=message):
        design(gems, groups=groups, terms=["keep(carat)"])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("splin(carat)", "Did you mean 'spline'"),
        ("spline(carat, dof=4)", "Did you mean 'df'"),
        ("spline(carat, df=2)", "at least the degree"),
        ("poly(carat, 2.5)", "whole number"),
        ("poly(carat, 2, 3)", "once each"),
        ("poly(carat", r"expected '\)'"),
        ("cut+color", "a:b"),
        ("", "a column's name"),
        ("cut:keep(color)", "whole term"),
        ("cut:cut", "twice"),
        ("cut:price", "which is the target"),
        ("poly(cut)", "needs numbers"),
        ("poly(carat, 80)", "81 different values"),
    ],
)
def test_faulty_terms(term, message, gems, design):
    with pytest.raises(InputError, match=message):
        design(gems, terms=[term])


def test_an_encoding_survives_json(gems, design):
    gems["sold"] = gems["price"] > 5000
    terms = ["spline(carat)", "poly(price):color", "keep(factor(cut, 2))"]
    found = design(gems, target="sold", terms=terms, missing="impute")
    data = json.loads(json.dumps(found.encoding.to_dict(), sort_keys=True, allow_nan=False))
    restored = Encoding.from_dict(data)
    assert restored == found.encoding
    assert list(restored.groups) == list(found.encoding.groups)
    np.testing.assert_array_equal(
        expanded(encode(open_table(gems), restored, training=False).rows), found.X
    )
    with pytest.raises(InputError, match="format 99"):
        Encoding.from_dict(data | {"format": 99})


def test_describe(gems, write, design):
    summary = design(write(gems.to_csv()), drop=["color"], terms=["carat:cut"]).encoding.describe()
    assert (summary.n_rows, summary.n_features, summary.n_groups) == (60, 7, 3)
    assert summary.columns[1] == ColumnSummary("cut", "categorical", ["cut", "carat:cut"], 3)
    assert summary.left_out == {"Unnamed: 0": "it is a saved index", "color": "it was dropped"}


@pytest.mark.parametrize(("mean", "spread"), [(0, 1), (1e6, 1e-3)])
def test_histograms_ignore_partitions_and_stay_accurate(mean, spread):
    values = np.random.default_rng(0).normal(mean, spread, 100_000)
    first, *rest = map(Histogram.of, np.split(np.sort(values), [0, 10, 70_000]))
    levels = np.linspace(0, 1, 9)
    merged = sum(rest, first).quantiles(levels)
    np.testing.assert_array_equal(merged, Histogram.of(values).quantiles(levels))
    np.testing.assert_allclose(merged, np.quantile(values, levels), rtol=0, atol=0.01 * spread)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False)))
def test_sums_are_exact(values):
    assert exact_sum(np.array(values, dtype=float)) == sum(map(Fraction, values))


def test_birthwt_with_its_groups_file(data_dir, design):
    folder = data_dir / "birthwt"
    groups = read_groups(folder / "birthwt_grpreg_groups.csv")
    found = design(folder / "birthwt_grpreg.csv", target="bwt", drop=["low"], groups=groups)
    assert named_groups(found.encoding) == groups
    assert found.X.shape == (189, 16)
