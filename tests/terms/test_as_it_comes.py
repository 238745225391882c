"""Choosing columns, missing values as information, dressed numbers, traps and gene sets."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dcglasso_dask import GroupLasso, LogisticGroupLasso, open_table
from dcglasso_dask.errors import DataWarning, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::dcglasso_dask.errors.DataWarning")


def test_use_takes_names_and_globs_and_parses_nothing_else(rows, write, design):
    table = rows.assign(gene_1=rows.b**2, Gene_2=rows.b**3, junk=["inf", "x"] * 150)
    found = design(write(table.to_csv(index=False)), target="y", use=["A", "?ene_*"], drop="gene_1")
    assert found.encoding.input_columns == ["a", "Gene_2"]
    assert design(table, target="y", use="a", terms="poly(b)").encoding.input_columns == ["a", "b"]
    with pytest.raises(InputError, match="no column 'z\\*'"):
        design(table, target="y", use="z*")


@pytest.mark.parametrize("start", ["", "\ufeff", "Made on Monday\n", "a,b,y\n"])
def test_a_file_without_a_header(start, rows, write, small_blocks):
    path = write(start + rows.to_csv(index=False, header=False))
    model = GroupLasso(alpha=0).fit(open_table(path, columns="a,b,y"), "y")
    expected = GroupLasso(alpha=0).fit(rows, "y").predict(rows)
    bare = write(rows[["a", "b"]].to_csv(index=False, header=False), "new.csv")
    for new in path, bare, write(rows[["b", "a"]].to_csv(index=False), "named.csv"):
        np.testing.assert_allclose(model.predict(new), expected)
    with pytest.raises(InputError, match=r"2 names .* has 3 cells"):
        open_table(path, columns=["a", "y"])


def test_indicate_equals_the_columns_made_by_hand(rows, design, rng):
    gaps = rng.random((3, 300)) < 0.2
    table = rows.assign(a=rows.a.mask(gaps[0]), b=rows.b.mask(gaps[1]))
    table["g"] = pd.Series(["u", "v"] * 150).mask(gaps[2])
    found = design(table, target="y", missing="indicate", terms=["log(a)", "bins(b, edges=[0])"])
    logs = np.log(table.a)
    levels = [table.b < 0, table.b >= 0, gaps[1], table.g == "u", table.g == "v", gaps[2]]
    np.testing.assert_allclose(
        found.X, np.column_stack([logs.fillna(logs.mean()), gaps[0], *levels])
    )
    assert found.encoding.groups == {"a": [0, 1], "b": [2, 3, 4], "g": [5, 6, 7]}
    assert found.encoding.feature_names[1::3] == ["a=(missing)", "b=(missing)", "g=(missing)"]


def test_an_indicator_beside_a_monotone_term_has_no_sign(rows):
    table = rows.assign(a=rows.a.mask(rows.y < 90))
    model = GroupLasso(missing="indicate", terms=["increasing(a)"]).fit(table, "y")
    assert model.result_.coef.sel(feature="a=(missing)") < 0
    with pytest.warns(DataWarning, match="imputed: 1 in 'b'"):
        model.predict({"a": None, "b": None})


DRESSES = {
    "dollars": lambda v: f"{'-' * (v < 0)}${abs(v):,.2f}",
    "accountants": lambda v: f"({-v:,.2f})" if v < 0 else f"{v:,.2f}",
    "both": lambda v: f"$ ({-v:,.2f})" if v < 0 else f"$ {v:,.2f}" if v else " $ -  ",
    "euros": lambda v: f"{v:_.2f}\u00a0€".replace(".", ",").replace("_", "."),
    "kilos": lambda v: f"{v} kg",
    "area": lambda v: f"{v}m²",
    "percent": lambda v: f"{v}%",
    "code": lambda v: f"CHF {v}",
    "full width": lambda v: str(v).translate({k: k + 0xFEE0 for k in range(33, 127)}),
}


@pytest.mark.parametrize("dress", DRESSES.values(), ids=DRESSES)
def test_dressed_numbers_are_numbers_in_every_role(dress, rng, write, design, small_blocks):
    table = pd.DataFrame(rng.normal(0, 3000, (40, 3)).round(2), columns=["x", "z", "price"])
    table["w"], table.loc[7, "x"] = rng.uniform(1, 2000, 40).round(2), 0
    settings = {"weight": "w", "terms": ["spline(z)"]}
    found = design(write(table.map(dress).to_csv(index=False)), **settings)
    found.assert_equals(design(table, **settings))
    np.testing.assert_array_equal(found.weight, table.w)


def test_units_must_agree_and_a_few_quantities_stay_levels(rows, design):
    kilos = rows.assign(a=rows.a.astype(str) + " kg")
    model = GroupLasso(alpha=0).fit(kilos, "y")
    np.testing.assert_allclose(model.predict(kilos), model.predict(rows))
    with pytest.raises(InputError, match=r"'12 lb' at index 0 .* fitted on this column in 'kg'"):
        model.predict({"a": "12 lb", "b": 0})
    for odd in "12 lb", "12":
        with pytest.raises(InputError, match="several units"):
            design(kilos.assign(a=kilos.a.mask(rows.index == 5, odd)), target="y")
    with pytest.raises(InputError, match="may be a share"):
        model.fit(rows.assign(a=rows.a.astype(str) + "%"), "y").predict({"a": 0.37, "b": 0})
    doors = design(rows.assign(a=["2 doors", "4 doors"] * 150), target="y")
    assert doors.encoding.feature_names[:2] == ["a=2 doors", "a=4 doors"]
    with pytest.raises(InputError, match="--drop a"):
        design(rows.assign(a=[f"SKU {k}" for k in range(300)]), target="y")


@pytest.mark.parametrize(
    "units", ["ct,,,USD", "-,,,$", "[ct],(text),(text),[$]", ",,,1/s", "-,,,-", "---,---,---,---"]
)
def test_a_row_of_units_is_left_out(units, gems, write, design):
    header, body = gems.to_csv(index=False).split("\n", 1)
    with pytest.warns(DataWarning, match="Line 2 .* units"):
        design(write(f"{header}\n{units}\n{body}")).assert_equals(design(gems))
    with pytest.raises(InputError, match="line 2"):  # That is a row of data.
        design(write(f"{header}\nbig,Ideal,D,dear\n{body}"))


def test_a_first_row_with_a_dash_among_its_values_is_data(gems, write, design):
    header, body = gems.to_csv(index=False).split("\n", 1)
    with pytest.raises(InputError, match="line 2"):
        design(write(f"{header}\n-,,,326\n{body}"))


def test_spreadsheet_errors_are_missing_and_an_empty_column_is_left_out(gems, write, design):
    broken = gems.astype(object).assign(empty="#REF!")
    broken.iloc[3, 0], broken.iloc[4, 1] = "#DIV/0!", "#VALUE!"
    for source in broken, write(broken.to_csv(index=False)):
        with pytest.warns(DataWarning) as told:
            found = design(source, missing="drop", options={"na_values": "?"})
        found.assert_equals(design(gems.drop(index=[3, 4])))
        assert found.encoding.left_out == {"empty": "it has no values"}
        assert "no values in column 'empty'" in str(told[0].message)


@pytest.mark.parametrize(
    "total",
    [
        "{carat},Total,,{price}",
        ",合計,,{price}",
        "Summe,,,{price}",
        "{carat},Total,,{price}\n{mean},Mean,,1",
        "{mean},Mean,,\n{carat},Total,,{price}",
        "{mean},,,{price}\n,Transform: us,,",
    ],
)
def test_a_total_row_is_not_fitted(total, gems, write, design, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.tables.text_stream.BLOCK_BYTES", 700)
    sums = {
        "carat": gems.carat.sum().round(2),
        "price": gems.price.sum(),
        "mean": gems.carat.mean(),
    }
    path = write(gems.to_csv(index=False) + total.format(**sums) + "\n")
    with pytest.warns(DataWarning, match="total row is left out: line 62 .*'price'"):
        found = design(path)
    found.assert_equals(design(gems))
    assert found.encoding.rows_dropped == 0


def test_each_file_may_have_a_total_also_when_scored(rows, write, tmp_path):
    for k, part in enumerate([rows[:100], rows[100:]]):
        write(pd.concat([part, part.sum().to_frame().T]).to_csv(index=False), f"rows/{k}.csv")
    clean = GroupLasso(alpha=0).fit(rows, "y")
    with pytest.warns(DataWarning, match="line 102 of 0.csv .* 1 more file"):
        model = GroupLasso(alpha=0).fit(tmp_path / "rows", "y")
    np.testing.assert_allclose(model.coef_, clean.coef_)
    with pytest.warns(DataWarning, match="total row"):
        assert clean.score(tmp_path / "rows") == pytest.approx(clean.score(rows))
    with (
        pytest.warns(DataWarning, match="far outside"),
        pytest.warns(DataWarning, match="total row has no prediction that means anything"),
    ):
        assert len(clean.predict(tmp_path / "rows")) == 302


def test_ordinary_last_rows_are_no_totals_and_ordinary_columns_no_ids(design, rng):
    for _ in range(60):
        n = rng.integers(6, 60)
        draws = [rng.integers(-3, 4, n), rng.poisson(0.1, n), np.sort(rng.integers(0, 1e6, n))]
        table = pd.DataFrame({"x": draws[rng.integers(3)], "price": rng.integers(-3, 4, n)})
        assert design(table).encoding.n_rows == n


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("line", lambda t: np.arange(300), "an id or a row counter"),
        ("ticket", lambda t: 5000 + np.random.default_rng(0).permutation(900)[:300], "an id"),
        ("policy_id", lambda t: np.random.default_rng(0).integers(1e9, size=300), "an id"),
        ("in_cents", lambda t: (t.y * 100 + 7).round(), "is the target 'y'"),
    ],
)
def test_suspect_predictors_are_named(name, values, reason, rows, write):
    table = rows.assign(**{name: values(rows)})
    for arguments in (write(table.to_csv(index=False)), "y"), (table.drop(columns="y"), table.y):
        with pytest.warns(DataWarning, match=f"'{name}' .*{reason}"):
            GroupLasso(alpha=1).fit(*arguments)
    GroupLasso(alpha=1, terms=[f"poly({name}, 1)"]).fit(table, "y")  # Then it is meant.


def test_a_relabelled_class_and_telling_gaps_are_named(rows):
    table = rows.assign(y=np.where(rows.y > 100, "yes", "no"))
    with pytest.warns(DataWarning, match="'word' is the target"):
        LogisticGroupLasso(alpha=0.1).fit(table.assign(word=table.y.str[0]), "y")
    with pytest.warns(DataWarning, match="'b' is missing in just the rows with one value of 'y'"):
        LogisticGroupLasso(alpha=0.1, missing="indicate").fit(
            table.assign(b=table.b.mask(table.y == "no")), "y"
        )


def test_least_squares_on_labels_gets_a_hint(rows, write, small_blocks):
    table = rows.assign(y=1 * (rows.y > 100))
    for arguments in (write(table.to_csv(index=False)), "y"), (rows.values[:, :2], table.y.values):
        with pytest.warns(FitWarning, match="only 0 and 1.*--family binomial"):
            GroupLasso().fit(*arguments)


def test_gene_sets_skip_what_the_data_lacks(rows, write):
    path = write(
        "ONE\thttp://x\ta\tTP53\tB\r\nTWO\t\tBRCA1\t\t\r\n\r\nTHREE\tna\ta\r\n", "sets.gmt"
    )
    table = rows.assign(c=rows.b**2)
    for arguments in (table, "y"), (table.drop(columns="y"), table.y):
        with pytest.warns(DataWarning, match="Skipped 2 .*'TP53', 'BRCA1'.* 1 of the 3") as told:
            model = GroupLasso(path).fit(*arguments)
        assert len(told) == 1
        assert model.summary()["size"].to_dict() == {"ONE": 2, "THREE": 1, "c": 1}
    with pytest.raises(InputError, match="name no column"):
        GroupLasso(write("ONE\tna\t7157\n", "other.gmt")).fit(rows, "y")


def test_a_groups_table_lists_all_that_is_unknown(rows, write):
    path = write("feature,group\na,g\n" + "".join(f"z{k},g\n" for k in range(20)), "groups.csv")
    with pytest.raises(InputError, match="--skip-unknown") as caught:
        GroupLasso(path).fit(rows, "y")
    assert len(re.findall(r"'z\d+'", str(caught.value))) == 20
    with pytest.warns(DataWarning, match="Skipped 20"):
        assert GroupLasso(path, skip_unknown=True).fit(rows, "y").selected_groups_[0] == "g"
    with pytest.raises(InputError, match="applies to groups that list"):
        GroupLasso(skip_unknown=True).fit(rows, "y")


def test_polars_and_arrow_tables_and_single_rows(gems):
    model = GroupLasso(alpha=1).fit(gems, "price")
    expected = model.predict(gems)
    for table in pl.from_pandas(gems), pl.from_pandas(gems).lazy(), pa.table(gems):
        np.testing.assert_allclose(GroupLasso(alpha=1).fit(table, "price").predict(table), expected)
    for row in gems.iloc[3], gems.iloc[3].to_dict():
        np.testing.assert_allclose(model.predict(row), expected[3:4])
    np.testing.assert_allclose(model.predict(gems.to_dict("list")), expected)
    with warnings.catch_warnings(action="ignore"):
        plain = GroupLasso(alpha=0).fit(gems[["carat"]], gems.price)
    np.testing.assert_allclose(plain.predict({"carat": 0}), [plain.intercept_])
