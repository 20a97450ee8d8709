"""A fit's case weights, and the checks of what they assume."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize, special

from geospec.core.model import Model
from geospec.core.options import named_columns
from geospec.errors import GeospecError, Message, advice, as_given, call, counted, keyword, listing
from geospec.inputs.case_weights import checked_weights
from geospec.inputs.sample import Sample

LEVEL = 0.005  # of each side of the test that variance is inversely proportional to weight
MATTERS = 1.2  # the least error in an estimate's variance that is worth a warning
FEW_ROWS, FEW_SHARE = 50, 0.2  # weights dominate if the effective rows are below both


@dataclass(frozen=True, eq=False)
class CaseWeights:
    """``relative`` weights have a mean of 1, and ``unit`` times them are the user's."""

    name: str
    relative: np.ndarray
    unit: float

    @classmethod
    def of(cls, model: Model[object], sample: Sample) -> Self | None:
        """Those that the model's options name, if any."""
        given = model.row_weights(sample)
        return None if given is None else cls._scaled(vars(model)["case_weights"], given)

    @classmethod
    def _scaled(cls, name: str, given: np.ndarray) -> Self:
        scaled = given / given.max()
        return cls(name, scaled / scaled.mean(), float(given.max() * scaled.mean()))

    @classmethod
    def named(cls, name: str, sample: Sample) -> Self:
        """Those of a column by which the sample was not chosen, and which all its rows must have."""
        (name,) = named_columns("case_weights", name)
        given = checked_weights(sample.column(name))
        if len(void := sample.index[~(np.isfinite(given) & (given > 0))]):
            raise GeospecError(
                f"{as_given('case_weights', name)} is zero or missing in {counted(len(void), 'row')} that "
                f"the fits use ({listing(void, 3)}). Drop those rows, and fit the models again."
            ).coded("void-case-weights", column=name, rows=len(void))
        return cls._scaled(name, given)

    def take(self, rows: np.ndarray) -> Self:
        return self._scaled(self.name, self.given[rows])

    @property
    def given(self) -> np.ndarray:
        return self.relative * self.unit

    @cached_property
    def roots(self) -> np.ndarray:
        """Rows that are multiplied by these have one variance."""
        return np.sqrt(self.relative)

    @property
    def equal(self) -> bool:
        return bool(np.ptp(self.relative) < 1e-9)

    @property
    def effective_rows(self) -> float:
        """So many equal rows would give a mean as precise, if all had one variance (Kish 1965)."""
        return len(self.relative) / float(np.mean(self.relative**2))

    def facts(self) -> dict[str, object]:
        return {"Case weights": f"{self.name} (effective rows {self.effective_rows:,.0f})"}

    def dominance(self, sample: Sample) -> tuple[Message, ...]:
        """The warning, if a few rows hold most of the weight."""
        if self.effective_rows >= min(FEW_ROWS, FEW_SHARE * sample.n):
            return ()
        order = np.argsort(-self.relative, kind="stable")
        shares = np.cumsum(self.relative[order]) / sample.n
        count = int(np.searchsorted(shares, min(0.5, shares[min(9, sample.n - 1)]))) + 1
        note = (
            f"A few case weights dominate: {shares[count - 1]:.0%} of {self.name} lies in "
            f"{counted(count, 'row')} ({listing(sample.index[order[:count]], 3)}), and the {sample.n:,} rows "
            f"count as about {self.effective_rows:,.0f}. Estimates and scores follow those rows, and even "
            "robust standard errors can be too small. Compare with the unweighted fit."
        )
        return (Message(note, "dominant-case-weights", column=self.name, effective_rows=self.effective_rows),)

    def trend_in_size(self, even_resid: np.ndarray) -> float:
        """The z of a test that residuals, times ``roots``, grow with the weight. Missing ones are skipped.

        It is a score test on ranks, which holds for errors of any one distribution.
        """
        known = np.isfinite(even_resid)
        logs = np.log(self.relative[known])
        if len(logs) < 10 or np.ptp(logs) < 1e-9 or np.ptp(np.abs(even_resid[known])) == 0:
            return 0.0
        _, codes, counts = np.unique(np.abs(even_resid[known]), return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - (counts - 1) / 2)[codes]
        sizes = special.ndtri(0.5 + ranks / (2 * len(logs) + 2))
        return float(np.corrcoef(sizes, logs)[0, 1] * np.sqrt(len(logs) - 1))

    def own_share(self, even_resid: np.ndarray) -> float:
        """The share s in the variance (1 - s) / weight + s: what a place of mean weight has of its own.

        Absolute residuals stand for the squares, so that no outlier decides it.
        """
        known = np.isfinite(even_resid)
        sizes, weights = np.abs(even_resid[known]), self.relative[known]
        if self.equal or not sizes.any():
            return 0.0

        def cost(logit: float) -> float:
            variances = 1 + np.exp(logit) * weights
            return float(np.log(variances).mean() / 2 + np.log(np.mean(sizes / np.sqrt(variances))))

        reach = -np.log(weights.max()) - 6, -np.log(weights.min()) + 6
        best = optimize.minimize_scalar(cost, bounds=reach, method="bounded", options={"xatol": 1e-3})
        return float(special.expit(best.x)) if best.fun < min(cost(-np.inf), cost(reach[0])) else 0.0

    def misfit(self, even_resid: np.ndarray) -> tuple[str, ...]:
        """The warning, if classical errors fail because variance is not inversely proportional to weight."""
        z = self.trend_in_size(even_resid)
        if special.ndtr(-abs(z)) > LEVEL:
            return ()
        if z < 0:
            note = (
                f"The errors' variance falls faster with {self.name} than the case weights assume, so the "
                f"classical standard errors and tests do not hold.{advice(' Give {}.', cov='robust')}"
            )
            return (Message(note, "case-weights-too-flat"),) if z**2 > 0.01 * len(even_resid) else ()
        inflation = 1 + self.own_share(even_resid) * (len(self.relative) / self.effective_rows - 1)
        note = (
            f"The errors' variance falls more slowly with {self.name} than the case weights assume, as when "
            "each place has an error of its own beside sampling noise. Heavy rows then count for too much, "
            f"and classical standard errors are too small, by a factor of up to {np.sqrt(inflation):.1f} or "
            f"so. {advice('Give {}, or leave', cov='robust') or 'Leave'} the weights out."
        )
        return (Message(note, "case-weights-too-steep", inflation=inflation),) if inflation > MATTERS else ()


