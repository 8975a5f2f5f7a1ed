"""Parameters with bounds, and maxima at zero, against SciPy's search in a box and against closed forms."""

import json
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jpalt as jp
from jpalt.model.ranges import Ranges

RISING = jp.Model(jp.Lifetime.from_formula("Rising", cumulative_hazard="a*t + b*t^2/2", nonnegative=["a", "b"]), None)
CURE = jp.Model(jp.Lifetime.from_formula("Cure", cdf="share * (1 - exp(-rate * t))", bounds={"share": (0, 1)}), None)
PLAN = jp.Plan.unstressed(jp.Scheme.complete(12))
FALLING = jp.Data([0.1, 0.2, 0.5, 0.9, 2.5, 7.0])
CUT = stats.chi2.ppf(0.95, 1) / 2


def height(time, a, b):
    return np.sum(np.log(a + b * time) - a * time - b * time**2 / 2)


def highest(function, most=100.0):
    found = optimize.minimize_scalar(lambda x: -function(x), bounds=(0, most), options={"xatol": 1e-11})
    return -found.fun


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-50, 50), st.floats(1e-2, 1e4), st.sampled_from(["both", "low", "high"]), st.floats(-8, 8))
def test_bijectors_rise_with_the_stated_slope_and_have_their_inverse(low, width, which, real):
    ends = (-math.inf if which == "high" else low, math.inf if which == "low" else low + width)
    ranges = Ranges.read("Family", ["x"], (), {"x": ends}, ())
    record = ranges.record("x")
    with jax.enable_x64(True):
        below, value, above = np.asarray(record.from_real(real + np.array([-1e-3, 0, 1e-3])))
        assert float(record.to_real(np.array(value))) == pytest.approx(real, abs=1e-7)
    assert record.bijector.slope(value) == pytest.approx((above - below) / 2e-3, rel=1e-4)
    assert record.allows(ranges.typical("x", 1.6))
    assert not any(map(record.allows, ends))
    assert Ranges.read("Family", ["x"], (), json.loads(json.dumps(ranges.to_dict())).get("bounds"), ()) == ranges


def test_a_batch_is_at_zero_exactly_where_the_score_there_points_outwards():
    truth = {"a": np.repeat([1.0, 0.0], 100), "b": np.repeat([0.0, 1.0], 100)}
    fits = jp.fit(RISING, jp.simulate(RISING, truth, PLAN, seed=1))
    time = fits.data.time
    a = 12 / time.sum(1)
    b = 24 / (time**2).sum(1)
    assert fits.converged.all()
    assert (fits.at_bound["b"] == (time.sum(1) / a < (time**2).sum(1) / 2)).all()
    assert (fits.at_bound["a"] == ((1 / time).sum(1) / b < time.sum(1))).all()
    for name, other, estimate in (("a", "b", b), ("b", "a", a)):
        there = fits.at_bound[name]
        assert there.sum() > 10
        assert (fits.params[name][there] == 0).all()
        assert np.isnan(fits.interval(name).lower[there]).all()
        assert fits.params[other][there] == pytest.approx(estimate[there], rel=1e-10)
        assert fits.stderr[other][there] == pytest.approx(estimate[there] / math.sqrt(12), rel=1e-6)
    profile = fits.interval("b", method="profile")
    assert ((profile.lower <= fits.params["b"]) & (fits.params["b"] < profile.upper)).all()


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_profiles_start_at_zero_and_let_a_parameter_leave_it(unit):
    time = FALLING.time
    fit = jp.fit(RISING, jp.Data(time * unit))
    top = height(time, 6 / time.sum(), 0)
    b = fit.interval("b", method="profile")
    assert (b.estimate, b.lower) == (0, 0)
    assert top - highest(lambda a: height(time, a, b.upper * unit**2)) == pytest.approx(CUT, abs=1e-3)
    a = fit.interval("a", method="profile")
    for end in (a.lower * unit, a.upper * unit):
        assert top - highest(lambda b, a=end: height(time, a, b)) == pytest.approx(CUT, abs=1e-3)
    assert top - height(time, a.lower * unit, 0) > CUT + 0.1


def test_a_profile_from_zero_that_is_long_level_and_then_steep():
    """The other parameters make up for c only so far, and a long stride overshoots the cut."""
    formula = "a*t + b*t^2/2 + c*t^3/3"
    model = jp.Model(jp.Lifetime.from_formula("Quadratic", cumulative_hazard=formula, nonnegative=list("abc")))
    plan = jp.Plan.step_stress(jp.Scheme.type2(40, 30), 0.5)
    fits = jp.fit(model, jp.simulate(model, {"a": 0.5, "b": 0.9, "c": 0, "acceleration": 2}, plan, 300, seed=1))
    assert fits.converged.all()
    assert np.isfinite(fits.interval("c", method="profile").upper).all()


def test_what_a_fit_at_zero_says(tmp_path):
    fit = jp.fit(RISING, FALLING)
    assert fit.at_bound == {"a": False, "b": True}
    assert "The estimate of b is at its bound, 0" in str(fit)
    assert fit.information[0, 0] == pytest.approx(6 / fit.params["a"] ** 2)
    assert np.isnan([fit.covariance[0, 1], fit.information[1, 1], fit.interval("b ^ 2").upper]).all()
    assert fit.interval("B10").stderr == pytest.approx(-math.log(0.9) / fit.params["a"] / math.sqrt(6))
    resampled = fit.bootstrap(200, seed=1)
    assert (resampled.missing, resampled.interval("b").lower) == (0, 0)
    for again in (jp.load_fit(fit.save(tmp_path / "fit.json")), pickle.loads(pickle.dumps(fit))):
        assert again.model == RISING
        assert again.to_dict() == fit.to_dict()


