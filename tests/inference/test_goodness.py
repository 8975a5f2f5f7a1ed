import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from shared_examples import EXPONENTIAL, PLAIN_EXPONENTIAL, SOLAR

import jpalt as jp
from jpalt.inference.distances import limiting_p_value


def test_kaplan_meier_is_scipys_with_ties():
    rng = np.random.default_rng(0)
    time, failed = rng.integers(1, 12, 60), rng.random(60) < 0.6
    ours = jp.kaplan_meier(jp.Data(time, failed, ~failed))
    theirs = stats.ecdf(stats.CensoredData.right_censored(time, ~failed)).sf
    np.testing.assert_allclose(ours.survival, theirs.probabilities)
    lower = theirs.confidence_interval(0.5).low.probabilities
    np.testing.assert_allclose(ours.survival - stats.norm.ppf(0.75) * ours.stderr, lower)


def test_kaplan_meier_keeps_arms_apart():
    curve = jp.kaplan_meier(jp.Data([1, 2, 1], 1, [0, 0, 3], [math.inf, math.inf, 0]))
    assert (curve.change_time.tolist(), curve.survival.tolist()) == ([math.inf, math.inf, 0], [0.5, 0, 0.75])


def test_burr_on_the_poisons_gives_the_published_distance():
    test = jp.fit(jp.Model(jp.BurrXII, None), jp.load_dataset("poison_survival")).goodness_of_fit(0)
    assert [test.distance, test.classical_p_value] == pytest.approx([0.1440, 0.2724], abs=5e-5)
    assert math.isnan(test.p_value)
    assert "ignores that the parameters were estimated" in repr(test)


def test_the_bootstrap_p_value_is_scipys():
    times = np.random.default_rng(3).weibull(1.4, 16)
    expected = stats.goodness_of_fit(stats.expon, times, known_params={"loc": 0}, statistic="ks", random_state=1)
    test = jp.fit(PLAIN_EXPONENTIAL, jp.Data(times)).goodness_of_fit(9999)
    assert test.distance == pytest.approx(expected.statistic)
    assert test.p_value == pytest.approx(expected.pvalue, abs=0.02)
    assert test.p_value < test.classical_p_value


def test_the_distance_under_censoring_worked_by_hand():
    # The rate is 2 / 10. Survival is 3/4 from time 1 until 3, where the fit has fallen to exp(-0.6).
    test = jp.fit(PLAIN_EXPONENTIAL, jp.Data([3, 1, 3, 3], [0, 1, 1, 0], [1, 0, 0, 1])).goodness_of_fit(0)
    assert test.distance == pytest.approx(0.75 - math.exp(-0.6))
    assert math.isnan(test.classical_p_value)


@pytest.mark.parametrize("statistic", ["kolmogorov_smirnov", "anderson_darling"])
def test_p_values_are_uniform_under_stress_and_censoring(statistic):
    plan = jp.Plan.step_stress(jp.Scheme([1, 0] * 12, time_limit=1.0), 0.5)
    data = jp.simulate(EXPONENTIAL, {"rate": 0.8, "acceleration": 3}, plan, 400, seed=1)
    test = jp.fit(EXPONENTIAL, data).goodness_of_fit(99, statistic=statistic)
    assert stats.kstest(test.p_value, "uniform").pvalue > 0.01


def test_a_complete_sample_has_the_classical_statistics():
    times = np.sort(np.random.default_rng(3).weibull(1.4, 16))
    fit, law = jp.fit(PLAIN_EXPONENTIAL, jp.Data(times)), stats.expon(scale=times.mean())
    test = fit.goodness_of_fit(0)
    assert test.exact_p_value == pytest.approx(stats.kstest(times, law.cdf, method="exact").pvalue)
    assert "large-sample limit" in repr(test) and not test.arms
    expected = stats.cramervonmises(times, law.cdf).statistic
    assert fit.goodness_of_fit(0, statistic="cramer_von_mises").distance == pytest.approx(expected)
    expected = stats.goodness_of_fit(stats.expon, times, known_params={"loc": 0}, statistic="ad", random_state=1)
    test = fit.goodness_of_fit(9999, statistic="anderson_darling")
    assert test.distance == pytest.approx(expected.statistic) and math.isnan(test.exact_p_value)
    assert test.p_value == pytest.approx(expected.pvalue, abs=0.02)


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=8, max_size=8))
def test_censored_statistics_are_integrals_against_kaplan_meier(units):
    time, failed = map(np.array, zip((2, True), *units, strict=True))
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.Data(time, failed, ~failed))
    fitted = stats.expon(scale=time.sum() / failed.sum()).cdf(time)
    estimate = stats.ecdf(stats.CensoredData.right_censored(fitted, ~failed)).cdf
    end = 1 if estimate.probabilities[-1] == 1 else fitted.max()
    for statistic, power in (("cramer_von_mises", 0), ("anderson_darling", 1)):
        integral, _ = integrate.quad(
            lambda u, power=power: (estimate.evaluate(u) - u) ** 2 / (u * (1 - u)) ** power, 0, end, points=fitted
        )
        assert fit.goodness_of_fit(0, statistic=statistic).distance == pytest.approx(len(time) * integral)


