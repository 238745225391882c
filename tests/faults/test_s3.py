"""Stores and checkpoints by URL, on an S3 server of our own."""

import json
import logging
import os
import socket
import uuid

import dask
import dask.array as da
import fsspec
import pytest
from moto.server import ThreadedMotoServer
from s3fs import S3FileSystem

from dcglasso_dask import GroupLasso, load_model, open_design, write_design
from dcglasso_dask.errors import DataWarning, InputError
from tests.faults.support import N_SHARDS, assert_same_model, dcglasso, estimator, make_rows


def settings(endpoint):
    """Nothing is left for the AWS library to look up, in files or on the network."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }


@pytest.fixture(scope="module")
def endpoint():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AWS_PROFILE", raising=False)
        for name, value in settings(url).items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": url})
        yield url
    server.stop()


@pytest.fixture
def s3(endpoint):
    return fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    name = uuid.uuid4().hex
    s3.mkdir(name)
    return f"s3://{name}"


@pytest.fixture
def s3_client(client, endpoint):
    client.run(lambda values: os.environ.update(values), settings(endpoint))
    return client


def keys_in(s3, folder):
    return sorted(name.rpartition("/")[2] for name in s3.ls(folder))


@pytest.mark.slow
def test_a_design_is_written_and_replaced(s3, bucket, expected):
    url = f"{bucket}/design.zarr"
    s3.pipe_file(f"{url}.txt", b"a neighbour")
    write_design(url, *make_rows(seed=1), chunk_rows=3000)
    with pytest.raises(InputError, match="already exists"):
        write_design(url, *make_rows())
    write_design(url, *make_rows(), overwrite=True)
    assert_same_model(estimator().fit(url), expected["gaussian"])
    assert keys_in(s3, bucket) == ["design.zarr", "design.zarr.txt"]
    assert keys_in(s3, f"{url}/X/c") == ["0"]

    s3.rm(f"{url}/X/c/0/0")
    with pytest.raises(InputError, match=r"chunk X/c/0/0 of s3://.*missing"):
        estimator().fit(url)


@pytest.mark.slow
def test_a_model_is_saved_and_replaced_by_the_command(s3, bucket, stores, expected):
    url = f"{bucket}/model.zarr"
    expected["logistic"].save(url)
    result = dcglasso("fit", stores["gaussian"], "--out", url, "--overwrite", "--json")
    assert result.exit_code == 0, result.stderr
    assert load_model(url).coef_.tolist() == list(json.loads(result.stdout)["coef"].values())
    assert keys_in(s3, bucket) == ["model.zarr"]


def test_saving_a_model_takes_three_requests_a_file(s3, bucket, expected, caplog):
    with caplog.at_level(logging.INFO, "werkzeug"):
        expected["logistic"].save(f"{bucket}/model.zarr")
    n_requests = sum(record.name == "werkzeug" for record in caplog.records)
    n_files = len(s3.find(f"{bucket}/model.zarr"))
    assert n_files < n_requests <= 3 * n_files + 60


def test_workers_write_shuffle_read_and_resume(s3, bucket, s3_client, expected, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.parallel.cluster._spare_bytes", lambda *worker: 3e6)
    url, folder = f"{bucket}/design.zarr", f"{bucket}/checkpoint"
    X, y = make_rows()
    write_design(url, X[:10], y[:10])
    write_design(url, da.from_array(X, (3000, -1)), y, chunk_rows=3000, overwrite=True)
    model = estimator(checkpoint=folder).fit(url)
    assert_same_model(model, expected["gaussian"])
    assert keys_in(s3, bucket) == ["checkpoint", "design.zarr"]
    assert len(s3.glob(f"{folder}/*.shard")) == N_SHARDS

    def no_solving(*args):
        raise AssertionError("a finished shard was solved again")

    monkeypatch.setattr("dcglasso_dask.methods.resume.local_fit", no_solving)
    with dask.config.set(scheduler="sync"):
        assert_same_model(model.fit(url), expected["gaussian"])


@pytest.mark.slow
def test_an_interrupted_swap_leaves_a_whole_copy(s3, bucket, monkeypatch):
    url = f"{bucket}/design.zarr"
    write_design(url, *make_rows(n_rows=10))

    def copy_some(sources, targets):
        s3.copy(sources[:3], targets[:3])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fsspec.filesystem("s3"), "copy", copy_some)
        with pytest.raises(KeyboardInterrupt):
            write_design(url, *make_rows(n_rows=20), overwrite=True)
    assert not s3.exists(f"{url}/zarr.json")
    with pytest.warns(DataWarning, match="whole copy"):
        assert open_design(url).X.values.shape == (20, 45)
    write_design(url, *make_rows(n_rows=30), overwrite=True)
    assert open_design(url).X.shape == (30, 45)
    assert keys_in(s3, bucket) == ["design.zarr"]


def test_overwrite_spares_other_objects(s3, bucket):
    rows = make_rows(n_rows=10)
    with pytest.raises(InputError, match="whole bucket"):
        write_design(bucket, *rows, overwrite=True)
    s3.pipe_file(f"{bucket}/notes/a.txt", b"mine")
    before = s3.find(bucket)
    for target in (f"{bucket}/notes", bucket, f"{bucket}/*"):
        with pytest.raises(InputError, match=r"not a store that dcglasso-dask wrote|must not hold"):
            write_design(target, *rows, overwrite=True)
    assert s3.find(bucket) == before


def test_a_mistyped_bucket_is_named_and_not_created(s3):
    rows = make_rows()
    with pytest.raises(InputError, match=r"Cannot write s3://absent/design\.zarr"):
        write_design("s3://absent/design.zarr", *rows)
    with pytest.raises(InputError, match=r"s3://absent/design\.zarr does not exist"):
        open_design("s3://absent/design.zarr")
    with pytest.raises(InputError, match="Cannot use s3://absent/checkpoint"):
        estimator(checkpoint="s3://absent/checkpoint").fit(*rows)
    assert not s3.exists("absent")


def test_an_unreachable_server_is_named(endpoint, monkeypatch):
    monkeypatch.setattr(S3FileSystem, "retries", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        options = {
            "endpoint_url": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "config_kwargs": {"retries": {"max_attempts": 0}},
        }
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        with pytest.raises(InputError, match=r"Cannot reach s3://bucket/design\.zarr"):
            open_design("s3://bucket/design.zarr")


def test_files_that_came_since_the_last_listing_are_read(s3, bucket):
    def n_rows():
        return GroupLasso().fit(f"{bucket}/t", "y").result_.attrs["n_rows"]

    s3.pipe_file(f"{bucket}/t/0.csv", b"x,y\n1,2\n2,5\n3,5\n")
    assert n_rows() == 3
    s3.pipe_file(f"{bucket}/t/0.csv", b"x,y\n1,2\n2,5\n3,5\n4,9\n")
    s3.pipe_file(f"{bucket}/t/1.csv", b"x,y\n5,9\n")
    assert n_rows() == 5
