import errno
import os
import shutil
import socket
from pathlib import Path

import pytest
from fsspec.implementations.local import LocalFileSystem

from dcglasso_dask import DCGroupLasso, load_model, write_design

FIT = "fit shops.csv --target sales"


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return tmp_path_factory.mktemp("stores")


@pytest.fixture
def files(stores, shops):
    """A table in two formats, its design store ``d.zarr`` and its model ``m.zarr``."""
    if not any(stores.iterdir()):
        write_design(stores / "d.zarr", shops, "sales")
        DCGroupLasso().fit(shops, "sales").save(stores / "m.zarr")
        shops.to_parquet(stores / "shops.parquet")
    shutil.copytree(stores, ".", dirs_exist_ok=True)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.csv --target sales", "absent.csv"),
        ("fit absent.zarr", "absent.zarr does not exist"),
        ("fit shops.csv", "--target"),
        ("fit shops.csv --target sale", "Did you mean 'sales'?"),
        ("fit shops.csv --target town --family gamma", "Ayr"),
        ("fit m.zarr", "not a design store"),
        (f"{FIT} --groups absent.csv", "absent.csv"),
        (f"{FIT} --drop town,noise", "one column at a time"),
        (f"{FIT} --term 'splin(size)'", "spline"),
        (f"{FIT} --shards 0", "--shards must be 'auto' or a whole number above 0"),
        (f"{FIT} --shards 601", "601"),
        (f"{FIT} --tol nan", "--tol should be a finite number"),
        (f"{FIT} --group-weight twon=1", "town"),
        (f"{FIT} --group-weight town=heavy", "--group-weight must be"),
        (f"{FIT} --group-weight 1 --group-weight town=2", "one number for all groups"),
        (f"{FIT} --encoding klingon", "--encoding 'klingon' is not a text encoding"),
        (f"{FIT} --workers 0", "--workers should be greater than 0"),
        (f"{FIT} --memory-limit lots", "--memory-limit must be a size"),
        (f"{FIT} --dashboard-address 99999", "--dashboard-address must be a port"),
        ("simulate --scenario 7 --out s.zarr", "--scenario must be one of"),
        ("predict d.zarr shops.csv --out p.csv", "not a model store"),
        ("predict m.zarr shops.csv --out p.csv --id twon", "Did you mean 'town'?"),
        ("predict shops.parquet shops.csv --out p.csv", "is a file"),
        ("report absent.zarr", "does not exist"),
        ("report .", "The stores in it: 'd.zarr', 'm.zarr'"),
        ("run absent.toml", "no pipeline file"),
        ("run shops.csv", "dcglasso fit"),
        ("fit job.toml", "dcglasso run"),
        ("run .", "directory"),
        # A flag that does not apply.
        (f"{FIT} --method exact --shards 2", "--shards"),
        (f"{FIT} --method exact --refine", "--refine"),
        (f"{FIT} --method exact --folds 3", "--alpha cv"),
        (f"{FIT} --method exact --seed 1", "--seed"),
        (f"{FIT} --no-shuffle --seed 1", "--seed"),
        (f"{FIT} --alpha 0", "--alpha"),
        (f"{FIT} --refine --combine average", "pooled refit"),
        (f"{FIT} --family poisson --power 1.2", "only to --family tweedie"),
        (f"{FIT} --family tweedie --power 2", "below 2 (the gamma family)"),
        (f"{FIT} --family cox", "--event"),
        (f"{FIT} --overwrite", "only with --out"),
        (f"{FIT} --sheet one", "--sheet"),
        (f"{FIT} --scheduler tcp://127.0.0.1:1 --workers 2", "one or the other"),
        ("fit shops.parquet --target sales --delimiter ';'", "--delimiter"),
        ("fit d.zarr --drop noise", "drop"),
        ("fit d.zarr --decimal ,", "decimal"),
        ("fit d.zarr --target noise", "settled"),
        ("fit d.zarr --seed 1", "shuffled when it was written"),
        ("ingest shops.csv --target sales --no-shuffle --seed 1 --out s.zarr", "--seed"),
        ("simulate --scenario overlap --scaling norm --out s.zarr", "--scaling"),
        ("predict m.zarr d.zarr --out p.csv --id town", "not a table"),
        # The output is judged before the data, which is absent here.
        ("fit absent.csv --out m.zarr", "--overwrite"),
        ("fit absent.csv --out d.zarr --overwrite", "is a design store"),
        ("fit absent.csv --out model.csv", "model.zarr"),
        ("fit absent.csv --out shops.csv/m.zarr", "is a file"),
        ("fit absent.csv --out ''", "empty"),
        ("ingest absent.csv --out . --overwrite", "holds the input"),
        ("predict m.zarr absent.csv --out shops.csv", "--overwrite"),
        ("predict m.zarr absent.csv --out p.xlsx", ".parquet"),
        ("predict m.zarr absent.csv --out d.zarr --overwrite", "is a design store"),
        ("predict m.zarr shops.csv --out ./shops.csv --overwrite", "is the input"),
        ("report absent.zarr --out page.pdf", ".html"),
    ],
)
def test_a_mistake_names_its_cause_and_changes_nothing(dcglasso, files, line, cause):
    before = snapshot()
    result = dcglasso.invoke(f"{line} --json", 2)
    assert cause in result.stderr
    assert result.stdout == ""
    assert snapshot() == before


def test_a_full_disk_leaves_the_previous_model(dcglasso, files, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = snapshot()
    monkeypatch.setattr(LocalFileSystem, "pipe", full)
    message = dcglasso.refuses(f"{FIT} --out m.zarr --overwrite")
    assert f"m.zarr was not written: {os.strerror(errno.ENOSPC)}" in message
    assert snapshot() == before


def test_an_unreachable_scheduler(dcglasso, shops, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.cli.pipeline.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        message = dcglasso.refuses(f"{FIT} --scheduler {address}")
    assert f"Cannot reach a Dask scheduler at {address}" in message


def test_a_joined_cluster_fits_and_passes_on_a_worker_s_error(dcglasso, files, cluster):
    line = f"fit d.zarr --shards 2 --scheduler {cluster.scheduler_address}"
    assert "workers 2" in dcglasso(f"{line} --out joined.zarr").stderr
    assert load_model("joined.zarr").selected_groups_ == ["size", "town"]
    Path("d.zarr/codes/c/0/0").write_bytes(b"damaged")
    assert "Error: Cannot read the chunk codes/c/0/0" in dcglasso.refuses(line)
