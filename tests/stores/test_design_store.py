import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dcglasso_dask import DCGroupLasso, GroupLasso, load_model, open_design, write_design
from dcglasso_dask.inputs.provenance import in_random_order
from tests.oracles import problem


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.zarr"


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (130, 9))])
@pytest.mark.parametrize("shuffle", [True, False])
def test_rows_come_back_with_their_source_numbers(path, wrap, shuffle):
    X, y, labels = problem()
    write_design(
        path, wrap(X), y, groups=labels, sample_weight=y**2, shuffle=shuffle, chunk_rows=90
    )
    design = open_design(path)
    assert design.X.chunks == ((90, 90, 90, 90, 40), (24,))
    rows = design.row.values
    assert sorted(rows) == list(range(400))
    assert (np.diff(rows) < 0).any() == shuffle
    for name, values in {"X": X, "y": y, "weight": y**2}.items():
        assert_array_equal(design[name], values[rows])


def test_xarray_opens_a_store(path):
    X, y, labels = problem()
    write_design(path, pd.DataFrame(X).add_prefix("x"), y, groups=labels)
    dataset = xr.open_zarr(path)
    assert dataset.X.dims == ("sample", "feature")
    assert_array_equal(dataset.group, labels)
    assert_allclose(
        DCGroupLasso(n_shards=2).fit(dataset.X, dataset.y).coef_,
        DCGroupLasso(labels, n_shards=2).fit(X, y).coef_,
    )


def test_overlapping_groups_are_stored(path):
    X, y, _ = problem()
    groups = {"head": range(5), "middle": range(3, 10), ("tail", 1): range(9, 24)}
    write_design(path, X, y, groups=groups)
    model, expected = GroupLasso().fit(path), GroupLasso(groups).fit(X, y)
    assert model.selected_groups_ == expected.selected_groups_
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def test_selected_features_keep_their_groups(path):
    X, y, labels = problem()
    write_design(path, X, y, groups=labels)
    design = open_design(path).isel(feature=[8, 0, 7, 1, 20])
    assert sorted(DCGroupLasso().fit(design).selected_groups_) == [0, 2]


def test_rows_that_were_sorted_since_are_shuffled_again(path):
    X, y, labels = problem(1200)
    write_design(path, X, y, groups=labels, chunk_rows=400)
    design = open_design(path)
    assert in_random_order(design.isel(sample=slice(7, None, 2)).X)
    assert not in_random_order(design.roll(sample=400, roll_coords=True).X)
    by_response = design.isel(sample=np.argsort(design.y.values))
    assert DCGroupLasso(n_shards=4).fit(by_response).score(X, y) > 0.7


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, da.from_array])
def test_dummies_are_stored_as_bytes(path, form):
    X = np.eye(5)[np.arange(50) % 5]
    write_design(path, form(X), np.arange(50), shuffle=False)
    assert open_design(path).X.dtype == np.uint8
    assert_array_equal(open_design(path).X, X)


@pytest.mark.parametrize("rounded", [True, False])
def test_numbers_are_compressed_only_where_it_pays(path, rounded):
    X, y, _ = problem()
    write_design(path, X.round() if rounded else X, y)
    assert ("blosc" in (path / "X/zarr.json").read_text()) == rounded


def test_a_store_is_replaced_only_when_asked(path):
    X, y, _ = problem()
    write_design(path, X, y)
    with pytest.raises((ValueError, FileExistsError), match="overwrite"):
        write_design(path, X[:9], y[:9])
    X[7, 3] = np.nan
    with pytest.raises(ValueError, match="Column 3 of X contains NaN, first at row 7"):
        write_design(path, X, y, overwrite=True)
    assert open_design(path).X.shape == X.shape
    write_design(path, X[:5], y[:5], overwrite=True)
    assert len(open_design(path).X) == 5
    assert list(path.parent.iterdir()) == [path]


def test_a_store_that_was_cut_short_is_an_error(path):
    write_design(path, *problem()[:2], chunk_rows=100)
    (path / "X/c/3/0").unlink()
    with pytest.raises(ValueError, match="X/c/3/0"):
        DCGroupLasso().fit(path)
    (path / "zarr.json").unlink()
    with pytest.raises(ValueError, match="cut short"):
        open_design(path)


def test_another_kind_or_a_later_format_is_refused(path):
    write_design(path, *problem()[:2])
    with pytest.raises(ValueError, match="it is a design store"):
        load_model(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["dcglasso"]["format"] = 99
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        open_design(path)
