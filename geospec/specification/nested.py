"""The likelihood-ratio test between two fits, after checking that one is a special case of the other."""

from dataclasses import replace

from geospec.core.discrete import Discrete
from geospec.core.likelihood import WithLikelihood
from geospec.core.result import check_same_rows
from geospec.errors import GeospecError, call, warn
from geospec.numerics.statistic import Statistic, likelihood_ratio


def lr_test(first: WithLikelihood, second: WithLikelihood) -> Statistic:
    """Test the simpler of two nested maximum likelihood fits against the richer, given in either order.

    The fits must have the same rows and y, and the same weights wherever both use them. The error model
    counts as nested in the Durbin model, which gives the common-factor test. Fits of counts or
    successes must have the same link, and the same exposure or trials. The Poisson is nested in the
    negative binomial.

    Parameters
    ----------
    first, second : ParametricResult, GLMResult or LatentResult
        Fits such as those of ``gs.ols``, ``gs.glm``, ``gs.sar`` and ``gs.sdm``.

    Returns
    -------
    Statistic
        With ``statistic``, ``df`` and ``pvalue``.

    References
    ----------
    Burridge, P. (1981). Testing for a common factor in a spatial autoregression model. *Environment and
    Planning A* 13, 795-800.

    Examples
    --------
    >>> import geospec as gs
    >>> data = gs.datasets.columbus()
    >>> test = gs.lr_test(gs.sem("CRIME ~ INC + HOVAL", data), gs.sdm("CRIME ~ INC + HOVAL", data))
    >>> print(test.df, round(test.pvalue, 3))
    2 0.121
    """
    for fit in (first, second):
        if not isinstance(fit, WithLikelihood):
            raise GeospecError(
                f"lr_test takes fits such as those of {call('ols')}, {call('glm')} and {call('sar')}, not "
                f"{type(fit).__name__}."
            ).coded("wrong-type")
    narrow, wide = sorted((first, second), key=lambda fit: fit.nesting().parameters)
    check_same_rows(first.sample, second.sample, second.name)
    inner, outer = narrow.nesting(), wide.nesting()
    if not (df := outer.parameters - inner.parameters):
        obstacle: str | None = "they have the same number of parameters"
    elif isinstance(narrow.model.outcome, Discrete) != isinstance(wide.model.outcome, Discrete):
        obstacle = "only one is for counts or successes"
    else:
        obstacle = inner.obstacle(wide)
    if obstacle:
        raise GeospecError(
            f"The {narrow.name} fit is not nested in the {wide.name} fit: {obstacle}. Fits that are not "
            f"nested can be weighed with {call('compare')}."
        ).coded("not-nested")
    if wide.llf < narrow.llf - 1e-4:
        note = f"The richer {wide.name} fit has the lower likelihood, so it has missed its maximum."
        warn(note, "missed-maximum", model=wide.name)
    if outer.islands > inner.islands:
        warn(
            f"Only the {wide.name} fit gives islands their own intercept, so the test counts that among its "
            f"{df} restrictions. The fit's tests() give both models that intercept.",
            "island-intercept-tested",
        )
    for fit, nesting in ((narrow, inner), (wide, outer)):
        if nesting.robust:
            note = f"The LR test is not robust: it ignores the {fit.name} fit's robust or clustered errors."
            warn(note, "lr-not-robust")
    test = likelihood_ratio(wide.llf, narrow.llf, df, f"the {wide.name} fit reduces to the {narrow.name} fit")
    added = outer.further - inner.further
    if "latent variance" in added:
        warn(
            f"The {wide.name} fit adds a latent variance too, so overdispersion alone can make this test "
            "reject. Its tests() test the dependence by itself.",
            "lr-tests-variance-too",
        )
    # A variance of zero lies on a boundary, where it counts half the time (Self and Liang 1987). Where more
    # than one parameter vanishes there, the plain p-value is kept, which errs on the safe side.
    if added - {"rho"} not in ({"alpha"}, {"latent variance"}):
        return test
    without = Statistic.chi2(test.statistic, df - 1).pvalue if df > 1 else 0.0
    return replace(test, pvalue=(test.pvalue + without) / 2)
