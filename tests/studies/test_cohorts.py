"""Delayed entry and start-stop rows, against R's survival (tests/fixtures/r/cohort.R)."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from dcglasso_dask import (
    CoxGAM,
    CoxGroupLasso,
    DCCoxGroupLasso,
    GroupLasso,
    load_model,
    write_design,
)
from dcglasso_dask.errors import FitWarning, InputError

FROM_R = Path(__file__).parents[1] / "fixtures" / "r"
GROUPS = {"x": ["x"], "dose": ["dose"], "arms": ["b", "c"]}
OUTCOME = ["stop", "event"]


@pytest.fixture(scope="module")
def cohort():
    return pd.read_csv(FROM_R / "cohort.csv")


def figures_of(rows, ties, is_plain, source=lambda table: table):
    roles = {"entry": "start"} | (
        {} if is_plain else {"sample_weight": "w", "strata": ["sex", "centre"]}
    )
    columns = [
        "x",
        "dose",
        "b",
        "c",
        "start",
        "id",
        *OUTCOME,
        *([] if is_plain else ["w", "sex", "centre"]),
    ]
    table = source(rows[columns])
    model = CoxGroupLasso(GROUPS, alpha=0, ties=ties, tol=1e-12).fit(
        table, OUTCOME, unit="id", **roles
    )
    hazards = model.check_hazards(table)
    return {
        "coef": model.coef_,
        "error": model.infer(table).std_error.values,
        "statistic": hazards.statistic.values,
        "df": hazards.df.values,
        "survival": model.predict_survival(rows[:1], [3, 8, 15])[0],
        "concordance": [model.score(table)],
    }


@pytest.mark.parametrize("case", ["plain", "weights and strata"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_start_stop_rows_agree_with_r(cohort, ties, case):
    expected = json.loads((FROM_R / "cohort.json").read_text())[f"{ties}, {case}"]
    for name, found in figures_of(cohort, ties, case == "plain").items():
        assert_allclose(found, expected[name], rtol=1e-6, err_msg=name)


def test_splitting_rows_changes_nothing_on_a_cluster(cohort, client):
    long = cohort[cohort.stop - cohort.start > 1]
    middle = long.start + 1 + (long.index % 2) / 2
    pieces = [cohort.drop(long.index), long.assign(stop=middle, event=0), long.assign(start=middle)]
    split = pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)
    found = figures_of(split, "efron", False, lambda table: dd.from_pandas(table, 3))
    for name, expected in figures_of(cohort, "efron", False).items():
        assert_allclose(found[name], expected, rtol=1e-6, err_msg=name)


def late_cohort(n=4000, seed=0):
    """Those with a high x enter late, so that ignoring the entry hides their risk."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "noise": rng.normal(size=n)})
    rows["since"] = rng.uniform(0, 1, n) * np.exp(rows.x / 2)
    rows["time"] = rows.since + rng.exponential(np.exp(-0.7 * rows.x))
    return rows.assign(event=1)


@pytest.mark.parametrize("model", [DCCoxGroupLasso(n_shards=4), CoxGAM()], ids=repr)
def test_shards_and_additive_models_take_the_entry(model):
    rows = late_cohort()
    model.fit(rows, ["time", "event"], entry="since")
    low, high = model.predict(pd.DataFrame({"x": [-1.0, 1.0], "noise": 0.0}))
    assert high - low == pytest.approx(1.4, abs=0.15)
    assert model.check_hazards(rows).p_value["x"] > 0.01


def test_a_design_store_keeps_the_entry(tmp_path):
    rows = late_cohort(400)
    write_design(tmp_path / "d.zarr", rows, ["time", "event"], entry="since")
    expected = CoxGroupLasso(alpha=0).fit(rows, ["time", "event"], entry="since").coef_
    assert_allclose(CoxGroupLasso(alpha=0).fit(tmp_path / "d.zarr").coef_, expected, atol=1e-6)


def test_flchain_on_the_age_scale(data_dir):
    rows = pd.read_csv(data_dir / "flchain" / "flchain.csv").query("futime > 0")
    X, y = (
        np.log(rows[["kappa", "lambda"]]),
        np.column_stack([rows.age + rows.futime / 365.25, rows.death]),
    )
    assert CoxGroupLasso(alpha=0).fit(X, y, entry=rows.age).coef_[0] > 0.3
    assert CoxGroupLasso(alpha=0).fit(X, y).coef_[0] < 0.15


@pytest.mark.parametrize(
    ("columns", "unit"), [({"start": "start"}, None), ({"start": "began"}, None), ({}, "id")]
)
def test_intervals_without_an_entry_get_a_warning(cohort, columns, unit):
    rows = cohort[["x", *OUTCOME, *columns, *filter(None, [unit])]].rename(columns=columns)
    with pytest.warns(FitWarning, match="look like intervals"):
        CoxGroupLasso(alpha=0).fit(rows, OUTCOME, unit=unit)


def test_a_bad_entry_is_located():
    rows = late_cohort(50)
    rows.loc[7, "since"] = rows.time[7]
    with pytest.raises(InputError, match=r"entry is .* at row 7 .* below the row's time"):
        CoxGroupLasso().fit(rows, ["time", "event"], entry="since")
    with pytest.raises(InputError, match="applies to the cox family"):
        GroupLasso().fit(rows[["x"]], rows.time).infer(rows[["x"]], rows.time, entry=rows.since)


def test_calibration_and_the_brier_score(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 1))
    ends, leaves = rng.exponential(np.exp(-X[:, 0])), rng.exponential(2, 6000)
    y = np.column_stack([np.minimum(ends, leaves), ends < leaves])
    model = CoxGroupLasso().fit(X[:3000], y[:3000]).assess(X[3000:], y[3000:], times=[1, 0.5, 99])
    model.save(tmp_path / "m.zarr")
    found = load_model(tmp_path / "m.zarr").evaluation_
    chances = model.predict_survival(X[3000:], [1])[:, 0]
    # The simulation knows the fates that censoring hides.
    assert float(found.brier.sel(time=1)) == pytest.approx(
        np.mean(((ends[3000:] > 1) - chances) ** 2), abs=0.01
    )
    safest = y[3000:][np.argsort(-chances)[:600]]
    curve = SurvfuncRight(*safest.T)
    expected = curve.surv_prob[np.searchsorted(curve.surv_times, 1) - 1]
    assert float(found.calibration_observed.sel(time=1)[0]) == pytest.approx(expected, abs=2e-3)
    assert_allclose(found.calibration_predicted[:2], found.calibration_observed[:2], atol=0.06)
    assert np.isnan(found.brier.sel(time=99))
