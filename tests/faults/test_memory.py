"""Work that cannot fit the workers, which have 700 MB each, is refused before X is read."""

import re

import dask.array as da
import numpy as np
import pytest
from distributed import Client

from dcglasso_dask import DCGroupLasso, DCLogisticGroupLasso, GroupLasso, write_design
from dcglasso_dask.errors import InputError
from dcglasso_dask.parallel.cluster import resources
from dcglasso_dask.parallel.rows import Rows
from tests.faults.support import estimator, local_cluster, make_rows, names_in


class WasRead(Exception):
    pass


def unreadable(n_rows, n_columns, chunk_rows):
    def read(block):
        raise WasRead

    X = da.empty((n_rows, n_columns), chunks=(chunk_rows, -1))
    return X.map_blocks(read, meta=X._meta), da.arange(n_rows, chunks=chunk_rows) % 2


@pytest.mark.parametrize(
    ("kind", "shape", "estimate"),
    [
        (DCLogisticGroupLasso, (200_000, 500, 50_000), "767.52 MiB"),
        (DCGroupLasso, (2_000, 50_000, 500), "762.99 MiB"),
    ],
)
def test_shards_that_are_too_large(client, kind, shape, estimate):
    data = unreadable(*shape)
    with pytest.raises(InputError, match=f"needs about {estimate}.*--memory-limit") as refusal:
        kind(n_shards=2).fit(*data)
    advised = int(re.search(r"Raise n_shards \(--shards\) to (\d+)", str(refusal.value))[1])
    for n_shards in (advised, "auto"):
        with pytest.raises(WasRead):
            kind(n_shards=n_shards, shuffle=False).fit(*data)


def test_a_gaussian_shard_may_be_larger_than_a_worker(client):
    X = da.random.default_rng(0).random((2_400_000, 40), chunks=(100_000, -1))
    assert X.nbytes > 700e6
    workers = client.nthreads()
    model = DCGroupLasso(n_shards=1, n_alphas=5).fit(X, 3 * X[:, 0] + X[:, 1] ** 2)
    assert model.coef_[0] == pytest.approx(3, abs=1e-3)
    assert client.nthreads() == workers


def test_screened_columns_may_be_larger_than_a_worker(client):
    X = da.arange(100_000.0, chunks=1000)[:, None] * da.ones(900)
    assert X.nbytes > 700e6
    workers = client.nthreads()
    block = Rows(X, X[:, 0]).aligned().fetched("read-columns", resources())
    assert (block.X.values[:, -1] == np.arange(100_000)).all()
    assert client.nthreads() == workers


def test_chunks_that_are_too_large(client, tmp_path):
    data = unreadable(400_000, 300, 200_000)
    for work in (DCGroupLasso().fit, GroupLasso().fit, lambda *a: write_design(tmp_path / "d", *a)):
        with pytest.raises(InputError, match=r"chunk of 200,000 rows.* 457\.76 MiB.*chunk_rows"):
            work(*data)
    assert names_in(tmp_path) == []


def test_a_store_whose_chunks_would_be_too_large(client, tmp_path):
    X = da.random.default_rng(0).random((400_000, 300), chunks=(1000, -1))
    for shuffle in (True, False):
        with pytest.raises(InputError, match=r"chunk of 200,000 rows.*chunk_rows"):
            write_design(tmp_path / "d", X, X[:, 0], chunk_rows=200_000, shuffle=shuffle)
    assert names_in(tmp_path) == []


def test_a_gram_matrix_that_is_too_large(client):
    X = da.random.default_rng(0).normal(size=(3100, 3000), chunks=(310, -1))
    with pytest.raises(InputError, match=r"Gram matrix of 3,000 columns.*more memory"):
        GroupLasso(np.zeros(3000)).fit(X, X.sum(axis=1))


def test_workers_too_small_for_their_libraries():
    refusal = pytest.raises(InputError, match=r"limit of 286\.10 MiB.*at least 500MB")
    with local_cluster(1, "300MB") as cluster, Client(cluster), refusal:
        estimator().fit(*make_rows())
