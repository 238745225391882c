"""The smoothers and the backfitting, against dense linear algebra on the same priors."""

from functools import reduce

import cvxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from dcglasso_dask.core.binning import even_bins
from dcglasso_dask.families import get_family
from dcglasso_dask.matrices.block import Block
from dcglasso_dask.matrices.dense import Dense
from dcglasso_dask.solver.additive.backfitting import Backfitting
from dcglasso_dask.solver.additive.codes import Codes, Layout, Variable, packed
from dcglasso_dask.solver.additive.curves import Curve
from dcglasso_dask.solver.additive.model import AdditiveModel
from dcglasso_dask.solver.additive.purification import purified
from dcglasso_dask.solver.additive.refinement import Refinement
from dcglasso_dask.solver.additive.smoothers import COST_OF_A_PART
from dcglasso_dask.solver.additive.surfaces import Levels


def prior_covariance(smoother, size):
    if isinstance(smoother, Curve):
        return smoother.covariance()
    if isinstance(smoother, Levels):
        return smoother.variance * np.eye(size)
    directions = reduce(np.kron, smoother.bases)
    surface = (directions * smoother.variances.ravel()) @ directions.T
    return surface + smoother.cell_variance * np.eye(size)


def root_of(covariance):
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))


def histograms(rng, size, missing):
    values = np.sort(rng.normal(size=size - missing))
    curvature = rng.integers(1, 30, size).astype(float)
    curve = np.append(np.sin(2 * values) + (values > 0.3), [2.0] * missing)
    return values, curve * curvature + rng.normal(size=size) * np.sqrt(curvature), curvature


@pytest.mark.parametrize("missing", [False, True])
def test_a_curve_is_the_posterior_mean_and_its_gain_the_marginal_likelihood(rng, missing):
    values, score, curvature = histograms(rng, 40, missing)
    curve = Curve(Variable(40, values), curvature)
    curve.tune(score, curvature, 1.0)
    parts = np.count_nonzero(curve.variances) - (curve.variances[:2] > 0).all()
    prior = curve.covariance() + 1e6

    def likelihood(covariance):
        noise = np.diag(1 / curvature)
        return multivariate_normal(np.zeros(40), covariance + noise).logpdf(score / curvature)

    gain = likelihood(prior) - likelihood(np.full((40, 40), 1e6))
    assert curve.gain == pytest.approx(gain - COST_OF_A_PART * (parts - 1), abs=1e-3)
    assert curve.gain > 20
    smoother = np.linalg.solve(np.eye(40) + prior * curvature, prior)
    assert curve.df == pytest.approx(np.trace(smoother * curvature) - 1, rel=0.01)
    # A bin without rows follows its neighbours, and the curve is flat beyond the last with rows.
    score[[0, 7]] = curvature[[0, 7]] = 0.0
    expected = np.linalg.solve(np.eye(40) + prior * curvature, prior @ score)
    expected[0] = expected[1]
    np.testing.assert_allclose(curve.solve(score, curvature), expected, atol=1e-5)


@pytest.mark.parametrize(("sign", "missing"), [(1, False), (-1, True)])
def test_a_monotone_curve_solves_its_constrained_problem(rng, sign, missing):
    values, score, curvature = histograms(rng, 30, missing)
    curve = Curve(Variable(30, values, sign), curvature)
    curve.tune(sign * score, curvature, 1.0)
    latent, constant = cvxpy.Variable(30), cvxpy.Variable()
    table = constant + root_of(curve.covariance()) @ latent
    loss = curvature @ cvxpy.square(table) / 2 - sign * score @ table
    rising = sign * cvxpy.diff(table[: len(values)]) >= 0
    cvxpy.Problem(cvxpy.Minimize(loss + cvxpy.sum_squares(latent) / 2), [rising]).solve("CLARABEL")
    found = curve.solve(sign * score, curvature)
    assert np.count_nonzero(np.abs(np.diff(found)) < 1e-9) > 2
    np.testing.assert_allclose(found, table.value, atol=1e-3)


def tuned_problem(family_name, n_rows=3000):
    """A model of two correlated numbers, a factor and their interactions, with chosen scales."""
    rng = np.random.default_rng(0)
    a = rng.integers(12, size=n_rows)
    codes = np.column_stack(
        [a, (a + rng.integers(5, size=n_rows)) % 9, rng.integers(4, size=n_rows)]
    )
    eta = (
        np.sin(a / 2)
        + codes[:, 1] / 9 * (a / 6 - 1 + codes[:, 2] / 2)
        + (a == 3) * (codes[:, 2] == 1)
    )
    y = rng.poisson(np.exp(eta)) if family_name == "poisson" else eta + rng.normal(size=n_rows)
    variables = [Variable(12, np.arange(12.0) ** 2), Variable(9, np.arange(8.0)), Variable(4)]
    block = Block(Dense(packed(codes, [12, 9, 4])), 1.0 * y, rng.integers(1, 3, n_rows) * 1.0)
    family = get_family(family_name)
    weights = [np.bincount(column, block.weight) for column in codes.T]
    model = AdditiveModel(variables, weights, family, np.zeros(1))
    for term in [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)]:
        model.add(term, -np.inf)
    fit = Backfitting(block, model, family, True, 2)
    fit.fit(5, 0.0, 5)
    return fit


