"""Degenerate and badly scaled data."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    group_lasso_path,
)
from dcglasso_dask.errors import FitWarning
from tests.oracles import problem


def test_a_constant_response_gives_the_intercept_at_once():
    X, _, labels = problem()
    y = np.full(len(X), 0.1)
    exact = GroupLasso(labels).fit(X, y)
    with pytest.warns(FitWarning, match="intercept alone"):
        voted = DCGroupLasso(labels, n_shards=3).fit(X, y)
    for model in (exact, voted):
        assert model.intercept_ == pytest.approx(0.1)
        assert not model.coef_.any()
        assert model.n_iter_ == 1


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_paths_own_alphas_give_the_same_path(family):
    X, y, labels = problem(family=family)
    path = group_lasso_path(X, y, labels, family=family)
    assert path.identical(group_lasso_path(X, y, labels, family=family, alphas=path.alpha))
    upward = group_lasso_path(X, y, labels, family=family, alphas=path.alpha[::-1])
    assert_allclose(upward.coef[::-1], path.coef)


@pytest.mark.parametrize(
    ("kind", "family", "n_groups"),
    [
        (GroupLasso, "gaussian", 8),
        (GroupLasso, "gaussian", 200),
        (DCGroupLasso, "gaussian", 8),
        (LogisticGroupLasso, "binomial", 8),
        (DCLogisticGroupLasso, "binomial", 8),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_columns_far_from_zero(kind, family, n_groups, lazy):
    X, y, labels = problem(900, n_groups, family)
    far = 1e6 + 1e-3 * X
    expected = kind(labels, tol=1e-10).fit(far - 1e6, y)
    model = kind(labels, tol=1e-10).fit(da.from_array(far, (250, -1)) if lazy else far, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6 * np.abs(expected.coef_).max())


def test_float32_over_a_million_rows():
    X, y, labels = problem(1_200_000, 3)
    single = (X + 20).astype(np.float32)
    double = single.astype(np.float64)
    expected = GroupLasso(labels, alpha=0.01).fit(double - double.mean(axis=0), y).coef_
    for given in (single, da.from_array(single, (500_000, -1))):
        assert_allclose(GroupLasso(labels, alpha=0.01).fit(given, y).coef_, expected, atol=1e-10)


@pytest.mark.parametrize("kind", [GroupLasso, DCGroupLasso, DCLogisticGroupLasso])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_first_bad_value_is_located(kind, lazy):
    X, y, labels = problem(family="binomial")
    y = y.astype(float)
    wrap = (lambda array: da.from_array(array, 90)) if lazy else np.asarray
    spoiled = X.copy()
    spoiled[[231, 350], [5, 2]] = np.inf, np.nan
    with pytest.raises(ValueError, match="Column 5 of X contains infinity, first at row 231"):
        kind(labels).fit(wrap(spoiled), wrap(y))
    y[301] = np.nan
    with pytest.raises(ValueError, match=r"y contains NaN.* first at row 301"):
        kind(labels).fit(wrap(X), wrap(y))


def test_running_out_of_sweeps_is_reported():
    X, y, labels = problem(correlation=0.95)
    with pytest.warns(FitWarning, match="did not converge"):
        path = group_lasso_path(X, y, labels, max_iter=1, tol=1e-12)
    assert not path.converged.all()


def test_separation_without_a_penalty_is_reported():
    X, _, _ = problem()
    with pytest.warns(FitWarning, match="no maximum"):
        LogisticGroupLasso(alpha=0).fit(X, X[:, 0] > 0)


def test_weights_that_leave_one_class_are_refused():
    X, y, _ = problem(family="binomial")
    with pytest.raises(ValueError, match="only one class"):
        LogisticGroupLasso().fit(X, y, sample_weight=y)


def test_bic_on_wide_noise_is_doubted_and_ebic_is_not():
    X, y, labels = problem(100, 300, signal=0, correlation=0)
    with pytest.warns(FitWarning, match="false groups"):
        GroupLasso(labels).fit(X, y)
    assert len(GroupLasso(labels, alpha="ebic").fit(X, y).selected_groups_) <= 1


def test_exposures_in_place_of_their_logarithms_are_doubted():
    X, y, _ = problem(family="poisson")
    with pytest.warns(FitWarning, match="logarithm"):
        group_lasso_path(X, y, family="poisson", offset=100 + X[:, 0], n_alphas=2)
