"""Every source and every partitioning gives the same design."""

import gc
import gzip
import os
import pickle
from unittest.mock import patch

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcglasso_dask import PoissonGroupLasso
from dcglasso_dask.errors import DataWarning, InputError
from dcglasso_dask.parallel.cluster import Resources
from dcglasso_dask.tables import delimited, is_table, open_table, parquet, text_stream
from dcglasso_dask.tables.scratch import scratch_folder
from dcglasso_dask.tables.table import take_column
from dcglasso_dask.terms import TableSpec, encode, fit_encoding
from tests.oracles import expanded

TERMS = ["spline(carat)", "poly(carat, 3):color", "factor(cut, max_levels=2)"]


@pytest.mark.parametrize("kind", ["dask", "csv", "parquet", "glob", "folder", "list", "url"])
def test_sources_agree(kind, gems, tmp_path, design, small_blocks):
    pieces = [gems[i : i + 5] for i in range(0, 60, 5)]
    paths = [tmp_path / f"part-{i}.{'parquet' if i % 2 else 'csv'}" for i in range(12)]
    for piece, path in zip(pieces, paths, strict=True):
        if path.suffix == ".csv":
            piece.to_csv(path, index=False)
        else:
            piece.iloc[:, ::-1].rename(columns=str.title).to_parquet(path)
    (tmp_path / "_SUCCESS").touch()
    source = {"glob": tmp_path / "part-*", "folder": tmp_path, "list": paths}.get(kind)
    if kind == "dask":
        source = dd.concat([dd.from_pandas(p, 1) for p in [gems[:7], gems[:0], gems[7:]]])
    elif kind == "csv":
        gems.to_csv(source := tmp_path / "all [1].CSV", index=False)
    elif kind == "parquet":
        gems.to_parquet(source := tmp_path / "all.parquet", row_group_size=7)
    elif kind == "url":
        fsspec.filesystem("memory").pipe(source := "memory://gems.csv", gems.to_csv().encode())
    assert is_table(source)
    design(source, terms=TERMS).assert_equals(design(gems, terms=TERMS))


def test_arrays_and_stores_are_not_tables(tmp_path, write):
    write("{}", "store/zarr.json")
    others = [np.eye(2), [[1, 2]], [], "x.npy", "x.zarr/", tmp_path / "store", None]
    assert not any(map(is_table, others))


def test_folder_names_become_columns(gems, tmp_path, design):
    gems.to_parquet(tmp_path / "set", partition_cols=["color"], index=False)
    expected = gems.sort_values("color", kind="stable")[["carat", "cut", "price", "color"]]
    design(tmp_path / "set").assert_equals(design(expected))


def test_files_that_disagree_are_named(write, tmp_path):
    write("x,z,price\n1,2,3\n", "a.csv")
    write("x,w,price\n1,2,3\n", "b.csv")
    with pytest.raises(InputError, match=r"a\.csv, b\.csv lacks 'z' and adds 'w'"):
        open_table(tmp_path)


def test_a_mistyped_path_gets_a_suggestion(write, tmp_path):
    write("x\n1\n", "gems.csv")
    with pytest.raises(InputError, match=r"Did you mean 'gems\.csv'"):
        open_table(tmp_path / "gem.csv")
    with pytest.raises(InputError, match="Found no"):
        open_table(tmp_path / "*.parquet")


