"""A program written against release 0.1.0 keeps working, and what it saved still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import geospec as gs
from tests.released import record

RELEASE = Path(__file__).parent / "0.1.0"


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def made():
    return record.results()


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record.write_map("map.gpkg")
    return tmp_path


def assert_accepts_the_same_calls(now, then, name):
    positional = [parameter for parameter in then if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional, name
    assert [parameter for parameter in then if parameter not in now] == [], name
    assert all(
        default or kind.startswith("VAR") for _, kind, default in now if [_, kind, default] not in then
    )


def test_functions_keep_their_arguments():
    now = record.functions()
    for name, then in recorded("functions").items():
        if name == "weights":  # its default islands="keep" gave wrong estimates, and was corrected
            then = [[*rest, "None" if rest[0] == "islands" else default] for *rest, default in then]
        assert_accepts_the_same_calls(now[name], then, name)
    assert issubclass(gs.GeospecError, ValueError)
    assert issubclass(gs.GeospecWarning, UserWarning)


def test_results_keep_their_members_and_numbers(made):
    now = record.members(made)
    for kind, members in recorded("members").items():
        for name, then in members.items():
            if isinstance(then, list):
                assert_accepts_the_same_calls(now[kind][name], then, f"{kind}.{name}")
            else:
                assert now[kind][name] == then, f"{kind}.{name}"
    now = record.numbers(made)
    for label, figures in recorded("numbers").items():
        for name, then in figures.items():
            if (label, name) == ("semiparametric robust", "bse"):
                continue  # its local errors were classical under cov="robust", and were corrected
            ours, theirs = (np.array(text.split(), dtype=float) for text in (now[label][name], then))
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6, err_msg=f"{label} {name}")


def test_commands_keep_their_flags():
    now = record.flags()
    for name, then in recorded("flags").items():
        assert now[name]["arguments"] == then["arguments"]
        assert set(then["flags"]) <= set(now[name]["flags"])


@pytest.mark.parametrize("command", record.COMMANDS)
def test_records_keep_their_keys(command, workplace):
    written = record.run(command, "out")
    assert written["schema_version"] == 1
    assert set(recorded("records")[command]) - set(record.keys(written)) == set()


def test_a_saved_folder_opens_and_is_known_as_our_own(workplace):
    folder = shutil.copytree(RELEASE / "saved", workplace / "saved")
    then = json.loads((folder / "results.json").read_text())
    saved = gs.read(folder / "predictions.gpkg")
    assert len(saved) == then["rows"]["read"]

    assert record.run("diagnose", folder)["earlier_files"] == then["files"]
    now = record.run("compare", folder)
    assert now["models"]["sar"]["params"] == pytest.approx(then["models"]["sar"]["params"], rel=1e-5)
    again = gs.read(folder / "predictions.gpkg")
    assert set(saved.columns) <= set(again.columns)
    np.testing.assert_allclose(again["sar_reduced"], saved["sar_reduced"], atol=1e-5)
