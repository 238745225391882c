"""Codes and sparse rows give the model that the expanded X gives."""

import tracemalloc
from functools import partial
from unittest.mock import patch

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    group_lasso_path,
    open_design,
    write_design,
)
from dcglasso_dask.errors import FitWarning, InputError
from dcglasso_dask.solver.hessians import IterativeSolver
from dcglasso_dask.solver.quadratic import Quadratic
from dcglasso_dask.solver.sparse_descent import SparseQuadratic
from tests.marks import slow_but
from tests.oracles import MEANS, worst_on_path

pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
TERMS = ["a:b", "x:a", "spline(x, df=4)", "poly(z):b", "x:z", "a:flag", "keep(b)", "a:b:flag"]


def random_table(rng, n, family="gaussian", levels=None):
    levels = levels or rng.integers(2, 7, 2)
    a, b = (rng.choice(k, n, p=rng.dirichlet(np.full(k, 9))) for k in levels)
    x, z = rng.normal(size=n), 2000 + rng.normal(size=n)
    table = pd.DataFrame({"x": x, "a": a, "z": z, "b": b, "flag": rng.random(n) < 0.4})
    mean = MEANS[family](0.6 * (x + rng.normal(size=levels[0])[a] + x * (b == 0)))
    draw = {"gaussian": rng.normal, "binomial": partial(rng.binomial, 1), "poisson": rng.poisson}
    return table.astype({"a": "category", "b": "category"}), draw[family](mean)


def dense_route(table, y, terms, folder):
    """The expanded X as a NumPy array, and the settings that go with it."""
    write_design(folder / "dense.zarr", table, y, terms=terms, dense=True, shuffle=False)
    design = open_design(folder / "dense.zarr")
    kept = {"b": 0} if "keep(b)" in terms else None
    return design.X.values, design.group.values, kept


@pytest.mark.parametrize("seed", slow_but(range(14), *range(7)))
def test_the_compact_and_the_dense_route_agree(seed, tmp_path):
    rng = np.random.default_rng(seed)
    kind, family, settings = [
        (GroupLasso, "gaussian", {"alpha": "cv", "n_folds": 3}),
        (GroupLasso, "gaussian", {"fit_intercept": False, "alpha": 0.05, "standardize": False}),
        (LogisticGroupLasso, "binomial", {"l1_ratio": 0.8}),
        (PoissonGroupLasso, "poisson", {}),
        (DCGroupLasso, "gaussian", {"n_shards": 3}),
        (DCLogisticGroupLasso, "binomial", {"n_shards": 2}),
        (DCLogisticGroupLasso, "binomial", {"n_shards": 2, "refine": True}),
    ][seed % 7]
    table, y = random_table(rng, 1200, family)
    terms, weight = rng.choice(TERMS, 3, replace=False).tolist(), rng.integers(1, 3, 1200)
    settings |= {"tol": 1e-9, "n_alphas": 12}
    X, labels, kept = dense_route(table, y, terms, tmp_path)
    dense = kind(labels, group_weights=kept, **settings).fit(X, y, weight)
    write_design(
        tmp_path / "d.zarr",
        table,
        y,
        sample_weight=weight,
        terms=terms,
        shuffle=False,
        chunk_rows=500,
    )
    source = [table, dd.from_pandas(table, 3)][seed % 2]
    for model in (
        kind(terms=terms, **settings).fit(source, y, weight),
        kind(**settings).fit(tmp_path / "d.zarr"),
    ):
        assert model.selected_groups_ == dense.selected_groups_
        predict = "decision_function" if family == "binomial" else "predict"
        assert_allclose(getattr(model, predict)(table), getattr(dense, predict)(X), atol=1e-4)


@pytest.fixture
def sparse_hessians(monkeypatch):
    monkeypatch.setattr("dcglasso_dask.solver.settings.DENSE_COLUMNS", 20)


@pytest.mark.parametrize("form", ["coded", "sparse"])
@pytest.mark.parametrize("family", MEANS)
@pytest.mark.parametrize(
    "settings", [{}, {"standardize": False, "l1_ratio": 0.5}, {"fit_intercept": False}]
)
def test_a_sparse_hessian_reaches_the_optimum(
    settings, family, form, rng, tmp_path, sparse_hessians
):
    table, y = random_table(rng, 2000, family, [120, 4])
    table["z"] -= 2000 * ("fit_intercept" in settings)
    terms = ["poly(x)", "x:b", "b:flag"]
    X, labels, _ = dense_route(table, y, terms, tmp_path)
    given = (
        {"X": table, "terms": terms}
        if form == "coded"
        else {"X": sparse.csr_array(X), "groups": labels}
    )
    with patch.object(
        SparseQuadratic, "minimise", autospec=True, side_effect=Quadratic.minimise
    ) as used:
        path = group_lasso_path(
            y=y, family=family, tol=1e-8, n_alphas=8, alpha_min_ratio=0.01, **given, **settings
        )
    assert used.called
    assert path.converged.all()
    assert worst_on_path(path, X, y, labels, family=family, **settings) < 1e-3


