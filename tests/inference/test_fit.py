import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from shared_examples import EXPONENTIAL, GIED, HARD_PARAMS, HARD_PLAN, OWN_WEIBULL, SOLAR, SOLAR_PARAMS, WEIBULL

import jpalt as jp
from jpalt.likelihood import newton

REFERENCE = json.loads((Path(__file__).parents[1] / "references/fits.json").read_text())  # made by fits.py there
PLAIN_WEIBULL = jp.Model(jp.Weibull, None)


def fit_case(case):
    model = jp.Model(getattr(jp, case["lifetime"]), case["effect"])
    return jp.fit(model, jp.Data(*np.array(case["rows"], float).T))


@pytest.mark.parametrize("case", REFERENCE["fit"], ids=lambda case: case["name"])
def test_reference_fits(case):
    fit = fit_case(case)
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=1e-8)
    assert fit.params == pytest.approx(case["params"], rel=1e-8)
    assert fit.stderr == pytest.approx(case["stderr"], rel=1e-5)
    for target in case.get("targets", []):
        got = fit.interval(getattr(jp, target["kind"])(target["at"]), method="wald")
        assert [got.lower, got.upper] == pytest.approx(target["wald"], rel=1e-4)


@pytest.mark.parametrize("case", REFERENCE["profile"], ids=lambda case: case["name"])
def test_reference_profile_intervals(case):
    fit = fit_case(case)
    for name, bounds in case["bounds"].items():
        got = fit.interval(name, method="profile")
        assert [got.lower, got.upper] == pytest.approx(bounds, rel=1e-6)


def test_small_samples_have_their_global_maxima_found_and_their_ridges_owned_up_to():
    samples = REFERENCE["hard"][0]["samples"]
    fit = jp.fit(GIED, HARD_PLAN.observe([each["times"] for each in samples]))
    expected = np.array([each["loglik"] for each in samples], float)
    # In one sample the likelihood climbs above the reference's peak, towards a shape of 7e228. mpmath confirms it.
    shape, scale, b = mp.mpf("2.24152605e134"), mp.mpf("218.353431"), mp.mpf("2.28929731e-3")
    ages = [t if t <= 0.7 else 0.7 + b * (t - 0.7) for t in samples[231]["times"]]
    height = 9 * mp.log(b) + mp.fsum(
        mp.log(shape * scale / z**2) - scale / z + (shape * (removed + 1) - 1) * mp.log1p(-mp.exp(-scale / z))
        for z, removed in zip(ages, HARD_PLAN.arms[0].scheme.removals, strict=True)
    )
    assert height > expected[231] + 0.1
    expected[231] = np.nan
    np.testing.assert_allclose(fit.log_likelihood, expected, atol=1e-6)
    assert np.array_equal(fit.status == "ridge", np.isnan(expected))
    assert np.isnan([fit.params["scale"], fit.stderr["scale"], fit.covariance[:, 0, 1]])[:, ~fit.converged].all()


def test_a_sample_gets_the_same_answer_alone_as_in_a_batch():
    data = jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, 5000, seed=7)
    batch, alone = jp.fit(GIED, data), [jp.fit(GIED, data[i : i + 1]) for i in range(4850, 5000)]
    assert batch.status[4850:].tolist() == [each.status[0] for each in alone]
    for name in GIED.parameters:
        np.testing.assert_allclose(batch.params[name][4850:], [each.params[name][0] for each in alone], rtol=1e-7)
    assert np.array_equal(jp.fit(GIED, data[::-2]).covariance, batch.covariance[::-2], equal_nan=True)


def test_underflow_at_the_far_end_of_a_ridge_is_not_taken_for_a_peak():
    plan = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2]), 0.7)
    fit = jp.fit(GIED, jp.simulate(GIED, HARD_PARAMS, plan, 5000, seed=1))
    assert fit.status_counts["converged"] + fit.status_counts["ridge"] > 4990
    assert np.isfinite(fit.covariance[fit.converged]).all()
    params = {name: value[fit.converged] for name, value in fit.params.items()}
    with jax.enable_x64(True):
        score = np.asarray(jax.jit(jp.core.score, static_argnums=0)(GIED, params, fit.data[fit.converged].rows))
    assert np.abs(score * np.transpose(list(params.values()))).max() < 1e-4
    assert (np.linalg.eigvalsh(fit.covariance[fit.converged][:, 1:, 1:]) > 0).all()


