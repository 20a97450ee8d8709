"""What a user should be told about a smoother's fit: notes, and warnings."""

from collections.abc import Iterator

import numpy as np

from geospec.display.tables import in_words
from geospec.errors import Message, advice, call, counted, listing
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.multiscale import PROBES, WindowPerTerm
from geospec.models.local.panel import POOLED
from geospec.models.local.problem import Layout
from geospec.models.local.selection import GUARD, Curve
from geospec.models.local.validity import Doubts
from geospec.numerics.local.sites import SATURATED

_CHECKED_ROWS = 500
FEW_IN_A_WINDOW = "the fit in one window takes up the errors that its rows share"
WITHHELD = (
    "The standard errors are those of average effects and constant coefficients. Local coefficients have no "
    f"standard errors or tests, because {FEW_IN_A_WINDOW}."
)


def interpolation_error(estimator: Estimator) -> float | None:
    """The root mean square gap between interpolated and exact fits, on a sample. None if all are exact."""
    smoothers = estimator.smoothers if isinstance(estimator, WindowPerTerm) else [estimator.smoother]
    if all(smoother.grid is None for smoother in smoothers):
        return None
    problem = estimator.problem
    places = problem.regression.places
    rows = places.order[
        places.spaced(int(np.clip(2e7 / max(s.neighbours for s in smoothers), 100, _CHECKED_ROWS)))
    ]
    exact = estimator.predict(
        places.coordinates[rows], problem.regression.X[rows], problem.C[rows], exact=True
    )
    return float(np.sqrt(np.mean((exact.values - estimator.estimates.fitted[rows]) ** 2)))


def _edge(curve: Curve | None, size: float) -> str | None:
    if curve is None or len(curve.sizes) < 2:
        return None
    return "widest" if size == curve.sizes[-1] else "narrowest" if size == curve.sizes[0] else None


def notes(layout: Layout, estimator: Estimator, error: float | None) -> Iterator[str]:
    n, estimates = estimator.problem.n, estimator.estimates
    if isinstance(estimator, WindowPerTerm):
        curves = estimator.curves
        for edge in ("widest", "narrowest"):
            triples = zip(layout.names, curves, estimator.sizes, strict=True)
            if names := [name for name, curve, size in triples if _edge(curve, size) == edge]:
                yield f"The window of {listing(names)} is at the edge of the range: the {edge} tried."
        if estimator.simulated:
            yield (
                f"Standard errors, leverages and degrees of freedom come from {PROBES} seeded draws of "
                "simulated errors, so each standard error may be off by some 10%."
            )
    elif isinstance(estimator, SingleWindow):
        curves = [estimator.curve]
        if estimator.overruled is not None:
            yield (
                f"GCV chose {layout.rule.describe(estimator.overruled, n, layout.domain)}, which follows "
                "single rows, as it does when errors are correlated. The window was widened until it "
                "predicted held-out blocks as well as the widest "
                f"does.{advice(' {} keeps the choice of GCV.', window='gcv')}"
            )
        elif estimator.curve is not None and layout.rule.criterion == "gcv":
            yield from _guard(layout, estimator.curve, n)
    if layout.rule.criterion == "block" and any(curve is not None for curve in curves):
        yield (
            "Blocks of the map were held out in turn. The window is the widest whose error in them is within "
            "one standard error of the least, so it suits a new district rather than a gap between rows."
        )
    if (fewest := min((curve.rows.min() for curve in curves if curve is not None), default=n)) < n:
        yield (
            f"Some candidate windows were scored on seeded samples of {fewest:,} rows or more (see the "
            f"curve's column 'rows').{advice(' {} scores all rows.', exact=True)}"
        )
    if error is not None:
        yield (
            "The local regressions were fitted at target points and interpolated. On a seeded sample, the "
            f"root mean square gap from exact fits is {in_words(error, 2)}, or "
            f"{error / np.sqrt(estimates.fitted_variance.mean()):.1%} of the fit's standard "
            f"error.{advice(' {} fits every row.', exact=True)}"
        )
    if layout.domain.sample.panel is not None:
        yield f"{POOLED} Leave-one-out errors leave out all the periods of a place together."
    elif len(estimator.problem.regression.places.sites):
        yield "Some rows share a place. Leave-one-out errors leave out all the rows at a place together."
    if saturated := int((estimates.leverage > SATURATED).sum()):
        yield (
            f"The fit passes through {counted(saturated, 'row')} that the rest of the window cannot predict. "
            "Leave-one-out predictions there are those of OLS on all other rows, or NaN if that has none."
        )


def _guard(layout: Layout, curve: Curve, n: int) -> Iterator[str]:
    chosen, lowest = curve.best("gcv")[0], np.nanargmin(curve.gcv[:, 0])
    if curve.admissible("gcv")[lowest, 0]:
        return
    reason = "many rows cannot be predicted from the rest" + " or beta is not identified" * bool(
        layout.constant
    )
    if curve.usable[lowest]:
        reason = (
            f"the leave-one-out error is {in_words(curve.cv[lowest, 0])}, "
            f"against {in_words(curve.cv[chosen, 0])} here"
        )
    yield (
        f"The guard decided the window. GCV alone is lowest at "
        f"{layout.rule.describe(curve.sizes[lowest], n, layout.domain)}, where {reason}. "
        f"Only windows within {GUARD - 1:.0%} of the best leave-one-out error are admitted."
    )


