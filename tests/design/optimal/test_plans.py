"""Assessing plans, and searching for the best."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, special

import jpalt as jp
from jpalt.design.search.line_search import refine_by_values, search
from jpalt.design.search.optimum import Verdict
from jpalt.design.search.resizing import resized

EXPONENTIAL, WEIBULL, GIED = jp.Model(jp.Exponential), jp.Model(jp.Weibull), jp.Model(jp.GIED)
GOMPERTZ = jp.Model(jp.Gompertz, "hazard")
RATES = {"rate": 0.5, "acceleration": 3.0}
GUESS = {"shape": 1.5, "scale": 10.0, "acceleration": 4.0}
COMPLETE, TIMED = jp.Scheme.complete(20), jp.Scheme.type1(200, 8.0)
SHAFAY = jp.Scheme([1, 0, 0, 5, 0, 0, 1, 4, 2, 1], group_size=5)


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-10}).x


@pytest.mark.parametrize(
    ("model", "values", "scheme", "expected"),
    [
        (WEIBULL, [1.5, 10, 4], TIMED, {"D": 5.078416, "A": 7.075931, "acceleration": 6.607224}),
        (GIED, [3.67, 3.5, 1.4], SHAFAY, {"D": 0.891078, "A": 1.217579, "acceleration": 0.891078}),
    ],
)
def test_change_times_agree_with_values_computed_without_jax(model, values, scheme, expected):
    """They are from tests/references/plans.py."""
    for criterion, change_time in expected.items():
        best = jp.optimal_change_time(model, dict(zip(model.parameters, values, strict=True)), scheme, criterion)
        assert best.change_time == pytest.approx(change_time, rel=2e-5)
        assert best.status == "optimal" and not best.at_end
        assert best.curve.efficiency.max() <= 1 + 1e-7 and np.all(np.diff(best.curve.at) > 0)
        assert (best.curve.at[0], best.curve.at[-1]) == (0, scheme.time_limit)


def test_exponential_optimum_in_any_unit_of_time():
    rate = np.geomspace(1e-9, 1e6, 16)
    best = jp.optimal_change_time(EXPONENTIAL, {"rate": rate[:, None], "acceleration": [0.3, 50]}, COMPLETE)
    np.testing.assert_allclose(best.change_time * rate[:, None], math.log(2), rtol=1e-5)
    np.testing.assert_allclose(best.stderr["rate"] / rate[:, None], 10**-0.5, rtol=1e-5)
    np.testing.assert_allclose(best.value, 100 / np.outer(rate, [0.3, 50]) ** 2, rtol=1e-8)
    assert best.plan.batch_shape == (16, 2) and best.curve.value.shape[:2] == (16, 2)
    assert len(best.to_frame()) == 32


@pytest.mark.parametrize(
    "criterion",
    ["D", "A", jp.Quantile(0.1), lambda p: p["shape"] * p["acceleration"]],
    ids=["D", "A", "quantile", "function"],
)
def test_no_change_time_on_a_fine_grid_beats_the_optimum(criterion):
    rng = np.random.default_rng(5)
    params = {"shape": rng.uniform(-1, 1, 12), "rate": rng.uniform(0.5, 2, 12), "acceleration": rng.uniform(0.3, 9, 12)}
    scheme = jp.Scheme([4, 2, 4, 3, 2, 0, 0, 9], time_limit=1.5)
    best = jp.optimal_change_time(GOMPERTZ, params, scheme, criterion)
    grid = jp.Plan.step_stress(scheme, np.geomspace(0.01, 1.49, 200)[:, None])
    found = jp.assess_plan(GOMPERTZ, params, grid, targets=[] if isinstance(criterion, str) else [criterion])
    if criterion == "D":
        assert np.all(np.linalg.det(found.information) <= best.value * (1 + 1e-6))
    else:
        errors = list(found.stderr.values())
        variance = np.square(errors).sum(0) if criterion == "A" else errors[-1] ** 2
        assert np.all(np.nanmin(variance, 0) >= best.value * (1 - 1e-6))
        np.testing.assert_allclose(np.nanmin(variance, 0), best.value, rtol=0.02)


def test_search_finds_a_narrow_dip_that_the_scan_ranks_second():
    def score(time, _):
        loss = np.minimum(0.01 * (time - 3) ** 2, (time - 7.5) ** 2 - 0.1)
        return Verdict(loss, np.zeros(time.shape), np.ones(time.shape, bool))

    change, status, *_ = search(score, refine_by_values, np.arange(12.0)[None], np.True_, False)
    assert change[0] == pytest.approx(7.5, rel=1e-5) and status[0] == "optimal"


def test_a_best_value_at_an_end_is_named():
    with pytest.warns(jp.JpaltWarning, match="end of the range"):
        never = jp.optimal_change_time(EXPONENTIAL, RATES, COMPLETE, "rate")
    assert (never.status, never.change_time, never.at_end) == ("upper_end", math.inf, True)
    assert never.stderr["rate"] == pytest.approx(0.5 / math.sqrt(20)) and math.isnan(never.stderr["acceleration"])
    with pytest.warns(jp.JpaltWarning, match="end of the range"):
        at_once = jp.optimal_change_time(EXPONENTIAL, RATES, jp.Scheme.type1(20, 1.0), fixed=["acceleration"])
    assert (at_once.status, at_once.change_time) == ("lower_end", 0.0)


def test_cap_on_the_chance_of_an_empty_phase():
    scheme = jp.Scheme.complete(10)
    best = jp.optimal_change_time(EXPONENTIAL, RATES, scheme, "rate", max_empty_chance=0.05)
    share = optimize.brentq(lambda q: q**10 + (1 - q) ** 10 - 0.05, 0.5, 1)
    assert best.status == "capped" and best.change_time == pytest.approx(-2 * math.log1p(-share), rel=1e-5)
    assert 0.0499 < best.chance_of_empty_phase <= 0.05
    assert jp.optimal_change_time(EXPONENTIAL, RATES, scheme, max_empty_chance=0.05).status == "optimal"
    # The least chance is 2 / 1024, so this cap leaves a window far narrower than a step of the scan.
    narrow = jp.optimal_change_time(GOMPERTZ, {"shape": 1, **RATES}, scheme, "A", max_empty_chance=2.002 / 1024)
    assert narrow.status == "capped" and narrow.chance_of_empty_phase <= 2.002 / 1024
    with pytest.warns(jp.JpaltWarning, match="No plan meets the cap"):
        none = jp.optimal_change_time(EXPONENTIAL, RATES, scheme, max_empty_chance=1.99 / 1024)
    assert not none.found and math.isnan(none.change_time) and math.isnan(none.expected_duration)
    with pytest.raises(jp.InputError, match="no plan"):
        _ = none.plan


@pytest.mark.parametrize(
    ("plan", "missing", "cause"),
    [
        (jp.Plan.step_stress(TIMED, 9.0), ["acceleration"], "not come before the time limit, 8"),
        (jp.Plan.step_stress(TIMED, 8.0), ["acceleration"], "not come before the time limit, 8"),
        (jp.Plan.step_stress(TIMED, 0.0), ["scale", "acceleration"], "before the change. Raise the stress later"),
        (jp.Plan.step_stress(TIMED, 1e-6), ["scale", "acceleration"], "before the change"),
        (jp.Plan.step_stress(COMPLETE, 70.0), ["acceleration"], "after the change. Raise the stress earlier"),
        (jp.Plan.step_stress(COMPLETE, 1e300), ["acceleration"], "after the change"),
        (jp.Plan.unstressed(COMPLETE), ["acceleration"], "never raised"),
        (jp.Plan.constant_stress(TIMED, jp.Scheme.type1(5, 1e-9)), ["acceleration"], "in the accelerated arm"),
        (jp.Plan.step_stress(jp.Scheme.type1(5, 1e-9), 5e-10), list(GUESS), "Run it for longer"),
    ],
)
def test_a_plan_that_cannot_identify_a_parameter_says_so(plan, missing, cause):
    for function in (jp.expected_information, jp.plan_efficiency, jp.assess_plan):
        with pytest.warns(jp.JpaltWarning, match=f"cannot identify {', '.join(missing)}: .*{cause}|No plan with"):
            found = function(WEIBULL, GUESS, plan)
    assert [name for name, known in found.identified.items() if not known] == missing
    assert all(math.isnan(e) if name in missing else 0 < e < GUESS[name] for name, e in found.stderr.items())
    assert cause in repr(found) and json.loads(found.to_json())["stderr"][missing[0]] is None


def test_what_a_singular_plan_still_identifies():
    with pytest.warns(jp.JpaltWarning):
        product = jp.Function(lambda p: p["rate"] * p["acceleration"], "stressed rate")
        found = jp.assess_plan(EXPONENTIAL, RATES, jp.Plan.step_stress(COMPLETE, 0.0), targets=[product])
    assert found.stderr["stressed rate"] == pytest.approx(1.5 / math.sqrt(20))


def test_hopeless_settings_do_not_spoil_a_batch():
    params = {"shape": 1.5, "scale": [10.0, 1e12, 3.0], "acceleration": 4.0}
    batch = jp.optimal_change_time(WEIBULL, params, TIMED)
    assert batch.status.tolist() == ["optimal", "unidentified", "optimal"]
    assert batch.change_time[0] == jp.optimal_change_time(WEIBULL, GUESS, TIMED).change_time
    assert np.isnan([batch.change_time[1], batch.stderr["shape"][1], batch.expected_failures.use[1]]).all()
    assert "1 unidentified" in repr(batch) and json.loads(batch.to_json())["change_time"][1] is None
    # With a negative shape fewer than half the units ever fail, so there is no median.
    params = {"shape": [-2.0, 1.0], **RATES}
    assert jp.optimal_change_time(GOMPERTZ, params, TIMED, jp.Quantile(0.5)).found.tolist() == [False, True]
    heavy = jp.optimal_change_time(GIED, {"shape": [0.004, 1.0], "scale": 2, "acceleration": 2}, COMPLETE)
    assert heavy.status.tolist() == ["out_of_range", "optimal"]


def test_expected_duration_against_closed_forms():
    def duration(model, params, plan):
        return jp.assess_plan(model, params, plan).expected_duration

    plain = {"rate": 0.5, "acceleration": 1.0}
    for scheme in (SHAFAY, jp.Scheme.type2(2000, 1000), jp.Scheme.complete(1000)):
        found = duration(EXPONENTIAL, plain, jp.Plan.step_stress(scheme, [0.1]))
        assert found == pytest.approx(np.sum(2 / scheme.at_risk), rel=1e-7)
    one = jp.Scheme.complete(1)
    assert duration(EXPONENTIAL, RATES, jp.Plan.constant_stress(one, one)) == pytest.approx(2 + 1 / 1.5 - 1 / 2, 1e-7)
    timed = duration(EXPONENTIAL, RATES, jp.Plan.step_stress(jp.Scheme.type1(1, 3.0), 1.0))
    assert timed == pytest.approx(-2 * math.expm1(-0.5) - math.exp(-0.5) * math.expm1(-3) / 1.5, rel=1e-7)
    # One Burr XII life has a mean only if shape * power > 1.
    shape = np.array([0.4, 0.5, 0.52, 2.0])
    params = {"shape": shape, "power": 2.0, "scale": 1.0, "acceleration": 1.0}
    means = duration(jp.Model(jp.ScaledBurrXII), params, jp.Plan.step_stress(one, 1.0))
    np.testing.assert_allclose(means, [np.inf, np.inf, *(shape[2:] * special.beta(shape[2:] - 0.5, 1.5))], rtol=1e-6)
    bounded = {"shape": [-1.0], **plain}
    assert duration(GOMPERTZ, bounded, jp.Plan.step_stress(COMPLETE, 1.0)) == np.inf
    for limit in (50, 1e9):
        expected = math.exp(-0.5) * (limit + special.expi(0.5) - math.log(0.5) - np.euler_gamma)
        found = duration(GOMPERTZ, bounded, jp.Plan.step_stress(jp.Scheme.type1(1, limit), 1.0))
        assert found == pytest.approx(expected, rel=1e-6)


def test_best_split_against_every_split():
    factor, units = np.array([1.0, 4.0, 300.0]), np.arange(1, 1000)[:, None]
    best = jp.optimal_allocation(EXPONENTIAL, {"rate": 0.01, "acceleration": factor}, jp.Scheme.type1(1000, 1.0), "A")
    use, stressed = -units * np.expm1(-0.01), -(1000 - units) * np.expm1(-0.01 * factor)
    variance = 1e-4 / use + factor**2 * (1 / use + 1 / stressed)
    np.testing.assert_array_equal(best.units_use, variance.argmin(0) + 1)
    np.testing.assert_allclose(best.value, variance.min(0), rtol=1e-8)
    np.testing.assert_allclose(best.expected_failures.use, use[variance.argmin(0), 0], rtol=1e-8)
    assert best.to_frame()["units_accelerated"].tolist() == (1000 - best.units_use).tolist()


def test_best_split_keeps_the_scheme():
    best = jp.optimal_allocation(EXPONENTIAL, RATES, jp.Scheme.type2(30, 12))
    assert best.plan == jp.Plan.constant_stress(jp.Scheme.type2(15, 6), jp.Scheme.type2(15, 6))
    with pytest.warns(jp.JpaltWarning, match="end of the range"):
        assert jp.optimal_allocation(EXPONENTIAL, RATES, COMPLETE, "rate").units_use == 19
    capped = jp.optimal_allocation(EXPONENTIAL, RATES, jp.Scheme.type1(40, 1.0), "rate", max_empty_chance=0.02)
    assert (capped.status, capped.units_accelerated) == ("capped", math.ceil(-math.log(0.02) / 1.5))


def test_resized_schemes_keep_their_pattern():
    assert resized(jp.Scheme.type2(10, 4), 2.5) == jp.Scheme.type2(25, 10)
    assert resized(SHAFAY, 1) == SHAFAY
    assert resized(jp.Scheme([6, 0, 0, 2], 3, 5.0), 0.5) == jp.Scheme([3, 1], 3, 5.0)


def test_efficiency_against_closed_forms():
    share = np.array([0.0, 0.1, 0.5, 0.9])
    found = jp.plan_efficiency(EXPONENTIAL, RATES, jp.Plan.step_stress(COMPLETE, -2 * np.log1p(-share)))
    np.testing.assert_allclose(found, 2 * np.sqrt(share * (1 - share)), rtol=1e-7)
    arms = jp.Plan.constant_stress(jp.Scheme.complete(4), jp.Scheme.complete(16))
    assert jp.plan_efficiency(EXPONENTIAL, RATES, arms, "acceleration") == pytest.approx(0.64)


def test_units_needed_is_the_least_that_suffices():
    plan = jp.Plan.step_stress(jp.Scheme.type1(10, 3.0), 1.0)
    found = jp.units_needed(EXPONENTIAL, RATES, plan, "rate", stderr=0.03)
    assert found.units == math.ceil((0.5 / 0.03) ** 2 / -math.expm1(-0.5))
    plan, target = jp.Plan.step_stress(jp.Scheme.type2(20, 10), 5.0), jp.Quantile(0.1)
    found = jp.units_needed(WEIBULL, GUESS, plan, target, factor=1.4, level=0.9)
    allowed, scheme = (
        10 * (-math.log(0.9)) ** (1 / 1.5) * math.log(1.4) / special.ndtri(0.95),
        found.plan.arms[0].scheme,
    )
    fewer = jp.Plan.step_stress(jp.Scheme.type2(found.units - 2, scheme.failures - 1), 5.0)
    assert (
        found.stderr[target.name]
        <= allowed
        < jp.assess_plan(WEIBULL, GUESS, fewer, targets=[target]).stderr[target.name]
    )


@pytest.mark.parametrize("average", ["log", "efficiency"])
def test_best_on_average_against_the_closed_form(average, monkeypatch):
    rate = np.random.default_rng(6).lognormal(0, 0.7, 50)

    def efficiencies(change):
        return 2 * np.sqrt(-np.expm1(-rate * change) * np.exp(-rate * change))

    # The descent must get there by itself.
    monkeypatch.delattr("jpalt.design.search.averaging.refine_by_values")
    best = jp.robust_change_time(EXPONENTIAL, {"rate": rate, "acceleration": 3}, COMPLETE, average=average)
    scale = np.log if average == "log" else np.asarray
    assert best.change_time == pytest.approx(least(lambda e: -scale(efficiencies(e)).mean(), 0.05, 3), rel=1e-6)
    np.testing.assert_allclose(best.efficiency, efficiencies(best.change_time), rtol=1e-7)
    assert best.status == "optimal" and best.curve.efficiency.max() <= 1 + 1e-7
    assert json.loads(best.to_json())["mean_efficiency"] == best.efficiency.mean()


def test_best_on_average_over_a_prior():
    import numpyro.distributions as dist

    params, scheme = {"rate": dist.Gamma(4.0, 4.0), "acceleration": dist.LogUniform(2.0, 9.0)}, jp.Scheme.complete(10)
    rate, weight = special.roots_genlaguerre(60, 3)
    expected = least(lambda e: weight @ (rate / 4 * e - np.log(-np.expm1(-rate / 4 * e))), 0.1, 3)
    best = jp.robust_change_time(EXPONENTIAL, params, scheme, seed=1)
    assert best.change_time == pytest.approx(expected, rel=0.01)
    capped = jp.robust_change_time(EXPONENTIAL, params, scheme, "rate", max_empty_chance=0.1, draws=32)
    share = -np.expm1(-capped.draws["rate"] * capped.change_time)
    assert capped.status == "capped" and np.mean(share**10 + (1 - share) ** 10) == pytest.approx(0.1, rel=1e-4)


def test_a_hopeless_draw_is_not_dropped():
    params = {"rate": [1.0, 1e-12], "acceleration": 3}
    with pytest.warns(jp.JpaltWarning, match="under every draw"):
        assert not jp.robust_change_time(EXPONENTIAL, params, TIMED).found
    best = jp.robust_change_time(EXPONENTIAL, params, TIMED, average="efficiency")
    np.testing.assert_allclose(best.efficiency, [1, 0], atol=1e-7)


STEP = jp.Plan.step_stress(TIMED, 4.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.optimal_change_time(WEIBULL, GUESS, STEP), "must be a Scheme"),
        (lambda: jp.optimal_change_time(WEIBULL, GUESS, TIMED, "E"), "must be 'D', 'A' or"),
        (lambda: jp.optimal_change_time(WEIBULL, GUESS, TIMED, "shape", fixed=["shape"]), "does not vary"),
        (lambda: jp.optimal_change_time(WEIBULL, GUESS, TIMED, max_empty_chance=5), "write 0.01 for 1%"),
        (lambda: jp.optimal_change_time(jp.Model(jp.Exponential, None), {"rate": 1}, TIMED), "effect=None"),
        (lambda: jp.optimal_change_time(WEIBULL, RATES, TIMED), "Unknown parameter"),
        (lambda: jp.expected_information(WEIBULL, {**GUESS, "shape": []}, STEP), "nothing to plan"),
        (lambda: jp.expected_information(WEIBULL, {**GUESS, "shape": -1}, STEP), "greater than zero"),
        (lambda: jp.assess_plan(WEIBULL, GUESS, STEP, targets=[lambda p: p["shape"], lambda p: p["scale"]]), "Two"),
        (lambda: jp.optimal_allocation(WEIBULL, GUESS, STEP), "constant-stress Plan"),
        (lambda: jp.optimal_allocation(WEIBULL, GUESS, jp.Scheme([9])), "only one failure"),
        (lambda: jp.units_needed(WEIBULL, GUESS, STEP, "shape"), "either stderr or factor"),
        (lambda: jp.units_needed(WEIBULL, GUESS, STEP, "shape", factor=0.5), "above 1"),
        (lambda: jp.units_needed(WEIBULL, GUESS, STEP, "shape", stderr=1e-6), "needs about"),
        (lambda: jp.units_needed(WEIBULL, GUESS, jp.Plan.step_stress(TIMED, 0), "scale", stderr=1), "cannot identify"),
        (lambda: jp.robust_change_time(WEIBULL, {**GUESS, "shape": jp.ReciprocalPrior()}, TIMED), "a proper one"),
        (lambda: jp.robust_change_time(WEIBULL, GUESS, TIMED, average="mean"), "Unknown average"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
