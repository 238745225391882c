"""The path against optimality conditions, published optima and scikit-learn."""

import json
from unittest.mock import Mock

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import enet_path

from dcglasso_dask import GroupLasso, LogisticGroupLasso, group_lasso_path
from dcglasso_dask.families import FAMILIES
from dcglasso_dask.methods import exact
from dcglasso_dask.solver import least_squares
from tests.marks import slow_but
from tests.oracles import members_of, problem, worst_on_path

REFERENCES = ["birthwt_gaussian", "bardet_gaussian", "birthwt_binomial", "birthwt_overlap"]

# An automatic theta depends on the path, and Efron tells a weight of 2 from two tied rows.
FIXED = {"negative_binomial": {"theta": 2.0}, "cox": {"ties": "breslow"}}


@pytest.fixture(params=REFERENCES)
def reference(request, data_dir):
    found = json.loads((data_dir / "reference" / f"{request.param}.json").read_text())
    table = pd.read_csv(data_dir / found["file"])
    return found, table[list(found["fits"][0]["coef"])], table[found["target"]]


def assert_matches(fit, intercept, coef, accuracy):
    expected = np.array(list(fit["coef"].values()))
    assert_allclose(coef, expected, rtol=0, atol=accuracy * np.abs(expected).max())
    assert intercept == pytest.approx(fit["intercept"], rel=accuracy)


@pytest.mark.parametrize(("tol", "accuracy"), [({"tol": 1e-12}, 1e-4), ({}, 1e-3)])
def test_reference_optima(reference, tol, accuracy):
    found, X, y = reference
    alphas = [fit["alpha"] for fit in found["fits"]]
    path = group_lasso_path(X, y, found["groups"], family=found["family"], alphas=alphas, **tol)
    for step, fit in enumerate(found["fits"]):
        assert_matches(fit, path.intercept.values[step], path.coef.values[step], accuracy)
        assert path.group.values[path.norm.values[step] > 0].tolist() == fit["active_groups"]


def test_reference_optima_from_uneven_chunks(reference):
    found, X, y = reference
    groups = {name: X.columns.get_indexer(members) for name, members in found["groups"].items()}
    X = da.from_array(X.to_numpy(), chunks=((7, 60, 1, len(X) - 68), -1))
    kind = GroupLasso if found["family"] == "gaussian" else LogisticGroupLasso
    for fit in found["fits"]:
        model = kind(groups, alpha=fit["alpha"], tol=1e-12).fit(X, da.from_array(y.values, 50))
        assert_matches(fit, np.ravel(model.intercept_)[0], model.coef_.ravel(), 1e-4)
        assert model.selected_groups_ == fit["active_groups"]


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(list(FAMILIES)),
    n=st.sampled_from([30, 200]),
    n_groups=st.integers(3, 20),
    correlation=st.sampled_from([0.0, 0.5, 0.95]),
    weighted=st.booleans(),
    free_group=st.booleans(),
    settings=st.fixed_dictionaries(
        {
            "l1_ratio": st.sampled_from([1.0, 0.4]),
            "standardize": st.booleans(),
            "fit_intercept": st.booleans(),
        }
    ),
)
def test_optimality_conditions(
    seed, family, n, n_groups, correlation, weighted, free_group, settings
):
    rng = np.random.default_rng(seed)
    X, y, _ = problem(n, n_groups, family, seed, correlation)
    labels = rng.integers(n_groups, size=X.shape[1])
    X[:, -1], labels[-1] = X[:, -2], labels[-2]
    labels[3] = -1
    settings = settings | {
        "family": family,
        "fit_intercept": settings["fit_intercept"] or family == "cox",
        "sample_weight": rng.uniform(0, 3, n) if weighted else None,
        "group_weights": {-1: 0.0 if free_group else 2.5},
    }
    path = group_lasso_path(X, y, labels, n_alphas=12, alpha_min_ratio=0.02, tol=1e-12, **settings)
    assert path.converged.all()
    assert worst_on_path(path, X, y, labels, **settings) < 1e-4


@pytest.mark.parametrize(
    ("family", "form"),
    slow_but(
        [(family, form) for family in FAMILIES for form in ("dense", "sparse", "dask")],
        *[("gaussian", form) for form in ("dense", "sparse", "dask")],
        *[("binomial", "dask"), ("poisson", "sparse"), ("cox", "dense")],
    ),
)
def test_wide_data_is_screened_without_loss(family, form):
    X, y, labels = problem(150, 400, family)
    X[np.random.default_rng(0).random(X.shape) < 0.95 * (np.arange(1200) > 8)] = 0
    fixed = FIXED.get(family, {})
    given = {"dense": X, "sparse": sparse.csc_matrix(X), "dask": da.from_array(X, (64, 500))}[form]
    path = group_lasso_path(
        given, y, labels, family=family, n_alphas=20, alpha_min_ratio=0.1, tol=1e-10, **fixed
    )
    assert worst_on_path(path, X, y, labels, family=family, **fixed) < 1e-4


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gap_bounds_the_distance_to_the_optimum(family):
    X, y, labels = problem(60, 70, family, correlation=0.9)
    settings = {"family": family, "n_alphas": 15} | FIXED.get(family, {})
    loose, tight = (group_lasso_path(X, y, labels, tol=tol, **settings) for tol in (0.1, 1e-12))
    excess = (loose.loss - tight.loss) + loose.alpha * np.sqrt(3) * (loose.norm - tight.norm).sum(
        "group"
    )
    assert excess.max() > 1e-8
    assert (excess <= loose.dual_gap + 1e-12).all()


