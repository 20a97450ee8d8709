import hashlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from geospec import GeospecError
from geospec.report import folder

FILES = {"report.html", "maps.png", "predictions.gpkg", "results.json"}


@pytest.fixture
def tracts(lattice, tmp_path):
    lattice(7).to_file(tmp_path / "predictions.gpkg")
    return tmp_path / "predictions.gpkg"


def test_demo(tmp_path):
    """In a process of its own, where the command forks."""
    command = [sys.executable, "-m", "geospec", "demo"]
    env = {**os.environ, "NUMBA_NUM_THREADS": "2"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("loo_rmse") == 1
    assert {path.name for path in (tmp_path / "geospec-demo").iterdir()} == FILES
    with Image.open(tmp_path / "geospec-demo" / "maps.png") as poster:
        assert min(poster.size) > 2500


def test_the_verdict_is_printed_before_the_report_is_begun(run, tracts, tmp_path, monkeypatch):
    def stop(*arguments):
        raise GeospecError("The report stops here.")

    monkeypatch.setattr(folder, "gather", stop)
    done = run("compare", tracts, "y ~ x1", "--blocks", "0", "--out", tmp_path / "out")
    assert (done.code, "Which model predicts best" in done.out) == (2, True)


def test_robust_errors_are_advised_in_a_command_that_has_them(run, lattice, tmp_path):
    data = lattice(15)
    data.assign(y=data.x1 + (data.y - 2 * data.x1 + data.x2) * np.exp(data.x1)).to_file(tmp_path / "map.gpkg")
    arguments = [tmp_path / "map.gpkg", "y ~ x1", "--model", "cpar"]
    advice = " ".join(run("compare", *arguments, "--blocks", "0", "--no-explain").out.split())
    assert "do not hold. --cov robust allows for that." in advice
    followed = run("compare", *arguments, "--blocks", "0", "--no-explain", "--cov", "robust")
    assert (followed.code, "--cov robust allows for that" in " ".join(followed.out.split())) == (0, False)


@pytest.mark.usefixtures("no_pictures")
def test_compare_records_how_to_run_it_again(run, tracts, tmp_path):
    options = ["--models", "sem,cpar", "--window", "0.6", "--blocks", "6", "--folds", "3"]
    assert run("compare", tracts, "y ~ x1", *options, "--out", tmp_path / "out").code == 0
    record = json.loads((tmp_path / "out" / "results.json").read_text())
    assert (list(record["table"]), record["blocks"]) == (["sem", "cpar"], {"count": 6, "folds": 3})
    assert record["input"]["sha256"] == hashlib.sha256(tracts.read_bytes()).hexdigest()
    assert "--window 0.6" in record["command"]
    assert record["input"]["sha256"] in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "named"), [(["y ~ x9"], "x9"), (["y ~ (x1"], "(x1"), (["y ~ x1", "--models", "gwr"], "gwr")]
)
def test_a_mistake_is_named_and_leaves_nothing(run, tracts, tmp_path, arguments, named):
    done = run("compare", tracts, *arguments, "--out", tmp_path / "out")
    assert (done.code, done.out) == (2, "")
    assert named in done.err
    assert list(tmp_path.iterdir()) == [tracts]


def test_the_input_is_never_overwritten(run, tracts, tmp_path):
    before = tracts.read_bytes()
    for out in (tmp_path, tracts):
        assert run("compare", tracts, "y ~ x1", "--out", out).code == 2
    assert tracts.read_bytes() == before
