"""Tables as statistical agencies and other programs publish them, and their joins to shapes."""

import bz2
import gzip
import json
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
import xlwt
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import codes, having, raises

NAN = np.nan


def notes(data):
    return data.attrs.get("geospec_warnings", ())


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["23.6%", "0", "-1.5 %", "(2%)"], [23.6, 0, -1.5, -2], "'23.6%' is 23.6"),
        (["23,6 %", "7 %", "100,0%"], [23.6, 7, 100], "percentages"),
        (["$1,200", "$950", "-$3,000", "($1,500)"], [1200, 950, -3000, -1500], "'$1,200' is 1200"),
        (["1.200 €", "950 €", "12.000 €"], [1200, 950, 12000], "money"),
        ([" $1,200.00 ", " $-   ", " $(30.00)"], [1200, 0, -30], "money"),
        (["R$ 1.200,50", "R$ 3,00", "R$ 7"], [1200.5, 3, 7], "money"),
        (["52,100", "250,000+", "2,500-", "-", "(X)"], [52100, 250000, 2500, NAN, NAN], "'2,500-' is 2500"),
        (["52100", "2,500-", "N", "*****"], [52100, 2500, NAN, NAN], "'N'"),
        (["12", "30-", "4", "7-"], [12, -30, 4, -7], ""),
        (["±1,204", "±96", "**"], [1204, 96, NAN], "margins"),
        (["18900 p", "7.5 be", "3 ", ": ", ": c", ": @C"], [18900, 7.5, 3, NAN, NAN, NAN], "with a flag"),
        (["1.5(p)", "2.5*", "3 [e]", "[x]", "(D)"], [1.5, 2.5, 3, NAN, NAN], "with a flag"),
    ],
)
def test_annotated_numbers(saved, cells, values, note):
    table = pd.DataFrame({"id": range(len(cells)), "value": cells})
    data = gs.read(saved(table.to_csv(index=False)))
    assert_allclose(data["value"], values)
    assert not note or having(notes(data), "annotated-numbers", says=re.escape(note))
    # The same cells in a frame or a shapefile are read when a model uses them.
    frame = pd.DataFrame(
        {"value": cells * 3, "y": np.nan_to_num(values * 3) + np.repeat([-1, 0, 1], len(cells))}
    )
    fit = gs.ols("y ~ value", frame)
    assert_allclose(fit.params, [0, 1], atol=1e-8)
    assert not note or having(fit.warnings, "annotated-numbers", says=re.escape(note))


@pytest.mark.parametrize(
    "cells",
    [["23.6%", "0.4", "12%"], ["$5", "$7", "€6"], ["5%", "7%", "about 6"], ["1,200 €", "3,400 €", "5 €"]],
)
def test_ambiguous_numbers_are_refused(saved, cells):
    data = gs.read(saved(pd.DataFrame({"y": range(9), "value": cells * 3}).to_csv(index=False)))
    with pytest.raises(gs.GeospecError, match="'value'"):
        gs.ols("y ~ value", data)


@pytest.mark.parametrize(
    "cells",
    [["N", "N", "N"], ["Y", "N", "N"], ["1", "2", "3+"], ["18-64", "65+", "65+"], ["1 b", "1 c", "2 b"]],
)
def test_classes_stay_text(saved, cells):
    assert list(gs.read(saved(pd.DataFrame({"id": [4, 5, 6], "c": cells}).to_csv(index=False)))["c"]) == cells


@pytest.mark.parametrize(
    ("last", "rows", "code"),
    [
        ("Total,,,100", 4, "skipped-total"),
        ("TOTAL,-87.0,41.0,100", 4, "skipped-total"),
        ("Total,,,100\nAverage,,,25", 4, "skipped-total"),
        ("Total of all shops,,,100", 4, "skipped-total"),
        ("Total Wine,,,17", 5, ""),
        ("Total,-87.0,41.0,17", 5, "possible-total"),  # a petrol station
        ("5,-87.0,41.0,100", 5, ""),
    ],
)
def test_total_row(saved, last, rows, code):
    text = "id,lon,lat,sales\n1,-87.1,41.1,10\n2,-87.2,41.3,20\n3,-87.3,41.2,30\n4,-87.4,41.4,40\n"
    data = gs.read(saved(text + last))
    assert len(data) == rows
    assert set(codes(notes(data))) == {code} - {""}
    assert rows == 5 or list(data["id"]) == [1, 2, 3, 4]


@pytest.fixture
def counties(lattice):
    return lattice(2)[["geometry"]].assign(GEOID=["01001", "01003", "17031", "17043"])


ACS = """"GEO_ID","NAME","B19013_001E",
"Geography","Geographic Area Name","Estimate!!Median household income",
"0500000US17043","DuPage County, Illinois","250,000+",
"0500000US01001","Autauga County, Alabama","62660",
"0500000US01003","Baldwin County, Alabama","-",
"0500000US17031","Cook County, Illinois","2,500-",
"""


