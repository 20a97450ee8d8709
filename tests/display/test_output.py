import errno
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import geospec as gs
from geospec import GeospecError
from geospec.display.export import export
from geospec.display.output import check_folder, write_folder
from geospec.display.scratch import scratch_folder
from tests.messages import raises


def writers(text, names=("a.txt", "b.txt")):
    return dict.fromkeys(names, lambda path: path.write_text(text))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_rerun_replaces_its_own_files_and_leaves_the_rest(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    write_folder(tmp_path, writers("one"), {})
    write_folder(tmp_path, writers("other", ["c.txt"]), {})
    write_folder(tmp_path, writers("two"), {"value": np.array([1, np.nan, np.inf])})
    found = contents(tmp_path)
    assert json.loads(found.pop("results.json"))["value"] == [1, None, None]
    assert found == {"a.txt": b"two", "b.txt": b"two", "c.txt": b"other", "mine.txt": b"mine"}


@pytest.mark.parametrize("name", ["a.txt", "results.json"])
def test_foreign_files_are_refused_before_any_work(tmp_path, name):
    (tmp_path / name).write_text('{"schema_version": 1}')
    with raises("file-in-the-way"):
        check_folder(tmp_path, ["a.txt"])
    assert list(contents(tmp_path)) == [name]


def test_edited_results_and_inputs_are_refused(tmp_path):
    write_folder(tmp_path, writers("one"), {})
    with raises("file-is-input"):
        write_folder(tmp_path, writers("two"), {}, protect=[tmp_path / "a.txt"])
    with raises("file-in-the-way"):
        write_folder(tmp_path / "a.txt" / "below", writers("two"), {})
    (tmp_path / "b.txt").write_text("edited")
    with raises("file-in-the-way"):
        write_folder(tmp_path, writers("two"), {})
    assert (tmp_path / "a.txt").read_text() == "one"


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), GeospecError)],
)
def test_a_failed_writer_leaves_earlier_results_whole(tmp_path, failure, raised):
    def half(path):
        path.write_text("ha")
        raise failure

    write_folder(tmp_path, writers("one"), {})
    before = contents(tmp_path)
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(raised):
            write_folder(folder, writers("two") | {"b.txt": half}, {})
        assert contents(tmp_path) == before


@pytest.mark.parametrize("moves", range(7))
def test_an_interrupt_or_a_kill_between_any_two_renames_is_survived(tmp_path, monkeypatch, moves):
    folder, killed = tmp_path / "results", tmp_path / "killed"
    write_folder(folder, writers("one"), {})
    before, replace, count = contents(folder), Path.replace, iter(range(99))

    def interrupted(self, target):
        if next(count) == moves:
            shutil.copytree(folder, killed)
            raise KeyboardInterrupt
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    names = ["a.txt", "b.txt", "c.txt"]
    with pytest.raises(KeyboardInterrupt):
        write_folder(folder, writers("two", names), {})
    assert contents(folder) == before
    write_folder(killed, writers("three", names), {})
    assert sorted(contents(killed)) == [*names, "results.json"]


@pytest.fixture
def layer():
    columns = {
        "b_log(distance_a)": [1.5, np.nan],
        "b_log(distance_b)": [-2.5, 3.0],
        "fid": [7, 7],
        "=name": ["=cmd|' /C calc'!A0", None],
        "âge": pd.array([1, None], dtype="Int64"),
        "AGE": pd.Categorical(["x", "y"]),
    }
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 1)], names=["town", "tract"])
    return geopandas.GeoDataFrame(columns, index, geometry=[shapely.box(0, 0, 1, 1), None], crs=4326)


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".SHP", ".geojson", ".parquet"])
def test_exports_keep_every_column_and_the_index(tmp_path, layer, suffix):
    path = export(layer, tmp_path / f"out{suffix}")
    back = geopandas.read_parquet(path) if suffix == ".parquet" else geopandas.read_file(path)
    assert back.shape == (2, 9)
    assert back.crs == layer.crs
    assert back["town"].tolist() == ["a", "a"]
    np.testing.assert_array_equal(back.iloc[:, 2:5], layer.iloc[:, :3])
    if suffix == ".shp":
        assert max(map(len, back.columns)) == 10


def test_csv_holds_no_formula(tmp_path, layer):
    back = pd.read_csv(export(layer, tmp_path / "out.csv"))
    assert back["'=name"][0].startswith("'=cmd")
    assert back["b_log(distance_b)"][0] == -2.5
    assert shapely.from_wkt(back["geometry"][0]) == layer.geometry.iloc[0]


