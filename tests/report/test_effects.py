"""Effects against partial dependence, computed the slow way from `predict`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dcglasso_dask import GroupLasso
from dcglasso_dask.errors import DataWarning


@pytest.fixture(scope="module")
def model(table):
    terms = ["spline(`$x$`, df=5)", "`$x$`:flag", "`<b>`:_kind", "flag:_kind", "`<b>`:flag:noise"]
    return GroupLasso(alpha=1e-4, terms=terms, group_weights={"<b>:flag:noise": 1e6}).fit(
        table, "$y$"
    )


def dependence(model, table, *settings):
    return np.array([model.predict(table.assign(**one)).mean() for one in settings])


def assert_equal_but_for_a_constant(drawn, expected):
    np.testing.assert_allclose(drawn - drawn.flat[0], expected - expected.flat[0], atol=1e-8)


def test_curve_spans_the_data_and_is_centred(model, table):
    x, effect = model.plot_effect("$x$").lines[1].get_data()
    assert (x[0], x[-1]) == (table["$x$"].min(), table["$x$"].max())
    expected = dependence(model, table, *({"$x$": value} for value in x[::25]))
    assert_equal_but_for_a_constant(effect[::25], expected)
    assert np.interp(table["$x$"], x, effect).mean() == pytest.approx(0, abs=1e-3)


def test_a_plain_column_spans_its_training_rows_in_any_partitions(table):
    rows = table.assign(noise=table["noise"].where(table["<b>"] < 2))
    model = GroupLasso(missing="drop", n_alphas=5)
    with pytest.warns(DataWarning):
        model.fit(dd.from_pandas(rows, npartitions=3), "$y$")
    x, used = model.plot_effect("<b>").lines[1].get_xdata(), rows.dropna()["<b>"]
    assert (x[0], x[-1]) == (used.min(), used.max())


def test_levels_average_over_a_column_that_has_a_spline(model, table):
    effect = model.plot_effect("flag").lines[1].get_xdata()
    expected = dependence(model, table, {"flag": False}, {"flag": True})
    assert_equal_but_for_a_constant(effect, expected)


def test_a_curve_for_each_level(model, table):
    ax = model.plot_effect("_kind:<b>")
    levels = [text.get_text() for text in ax.get_legend().get_texts()]
    ends = ax.lines[1].get_xdata()[[0, -1]]
    settings = ({"_kind": level, "<b>": end} for level in levels for end in ends)
    drawn = np.ravel([line.get_ydata()[[0, -1]] for line in ax.lines[1:]])
    assert_equal_but_for_a_constant(drawn, dependence(model, table, *settings))


def test_a_map_for_two_factors(model, table):
    ax = model.plot_effect("flag:_kind")
    levels = [label.get_text() for label in ax.get_yticklabels()]
    settings = ({"_kind": level, "flag": flag} for level in levels for flag in (False, True))
    drawn = np.ravel(ax.collections[0].get_array())
    assert_equal_but_for_a_constant(drawn, dependence(model, table, *settings))


def test_three_columns_fall_back_on_coefficients(model):
    assert model.plot_effect("<b>:flag:noise").get_title() == "Coefficients of <b>:flag:noise"


def test_the_scale_is_that_of_the_family(models):
    assert "log-odds of $y$" in models["DCLogisticGroupLasso"].plot_effect("$x$").get_ylabel()
    assert "log of the mean" in models["PoissonGroupLasso"].plot_effect("$x$").get_ylabel()


def test_the_rows_of_a_boolean_include_those_that_were_filled_in(rng):
    flag = pd.array([True, True, False, None] * 50, dtype="boolean")
    rows = pd.DataFrame({"flag": flag, "y": rng.normal(size=200)})
    model = GroupLasso(alpha=0, missing="impute").fit(rows, "y")
    assert model.effects("flag")["rows"].tolist() == [50, 150]
