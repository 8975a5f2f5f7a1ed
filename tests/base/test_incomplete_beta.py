"""The incomplete beta function and its derivatives, against mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest

from jpalt.backend import batched, chosen_backend
from jpalt.base.special import log_incomplete_beta


def exact(a, b, logit):
    return mp.log(mp.betainc(a, b, 0, 1 / (1 + mp.exp(-logit)), regularized=True))


def test_both_tails_keep_their_digits():
    shapes = [0.05, 1.0, 3.0, 40.5, 900.0]
    a, b, logit = (each.ravel() for each in np.meshgrid(shapes, shapes, [-300.0, -7.0, -0.1, 0.0, 2.0, 25.0]))
    with mp.workdps(40):
        lower = [exact(*point) for point in zip(a, b, logit, strict=True)]
        upper = [mp.log1p(-mp.exp(exact(*point))) for point in zip(b, a, -logit, strict=True)]
    # mpmath too must start from the smaller tail.
    wanted = [float(low if low < -0.5 else up) for low, up in zip(lower, upper, strict=True)]
    np.testing.assert_allclose(batched(log_incomplete_beta)(a, b, logit), wanted, rtol=1e-10, atol=1e-300)


def test_the_ends_and_impossible_arguments():
    got = batched(log_incomplete_beta)(np.array([2.0, 2.0, 2.0, -1.0]), 3.0, np.array([-np.inf, np.inf, np.nan, 0.0]))
    np.testing.assert_array_equal(got, [-np.inf, 0, np.nan, np.nan])


def second_derivatives(a, b, logit):
    return jax.jacrev(jax.grad(log_incomplete_beta, (0, 1, 2)), (0, 1, 2))(a, b, logit)


def test_second_derivatives_in_reverse_mode_hold_at_whole_shapes_too():
    points = np.array([[2.0, 3.0, -1.0], [1.0, 1.0, 0.7], [0.3, 12.5, -2.0]])
    kernel = batched(second_derivatives)
    assert kernel.backend(*points.T) == chosen_backend()
    got = np.array(kernel(*points.T))
    for n, point in enumerate(points):
        for i, j in zip(*np.tril_indices(3), strict=True):
            orders = np.bincount([i, j], minlength=3).tolist()
            assert got[i, j, n] == pytest.approx(float(mp.diff(exact, point.tolist(), orders)), rel=1e-10)
