"""Each penalty against its optimality conditions, a conic solver, grpreg and its special cases."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from sklearn.linear_model import lasso_path

from dcglasso_dask import DCGroupLasso, GroupLasso, LogisticGroupLasso, group_lasso_path
from dcglasso_dask.errors import FitWarning, InputError
from dcglasso_dask.families import FAMILIES
from tests.marks import slow_but
from tests.oracles import members_of, problem, residuals

CHOICES = {
    "mcp": {"penalty": "mcp"},
    "scad": {"penalty": "scad", "concavity": 2.5},
    "signed mcp": {"penalty": "mcp", "positive": [0, 1], "l1_ratio": 0.8},
    "sparse": {"within_ratio": 0.5},
    "signed": {"positive": True, "within_ratio": 0.2, "l1_ratio": 0.7},
    "group": {"standardize": "group"},
    "group scad": {"standardize": "group", "penalty": "scad"},
}
PATH = {"n_alphas": 8, "alpha_min_ratio": 0.05, "tol": 1e-9}
quietly = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")


def slope(t, strength, penalty, concavity):
    if penalty == "mcp":
        return max(strength - t / (concavity or 3), 0)
    if penalty == "scad" and t > strength:
        concavity = concavity or 3.7
        return max(concavity * strength - t, 0) / (concavity - 1)
    return strength


def worst_breach(
    path, X, y, labels, *, family="gaussian", penalty="lasso", concavity=None, within_ratio=0.0,
    positive=False, standardize=True, l1_ratio=1.0, group_weights=None, **options,
):  # fmt: skip
    """Of the conditions for a stationary point, along a path, as a share of alpha."""
    centred, breaches = X - X.mean(axis=0), []
    for alpha, intercept, coef in zip(
        *(path[k].values for k in ("alpha", "intercept", "coef")), strict=True
    ):
        coef = np.atleast_2d(coef)
        residual = residuals(
            family, y, intercept + X @ coef.T, np.full(len(y), 1 / len(y)), **options
        )
        breaches.append(np.abs(residual.sum(axis=0)).max() / alpha)
        for label, columns in members_of(labels).items():
            block = centred[:, columns]
            if standardize == "group":
                left, values, _ = np.linalg.svd(block, full_matrices=False)
                basis = left[:, values > 1e-9 * values[0]] * np.sqrt(len(y))
                b = basis.T @ block @ coef[:, columns].T / len(y)
            else:
                basis, b = block / block.std(axis=0), (coef[:, columns] * block.std(axis=0)).T
            weight = alpha * (group_weights or {}).get(label, np.sqrt(basis.shape[1]))
            each, t = alpha * l1_ratio * within_ratio * (weight > 0), np.linalg.norm(b)
            shrinkage = slope(t, weight * l1_ratio * (1 - within_ratio), penalty, concavity)
            net = basis.T @ residual - (1 - l1_ratio) * weight * b
            signed = positive is True or label in (positive or ())
            assert not signed or (b >= 0).all()
            at_zero = np.maximum((net if signed else np.abs(net)) - each, 0)
            rest = np.where(b != 0, net - each * np.sign(b) - shrinkage * b / (t or 1), at_zero)
            breaches.append((np.linalg.norm(rest) - shrinkage * (t == 0)) / alpha)
    return max(breaches)


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("family", [*FAMILIES, "responses"])
def test_optimality_conditions(family, choice):
    X, y, labels = problem(250, 6, family, correlation=0.6, signal=0.6)
    X[:, 5] = X[:, 3] - X[:, 4]
    settings = CHOICES[choice] | {"group_weights": {1: 0.0}}
    settings |= {"theta": 2.0} if family == "negative_binomial" else {}
    options = {"family": family.replace("responses", "gaussian")} | PATH | settings
    if family == "multinomial" and "positive" in settings:
        with pytest.raises(InputError, match="no meaning for three or more classes"):
            group_lasso_path(X, y, labels, **options)
        return
    path = group_lasso_path(X, y, labels, **options)
    assert path.converged.all()
    assert np.delete(path.norm.values[-1], 1).any()
    assert worst_breach(path, X, y, labels, family=family, **settings) < 1e-4


@pytest.mark.parametrize("choice", slow_but(["mcp", "signed", "group"], "mcp", "signed"))
@pytest.mark.parametrize(
    ("form", "family"),
    [("wide", "gaussian"), ("wide", "binomial"), ("lazy", "poisson"), ("levels", "gaussian")],
)
def test_other_kinds_of_matrix(form, family, choice):
    n, n_groups = {"wide": (120, 200), "lazy": (5000, 4), "levels": (3200, 3)}[form]
    X, y, labels = problem(n, n_groups, family)
    settings, given = CHOICES[choice], da.from_array(X, (2500, -1)) if form == "lazy" else X
    if form == "levels":
        level = np.arange(n) % 1600
        X, labels = np.hstack([X, np.eye(1600)[level]]), np.append(labels, np.full(1600, 3))
        given, y = sparse.csr_array(X), y + 3 * np.sin(level)
    path = group_lasso_path(
        given,
        y,
        labels,
        family=family,
        n_alphas=3,
        alpha_min_ratio=0.3 if form == "wide" else 0.04,
        tol=1e-8,
        **settings,
    )
    assert form != "levels" or path.norm.values[-1, 3] > 0
    assert worst_breach(path.isel(alpha=[-1]), X, y, labels, family=family, **settings) < 1e-3


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("choice", ["sparse", "signed", "group", "hierarchy"])
def test_a_conic_solver_agrees(choice, family):
    import cvxpy as cp

    X, y, labels = problem(120, 3, family)
    X, alpha = (X - X.mean(axis=0)) / X.std(axis=0), 0.03
    settings = CHOICES.get(choice, {"hierarchy": True})
    groups = dict(zip(["a", "b", "a:b"], members_of(labels).values(), strict=True))
    path = group_lasso_path(X, y, groups, family=family, alphas=[alpha], tol=1e-12, **settings)

    members = [*groups.values()]
    members[2] = np.arange(9) if choice == "hierarchy" else members[2]
    parts = [cp.Variable(len(columns), nonneg="positive" in settings) for columns in members]
    fits = [X[:, columns] @ part for columns, part in zip(members, parts, strict=True)]
    eta, ratio, l1 = (
        sum(fits) + cp.Variable(),
        settings.get("within_ratio", 0),
        settings.get("l1_ratio", 1),
    )
    total = (
        cp.sum_squares(y - eta) / 2 if family == "gaussian" else cp.sum(cp.logistic(eta)) - y @ eta
    )
    total /= len(y)
    for fit, part in zip(fits, parts, strict=True):
        norm = cp.norm(fit) / np.sqrt(len(y)) if choice == "group" else cp.norm(part)
        by_group = l1 * (1 - ratio) * norm + (1 - l1) / 2 * cp.sum_squares(part)
        total += alpha * (np.sqrt(part.size) * by_group + l1 * ratio * cp.norm1(part))
    cp.Problem(cp.Minimize(total)).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    expected = sum(
        np.bincount(columns, part.value, 9) for columns, part in zip(members, parts, strict=True)
    )
    assert_allclose(path.coef.values[0], expected, atol=2e-4)


@pytest.mark.parametrize("penalty", ["lasso", "mcp", "scad"])
def test_grpreg_agrees(penalty, data_dir):
    table = pd.read_csv(data_dir / "birthwt" / "birthwt_grpreg.csv")
    theirs = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "grpreg" / "birthwt.csv")
    groups = data_dir / "birthwt" / "birthwt_grpreg_groups.csv"
    theirs = theirs[theirs["penalty"] == penalty]
    path = group_lasso_path(
        table.drop(columns=["bwt", "low"]), table["bwt"], groups,
        penalty=penalty, standardize="group", n_alphas=30, alpha_min_ratio=0.01, tol=1e-10,
    )  # fmt: skip
    assert_allclose(path.alpha, theirs["alpha"], rtol=1e-8)
    assert_allclose(path.coef, theirs[path.feature.values], atol=1e-6)
    assert_allclose(path.intercept, theirs["(Intercept)"], atol=1e-6)


def test_the_special_cases():
    X, y, labels = problem()
    X, y = X - X.mean(axis=0), y - y.mean()
    settings = PATH | {"standardize": False, "tol": 1e-12}
    for groups, options in (labels, {"within_ratio": 1.0}), (None, {"positive": True}):
        path = group_lasso_path(X, y, groups, **options, **settings)
        _, coef, _ = lasso_path(X, y, alphas=path.alpha.values, positive=groups is None, tol=1e-14)
        assert_allclose(path.coef, coef.T, atol=1e-6)
    plain = group_lasso_path(X, y, labels, **settings)
    for penalty in ("mcp", "scad"):
        path = group_lasso_path(X, y, labels, penalty=penalty, concavity=1e9, **settings)
        assert_allclose(path.coef, plain.coef, atol=1e-6)
    assert_allclose(GroupLasso(alpha=0, positive=True).fit(X, y).coef_, nnls(X, y)[0], atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_recoding_a_group_changes_nothing(family):
    X, y, labels = problem(family=family)
    mixed = np.column_stack([X[:, :3] @ np.random.default_rng(0).normal(size=(3, 5)) + 7, X[:, 3:]])
    settings = PATH | {"standardize": "group", "family": family}
    first = group_lasso_path(X, y, labels, **settings)
    second = group_lasso_path(mixed, y, np.append([0, 0], labels), **settings)
    assert_allclose(second.alpha, first.alpha)
    fits = [
        design @ path.coef.values.T + path.intercept.values
        for design, path in [(X, first), (mixed, second)]
    ]
    assert_allclose(*fits, atol=1e-5)


def test_a_concave_fit_says_how_it_stopped():
    X, y, labels = problem()
    model = GroupLasso(labels, penalty="mcp", alpha=0.15).fit(X, y)
    assert model.selected_groups_ == [0, 2]
    assert_allclose(
        model.coef_[model.support_],
        GroupLasso(alpha=0).fit(X[:, model.support_], y).coef_,
        atol=1e-3,
    )
    assert np.isnan(model.dual_gap_)
    assert model.result_.attrs["stopping_rule"] == "stationarity"
    assert (model.result_.stationarity <= 1e-4).all()
    assert "stationarity" in model._repr_html_()


@quietly
@pytest.mark.parametrize("settings", [{}, {"combine": "pooled"}, {"refine": True}])
def test_divide_and_conquer_keeps_the_signs(settings):
    X, y, labels = problem(3000, 6)
    model = DCGroupLasso(labels, n_shards=3, positive=True, **settings).fit(X, y)
    used = X[:, model.support_]
    assert {0, 2} <= set(model.selected_groups_)
    assert (model.coef_ >= 0).all()
    expected = nnls(used - used.mean(axis=0), y - y.mean())[0]
    assert_allclose(model.coef_[model.support_], expected, atol=1e-8 if settings else 0.02)


@quietly
@pytest.mark.parametrize(
    "model",
    [
        GroupLasso(),
        GroupLasso(penalty="mcp", standardize="group"),
        DCGroupLasso(n_shards=3),
        DCGroupLasso(n_shards=3, overlap_vote="select-in-groups"),
        DCGroupLasso(n_shards=3, refine=True),
        DCGroupLasso(n_shards=3, refine=True, criterion="cv"),
    ],
    ids=repr,
)
def test_an_interaction_comes_with_its_main_effects(model):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1500, 5)), columns=list("abcde"))
    y = 2 * table.a * table.b + rng.normal(size=1500)
    selected = model.set_params(terms=["pairwise()"], hierarchy=True).fit(table, y).selected_groups_
    assert "a:b" in selected
    assert {part for name in selected for part in name.split(":")} <= set(selected)
    assert model.coef_[:2].all()


def test_many_pairs_are_screened_without_being_formed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(1, size=(400, 40))).add_prefix("x")
    y = table.x0 * table.x1 - table.x5 + rng.normal(size=400)
    left, right = np.triu_indices(40, 1)
    formed = np.hstack([table, table.to_numpy()[:, left] * table.to_numpy()[:, right]])
    settings = PATH | {"sample_weight": rng.uniform(1, 2, 400), "family": "poisson", "n_alphas": 4}
    path = group_lasso_path(table, abs(y), terms=["pairwise()"], **settings)
    assert_allclose(path.coef, group_lasso_path(formed, abs(y), **settings).coef, atol=1e-6)


def test_wide_data_gets_a_warning_whose_advice_works():
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(600, 1800)), np.arange(1800) // 3
    y = X[:, :15].sum(axis=1) + 2 * rng.normal(size=600)
    with pytest.warns(FitWarning, match='"ebic" with penalty="mcp"'):
        assert len(GroupLasso(labels).fit(X, y).selected_groups_) > 10
    assert GroupLasso(labels, alpha="ebic", penalty="mcp").fit(X, y).selected_groups_ == [*range(5)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"concavity": 3}, "not to the lasso"),
        ({"penalty": "scad", "concavity": 2}, "above 2"),
        ({"penalty": "mcp", "within_ratio": 0.5}, "Choose one"),
        ({"positive": True, "standardize": "group"}, "only their span"),
        ({"within_ratio": 0.5, "hierarchy": True}, "does not go with hierarchy"),
        ({"hierarchy": True}, "needs interactions"),
        ({"positive": ["c"]}, "not a group"),
        ({"positive": ["a"]}, "overlap"),
    ],
)
def test_a_combination_without_meaning_is_refused(settings, message):
    X, y, _ = problem(50, 3, "binomial")
    with pytest.raises(InputError, match=message):
        LogisticGroupLasso({"a": range(5), "b": range(4, 9)}, **settings).fit(X, y)
