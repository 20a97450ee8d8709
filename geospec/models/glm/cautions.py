"""What absorbed effects, a panel and case weights do to a fit of counts or successes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from geospec.core.case_weights import CaseWeights
from geospec.core.covariance import Covariance
from geospec.core.discrete import Discrete
from geospec.errors import Message, advice, counted, keyword, listing, quietly
from geospec.inputs.sample import Sample
from geospec.models.glm.covariance import glm_covariance
from geospec.models.glm.estimate import GLMEstimate
from geospec.models.panel.cautions import MATTERS
from geospec.models.panel.estimate import panel_of
from geospec.models.panel.model import clustered_by_place
from geospec.numerics.absorb import LEAST_WEIGHT, AbsorbingLeastSquares
from geospec.numerics.statistic import ratio

_NOTICED = 0.5  # a bias of so many standard errors takes a 95% interval's coverage to 92%


def on_settled_rows(found: GLMEstimate) -> Iterator[Message]:
    if not (count := int(found.settled.certain.sum())):
        return
    what = "whose outcomes are all zeros or all successes" if found.family.binary else "with only zeros"
    yield Message(
        f"Groups {what} hold {count:,} of the {counted(len(found.rows), 'row')}. Their fixed effects are "
        f"infinite, so these rows say nothing of the coefficients. They are predicted as "
        f"{'0 or 1' if found.family.binary else '0'}, and count in mean effects with an effect of 0.",
        "groups-without-variation",
        count=count,
    )


def on_short_groups(found: GLMEstimate, robust: bool) -> Iterator[Message]:
    """The bias from estimating many effects (Neyman and Scott 1948). Poisson coefficients have none."""
    ols, family = found.regression, found.family
    if not isinstance(ols, AbsorbingLeastSquares):
        return
    cause = f"With {ols.n / ols.absorbed:.3g} informative rows to each of {ols.absorbed:,} fixed effects"
    if family.binary:
        # The bias to first order (Cordeiro and McCullagh 1991), in the metric of the estimates' errors.
        first, second = family.slopes(found.fit.index)
        root = np.sqrt(np.maximum(found.weights, LEAST_WEIGHT))
        bias = ols.Q.T @ (-ols.within.leverage / root * np.nan_to_num(ratio(second, first)) / 2)
        estimate = ols.R @ found.fit.params
        share = float(ratio(bias @ estimate, estimate @ estimate))
        if share / (1 + share) * np.abs(found.fit.params / np.sqrt(ols.inverse.diagonal())).max() > _NOTICED:
            yield Message(
                f"{cause}, the coefficients are too far from zero, by roughly {share:.0%}, and "
                "their intervals do not allow for it. The mean effects on the probability are much less "
                "biased. Report those, use larger groups, or fit the outcome by least squares.",
                "incidental-parameters",
                share=share,
            )
    elif family.free_dispersion:
        # What Cox and Reid's (1987) adjustment adds to the score of alpha, beside the score's deviation.
        weights = family.information(found.fit.index, found.informative.size)
        if ols.within.leverage @ weights / 2 > _NOTICED * np.sqrt(weights @ weights / 2):
            errors = "" if robust else " Any overdispersion then makes the standard errors too small."
            remedy = advice(" Use {} with clustered errors, which needs no alpha.", family="poisson")
            yield Message(f"{cause}, alpha is biased towards zero.{errors}{remedy}", "incidental-parameters")


def on_persistence(
    model: Any, sample: Sample, found: GLMEstimate, classical: Covariance
) -> Iterator[Message]:
    """Set a panel's classical errors against those clustered by place."""
    place, unit = panel_of(sample).keys[0], panel_of(sample).unit
    if (df := len(np.unique(unit[found.rows])) - 1) < 1:
        return
    with quietly():
        robust = glm_covariance(clustered_by_place(replace(model, cov="robust")), sample, found)
    names = np.array(found.design.names)
    factors = np.sqrt(np.asarray(robust.matrix).diagonal() / np.asarray(classical.matrix).diagonal())[
        : len(names)
    ]
    by_chance = np.sqrt(special.chdtri(df, 0.002 / len(names)) / df)
    if (small := (factors > max(MATTERS, by_chance)) & (names != "Intercept")).any():
        yield Message(
            f"The standard errors and p-values of {listing(names[small].tolist())} are too small: clustered "
            f"by place, the standard errors are up to {factors[small].max():.1f} times as large."
            f"{advice(' Give {}.', cluster=place)}",
            "errors-too-small",
            terms=names[small].tolist(),
        )


def on_weights(weights: CaseWeights, sample: Sample, family: Discrete, robust: bool) -> Iterator[str]:
    yield from weights.dominance(sample)
    if not robust:
        yield Message(
            "These standard errors take each row's variance to be the family's over its case weight, scaled "
            "to a mean of 1. Counts and successes do not vary so, and the errors are too small. "
            f"Leave {keyword('cov')} out.",
            "weights-need-robust-errors",
        )
    size = np.log(family.size(sample))
    if np.ptp(size) > 1e-9 and np.corrcoef(size, np.log(weights.relative))[0, 1] > 0.9:
        yield Message(
            f"Large places count twice: through {keyword(family.size_option)} and through the case weights "
            f"{weights.name}. Unless those are sampling weights, leave {keyword('case_weights')} out.",
            "weighted-twice",
        )
