"""CSV and Excel files as people save and type them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import raises, warns

HEADER = ["name", "lon", "lat", "price", "zip"]
ROWS = [
    ["Café Nord", -87.625, 41.881, 1234.5, "01001"],
    ["Süd; alt", -87.7, 41.95, 980.25, "60601"],
    ["West, End", -87.81, 41.7, 15000.0, "60602"],
    ["Loop", -87.6, 41.75, 2.125, "60603"],
]


def written(separator=",", number=repr, header=HEADER):
    def cell(value):
        text = number(value) if isinstance(value, float) else value
        return f'"{text}"' if separator.strip(" ") in text else text

    return "\n".join(separator.join(map(cell, row)) for row in [header, *ROWS]) + "\n"


def comma(value):
    return repr(value).replace(".", ",")


CLEAN = written()
VARIANTS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "tabs": written("\t").encode("utf-16"),
    "pipes": written("|").encode(),
    "padded": written(", ").encode(),
    "semicolons": written(";").encode(),
    "decimal commas": written(";", comma).encode("cp1252"),
    "quoted decimal commas": written(",", comma).encode(),
    "thousands": written(",", lambda value: f"{value:,}").encode(),
    "german thousands": written(";", lambda value: f"{value:,}".translate({44: 46, 46: 44})).encode(),
    "french thousands": written(";", lambda value: f"{value:,}".translate({44: 0x202F, 46: 44})).encode(),
    "stated separator": ("sep=;\n" + written(";")).encode(),
    "title": ("House sales, 2024\n\n" + CLEAN).encode(),
    "padded title": ("House sales;;;;\nExported:;1.2.2024;;;\n;;;;\n" + written(";", comma)).encode(),
    "blank rows": (CLEAN.replace("\n", "\n\n,,,,\n")).encode(),
    "empty last column": CLEAN.replace("\n", ",\n").encode(),
    "note below": (CLEAN + "\nSource: the assessor\n").encode(),
    "second header": CLEAN.replace("zip\n", "zip\nPlace,Longitude,Latitude,Sale price,Code\n").encode(),
    "spaced header": written(header=[" name", "lon ", " lat ", "price", "zip"]).encode(),
}


def assert_same(data):
    assert list(data.columns) == [*HEADER, "geometry"]
    assert data[HEADER].to_numpy().tolist() == ROWS
    assert_allclose(data.get_coordinates(), [row[1:3] for row in ROWS])
    assert data.crs.to_epsg() == 4326


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        (tmp_path / "sales.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return gs.read(tmp_path / "sales.csv", **options)

    return save_and_read


@pytest.mark.parametrize("variant", VARIANTS)
def test_csv(read, variant):
    assert_same(read(VARIANTS[variant]))


@pytest.mark.parametrize("number", [float, repr, comma])
def test_excel_with_a_title_and_numbers_typed_as_text(tmp_path, number):
    book = openpyxl.Workbook()
    book.create_sheet("empty")
    typed = [[number(cell) if isinstance(cell, float) else cell for cell in row] for row in ROWS[1:]]
    for row in [["House sales"], [], HEADER, ROWS[0], [], *typed]:
        book.active.append([None, *row])
    book.save(tmp_path / "sales.XLSX")
    assert_same(gs.read(tmp_path / "sales.XLSX"))


def test_several_sheets_are_listed(tmp_path):
    with pd.ExcelWriter(tmp_path / "sales.xlsx") as book:
        pd.DataFrame({"note": ["a"]}).to_excel(book, sheet_name="About")
        pd.DataFrame(ROWS, columns=HEADER).to_excel(book, sheet_name="Sales", index=False)
    with raises("option-needed", option="layer"):
        gs.read(tmp_path / "sales.xlsx")
    assert_same(gs.read(tmp_path / "sales.xlsx", layer="sales"))


def test_wkt(read, lattice):
    squares = lattice(3)
    data = read(squares.to_wkt().to_csv(index=False, sep=";"), crs=32616)
    assert data.geometry.geom_equals(squares.geometry).all()
    with raises("unreadable-shapes", says="WKT that cannot be read in rows 0"):
        read(squares.to_wkt().to_csv(index=False).replace("))", ")", 1))


def test_named_coordinates_in_any_letter_case(read):
    data = read(CLEAN.replace("lon,lat", "E,N"), x="e", y="n", crs=4269)
    assert_allclose(data.geometry.x, [row[1] for row in ROWS])
    assert type(read(CLEAN.replace("lon,lat", "x,y"))) is pd.DataFrame


def test_empty_cells_are_missing(read):
    data = read(CLEAN.replace("980.25", "n/a").replace("-87.81", ""))
    assert list(data["price"].isna()) == [False, True, False, False]
    assert list(data.geometry.isna()) == [False, False, True, False]


def test_comma_that_could_mark_thousands_or_decimals(read):
    text = "y;x\n1;1,234\n3;2,500\n2;7,125\n5;3,000\n"
    with raises("ambiguous-decimal", says="'1,234'.*decimal="):
        gs.ols("y ~ x", read(text))
    assert list(read(text, decimal=",")["x"]) == [1.234, 2.5, 7.125, 3]
    assert list(read(text, decimal=".")["x"]) == [1234, 2500, 7125, 3000]


def test_point_that_could_mark_thousands_follows_the_other_columns(read):
    assert list(read("a;b\n1,5;1.234\n2,25;12.000\n")["b"]) == [1234, 12000]
    with warns("ambiguous-decimal"):
        assert list(read("a;b\n1;1.234\n2;12.000\n")["b"]) == [1.234, 12]


@pytest.mark.parametrize(
    ("text", "options", "code"),
    [
        (CLEAN.replace("980.25", "980,25"), {}, "long-rows"),
        (CLEAN.replace("Loop", '"Loop'), {}, "unpaired-quote"),
        (CLEAN.split("\n", 1)[1], {}, "no-header"),
        (CLEAN.split("\n", 1)[0], {}, "no-rows"),
        (CLEAN, {"x": "lat", "y": "lon"}, "swapped-coordinates"),
        (CLEAN, {"x": "lon"}, "option-needed: y"),
        (CLEAN, {"x": "name", "y": "lat"}, "not-numeric: name"),
        (CLEAN, {"encoding": "klingon"}, "bad-value: encoding"),
        (CLEAN.replace("41.881", "141.881"), {}, "swapped-coordinates"),
    ],
)
def test_refusals(read, text, options, code):
    with raises(code):
        read(text, **options)


def test_na_marks_numbers_and_words(read):
    data = read(CLEAN.replace("980.25", "-9999").replace("2.125", "withheld"), na=[-9999, "withheld"])
    assert_allclose(data["price"], [1234.5, np.nan, 15000, np.nan])
    assert list(data["zip"]) == [row[4] for row in ROWS]
