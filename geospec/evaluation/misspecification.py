"""McMillen's (2012) check: does rho survive a richer functional form?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geospec import progress
from geospec.core.model import sample_for
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import (
    GeospecError,
    Message,
    advice,
    check_choice,
    check_count,
    counted,
    listed,
    quietly,
    warn,
)
from geospec.evaluation.alternatives import fit_alternatives, weigh
from geospec.evaluation.blocks import has_geometry
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import SAR
from geospec.models.local.models import CPAR
from geospec.models.local.windows import wide_enough
from geospec.numerics.rank import dependent_columns

WINDOWS = (0.30, 0.25, 0.20, 0.15, 0.10, 0.05)
FORMS = {"quadratic": (2, 0), "cubic": (3, 0), "spline, 1 knot": (3, 1), "spline, 3 knots": (3, 3)}
GIVEN = "as given"
COLUMNS = ["window", "gcv", "rho", "se", "z", "pseudo_r2", "rho_if_sar", "pvalue"]

# A label, the design for the real and each simulated y, and what else the table says of the step.
Step = tuple[str, list[np.ndarray], dict[str, float]]


@dataclass(frozen=True, eq=False, repr=False)
class RhoCheck(Summarized):
    """Whether rho survives other explanations.

    Attributes
    ----------
    table : DataFrame
        Rho at each step towards a richer mean.
    alternatives : DataFrame
        The models with and without a lag of y, correlated errors and WX, with their BIC.
    verdict : str
        Both, in plain sentences.
    """

    table: pd.DataFrame
    alternatives: pd.DataFrame
    verdict: str
    warnings: tuple[str, ...]
    _facts: dict[str, object]

    def summary(self) -> Summary:
        title = "Is rho only misspecification?"
        tables = {"": self.table, "With correlated errors or WX": self.alternatives}
        return summarize(title, self._facts, tables, [self.verdict], self.warnings)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw rho at each step, with its 95% interval, beside what a true SAR model would give."""
        from geospec.display import plots

        table, rows = self.table, np.arange(len(self.table))
        ax = plots.new_axes(ax, (5.6, 1.4 + 0.27 * len(rows)), x="rho")
        ax.errorbar(
            table["rho"], rows, xerr=1.96 * table["se"], fmt="o", color=plots.colour(0), label="these data"
        )
        if table["rho_if_sar"].notna().any():
            ax.plot(
                table["rho_if_sar"], rows, "D", color=plots.colour(1), mfc="none", label="if SAR were true"
            )
        return plots.legend_above(plots.label_rows(ax, table.index))


def rho_check(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    terms: str | Sequence[str] | None = None,
    windows: Sequence[float] | None = None,
    replications: int = 19,
    seed: int = 0,
    case_weights: str | None = None,
    missing: Missing = "drop",
    **smoother: Any,
) -> RhoCheck:
    """Ask whether rho stands in for correlated errors, the neighbours' X, or a wrong functional form.

    The models with and without a lag of y are weighed by BIC. Then rho is estimated as the functional form
    gets richer, and with CPAR predictions as the only regressor.

    Smoothing lowers rho even where SAR is the true model. So the same steps are run on data
    simulated from the fitted SAR model, and the fall is judged against theirs.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    terms : str or list of str, optional
        The terms to turn into polynomials and splines. By default, all continuous ones.
    windows : list of float, optional
        CPAR's windows, as shares of the rows. By default 0.30 down to 0.05.
    replications : int, default 19
        How many data sets to simulate. With 0, ``rho_if_sar`` and ``pvalue`` are empty.
    seed : int, default 0
        Seeds those data sets.
    case_weights : str, optional
        The column that weights the rows in every fit, such as the population behind a rate.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.
    **smoother
        ``kernel``, ``by`` and ``distance``, as for ``gs.cpar``.

    Returns
    -------
    RhoCheck
        With ``table``, ``alternatives``, ``verdict``, ``summary()`` and ``plot()``.

    References
    ----------
    McMillen, D. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Examples
    --------
    >>> import geospec as gs
    >>> check = gs.rho_check("log(VALUE) ~ ROOMS", gs.datasets.boston(), windows=[0.1], replications=0)
    >>> bool(check.table["rho"]["CPAR, window 0.1"] < check.table["rho"]["as given"])
    True
    """
    for option in smoother:
        check_choice("an option of rho_check", option, ["kernel", "by", "distance"])
    cpar = CPAR(case_weights=case_weights).with_options(**smoother)
    sample = sample_for([cpar], formula, data, w, missing)
    windows = None if windows is None else listed("windows", windows)
    return check_rho(sample, case_weights, terms, windows, replications, seed, **smoother)


