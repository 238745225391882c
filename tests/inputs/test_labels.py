"""A label has one identity: as a level, class, stratum, unit or fold, by column or by value."""

import datetime as dt
import uuid

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import CoxGroupLasso, GroupLasso, LogisticGroupLasso, open_table
from dcglasso_dask.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*equal as numbers")
APART = [("2.5", "2.50"), ("007", "7"), ("1E3", "1000"), ("Nan", "NAN")]
ALIKE = [("north ", "north"), ("Cafe\u0301", "Café"), ("TRUE", "true")]


def labelled(rng, pair):
    """Labels of which the first two are the pair, and outcomes that differ by label."""
    place = np.arange(300) % 3
    rows = pd.DataFrame({"x": rng.normal(size=300), "label": np.array([*pair, "9"])[place]})
    return rows.assign(t=rng.exponential(10.0**place), e=1)


def count_by_role(source, label):
    """``label`` is the column's name, or its values."""
    numbers = open_table(source, use="x")
    cox = CoxGroupLasso(alpha=0).fit(numbers, ["t", "e"], strata=label)
    folded = GroupLasso(alpha="cv", n_alphas=3).fit(numbers, "t", fold=label)
    return {
        "classes": len(LogisticGroupLasso(alpha=1).fit(numbers, label).classes_),
        "strata": cox.result_.sizes["stratum"],
        "folds": folded.result_.sizes["fold"],
        "units": folded.infer(source, unit=label).n_units,
        "levels": len(GroupLasso(terms=["factor(label)"]).fit(source, "t").coef_) - 2,
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("route", ["column", "vector", "csv"])
@pytest.mark.parametrize("pair", APART + ALIKE, ids="/".join)
def test_every_role_tells_the_same_labels_apart(pair, route, rng, write):
    rows = labelled(rng, pair)
    rows["label"] = rows.label.replace("9", "Tak") if pair[0][0].isalpha() else rows.label
    source = write(rows.to_csv(index=False)) if route == "csv" else rows
    found = count_by_role(source, rows.label.to_numpy() if route == "vector" else "label")
    assert found == dict.fromkeys(found, 3 if pair in APART else 2)


def test_classes_by_name_and_by_value_are_the_same(rng):
    rows = pd.DataFrame({"x": rng.normal(size=200), "y": rng.choice([" 01", "1 "], 200)})
    for fitted in (rows, "y"), (rows[["x"]], rows.y):
        model = LogisticGroupLasso(alpha=0).fit(*fitted)
        assert [label.strip() for label in model.classes_] == ["01", "1"]
        assert model.score(rows, "y") == model.score(rows[["x"]], rows.y) > 0.4


def test_numbers_stored_as_text_are_still_a_regressions_target(rng):
    rows = pd.DataFrame({"x": rng.normal(size=90), "y": ["1.5", "1.50", "3"] * 30})
    assert GroupLasso(alpha=1e3).fit(rows, "y").intercept_ == pytest.approx(2)


@pytest.mark.filterwarnings("error::dcglasso_dask.errors.DataWarning")
def test_a_model_knows_its_numeric_labels_from_another_source(rng, write):
    rows = pd.DataFrame({"dose": rng.choice([0.5, 1.0, 2.25], 200), "t": rng.exponential(size=200)})
    rows = rows.assign(e=1, ward=rng.choice([1.5, 2.0], 200))
    path = write(rows.to_csv(index=False, float_format="%.4f"))
    for trained, new in (rows, path), (path, rows):
        model = CoxGroupLasso(alpha=0, terms=["factor(dose)"])
        model.fit(trained, ["t", "e"], strata="ward")
        assert model.result_.feature.values.tolist() == ["dose=0.5", "dose=1", "dose=2.25"]
        assert_allclose(model.predict_survival(new, 1), model.predict_survival(trained, 1))


def test_text_that_is_equal_to_a_known_label_only_as_a_number_is_new(rng):
    rows = labelled(rng, ["1.1", "1"]).assign(site=lambda rows: rows.label)
    model = CoxGroupLasso(alpha=0, terms=["factor(label)"]).fit(rows, ["t", "e"], strata="site")
    with pytest.warns(DataWarning, match="not seen in training: '01', '1.10'"):
        model.predict(pd.DataFrame({"x": 0, "label": ["1.10", "01"]}))
    with pytest.raises(InputError, match="stratum that the model was not fitted on"):
        model.predict_survival(rows[:1], 1, strata=["01"])


@pytest.mark.parametrize(
    "labels",
    [
        [uuid.UUID(int=2**100 + k) for k in range(2)],
        [dt.date(2024, 1, 1), dt.date(2024, 7, 1)],
        np.float32([0.1, 0.7]),
        [True, False],
    ],
    ids=["uuid", "date", "float32", "boolean"],
)
def test_strata_of_any_type_agree_in_a_column_a_vector_and_a_file(labels, rng, write):
    rows = pd.DataFrame({"x": rng.normal(size=100), "t": rng.exponential(size=100), "e": 1})
    rows["site"] = np.tile(labels, 50)
    model = CoxGroupLasso(alpha=0).fit(rows, ["t", "e"], strata="site")
    expected = model.predict_survival(rows, 1)
    assert_allclose(model.predict_survival(rows[["x"]], 1, strata=rows.site), expected)
    assert_allclose(model.predict_survival(write(rows.to_csv(index=False)), 1), expected)


def test_a_name_that_a_term_takes_serves_everywhere(rows):
    name = "Body  mass\n(kg) "
    model = GroupLasso(terms=[f"poly(`{name}`, 2)"], group_weights={name: 0}, positive=["B"])
    model.fit(rows.rename(columns={"a": name}), "y")
    assert model.result_.group_weight.values.tolist() == [0, 1]
    for spelt in name, name.lower(), f"`{name}`":
        assert model.effects(spelt).equals(model.effects("Body mass (kg)"))
    assert model.effects(f"{name}:B").index.nlevels == 2
    model.plot_effect(name)
    model.plot_coefficients(groups=[name])


def test_predicted_classes_are_spelt_as_in_y(rng):
    X = rng.normal(size=(200, 2))
    y = np.array([" z", "a", "m "])[rng.integers(3, size=200)]
    model = LogisticGroupLasso(alpha=0.01).fit(X, y)
    assert model.classes_.tolist() == np.unique(y).tolist()
    assert set(model.predict(X)) <= set(y)


@pytest.mark.parametrize("pair", [("01", "02"), ("1.50", "3.00"), ("+1", "-1")])
def test_a_file_its_source_and_what_pandas_reads_of_it_have_the_same_labels(rng, tmp_path, pair):
    rows, path = labelled(rng, pair), tmp_path / "rows.csv"
    rows.to_csv(path, index=False)
    for training in (path, rows):
        model = GroupLasso(terms=["factor(label)"], alpha=0).fit(training, "t")
        cox = CoxGroupLasso(terms=["x"], alpha=0).fit(training, ["t", "e"], strata="label")
        for new in (path, rows, pd.read_csv(path)):
            assert_allclose(model.predict(new), model.predict(training))
            assert_allclose(cox.predict_survival(new, [1]), cox.predict_survival(training, [1]))


def test_wide_digits_are_the_same_level(rng, tmp_path):
    rows = labelled(rng, ("1", "\uff11"))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    model = GroupLasso(terms=["factor(label)"]).fit(tmp_path / "rows.csv", "t")
    assert model.result_.feature.values.tolist() == ["x", "label=1", "label=9", "e"]


def test_a_clipped_factor_knows_its_levels_in_single_precision(rng):
    rows = pd.DataFrame({"v": rng.integers(10, size=200) / 10, "y": rng.normal(size=200)})
    model = GroupLasso(terms=["factor(clip(v, 0.3, 0.7))"], alpha=0).fit(rows, "y")
    assert_allclose(model.predict(rows.astype(np.float32)), model.predict(rows))


@pytest.mark.parametrize(
    ("column", "words"), [("status", ("0=dead", "1=censored")), ("still_active", ("Yes", "No"))]
)
def test_events_that_could_be_read_backwards_are_asked_for(rng, column, words):
    rows = labelled(rng, words).query("label != '9'").rename(columns={"label": column})
    with pytest.raises(InputError, match="event_value"):
        CoxGroupLasso(terms=["x"]).fit(rows, ["t", column])
