"""Maps in the formats and states in which they reach an analyst."""

import json
import shutil
import struct
import sys
import zipfile

import geopandas as gpd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import raises, warns


@pytest.fixture
def tracts(lattice):
    return lattice(5).assign(name=[f"São João {i}" for i in range(25)]).rename(columns={"x2": "área"})


@pytest.fixture
def shapefile(tracts, tmp_path):
    (tmp_path / "map").mkdir()
    tracts.to_file(tmp_path / "map" / "tracts.shp")
    return tmp_path / "map" / "tracts.shp"


def assert_same(read, tracts):
    assert list(read["name"]) == list(tracts["name"])
    assert_allclose(read[["x1", "área", "y"]], tracts[["x1", "área", "y"]], atol=1e-12)
    assert read.crs.to_epsg() == 32616
    assert read.geometry.geom_equals(tracts.geometry).all()


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson", ".fgb", ".parquet"])
@pytest.mark.parametrize("upper", [False, True])
def test_formats(tracts, tmp_path, suffix, upper):
    path = tmp_path / f"tracts{suffix}"
    if suffix == ".parquet":
        tracts.to_parquet(path)
    else:
        tracts.to_file(path, **({"SPATIAL_INDEX": "NO"} if suffix == ".fgb" else {}))
    if upper:
        for part in list(tmp_path.iterdir()):
            part.rename(part.with_suffix(part.suffix.upper()))
    assert_same(gs.read(path.with_suffix(suffix.upper()) if upper else path), tracts)


@pytest.mark.parametrize("inside", ["", "some folder/deeper/"])
def test_zipped_shapefile(shapefile, tracts, tmp_path, inside):
    with zipfile.ZipFile(tmp_path / "map.ZIP", "w") as archive:
        for part in shapefile.parent.iterdir():
            archive.write(part, inside + part.name)
        archive.writestr("__MACOSX/._tracts.shp", "resource fork")
        archive.writestr("fields.csv", "field,meaning")
    assert_same(gs.read(tmp_path / "map.ZIP"), tracts)


def test_folder_and_any_part_of_a_shapefile(shapefile, tracts):
    assert_same(gs.read(shapefile.parent), tracts)
    assert_same(gs.read(shapefile.with_suffix(".dbf")), tracts)


def test_several_layers_are_listed(tracts, tmp_path):
    tracts.head(3).to_file(tmp_path / "two.gpkg", layer="towns")
    tracts.to_file(tmp_path / "two.gpkg", layer="tracts")
    with raises("option-needed", option="layer", says="'towns', 'tracts'.*layer="):
        gs.read(tmp_path / "two.gpkg")
    with raises("bad-value", option="layer", says="Did you mean 'tracts'"):
        gs.read(tmp_path / "two.gpkg", layer="tract")
    assert_same(gs.read(tmp_path / "two.gpkg", layer="tracts"), tracts)


def test_missing_dbf_is_named(shapefile):
    shapefile.with_suffix(".dbf").unlink()
    with raises("no-file"):
        gs.read(shapefile)


def test_missing_shx_is_rebuilt_elsewhere(shapefile, tracts):
    shapefile.with_suffix(".shx").unlink()
    assert_same(gs.read(shapefile), tracts)
    assert not shapefile.with_suffix(".shx").exists()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_dbf_without_cpg(tracts, tmp_path, encoding):
    tracts.loc[0, "name"] = "Œuvre – 5 €"
    tracts.to_file(tmp_path / "old.shp", encoding=encoding)
    (tmp_path / "old.cpg").unlink(missing_ok=True)
    assert_same(gs.read(tmp_path / "old.shp"), tracts)


@pytest.mark.parametrize("suffix", [".shp", ".dbf", ".shx"])
def test_part_cut_short(shapefile, suffix):
    part = shapefile.with_suffix(suffix)
    part.write_bytes(part.read_bytes()[:-60])
    with raises("unreadable-file"):
        gs.read(shapefile)


def test_dbf_of_other_rows(shapefile, tracts, tmp_path):
    tracts.head(20).to_file(tmp_path / "fewer.shp")
    shutil.copy(tmp_path / "fewer.dbf", shapefile.with_suffix(".dbf"))
    with raises("unreadable-file", says="25 shapes.*20 rows"):
        gs.read(shapefile)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_geojson_encodings(tracts, tmp_path, encoding):
    path = tmp_path / "tracts.geojson"
    tracts.to_file(path)
    path.write_bytes(path.read_text(encoding="utf-8").encode(encoding))
    assert_same(gs.read(path), tracts)


@pytest.mark.parametrize(
    "suffix", [".shp", ".gpkg", ".geojson", ".fgb", ".parquet", ".zip", ".xlsx", ".csv", ".pdf"]
)
@pytest.mark.parametrize("content", [b"", b"\x00\x01 not a map \xff" * 9])
def test_unreadable_file_is_named(tmp_path, suffix, content):
    (tmp_path / f"broken{suffix}").write_bytes(content)
    with pytest.raises(gs.GeospecError, match="broken"):
        gs.read(tmp_path / f"broken{suffix}")


def test_mistyped_path(shapefile):
    with raises("no-file", says="Did you mean 'tracts.shp'"):
        gs.read(shapefile.with_name("trakts.shp"))


def test_zip_that_expands_enormously(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "huge.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("a.shp", "w") as file,
    ):
        for _ in range(21):
            file.write(bytes(10**7))
    with raises("archive-too-large", says="210 MB.*unzip it yourself"):
        gs.read(tmp_path / "huge.zip")


