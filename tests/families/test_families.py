"""Each family against other libraries, its derivatives, and its optimality conditions."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import MultiTaskLasso
from sklearn.metrics import d2_tweedie_score, r2_score

from dcglasso_dask import (
    CoxGroupLasso,
    DCCoxGroupLasso,
    DCGLMGroupLasso,
    DCGroupLasso,
    DCLogisticGroupLasso,
    GLMGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    group_lasso_path,
    load_model,
    open_design,
    write_design,
)
from dcglasso_dask.families import get_family
from dcglasso_dask.matrices.block import Block
from dcglasso_dask.matrices.dense import Dense
from dcglasso_dask.solver.losses import RowLoss
from dcglasso_dask.solver.settings import SolverSettings
from tests.marks import slow_but
from tests.oracles import LIKE, optimality_violation, parameters, problem, worst_on_path

KINDS = [
    *("shares", "poisson", "gamma", "tweedie", "negative_binomial"),
    *("multinomial", "responses", "cox"),
]
every_kind = pytest.mark.parametrize("kind", KINDS)
quietly = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")


def estimator(kind, groups=None, dc=False, **settings):
    dedicated = {
        "multinomial": (LogisticGroupLasso, DCLogisticGroupLasso),
        "responses": (GroupLasso, DCGroupLasso),
        "cox": (CoxGroupLasso, DCCoxGroupLasso),
    }
    if kind in dedicated:
        return dedicated[kind][dc](groups, **settings)
    return (GLMGroupLasso, DCGLMGroupLasso)[dc](groups, family=LIKE.get(kind, kind), **settings)


def violation(model, kind, X, y, labels, **settings):
    settings |= {"theta": model.theta_} if hasattr(model, "theta_") else {}
    fit = model.alpha_, model.intercept_, model.coef_
    return optimality_violation(X, y, labels, *fit, family=kind, **settings)


@every_kind
def test_derivatives_match_finite_differences(kind):
    X, y, _ = problem(40, 3, kind)
    y = np.eye(3)[y] if kind == "multinomial" else y.astype(float)
    # With so few times each has a cell of its own, and Breslow's Hessian is then exact.
    y = np.column_stack([y[:, 0] // 15, y[:, 1], np.arange(40) % 2]) if kind == "cox" else y
    family = get_family(LIKE.get(kind, kind), ties="breslow").for_means().with_outputs(y[0].size)
    rng = np.random.default_rng(0)
    loss = RowLoss(Block(Dense(X), y, rng.uniform(0.5, 2, 40)), SolverSettings(family))
    coef, features = 0.1 * rng.normal(size=loss.n_features), np.arange(loss.n_features)
    at = loss.evaluate(np.array([loss.first_intercept]), coef[None], features, [0])
    curvature, steps = at.curvatures[0], 1e-5 * np.eye(len(coef))
    # The intercept moves as it does when it is eliminated.
    above, below = (
        loss.evaluate(loss.first_intercept - step @ curvature.centre.T, coef + step)
        for step in (steps, -steps)
    )

    def net(found):
        return found.neg_grad - np.array(
            [np.dot(residual, curvature.centre) for residual in found.mean_residual]
        )

    assert_allclose((below.loss - above.loss) / 2e-5, net(at)[0], rtol=1e-6, atol=1e-7)
    assert_allclose((net(below) - net(above)) / 2e-5, curvature.hessian, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("dc", [False, True])
@pytest.mark.parametrize("kind", ["shares", "poisson", "gamma", "tweedie"])
def test_no_penalty_is_the_glm_of_statsmodels(kind, dc):
    X, y, labels = problem(600, 3, kind)
    weight, offset = np.arange(600) % 4 + 1.0, np.sin(np.arange(600)) / 3
    log = sm.families.links.Log()
    theirs = {
        "shares": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(log),
        "tweedie": sm.families.Tweedie(log, var_power=1.5),
    }[kind]
    settings = {"group_weights": 0, "combine": "pooled", "n_shards": 2} if dc else {"alpha": 0}
    model = estimator(kind, labels, dc, **settings).fit(X, y, weight, offset)
    fit = sm.GLM(y, sm.add_constant(X), theirs, offset, var_weights=weight).fit(tol=1e-12)
    assert_allclose(parameters(model), fit.params, atol=1e-6)
    assert_allclose(model.predict(X, offset), fit.mu, rtol=1e-5)
    null = sm.GLM(y, np.ones(600), theirs, offset, var_weights=weight).fit(tol=1e-12)
    assert model.score(X, y, weight, offset) == pytest.approx(1 - fit.deviance / null.deviance)


@pytest.mark.parametrize("dc", [False, True])
def test_theta_is_that_of_maximum_likelihood(dc):
    X, y, labels = problem(1500, 3, "negative_binomial")
    settings = {"group_weights": 0, "combine": "pooled", "n_shards": 2} if dc else {"alpha": 0}
    model = estimator("negative_binomial", labels, dc, **settings).fit(da.from_array(X, 800), y)
    start = np.append(parameters(model) * 1.01, 0.4)
    fit = sm.NegativeBinomial(y, sm.add_constant(X)).fit(start, method="newton", disp=False)
    assert_allclose([*parameters(model), 1 / model.theta_], fit.params, atol=2e-5)


def test_no_penalty_is_the_multinomial_logit_of_statsmodels():
    X, y, labels = problem(600, 3, "multinomial")
    model = LogisticGroupLasso(labels, alpha=0).fit(X, np.array(["a", "b", "c"])[y])
    fit = sm.MNLogit(y, sm.add_constant(X)).fit(disp=False)
    ours = np.column_stack([model.intercept_, model.coef_])
    assert_allclose(ours[1:] - ours[0], fit.params.T, atol=1e-6)
    assert_allclose(ours.sum(axis=0), 0, atol=1e-8)
    assert_allclose(model.predict_proba(X), fit.predict(), atol=1e-6)
    assert (model.predict(X) == model.classes_[fit.predict().argmax(axis=1)]).all()


def test_single_columns_of_several_responses_are_the_multitask_lasso():
    X, y, _ = problem(family="responses")
    model = GroupLasso(alpha=0.3, standardize=False, tol=1e-12).fit(X, y)
    theirs = MultiTaskLasso(0.3, tol=1e-14).fit(X, y)
    assert_allclose(model.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(model.predict(X), theirs.predict(X), atol=1e-5)
    assert model.score(X, y) == pytest.approx(r2_score(y, model.predict(X)))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("n_strata", [1, 3, 150])
def test_no_penalty_is_the_cox_model_of_statsmodels(ties, n_strata):
    X, y, labels = problem(600, 3, "cox")
    X[:, 0] += 2000
    strata = np.arange(600) % n_strata
    model = CoxGroupLasso(labels, alpha=0, ties=ties)
    model.fit(da.from_array(X, 250), y, strata=strata.astype(str).astype(object) + "th")
    fit = sm.PHReg(y[:, 0], X - X.mean(axis=0), y[:, 1], strata=strata, ties=ties).fit()
    assert_allclose(model.coef_, fit.params, atol=1e-5)
    assert_allclose(model.predict(X), X @ model.coef_)


def test_survival_curves_are_breslows():
    X, y, labels = problem(300, 3, "cox")
    strata, times = np.arange(300) % 2, [0, 3, 10.5, 1e6]
    model = CoxGroupLasso(labels, alpha=0.02, ties="breslow").fit(X, y, strata=strata)
    risk, same = np.exp(X @ model.coef_), strata[:, None] == strata
    jumps = y[:, 1] / ((same & (y[:, 0] >= y[:, :1])) @ risk)
    expected = np.exp(-risk[:, None] * ((same * jumps) @ (y[:, :1] <= times)))
    assert_allclose(model.predict_survival(X, times, strata), expected)
    lazy = model.predict_survival(da.from_array(X, 70), times, strata)
    assert_allclose(lazy.compute(), expected)


def test_the_score_of_cox_is_harrells_concordance():
    X, y, _ = problem(300, 3, "cox")
    X, weight, strata = X.round(), np.arange(300) % 3, np.arange(300) % 2
    model = CoxGroupLasso(alpha=0.2).fit(X, y)
    (time, event), risk = y.T, model.predict(X)
    assert len(set(risk)) < 250
    outlived = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = np.outer(weight * event, weight) * outlived * (strata == strata[:, None])
    expected = np.average(0.5 + 0.5 * np.sign(risk[:, None] - risk), weights=pairs)
    assert model.score(da.from_array(X, 70), y, weight, strata) == pytest.approx(expected)


def test_the_score_of_tweedie_is_that_of_scikit_learn():
    X, y, labels = problem(family="tweedie")
    model = GLMGroupLasso(labels, family="tweedie", power=1.3).fit(X, y)
    assert violation(model, "tweedie", X, y, labels, power=1.3) < 1e-2
    assert model.score(X, y) == pytest.approx(d2_tweedie_score(y, model.predict(X), power=1.3))


@every_kind
def test_a_few_passes_over_lazy_rows_reach_the_optimum(kind):
    X, y, labels = problem(13_000, 4, kind)
    weight = np.random.default_rng(0).integers(1, 4, len(y)).astype(float)
    fixed = {"theta": 2.0} if kind == "negative_binomial" else {}
    path = group_lasso_path(
        da.from_array(X, 7000), y, labels, family=LIKE.get(kind, kind), sample_weight=weight,
        n_alphas=30, alpha_min_ratio=0.01, **fixed,
    )  # fmt: skip
    some = path.isel(alpha=[1, 12, 29])
    assert worst_on_path(some, X, y, labels, family=kind, sample_weight=weight) < 1e-2
    assert path.attrs["passes"] <= (7 if kind != "cox" else 14)


@pytest.mark.parametrize("form", ["sparse", "coded"])
@pytest.mark.parametrize("kind", ["multinomial", "responses", "cox", "tweedie"])
def test_a_factor_of_many_levels(kind, form):
    """So many that the Hessian is kept sparse."""
    X, y, _ = problem(4000, 3, kind)
    level = np.arange(4000) % (
        600 if (np.ndim(y) == 2 and kind != "cox") or kind == "multinomial" else 1600
    )
    dummies = np.eye(level.max() + 1)[level]
    wide, labels = np.hstack([X, dummies]), np.append(np.arange(9), np.full(dummies.shape[1], 9))
    frame = pd.DataFrame(X).add_prefix("x").assign(level=pd.Categorical(level))
    given, groups, name = (
        (frame, None, "level") if form == "coded" else (sparse.csr_array(wide), labels, 9)
    )
    alpha = 0.2 if kind == "tweedie" else 0.01
    model = estimator(kind, groups, alpha=alpha, n_alphas=8, tol=1e-7, group_weights={name: 25.0})
    assert name in model.fit(given, y).selected_groups_
    assert violation(model, kind, wide, y, labels, group_weights={9: 25.0}) < 1e-3


@every_kind
@pytest.mark.parametrize("alpha", ["bic", "cv"])
def test_lazy_rows_choose_as_rows_in_memory_do(kind, alpha):
    X, y, labels = problem(500, 5, kind)
    fixed = {"theta": 2.0} if kind == "negative_binomial" else {}
    settings = {"alpha": alpha, "n_alphas": 12, "alpha_min_ratio": 0.01, "n_folds": 3, **fixed}
    here = estimator(kind, labels, tol=1e-7, **settings).fit(X, y)
    lazy = estimator(kind, labels, tol=1e-7, **settings).fit(da.from_array(X, 300), y)
    assert {0, 2} <= set(here.selected_groups_)
    assert violation(here, kind, X, y, labels) < 1e-3
    curve = "cv_loss" if alpha == "cv" else "criterion"
    assert_allclose(lazy.result_[curve], here.result_[curve], rtol=1e-4)


@quietly
@pytest.mark.parametrize("kind", slow_but(KINDS, "cox"))
def test_divide_and_conquer_finds_the_true_groups(kind, client):
    X, y, labels = problem(4000, 12, kind, seed=3, signal=0.6)
    rows = da.from_array(X, (1500, -1))
    refined = estimator(kind, labels, True, n_shards=5, refine=True, n_alphas=30).fit(rows, y)
    assert refined.selected_groups_ == [0, 2]
    full = estimator(kind, alpha=0).fit(X[:, refined.support_], y)
    assert_allclose(refined.coef_[..., refined.support_], full.coef_, atol=1e-5)
    averaged = estimator(kind, labels, True, n_shards=5, n_alphas=30).fit(X, y)
    assert {0, 2} <= set(averaged.selected_groups_)
    full = estimator(kind, alpha=0).fit(X[:, averaged.support_], y)
    assert_allclose(averaged.coef_[..., averaged.support_], full.coef_, atol=0.03)
    assert_allclose(averaged.intercept_, full.intercept_, atol=0.05)


@quietly
@pytest.mark.parametrize("kind", ["gamma", "multinomial", "responses", "cox"])
def test_overlapping_groups_in_shards(kind):
    X, y, _ = problem(3000, 6, kind)
    groups = {"a": [0, 1, 2], "b": [2, 3, 4, 5], "c": [6, 7, 8], "d": range(8, 18)}
    model = estimator(kind, groups, True, n_shards=3, n_alphas=20).fit(X, y)
    assert model.selected_groups_ == ["a", "c"]


@pytest.mark.parametrize("dc", [False, True])
@pytest.mark.parametrize("kind", ["gamma", "tweedie"])
def test_the_unit_of_a_cost_changes_nothing(kind, dc):
    X, y, labels = problem(1500, 10, kind)
    settings = {"n_shards": 3, "refine": True} if dc else {}
    euros, *others = (
        estimator(kind, labels, dc, **settings).fit(X, y * unit) for unit in (1, 100, 1e-6)
    )
    assert {0, 2} <= set(euros.selected_groups_)
    assert not dc or len(euros.selected_groups_) == 2
    for model in others:
        assert model.selected_groups_ == euros.selected_groups_
        assert_allclose(model.coef_, euros.coef_, atol=1e-4)


def test_the_criterion_of_cox_counts_events():
    X, y, labels = problem(500, 4, "cox")
    fit = CoxGroupLasso(labels, n_alphas=10).fit(X, y).result_
    assert_allclose(fit.criterion, 2 * 500 * fit.loss + np.log(y[:, 1].sum()) * fit.df)


@pytest.mark.parametrize("kind", slow_but(KINDS, "tweedie", "responses", "cox"))
def test_stores_and_checkpoints_keep_every_kind(kind, tmp_path):
    X, y, labels = problem(300, 4, kind)
    more = {"strata": np.arange(300) % 2} if kind == "cox" else {}
    more |= {"exposure": np.linspace(0.5, 2, 300)} if kind in ("poisson", "tweedie") else {}
    write_design(tmp_path / "design.zarr", X, y, groups=labels, chunk_rows=200, **more)
    settings = {"n_alphas": 6, "alpha_min_ratio": 0.001, "tol": 1e-8}
    expected = estimator(kind, labels, **settings).fit(X, y, **more)
    for _ in range(2):
        model = estimator(kind, checkpoint=tmp_path / "passes", **settings)
        assert_allclose(
            model.fit(open_design(tmp_path / "design.zarr")).coef_, expected.coef_, atol=1e-5
        )
    model.save(tmp_path / "model.zarr")
    loaded = load_model(tmp_path / "model.zarr")
    assert loaded.result_.identical(model.result_)
    assert_allclose(loaded.predict(X), model.predict(X))
    assert loaded.score(tmp_path / "design.zarr") == pytest.approx(
        expected.score(X, y, **more), 1e-4
    )
