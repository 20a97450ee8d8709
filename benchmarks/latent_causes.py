"""How often gs.svc finds the cause behind counts and yes-or-no outcomes, and how often a false one."""

import sys
from pathlib import Path

import numpy as np
from harness import main, run, table

sys.path.insert(0, str(Path(__file__).parents[1]))

MAPS = {"nothing": 200, "lag": 40, "errors": 40, "trend": 20, "varying slope": 20}
# The verdict's words for causes that could stand for each other.
RIVALS = {
    "separate one from correlated errors": {"lag_y", "correlated_errors"},
    "separate a trend from correlated errors": {"trend", "correlated_errors"},
    "separate a trend from a spillover": {"trend", "lag_y"},
}


def search(clock, kind, cause, maps):
    import geospec as gs
    from tests.latent.truths import CAUSES, FAMILIES, FORMULA, draw_cause, lattice

    (cells, weights), true = lattice(24, w="queen"), CAUSES[cause]
    shares, false = [], []
    for seed in range(1000, 1000 + maps):
        data, effect = draw_cause(cells, weights, kind, cause, seed)
        with clock:
            fit = gs.svc(FORMULA, data, weights, **FAMILIES[kind])
        found = set(fit.findings.query("found").index) - {"overdispersion"}
        confounded = set().union(*(pair for words, pair in RIVALS.items() if words in fit.verdict))
        _, _, total, _, _, se = fit.predictor.effects.average(next(iter(fit.predictor.impact_changes())))
        right, wrong = (true <= found, true <= found | confounded), (found - true, found - true - confounded)
        shares.append([*right, *map(bool, wrong), abs(total - effect) < 1.96 * se])
        false += found - true
    counts = ", ".join(f"{name} {false.count(name)}" for name in sorted(set(false)))
    return {"shares": np.mean(shares, axis=0), "has_cause": bool(true), "false": counts}


def _table(kind, causes):
    def rows():
        for cause, maps in causes.items():
            answer = run(search, kind, cause, maps, timeout=6000).answer
            found, named, *rest = (f"{share:.0%}" for share in answer["shares"])
            yield (
                cause,
                maps,
                found * answer["has_cause"],
                named * answer["has_cause"],
                *rest,
                answer["false"],
            )

    header = ["truth", "maps", "found", "or named as a rival", "another found", "stated without a rival"]
    table(f"gs.svc, {kind}, 576 rows", [*header, "total effect covered", "false findings"], rows())


def logit(folder):
    _table("logit", MAPS)


def poisson(folder):
    _table("poisson", {"overdispersion": 40, "lag": 30, "errors": 30})


if __name__ == "__main__":
    main(logit, poisson)
