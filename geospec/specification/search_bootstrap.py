"""The bootstrap of a whole search.

Samples are drawn from the Durbin model, which nests every model that a search can choose. Drawing them
from the chosen model would take the choice for true, which is the very fault of the naive intervals.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from geospec import progress
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, check_count, check_level, counted, warn
from geospec.specification.candidates import Candidate
from geospec.specification.paths import Outcome, Plan, outcomes
from geospec.specification.statistics import Setting, Statistics, batches


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Summarized):
    """A search repeated on resampled data. :meth:`Search.bootstrap` makes it.

    Attributes
    ----------
    frequencies : DataFrame
        The share of the resamples in which each model is chosen, with its Monte Carlo error.
    intervals : DataFrame
        For each parameter the ``estimate``, the interval from ``lower`` to ``upper``, the naive interval,
        and the share of resamples in which it is ``included``. A parameter that is left out counts as 0.
    replications, failed : int
        The number of resamples, and of those on which the search or its fit failed.
    warnings : tuple of str
        Says so if any failed.

    Examples
    --------
    >>> import geospec as gs
    >>> resampled = gs.search("CRIME ~ INC + HOVAL", gs.datasets.columbus()).bootstrap(199)
    >>> float(resampled.intervals.loc["INC", "included"])
    1.0
    """

    frequencies: pd.DataFrame
    intervals: pd.DataFrame
    replications: int
    failed: int
    warnings: tuple[str, ...]
    _facts: dict[str, object]

    def summary(self) -> Summary:
        tables = {"How often each model is chosen": self.frequencies, "Intervals": self.intervals}
        note = "A parameter counts as 0 wherever the chosen model leaves it out."
        return summarize("Bootstrap of the search", self._facts, tables, [note], self.warnings)


def bootstrap(
    statistics: Statistics, plan: Plan, chosen: Candidate, replications: int, alpha: float, seed: int
) -> Bootstrap:
    alpha, setting = check_level("alpha", alpha), statistics.setting
    replications = check_count("replications", replications, int(np.ceil(2 / alpha)) - 1, 1_000_000)
    rng, dgp = np.random.default_rng(check_count("seed", seed, 0)), _BootstrapDGP(statistics, chosen)
    parts: list[Outcome] = []
    with progress.step("Repeating the search", replications) as advance:
        for size in batches(replications, statistics.n):
            parts += outcomes(Statistics(setting, dgp.draw(rng, size)), plan)
            advance(size)
    ended = [pd.DataFrame(part.values, columns=setting.names(part.model)) for part in parts if part.model]
    if not ended:
        text = f"The search failed on every resample, since {parts[0].failure}."
        raise GeospecError(text, "failed-resamples", count=replications)
    draws, fit = pd.concat(ended, ignore_index=True), statistics.fit(chosen)
    own = setting.names(chosen)
    names = list(dict.fromkeys([*own, *draws.columns]))
    draws, naive = draws.reindex(columns=names), fit.conf_int(alpha).set_axis(own)
    # Weibull's rule takes the (B + 1) p-th of the B ordered draws.
    lower, upper = np.quantile(draws.fillna(0.0), [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    intervals = pd.DataFrame({"estimate": fit.params.set_axis(own).reindex(names, fill_value=0.0)}).assign(
        lower=lower,
        upper=upper,
        naive_lower=naive.iloc[:, 0],
        naive_upper=naive.iloc[:, 1],
        included=draws.notna().mean(),
    )
    choices = [part.model.name if part.model else "failed" for part in parts]
    counts = pd.Series([len(part.rows) for part in parts]).groupby(np.array(choices)).sum()
    share = counts.sort_values(ascending=False, kind="stable") / replications
    frequencies = pd.DataFrame({"share": share, "mc_error": np.sqrt(share * (1 - share) / replications)})
    failed = replications - len(draws)
    message = f"The search failed on {counted(failed, 'resample')}, which the intervals omit."
    warnings = (warn(message, "failed-resamples", count=failed),) if failed else ()
    facts: dict[str, object] = {
        "Strategy": plan.name,
        "Resamples": f"{replications:,} (seed {seed}), of the residuals of {dgp.model.describe()}",
        "Intervals": f"{100 * (1 - alpha):g}%",
    }
    return Bootstrap(frequencies.rename_axis("model"), intervals, replications, failed, warnings, facts)


class _BootstrapDGP:
    """The fitted general model, from which samples are drawn with its own innovations."""

    def __init__(self, statistics: Statistics, chosen: Candidate) -> None:
        self.setting = setting = statistics.setting
        self.model = model = _general(setting, chosen)
        if not setting.identified(model):
            message = f"{statistics.n} rows are too few to resample from {model.describe()}. Drop a term."
            raise GeospecError(message, "too-few-rows", rows=statistics.n)
        values, X = statistics.estimates(model, np.arange(1)).values[0], setting.design(model)
        self.trend, self.spatial = X @ values[: X.shape[1]], values[X.shape[1] :]
        self.orders = model.y_orders or model.error_orders
        lag = sum(
            value * setting.matrix(order) for value, order in zip(self.spatial, self.orders, strict=True)
        )
        self.filter = sparse.eye_array(statistics.n) - lag
        y = setting.sample.y
        resid = self.filter @ y - self.trend if model.y_orders else self.filter @ (y - self.trend)
        # Draws are dealt out by rank, so the order of the rows does not matter.
        self.rank = resid.argsort().argsort()
        self.pool = np.sort(resid - resid.mean()) * np.sqrt(statistics.n / (statistics.n - len(values)))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        noise, trend = rng.choice(self.pool, (count, len(self.pool))).T[self.rank], self.trend[:, None]
        return self._solve(trend + noise) if self.model.y_orders else trend + self._solve(noise)

    def _solve(self, b: np.ndarray) -> np.ndarray:
        if self.orders == (1,):
            return self.setting.sample.weights.operator.solve(float(self.spatial[0]), b)
        return splu(sparse.csc_array(self.filter)).solve(b)


def _general(setting: Setting, chosen: Candidate) -> Candidate:
    """The Durbin model with the chosen lags. Only the chosen model nests its own higher orders of y or u."""
    if chosen.error_orders not in ((), (1,)):
        return replace(chosen, method="ml")
    if chosen.y_orders not in ((), (1,)):
        return chosen
    wider = reduce(Candidate.plus, chosen.lags, setting.durbin)
    return wider if setting.identified(wider) else replace(setting.durbin, lags=chosen.lags)
