"""Posteriors that have a closed form."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jpalt as jp

ONE_ARM = jp.Model(jp.Exponential, effect=None)
TWO_ARMS = jp.Model(jp.Exponential, effect="hazard")
DATA = jp.Data(time=[0.4, 0.9, 1.7, 2.2, 3.0], failed=[1, 1, 1, 1, 0], censored=[0, 2, 0, 0, 5])
EXPOSURE = 0.4 + 3 * 0.9 + 1.7 + 2.2 + 5 * 3.0
RATE = stats.gamma(2.5 + 4, scale=1 / (1.5 + EXPOSURE))
ARMS = jp.Data(time=[1.0, 2.0, 4.0, 5.0, 0.2, 0.5, 0.6, 1.2], change_time=[math.inf] * 4 + [0] * 4)
# Under 1/x priors the acceleration is a ratio of gamma variables.
RATIO = stats.betaprime(4, 4, scale=12 / 2.5)
FLAT = {"rate": jp.ReciprocalPrior(), "acceleration": jp.ReciprocalPrior()}
LOSSES = [jp.SquaredError(), jp.AlBayyati(-0.5), jp.Linex(0.7), jp.InvariantLinex(-1.5), jp.GeneralEntropy(0.8)]


@pytest.fixture(scope="module")
def gamma():
    return jp.posterior(ONE_ARM, DATA, {"rate": "Gamma(2.5, 1.5)"})


@pytest.fixture(scope="module")
def ratio():
    return jp.posterior(TWO_ARMS, ARMS, FLAT)


def least_mean_loss(loss, law, function=lambda x: x):
    """Minimise the loss itself, so that no formula for the estimate is shared with the library."""
    points = np.geomspace(*law.ppf([1e-20, 1 - 1e-15]), 1000)
    truth, weights = function(points), law.pdf(points) * points * math.log(points[1] / points[0])
    middle = function(law.median())
    best = optimize.minimize_scalar(
        lambda a: weights @ loss(a, truth), bounds=(middle / 5, middle * 2), options={"xatol": 1e-10}
    )
    return best.x, best.fun


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_estimates_minimise_the_posterior_loss(gamma, ratio, loss):
    cases = [
        (gamma.estimate("rate", loss), least_mean_loss(loss, RATE)),
        (gamma.estimate(jp.Hazard(2.0), loss), least_mean_loss(loss, RATE)),
        (gamma.estimate(jp.Reliability(2.0), loss), least_mean_loss(loss, RATE, lambda x: np.exp(-2 * x))),
        (gamma.estimate(jp.Quantile(0.1), loss), least_mean_loss(loss, RATE, lambda x: -math.log(0.9) / x)),
        (ratio.estimate("acceleration", loss), least_mean_loss(loss, RATIO)),
    ]
    for found, expected in cases:
        assert found.exists
        np.testing.assert_allclose([found.value, found.risk], expected, rtol=2e-4, err_msg=found.target)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_equal_tailed_intervals(gamma, ratio, level):
    shares = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    cases = [
        (gamma.interval("rate", level), RATE.ppf(shares)),
        (gamma.interval(jp.Hazard(1.0), level), RATE.ppf(shares)),
        (gamma.interval(jp.Reliability(2.0), level), np.exp(-2 * RATE.isf(shares))),
        (gamma.interval(jp.Quantile(0.5), level), math.log(2) / RATE.isf(shares)),
        (gamma.interval(lambda p: 1 - p["rate"] * 0.1, level), 1 - RATE.isf(shares) * 0.1),
        (ratio.interval("acceleration", level), RATIO.ppf(shares)),
        (ratio.interval("rate", level), stats.gamma(4, scale=1 / 12).ppf(shares)),
        (ratio.interval(jp.Hazard(1.0, change_time=0), level), stats.gamma(4, scale=1 / 2.5).ppf(shares)),
    ]
    for found, expected in cases:
        np.testing.assert_allclose(
            [found.lower, found.estimate, found.upper], expected, rtol=1e-3, err_msg=found.target
        )


def test_shortest_intervals(gamma, ratio):
    for found, law in (
        (gamma.interval("rate", 0.9, "shortest"), RATE),
        (ratio.interval("acceleration", 0.9, "shortest"), RATIO),
    ):
        best = optimize.minimize_scalar(lambda p, law=law: law.ppf(p + 0.9) - law.ppf(p), bounds=(0, 0.1))
        assert found.upper - found.lower == pytest.approx(best.fun, rel=2e-4)
        assert law.cdf(found.upper) - law.cdf(found.lower) == pytest.approx(0.9, abs=1e-4)


def test_the_shortest_interval_of_a_falling_density_starts_at_zero(gamma):
    found = gamma.predict(level=0.9, method="shortest")
    assert found.lower == 0
    assert found.upper == pytest.approx(stats.lomax(6.5, scale=1.5 + EXPOSURE).ppf(0.9), rel=1e-4)


def test_densities(gamma, ratio):
    rates, ratios = np.array([-1.0, 0.0, 0.1, 0.25, 0.6]), np.array([[1.0, 4.0], [10.0, 30.0]])
    np.testing.assert_allclose(gamma.density("rate", rates), RATE.pdf(rates), rtol=5e-3)
    np.testing.assert_allclose(ratio.density("acceleration", ratios), RATIO.pdf(ratios), rtol=1e-3)
    assert gamma.density(jp.Reliability(1.0), 0.8) == pytest.approx(RATE.pdf(-math.log(0.8)) / 0.8, rel=5e-3)


@pytest.mark.parametrize(("rank", "size"), [(1, 1), (1, 10), (10, 10), (500, 1000)])
def test_new_units_share_one_unknown_rate(gamma, ratio, rank, size):
    def below(time, law):
        def given(share):
            return special.betainc(rank, size - rank + 1, -np.expm1(-law.ppf(share) * time))

        return integrate.quad(given, 0, 1, points=[0.01, 0.05, 0.1, 0.9, 0.95, 0.99], epsabs=1e-6)[0]

    stressed = ratio.predict(rank, size, 0.9, change_time=0)
    for found, law in (gamma.predict(rank, size, 0.9), RATE), (stressed, stats.gamma(4, scale=1 / 2.5)):
        np.testing.assert_allclose([below(found.lower, law), below(found.upper, law)], [0.05, 0.95], atol=1e-4)


def test_censored_units_go_on_from_their_own_time(gamma):
    for row, age, size in (None, 3.0, 5), (1, 0.9, 2):
        found = gamma.predict_censored(1, row)
        rest = stats.lomax(6.5, scale=(1.5 + EXPOSURE) / size).ppf([0.025, 0.975])
        np.testing.assert_allclose([found.lower - age, found.upper - age], rest, rtol=2e-4)


def test_a_priors_support_confines_its_parameter():
    post = jp.posterior(ONE_ARM, DATA, {"rate": "LogUniform(0.2, 0.3)"})
    law = stats.gamma(4, scale=1 / EXPOSURE)
    low, high = law.cdf([0.2, 0.3])
    assert post.estimate("rate").value == pytest.approx(law.expect(lb=0.2, ub=0.3, conditional=True), rel=1e-6)
    assert post.interval("rate").lower == pytest.approx(law.ppf(low + 0.025 * (high - low)), rel=1e-4)
    assert post.interval("rate", method="shortest").lower == 0.2
    assert post.density("rate", [0.19, 0.25]) == pytest.approx([0, law.pdf(0.25) / (high - low)], rel=1e-3)
    found, bounded = post.estimate("rate", jp.InvariantLinex(2)), {"lb": 0.2, "ub": 0.3}
    left = law.expect(lambda x: np.exp(2 * found.value / x) / x, **bounded)
    assert left == pytest.approx(math.exp(2) * law.expect(lambda x: 1 / x, **bounded), rel=1e-5)


def test_fixed_values_and_priors_may_differ_between_samples():
    import numpyro.distributions as dist

    known, shapes = np.array([1.0, 2.0, 5.0]), np.array([[1.0], [3.0]])
    post = jp.posterior(TWO_ARMS, ARMS, {"rate": dist.Gamma(shapes, 1.0)}, fixed={"acceleration": known})
    np.testing.assert_allclose(post.estimate("rate").value, (shapes + 8) / (1 + 12 + 2.5 * known), rtol=1e-12)
    assert post.interval(jp.Reliability([1.0, 2.0, 3.0, 4.0])).lower.shape == (2, 3, 4)


def test_without_failures_the_prior_is_only_tilted():
    post = jp.posterior(ONE_ARM, jp.Data(time=[10.0], failed=0, censored=3), {"rate": "Gamma(0.5, 2)"})
    found = post.interval("rate")
    np.testing.assert_allclose(
        [found.lower, found.upper], stats.gamma(0.5, scale=1 / 32).ppf([0.025, 0.975]), rtol=1e-3
    )
