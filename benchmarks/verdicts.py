"""How often the verdicts of gs.compare and gs.rho_check are right, on maps whose truth is known."""

from collections import Counter

import numpy as np
from comparison import FORMULA, simulated
from harness import main, run, table

TRUTHS = {
    "nothing spatial": {},
    "SAR, rho 0.3": {"rho": 0.3},
    "SAR, rho 0.6": {"rho": 0.6},
    "correlated errors, lambda 0.6": {"lam": 0.6},
    "a trend": {"trend": 1},
    "a slope that varies by ±0.5": {"swing": 0.5},
    "a slope that varies by ±1": {"swing": 1},
}
RHO_TRUTHS = {
    "SAR, rho 0.5": {"rho": 0.5},
    "correlated errors, lambda 0.6": {"lam": 0.6},
    "WX, theta 2": {"theta": 2},
    "an omitted square": {"bend": 8},
}
PHRASES = {
    "clears rho": "no evidence that rho",
    "errors or WX fit better": "probably spurious",
    "cannot tell": "cannot tell whether",
    "misspecified mean": "misspecified mean",
    "rho is not above 0": "nothing to explain away",
}


def drawn(seed, rho=0, swing=0, bend=0, lam=0, theta=0, trend=0):
    import geospec as gs

    data = simulated(20, rho, swing, seed, bend)
    W, mean = gs.weights(data).sparse.toarray(), 1 + data.x1 - data.x2 + data.x3 / 2
    y = mean + np.linalg.solve(np.eye(400) - lam * W, data.y - mean) + theta * W @ data.x1
    return data.assign(y=y + trend * np.sin(data.centroid.x / 300))


def count_verdicts(clock, truth, replications):
    import geospec as gs

    found = (gs.compare(FORMULA, drawn(seed, **truth), explain=False) for seed in range(replications))
    return Counter(str(comparison.best) for comparison in found)


def count_phrases(clock, truth, replications):
    import geospec as gs

    said = [gs.rho_check(FORMULA, drawn(seed, **truth)).verdict for seed in range(replications)]
    return {name: sum(phrase in text for text in said) for name, phrase in PHRASES.items()}


def verdicts(scratch, replications=50):
    answers = ((name, run(count_verdicts, truth, replications).answer) for name, truth in TRUTHS.items())
    rows = (
        [name, *(found.get(best, 0) for best in ("ols", "sar", "cpar", "None"))] for name, found in answers
    )
    title = f"The model that predicts best, in {replications} maps of 400 areas"
    table(title, ["truth", "OLS", "SAR", "CPAR", "none"], rows)


def rho_checks(scratch, replications=30):
    answers = ((name, run(count_phrases, truth, replications).answer) for name, truth in RHO_TRUTHS.items())
    rows = ([name, *found.values()] for name, found in answers)
    table(f"gs.rho_check, in {replications} maps of 400 areas", ["truth", *PHRASES], rows)


if __name__ == "__main__":
    main(verdicts, rho_checks)
