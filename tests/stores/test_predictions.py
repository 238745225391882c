import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dcglasso_dask.errors import InputError
from dcglasso_dask.stores.predictions import write_predictions

READERS = {
    ".csv": lambda path: pd.read_csv(path, dtype={"id": str}),
    ".tsv": lambda path: pd.read_csv(path, dtype={"id": str}, sep="\t"),
    ".parquet": pd.read_parquet,
    ".zarr": lambda path: xr.open_zarr(path).to_dataframe(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("n_rows", [0, 100])
def test_rows_keep_their_order_whatever_the_chunks(suffix, n_rows, tmp_path):
    ids = np.array([f'00{i}, "é"\t' if i == 70 else f"00{i}" for i in range(n_rows)], dtype=object)
    numbers = da.arange(2 * n_rows, chunks=7)
    columns = {
        "id": da.from_array(ids, chunks=3),
        "prediction": numbers[numbers % 2 == 0] / 4,
        "positive": np.arange(n_rows) > 5,
    }
    path = tmp_path / f"out{suffix}"
    assert write_predictions(path, columns, overwrite=False) == n_rows
    found = READERS[suffix](path)
    for name, values in columns.items():
        assert found[name].tolist() == np.asarray(values).tolist()


def test_text_does_not_run_as_a_formula(tmp_path):
    cells = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\tx", "-5", "a=b"]
    columns = {"=name": np.array(cells), "prediction": np.full(8, -1.5)}
    write_predictions(tmp_path / "out.csv", columns, overwrite=False)
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["'=name"].tolist() == [f"'{cell}" for cell in cells[:6]] + cells[6:]
    assert set(found["prediction"]) == {-1.5}


def test_a_failed_write_leaves_the_old_file(write, tmp_path):
    path = write("old", "out.csv")
    with pytest.raises(InputError, match="already exists"):
        write_predictions(path, {"a": np.ones(2)}, overwrite=False)
    with pytest.raises(InputError, match="differ in length"):
        write_predictions(path, {"a": da.ones(2), "b": np.ones(3)}, overwrite=True)
    with pytest.raises(InputError, match=r"'\.parquet'"):
        write_predictions(tmp_path / "out.json", {"a": np.ones(2)}, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_persisted_arrays_and_dataframe_columns_on_a_cluster(client, tmp_path):
    frame = pd.DataFrame({"a": np.arange(40), "b": np.arange(40) / 2})
    columns = {
        "a": da.arange(40, chunks=3).persist(),
        "b": dd.from_pandas(frame, 3).persist()["b"].to_dask_array(),
    }
    write_predictions(tmp_path / "out.parquet", columns, overwrite=False)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), frame)


def test_columns_share_the_work_they_have_in_common(tmp_path):
    calls = []

    def record(block):
        calls.append(len(block))
        return block

    scores = da.arange(100.0, chunks=2).map_blocks(record, meta=np.empty(0))
    write_predictions(tmp_path / "out.csv", {"a": scores > 0, "b": scores / 2}, overwrite=False)
    assert len(calls) == 50
