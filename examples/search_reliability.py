"""A specification search, and how far it can be trusted on your own map.

python search_reliability.py [FOLDER [FILE FORMULA]]
"""

import sys

import geospec as gs


def main(folder: str = "reliability", file: str | None = None, formula: str = "CRIME ~ INC + HOVAL") -> None:
    data = gs.read(file) if file else gs.datasets.columbus()

    # Do the strategies agree?
    found = gs.search(formula, data, strategy="all")
    print(found, end="\n\n")

    # One of them, step by step, with intervals that allow for the choice of model.
    classic = found.searches["classic"]
    print(classic, classic.bootstrap(), sep="\n\n", end="\n\n")

    # If each model in turn were true on this map, how often would each strategy find it?
    run = gs.reliability(formula, data, replications=500)
    print(run)
    run.save(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
