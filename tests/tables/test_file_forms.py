"""Files as people save them read as the clean file does, or say what is unclear."""

import bz2
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from dcglasso_dask.errors import DataWarning, InputError
from dcglasso_dask.tables import ReadOptions, read_groups


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", content)
        archive.writestr("__MACOSX/._data.csv", "")
    return buffer.getvalue()


def insert_line(content, line):
    first, second, rest = content.split("\n", 2)
    return "\n".join([first, second, line, rest])


FORMS = {
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: text(f).encode("utf-16-be"),
    "utf-32": lambda f: text(f).encode("utf-32"),
    "decomposed accents": lambda f: unicodedata.normalize("NFD", text(f)),
    "semicolons": lambda f: text(f, sep=";"),
    "tabs": lambda f: text(f, sep="\t"),
    "bars": lambda f: text(f, sep="|"),
    "sep line": lambda f: "sep=;\n" + text(f, sep=";"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "crlf": lambda f: text(f, lineterminator="\r\n"),
    "cr": lambda f: text(f, lineterminator="\r"),
    "mixed line ends": lambda f: text(f).replace("\n", "\r\n", 2),
    "no last line end": lambda f: text(f).rstrip(),
    "title": lambda f: "Prices, by stone\n\n" + text(f),
    "padded title": lambda f: "Prices" + "," * (f.shape[1] - 1) + "\n" + text(f),
    "export details": lambda f: "Exported,2024-01-01\nRows,60\n\n" + text(f),
    "empty rows": lambda f: insert_line(text(f), "\n  ") + "\n\n",
    "rows of delimiters": lambda f: insert_line(text(f), "," * (f.shape[1] - 1)) + ",,,,,,\n",
    "spaces around cells": lambda f: text(f).replace(",", " , "),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "space before quotes": lambda f: text(f, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "empty last column": lambda f: text(f).replace("\n", ",\n"),
    "delimiter after each row": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "saved index": lambda f: text(f, index=True),
    "index saved twice": lambda f: text(pd.read_csv(io.StringIO(text(f, index=True))), index=True),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode("utf-16")),
    "zstd": lambda f: pa.compress(text(f).encode(), "zstd", asbytes=True),
    "zip": lambda f: zipped(text(f)),
    "parquet": lambda f: f.set_axis([f"row{i}" for i in f.index]).to_parquet(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_data_in_any_form_gives_the_same_design(form, gems, write, design, small_blocks):
    design(write(FORMS[form](gems))).assert_equals(design(gems))


@pytest.mark.parametrize("form", FORMS)
def test_groups_in_any_form_are_the_same(form, write):
    pairs = pd.DataFrame({"Feature": ["a", "b", "b", "007"], "GROUP": ["é", "é", "2", "NA"]})
    if form == "index saved twice":
        pairs = pairs[:3]  # pandas itself reads NA as missing.
    expected = {g: list(rows["Feature"]) for g, rows in pairs.groupby("GROUP", sort=False)}
    assert read_groups(write(FORMS[form](pairs))) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,g\nb,g\n", "needs the header feature,group"),
        ("feature,group\na,g\nb,\n", "group is blank at line 3"),
        ("feature,group\n", "lists no features"),
    ],
)
def test_a_faulty_groups_file_is_explained(content, message, write):
    with pytest.raises(InputError, match=message):
        read_groups(write(content))


@pytest.mark.parametrize(
    ("encoding", "level"),
    [("cp1252", "Très bon"), ("cp1251", "Очень хорошая огранка"), ("cp932", "とても良いカット")],
)
def test_a_code_page_is_guessed_aloud_or_stated(encoding, level, gems, write, design):
    gems = gems.replace("Très bon", level)
    path = write(text(gems).encode(encoding))
    with pytest.warns(DataWarning, match=f"--encoding {encoding}"):
        design(path).assert_equals(design(gems))
    design(path, options={"encoding": encoding}).assert_equals(design(gems))


def test_a_code_page_may_first_show_far_into_the_file(write, design):
    path = write(b"cut,price\n" + b"Ideal,1\n" * 300_000 + b"Tr\xe8s bon,2\n")
    with pytest.warns(DataWarning, match="cp1252"):
        assert design(path).encoding.feature_names == ["cut=Ideal", "cut=Très bon"]


def test_one_bad_byte_in_utf8_is_located(write, design):
    path = write("cut,price\nTrès,1\nÉté,2\n".encode() + b"Tr\xe8s,3\n")
    with pytest.raises(InputError, match=r"Line 4 .* --encoding"):
        design(path)


@pytest.mark.parametrize(
    ("thousands", "decimal"), [(",", "."), (".", ","), ("\u202f", ","), ("'", ".")]
)
def test_thousands_separators(thousands, decimal, gems, write, design):
    spelt = gems.assign(price=[f"{price:,}".replace(",", thousands) for price in gems["price"]])
    design(write(text(spelt, sep=";", decimal=decimal))).assert_equals(design(gems))


@pytest.mark.parametrize("mark", ".,")
def test_an_ambiguous_mark_needs_an_option(mark, write, design):
    path = write(f"x;price\n1;12\n2;1{mark}234\n")
    with pytest.raises(InputError, match=r"line 3 .* --decimal"):
        design(path)
    assert design(path, options={"decimal": mark}).y[1] == 1.234
    assert design(path, options={"thousands": mark}).y[1] == 1234
    assert design(path, options={"thousands": " "}).y[1] == 1.234


def test_labels_that_look_alike_stay_apart_with_a_warning(gems, write, design):
    with pytest.warns(DataWarning, match="'Age', 'age' count as different groups"):
        assert len(read_groups(write("feature,group\na,Age\nb,age\n"))) == 2
    with pytest.warns(DataWarning, match="'D', 'd' count as different levels of 'color'"):
        assert len(design(gems.replace("E", "d")).encoding.groups["color"]) == 3


def test_another_letter_case_is_matched_unless_ambiguous(gems, write, design):
    found = design(write(text(gems.rename(columns=str.upper))), terms=["poly(carat)"], drop=["Cut"])
    assert found.encoding.input_columns == ["CARAT", "COLOR"]
    with pytest.raises(InputError, match="could mean any of 'price', 'PRICE'"):
        design(gems.assign(PRICE=1), target="Price")


def test_header_row_settles_numeric_names(write, design):
    path = write("400.5,410.5\n1,2\n3,4\n")
    with pytest.raises(InputError, match=r"looks like data.* --header-row 1"):
        design(path, target="410.5")
    assert design(path, target="410.5", options={"header_row": 1}).y.tolist() == [2, 4]


def test_a_header_with_a_gap_is_still_the_header(write, design):
    with pytest.warns(DataWarning, match="no name"):
        found = design(write("a,,b,price\n1,2,3,4\n5,6,7,8\n"))
    assert found.X.tolist() == [[1, 3], [5, 7]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,price\n", "no rows of data"),
        ("x,x,price\n1,2,3\n", "More than one column .* is named 'x'"),
        ("x,price\n1,2\n\n3\n4,5\n", "Line 4 .* has 1 cell, but the header has 2"),
        ("x,price\n1,2,5\n3,4,5\n", "Line 2 .* has 3 cells, but the header has 2"),
        ('x,price\n1,2\n3,4\n"5,6\n7,8\n', "opens at line 4"),
        ("x,price\n1,2\nmm,USD\n3,4\n", "'USD' at line 3"),
        (gzip.compress(b"x,price\n1,2\n" * 50, mtime=0)[:-12], "Cannot read"),
        (b"\xd0\xcf\x11\xe0 and so on", "Save it as .xlsx"),
    ],
)
def test_a_faulty_file_is_explained(content, message, write, design):
    with pytest.raises(InputError, match=message):
        design(write(content))


def test_workbook(gems, tmp_path, design):
    path = tmp_path / "gems.xlsx"
    book = openpyxl.Workbook()
    for row in [["Prices"], [], list(gems), *gems.to_numpy().tolist()]:
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(path)
    design(path).assert_equals(design(gems))

    book.create_sheet("Notes").append(["Weighed in May"])
    book.active["A9"] = "heavy"
    book.save(path)
    with pytest.raises(InputError, match=r"several sheets.* --sheet"):
        design(path)
    with pytest.raises(InputError, match="'heavy' at row 9"):
        design(path, options={"sheet": "sheet"})


@pytest.mark.parametrize(
    "options", [{"delimiter": ";;"}, {"encoding": "hex"}, {"decimal": ",", "thousands": ","}]
)
def test_unusable_options_are_refused(options):
    with pytest.raises(ValueError, match=re.escape(next(iter(options)))):
        ReadOptions(**options)
