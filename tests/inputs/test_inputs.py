"""Every kind of input gives the model that NumPy arrays give."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from scipy import sparse

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    load_model,
    open_design,
    open_table,
    write_design,
)
from tests.marks import slow_but
from tests.oracles import parameters, problem


def frame_of(X):
    return pd.DataFrame(X).add_prefix("x")


def unknown_chunks(X, y, folder):
    table = dd.from_pandas(frame_of(X).assign(y=y), npartitions=3)
    return table.drop(columns="y").values, table["y"].values


def stored(shuffle):
    def store(X, y, folder):
        write_design(folder / "d.zarr", X, y, shuffle=shuffle, chunk_rows=130)
        design = open_design(folder / "d.zarr")
        return design.X, design.y

    return store


def foreign(zarr_format):
    def store(X, y, folder):
        group = zarr.open_group(folder / "f.zarr", zarr_format=zarr_format)
        group.create_array("X", data=X, chunks=(100, 7))
        group.create_array("y", data=y, chunks=(333,), fill_value=0)
        return group["X"], group["y"]

    return store


def written_by_xarray(X, y, folder):
    dataset = xr.Dataset({"X": (("gene", "cell"), X.T), "y": ("cell", y)})
    dataset.to_zarr(folder / "x.zarr", zarr_format=2, encoding={"y": {"_FillValue": 0}})
    return folder / "x.zarr", None


def npy(X, y, folder):
    np.save(folder / "X.npy", X)
    return folder / "X.npy", y


def parquet(X, y, folder):
    frame_of(X).assign(y=y).to_parquet(folder / "t.parquet", row_group_size=250)
    return folder / "t.parquet", "y"


def cube(X, y, folder):
    values = xr.DataArray(X.reshape(30, 30, 8, 3), dims=("lat", "lon", "band", "power"))
    return values.transpose("band", "lat", "power", "lon").chunk(lat=7), xr.DataArray(
        y.reshape(30, 30).T, dims=("lon", "lat")
    )


FORMS = {
    "lists": lambda X, y, _: (X.tolist(), y.tolist()),
    "fortran": lambda X, y, _: (np.asfortranarray(X), y),
    "sparse": lambda X, y, _: (sparse.coo_matrix(X), y),
    "pandas": lambda X, y, _: (frame_of(X), pd.Series(y)),
    "dask frame": lambda X, y, _: (dd.from_pandas(frame_of(X), 3), dd.from_pandas(pd.Series(y), 2)),
    "unlike chunks": lambda X, y, _: (da.from_array(X, (250, 10)), da.from_array(y, 77)),
    "empty chunks": lambda X, y, _: (da.from_array(X, ((0, 500, 0, 400), -1)), y),
    "sparse chunks": lambda X, y, _: (da.from_array(X, (250, -1)).map_blocks(sparse.csr_matrix), y),
    "unknown chunks": unknown_chunks,
    "store": stored(shuffle=False),
    "shuffled store": stored(shuffle=True),
    "zarr 2": foreign(2),
    "zarr 3": foreign(3),
    "xarray store": written_by_xarray,
    "npy": npy,
    "parquet": parquet,
    "cube": cube,
}
MODELS = [(DCGroupLasso, "gaussian"), (DCLogisticGroupLasso, "binomial")]


def assert_same_model(kind, family, form, folder):
    X, y, labels = problem(900, family=family)
    with dask.config.set(scheduler="sync"):
        expected = kind(labels, n_shards=3).fit(X, y)
    model = kind(labels, n_shards=3).fit(*FORMS[form](X, y, folder))
    assert (model.result_.votes.values == expected.result_.votes.values).all()
    assert_allclose(parameters(model), parameters(expected), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("kind", "family"), slow_but(MODELS, MODELS[0]))
def test_on_threads(kind, family, form, tmp_path):
    assert_same_model(kind, family, form, tmp_path)


@pytest.mark.parametrize(
    "form",
    slow_but(
        ["fortran", "unlike chunks", "unknown chunks", "store", "shuffled store"],
        *["unlike chunks", "unknown chunks", "shuffled store"],
    ),
)
@pytest.mark.parametrize(("kind", "family"), MODELS)
def test_on_a_cluster(kind, family, form, tmp_path, client):
    assert_same_model(kind, family, form, tmp_path)


def test_the_seed_decides_the_split():
    X, y, labels = problem()
    first, again, other = (
        DCGroupLasso(labels, n_shards=2, random_state=seed).fit(X, y).coef_ for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert not np.allclose(first, other)


def test_prediction_is_lazy():
    X, y, labels = problem()
    model = DCGroupLasso(labels).fit(X, y)
    lazy = dd.from_pandas(pd.DataFrame(X), 3).values
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        predictions = model.predict(lazy)
    assert_allclose(predictions.compute(), X @ model.coef_ + model.intercept_)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "dose": rng.uniform(0, 6, 900),
            "site": rng.choice(list("abc"), 900),
            "noise": rng.random(900),
        }
    )
    return table.assign(y=np.sin(table.dose) + (table.site == "b") + 0.1 * rng.normal(size=900))


@pytest.mark.parametrize("kind", [DCGroupLasso, GroupLasso])
def test_raw_rows_are_predicted_alike_alone_and_reloaded(kind, table, tmp_path):
    model = kind(terms=["spline(dose)"]).fit(table, "y")
    assert model.score(table, "y") > 0.95
    whole = model.predict(table)
    model.save(tmp_path / "m.zarr")
    loaded = load_model(tmp_path / "m.zarr")
    for rows in (table.index == 5, table.site != "a"):
        assert_allclose(loaded.predict(table.loc[rows, ["noise", "site", "dose"]]), whole[rows])
    assert_allclose(loaded.predict(dd.from_pandas(table, 4)).compute(), whole)


def test_a_store_of_a_table_gives_a_model_that_takes_the_table(table, tmp_path):
    table["y"] = np.where(table.y + table.noise > 0.8, "high", "low")
    write_design(tmp_path / "d.zarr", table, "y", terms=["poly(dose, 3)"])
    model = DCLogisticGroupLasso(n_shards=2).fit(open_design(tmp_path / "d.zarr"))
    expected = DCLogisticGroupLasso(n_shards=2, terms=["poly(dose, 3)"]).fit(table, "y")
    assert model.classes_.tolist() == ["high", "low"]
    assert_allclose(model.predict_proba(table), expected.predict_proba(table), atol=1e-9)


def test_read_options_and_a_groups_file(table, tmp_path):
    table.to_csv(tmp_path / "t.csv", sep="~", decimal=",", index=False)
    (tmp_path / "groups.csv").write_text("feature,group\ndose,both\nsite,both\n")
    opened = open_table(tmp_path / "t.csv", drop="noise", delimiter="~", decimal=",")
    expected = GroupLasso(["both", "both"]).fit(table.drop(columns="noise"), "y")
    for groups in (tmp_path / "groups.csv", ["both", "both"]):
        model = GroupLasso(groups).fit(opened, "y")
        assert model.selected_groups_ == ["both"]
        assert_allclose(model.predict(opened), expected.predict(table))


def test_dropped_rows_take_their_response_with_them(table):
    table.loc[[3, 500], "dose"] = np.nan
    X, y = table.drop(columns="y"), table.y
    with pytest.warns(UserWarning, match="2"):
        model = GroupLasso(missing="drop").fit(X, y)
    assert_allclose(model.coef_, GroupLasso().fit(table.dropna(), "y").coef_)


def test_columns_are_matched_by_name(tmp_path):
    X, y, labels = problem()
    frame = frame_of(X)
    model = GroupLasso(labels).fit(frame, y)
    assert_allclose(model.predict(frame.iloc[:, ::-1]), model.predict(X))
    frame.iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    assert_allclose(model.predict(tmp_path / "new.csv"), model.predict(X))
    with pytest.raises(ValueError, match="'x3', which X lacks"):
        model.predict(frame.drop(columns="x3"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_shards": 0}, "n_shards must be 'auto' or a whole number"),
        ({"n_shards": 401}, "nothing to fit"),
        ({"combine": "poled"}, "Did you mean 'pooled'"),
        ({"vote_threshold": 2}, "at most 1"),
        ({"terms": ["spline(a)"]}, "X is an array"),
        ({"random_state": "seed"}, "random_state must be"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        DCGroupLasso(**settings).fit(*problem()[:2])
