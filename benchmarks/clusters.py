"""The size of joint tests with few clusters, and the coverage of two-way and of panel HAC intervals."""

import warnings

import numpy as np
from harness import main, table

warnings.simplefilter("ignore")


def shares(rows):
    return [f"{share:.0%}" for share in np.mean(rows, axis=0)]


def chow_draw(rng, clusters, terms, across):
    """Clusters of 30 rows share half the variance of each x and of the errors."""
    import pandas as pd
    from scipy import stats

    import geospec as gs

    group = np.arange(30 * clusters) // 30
    values = rng.normal(size=(clusters, terms + 1))[group] + rng.normal(size=(len(group), terms + 1))
    names = [f"x{at}" for at in range(terms)]
    data = pd.DataFrame(values, columns=["y", *names])
    data = data.assign(group=group, side=rng.integers(2, size=len(group)) if across else group % 2)
    tests = gs.ols(f"y ~ {' + '.join(names)}", data, regimes="side", cluster="group").tests()
    value, df, pvalue = tests.loc["chow"]
    plain = stats.chi2.sf(value, df), stats.f.sf(value / df, df, clusters - 1)
    return np.array([*plain, pvalue, tests.pvalue["chow:x0"]]) < 0.05


def chow(scratch):
    rng = np.random.default_rng(0)
    cases = [(clusters, terms) for clusters in (10, 20, 50) for terms in (2, 4)]
    rows = (
        (
            kind,
            clusters,
            terms + 1,
            *shares([chow_draw(rng, clusters, terms, kind == "split") for _ in range(500)]),
        )
        for kind in ("split", "whole")
        for clusters, terms in cases
    )
    header = ["clusters are", "clusters", "restrictions", "chi-squared", "F", "as reported", "one slope"]
    table("True nulls that Chow's test rejects at 5%", header, rows)


def covers(fit):
    return fit.pvalues["x"] > 0.05


def two_way_draw(rng, places, periods, shared):
    import pandas as pd

    import geospec as gs

    place, period = np.divmod(np.arange(places * periods), periods)
    common = rng.normal(size=(places, 3))[place] + rng.normal(size=(periods, 3))[period]
    data = pd.DataFrame(shared * common + rng.normal(size=common.shape), columns=["y", "x", "z"])
    data = data.assign(place=place, period=period, count=rng.poisson(np.exp(data.y / 3)))
    both = {"cluster": ["place", "period"]}
    fits = [
        gs.ols("y ~ x + z", data, cluster="place"),
        gs.ols("y ~ x + z", data, **both),
        gs.glm("count ~ x + z", data, family="poisson", **both),
        gs.quantreg("y ~ x + z", data, **both),
    ]
    return [*map(covers, fits), any(one.code == "negative-variance" for one in fits[1].warnings)]


def two_way(scratch):
    rng = np.random.default_rng(0)
    cases = [(30, 30, 1), (50, 10, 1), (10, 10, 1), (30, 30, 0), (10, 10, 0)]
    rows = ((*case, *shares([two_way_draw(rng, *case) for _ in range(300)])) for case in cases)
    header = ["places", "periods", "shared", "by place", "two ways", "Poisson", "median", "mended"]
    table("Coverage of 95% intervals", header, rows)


def panel_draws(rng, persistence, draws=150, side=8, periods=20):
    """x and the errors spread to neighbours (SAR 0.6) and last over time."""
    import geopandas
    import shapely

    import geospec as gs

    row, column = np.divmod(np.arange(side * side), side)
    east, north = 450_000 + 1000.0 * column, 4_600_000 + 1000.0 * row
    places = geopandas.GeoDataFrame(geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32616)
    space = np.linalg.inv(np.eye(len(places)) - 0.6 * gs.weights(places).sparse.toarray())
    time = np.linalg.cholesky(persistence ** np.abs(np.subtract.outer(*[np.arange(periods)] * 2)))
    place, period = np.divmod(np.arange(len(places) * periods), periods)
    data = places.iloc[place].assign(place=place, period=period)
    for _ in range(draws):
        x, y = (space @ rng.normal(size=(2, len(places), periods)) @ time.T).reshape(2, -1)
        given = {"formula": "y ~ x", "data": data.assign(x=x, y=y), "panel": ("place", "period")}
        fits = [gs.ols(**given, cov="hac", time_cutoff=lags) for lags in (0, 4, None)]
        fits += [gs.ols(**given, cluster=cluster) for cluster in ("place", ["place", "period"])]
        yield [*map(covers, fits), any(one.code == "cutoff-too-short" for one in fits[0].warnings)]


def in_time(scratch):
    rows = ((value, *shares(list(panel_draws(np.random.default_rng(0), value)))) for value in (0.0, 0.8))
    header = ["persistence", "HAC, 0 periods", "4", "all", "by place", "two ways", "0 is warned of"]
    table("Coverage of 95% intervals, 64 places in 20 periods", header, rows)


if __name__ == "__main__":
    main(chow, two_way, in_time)
