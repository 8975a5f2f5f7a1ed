"""Planning under named stresses, categories, terms, ramps, parameters that vary or have bounds, and copulas."""

import json
import math
import warnings

import jax
import numpy as np
import pytest
from scipy import integrate

import jpalt as jp

K = 8.617333262e-5
LAWS = {"T": jp.Eyring("40C"), "V": jp.InversePower(5), "maker": jp.FreeFactors(["A", "B"])}
NAMED = jp.Model(jp.Exponential, law=LAWS)
GUESS = {"rate": 1e-3, "T.activation_energy": 0.4, "V.exponent": 1.5, "maker.acceleration_1": 1.3}
ARMS = [
    {"T": "70C", "V": 6, "maker": "A"},
    {"T": "100C", "V": 6, "maker": "B"},
    {"T": "70C", "V": 9, "maker": "B"},
    {"T": "100C", "V": 9, "maker": "A"},
]
POWER = jp.Model(jp.Weibull, law=jp.InversePower(50))


def traced(model, params, plan):
    with jax.enable_x64(True):
        return np.asarray(jp.core.expected_information(model, params, plan))


def by_time(hazards, values, units, limit, changes=()):
    """The information of a Type-I test, from log h(t) and H(t) with differenced scores."""
    steps = 1e-5 * np.diag(np.maximum(values, 0.1))

    def integrand(t):
        log_hazard, reached = hazards(t, *values)
        score = np.array([(hazards(t, *values + h)[0] - hazards(t, *values - h)[0]) / 2 / h.sum() for h in steps])
        return units * math.exp(log_hazard - reached) * np.outer(score, score)

    return integrate.quad_vec(integrand, 0, limit, points=changes, epsrel=1e-8)[0]


def test_named_stresses_and_categories_in_closed_form():
    plan = jp.Plan.of(*((jp.Scheme.type1(25, 120), arm) for arm in ARMS))
    expected = np.zeros((4, 4))
    for arm in ARMS:
        kelvin, is_b = float(arm["T"][:-1]) + 273.15, arm["maker"] == "B"
        heat, volts = (1 / 313.15 - 1 / kelvin) / K, math.log(arm["V"] / 5)
        rate = 1e-3 * kelvin / 313.15 * math.exp(0.4 * heat + 1.5 * volts) * 1.3**is_b
        score = np.array([1e3, heat, volts, is_b / 1.3])
        expected += -25 * math.expm1(-120 * rate) * np.outer(score, score)
    found = jp.assess_plan(NAMED, GUESS, plan)
    np.testing.assert_allclose(found.information, expected, rtol=1e-8)
    np.testing.assert_allclose(traced(NAMED, GUESS, plan), expected, rtol=1e-8)
    assert found.plan == plan and "25 units at T = 373.15, V = 6, maker = B;" in found.instruction
    assert json.loads(found.to_json())["level_maker_2"] == "B"


def test_stresses_that_move_together_have_no_standard_errors():
    arms = [{"T": heat, "V": volts, "maker": maker} for heat, volts in (("70C", 6), ("100C", 9)) for maker in "AB"]
    with pytest.warns(jp.JpaltWarning, match="V.exponent.*vary the stresses apart"):
        found = jp.assess_plan(NAMED, GUESS, jp.Plan.of(*((jp.Scheme.type1(25, 120), arm) for arm in arms)))
    assert found.identified["maker.acceleration_1"] and not found.identified["T.activation_energy"]


def test_searches_take_a_dict_for_each_level():
    # With as many levels as parameters, the D-optimal plan has the same failures at each.
    split = jp.optimal_allocation(NAMED, GUESS, jp.Scheme.complete(12), levels=ARMS)
    assert split.units_by_arm.tolist() == [3, 3, 3, 3] and split.plan.stress["maker"].labels == ("A", "B")
    known = ["T.activation_energy", "V.exponent"]
    steps = {"T": "40C", "V": 5, "maker": ["A", "B"]}
    best = jp.optimal_change_time(NAMED, GUESS, jp.Scheme.complete(12), levels=steps, fixed=known)
    assert best.change_time == pytest.approx(1e3 * math.log(2), rel=1e-4) and "maker = B from time" in best.instruction
    assert jp.plan_efficiency(NAMED, GUESS, best.plan, fixed=known) == pytest.approx(1)


