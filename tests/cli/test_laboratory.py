import json

import pandas as pd
import pytest

import geospec as gs
from geospec.experiments.study import Study

CRIME = "CRIME ~ INC + HOVAL"


@pytest.fixture(scope="module")
def file(columbus, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "columbus.parquet"
    columbus.to_parquet(path)
    return path


def test_search_prints_its_steps_and_writes_them(run, file, tmp_path):
    ran = run("search", file, CRIME, "--bootstrap", 99, "--out", tmp_path)
    assert ran.code == 0
    assert "1. LM test for a spatial lag of y: 8.90" in ran.out
    assert "How often each model is chosen" in ran.out
    record = json.loads((tmp_path / "results.json").read_text())
    assert (record["selected"], record["steps"][0]["test"]) == ("sar", "lm_lag")
    assert "rho" in set(pd.read_csv(tmp_path / "intervals.csv")["term"])


def test_search_with_every_strategy(run, file, tmp_path):
    ran = run("search", file, CRIME, "--strategy", "all", "--candidate", "INC", "--out", tmp_path)
    assert "of 9 for sar" in ran.out
    assert len(pd.read_csv(tmp_path / "strategies.csv")) == 9


def test_simulate_on_a_file_is_reliability(run, file, columbus, tmp_path):
    assert run("simulate", file, CRIME, "--replications", 30, "--out", tmp_path).code == 0
    expected = gs.reliability(CRIME, columbus, replications=30).recovery
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "recovery.csv"), expected, check_dtype=False)


def test_simulate_on_a_lattice(run):
    ran = run(
        "simulate", "--lattice", 5, "--lambda", "-0.5,0.5", "--strategies", "moran", "--replications", 20
    )
    assert ran.code == 0
    assert "sem lambda=-0.5" in ran.out


def test_reproduce_resumes_by_itself_and_then_tidies_up(run, tmp_path, monkeypatch):
    made, replicate = [], Study.replicate

    def interrupted_once(study, rng, count):
        made.append(count)
        if len(made) == 8:
            raise KeyboardInterrupt
        return replicate(study, rng, count)

    monkeypatch.setattr(Study, "replicate", interrupted_once)
    arguments = ("reproduce", "olubusoye-2015", "--out", tmp_path, "--replications", 20)
    assert run(*arguments).code != 0
    assert run(*arguments).code == 0
    assert len(made) == 20 + 1
    figures = {f"figure-{number}.png" for number in range(1, 5)}
    assert {path.name for path in tmp_path.iterdir()} == {"comparison.csv", "results.json", *figures}
    assert (
        (tmp_path / "comparison.csv")
        .read_text()
        .startswith("table,row,column,published,reproduced,mc_error\n")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["search", "FILE", CRIME, "--strategy", "clasic"], "Did you mean 'classic'"),
        (["search", "FILE", CRIME, "--strategy", "all", "--bootstrap", 99], "single --strategy"),
        (["simulate"], "either FILE and FORMULA"),
        (["simulate", "FILE"], "either FILE and FORMULA"),
        (["simulate", "--lattice", 5, "--rho", "a,b"], "--rho a,b"),
        (["simulate", "--lattice", 5, "--rho", 2], "rho=2"),
        (["simulate", "--lattice", 5, "--query", "x1 > 1"], "--query"),
        (["reproduce", "mcmillen"], "Did you mean 'mcmillen-2012'"),
        (["reproduce", "arbia-2005", "--replications", 0], "replications=0"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(run, file, tmp_path, arguments, message):
    ran = run(*(file if word == "FILE" else word for word in arguments), "--out", tmp_path / "out")
    assert ran.code == 2
    assert message in ran.err
    assert not (tmp_path / "out").exists()
