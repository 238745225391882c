"""The estimators among scikit-learn's and dask-ml's tools."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dcglasso_dask import (
    CoxGroupLasso,
    DCCoxGroupLasso,
    DCGLMGroupLasso,
    DCGroupLasso,
    DCLogisticGroupLasso,
    GLMGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
)
from tests.oracles import problem

FAMILY_OF = {
    DCGroupLasso: "gaussian",
    DCLogisticGroupLasso: "binomial",
    GroupLasso: "gaussian",
    LogisticGroupLasso: "binomial",
    PoissonGroupLasso: "poisson",
}

pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")


FURTHER = [
    DCLogisticGroupLasso(),
    PoissonGroupLasso(),
    GLMGroupLasso(family="gamma", n_alphas=20),
    GLMGroupLasso(family="negative_binomial", n_alphas=20),
    DCGLMGroupLasso(family="tweedie", n_alphas=20),
]


@parametrize_with_checks([DCGroupLasso(), GroupLasso(), LogisticGroupLasso()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(FURTHER)
def test_scikit_learn_checks_of_more_families(estimator, check):
    check(estimator)


class WithEveryEventSeen:
    """scikit-learn's checks pass one column as y. Its sizes become survival times."""

    def fit(self, X, y=None, sample_weight=None, strata=None, *, fold=None, unit=None):
        return super().fit(X, as_survival(y), sample_weight, strata, fold=fold, unit=unit)

    def score(self, X, y=None, sample_weight=None, strata=None):
        return super().score(X, as_survival(y), sample_weight, strata)


def as_survival(y):
    y = y if y is None else np.asarray(y)
    if y is None or y.dtype.kind not in "biufO":
        return y
    return np.column_stack([np.abs(y.astype(float)), np.ones(len(y))])


class Cox(WithEveryEventSeen, CoxGroupLasso):
    pass


class DCCox(WithEveryEventSeen, DCCoxGroupLasso):
    pass


# Under Efron's rule a weight of 2 is not quite a repeated row, which one check asks for.
@parametrize_with_checks([Cox(ties="breslow", n_alphas=10)])
def test_scikit_learn_checks_of_cox(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([DCCox(ties="breslow", n_alphas=10)])
def test_scikit_learn_checks_of_cox_in_shards(estimator, check):
    check(estimator)


@pytest.fixture(params=FAMILY_OF)
def case(request):
    X, y, labels = problem(family=FAMILY_OF[request.param], signal=2)
    return request.param(labels, n_alphas=20), X, y


def test_pipeline_clone_and_pickle(case):
    model, X, y = case
    pipeline = pickle.loads(pickle.dumps(make_pipeline(StandardScaler(), clone(model)).fit(X, y)))
    assert_allclose(pipeline.predict(X), model.fit(X, y).predict(X), atol=1e-5)


def test_after_the_scaler_of_dask_ml(case):
    from dask_ml.preprocessing import StandardScaler

    model, X, y = case
    lazy = da.from_array(X, (150, -1))
    predictions = (
        make_pipeline(StandardScaler(), clone(model)).fit(lazy, da.from_array(y, 150)).predict(lazy)
    )
    assert_allclose(predictions.compute(), model.fit(X, y).predict(X), atol=1e-2)


@pytest.mark.slow
def test_both_grid_searches_agree(case, client):
    from dask_ml.model_selection import GridSearchCV as DaskSearch

    model, X, y = case
    grid = {"alpha_min_ratio": [0.9999, 0.01]}
    ours = GridSearchCV(model, grid, cv=2, error_score="raise").fit(X, y)
    theirs = DaskSearch(model, grid, cv=2).fit(da.from_array(X, (200, -1)), y)
    assert ours.best_params_ == theirs.best_params_ == {"alpha_min_ratio": 0.01}
    assert_allclose(theirs.best_estimator_.coef_, ours.best_estimator_.coef_, atol=1e-6)
