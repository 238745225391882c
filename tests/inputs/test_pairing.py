"""Rows stay with their responses, and columns with their names."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from dcglasso_dask import (
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    load_model,
    open_design,
    write_design,
)
from dcglasso_dask.errors import DataWarning
from tests.marks import slow_but
from tests.oracles import least_squares, parameters, problem


@pytest.mark.parametrize("terms", slow_but([None, ["keep(x0)"]], None))
def test_a_merged_dask_dataframe(terms):
    X, y, _ = problem()
    left = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(key=range(400)), 4)
    merged = left.merge(dd.from_pandas(pd.DataFrame({"key": range(400), "y": y}), 3), on="key")
    features = merged.drop(columns=["key", "y"])
    for _ in range(3):
        model = GroupLasso(alpha=0, terms=terms).fit(features, merged.y)
        assert_allclose(parameters(model), least_squares(X, y))
    assert model.score(features, merged.y) == pytest.approx(model.score(X, y))


def test_the_x_of_a_design_carries_its_weights_and_offsets(tmp_path):
    X, y, labels = problem(family="poisson")
    weight, offset = np.random.default_rng(0).uniform(0, 2, (2, 400))
    write_design(tmp_path / "d.zarr", X, y, groups=labels, sample_weight=weight, offset=offset)
    design = open_design(tmp_path / "d.zarr")
    model = PoissonGroupLasso(alpha=0).fit(design.X, design.y)
    expected = PoissonGroupLasso(alpha=0).fit(X, y, weight, offset).predict(X, offset)
    assert_allclose(model.predict(design.X), expected[design.row])


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"]])
def test_the_unshuffled_y_is_refused_with_a_shuffled_store(labels, tmp_path):
    X, codes, _ = problem(family="binomial")
    y, model = np.array(labels)[codes], LogisticGroupLasso(alpha=0.1)
    write_design(tmp_path / "d.zarr", X, y)
    design = open_design(tmp_path / "d.zarr")
    with pytest.raises(ValueError, match="order of the source"):
        model.fit(design.X, y)
    assert model.fit(design.X, y[design.row]).score(X, y) > 0.6


@pytest.mark.parametrize("derive", [np.exp, lambda y: 1.0 * (y > 0), np.negative])
def test_a_y_derived_from_the_unshuffled_one_is_warned_of(derive, tmp_path):
    X, y, _ = problem()
    write_design(tmp_path / "d.zarr", X, y)
    design, model = open_design(tmp_path / "d.zarr"), GroupLasso(alpha=0)
    with pytest.warns(DataWarning, match="order of the source"):
        model.fit(design.X, derive(y))
    with warnings.catch_warnings(action="error"):
        model.fit(design.X, derive(y)[design.row])


def test_a_forgotten_offset_is_warned_of(tmp_path):
    X, y, _ = problem(family="poisson")
    PoissonGroupLasso(alpha=0).fit(X, y, offset=np.full(len(y), np.log(2))).save(tmp_path / "m")
    model = load_model(tmp_path / "m")
    with pytest.warns(DataWarning, match="fitted with an offset"):
        model.score(X, y)
    with warnings.catch_warnings(action="error"):
        assert model.predict(X, offset=0).sum() == pytest.approx(y.sum() / 2, rel=1e-4)


def test_rows_to_score_need_no_column_of_weights():
    X, y, _ = problem()
    rows = pd.DataFrame({"x": X[:, 0], "y": y, "w": 1 + np.arange(len(y)) % 3})
    model = GroupLasso(alpha=0).fit(rows, "y", sample_weight="w")
    predicted = model.predict(rows)
    assert model.score(rows[["x"]], y) == pytest.approx(r2_score(y, predicted))
    assert model.score(rows) == pytest.approx(r2_score(y, predicted, sample_weight=rows.w))


def test_a_model_of_a_table_explains_that_it_takes_no_raw_array():
    rows = pd.DataFrame({"x": np.arange(20.0), "side": ["left", "right"] * 10})
    model = GroupLasso(alpha=0).fit(rows, rows.x**2)
    for given in (rows.to_numpy(), rows.iloc[0].to_numpy()):
        with pytest.raises(ValueError, match="dataframe with the columns 'x', 'side'"):
            model.predict(given)


@pytest.mark.parametrize("names", [[0, 1, 2], [2, 0, 1], [410.5, 400.0, 420.0], ["a", 2019, "c"]])
def test_columns_named_by_numbers(names, tmp_path):
    X, y, _ = problem()
    frame = pd.DataFrame(X[:, [0, 1, 4]], columns=names)
    model = GroupLasso({"used": names[:2], "idle": names[2:]}, alpha=0.2).fit(frame, y)
    assert model.support_.tolist() == [True, True, False]
    model.save(tmp_path / "m.zarr")
    for given in (
        frame.iloc[:, [1, 2, 0]],
        xr.DataArray(frame, dims=("sample", "feature"))[:, ::-1],
    ):
        assert_allclose(load_model(tmp_path / "m.zarr").predict(given), model.predict(frame.values))


def test_groups_and_weights_as_series_go_by_their_index():
    X, y, _ = problem()
    frame = pd.DataFrame(X[:, :4], columns=list("abcd"))
    groups = pd.Series({"d": "last", "a": "first", "c": "first", "b": "first"})
    model = GroupLasso(groups, group_weights=pd.Series({"last": 99.0})).fit(frame, y)
    assert model.support_.tolist() == [True, True, True, False]


def test_a_missing_response_drops_its_row():
    X, y, _ = problem()
    y[5] = np.nan
    with pytest.warns(UserWarning, match="dropped"):
        model = GroupLasso(alpha=0, missing="drop").fit(pd.DataFrame(X), y)
    assert_allclose(parameters(model), least_squares(np.delete(X, 5, 0), np.delete(y, 5)))


def test_labels_are_scored_as_a_column_or_refused():
    X, codes, _ = problem(family="binomial")
    frame, y = pd.DataFrame(X).add_prefix("x"), np.array(["no", "yes"])[codes]
    model = LogisticGroupLasso(alpha=0.05).fit(frame, y)
    accuracy = np.mean(model.predict(frame) == y)
    assert model.score(pa.Table.from_pandas(frame.assign(label=y)), "label") == accuracy
    with pytest.raises(ValueError, match="neither of the model's classes"):
        model.score(frame, codes)
