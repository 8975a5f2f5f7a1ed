import math

import jax
import pytest
from scipy import special, stats

import jpalt as jp
from jpalt.model.targets.parsing import as_target, usual_name

PLAIN = jp.Model(jp.Weibull, effect=None)
CAUSES = jp.CompetingRisks({"wear": PLAIN, "shock": PLAIN}, shared=["shape"])
VALUES = {"shape": 1.5, "wear.scale": 2.0, "shock.scale": 5.0}


@pytest.mark.parametrize(
    ("text", "value", "range"),
    [
        ("wear.scale / (wear.scale + shock.scale)", 2 / 7, "probability"),
        ("wear.scale * gamma(1 + 1/shape)", stats.weibull_min(1.5, scale=2).mean(), "positive"),
        ("log(shock.scale) - 2.e0^-shape * pi", math.log(5) - 2**-1.5 * math.pi, "real"),
        ("Phi(shape) * gammainc(shape, 2)", stats.norm.cdf(1.5) * special.gammainc(1.5, 2), "probability"),
    ],
)
def test_a_formula_has_its_value_and_range(text, value, range):
    target = as_target(CAUSES, text)
    with jax.enable_x64(True):
        assert float(target.value(CAUSES, VALUES)) == pytest.approx(value, rel=1e-12)
    assert (target.name, target.range, target) == (text, range, as_target(CAUSES, text))


def test_the_interval_of_a_reciprocal_is_the_reciprocal_of_the_interval():
    fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]))
    assert fit.interval("1 / rate").lower == pytest.approx(1 / fit.interval("rate").upper)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scal / shape", "Unknown parameter 'scal'. Did you mean 'scale'"),
        ("1 + 2", "names no parameter"),
        ("scale * __import__('os')", "Cannot read the target"),
        ("scale /", "it ends where"),
    ],
)
def test_a_wrong_formula_is_refused(text, message):
    with pytest.raises(jp.InputError, match=message):
        as_target(PLAIN, text)


def test_the_usual_name_needs_no_model():
    names = ["B10", "mttf", "median(stress=3)", "quantile(1e-1)", "scale", "B200"]
    expected = ["quantile(0.1)", "mean_life", "quantile(0.5, stress=3)", "quantile(0.1)", "scale", "B200"]
    assert list(map(usual_name, names)) == expected
