import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jpalt as jp
from jpalt.model.targets.parsing import as_target

POWER = jp.Model(jp.Weibull, law=jp.InversePower(2))
RISKS = jp.CompetingRisks({"Wear": POWER, "a, b": POWER})


def value_of(target, lifetime, *values):
    model = jp.Model(lifetime, None)
    with jax.enable_x64(True):
        return np.asarray(target.value(model, dict(zip(model.parameters, map(np.array, values), strict=True))))


@pytest.mark.parametrize(
    ("lifetime", "values", "means"),
    [
        (jp.Weibull, ([0.05, 1.0, 40.0], 700.0), 700 * special.gamma(1 + 1 / np.array([0.05, 1, 40]))),
        (jp.LogNormal, (1.0, [0.1, 3.0, 8.0]), np.exp(1 + np.array([0.1, 3, 8]) ** 2 / 2)),
        (jp.LogLogistic, ([0.5, 1.0, 1.001, 3.0], 2.0), [math.inf, math.inf, *(2 / np.sinc(1 / np.array([1.001, 3])))]),
        (jp.GIED, ([0.4, 1.0, 2.0], 1.0), [math.inf, math.inf, 2 * math.log(2)]),
        (jp.Gompertz, ([-1e-4, 0.0, 1.0], 1.0), [math.inf, 1.0, stats.gompertz.mean(1)]),
    ],
)
def test_the_mean_life_is_its_closed_form_and_infinite_where_that_is(lifetime, values, means):
    np.testing.assert_allclose(value_of(jp.MeanLife(), lifetime, *values), means, rtol=1e-7)


def test_reliability_at_the_ends_of_time():
    ends = jp.Reliability([[0], [math.inf]])
    assert value_of(ends, jp.BurrXII, [1e-3], 1.0).tolist() == [[1], [0]]
    np.testing.assert_allclose(value_of(ends, jp.Gompertz, [-2.0, 0.0, 2.0], 1.0), [[1, 1, 1], [math.exp(-0.5), 0, 0]])


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("B10", jp.Quantile(0.1)),
        ("b0.1(stress=3)", jp.Quantile(0.001, stress=3)),
        (" MTTF ", jp.MeanLife()),
        ("median", jp.Quantile(0.5)),
        ("Reliability( inf, cause=Wear)", jp.Reliability(math.inf, cause="Wear")),
        ("hazard(1e3, stress=[2, 3], changes=[5])", jp.Hazard(1000, stress=jp.Stress([2, 3], [5]))),
        ("incidence(2, 'a, b')", jp.Incidence(2, "a, b")),
    ],
)
def test_a_target_reads_from_text_and_from_its_own_name(text, target):
    assert as_target(RISKS, text) == target == as_target(RISKS, target.name)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("B100", "between 0 and 100"),
        ("quantile", "not one target"),
        ("quantile([0.1, 0.2])", "not one target"),
        ("quantile(0.1, stres=3)", "not one target"),
        ("quantile(__import__('os').getpid())", "Unknown target"),
        ("mttf(cause=wear)", "Did you mean 'Wear'"),
        ("B10(change_time=2)", "needs levels of stress"),
        ("B10(stress=-1)", "is -1"),
    ],
)
def test_a_wrong_target_is_named(text, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        as_target(RISKS, text)


@pytest.mark.parametrize("make", [list, np.array, pd.Series, lambda flags: pd.Series(flags, dtype="boolean")])
def test_a_boolean_column_alone_is_an_event_flag(make):
    for data in (
        jp.Data([1, 2, 6], make([True, True, False])),
        jp.Data([1, 2, 6], censored=make([False, False, True])),
    ):
        assert (data.failed.tolist(), data.censored.tolist()) == ([1, 1, 0], [0, 0, 1])


@pytest.mark.parametrize(
    ("columns", "concern"),
    [
        ({"time": [1, 2], "failed": [1, 0]}, "hold no unit"),
        ({"time": pd.Series([1, 2]), "failed": pd.Series([1, 2], [1, 0])}, "different pandas indexes"),
        ({"time": pd.DataFrame({"hours": [1, 2]})}, "batch of 2 samples"),
    ],
)
def test_likely_slips_in_data_are_warned_of(columns, concern):
    with pytest.warns(jp.JpaltWarning, match=concern):
        jp.Data(**columns)
