"""How often the 95% intervals of effects and of a Wald test hold the truth.

    python -m benchmarks.effects [REPLICATIONS]

The figures are in docs/effects.md.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import special

import geospec as gs

SIDE, STEP, TERMS = 20, 1e-4, "x + I(x**2) + z + x:z + C(kind)"
Mean = Callable[[pd.DataFrame], np.ndarray]
Draw = Callable[[np.random.Generator], np.ndarray]


def lattice() -> gpd.GeoDataFrame:
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(SIDE**2), SIDE)
    east, north, n = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row, SIDE**2
    columns = {"x": rng.uniform(0, 3, n), "z": rng.normal(size=n), "kind": rng.choice(["a", "b"], n)}
    shapes = shapely.box(east, north, east + 1000, north + 1000)
    return gpd.GeoDataFrame(columns | {"west": column < SIDE / 4}, geometry=shapes, crs=32616)


def trend(data: pd.DataFrame) -> np.ndarray:
    x, z = data["x"], data["z"]
    return np.asarray(0.9 * x - 0.2 * x**2 + 0.1 * z + 0.2 * x * z + 0.4 * (data["kind"] == "b") - 0.8)


def designs() -> Iterator[tuple[str, pd.DataFrame, Mean, Draw, Callable]]:
    """A name, the rows, the true mean of y for any rows, a draw of y, and the model."""
    data, n = lattice(), SIDE**2
    spread = np.linalg.inv(np.eye(n) - 0.5 * gs.weights(data, "queen").sparse.toarray())
    variance = np.square(spread).sum(axis=1)

    def lagged(rows: pd.DataFrame) -> np.ndarray:
        return spread @ trend(rows)

    def plain(rng: np.random.Generator) -> np.ndarray:
        return trend(data) + rng.normal(size=n)

    def with_lag(rng: np.random.Generator, size: float = 1.0) -> np.ndarray:
        return lagged(data) + spread @ rng.normal(0, size, n)

    for name, model in ("ols", gs.ols), ("quantreg", gs.quantreg), ("cpar", partial(gs.cpar, window=0.5)):
        yield name, data, trend, plain, model
    for name in ("sar", "sdm", "svc"):
        yield name, data, lagged, with_lag, getattr(gs, name)
    yield (
        "glm, logit",
        data,
        lambda rows: special.expit(trend(rows)),
        lambda rng: rng.binomial(1, special.expit(trend(data))),
        partial(gs.glm, family="binomial"),
    )
    yield (
        "cpar, Poisson",
        data,
        lambda rows: np.exp(2 + trend(rows)),
        lambda rng: rng.poisson(np.exp(2 + trend(data))),
        partial(gs.cpar, window=0.5, family="poisson"),
    )
    yield (
        "sar, Poisson",
        data,
        lambda rows: np.exp(2 + lagged(rows) + 0.3**2 * variance / 2),
        lambda rng: rng.poisson(np.exp(2 + with_lag(rng, 0.3))),
        partial(gs.sar, family="poisson"),
    )
    yield (
        "sar, probit",
        data,
        lambda rows: special.ndtr(lagged(rows) / np.sqrt(variance)),
        lambda rng: (with_lag(rng) > 0) * 1,
        partial(gs.sar, family="binomial", link="probit"),
    )

    def uneven(rng: np.random.Generator) -> np.ndarray:
        return trend(data) + rng.normal(size=n) * np.exp(data["z"] / 2)

    yield "ols, unequal variances", data, trend, uneven, gs.ols
    yield "ols with cov='HC3', the same", data, trend, uneven, partial(gs.ols, cov="HC3")
    yield "ols, an omitted spillover", data, lagged, with_lag, gs.ols


def covered(fit: gs.Result, data: pd.DataFrame, mean: Mean) -> dict[str, bool]:
    def slope(**held: float) -> np.ndarray:
        rows = data.assign(**held)
        return (mean(rows.assign(x=rows["x"] + STEP)) - mean(rows.assign(x=rows["x"] - STEP))) / (2 * STEP)

    west = data["west"].to_numpy()
    jump = mean(data.assign(kind="b", z=1)) - mean(data.assign(kind="a", z=1))
    found = {
        "at": (fit.marginal_effects("x", at={"z": 1}), slope(z=1).mean()),
        "by": (fit.marginal_effects("x", by="west").loc[True], slope()[west].mean()),
        "curve": (fit.effect_curve("x", [2.5]).iloc[0], slope(x=2.5).mean()),
        "category": (fit.marginal_effects("kind", at={"z": 1}, by="west").loc[True], jump[west].mean()),
    }
    held = {name: row["lower"] < truth < row["upper"] for name, (row, truth) in found.items()}
    return held | {"wald_test": fit.wald_test("I(x**2) + x:z = 0, x:z = 2 * z").pvalue > 0.05}


def planted(model: Callable, rng: np.random.Generator) -> dict[str, bool]:
    """Boston's real log values, plus the effect of made-up variables, which the rest is independent of."""
    data, n = gs.datasets.boston(), 506
    data = data.assign(x=rng.uniform(0, 3, n), z=rng.normal(size=n), kind=rng.choice(["a", "b"], n))
    data = data.assign(y=np.log(data["VALUE"]) + trend(data), west=data["ROOMS"] > 6.5)
    return covered(model(f"y ~ {TERMS} + ROOMS + log(CRIME)", data), data, trend)


def main(replications: int) -> None:
    warnings.simplefilter("ignore", gs.GeospecWarning)

    def report(name: str, rows: list[dict[str, bool]]) -> None:
        print(
            f"| {name} |", " | ".join(f"{share:.0%}" for share in pd.DataFrame(rows).mean()), "|", flush=True
        )

    for name, data, mean, draw, model in designs():
        draws = (draw(np.random.default_rng(seed + 1)) for seed in range(replications))
        report(name, [covered(model(f"y ~ {TERMS}", data.assign(y=y)), data, mean) for y in draws])
    for name in ("ols", "sem", "sar"):
        rows = [planted(getattr(gs, name), np.random.default_rng(seed)) for seed in range(replications)]
        report(f"{name}, planted in Boston", rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
