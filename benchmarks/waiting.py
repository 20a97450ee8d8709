"""The wait for a whole command, in units of T: the time that importing its libraries takes.

Each job is a new process, timed from outside, and the jobs take turns. Figures are medians of the rounds.
"""

import compileall
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from comparison import FORMULA, map_file
from harness import main, table

import geospec

IMPORTS = "import geopandas, libpysal, matplotlib.figure, numba, formulaic, scipy.sparse.linalg, pyogrio"
ROUNDS = int(os.environ.get("ROUNDS", "3"))
# As on Windows and macOS, and in a script or a notebook: threads in place of processes.
FROM_PYTHON = "import sys; from geospec.cli.app import main; main(sys.argv[1:])"


def timed(arguments, cache):
    """The seconds to the end, and to the verdict if there is one."""
    start, answered = time.perf_counter(), float("nan")
    command, env = [sys.executable, *map(str, arguments)], {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=env) as child:
        for line in child.stdout:
            if line.startswith(b"Which model predicts best"):
                answered = time.perf_counter() - start
    if child.returncode:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - start, answered


def ratios(scratch, title, start):
    demo = [*start, "demo", "--out", scratch / "demo"]
    jobs = {
        "T": ["-c", IMPORTS],
        "the first `geospec demo`, with nothing compiled": demo,
        "`geospec demo`": demo,
        "`geospec compare --out` on 10,000 polygons": [
            *(*start, "compare", map_file(scratch, 100), FORMULA, "--out", scratch / "results")
        ],
    }
    compileall.compile_dir(Path(geospec.__file__).parent, quiet=1)  # as pip has done for the libraries
    timed(jobs["T"], scratch)  # reads the libraries from disk
    caches = [scratch / f"{title} {number}" for number in range(ROUNDS)]
    rounds = [{name: timed(arguments, cache) for name, arguments in jobs.items()} for cache in caches]
    medians = {
        name: [statistics.median(one[name][part] for one in rounds) for part in (0, 1)] for name in jobs
    }
    unit = medians.pop("T")[0]
    rows = (
        (name, f"{whole:.1f} s", f"{whole / unit:.2f} T", f"{answered / unit:.2f} T")
        for name, (whole, answered) in medians.items()
    )
    table(f"{title}, where T is {unit:.2f} s", ["job", "time", "in all", "to the verdict"], rows)


def command(scratch):
    ratios(scratch, "The command", ["-m", "geospec"])


def library(scratch):
    ratios(scratch, "The same from Python", ["-c", FROM_PYTHON])


if __name__ == "__main__":
    main(command, slow=(library,))
