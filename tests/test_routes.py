"""Every route through the solver finds the same model, in a known number of passes."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcglasso_dask import group_lasso_path

from .oracles import problem

FORMS = {
    "in memory": np.asarray,
    "sparse": sparse.csr_array,
    "in chunks": lambda X: da.from_array(X, chunks=(1500, -1)),
}
# The most passes over chunks that a path of 20 alphas may take.
MOST_PASSES = {
    ("gaussian", "lasso"): 1,
    ("gaussian", "mcp"): 1,
    ("binomial", "lasso"): 9,
    ("binomial", "scad"): 34,
    ("poisson", "lasso"): 9,
    ("tweedie", "lasso"): 8,
    ("multinomial", "lasso"): 8,
    ("cox", "lasso"): 16,
}


@pytest.mark.parametrize(("family", "penalty"), MOST_PASSES)
def test_all_forms_of_the_rows_give_one_path_in_few_passes(family, penalty):
    X, y, groups = problem(6000, 6, family)
    settings = {"family": family, "penalty": penalty, "n_alphas": 20, "tol": 1e-7}
    paths = {name: group_lasso_path(form(X), y, groups, **settings) for name, form in FORMS.items()}
    expected = paths["in memory"]
    assert expected.coef[-1].any()
    for path in paths.values():
        assert_allclose(path.alpha, expected.alpha, rtol=1e-8)
        assert_allclose(path.coef, expected.coef, atol=2e-4)
    assert paths["in chunks"].attrs["passes"] <= MOST_PASSES[family, penalty]