def test_a_tiny_acceleration_can_hold_the_higher_of_two_peaks():
    times = [0.699, 0.9, 1.1, 1.3, 1.6, 2.0, 2.4, 3.0, 3.5, 4.2]
    data = HARD_PLAN.observe(times)
    grid = np.geomspace(1e-5, 100, 300)
    held = jp.fit(WEIBULL, HARD_PLAN.observe(np.tile(times, (300, 1))), fixed={"acceleration": grid})
    fit = jp.fit(WEIBULL, data)
    assert fit.log_likelihood >= np.nanmax(held.log_likelihood) - 1e-9
    assert fit.params["acceleration"] == pytest.approx(grid[np.nanargmax(held.log_likelihood)], rel=0.06)


@pytest.mark.parametrize(
    ("model", "data", "status"),
    [
        (PLAIN_WEIBULL, jp.Data([5, 9], 0, [3, 4]), "no_failures"),
        (PLAIN_WEIBULL, jp.Data([70, 120, 135], [0, 0, 1], [2, 1, 0]), "ridge"),
        (PLAIN_WEIBULL, jp.Data([5], 4), "ridge"),
        (WEIBULL, jp.Data([1, 2, 4, 6], [1, 1, 1, 0], [0, 0, 0, 5], 9), "unidentified"),
        (WEIBULL, jp.Data([1, 2, 4, 6], change_time=0), "unidentified"),
        (WEIBULL, jp.Data([1, 2, 4, 6], [1, 1, 1, 0], [0, 0, 0, 5], 5), "ridge"),
        (WEIBULL, jp.Data([50, 13, 31, 44], [0, 1, 1, 1], [20, 0, 0, 7], [math.inf, 0, 0, 0]), "ridge"),
        (EXPONENTIAL, jp.Data([3, 4, 6], change_time=2), "ridge"),
    ],
)
def test_a_missing_maximum_is_a_named_result(model, data, status):
    with pytest.warns(jp.JpaltWarning, match=status):
        fit = jp.fit(model, data)
    assert (fit.status, fit.converged) == (status, False)
    assert np.isnan([*fit.params.values(), *fit.stderr.values(), fit.log_likelihood, fit.aic]).all()
    for method in ("wald", "log", "profile"):
        assert math.isnan(fit.interval(model.parameters[0], method=method).upper)
    assert status in repr(fit)
    assert json.loads(fit.to_json())["log_likelihood"] is None


def test_parameters_that_only_act_together_are_unidentified():
    twins = jp.Lifetime("Twins", lambda t, a, b: jnp.log(a + b) + 0 * t, lambda t, a, b: (a + b) * t)
    assert jp.fit(jp.Model(twins, None), jp.Data([[1, 2, 4.5], [3, 30, 7]])).status.tolist() == ["unidentified"] * 2


def test_the_exponential_has_its_closed_form():
    fit = jp.fit(EXPONENTIAL, jp.Data([1, 2, 3, 5], [1, 1, 2, 1], [0, 1, 0, 3], change_time=2))
    assert fit.params == pytest.approx({"rate": 2 / 17, "acceleration": (3 / 14) / (2 / 17)}, rel=1e-12)
    assert fit.log_likelihood == pytest.approx(2 * math.log(2 / 17) + 3 * math.log(3 / 14) - 5, rel=1e-12)
    assert fit.stderr["acceleration"] == pytest.approx(fit.params["acceleration"] * math.sqrt(1 / 2 + 1 / 3), rel=1e-5)
    assert [fit.aic, fit.bic] == pytest.approx(np.array([4, 2 * math.log(9)]) - 2 * fit.log_likelihood)


def test_fixed_parameters_have_no_variance():
    fit, simpler = jp.fit(WEIBULL, SOLAR, fixed={"shape": 1}), jp.fit(EXPONENTIAL, SOLAR)
    assert fit.params["shape"] == 1
    assert not fit.covariance[0].any() and not fit.information[0].any()
    assert [1 / fit.params["scale"], fit.aic] == pytest.approx([simpler.params["rate"], simpler.aic], rel=1e-9)
    assert fit.stderr["acceleration"] == pytest.approx(simpler.stderr["acceleration"], rel=1e-5)
    assert jp.fit(WEIBULL, SOLAR, fixed=SOLAR_PARAMS).log_likelihood == pytest.approx(-55.87843506291795)


def test_a_multiplier_can_be_fixed():
    fit = jp.fit(EXPONENTIAL, SOLAR, fixed={"rate": 0.2})
    assert fit.params["acceleration"] == pytest.approx(0.11809599728379207 * 15.497231881405565 / 0.2, rel=1e-9)


