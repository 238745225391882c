"""The estimators on all rows: their optimum, their cross-validation and their passes."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.metrics import d2_tweedie_score, log_loss, mean_poisson_deviance, mean_squared_error
from zarr.storage import LocalStore

from dcglasso_dask import (
    DCGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    group_lasso_path,
    open_design,
    write_design,
)
from dcglasso_dask.methods import exact
from dcglasso_dask.parallel.cluster import Resources
from dcglasso_dask.parallel.rows import Rows
from dcglasso_dask.parallel.splits import make_split
from tests.oracles import (
    MEANS,
    least_squares,
    optimality_violation,
    parameters,
    problem,
    worst_on_path,
)

KINDS = {"gaussian": GroupLasso, "binomial": LogisticGroupLasso, "poisson": PoissonGroupLasso}
DEVIANCES = {
    "gaussian": mean_squared_error,
    "binomial": lambda *args, **kwargs: 2 * log_loss(*args, **kwargs),
    "poisson": mean_poisson_deviance,
}


def uneven(X):
    return da.from_array(X, ((170, 1, 0, 29, len(X) - 200), -1))


@pytest.mark.parametrize("family", KINDS)
def test_the_optimum_on_a_cluster(family, client):
    X, y, labels = problem(family=family)
    weight = np.random.default_rng(0).uniform(0, 2, len(y))
    model = KINDS[family](labels, alpha=0.03, l1_ratio=0.7, tol=1e-12)
    model.fit(uneven(X), da.from_array(y, 150), weight)
    fit = 0.03, np.ravel(model.intercept_)[0], model.coef_.ravel()
    settings = {"family": family, "sample_weight": weight, "l1_ratio": 0.7}
    assert optimality_violation(X, y, labels, *fit, **settings) < 1e-5
    assert model.alpha_ == 0.03
    assert 0 <= model.dual_gap_ < 1e-11


@pytest.mark.parametrize("family", KINDS)
@pytest.mark.parametrize("wrap", [np.asarray, uneven])
def test_cross_validation_matches_refitting_each_fold(family, wrap):
    X, y, labels = problem(family=family)
    weight = np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = KINDS[family](
        labels, alpha="cv", n_folds=3, n_alphas=8, alpha_min_ratio=0.01, tol=1e-10
    )
    result = model.fit(wrap(X), y, weight).result_
    folds = make_split(Rows(X, y), 3, 0, stratify=family == "binomial").assign(y, 0)
    expected = []
    for held in (folds == k for k in range(3)):
        path = group_lasso_path(
            X[~held],
            y[~held],
            labels,
            family=family,
            alphas=result.alpha,
            sample_weight=weight[~held],
            tol=1e-10,
        )
        means = MEANS[family](path.coef.values @ X[held].T + path.intercept.values[:, None])
        expected.append(
            [DEVIANCES[family](y[held], mean, sample_weight=weight[held]) for mean in means]
        )
    assert_allclose(result.cv_loss, expected, rtol=1e-5)
    assert model.alpha_ == result.alpha[np.argmin(np.bincount(folds, weight) @ expected)]


@pytest.mark.parametrize(
    "model",
    [GroupLasso(alpha="cv"), DCGroupLasso(n_shards=4), DCGroupLasso(n_shards=4, refine=True)],
)
def test_least_squares_reads_each_chunk_once(model, tmp_path, monkeypatch):
    X, y, labels = problem(1000)
    write_design(tmp_path / "d.zarr", X, y, groups=labels, chunk_rows=150)
    reads, get = Counter(), LocalStore.get

    async def counted(self, key, *args, **kwargs):
        reads[key] += 1
        return await get(self, key, *args, **kwargs)

    monkeypatch.setattr(LocalStore, "get", counted)
    design = open_design(tmp_path / "d.zarr")
    model.fit(design.X, design.y)
    assert [count for key, count in reads.items() if key.startswith("X/c/")] == [1] * 7


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_path_of_100_alphas_takes_few_passes(family):
    X, y, labels = problem(2000, family=family)
    path = group_lasso_path(uneven(X), y, labels, family=family)
    assert path.converged.all()
    assert path.passes <= 7


@pytest.mark.slow
def test_wide_data_needs_no_full_gram_matrix(monkeypatch):
    X, y, labels = problem(300, 600)
    monkeypatch.setattr(exact, "resources", lambda: Resources(1, 1, task_bytes=10e6))
    path = group_lasso_path(uneven(X), y, labels, alpha_min_ratio=0.15, tol=1e-10)
    assert 1 < path.passes <= 20
    assert worst_on_path(path, X, y, labels) < 1e-4
    with pytest.raises(ValueError, match="Raise alpha_min_ratio"):
        group_lasso_path(uneven(X), y, labels, alpha_min_ratio=0.001)


def test_alpha_zero_is_least_squares():
    X, y, labels = problem()
    assert_allclose(parameters(GroupLasso(labels, alpha=0).fit(X, y)), least_squares(X, y))


def test_poisson_with_an_offset_matches_statsmodels():
    X, y, labels = problem(family="poisson")
    offset = np.random.default_rng(0).normal(size=len(y)) / 3
    model = PoissonGroupLasso(labels, alpha=0).fit(X, y, offset=offset)
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=offset).fit()
    assert_allclose(model.predict(X, offset=offset), expected.mu, rtol=1e-7)
    assert model.score(X, y, offset=0) == pytest.approx(
        d2_tweedie_score(y, model.predict(X, offset=0), power=1)
    )


def test_bic_counts_shrunken_degrees_of_freedom():
    X, y, labels = problem()
    model = GroupLasso(labels, tol=1e-12).fit(X, y)
    Z, coef = (X - X.mean(axis=0)) / X.std(axis=0), model.coef_ * X.std(axis=0)
    residual = y - model.predict(X)
    shrunk, unshrunk = (
        np.linalg.norm(v.reshape(-1, 3), axis=1) for v in (coef, coef + residual @ Z / 400)
    )
    bic = 400 * np.log(np.mean(residual**2)) + np.log(400) * 3 * np.sum(shrunk / unshrunk)
    assert float(model.result_.criterion.min()) == pytest.approx(bic)
