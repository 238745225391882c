"""All rows are read, each with its own response, and each can be traced to its source."""

import os
import re
import shutil
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dcglasso_dask import (
    DCGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    load_model,
    open_design,
    open_table,
    write_design,
)
from dcglasso_dask.core.locations import resolve
from dcglasso_dask.errors import DataWarning, InputError


def n_rows(source):
    return GroupLasso().fit(source, "y").result_.attrs["n_rows"]


@pytest.fixture
def merged(rows, rng):
    left = dd.from_pandas(rows.assign(k=range(300)), 4)
    return left.merge(dd.from_pandas(pd.DataFrame({"k": rng.permutation(300), "w": 1}), 4), on="k")


def test_one_column_frames_stay_with_their_rows_after_a_merge(merged, rows):
    with warnings.catch_warnings(action="error"):
        model = GroupLasso(alpha=0).fit(merged[["a", "b"]], merged[["y"]], merged[["w"]])
    assert_allclose(model.coef_, GroupLasso(alpha=0).fit(rows, "y").coef_)


def test_rows_in_an_order_that_changes_are_warned_of(merged, rows):
    model = GroupLasso(alpha=0).fit(rows[["a", "b"]], rows.y)
    with pytest.warns(DataWarning, match="will not line up"):
        model.predict(merged)
    with pytest.warns(DataWarning, match="may part"):
        model.fit(merged[["a", "b"]].values, merged.y.values)
    kept = merged.persist()
    with warnings.catch_warnings(action="error"):
        model.fit(kept[["a", "b"]], kept.y)
        assert kept.assign(p=model.predict(kept)).compute().eval("abs(p - y)").max() < 5


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("role", ["y", "sample_weight", "offset"])
def test_the_same_index_in_another_order_is_warned_of(role, lazy, rows):
    def wrap(data, parts):
        return dd.from_pandas(data, parts, sort=False) if lazy else data

    given = {"y": rows.y, "sample_weight": rows.a, "offset": rows.b}
    X, model = wrap(rows[["a"]], 2), PoissonGroupLasso(alpha=0)
    with warnings.catch_warnings(action="error"):
        model.fit(X, **given | {role: wrap(given[role], 3)})
        model.fit(X, **given | {role: wrap(given[role].set_axis(range(1, 301)), 3)})
    given[role] = wrap(given[role].sort_values(), 3)
    for step in (model.score, model.fit, lambda X, **data: write_design("d.zarr", X, **data)):
        with pytest.warns(DataWarning, match=f"X and {role} have the same index"):
            step(X, **given)


@pytest.mark.parametrize("terms", [None, ["factor(site)"]])
def test_predictions_have_their_frames_partitions(terms, rows, rng):
    rows = rows.assign(site=rng.integers(20, size=300), hours=rng.random(300))
    frame = dd.from_pandas(rows, 6).map_partitions(lambda part: part[part.index >= 60])
    rows = rows[60:]
    model = PoissonGroupLasso(alpha=0, terms=terms).fit(rows.drop(columns="y"), rows.y, None, 1.0)
    both = frame.assign(p=model.predict(frame, frame.hours), q=model.predict(frame, 0)).compute()
    assert_allclose(both.p, model.predict(rows, rows.hours))
    assert_allclose(both.q, model.predict(rows, 0))


@pytest.mark.parametrize("terms", [None, ["spline(a)"]])
def test_no_rows_get_no_predictions(terms, rows):
    X = rows[["a", "b"]]
    regressor = GroupLasso(terms=terms).fit(X, rows.y)
    classifier = LogisticGroupLasso(terms=terms, alpha=0.1).fit(X, rows.y > 100)
    X[:0].to_csv("t.csv", index=False)
    arrays = [] if terms else [np.empty((0, 2)), sparse.csr_array((0, 2))]
    for empty in [X[:0], pd.DataFrame(columns=["b", "a"]), dd.from_pandas(X[:0]), "t.csv", *arrays]:
        assert np.asarray(regressor.predict(empty)).shape == (0,)
        assert np.asarray(classifier.predict(empty)).shape == (0,)
        assert np.asarray(classifier.predict_proba(empty)).shape == (0, 2)


