"""Times mean the moment that was meant, and Arrow's types read as pandas shows them."""

import datetime as dt
import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sparse
from numpy.testing import assert_allclose

from dcglasso_dask import CoxGroupLasso, GroupLasso, load_model, open_table
from dcglasso_dask.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::dcglasso_dask.errors.DataWarning")


def with_y(values):
    return pd.DataFrame({"d": values, "y": np.sin(np.arange(len(values)))})


def levels(source, term="factor(d)", **options):
    model = GroupLasso(alpha=1e9, terms=[term]).fit(open_table(source, **options), "y")
    return [name.partition("=")[2] for name in model.result_.feature.values]


@pytest.fixture
def hourly():
    moments = pd.Series(pd.date_range("2024-03-25", periods=240, freq="h", tz="Europe/Berlin"))
    return pd.DataFrame({"d": moments, "y": moments.dt.hour + 0.5})


@pytest.mark.parametrize("form", ["typed", "offsets", "Z", "local", "dask"])
def test_new_rows_are_moved_to_the_zone_of_training(form, hourly, tmp_path):
    GroupLasso(alpha=0, terms=["hour(d)"]).fit(hourly, "y").save(tmp_path / "m")
    tokyo = hourly.d.dt.tz_convert("Asia/Tokyo")
    forms = {
        "offsets": tokyo.map(str),
        "Z": tokyo.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "local": hourly.d.dt.tz_localize(None),
    }
    new = pd.DataFrame({"d": forms.get(form, tokyo)})
    found = load_model(tmp_path / "m").predict(dd.from_pandas(new, 2) if form == "dask" else new)
    assert_allclose(found, hourly.y, atol=1e-6)


def test_an_offset_that_training_did_not_have_is_told(hourly):
    model = GroupLasso(alpha=0, terms=["hour(d)"]).fit(hourly.assign(d=hourly.d.map(str)), "y")
    assert model.predict({"d": "2024-08-01 09:00+0200"}) == pytest.approx(9.5)
    with pytest.warns(DataWarning, match=r"'d' has times in 'UTC', but .* '\+01:00', '\+02:00'"):
        model.predict({"d": "2024-08-01T07:00:00Z"})


def test_a_century_or_a_years_place_that_is_open_is_told():
    days = pd.date_range("2021-01-01", "2023-12-31", freq="5D")
    assert levels(with_y(days.strftime("%d.%m.%y")), "year(d)") == ["2021", "2022", "2023"]
    year_first = with_y(days.strftime("%y-%m-%d"))
    with pytest.warns(DataWarning, match="may have it first.* %y-%m-%d"):
        levels(year_first, "weekday(d)")
    assert levels(year_first, "year(d)", date_format="%y-%m-%d") == ["2021", "2022", "2023"]
    born = with_y(["13 Mar 55", "14 Apr 91"] * 5)
    with pytest.warns(DataWarning, match="55 was read as 2055"):
        levels(born, "year(d)")
    assert levels(born, "month(d)") == ["3", "4"]


@pytest.mark.parametrize(
    ("date_format", "texts", "has", "lacks"),
    [
        ("%d %b", ["29 Feb", "01 Mar"], {"month": ["2", "3"]}, ["year", "weekday"]),
        ("%Y/%m", ["2024/02", "2025/02"], {"year": ["2024", "2025"]}, ["weekday", "hour"]),
        ("%H.%M", ["09.30", "17.00"], {"hour": ["9", "17"]}, ["month"]),
        (
            "%a %b %d %H:%M:%S %Z %Y",
            ["Mon Jan 01 23:30:00 CET 2024", "Tue Jul 02 00:30:00 CEST 2024"],
            {"hour": ["0", "23"], "weekday": ["Monday", "Tuesday"]},
            [],
        ),
    ],
)
def test_a_format_gives_just_the_fields_that_it_has(date_format, texts, has, lacks):
    rows = with_y(texts * 5)
    for field, expected in has.items():
        assert levels(rows, f"{field}(d)", date_format=date_format) == expected
    for field in lacks:
        with pytest.raises(InputError, match=f"has no {field}"):
            levels(rows, f"{field}(d)", date_format=date_format)


