"""Nothing is misread in silence."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dcglasso_dask import GroupLasso
from dcglasso_dask.errors import DataWarning, InputError
from dcglasso_dask.tables import open_table
from dcglasso_dask.terms import encode
from tests.oracles import expanded


def features(source, trained):
    return np.asarray(expanded(encode(open_table(source), trained.encoding, training=False).rows))


def test_a_stray_word_a_million_rows_in_is_located(write, design):
    path = write("x,price\n" + "1.5,2\n" * 1_000_000 + "oops,2\n1,2\n", "big.csv")
    with pytest.raises(InputError, match=r"'x' holds 'oops' at line 1000002 of .*big\.csv"):
        design(path)


def test_line_numbers_count_titles_blank_rows_and_line_breaks(write, design, small_blocks):
    path = write("Title\r\nx,cut,price\r\n" + '1,"a\r\nb",2\r\n\r\n' * 50 + "#DIV/0!,a,2\r\n")
    with pytest.raises(InputError, match="line 153 of"):
        design(path)


@pytest.mark.parametrize("column", ["carat", "price"])
def test_a_stray_word_in_a_dataframe(column, gems, design):
    gems[column] = gems[column].astype(object)
    gems.loc[41, column] = "tbc"
    with pytest.raises(InputError, match=f"'{column}' holds 'tbc' at index 41"):
        design(gems)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"S{i}" for i in range(60)], "looks like an id.* --drop odd"),
        (pd.date_range("2024-01-01", periods=60), "dates.* --drop odd"),
        (pd.period_range("2024-01", periods=60, freq="M"), "dates"),
        (["2024-01-31", "2024-02-29"] * 30, "dates"),
        (["31/01/2024 10:00", "1/2/24"] * 30, "dates"),
        (["5 Jan 2024", "March 3, 2024"] * 30, "dates"),
        ([f"{i % 12} kg" for i in range(59)] + ["3 lb"], "several units"),
        ([f"${i % 12}.50" for i in range(59)] + ["free"], "currency"),
        (["0,5", "1,5"] * 30, "--decimal"),
        (["unknown"] * 40 + [str(i) for i in range(20)], "'unknown'.* --na-value"),
        ([1.0] * 59 + [np.inf], "index 59 .* finite"),
        ([[1, 2]] * 60, "neither numbers nor text"),
    ],
)
def test_a_column_that_is_no_feature_is_refused(values, message, gems, design):
    with pytest.raises(InputError, match=message):
        design(gems.assign(odd=values))
    design(gems.assign(odd=values), drop=["odd"]).assert_equals(design(gems))


def test_factor_overrides_a_refusal(gems, design):
    found = design(gems.assign(rooms=["1", "2", "3+"] * 20), terms=["factor(rooms)"])
    assert found.encoding.feature_names[-3:] == ["rooms=1", "rooms=2", "rooms=3+"]


def test_levels_are_counted_in_partitions_that_hold_only_digits(write, design, small_blocks):
    found = design(write("size,price\n" + "0,1\n" * 100 + "S,1\nM,1\n" * 100))
    assert found.X.sum(axis=0).tolist() == [100, 100, 100]


def test_classes(gems, write, design, small_blocks):
    found = design(gems.assign(price=["yes", "no"] * 30))
    assert (found.encoding.classes, found.y.dtype, found.y[0]) == (["no", "yes"], np.uint8, 1)
    found = design(write(gems.assign(price=["TRUE", "false"] * 30).to_csv()))
    assert (found.encoding.classes, found.y[0]) == ([False, True], 1)
    found = design(write(gems.assign(price=["yes"] + ["no"] * 58 + ["maybe"]).to_csv()))
    assert (found.encoding.classes, found.y[0], found.y[-1]) == (["maybe", "no", "yes"], 2, 0)


@pytest.fixture
def holed(gems):
    gems.loc[[3, 4], "carat"] = np.nan
    gems.loc[[4, 50], "cut"] = None
    gems.loc[9, "price"] = np.nan
    return gems


def test_missing_values_are_counted_by_column(holed, write, design, small_blocks):
    counts = r"2 in 'carat', 2 in 'cut', 1 in 'price'. The first is at line 5 .* --missing drop"
    with pytest.raises(InputError, match=counts):
        design(write(holed.to_csv(na_rep="NA")))


def test_dropping_equals_the_table_without_those_rows(holed, write, design, small_blocks):
    holed.loc[3, "color"] = "only here"
    for source in (holed, write(holed.to_csv())):
        with pytest.warns(DataWarning, match="4 of 60 rows were dropped"):
            found = design(source, missing="drop", terms=["spline(carat)"])
        found.assert_equals(design(holed.dropna(), terms=["spline(carat)"]))
        assert np.flatnonzero(~found.kept).tolist() == [3, 4, 9, 50]
        assert found.encoding.describe().rows_dropped == 4


def test_imputing_fills_predictors_but_not_the_target(holed, design):
    with pytest.warns(DataWarning, match="1 of 60 rows.* imputed: 2 in 'carat', 2 in 'cut'"):
        found = design(holed, missing="impute")
    rest = holed.drop(index=9)
    expected = design(rest.fillna({"carat": rest["carat"].mean(), "cut": "Ideal"}))
    np.testing.assert_allclose(found.X, expected.X)
    assert found.encoding.describe().cells_imputed == {"carat": 2, "cut": 2}


def test_no_row_is_dropped_at_prediction(holed, design):
    complete = holed.dropna().drop(columns="carat")
    with pytest.raises(InputError, match="2 in 'cut'"):
        features(holed, design(complete))
    with pytest.warns(DataWarning, match="2 of 60 rows get no prediction"):
        predicted = GroupLasso(missing="drop").fit(complete, "price").predict(holed)
    assert np.flatnonzero(np.isnan(predicted)).tolist() == [4, 50]


def test_na_values_replace_the_defaults(write, design):
    path = write("country,x,price\nNA,1,1\nZA,-999,2\nZA,3,3\n")
    with pytest.warns(DataWarning, match="1 in 'x'"):
        found = design(path, missing="drop", options={"na_values": ["-999"]})
    assert found.encoding.feature_names == ["country=NA", "country=ZA", "x"]


def test_unseen_levels_warn_once(gems, write, design, small_blocks):
    trained = design(gems, terms=["factor(cut, max_levels=2)", "cut:color"], drop=["carat"])
    path = write(gems.assign(cut="New", color="Z").to_csv())
    with pytest.warns(DataWarning, match="'New' in 'cut'; 'Z' in 'color'") as caught:
        X = features(path, trained)
    assert len(caught) == 1
    assert [trained.encoding.feature_names[j] for j in X.any(axis=0).nonzero()[0]] == [
        "cut=(other)"
    ]


@pytest.mark.filterwarnings("error")
def test_prediction_matches_columns_by_name_and_rows_stand_alone(gems, write, design):
    trained = design(gems, terms=["spline(carat):cut", "poly(carat)"])
    new = gems[["color", "cut", "carat"]].rename(columns=str.upper).assign(note="x")
    np.testing.assert_array_equal(features(new, trained), trained.X)
    np.testing.assert_array_equal(features(write(new[5:6].to_csv()), trained), trained.X[5:6])
    assert features(write(new[:0].to_csv(index=False)), trained).shape == trained.X[:0].shape
    with pytest.raises(InputError, match=r"needs the column 'color'.* Did you mean 'colour'"):
        features(gems.rename(columns={"color": "colour"}), trained)
    with pytest.raises(InputError, match="'heavy' at line 2"):
        features(write(new.assign(CARAT="heavy").to_csv()), trained)


@pytest.mark.parametrize(
    "spec",
    [{"target": "carrat"}, {"drop": ["carrat"]}, {"terms": ["cut:carrat"]}, {"weight": "carrat"}],
)
def test_a_mistyped_column_gets_a_suggestion(spec, gems, design):
    with pytest.raises(InputError, match="Did you mean 'carat'"):
        design(gems, **spec)


def test_weight_and_offset(gems, design):
    found = design(gems.assign(w=2, o=0.5), weight="w", offset="o")
    found.assert_equals(design(gems))
    assert (set(found.weight), set(found.offset), found.kept) == ({2}, {0.5}, None)
    new = encode(open_table(gems.assign(o=3)), found.encoding, training=False).rows
    assert (new.y, new.weight, set(new.offset)) == (None, None, {3})
    with pytest.raises(InputError, match="cannot be negative"):
        design(gems.assign(w=-1), weight="w")


@pytest.mark.parametrize("source", ["pandas", "dask", "parquet"])
def test_whole_numbers_stored_as_text_are_levels(source, gems, design, tmp_path, write):
    gems["zone"] = np.resize(["1", "2", "07"], 60)
    gems.to_parquet(tmp_path / "gems.parquet")
    sources = {"pandas": gems, "dask": dd.from_pandas(gems, 3), "parquet": tmp_path}
    found = design(sources[source])
    assert found.encoding.groups["zone"] == [7, 8, 9]
    assert set(found.encoding.feature_names[7:]) == {"zone=1", "zone=2", "zone=07"}
    np.testing.assert_array_equal(features(write(gems.to_csv()), found), found.X)


def test_other_numbers_stored_as_text_stay_numbers(gems, design):
    gems["carat"] = np.where(gems.index < 30, 1.0, gems.carat)  # One partition's are all whole.
    gems["count"] = np.resize([1, 2, 3], 60)
    design(dd.from_pandas(gems.astype({"carat": str, "price": str}), 2)).assert_equals(design(gems))
    mixed = gems.astype({"count": object})
    mixed.loc[0, "count"] = "1"
    design(mixed).assert_equals(design(gems))


def test_quantities_stored_as_text_are_not_made_dummies(gems, design):
    gems["grams"] = [str(100 + i) for i in range(60)]
    with pytest.raises(InputError, match=r"'grams' looks like an id.* stored as text"):
        design(gems)
    assert "grams:poly[2]" in design(gems, terms=["poly(grams)"]).encoding.feature_names


def test_levels_of_a_file_that_are_equal_as_numbers_are_pointed_out(gems, design, write):
    gems["version"] = np.resize(["3.1", "3.9", "3.10"], 60)
    with pytest.warns(DataWarning, match=r"'3.1', '3.10' .* different levels of 'version'"):
        found = design(write(gems.to_csv(index=False)), terms=["factor(version)"])
    assert found.encoding.feature_names[-3:] == ["version=3.1", "version=3.9", "version=3.10"]


def test_true_and_false_stand_for_a_column_trained_as_0_and_1(gems, design, write):
    gems["boxed"] = np.resize([0, 1], 60)
    trained, flags = design(gems), gems.astype({"boxed": bool})
    for source in flags, write(flags.to_csv()):
        np.testing.assert_array_equal(features(source, trained), trained.X)
