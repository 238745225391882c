import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    load_model,
)
from tests.oracles import problem

GROUPS = {("a", 1): [0, 1, 2, 3], 7: [3, 4, 5], "7": [6, 7, 8], "<é>": list(range(9, 24))}


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (DCGroupLasso(GROUPS, n_shards=2, group_weights={7: 0.5}), "gaussian"),
        (DCLogisticGroupLasso(GROUPS, n_shards=2, refine=True), "binomial"),
        (GroupLasso(GROUPS, alpha="cv"), "gaussian"),
        (LogisticGroupLasso(alpha=0.01), "binomial"),
        (PoissonGroupLasso(list("ab" * 12)), "poisson"),
    ],
)
def test_a_saved_model_comes_back_whole(model, family, tmp_path):
    X, y, _ = problem(800, family=family)
    y = np.array(["no", "yes"])[y] if family == "binomial" else y
    model = clone(model).fit(X, y)
    model.save(tmp_path / "m.zarr")
    loaded = load_model(tmp_path / "m.zarr")
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    assert loaded.get_params() == model.get_params()
    assert loaded.selected_groups_ == model.selected_groups_
    xr.testing.assert_identical(loaded.result_, model.result_)
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert_array_equal(xr.open_zarr(tmp_path / "m.zarr").coef, model.coef_.ravel())


def test_labels_that_need_a_pickle_are_refused(tmp_path):
    X, y, _ = problem()
    with pytest.raises(ValueError, match="cannot be stored"):
        GroupLasso([object()] * 24).fit(X, y).save(tmp_path / "m.zarr")
    assert not list(tmp_path.iterdir())


def test_an_unfitted_model_is_not_saved(tmp_path):
    with pytest.raises(NotFittedError):
        GroupLasso().save(tmp_path / "m.zarr")
