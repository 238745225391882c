"""Folds of the user's own, units, and the choice of alpha afterwards."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import (
    CoxGroupLasso,
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    group_lasso_path,
    load_model,
    write_design,
)
from dcglasso_dask.errors import DataWarning, InputError
from tests.oracles import cox_terms, problem

SHORT = {"n_alphas": 6, "alpha_min_ratio": 0.02, "tol": 1e-10}
pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")


def held_out(X, y, labels, family, alphas, left_out):
    path = group_lasso_path(
        X[~left_out], y[~left_out], labels, family=family, alphas=alphas, tol=1e-10
    )
    eta = X @ path.coef.values.T + path.intercept.values
    if family == "cox":  # Up to a constant, as these losses lack that of a perfect model.
        losses = [
            cox_terms(y, predictor, np.ones(len(y)))[0]
            - cox_terms(y, predictor, 1.0 * ~left_out)[0]
            for predictor in eta.T
        ]
        return 2 * np.array(losses) / left_out.sum()
    y, eta = y[left_out, None], eta[left_out]
    return np.mean(
        (y - eta) ** 2 if family == "gaussian" else 2 * (np.logaddexp(0, eta) - y * eta), 0
    )


@pytest.mark.parametrize("form", ["memory", "lazy", "table", "store"])
@pytest.mark.parametrize(
    ("kind", "family"), [(GroupLasso, "gaussian"), (LogisticGroupLasso, "binomial")]
)
def test_folds_of_the_users_own(kind, family, form, tmp_path):
    X, y, labels = problem(240, 3, family)
    fold = np.array(["west", "east", "north"])[np.arange(240) // 50 % 3]
    model = kind(labels, alpha="cv", **SHORT)
    if form == "table":
        pd.DataFrame(X).add_prefix("x").assign(y=y, site=fold).to_csv(
            tmp_path / "t.csv", index=False
        )
        model.fit(tmp_path / "t.csv", "y", fold="site")
    elif form == "store":
        write_design(tmp_path / "d.zarr", X, y, fold=fold)
        model.fit(tmp_path / "d.zarr")
    else:
        lazy = form == "lazy"
        model.fit(
            da.from_array(X, 130) if lazy else X, y, fold=da.from_array(fold, 70) if lazy else fold
        )
    alphas = model.result_.alpha.values
    expected = [held_out(X, y, labels, family, alphas, fold == k) for k in np.unique(fold)]
    assert_allclose(model.result_.cv_loss, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "family", "lazy"),
    [
        (GroupLasso, "gaussian", False),
        (LogisticGroupLasso, "binomial", True),
        (CoxGroupLasso, "cox", False),
    ],
)
def test_as_many_folds_as_rows(kind, family, lazy):
    X, y, labels = problem(24, 3, family)
    model = kind(labels, alpha="cv", n_folds=24, **SHORT | {"n_alphas": 3, "alpha_min_ratio": 0.3})
    found = model.fit(da.from_array(X) if lazy else X, y).result_
    expected = np.mean(
        [held_out(X, y, labels, family, found.alpha.values, row) for row in np.eye(24, dtype=bool)],
        0,
    )
    assert_allclose(np.diff(found.cv_loss.mean("fold")), np.diff(expected), atol=1e-5)


def test_repeated_rows_do_not_flatter_a_model_that_knows_their_units():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 50)).repeat(5, axis=0), rng.normal(size=60).repeat(5)
    unit = np.array([f"customer {k // 5}" for k in range(300)])
    model = GroupLasso(alpha="cv", **SHORT)
    assert model.fit(X, y).result_.cv_loss.mean("fold").min() < 0.5 * y.var()
    assert model.fit(X, y, unit=unit).result_.cv_loss.mean("fold").min() > 0.8 * y.var()


@pytest.mark.parametrize("kind", [DCGroupLasso, DCLogisticGroupLasso])
def test_shards_hold_whole_units(kind, client):
    X, y, labels = problem(1400, 3, "binomial")
    rows, unit = da.from_array(X, (500, -1)), np.arange(1400) % 200
    model = kind(labels, n_shards=3, n_alphas=5).fit(rows, y, unit=unit)
    assert model.result_.shard_rows.values.tolist() == [7 * 67, 7 * 67, 7 * 66]


def test_one_standard_error_and_other_alphas(tmp_path):
    X, y, labels = problem(family="multinomial")
    model = LogisticGroupLasso(labels, alpha="cv-1se", n_alphas=15, alpha_min_ratio=0.01, tol=1e-9)
    found = model.fit(X, y, fold=np.arange(400) % 4).result_
    mean = found.cv_loss.mean("fold").values
    limit = mean.min() + found.cv_loss.values[:, mean.argmin()].std(ddof=1) / 2
    assert model.alpha_ == found.alpha.values[mean <= limit].max() > found.alpha[mean.argmin()]

    model.save(tmp_path / "m.zarr")
    other = load_model(tmp_path / "m.zarr").at_alpha(found.alpha[2])
    expected = LogisticGroupLasso(labels, alpha=other.alpha_, tol=1e-9).fit(X, y)
    assert other.alpha == found.alpha[2]
    assert_allclose(other.predict_proba(X), expected.predict_proba(X), atol=1e-5)
    assert_allclose(other.summary()["norm"], expected.summary()["norm"], atol=1e-5)
    assert other.selected_groups_ == expected.selected_groups_
    with pytest.raises(InputError, match="the nearest is"):
        model.at_alpha(123.0)


@pytest.mark.parametrize(
    ("exact", "dc", "family"),
    [
        (GroupLasso, DCGroupLasso, "gaussian"),
        (LogisticGroupLasso, DCLogisticGroupLasso, "multinomial"),
    ],
)
def test_divide_and_conquer_for_prediction(exact, dc, family):
    X, y, labels = problem(900, 6, family)
    settings = {"n_alphas": 20, "alpha_min_ratio": 0.002, "tol": 1e-8}
    model = dc(labels, n_shards=3, criterion="cv", refine=True, **settings).fit(X, y)
    expected = exact(labels, alpha="cv", **settings).fit(X, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert "5-fold cross-validation" in model._repr_html_()


def test_what_would_change_nothing_is_pointed_out():
    X, y, labels = problem(60, 3)
    with pytest.raises(InputError, match="fold is for cross-validation"):
        GroupLasso().fit(X, y, fold=np.arange(60) % 2)
    with pytest.warns(DataWarning, match="neither folds nor shards"):
        GroupLasso().fit(X, y, unit=np.arange(60))
    with pytest.raises(InputError, match="as they have 3 units"):
        GroupLasso(alpha="cv").fit(X, y, unit=np.arange(60) % 3)
    with pytest.raises(InputError, match="fold contains NaN, first at row 7"):
        GroupLasso(alpha="cv").fit(
            X, y, fold=np.where(np.arange(60) == 7, np.nan, np.arange(60) % 2)
        )
    with pytest.raises(InputError, match="needs refine"):
        DCGroupLasso(labels, criterion="cv").fit(X, y)
