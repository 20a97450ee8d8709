"""Bias, coverage and cost of the latent models for counts and successes. See docs/validation.md."""

import sys
from pathlib import Path

import numpy as np
from harness import main, run, table

sys.path.insert(0, str(Path(__file__).parents[1]))

KINDS = ("probit", "logit", "trials", "poisson", "negative-binomial")
LARGE = ("poisson", "negative-binomial", "logit", "probit")
MAPS = dict(zip(KINDS, (200, 200, 100, 100, 100), strict=True))


def replicate(clock, kind, model, rho):
    import geospec as gs
    from tests.latent.truths import FAMILIES, FORMULA, SLOPES, draw, lattice

    cells, weights = lattice(25, 40, "queen")
    errors, covered, rejected = [], [], []
    for seed in range(MAPS[kind]):
        data = draw(cells, weights, kind, model, seed, rho)
        with clock:
            fit = getattr(gs, model)(FORMULA, data, weights, **FAMILIES[kind])
            miss, se = fit.params.to_numpy()[1:4] - [*SLOPES, rho], fit.bse.to_numpy()[1:4]
        errors.append(miss / [*SLOPES, 1])
        covered.append(abs(miss) < 1.96 * se)
        rejected.append(fit.tests()["pvalue"].iloc[1] < 0.05)
    return {"bias": np.nanmean(errors, 0), "coverage": np.mean(covered, 0), "rejected": np.mean(rejected)}


def recovery(folder):
    def rows():
        for kind in KINDS:
            for model in ("sar", "sem"):
                found = run(replicate, kind, model, 0.5, timeout=3000)
                (*slopes, rho), covered = found.answer["bias"], found.answer["coverage"]
                bias = f"{rho:+.3f}", ", ".join(f"{one:+.1%}" for one in slopes)
                coverage = f"{covered[2]:.1%}", ", ".join(f"{one:.1%}" for one in covered[:2])
                yield kind, model, MAPS[kind], *bias, *coverage

    header = ["outcome", "model", "maps", "bias of rho", "of the slopes", "coverage of rho", "of the slopes"]
    table("1,000 rows, rho 0.5", header, rows())


def size(folder):
    def shares(kind):
        found = (run(replicate, kind, model, 0.0, timeout=3000) for model in ("sar", "sem"))
        return [f"{one.answer['rejected']:.1%}" for one in found]

    rows = ([kind, *shares(kind)] for kind in KINDS)
    table("Rejections of a true rho = 0 by the 5% likelihood-ratio test", ["outcome", "sar", "sem"], rows)


def exact_peak(clock, kind, model):
    from scipy import optimize

    import geospec as gs
    from tests.latent.exact import exact_loglik
    from tests.latent.truths import FAMILIES, FORMULA, draw, lattice

    cells, weights = lattice(8)
    data, W = draw(cells, weights, kind, model, 2, sigma=0.7), weights.sparse.toarray()
    with clock:
        fit = getattr(gs, model)(FORMULA, data, weights, **FAMILIES[kind])

    def loss(values):
        sigma2 = 1.0 if kind == "probit" else np.exp(values[4])
        return -exact_loglik(kind, model, data, W, [*values[:4], sigma2, 0.0], 10_000)

    start = [*fit.params, *[np.log(fit.sigma2)] * (kind != "probit")]
    peak = optimize.minimize(loss, start, method="L-BFGS-B", options={"eps": 1e-4, "ftol": 1e-7})
    gap = np.max(abs(peak.x[:4] - fit.params) / fit.bse)
    return {"ours": [fit.params.iloc[-1], fit.llf], "exact": [peak.x[3], -peak.fun], "gap": gap}


def exact(folder):
    def rows():
        for kind, model in (("probit", "sar"), ("probit", "sem"), ("poisson", "sem")):
            found = run(exact_peak, kind, model).answer
            pairs = (f"{a:.3f}, {b:.3f}" for a, b in zip(found["ours"], found["exact"], strict=True))
            yield kind, model, *pairs, f"{found['gap']:.3f}"

    header = ["outcome", "model", "rho: ours, exact", "log-likelihood", "largest gap, in standard errors"]
    table("64 rows, against the peak of a simulated likelihood", header, rows())


def whole_fit(clock, kind, model, side):
    """A Poisson svc gets a slope that varies, and the others a latent lag or latent errors."""
    import geospec as gs
    from tests.latent.truths import FAMILIES, FORMULA, draw, draw_cause, lattice

    cells, weights = lattice(side, w="queen")
    if (kind, model) == ("poisson", "svc"):
        data = draw_cause(cells, weights, kind, "varying slope", 0)[0]
    else:
        data = draw(cells, weights, kind, "sar" if model == "sar" else "sem", 0)
    with clock:
        fit = getattr(gs, model)(FORMULA, data, weights, **FAMILIES[kind])
        fit.summary(), fit.to_geodataframe()
    if model == "svc":
        return {"found": ", ".join(fit.findings.query("found").index)}
    return {"found": f"{fit.params.index[3]} = {fit.params.iloc[3]:.3f}"}


def _large(cases):
    def rows():
        for case in cases:
            one = run(whole_fit, *case, 317, timeout=6000)
            yield (
                *case,
                one.failure or f"{one.cpu:.0f} s",
                f"{one.megabytes:,.0f} MB",
                one.answer.get("found"),
            )

    header = ["outcome", "model", "CPU", "memory", "finds"]
    table("100,489 rows: fit, summary and all predictions", header, rows())


def large(folder):
    _large((kind, model) for kind in LARGE for model in ("sar", "sem"))


def large_svc(folder):
    _large((kind, "svc") for kind in LARGE)


if __name__ == "__main__":
    main(recovery, exact, slow=(size, large, large_svc))
