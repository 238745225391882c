"""Stores of format 1 open whole. The fixtures are never rewritten."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import DCLogisticGroupLasso, LogisticGroupLasso, load_model, open_design, report

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
GROUPS = ["dose", "age", "site", "smokes"]


@pytest.fixture
def rows():
    return pd.read_csv(FIXTURES / "rows.csv")


def test_the_design(rows):
    design = open_design(FIXTURES / "design.zarr")
    stored = rows.iloc[design.row.values]
    assert design.y.values.tolist() == stored.outcome.tolist()
    assert design.weight.values.tolist() == stored.visits.tolist()
    assert design.attrs == {"study": "example"}
    assert_allclose(
        load_model(FIXTURES / "model.zarr").decision_function(design), stored.log_odds, atol=1e-8
    )

    model = LogisticGroupLasso(alpha=10).fit(design)
    assert model.result_.group.values.tolist() == GROUPS
    assert model.selected_groups_ == ["smokes"]
    assert_allclose(model.decision_function(stored), model.decision_function(design))


def test_the_model(rows, tmp_path):
    model = load_model(FIXTURES / "model.zarr")
    settings = {"n_shards": 2, "n_alphas": 8, "refine": True, "group_weights": {"age": 0}}
    assert model.get_params() == DCLogisticGroupLasso(**settings).get_params()
    assert model.classes_.tolist() == ["ill", "well"]
    assert model.selected_groups_ == GROUPS
    assert_allclose(model.decision_function(rows), rows.log_odds, atol=1e-8)
    report.write_page(model, tmp_path / "report.html")
    assert "dose:spline[3]" in (tmp_path / "report.html").read_text("utf-8")
