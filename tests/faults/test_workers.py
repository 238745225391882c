"""Workers that die or join during a fit do not change the model."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client

from dcglasso_dask import LogisticGroupLasso, open_design, write_design
from tests.additive import support as additive
from tests.faults.support import (
    ESTIMATORS,
    GROUPS,
    PATIENCE,
    Hold,
    Kill,
    assert_same_model,
    estimator,
    interrupt,
    local_cluster,
    make_rows,
    names_in,
    taking_interrupts,
    wait_until,
)
from tests.marks import slow_but

each_family = pytest.mark.parametrize("family", ESTIMATORS)


@pytest.fixture
def killing(client, tmp_path):
    @contextmanager
    def at(label):
        before = set(client.nthreads())
        client.register_plugin(Kill(label, tmp_path / "killed"))
        try:
            yield
        finally:
            client.wait_for_workers(2, timeout=PATIENCE)
            client.unregister_worker_plugin(Kill.name)
        assert len(before - set(client.nthreads())) == 1, "no worker died"

    return at


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Makes the workers look so small that a random split goes through files in this folder."""
    monkeypatch.setattr("dcglasso_dask.parallel.cluster._spare_bytes", lambda *worker: 1e6)
    with dask.config.set({"dcglasso.scratch": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


def lazy_rows(family):
    X, y = make_rows(family)
    return da.from_array(X, chunks=(500, -1)), da.from_array(y, chunks=500)


@each_family
@pytest.mark.parametrize("label", ["local-fit", "refit"])
def test_a_worker_killed_in_either_round(stores, expected, killing, family, label):
    with killing(label):
        model = estimator(family).fit(open_design(stores[family]))
    assert_same_model(model, expected[family])


@pytest.mark.parametrize(("family", "label"), [("gaussian", "refit"), ("logistic", "local-fit")])
def test_rows_sent_from_memory_are_sent_again(expected, killing, family, label):
    with killing(label):
        model = estimator(family).fit(*make_rows(family))
    assert_same_model(model, expected[family])


@each_family
def test_a_worker_killed_after_a_random_split_without_files(expected, killing, family):
    with killing("local-fit"):
        model = estimator(family).fit(*lazy_rows(family))
    assert_same_model(model, expected[family])


@pytest.mark.parametrize(
    ("family", "label"),
    [
        ("gaussian", "shuffle"),
        pytest.param("gaussian", "refit", marks=pytest.mark.slow),
        ("logistic", "collect-rows"),
        pytest.param("logistic", "refit", marks=pytest.mark.slow),
    ],
)
def test_a_worker_killed_with_a_random_split_on_disk(expected, killing, scratch, family, label):
    with killing(label):
        model = estimator(family).fit(*lazy_rows(family))
    assert_same_model(model, expected[family])
    assert names_in(scratch) == []


def test_a_long_response_from_memory_outlives_a_worker(killing):
    X = da.random.default_rng(0).normal(size=(150_000, 3), chunks=(25_000, 3))
    y = X[:, 0].compute() + np.random.default_rng(1).normal(size=len(X))
    undisturbed = estimator(groups=None).fit(X, y)
    with killing("moments"):
        model = estimator(groups=None).fit(X, y)
    assert_same_model(model, undisturbed)


@pytest.mark.parametrize("label", slow_but(["term-histograms", "draw-sample"], "term-histograms"))
def test_a_worker_killed_in_an_additive_fit(killing, monkeypatch, label):
    monkeypatch.setattr("dcglasso_dask.methods.additive.SAMPLE_ROWS", 2000)
    X = additive.table(6000)
    model, X["y"] = additive.draw("gaussian", additive.truth(X))
    undisturbed = model.fit(X, "y").coef_
    with killing(label):
        model.fit(dd.from_pandas(X, npartitions=4), "y")
    np.testing.assert_allclose(model.coef_, undisturbed, atol=1e-4)


def test_a_worker_killed_in_an_exact_fit(stores, killing):
    model = LogisticGroupLasso(GROUPS, alpha=0.05, n_alphas=2, tol=1e-8)
    undisturbed = model.fit(*make_rows("logistic")).coef_
    with killing("add-up"):
        model.fit(open_design(stores["logistic"]))
    np.testing.assert_allclose(model.coef_, undisturbed, rtol=1e-4)


def test_a_worker_killed_while_a_store_is_written(stores, killing, scratch, tmp_path):
    with killing("collect-rows"):
        write_design(tmp_path / "design.zarr", *lazy_rows("gaussian"), chunk_rows=500)
    written, undisturbed = open_design(tmp_path / "design.zarr"), open_design(stores["gaussian"])
    assert written.equals(undisturbed)
    assert names_in(tmp_path) == ["design.zarr", "killed", "scratch"]


def test_ctrl_c_stops_the_work_and_removes_the_scratch_files(client, scratch, tmp_path):
    def interrupt_once_held():
        wait_until(held.exists)
        interrupt()

    held = tmp_path / "held"
    client.register_plugin(Hold("local-fit", held))
    with ThreadPoolExecutor(1) as thread, taking_interrupts():
        thread.submit(interrupt_once_held)
        # Like a notebook, this keeps the traceback and all that it refers to.
        with pytest.raises(KeyboardInterrupt) as kept:
            estimator("logistic").fit(*lazy_rows("logistic"))
    try:
        wait_until(lambda: not any(client.processing().values()))
    finally:
        held.write_text("go on")
        client.unregister_worker_plugin(Hold.name)
    assert kept.traceback
    assert names_in(scratch) == []


@pytest.mark.parametrize(
    ("family", "label", "source"),
    [
        ("gaussian", "local-fit", "store"),
        pytest.param("logistic", "refit", "store", marks=pytest.mark.slow),
        pytest.param("logistic", "shuffle", "unshuffled", marks=pytest.mark.slow),
    ],
)
def test_a_worker_added_midway(stores, expected, scratch, tmp_path, family, label, source):
    data = [open_design(stores[family])] if source == "store" else lazy_rows(family)
    held = tmp_path / "held"
    with ThreadPoolExecutor(1) as thread, local_cluster(1) as cluster, Client(cluster) as client:
        (first,) = client.nthreads()
        client.register_plugin(Hold(label, held))
        fitting = thread.submit(estimator(family).fit, *data)
        wait_until(held.exists)
        cluster.scale(2)
        wait_until(lambda: any(keys for at, keys in client.has_what().items() if at != first))
        assert not fitting.done()
        held.write_text("go on")
        assert_same_model(fitting.result(PATIENCE), expected[family])
