import dataclasses
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.experiments import checkpoint, runner
from geospec.experiments.study import Study
from geospec.numerics import blas
from tests.messages import raises

DESIGN = {"lattice": 5, "rho": [0, 0.4], "strategies": ["hendry", "sve2"], "replications": 1100}
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}


def assert_same(first, second):
    for name in ("recovery", "choices", "rejections", "accuracy"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


@pytest.fixture(scope="module")
def alone():
    return gs.simulate(**DESIGN)


@pytest.fixture
def batches(monkeypatch):
    """The sizes of the batches that are computed. Setting ``batches[0]`` to a count interrupts there."""
    made, replicate = [None], Study.replicate

    def counted(study, rng, count):
        if len(made) - 1 == made[0]:
            made[0] = None
            raise KeyboardInterrupt
        made.append(count)
        return replicate(study, rng, count)

    monkeypatch.setattr(Study, "replicate", counted)
    return made


def test_two_workers_give_the_same_numbers(alone):
    assert_same(gs.simulate(**DESIGN, workers=2), alone)


def test_a_case_does_not_depend_on_the_others_but_on_the_seed(alone):
    single = gs.simulate(**DESIGN | {"rho": 0.4})
    assert single.accuracy["mse"].tolist() == alone.accuracy.query("rho > 0")["mse"].tolist()
    assert not gs.simulate(**DESIGN, seed=1).accuracy.equals(alone.accuracy)


def test_a_dask_cluster_gives_the_same_numbers(alone):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **LOOPBACK) as cluster:
        assert_same(gs.simulate(**DESIGN, scheduler=cluster.scheduler_address), alone)
        assert cluster.scheduler.n_tasks >= 6


def test_a_cluster_without_workers_or_a_scheduler_is_reported(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(runner, "PATIENCE", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with raises("no-scheduler"):
            gs.simulate(**DESIGN, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    monkeypatch.setattr(runner, "PATIENCE", 2.0)
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        raises("no-worker"),
    ):
        gs.simulate(**DESIGN, scheduler=cluster.scheduler_address)


def test_an_interrupted_run_resumes(alone, batches, tmp_path):
    batches[0] = 4
    with pytest.raises(KeyboardInterrupt):
        gs.simulate(**DESIGN, checkpoint=tmp_path)
    assert_same(gs.simulate(**DESIGN, checkpoint=tmp_path), alone)
    assert batches[1:] == [500, 500, 100] * 2


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"sigma2": 2}, {"w": "rook"}, {"level": 0.1}, {"strategies": "robust"}]
)
def test_a_checkpoint_of_another_design_is_not_used(batches, tmp_path, change):
    small = {"lattice": 4, "strategies": "classic", "replications": 20, "checkpoint": tmp_path}
    for options in (small, small, small | change):
        gs.simulate(**options)
    assert batches[1:] == [20, 20]


def test_damaged_renamed_and_pickled_batches_are_made_again(alone, batches, tmp_path):
    gs.simulate(**DESIGN, checkpoint=tmp_path)
    cut, renamed, pickled, empty, whole, _ = sorted(tmp_path.iterdir())
    cut.write_bytes(cut.read_bytes()[:999])
    renamed.write_bytes(whole.read_bytes())
    np.savez(pickled, _stamp=np.array({}, dtype=object))
    empty.write_bytes(b"")
    assert_same(gs.simulate(**DESIGN, checkpoint=tmp_path), alone)
    assert len(batches[1:]) == 6 + 4


def test_a_checkpoint_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with raises("cannot-write"):
        gs.simulate(lattice=4, replications=5, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_later_release_checks_every_kind_of_outcome_and_keeps_the_rest(
    alone, batches, tmp_path, monkeypatch
):
    gs.simulate(**DESIGN, checkpoint=tmp_path)
    monkeypatch.setattr(gs, "__version__", "9.0.0")
    del batches[1:]
    assert_same(gs.simulate(**DESIGN, checkpoint=tmp_path), alone)
    assert 2 <= len(batches[1:]) <= 4
    rare = {number: {"chosen": np.array([0, 0, 3 * (number == 2)])} for number in range(5)}
    assert checkpoint.to_recompute(rare) == [2]


def test_names_depend_on_values_and_not_on_classes():
    def name(kind, field, value):
        return checkpoint.series_name(0, dataclasses.make_dataclass(kind, [field])(value))

    x = np.array([0.3, 7.0])
    assert name("Old", "a", x) == name("New", "b", x) != name("New", "b", x + 1e-15)
    designs = [name("Any", "a", value).partition(".")[0] for value in (x, x + 1e-15, x + 1e-5, x[:, None])]
    assert designs[0] == designs[1]
    assert len(set(designs)) == 3


def test_batches_that_overlap_in_threads_give_blas_its_threads_back():
    first_in, second_in, first_done = (threading.Event() for _ in range(3))

    def counts():
        return {lib["num_threads"] for lib in blas._libraries().select(user_api="blas").info()}

    def set_threads(count):
        return blas._libraries().limit(limits=count, user_api="blas")

    def batch(start, started, end):
        start.wait(10)
        with blas.strictly_single_thread():
            started.set()
            end.wait(10 if end is second_in else 0.3)
            return counts()

    with ThreadPoolExecutor(1) as setter:  # a thread that ends, so that it does not keep control of BLAS
        original = setter.submit(set_threads, 2).result()
    with blas.single_thread():  # This thread lives on, and must not keep control either.
        pass
    before, at_once = counts(), threading.Event()
    at_once.set()
    with ThreadPoolExecutor(2) as pool:
        inside = list(pool.map(batch, (at_once, first_in), (first_in, second_in), (second_in, first_done)))
        after = counts()
    with ThreadPoolExecutor(1) as setter:
        setter.submit(original.restore_original_limits)
    assert inside[0] | inside[1] <= {1}
    assert after == before
