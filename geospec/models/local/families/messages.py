"""What a user should be told about a local likelihood or quantile fit, beyond what any smoother says."""

from collections.abc import Iterator

import numpy as np

from geospec.core.discrete import Binomial, Counts, Poisson
from geospec.errors import Message, advice, counted, keyword, listing
from geospec.models.local.families.estimate import LossWindow
from geospec.models.local.families.objective import CheckLoss, Deviance
from geospec.models.local.families.search import LEAST_BEYOND, rows_beyond
from geospec.models.local.problem import Layout

_OVERDISPERSED = 1.2  # less understates standard errors by under a tenth
_MOST_TIED = 0.1


def notes(fit: LossWindow) -> Iterator[str]:
    if fit.curve_alpha is not None:
        yield (
            "Alpha and the window did not settle on one pair, so the fit has the pair under which the "
            f"left-out counts are most likely. The curve is for an alpha of {fit.curve_alpha:.3g}."
        )
    if lonely := int(fit.scan.lonely.sum()):
        yield (
            f"The rest of its window cannot predict {counted(lonely, 'row')}. Leave-one-out predictions "
            "there are those of the global fit to all other rows, or NaN if that has none."
        )
    if stepped := int(fit.scan.stepped.sum()):
        yield (
            f"For the {counted(stepped, 'row')} of least influence, leave-one-out predictions are one Newton "
            f"step from the fit.{advice(' {} refits for every row.', exact=True)}"
        )


def cautions(layout: Layout, fit: LossWindow) -> Iterator[str]:
    if isinstance(objective := fit.objective, Deviance):
        yield from _separation(objective, fit)
        if layout.rule.criterion == "aicc" and not layout.rule.fixed and _overdispersed(objective, fit):
            note = (
                "With an overdispersed response, AICc takes noise for pattern and chooses too narrow a "
                f"window.{_remedy(objective, 'criterion', 'cv')}"
            )
            yield (Message(note, "aicc-overdispersed"))
    elif isinstance(objective, CheckLoss):
        yield from _quantile(objective, fit)
    yield from _decisive_row(layout, fit)


def misfit(layout: Layout, fit: LossWindow) -> str:
    """The warning, if the response is not distributed as the standard errors assume."""
    objective, dispersion = fit.objective, fit.estimates.sigma2
    if isinstance(objective, CheckLoss):
        return _ties(objective, fit)
    if layout.robust or not (isinstance(objective, Deviance) and _overdispersed(objective, fit)):
        return ""
    note = (
        f"The response is overdispersed: its variance about the fit is {dispersion:,.1f} times what the "
        f"{_law(objective)} family allows. Standard errors and bands are about {np.sqrt(dispersion):,.1f} "
        f"times too small, and local t tests do not hold.{_remedy(objective, 'cov', 'robust')}"
    )
    return Message(note, "overdispersed", dispersion=dispersion)


def _law(objective: Deviance) -> str:
    return objective.family.title if isinstance(objective.family, Counts) else objective.family.name


def _remedy(objective: Deviance, option: str, value: str) -> str:
    if not isinstance(objective.family, Poisson):
        return advice(" Give {}.", **{option: value})
    return f" Give {keyword('family', 'negative-binomial')}{advice(', or {}', **{option: value})}."


def _overdispersed(objective: Deviance, fit: LossWindow) -> bool:
    if isinstance(objective.family, Binomial) and objective.size.max() == 1:
        return False
    # A squared Pearson residual has a variance near 2 + 1 / information, and 5 alpha more.
    information = objective.score_variance(fit.index[:, None])
    variance = 2 + 5 * objective.alpha + 1 / np.maximum(information, 0.05)
    return bool(fit.estimates.sigma2 > max(_OVERDISPERSED, 1 + 3 * np.sqrt(variance.mean() / len(variance))))


def _decisive_row(layout: Layout, fit: LossWindow) -> Iterator[str]:
    if fit.curve is None or layout.rule.criterion != "cv" or len(fit.y) < 30:
        return
    losses = np.nan_to_num(fit.objective.loss(fit.scan.left_out)[:, 0])
    if losses.max() > losses.sum() / 2 > 1e-9 * np.abs(fit.y).sum():
        note = (
            f"Row {listing(layout.domain.sample.index[[losses.argmax()]])} alone has "
            f"{losses.max() / losses.sum():.0%} of the left-out loss, and may have decided the window. "
            "Check its values, take the log of a skewed variable, or give the window yourself."
        )
        yield (Message(note, "decisive-row"))


def _separation(objective: Deviance, fit: LossWindow) -> Iterator[str]:
    if count := int(fit.failed.sum()):
        cause = "one class only, or complete or quasi-complete separation by the terms"
        if not isinstance(objective.family, Binomial):
            cause = "only zeros, or separation of the zeros by the terms"
        note = (
            f"At {counted(count, 'row')} the window has {cause}, so its likelihood has no maximum. "
            "Those fits borrow a little from the overall rate, which keeps predictions defined. Their "
            "coefficients mean little and never count as significant (see the column 'separated'). Try "
            "a wider window."
        )
        yield (Message(note, "local-separation", rows=count))


def _quantile(objective: CheckLoss, fit: LossWindow) -> Iterator[str]:
    tau = objective.family.quantile
    if count := int(fit.failed.sum()):
        note = f"At {counted(count, 'row')} the least check loss was not reached. Give a wider window."
        yield Message(note, "not-converged", rows=count)
    if (beyond := rows_beyond(fit.task, np.array([fit.size]))[0]) < LEAST_BEYOND:
        note = (
            f"A window holds only about {beyond:.1f} rows {'above' if tau > 0.5 else 'below'} its "
            f"{tau:g} quantile, too few for the estimates or their standard errors. Give a wider "
            "window, or a less extreme quantile."
        )
        yield (Message(note, "few-rows-beyond", rows=beyond))


def _ties(objective: CheckLoss, fit: LossWindow) -> str:
    y = objective.y
    _, value, counts = np.unique(y, return_inverse=True, return_counts=True)
    tied = (np.abs(y - fit.index) <= 1e-8 * objective.unit) & (counts[value] > max(5, 0.01 * len(y)))
    if (tied.mean() - fit.estimates.df1 / len(y)) <= _MOST_TIED:
        return ""
    note = (
        f"The response has many ties at its {objective.family.quantile:g} quantile: the fit equals a common "
        f"value at {counted(int(tied.sum()), 'row')}. Standard errors and tests assume a continuous "
        f"response, and do not hold. For counts, give {keyword('family', 'poisson')} instead of "
        f"{keyword('quantile')}."
    )
    return Message(note, "many-ties", rows=int(tied.sum()))
