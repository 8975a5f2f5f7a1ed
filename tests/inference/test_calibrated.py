import math

import numpy as np
import pytest
from scipy import stats
from shared_examples import EXPONENTIAL, GIED, HARD_PARAMS, HARD_PLAN

import jpalt as jp

pytestmark = pytest.mark.filterwarnings("ignore:No estimate")


def test_three_exponential_failures_get_the_exact_gamma_interval():
    data = jp.Plan.unstressed(jp.Scheme([2, 0, 3])).observe([0.2, 0.9, 1.4])
    fit, exact = jp.fit(jp.Model(jp.Exponential, None), data), stats.gamma(3, scale=1 / 7.1).ppf([0.05, 0.95])
    got = fit.interval("rate", 0.9, "calibrated", resamples=400_000, seed=1)
    np.testing.assert_allclose([got.lower, got.upper], exact, rtol=0.01)
    assert fit.interval("rate", 0.9, "profile").lower > 1.1 * exact[0]


@pytest.mark.filterwarnings("ignore:.*calibrated bound of scale is unreliable")
def test_ten_failures_are_covered_as_often_as_promised_and_piece_by_piece():
    fit = jp.fit(GIED, jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, 700, seed=3))
    calibrated, profile = (fit.interval("scale", 0.8, method, resamples=49) for method in ("calibrated", "profile"))
    count = fit.converged.sum()
    covered, by_profile = (
        ((each.lower <= 2) & (each.upper >= 2))[fit.converged].sum() for each in (calibrated, profile)
    )
    assert stats.binomtest(covered, count, 0.8).pvalue > 0.01 > stats.binomtest(by_profile, count, 0.8).pvalue
    piece = jp.fit(GIED, fit.data[690:]).interval("scale", 0.8, "calibrated", resamples=49, start=690)
    assert np.array_equal(piece.lower, calibrated.lower[690:], equal_nan=True)


def test_no_failure_bounds_the_life_if_the_shape_is_known():
    data, model = jp.Data([500, 500, 800, 1000], 0, 1), jp.Model(jp.Weibull, None)
    scale = math.sqrt(2.14e6 / -math.log(0.05))
    fit = jp.fit(model, data, {"shape": 2})
    life, survival = (fit.interval(target, 0.9, "calibrated") for target in ("scale", jp.Reliability([100, 400])))
    assert (life.lower, life.upper, life.upper_open) == (pytest.approx(scale, rel=1e-5), math.inf, True)
    assert math.isnan(life.estimate)
    np.testing.assert_allclose(
        [survival.lower, survival.upper], [np.exp(-((np.array([100, 400]) / scale) ** 2)), [1, 1]], 1e-5
    )
    assert math.isnan(jp.fit(model, data).interval("scale", method="calibrated").lower)


@pytest.mark.parametrize("at_use", [True, False], ids=["none after the change", "none in the use arm"])
def test_no_failure_at_one_stress_bounds_the_acceleration_as_the_binomial_does(at_use):
    """Given 6 failures in all, the number at one stress is binomial, with odds b times the ratio of the exposures."""
    odds = 0.025 ** (-1 / 6) - 1
    if at_use:
        data, expected = jp.Data([1.0, 5.0], [6, 0], [0, 4], change_time=2), [0, odds * 14 / 12]
    else:
        data, expected = jp.Data([1.0, 5.0], [6, 0], [0, 4], change_time=[0, math.inf]), [20 / 6 / odds, math.inf]
    got = jp.fit(EXPONENTIAL, data).interval("acceleration", method="calibrated")
    np.testing.assert_allclose([got.lower, got.upper], expected, rtol=1e-5)


def test_what_cannot_be_calibrated_is_refused_by_name():
    model = jp.Model(jp.Exponential, None)
    with pytest.raises(jp.InputError, match="none is evident"):
        jp.fit(model, jp.Data([1, 2, 3, 4], [1, 0, 1, 0], [0, 1, 0, 1])).interval("rate", method="calibrated")
    with pytest.raises(jp.InputError, match="needs 39 or more"):
        jp.fit(model, jp.Data([1, 2, 3])).interval("rate", method="calibrated", resamples=20)
    with pytest.raises(jp.InputError, match="spacings"):
        jp.fit(model, jp.Data([1, 2, 3]), method="spacings").interval("rate", method="calibrated")


def test_a_profile_is_picked_up_beyond_a_stretch_that_cannot_be_followed():
    """With no early failure, a B10 life just after the change needs an acceleration near 0, where float64 runs out.

    One before the change would have had 40 units survive a chance of 10% each, which costs 4.2 in log-likelihood.
    """
    fit = jp.fit(GIED, jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, 700, seed=3))
    lower = fit.interval("B10", method="profile").lower
    assert not np.isnan(lower[fit.converged]).any()
    assert 0.98 * 0.7 < lower[fit.converged & (fit.data.counts.failed_before == 0)].min() < 0.705


def test_a_bound_that_is_open_for_lack_of_resamples_is_not_reliable():
    # At the upper bound of the life at use, nearly every simulated test has no failure there, and so no maximum.
    plan = jp.Plan.constant_stress(jp.Scheme.type1(10, 1.0), jp.Scheme.type1(10, 1.0))
    fit = jp.fit(jp.Model(jp.Exponential), plan.observe([0.6], [0.1, 0.3, 0.4, 0.8]))
    with pytest.warns(jp.JpaltWarning, match="too few of the 100 simulated tests"):
        few = fit.interval("B10", method="calibrated", resamples=100)
    assert few.upper_open and not few.reliable and "reliable" in str(few)
    fuller = jp.fit(fit.model, plan.observe([0.1, 0.2, 0.4, 0.6, 0.7, 0.9], [0.1, 0.3, 0.4, 0.8]))
    closed = fuller.interval("B10", method="calibrated", resamples=100)
    assert closed.reliable and not closed.upper_open
