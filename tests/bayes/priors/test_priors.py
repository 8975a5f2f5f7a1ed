"""The bounds of priors, very vague priors, and the defaults."""

import copy
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import constraints, transforms
from scipy import special, stats

import jpalt as jp
from jpalt.bayes.priors import describe_prior, parse_prior

MODEL = jp.Model(jp.Exponential, effect=None)
DATA = jp.Data([0.1, 0.2, 0.3, 0.4])
UNIT = dist.Uniform(0.0, 1.0)
TWO_PIECES = dist.MixtureGeneral(
    dist.Categorical(np.array([0.5, 0.5])), [UNIT, dist.Uniform(4.0, 5.0)], support=constraints.real
)
VAGUE = "Gamma(0.001, 0.001)"


def mean_between(low, high, power=0, rate=0):
    """Under the prior x^power exp(-rate x), the posterior is a gamma distribution cut to the range."""
    shape, masses = (
        5 + power,
        [np.diff(special.gammainc(5 + power + k, (1 + rate) * np.array([low, high]))) for k in (0, 1)],
    )
    return (shape / (1 + rate) * masses[1] / masses[0]).item()


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (dist.ImproperUniform(constraints.interval(1.0, 5.0), (), ()), mean_between(1, 5)),
        (dist.ImproperUniform(constraints.greater_than(6.0), (), ()), mean_between(6, math.inf)),
        (dist.TransformedDistribution(UNIT, transforms.AffineTransform(1.0, 4.0)), mean_between(1, 5)),
        (dist.TransformedDistribution(UNIT, transforms.AffineTransform(5.0, -4.0)), mean_between(1, 5)),
        (dist.TransformedDistribution(UNIT, transforms.ExpTransform()), mean_between(1, math.e, -1)),
        (dist.Uniform(1.0, 5.0).expand(()), mean_between(1, 5)),
        (dist.Pareto(2.0, 1.0), mean_between(2, math.inf, -2)),
        ("Gamma(2, 1, low=1)", mean_between(1, math.inf, 1, 1)),
        ("Reciprocal(low=2, high=3)", mean_between(2, 3, -1)),
        ("Weibull(0.5, 1, high=2)", mean_between(0, 2, 0, 2)),
    ],
)
def test_a_prior_keeps_its_bounds(prior, expected):
    assert jp.posterior(MODEL, DATA, {"rate": prior}).estimate("rate").value == pytest.approx(expected, rel=1e-5)


class Unmasked(dist.Distribution):
    """Uniform from 1 to 5, though it says that it is positive and nothing more."""

    support = constraints.positive

    def sample(self, key, sample_shape=()):
        return 1 + 4 * UNIT.sample(key, sample_shape)

    def log_prob(self, value):
        return jnp.full(jnp.shape(value), -math.log(4))


@pytest.mark.parametrize("prior", [Unmasked(), dist.Delta(2.0), TWO_PIECES])
def test_a_prior_whose_support_cannot_be_found_is_refused(prior):
    with pytest.raises(jp.InputError, match="support of the prior of rate"):
        jp.posterior(MODEL, DATA, {"rate": prior})


@settings(derandomize=True, deadline=None, database=None, max_examples=20)
@given(st.floats(0.1, 5), st.floats(0.1, 5), st.floats(0.01, 8), st.floats(1.001, 100))
def test_a_cut_prior_survives_text_and_confines_the_posterior(shape, rate, low, ratio):
    text = describe_prior(f"gamma({shape}, rate={rate}, high={low * ratio}, low={low})")
    assert describe_prior(parse_prior(text)) == text
    law, post = stats.gamma(shape + 4, scale=1 / (rate + 1)), jp.posterior(MODEL, DATA, {"rate": text})
    chance = law.cdf if low < law.median() else law.sf
    reached = (chance(post.quantile("rate", [0.05, 0.9])) - chance(low)) / (chance(low * ratio) - chance(low))
    np.testing.assert_allclose(reached, [0.05, 0.9], atol=2e-4)


@pytest.mark.parametrize("text", ["Gamma(2, 1, low=3, high=2)", "Gamma(2, 1, high=-1)", "Beta(2, 2, low=1)"])
def test_bounds_that_leave_nothing_are_refused(text):
    with pytest.raises(jp.InputError, match="leave it no values"):
        parse_prior(text)


def test_a_vague_prior_is_proper_without_a_failure_after_the_change():
    """The acceleration integrates out in closed form. Half of its mass is below 1e-300."""
    model, data = jp.Model(jp.Exponential), jp.Data([1.0, 2.0, 4.0, 6.0], [1, 1, 1, 0], [0, 0, 0, 5], change_time=5)
    post = jp.posterior(model, data, dict.fromkeys(model.parameters, VAGUE))
    rate = np.exp(np.linspace(-14, 1, 400))
    weight = rate**3.001 * np.exp(-32.001 * rate) * (0.001 + 5 * rate) ** -0.001
    weight /= weight.sum()
    assert post.proper
    assert post.estimate("rate").value == pytest.approx(weight @ rate, rel=2e-4)
    assert post.estimate("acceleration").value == pytest.approx(weight @ (0.001 / (0.001 + 5 * rate)), rel=2e-4)
    upper = post.interval("acceleration").upper
    assert weight @ special.gammainc(0.001, upper * (0.001 + 5 * rate)) == pytest.approx(0.975, abs=2e-4)


def test_default_priors_follow_a_unit_that_is_a_power_of_time():
    times = (-np.log((np.arange(30) + 0.5) / 30)) ** (-1 / 2.5)
    for cdf, sign in ("exp(-rate * t ^ -shape)", 1), ("1 - exp(-rate * t ^ shape)", -1):
        model = jp.Model(jp.Lifetime.from_formula("Own", cdf=cdf), effect=None)
        small, large = (jp.posterior(model, jp.Data(times * unit)) for unit in (1, 1000))
        assert large.median("shape") == pytest.approx(small.median("shape"), rel=1e-4)
        in_thousands = large.median(lambda p, sign=sign: p["rate"] / 1000 ** (sign * p["shape"]))
        assert in_thousands == pytest.approx(small.median("rate"), rel=2e-3)
        assert "with T as the unit of time" in large.priors["rate"]


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
@pytest.mark.parametrize("method", ["quadrature", "metropolis"])
def test_a_posterior_can_be_pickled_and_copied(method):
    post = jp.posterior(MODEL, DATA, {"rate": "Weibull(0.5, 1, high=2)"}, method)

    def answers(post):
        return post.median(lambda p: 2 * p["rate"]), post.predict().upper, repr(post)

    expected = answers(post)
    for other in pickle.loads(pickle.dumps(post)), copy.deepcopy(post), copy.copy(post):
        assert answers(other) == expected


def test_a_transformed_prior_whose_density_overflows_far_out():
    """One over a Gamma(2, 1) variable is an inverse gamma, under which this posterior is a generalised one."""
    with jax.enable_x64(True):
        prior = dist.TransformedDistribution(dist.Gamma(2.0, 1.0), dist.transforms.PowerTransform(-1.0))
    post = jp.posterior(jp.Model(jp.Exponential, effect=None), jp.Data([1.0, 2.0, 6.0]), {"rate": prior})
    assert post.estimate("rate").value == pytest.approx(stats.geninvgauss(1, 6, scale=1 / 3).mean(), rel=1e-5)
