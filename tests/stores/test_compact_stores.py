"""Codes and sparse rows are stored as they are, and expanded only for whoever computes X."""

from pathlib import Path
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dcglasso_dask import (
    DCGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    load_model,
    open_design,
    write_design,
)
from dcglasso_dask.errors import InputError
from dcglasso_dask.matrices.base import Matrix
from dcglasso_dask.matrices.sparse import Sparse
from dcglasso_dask.parallel.cluster import Resources

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def towns(rows, rng):
    return rows.assign(town=rng.choice(list("uvwxyz"), 300))


def names_in(path):
    return {entry.name for entry in path.iterdir()}


def test_x_is_the_expanded_array_however_it_is_cut(towns, tmp_path, monkeypatch):
    settings = {"terms": ["b:town"], "chunk_rows": 70}
    write_design(tmp_path / "d", towns, "y", **settings)
    write_design(tmp_path / "x", towns, "y", dense=True, **settings)
    assert {"codes", "numbers"} < names_in(tmp_path / "d")
    monkeypatch.setattr("dcglasso_dask.parallel.chunks.CHUNK_BYTES", 3000)
    design, expected = open_design(tmp_path / "d"), xr.open_zarr(tmp_path / "x").X.values
    assert max(design.chunks["sample"]) * 14 * 8 <= 3000
    for index in np.s_[:, 5, 65:150:3, ::-1, [200, 3], (9, 4), (slice(4, 9), slice(2, 7))]:
        assert_array_equal(design.X.data[index].compute(), expected[index])


def test_only_an_unchanged_x_is_fitted_from_its_codes(towns, tmp_path):
    write_design(tmp_path / "d", towns, "y")
    design = open_design(tmp_path / "d")
    with patch.object(Matrix, "toarray", side_effect=AssertionError("expanded")):
        model = GroupLasso(alpha=0).fit(design.X, 2 * design.y)
        assert model.score(design.X, 2 * design.y) > 0.95
    assert_allclose(
        GroupLasso(alpha=0).fit(2 * design.X, 2 * design.y).coef_, model.coef_ / 2, atol=1e-9
    )
    reordered = design.X.isel(feature=slice(None, None, -1))
    assert_allclose(model.predict(reordered), model.predict(design.X))


@pytest.mark.parametrize("route", ["memory", "lazy", "scratch files", "in order"])
def test_a_sparse_matrix_stays_sparse(route, rng, tmp_path, monkeypatch):
    X = sparse.random_array((500, 4000), density=0.002, random_state=rng, format="csr")
    y = X @ rng.normal(size=4000)
    given = (
        X if route == "memory" else da.from_array(sparse.csr_matrix(X), (130, -1), asarray=False)
    )
    if route == "scratch files":
        monkeypatch.setattr("dcglasso_dask.stores.designs.resources", lambda: Resources(1, 1, 1))
    with patch.object(Sparse, "toarray", side_effect=AssertionError("expanded")):
        write_design(tmp_path / "d", given, y, shuffle=route != "in order", chunk_rows=200)
    design = open_design(tmp_path / "d")
    assert {"row_length", "indices", "values"} < names_in(tmp_path / "d")
    assert_array_equal(design.X, X.toarray()[design.row])
    fits = [
        GroupLasso(alpha=0.15, tol=1e-9, n_alphas=5).fit(*data).predict(X)
        for data in ([design], [X, y])
    ]
    assert fits[0].std() > 0.1
    assert_allclose(*fits, atol=1e-5)


def test_a_lost_chunk_of_codes_is_named_and_no_checkpoint_hides_it(towns, tmp_path):
    write_design(tmp_path / "d", towns, "y", chunk_rows=100)
    model = DCGroupLasso(n_shards=1, checkpoint=tmp_path / "c").fit(tmp_path / "d")
    (tmp_path / "d/numbers/c/2/0").unlink()
    with pytest.raises(InputError, match="numbers/c/2/0"):
        model.fit(tmp_path / "d")


@pytest.mark.parametrize("name", ["coded", "sparse", "dense"])
def test_the_fixtures_of_format_2(name):
    """They hold the rows of format 1's design, and are never rewritten."""
    design, first = (open_design(FIXTURES / path) for path in (f"v2/{name}.zarr", "v1/design.zarr"))
    expected = first.isel(sample=np.argsort(first.row.values)[design.row.values])
    assert design.feature.values.tolist() == first.feature.values.tolist()
    for variable in ("X", "weight"):
        assert_allclose(design[variable], expected[variable], atol=1e-9)
    assert design.y.values.tolist() == expected.y.values.tolist()
    fits = [
        LogisticGroupLasso(alpha=0.02, group_weights={"smokes": 0}).fit(source).coef_
        for source in (design, first)
    ]
    assert_allclose(*fits, atol=1e-6)


@pytest.mark.parametrize("name", ["classes", "survival"])
def test_the_model_fixtures_of_format_2(name):
    """Beside each are its predictions for the rows there. None of them is ever rewritten."""
    model, rows = load_model(FIXTURES / f"v2/{name}.zarr"), pd.read_csv(FIXTURES / "v2/people.csv")
    found = (
        model.predict_proba(rows) if name == "classes" else model.predict_survival(rows, [5, 20])
    )
    assert_allclose(found, np.loadtxt(FIXTURES / f"v2/{name}.csv", delimiter=","), atol=1e-9)
