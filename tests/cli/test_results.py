"""A holdout, `score`, and the report's page and tables."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn import metrics

from dcglasso_dask import GroupLasso, load_model


def test_a_holdout_is_kept_from_the_fit_and_saved_with_it(dcglasso, shops):
    fitted = dcglasso.json("fit shops.csv --target sales --holdout 0.25 --out model.zarr")
    assert (fitted["n_rows"], fitted["metrics"]["holdout"]["n_rows"]) == (450, 150)
    error = fitted["inference"]["std_error"]["size"]
    assert error == pytest.approx(0.5 / 150**0.5, rel=0.3)
    assert fitted["inference"]["coef"]["size"] == pytest.approx(2, abs=4 * error)
    assert not load_model("model.zarr").inference_.warnings
    again = dcglasso.json("report model.zarr")
    assert (again["metrics"], again["inference"]) == (fitted["metrics"], fitted["inference"])
    other = dcglasso.json("fit shops.csv --target sales --holdout 0.25 --holdout-seed 1")
    assert other["metrics"] != fitted["metrics"]
    assert "--holdout should be less than 1" in dcglasso.refuses("fit shops.csv --holdout 20")


def test_the_page_answers_in_a_readers_order(dcglasso, shops):
    noise = np.random.default_rng(0).logistic(size=600)
    shops.assign(sales=np.where(shops.sales / 2 + noise > 1, "up", "down")).to_csv("ups.csv")
    shown = dcglasso("fit ups.csv --target sales --method exact --holdout 0.3 --out m.zarr").stdout
    assert "AUC" in shown
    dcglasso("report m.zarr --out page.html")
    page = Path("page.html").read_text("utf-8").partition("<body")[2]
    marks = ["sales = up (the positive class)", "AUC", 'alt="Calibration"', 'id="confusion"']
    marks += ["What matters", "95 % interval", "<details", "duality gap"]
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
    model = load_model("m.zarr")
    low, high = np.exp(
        model.effects("town", model.inference_).loc["Cork", ["low", "high"]].tolist()
    )
    assert low == high == 1 or f"{low:.2f} to {high:.2f}" in page
    card = model._repr_html_()
    assert card.index("positive class") < card.index("AUC") < card.index("Typical move")


def test_a_model_too_large_for_intervals_is_still_judged(dcglasso, shops, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.cli.pipeline.records.MOST_INFERRED", 2)
    done = dcglasso("fit shops.csv --target sales --holdout 0.2 --out model.zarr")
    assert "gets no intervals" in done.stderr
    assert "R²" in done.stdout
    assert "gets no intervals" in dcglasso("report model.zarr").stdout


def test_score(dcglasso, shops):
    model = GroupLasso().fit(shops[:300].drop(columns="sales"), shops.sales[:300])
    model.save("model.zarr")
    shops[300:].to_csv("new.csv", index=False)
    assert "--target" in dcglasso.refuses("score model.zarr new.csv")
    found, y = dcglasso.json("score model.zarr new.csv --target sales"), shops.sales[300:]
    assert found["r2"] == pytest.approx(metrics.r2_score(y, model.predict(shops[300:])))
    assert found["intercept_alone"]["rmse"] == pytest.approx(y.std(ddof=0))
    dcglasso("ingest new.csv --target sales --out new.zarr")
    assert f"{found['r2']:.4f}" in dcglasso("score model.zarr new.zarr").stdout


def test_text_stays_text_in_the_tables(dcglasso, shops):
    odd = shops.assign(town=shops.town.map({"Ayr": "=1+1", "Bath": "007", "Cork": "#NAME"}))
    odd.rename(columns={"size": "@size"}).to_csv("odd.csv", index=False)
    dcglasso("fit odd.csv --target sales --holdout 0.2 --out model.zarr")
    dcglasso("report model.zarr --out tables.xlsx")
    dcglasso("report model.zarr --out tables.csv")
    model, book = load_model("model.zarr"), openpyxl.load_workbook("tables.xlsx")
    assert book.sheetnames == ["coefficients", "effects", "tests"]
    assert {cell.data_type for row in book["effects"]["A:B"] for cell in row} == {"s"}
    sheet = pd.read_excel("tables.xlsx", "effects", dtype={"level": str}).query("term == 'town'")
    sheet = sheet.set_index("level")
    np.testing.assert_allclose(sheet.effect, model.effects("town").effect[sheet.index])
    np.testing.assert_allclose(sheet.low, model.effects("town", model.inference_).low[sheet.index])
    text = pd.read_csv("tables.csv", dtype={"level": str})
    assert set(text.query("term == 'town'").level) == {"'=1+1", "007", "#NAME"}
    assert text.query("table == 'coefficients'").coef.tolist() == pytest.approx(
        model.coefficients().coef
    )
    assert "'@size" in text.feature.tolist()
    assert ".xlsx" in dcglasso.refuses("report model.zarr --out tables.pdf")