@given(
    notes=st.lists(st.text('a,"\n\r ', max_size=8), min_size=1, max_size=12),
    block_bytes=st.integers(1, 40),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_quotes_and_line_breaks_never_split_a_row(notes, block_bytes, line_end):
    quoted = ['"' + note.replace('"', '""') + '"' for note in notes]
    lines = ["size,note", *(f'{i}" disk,{note}' for i, note in enumerate(quoted))]
    fsspec.filesystem("memory").pipe("/notes.csv", line_end.join(lines).encode())
    with patch.object(text_stream, "BLOCK_BYTES", block_bytes):
        found = take_column(open_table("memory://notes.csv"), "note")[0].compute()
    assert found.tolist() == [note.strip() for note in notes]


@pytest.mark.parametrize("kind", ["gzip", "parquet"])
def test_unseekable_files_are_cut_up_and_outlive_their_copies(
    kind, gems, write, small_blocks, monkeypatch
):
    monkeypatch.setattr(parquet, "PARTITION_BYTES", 400)
    content = gzip.compress(gems.to_csv().encode()) if kind == "gzip" else gems.to_parquet()
    before = set(os.listdir(scratch_folder()))
    prices = take_column(open_table(write(content)), "price")[0]
    copies = set(os.listdir(scratch_folder())) - before
    assert prices.npartitions >= len(copies) > 2
    assert prices.compute().astype(int).tolist() == gems["price"].tolist()
    for name in copies:  # As on a worker that does not share the folder.
        os.remove(os.path.join(scratch_folder(), name))
    assert prices.compute().astype(int).tolist() == gems["price"].tolist()


def test_chunks_are_known_aligned_and_bounded(gems, write, small_blocks, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.parallel.chunks.CHUNK_BYTES", 150)
    table = open_table(write(gems.assign(w=1).to_csv()))
    encoding = fit_encoding(table, TableSpec(target="price", weight="w"))
    with patch.object(table, "reduce", side_effect=AssertionError("a second pass")):
        data = encode(table, pickle.loads(pickle.dumps(encoding)), training=True).rows
    assert data.X.chunks == (data.y.chunks[0], (7,)) == (data.weight.chunks[0], (7,))
    assert max(data.X.chunks[0]) == 4
    assert [chunk.shape[0] for chunk in dask.compute(*data.X.to_delayed().ravel())] == list(
        data.X.chunks[0]
    )


def test_a_dask_frame_is_not_computed_for_prediction(gems, design):
    def fail(part):
        raise AssertionError("computed")

    trained = design(gems, terms=["pairwise()"])
    frame = dd.from_pandas(gems, 3)
    broken = open_table(frame.map_partitions(fail, meta=gems))
    assert np.isnan(encode(broken, trained.encoding, training=False).rows.X.shape[0])
    X = expanded(encode(open_table(frame), trained.encoding, training=False).rows)
    np.testing.assert_array_equal(X, trained.X)


def test_an_id_is_carried_verbatim(write):
    table = open_table(write("id,x\n007,1\n\nNA,2\n1.50,3\n"))
    assert take_column(table, "ID")[0].compute().tolist() == ["007", "NA", "1.50"]
    frame = pd.DataFrame({"id": pd.array([2**60 + 1, None])})
    assert take_column(open_table(frame), "id")[0].tolist() == [2**60 + 1, None]


def test_on_a_cluster(client, gems, write, design, small_blocks):
    expected = design(gems, terms=TERMS[1:])
    assert isinstance(expected.X, np.ndarray)
    path = write(gzip.compress(gems.to_csv().encode("utf-16")))
    design(path, terms=TERMS[1:]).assert_equals(expected)

    with pytest.raises(InputError, match="Line 62"):
        design(write(gems.to_csv() + "1,2\n"))
    frame = dd.from_pandas(gems.assign(color="Z"), 1)
    with pytest.warns(DataWarning, match="'Z' in 'color'"):
        expanded(encode(open_table(frame), expected.encoding, training=False).rows)
    with pytest.raises(InputError, match="not a number"):
        expanded(
            encode(open_table(frame.assign(carat="?")), expected.encoding, training=False).rows
        )


@pytest.mark.parametrize("room", [1e12, 1])
def test_text_is_parsed_once_for_a_fit(room, gems, write, small_blocks, monkeypatch):
    parsed, parse = [], delimited.csv.read_csv
    monkeypatch.setattr(delimited.csv, "read_csv", lambda *a: parsed.append(1) or parse(*a))
    monkeypatch.setattr("dcglasso_dask.tables.table.resources", lambda: Resources(1, 1, room))
    path, before = write(gems.to_csv(index=False)), set(os.listdir(scratch_folder()))
    model = PoissonGroupLasso(alpha="cv", n_alphas=3, n_folds=2)
    np.testing.assert_allclose(
        model.fit(path, "price").coef_, model.fit(gems, "price").coef_, atol=1e-4
    )
    assert len(parsed) == len(open_table(path).partitions) > 2
    gc.collect()
    assert set(os.listdir(scratch_folder())) == before
