"""Databases, Delta Lake and persisted tables give the model of the same rows in a dataframe."""

import logging
import sqlite3
import sys
import traceback
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dcglasso_dask as dc
from dcglasso_dask.errors import InputError, without_password
from dcglasso_dask.tables import databases, delta, snapshots
from dcglasso_dask.tables.delimited import TextPartition

pytestmark = pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.DataWarning")
KINDS = ["sqlite", "duckdb", "postgresql"]
TYPES = (
    "price DECIMAL(10, 2), visits INTEGER, zip TEXT, opened DATE, seen TIMESTAMP, member BOOLEAN, "
    '"Net Sales" DOUBLE PRECISION'
)
TERMS = ["month(opened)", "hour(seen)"]


def shop_rows(n_rows=1200):
    rng = np.random.default_rng(0)
    seen = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 8000, n_rows), "h")
    rows = pd.DataFrame(
        {
            "price": [Decimal(int(cents)) / 100 for cents in rng.integers(100, 9000, n_rows)],
            "visits": rng.poisson(3, n_rows),
            "zip": rng.choice(["007", "07", "7", "0150"], n_rows),
            "opened": seen.date,
            "seen": seen.to_pydatetime(),
            "member": rng.random(n_rows) < 0.3,
        },
        dtype=object,
    )
    sales = rows.price.astype(float) / 30 + rows.visits + 2 * (rows.zip == "07") + rows.member
    sales = sales.astype(float) + (seen.month > 9) + (seen.hour < 6) + rng.normal(size=n_rows)
    rows = rows.mask(rng.random(rows.shape) < 0.05, None)
    rows.loc[:199, "price"] = None  # The first batches do not show this column's type.
    return rows.assign(**{"Net Sales": sales})


@pytest.fixture(scope="module", params=KINDS)
def database(request, tmp_path_factory):
    """The URL of a database with the tables ``shops`` and ``notes``."""
    path, values = tmp_path_factory.mktemp("base") / "my shops.db", shop_rows().to_numpy().tolist()
    url, mark = f"{request.param}:///{path}", "?"
    if request.param == "postgresql":
        pytest.importorskip("adbc_driver_postgresql")
        url, mark = request.getfixturevalue("postgresql"), "%s"
        connection = pytest.importorskip("psycopg").connect(url)
    elif request.param == "duckdb":
        connection = pytest.importorskip("duckdb").connect(path)
    else:
        connection = sqlite3.connect(path)
        plain = (int, float, type(None))
        values = [[v if isinstance(v, plain) else str(v) for v in row] for row in values]
    with closing(connection):
        connection.execute(f"CREATE TABLE IF NOT EXISTS shops ({TYPES})")
        connection.execute("CREATE TABLE IF NOT EXISTS notes (note TEXT)")
        connection.execute("DELETE FROM shops")
        marks = ", ".join([f"({', '.join([mark] * 7)})"] * len(values))
        connection.execute(f"INSERT INTO shops VALUES {marks}", np.ravel(values).tolist())
        connection.commit()
    return url


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(databases, "_BATCH_VALUES", 700)
    monkeypatch.setattr(snapshots, "PARTITION_BYTES", 30_000)
    monkeypatch.setattr(delta, "PARTITION_BYTES", 10_000)


def fit(source):
    return dc.GroupLasso(alpha=0.01, terms=TERMS, missing="indicate", tol=1e-10).fit(
        source, "Net Sales"
    )


def assert_fits_as_the_dataframe(source, rows):
    found, expected = fit(source), fit(rows)
    assert found.selected_groups_ == expected.selected_groups_
    assert {"price", "visits", "zip", "month(opened)", "member"} <= {*found.selected_groups_}
    assert found.effects("zip").index.tolist() == expected.effects("zip").index.tolist()
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-7)
    # A database keeps its rows in an order of its own.
    predictions = np.asarray(expected.predict(source)), found.predict(rows)
    np.testing.assert_allclose(*map(np.sort, predictions), atol=1e-6)


@pytest.mark.parametrize("query", ["shops", "select * from shops; ", "SELECT * FROM shops -- all"])
def test_a_query_gives_the_model_of_the_dataframe(database, query, small_parts):
    rows = shop_rows()
    if database.startswith("sqlite"):  # It has no booleans.
        rows = rows.astype({"member": float})
    assert_fits_as_the_dataframe(dc.open_table(database, query=query), rows)


