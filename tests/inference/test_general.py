"""Laws, steps, inspections and causes, against SciPy, closed forms and published values."""

import json
import math
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import jpalt as jp
from jpalt import core

ARRHENIUS = jp.Model(jp.Weibull, law=jp.Arrhenius(283.15))
POWER = jp.Model(jp.Weibull, law=jp.InversePower(2))
PLAIN = jp.Model(jp.Weibull, None)
EXPONENTIAL = jp.Model(jp.Exponential, None)
RATES = jp.CompetingRisks({"a": EXPONENTIAL, "b": EXPONENTIAL})
FREE = jp.Model(jp.Exponential, law=jp.FreeFactors([1, 2, 3]))


def scipy_maximum(log_likelihood, start):
    """A maximum and its standard errors, by Nelder-Mead and central differences."""
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 20_000, "maxfev": 20_000}
    best = optimize.minimize(lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options=options)
    steps = np.diag(1e-4 * np.abs(best.x))
    second = [
        [
            sum(s * t * log_likelihood(*best.x + s * a + t * b) for s in (1, -1) for t in (1, -1))
            / (4 * a.sum() * b.sum())
            for b in steps
        ]
        for a in steps
    ]
    return best.x, -best.fun, np.sqrt(np.diag(np.linalg.inv(-np.array(second))))


def assert_agrees(fit, log_likelihood, start):
    values, highest, errors = scipy_maximum(log_likelihood, start)
    assert fit.log_likelihood == pytest.approx(highest, abs=1e-8)
    np.testing.assert_allclose(list(fit.params.values()), values, rtol=1e-5)
    np.testing.assert_allclose(list(fit.stderr.values()), errors, rtol=2e-3)


def test_constant_levels_under_arrhenius_law():
    data = jp.load_dataset("device_a")
    kelvin = data.stress.levels[0]

    def log_likelihood(shape, scale, energy):
        life = stats.weibull_min(shape, scale=scale / np.exp(energy * (1 / 283.15 - 1 / kelvin) / 8.617333262e-5))
        return data.failed @ life.logpdf(data.time) + data.censored @ life.logsf(data.time)

    fit = jp.fit(ARRHENIUS, data)
    assert_agrees(fit, log_likelihood, [1.3, 3e5, 0.6])
    shape, scale, energy = fit.params.values()
    hot = scale / math.exp(energy * (1 / 283.15 - 1 / 353.15) / 8.617333262e-5)
    assert fit.interval("B10(stress=353.15)").estimate == pytest.approx(hot * (-math.log(0.9)) ** (1 / shape))
    assert fit.interval(jp.MeanLife(stress=353.15)).estimate == pytest.approx(hot * special.gamma(1 + 1 / shape))
    assert json.loads(fit.to_json())["law"] == "Arrhenius"


def test_six_steps_give_the_published_estimates():
    """ReliaSoft's teaching example prints a shape of 2.67829 and an exponent of 3.99847."""
    fit = jp.fit(POWER, jp.load_dataset("voltage_steps"))
    assert [fit.params["shape"], fit.params["exponent"]] == pytest.approx([2.67829, 3.99847], abs=1e-5)


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(
    effect=st.sampled_from(["time", "hazard"]),
    levels=st.lists(st.floats(1, 5), min_size=3, max_size=3),
    lengths=st.lists(st.floats(0.1, 2), min_size=2, max_size=2),
    time=st.floats(0.05, 5),
)
def test_under_any_history_the_hazard_integrates_to_the_cumulative_hazard(effect, levels, lengths, time):
    model, params = jp.Model(jp.Weibull, effect, jp.InversePower(2)), {"shape": 1.7, "scale": 2.0, "exponent": 1.3}
    changes, factors = np.cumsum(lengths), (np.array(levels) / 2) ** 1.3
    stress = jp.Stress(levels, changes)

    def hazard(t):
        spent = np.diff(np.minimum([0, *changes, np.inf], t))
        age = factors @ spent if effect == "time" else t
        return factors[np.searchsorted(changes, t)] * 1.7 / 2 * (age / 2) ** 0.7

    expected = integrate.quad(hazard, 0, time, points=changes[changes < time], epsabs=1e-13)[0]
    with jax.enable_x64(True):
        assert model.log_hazard(params, time, stress=stress) == pytest.approx(math.log(hazard(time)), abs=1e-12)
        assert model.cumulative_hazard(params, time, stress=stress) == pytest.approx(expected, rel=1e-8)
        assert model.time_at(params, expected, stress=stress) == pytest.approx(time, rel=1e-8)


