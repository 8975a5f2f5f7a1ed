"""The lanes back end's own functions against extended precision and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry_2x32

from jpalt.backend import batched
from jpalt.base.numerics import log1mexp, softplus
from jpalt.simulation import random

RNG = np.random.default_rng(0)
WIDE = np.exp(RNG.uniform(-708, 709, 20_000))
SMALL = RNG.choice([-1, 1], 20_000) * np.exp(RNG.uniform(-300, 0, 20_000) * RNG.random(20_000) ** 4)
EDGES = np.array([0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, np.finfo(float).tiny, np.finfo(float).max])
# The last is the float that is nearest of all to a multiple of pi / 2.
ANGLES = np.r_[WIDE, np.arange(1, 10**6, 97) * (np.pi / 2), np.linspace(0, 7, 2000), 6381956970095103 * 2.0**797]
GAMMA_POINTS = np.r_[np.exp(RNG.uniform(-30, 30, 50)), RNG.uniform(0, 25, 100), -RNG.uniform(0, 20, 30), 1e100]


@pytest.fixture(autouse=True)
def lanes(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("log", [WIDE, 1 + SMALL]),
        ("log1p", [WIDE, SMALL]),
        ("expm1", [SMALL, RNG.uniform(-50, 700, 20_000)]),
        ("exp", [SMALL, RNG.uniform(-707, 709.78, 20_000), [709.782]]),
        ("tanh", [SMALL, RNG.uniform(-30, 30, 2000)]),
        *[(name, [ANGLES, -ANGLES]) for name in ("sin", "cos", "tan")],
        *[(name, [SMALL, 1 - abs(SMALL), RNG.uniform(-1, 1, 2000)]) for name in ("asin", "acos", "atanh")],
        *[(name, [SMALL, RNG.uniform(-30, 30, 2000), RNG.uniform(-711, 711, 2000)]) for name in ("sinh", "cosh")],
        *[(name, [WIDE, -WIDE, 1 + SMALL, RNG.uniform(0, 4, 2000)]) for name in ("atan", "asinh", "acosh", "cbrt")],
    ],
)
def test_elementary_functions_are_right_to_a_few_units_in_the_last_place(name, points):
    x = np.concatenate([*points, EDGES])
    with np.errstate(all="ignore"):
        expected = getattr(np, name.replace("a", "arc", 1) if name[0] == "a" else name)(x.astype(np.longdouble)).astype(
            float
        )
    np.testing.assert_allclose(batched(getattr(lax, name))(x), expected, rtol=2e-15)


@pytest.mark.parametrize(
    ("function", "exact", "x", "atol"),
    [
        (lax.erf, mpmath.erf, np.r_[SMALL[:100], RNG.uniform(-6, 6, 200)], 0),
        (lax.erfc, mpmath.erfc, RNG.uniform(-6, 26, 400), 0),
        (lax.erf_inv, mpmath.erfinv, np.r_[SMALL[:60], RNG.uniform(-1, 1, 60), 1 - 0.5 ** np.arange(1, 54, 4)], 0),
        (lax.lgamma, lambda x: mpmath.loggamma(x).real, GAMMA_POINTS, 2e-14),
        (lax.digamma, mpmath.digamma, GAMMA_POINTS, 1e-14),
        (lambda x: lax.polygamma(1.0, x), lambda x: mpmath.psi(1, x), GAMMA_POINTS, 0),
        (lambda x: lax.polygamma(2.0, x), lambda x: mpmath.psi(2, x), GAMMA_POINTS[GAMMA_POINTS > 0], 0),
    ],
)
def test_special_functions_are_right_to_fourteen_digits(function, exact, x, atol):
    with mpmath.workdps(40):
        expected = [float(exact(mpmath.mpf(each))) for each in x]
    np.testing.assert_allclose(batched(function)(x), expected, rtol=4e-15, atol=atol)


def test_remainders_are_exact_however_large_the_quotient():
    a, b = WIDE[:2000] * np.sign(SMALL[:2000]), np.r_[WIDE[2000:3000], np.linspace(-9, 9, 1000)]
    expected = np.fmod(a, b)
    np.testing.assert_array_equal(batched(lax.rem)(a, b), np.where(abs(expected) < EDGES[-2], 0, expected))


def test_softplus_is_right_to_a_few_units_in_the_last_place():
    x = np.r_[SMALL, RNG.uniform(-700, 700, 2000), RNG.uniform(-3, 3, 20_000), EDGES[:-2]]
    with np.errstate(invalid="ignore"):
        expected = np.logaddexp(0, x.astype(np.longdouble)).astype(float)
    np.testing.assert_allclose(batched(softplus)(x), expected, rtol=1e-15)


def test_a_subnormal_number_counts_as_zero_in_a_kernel_only():
    assert batched(jnp.log)(np.array([5e-324, 1e-310, -1e-310])).tolist() == [-np.inf] * 3
    assert np.float64(1e-310) * 2 > 0


def test_digamma_has_its_limits_at_zero():
    assert batched(lax.digamma)(np.array([0.0, -0.0])).tolist() == [-np.inf, np.inf]


def test_log1mexp_keeps_the_sign_of_zero_far_out():
    assert batched(lambda x: 1 / log1mexp(x))(np.array([750.0, np.inf])).tolist() == [-np.inf] * 2


def test_powers_keep_signs_and_special_cases():
    x, y = map(np.ravel, np.meshgrid([0.0, 1.0, -2.0, 0.3, 7.5, np.inf], [0.0, 2.0, 3.0, -1.0, 0.5]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(batched(lax.pow)(x, y), x**y, rtol=1e-14)
    np.testing.assert_array_equal(batched(lambda k: 2.0**k)(np.arange(-60.0, 60)), 2.0 ** np.arange(-60, 60))


def test_threefry_is_the_one_in_jax():
    key, counts = RNG.integers(2**32, size=2, dtype=np.uint32), RNG.integers(2**32, size=(2, 50), dtype=np.uint32)
    assert np.array_equal(jax.jit(random.threefry)(key, *counts), threefry_2x32(key, counts))
    assert np.array_equal(batched(random.threefry)(key[None], *counts), threefry_2x32(key, counts))
