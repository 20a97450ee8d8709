import hashlib
import json

import pytest

FILES = {"report.html", "maps.png", "predictions.gpkg", "results.json"}


@pytest.fixture
def tracts(lattice, tmp_path):
    lattice(7).to_file(tmp_path / "predictions.gpkg")
    return tmp_path / "predictions.gpkg"


def test_demo(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run("demo")
    assert done.code == 0
    assert "loo_rmse" in done.out
    assert {path.name for path in (tmp_path / "geospec-demo").iterdir()} == FILES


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
