"""The way from a file to a tariff in SQL, by commands and by a pipeline."""

import json
import sqlite3
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dcglasso_dask import load_model
from tests.decisions.support import policies

FIT = "fit rows.csv --target claims --family poisson --exposure years --method gam"
COLUMNS = ["age", "power", "town", "diesel", "sold", "years", "claims"]


@pytest.fixture
def rows(dcglasso):
    table = policies(6000)
    table[COLUMNS].to_csv("rows.csv", index=False)
    return table


def in_sqlite(rows, path, table):
    with sqlite3.connect(":memory:") as connection:
        rows.to_sql(table, connection)
        return pd.read_sql(Path(path).read_text("utf-8"), connection).prediction


def test_from_a_file_to_a_tariff_in_sql(dcglasso, rows):
    fitted = dcglasso.json(f"{FIT} --holdout 0.25 --out model.zarr")
    simple = dcglasso.json("simplify model.zarr rows.csv --max-bands 3 --holdout 0.25 --out t.zarr")
    # The same rows are held out, so the first model scores on them as it did.
    assert simple["explained_before"] == pytest.approx(fitted["metrics"]["holdout"]["explained"])
    assert simple["n_rows"] == fitted["n_rows"] == 4500
    assert simple["inference"]["p_value"]["age"] < 0.001
    scored = dcglasso.json("score t.zarr rows.csv --holdout 0.25")
    assert scored["explained"] == pytest.approx(simple["metrics"]["holdout"]["explained"])
    printed = dcglasso("adjust t.zarr rows.csv --fix diesel True 1.05 --out final.zarr").stdout
    assert "diesel = True: fixed at 1.05 by hand" in printed
    assert "Simplified" in printed
    dcglasso("export final.zarr --out final.sql --dialect sqlite --table quotes")
    expected = load_model("final.zarr").predict(rows.drop(columns="years"))
    np.testing.assert_allclose(in_sqlite(rows, "final.sql", "quotes"), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("rule", "query"),
    [
        ("age > 70", "age > 70"),
        ("month(sold)>=10", "sold.dt.month >= 10"),
        ("sold > 2024-09-30", "sold >= '2024-10-01'"),
        ("town = Bath", "town == 'Bath'"),
        ('town != "Ayr"', "town != 'Ayr'"),
        ("age == 30.0", "age == 30"),
        ("diesel == true", "diesel"),
    ],
)
def test_a_holdout_by_a_comparison(dcglasso, rows, rule, query):
    rows.loc[::7, "power"] = np.nan
    rows[COLUMNS].to_csv("rows.csv", index=False)
    line = "fit rows.csv --target claims --use power --missing drop --method exact --out m.zarr"
    found = dcglasso.json(f"{line} --holdout '{rule}'")
    held = rows.dropna().query(query)
    assert found["metrics"]["holdout"]["n_rows"] == len(held)
    assert load_model("m.zarr").evaluation_.total.sel(figure="actual") == held.claims.sum()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--holdout 20%", "A holdout is a share, such as 0.2, or one comparison"),
        ("--holdout 'age > 99'", "0 of the 6,000 rows meet"),
        ("--holdout 'agee > 9'", "Did you mean 'age'"),
        ("--holdout 'age > 9 and power < 3'", "just one comparison"),
        ("--holdout 'sold > 9'", "such as 2024-09-30"),
        ("--holdout 'age > 70' --holdout-seed 1", "applies only with --holdout and a share"),
    ],
)
def test_a_wrong_holdout_is_named(dcglasso, rows, flags, message):
    assert message in dcglasso.refuses(f"{FIT} {flags}")


def test_score_always_shows_the_totals(dcglasso, rows):
    dcglasso(f"{FIT} --out model.zarr")
    dcglasso("ingest rows.csv --target claims --use age --out design.zarr")
    dcglasso("fit design.zarr --family poisson --out old.zarr")
    assert f"{rows.claims.sum():,}" in dcglasso("score old.zarr design.zarr").stdout
    assert dcglasso.json("score old.zarr design.zarr")["total"]["ratio"] == pytest.approx(
        1, abs=1e-3
    )
    assert "products need a table" in dcglasso.refuses("score old.zarr design.zarr --by age")

    later = rows.assign(
        claims=np.random.default_rng(0).poisson(1.31 * rows.claims), power=2 * rows.power
    )
    later.assign(power=rows.power).to_csv("later.csv", index=False)
    assert "% above the expected" in dcglasso("score model.zarr later.csv").stdout
    later.to_csv("later.csv", index=False)
    line = "score model.zarr later.csv --by grade --against old.zarr"
    assert "'power' has moved" in dcglasso(f"{line} --out page.html").stdout
    assert "Double lift" in Path("page.html").read_text("utf-8")
    found = dcglasso.json(line)
    assert {row["level"]: row["actual"] for row in found["by"]["grade"]} == later.groupby(
        "grade"
    ).claims.sum().to_dict()
    assert found["drift"][0]["column"] == "power"


def test_a_product_is_predicted_explained_scored_reported_and_exported(dcglasso, rows):
    rows.to_csv("all.csv", index=False)
    dcglasso(f"{FIT} --holdout 0.2 --out frequency.zarr")
    dcglasso("fit all.csv --target cost --family gamma --use town --cap 5000 --out severity.zarr")
    for flag in ("", "--overwrite"):
        dcglasso(f"multiply frequency.zarr severity.zarr --out premium.zarr {flag}")
    dcglasso("predict premium.zarr rows.csv --explain --reasons 2 --out predicted.csv")
    found = pd.read_csv("predicted.csv")
    terms = found.loc[:, "base":].drop(columns=["reason_1", "reason_2"])
    np.testing.assert_allclose(np.exp(terms.sum(axis=1)) * rows.years, found.prediction)
    assert found.reason_1.equals(terms.drop(columns="base").abs().idxmax(axis=1))
    total = dcglasso.json("score premium.zarr all.csv --target loss")["total"]
    assert total["expected"] == pytest.approx(found.prediction.sum())
    assert "cost counts as at most 5,000" in dcglasso("report premium.zarr").stdout
    dcglasso("export premium.zarr --out premium.sql --dialect sqlite")
    np.testing.assert_allclose(
        in_sqlite(rows, "premium.sql", "input") * rows.years, found.prediction
    )
    assert "Simplify each factor" in dcglasso.refuses("simplify premium.zarr rows.csv --out x.zarr")


