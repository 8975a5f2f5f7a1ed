"""The error estimates of planning, on lives that defeat a fixed rule."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jpalt as jp
from jpalt.design.at_risk.process import process_of
from jpalt.design.at_risk.stopping import RuleProcess
from jpalt.design.information.panels import integrate_over_time
from jpalt.design.search.optimum import Question
from jpalt.design.search.screening import Screen, Sizes

WEIBULL = jp.Model(jp.Weibull, None)
CAUSES = jp.CompetingRisks({"early": WEIBULL, "wear": WEIBULL})


def early_and_wear(wear_shape):
    return {"early.shape": 0.3, "early.scale": 40.0, "wear.shape": wear_shape, "wear.scale": 1.0}


def over_log_time(function, wear_shape):
    cuts = np.append([-150, -50, -10, -1], np.linspace(-30, 5, 15) / wear_shape)
    return integrate.quad_vec(lambda x: function(math.exp(x)) * math.exp(x), -150, cuts[-1], points=cuts, epsrel=1e-11)[
        0
    ]


def test_a_sharp_wear_out_beside_early_failures():
    wear_shape = 300.0
    params, plan = early_and_wear(wear_shape), jp.Plan.unstressed(jp.Scheme.complete(5))

    def alive(t):
        return math.exp(-((t / 40) ** 0.3) - t**wear_shape)

    def of_cause(shape, scale):
        def integrand(t):
            score = np.array([1.0, 1 / shape + math.log(t / scale), -shape / scale])
            return 5 * shape / t * (t / scale) ** shape * alive(t) * np.outer(score, score)

        return over_log_time(integrand, wear_shape)

    early, wear = of_cause(0.3, 40.0), of_cause(wear_shape, 1.0)
    found = jp.assess_plan(CAUSES, params, plan)
    assert found.expected_failures_by_cause == pytest.approx({"early": early[0, 0], "wear": wear[0, 0]}, rel=1e-7)
    duration = over_log_time(lambda t: 1 - (1 - alive(t)) ** 5, wear_shape)
    assert found.expected_duration == pytest.approx(duration, rel=1e-7)
    with jax.enable_x64(True):
        traced = np.asarray(jp.core.expected_information(CAUSES, params, plan))
    for information in (found.information, traced):
        np.testing.assert_allclose(information[:2, :2], early[1:, 1:], rtol=1e-6)
        np.testing.assert_allclose(information[2:, 2:], wear[1:, 1:], rtol=1e-6)


def test_a_mixture_whose_parts_lie_far_apart():
    """Each failure then shows its part, so the information is that of a binomial share and of two exponentials."""
    family = jp.Lifetime.from_formula("Mixture", survival="(exp(-t / a) + odds * exp(-t / b)) / (1 + odds)")
    model, params = jp.Model(family, None), {"a": 1.0, "odds": 2.0, "b": 1e12}
    plan = jp.Plan.unstressed(jp.Scheme.complete(1))
    found = jp.assess_plan(model, params, plan)
    assert found.stderr == pytest.approx({"a": 3**0.5, "odds": 18**0.5, "b": 1.5**0.5 * 1e12}, rel=1e-5)
    assert found.expected_duration == pytest.approx(2e12 / 3, rel=1e-7)
    with jax.enable_x64(True):
        value, slope = jax.jvp(
            lambda odds: jp.core.expected_information(model, params | {"odds": odds}, plan), (2.0,), (1.0,)
        )
    assert np.isfinite(value).all() and np.isnan(slope).all()


def test_a_rule_that_runs_out_of_panels_gives_no_number(monkeypatch):
    monkeypatch.setattr("jpalt.design.information.accuracy._MOST_PANELS", 1)
    model = jp.CompetingRisks({"jolt": jp.Model(jp.Exponential, None), "wear": WEIBULL})  # a kernel of its own
    params = {"jolt.rate": 0.5, "wear.shape": 1e4, "wear.scale": 1.0}
    with pytest.warns(jp.JpaltWarning, match="cannot be computed accurately"):
        found = jp.assess_plan(model, params, jp.Plan.unstressed(jp.Scheme.complete(5)))
    assert np.isnan(found.information).all() and math.isnan(found.expected_failures_by_cause["wear"])


def test_the_duration_of_one_unit_is_its_mean_life_in_a_heavy_tail():
    sigma = np.array([0.5, 4.0, 8.0, 12.0])
    one = jp.Scheme.complete(1)
    found = jp.assess_plan(jp.Model(jp.LogNormal, None), {"mu": 0.0, "sigma": sigma}, jp.Plan.unstressed(one))
    np.testing.assert_allclose(found.expected_duration, np.exp(sigma**2 / 2), rtol=1e-6)


def test_the_tails_of_two_arms_add_up():
    shape, one = np.array([0.9, 1.0, 1.02, 1.5]), jp.Scheme.complete(1)
    params = {"shape": shape, "scale": 1.0, "acceleration": 1.0}
    found = jp.assess_plan(jp.Model(jp.LogLogistic), params, jp.Plan.constant_stress(one, one)).expected_duration
    # The mean of the later of two log-logistic lives.
    expected = (1 + 1 / shape[2:]) * (np.pi / shape[2:]) / np.sin(np.pi / shape[2:])
    np.testing.assert_allclose(found, [math.inf, math.inf, *expected], rtol=1e-6)


def test_a_fall_anywhere_in_a_panel_is_found_and_noise_gives_no_number():
    falls_at = np.concatenate([[1.0001, 9.9999], np.random.default_rng(1).uniform(1, 10, 200)])
    edges = np.outer([1.0, 10.0], np.ones(len(falls_at)))
    found = integrate_over_time(lambda time, setting: 1.0 * (time < falls_at[setting]), edges, rest=edges[0])
    np.testing.assert_allclose(1 + found, falls_at, rtol=1e-6)
    noise = np.random.default_rng(2)
    assert np.isnan(integrate_over_time(lambda time, _: noise.uniform(size=time.shape), edges, rest=edges[0])).all()


def test_the_screen_is_refined_until_it_meets_the_full_quadrature():
    params, sizes = early_and_wear(60.0), Sizes.of(jp.Scheme.type2(6, 4))
    screen = Screen(Question.of(CAUSES, params, "D", None), sizes, jp.Stress.raised_at(math.inf), 1)
    scheme = jp.Scheme([0, 1, 1, 0])
    full = -np.linalg.slogdet(jp.expected_information(CAUSES, params, jp.Plan.unstressed(scheme)))[1] / 4
    assert screen.is_accurate and screen.judge(scheme.at_risk[None]).loss[0, 0] == pytest.approx(full, abs=2e-5)


def test_a_screen_that_misses_says_so(monkeypatch):
    monkeypatch.setattr("jpalt.design.search.screening._FINENESSES", (1,))
    best = jp.optimal_removals(CAUSES, early_and_wear(300.0), 6, 4)
    assert not best.exhaustive and "too abruptly" in repr(best)


def test_the_table_of_units_at_risk_knows_its_error(monkeypatch):
    scheme = jp.Scheme.type2(400, 200)
    assert not process_of(scheme).approximation
    monkeypatch.setattr("jpalt.design.at_risk.stopping._CELLS", 64)
    coarse = RuleProcess(scheme)
    u = np.linspace(0, 1.5, 20_001)
    exact = 400 * np.exp(-u) * stats.binom.cdf(199, 399, -np.expm1(-u))
    error = np.trapezoid(np.abs(np.exp(coarse.risk.log_at_risk.at(0, u)) - exact), u) / 200
    stated = float(coarse.approximation.split("off by ")[1].split()[0])
    assert stated / 10 < error < 2 * stated
