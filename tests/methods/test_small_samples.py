"""Errors, intervals and tests where rows, events or units are few."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.inference import FAMILIES, LAYOUTS, size_and_coverage
from dcglasso_dask import CoxGroupLasso, GroupLasso, LogisticGroupLasso, PoissonGroupLasso
from dcglasso_dask.errors import FitWarning
from dcglasso_dask.families import risk_sets as cox_cells

pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
FROM_R = Path(__file__).parents[1] / "fixtures" / "r"
SOURCES = {"pandas": lambda rows: rows, "dask": lambda rows: dd.from_pandas(rows, 3)}


@pytest.fixture
def rows():
    return pd.read_csv(FROM_R / "rows.csv")


def found_by_r(model):
    return pd.read_csv(FROM_R / "errors.csv").set_index("model").loc[model]


@pytest.mark.parametrize("source", SOURCES)
def test_errors_by_unit_match_clubsandwich(source, rows):
    model = GroupLasso(alpha=0).fit(rows[["x", "treated", "y"]], "y")
    found = model.infer(SOURCES[source](rows), unit="unit")
    expected = found_by_r("least squares by unit")
    assert_allclose([found.coef, found.std_error], [expected.coef, expected.error], rtol=2e-3)
    # Our degrees of freedom approximate Satterthwaite's.
    margin = stats.t.ppf(0.975, expected.df) * expected.error
    assert_allclose(found.high - found.coef, margin, rtol=0.1)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("by", ["row", "unit"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_errors_match_survival_under_heavy_ties(ties, by, source, rows):
    table = rows[["x", "treated", "time", "event", "w", "site"]]
    model = CoxGroupLasso(alpha=0, ties=ties).fit(table, ["time", "event"], "w", "site")
    found = model.infer(SOURCES[source](rows), unit="unit" if by == "unit" else None)
    expected = found_by_r(f"{ties} by {by}")
    assert_allclose([found.coef, found.std_error], [expected.coef, expected.error], rtol=1e-6)


def test_cox_errors_hold_when_times_must_share_cells(rng, monkeypatch):
    X, site = rng.normal(size=(12_000, 2)), rng.integers(4, size=12_000)
    y = np.c_[rng.exponential(np.exp(-2 * X[:, 0])), rng.random(12_000) < 0.8]
    model = CoxGroupLasso(alpha=0).fit(X, y, strata=site)
    exact = model.infer(X, y, strata=site)
    monkeypatch.setattr(cox_cells, "_FINE_VALUES", 1)
    assert_allclose(model.infer(X, y, strata=site).std_error, exact.std_error, rtol=5e-3)
    monkeypatch.setattr(cox_cells, "_FINE_CELLS_A_STRATUM", 10)
    with pytest.warns(FitWarning, match="a few percent off"):
        model.infer(X, y, strata=site)


def test_a_level_of_few_units_gets_students_interval_and_one_of_one_gets_none(rng):
    unit = np.repeat(np.arange(40), 5)
    level = np.select([unit == 0, unit < 4], ["lone", "trio"], "rest")
    rows = pd.DataFrame({"g": level, "y": rng.normal(0, 3, 40)[unit] + rng.normal(size=200)})
    found = GroupLasso(alpha=0).fit(rows, "y").infer(rows, unit=unit)
    lone, trio = found.sel(feature="g=lone"), found.sel(feature="g=trio")
    assert np.isnan(lone.std_error)
    assert "unit that the refit matches exactly" in lone.reason.item()
    means = rows.groupby(unit).y.mean()
    welch = np.hypot(stats.sem(means[1:4]), stats.sem(means[4:]))
    assert trio.std_error == pytest.approx(welch)
    assert stats.t.ppf(0.975, 3) < (trio.high - trio.coef) / welch < stats.t.ppf(0.975, 2)


def test_a_factor_that_is_the_unit_cannot_be_tested_but_its_neighbours_can(rng):
    rows = pd.DataFrame({"shop": np.repeat([*"abcdefghijkl"], 20), "x": rng.normal(size=240)})
    rows["y"] = rows.x + rng.normal(size=240)
    found = GroupLasso(alpha=0).fit(rows, "y").infer(rows, unit=rows.shop)
    assert np.isnan(found.p_value.sel(group="shop"))
    assert "matches exactly" in found.group_reason.sel(group="shop").item()
    assert found.low.sel(feature="x") < 1 < found.high.sel(feature="x") < 1.3


def test_a_level_with_no_event_is_evidence_only_if_many_were_expected():
    def p_value(n_rows):
        rest = pd.DataFrame({"g": ["a", "b"] * 1000, "y": np.arange(2000) % 20 < 2})
        rows = pd.concat([rest, pd.DataFrame({"g": ["rare"] * n_rows, "y": False})])
        return LogisticGroupLasso(alpha=0).fit(rows, "y").infer(rows).p_value.item()

    assert p_value(15) > 0.2
    assert p_value(150) < 1e-3


@pytest.mark.parametrize("estimator", [GroupLasso, PoissonGroupLasso])
def test_the_score_test_finds_an_effect_and_is_the_same_out_of_core(estimator, rng):
    level, unit = np.arange(2000) % 100, rng.integers(150, size=2000)
    rows = pd.DataFrame({"g": pd.Categorical(level), "unit": unit})
    rows["y"] = rng.poisson(np.exp(rng.normal(0, 0.25, 100)[level]))
    model = estimator(alpha=0).fit(rows[["g", "y"]], "y")
    found, lazily = (model.infer(source(rows), unit="unit") for source in SOURCES.values())
    assert found.test.item() == "score"
    assert found.p_value.item() < 1e-3
    assert_allclose(lazily.p_value, found.p_value, rtol=1e-6)


def test_a_small_response_is_not_drowned_by_a_large_one(rng):
    level = np.arange(600) % 30
    y = np.c_[1e6 * rng.normal(size=600), rng.normal(size=30)[level] + rng.normal(size=600)]
    X = pd.DataFrame({"g": pd.Categorical(level)})
    found = GroupLasso(alpha=0).fit(X, y).infer(X, y)
    assert (found.test.item(), found.p_value.item() < 1e-9) == ("score", True)


@pytest.mark.parametrize("layout", ["24 levels, 60 units of 40 rows", "100 levels of 20 rows"])
def test_least_squares_seldom_rejects_a_factor_with_no_effect(layout, rng):
    size, coverage = size_and_coverage("gaussian", LAYOUTS[layout], 40, rng)
    assert size < 0.16
    assert 0.92 < coverage < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["24 levels, 60 units of 40 rows", "100 levels of 20 rows"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_test_holds_its_size_and_intervals_cover(family, layout, rng):
    """The bounds are three standard errors from 5 %."""
    size, coverage = size_and_coverage(family, LAYOUTS[layout], 200, rng)
    assert 0.004 < size < 0.097
    assert 0.93 < coverage < 0.98
