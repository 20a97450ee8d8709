"""The four strategies of Florax, Folmer and Rey beside the same steps looped over spreg, and the coverage of
intervals after a search.

Our time is that of the whole gs.simulate call. The spreg loop is given its y, and shares each fit among the
strategies. Both run on one thread.
"""

import contextlib
import io
import sys

import numpy as np
from harness import difference, main, run, table

STRATEGIES = ["classic", "robust", "hybrid", "hendry"]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
OURS, THEIRS = 1000, 60


def with_geospec(clock, process):
    import geospec as gs

    def simulate(lattice, replications):
        options = {"w": "rook", "sigma2": 2, "strategies": STRATEGIES, "estimators": [], **process}
        return gs.simulate(lattice=lattice, replications=replications, **options)

    for _ in range(3):
        with clock:
            simulate(10, OURS)
    first = simulate(10, THEIRS)
    return {
        "found": first.recovery["probability"].to_numpy() + 1,
        "slope": first.accuracy.query("parameter == 'x1'")["bias"].to_numpy() + 1,
    }


def with_spreg(clock, process):
    from libpysal.weights import lat2W

    from geospec.experiments import design
    from geospec.specification.statistics import Setting

    sample, w = design.simulated_sample(None, None, "rook", 10), lat2W(10, 10)
    w.transform = "r"
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))  # the stream of the first batch
    Y = design.grid(sample, 1, 2, **process)[0].draw(Setting(sample), rng, THEIRS)
    with contextlib.redirect_stdout(io.StringIO()):
        searched_by_spreg(Y[:, :1], sample.X[:, 1:], w)
        with clock:
            ended = [searched_by_spreg(y[:, None], sample.X[:, 1:], w) for y in Y.T]
    chosen, slopes = map(np.array, zip(*ended, strict=True))
    truth = "sar" if "rho" in process else "sem" if "lam" in process else "ols"
    return {"found": (chosen == truth).mean(axis=0) + 1, "slope": slopes.mean(axis=0)}


def searched_by_spreg(y, X, w):
    import spreg
    from scipy.special import chdtrc

    ols = spreg.OLS(y, X, w, spat_diag=True, nonspat_diag=False)
    lag = {"method": "full", "spat_impacts": None, "spat_diag": False}
    sem, durbin = spreg.ML_Error(y, X, w), spreg.ML_Lag(y, X, w, slx_lags=1, **lag)
    fits = {"ols": ols, "sem": sem}

    def fit(name):
        if name not in fits:
            fits[name] = spreg.ML_Lag(y, X, w, **lag)
        return fits[name]

    def choose(tests, tiebreak):
        on_lag, on_error = (test[1] < 0.025 for test in tests)
        if on_lag and on_error:
            return "sar" if tiebreak[0][0] > tiebreak[1][0] else "sem"
        return "sar" if on_lag else "sem" if on_error else "ols"

    plain, robust = (ols.lm_lag, ols.lm_error), (ols.rlm_lag, ols.rlm_error)
    hendry = "sar" if chdtrc(2, 2 * (durbin.logll - sem.logll)) < 0.025 else "sem"
    if chdtrc(1, 2 * (fit(hendry).logll - spreg.log_likelihood(ols))) >= 0.025:
        hendry = "ols"
    chosen = [choose(plain, plain), choose(robust, robust), choose(plain, robust), hendry]
    return chosen, [fit(name).betas[1, 0] for name in chosen]


def describe(process):
    return ", ".join(f"{name} = {value}" for name, value in process.items()) or "none"


def replications(scratch):
    def rows():
        for process in ({}, {"rho": 0.3}, {"lam": 0.5}):
            ours, theirs = (run(job, process, env=ONE_THREAD) for job in (with_geospec, with_spreg))
            fast, slow = OURS / ours.cpu, THEIRS / theirs.cpu
            gaps = difference(ours, theirs, "found", 1e-12), difference(ours, theirs, "slope", 1e-5)
            yield describe(process), f"{fast:,.0f}", f"{slow:,.1f}", f"{fast / slow:,.0f}×", *gaps

    header = ["dependence", "geospec", "spreg", "ratio", "difference in choices", "in slopes"]
    table("Replications a second of CPU time, N = 100", header, rows())


def covered(clock, strategy, process, parameters, samples):
    """The share of samples in which the naive and the bootstrap interval hold each true value."""
    from geospec.experiments import design
    from geospec.specification.search import search_sample
    from geospec.specification.statistics import Setting

    sample = design.simulated_sample(None, None, "rook", 10)
    setting, true = Setting(sample), design.grid(sample, 1, 2, **process)[0]
    truth, hits = np.array([true.truth(setting)[name] for name in parameters]), []
    for seed, y in enumerate(true.draw(setting, np.random.default_rng(2003), samples).T):
        intervals = search_sample(sample.with_y(y), strategy).bootstrap(199, seed=seed).intervals
        ends = intervals.reindex(parameters)[["naive_lower", "naive_upper", "lower", "upper"]].to_numpy().T
        hits.append((ends[::2] <= truth) & (truth <= ends[1::2]))
    return {"share": np.mean(hits, axis=0).T}


def coverage(scratch):
    """About two minutes, so it runs only when it is named."""
    cases = [
        ("classic", {}, []),
        *(("classic", {"rho": rho}, ["rho"]) for rho in (0.1, 0.2, 0.5)),
        *(("classic", {"lam": lam}, ["lambda"]) for lam in (0.3, 0.6)),
        ("sve2", {"theta": 0.3}, ["W_x1"]),
    ]

    def rows():
        for strategy, process, spatial in cases:
            shares = run(
                covered, strategy, process, ["Intercept", "x1", *spatial], 500, timeout=3600, env=ONE_THREAD
            )
            yield strategy, describe(process), *(f"{a:.2f} / {b:.2f}" for a, b in shares.answer["share"])

    header = ["strategy", "dependence", "intercept", "slope", "spatial parameter"]
    table("Coverage of 95% intervals, naive / bootstrap, N = 100", header, rows())


if __name__ == "__main__":
    main(replications, *[coverage] * ("coverage" in sys.argv))
