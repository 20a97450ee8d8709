"""What a user who weights rates by population would believe, by simulation on the 506 Boston tracts.

    python benchmarks/case_weights.py smoothers|checks|svc|families|compare [replications]

The weights are lognormal with a spread of 1.3, as US counties' are, and half of that is spatial.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from svc_truths import Draw

import geospec as gs

VARIANCES = {
    "1 / weight": (False, 0.0),
    "own error 5%": (False, 0.05),
    "own error 50%": (False, 0.5),
    "equal": (False, 1.0),
    "3 huge weights": (True, 0.0),
    "3 huge, own error 5%": (True, 0.05),
}
"""Whether three rows hold half the weight, and the share of a mean row's variance that is the place's own."""


def draw(variance: str, seed: int, **truth: float) -> tuple[Draw, np.ndarray]:
    one, (huge, own) = (
        Draw("boston", np.random.default_rng([seed, list(VARIANCES).index(variance)]), **truth),
        VARIANCES[variance],
    )
    weights = np.exp((0.5 if huge else 1.3) * one.regressor())
    if huge:
        weights[one.rng.choice(len(weights), 3, replace=False)] = weights.sum() / 3
    weights /= weights.mean()
    return one.set(e=one.e * np.sqrt(own + (1 - own) / weights)), weights


def told(fit: gs.Result) -> bool:
    return any("case weights" in text for text in fit.warnings)


def covers(fit: gs.Result, truth: float) -> bool:
    effect = fit.marginal_effects("x")
    return bool(abs(effect["total"] - truth) < 1.96 * effect["total_se"])


def smoothers(variance: str, seed: int) -> dict[str, float]:
    """Constant slopes, and a window of 30%. "Misled" is a false finding by the F test, with no warning."""
    one, weights = draw(variance, seed)
    formula, data, _ = one.data()
    data = data.assign(pop=weights)
    plain, robust = (
        gs.cpar(formula, data, 0.3, case_weights="pop", cov=cov) for cov in ("classical", "robust")
    )
    cover = [((fit.params["x"] - 1).abs() < 1.96 * fit.bse["x"]).mean() for fit in (plain, robust)]
    false = plain.f_test().pvalue < 0.05
    return {
        "covers": cover[0],
        "false F": false,
        "warned": told(plain),
        "misled": false and not told(plain),
        "robust covers": cover[1],
        "robust false F": robust.f_test().pvalue < 0.05,
    }


def checks(variance: str, seed: int) -> dict[str, float]:
    """How often CPAR warns, at the window of its choice, when a slope varies and errors are independent."""
    one, weights = draw(variance, seed)
    formula, data, _ = one.set(slope=1 + one.surface() / 2).data()
    fit, plain = (gs.cpar(formula, data.assign(pop=weights), case_weights=name) for name in ("pop", None))
    said = {
        words: any(words in text for text in fit.warnings) for words in ("correlated", "falls", "dominate")
    }
    errors = [np.sqrt(np.mean((each.params["x"] - one.slope) ** 2)) for each in (fit, plain)]
    return said | {"slope error": errors[0], "unweighted": errors[1]}


def svc(variance: str, seed: int, **truth: float) -> dict[str, float]:
    """At most the errors are correlated. "False" is a claim of any spillover, varying slope or curve."""
    one, weights = draw(variance, seed, **truth)
    formula, data, total = one.data()
    row = {}
    for label, name in [("", "pop"), ("unweighted ", None)][: 1 + (variance == "1 / weight")]:
        fit = gs.svc(formula, data.assign(pop=weights), case_weights=name)
        found = fit.findings["found"]
        row[f"{label}false"] = found.filter(regex="lag_|varies|curve").any()
        row[f"{label}covers"], row[f"{label}se"] = covers(fit, total), fit.marginal_effects("x")["total_se"]
        row |= {"unequal": found["unequal_variance"], "false trend": found["trend"]} if name else {}
    return row


def families(variance: str, seed: int) -> dict[str, float]:
    """The coverage of x's coefficient. For the counts, the weights are sampling weights."""
    one, weights = draw(variance, seed)
    formula, data, _ = one.data()
    data = data.assign(pop=weights, count=one.rng.poisson(np.exp(0.3 * one.x)))
    fits = {
        "median": (gs.quantreg(formula, data, case_weights="pop"), 1.0),
        "median, kernel": (gs.quantreg(formula, data, case_weights="pop", cov="kernel"), 1.0),
        "median lag": (gs.sar(formula, data, quantile=0.5, case_weights="pop"), 1.0),
    }
    for cov in (None, "robust", "classical"):
        fit = gs.glm("count ~ x + z", data, family="poisson", case_weights="pop", cov=cov)
        fits[f"Poisson, {cov or 'default'}"] = fit, 0.3
    return {name: np.prod(fit.conf_int().loc["x"] - true) < 0 for name, (fit, true) in fits.items()}


def compare(variance: str, seed: int) -> dict[str, float]:
    """Two regressions that are equally good, since each lacks one of two like terms."""
    one, weights = draw(variance, seed)
    one.set(x=0.3 * one.noise(), z=0.3 * one.noise())
    data = one.data()[1].assign(pop=weights)
    fits = [gs.ols(formula, data, case_weights="pop") for formula in ("y ~ x", "y ~ z")]
    found = gs.compare(fits, explain=False)
    clear = found.differences.set_index("test")["upper"] < 0
    return {"false, loo": clear["loo"], "false, block": clear["block"], "false best": found.best is not None}


def run(study: Callable[..., dict[str, float]], count: int, names: list[str], **truth: float) -> None:
    rows = {
        name: pd.DataFrame([study(name, seed, **truth) for seed in range(count)]).mean() for name in names
    }
    print(study.__name__, truth or "", pd.DataFrame(rows).T.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.GeospecWarning)
    study = {one.__name__: one for one in (smoothers, checks, svc, families, compare)}[sys.argv[1]]
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    run(study, count, list(VARIANCES))
    if study is svc:
        run(study, count, ["1 / weight", "own error 50%"], lam=0.6)