def test_the_report_headlines_the_model_and_gives_each_levels_experience(dcglasso, rows):
    flags = "--use town --use diesel --term 'increasing(bins(power, 3))' --alpha 0.03"
    line = f"fit rows.csv --target claims --family poisson --exposure years {flags}"
    dcglasso(f"{line} --term 'factor(town, reference=Bath)' --holdout 'age > 60' --out m.zarr")
    dcglasso("report m.zarr --out page.html")
    dcglasso("report m.zarr --out tables.xlsx")
    model, page = load_model("m.zarr"), Path("page.html").read_text("utf-8")
    ratios = model.effects("town").ratio
    assert ratios.Bath == 1
    assert f"falls to ×{ratios.min():.2f} for {ratios.idxmin()} (held-out check: " in page.replace(
        "&#34;", '"'
    )
    lowest = model.predict({"town": "Bath", "diesel": False, "power": 1})[0]
    base = lowest / model.effects("power").ratio.iloc[0]
    assert f"{base:#.4g}, with every column at its reference" in page
    assert "rows.csv" in page
    assert str(pd.Timestamp(model._schema.fitted_on).date()) in page

    held = rows.query("age > 60").assign(expected=model.predict)
    header, *cells = openpyxl.load_workbook("tables.xlsx")["effects"].values
    effects = pd.DataFrame(cells, columns=header).set_index(["term", "level"])
    edges = [float(label.split()[-1]) for label in effects.loc["power"].index[:-1]]
    bands = effects.loc["power"].index[np.digitize(held.power, edges)]
    for term, keys in ("town", held.town), ("diesel", held.diesel.astype(str)), ("power", bands):
        level = {"town": "Cork", "diesel": "False", "power": effects.loc["power"].index[1]}[term]
        years, claims, expected = held[keys == level][["years", "claims", "expected"]].sum()
        found = effects.loc[(term, level), ["exposure", "events", "observed", "fitted"]]
        assert found.tolist() == pytest.approx([years, claims, claims / years, expected / years])
        assert f'<td class="number">{claims / years:#.3g}</td>' in page


def test_without_a_holdout_the_experience_is_that_of_the_training_rows(dcglasso, rows):
    dcglasso(f"{FIT} --out model.zarr")
    dcglasso("report model.zarr --out page.html")
    page = Path("page.html").read_text("utf-8")
    assert "in the training rows of a level or band" in page
    assert f">{rows.claims[rows.town == 'Ayr'].sum():,}<" in page


PIPELINE = """
format = 1
[data]
path = "rows.csv"
target = "claims"
exposure = "years"
cap = 4
[holdout]
where = "sold >= 2024-07-01"
[model]
family = "poisson"
method = "gam"
[simplify]
max_bands = 3
[adjust]
fixed = { diesel = { True = 1.05 } }
[validate]
by = "town"
against = "old.zarr"
[multiply]
by = "severity.zarr"
[output]
reasons = 1
export = ["sql", "xlsx"]
dialect = "sqlite"
"""


def test_a_pipeline_does_all_of_it_and_can_be_repeated(dcglasso, rows, no_page):
    rows.to_csv("all.csv", index=False)
    dcglasso("fit all.csv --target cost --family gamma --use town --out severity.zarr")
    dcglasso(
        "fit all.csv --target claims --family poisson --exposure years --use age --out old.zarr"
    )
    Path("tariff.toml").write_text(PIPELINE)
    assert "Double lift" in dcglasso("run tariff.toml --out run").stdout
    model, held = load_model("run/model.zarr"), rows.query("sold >= '2024-07-01'")
    assert model.result_.attrs["n_rows"] == len(rows) - len(held)
    assert model.effects("diesel").ratio["True"] == pytest.approx(1.05)
    predicted = pd.read_csv("run/predictions.csv")
    assert predicted.row.tolist() == held.index.tolist()
    assert list(predicted) == ["row", "observed", "prediction", "reason_1"]
    total = json.loads(Path("run/validation.json").read_text())["total"]
    assert total["actual"] == held.claims.clip(upper=4).sum()
    assert total["expected"] == pytest.approx(predicted.prediction.sum())
    premium = load_model("run/product.zarr").predict(rows.drop(columns="years"))
    np.testing.assert_allclose(in_sqlite(rows, "run/model.sql", "input"), premium)
    Path("run/resolved.toml").rename("again.toml")
    Path("run/resolved.toml").touch()
    dcglasso("run again.toml --out run --overwrite")
    pd.testing.assert_frame_equal(pd.read_csv("run/predictions.csv"), predicted)


def test_a_holdout_that_the_model_has_seen_is_warned_of(dcglasso, rows):
    dcglasso(f"{FIT} --holdout 'age > 60' --out model.zarr")
    assert "flatter" not in dcglasso("score model.zarr rows.csv --holdout 'age>60'").stderr
    assert "flatter" in dcglasso("score model.zarr rows.csv --holdout 0.2").stderr
    dcglasso("simplify model.zarr rows.csv --out tariff.zarr")
    assert "held out none" in dcglasso("score tariff.zarr rows.csv --holdout 'age > 60'").stderr
