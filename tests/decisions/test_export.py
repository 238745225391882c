"""Every export against `predict`, in the system that it is for."""

import ast
import json
import runpy
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dcglasso_dask as dc
from dcglasso_dask.errors import DataWarning, InputError
from tests.decisions.support import KINDS, PREDICTORS, fit, fitted, policies

pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.DataWarning")

TERMS = {
    "curves": ["poly(age, 3)", "smooth(log(power))", "spline(hour(sold), degree=2)"],
    "monotone": ["decreasing(bins(age, 5))", "increasing(spline(power))", "increasing(year(sold))"],
    "bands": ["bins(power, edges=[40.1, 55, 70])", "factor(age, max_levels=30)", "weekday(sold)"],
    "functions": ["clip(age, 20, 60)", "log1p(power)", "day(sold)", "factor(town, min_count=320)"],
    "products": [
        "spline(age):town",
        "poly(age):poly(power)",
        "diesel:town:power",
        "month(sold):age",
    ],
}
CASES = [*KINDS, *((name, missing) for name in TERMS for missing in ("indicate", "impute", "drop"))]
CASES += [("triples", "indicate"), ("tariff", "indicate"), ("product", "")]


def with_gaps(rows):
    rng = np.random.default_rng(1)
    rows = rows.astype({"diesel": "boolean"})
    return rows.assign(
        **{name: rows[name].mask(rng.random(len(rows)) < 0.05) for name in PREDICTORS}
    )


def awkward_rows():
    """New levels, other spellings, values on edges, and values far beyond the range."""
    rows = policies(150, seed=5)[PREDICTORS]
    rows.loc[:3, "town"] = ["Nowhere", " Bath ", "bath", "Tre\u0300s  loin"]
    rows.loc[4:9, "age"] = [1, 140, 20, 60, 25, 24.999]
    rows.loc[10:14, "power"] = [0.5, 900, 40.1, 55, 70]
    rows.loc[15:16, "sold"] = pd.to_datetime(["1999-12-31 23:59", "2040-02-29 00:00"])
    return rows


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def case(request):
    """A model, rows, and the columns that `dcglasso predict` would write for them."""
    name, how = request.param
    rows = awkward_rows()
    if how in ("lasso", "gam"):
        model = fitted(name, how)
    elif name == "product":
        model = dc.multiply(fitted("poisson", "gam"), fitted("gamma"))
    else:
        rows, training = with_gaps(rows), with_gaps(policies())
        if name in TERMS:
            model = fit(training, terms=TERMS[name], missing=how, alpha=0.0005)
        else:
            terms = ["increasing(power)", "age:town:diesel", "age:diesel"]
            model = fit(training, method="gam", terms=terms)
            model = model.simplify(training, interactions=1) if name == "tariff" else model
    if hasattr(model, "classes_"):
        names = [f"probability_{label}" for label in model.classes_]
        expected = pd.DataFrame(model.predict_proba(rows), columns=names)
        return model, rows, expected.assign(prediction=model.predict(rows))
    predicted = model.predict(rows)
    names = ["prediction"] if predicted.ndim == 1 else ["prediction_y", "prediction_share"]
    return model, rows, pd.DataFrame(predicted, columns=names)


def records(rows):
    """Python's own values, with None where one is missing."""
    plain = rows.astype(object).where(rows.notna(), None).to_dict("records")
    return [row | {"sold": row["sold"] and row["sold"].to_pydatetime()} for row in plain]


def assert_agrees(found, expected):
    for name, values in expected.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[name].astype(float), values, rtol=1e-9, atol=1e-12)
        else:
            assert list(found[name]) == list(values)


def run_sql(dialect, request, rows, query):
    values = [(number, *row.values()) for number, row in enumerate(records(rows))]
    if dialect == "postgresql":
        address = request.getfixturevalue("postgresql")
        connection = pytest.importorskip("psycopg").connect(address)
    elif dialect == "duckdb":
        connection = pytest.importorskip("duckdb").connect()
    else:
        connection = sqlite3.connect(":memory:")
        values = [(*row[:-1], row[-1] and row[-1].isoformat(" ")) for row in values]
    columns = (
        "age DOUBLE PRECISION, power DOUBLE PRECISION, town TEXT, diesel BOOLEAN, sold TIMESTAMP"
    )
    cursor = connection.cursor()
    cursor.execute(f"CREATE TEMPORARY TABLE input (id INTEGER, {columns})")
    marks = f"({', '.join(['%s' if dialect == 'postgresql' else '?'] * 6)})"
    flat = [value for row in values for value in row]
    cursor.execute(f"INSERT INTO input VALUES {', '.join([marks] * len(values))}", flat)
    cursor.execute(query)
    found = pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])
    connection.close()
    return found.sort_values("id", ignore_index=True)


