"""A program written against a release keeps working, and what it saved still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import geospec as gs
from tests.released import record, record_families

HERE = Path(__file__).parent
each_release = pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])


def recorded(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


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


@each_release
def test_functions_keep_their_arguments(release):
    now = record.functions()
    for name, then in recorded(release, "functions").items():
        if name == "weights":  # its default islands="keep" gave wrong estimates, and was corrected
            then = [[*rest, "None" if rest[0] == "islands" else default] for *rest, default in then]
        assert_accepts_the_same_calls(now[name], then, name)
    assert issubclass(gs.GeospecError, ValueError)
    assert issubclass(gs.GeospecWarning, UserWarning)


def test_results_keep_their_members_and_numbers(made):
    now = record.members(made)
    for kind, members in recorded("0.1.0", "members").items():
        for name, then in members.items():
            if isinstance(then, list):
                assert_accepts_the_same_calls(now[kind][name], then, f"{kind}.{name}")
            else:
                assert now[kind][name] == then, f"{kind}.{name}"
    now = record.numbers(made)
    for label, figures in recorded("0.1.0", "numbers").items():
        for name, then in figures.items():
            if (label, name) == ("semiparametric robust", "bse"):
                continue  # its local errors were classical under cov="robust", and were corrected
            ours, theirs = (np.array(text.split(), dtype=float) for text in (now[label][name], then))
            if name == "tests":  # wald_wx took its p-value from chi-squared beside t tests, and was corrected
                kept = ~record.cells_of(made[label], "wald_wx", "pvalue")
                ours, theirs = ours[kept], theirs[kept]
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6, err_msg=f"{label} {name}")


@pytest.mark.parametrize("names", recorded("0.2.0", "members"))
def test_classes_keep_their_members(names):
    label = next(label for label, own in recorded("0.2.0", "classes").items() if " ".join(own) == names)
    now = record_families.members(record_families.result(label))
    for name, then in recorded("0.2.0", "members")[names].items():
        if then is None:
            assert now[name] is None, name
        else:
            assert_accepts_the_same_calls(now[name], then, name)


@each_release
def test_commands_keep_their_flags(release):
    now = record.flags()
    for name, then in recorded(release, "flags").items():
        assert now[name]["arguments"] == then["arguments"]
        assert set(then["flags"]) <= set(now[name]["flags"])


@pytest.mark.parametrize("command", record.COMMANDS)
def test_records_keep_their_keys(command, workplace):
    written = record.run(command, "out")
    assert written["schema_version"] == 1
    for release in ("0.1.0", "0.2.0"):
        assert set(recorded(release, "records")[command]) - set(record.keys(written)) == set()


@each_release
def test_a_saved_folder_opens_and_is_known_as_our_own(release, workplace):
    folder = shutil.copytree(HERE / release / "saved", workplace / "saved")
    then = json.loads((folder / "results.json").read_text())
    saved = gs.read(folder / "predictions.gpkg")
    assert len(saved) == then["rows"]["read"]

    assert record.run("diagnose", folder)["earlier_files"] == then["files"]
    now = record.run("compare", folder)
    assert now["models"]["sar"]["params"] == pytest.approx(then["models"]["sar"]["params"], rel=1e-5)
    again = gs.read(folder / "predictions.gpkg")
    assert set(saved.columns) <= set(again.columns)
    np.testing.assert_allclose(again["sar_reduced"], saved["sar_reduced"], atol=1e-5)
