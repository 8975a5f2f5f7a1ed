"""Each way in which a row is differentiated, against a closed form or a likelihood written in NumPy."""

import numpy as np
import pytest

import jpalt as jp


def assert_exponential_rates(fit, failures, times_on_test, logs_from_rates):
    """Each group's log rate has the variance 1 / failures, and the log parameters are linear in them."""
    estimates = np.exp(logs_from_rates @ np.log(failures / times_on_test))
    covariance = (logs_from_rates / failures) @ logs_from_rates.T * np.outer(estimates, estimates)
    np.testing.assert_allclose(list(fit.params.values()), estimates, rtol=1e-8)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5, atol=1e-12)


def against_first(size):
    """The rate of the first group, and the ratio of each other rate to it."""
    matrix = np.eye(size)
    matrix[1:, 0] = -1
    return matrix


def test_a_factor_for_each_of_many_levels():
    levels = np.arange(1, 13)
    times = np.random.default_rng(0).exponential(size=(12, 5)) / levels[:, None]
    data = jp.Data(times.ravel(), stress=np.repeat(levels, 5))
    fit = jp.fit(jp.Model(jp.Exponential, law=jp.FreeFactors(levels.tolist())), data)
    assert_exponential_rates(fit, np.full(12, 5), times.sum(1), against_first(12))
    # The profile of the first rate is that of its own five failures.
    interval = fit.interval("rate", method="profile")
    ratios = np.array([interval.lower, interval.upper]) / interval.estimate
    np.testing.assert_allclose(10 * (ratios - 1 - np.log(ratios)), 3.841459, rtol=1e-4)


def test_a_factor_for_each_of_many_steps():
    levels, edges = list(range(1, 12)), np.append(np.arange(11) / 8, np.inf)
    times = np.random.default_rng(1).uniform(0, 1.4, 80)
    data = jp.Data(times, stress=jp.Stress(levels, edges[1:-1]))
    fit = jp.fit(jp.Model(jp.Exponential, law=jp.FreeFactors(levels)), data)
    spent = np.diff(np.minimum(times[:, None], edges)).sum(0)
    assert_exponential_rates(fit, np.histogram(times, edges)[0], spent, against_first(11))


def test_many_causes_beside_a_row_that_says_nothing():
    causes = list("abcdefghij")
    counts = np.arange(1, 11)
    times = np.random.default_rng(2).exponential(size=counts.sum())
    failed = np.append(np.ones(len(times), int), 0)
    data = jp.Data(np.append(times, 0.0), failed, 1 - failed, cause=[*np.repeat(causes, counts), ""])
    fit = jp.fit(jp.CompetingRisks(dict.fromkeys(causes, jp.Model(jp.Exponential, None))), data)
    assert_exponential_rates(fit, counts, times.sum(), np.eye(10))


def test_predictors_of_two_steps_with_a_known_factor_and_a_shape_that_has_a_unit():
    """Gompertz's shape is measured against the longest age, so its coordinate depends on every factor."""
    rng = np.random.default_rng(3)
    first = np.repeat(np.arange(9), 25)
    second, change, time = (first + 1) % 9, 0.6, np.sort(rng.weibull(2, (9, 25))).ravel()
    arms = [(jp.Scheme([0] * 25), jp.Stress([level, (level + 1) % 9], [change])) for level in range(9)]
    data = jp.Plan.of(*arms).observe(list(time.reshape(9, 25)))
    fit = jp.fit(jp.Model(jp.Gompertz, law=jp.FreeFactors(range(9))), data, {"acceleration_8": 1.1})

    def log_likelihood(values):
        shape, rate, factors = values[0], values[1], np.r_[1, values[2:], 1.1]
        age = factors[first] * np.minimum(time, change) + factors[second] * np.maximum(time - change, 0)
        in_force = factors[np.where(time > change, second, first)]
        return np.sum(np.log(rate * in_force) + shape * age - rate * np.expm1(shape * age) / shape)

    estimate, moves = np.array(list(fit.params.values())[:-1]), 1e-4 * np.eye(9)

    def gradient(at):
        return np.array([log_likelihood(at + move) - log_likelihood(at - move) for move in moves]) / 2e-4

    hessian = np.array([gradient(estimate + move) - gradient(estimate - move) for move in moves]) / 2e-4
    assert fit.log_likelihood == pytest.approx(log_likelihood(estimate), abs=1e-8)
    np.testing.assert_allclose(gradient(estimate), 0, atol=1e-4)
    np.testing.assert_allclose(fit.information[:-1, :-1], -hessian, rtol=1e-4, atol=1e-3)


def test_arms_at_constant_stress_under_the_hazard_effect():
    times = np.random.default_rng(4).exponential(size=(2, 6))
    data = jp.Data(times.ravel(), change_time=np.repeat([np.inf, 0.0], 6))
    fit = jp.fit(jp.Model(jp.Exponential, "hazard"), data)
    assert_exponential_rates(fit, np.full(2, 6), times.sum(1), against_first(2))