@pytest.mark.parametrize("dialect", ["sqlite", "duckdb", "postgresql"])
def test_sql_agrees_with_predict(case, dialect, request, tmp_path):
    model, rows, expected = case
    model.export(tmp_path / "model.sql", dialect)
    found = run_sql(dialect, request, rows, (tmp_path / "model.sql").read_text("utf-8"))
    assert sorted(found) == sorted(["id", *PREDICTORS, *expected])
    assert_agrees(found, expected)


def test_the_module_agrees_with_predict(case, tmp_path):
    model, rows, expected = case
    model.export(tmp_path / "model.py")
    found = [*map(runpy.run_path(str(tmp_path / "model.py"))["predict"], records(rows))]
    if hasattr(model, "classes_"):
        assert_agrees(pd.DataFrame(found).add_prefix("probability_"), expected.iloc[:, :-1])
    elif expected.shape[1] > 1:
        assert_agrees(pd.DataFrame(found).add_prefix("prediction_"), expected)
    else:
        assert_agrees({"prediction": np.array(found)}, expected)


def test_the_module_needs_only_the_standard_library_and_reads_text(tmp_path):
    model, rows = fitted("poisson", "gam"), awkward_rows()[:20]
    model.export(tmp_path / "scoring.py")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    code = "import csv, scoring; print([*map(scoring.predict, csv.DictReader(open('rows.csv')))])"
    command = [sys.executable, "-S", "-X", "utf8", "-c", code]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    np.testing.assert_allclose(ast.literal_eval(printed.stdout), model.predict(rows), rtol=1e-9)


def test_json_is_strict_and_the_module_loads_it(tmp_path):
    model, rows = fitted("gamma"), awkward_rows()
    model.export(tmp_path / "model.json")
    fitted().export(tmp_path / "other.py")
    assert (
        json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)["format"] == 1
    )
    scorer = runpy.run_path(str(tmp_path / "other.py"))["load"](tmp_path / "model.json")
    np.testing.assert_allclose(
        [*map(scorer.predict, records(rows))], model.predict(rows), rtol=1e-9
    )


def quote_of(book):
    return {row[0]: row[1] for row in book["Quote"].iter_rows(values_only=True)}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_the_workbook_prices_a_typed_quote(case, tmp_path):
    model, rows, expected = case
    model.export(tmp_path / "model.xlsx")
    has_gaps = np.flatnonzero(rows.isna().any(axis=1))[:3].tolist()
    risky = np.flatnonzero(rows.town.str.contains("DROP|say|=", na=False))[:3].tolist()
    chosen = sorted({0, 1, 2, 5, 12, 16, *has_gaps, *risky})
    for number in chosen:
        book, row = openpyxl.load_workbook(tmp_path / "model.xlsx"), records(rows)[number]
        for label, cell in book["Quote"].iter_rows(5, max_col=2):
            if label.value is None:
                break
            cell.value = row[label.value]
            cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
        book.save(tmp_path / f"quote{number}.xlsx")
    command = ["soffice", f"-env:UserInstallation={tmp_path.as_uri()}/profile", "--headless"]
    command += ["--convert-to", "xlsx", "--outdir", "done", *(f"quote{k}.xlsx" for k in chosen)]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    for number in chosen:
        quote = quote_of(
            openpyxl.load_workbook(tmp_path / f"done/quote{number}.xlsx", data_only=True)
        )
        results = {
            k: v for k, v in quote.items() if str(k).startswith(("Prediction", "Probability"))
        }
        assert results
        for label, value in results.items():
            wanted = expected[label[0].lower() + label[1:].replace(" of ", "_")][number]
            assert value == ("#N/A" if np.isnan(wanted) else pytest.approx(wanted, rel=1e-9))


def test_the_workbook_has_the_base_rate_and_relativities_as_the_effects_do(tmp_path):
    model = fit(policies()[["town", "diesel", "claims", "years"]], terms=None)
    model.export(tmp_path / "model.xlsx")
    book = openpyxl.load_workbook(tmp_path / "model.xlsx")
    base = model.predict({"town": "Ayr", "diesel": False})[0]
    assert quote_of(book)["Base rate"] == pytest.approx(base)
    towns = {level.value: (level.data_type, ratio.value) for level, ratio in book["1 town"].rows}
    for level, ratio in model.effects("town").ratio.items():
        assert towns[level] == ("s", pytest.approx(ratio))


