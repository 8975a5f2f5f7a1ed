import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jpalt.backend import fastmath
from jpalt.backend.rewrite import with_fast_math, with_shared_terms
from jpalt.runtime import kernel, kernels
from jpalt.simulation import random

RNG = np.random.default_rng(0)
WIDE = np.exp(RNG.uniform(-708, 709, 20_000))
SMALL = RNG.choice([-1, 1], 20_000) * np.exp(RNG.uniform(-300, 0, 20_000) * RNG.random(20_000) ** 4)
EDGES = np.array([0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, np.finfo(float).tiny, np.finfo(float).max])


@pytest.mark.parametrize(
    ("name", "points"),
    [("log", [WIDE, 1 + SMALL]), ("log1p", [WIDE, SMALL]), ("expm1", [SMALL, RNG.uniform(-50, 700, 20_000)])],
)
def test_fast_functions_are_right_to_a_few_units_in_the_last_place(name, points):
    x = np.concatenate([*points, EDGES])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype(np.longdouble)).astype(float)
    np.testing.assert_allclose(kernel(getattr(fastmath, name))(x), expected, rtol=2e-15)


def test_a_subnormal_number_counts_as_zero():
    assert kernel(fastmath.log)(np.array([5e-324, 1e-310, -1e-310])).tolist() == [-np.inf] * 3


def test_fast_powers_keep_signs_and_special_cases():
    x, y = np.meshgrid([0.0, 1.0, -2.0, 0.3, 7.5, np.inf], [0.0, 2.0, 3.0, -1.0, 0.5])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(kernel(fastmath.power)(x, y), x**y, rtol=1e-14)


def test_the_swap_reaches_into_loops_and_branches():
    def function(x):
        x = jax.lax.while_loop(lambda v: v[0] > 2, jnp.log1p, x)
        x = jax.lax.scan(lambda v, _: (v**1.5, None), x, None, length=2)[0]
        return jax.lax.cond(x[0] > 0, jnp.log, jnp.expm1, x)

    with jax.enable_x64(True):
        x = np.array([50.0, 3.0])
        text = str(jax.make_jaxpr(with_fast_math(function))(x))
        np.testing.assert_allclose(jax.jit(with_fast_math(function))(x), jax.jit(function)(x), rtol=1e-14)
    assert not any(f"= {name} " in text for name in ("log", "log1p", "expm1", "pow"))


def test_shared_terms_are_computed_once():
    def function(x, y):
        return jnp.sin(x * y) / y + jnp.sin(y * x) * y**-2 + jnp.log(jnp.exp(x)) * 1.0

    with jax.enable_x64(True):
        text = str(jax.make_jaxpr(with_shared_terms(function))(0.3, 1.7))
        assert jax.jit(with_shared_terms(function))(0.3, 1.7) == pytest.approx(float(function(0.3, 1.7)), rel=1e-15)
    assert [text.count(f"= {name} ") for name in ("sin", "div", "log")] == [1, 1, 0]


def test_threefry_is_the_one_in_jax():
    key, counts = RNG.integers(2**32, size=2, dtype=np.uint32), RNG.integers(2**32, size=(2, 50), dtype=np.uint32)
    assert np.array_equal(jax.jit(random.threefry)(key, *counts), threefry_2x32(key, counts))


def test_an_unknown_compiler_option_is_left_out():
    assert kernels._accepted(xla_cpu_no_such_option=1, **kernels._TUNED) == kernels._TUNED