def test_a_weibull_on_ramps_under_a_power_law():
    def on_ramp(rate):
        def hazards(t, shape, scale, power):
            reached = (t * (rate * t / 50) ** power / (power + 1) / scale) ** shape
            return math.log(shape * (power + 1) * reached / t), reached

        return by_time(hazards, np.array([1.5, 2.0, 3.0]), 30, 5.0)

    params, scheme = {"shape": 1.5, "scale": 2.0, "exponent": 3.0}, jp.Scheme.type1(30, 5.0)
    plan = jp.Plan.of((scheme, jp.Stress.ramp(10)), (scheme, jp.Stress.ramp(40)))
    found = jp.assess_plan(POWER, params, plan)
    np.testing.assert_allclose(found.information, on_ramp(10) + on_ramp(40), rtol=1e-6)
    assert found.plan == plan and "at 0 rising by 40 per unit of time" in found.instruction
    with pytest.warns(jp.JpaltWarning, match="test at more rates"):
        one = jp.assess_plan(POWER, params, jp.Plan.of((jp.Scheme.complete(1), jp.Stress.ramp(10))))
    assert one.expected_duration == pytest.approx((8 * 5**3) ** 0.25 * math.gamma(1 + 1 / 6), rel=1e-7)


def test_terms_on_a_ramp_that_levels_off():
    def hazards(t, rate, linear, square):
        def log_factor(t):
            return linear * min(t, 1) + square * min(t, 1) ** 2

        exposure = integrate.fixed_quad(lambda s: np.exp(linear * s + square * s**2), 0, min(t, 1), n=12)[0]
        return math.log(rate) + log_factor(t), rate * (exposure + max(t - 1, 0) * math.exp(linear + square))

    model = jp.Model(jp.Exponential, law=jp.Law.from_terms(0, linear="x", square="x^2"))
    params = {"rate": 0.3, "linear": 0.8, "square": 0.4}
    plan = jp.Plan.of((jp.Scheme.type1(20, 2.0), jp.Stress.linear([0, 1], [0, 1])))
    expected = by_time(hazards, np.array(list(params.values())), 20, 2.0, [1.0])
    np.testing.assert_allclose(jp.expected_information(model, params, plan), expected, rtol=1e-6)


def test_a_shape_that_changes_at_a_step():
    def hazards(t, shape, scale, power):
        age = t
        if t > 0.6:
            age = scale * (0.6 / scale) ** (1 / 2**power) + t - 0.6
            shape *= 2**power
        return math.log(shape / age) + shape * math.log(age / scale), (age / scale) ** shape

    model = jp.Model(jp.Weibull, None, varying={"shape": jp.InversePower(1)})
    params = {"shape": 2.0, "scale": 1.0, "shape.exponent": 0.7}
    plan = jp.Plan.of((jp.Scheme.type1(20, 1.3), jp.Stress([1, 2], changes=[0.6])))
    expected = by_time(hazards, np.array(list(params.values())), 20, 1.3, [0.6])
    np.testing.assert_allclose(jp.expected_information(model, params, plan), expected, rtol=1e-6)


