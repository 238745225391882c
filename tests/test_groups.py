"""How groups and their weights may be given."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import DCGroupLasso, GroupLasso, group_lasso_path
from tests.oracles import least_squares, optimality_violation, problem


@pytest.mark.parametrize("kind", [GroupLasso, DCGroupLasso])
def test_interleaved_labels_equal_sorted_columns(kind):
    X, y, labels = problem()
    order = np.arange(24).reshape(8, 3).T.ravel()
    expected = kind(labels, tol=1e-12).fit(X, y).coef_[order]
    assert_allclose(kind(labels[order], tol=1e-12).fit(X[:, order], y).coef_, expected, atol=1e-7)


def test_each_weight_reaches_the_group_that_it_names():
    X, y, numbers = problem()
    labels = np.array(list("zyxwvuts"))[numbers]
    weights = {"s": 0.1, "x": 30.0, "z": 2.0}
    model = GroupLasso(labels, group_weights=weights, alpha=0.1, tol=1e-12).fit(X, y)
    assert "s" in model.selected_groups_
    assert "x" not in model.selected_groups_
    fit = 0.1, model.intercept_, model.coef_
    assert optimality_violation(X, y, labels, *fit, group_weights=weights) < 1e-5


def test_a_group_of_weight_zero_is_never_penalised():
    X, y, labels = problem()
    path = group_lasso_path(X, y, labels, group_weights={5: 0})
    assert_allclose(path.coef[0, labels == 5], least_squares(X[:, labels == 5], y)[1:])
    assert not path.coef[0, labels != 5].any()
    assert path.coef[1, labels != 5].any()
    assert (path.norm.sel(group=5) > 0).all()


def test_overlapping_groups_by_column_name():
    X, y, _ = problem()
    frame = pd.DataFrame(X[:, :4], columns=list("abcd"))
    groups = {"ab": ["a", "b"], "bc": ["b", "c"], ("d", 1): "d"}
    by_name = GroupLasso(groups, alpha=0.2).fit(frame, y)
    by_position = GroupLasso({0: [0, 1], 1: [1, 2], 2: [3]}, alpha=0.2).fit(X[:, :4], y)
    assert by_name.selected_groups_ == [list(groups)[g] for g in by_position.selected_groups_] != []
    assert_allclose(by_name.coef_, by_position.coef_)


def test_memory_does_not_grow_with_rows_times_memberships():
    X, y, _ = problem(20_000, 16)
    pairs = [(i, j) for i in range(1, 48) for j in range(1, i)][:1000]
    groups = {pair: [0, *pair] for pair in pairs} | {"last": [47]}
    group_lasso_path(X[:99], y[:99], n_alphas=3)
    tracemalloc.start()
    group_lasso_path(X, y, groups, n_alphas=5, alpha_min_ratio=0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * len(X) * 3000 * 8


@pytest.mark.parametrize("kind", [GroupLasso, DCGroupLasso])
def test_a_zero_coefficient_stays_in_its_active_group(kind):
    X, y, labels = problem()
    X[:, 1] = 7.0
    model = kind(labels).fit(X, y)
    assert model.coef_[1] == 0
    assert 0 in model.selected_groups_
    assert model.support_[:3].all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"groups": [0, 1]}, "2 labels, but X has 3 columns"),
        ({"groups": {"g": ["age", "sex"]}}, "none holds 'dose'"),
        ({"groups": {"g": ["age", "sex", "dosee"]}}, "Did you mean 'dose'"),
        ({"groups": {"g": [0, 1, 3]}}, "columns 0 to 2"),
        ({"groups": {"g": [0, 1, 2], "h": []}}, "'h' has no columns"),
        ({"groups": {"age": "g", "sex": "g", "dose": "h"}}, "not from a column to its group"),
        ({"groups": {"g": slice(2)}}, "none holds 'dose'"),
        ({"groups": [[0, 1], [2], [2]]}, "pass a mapping"),
        ({"groups": ["g", None, "g"]}, "'sex' has no group"),
        ({"group_weights": {"agee": 1}}, "'agee', which is not a group. Did you mean 'age'"),
        ({"group_weights": {"age": -1}}, "at least 0"),
        ({"group_weights": [1, 2, 3]}, "one number, or a mapping"),
    ],
)
def test_faulty_groups_are_explained(settings, message):
    X, y, _ = problem()
    with pytest.raises(ValueError, match=message):
        GroupLasso(**settings).fit(pd.DataFrame(X[:, :3], columns=["age", "sex", "dose"]), y)
