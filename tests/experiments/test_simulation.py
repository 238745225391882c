import numpy as np
import pytest

from dcglasso_dask.datasets import simulate, simulation
from dcglasso_dask.errors import InputError


@pytest.mark.parametrize(
    ("scenario", "n_groups", "spacing"),
    [(1, 100, 10), (2, 100, 20), (3, 1000, 10), (4, 1000, 20), (5, 1000, 10), (6, 1000, 20)],
)
def test_every_sth_group_is_true(scenario, n_groups, spacing):
    drawn = simulate(scenario, 10)
    assert drawn.X.shape == (10, 3 * n_groups)
    assert drawn.true_groups == [f"g{i}" for i in range(spacing, n_groups + 1, spacing)]
    true = drawn.coef.reshape(-1, 3)[spacing - 1 :: spacing]
    np.testing.assert_allclose(true, np.outer(-true[:, 1], [2 / 3, -1, 1 / 3]))


@pytest.mark.parametrize(("scaling", "squared_norm"), [("rms", 20_000), ("norm", 1)])
def test_scaling_and_signal_to_noise(scaling, squared_norm):
    drawn = simulate(2, 20_000, scaling=scaling)
    powers = drawn.X.reshape(20_000, -1, 3)
    np.testing.assert_allclose((powers[:, :, 1:] ** 2).sum(axis=0), squared_norm)
    signal = drawn.X @ drawn.coef
    assert signal.var() / (drawn.y - signal).var() == pytest.approx(3, rel=0.08)


@pytest.mark.parametrize(("scenario", "correlation"), [(1, 0.5), (5, 0.0)])
def test_factors_are_equally_correlated(scenario, correlation):
    between = np.corrcoef(simulate(scenario, 2000).X[:, :60:3].T)[np.triu_indices(20, 1)]
    np.testing.assert_allclose(between, correlation, atol=0.09)


def test_overlap_support_is_a_union_of_groups_that_overlap_by_half():
    drawn = simulate("overlap", 500)
    assert len(drawn.groups) == 199
    assert drawn.groups["g2"] == list(range(5, 15))
    covered = {column for name in drawn.true_groups for column in drawn.groups[name]}
    assert covered == set(np.flatnonzero(drawn.coef))
    assert (drawn.y - drawn.X @ drawn.coef).std() == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("scenario", [1, "overlap"])
def test_lazy_rows_equal_eager_ones_whatever_the_chunks(scenario, monkeypatch):
    eager = simulate(scenario, 2500, seed=3)
    monkeypatch.setattr(simulation, "CHUNK_BYTES", 1)
    lazy = simulate(scenario, 2500, seed=3, lazy=True)
    assert lazy.X.chunks[0] == (1000, 1000, 500)
    np.testing.assert_array_equal(lazy.X, eager.X)
    np.testing.assert_array_equal(lazy.y, eager.y)


def test_the_seed_alone_fixes_the_coefficients():
    np.testing.assert_array_equal(simulate(1, 5, seed=4).coef, simulate(1, 50, seed=4).coef)
    assert not np.array_equal(simulate(1, 5, seed=4).coef, simulate(1, 5, seed=5).coef)


@pytest.mark.parametrize(
    "wrong", [{"scenario": 7}, {"n_rows": 0}, {"n_rows": 1.5}, {"seed": -1}, {"scaling": "unit"}]
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))} must"):
        simulate(**{"scenario": 1, "n_rows": 10} | wrong)
