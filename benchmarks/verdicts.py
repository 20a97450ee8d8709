"""How often the verdicts of gs.compare and gs.rho_check are right, on maps whose truth is known."""

from collections import Counter

from comparison import FORMULA, simulated
from harness import main, run, table

TRUTHS = {
    "nothing spatial": (0, 0),
    "SAR, rho 0.3": (0.3, 0),
    "SAR, rho 0.6": (0.6, 0),
    "a slope that varies by ±0.5": (0, 0.5),
    "a slope that varies by ±1": (0, 1),
}


def count_verdicts(clock, rho, swing, replications):
    import geospec as gs

    found = (gs.compare(FORMULA, simulated(20, rho, swing, seed)) for seed in range(replications))
    return Counter(str(comparison.best) for comparison in found)


def count_alarms(clock, rho, bend, replications):
    import geospec as gs

    checks = (gs.rho_check(FORMULA, simulated(20, rho, 0, seed, bend)) for seed in range(replications))
    return {"alarms": sum("misspecified mean" in check.verdict for check in checks)}


def verdicts(scratch, replications=100):
    answers = ((truth, run(count_verdicts, *design, replications).answer) for truth, design in TRUTHS.items())
    rows = (
        [truth, *(found.get(best, 0) for best in ("ols", "sar", "cpar", "None"))] for truth, found in answers
    )
    table(
        f"The model favoured, in {replications} maps of 400 areas",
        ["truth", "OLS", "SAR", "CPAR", "none"],
        rows,
    )


def rho_checks(scratch, replications=40):
    truths = {"SAR, rho 0.5": (0.5, 0), "no lag, and an omitted square": (0, 8)}
    rows = (
        (truth, run(count_alarms, *design, replications).answer["alarms"]) for truth, design in truths.items()
    )
    table(f"gs.rho_check, in {replications} maps of 400 areas", ["truth", "finds a misspecified mean"], rows)


if __name__ == "__main__":
    main(verdicts, rho_checks)