def direct_solution(fit):
    """The linear predictor of the penalised optimum, by Newton's method on all parameters."""
    block, columns = fit.block, []
    for term, fitted in fit.model.terms.items():
        root = root_of(prior_covariance(fitted.smoothers[0], fitted.table.size))
        columns.append(root[fit.codes.cells(term)])
    design = np.column_stack([np.ones(len(block)), *columns])
    penalty = block_diag(0.0, np.eye(design.shape[1] - 1))
    coef = np.zeros(design.shape[1])
    for _ in range(1 if fit.family.quadratic else 14):
        mean = fit.family.mean(design @ coef)
        curvature = block.weight * (1.0 if fit.family.quadratic else mean)
        gradient = design.T @ (block.weight * (block.y - mean)) - penalty @ coef
        step = np.linalg.solve((design.T * curvature) @ design + penalty, gradient)
        coef += step / (1 if fit.family.quadratic else max(np.abs(design @ step).max(), 1))
    return design @ coef


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_backfitting_reaches_the_direct_solve(family):
    fit = tuned_problem(family)
    expected = direct_solution(fit)
    assert np.abs(fit.eta[0] - expected).max() > 1e-3
    assert fit.fit(0, 1e-15, 2000)
    np.testing.assert_allclose(fit.eta[0], expected, atol=2e-5)
    np.testing.assert_allclose(
        fit.model.tables.linear_predictor(fit.codes, None), fit.eta, atol=1e-9
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_passes_reach_the_direct_solve_whatever_the_sample(family):
    whole = tuned_problem(family)
    expected = direct_solution(whole)
    sample = Backfitting(whole.block[:600], whole.model, whole.family, True, 1)
    assert Refinement(sample, whole.block, len(whole.block), whole.family).fit(0, 1e-11, 300)
    found = whole.model.tables.linear_predictor(whole.codes, None)[0]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_purification_keeps_predictions_and_leaves_no_mean_in_an_interaction(rng):
    values = np.arange(200.0)
    variables = [Variable(200, values), Variable(201, values), Variable(90)]
    first = rng.integers(200, size=50_000)
    codes = np.column_stack(
        [first, (first + rng.integers(150, size=50_000)) % 201, rng.integers(90, size=50_000)]
    )
    coarse = [v.coarse_codes(np.bincount(c) * 1.0) for v, c in zip(variables, codes.T, strict=True)]
    rows = Codes(packed(codes, [200, 201, 90]), Layout([200, 201, 90], coarse))
    terms = [(0,), (1,), (2,), (0, 1), (0, 1, 2)]
    tables = {term: rng.normal(1, 1, (2, *rows.layout.shape(term))) for term in terms}
    ones = np.ones((1, len(codes)))
    weights = {term: rows.histograms(term, ones, ones)[0, 0] for term in terms}
    pure, constant = purified(tables, weights, rows.layout)

    def added(by_term, term):
        return by_term[term].reshape(2, -1)[:, rows.cells(term)]

    total = constant[:, None] + sum(added(pure, term) for term in terms)
    np.testing.assert_allclose(total, sum(added(tables, term) for term in terms), atol=1e-9)
    for term in terms[3:]:
        for variable in term:
            sums = np.bincount(rows.coarse(variable, len(term)), added(pure, term)[0])
            assert np.abs(sums).max() < 0.1


def test_codes_of_a_large_factor_survive_packing(rng):
    sizes = [256, 257, 3, 70_000]
    codes = np.column_stack([rng.integers(size, size=500) for size in sizes])
    rows = packed(codes, sizes)
    assert rows.shape == (500, 8)
    np.testing.assert_array_equal(np.transpose(Codes(rows[3:], Layout(sizes)).fine), codes[3:])


@given(
    st.lists(st.sampled_from([0, 1, 1, 2, 5, 1000]), min_size=1, max_size=90), st.integers(2, 30)
)
def test_even_bins_are_runs_and_never_too_many(weights, most):
    bins = even_bins(np.array([*weights, 1.0]), most)
    assert bins[0] == 0
    assert set(np.diff(bins)) <= {0, 1}
    assert bins[-1] < most


def test_a_frequent_value_has_a_bin_of_its_own_and_takes_no_others():
    weights = np.ones(1000)
    weights[500] = 9000
    bins = even_bins(weights, 20)
    assert np.count_nonzero(bins == bins[500]) == 1
    assert bins[-1] >= 18
