"""Our figures beside the published ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geospec.display.output import Writer, write_csv, write_folder
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import check_count
from geospec.experiments.runner import Runner
from geospec.inputs.files.bundled import bundled

KEYS = ["table", "row", "column"]
SENSITIVITY = "Sensitivity runs, which depart from the printed method: mean absolute differences"


class Entry(NamedTuple):
    """One cell of a table. A figure that involves no simulation has no Monte Carlo error."""

    table: int | str
    row: str
    column: str
    reproduced: float | str
    mc_error: float = np.nan


@dataclass(frozen=True)
class PaperResults:
    """What a paper's design gives: table cells, functions that draw its figures, and notes.

    ``altered`` holds some of the cells again, under each labelled departure from the printed method.
    """

    entries: Sequence[Entry]
    figures: Sequence[Callable[[], Any]]
    notes: Sequence[str]
    failed: int = 0
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    altered: Mapping[str, Sequence[Entry]] = field(default_factory=dict)
    facts: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Summarized):
    """A paper, rerun. :func:`geospec.reproduce` makes it.

    Attributes
    ----------
    name : str
        The paper.
    comparison : DataFrame
        A row for each cell of its tables: the ``table``, ``row`` and ``column``, the ``published`` and the
        ``reproduced`` figure, and the Monte Carlo error ``mc_error`` of ours.
    sensitivity : DataFrame
        Cells that do not reproduce, made again with a departure from the printed method that could explain
        the gap. ``run`` names the departure, ``altered`` is its figure and ``mc_error`` the error of that.
        The departures were found by trying to match the paper, so they are likely causes only.
    failed : int
        The number of fits that failed.

    Examples
    --------
    >>> import geospec as gs
    >>> gs.reproduce("olubusoye-2015", replications=20).failed
    0
    """

    name: str
    comparison: pd.DataFrame
    sensitivity: pd.DataFrame
    failed: int
    _results: PaperResults
    _facts: dict[str, object]

    def plot(self, figure: int = 1) -> Any:
        """Draw a figure, numbered as in the paper."""
        return self._results.figures[check_count("figure", figure, 1, len(self._results.figures)) - 1]()

    def summary(self) -> Summary:
        """How far each table is from the published one, and what is known about why."""
        cells = self.comparison.dropna(subset="published")
        if cells.empty:
            tables = {str(name): _wide(rows) for name, rows in self.comparison.groupby("table", sort=False)}
        else:
            tables = {"Absolute differences from the published figures": _differences(cells)}
        if len(self.sensitivity):
            tables[SENSITIVITY] = _altered_differences(self.sensitivity)
        return summarize(f"Reproduction of {self.name}", self._facts, tables, self._results.notes)

    def save(self, directory: str | Path) -> Path:
        """Write ``comparison.csv``, any ``sensitivity.csv``, the figures, and ``results.json``."""
        from geospec.display import plots

        table, *figures = file_names(len(self._results.figures))
        frames = {table: self.comparison, **self._results.tables}
        if len(self.sensitivity):
            frames["sensitivity.csv"] = self.sensitivity
        files: dict[str, Writer] = {
            name: partial(write_csv, one, index=False) for name, one in frames.items()
        }
        files |= {name: plots.writer(self.plot, number) for number, name in enumerate(figures, 1)}
        record = {
            "kind": "reproduce",
            "paper": self.name,
            "design": self._facts,
            "notes": self._results.notes,
        }
        return write_folder(directory, files, record)


def draws_of_x(runner: Runner) -> list[Runner]:
    """Share the replications among up to ten seeds, each for its own draw of an unpublished X.

    On a small map the power of a test depends so much on X that one draw says little.
    """
    count = min(max(runner.replications // 10, 2), 10)
    each = max(math.ceil(runner.replications / count), 2)
    return [replace(runner, replications=each, seed=10 * runner.seed + draw) for draw in range(count)]


def over_draws(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean, its standard error and the range of ``value``, for each cell that the other columns name."""
    cells = pd.concat(frames)
    groups = cells.groupby([name for name in cells.columns if name != "value"], sort=False)
    return groups["value"].agg(["mean", "sem", "min", "max"]).reset_index()


def file_names(figures: int) -> list[str]:
    return ["comparison.csv", *(f"figure-{number}.png" for number in range(1, figures + 1))]


def beside_published(name: str, results: PaperResults, runner: Runner) -> Reproduction:
    ours = pd.DataFrame(results.entries)
    printed = published(name)
    values = [printed.get((str(entry.table), entry.row, entry.column), np.nan) for entry in results.entries]
    ours.insert(len(KEYS), "published", values)
    facts = {"Replications": runner.replications, "Seed": str(runner.seed), "Failed fits": results.failed}
    ours = ours.sort_values("table", kind="stable", ignore_index=True)
    altered = pd.DataFrame(
        [(run, *entry) for run, entries in results.altered.items() for entry in entries],
        columns=["run", *KEYS, "altered", "mc_error"],
    )
    beside = altered[["run", *KEYS]].merge(ours.drop(columns="mc_error"), "left", KEYS)
    sensitivity = beside.join(altered[["altered", "mc_error"]])
    return Reproduction(name, ours, sensitivity, results.failed, results, {**results.facts, **facts})


def published(name: str) -> dict[tuple[str, str, str], float | str]:
    """The cells of a paper's tables, which are numbers or the names of estimators."""
    path = bundled("published") / f"{name}.csv"
    rows = pd.read_csv(path, dtype=str).to_numpy() if path.exists() else []
    return {
        (table, row, column): text if text[0].isalpha() else float(text) for table, row, column, text in rows
    }


def _wide(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.pivot_table("reproduced", "row", "column", sort=False).rename_axis(columns=None)


def _altered_differences(cells: pd.DataFrame) -> pd.DataFrame:
    gaps = cells[["reproduced", "altered"]].sub(cells["published"], axis=0).astype(float).abs().dropna()
    groups = gaps.groupby(cells["run"] + ", Table " + cells["table"].astype(str), sort=False)
    return groups.agg(cells=("altered", "size"), printed=("reproduced", "mean"), altered=("altered", "mean"))


def _differences(cells: pd.DataFrame) -> pd.DataFrame:
    """By table, and by column where a table has few. Cells that hold names are left to the notes."""
    ours, theirs = (pd.to_numeric(cells[side], errors="coerce") for side in ("reproduced", "published"))
    few = cells.groupby("table")["column"].transform("nunique") <= 4
    labels = "Table " + cells["table"].astype(str) + (", " + cells["column"]).where(few, "")
    gaps = (ours - theirs).abs().dropna().groupby(labels, sort=False)
    return gaps.agg(cells="size", mean="mean", largest="max")