def check_rho(
    sample: Sample,
    case_weights: str | None,
    terms: Any = None,
    windows: Any = None,
    replications: int = 19,
    seed: int = 0,
    **smoother: Any,
) -> RhoCheck:
    if check_count("replications", replications, 0, 10_000):
        check_count("replications", replications, 5)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    model, cpar = SAR(case_weights=case_weights), CPAR(case_weights=case_weights).with_options(**smoother)
    given = model.fit_gaussian(sample)
    noise = rng.normal(scale=np.sqrt(given.sigma2), size=(sample.n, int(replications)))
    if (weights := model.row_weights(sample)) is not None:
        noise /= np.sqrt(weights)[:, None]
    trend = given.predict(kind="trend").to_numpy()[:, None]
    simulated = sample.weights.operator.solve(given.params["rho"], trend + noise) if replications else noise
    responses = np.column_stack([sample.y, simulated])
    notes: list[str] = []
    with progress.step("Checking rho"), quietly():
        steps = _forms(sample, terms, responses.shape[1], notes)
        rows = dict(_estimate(model, sample, responses, step) for step in steps)
        steps = _smooths(sample, responses, windows, cpar, notes)
        rows |= dict(_estimate(model, sample, responses, step) for step in steps)
        alternatives = fit_alternatives(sample, case_weights)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")
    if replications:
        table = table.assign(
            **_against_simulation(table["rho"].to_numpy(), np.array(table["others"].tolist()))
        )
    table = table.reindex(columns=COLUMNS)
    facts = {**given.description.sample_facts, "Weights": sample.weights.description}
    verdict = _verdict(table, alternatives, case_weights)
    return RhoCheck(table, alternatives, verdict, (*given.warnings, *map(warn, notes)), facts)


def _estimate(model: SAR, sample: Sample, responses: np.ndarray, step: Step) -> tuple[str, dict[str, Any]]:
    label, designs, more = step
    names = ["Intercept" if np.ptp(column) == 0 else f"x{j}" for j, column in enumerate(designs[0].T)]
    columns = {name: sample.column(name) for name in model.columns}
    real, *simulated = (
        replace(Sample.from_arrays(y, X, names, sample.weights), columns=columns)
        for y, X in zip(responses.T, designs, strict=True)
    )
    fit = model.fit_gaussian(real)
    rho, se = fit.params["rho"], fit.bse["rho"]
    row = {"rho": rho, "se": se, "z": rho / se, "pseudo_r2": fit.pseudo_r2(), **more}
    return label, row | {"others": [model.estimate(model.whole_equation(other)).rho for other in simulated]}


def _forms(sample: Sample, terms: Any, copies: int, notes: list[str]) -> Iterator[Step]:
    """Powers and truncated cubics, with knots equally spaced over each term's range, as in his Table 1."""
    single = {term: sample.X[:, columns[0]] for term, columns in sample.terms.items() if len(columns) == 1}
    smooth = {term: (x - x.min()) / np.ptp(x) for term, x in single.items() if len(np.unique(x)) > 10}
    chosen = (
        list(smooth) if terms is None else [check_choice("terms", t, smooth) for t in listed("terms", terms)]
    )
    yield GIVEN, [sample.X] * copies, {}
    if not chosen:
        text = "The formula has no plain continuous term, so the check of rho has no richer forms."
        notes.append(Message(text, "no-richer-forms"))
        return
    for label, (degree, knots) in FORMS.items():
        added = [smooth[term] ** power for term in chosen for power in range(2, degree + 1)]
        cuts = np.arange(1, knots + 1) / (knots + 1)
        added += [np.maximum(smooth[term] - cut, 0) ** 3 for term in chosen for cut in cuts]
        X = np.column_stack([sample.X, *added])
        if 3 * X.shape[1] > sample.n:
            notes.append(
                Message(f"There are too few rows for the form '{label}' and richer ones.", "no-richer-forms")
            )
            return
        yield label, [np.delete(X, list(dependent_columns(X)), axis=1)] * copies, {}


