"""Runs replications in batches, here, on several processes or on a Dask cluster, and resumes.

Batch b of every experiment draws from the stream (seed, b), and the size of a batch depends only on the
size of the map. The numbers therefore depend neither on the workers nor on what else is in the run.
"""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

import geospec
from geospec import progress
from geospec.errors import GeospecError, check_count
from geospec.specification.statistics import batches

FORMAT = 1
MOST_REPLICATIONS = 1_000_000
PATIENCE = 10.0  # seconds for a Dask cluster to answer
Draws = dict[str, np.ndarray]


class Experiment(Protocol):
    """Plain data that makes replications on ``n`` places: arrays with a row a replication."""

    @property
    def n(self) -> int: ...

    def replicate(self, rng: np.random.Generator, count: int) -> Draws: ...


class Batch(NamedTuple):
    experiment: int
    number: int
    size: int
    file: str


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
            raise GeospecError("scheduler= takes a Dask scheduler's address, such as 'tcp://127.0.0.1:8786'.")
        if not isinstance(self.checkpoint, str | Path | None):
            raise GeospecError(f"checkpoint={self.checkpoint!r} cannot be used: give the path of a folder.")

    def run(self, experiments: Sequence[Experiment]) -> list[Draws]:
        """The replications of each experiment."""
        wanted = [batch for position, one in enumerate(experiments) for batch in self._batches(position, one)]
        done = {batch: draws for batch in wanted if (draws := self._load(batch)) is not None}
        missing = [batch for batch in wanted if batch not in done]
        calls = (
            joblib.delayed(_replicate)(experiments[batch.experiment], self.seed, batch, geospec.__version__)
            for batch in missing
        )
        with (
            progress.step("Simulating", sum(batch.size for batch in missing)) as advance,
            self._pool() as pool,
        ):
            for batch, draws in pool(calls):
                self._save(batch, draws)
                done[batch] = draws
                advance(batch.size)
        parts: list[list[Draws]] = [[] for _ in experiments]
        for batch in wanted:
            parts[batch.experiment].append(done[batch])
        return [{key: np.concatenate([draws[key] for draws in part]) for key in part[0]} for part in parts]

    def _batches(self, position: int, experiment: Experiment) -> Iterator[Batch]:
        """A batch's file is named by a hash of all that decides its numbers, so designs cannot mix."""
        design = joblib.hash((FORMAT, geospec.__version__, np.__version__, self.seed, experiment), "sha1")
        for number, size in enumerate(batches(self.replications, experiment.n)):
            yield Batch(position, number, size, f"batch-{design}-{number}-{size}.npz")

    @contextmanager
    def _pool(self) -> Iterator[joblib.Parallel]:
        if self.scheduler is None:
            yield joblib.Parallel(self.workers, backend="loky", return_as="generator_unordered")
        else:
            with _client(self.scheduler), joblib.parallel_config(backend="dask"):
                yield joblib.Parallel(-1, return_as="generator_unordered", batch_size=1)

    def _load(self, batch: Batch) -> Draws | None:
        """A finished batch, or None if its file is absent, damaged or not what its name says."""
        if self.checkpoint is None:
            return None
        try:
            with (Path(self.checkpoint) / batch.file).open("rb") as file:
                draws = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            return draws if draws.pop("_stamp").item() == f"{FORMAT} {batch.file}" else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def _save(self, batch: Batch, draws: Draws) -> None:
        if self.checkpoint is None:
            return
        folder = Path(self.checkpoint)
        partial = folder / f"batch-{uuid4().hex}.part"
        arrays: dict[str, Any] = {"_stamp": f"{FORMAT} {batch.file}", **draws}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    np.savez(file, **arrays)
                partial.replace(folder / batch.file)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise GeospecError(
                f"Finished replications cannot be kept in {folder} ({error.strerror}). Choose another folder."
            ) from None


def _replicate(experiment: Experiment, seed: int, batch: Batch, version: str) -> tuple[Batch, Draws]:
    if version != geospec.__version__:
        raise GeospecError(f"A worker has geospec {geospec.__version__}. Install {version} on every worker.")
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(batch.number,)))
    # BLAS sums in another order on another number of threads.
    with _libraries().limit(limits=1, user_api="blas"), progress.reporting(None):
        return batch, experiment.replicate(rng, batch.size)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise GeospecError("A scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, timeout=PATIENCE)
    except (OSError, ValueError, TypeError) as error:
        raise GeospecError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "or leave the scheduler out to run on this machine."
        ) from None
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except TimeoutError:
        client.close()
        raise GeospecError(
            f"The scheduler at {address!r} has no worker. Start some with `dask worker`."
        ) from None
    return client
