"""The density power divergence, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize
from shared_examples import EXPONENTIAL, PLAIN_EXPONENTIAL

import jpalt as jp

BETA = 0.5
HALF = jp.Divergence(BETA)


def minimum_of(objective, start):
    options = {"xatol": 1e-9, "fatol": 1e-13}
    return np.exp(
        optimize.minimize(lambda x: objective(np.exp(x)), np.log(start), method="Nelder-Mead", options=options).x
    )


def slopes(function, params):
    """Central differences, with the parameters on the last axis."""
    steps = 1e-5 * np.diag(params)
    return np.stack([(function(params + h) - function(params - h)) / (2 * h.sum()) for h in steps], -1)


def by_multinomials(arms):
    """The estimate and its covariance, for arms that are each (accelerated or not, inspection times, counts)."""

    def chances(params, accelerated, times):
        return -np.diff(np.exp(-params[0] * params[1] ** accelerated * np.array([0, *times, math.inf])))

    def objective(params):
        cells = [(chances(params, *arm[:2]), np.array(arm[2])) for arm in arms]
        return sum(np.sum(n.sum() * p ** (1 + BETA) - (1 + 1 / BETA) * n * p**BETA) for p, n in cells)

    best = minimum_of(objective, [0.5, 2])
    bread = meat = 0
    for accelerated, times, counts in arms:
        p = chances(best, accelerated, times)
        w = slopes(lambda params, arm=(accelerated, times): chances(params, *arm), best)
        x = w.T @ p**BETA
        bread += sum(counts) * (w.T * p ** (BETA - 1)) @ w
        meat += sum(counts) * ((w.T * p ** (2 * BETA - 1)) @ w - np.outer(x, x))
    return best, np.linalg.inv(bread) @ meat @ np.linalg.inv(bread)


def assert_matches(fit, params, covariance):
    np.testing.assert_allclose(list(fit.params.values()), params, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)


def test_inspected_arms_count_their_empty_cells_with_a_plan_or_without():
    schemes = jp.Scheme.timed(30, [1, 2, 3], inspected=True), jp.Scheme.timed(12, [0.5, 2], inspected=True)
    data = jp.Plan.constant_stress(*schemes).observe([9, 0, 7], [8, 4])
    wanted = by_multinomials([(0, [1, 2, 3], [9, 0, 7, 14]), (1, [0.5, 2], [8, 4, 0])])
    assert_matches(jp.fit(EXPONENTIAL, data, method=HALF), *wanted)
    kept = data.failed + data.censored > 0
    bare = jp.Data(
        *(each[kept] for each in (data.time, data.failed, data.censored, data.change_time)), since=data.since[kept]
    )
    assert_matches(jp.fit(EXPONENTIAL, bare, method="divergence(0.5)"), *wanted)


def test_one_shot_devices_are_an_arm_for_each_time():
    data = jp.Data([1, 3, 1, 2], [3, 6, 6, 9], [7, 4, 4, 1], [math.inf, math.inf, 0, 0], since=0)
    wanted = by_multinomials([(0, [1], [3, 7]), (0, [3], [6, 4]), (1, [1], [6, 4]), (1, [2], [9, 1])])
    assert_matches(jp.fit(EXPONENTIAL, data, method=HALF), *wanted)


def test_complete_exponential_lives_have_a_closed_form_and_ignore_an_outlier():
    times = np.array([0.2, 0.5, 0.7, 1.1, 1.6, 2.4, 90.0])
    (rate,) = minimum_of(
        lambda r: r[0] ** BETA * (1 / (1 + BETA) - (1 + 1 / BETA) * np.exp(-BETA * r[0] * times).mean()), [1]
    )
    # J, x and K at a rate of 1, from the moments of the score 1 - t.
    bread = (1 + BETA**2) / (1 + BETA) ** 3
    meat = (1 + 4 * BETA**2) / (1 + 2 * BETA) ** 3 - BETA**2 / (1 + BETA) ** 4
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.Data(times), method=HALF)
    assert_matches(fit, [rate], [[rate**2 * meat / bread**2 / 7]])
    assert fit.interval("rate").lower == pytest.approx(rate * math.exp(-1.959964 * fit.stderr["rate"] / rate))
    further = jp.fit(PLAIN_EXPONENTIAL, jp.Data([*times[:-1], 1e9]), method=HALF)
    assert further.params["rate"] == pytest.approx(rate, rel=1e-6)


def test_exact_times_across_a_change_of_stress_under_type_1_censoring():
    times = np.array([0.1, 0.45, 0.8, 1.05, 1.1, 1.3, 1.4, 1.75])
    data = jp.Plan.step_stress(jp.Scheme.type1(12, 2.0), 1.0).observe(times)

    def survival(params, t):
        return np.exp(-params[0] * (np.minimum(t, 1) + params[1] * np.maximum(t - 1, 0)))

    def density(params, t):
        return params[0] * np.where(t > 1, params[1], 1) * survival(params, t)

    def expect(params, power, of_score):
        """The integral of f^(1 + power) of_score(score), and the same for the survivors."""

        def term(chance, t):
            return chance(params, t) ** (1 + power) * of_score(slopes(lambda p: np.log(chance(p, t)), params))

        steps = [integrate.quad_vec(lambda t: term(density, t), a, a + 1)[0] for a in (0, 1)]
        return sum(steps) + term(survival, 2.0)

    def objective(params):
        integral = sum(
            integrate.fixed_quad(lambda t: density(params, t) ** (1 + BETA), a, a + 1, n=20)[0] for a in (0, 1)
        )
        observed = np.sum(density(params, times) ** BETA) + 4 * survival(params, 2.0) ** BETA
        return 12 * (integral + survival(params, 2.0) ** (1 + BETA)) - (1 + 1 / BETA) * observed

    best = minimum_of(objective, [0.3, 2])
    x = expect(best, BETA, lambda u: u)
    inverse = np.linalg.inv(expect(best, BETA, lambda u: np.outer(u, u)))
    meat = expect(best, 2 * BETA, lambda u: np.outer(u, u)) - np.outer(x, x)
    assert_matches(jp.fit(EXPONENTIAL, data, method=HALF), best, inverse @ meat @ inverse / 12)


def test_a_beta_of_zero_is_maximum_likelihood_with_the_expected_information():
    data = jp.Plan.unstressed(jp.Scheme.type1(9, 2.0)).observe([0.3, 0.9, 1.1, 1.8])
    rate = 4 / (4.1 + 5 * 2)
    fit = jp.fit(PLAIN_EXPONENTIAL, data, method=jp.Divergence(0))
    assert_matches(fit, [rate], [[rate**2 / (9 * -math.expm1(-2 * rate))]])


def test_there_is_no_standard_error_where_its_integral_diverges():
    # With a Weibull shape k, the integral of f^2 in K is finite only if k > 1/2.
    lives = -np.log1p(-(np.arange(20) + 0.5) / 20)
    shapes = np.array([0.45, 2.0])
    fit = jp.fit(jp.Model(jp.Weibull, None), jp.Data(lives ** (1 / shapes[:, None])), {"shape": shapes}, method=HALF)
    assert np.isnan(fit.stderr["scale"]).tolist() == [True, False]
    assert fit.params["scale"][1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (jp.Plan.unstressed(jp.Scheme.type2(5, 2)).observe([1, 2]), "stops, at a failure"),
        (jp.Plan.unstressed(jp.Scheme.first_failure(2, 3)).observe([1, 2]), "in groups"),
        (jp.Plan.unstressed(jp.Scheme.timed(9, [1, 2], [2], inspected=True)).observe([1, 2]), "before the end"),
        (jp.Data([1, 2], censored=[0, 3]), "stopped at a failure"),
        (jp.Data([1, 2, 3], failed=[1, 0, 1], censored=[0, 1, 0]), "removed at 2"),
        (jp.Data([1, 2], since=[0, 1], censored=1), "removed at 1"),
        (jp.Data([2, 3], since=[0, 1]), "overlap"),
        (jp.Data([2, 3], since=[0, 3]), "some failures were seen exactly"),
    ],
)
def test_another_scheme_is_refused_by_name(data, complaint):
    with pytest.raises(jp.InputError, match=rf"'divergence\(0.5\)'.*{complaint}"):
        jp.fit(PLAIN_EXPONENTIAL, data, method=HALF)


@pytest.mark.parametrize(
    "method", ["divergence", "divergence(-1)", "divergence(1, 2)", "divergence(a=1)", "divergence(x)"]
)
def test_beta_must_be_one_number_in_range(method):
    with pytest.raises(jp.InputError, match="beta"):
        jp.fit(PLAIN_EXPONENTIAL, jp.Data([1, 2]), method=method)