@pytest.mark.filterwarnings("ignore:.*were dropped")
def test_the_source_row_survives_dropping_and_shuffling(rows, dcglasso):
    rows.loc[::7, "a"] = np.nan
    rows.to_csv("t.csv", index=False)
    dcglasso("ingest t.csv --target y --missing drop --out command.zarr")
    write_design("frame.zarr", rows, "y", missing="drop")
    write_design("again.zarr", open_design("frame.zarr"), random_state=1)
    for name in ("command.zarr", "frame.zarr", "again.zarr"):
        design = open_design(name)
        assert sorted(design.row.values) == list(range(257))
        assert_allclose(design.y, rows.y[design.source_row.values])
    dcglasso("fit command.zarr --out m.zarr")
    dcglasso("predict m.zarr command.zarr --out p.csv")
    found = pd.read_csv("p.csv")
    assert_allclose(found.prediction, rows.y[found.source_row], atol=5)


@pytest.mark.parametrize("size", ["A1:C101", "A1:B301", "A1"])
def test_a_workbook_that_understates_its_size_is_read_whole(size, rows):
    rows.to_excel("good.xlsx", index=False)
    with zipfile.ZipFile("good.xlsx") as good, zipfile.ZipFile("t.xlsx", "w") as stale:
        for name in good.namelist():
            stated = f'<dimension ref="{size}"'.encode()
            stale.writestr(name, re.sub(rb'<dimension ref="[^"]*"', stated, good.read(name)))
    assert n_rows("t.xlsx") == 300


@pytest.fixture
def folder(rows):
    for name in ("t/year=1", "t/year=2", "elsewhere"):
        os.makedirs(name)
        rows.to_parquet(f"{name}/p0.parquet")


@pytest.mark.parametrize("source", ["t", "t/*/*.parquet", "t/**/*.parquet"])
def test_links_are_followed_and_no_file_is_read_twice(source, folder):
    os.symlink(os.path.abspath("elsewhere"), "t/year=3")
    os.symlink("year=2", "t/latest")
    os.symlink("..", "t/year=1/up")
    assert n_rows(source) == 900
    os.symlink("unmounted", "t/year=4")
    with pytest.raises(InputError, match="year=4 leads nowhere"):
        n_rows(source)