@pytest.mark.parametrize(
    ("kind", "family", "settings", "tolerance"),
    [
        (GroupLasso, "gaussian", {"alpha": 0}, 1e-6),
        (PoissonGroupLasso, "poisson", {"alpha": 0}, 1e-5),
        (DCGroupLasso, "gaussian", {"n_shards": 3, "refine": True}, 1e-6),
        (
            DCLogisticGroupLasso,
            "binomial",
            {"n_shards": 2, "refine": True, "criterion": "aic"},
            1e-5,
        ),
        (DCGroupLasso, "gaussian", {"n_shards": 3, "criterion": "aic"}, 0.03),
    ],
)
def test_iterative_refits_agree_with_direct_ones(
    kind, family, settings, tolerance, rng, tmp_path, sparse_hessians
):
    table, y = random_table(rng, 9000, family, [100, 4])
    table.loc[table.a == 7, "a"] = 8
    table.loc[:1, "a"], y[:2] = 7, [1, 0]  # a level that some shard lacks
    X, labels, _ = dense_route(table, y, ["x:b"], tmp_path)
    dense = kind(labels, n_alphas=20, **settings).fit(X, y)
    with patch.object(
        IterativeSolver, "solve", autospec=True, side_effect=IterativeSolver.solve
    ) as used:
        model = kind(terms=["x:b"], n_alphas=20, **settings).fit(table, y)
    assert used.called
    assert "a" in model.selected_groups_
    assert model.selected_groups_ == dense.selected_groups_
    assert_allclose(model.coef_, dense.coef_, atol=tolerance)


def test_a_large_factor_gets_diagnostics(rng, sparse_hessians):
    town = rng.integers(90, size=9000)
    table = pd.DataFrame({"town": town.astype(str), "km": 100.0 * town + rng.normal(size=9000)})
    y = table.km - 100 * town + rng.normal(size=9000)
    with pytest.warns(FitWarning, match="collinear.*: 'town', 'km'"):
        DCGroupLasso(n_shards=3, group_weights=0).fit(table, y)
    with pytest.warns(FitWarning, match="clearly matter on all rows: 'town'"):
        DCGroupLasso(n_shards=3, n_alphas=1).fit(table[["town"]], town % 7)


@pytest.mark.parametrize(
    "model", [GroupLasso(), DCGroupLasso(n_shards=3), DCGroupLasso(refine=True)], ids=repr
)
def test_no_step_holds_levels_by_levels_or_rows_by_levels(model, rng):
    a, b = rng.integers(6000, size=150_000), rng.integers(9, size=150_000)
    table = pd.DataFrame({"a": a, "b": b}).astype(str)
    effect = 3 * rng.normal(size=6000)[a] + b
    tracemalloc.start()
    model.set_params(n_alphas=15).fit(table, effect + rng.normal(size=150_000))
    error, peak = np.std(model.predict(table) - effect), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error < 0.5
    assert peak < 6000**2 * 8 / 2


def test_terms_that_cannot_fit_are_refused_with_the_estimate():
    table = pd.DataFrame({name: np.arange(30_000) % 9000 for name in "abc"}).astype("category")
    with pytest.raises(
        InputError, match=r"729,000,027,000 features, which need about .* 'a', 'b', 'c'"
    ):
        GroupLasso(terms=["a:b:c"]).fit(table, np.arange(30_000))


@pytest.mark.parametrize("route", slow_but(["in memory", "scratch files"], "scratch files"))
def test_compact_rows_on_a_cluster(route, rng, tmp_path, client, monkeypatch):
    table, y = random_table(rng, 6000, "binomial")
    table.assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    model = DCLogisticGroupLasso(n_shards=4, n_alphas=10, terms=["factor(a)", "factor(b)", "x:b"])
    with dask.config.set(scheduler="sync"):
        expected = model.fit(table, y).coef_
    monkeypatch.setattr("dcglasso_dask.tables.text_stream.BLOCK_BYTES", 50_000)
    if route == "scratch files":
        monkeypatch.setattr("dcglasso_dask.parallel.cluster._spare_bytes", lambda *worker: 3e5)
    assert_allclose(model.fit(tmp_path / "t.csv", "y").coef_, expected, atol=1e-8)
