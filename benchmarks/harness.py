"""Run each job in its own process, record time and peak memory, check answers, and print Markdown.

A job is a module-level function ``job(clock, *arguments)``. It prepares, does the timed work inside
``with clock:`` (the best of several such blocks counts), and returns its answer as plain JSON values.
A script's own process should stay light: a child's peak memory starts at its parent's.
"""

import argparse
import json
import os
import platform
import runpy
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


class Clock:
    seconds = cpu = float("inf")

    def __enter__(self):
        self._start = time.perf_counter(), time.process_time()

    def __exit__(self, *error):
        self.seconds = min(self.seconds, time.perf_counter() - self._start[0])
        self.cpu = min(self.cpu, time.process_time() - self._start[1])


@dataclass
class Measure:
    """``seconds`` is on the wall. A job that could not run has NaN figures and a ``failure``."""

    seconds: float = np.nan
    cpu: float = np.nan
    megabytes: float = np.nan
    answer: dict = field(default_factory=dict)
    failure: str = ""

    def __str__(self):
        return self.failure or f"{self.seconds:.3g} s, {self.megabytes:,.0f} MB"


def run(job, *arguments, timeout=600, env=None):
    """Measure a Python job. The arguments must be JSON values or paths."""
    source = job.__code__.co_filename
    return run_command(
        [sys.executable, __file__, source, job.__name__, json.dumps(arguments, default=str)], timeout, env
    )


def run_command(command, timeout=600, env=None):
    """Measure any program whose last line of output is JSON with ``seconds``, ``cpu`` and ``answer``."""
    with tempfile.TemporaryFile("w+") as out:
        try:
            child = subprocess.Popen(list(map(str, command)), stdout=out, env={**os.environ, **(env or {})})
        except FileNotFoundError:
            return Measure(failure=f"no {command[0]}")
        timer = threading.Timer(timeout, child.kill)
        timer.start()
        _, status, usage = os.wait4(child.pid, 0)
        late = timer.finished.is_set()
        timer.cancel()
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            return Measure(failure=f"over {timeout} s" if late else "failed")
        out.seek(0)
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        return Measure(megabytes=megabytes, **json.loads(out.read().splitlines()[-1]))


def difference(ours, theirs, key, tolerance=np.inf):
    """The largest relative difference in one part of two answers. Past ``tolerance`` the run stops."""
    if key not in ours.answer or key not in theirs.answer:
        return ""
    a, b = (np.asarray(each.answer[key], dtype=float) for each in (ours, theirs))
    gap = float(np.max(np.abs(a - b) / np.maximum(np.abs(b), 1e-12)))
    if not gap <= tolerance:
        raise SystemExit(f"The answers disagree in {key!r} by {gap:.1e}:\n{a}\n{b}")
    return f"{gap:.0e}"


def ratio(slow, fast):
    times = slow.seconds / fast.seconds
    return "" if np.isnan(times) else f"{times:,.{1 if times < 100 else 0}f}×"


def table(title, header, rows):
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def main(*sections, slow=()):
    """Run the sections named on the command line, or all but the ``slow``. Each is given a scratch folder."""
    known = {section.__name__: section for section in (*sections, *slow)}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(known)}")
    chosen = parser.parse_args().sections or list(known)[: len(sections)]
    if unknown := set(chosen) - set(known):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(known)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen:
            known[name](Path(folder))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    clock = Clock()
    answer = runpy.run_path(sys.argv[1])[sys.argv[2]](clock, *json.loads(sys.argv[3]))
    record = {"seconds": clock.seconds, "cpu": clock.cpu, "answer": answer or {}}
    print("\n" + json.dumps(record, default=lambda values: np.asarray(values).tolist()))