def test_free_factors_are_ratios_of_failure_rates_and_test_the_law():
    time, failed, censored = np.array([[2, 1, 0.3, 9], [4, 5, 6, 0], [3, 1, 0, 7]])
    data = jp.Data(time[:3], failed[:3], censored[:3], stress=[1, 2, 3])
    rates = failed[:3] / (time * (failed + censored))[:3]
    free = jp.fit(FREE, data)
    np.testing.assert_allclose(list(free.params.values()), [rates[0], *rates[1:] / rates[0]], rtol=1e-9)
    law = jp.fit(jp.Model(jp.Exponential, law=jp.LogLinear(1)), jp.Data(time, failed, censored, stress=[1, 2, 3, 0]))
    tested, without_idle_level = law.law_test(), jp.fit(law.model, data)
    assert tested.statistic == pytest.approx(2 * (free.log_likelihood - without_idle_level.log_likelihood))
    assert tested.p_value == pytest.approx(stats.chi2.sf(tested.statistic, 1))
    pooled = 15 * (math.log(15 / (time * (failed + censored))[:3].sum()) - 1)
    assert free.acceleration_test().p_value == pytest.approx(stats.chi2.sf(2 * (free.log_likelihood - pooled), 2))


def test_exact_left_and_interval_rows_mix_also_across_a_change():
    since, time = np.array([[0, 1, 1.5, 2.5, 3, 0.4], [1, 2.5, 1.5, 3, 3, 0.4]])
    failed, censored = np.array([[3, 7, 1, 4, 0, 1], [0, 1, 0, 0, 5, 0]])

    def log_likelihood(shape, scale, b):
        life, (start, end) = (
            stats.weibull_min(shape, scale=scale),
            (np.minimum(t, 2) + b * np.maximum(t - 2, 0) for t in (since, time)),
        )
        chance = np.where(since < time, life.sf(start) - life.sf(end), life.pdf(end))
        return failed @ np.log(chance) + censored @ life.logsf(end)

    data = jp.Data(time, failed, censored, 2, since=since)
    assert_agrees(jp.fit(jp.Model(jp.Weibull), data), log_likelihood, [1.0, 3.0, 2.0])


def test_a_multiplier_has_no_closed_form_under_inspection():
    fit = jp.fit(EXPONENTIAL, jp.Data([2.0], 3, 7, since=0))
    assert fit.params["rate"] == pytest.approx(-math.log(0.7) / 2, rel=1e-10)


def test_two_causes_give_the_published_shapes():
    """Han and Kundu's test: each cause has the Weibull shape that was published for it."""
    data = jp.load_dataset("solar_causes")
    model = jp.CompetingRisks(dict.fromkeys(sorted(data.causes, reverse=True), jp.Model(jp.Weibull)))
    fit = jp.fit(model, data)
    assert [fit.params[f"{cause}.shape"] for cause in sorted(data.causes)] == pytest.approx(
        [0.76923, 1.53209], rel=1e-4
    )
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("since", [None, [0, 1, 0.5]], ids=["exact", "inspected"])
def test_failures_of_unknown_cause_are_shared_out_as_the_known_ones_are(since):
    columns = {"time": [1, 2, 4], "failed": [3, 1, 2], "censored": [0, 2, 5], "since": since}
    fit, whole = jp.fit(RATES, jp.Data(**columns, cause=["a", "b", None])), jp.fit(EXPONENTIAL, jp.Data(**columns))
    rate = whole.params["rate"]
    assert fit.params == pytest.approx({"a.rate": 0.75 * rate, "b.rate": 0.25 * rate}, rel=1e-9)
    assert fit.log_likelihood == pytest.approx(whole.log_likelihood + math.log(0.75**3 * 0.25))


