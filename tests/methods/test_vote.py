"""The count of the ballots, on votes worked by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcglasso_dask import DCGroupLasso
from dcglasso_dask.core.groups import make_groups
from dcglasso_dask.methods.vote import OVERLAP_VOTES, count_votes
from tests.oracles import problem

APART = {"a": [0], "b": [1, 2], "c": [3]}
CHAIN = {"a": [0, 1], "b": [1, 2], "c": [2, 3], "d": [3, 4]}


def winners(members, ballots, rule="select-and-discard", threshold=0.5):
    groups = make_groups(members, 1 + max(map(max, members.values())))
    choices = [np.array([name in ballot for name in members]) for ballot in ballots]
    return "".join(np.array(list(members))[count_votes(choices, groups, threshold, rule)])


@pytest.mark.parametrize("rule", OVERLAP_VOTES)
def test_a_tie_at_half_keeps_the_group(rule):
    assert winners(APART, ["ab", "ab", "ac", ""], rule) == "ab"
    assert winners(APART, ["ab", "ab", "ac", "", ""], rule) == "a"


def test_the_threshold_is_not_lost_to_rounding():
    assert winners(APART, ["ab"] * 6 + ["a"] + [""] * 18, threshold=0.28) == "a"


def test_a_column_that_completes_no_group_is_discarded():
    # Column 1 has two votes of three, from a and from b, but columns 0 and 2 have one each.
    assert winners(CHAIN, ["ad", "bd", ""]) == "d"


def test_columns_complete_a_group_that_lost_its_own_vote():
    ballots = ["ac", "b", "d", ""]
    assert winners(CHAIN, ballots) == "bc"
    assert winners(CHAIN, ballots, "select-in-groups") == ""


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
@given(
    sets=st.lists(st.sets(st.integers(0, 11), min_size=1, max_size=5), min_size=1, max_size=8),
    seed=st.integers(0, 1000),
    n_shards=st.integers(1, 4),
    rule=st.sampled_from(OVERLAP_VOTES),
    refine=st.booleans(),
)
def test_the_support_is_a_union_of_groups(sets, seed, n_shards, rule, refine):
    X, y, _ = problem(160, 4, seed=seed)
    sets = [*sets, *({j} for j in set(range(12)).difference(*sets))]
    model = DCGroupLasso(
        dict(enumerate(sets)), n_shards=n_shards, overlap_vote=rule, refine=refine, n_alphas=15
    ).fit(X, y)
    union = set().union(*(sets[name] for name in model.selected_groups_))
    assert set(np.flatnonzero(model.support_)) == union == set(np.flatnonzero(model.coef_))
