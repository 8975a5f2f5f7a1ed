"""The factorisation and the derivatives, both where they are written out and where they are loops."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from jpalt.backend import batched
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import MOST_UNROLLED, Quadratic, quadratic

SIZES = [1, 4, MOST_UNROLLED + 2]


def step_and_covariance(gradient, hessian):
    factors = newton.factorise(Quadratic(0.0, gradient, hessian))
    return newton.solve(factors), newton.covariance(factors, jnp.eye(len(gradient))), factors.lower, factors.pivots


def modified_step(gradient, hessian):
    return newton.solve(newton.factorise(Quadratic(0.0, gradient, hessian), 1.0))


@pytest.mark.parametrize("size", SIZES)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_factors_of_a_concave_function_solve_as_numpy_does(size, seed):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(size, size + 2)), rng.normal(size=size)
    information = root @ root.T
    step, covariance, lower, pivots = (x[0] for x in batched(step_and_covariance)(gradient[None], -information[None]))
    np.testing.assert_allclose(step, np.linalg.solve(information, gradient), rtol=1e-8)
    np.testing.assert_allclose(covariance, np.linalg.inv(information), rtol=1e-8)
    np.testing.assert_allclose(lower * np.sqrt(pivots), np.linalg.cholesky(information), rtol=1e-8)


@pytest.mark.parametrize("size", SIZES)
def test_a_step_goes_uphill_whatever_the_curvature(size):
    rng = np.random.default_rng(size)
    half, gradient = rng.normal(size=(200, size, size)), rng.normal(size=(200, size))
    step = batched(modified_step)(gradient, half + half.transpose(0, 2, 1))
    assert (np.sum(step * gradient, 1) > 0).all()


def rosenbrock(point):
    return sum(100 * (after - before**2) ** 2 + (1 - before) ** 2 for before, after in pairwise(point))


def expanded(reverse, point):
    return quadratic(rosenbrock, point, reverse=reverse)


@pytest.mark.parametrize(("size", "reverse"), [(3, False), (SIZES[-1], False), (SIZES[-1], True)])
def test_derivatives_are_those_that_scipy_gives_for_rosenbrocks_function(size, reverse):
    point = np.random.default_rng(0).normal(size=size)
    at = jax.tree.map(lambda each: each[0], batched(expanded, reverse)(point[None]))
    assert at.value == pytest.approx(optimize.rosen(point))
    np.testing.assert_allclose(at.gradient, optimize.rosen_der(point), rtol=1e-12)
    np.testing.assert_allclose(at.hessian, optimize.rosen_hess(point), rtol=1e-12)
