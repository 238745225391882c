"""The refit, the average and the pooled fit, against least squares and statsmodels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from dcglasso_dask import DCGroupLasso, DCLogisticGroupLasso
from dcglasso_dask.errors import FitWarning
from dcglasso_dask.parallel.rows import Rows
from dcglasso_dask.parallel.splits import make_split, random_positions
from tests.marks import slow_but
from tests.oracles import least_squares, parameters, problem

KINDS = {"gaussian": DCGroupLasso, "binomial": DCLogisticGroupLasso}
GLM_FAMILIES = {"gaussian": sm.families.Gaussian(), "binomial": sm.families.Binomial()}


def on_support(model):
    return parameters(model)[np.append(True, model.support_)]


def maximum_likelihood(X, y, family, weight=None):
    return (
        sm.GLM(y, sm.add_constant(X), GLM_FAMILIES[family], freq_weights=weight)
        .fit(tol=1e-12)
        .params
    )


@pytest.mark.parametrize("n_groups", [8, 200])
def test_the_coefficients_are_the_mean_of_least_squares(n_groups):
    X, y, labels = problem(1003, n_groups)
    model = DCGroupLasso(labels, n_shards=4, shuffle=False).fit(X, y)
    assert {0, 2} <= set(model.selected_groups_)
    shards = np.array_split(np.arange(len(y)), 4)
    fits = [least_squares(X[rows][:, model.support_], y[rows]) for rows in shards]
    assert_allclose(on_support(model), np.mean(fits, axis=0), atol=1e-9)
    assert_allclose(model.result_.shard_coef[:, model.support_], np.array(fits)[:, 1:], atol=1e-9)


def test_the_logistic_coefficients_are_the_mean_of_the_shards():
    X, y, labels = problem(1500, family="binomial")
    model = DCLogisticGroupLasso(labels, n_shards=3, shuffle=False).fit(X, y)
    assert model.selected_groups_ == [0, 2]
    shards = np.split(np.arange(len(y)), 3)
    fits = [maximum_likelihood(X[rows][:, model.support_], y[rows], "binomial") for rows in shards]
    assert_allclose(on_support(model), np.mean(fits, axis=0), atol=1e-7)


def test_unequal_shards_count_by_their_weight():
    X, y, labels = problem(600)
    weight = np.where(np.arange(600) < 300, 0.5, 1.0)
    model = DCGroupLasso(labels, n_shards=2, shuffle=False).fit(X, y, weight)
    fits = [least_squares(X[rows, model.support_], y[rows]) for rows in np.s_[:300, 300:]]
    assert_allclose(on_support(model), np.average(fits, axis=0, weights=[1, 2]))


@pytest.mark.parametrize("family", KINDS)
def test_the_pooled_refit_matches_statsmodels(family):
    X, y, labels = problem(1500, family=family)
    weight = 1.0 + np.arange(len(y)) % 2
    lazy = da.from_array(X, ((900, 1, 599), -1))
    model = KINDS[family](labels, n_shards=3, combine="pooled").fit(lazy, y, weight)
    assert model.support_.any()
    assert_allclose(
        on_support(model), maximum_likelihood(X[:, model.support_], y, family, weight), atol=1e-7
    )


def test_shards_with_fewer_rows_than_columns_need_the_pooled_refit():
    X, y, labels = problem(200)
    model = DCGroupLasso(labels, n_shards=10, group_weights=0)
    with pytest.warns(FitWarning, match='combine="pooled"'):
        model.fit(X, y)
    assert_allclose(parameters(model.set_params(combine="pooled").fit(X, y)), least_squares(X, y))


@pytest.mark.parametrize("n_dummies", [3, 4])
def test_a_level_that_a_shard_lacks_is_not_pulled_to_zero(n_dummies):
    rng = np.random.default_rng(0)
    level = np.append(rng.integers(4, size=300), rng.integers(1, 4, size=900))
    X, y = (
        np.eye(4)[level][:, :n_dummies],
        np.array([9.0, 1, 2, 3])[level] + 0.01 * rng.normal(size=1200),
    )
    model = DCGroupLasso(["level"] * n_dummies, n_shards=4, shuffle=False).fit(X, y)
    assert_allclose(model.predict(np.eye(4)[:, :n_dummies]), [9, 1, 2, 3], atol=0.01)


def test_separation_in_one_shard_gives_finite_coefficients_and_a_warning():
    X, y, labels = problem(900, family="binomial")
    y[:300] = X[:300, 0] > np.median(X[:300, 0])
    with pytest.warns(FitWarning, match="separate the classes.* in shard 0"):
        model = DCLogisticGroupLasso(labels, n_shards=3, shuffle=False).fit(X, y)
    assert np.abs(model.coef_ * X.std(axis=0)).max() < 5


def test_sorted_rows_are_split_at_random(data_dir):
    table = pd.read_csv(data_dir / "diamonds" / "diamonds.csv")
    X, y = table.drop(columns="price"), table["price"]
    assert DCGroupLasso(n_shards=20).fit(X, y).score(X, y) > 0.915


@pytest.mark.parametrize("n_rows", [1, 2, 65, 1000, 4097])
def test_the_random_order_is_a_permutation(n_rows):
    assert sorted(random_positions(np.arange(n_rows), n_rows, 3)) == list(range(n_rows))


def test_the_random_order_ignores_the_stored_order():
    shards = random_positions(np.arange(100_000), 100_000, 0) // 10_000
    for pattern in (np.arange(100_000) // 10_000, np.arange(100_000) % 10, np.roll(shards, 1)):
        assert np.abs(pd.crosstab(shards, pattern).values - 1000).max() < 150


def test_a_rare_class_reaches_every_shard():
    y = (np.arange(5000) < 20).astype(float)
    shards = make_split(Rows(y[:, None], y), 10, 0, stratify=True).assign(y, 0)
    assert np.bincount(shards[y == 1]).tolist() == [2] * 10
    assert np.bincount(shards).tolist() == [500] * 10


def test_small_data_is_one_shard():
    X, y, labels = problem(189)
    assert DCGroupLasso(labels).fit(X, y).n_shards_ == 1


def test_an_empty_vote_gives_the_intercept():
    X, y, labels = problem(2000, signal=0)
    with pytest.warns(FitWarning, match="No group won"):
        model = DCGroupLasso(labels, n_shards=4).fit(X, y)
    assert_allclose(model.predict(X), y.mean())


@pytest.mark.parametrize("family", KINDS)
def test_weak_groups_are_named_and_refinement_finds_them(family):
    X, y, labels = problem(
        12_000, family=family, signal={"gaussian": 0.08, "binomial": 0.17}[family]
    )
    model = KINDS[family](labels, n_shards=20, n_alphas=30)
    with pytest.warns(FitWarning) as caught:
        model.fit(X, y)
    assert any("refine=True" in str(warning.message) for warning in caught)
    assert set(np.flatnonzero(model.result_.missed)) == {0, 2}
    model.set_params(refine=True).fit(X, y)
    assert model.selected_groups_ == [0, 2]
    assert model.result_.round_added.any("round").values[[0, 2]].all()
    assert_allclose(
        on_support(model), maximum_likelihood(X[:, model.support_], y, family), atol=1e-7
    )


def test_a_stricter_criterion_casts_fewer_votes():
    X, y, labels = problem(1200, 40, signal=0.25)
    votes = [
        int(
            DCGroupLasso(labels, n_shards=4, criterion=name, refine=True)
            .fit(X, y)
            .result_.votes.sum()
        )
        for name in ("aic", "bic", "ebic")
    ]
    assert votes[0] > votes[1] > votes[2]


@pytest.mark.parametrize("labels", slow_but([["no", "yes"], [False, True], [-1, 7]], ["no", "yes"]))
@pytest.mark.parametrize("wrap", [np.asarray, lambda array: da.from_array(array, 300)])
def test_any_two_labels(labels, wrap):
    X, codes, groups = problem(800, family="binomial")
    model = DCLogisticGroupLasso(groups, n_shards=2).fit(wrap(X), wrap(np.array(labels)[codes]))
    expected = DCLogisticGroupLasso(groups, n_shards=2).fit(X, codes)
    assert model.classes_.tolist() == list(labels)
    assert_allclose(model.predict_proba(wrap(X)), expected.predict_proba(X))
    assert (np.asarray(model.predict(wrap(X))) == np.array(labels)[expected.predict(X)]).all()


def test_a_third_class_in_the_last_chunk():
    X, codes, labels = problem(family="binomial")
    y = np.array(["a", "b", "c"])[np.append(codes[:-1], 2)]
    with pytest.raises(ValueError, match="the rarest class has 1 row"):
        DCLogisticGroupLasso(labels, n_shards=2).fit(
            da.from_array(X, (100, -1)), da.from_array(y, 100)
        )
