"""The quick forms of a pass, of a shard's loss and of the sandwich, each against the plain form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import PoissonGroupLasso
from dcglasso_dask.families import get_family
from dcglasso_dask.inputs.reading import read_training
from dcglasso_dask.matrices.block import Block, concatenate
from dcglasso_dask.matrices.dense import Dense
from dcglasso_dask.solver.hessians import HessianRequest
from dcglasso_dask.solver.losses import RowLoss
from dcglasso_dask.solver.passes import LinearPredictors, loss_and_gradient
from dcglasso_dask.solver.settings import SolverSettings
from dcglasso_dask.solver.summaries import Summary, SummaryLoss, pooled_summary


def coded_rows(rng, n, n_levels=7):
    table = pd.DataFrame({"x": rng.normal(size=n), "a": rng.integers(n_levels, size=n).astype(str)})
    return table.assign(b=rng.choice([*"uvw"], n))


@pytest.mark.parametrize(
    "name", ["binomial", "poisson", "gamma", "tweedie", "negative_binomial", "multinomial"]
)
def test_the_fused_pass_has_the_gradient_of_its_loss(name):
    rng, family = np.random.default_rng(0), get_family(name)
    X = (
        read_training(coded_rows(rng, 301), np.zeros(301), terms=["a:b", "x:b"])
        .rows.in_memory_if_tiny()
        .X
    )
    y = rng.integers(2, size=301) + 0.5 * (name == "gamma")
    if name == "multinomial":
        family, y = family.with_outputs(3), np.eye(3)[rng.integers(3, size=301)]
    block = Block(X, y, rng.uniform(0, 2, 301), rng.normal(size=301))
    intercept, coef = (
        rng.normal(size=(5, *family.shape)),
        0.2 * rng.normal(size=(5, X.shape[1], *family.shape)),
    )
    points = LinearPredictors.of(family, intercept, coef.reshape(5, -1))
    found = loss_and_gradient(block, points, HessianRequest(np.zeros(0, int), [], False, []))

    def losses(change):
        eta = np.tensordot(X.toarray(), coef + change, (1, 1)) + intercept
        eta = (eta.T + block.offset).T
        return np.tensordot(block.weight, family.terms(y[:, None], eta)[0], 1).reshape(5, -1).sum(1)

    assert family.formula is not None
    assert_allclose(found.scalars[0].reshape(5, -1).sum(1), losses(0), rtol=1e-12)
    direction = rng.normal(size=coef.shape[1:])
    slopes = np.einsum(
        "jpk,jk->p", found.neg_grad.reshape(X.shape[1], 5, -1), direction.reshape(X.shape[1], -1)
    )
    assert_allclose(
        slopes, (losses(-1e-6 * direction) - losses(1e-6 * direction)) / 2e-6, rtol=1e-6
    )


@pytest.mark.parametrize("n_responses", [1, 3])
def test_summaries_of_least_squares_add_up_to_the_loss_of_all_rows(n_responses):
    rng, family = np.random.default_rng(0), get_family("gaussian").with_outputs(n_responses)
    settings, blocks, summaries = SolverSettings(family), [], []
    for n in (30, 200):
        X, y = rng.normal(n, size=(n, 4)), rng.normal(size=(n, *family.shape))
        blocks.append(Block(Dense(X), y, rng.uniform(1, 2, n)))
        loss = RowLoss(blocks[-1], settings)
        summaries.append(Summary.of(loss, loss.first_intercept, rng.normal(size=loss.n_features)))
    point = rng.normal(size=(1, *family.shape)), rng.normal(size=(1, 4 * n_responses))
    found = SummaryLoss(pooled_summary(summaries, settings), settings).evaluate(*point)
    expected = RowLoss(concatenate(blocks), settings).evaluate(*point)
    for name in ("loss", "neg_grad", "mean_residual"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)


def test_errors_of_many_levels_are_those_of_the_dense_dummies():
    rng = np.random.default_rng(0)
    table = coded_rows(rng, 3000, 40)
    y = rng.poisson(np.exp(1 + table.x / 3))
    model = PoissonGroupLasso(alpha=0).fit(table, y)
    X = read_training(table, y).rows.in_memory_if_tiny().X.toarray()
    found, expected = model.infer(table, y), model.infer(X, y)
    for name in ("std_error", "low", "p_value"):
        assert_allclose(found[name], expected[name], rtol=1e-6)
