"""What the reader of a latent fit must be told."""

from collections.abc import Callable

import numpy as np

from geospec.core.groups import Absorbed
from geospec.errors import GeospecError, Message, call, counted, warn
from geospec.models.glm.fixed_effects import Settled
from geospec.models.latent.outcome import Observed
from geospec.numerics.latent.likelihood import ALPHA, EDGE, SIGMA2, Point, vanished

NEAR = 0.985  # of the way to a bound of rho
STRONG = 0.75  # the same, beyond which spillovers make most of a total effect


def one_sided(observed: Observed, rows: np.ndarray) -> bool:
    """Whether the seen ones among some rows are all zeros or all successes, and so fix no intercept."""
    y, size = observed.y[rows[observed.seen]], observed.size[rows[observed.seen]]
    return not y.any() or (observed.family.binary and np.array_equal(y, size))


def check_both_classes(seen: Observed) -> None:
    if one_sided(seen, seen.seen):
        message = "The rows that are not held out have one class only, or only counts of zero."
        raise GeospecError(message, "constant-response")


def island_warnings(observed: Observed, islands: np.ndarray) -> list[str]:
    if not one_sided(observed, islands):
        return []
    what = "is only one class" if observed.family.binary else "are only counts of zero"
    message = (
        f"Separation on the islands: there {what} on the map's {counted(int(islands.sum()), 'island')}, so "
        "their own intercept has no finite estimate. Ignore its value. The other estimates hold."
    )
    return [warn(message, "island-separation")]


def group_warnings(observed: Observed, absorbed: Absorbed) -> list[str]:
    if not (count := int(Settled.of(absorbed, observed.family, observed.y, observed.size).certain.sum())):
        return []
    what = "whose outcomes are all zeros or all successes" if observed.family.binary else "with only zeros"
    message = (
        f"Groups {what} hold {count:,} of the {counted(len(observed.y), 'row')}. Their own outcomes do not "
        "bound their fixed effects, so ignore those. A lag would carry them to the neighbours, which biases "
        "rho towards zero. Merge such groups with others."
    )
    return [warn(message, "groups-without-variation", count=count)]


def spillover_warnings(peak: Point, explained: Callable[[], float]) -> list[str]:
    """``explained`` gives the share of the deviance that X explains, with its spillovers."""
    strength = peak.rho * EDGE / peak.problem.bounds(peak.rho)[1, 0]
    if not STRONG < strength < NEAR or explained() > -0.1:
        return []
    message = (
        f"With rho = {peak.rho:.2f}, spillovers make each effect about {1 / (1 - strength):.0f} times as "
        "large, and the terms then predict worse than one common rate does. Rho may stand for a trend or for "
        "correlated errors, so do not rely on the total effects. The smoothed values hold. See "
        f"{call('svc')}."
    )
    return [warn(message, "large-spillovers", rho=peak.rho)]


def peak_warnings(peak: Point, converged: bool, sigma2_se: float, dependence: str | None = None) -> list[str]:
    """``dependence`` is the kind that was asked for, which the peak lacks if there was nothing to it."""
    messages, bound, dependence = [], peak.at_bound, dependence or peak.problem.dependence
    name = "rho" if dependence == "lag" else "lambda"
    beyond = "the negative binomial" if peak.problem.outcome.dispersed else "chance"
    if vanished(peak) and dependence != "none":
        then = (
            "Rho then rests on the neighbours' X alone, and the fitted values are not smoothed."
            if dependence == "lag"
            else "No errors are left to be correlated, so lambda has no estimate."
        )
        note = (
            "The latent variance has gone to zero: the outcomes vary no more than the terms and "
            f"{beyond} explain. {then}"
        )
        messages.append(Message(note, "no-latent-variance"))
    elif dependence == "error" and peak.sigma2 < 1.645 * sigma2_se:
        note = (
            f"The latent variance ({peak.sigma2:.2g}) cannot be told from zero, so lambda is poorly "
            "determined and its interval may be too short. Judge it by the likelihood ratio."
        )
        messages.append(Message(note, "small-latent-variance", variance=peak.sigma2))
    low, high = peak.problem.bounds(peak.rho)[:, 0]
    if peak.rho and not NEAR * low < peak.rho < NEAR * high:
        cause = "Add the terms or the trend that the model lacks."
        if peak.problem.outcome.binary:
            cause = "This is separation by place: the neighbours' outcomes give a row's own away."
        note = (
            f"{name.capitalize()} ({peak.rho:.3f}) is at the edge of its range, where the coefficients "
            f"and their errors mean little. {cause}"
        )
        messages.append(Message(note, "on-boundary", estimate=peak.rho))
    if max(bound[SIGMA2], bound[ALPHA]) > 0:
        note = (
            "The latent variance has run to its upper bound, as when nearly every row is all or nothing. "
            "Model a yes-or-no outcome instead."
        )
        messages.append(Message(note, "unbounded-latent-variance"))
    if not converged:
        note = (
            "The search for the maximum did not converge, so the estimates are rough. Use fewer terms, "
            "or look for a few extreme rows."
        )
        messages.append(Message(note, "not-converged"))
    return list(map(warn, messages))
