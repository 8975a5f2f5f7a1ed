import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from shared_examples import EXPONENTIAL, GIED, HARD_PARAMS, HARD_PLAN, PLAIN_EXPONENTIAL, SOLAR, WEIBULL

import jpalt as jp

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def solar():
    return jp.fit(WEIBULL, SOLAR)


def test_normal_intervals_of_the_exponential_have_closed_forms():
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.Data([1, 2, 3, 4]))
    rates = 0.4 * np.exp([-Z / 2, Z / 2])
    for target, method, expected in [
        ("rate", "wald", 0.4 + Z * np.array([-0.2, 0.2])),
        ("rate", None, rates),
        (jp.Hazard(7), None, rates),
        ("reliability(3)", None, np.exp(-3 * rates[::-1])),
        (jp.Reliability(3), "wald", math.exp(-1.2) * (1 + Z * np.array([-0.6, 0.6]))),
        (jp.Quantile(0.5), None, math.log(2) / rates[::-1]),
        (lambda p: 1 / p["rate"], None, 1 / rates[::-1]),
        (lambda p: jnp.exp(-3 * p["rate"]), None, np.exp(-3 * rates[::-1])),
        (lambda p: jnp.log(p["rate"]), None, np.log(rates)),
    ]:
        got = fit.interval(target, method=method)
        assert [got.lower, got.upper] == pytest.approx(expected, rel=1e-12), target


def test_the_default_interval_stays_in_range_where_wald_does_not(solar):
    assert solar.interval("acceleration", method="wald").lower < 0 < solar.interval("acceleration").lower
    early = jp.Reliability([1e-3, 0.1])
    assert (solar.interval(early, method="wald").upper > 1).all()
    assert (solar.interval(early).upper < 1).all()


def test_a_target_under_stress(solar):
    stressed = solar.interval(jp.Quantile(0.5, change_time=0)).estimate
    assert stressed * solar.params["acceleration"] == pytest.approx(solar.interval(jp.Quantile(0.5)).estimate)


@pytest.mark.parametrize(
    ("ask", "complaint"),
    [
        (lambda fit: fit.interval("shap"), "Did you mean 'shape'"),
        (lambda fit: fit.interval("shape", level=95), "write 0.95"),
        (lambda fit: fit.interval("shape", method="walt"), "Did you mean 'wald'"),
        (lambda fit: fit.interval("shape", method="bca"), r"fit.bootstrap\(\)"),
        (lambda fit: fit.interval(lambda p: math.log(p["shape"])), "jax.numpy"),
        (lambda fit: fit.interval(lambda p: p["beta"]), "Unknown parameter 'beta'"),
        (lambda fit: fit.interval(3), "not a target"),
        (lambda fit: fit.bootstrap(resamples=1), "resamples is 1"),
        (lambda fit: fit.bootstrap().interval("shape", method="basic"), "Unknown bootstrap method"),
    ],
)
def test_a_wrong_request_is_named(solar, ask, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        ask(solar)


def solar_profile_of_quantile(time, probability):
    """The highest Weibull log-likelihood with a quantile held, by SciPy alone."""

    def loss(logs):
        shape, b = np.exp(logs)
        life = stats.weibull_min(shape, scale=time / (-math.log1p(-probability)) ** (1 / shape))
        age = np.minimum(SOLAR.time, 5) + b * np.maximum(SOLAR.time - 5, 0)
        return -(SOLAR.failed @ life.logpdf(age) + SOLAR.censored @ life.logsf(age) + 15 * logs[1])

    return -optimize.minimize(loss, [0, 2]).fun


def test_profile_bounds_of_quantiles_and_reliabilities_are_scipys(solar):
    floor = solar.log_likelihood - Z**2 / 2
    life, reliability = (solar.interval(each, method="profile") for each in (jp.Quantile(0.1), jp.Reliability(8)))
    for time, probability in [
        (life.lower, 0.1),
        (life.upper, 0.1),
        (8, 1 - reliability.lower),
        (8, 1 - reliability.upper),
    ]:
        assert solar_profile_of_quantile(time, probability) == pytest.approx(floor, abs=1e-6)
    curve = solar.profile(jp.Quantile(0.1), points=5)
    assert curve.log_likelihood == pytest.approx([solar_profile_of_quantile(t, 0.1) for t in curve.values], abs=1e-5)


def test_profile_bounds_of_a_batch_are_where_refits_fall_to_the_cut_or_are_open():
    data = jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, 300, seed=2)
    fit = jp.fit(GIED, data)
    got = fit.interval("acceleration", method="profile")
    assert np.isnan(got.upper[~fit.converged]).all()
    assert got.reliable[fit.converged].mean() > 0.98
    assert got.upper_open.sum() > 20
    assert (got.upper[got.upper_open] == math.inf).all()
    held = np.where(got.upper_open, 1e6, np.nan_to_num(got.upper, nan=1))
    drop = fit.log_likelihood - jp.fit(GIED, data, fixed={"acceleration": held}).log_likelihood
    assert (drop[got.upper_open] < Z**2 / 2).all()
    np.testing.assert_allclose(drop[np.isfinite(got.upper)], Z**2 / 2, atol=1e-5)


def test_a_quantile_that_may_never_be_reached_has_an_open_bound():
    fit = jp.fit(jp.Model(jp.Gompertz, None), jp.Data([0.3, 0.9, 1.4, 2.2, 2.9, 3], [1, 1, 1, 1, 1, 0], [0] * 5 + [5]))
    got = fit.interval(jp.Quantile([0.2, 0.9]), method="profile")
    assert got.upper_open.tolist() == [False, True]
    assert (got.lower < got.estimate).all()
    with pytest.raises(jp.InputError, match="can be negative"):
        fit.interval("shape", method="log")


def test_the_test_of_no_acceleration_has_its_closed_form():
    test = jp.fit(EXPONENTIAL, jp.Data([1, 2, 3, 5], [1, 1, 2, 1], [0, 1, 0, 3], change_time=2)).acceleration_test()
    statistic = 2 * (2 * math.log(2 / 17) + 3 * math.log(3 / 14) - 5 * math.log(5 / 31))
    assert [test.statistic, test.p_value] == pytest.approx([statistic, stats.chi2(1).sf(statistic)], rel=1e-9)
