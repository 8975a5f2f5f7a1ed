"""Ramps, against SciPy's quadrature of the definition."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jpalt as jp
from jpalt.backend import batched

SHAPE, SCALE = 0.7, 3.0
POINTS = ([0, 1, 1, 2.5, 4], [1.0, 3.0, 2.0, 2.0, 0.5])
TIMES = np.array([1e-3, 0.6, 1.0, 1.7, 3.1, 6.0])
LAWS = {
    "power": (jp.InversePower(2), {"exponent": 1.6}, lambda x: (x / 2) ** 1.6),
    "linear": (jp.LogLinear(2), {"slope": -0.8}, lambda x: np.exp(-0.8 * (x - 2))),
    "terms": (jp.Law.from_terms(2, root="sqrt(x)"), {"root": 2.0}, lambda x: np.exp(2 * (np.sqrt(x) - np.sqrt(2)))),
}


def level(time):
    times, levels = POINTS
    return np.interp(time, times[:2], levels[:2]) if time <= 1 else np.interp(time, times[2:], levels[2:])


def integral(function, end):
    return integrate.quad(function, 0, end, points=[t for t in (1, 2.5, 4) if t < end], epsabs=0, epsrel=1e-11)[0]


def hazard_at_use(age):
    return SHAPE / SCALE * (age / SCALE) ** (SHAPE - 1)


def all_three(model, params, stress, time, target):
    functions = (model.cumulative_hazard, time), (model.log_hazard, time), (model.time_at, target)
    return [function(params, at, stress=stress) for function, at in functions]


@pytest.mark.parametrize(
    ("law", "effect"), [("power", "time"), ("linear", "time"), ("terms", "time"), ("power", "hazard")]
)
def test_lines_between_points_with_a_jump(law, effect):
    law, params, factor = LAWS[law]
    if effect == "time":
        age = np.array([integral(lambda t: factor(level(t)), end) for end in TIMES])
        cumulative = (age / SCALE) ** SHAPE
    else:
        age = TIMES
        cumulative = np.array([integral(lambda t: factor(level(t)) * hazard_at_use(t), end) for end in TIMES])
    hazard = hazard_at_use(age) * factor(np.array([level(time) for time in TIMES]))
    shared = jax.tree.map(np.atleast_1d, ({"shape": SHAPE, "scale": SCALE} | params, jp.Stress.linear(*POINTS)))
    found = batched(all_three, jp.Model(jp.Weibull, effect, law))(*shared, TIMES, cumulative)
    assert np.array(found) == pytest.approx(np.array([cumulative, np.log(hazard), TIMES]), rel=1e-8)


def test_a_ramp_from_zero_has_its_closed_form_and_a_reverse_mode():
    data = jp.Data([0.5, 2.0], stress=jp.Stress.ramp(3))
    by_terms = jp.Law.from_terms(2, exponent="log(x)")

    def exact(exponent):
        level = 3 * data.time / 2
        return (exponent * np.log(level) - data.time * level**exponent / (exponent + 1)).sum()

    for law in (jp.InversePower(2), by_terms):
        model = jp.Model(jp.Exponential, law=law)

        def value(exponent, model=model):
            return jp.core.log_likelihood(model, {"rate": 1.0, "exponent": exponent}, data)

        with jax.enable_x64(True):
            found = jax.jit(jax.value_and_grad(value))(2.5)
            assert np.array(found) == pytest.approx(np.array(jax.value_and_grad(exact)(2.5)), rel=1e-8)


@pytest.mark.parametrize(
    ("options", "stress", "message"),
    [
        ({"law": jp.InversePower(2)}, jp.Stress.ramp(-1, 5), "falls without end.*Stress.linear"),
        ({"law": jp.InversePower(2)}, jp.Stress.linear([0, 1], [2, -1]), "is -1, but the inverse power"),
        ({"law": jp.Arrhenius(300)}, jp.Stress.ramp(5), "is 0, but Arrhenius"),
        ({"law": jp.FreeFactors([1, 2])}, jp.Stress.ramp(1, 1), "no factor between its levels"),
        ({"law": jp.Law.from_terms(2, a="log(9 - x)")}, jp.Stress.ramp(1), r"ramp reaches is x = .*log\(9 - x\)"),
        ({"effect": None, "varying": {"shape": jp.LogLinear(0)}}, jp.Stress.ramp(1), "varies with stress needs"),
    ],
)
def test_a_ramp_that_a_model_cannot_follow_is_refused(options, stress, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(jp.Model(jp.Weibull, **options), jp.Data([1, 2], stress=stress))


@pytest.mark.parametrize(
    ("times", "levels", "message"),
    [([1, 2], [1, 2], "at time 0"), ([0, 2, 1], [1, 2, 3], "earlier than"), ([0, 1], [1], "2 times and 1 levels")],
)
def test_points_that_make_no_history_are_refused(times, levels, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Stress.linear(times, levels)


def test_a_ramp_from_zero_stands_beside_a_history_of_more_steps():
    law = jp.InversePower(2)
    data = jp.Data([0.5, 2.0], stress=[jp.Stress.ramp(3), jp.Stress([1, 4], changes=[1])])
    law.check(data.stress, "the data have")
    with jax.enable_x64(True):
        ages = jp.Model(jp.Exponential, law=law).exposure({"exponent": 1.0}, data.time, data.stress)
    assert np.asarray(ages) == pytest.approx([3 * 0.5**2 / 4, 0.5 + 2])