def test_targets_of_the_whole_unit_and_of_each_cause():
    model = jp.CompetingRisks(dict.fromkeys("ab", jp.Model(jp.Weibull, "hazard")), shared=["acceleration"])
    params = {"acceleration": 3.0, "a.shape": 0.6, "a.scale": 5.0, "b.shape": 2.5, "b.scale": 2.0}
    a, b = stats.weibull_min(0.6, scale=5), stats.weibull_min(2.5, scale=2)

    def surviving(t):
        return math.exp(sum(x.logsf(min(t, 1)) + 3 * (x.logsf(t) - x.logsf(min(t, 1))) for x in (a, b)))

    def failing_of_a(t):
        return (3 if t > 1 else 1) * a.pdf(t) / a.sf(t) * surviving(t)

    def integral(function, end):
        return integrate.quad(function, 0, end, points=[1], epsabs=1e-12)[0]

    with jax.enable_x64(True):
        values = jax.jit(lambda targets: [each.value(model, params) for each in targets])(
            [jp.Incidence([0, 1.5, math.inf], "a", 1), jp.MeanLife(1), jp.Quantile(0.8, 1), jp.Quantile(0.1, cause="b")]
        )
        inspected = core.log_likelihood(model, params, jp.Data([1.5], change_time=1, since=0, cause=["a"]))
    np.testing.assert_allclose(values[0], [0, integral(failing_of_a, 1.5), integral(failing_of_a, 12)], rtol=1e-7)
    assert values[1] == pytest.approx(integral(surviving, 12), rel=1e-8)
    assert [surviving(float(values[2])), values[3]] == pytest.approx([0.2, b.ppf(0.1)], rel=1e-9)
    assert inspected == pytest.approx(math.log(integral(failing_of_a, 1.5)), rel=1e-7)


@pytest.mark.parametrize(
    ("model", "data", "status"),
    [
        (RATES, jp.Data([1, 2, 4], cause=["a", "a", "a"]), "ridge"),
        (RATES, jp.Data([1, 2, 4], cause=["a", "a", None]), "unidentified"),
        (FREE, jp.Data([1, 2, 4], [1, 0, 1], 1, stress=[1, 2, 3]), "ridge"),
        (FREE, jp.Data([1, 2, 4], [0, 1, 1], 1, stress=[1, 2, 3]), "ridge"),
        (FREE, jp.Data([1, 2, 4], 1, 1, stress=[1, 3, 3]), "unidentified"),
        (ARRHENIUS, jp.Data([5, 1, 2], [0, 1, 1], 2, stress=[300, 350, 350]), "ridge"),
        (ARRHENIUS, jp.Data([5, 1, 2, 0.1], [0, 1, 1, 0], 2, stress=[300, 350, 350, 400]), "unidentified"),
    ],
)
def test_a_cause_that_never_occurs_or_failures_at_one_level_are_a_status(model, data, status):
    with pytest.warns(jp.JpaltWarning, match=status):
        assert np.isnan(list(jp.fit(model, data).params.values())).all()


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: jp.Stress([2, 3, 4], [350, 250]), r"changes\[1\] is 250.*rising order"),
        (lambda: jp.Stress([2, 3, 4], [250]), "3 levels and 1 change times"),
        (lambda: jp.Stress([2, math.nan], [1]), "nan"),
        (lambda: jp.Arrhenius(-10), "is -10.*273.15"),
        (lambda: jp.fit(ARRHENIUS, jp.Data([1, 2], stress=[0, 300])), "is 0.*kelvin"),
        (lambda: jp.Data([1, 2], since=[0, 3]), r"since\[1\] is 3"),
        (lambda: jp.fit(RATES, jp.Data([1, 2], cause=["a", "bb"])), "Unknown cause in the data 'bb'.*'b'"),
        (lambda: jp.FreeFactors([2]), r"\[2.0\].*two or more"),
        (lambda: jp.fit(POWER, jp.Data([1, 2], stress=3)), "only the level 3"),
        (lambda: jp.fit(FREE, jp.Data([1, 2], stress=[1, 5])), "is 5.*no factor"),
        (lambda: jp.fit(jp.Model(jp.Weibull), jp.Data([1, 2], stress=[1, 5])), "no law"),
        (lambda: jp.fit(PLAIN, jp.Data([1, 2], stress=[1, 5])), "effect=None"),
        (lambda: jp.fit(POWER, jp.Data([1, 2], change_time=1)), "only a change time"),
        (lambda: jp.Model(jp.Weibull, None, jp.LogLinear(1)), "needs an effect"),
        (lambda: jp.Data([1, 2], change_time=1, stress=[1, 2]), "Both stress and change_time"),
        (lambda: jp.Data([1, 2], stress=[1, 2]).rows, "four columns cannot hold"),
        (lambda: jp.CompetingRisks({"a": PLAIN}), "two or more"),
        (lambda: jp.CompetingRisks({"a": PLAIN, "b": EXPONENTIAL}, ["shape"]), "cannot be shared"),
        (lambda: jp.CompetingRisks({"a": POWER, "b": ARRHENIUS}), "one use level"),
    ],
)
def test_wrong_input_is_named(make, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        make()