@pytest.mark.parametrize("suffix", [".shp", ".geojson", ".parquet", ".csv"])
def test_a_disk_that_fills_at_the_last_bytes_leaves_no_file(tmp_path, boston, suffix):
    resource = pytest.importorskip("resource")
    size = export(boston, tmp_path / "whole" / f"out{suffix}").stat().st_size
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 50, limits[1]))
    try:
        with raises("cannot-write"):
            export(boston, tmp_path / "cut" / f"out{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "cut").exists()


def test_export_replaces_only_on_request(tmp_path, layer):
    (tmp_path / "out.dbf").write_text("mine")
    with raises("file-exists"):
        export(layer, tmp_path / "out.shp")
    with raises("unknown-format"):
        export(layer, tmp_path / "out.doc")
    assert contents(tmp_path) == {"out.dbf": b"mine"}
    assert len(geopandas.read_file(export(layer, tmp_path / "out.shp", overwrite=True))) == 2


def test_an_input_is_not_replaced_even_on_request(tmp_path, lattice):
    lattice(4).assign(id=range(16)).to_file(tmp_path / "map.shp")
    pd.DataFrame({"id": range(16), "z": np.arange(16) % 3}).to_csv(tmp_path / "table.csv", index=False)
    before = contents(tmp_path)
    data = gs.read(tmp_path / "map.shp", join=tmp_path / "table.csv", on="id")
    fit = gs.ols("y ~ z", data[data["x1"] > -9].assign(more=1))
    for name in ("map.shp", "table.csv"):
        with raises("file-is-input"):
            fit.export(tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet"])
def test_unusual_types_are_exported(tmp_path, layer, suffix):
    odd = layer.assign(cell=np.array([2**63 + 1, 5], "uint64"), half=np.float16(0.5), raw=[b"\xff", "\udce9"])
    back = gs.read(export(odd, tmp_path / f"out{suffix}"))
    assert list(back["cell"]) == [str(2**63 + 1), "5"]
    assert list(back["half"]) == [0.5, 0.5]


def test_what_a_format_cannot_hold_is_refused(tmp_path, layer):
    with raises("no-crs"):
        export(layer.set_crs('LOCAL_CS["site",UNIT["metre",1]]', allow_override=True), tmp_path / "a.geojson")
    with raises("mixed-shapes"):
        export(layer.set_geometry([shapely.Point(0, 0), shapely.box(0, 0, 1, 1)]), tmp_path / "a.shp")
    assert contents(tmp_path) == {}


def test_a_run_that_ends_during_another_takes_nothing_from_it(tmp_path):
    def slow(path):
        path.write_text("slow")
        write_folder(tmp_path, writers("quick", ["c.txt"]), {})

    write_folder(tmp_path, {"a.txt": slow}, {})
    assert sorted(contents(tmp_path)) == ["a.txt", "c.txt", "results.json"]
    write_folder(tmp_path, writers("again", ["a.txt", "c.txt"]), {})  # both are still known as geospec's


def test_many_runs_in_one_folder_leave_one_whole_set(tmp_path):
    def save(number):
        with scratch_folder(tmp_path / "out", lambda _: time.sleep(0.002)) as scratch:
            for name in "abcde":
                (scratch / name).write_text(str(number))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(save, range(24)))
    found = contents(tmp_path / "out")
    assert (sorted(found), len(set(found.values()))) == (list("abcde"), 1)


def test_a_run_is_refused_while_another_is_stuck_in_its_move(tmp_path, monkeypatch):
    def meanwhile(_):
        with raises("folder-busy"):
            write_folder(tmp_path, writers("two"), {})

    monkeypatch.setattr("geospec.display.scratch.PATIENCE", 0.05)
    with scratch_folder(tmp_path, meanwhile) as scratch:
        (scratch / "a.txt").write_text("one")
    assert contents(tmp_path) == {"a.txt": b"one"}


def test_a_file_that_appears_during_an_export_is_kept(tmp_path, layer, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: (tmp_path / "out.csv").write_text("mine"))
    with raises("file-exists"):
        export(layer, tmp_path / "out.csv")
    assert contents(tmp_path) == {"out.csv": b"mine"}


def test_results_are_not_made_in_a_private_folder(tmp_path):
    """Windows hands a folder's access list down to its files, and they keep it when they are moved."""
    (tmp_path / "plain").mkdir()
    with scratch_folder(tmp_path, lambda _: None) as scratch:
        assert scratch.parent.stat().st_mode == (tmp_path / "plain").stat().st_mode