def alike(every: Iterable[CaseWeights | None]) -> bool:
    """Whether fits to the same rows weigh them the same."""
    each = [np.ones(1) if one is None or one.equal else one.relative for one in every]
    return all(len(one) == len(each[0]) and np.allclose(one, each[0], 1e-6, 0) for one in each)


def refuse_case_weights(model: Model[object]) -> None:
    """For an estimator of counts, successes or quantiles that has no weighted form."""
    if (name := getattr(model, "case_weights", None)) is None:
        return
    remedy = f"{call('quantreg')} and {call('sar')} take them at a quantile."
    if size := getattr(model.outcome, "size_option", None):
        remedy = (
            f"Name each place's population in {keyword(size)}, by which large places already count for more."
        )
    raise GeospecError(
        f"{as_given('case_weights', name)} does not apply to {model.name} with {model.outcome.asked}. "
        f"{remedy}"
    ).coded("option-not-applicable", option="case_weights")


def weighted_mean(values: np.ndarray, weights: np.ndarray | None) -> float:
    """The mean of the values that are not missing.

    >>> weighted_mean(np.array([1.0, 5.0, np.nan]), np.array([3.0, 1.0, 9.0]))
    2.0
    """
    known = ~np.isnan(values)
    if not known.any():
        return np.nan
    return float(np.average(values[known], weights=None if weights is None else weights[known]))
