"""What is found out about a user's family when its model is made, and what is refused."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from shared_examples import LOMAX

import jpalt as jp
from jpalt.backend import batched
from jpalt.model.lifetime.inverse import invert


def of_cumulative_hazard(function, **hints):
    def log_hazard(t, *values):
        return jnp.log(jax.jvp(lambda t: function(t, *values), (t,), (jnp.ones_like(t),))[1])

    return jp.Lifetime("Own", log_hazard, function, **hints)


def gompertz_without_its_one(**hints):
    return jp.Lifetime("Slip", lambda t, a, r: jnp.log(r) + a * t, lambda t, a, r: r / a * jnp.exp(a * t), **hints)


@pytest.mark.parametrize(
    ("log_hazard", "cumulative_hazard", "hints", "complaint"),
    [
        (lambda t, a: jnp.log(a), lambda t, a: a * t**2, {}, "do not agree"),
        (lambda t, a: np.log(a), lambda t, a: a * t, {}, "jax.numpy"),
        (lambda t, a: -jnp.log(a), lambda t, a: t / a, {"multiplier": "a"}, "does not multiply"),
        (lambda t, a: jnp.log(a), lambda t, a: a * t, {"real": ["b"]}, "Unknown parameter"),
        (lambda t: 0.0, lambda t: t, {}, "at least one"),
        (lambda t, a: jnp.log(a), lambda t, a: a * t, {"support": (2, 1)}, "start < end"),
        (lambda t, a: jnp.log(a), lambda t, a: a * t, {"support": (0, 1)}, "survives to t = 1"),
    ],
)
def test_a_faulty_family_is_refused(log_hazard, cumulative_hazard, hints, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.Model(jp.Lifetime("Faulty", log_hazard, cumulative_hazard, **hints))


@pytest.mark.parametrize("hints", [{}, {"units": {"a": "rate", "r": "rate"}}])
def test_the_cumulative_hazard_must_rise_from_zero(hints):
    with pytest.raises(jp.InputError, match="not at 0"):
        jp.Model(gompertz_without_its_one(**hints))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"cdf": "exp(-a * t)"}, "falls"),
        ({"cdf": "1 - exp(a * t)"}, "no distribution"),
        ({"cdf": "1 - exp(-r / a * exp(a * t))"}, "not at 0"),
        ({"cdf": "1 - exp(-(t - start) / scale)"}, "moves with 'start'\\."),
        ({"cdf": "1 - exp(-((t - start) / scale) ^ shape)"}, "moves with 'start'\\."),
        ({"cdf": "exp(-((t - start) / scale) ^ -shape)"}, "moves with 'start'\\."),
        ({"cdf": "Phi((log(t - start) - mu) / sigma)", "real": ["mu"]}, "moves with 'start'\\."),
        ({"survival": "(least / t) ^ shape"}, "moves with 'least'\\."),
        ({"cdf": "(t / most) ^ shape"}, "moves with 'most'\\."),
        ({"cdf": "1 - (1 + xi * t / s) ^ (-1 / xi)", "real": ["xi"]}, "moves with 'xi' below zero"),
    ],
)
def test_a_formula_that_is_no_regular_distribution_is_refused(arguments, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.Lifetime.from_formula("Faulty", **arguments)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, shape, start: jnp.maximum(t - start, 0) ** (1 + shape),
        lambda t, rate, start: jnp.where(t > start, rate * (t - start), 0),
    ],
)
def test_a_threshold_in_python_is_refused_by_name(function):
    with pytest.raises(jp.InputError, match="moves with 'start'"):
        jp.Model(of_cumulative_hazard(function))


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda t, k, s: -jnp.log(special.gammaincc(k, t / s)), "no second derivative of 'Own' in k,"),
        (lambda t, a, s: -jnp.log1p(-special.betainc(a, 2.0, t / (s + t))), "no first derivative of 'Own' in a,"),
    ],
)
def test_a_derivative_that_jax_lacks_is_named(function, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.Model(jp.Lifetime("Own", function, function))


@pytest.mark.parametrize("hints", [{}, {"support": (0, 1)}])
def test_a_bounded_family_is_probed_inside_its_support(hints):
    own = of_cumulative_hazard(lambda t, a, b: -b * jnp.log1p(-(t**a)), **hints)
    assert (jp.Model(own).multiplier, own.support) == ("b", (0, 1))
    np.testing.assert_array_equal(own.cumulative_hazard(jnp.array([0.0, 1.0, 2.0]), 2.0, 3.0), [0, np.inf, np.inf])


def test_fixed_ends_of_a_formula_are_found():
    assert jp.Lifetime.from_formula("Unit", cdf="t ^ a").formula.support == (0, 1)
    assert jp.Lifetime.from_formula("Late", survival="(250 / t) ^ a").support == (250, math.inf)


def test_underflow_in_a_careless_formula_is_no_threshold():
    own = of_cumulative_hazard(lambda t, shape, scale: -jnp.log(1 - jnp.exp(-((scale / t) ** shape))))
    assert (own.traits.units, own.support) == ({"shape": "none", "scale": "time"}, (0, math.inf))


def test_data_outside_the_support_are_refused():
    with pytest.raises(jp.InputError, match=r"time\[2\] is 1.5.*between 0 and 1"):
        jp.fit(jp.Model(jp.Kumaraswamy, None), jp.Data([0.2, 0.4, 1.5]))


@pytest.mark.parametrize(
    ("cdf", "powers", "proportional"),
    [
        ("exp(-rate * t ^ -shape)", {"rate": (0, {"shape": 1})}, None),
        ("1 - exp(-t ^ k / theta)", {"theta": (0, {"k": 1})}, "theta"),
        ("1 - exp(-a * t - b * t ^ 2 / 2)", {"a": (-1, {}), "b": (-2, {})}, None),
        ("1 - exp(rate * (1 - exp(t ^ power)))", {}, "rate"),
    ],
)
def test_units_that_are_powers_of_time_are_found(cdf, powers, proportional):
    traits = jp.Lifetime.from_formula("Own", cdf=cdf).traits
    assert (traits.powers, traits.proportional, traits.scalable) == (powers, proportional, bool(powers))


def searched(lifetime, target, values):
    return invert(lambda time: lifetime.cumulative_hazard(time, *values), target)


@pytest.mark.parametrize(
    ("lifetime", "values"),
    [(jp.Weibull, [80.0, 2e9]), (jp.GIED, [0.8, 2e3]), (jp.Gompertz, [0.6, 0.4]), (jp.Gompertz, [-0.6, 0.4])],
)
def test_the_search_finds_the_closed_form_inverse_from_afar(lifetime, values):
    targets = np.array([0, 1e-200, 1e-30, 1e-3, 0.3, 1, 5, 60, 1e5, np.inf, np.nan])
    expected = batched(lifetime.inverse)(targets, *values)
    np.testing.assert_allclose(batched(searched, lifetime)(targets, values), expected, rtol=1e-12)


def test_a_searched_inverse_has_the_derivatives_of_the_closed_form():
    def derivatives(time_at):
        return jax.jit(lambda x: (jax.grad(time_at)(x), jax.hessian(time_at)(x)))(jnp.array([0.7, 0.9, 2.0]))

    with jax.enable_x64(True):
        got, expected = derivatives(lambda x: LOMAX.time_at(*x)), derivatives(lambda x: x[2] * jnp.expm1(x[0] / x[1]))
    for ours, exact in zip(got, expected, strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-12, atol=1e-14)
