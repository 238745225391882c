"""Every value arrives as it is, and every missing one as missing."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dcglasso_dask import (
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    load_model,
    open_design,
    open_table,
    write_design,
)
from dcglasso_dask.errors import DataWarning, InputError
from dcglasso_dask.parallel import cluster

ROLES = ["X", "y", "sample_weight", "offset"]


def drifting(values, declared, cut=30):
    """A dask array that says it holds whole numbers, as only its first chunk does."""
    pieces = [values[:cut].astype(declared), values[cut:]]
    lazy = [da.from_delayed(dask.delayed(piece), piece.shape, declared) for piece in pieces]
    return da.concatenate(lazy)


@pytest.fixture
def arrays(rng):
    found = {role: rng.integers(1, 9, (100, 2)[: 1 + (role == "X")]) * 1.0 for role in ROLES}
    for values in found.values():
        values[30:] += 0.75
    return found


@pytest.mark.parametrize("route", ["in order", "in memory", "scratch files"])
@pytest.mark.parametrize(("role", "declared"), [*zip(ROLES, ["u1", "i8", "i4", "i8"], strict=True)])
def test_a_declared_type_is_not_trusted(role, declared, route, arrays, monkeypatch):
    if route == "scratch files":
        monkeypatch.setattr(cluster, "local_resources", lambda: cluster.Resources(2, 2, 1500))
        monkeypatch.setattr(cluster.Resources, "require", lambda *_: None)
    given = {
        name: da.from_array(values, (45, -1)[: values.ndim]) for name, values in arrays.items()
    }
    given[role] = drifting(arrays[role], declared)
    write_design("d.zarr", **given, shuffle=route != "in order", chunk_rows=40)
    design = open_design("d.zarr")
    for name, stored in zip(ROLES, ["X", "y", "weight", "offset"], strict=True):
        assert_array_equal(design[stored], arrays[name][design.row])
    fits = [PoissonGroupLasso(alpha=0).fit(**inputs).coef_ for inputs in (given, arrays)]
    assert_allclose(*fits)


def test_columns_in_chunks_of_their_own_keep_their_values(arrays):
    X = arrays["X"].copy()
    X[:, 0] = X[:, 0].round()
    columns = [drifting(X[:, :1].astype(int), int), drifting(X[:, 1:], int)]
    model = GroupLasso(alpha=0).fit(da.concatenate(columns, axis=1), X @ [1, 2])
    assert_allclose(model.coef_, [1, 2])


def test_labels_are_not_cut_to_their_declared_type(rng):
    X, y = rng.normal(size=(100, 2)), np.r_[np.zeros(30), np.resize([0, 0.5], 70)]
    model = LogisticGroupLasso(alpha=1).fit(da.from_array(X, (50, 2)), drifting(y, int))
    assert model.classes_.tolist() == [0, 0.5]


@pytest.mark.parametrize("terms", [None, ["keep(a)"]])
def test_partitions_whose_columns_come_in_another_order(terms, rows):
    parts = [rows[["a", "b"]][:100], rows[["b", "a"]][100:]]
    frame = dd.from_map(lambda part: part, parts, meta=parts[0], enforce_metadata=False)
    assert_allclose(GroupLasso(alpha=0, terms=terms).fit(frame, rows.y).coef_, [2, 1], atol=0.2)


def test_a_chunk_of_another_size_than_declared_is_refused(arrays):
    X, y = (
        da.from_delayed(dask.delayed(arrays[role]), (90, *arrays[role].shape[1:]), float)
        for role in "Xy"
    )
    with pytest.raises(InputError, match="should have 90 rows, but has 100"):
        GroupLasso().fit(X, y)


def masked(values):
    return np.ma.masked_equal(values, -999)


def in_zarr(values):
    dims = ("sample", "feature")[: values.ndim]
    encoding = {"v": {"_FillValue": -999.0}}
    xr.Dataset({"v": (dims, values)}).to_zarr("v.zarr", encoding=encoding, consolidated=False)
    return zarr.open_array("v.zarr/v")


MARKED = {
    "masked": masked,
    "lazily masked": lambda values: da.from_array(masked(values), 40, asarray=False),
    "attribute": lambda values: xr.DataArray(
        values, dims=("sample", "feature")[: values.ndim], attrs={"missing_value": -999}
    ),
    "zarr": in_zarr,
}


@pytest.mark.parametrize("form", MARKED)
@pytest.mark.parametrize("role", ROLES)
def test_a_marked_cell_is_missing_in_every_role_and_step(role, form, arrays):
    model = PoissonGroupLasso(alpha=0).fit(**arrays)
    arrays[role][70] = -999
    arrays[role] = MARKED[form](arrays[role])
    steps = [model.score, PoissonGroupLasso().fit, lambda **data: write_design("d.zarr", **data)]
    if role == "X":
        steps.append(lambda X, offset, **_: np.asarray(model.predict(X, offset)))
    if role == "offset":
        predictions = np.asarray(model.predict(arrays["X"], arrays["offset"]))
        assert np.flatnonzero(np.isnan(predictions)).tolist() == [70]
    for step in steps:
        with pytest.raises(InputError, match="NaN, first at row 70"):
            step(**arrays)


def test_a_masked_label_is_missing(rng):
    X, y = rng.normal(size=(40, 2)), np.resize(["no", "yes"], 40)
    model, y = LogisticGroupLasso().fit(X, y), np.ma.array(y, mask=np.arange(40) == 7)
    for step in (model.score, model.fit):
        with pytest.raises(InputError, match="row 7"):
            step(X, y)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_packed_arrays_fill_value_of_zero_is_missing(zarr_format, arrays):
    arrays["X"][3, 0] = np.nan
    data = xr.Dataset({"X": (("sample", "feature"), arrays["X"]), "y": ("sample", arrays["y"])})
    packing = {"X": {"dtype": "uint16", "scale_factor": 0.25, "_FillValue": 0}}
    data.to_zarr("s.zarr", zarr_format=zarr_format, encoding=packing, consolidated=False)
    assert_array_equal(open_design("s.zarr").X, arrays["X"])


def saved(table, kind):
    if kind == "frame":
        return table
    if kind == "dask":
        return dd.from_pandas(table, 3)
    write = {
        "t.csv": lambda: table.to_csv(kind, index=False),
        "de.csv": lambda: table.to_csv(kind, index=False, sep=";", decimal=","),
        "t.xlsx": lambda: table.to_excel(kind, index=False),
        "t.parquet": lambda: table.to_parquet(kind),
        "f4.parquet": lambda: table.astype("f4").to_parquet(kind),
    }
    write[kind]()
    return kind


@pytest.mark.parametrize(
    "kind", ["frame", "dask", "t.csv", "de.csv", "t.xlsx", "t.parquet", "f4.parquet"]
)
def test_a_marker_matches_by_value_and_is_remembered(kind, rows):
    rows = rows.assign(w=1.0)
    rows.loc[0, "a"], rows.loc[1, "y"], rows.loc[2, "w"] = -999, -99.9, -999
    source = saved(rows, kind)
    with pytest.warns(DataWarning, match="3 of 300 rows"):
        model = GroupLasso(alpha=0, missing="drop").fit(
            open_table(source, na_values=[-999, "-99.90"]), "y", "w"
        )
    model.save("m.zarr")
    assert np.isnan(np.asarray(load_model("m.zarr").predict(source))).tolist()[:2] == [True, False]


def test_what_reading_was_told_settles_only_what_a_new_file_leaves_open(rows, dcglasso):
    rows["a"] = (rows.a * 100).round().astype(int)
    lines = [f"{a:,}~{round(y)}".replace(",", ".") for a, y in zip(rows.a, rows.y, strict=True)]
    with open("t.csv", "w") as file:
        file.write("\n".join(["units~notes", "a~y", *lines]))
    dcglasso("fit t.csv --target y --delimiter '~' --thousands . --header-row 2 --out m.zarr")
    rows.to_csv("plain.csv", index=False)
    for name in ("t.csv", "plain.csv"):
        dcglasso(f"predict m.zarr {name} --out p.csv --overwrite")
        assert_allclose(pd.read_csv("p.csv").prediction, rows.y, atol=6)


def test_a_model_remembers_its_sheet(rows):
    with pd.ExcelWriter("t.xlsx") as book:
        rows[:5].to_excel(book, sheet_name="Sample", index=False)
        rows.to_excel(book, sheet_name="All", index=False)
    model = GroupLasso().fit(open_table("t.xlsx", sheet="All"), "y")
    assert len(model.predict("t.xlsx")) == 300


@pytest.mark.parametrize("levels", [["001", "002", "010"], ["1", "2", "10"], [0.5, 1.125, 7.0]])
def test_a_partition_key_keeps_its_type(levels, rows, rng):
    rows["store"] = rng.choice(levels, 300)
    rows["y"] += 9 * (rows.store == levels[1])
    rows.to_parquet("t", partition_cols=["store"])
    whole, parted = (GroupLasso(alpha=0).fit(source, "y") for source in (rows, "t"))
    assert_allclose(parted.predict(rows), whole.predict(rows))


@pytest.mark.parametrize(
    "ids",
    [
        ([1, 2], ["A7", "007"]),
        ([1, 2], [2.5, 3.5]),
        (pa.array([1, 2], pa.int8()), [2**62 + 1, None]),
        (pa.array([1, 2], pa.uint64()), pa.array([2**63 + 1, 0], pa.uint64())),
        (pa.array([None, None], pa.int64()), [5, 6]),
    ],
)
def test_ids_that_outgrow_the_first_rows_are_carried(ids, rows, dcglasso, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.stores.predictions._BATCH_ROWS", 2)
    GroupLasso().fit(rows, "y").save("m.zarr")
    for k, file_ids in enumerate(ids):
        pq.write_table(pa.table({"id": file_ids, "a": [1, 2], "b": [3, 4]}), f"{k}.parquet")
    dcglasso("predict m.zarr 0.parquet 1.parquet --id id --out p.parquet")
    expected = [value for file_ids in ids for value in pa.array(file_ids).to_pylist()]
    assert [*map(str, pq.read_table("p.parquet")["id"].to_pylist())] == [*map(str, expected)]