def test_datetimes_with_and_without_zones_count_as_written():
    zone = dt.timezone(dt.timedelta(hours=-8))
    times = [dt.datetime(2024, 1, 1, 6, tzinfo=zone), dt.datetime(2024, 1, 1, 7), None]
    assert levels(with_y(pd.Series(times * 5, dtype=object)).dropna(), "hour(d)") == ["6", "7"]


def test_old_timestamps_of_parquet_keep_their_year(tmp_path):
    table = pa.Table.from_pandas(with_y(np.array(["1500-01-01", "2500-01-01"] * 5, "M8[us]")))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(table, tmp_path / "t.parquet", **options)
    assert levels(tmp_path / "t.parquet", "year(d)") == ["1500", "2500"]


@pytest.mark.parametrize(
    ("values", "term", "expected"),
    [
        (pd.period_range("2023Q4", periods=2, freq="Q"), "month(d)", ["1", "10"]),
        (pd.interval_range(0, 2), "factor(d)", ["(0, 1]", "(1, 2]"]),
        ([b"left", b"\xff\x00"], "factor(d)", ["ff00", "left"]),
        ([uuid.UUID(int=2**127)] * 2, "factor(d)", [str(uuid.UUID(int=2**127))]),
    ],
    ids=["periods", "intervals", "bytes", "uuids"],
)
def test_a_type_reads_alike_from_a_dataframe_and_from_parquet(values, term, expected, tmp_path):
    rows = with_y(pd.Series(values).repeat(5).array)
    assert levels(rows, term) == expected
    if isinstance(values[0], uuid.UUID):
        rows["d"] = [value.bytes for value in rows.d]
    rows.to_parquet(tmp_path / "t.parquet")
    assert levels(tmp_path / "t.parquet", term) == expected


def test_row_groups_may_have_categories_of_their_own(tmp_path):
    parts = [with_y(pd.Categorical([f"{k}-{j}" for j in range(100)] * 3)) for k in "ab"]
    tables = [*map(pa.Table.from_pandas, parts)]
    with pq.ParquetWriter(tmp_path / "t.parquet", tables[0].schema) as writer:
        for table in tables:
            writer.write_table(table)
    assert levels(tmp_path / "t.parquet") == levels(pd.concat(parts))


@pytest.mark.parametrize("fill", [0, 1])
def test_an_array_of_the_package_sparse(fill, rng):
    X = rng.integers(3, size=(50, 3)).astype(float)
    model = GroupLasso(alpha=0).fit(sparse.GCXS.from_numpy(X, fill_value=fill), X @ [1, 2, 3])
    assert_allclose(model.coef_, [1, 2, 3])


@pytest.mark.parametrize(
    "term", ["bins(d, edges=[0.3, 0.7])", "increasing(bins(d, edges=[0.3, 0.7]))"]
)
def test_a_value_on_an_edge_is_above_it_however_it_was_rounded(term):
    exact = np.array([0.1, 0.3, 0.7] * 10)
    forms = [exact, exact.astype("f4"), exact.astype("f2"), np.nextafter(exact, 0)]
    for trained in forms[:2]:
        rows = pd.DataFrame({"d": trained, "y": [0, 1, 5] * 10})
        model = GroupLasso(alpha=0, terms=[term]).fit(rows, "y")
        assert model.effects("d").rows.tolist() == [10, 10, 10]
        for new in forms:
            assert_allclose(model.predict(pd.DataFrame({"d": new})), rows.y, atol=1e-6)


@pytest.fixture
def patients(rng):
    rows = pd.DataFrame({"x": rng.normal(size=200), "t": rng.exponential(size=200)})
    return rows.assign(status=rng.integers(2, size=200))


