"""Tests of a common shape and of a law, against the closed forms of normal theory; and one-sided bounds."""

import math

import numpy as np
import pytest
from scipy import stats

import jpalt as jp

RANDOM = np.random.default_rng(4)
LEVELS = np.repeat([2.0, 3.0, 5.0], 8)
LOGS = RANDOM.normal(4 - 2 * np.log(LEVELS), np.repeat([0.3, 0.5, 1.5], 8))
MODEL = jp.Model(jp.LogNormal, law=jp.InversePower(1))


def test_the_test_of_a_common_sigma_is_bartletts_without_its_correction():
    # A level with one failure has no shape of its own, and is left out.
    fit = jp.fit(MODEL, jp.Data(np.exp([*LOGS, 0.3]), stress=[*LEVELS, 7]))
    variances = LOGS.reshape(3, 8).var(1)
    statistic = 24 * math.log(variances.mean()) - 8 * np.log(variances).sum()
    test = fit.shape_test()
    assert (test.statistic, test.p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 2)), rel=1e-6)
    assert test.degrees_of_freedom == 2


def test_a_law_of_two_stresses_is_tested_against_a_factor_for_each_combination():
    volts, makers = np.repeat([2.0, 2, 4, 4], 6), np.repeat(["A", "B"] * 2, 6)
    model = jp.Model(jp.LogNormal, law={"V": jp.InversePower(1), "maker": jp.FreeFactors(["A", "B"])})
    test = jp.fit(model, jp.Data(np.exp(LOGS), stress={"V": volts, "maker": makers})).law_test()
    additive = np.linalg.lstsq(np.stack([volts**0, np.log(volts), makers == "B"], -1), LOGS)[1].item()
    assert test.statistic == pytest.approx(24 * math.log(additive / (6 * LOGS.reshape(4, 6).var(1).sum())), rel=1e-6)
    assert test.degrees_of_freedom == 1


def test_what_has_no_levels_or_no_shape_is_refused():
    known = {"mu": 1.0, "sigma": 1.0, "exponent": 1.0}
    with pytest.raises(jp.InputError, match="a lifetime whose shape was fitted"):
        jp.fit(MODEL, jp.Data(np.exp(LOGS), stress=LEVELS), fixed=known).shape_test()
    with pytest.raises(jp.InputError, match="failed at 1 levels"):
        jp.fit(MODEL, jp.Data(np.exp(LOGS), stress=[*[2] * 23, 3])).shape_test()


@pytest.mark.parametrize("method", ["wald", "log", "profile", "percentile"])
def test_a_one_sided_bound_is_one_end_of_a_wider_tailed_interval(method):
    fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6, 3]))
    source = fit.bootstrap(400) if method == "percentile" else fit
    both = source.interval(jp.Reliability(1), 0.8, method)
    lower, upper = (source.interval(jp.Reliability(1), 0.9, method, side=side) for side in ("lower", "upper"))
    assert [lower.lower, lower.upper, upper.lower, upper.upper] == pytest.approx([both.lower, 1, 0, both.upper])
    assert "90% lower bound" in str(lower)
    if method == "log":
        assert lower.lower == pytest.approx(math.exp(-math.exp(stats.norm.ppf(0.9) / 2) / 3))
    with pytest.raises(jp.InputError, match=r"above 0\.5"):
        source.interval("rate", 0.1, method, side="lower")
