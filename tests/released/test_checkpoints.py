"""Batches that a release saved are used again, for their own design and while their numbers hold."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.experiments import format1, runner
from geospec.experiments.checkpoint import Checkpoint, agree
from geospec.experiments.study import Study
from tests.released.record import SIMULATE
from tests.released.record_families import PAPERS, SIMULATIONS, design_names

HERE = Path(__file__).parent


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(HERE / "0.1.0" / "checkpoint", tmp_path / "checkpoint")


def computed(monkeypatch, folder, change=lambda draws: draws, **options):
    """The number of replications that a run computes, when each batch goes through ``change``."""
    counts, replicate = [], Study.replicate

    def counted(study, rng, count):
        counts.append(count)
        return change(replicate(study, rng, count))

    with monkeypatch.context() as patch:
        patch.setattr(Study, "replicate", counted)
        resumed = gs.simulate(**SIMULATE | options, checkpoint=folder)
        total = sum(counts)
        fresh = gs.simulate(**SIMULATE | options)
    for name in ("recovery", "choices", "rejections", "accuracy"):
        pd.testing.assert_frame_equal(getattr(resumed, name), getattr(fresh, name), atol=1e-6)
    return total


def test_old_batches_are_used_after_one_check_and_left_as_they_are(monkeypatch, folder):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert computed(monkeypatch, folder) in (100, 500)
    assert computed(monkeypatch, folder) == 0
    assert {file: file.read_bytes() for file in before} == before


def test_another_machine_and_numpy_use_them_too(monkeypatch, folder):
    monkeypatch.setattr(np, "__version__", "2.9.1")
    assert computed(monkeypatch, folder, lambda draws: draws | {"values": draws["values"] * (1 + 1e-7)}) < 600


@pytest.mark.parametrize("name", ["values", "pvalues"])
def test_numbers_that_have_been_corrected_are_not_kept(monkeypatch, folder, name):
    assert computed(monkeypatch, folder, lambda draws: draws | {name: draws[name] * 1.001}) == 600


@pytest.mark.parametrize("other", [{"strategies": "lsve"}, {"level": 0.0250001}, {"seed": 1}])
def test_another_design_is_not_mixed_in_even_if_its_numbers_agree(monkeypatch, folder, other):
    assert computed(monkeypatch, folder, **other) == 600


EVERY_KIND = {
    "lattice": 4,
    "theta": 0.5,
    "orders": 2,
    "strategies": ["all", "moran-durbin"],
    "estimators": ["ols", "sdm", "sem"],
}


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: gs.simulate(**EVERY_KIND), "3066481f19c880b81c3fed5afc739fba5b560a50"),
        (lambda: gs.reproduce("arbia-2005"), "687b22738053588e2f37324166fec5ebd09c4b40"),
    ],
)
def test_the_names_that_the_release_gave_are_known(monkeypatch, call, name):
    def stop(self, experiments):
        raise InterruptedError(set(format1.series_names(self.seed, experiments[0])))

    monkeypatch.setattr(runner.Runner, "run", stop)
    with pytest.raises(InterruptedError) as stopped:
        call()
    assert name in stopped.value.args[0]


@pytest.mark.parametrize("name", SIMULATIONS)
def test_batches_of_format_2_keep_their_design_and_their_numbers(name, tmp_path):
    SIMULATIONS[name](replications=4, checkpoint=tmp_path)
    then, now = (batches(folder) for folder in (HERE / "0.2.0" / "checkpoint" / name, tmp_path))
    assert then
    assert len(then) == len(now)
    assert all(any(agree(old, new) for new in now.values()) for old in then.values())
    # The name of a design on a map holds fitted values, whose last digits differ between builds of BLAS.
    assert name != "lattice" or then.keys() == now.keys()


def batches(folder):
    """The one batch of each design in a folder."""
    series = [file.name.split("-")[1] for file in folder.iterdir()]
    return {name.partition(".")[0]: Checkpoint(folder).load(name, 0, 4) for name in series}


@pytest.mark.parametrize("paper", PAPERS)
def test_the_papers_keep_the_names_of_format_2(paper):
    assert design_names(paper) == json.loads((HERE / "0.2.0" / "designs.json").read_text())[paper]
