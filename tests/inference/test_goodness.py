import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from shared_examples import EXPONENTIAL, PLAIN_EXPONENTIAL, SOLAR

import jpalt as jp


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


def test_p_values_are_uniform_under_stress_and_censoring():
    plan = jp.Plan.step_stress(jp.Scheme([1, 0] * 12, time_limit=1.0), 0.5)
    data = jp.simulate(EXPONENTIAL, {"rate": 0.8, "acceleration": 3}, plan, 400, seed=1)
    assert stats.kstest(jp.fit(EXPONENTIAL, data).goodness_of_fit(199).p_value, "uniform").pvalue > 0.01


def test_a_ranking_survives_a_model_that_fails():
    broken = jp.Lifetime("Broken", lambda t, a: jnp.log(a), lambda t, a: a * t * t)
    ranking = jp.compare(SOLAR, [jp.GIED, broken, jp.Weibull, jp.Exponential], ["time"])
    table = ranking.to_frame()
    assert table["lifetime"].tolist() == ["Exponential", "Weibull", "GIED", "Broken"]
    assert table["aic"][:3].tolist() == pytest.approx([116.228119, 117.756870, 130.396306])
    assert table["weight"].sum() == pytest.approx(1)
    assert "do not agree" in ranking.errors["Broken", "time"]