def test_census_download(counties, tmp_path):
    with zipfile.ZipFile(tmp_path / "acs.zip", "w") as archive:
        archive.writestr("ACSDT5Y2021.B19013-Data.csv", ACS.encode("utf-8-sig"))
        archive.writestr("ACSDT5Y2021.B19013-Column-Metadata.csv", "Column Name,Label\nGEO_ID,Geography")
        archive.writestr("ACSDT5Y2021.B19013-Table-Notes.txt", "Notes")
    data = gs.read(counties, join=tmp_path / "acs.zip", on="GEOID=GEO_ID")
    assert_allclose(data["B19013_001E"], [62660, NAN, 2500, 250000])
    assert having(notes(data), "joined-on-codes", says="'01001' of the shapes is '0500000US01001'")


def test_headings_and_first_rows_that_look_annotated(saved):
    assert list(gs.read(saved("id,65+,2019\n1,2,3\n"))) == ["id", "65+", "2019"]
    assert list(gs.read(saved("key,v\nGeography,Income\n01001,3\n01003,4\n"))["v"]) == [3, 4]
    with raises("no-header"):
        gs.read(saved("a,5%,$3\nb,6%,$4\n"))


def test_census_api(counties, saved):
    rows = [["GEO_ID", "B01"], *([f"0500000US{key}", str(at)] for at, key in enumerate(counties["GEOID"]))]
    data = gs.read(counties, join=saved(json.dumps(rows), "api.json"), on="GEOID=GEO_ID")
    assert list(data["B01"]) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("plain", "wrapped"),
    [
        ("01", "G010"),
        (1001, "G0100010"),
        ("01001020100", "G0100010020100"),
        ("010010201001", "G01000100201001"),
        ("1714000", "G17014000"),
        ("00601", "860Z200US00601"),
        ("01001020100", "14000US01001020100"),
        ("G0100010", "0500000US01001"),
        ("AT11", "AT11:Burgenland"),
    ],
)
def test_codes_inside_keys(plain, wrapped):
    left, right = (
        pd.DataFrame({"id": [plain], "a": [1]}),
        pd.DataFrame({"id": ["other", wrapped], "b": [2, 3]}),
    )
    assert list(gs.read(left, join=right, on="id")["b"]) == [3]
    assert gs.read(right, join=left, on="id")["a"].iloc[1] == 1


@pytest.fixture
def regions(lattice):
    return lattice(2)[["geometry"]].assign(
        NUTS_ID=["AT11", "AT12", "BE10", "FR10"], CNTR=["AT", "AT", "BE", "FR"]
    )


TSV = (
    "freq,unit,geo\\TIME_PERIOD\t2018 \t2019 \nA,EUR,AT11\t1 \t10.5 p\nA,EUR,AT12\t2 b\t: \n"
    "A,EUR,BE10\t: c\t30 \nA,EUR,FR10\t4 \t40.125 e\nA,PPS,AT11\t5 \t6 \nA,PPS,AT12\t7 \t8 \n"
)
EXPECTED = [10.5, NAN, 30, 40.125]


@pytest.mark.parametrize("packing", [None, gzip, bz2, lzma])
def test_eurostat_tsv(regions, saved, packing):
    suffix = {None: "", gzip: ".gz", bz2: ".bz2", lzma: ".xz"}[packing]
    path = saved(packing.compress(TSV.encode()) if packing else TSV, f"estat.tsv{suffix}")
    data = gs.read(regions, join=path, on="NUTS_ID=geo", query="unit == 'EUR'")
    assert_allclose(data["2019"], EXPECTED)