def _smooths(
    sample: Sample, responses: np.ndarray, windows: Any, cpar: CPAR, notes: list[str]
) -> Iterator[Step]:
    """A constant and CPAR's predictions, as in his Table 2."""
    if windows is None and not (has_geometry(sample) or cpar.by):
        notes.append(Message("The data have no geometry, so there are no CPAR steps.", "no-geometry"))
        return
    fits = []
    if windows is None:
        windows = wide_enough(WINDOWS, sample)
        if narrow := len(WINDOWS) - len(windows):
            text = f"The check of rho leaves out {counted(narrow, 'window')} with too few rows for CPAR."
            notes.append(Message(text, "windows-left-out", count=narrow))
        fits = cpar.fit_windows(sample, responses, windows) if windows else []
    for window, fitted, gcv in fits or (_smooth(sample, responses, one, cpar) for one in windows):
        if not np.isfinite(fitted[:, 0]).all():
            text = f"CPAR cannot predict every row with the window {window}."
            raise GeospecError(text + advice(" Give wider {}.", windows=...), "narrow-window", window=window)
        designs = [np.column_stack([np.ones(sample.n), column]) for column in fitted.T]
        yield f"CPAR, window {window:.3g}", designs, {"window": window, "gcv": gcv}


def _smooth(
    sample: Sample, responses: np.ndarray, window: Any, cpar: CPAR
) -> tuple[float, np.ndarray, float]:
    """A window of the user's, which may be a criterion, with the fit to each response and the first's GCV."""
    fit = cpar.with_options(window=window).fit(sample)
    fitted = fit.fittedvalues.to_numpy()[:, None]
    if responses.shape[1] > 1:
        others = cpar.with_options(window=fit.window).fit_many(sample, responses[:, 1:])[0]
        fitted = np.column_stack([fitted, others])
    return fit.window, fitted, fit.gcv


def _against_simulation(rho: np.ndarray, simulated: np.ndarray) -> dict[str, np.ndarray]:
    """Where the simulated falls would take rho, and the chance of one as large as the real fall."""
    falls, count = simulated[0] - simulated, simulated.shape[1]
    expected = rho[0] - falls.mean(axis=1)
    spread = falls.std(axis=1, ddof=1) * np.sqrt(1 + 1 / count)
    return {
        "rho_if_sar": expected,
        "pvalue": special.stdtr(count - 1, (rho - expected) / np.where(spread > 0, spread, np.nan)),
    }


def _verdict(table: pd.DataFrame, alternatives: pd.DataFrame, weighted_by: str | None = None) -> str:
    given, steps = table.iloc[0], table.iloc[1:]
    how = f" and rows weighted by {weighted_by}" if weighted_by else ""
    opening = f"For the formula as given{how}, rho is {given['rho']:.2f} (standard error {given['se']:.2f})."
    if not given["z"] > 1.96:
        return f"{opening} That is not clearly above zero, so there is nothing to explain away."
    forms, smooths = steps[steps["window"].isna()], steps.dropna(subset="window").sort_values("window")
    needed, weighed = weigh(alternatives)
    sentences = [opening, weighed]
    if len(forms):
        sentences.append(f"With the richest functional form, rho is {forms['rho'].iloc[-1]:.2f}.")
    if len(smooths):
        last = smooths.iloc[0]
        sentences.append(
            f"With CPAR predictions from a window of {last['window']:.0%} it is {last['rho']:.2f}."
        )
    # The falls are skewed, so a small p-value counts only with an excess that matters beside rho's own error.
    excess = steps["rho_if_sar"] - steps["rho"]
    clear = excess[(steps["pvalue"] < 0.05 / max(len(steps), 1)) & (excess > given["se"])]
    if len(clear):
        step = steps.loc[clear.idxmax()]
        sentences.append(
            f"That is a larger fall than a true SAR model would show ({step.name}: {step['rho']:.2f} against "
            f"{step['rho_if_sar']:.2f}), so at least part of rho stands in for a misspecified mean."
        )
    elif steps["pvalue"].notna().any():
        cleared = "there is no evidence that rho is only misspecification"
        ending = cleared if needed else "the functional form is not shown to be the cause"
        sentences.append(f"Data simulated from the SAR model show no clearly smaller fall, so {ending}.")
    else:
        sentences.append(
            "Smoothing lowers rho even where SAR is true, and no simulation was run to say how much."
        )
    return " ".join(sentences)