def test_crs_is_set_and_never_transformed(shapefile, tracts):
    with warns("crs-overridden"):
        assert_allclose(gs.read(shapefile, crs=32617).total_bounds, tracts.total_bounds)
    shapefile.with_suffix(".prj").unlink()
    with warns("no-crs"):
        assert gs.read(shapefile).crs is None
    assert_same(gs.read(shapefile, crs="EPSG:32616"), tracts)
    with raises("bad-value", option="crs", says="'EPSG:0' is not known"):
        gs.read(shapefile, crs="EPSG:0")


def test_query(tracts):
    assert list(gs.read(tracts, query="x1 > 0 and `área` < 1").index) == list(
        tracts.query("x1 > 0 and área < 1").index
    )
    for query, code in [
        ("X1 > 0", "no-column"),
        ("x1 > 99", "no-rows"),
        ("x1 = 2", "bad-query"),
        ("x1 >", "bad-query"),
    ]:
        with raises(code):
            gs.read(tracts, query=query)


@pytest.mark.parametrize("written", [str, lambda key: str(int(key)), lambda key: f"{int(key)}.0"])
def test_join_matches_keys_in_any_form(tracts, tmp_path, written):
    shapes = tracts[["geometry"]].assign(GEOID=[f"{1001 + i:05d}" for i in range(25)])
    table = pd.DataFrame({"geoid": shapes["GEOID"].map(written), "x1": tracts["x1"]})
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "table.csv", index=False)
    joined = gs.read(shapes, join=tmp_path / "table.csv", on="GEOID")
    assert isinstance(joined, gpd.GeoDataFrame)
    assert joined.crs == shapes.crs
    assert list(joined["GEOID"]) == list(shapes["GEOID"])
    assert_allclose(joined["x1"], tracts["x1"], rtol=1e-15)


def test_join_accounts_for_unmatched_and_repeated_keys(tracts):
    shapes = tracts.assign(id=range(25))
    table = pd.DataFrame({"key": [*range(2, 25), 5, 99], "z": [*(k**2 for k in range(2, 25)), 25, 0]})
    joined = gs.read(shapes, join=table, on="id=key")
    assert joined["z"].isna().sum() == 2
    summary = " ".join(gs.ols("y ~ z", joined).summary().split())
    assert "2 rows of the shapes unmatched in the table, and so left with missing values: 0, 1" in summary
    assert "1 row of the table unmatched in the shapes, and so left out: 99" in summary
    assert "1 row of the joined table with a repeated key: 5" in summary
    table.loc[23, "z"] = -1
    with raises("conflicting-keys", column="key", says="different rows for 1 key of 'key': 5"):
        gs.read(shapes, join=table, on=("id", "key"))
    with raises("no-key-matches"):
        gs.read(shapes, join=table, on="name=key")
    with raises("option-needed", option="on"):
        gs.read(shapes, join=table)


@pytest.mark.parametrize("suffix", [".shp", ".shx"])
@pytest.mark.parametrize("factor", [0.5, 1.7])
def test_header_that_misstates_the_length(shapefile, tracts, suffix, factor):
    part = shapefile.with_suffix(suffix)
    content = part.read_bytes()
    part.write_bytes(content[:24] + struct.pack(">I", int(factor * len(content) / 2)) + content[28:])
    assert_same(gs.read(shapefile), tracts)
    shapefile.with_suffix(".shx").unlink()
    assert_same(gs.read(shapefile), tracts)


@pytest.mark.parametrize("name", ["atlas.json", "atlas.topojson", "atlas.geojson"])
def test_topojson_layers(tmp_path, name):
    arcs = [[[i, 0], [i + 1, 0], [i + 1, 1], [i, 1], [i, 0]] for i in range(4)]
    objects = {
        layer: {"type": "GeometryCollection", "geometries": [{"type": "Polygon", "arcs": [[i]]} for i in ids]}
        for layer, ids in {"counties": [0, 1, 2], "states": [3]}.items()
    }
    (tmp_path / name).write_text(json.dumps({"type": "Topology", "objects": objects, "arcs": arcs}))
    with raises("option-needed", option="layer"):
        gs.read(tmp_path / name)
    assert list(gs.read(tmp_path / name, layer="states").total_bounds) == [3, 0, 4, 1]


ODD_NAMES = [
    "new!a",
    "a.zip!a",
    "a;b",
    "a#b",
    "a?b",
    "a%20b",
    "{a}[b]*",
    "a\\b",
    "a\tb",
    "~a",
    "gpkg:a",
    "caf\udce9",
]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems forbid some of these names")
@pytest.mark.parametrize("name", ODD_NAMES, ids=ascii)
def test_any_name_means_that_file_and_no_other(tracts, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    for suffix in (".gpkg", ".shp", ".geojson"):
        tracts.head(2).to_file(f"a{suffix}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    fit = gs.ols("y ~ x1", tracts)
    for suffix in (".gpkg", ".shp", ".geojson", ".parquet", ".csv"):
        for path in (f"{name}{suffix}", f"{name}/a{suffix}"):
            assert fit.export(path).is_file()
            assert_allclose(gs.read(path)["observed"], tracts["y"])
    assert {path: path.read_bytes() for path in before} == before
    assert {path.stem for path in set(tmp_path.iterdir()) - set(before) if path.is_file()} == {name}


def test_accents_composed_in_one_part_and_not_in_another(shapefile, tracts, tmp_path):
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for part in list(shapefile.parent.iterdir()):
            renamed = part.rename(part.with_stem("Cafe\u0301" if part.suffix == ".shp" else "Café"))
            archive.write(renamed, renamed.name)
    assert_same(gs.read(shapefile.with_stem("Café")), tracts)
    assert_same(gs.read(tmp_path / "map.zip", layer="café"), tracts)
