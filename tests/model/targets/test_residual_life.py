"""The mean residual life, and the text that names a target."""

import math

import numpy as np
import pytest
from scipy import integrate

import jpalt as jp
from jpalt.backend import batched
from jpalt.model.targets.parsing import as_target


def value_of(model, target, params):
    return target.value(model, params)


def test_a_lomax_has_a_linear_mean_residual_life_or_none():
    shape, times = np.array([3.0, 3.0, 3.0, 1.2, 0.9]), np.array([0.0, 2.0, 1e6, 5.0, 5.0])
    got = batched(value_of, jp.Model(jp.Lomax, None))(jp.MeanResidualLife(times), {"shape": shape, "scale": 2.0})
    np.testing.assert_allclose(got, np.where(shape > 1, (2 + times) / (shape - 1), np.inf), rtol=1e-8)


def test_its_interval_under_a_step_follows_from_the_survival_function():
    fit = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
    point = np.array(list(fit.params.values()))

    def exact(shape, scale, acceleration):
        def survival(t):
            return math.exp(-(((min(t, 5) + acceleration * max(t - 5, 0)) / scale) ** shape))

        return integrate.quad(survival, 2, 60, points=[5], epsabs=1e-12)[0] / survival(2)

    slopes = np.array([exact(*(point + step)) - exact(*(point - step)) for step in 1e-5 * np.eye(3)]) / 2e-5
    interval = fit.interval("mrl(2, change_time=5)", method="wald")
    assert interval.estimate == pytest.approx(exact(*point), rel=1e-8)
    half_width = 1.959964 * math.sqrt(slopes @ fit.covariance @ slopes)
    assert interval.upper - interval.estimate == pytest.approx(half_width, rel=1e-5)


@pytest.mark.parametrize("time", [-1, math.inf, math.nan])
def test_its_time_is_finite_and_not_negative(time):
    with pytest.raises(jp.InputError, match="zero or more and finite"):
        jp.MeanResidualLife(time)


def test_text_takes_a_temperature_with_its_unit():
    model = jp.Model(jp.Weibull, law=jp.Arrhenius(313.15))
    assert as_target(model, "B10(stress=85C)") == jp.Quantile(0.1, stress=358.15)
    stepped = jp.MeanResidualLife(3, stress=jp.Stress([263.15, 373.15], [9]))
    assert as_target(model, "mean_residual_life(3, stress=[-10C, '212F'], changes=[9])") == stepped
    assert as_target(model, stepped.name) == stepped
