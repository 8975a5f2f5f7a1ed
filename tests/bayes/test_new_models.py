"""Several stresses, a shape that varies, and dependent causes."""

import numpy as np
import pytest

import jpalt as jp


def test_each_slope_has_a_default_prior_in_its_own_unit():
    times = [90, 150, 210, 20, 35, 60, 5, 8, 14]
    volts = np.repeat([3.0, 4.0, 5.0], 3)
    load = np.tile([10.0, 30.0, 50.0], 3)
    model = jp.Model(jp.Exponential, law={"V": jp.LogLinear(2), "L": jp.LogLinear(0)})
    post = jp.posterior(model, jp.Data(times, stress={"V": volts, "L": load}))
    assert (post.priors["V.slope"], post.priors["L.slope"]) == ("Normal(0, 3.33333)", "Normal(0, 0.2)")
    best = jp.fit(model, post.data)
    for name in "V.slope", "L.slope":
        assert post.median(name) == pytest.approx(best.params[name], abs=0.2 * best.stderr[name])


def test_a_shape_that_varies_leaves_the_scale_no_shortcut(dense_grid):
    times = np.array([0.6, 1.1, 1.9, 2.4, 0.9, 1.2, 1.4, 1.7])
    level = np.repeat([0.0, 1.0], 4)
    model = jp.Model(jp.Weibull, effect=None, varying={"shape": jp.LogLinear(0)})

    def log_density(p):
        total = -(p["shape.slope"] ** 2) / 2 + 5 * np.log(p["scale"]) - 4 * p["scale"]
        for time, x in zip(times, level, strict=True):
            shape = 2 * np.exp(p["shape.slope"] * x)
            cumulative_hazard = (time / p["scale"]) ** shape
            total = total + np.log(shape * cumulative_hazard) - cumulative_hazard
        return total

    priors = {"scale": "Gamma(6, 4)", "shape.slope": "Normal(0, 1)"}
    post = jp.posterior(model, jp.Data(times, stress=level), priors, fixed={"shape": 2})
    axes = {"scale": np.linspace(-1.5, 2, 400), "shape.slope": np.linspace(-4, 3, 150)}
    dense_grid(log_density, axes, real=["shape.slope"]).check(post, 5e-4)


def test_a_dependence_has_a_default_prior_from_its_bound():
    causes = dict.fromkeys("ab", jp.Model(jp.Exponential, effect=None))
    data = jp.Data([1.0, 2.0, 2.5, 4.0], cause=["a", "a", "b", "a"])
    post = jp.posterior(jp.CompetingRisks(causes, copula="gumbel"), data, fixed={"a.rate": 0.3, "b.rate": 0.1})
    assert post.priors["dependence"] == "Normal(1, 2.5, low=1)"
    # Under Gumbel's copula the total rate is the norm of the two, and each cause has a fixed share of it.
    power = np.linspace(1, 20, 20001)
    total = (0.3**power + 0.1**power) ** (1 / power)
    weight = np.exp(-((power - 1) ** 2) / 12.5 - 9.5 * total) * total**4 * (0.3**3 * 0.1 / total**4) ** power
    expected = np.trapezoid(weight * power) / np.trapezoid(weight)
    assert post.estimate("dependence").value == pytest.approx(expected, rel=1e-4)