def caption(doubts: Doubts, term: str) -> str | None:
    """The doubts in brief, for a picture of one coefficient."""
    said = []
    if doubts.withheld:
        said.append("Clustered and HAC errors give no local test or band. This pattern may be noise.")
    elif doubts.correlated and doubts.in_panel:
        said.append(
            "The residuals persist or are correlated, so this pattern may be noise, and no test holds."
        )
    elif doubts.correlated:
        see = f" See {call('svc')}." if doubts.has_svc else ""
        said.append(
            "Neighbours' residuals are correlated, so this pattern may be noise, and no test of it "
            f"holds.{see}"
        )
    elif doubts.unequal:
        said.append(
            f"The errors' variance is unequal, so no classical test holds.{advice(' Give {}.', cov='robust')}"
        )
    elif doubts.misfit:
        said.append("The response is overdispersed or has many ties, so no test holds. See the warnings.")
    if term in doubts.collinear:
        said.append(f"{term} is collinear with other terms in many windows, so it partly mirrors them.")
    return " ".join(said) or None


def void_tests(doubts: Doubts) -> Iterator[str]:
    if doubts.correlated and doubts.withheld:
        note = (
            "The residuals are correlated, so coefficients can seem to vary when they are constant. The "
            "standard errors allow for correlation only within the clusters or the cutoff."
        )
        yield Message(note, "correlated-pattern")
    elif doubts.correlated and doubts.in_panel:
        note = (
            "The residuals of a place persist from period to period, or resemble its neighbours'. The "
            "standard errors are then too small, tests of the coefficients do not hold, and they can "
            "seem to vary when they are constant. To test whether slopes differ between regions, fit a "
            "linear model with regimes and errors clustered by place."
        )
        yield (Message(note, "serial-correlation"))
    elif doubts.correlated:
        remedy = (
            f"{call('svc')} tells varying slopes from correlated errors."
            if doubts.has_svc
            else f"{call('sar')} at the same quantile allows for the neighbours' y."
        )
        note = (
            "Neighbours' residuals are correlated, beyond what independent errors would leave. The "
            "standard errors are then too small, tests of the coefficients do not hold, and they can "
            f"seem to vary when they are constant. {remedy}"
        )
        yield (Message(note, "correlated-residuals"))
    if doubts.misfit:
        yield doubts.misfit
    elif doubts.unequal:
        note = (
            "The errors have unequal variances (heteroskedasticity), so the classical standard errors, "
            f"bands and tests do not hold.{advice(' {} allows for that.', cov='robust')}"
        )
        yield (Message(note, "unequal-variances"))


def cautions(layout: Layout, estimator: Estimator, doubts: Doubts) -> Iterator[str]:
    yield from void_tests(doubts)
    yield from layout.correlation.cautions() if layout.correlation else ()
    yield from layout.case_weights.dominance(layout.domain.sample) if layout.case_weights else ()
    if doubts.collinear:
        remedy = "Give a wider window or fewer terms" + (
            f", or use {call('svc')}." if doubts.has_svc else "."
        )
        if doubts.collinear == ("Intercept",):
            remedy = "Read the slopes, and not the intercept."
        note = (
            f"Local collinearity: about {doubts.collinear_share:.0%} of the windows can hardly tell "
            f"{listing(doubts.collinear)} from the other terms, so the maps partly mirror each other. "
            f"Fitted values are not harmed. {remedy}"
        )
        yield (Message(note, "local-collinearity", terms=doubts.collinear, share=doubts.collinear_share))
    if layout.rule.unit == "bandwidth" and layout.domain.on_the_ground:
        for size in {max(rule.sizes) for rule in layout.term_rules if rule.sizes}:
            yield from layout.domain.sample.places.unit_doubts(size)
    estimates = estimator.estimates
    if isinstance(estimator, SingleWindow) and (edge := _edge(estimator.curve, estimator.size)):
        hint = "A narrower one may fit better."
        if edge == "widest":
            hint = (
                "A wider one may fit better."
                if layout.rule.sizes
                else f"A linear model ({call(estimator.global_function)}) may serve as well."
            )
        if estimator.size < np.inf:
            note = f"The chosen window is at the edge of the range: the {edge} tried. {hint}"
            yield Message(note, "window-at-edge", edge=edge)
        else:
            note = "No window does clearly better than the global fit, so the coefficients do not vary."
            yield Message(note, "global-window")
    if isinstance(estimator, WindowPerTerm):
        if not estimator.converged:
            note = "Backfitting did not converge, so the coefficients are unreliable. Try fewer terms."
            yield Message(note, "not-converged")
        X = estimator.problem.regression.X[:, 1:] / estimator.problem.roots
        if layout.intercept and (far := np.flatnonzero(np.abs(X.mean(axis=0)) > 2 * X.std(axis=0))).size:
            note = (
                "A multiscale fit depends on where each regressor's zero is, and that of "
                f"{listing(layout.names[j + 1] for j in far)} lies far outside the data, so its window "
                "is confounded with the intercept's. Write center(...) round it in the formula."
            )
            yield (Message(note, "far-origin"))
        if not estimator.settled:
            note = "The search for each coefficient's window did not settle on one set. The last set is used."
            yield Message(note, "windows-unsettled")
    unknown = np.isnan(estimates.coefficients).sum(axis=0)
    if unknown.any():
        counts = [
            f"{name} at {counted(count, 'row')}"
            for name, count in zip(layout.names, unknown, strict=True)
            if count
        ]
        shown = ", ".join(counts[:6]) + (f" and {len(counts) - 6:,} more" if len(counts) > 6 else "")
        note = (
            f"Some local coefficients are not identified, and are NaN: {shown}. Those windows hold too "
            "few rows, or a column that is constant or collinear there. Fitted values are still defined."
        )
        yield (Message(note, "unidentified-windows"))
    if np.isnan(estimates.sigma2):
        note = "The fit passes through every row, so it has no standard errors. Give a wider window."
        yield Message(note, "exact-fit")
