"""What a search found, and how."""

from collections import Counter
from dataclasses import dataclass
from itertools import starmap

import numpy as np
import pandas as pd

from geospec.core.likelihood import WithLikelihood
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import Message, listing
from geospec.specification.candidates import Candidate, Hypothesis
from geospec.specification.paths import SearchPath, Step
from geospec.specification.search_bootstrap import Bootstrap, bootstrap
from geospec.specification.strategies import STRATEGIES, VARIANTS

_CAUTION = (
    "The standard errors ignore that the data chose the model, so they tend to be too small. "
    "The bootstrap of the search gives intervals that allow for it."
)
_ENDINGS = {
    "added": " It is the best candidate, so it is added.",
    "the stronger": " It is the stronger of the two, so it decides.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Search(Summarized):
    """The model that one strategy chose, and the tests that led there. :func:`geospec.search` makes it.

    Attributes
    ----------
    strategy : str
        The name of the strategy.
    selected : str
        The name of the function that fits the chosen model, such as ``"sar"``.
    fit : Result
        That model, fitted. Its standard errors ignore the search: :meth:`bootstrap` allows for it.
    steps : DataFrame
        A row for each ``test``, with its ``statistic``, ``df``, ``pvalue``, ``level`` and ``decision``.
    warnings : tuple of str
        Every warning about the data, the weights, the search and the chosen fit.

    Examples
    --------
    >>> import geospec as gs
    >>> gs.search("CRIME ~ INC + HOVAL", gs.datasets.columbus()).explain()[-1]
    'The search ends in the spatial lag model (Wy), by maximum likelihood.'
    """

    _path: SearchPath
    _model: Candidate

    @property
    def strategy(self) -> str:
        return self._path.plan.name

    @property
    def selected(self) -> str:
        """The name of the function that fits the chosen model, such as ``"sar"``."""
        return self._model.name

    @property
    def fit(self) -> WithLikelihood:
        return self._path.statistics.fit(self._model)

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each test, in the order in which they were made."""
        rows = [
            (h.name, s.statistic, s.df, s.pvalue, s.level, ", ".join(filter(None, (s.verdict, s.outcome))))
            for h, s in self._path.steps.items()
        ]
        return pd.DataFrame(rows, columns=["test", "statistic", "df", "pvalue", "level", "decision"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning about the data, the weights, the search and the chosen fit."""
        skipped = list(dict.fromkeys(self._path.skipped))
        reason = "that would have left the regressors collinear, or the model with too few rows"
        own = (
            [
                Message(
                    f"The search did not always try adding {listing(skipped)}: {reason}.",
                    "skipped-terms",
                    terms=skipped,
                )
            ]
            if skipped
            else []
        )
        return (*self.fit.warnings, *own, *self._path.warnings)

    def explain(self) -> list[str]:
        """The steps and their outcome, in plain sentences."""
        sentences = starmap(_sentence, self._path.steps.items())
        return [*sentences, f"The search ends in {self._model.describe()}."]

    def bootstrap(self, replications: int = 999, *, alpha: float = 0.05, seed: int = 0) -> Bootstrap:
        """Repeat the whole search on resampled data.

        Parameters
        ----------
        replications : int, default 999
            The number of resamples.
        alpha : float, default 0.05
            One minus the level of the intervals.
        seed : int, default 0
            One seed always gives the same resamples.

        Returns
        -------
        Bootstrap
            ``frequencies`` says how often each model is chosen. ``intervals`` has intervals of level
            ``1 - alpha`` that include that choice, beside the naive ones of the chosen fit.

        Examples
        --------
        >>> import geospec as gs
        >>> found = gs.search("CRIME ~ INC + HOVAL", gs.datasets.columbus())
        >>> found.bootstrap(199).frequencies["share"].idxmax()
        'sar'
        """
        return bootstrap(self._path.statistics, self._path.plan, self._model, replications, alpha, seed)

    def summary(self) -> Summary:
        """The steps in words, the chosen model's estimates, and every warning."""
        fit = self.fit
        facts = {
            **fit.sample.facts(),
            "Weights": fit.sample.weights.description,
            "Strategy": f"{self.strategy}, after {(STRATEGIES | VARIANTS)[self.strategy].source}",
            "Selected": f"{self.selected}: {self._model.describe()}",
        }
        estimates = pd.DataFrame({"estimate": fit.params, "std. error": fit.bse, "p-value": fit.pvalues})
        notes = [f"{number}. {sentence}" for number, sentence in enumerate(self.explain(), 1)]
        return summarize("Specification search", facts, {"": estimates}, [*notes, _CAUTION], self.warnings)


def _sentence(hypothesis: Hypothesis, step: Step) -> str:
    pvalue = "p < 0.0001" if step.pvalue < 1e-4 else f"p = {step.pvalue:.4f}"
    level = "" if np.isnan(step.level) else f", {step.verdict} at {step.level:g}"
    return f"{hypothesis.meaning}: {step.statistic:.2f} ({pvalue}){level}.{_ENDINGS.get(step.outcome, '')}"


@dataclass(frozen=True, eq=False, repr=False)
class Agreement(Summarized):
    """What several strategies chose on the same data. :func:`geospec.search` makes it from a list of them.

    Attributes
    ----------
    searches : dict of Search
        The outcome of each strategy that could decide, by name.
    table : DataFrame
        A row for each strategy: the model it ``selected``, what that ``adds`` to the formula, the
        estimation ``method``, and the number of ``tests``.
    selected : str
        The model that most strategies chose. They share tests, so a majority is no proof.
    fit : Result
        That model, as fitted by the first strategy that chose it.
    steps : DataFrame
        The tests of every strategy.
    warnings : tuple of str
        Those of the search behind ``fit``, and one for each strategy that could not decide.

    Examples
    --------
    >>> import geospec as gs
    >>> found = gs.search("CRIME ~ INC + HOVAL", gs.datasets.columbus(), strategy=["classic", "moran"])
    >>> found.table["selected"].to_dict()
    {'classic': 'sar', 'moran': 'sem'}
    """

    searches: dict[str, Search]
    _undecided: dict[str, str]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each strategy: its choice, what that adds to the formula, and the tests it made."""
        rows = {
            name: (one.selected, ", ".join(one._model.parts), one._model.method, len(one._path.steps))
            for name, one in self.searches.items()
        }
        rows |= dict.fromkeys(self._undecided, ("undecided", "", "", 0))
        columns = ["selected", "adds", "method", "tests"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("strategy")

    @property
    def selected(self) -> str:
        """The model that most strategies chose. A tie goes to the strategy named first."""
        return self._majority.selected

    @property
    def fit(self) -> WithLikelihood:
        """The fit of the first strategy that chose ``selected``."""
        return self._majority.fit

    @property
    def steps(self) -> pd.DataFrame:
        """The steps of every strategy."""
        steps = pd.concat({name: one.steps for name, one in self.searches.items()}, names=["strategy", None])
        return steps.reset_index("strategy").reset_index(drop=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the search behind ``fit``. The other searches keep their own."""
        undecided = (
            Message(f"The {name} strategy cannot decide: {why}.", "search-undecided", strategy=name)
            for name, why in self._undecided.items()
        )
        return (*self._majority.warnings, *undecided)

    @property
    def _majority(self) -> Search:
        votes = Counter(one.selected for one in self.searches.values())
        return max(self.searches.values(), key=lambda one: votes[one.selected])

    def explain(self) -> list[str]:
        """Who chose what, in plain sentences."""
        choices = [one.selected for one in self.searches.values()]
        if len(set(choices)) == 1:
            return [f"Every strategy that can decide chooses {self.selected}."]
        sentences = []
        for model, count in Counter(choices).most_common():
            names = ", ".join(name for name, one in self.searches.items() if one.selected == model)
            sentences.append(f"{count} of {len(choices)} for {model}: {names}.")
        caveat = "The strategies share tests and differ in what they can choose, so this is not a vote."
        return [*sentences, caveat]

    def summary(self) -> Summary:
        """Each strategy's choice, and where they agree."""
        sample = self.fit.sample
        facts = {**sample.facts(), "Weights": sample.weights.description}
        others = [
            f"{name}: {message}"
            for name, one in self.searches.items()
            for message in one.warnings
            if message not in self.warnings
        ]
        notes, warnings = self.explain(), [*self.warnings, *others]
        return summarize("Specification searches", facts, {"": self.table}, notes, warnings)
