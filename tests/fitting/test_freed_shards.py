"""A worker fits shard after shard, so each must be freed without waiting for the collector."""

import gc
import weakref

import numpy as np
import pytest

from dcglasso_dask.groups import make_groups
from dcglasso_dask.parallel.vote import local_fit
from dcglasso_dask.solver.blocks import Block
from dcglasso_dask.solver.families import Binomial, Gaussian
from dcglasso_dask.solver.settings import SolverSettings


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("family", [Gaussian(), Binomial()], ids=["gaussian", "binomial"])
@pytest.mark.parametrize("n_features", [30, 900])
@pytest.mark.parametrize("width", [3, 5], ids=["disjoint", "overlapping"])
def test_a_local_fit_lets_go_of_its_rows(no_collector, family, n_features, width):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, n_features))
    y = X[:, :3].sum(axis=1) + rng.normal(size=len(X))
    y = (y > 0).astype(float) if family.classifies else y
    members = {j: range(j, min(j + width, n_features)) for j in range(0, n_features, 3)}
    groups, settings = make_groups(members, n_features), SolverSettings(family=family)
    # Compiling keeps frames alive, so it is done on a copy.
    local_fit(Block(X.copy(), y), groups, settings)

    rows = weakref.ref(X)
    ballot = local_fit(Block(X, y), groups, settings)
    del X

    assert ballot.groups[0]
    assert rows() is None