@pytest.mark.parametrize("source", ["t", "t/*/*.parquet"])
def test_a_folder_that_cannot_be_read_is_an_error(source, folder, monkeypatch):
    def scandir(path, real=os.scandir):
        if str(path).endswith("year=2"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        with pytest.raises(InputError, match=r"Permission denied.*year=2"):
            n_rows(source)


def test_a_table_that_a_folder_would_skip_is_named(folder):
    shutil.copy("t/year=1/p0.parquet", "t/year=1/p1")
    with pytest.warns(DataWarning, match="p1' will not be read"):
        n_rows("t")


@pytest.mark.parametrize("source", ["t", "t/**/*.parquet", "t/year=1", "."])
@pytest.mark.parametrize(
    ("log", "name"),
    [("_delta_log/0.json", "Delta Lake"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_a_table_with_a_log_is_refused_by_name(log, name, source, folder):
    fsspec.filesystem("file", auto_mkdir=True).pipe(f"t/{log}", b"{}")
    with pytest.raises(InputError, match=name):
        n_rows(source)


def test_an_opened_table_is_read_at_its_present_length(rows):
    rows.to_csv("t.csv", index=False)
    table = open_table("t.csv")
    assert n_rows(table) == 300
    rows.to_csv("t.csv", index=False, header=False, mode="a")
    assert n_rows(table) == 600


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_is_read_at_its_present_length(rows):
    write_design("d.zarr", rows[["a", "b"]], rows.y)
    group = zarr.open_group("f.zarr")
    group["X"], group["y"] = rows[["a", "b"]].values, rows.y.values
    zarr.consolidate_metadata("f.zarr")
    for store in ("d.zarr", "f.zarr"):
        zarr.open_array(f"{store}/X").append(np.ones((5, 2)))
        zarr.open_array(f"{store}/y").append(np.ones(5))
    assert len(open_design("f.zarr").X) == 305
    with pytest.raises(InputError, match="differ in their rows"):
        open_design("d.zarr")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("order", ["row", "y"])
def test_a_sorted_copy_of_a_store_is_shuffled_again(order, rng):
    X = np.c_[np.arange(4000) // 500, rng.normal(size=4000)]
    write_design("d.zarr", X, 2 * X[:, 0] + 0.1 * X[:, 1] + rng.normal(size=4000))
    xr.open_zarr("d.zarr").load().sortby(order).to_zarr("sorted.zarr")
    assert DCGroupLasso(n_shards=8).fit("sorted.zarr").coef_[0] == pytest.approx(2, abs=0.05)


def test_a_rescaled_design_no_longer_expands_raw_rows(rows):
    write_design("d.zarr", rows, "y", terms=["poly(a, 2)"])
    design, model = open_design("d.zarr"), GroupLasso(alpha=0)
    for same in (design.isel(sample=slice(9, None, 2)), design.compute(), xr.open_zarr("d.zarr")):
        assert model.fit(same.X, same.y).score(rows, "y") > 0.95
    for X in (design.X / 2, xr.open_zarr("d.zarr").X * 9):
        model.fit(X.assign_attrs(X.attrs or design.X.attrs), design.y)
        with pytest.raises(InputError, match="needs the columns"):
            model.predict(rows)


@pytest.mark.parametrize(
    "chain", ["zip://{}::a.zip", "simplecache::zip://{}::a.zip", "tar://{}::a.tar"]
)
def test_a_chained_url_serves_for_every_source(chain, rows, dcglasso):
    os.makedirs("all/parts")
    rows.to_csv("all/parts/t.csv", index=False)
    np.save("all/X.npy", np.asfortranarray(rows[["a", "b"]]))
    write_design("all/d.zarr", rows, "y", shuffle=False)
    expected = GroupLasso(alpha=0).fit(rows, "y")
    expected.save("all/m.zarr")
    for kind in ("zip", "tar"):
        shutil.make_archive("a", kind, ".", "all")
    for name, y in [("parts/t.csv", "y"), ("parts", "y"), ("d.zarr", None), ("X.npy", rows.y)]:
        model = GroupLasso(alpha=0).fit(chain.format(f"all/{name}"), y)
        assert_allclose(model.coef_, expected.coef_)
    assert_array_equal(load_model(chain.format("all/m.zarr")).coef_, expected.coef_)
    with pytest.raises(InputError, match="Cannot write"):
        expected.save(chain.format("all/new.zarr"))


@pytest.mark.parametrize("chain", ["tar://all::a.tar", "simplecache::tar://all::a.tar"])
def test_threads_get_their_own_members_of_a_tar_archive(chain, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("all")
    members = {f"all/{k}": rng.bytes(50_000) for k in range(200)}
    for name, content in members.items():
        Path(name).write_bytes(content)
    shutil.make_archive("a", "tar", ".", "all")
    for _ in range(5):
        fs, _ = resolve(chain)
        with ThreadPoolExecutor(8) as pool:
            found = pool.map(partial(fs.cat_file, start=10_000), members)
            assert all(a == b[10_000:] for a, b in zip(found, members.values(), strict=True))
    fs, _ = resolve("tar://all::a.tar")
    assert fs.cat_file("all/7", start=-5) == members["all/7"][-5:]
