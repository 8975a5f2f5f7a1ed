"""Checks the installed jpalt's answers against closed forms and SciPy, on whichever platform runs this file.

Each check takes another road to machine code. A warning is an error, so that falling back to XLA fails the check.
"""

import platform
import sys
import time
import warnings

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jpalt as jp
from jpalt import core

CHANGE_TIME = 5.0
SOLAR = jp.load_dataset("solar_lighting")
EXPONENTIAL = jp.Model(jp.Exponential)
TRUTH = {"rate": 0.125, "acceleration": 4.0}
PLAN = jp.Plan.step_stress(jp.Scheme([1] * 60), change_time=CHANGE_TIME)


def failures_and_exposures(data: jp.Data | core.Observations) -> np.ndarray:
    """The failures at use and under stress, then the total time on test at each."""
    times, failed = np.asarray(data.time), np.asarray(data.failed)
    units = failed + np.asarray(data.censored)
    at_use = np.minimum(times, CHANGE_TIME)
    stressed = times > CHANGE_TIME
    return np.sum([failed * ~stressed, failed * stressed, units * at_use, units * (times - at_use)], axis=-1)


def assert_exponential_estimates(params: dict, data: jp.Data | core.Observations) -> None:
    failures_at_use, failures_stressed, time_at_use, time_stressed = failures_and_exposures(data)
    rate = failures_at_use / time_at_use
    assert_allclose(params["rate"], rate, rtol=1e-7)
    assert_allclose(params["acceleration"], failures_stressed / time_stressed / rate, rtol=1e-7)


def a_simulated_batch_and_its_fits() -> None:
    tests = jp.simulate(EXPONENTIAL, TRUTH, PLAN, replicates=2000, seed=1)
    # The first failure of n units is exponential with n times the rate. It is all but sure to precede the change.
    first_failure = stats.expon(scale=1 / (120 * TRUTH["rate"]))
    assert stats.kstest(tests.time[:, 0], first_failure.cdf).pvalue > 0.01
    assert_exponential_estimates(jp.fit(EXPONENTIAL, tests).params, tests)


def fits_under_jit_and_vmap() -> None:
    def one_test(key: jax.Array) -> tuple:
        sample = core.sample(EXPONENTIAL, TRUTH, PLAN, key)
        return core.fit(EXPONENTIAL, sample).params, sample

    with jax.enable_x64(True):
        # Enough samples to be shared among threads.
        params, samples = jax.jit(jax.vmap(one_test))(jax.random.split(jax.random.key(0), 2000))
    assert_exponential_estimates(params, samples)


def assert_scipy_finds_the_same_maximum(lifetime: jp.Lifetime, distribution: stats.rv_continuous) -> None:
    def negative_log_likelihood(logs: np.ndarray) -> float:
        shape, scale, acceleration = np.exp(logs)
        life = distribution(shape, scale=scale)
        stressed = SOLAR.time > CHANGE_TIME
        age = np.where(stressed, CHANGE_TIME + acceleration * (SOLAR.time - CHANGE_TIME), SOLAR.time)
        log_density = life.logpdf(age) + stressed * np.log(acceleration)
        return -np.sum(SOLAR.failed * log_density + SOLAR.censored * life.logsf(age))

    best = optimize.minimize(negative_log_likelihood, np.log([1.0, 5.0, 5.0]), jac="3-point")
    fit = jp.fit(jp.Model(lifetime, effect="time"), SOLAR)
    assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-9)
    assert_allclose(fit.params["acceleration"], np.exp(best.x[2]), rtol=1e-4)


def a_family_with_a_special_function() -> None:
    assert_scipy_finds_the_same_maximum(jp.LogNormal, stats.lognorm)


def a_family_from_a_formula() -> None:
    weibull = jp.Lifetime.from_formula("Own", cdf="1 - exp(-(t / scale) ^ shape)")
    assert_scipy_finds_the_same_maximum(weibull, stats.weibull_min)


def a_profile_interval() -> None:
    # A free acceleration absorbs the time under stress, so the profile of the rate is a Poisson likelihood.
    failures, _, exposure, _ = failures_and_exposures(SOLAR)
    interval = jp.fit(EXPONENTIAL, SOLAR).interval("rate", method="profile")
    expected = exposure * np.array([interval.lower, interval.upper])
    deviance = 2 * (failures * np.log(failures / expected) - failures + expected)
    assert interval.lower < interval.upper
    assert_allclose(deviance, stats.chi2(1).ppf(0.95), rtol=1e-5)


def a_posterior_mean() -> None:
    failures_at_use, failures_stressed, time_at_use, time_stressed = failures_and_exposures(SOLAR)

    def density(acceleration: float) -> float:
        """Under Gamma(2, 1) priors, with the rate integrated out, up to a constant."""
        exposure = (1 + time_at_use + acceleration * time_stressed) / time_at_use
        power = failures_at_use + failures_stressed + 2
        return acceleration ** (failures_stressed + 1) * np.exp(-acceleration) / exposure**power

    mass, _ = integrate.quad(density, 0, 200)
    moment, _ = integrate.quad(lambda acceleration: acceleration * density(acceleration), 0, 200)
    posterior = jp.posterior(EXPONENTIAL, SOLAR, dict.fromkeys(TRUTH, "Gamma(2, 1)"))
    assert_allclose(posterior.estimate("acceleration").value, moment / mass, rtol=1e-4)


def an_optimal_change_time() -> None:
    # The determinant of the information is the product of the two phases' failures, so the change is at the median.
    best = jp.optimal_change_time(EXPONENTIAL, TRUTH, jp.Scheme.complete(40), criterion="D")
    assert_allclose(best.change_time, np.log(2) / TRUTH["rate"], rtol=1e-4)


CHECKS = (
    a_simulated_batch_and_its_fits,
    fits_under_jit_and_vmap,
    a_family_with_a_special_function,
    a_family_from_a_formula,
    a_profile_interval,
    a_posterior_mean,
    an_optimal_change_time,
)

if __name__ == "__main__":
    warnings.simplefilter("error", jp.JpaltWarning)
    print(f"{jp.__file__} on {sys.platform} {platform.machine()}, with JAX {jax.__version__}")
    for check in CHECKS:
        started = time.monotonic()
        check()
        print(f"Passed in {time.monotonic() - started:.0f} s: {check.__name__.replace('_', ' ')}", flush=True)