def test_single_columns_are_the_lasso():
    X, y, _ = problem()
    X, y = X - X.mean(axis=0), y - y.mean()
    for l1_ratio in (1.0, 0.3):
        path = group_lasso_path(X, y, standardize=False, l1_ratio=l1_ratio, n_alphas=20, tol=1e-12)
        _, coef, _ = enet_path(X, y, l1_ratio=l1_ratio, alphas=path.alpha.values, tol=1e-14)
        assert_allclose(path.coef, coef.T, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_overlap_equals_copied_columns(family):
    X, y, _ = problem(family=family)
    groups = {first: list(range(first, first + 6)) for first in range(0, 19, 3)}
    copied = np.concatenate(list(groups.values()))
    settings = {"family": family, "n_alphas": 10, "alpha_min_ratio": 0.05, "tol": 1e-12}
    latent = group_lasso_path(X[:, copied], y, np.repeat(list(groups), 6), **settings)
    expected = latent.coef.values @ (copied[:, None] == np.arange(X.shape[1]))
    assert_allclose(group_lasso_path(X, y, groups, **settings).coef, expected, atol=1e-5)


def test_a_poisson_offset():
    X, y, labels = problem(family="poisson")
    offset = np.random.default_rng(1).normal(size=len(y))
    path = group_lasso_path(X, y, labels, family="poisson", offset=offset, n_alphas=9, tol=1e-12)
    assert worst_on_path(path, X, y, labels, family="poisson", offset=offset) < 1e-4


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_repeat_and_remove_rows(family):
    X, y, labels = problem(120, family=family)
    counts = np.arange(120) % 3
    settings = {"family": family, "n_alphas": 8, "alpha_min_ratio": 0.05, "tol": 1e-12}
    settings |= FIXED.get(family, {})
    weighted = group_lasso_path(X, y, labels, sample_weight=counts, **settings)
    repeated = group_lasso_path(X.repeat(counts, 0), y.repeat(counts, 0), labels, **settings)
    assert_allclose(weighted.coef, repeated.coef, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_largest_alpha_is_the_least_that_zeroes_every_group(family):
    X, y, labels = problem(family=family)
    settings = {"family": family} | FIXED.get(family, {})
    largest = group_lasso_path(X, y, members_of(labels), n_alphas=1, **settings).alpha.item()
    path = group_lasso_path(X, y, labels, alphas=[largest, 0.999 * largest], **settings)
    assert path.norm.values.any(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("collinear", [False, True])
def test_a_float32_descent_is_certified_in_float64(collinear):
    X, y, labels = problem(1100, 330, correlation=0.5)
    if collinear:
        # Raw powers of a column far from zero are beyond float32, so the descent must give it up.
        X[:, :3] = (20 + X[:, :1]) ** [1, 2, 3] / [1, 1, 10]
    path = group_lasso_path(X, y, labels, standardize=False, n_alphas=30, alpha_min_ratio=1e-3)
    assert path.converged.all()
    assert worst_on_path(path, X, y, labels, standardize=False) < 0.05


@pytest.mark.parametrize("form", ["dense", "sparse", "weighted", "overlap", "collinear"])
def test_a_working_set_wider_than_the_rows(form, monkeypatch):
    X, y, labels = problem(60, 200)
    settings = {"n_alphas": 25, "alpha_min_ratio": 0.08}
    if form == "weighted":
        settings["sample_weight"] = np.arange(60) % 4
    if form == "collinear":
        X[:, 3:6] = X[:, :3] + 1e-4 * X[:, 3:6]
    if form == "overlap":
        labels = {first: range(first, first + 5) for first in range(0, 596, 5)} | {"x": range(7)}
    X = sparse.csr_array(X * (X > 0)) if form == "sparse" else X
    monkeypatch.setattr("dcglasso_dask.solver.settings.DENSE_COLUMNS", 500)
    models = Mock(wraps=least_squares.DenseQuadratic)
    monkeypatch.setattr(least_squares, "DenseQuadratic", models)
    path = group_lasso_path(X, y, labels, **settings)
    # A faulty descent on the columns would be given up, and the path would still be right.
    assert models.call_args.kwargs.get("factored") or form == "collinear"
    assert path.converged.all()
    tight = group_lasso_path(X, y, labels, tol=1e-10, **settings)
    assert_allclose(X @ path.coef.values.T, X @ tight.coef.values.T, atol=2e-3 * y.std())


def test_two_alphas_at_once(monkeypatch):
    X, y, labels = problem(100, 200, correlation=0.5)
    monkeypatch.setattr(exact, "useful_threads", lambda *_: 2)
    monkeypatch.setattr(least_squares, "PAIRED_COLUMNS", 0)
    first, second = (group_lasso_path(X, y, labels, standardize=False, n_alphas=24) for _ in "ab")
    assert first.identical(second)
    assert first.converged.all()
    assert worst_on_path(first, X, y, labels, standardize=False) < 0.01
