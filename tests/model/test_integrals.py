"""Chances of causes and mean lives, where a rule with fixed nodes would miss the mass."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import integrate, special

import jpalt as jp
from jpalt.backend import batched
from jpalt.model.integrals import incidence, mean_residual_life, shares_between
from jpalt.model.stress import AT_USE

PLAIN = jp.Model(jp.Weibull, effect=None)
TWO_CAUSES = jp.CompetingRisks({"early": PLAIN, "wear": PLAIN})


def chance_of(own, other, since, time):
    """The chance of one Weibull cause in (since, time], over the logarithm of its own cumulative hazard."""

    def density(x):
        log_time = math.log(own[1]) + x / own[0]
        return math.exp(x - math.exp(x) - math.exp(min(other[0] * (log_time - math.log(other[1])), 50)))

    def position(time):
        return min(own[0] * math.log(time / own[1]), 6)

    high = position(time)
    low = position(since) if since else high - 50
    cliff = position(other[1]) + own[0] / other[0] * np.arange(-30, 5)
    edges = np.unique(np.clip([*np.linspace(low, high, 60), *cliff], low, high))
    return sum(integrate.quad(density, *ends, epsabs=0, epsrel=1e-10)[0] for ends in itertools.pairwise(edges))


def both(values, since, time):
    params = dict(zip(TWO_CAUSES.parameters, values, strict=True))
    return shares_between(TWO_CAUSES, params, since, time, AT_USE), incidence(TWO_CAUSES, params, 1, time, AT_USE)


@pytest.mark.parametrize("early_shape", [0.02, 0.4, 3.0])
@pytest.mark.parametrize("wear_shape", [1.5, 12.0, 400.0, 5000.0])
@pytest.mark.parametrize(("since", "time"), [(0.0, 2000.0), (990.0, 1000.1), (500.0, 1e5)])
def test_early_failures_beside_a_sharp_wear_out(early_shape, wear_shape, since, time):
    early, wear = (early_shape, 3000.0), (wear_shape, 1000.0)
    shares, worn = batched(both)([np.array([x]) for x in (*early, *wear)], np.array([since]), np.array([time]))
    exact = np.array([chance_of(early, wear, since, time), chance_of(wear, early, since, time)])
    assert np.ravel(shares) == pytest.approx(exact / exact.sum(), rel=1e-7)
    assert worn[0] == pytest.approx(chance_of(wear, early, 0, time), rel=1e-7)


def test_a_density_that_is_infinite_at_the_end_of_its_support():
    # With one power for both causes their hazards are proportional, and so are their shares.
    part = jp.Model(jp.Kumaraswamy, effect=None)
    model = jp.CompetingRisks({"a": part, "b": part})
    params = dict(zip(model.parameters, (0.2, 2.0, 0.1, 2.0), strict=True))
    with jax.enable_x64(True):
        found = incidence(model, params, 0, np.array([0.0, 0.5, 1.0, math.inf]), AT_USE)
    assert np.asarray(found) == pytest.approx(2 / 3 * np.array([0, 1 - 0.75**0.3, 1, 1]), rel=1e-6)


def test_the_mean_residual_life_of_a_weibull():
    shape, time = np.array([0.2, 1.0, 3.0, 50.0])[:, None], np.array([0.0, 0.5, 1.05])
    with jax.enable_x64(True):
        found = mean_residual_life(PLAIN, {"shape": shape, "scale": 1.0}, time, AT_USE)
    exact = special.gamma(1 + 1 / shape) * special.gammaincc(1 / shape, time**shape) * np.exp(time**shape)
    assert np.asarray(found) == pytest.approx(exact, rel=1e-9)


def test_the_mean_life_of_a_mixture_whose_parts_lie_far_apart():
    mixture = jp.Lifetime.from_formula("Mixture", survival="0.7 * exp(-(t / a) ^ 8) + 0.3 * exp(-(t / b) ^ 8)")
    with jax.enable_x64(True):
        found = jp.MeanLife().value(jp.Model(mixture, effect=None), {"a": 1.0, "b": 50.0})
    assert float(found) == pytest.approx((0.7 + 0.3 * 50) * math.gamma(1 + 1 / 8), rel=1e-7)