def test_a_model_of_a_dataframe_of_numbers_is_exported(tmp_path):
    rows = policies()
    model = dc.DCGroupLasso(n_shards=2).fit(rows[["age", "power"]], rows.y)
    model.export(tmp_path / "model.py")
    predict = runpy.run_path(str(tmp_path / "model.py"))["predict"]
    assert predict({"age": 30, "power": 80}) == pytest.approx(
        model.predict({"age": 30, "power": 80})[0]
    )


def test_what_cannot_be_written_is_refused_by_name(tmp_path):
    model, rows = fitted(), policies()
    with pytest.raises(InputError, match="fitted on an array"):
        dc.GroupLasso().fit(rows[["age"]].values, rows.y).export(tmp_path / "a.sql")
    with pytest.raises(InputError, match=r"End the export's name in \.sql"):
        model.export(tmp_path / "a.pmml")
    with pytest.raises(InputError, match="Did you mean 'postgresql'"):
        model.export(tmp_path / "a.sql", "postgres")
    with pytest.raises(InputError, match=r"apply to a \.sql file"):
        model.export(tmp_path / "a.py", table="quotes")
    zoned = fit(rows.assign(sold=rows.sold.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")))
    with pytest.raises(InputError, match=r"month\(sold\) is on the clock of Europe/Paris"):
        zoned.export(tmp_path / "a.sql", "sqlite")
    assert not list(tmp_path.iterdir())
    model.export(tmp_path / "a.sql")
    with pytest.raises(InputError, match="exists"):
        model.export(tmp_path / "a.sql")


def test_names_of_columns_and_tables_stay_names(tmp_path):
    name, table = 'a"b; */ --', 'my "table"'
    rows = policies(500)[["age", "y"]].rename(columns={"age": name, "y": "y */\n;"})
    model = dc.GroupLasso(alpha=0).fit(rows, "y */\n;")
    model.export(tmp_path / "model.sql", "sqlite", table)
    with sqlite3.connect(":memory:") as connection:
        connection.execute('CREATE TABLE "my ""table""" ("a""b; */ --")')
        connection.execute('INSERT INTO "my ""table""" VALUES (30)')
        ((_, found),) = connection.execute((tmp_path / "model.sql").read_text())
    assert found == pytest.approx(model.predict({name: 30})[0])


@pytest.mark.parametrize(
    "model",
    [
        dc.GroupLasso(terms=["factor(dose)", "increasing(bins(share, edges=[0.7, 0.9]))"]),
        dc.GAMRegressor(terms=["factor(dose)"]),
    ],
)
def test_single_precision_meets_its_levels_and_edges_as_a_double(model, rng, tmp_path):
    columns = {"dose": rng.choice([0.1, 1.1, 2.7], 900), "share": rng.integers(5, 11, 900) / 10}
    rows = pd.DataFrame(columns, dtype=np.float32)
    model.fit(rows, rows.dose + (rows.share > 0.65) + (rows.share > 0.85) + rng.normal(0, 0.1, 900))
    model.export(tmp_path / "model.py")
    predict = runpy.run_path(str(tmp_path / "model.py"))["predict"]
    found = [*map(predict, rows.to_dict("records"))]
    np.testing.assert_allclose(found, model.predict(rows), rtol=1e-9)
    model.export(tmp_path / "model.sql", "sqlite")
    with sqlite3.connect(":memory:") as connection:
        rows.to_sql("input", connection)
        found = pd.read_sql((tmp_path / "model.sql").read_text(), connection).prediction
    np.testing.assert_allclose(found, model.predict(rows), rtol=1e-9)


def test_duckdb_reads_a_file_and_dates_of_another_form_are_warned_of(tmp_path):
    rows = policies()[["sold", "y"]]
    written = rows.assign(sold=rows.sold.dt.strftime("%d/%m/%Y"))
    model = dc.GroupLasso(terms=["month(sold)"], alpha=0.001).fit(written, "y")
    rows.to_parquet(tmp_path / "it's.parquet")
    with pytest.warns(DataWarning, match="dates of 'sold' were text"):
        model.export(
            tmp_path / "model.sql", "duckdb", f"{tmp_path}/../{tmp_path.name}/it's.parquet"
        )
    found = pytest.importorskip("duckdb").sql((tmp_path / "model.sql").read_text()).df()
    np.testing.assert_allclose(found.prediction, model.predict(written), rtol=1e-9)
