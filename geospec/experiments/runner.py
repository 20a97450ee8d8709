"""Runs replications in batches, here, on several processes or on a Dask cluster, and resumes.

Batch b of every experiment draws from the stream (seed, b), and the size of a batch depends only on the
size of the map. The numbers therefore depend neither on the workers nor on what else is in the run.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import joblib
import numpy as np

import geospec
from geospec import progress
from geospec.errors import GeospecError, bad_value, check_count
from geospec.experiments.checkpoint import Checkpoint, Draws, agree, series_name, to_recompute
from geospec.experiments.regressors import Regressors
from geospec.numerics import blas
from geospec.specification.statistics import batches

MOST_REPLICATIONS = 1_000_000
PATIENCE = 10.0  # seconds for a Dask cluster to answer


class Experiment(Protocol):
    """Plain data that makes replications on its ``regressors``: arrays with a row a replication."""

    @property
    def regressors(self) -> Regressors: ...

    def replicate(self, rng: np.random.Generator, count: int) -> Draws: ...


class Batch(NamedTuple):
    experiment: int
    number: int
    size: int


@dataclass(frozen=True)
class Runner:
    """How many replications to make, from which seed, where, and where to keep finished batches."""

    replications: int
    seed: int = 0
    workers: int = 1
    scheduler: str | None = None
    checkpoint: str | Path | None = None

    def __post_init__(self) -> None:
        every_core = isinstance(self.workers, int) and self.workers == -1
        checked = {
            "replications": check_count("replications", self.replications, 2, MOST_REPLICATIONS),
            "seed": check_count("seed", self.seed, 0),
            "workers": joblib.cpu_count() if every_core else check_count("workers", self.workers, 1, 1024),
        }
        for option, value in checked.items():
            object.__setattr__(self, option, value)
        if not isinstance(self.scheduler, str | None):
            raise bad_value(
                "scheduler", self.scheduler, "give a Dask scheduler's address, such as 'tcp://127.0.0.1:8786'"
            )
        if not isinstance(self.checkpoint, str | Path | None):
            raise bad_value("checkpoint", self.checkpoint, "give the path of a folder")

    def run(self, experiments: Sequence[Experiment]) -> list[Draws]:
        """The replications of each experiment."""
        checkpoint = Checkpoint(self.checkpoint)
        names = [series_name(self.seed, one) if self.checkpoint is not None else "" for one in experiments]
        wanted = [
            [Batch(position, *batch) for batch in enumerate(batches(self.replications, one.regressors.n))]
            for position, one in enumerate(experiments)
        ]
        done: dict[Batch, Draws] = {}
        earlier: list[dict[Batch, Draws]] = []  # series from other builds, still to be checked
        for one, name, own in zip(experiments, names, wanted, strict=True):
            done |= _load(checkpoint, name, own)
            if any(batch not in done for batch in own):
                earlier += [
                    _load(checkpoint, old, own) for old in checkpoint.other_builds(name, self.seed, one)
                ]

        def compute(pool: joblib.Parallel, description: str, needed: Sequence[Batch]) -> None:
            missing = [batch for batch in dict.fromkeys(needed) if batch not in done]
            delayed = joblib.delayed(_replicate)
            calls = (
                delayed(experiments[batch.experiment], self.seed, batch, geospec.__version__)
                for batch in missing
            )
            with progress.step(description, sum(batch.size for batch in missing)) as advance:
                for batch, draws in pool(calls):
                    checkpoint.save(names[batch.experiment], batch.number, batch.size, draws)
                    done[batch] = draws
                    advance(batch.size)

        with self._pool() as pool:
            if checks := [(series, to_recompute(series)) for series in earlier]:
                compute(pool, "Checking the checkpoint", [batch for _, few in checks for batch in few])
            for series, few in checks:
                if all(agree(series[batch], done[batch]) for batch in few):
                    done.update(series | done)
            compute(pool, "Simulating", [batch for own in wanted for batch in own])
        return [
            {key: np.concatenate([done[batch][key] for batch in own]) for key in done[own[0]]}
            for own in wanted
        ]

    @contextmanager
    def _pool(self) -> Iterator[joblib.Parallel]:
        if self.scheduler is None:
            yield joblib.Parallel(self.workers, backend="loky", return_as="generator_unordered")
        else:
            with _client(self.scheduler) as client, joblib.parallel_config(backend="dask", client=client):
                yield joblib.Parallel(-1, return_as="generator_unordered", batch_size=1)


def _load(checkpoint: Checkpoint, series: str, wanted: Sequence[Batch]) -> dict[Batch, Draws]:
    found = {batch: checkpoint.load(series, batch.number, batch.size) for batch in wanted}
    return {batch: draws for batch, draws in found.items() if draws is not None}


def _replicate(experiment: Experiment, seed: int, batch: Batch, version: str) -> tuple[Batch, Draws]:
    if version != geospec.__version__:
        message = f"A worker has geospec {geospec.__version__}. Install {version} on every worker."
        raise GeospecError(message, "worker-version")
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(batch.number,)))
    with blas.strictly_single_thread(), progress.reporting(None):
        return batch, experiment.replicate(rng, batch.size)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        message = "A scheduler needs Dask: pip install 'dask[distributed]'."
        raise GeospecError(message, "not-installed", package="dask") from None
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise GeospecError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "or leave the scheduler out to run on this machine."
        ).coded("no-scheduler", address=address) from None
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except TimeoutError:
        client.close()
        message = f"The scheduler at {address!r} has no worker. Start some with `dask worker`."
        raise GeospecError(message, "no-worker", address=address) from None
    return client
