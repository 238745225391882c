"""Likelihoods in a few passes: the optimum whatever the sample says, and what the passes cost."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from dcglasso_dask import group_lasso_path
from dcglasso_dask.families import get_family
from dcglasso_dask.methods import first_pass
from dcglasso_dask.parallel.rows import Rows
from dcglasso_dask.solver.proximal_newton import Corrector
from tests.marks import slow_but
from tests.methods.test_exact import KINDS
from tests.oracles import MEANS, problem, worst_on_path

LIKELIHOODS = ["binomial", "poisson"]
N_ROWS = 16_000


def drawn(family, eta, rng):
    mean = MEANS[family](eta)
    return (rng.poisson(mean) if family == "poisson" else rng.random(len(eta)) < mean).astype(float)


def rare_levels(X, eta, rng):
    X[:, -3:] = 0
    for column in (-3, -2, -1):
        X[rng.choice(len(X), 4, replace=False), column] = 1
    return eta + X[:, -3:] @ [3, -3, 2], None


def rare_events(X, eta, rng):
    return eta - 7, None


def sorted_rows(X, eta, rng):
    X[:] = X[np.argsort(eta)]
    return np.sort(eta), None


def extreme_weights(X, eta, rng):
    return eta, np.exp(5 * rng.normal(size=len(X)))


def near_separation(X, eta, rng):
    return np.minimum(30 * eta, 6), None


@pytest.mark.parametrize("family", LIKELIHOODS)
@pytest.mark.parametrize("lazy", slow_but([False, True], True))
@pytest.mark.parametrize(
    "mislead", [rare_levels, rare_events, sorted_rows, extreme_weights, near_separation]
)
def test_a_misleading_sample_still_leads_to_the_optimum(mislead, lazy, family, monkeypatch):
    rng, labels, corrected = np.random.default_rng(0), np.arange(12) // 3, []
    X = rng.normal(size=(N_ROWS, 12))
    eta, weight = mislead(X, X[:, :6] @ np.linspace(0.6, -0.4, 6), rng)
    y, solve = drawn(family, eta, rng), Corrector.solve
    monkeypatch.setattr(Corrector, "solve", lambda *args: corrected.append(solve(*args)))
    settings = {"family": family, "sample_weight": weight}
    rows = da.from_array(X, (8000, -1)) if lazy else X
    path = group_lasso_path(rows, y, labels, n_alphas=15, tol=1e-10, **settings)
    assert corrected
    assert path.converged.all()
    assert worst_on_path(path, X, y, labels, **settings) < 1e-3


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_a_warm_start_from_other_data_only_costs_passes(family, monkeypatch):
    X, y, labels = problem(N_ROWS, 4, family)
    warm_start_from = first_pass.warm_start_from

    def backwards(sample, *args):
        return warm_start_from(
            type(sample)(sample.X, sample.y[np.argsort(sample.X.toarray()[:, -1])]), *args
        )

    monkeypatch.setattr(first_pass, "warm_start_from", backwards)
    path = group_lasso_path(X, y, labels, family=family, n_alphas=15, tol=1e-10)
    assert worst_on_path(path, X, y, labels, family=family) < 1e-3


@pytest.mark.parametrize("family", LIKELIHOODS)
@pytest.mark.parametrize(("alpha", "most"), [("bic", 7), ("cv", 9)])
def test_100_alphas_and_all_folds_share_a_few_passes(family, alpha, most, monkeypatch):
    X, y, labels = problem(N_ROWS, 4, family)
    reads = []

    def counted(chunk):
        reads.append(len(chunk))
        return chunk

    monkeypatch.setattr(Rows, "kept_if_small", lambda rows, available: rows)
    lazy = da.from_array(X, (8000, -1)).map_blocks(counted, meta=X[:0])
    KINDS[family](labels, alpha=alpha, alpha_min_ratio=0.01).fit(lazy, y)
    assert 2 <= sum(reads) / N_ROWS <= most


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_merging_equal_rows_keeps_the_optimum(family):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: pd.Categorical(rng.integers(4, size=3000)) for name in "ab"})
    y, weight = drawn(family, table.a.cat.codes.values / 2 - 1, rng), rng.uniform(0, 2, 3000)
    model = KINDS[family](alpha=0.01, tol=1e-12).fit(table, y, weight)
    X = pd.get_dummies(table, dtype=float).to_numpy()
    plain = KINDS[family](np.arange(8) // 4, alpha=0.01, tol=1e-12).fit(X, y, weight)
    assert_allclose(model.coef_, plain.coef_, atol=1e-5)


def test_the_compiled_terms_agree_with_numpy():
    eta = np.concatenate([np.linspace(-600, 600, 2001), np.linspace(-3, 3, 2001)])
    loss, residual, curvature = get_family("binomial").terms(np.zeros(len(eta)), eta)
    assert_allclose(loss, np.logaddexp(0, eta), rtol=1e-14)
    assert_allclose(-residual, expit(eta), rtol=1e-14)
    assert_allclose(curvature, expit(eta) * expit(-eta), rtol=1e-13, atol=1e-15)
    eta = np.linspace(-600, 30, 4001)
    assert_allclose(
        get_family("poisson").terms(np.zeros(len(eta)), eta)[0], np.exp(eta), rtol=1e-14
    )
