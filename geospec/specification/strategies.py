"""The search strategies, as decision rules. Each serves real data and simulation alike.

To add one, write a function from a ``Trial`` to a ``Candidate`` and enter it in ``STRATEGIES``.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from geospec.specification import candidates as ask
from geospec.specification.candidates import OLS, SAR, SEM, Candidate, Lag, Question
from geospec.specification.paths import Trial


def classic(trial: Trial) -> Candidate:
    """Follow the more significant LM test. LSVE is the same rule under an earlier name."""
    return _lag_or_error(trial, (ask.LM_LAG, ask.LM_ERROR), (ask.LM_LAG, ask.LM_ERROR))


def robust(trial: Trial) -> Candidate:
    """Follow the more significant robust LM test."""
    return _lag_or_error(trial, (ask.ROBUST_LAG, ask.ROBUST_ERROR), (ask.ROBUST_LAG, ask.ROBUST_ERROR))


def hybrid(trial: Trial) -> Candidate:
    """Use the LM tests, and let the robust ones decide when both reject."""
    return _lag_or_error(trial, (ask.LM_LAG, ask.LM_ERROR), (ask.ROBUST_LAG, ask.ROBUST_ERROR))


def hendry(trial: Trial) -> Candidate:
    """Start from the Durbin model: the common factor says lag or error, then test that parameter."""
    if trial.rejects(ask.common_factor(trial.evidence.setting.durbin)):
        return SAR if trial.rejects(ask.LR_RHO) else OLS
    return SEM if trial.rejects(ask.LR_LAMBDA) else OLS


def sve1(trial: Trial) -> Candidate:
    """Add lags of y and X by F tests. If the residuals stay correlated, take the error model instead."""
    model = _expand(trial, OLS, [*trial.plan.orders, *trial.plan.lags])
    return SEM if trial.rejects(ask.moran(model)) else model


def sve2(trial: Trial) -> Candidate:
    """Choose as Classic does, then add lags of X unless that gave the error model."""
    model = classic(trial)
    return model if model == SEM else _expand(trial, model, trial.plan.lags)


def moran(trial: Trial, method: str = "ml") -> Candidate:
    """Fit the error model if Moran's I of the residuals is significant."""
    return Candidate(error_orders=trial.plan.orders, method=method) if trial.rejects(ask.moran()) else OLS


def koley_bera(trial: Trial) -> Candidate:
    """After a joint test for the Durbin model, keep whichever of Wy and WX its robust test supports."""
    if not trial.rejects(ask.LM_DURBIN):
        return OLS
    model = SAR if trial.rejects(ask.ROBUST_DURBIN_LAG) else OLS
    if trial.rejects(ask.ROBUST_WX):
        return replace(model, lags=trial.evidence.setting.lags)
    if model == OLS:
        trial.doubts.append("The joint test finds spatial dependence, but neither robust test can place it.")
    return model


def _lag_or_error(
    trial: Trial, tests: tuple[Question, Question], judges: tuple[Question, Question]
) -> Candidate:
    lag, error = map(trial.rejects, tests)
    if lag and error:
        return SAR if trial.stronger(*judges) else SEM
    return SAR if lag else SEM if error else OLS


def _expand(trial: Trial, model: Candidate, additions: Sequence[Lag | int]) -> Candidate:
    """Add the most significant lag, again and again, until none is significant."""
    while larger := trial.best([ask.added(model, one) for one in additions if model.plus(one) != model]):
        model = larger
    return model


class Strategy(NamedTuple):
    """A rule, the level of each of its tests in its source, and the settings that it reads."""

    rule: Callable[[Trial], Candidate]
    level: float
    source: str
    options: tuple[str, ...] = ()


_2003, _1992 = "Florax, Folmer and Rey (2003)", "Florax and Folmer (1992)"

STRATEGIES = {
    "classic": Strategy(classic, 0.025, _2003),
    "robust": Strategy(robust, 0.025, _2003),
    "hybrid": Strategy(hybrid, 0.025, _2003),
    "hendry": Strategy(hendry, 0.025, _2003),
    "lsve": Strategy(classic, 0.025, _1992),
    "sve1": Strategy(sve1, 0.01, _1992, ("candidates", "orders")),
    "sve2": Strategy(sve2, 0.01, _1992, ("candidates", "orders")),
    "moran": Strategy(moran, 0.05, _1992, ("orders", "method")),
    "koley-bera": Strategy(koley_bera, 0.01, "Koley and Bera (2024)"),
}

# The pre-test with its other two estimators. "all" leaves them out: they choose as "moran" does.
VARIANTS = {
    f"moran-{method}": STRATEGIES["moran"]._replace(rule=partial(moran, method=method), options=("orders",))
    for method in ("cochrane-orcutt", "durbin")
}
