"""Assessed models, curves, dates and strata, as each format holds them.

The fixtures are never rewritten. ``expected.json`` has what the version that wrote them found.
"""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import CoxGroupLasso, load_model, open_design, report, write_design

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("error::dcglasso_dask.errors.DataWarning")


@pytest.fixture(params=["v2", "v3"])
def folder(request):
    return FIXTURES / request.param


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.fixture
def rows():
    return pd.read_csv(FIXTURES / "v2/visits.csv", dtype={"grade": str, "ward": str})


@pytest.mark.parametrize("saved_again", [False, True])
def test_models_predict_as_they_did(saved_again, folder, expected, rows, tmp_path):
    cox, curves = (load_model(folder / f"{name}.zarr") for name in ("assessed_cox", "curves"))
    if saved_again:
        cox.save(tmp_path / "cox"), curves.save(tmp_path / "curves")
        cox, curves = load_model(tmp_path / "cox"), load_model(tmp_path / "curves")
    assert_allclose(curves.predict(rows[:20]), expected["visits"])
    assert_allclose(cox.predict_survival(rows[:12], [2, 6]), expected["survival"])
    assert_allclose(cox.predict_survival(rows[:12], [2, 6], rows.ward[:12]), expected["survival"])


@pytest.mark.parametrize("name", ["assessed_cox", "curves"])
def test_what_assess_found_is_still_there(name, folder, expected, tmp_path):
    model, found = load_model(folder / f"{name}.zarr"), expected[name]
    effects = model.effects("grade", model.inference_)
    assert_allclose(effects[["effect", "low", "high"]], found["grade"])
    assert_allclose(model.evaluation_.model, found["metrics"])
    assert_allclose(model.inference_.p_value, found["p_values"])
    report.write_page(model, tmp_path / "page.html")


def test_a_design_gives_the_model_of_its_table(folder, rows, tmp_path):
    design = open_design(folder / "cohort.zarr")
    write_design(tmp_path / "copy", design)
    model, of_copy = (CoxGroupLasso(alpha=0.01).fit(X) for X in (design, tmp_path / "copy"))
    table = rows[["dose", "age", "seen", "grade", "ward", "time", "event"]]
    expected = CoxGroupLasso(alpha=0.01, terms=model.encoding_.spec.terms, missing="indicate")
    curves = expected.fit(table, ["time", "event"], strata="ward").predict_survival(rows, 3)
    for fitted in model, of_copy:
        assert_allclose(fitted.predict_survival(rows, 3), curves, atol=1e-3)