def hazard(X, y=("t", "status")):
    return CoxGroupLasso(alpha=0).fit(X, list(y) if isinstance(y, tuple) else y).coef_


@pytest.mark.parametrize(
    "words", [("N", "Y"), ("Alive", "DEAD"), ("0:DiseaseFree", "1:Recurred"), ("censored", "event")]
)
def test_events_may_be_words(words, patients, write):
    spelt, expected = patients.assign(status=np.take(words, patients.status)), hazard(patients)
    assert_allclose(hazard(write(spelt.to_csv(index=False))), expected)
    for y in spelt[["t", "status"]], spelt[["t", "status"]].to_numpy():
        assert_allclose(hazard(spelt[["x"]], y), expected)


def test_an_event_that_is_ambiguous_is_named_by_the_user(patients, dcglasso):
    expected = hazard(patients)
    for name, words in ("status", ["open", "shut"]), ("censored", ["Yes", "No"]), ("code", [1, 2]):
        spelt = patients[["x", "t"]].assign(**{name: np.take(words, patients.status)})
        with pytest.raises(InputError, match="event-value"):
            hazard(spelt, ("t", name))
        assert_allclose(hazard(open_table(spelt, event_value=words[1]), ("t", name)), expected)
    spelt.to_csv("p.csv", index=False)
    command = "fit p.csv --target t --event code --method exact --alpha 0 --event-value"
    assert "no label '3'" in dcglasso.refuses(f"{command} 3")
    assert dcglasso.json(f"{command} 2 --out m.zarr")["coef"]["x"] == pytest.approx(expected[0])
    assert dcglasso.json("score m.zarr p.csv")["n_rows"] == 200


def test_grades_are_levels_and_mixed_units_are_refused(write):
    for grades in ["0", "1", "2", "3+"], ["1", "2a", "2b", "3"]:
        assert levels(write(with_y(grades * 9).to_csv(index=False)), "d") == grades
    seats = [f"{row}{letter}" for row in range(1, 9) for letter in "ABCD"]
    assert levels(with_y(seats * 3), "d") == seats
    distances = [f"{k} {unit}" for k in range(12) for unit in ("km", "miles")]
    with pytest.raises(InputError, match=r"several units \('km', 'miles'\)"):
        levels(with_y(distances * 3), "d")
    with pytest.raises(InputError, match="holds '1O' at"):
        levels(with_y(["9", "10"] * 20 + ["1O"]), "d")


@pytest.mark.parametrize("term", ["d", "log(d)"])
def test_a_refusal_quotes_the_damaged_cell(term):
    with pytest.raises(InputError, match="holds 'about a ton' at index 30"):
        levels(with_y([f"{k + 1} kg" for k in range(30)] + ["about a ton"]), term)


@pytest.mark.parametrize(
    ("marker", "usual"),
    [(-200, np.linspace(2, 1500, 90)), (999.9, np.linspace(-5, 40, 90)), (99, np.arange(90) % 5)],
)
@pytest.mark.parametrize("column", ["d", "y"])
def test_a_marker_of_missing_values_is_told(column, marker, usual, write, small_blocks):
    rows = with_y(np.cos(np.arange(94))).assign(**{column: [*usual, *[marker] * 4]})
    told = f"'{column}' holds {marker} in 4 rows.* --na-value {marker}"
    for fitted in (write(rows.to_csv(index=False)), "y"), (rows[["d"]], rows.y):
        with pytest.warns(DataWarning, match=told):
            GroupLasso(alpha=0).fit(*fitted)


def test_zeros_rare_outliers_and_wide_doses_are_no_markers(rng):
    incomes = np.where(np.arange(200) % 4, rng.uniform(2e4, 3e4, 200), 0)
    for values in incomes, [*rng.normal(size=199), 1e4], [1, 2, 100] * 9, np.arange(200) % 20 - 1:
        GroupLasso(alpha=0).fit(with_y(values), "y")