def test_a_cure_share_and_a_parameter_at_its_bound():
    def hazards(t, share, rate, wear):
        susceptible = (1 - share) * math.exp(-rate * t - wear * t**2)
        return math.log((rate + 2 * wear * t) * susceptible / (share + susceptible)), -math.log(share + susceptible)

    formula = "share + (1 - share) * exp(-rate * t - wear * t^2)"
    family = jp.Lifetime.from_formula("Cure", survival=formula, bounds={"share": (0, 1)}, nonnegative=["wear"])
    model, params = jp.Model(family, None), {"share": 0.3, "rate": 1.0, "wear": 0.0}
    found = jp.assess_plan(model, params, jp.Plan.unstressed(jp.Scheme.type1(500, 6.0)))
    assert found.parameters == tuple(params) and "A bound lies within a standard error of wear." in repr(found)
    np.testing.assert_allclose(found.information, by_time(hazards, np.array([0.3, 1.0, 0.0]), 500, 6.0), rtol=1e-6)


@pytest.mark.parametrize("dependence", [2.5, 1.0])
def test_dependent_causes(dependence):
    """Exponential causes under Gumbel's copula have constant hazards, so each cause's failures count as Poisson's."""

    def log_hazards(values):
        *rates, power = values
        return power * np.log(rates) + (1 / power - 1) * np.log(np.sum(np.power(rates, power)))

    values = np.array([0.4, 0.9, dependence])
    scores = np.array([log_hazards(values + 1e-20j * step).imag / 1e-20 for step in np.eye(3)])
    hazards = np.exp(log_hazards(values))
    failures = -20 * math.expm1(-hazards.sum()) * hazards / hazards.sum()
    model = jp.CompetingRisks(dict.fromkeys("ab", jp.Model(jp.Exponential, None)), copula="gumbel")
    params, plan = dict(zip(model.parameters, values, strict=True)), jp.Plan.unstressed(jp.Scheme.type1(20, 1.0))
    with pytest.warns(jp.JpaltWarning, match="cannot identify .*dependence"):
        found = jp.assess_plan(model, params, plan)
    np.testing.assert_allclose(found.information, (scores * failures) @ scores.T, rtol=1e-8)
    np.testing.assert_allclose(list(found.expected_failures_by_cause.values()), failures, rtol=1e-8)


def test_temperatures_may_have_units_and_celsius_is_doubted_once():
    model, params = jp.Model(jp.Exponential, law=jp.Arrhenius("50C")), {"rate": 1e-4, "activation_energy": 0.7}
    scheme = jp.Scheme.type1(20, 200)
    with_units = jp.optimal_levels(model, params, scheme, "160C", "rate", lowest="140F")
    assert with_units.plan == jp.optimal_levels(model, params, scheme, 433.15, "rate", lowest=333.15).plan
    in_celsius = jp.Plan.of(*((scheme, jp.Stress(level)) for level in (85, 105, 125)))
    for ask in (
        lambda: jp.assess_plan(model, params, in_celsius),
        lambda: jp.plan_efficiency(model, params, in_celsius),
        lambda: jp.optimal_allocation(model, params, scheme, levels=[85, 125]),
        lambda: jp.optimal_change_time(model, params, scheme, levels=[85, 125]),
        lambda: jp.optimal_levels(model, params, scheme, 125),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ask()
        assert sum("takes for kelvin" in str(each.message) for each in caught) == 1


def test_what_cannot_be_offered_is_refused_by_name():
    scheme, params = jp.Scheme.complete(10), {"shape": 1.5, "scale": 2.0, "exponent": 3.0}
    joined = jp.Plan.of((scheme, jp.Stress.linear([0, 1], [50, 80])))
    refused = {
        "a ramp has none": lambda: jp.plan_efficiency(POWER, params, joined),
        "levels holds a ramp": lambda: jp.optimal_change_time(
            POWER, params, scheme, levels=[50, jp.Stress.ramp(1, 50)]
        ),
        "has a ramp, whose times": lambda: jp.core.expected_information(POWER, params, joined, 2.0),
        "one stress without a name": lambda: jp.optimal_levels(NAMED, GUESS, scheme, 400),
        "law for the stress 'V'": lambda: jp.optimal_allocation(NAMED, GUESS, scheme, levels={"T": [340, 370]}),
    }
    for message, ask in refused.items():
        with pytest.raises(jp.InputError, match=message), jax.enable_x64(True):
            ask()
