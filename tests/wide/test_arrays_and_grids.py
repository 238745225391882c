import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import dcglasso_dask as dc
from dcglasso_dask.errors import InputError

FORMS = {
    "array": np.asarray,
    "lazy": lambda X: da.from_array(X, (70, 2)),
    "sparse": sparse.csr_array,
    "masked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("missing", ["drop", "impute", "indicate"])
def test_an_array_treats_missing_values_as_a_table_does(missing, form, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(3, size=(200, 4))
    y = X.sum(axis=1) + rng.normal(size=200)
    X[:20, 1] = X[10:40, 3] = np.nan
    table = pd.DataFrame(X, columns=[*"abcd"])
    expected = dc.GroupLasso([0, 0, 1, 1], alpha=0.1, missing=missing, tol=1e-10).fit(table, y)
    dc.GroupLasso(**expected.get_params()).fit(FORMS[form](X), y).save(tmp_path / "m.zarr")
    model = dc.load_model(tmp_path / "m.zarr")
    assert model.n_features_in_ == 4
    assert_allclose(model.predict(FORMS[form](X)), expected.predict(table), atol=1e-6)
    assert model.score(FORMS[form](X), y) == pytest.approx(expected.score(table, y))


def test_a_row_without_y_is_dropped_and_terms_are_refused():
    X, y = np.arange(6.0)[:, None], np.array([0, 2, np.nan, 6, 8, 10])
    assert dc.GroupLasso(alpha=0, missing="impute").fit(X, y).coef_ == pytest.approx([2])
    with pytest.raises(InputError, match="terms apply to tables"):
        dc.GroupLasso(terms=["poly(0)"]).fit(X, y)


@pytest.fixture(scope="module")
def grid():
    """Crops by year and place. The sea is masked, and the soil does not change with the years."""
    rng, dims = np.random.default_rng(0), ("year", "lat", "lon")
    grid = xr.Dataset(coords={"year": range(6), "lat": np.linspace(40, 50, 12), "lon": range(9)})
    grid["rain"] = dims, rng.uniform(0, 3, (6, 12, 9))
    grid["soil"] = ("lon", "lat"), rng.choice(["clay", "sand"], (9, 12))
    grid["rain"] = grid.rain.where(grid.lon > 1)
    grid["crop"] = np.sin(2 * grid.rain) + (grid.soil == "sand") + grid.lat / 5
    return grid.assign(crop=grid.crop + rng.normal(0, 0.1, grid.crop.shape))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_grid_is_the_table_of_its_cells(grid, is_lazy, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.inputs.grids.PARTITION_BYTES", 64 * 50)
    table = grid.to_dataframe(["year", "lat", "lon"]).reset_index().drop(columns=["year", "lon"])
    terms = ["spline(rain)", "poly(lat, 1)"]
    expected = (
        dc.GroupLasso(terms=terms, missing="drop", tol=1e-10).fit(table, "crop").predict(table)
    )
    source = grid.chunk(lat=5, lon=4) if is_lazy else grid
    model = dc.GroupLasso(terms=terms, tol=1e-10).fit(source, "crop")
    assert model.result_.attrs["n_rows"] == 6 * 12 * 7
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
        predicted = model.predict_grid(source.drop_vars("crop"))
    assert (predicted.chunks is not None) == is_lazy
    xr.testing.assert_allclose(predicted, grid.crop.copy(data=expected.reshape(6, 12, 9)))
    assert model.predict(source).shape == expected.shape
    assert_allclose(model.predict(source), expected, atol=1e-6)
    assert model.score(source) > 0.95


def test_classes_and_additive_models_on_a_grid(grid):
    is_rich = (grid.crop > grid.crop.median()).where(grid.crop.notnull())
    model = dc.GAMClassifier().fit(grid.drop_vars("crop"), is_rich)
    assert model.result_.attrs["n_rows"] == 6 * 12 * 7
    assert (model.predict_grid(grid) == is_rich)[..., 2:].mean() > 0.7
    both = dc.GroupLasso().fit(grid.assign(straw=-grid.crop), ["crop", "straw"]).predict_grid(grid)
    assert_allclose(both.sel(output="straw"), -both.sel(output="crop"))


def test_a_grid_on_the_command_line(grid, dcglasso):
    grid.to_zarr("grid.zarr")
    dcglasso(
        "fit grid.zarr --target crop --term spline(rain) --term poly(lat,1) --refine --out m.zarr"
    )
    assert dcglasso.json("score m.zarr grid.zarr")["r2"] > 0.95
    assert dcglasso.json("predict m.zarr grid.zarr --out p.csv")["n_rows"] == grid.crop.size
    for flags in "", "--overwrite":
        dcglasso(f"predict m.zarr grid.zarr --grid --out p.zarr {flags}")
    found = xr.open_zarr("p.zarr", consolidated=False).prediction
    xr.testing.assert_allclose(found, grid.crop, atol=0.6)


@pytest.mark.parametrize("name", ["lat_bnds", "edges"])
def test_the_bounds_of_cells_are_no_predictors(name):
    rain = xr.DataArray(np.arange(12.0).reshape(3, 4), {"lat": range(3), "lon": range(4)})
    grid = xr.Dataset({"rain": rain, "crop": 2 * rain}).where(rain > 1)
    grid[name] = ("lat", "nv"), np.arange(6).reshape(3, 2)
    if name == "edges":
        grid["lat"].attrs["bounds"] = name
    model = dc.GroupLasso(alpha=0).fit(grid, "crop")
    assert model.result_.feature.values.tolist() == ["rain"]
    assert_allclose(model.predict_grid(grid), grid["crop"])
