"""No input is replaced, read twice, or read in two versions."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem

from dcglasso_dask import GroupLasso, open_design, write_design
from dcglasso_dask.errors import DataWarning, InputError
from dcglasso_dask.stores.atomic import staged_copies


@pytest.fixture
def model(shops):
    fitted = GroupLasso().fit(shops, "sales")
    fitted.save("model.zarr")
    return fitted


@pytest.mark.parametrize(
    "source", ["data", "data/**/*.csv", "'d?ta/*/*'", "linked", "shops.csv data", "file://{}/data"]
)
def test_predictions_replace_no_input_however_it_was_named(source, model, shops, dcglasso):
    Path("data/2024").mkdir(parents=True)
    shops.to_csv("data/2024/a.csv", index=False)
    os.symlink("data", "linked")
    before = Path("data/2024/a.csv").read_bytes()
    command = f"predict model.zarr {source.format(Path.cwd())} --out data/2024/a.csv --overwrite"
    assert "is the input" in dcglasso.refuses(command)
    assert Path("data/2024/a.csv").read_bytes() == before


def test_an_archive_that_is_read_is_not_replaced(model, dcglasso):
    with zipfile.ZipFile("packed.csv", "w") as archive:
        archive.write("shops.csv")
    command = "predict model.zarr zip://shops.csv::packed.csv --out packed.csv --overwrite"
    assert "is the input" in dcglasso.refuses(command)


@pytest.mark.parametrize("added", ["notes.txt", "coef/notes.txt", "mine/zarr.json", "y/c/old"])
def test_a_store_with_a_users_file_is_not_replaced(added, model, shops, dcglasso):
    writes = {
        "model.zarr": "fit shops.csv --target sales --holdout 0.3",
        "design.zarr": "ingest shops.csv --target sales",
        "out.zarr": "predict model.zarr shops.csv",
    }
    for store, command in writes.items():
        dcglasso(f"{command} --out {store} --overwrite")
        Path(store, ".DS_Store").touch()
        dcglasso(f"{command} --out {store} --overwrite")
        Path(store, added).parent.mkdir(parents=True, exist_ok=True)
        Path(store, added).write_text("mine")
        assert added in dcglasso.refuses(f"{command} --out {store} --overwrite")
        assert Path(store, added).read_text() == "mine"
    with pytest.raises(InputError, match="did not write"):
        model.save("model.zarr", overwrite=True)


def test_a_run_with_a_users_file_in_its_model_is_not_replaced(shops, dcglasso, no_page):
    Path("p.toml").write_text('format = 1\n[data]\npath = "shops.csv"\ntarget = "sales"\n')
    dcglasso("run p.toml --out run")
    Path("run/model.zarr/notes.txt").touch()
    assert "model.zarr/notes.txt" in dcglasso.refuses("run p.toml --out run --overwrite")


def test_a_file_that_is_named_twice_is_read_once(shops):
    os.link("shops.csv", "copy.csv")
    with pytest.warns(DataWarning, match="named more than once"):
        model = GroupLasso().fit(["shops.csv", "./shops.csv", "s*.csv", "copy.csv"], "sales")
    assert model.result_.n_rows == len(shops)


def test_rows_that_change_before_they_are_read_again_are_an_error(model, shops):
    X, y = shops[["size"]].to_numpy(), shops.sales
    writes = {
        "t.parquet": lambda k: shops[k:].to_parquet("t.parquet"),
        "X.npy": lambda k: np.save("X.npy", X[k:]),
        "d.zarr": lambda k: write_design("d.zarr", X + k, y, overwrite=True),
    }
    for path, write in writes.items():
        write(0)
        lazy = (model if path == "t.parquet" else GroupLasso().fit(X, y)).predict(path)
        write(1)
        with pytest.raises(InputError, match=f"{path} (changed while|was written anew)"):
            lazy.compute()
    assert open_design("d.zarr").X.compute().shape == X.shape


def test_the_root_of_a_store_is_as_zarr_consolidates_it(model):
    ours = zarr.open_consolidated("model.zarr").metadata.consolidated_metadata
    with pytest.warns(UserWarning, match="Consolidated metadata"):
        assert zarr.consolidate_metadata("model.zarr").metadata.consolidated_metadata == ours


def test_leftovers_are_found_beside_a_path_without_a_slash(tmp_path, monkeypatch):
    """As those of Windows can be."""
    monkeypatch.chdir(tmp_path)
    Path("model.zarr.partial-1").touch()
    assert len(staged_copies(LocalFileSystem(), "model.zarr")) == 1