def test_a_query_runs_once_for_all_passes_and_commands(database, dcglasso, monkeypatch):
    queries = []
    kind, _ = databases.find_database(database)
    batches = kind.batches
    monkeypatch.setattr(kind, "batches", lambda *args: queries.append(args[1]) or batches(*args))
    query = 'SELECT visits, zip, "Net Sales" AS y FROM shops WHERE visits > 0'
    source = f"'{database}' --query '{query}'"
    dcglasso(f"fit {source} --target y --missing indicate --holdout 'visits > 4' --out model.zarr")
    assert queries.count(query) == 1
    dcglasso(f"predict model.zarr {source} --id zip --out predictions.csv")
    assert queries.count(query) == 2
    rows = shop_rows()
    assert len(pd.read_csv("predictions.csv")) == (rows.visits.astype(float) > 0).sum()
    assert dcglasso.json(f"score model.zarr {source} --by zip")["r2"] > 0.4
    assert queries.count(query) == 3
    # The model does not apply its query to other sources.
    assert len(dc.load_model("model.zarr").predict(rows)) == len(rows)


def test_mistakes_get_the_databases_message(database):
    with pytest.raises(InputError, match=r"(?is)(no such column|not found|not exist)") as caught:
        dc.open_table(database, query="SELECT prise FROM shops")
    assert "prise" in str(caught.value)
    with pytest.raises(InputError, match="the tables 'notes', 'shops'"):
        dc.open_table(database)
    with pytest.raises(InputError, match="no rows"):
        fit(dc.open_table(database, query="SELECT * FROM shops WHERE visits < 0"))
    with pytest.raises(InputError, match="delimiter"):
        dc.open_table(database, query="shops", delimiter=";")


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM shops",
        "DELETE FROM shops RETURNING *",
        "SELECT 1 AS a; DELETE FROM shops",
        "COMMIT; DELETE FROM shops; COMMIT",
        "SELECT 1) TO STDOUT; COMMIT; DELETE FROM shops; COMMIT; COPY (SELECT 1",
        "COPY shops TO 'written.csv'",
        "VACUUM INTO 'written.db'",
    ],
)
def test_a_query_cannot_write(database, query, dcglasso):
    with pytest.raises(InputError):
        dc.open_table(database, query=query)
    assert fit(dc.open_table(database, query="shops")).result_.attrs["n_rows"] == 1200
    assert not list(Path().iterdir())


def test_a_file_is_known_by_its_contents_and_is_never_made_or_replaced(dcglasso, rows):
    with closing(sqlite3.connect("rows.csv")) as connection:
        rows.to_sql("my rows", connection, index=False)
    expected = dc.GroupLasso().fit(rows, "y")
    for source in "rows.csv", "sqlite:///rows.csv", f"sqlite://{Path('rows.csv').resolve()}":
        np.testing.assert_allclose(dc.GroupLasso().fit(source, "y").coef_, expected.coef_)
    assert "no such file" in dcglasso.refuses("fit sqlite:///absent.db --target y")
    assert not Path("absent.db").exists()
    expected.save("model.zarr")
    assert dcglasso.refuses("predict model.zarr sqlite:///rows.csv --out rows.csv --overwrite")
    rows.to_parquet("rows.parquet")
    assert "query" in dcglasso.refuses("fit rows.parquet --query rows --target y")