def long_table(labelled=False):
    rows = [
        ["ESTAT:TGS(1.0)", "01/02/24 23:00:00", "A", key, year, value + 2019 - year, "p"]
        for key, value in zip(["AT11", "AT12", "BE10", "FR10"], EXPECTED, strict=True)
        for year in (2018, 2019)
    ]
    table = pd.DataFrame(
        rows, columns=["DATAFLOW", "LAST UPDATE", "freq", "geo", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG"]
    )
    if labelled:
        table = table.assign(freq="A:Annual", geo=table["geo"] + ":Somewhere, far")
        table = table.rename(columns={"geo": "geo: Geopolitical entity", "TIME_PERIOD": "TIME_PERIOD: Time"})
    return table


@pytest.mark.parametrize("labelled", [False, True])
def test_sdmx_csv(regions, saved, labelled):
    path = saved(long_table(labelled).to_csv(index=False))
    with raises("conflicting-keys", says="query='TIME_PERIOD == 2019'"):
        gs.read(regions, join=path, on="NUTS_ID=geo")
    data = gs.read(regions, join=path, on="NUTS_ID=geo", query="TIME_PERIOD == 2019")
    assert_allclose(data["OBS_VALUE"], EXPECTED)


def test_query_on_a_long_table(regions):
    table = long_table().iloc[:-1]
    year = gs.read(regions, join=table[table["TIME_PERIOD"] == 2019], on="NUTS_ID=geo")
    pd.testing.assert_frame_equal(
        gs.read(regions, join=table, on="NUTS_ID=geo", query="TIME_PERIOD == 2019"), year
    )
    both = gs.read(regions, join=table, on="NUTS_ID=geo", query="TIME_PERIOD == 2019 and CNTR != 'AT'")
    assert both[["NUTS_ID", "OBS_VALUE"]].to_numpy().tolist() == [["BE10", 30]]
    for query, code in [
        ("CNTR == 'AT'", "conflicting-keys"),
        ("time_period == 2019", "no-column"),
    ]:
        with raises(code):
            gs.read(regions, join=table, on="NUTS_ID=geo", query=query)


def test_eurostat_spreadsheet(regions, tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Summary"
    book.active.append(["Disposable income"])
    sheet = book.create_sheet("Sheet 1")
    for row in [
        ["Dataset:", "Disposable income"],
        [],
        ["TIME", "TIME", "2018", None, "2019", None],
        ["GEO (Codes)", "GEO (Labels)"],
        *(
            [key, "Name", 1, None, ":" if np.isnan(v) else v, "p"]
            for key, v in zip(regions["NUTS_ID"], EXPECTED, strict=True)
        ),
        [],
        ["Special value"],
        [":", "not available"],
    ]:
        sheet.append(row)
    book.save(tmp_path / "estat.xlsx")
    options = {"join": tmp_path / "estat.xlsx", "on": "NUTS_ID=GEO (Codes)"}
    assert_allclose(gs.read(regions, **options)["2019"], EXPECTED)
    book.copy_worksheet(sheet).title = "Sheet 2"
    book.save(tmp_path / "estat.xlsx")
    with raises("option-needed", option="join_layer", says="'Sheet 1', 'Sheet 2'.*join_layer="):
        gs.read(regions, **options)
    assert_allclose(gs.read(regions, **options, join_layer="Sheet 2")["2019"], EXPECTED)


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    sheet.write(0, 0, "A title")
    for row, cells in enumerate([list(table.columns), *table.to_numpy().tolist()], 2):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(str(path))


WRITERS = {
    "a.xls": write_xls,
    "text.xls": lambda table, path: table.to_csv(path, sep="\t", index=False),
    "a.ods": pyogrio.write_dataframe,
    "a.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "old.DTA": lambda table, path: table.to_stata(path, write_index=False),
    "a.feather": pd.DataFrame.to_feather,
    "a.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "a.json": lambda table, path: table.to_json(path, orient="records"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_of_tables(counties, tmp_path, name):
    table = pd.DataFrame(
        {"GEOID": counties["GEOID"], "town": list("aébc"), "n": [1, 2, 3, 5], "v": [0.5, 2, -3, 4]}
    )
    WRITERS[name](table, tmp_path / name)
    assert gs.read(tmp_path / name).to_numpy().tolist() == table.to_numpy().tolist()
    assert list(gs.read(counties, join=tmp_path / name, on="GEOID")["v"]) == list(table["v"])
    if name != "text.xls":
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:70])
        with pytest.raises(gs.GeospecError, match=name):
            gs.read(tmp_path / name)


def test_stata_value_labels(tmp_path):
    table = pd.DataFrame({"region": [1, 2, 3, 1], "owner": [0, 1, 1, 0], "age": [30, 41, 99, 52]})
    labels = {
        "region": {1: "north", 2: "east", 3: "west"},
        "owner": {0: "no", 1: "yes"},
        "age": {99: "refused"},
    }
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    data = gs.read(tmp_path / "a.dta")
    assert list(data["region"]) == ["north", "east", "west", "north"]
    assert data[["region_code", "owner", "age"]].to_numpy().tolist() == table.to_numpy().tolist()


def test_gzip_that_expands_enormously(tmp_path):
    with gzip.open(tmp_path / "huge.csv.gz", "wb") as file:
        for _ in range(21):
            file.write(bytes(10**7))
    with raises("archive-too-large", says="more than 200 MB"):
        gs.read(tmp_path / "huge.csv.gz")


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
def test_unused_columns_of_any_type(lattice, tmp_path, run, suffix):
    odd = {
        "lists": [[1, 2]] * 25,
        "records": [{"a": 1}] * 25,
        "bytes": [b"\xff"] * 25,
        "name": [bytes([200, at]) for at in range(25)],
        "when": pd.date_range("2020", periods=25, tz="UTC"),
        "span": pd.to_timedelta(range(25), "D"),
        "nothing": None,
    }
    path = tmp_path / f"a{suffix}"
    getattr(lattice(5).assign(id=range(25), **odd), f"to_{suffix[1:]}")(path)
    options = ["--join", path, "--on", "id", "--na=-9", "--query", "x1 > -9"]
    assert run("check", path, *options).code == 0
    assert run("fit", path, "y ~ x1", "-m", "ols", "--out", tmp_path / "out", *options).code == 0
    twice = pd.concat([gs.read(path)] * 2)
    assert len(gs.read(path, join=twice, on="id")) == 25