def test_the_limiting_laws_have_the_tabled_points_and_moments():
    points = {"cramer_von_mises": [0.34730, 0.46136, 0.74346], "anderson_darling": [1.93296, 2.49237, 3.87813]}
    # Each is a sum of weighted squares, whose mean is the sum of the weights.
    for (statistic, values), mean in zip(points.items(), (1 / 6, 1), strict=True):
        assert limiting_p_value(statistic, np.array(values), 0) == pytest.approx([0.1, 0.05, 0.01], rel=1e-4)
        grid = np.linspace(0, 30 * mean, 3001)
        assert integrate.simpson(limiting_p_value(statistic, grid, 0), x=grid) == pytest.approx(mean, rel=1e-6)


def test_each_arm_has_its_own_distance_and_a_uniform_p_value():
    use, hot = [0.3, 1.1, 2.0, 4.2], [0.1, 0.15, 0.9]
    test = jp.fit(EXPONENTIAL, jp.Data(hot + use, change_time=[0] * 3 + [math.inf] * 4)).goodness_of_fit(0)
    for name, times in {"use": use, "accelerated": hot}.items():
        expected = stats.kstest(times, stats.expon(scale=np.mean(times)).cdf, method="exact")
        assert [test.arms[name].distance, test.arms[name].exact_p_value] == pytest.approx(list(expected))
        assert name in repr(test)
    assert len(test.to_frame()) == 1
    plan = jp.Plan.constant_stress(jp.Scheme.type2(12, 8), jp.Scheme([2, 0, 1, 0, 0]))
    fits = jp.fit(EXPONENTIAL, jp.simulate(EXPONENTIAL, {"rate": 0.8, "acceleration": 3}, plan, 200, seed=1))
    arms = fits.goodness_of_fit(99, statistic="cramer_von_mises").arms
    assert [stats.kstest(arm.p_value, "uniform").pvalue > 0.01 for arm in arms.values()] == [True, True]


def test_a_statistic_is_refused_by_name():
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.Data([1, 2], [2, 4], [0, 4], since=[0, 1]))
    with pytest.raises(jp.InputError, match="Anderson-Darling statistic needs exact"):
        fit.goodness_of_fit(0, statistic="anderson_darling")
    with pytest.raises(jp.InputError, match="Did you mean 'cramer_von_mises'"):
        fit.goodness_of_fit(0, statistic="cramer")


@pytest.mark.parametrize(
    ("stress", "names"),
    [
        (["steel", "brass"], {"steel", "brass"}),
        ([jp.Stress.ramp(1), jp.Stress.ramp(10)], {"Stress.ramp(1, start=0)", "Stress.ramp(10, start=0)"}),
        ({"V": [6, 9], "maker": ["A", "A"]}, {"V = 6, maker = A", "V = 9, maker = A"}),
    ],
)
def test_estimates_name_the_arms_of_any_stress(stress, names):
    data = jp.Data([1, 2], stress=stress)
    assert set(jp.kaplan_meier(data).stress) == set(jp.turnbull(data).stress) == names


def test_a_ranking_survives_a_model_that_fails():
    broken = jp.Lifetime("Broken", lambda t, a: jnp.log(a), lambda t, a: a * t * t)
    ranking = jp.compare(SOLAR, [jp.GIED, broken, jp.Weibull, jp.Exponential], ["time"])
    table = ranking.to_frame()
    assert table["lifetime"].tolist() == ["Exponential", "Weibull", "GIED", "Broken"]
    assert table["aic"][:3].tolist() == pytest.approx([116.228119, 117.756870, 130.396306])
    assert table["weight"].sum() == pytest.approx(1)
    assert "do not agree" in ranking.errors["Broken", "time"]
