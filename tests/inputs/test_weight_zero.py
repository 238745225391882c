"""A row of weight 0 is as if it were not there."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import (
    CoxGroupLasso,
    DCGLMGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
    open_design,
    write_design,
)
from dcglasso_dask.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::dcglasso_dask.errors.DataWarning")
TERMS = ["spline(log(x))", "bins(z, 3)"]


@pytest.fixture
def policies(rng):
    """Every third row has no weight, and holds what no fit could take."""
    rows = pd.DataFrame({"x": rng.uniform(1, 5, 600), "z": rng.normal(size=600)})
    rows = rows.assign(g=rng.choice(["a", "b"], 600), years=rng.uniform(0.2, 1, 600))
    rows = rows.assign(y=rng.poisson(rows.x * rows.years), w=1.0)
    rows.loc[::3, ["x", "z", "g", "years", "y", "w"]] = [-1, 1e6, "void", 0, -5, 0]
    rows.loc[::30, ["z", "y"]] = np.nan
    return rows


@pytest.mark.parametrize("weights", ["column", "vector"])
@pytest.mark.parametrize("source", ["pandas", "dask", "csv"])
def test_a_table_gives_the_model_of_its_other_rows(source, weights, policies, write, small_blocks):
    def fitted(table, weight):
        model = DCGLMGroupLasso(family="poisson", n_shards=2, n_alphas=10, terms=TERMS)
        model.set_params(group_weights=0).fit(table, "y", weight, exposure="years")
        return model, model.score(table, sample_weight=weight)

    expected, score = fitted(policies.query("w > 0").drop(columns="w"), None)
    table = policies if weights == "column" else policies.drop(columns="w")
    sources = {"pandas": table, "dask": dd.from_pandas(table, 3)}
    table = write(table.to_csv(index=False)) if source == "csv" else sources[source]
    model, found = fitted(table, "w" if weights == "column" else policies.w.to_numpy())
    assert model.encoding_.bases == expected.encoding_.bases
    assert_allclose([*model.coef_, found], [*expected.coef_, score], atol=1e-6)
    assert model.result_.n_rows == model.effects("z").rows.sum() == 400


def test_a_store_keeps_such_rows_but_learns_nothing_from_them(policies, tmp_path):
    policies = policies.fillna(0)
    roles = {"sample_weight": "w", "exposure": "years"}
    write_design(tmp_path / "d", policies, "y", terms=TERMS, **roles)
    design = open_design(tmp_path / "d")
    model = PoissonGroupLasso(alpha=0).fit(design)
    expected = PoissonGroupLasso(alpha=0, terms=TERMS).fit(policies.query("w > 0"), "y", **roles)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.predict(design).compute().shape == (600,)


@pytest.mark.parametrize("wrap", [np.asarray, lambda array: da.from_array(array, 70)])
def test_arrays_lose_their_classes_folds_and_faults_with_such_rows(wrap, rng):
    X, weight = rng.normal(size=(300, 2)), 1.0 * (np.arange(300) % 4 > 0)
    y = np.where(weight > 0, X[:, 0] + rng.logistic(size=300) > 0, 7)
    X[::4, 1] = np.nan
    model, expected = (LogisticGroupLasso(alpha="cv", n_alphas=8) for _ in range(2))
    model.fit(wrap(X), wrap(y), wrap(weight))
    expected.fit(X[weight > 0], y[weight > 0])
    assert model.classes_.tolist() == [0, 1]
    assert_allclose(model.result_.cv_loss, expected.result_.cv_loss, rtol=1e-3)
    X[201, 0] = np.inf
    with pytest.raises(InputError, match="infinity, first at row 201"):
        model.fit(wrap(X), wrap(y), wrap(weight))


def test_such_rows_make_no_stratum_and_no_unit(rng):
    X, y = rng.normal(size=(200, 1)), np.c_[rng.exponential(size=200), np.ones(200)]
    label, weight = np.arange(200) % 50, 1.0 * (np.arange(200) % 50 < 40)
    model = CoxGroupLasso(alpha=0).fit(X, y, weight, strata=label)
    found = model.infer(X, y, label, sample_weight=weight, strata=label)
    assert (model.result_.sizes["stratum"], found.n_units, found.n_rows) == (40, 40, 160)


def test_no_weight_at_all_is_refused(policies):
    with pytest.raises(InputError, match="All sample weights are zero"):
        GroupLasso().fit(policies.assign(w=0), "y", "w")
