"""A worker fits shard after shard, so each must be freed without waiting for the collector."""

import gc
import weakref

import pytest

from dcglasso_dask.core.groups import make_groups
from dcglasso_dask.families.binomial import Binomial
from dcglasso_dask.families.gaussian import Gaussian
from dcglasso_dask.matrices.block import Block
from dcglasso_dask.matrices.dense import Dense
from dcglasso_dask.methods.vote import local_fit
from dcglasso_dask.solver.settings import SolverSettings
from tests.marks import slow_but
from tests.oracles import problem


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("family", [Gaussian(), Binomial()], ids=["gaussian", "binomial"])
@pytest.mark.parametrize("n_features", slow_but([30, 900], 900))
@pytest.mark.parametrize("width", [3, 5], ids=["disjoint", "overlapping"])
def test_a_local_fit_lets_go_of_its_rows(no_collector, family, n_features, width):
    X, y, _ = problem(n=120, n_groups=n_features // 3, family=family.name, signal=2.0)
    y = y.astype(float)
    members = {j: range(j, min(j + width, n_features)) for j in range(0, n_features, 3)}
    groups, settings = make_groups(members, n_features), SolverSettings(family=family)
    # Compiling keeps frames alive, so it is done on a copy.
    local_fit(Block(Dense(X.copy()), y), groups, settings)

    rows = weakref.ref(X)
    ballot = local_fit(Block(Dense(X), y), groups, settings)
    del X

    assert ballot.groups[0]
    assert rows() is None
