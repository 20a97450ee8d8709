"""On the command line, remedies are flags."""

import re

import numpy as np
import pytest
import typer

import geospec as gs
from geospec.cli.app import app
from geospec.cli.quoting import command_text
from geospec.cli.wording import CommandLine
from geospec.errors import addressing, advice, call, keyword

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize(
    ("command", "given", "mention", "shown"),
    [
        ("fit", {}, lambda: keyword("method", "ml"), "--method ml"),
        ("fit", {}, lambda: keyword("iterate", True), "--iterate"),
        ("fit", {}, lambda: keyword("trend", False), "--no-trend"),
        ("fit", {}, lambda: keyword("error_w"), "--error-weights"),
        ("fit", {}, lambda: keyword("lagged", ["a", "log(b)"]), '--lagged a --lagged "log(b)"'),
        ("fit", {}, lambda: keyword("panel", ("STATE", "YEAR")), "--panel STATE,YEAR"),
        ("fit", {}, lambda: call("read", na=[-999, -9999]), "--na=-999 --na=-9999"),
        ("fit", {}, lambda: call("read", x=..., y=...), "--x and --y"),
        ("fit", {}, lambda: call("read", decimal=","), '--decimal ","'),
        ("fit", {}, lambda: call("read", query="unit == 'EUR'"), "--query \"unit == 'EUR'\""),
        ("fit", {}, lambda: call("slx"), "--model slx"),
        ("fit", {}, lambda: call("compare"), "geospec compare"),
        ("fit", {}, lambda: call("table"), "gs.table in Python"),
        ("fit", {}, lambda: call("lwr", degree=1), "geospec smooth --model lwr --degree=1"),
        (
            "fit",
            {"w": "rook,islands=keep"},
            lambda: call("weights", islands="drop"),
            "--weights rook,islands=drop",
        ),
        ("fit", {"model": "ols"}, lambda: advice("Use {}.", method="ml"), ""),
        ("fit", {"model": "ols,sar"}, lambda: advice("Use {}.", method="ml"), "Use --method ml."),
        ("smooth", {"model": "cpar"}, lambda: keyword("w", "knn:6"), "--weights knn:6"),
        ("search", {}, lambda: advice("Use {}.", method="gmm"), ""),
        ("search", {}, lambda: keyword("candidates"), "--candidate"),
        ("diagnose", {}, lambda: call("sar"), "geospec fit --model sar"),
        ("compare", {}, lambda: advice("Use {}.", exact=True), ""),
        ("compare", {}, lambda: keyword("exact", True), "--exact (in geospec smooth)"),
    ],
)
def test_options_and_functions_are_spelt_as_flags(command, given, mention, shown):
    with addressing(CommandLine(COMMANDS, command, given)):
        assert mention() == shown


def test_the_users_own_words_stay(run, lattice, tmp_path):
    lattice(4).to_file(tmp_path / "a.gpkg")
    assert "'cov=robust'" in run("fit", tmp_path / "a.gpkg", "y ~ Q('cov=robust')").err


def test_errors_and_warnings_of_real_commands(run, lattice, tmp_path):
    data = lattice(6).assign(coded=np.r_[-9999, np.arange(35)])
    data.loc[0, "geometry"] = data.translate(-5000).geometry[0]
    data.to_file(tmp_path / "a.gpkg")
    data.set_crs(4326, allow_override=True).to_file(tmp_path / "wrong.gpkg")
    for arguments, flag in [
        (["check", tmp_path / "wrong.gpkg"], "--crs"),
        (["check", tmp_path / "a.gpkg"], "--na=-9999"),
        (["fit", tmp_path / "a.gpkg", "y ~ coded"], "--na=-9999"),
        (["fit", tmp_path / "a.gpkg", "y ~ x1"], "--weights queen,islands="),
        (["fit", tmp_path / "a.gpkg", "y ~ x1", "--cov", "hac"], "--method gmm"),
        (["smooth", tmp_path / "a.gpkg", "y ~ x1", "--window", "7"], "--neighbors"),
    ]:
        done = run(*arguments)
        said = " ".join((done.out + done.err).split())
        assert flag in said
        assert not re.search(r"gs\.\w|set_crs|\w='", said)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("command", ["fit", "compare", "diagnose", "search"])
def test_options_follow_a_file_of_weights_as_the_remedies_say(run, lattice, tmp_path, command):
    data = lattice(6).assign(id=range(1, 37))
    data.loc[0, "geometry"] = data.translate(-5000).geometry[0]
    data.to_file(tmp_path / "a.gpkg")
    links = gs.weights(data).sparse.tolil().rows
    lines = [f"{at + 1} {len(row)}\n{' '.join(str(to + 1) for to in row)}" for at, row in enumerate(links)]
    (tmp_path / "a.gal").write_text("\n".join(["0 36 a id", *lines]) + "\n")
    quick = ["--models", "ols,sar", "--blocks", "0"] * (command == "compare")
    tables = []
    for at, w in enumerate(["queen", tmp_path / "a.gal"]):
        done = run(
            command,
            tmp_path / "a.gpkg",
            "y ~ x1",
            "-w",
            f"{w},islands=attach",
            *quick,
            "--out",
            tmp_path / str(at),
        )
        assert done.code == 0, done.err
        tables.append(re.findall(r"\d\.\d{3,}", done.out))
    assert tables[0] == tables[1] != []


@pytest.mark.parametrize("name", ["a.csv", "a.txt", "a.json", "a.geojson", "a.xls", "a.gml"])
@pytest.mark.parametrize(
    "content", ["word " * 50_000, "x" * 200_000 + "\n1\n2", '{"a": [' + "1.5," * 50_000], ids=len
)
def test_no_error_dumps_a_file(run, tmp_path, name, content):
    (tmp_path / name).write_text(content)
    done = run("fit", tmp_path / name, "y ~ x")
    assert done.code == 2
    assert len(done.out + done.err) < 1000


def test_the_recorded_command_suits_the_system():
    arguments = ["fit", "C:\\my maps\\", "y ~ Q('a b')", "--query", 'A=="b"&B>0']
    assert command_text(arguments, windows=True) == (
        'geospec fit "C:\\my maps\\\\" "y ~ Q(\'a b\')" --query "A==""b""&B>0"'
    )
    assert command_text(["fit", "y ~ `a b`"], windows=False) == "geospec fit 'y ~ `a b`'"
