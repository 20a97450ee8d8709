"""A few plain sentences that claim no more than the scores and their intervals do."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from geospec.core.family import Family, Gaussian
from geospec.core.result import Result
from geospec.display.tables import in_words
from geospec.errors import joined
from geospec.evaluation.basis import Basis
from geospec.evaluation.scores import TESTS
from geospec.models.registry import display_name

JOBS = {"loo": "filling a gap in the map", "block": "predicting a new district"}
ALIKE = 0.25  # Scores that differ by a larger share are not called alike, however unsure the difference.


@dataclass(frozen=True)
class Standing:
    """How one test ranks the models. ``leaders`` are the first and those that it does not clearly beat."""

    test: str
    scores: pd.Series
    pairs: pd.DataFrame
    leaders: list[str]
    beaten: list[str]

    @property
    def winner(self) -> str | None:
        return self.leaders[0] if len(self.leaders) == 1 else None

    def loses(self, model: str) -> bool:
        return bool(((self.pairs["against"] == model) & (self.pairs["upper"] < 0)).any())


def judge(table: pd.DataFrame, differences: pd.DataFrame, basis: Basis) -> tuple[str | None, list[str]]:
    """The favoured model, if any, and the sentences of the verdict.

    A model is favoured if it clearly beats every other in one test, and clearly loses to none in the other.
    """
    family, tests = basis.family, differences.groupby("test", sort=False)
    standings = [_standing(test, table[f"{test}_{family.measure}"], pairs) for test, pairs in tests]
    if not standings:
        return None, [
            "There is no verdict on prediction, because fewer than two models could be scored out of sample."
        ]
    winners = [one.winner for one in standings if one.winner is not None]
    best = next((model for model in winners if not any(one.loses(model) for one in standings)), None)
    sentences = [_headline(best, standings), *(_scores(one, basis.score_label) for one in standings)]
    if basis.weighted_by:
        sentences.insert(1, f"In every score, each row counts by its {basis.weighted_by}.")
    return best, sentences + _cautions(table, standings[0], family)


def _standing(test: object, scores: pd.Series, pairs: pd.DataFrame) -> Standing:
    scores = scores.dropna().sort_values(kind="stable")
    own = pairs[pairs["model"] == scores.index[0]]
    beaten = own.loc[own["upper"] < 0, "against"].tolist()
    return Standing(
        str(test), scores, pairs, [model for model in scores.index if model not in beaten], beaten
    )


def _headline(best: str | None, standings: list[Standing]) -> str:
    if best is not None:
        jobs = [JOBS[one.test] for one in standings if one.winner == best]
        return f"As a predictor, {display_name(best)} is best for {' and for '.join(jobs)}."
    level = [model for model in standings[0].leaders if all(model in one.leaders for one in standings)]
    level = [model for model in level if not any(one.loses(model) for one in standings)]
    if len(level) > 1:
        return f"{_names(level)} cannot be told apart on these data: none clearly predicts better."
    if any(one.winner for one in standings):
        parts = [f"{_names(one.leaders, 'or')} for {JOBS[one.test]}" for one in standings]
        return f"Which predicts best depends on the job: {', and '.join(parts)}."
    return "No one model clearly predicts best: in each test, the leading models cannot be told apart."


def _scores(standing: Standing, measure: str) -> str:
    scores, first = standing.scores, standing.leaders[0]
    opening = f"For {JOBS[standing.test]} ({TESTS[standing.test]}),"
    if standing.winner is None:
        level = f"{display_name(first)} cannot be told apart from {_names(standing.leaders[1:], 'or')}"
        figures = f"{measure} {joined(in_words(scores[model]) for model in standing.leaders)}"
        rest = f", but it beats {_names(standing.beaten)}" if standing.beaten else ""
        return f"{opening} {level} ({figures}){rest}."
    pair = standing.pairs.iloc[0]
    lead, least, most = (
        -100 * pair[key] / scores[pair["against"]] for key in ("difference", "upper", "lower")
    )
    return (
        f"{opening} {display_name(first)} has the lowest error: its {measure} of {in_words(scores[first])} "
        f"is {lead:.1f}% below that of {display_name(pair['against'])} "
        f"(95% interval {least:.1f}% to {min(most, 100):.1f}%)."
    )


def _cautions(table: pd.DataFrame, standing: Standing, family: Family) -> list[str]:
    sentences = []
    closest = str(table["pseudo_r2"].idxmax())
    if (
        closest in standing.scores.index
        and closest != standing.leaders[0]
        and table["pseudo_r2"].max() > 0.01
    ):
        share = table["pseudo_r2"][closest]
        fit = f"has the highest pseudo-R² ({share:.3f})"
        if not isinstance(family, Gaussian):
            fit = f"has the highest share of {family.explained_label.lower()} ({share:.0%})"
        sentences.append(
            f"{display_name(closest)} {fit}, but "
            "that measures the fit to rows the model has seen, and is no ground for choosing it."
        )
    if (table["residual_moran"] > 0.1).all():
        sentences.append(
            f"Every model leaves spatial pattern in its residuals (Moran's I of "
            f"{table['residual_moran'].min():.2f} or more), so a variable or a spatial term may be missing."
        )
    return sentences


def doubts(tests: list[str]) -> list[str]:
    """The sentence on the tests that a few rows decide, if there are any."""
    named = " and ".join(TESTS[test] for test in tests)
    return [f"A few rows decide much of the score in {named}; the warnings name them."] if tests else []


def caveats(fits: Mapping[str, Result], differences: pd.DataFrame) -> list[str]:
    """What a lead in prediction does not show, for each of these fits that clearly beats another."""
    winners = set(differences.loc[differences["upper"] < 0, "model"])
    ahead = {label: fit.description for label, fit in fits.items() if label in winners}
    borrowing = [label for label, own in ahead.items() if own.spills_over]
    local = [label for label, own in ahead.items() if own.slopes_vary_over_map and not own.spills_over]
    parts = []
    if borrowing:
        parts.append(
            f"A good score of {_names(borrowing, 'or')} is no evidence of a spillover: the neighbours also "
            "help to predict when only the errors are correlated."
        )
    if local:
        parts.append(
            f"A good score of {_names(local, 'or')} is no evidence that slopes vary: a local fit also gains "
            "from a plain trend."
        )
    return parts


def beside(label: str, scores: pd.DataFrame, pairs: pd.DataFrame, family: Family) -> list[str]:
    """How the explaining model fares against the leader of the others, in each test."""
    standings: dict[str, list[str]] = {}
    for test, own in pairs.groupby("test", sort=False):
        column = scores[f"{test}_{family.measure}"]
        leader = column.drop(label).idxmin()
        pair = own[(own["model"] == leader) | (own["against"] == leader)].iloc[0]
        clear = "better than" if pair["model"] == label else "worse than"
        near = -pair["difference"] <= ALIKE * column[pair["model"]]
        unclear = "about as well as" if near else f"not clearly {clear}"
        standing = f"{clear if pair['upper'] < 0 else unclear} {display_name(leader)}"
        standings.setdefault(standing, []).append(f"by {TESTS[str(test)]} ({in_words(column[label])})")
    parts = ", and ".join(f"{standing} {joined(tests)}" for standing, tests in standings.items())
    return [f"The combined model ({display_name(label)}) predicts {parts}."] if parts else []


def _names(labels: Iterable[str], word: str = "and") -> str:
    return joined(map(display_name, labels), word)
