import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

from jpalt.base.forward_mode import differentiated_forwards
from jpalt.base.quadrature import RULE, integrate, integrate_in_logarithm


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_the_two_rules_are_exact_to_their_degrees():
    powers = np.arange(32)
    moments = RULE.node[:, None] ** powers
    assert RULE.kronrod_weight @ moments == pytest.approx(1 / (powers + 1), rel=1e-13)
    assert RULE.gauss_weight @ moments[:, :20] == pytest.approx(1 / (powers[:20] + 1), rel=1e-13)


def test_powers_that_are_infinite_at_zero():
    powers = np.array([-0.9, -0.5, 0.0, 30.0])
    (found,) = integrate_in_logarithm(lambda x: [x**powers], 1e-250, 2.0)
    assert np.asarray(found) == pytest.approx(2 ** (powers + 1) / (powers + 1), rel=1e-11)


def test_a_closed_form_finds_a_peak_between_the_nodes():
    centre, width = 0.4567, 1e-5

    def peak(x):
        return [jnp.exp(-(((x - centre) / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))]

    def mass(low, high):
        return ndtr((high - centre) / width) - ndtr((low - centre) / width)

    assert float(integrate(peak, 1.0, mass)[0]) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("function", [lambda x: 1 / x, lambda x: 1 + jnp.sin(1e7 * x), lambda x: jnp.sqrt(x - 0.5)])
def test_a_failure_is_not_a_number(function):
    assert np.isnan(integrate(lambda x: [function(x)], 1.0)[0])


def test_derivatives_work_in_every_mode():
    def by_quadrature(x):
        return differentiated_forwards(lambda rate, end: integrate(lambda t: [jnp.exp(rate * t)], end)[0], *x)

    def exact(x):
        return jnp.expm1(x[0] * x[1]) / x[0]

    at = jnp.array([-9.0, 4.0])
    assert np.allclose(jax.jit(jax.jacrev(jax.grad(by_quadrature)))(at), jax.hessian(exact)(at), rtol=1e-8, atol=1e-10)
