"""What travels in the graphs, and what the fit leaves as it found it."""

import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    write_design,
)
from dcglasso_dask.errors import FitWarning
from dcglasso_dask.methods import divide_and_conquer, vote
from dcglasso_dask.parallel import shuffle as regroup
from dcglasso_dask.parallel.cluster import Resources
from tests.oracles import parameters, problem


def test_a_large_array_stays_out_of_the_graph(client, tmp_path):
    X, y, labels = problem(20_000, family="binomial")
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "200kB"}),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        assert DCLogisticGroupLasso(labels, n_alphas=30).fit(X, y).n_shards_ == 6
        GroupLasso(labels, alpha="cv").fit(X, y + X[:, 0])
        write_design(tmp_path / "design.zarr", X, y)


def test_one_warning_at_the_client_names_the_shards_that_did_not_converge(client):
    X, y, labels = problem(correlation=0.9)
    with pytest.warns(FitWarning) as caught:
        DCGroupLasso(labels, n_shards=3, max_iter=1, tol=1e-12).fit(da.from_array(X, (90, -1)), y)
    (message,) = (str(w.message) for w in caught if "converge" in str(w.message))
    assert "shards 0, 1, 2" in message


def blas_threads():
    """Of the libraries that have threads. A conic solver brings one that was built without."""
    pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_blas_has_one_thread_in_tasks_and_is_restored(monkeypatch):
    seen, solve = [], vote.scored_path

    def watched(*args, **kwargs):
        seen.append(blas_threads())
        return solve(*args, **kwargs)

    monkeypatch.setattr(vote, "scored_path", watched)
    X, y, labels = problem()
    with threadpool_limits(2, "blas"):
        DCGroupLasso(labels, n_shards=4).fit(X, y)
        assert blas_threads() == {2}
    assert seen == [{1}] * 4


@pytest.mark.parametrize(
    ("kind", "family"), [(DCGroupLasso, "gaussian"), (DCLogisticGroupLasso, "binomial")]
)
def test_a_split_through_scratch_files_gives_the_same_model(kind, family, tmp_path, monkeypatch):
    X, y, labels = problem(8000, family=family)
    expected = kind(labels, n_shards=20, n_alphas=10).fit(X, y)
    folders, make = [], regroup._scratch_folder
    monkeypatch.setattr(
        regroup, "_scratch_folder", lambda *args: folders.append(args) or make(*args)
    )
    monkeypatch.setattr(divide_and_conquer, "resources", lambda: Resources(2, 2, task_bytes=1e6))
    with dask.config.set({"dcglasso.scratch": str(tmp_path)}):
        model = kind(labels, n_shards=20, n_alphas=10).fit(da.from_array(X, (900, -1)), y)
    assert_allclose(parameters(model), parameters(expected), atol=1e-9)
    assert len(folders) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", [DCLogisticGroupLasso, LogisticGroupLasso])
def test_dummies_are_never_all_expanded_to_float64(form, kind):
    rng = np.random.default_rng(0)
    levels = rng.integers(50, size=(60_000, 10))
    X = np.eye(50, dtype=np.uint8)[levels].reshape(len(levels), -1)
    y = rng.random(len(X)) < 0.2 + 0.5 * (levels[:, 3] % 2)
    model, given = kind(np.arange(500) // 50, n_alphas=5, alpha_min_ratio=0.3), form(X)
    tracemalloc.start()
    model.fit(given, y).predict(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.selected_groups_ == [3]
    assert peak < 0.5 * X.size * 8
