"""Workers that share no folder with each other, or with the client, give the model of threads."""

import gzip
import os
import tempfile

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, WorkerPlugin
from sklearn.base import clone

import dcglasso_dask as dc
from dcglasso_dask.errors import InputError
from dcglasso_dask.parallel import peer_to_peer
from dcglasso_dask.tables import scratch, text_stream
from tests.faults.support import PATIENCE, Kill, local_cluster, make_rows
from tests.marks import slow_but

# For each process this is its own working directory, so one path names a different folder in each.
HERE = "/proc/self/cwd"
pytestmark = pytest.mark.skipif(not os.path.isdir(HERE), reason="needs Linux's /proc")
SHORT = {"n_alphas": 12, "alpha_min_ratio": 0.05}
MODELS = {
    "vote": dc.DCLogisticGroupLasso(n_shards=4, **SHORT),
    "least squares": dc.DCGroupLasso(n_shards=60, **SHORT),
    "refinement": dc.DCLogisticGroupLasso(n_shards=4, refine=True, **SHORT),
    "exact": dc.LogisticGroupLasso(alpha=0.02, n_alphas=3, tol=1e-9),
    "additive": dc.GAMClassifier(interactions=0),
}


class PrivateDisk(WorkerPlugin):
    def __init__(self, parent):
        self.parent = parent

    def setup(self, worker):
        os.chdir(tempfile.mkdtemp(dir=self.parent))
        worker.local_directory = HERE


@pytest.fixture(scope="module")
def private_cluster(forked_processes, tmp_path_factory):
    with local_cluster(2) as cluster:
        with Client(cluster) as client:
            client.register_plugin(PrivateDisk(tmp_path_factory.mktemp("disks")))
        yield cluster


@pytest.fixture
def client(private_cluster, tmp_path, monkeypatch):
    """Its workers look so small that the rows must be shuffled, and cannot be kept."""
    monkeypatch.setattr("dcglasso_dask.parallel.cluster._spare_bytes", lambda *worker: 1e6)
    monkeypatch.chdir(tmp_path)
    scratch.scratch_folder.cache_clear()
    with Client(private_cluster) as connected, dask.config.set(temporary_directory=HERE):
        connected.wait_for_workers(2, timeout=PATIENCE)
        yield connected
    scratch.scratch_folder.cache_clear()


@pytest.fixture
def exchanges(monkeypatch):
    """Counts the shuffles over the network."""
    calls, exchanged = [], peer_to_peer.exchanged
    monkeypatch.setattr(
        peer_to_peer, "exchanged", lambda *args: calls.append(1) or exchanged(*args)
    )
    return calls


@pytest.fixture(scope="module")
def table():
    X, y = make_rows("logistic")
    rows = pd.DataFrame(X[:, :14]).add_prefix("x")
    return rows.assign(town=np.where(X[:, 3] + X[:, 20] > 0, "Ayr", "Bath"), y=y)


@pytest.fixture(scope="module")
def on_threads(table):
    with dask.config.set(scheduler="threads"):
        lazy = dd.from_pandas(table, npartitions=3)
        return {name: clone(model).fit(lazy, "y") for name, model in MODELS.items()}


def assert_same(found, expected):
    assert found.selected_groups_ == expected.selected_groups_ != []
    np.testing.assert_allclose(found.coef_, expected.coef_, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_every_method_gives_the_model_of_threads(name, table, on_threads, client, exchanges):
    found = clone(MODELS[name]).fit(dd.from_pandas(table, npartitions=7), "y")
    assert_same(found, on_threads[name])
    assert len(exchanges) == ("n_shards" in found.get_params())


KILLS = [("vote", "shuffle"), ("vote", "local-fit"), ("refinement", "collect-rows")]
KILLS += [("vote", "refit"), ("exact", "loss-and-gradient"), ("additive", "draw-sample")]


@pytest.mark.parametrize(("name", "label"), slow_but(KILLS, KILLS[1]))
def test_a_killed_worker_changes_nothing(name, label, table, on_threads, client, tmp_path):
    before = set(client.nthreads())
    client.register_plugin(Kill(label, tmp_path / "killed"))
    try:
        found = clone(MODELS[name]).fit(dd.from_pandas(table, npartitions=7), "y")
    finally:
        client.wait_for_workers(2, timeout=PATIENCE)
        client.unregister_worker_plugin(Kill.name)
    assert len(before - set(client.nthreads())) == 1
    assert_same(found, on_threads[name])


def test_a_store_is_written_to_a_shared_place(client, stores, tmp_path, exchanges):
    X, y = make_rows()
    lazy = da.from_array(X, chunks=(700, -1)), da.from_array(y, chunks=700)
    with dask.config.set({"dcglasso.scratch": HERE}):
        dc.write_design(f"file://{tmp_path}/design.zarr", *lazy, chunk_rows=500)
    assert exchanges
    assert dc.open_design(tmp_path / "design.zarr").equals(dc.open_design(stores["gaussian"]))


def test_a_file_that_only_the_client_sees_is_refused_or_sent(table, on_threads, client):
    table.to_csv("rows.csv", index=False)
    table.to_parquet("rows.parquet")
    for name in "rows.csv", "rows.parquet":
        with pytest.raises(InputError, match=r"client can see .*, but a worker cannot.*persist"):
            clone(MODELS["vote"]).fit(f"{HERE}/{name}", "y")
        found = clone(MODELS["vote"]).fit(dc.open_table(f"{HERE}/{name}").persist(), "y")
        assert_same(found, on_threads["vote"])


def count_openings(log):
    """On a worker, note each time that a file is decompressed from its start."""
    opened = text_stream.TextStream.chunks

    def counted(self):
        with open(log, "a") as file:
            file.write("x")
        return opened(self)

    text_stream.TextStream.chunks = counted


def test_a_compressed_file_is_not_unpacked_for_each_block(
    table, on_threads, client, tmp_path, monkeypatch
):
    path = tmp_path / "rows.csv.gz"
    path.write_bytes(gzip.compress(table.to_csv(index=False).encode(), 1))
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", 100_000)
    client.run(setattr, text_stream, "BLOCK_BYTES", 100_000)
    client.run(count_openings, tmp_path / "openings")
    assert_same(clone(MODELS["vote"]).fit(path, "y"), on_threads["vote"])
    # One scan copies some 17 blocks. Only the first is read from the file again, once in each pass.
    assert 1 <= len((tmp_path / "openings").read_text()) <= 8
