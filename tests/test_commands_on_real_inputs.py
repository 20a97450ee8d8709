"""Every command reads what ``gs.read`` reads, and fails with a message, exit code 2 and no output."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import shapely

import geospec as gs

FORMULA = "y ~ x1 + x2"
COMMANDS = {
    "compare": ["--blocks", "0"],
    "fit": [],
    "diagnose": [],
    "search": [],
    "smooth": [],
    "simulate": ["--replications", "20"],
}


@pytest.fixture
def squares(lattice):
    return lattice(7).assign(id=[f"{i:05d}" for i in range(49)])


@pytest.fixture
def shapes(squares, tmp_path):
    squares.to_file(tmp_path / "map.gpkg")
    return tmp_path / "map.gpkg"


def numbers_in(text):
    return [word for word in text.split() if word.replace(".", "").lstrip("-").isdigit() and "." in word[:-1]]


@pytest.mark.parametrize("command", COMMANDS)
def test_layer_join_and_query(run, squares, tmp_path, command):
    squares.query("x1 > -1.5").to_file(tmp_path / "clean.gpkg")
    squares[["id", "geometry"]].to_file(tmp_path / "two.gpkg", layer="tracts")
    squares.head(2).to_file(tmp_path / "two.gpkg", layer="towns")
    table = pd.DataFrame(squares.drop(columns="geometry")).astype({"id": int}).iloc[::-1]
    table.to_csv(tmp_path / "table.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    reading = ["--layer", "tracts", "--join", tmp_path / "table.csv", "--on", "id", "--query", "x1 > -1.5"]
    clean = run(command, tmp_path / "clean.gpkg", FORMULA, *COMMANDS[command])
    awkward = run(command, tmp_path / "two.gpkg", FORMULA, *COMMANDS[command], *reading)
    assert (clean.code, awkward.code) == (0, 0)
    assert numbers_in(awkward.out) == numbers_in(clean.out) != []


@pytest.mark.parametrize("command", COMMANDS)
def test_coordinates_crs_and_no_data_codes(run, squares, tmp_path, command):
    points = squares.set_geometry(squares.centroid)
    points.iloc[1:].to_file(tmp_path / "clean.gpkg")
    table = points.assign(
        E=points.geometry.x, N=points.geometry.y, x2=points["x2"].mask(points.index == 0, -9999)
    )
    table.drop(columns="geometry").to_excel(tmp_path / "points.xlsx", index=False)
    clean = run(command, tmp_path / "clean.gpkg", FORMULA, *COMMANDS[command])
    reading = ["--x", "E", "--y", "N", "--crs", "EPSG:32616", "--na=-9999"]
    awkward = run(command, tmp_path / "points.xlsx", FORMULA, *COMMANDS[command], *reading)
    assert numbers_in(awkward.out) == numbers_in(clean.out) != []
    assert (awkward.out + awkward.err).count("Dropped 1 of 49 rows") == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_errors(run, shapes, tmp_path, command):
    (tmp_path / "broken.gpkg").write_text("not a map")
    for file, formula, named in [
        (shapes, "y ~ x1 + rooms", "'rooms'"),
        (shapes, "y ~ x1 +", "'y ~ x1 +'"),
        (tmp_path / "broken.gpkg", FORMULA, "broken.gpkg"),
        (tmp_path / "absent.shp", FORMULA, "absent.shp"),
    ]:
        done = run(command, file, formula, "--out", tmp_path / "out")
        assert (done.code, done.out) == (2, "")
        assert done.err.startswith("Error: ")
        assert named in done.err
        assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("command", COMMANDS)
def test_input_and_foreign_files_are_never_overwritten(run, shapes, tmp_path, command):
    before = shapes.read_bytes()
    (tmp_path / "results.json").write_text("mine")
    for out in (shapes, tmp_path):
        assert run(command, shapes, FORMULA, *COMMANDS[command], "--out", out).code == 2
    assert (shapes.read_bytes(), (tmp_path / "results.json").read_text()) == (before, "mine")


def test_check_says_what_to_do(run, squares, tmp_path):
    squares["x2"] = squares["x2"].astype(str).mask(squares.index == 5, "unknown")
    squares.loc[[1, 2], "y"] = [-666666666, float("nan")]
    squares.loc[0, "geometry"] = None
    squares.loc[24, "geometry"] = squares.geometry[24].buffer(-0.2)
    squares.loc[48, "geometry"] = shapely.Polygon(
        [(4e5, 46e5), (401e3, 4601e3), (401e3, 46e5), (4e5, 4601e3)]
    )
    squares.to_file(tmp_path / "map.gpkg")
    done = run("check", tmp_path / "map.gpkg", "--out", tmp_path / "out")
    said = " ".join(done.out.split())
    assert (done.code, done.err) == (0, "")
    for phrase in [
        "Rows 49",
        "EPSG:32616",
        "Invalid geometry 1",
        "Islands 2",
        "'x2' looks numeric",
        "--na=-666666666",
        "missing in 'y'",
        "null or empty geometry: 0",
        "--weights queen,tolerance=0.31m",
    ]:
        assert phrase in said
    assert (tmp_path / "out" / "neighbours.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "out" / "results.json").read_text())["facts"]["Islands"] == 2


def test_check_of_a_clean_map_and_of_a_bare_table(run, shapes, tmp_path):
    assert "Nothing needs attention." in run("check", shapes).out
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    assert "no geometry" in run("check", tmp_path / "table.csv").out


def test_help_imports_nothing_heavy():
    program = (
        "import sys, geospec.cli.app as cli\n"
        "try: cli.main(['--help'])\n"
        "finally: print(sorted({'numpy', 'pandas', 'matplotlib', 'numba'} & set(sys.modules)))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert printed.endswith("[]\n")
    assert all(command in printed for command in [*COMMANDS, "check", "demo", "reproduce"])


def test_version(run):
    assert run("--version").out == f"geospec {gs.__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_the_record_names_its_command_and_each_warning_stands_once(run, squares, shapes, tmp_path, command):
    table = pd.DataFrame({"id": [*squares["id"], "99999"], "z": range(50)})
    table.to_csv(tmp_path / "table.csv", index=False)
    joining = ["--join", tmp_path / "table.csv", "--on", "id", "--out", tmp_path / "out"]
    done = run(command, shapes, FORMULA, *COMMANDS[command], *joining)
    record = json.loads((tmp_path / "out" / "results.json").read_text())
    assert record["kind"] == command
    assert (done.out + done.err).count("The join found 1 row") == 1
    assert sum("The join found 1 row" in warning for warning in record["warnings"]) == 1
