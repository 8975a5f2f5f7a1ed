"""A known parameter far from its usual values must not leave the search without a start."""

import numpy as np
import pytest
from scipy import optimize, special

import jpalt as jp


def test_a_large_known_shape_of_a_formula_whose_tail_underflows():
    survival = "3 * (1 + t / s) ^ (-2 * a) - 2 * (1 + t / s) ^ (-3 * a)"
    model = jp.Model(jp.Lifetime.from_formula("TwoOfThree", survival=survival), None)
    times = np.random.default_rng(0).weibull(1.5, (30, 20))
    fit = jp.fit(model, jp.Data(times), fixed={"a": 1000})
    assert fit.converged.all()

    def minus_log_likelihood(log_scale):
        log_one = -1000 * np.log1p(times[0] / np.exp(log_scale))
        return -np.sum(2 * log_one + np.log(-np.expm1(log_one)) - np.log(np.exp(log_scale) + times[0]))

    best = optimize.minimize_scalar(minus_log_likelihood, bounds=(5, 10), method="bounded", options={"xatol": 1e-9})
    assert fit.params["s"][0] == pytest.approx(np.exp(best.x), rel=1e-6)


@pytest.mark.parametrize("shape", [0.01, 1.0, 300.0, 3000.0])
def test_any_known_weibull_shape_gives_the_scale_in_closed_form(shape):
    times = 50 * np.random.default_rng(1).weibull(1.5, (30, 20))
    fit = jp.fit(jp.Model(jp.Weibull, None), jp.Data(times), fixed={"shape": shape})
    expected = np.exp((special.logsumexp(shape * np.log(times), 1) - np.log(20)) / shape)
    np.testing.assert_allclose(fit.params["scale"], expected, rtol=1e-7)
