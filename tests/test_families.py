"""The families against SciPy's distributions and numerical derivatives, and the responses they refuse."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import geospec as gs
from geospec.core.discrete import Binomial, NegativeBinomial, Poisson
from geospec.core.family import Quantile
from geospec.core.model import Model
from geospec.core.outcome import FAMILIES, WithFamily, WithQuantile, choose_family
from geospec.numerics import counts
from tests.messages import raises, warns

INDEX, SIZE, Y = np.linspace(-3, 2, 6), np.array([1.0, 2, 5, 9, 20, 3]), np.array([1.0, 0, 2, 9, 11, 0])
DISCRETE = [Poisson(), *(NegativeBinomial(alpha=a) for a in (0.7, 1e-4)), Binomial(), Binomial(link="probit")]


@dataclass(frozen=True, eq=False, kw_only=True)
class Checked(WithFamily, WithQuantile, Model):
    families = (*FAMILIES, "quantile")

    def fit(self, sample):
        return sample


def law(family, mean):
    if family.binary:
        return stats.binom(SIZE.astype(int), mean)
    return (
        stats.nbinom(1 / family.alpha, 1 / (1 + family.alpha * mean)) if family.alpha else stats.poisson(mean)
    )


@pytest.mark.parametrize("family", DISCRETE, ids=repr)
def test_likelihood_variance_and_deviance_are_those_of_the_distribution(family):
    mean = family.mean(INDEX, SIZE)
    np.testing.assert_allclose(family.loglik(Y, INDEX, SIZE), law(family, mean).logpmf(Y), rtol=1e-8)
    np.testing.assert_allclose(
        family.variance(mean, SIZE) * SIZE ** (2 * family.binary), law(family, mean).var()
    )
    gap = law(family, family.observed(Y, SIZE)).logpmf(Y) - law(family, mean).logpmf(Y)
    np.testing.assert_allclose(family.loss(Y, mean, SIZE), 2 * gap, rtol=1e-7)
    np.testing.assert_allclose(family.to_index(family.inverse_link(INDEX)), INDEX, atol=1e-12)
    expected = -family.derivatives(SIZE * family.inverse_link(INDEX), INDEX, SIZE)[1]
    np.testing.assert_allclose(family.information(INDEX, SIZE), expected)


@pytest.mark.parametrize("family", DISCRETE, ids=repr)
def test_derivatives_match_differences(family):
    def chain(at):
        return np.array([family.loglik(Y, at, SIZE), *family.derivatives(Y, at, SIZE, 4)])

    def rates(at):
        return np.array([family.inverse_link(at), *family.slopes(at)])

    for f in (chain, rates):
        np.testing.assert_allclose((f(INDEX + 1e-5) - f(INDEX - 1e-5))[:-1] / 2e-5, f(INDEX)[1:], 1e-6, 1e-7)
    assert np.isfinite(chain(INDEX * 300)).all()


def test_check_loss():
    assert Quantile(0.9).loss(np.array([0.0, 2.0]), np.ones(2)) == pytest.approx([0.1, 0.9])


def test_the_scoring_dispersion_is_that_of_a_common_rate():
    rng = np.random.default_rng(0)
    size = rng.lognormal(2, 1, 300)
    y = NegativeBinomial(alpha=0.5).draw(rng, np.zeros(300), size)
    found = optimize.minimize(lambda p: -counts.loglik(y, p[0] + np.log(size), np.exp(p[1])).sum(), [0, 0])
    assert counts.null_dispersion(y, size) == pytest.approx(np.exp(found.x[1]), rel=1e-4)
    assert counts.null_dispersion(np.array([4.0, 5, 6]), np.ones(3)) == 0


def sample_of(y, n=(5, 5, 5, 5), **options):
    return Checked(**options).fit_formula("y ~ 1", pd.DataFrame({"y": y, "n": n}))


@pytest.mark.parametrize(
    ("y", "options", "code"),
    [
        ([1, -1, 2, 3], {"family": "poisson"}, "impossible-counts"),
        ([1, 0.5, 2, 3], {"family": "negative-binomial"}, "impossible-counts"),
        ([1, 0, 2, 3], {"family": "poisson", "exposure": "n", "n": [1, 0, 1, 1]}, "impossible-counts"),
        ([1, 0, 2, 3], {"family": "poisson", "exposure": "n", "n": list("abcd")}, "not-numeric: n"),
        ([1, 0, 6, 3], {"family": "binomial", "trials": "n"}, "impossible-counts"),
        ([1, 2, 3, 4], {"family": "binomial", "trials": "n", "n": [1, 2, 3, 4]}, "constant-response"),
        ([1, 1, 1, 1], {"family": "binomial"}, "constant-response"),
        (list("aaaa"), {"family": "binomial"}, "constant-response"),
        (list("abca"), {"family": "binomial"}, "not-binary"),
        ([1, 2, 1, 2], {"family": "binomial"}, "impossible-counts"),
        (list("abab"), {}, "not-numeric: y"),
        ([0, 1, 0, 1], {"exposure": "n"}, "option-not-applicable: exposure"),
        ([0, 1, 0, 1], {"family": "poisson", "trials": "n"}, "option-not-applicable: trials"),
        ([0, 1, 0, 1], {"family": "poisson", "link": "probit"}, "option-not-applicable: link"),
        ([0, 1, 0, 1], {"family": "poisson", "quantile": 0.5}, "option-not-applicable: quantile"),
        ([0, 1, 0, 1], {"quantile": 90}, "bad-value: quantile"),
    ],
)
def test_what_does_not_suit_is_refused_by_name(y, options, code):
    with raises(code):
        sample_of(y, **options)


def test_booleans_and_two_labels_are_coded():
    for y in ([True, False, False, True], ["Yes", "no", "No", "yes"], ["case", "control", "control", "case"]):
        assert sample_of(y, family="binomial").with_formula("y ~ 1").y.tolist() == [1, 0, 0, 1]
    with warns("success-chosen"):
        assert sample_of(["shut", "open", "open", "shut"], family="binomial").y.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("family", [Poisson("n"), NegativeBinomial(), Binomial("n", "probit"), Quantile(0.9)])
def test_a_family_gives_the_options_that_name_it(family):
    assert {choose_family(**family.options), Checked().with_options(**family.options).outcome} == {family}


@pytest.mark.parametrize("model", ["glm", "sar", "sem", "cpar", "lwr", "svc"])
def test_every_model_names_what_is_wrong_with_the_outcome(model, columbus):
    fit, odd = getattr(gs, model), np.arange(49) == 3
    data = columbus.assign(y=columbus["CRIME"].round(), size=10.0)
    for changed, code in [
        ({"y": data["y"].mask(odd, -1)}, "impossible-counts"),
        ({"y": data["y"].mask(odd, 0.5)}, "impossible-counts"),
        ({"size": data["size"].mask(odd, 0)}, "impossible-counts"),
    ]:
        with raises(code):
            fit("y ~ INC", data.assign(**changed), family="poisson", exposure="size")
    with raises("constant-response"):
        fit("y ~ INC", data.assign(y=1), family="binomial")
    with warns("few-events", events=3):
        fit("y ~ INC", data.assign(y=np.arange(49) % 20 > 0), family="binomial")