def test_padding_order_and_units_removed_at_time_zero_change_nothing():
    columns = [
        np.r_[column[::-1], extra] for column, extra in zip(SOLAR.rows[:3], ([0, 1e300], [0, 0], [5, 0]), strict=True)
    ]
    assert jp.fit(WEIBULL, jp.Data(*columns, 5)).params == pytest.approx(SOLAR_PARAMS, rel=1e-10)


def test_a_users_family_fits_a_batch_like_the_built_in_one():
    data = jp.simulate(WEIBULL, SOLAR_PARAMS, SOLAR.plan, 300, seed=1)
    own, built_in = jp.fit(jp.Model(OWN_WEIBULL), data), jp.fit(WEIBULL, data)
    np.testing.assert_allclose(own.params["scale"], built_in.params["scale"], rtol=1e-8)


def test_a_long_sample_matches_scipy():
    times = 3 * np.random.default_rng(0).weibull(1.5, 40_000)
    shape, _, scale = stats.weibull_min.fit(times, floc=0)
    fit = jp.fit(PLAIN_WEIBULL, jp.Data(times))
    assert fit.params == pytest.approx({"shape": shape, "scale": scale}, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.weibull_min.logpdf(times, shape, 0, scale).sum(), abs=1e-3)


@pytest.mark.parametrize("power", [1e-5, 40])
def test_times_that_are_very_close_or_very_far_apart(power):
    times = np.array([0.2, 0.7, 1.0, 1.6, 3.1])
    plain, raised = (jp.fit(PLAIN_WEIBULL, jp.Data(each)).params for each in (times, times**power))
    assert raised == pytest.approx({"shape": plain["shape"] / power, "scale": plain["scale"] ** power}, rel=1e-7)


def test_lbfgs_is_a_second_solver():
    assert jp.fit(WEIBULL, SOLAR, solver="lbfgs").params == pytest.approx(SOLAR_PARAMS, rel=1e-9)


def test_a_search_that_is_cut_short_gives_no_estimate(monkeypatch):
    monkeypatch.setattr(newton, "MOST_EVALUATIONS", 1)
    with pytest.warns(jp.JpaltWarning, match="not_converged"):
        assert math.isnan(jp.fit(jp.Model(jp.Weibull, None), jp.Data([1, 2, 7]), fixed={"scale": 3}).params["shape"])


def test_the_gradient_of_a_fit_is_that_of_refitting():
    model, rows = jp.Model(jp.Weibull), SOLAR.rows

    def summary(time, change_time, shape, differentiable=True):
        # The second sample ends before the change, so it has no maximum.
        both = rows._replace(time=jnp.stack([time, time / 10]), change_time=change_time)
        fit = jp.core.fit(model, both, {"shape": shape}, differentiable=differentiable)
        figures = fit.params["acceleration"] + fit.covariance[:, 1, 1] + fit.log_likelihood
        return jnp.where(fit.converged, figures, 0.0).sum()

    with jax.enable_x64(True):
        at, moves = (rows.time, 5.0, 1.2), (np.cos(np.arange(len(rows.time))), 0.3, -0.7)
        gradient = jax.jit(jax.grad(summary, (0, 1, 2)))(*at)
        refit = jax.jit(lambda by: summary(*(x + by * move for x, move in zip(at, moves, strict=True)), False))
        expected = float(refit(1e-5) - refit(-1e-5)) / 2e-5
        assert sum(np.vdot(*pair) for pair in zip(gradient, moves, strict=True)) == pytest.approx(expected, rel=1e-6)


def test_a_batch_keeps_its_shape():
    data = jp.simulate(WEIBULL, SOLAR_PARAMS | {"shape": [[1.0], [2.0]]}, SOLAR.plan, 3, seed=1)
    fit = jp.fit(WEIBULL, data)
    assert fit.covariance.shape == (2, 3, 3, 3)
    assert fit.params["shape"][1, 2] == jp.fit(WEIBULL, data[1, 2]).params["shape"]
    assert fit.interval(jp.Quantile([0.1, 0.5])).lower.shape == (2, 3, 2)
    assert fit.to_frame()["status"].tolist() == ["converged"] * 6


def test_a_batch_of_many_calls_gives_each_sample_its_own_answer(monkeypatch):
    """An exponential's estimate and variance have closed forms."""
    monkeypatch.setenv("JPALT_THREADS", "1")
    times = np.random.default_rng(2).exponential(size=(70_000, 8))
    fit, rate = jp.fit(jp.Model(jp.Exponential, None), jp.Data(time=times)), 1 / times.mean(1)
    np.testing.assert_allclose(fit.params["rate"], rate, rtol=1e-12)
    np.testing.assert_allclose(fit.covariance[:, 0, 0], rate**2 / 8, rtol=1e-12)