@pytest.mark.parametrize(
    ("module", "source", "extra"),
    [
        ("duckdb", "rows.duckdb", "duckdb"),
        ("adbc_driver_postgresql.dbapi", "postgresql://127.0.0.1:1/none", "postgresql"),
        ("deltalake", "lake", "delta"),
    ],
)
def test_a_missing_driver_is_named(module, source, extra, dcglasso, monkeypatch):
    Path("lake/_delta_log").mkdir(parents=True)
    Path("rows.duckdb").touch()
    monkeypatch.setitem(sys.modules, module, None)
    assert f"[{extra}]" in dcglasso.refuses(f"fit {source} --target y")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("postgresql://me:pw@host/db", "postgresql://me:***@host/db"),
        ("at postgresql://me:p@s/s@host:5/db.", "at postgresql://me:***@host:5/db."),
        ("postgresql://me:a b?c@host", "postgresql://me:***@host"),
        (
            "postgres://host/db?user=me@x&password=pw&a=b",
            "postgres://host/db?user=me@x&password=***&a=b",
        ),
        ("https://host:8080/a@b.csv", "https://host:8080/a@b.csv"),
        ("file://C:/me@home/a.csv", "file://C:/me@home/a.csv"),
    ],
)
def test_a_password_is_starred(text, shown):
    assert without_password(text) == shown == str(InputError(text))


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
def test_a_password_reaches_no_file_output_log_or_error(database, dcglasso, caplog):
    password = "hunter2/s3cret@x"
    with pytest.importorskip("psycopg").connect(database) as connection:
        connection.execute(f"CREATE ROLE analyst LOGIN PASSWORD '{password}'")
        connection.execute("GRANT SELECT ON shops TO analyst")
    url = database.replace("tester", f"analyst:{quote(password, safe='')}")
    query = 'SELECT visits, zip, "Net Sales" AS y FROM shops'
    data = f"'{url}' --query '{query}' --target y --missing indicate"
    caplog.set_level(logging.DEBUG)
    Path("in").mkdir()
    lines = [
        f"describe {data} --out in/pipeline.toml",
        f"run in/pipeline.toml --data '{url}' --out run",
        f"ingest {data} --out design.zarr",
        f"fit {data} --out model.zarr --checkpoint checkpoint",
        f"fit {data} --json",
        f"score model.zarr '{url}' --query '{query}' --out validation.html",
    ]
    said = [dcglasso(line).output for line in lines]
    said.append(repr(dc.open_table(url, query="shops")))
    unescaped = database.replace("tester", f"analyst:{password}")
    for wrong in f"{url}x", url.replace("%2F", "%zz"), url.replace("%2F", "0"), unescaped:
        with pytest.raises(InputError) as caught:
            dc.open_table(wrong, query="shops")
        said += traceback.format_exception(caught.value)
    said.append(dcglasso.refuses(f"fit {data} --drop absent"))
    said += [path.read_text("latin-1") for path in Path().rglob("*") if path.is_file()]
    assert "analyst:***@" in Path("run/resolved.toml").read_text()
    assert not [text for text in [*said, caplog.text] if "hunter2" in text or "s3cret" in text]


def as_arrow(rows):
    types = pa.decimal128(10, 2), pa.int32(), pa.string(), pa.date32(), pa.timestamp("us")
    schema = pa.schema(zip(rows, [*types, pa.bool_(), pa.float64()], strict=True))
    return pa.Table.from_pandas(rows, schema, preserve_index=False)


@pytest.mark.parametrize("partition_by", [None, ["zip"]])
def test_delta_lake_gives_its_current_version(partition_by, tmp_path, small_parts):
    deltalake = pytest.importorskip("deltalake")
    rows, lake = shop_rows(), tmp_path / "the lake"
    options = {"partition_by": partition_by}
    options["writer_properties"] = deltalake.WriterProperties(max_row_group_size=100)
    deltalake.write_deltalake(lake, as_arrow(rows[:50].assign(visits=99)), **options)
    first = as_arrow(rows[:700]).drop_columns("member")
    deltalake.write_deltalake(lake, first, mode="overwrite", schema_mode="overwrite", **options)
    later = as_arrow(rows[700:])
    deltalake.write_deltalake(lake, later, mode="append", schema_mode="merge", **options)
    deltalake.DeltaTable(lake).delete("visits = 7")
    rows.loc[:699, "member"] = None
    rows = rows[rows.visits != 7]
    found, expected = fit(lake), fit(rows)
    assert found.result_.attrs["n_rows"] == len(rows)
    np.testing.assert_allclose(found.predict(rows), expected.predict(rows), atol=1e-6)


def test_delta_lake_with_features_that_only_its_engine_reads(tmp_path, client):
    deltalake = pytest.importorskip("deltalake")
    for name, configuration in (
        ("plain", None),
        ("vectors", {"delta.enableDeletionVectors": "true"}),
    ):
        table = as_arrow(shop_rows())
        deltalake.write_deltalake(tmp_path / name, table, configuration=configuration)
        assert_fits_as_the_dataframe(tmp_path / name, shop_rows())


def test_a_persisted_file_is_parsed_once_for_any_terms(tmp_path, small_blocks, monkeypatch):
    rows = shop_rows(150).assign(grade=np.resize(["1.50", "2.0", "2"], 150))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    models = [
        dc.GroupLasso(alpha=0.01, terms=[*TERMS, *more], missing="indicate")
        for more in ([], ["factor(grade)", "spline(visits, df=3)"])
    ]
    expected = [model.fit(tmp_path / "rows.csv", "Net Sales").result_.coef for model in models]
    table = dc.open_table(tmp_path / "rows.csv").persist()
    monkeypatch.delattr(TextPartition, "read")
    (tmp_path / "rows.csv").unlink()
    for model, coef in zip(models, expected, strict=True):
        found = model.fit(table, "Net Sales").result_.coef
        assert found.feature.values.tolist() == coef.feature.values.tolist()
        np.testing.assert_allclose(found, coef, atol=1e-9)
    folder, lazy = Path(table.source.folder), model.predict(table)
    del table
    assert np.isfinite(lazy.compute()).all()
    assert list(folder.iterdir())