def test_another_estimator_finds_a_minimum_at_zero():
    fit = jp.fit(RISING, FALLING, method="least_squares")
    squares = highest(lambda a: -np.sum((-np.expm1(-a * FALLING.time) - np.arange(1, 7) / 7) ** 2), most=3)
    assert fit.at_bound["b"]
    assert np.sum((-np.expm1(-fit.params["a"] * FALLING.time) - np.arange(1, 7) / 7) ** 2) == pytest.approx(-squares)


def test_an_estimate_at_zero_does_not_move_with_the_data():
    def estimates(time):
        return jp.core.fit(RISING, jp.core.Rows(time, 1, 0, jnp.inf), differentiable=True).params

    with jax.enable_x64(True):
        _, slopes = jax.jit(lambda time: jax.jvp(estimates, (time,), (time,)))(jnp.array(FALLING.time))
    assert (float(slopes["a"]), float(slopes["b"])) == (pytest.approx(-6 / FALLING.time.sum()), 0)


def test_a_study_keeps_the_samples_at_zero(tmp_path):
    specification = {
        "replicates": 200,
        "lifetimes": {"Rising": RISING.lifetime.formula.to_dict()},
        "model": {"lifetime": "Rising", "effect": "none"},
        "params": {"a": 1, "b": 0},
        "schemes": {"all": {"units": 12}},
        "targets": ["b"],
        "mle": {"intervals": ["wald"]},
    }
    study = jp.run_study(specification, tmp_path, keep_replicates=True)
    estimates = study.replicates(0)["b:mle"]
    row = study.summary.iloc[0]
    assert estimates.notna().all()
    assert row["mean"] == pytest.approx(estimates.mean())
    assert "estimated at its bound" in row["warnings"]


def test_a_cure_share_long_after_the_last_failure_is_a_binomial_chance():
    data = jp.Data([0.5, 1, 3, 500], failed=[1, 1, 1, 0], censored=[0, 0, 0, 7])
    fit = jp.fit(CURE, data)
    share = fit.interval("share")
    assert (share.estimate, share.stderr) == pytest.approx((0.3, math.sqrt(0.021)))
    logits = special.logit(0.3) + np.array([-1, 1]) * stats.norm.ppf(0.975) / math.sqrt(2.1)
    assert [share.lower, share.upper] == pytest.approx(special.expit(logits))
    with pytest.warns(jp.JpaltWarning, match="ridge"):
        jp.fit(CURE, FALLING)


@pytest.mark.parametrize("ends", [(-3, -0.01), (-math.inf, 5), (-1e3, 1e3)])
def test_bounds_that_hold_the_maximum_do_not_move_it(ends):
    family = jp.Lifetime(
        "Logarithm", lambda t, x: x + 0 * t, lambda t, x: jnp.exp(x) * t, bounds={"x": ends}, start=lambda _: [9e9]
    )
    x = jp.fit(jp.Model(family, None), FALLING).interval("x")
    assert (x.estimate, x.stderr) == pytest.approx((math.log(6 / FALLING.time.sum()), 6**-0.5))
    assert ends[0] < x.lower < x.upper < ends[1]


def test_a_multiplier_with_bounds_stays_inside_them():
    family = jp.Lifetime.from_formula("Fast", cumulative_hazard="rate * t", bounds={"rate": (100, "inf")})
    model = jp.Model(family, None)
    assert jp.fit(model, jp.Data(FALLING.time / 1000)).params["rate"] == pytest.approx(6000 / FALLING.time.sum())
    with pytest.warns(jp.JpaltWarning, match="ridge"):
        jp.fit(model, FALLING)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": {"a": (1, 0)}}, "lower first"),
        ({"bounds": {"a": (0, math.nan)}}, "two numbers"),
        ({"bounds": {"a": 1}}, "two numbers"),
        ({"bounds": {"a": (1, 1 + 1e-12)}}, "too close"),
        ({"bounds": ["a"]}, "bounds must be"),
        ({"bounds": {"c": (0, 1)}}, "'c'"),
        ({"nonnegative": ["a"], "real": ["a"]}, "by real its range starts at -inf"),
        ({"nonnegative": ["a"], "bounds": {"a": (1, 2)}}, "by bounds its range starts at 1"),
        ({"nonnegative": ["b"]}, "no value where it is 0"),
    ],
)
def test_ranges_that_are_refused(arguments, words):
    with pytest.raises(jp.InputError, match=words):
        jp.Lifetime.from_formula("Own", cumulative_hazard="a / b * expm1(b * t)", **arguments)


def test_values_that_are_refused():
    with pytest.raises(jp.InputError, match="share is 1, but in Cure it must be greater than zero and less than 1"):
        jp.fit(CURE, FALLING, fixed={"share": 1})
    with pytest.raises(jp.InputError, match="it must be at least zero"):
        jp.simulate(RISING, {"a": 1, "b": -1e-9}, PLAN)
