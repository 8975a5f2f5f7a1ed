"""Levels, steps, inspections and causes in the sampler and the bootstrap."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from shared_examples import EXPONENTIAL, PLAIN_EXPONENTIAL

import jpalt as jp
from jpalt import core
from jpalt.model.plan.from_data import evident_plan
from jpalt.simulation.random import words_of
from jpalt.simulation.simulate import draw_observations

POWER_LAW = jp.Model(jp.Exponential, law=jp.InversePower(1))
RISKS = jp.CompetingRisks({"wear": jp.Model(jp.Weibull), "shock": EXPONENTIAL})
RISK_PARAMS = {"wear.shape": 3, "wear.scale": 2, "wear.acceleration": 2, "shock.rate": 0.3, "shock.acceleration": 1.5}
TWO_RATES = jp.CompetingRisks({"a": PLAIN_EXPONENTIAL, "b": PLAIN_EXPONENTIAL})


def test_arms_of_levels_and_steps_have_their_own_exposure():
    steps = jp.Stress([1, 2, 3], changes=[0.2, 0.4])
    plan = jp.Plan.of((jp.Scheme([1, 0, 2]), steps), (jp.Scheme([1, 0, 2]), jp.Stress(4)))
    data = jp.simulate(POWER_LAW, {"rate": 0.5, "exponent": 2}, plan, 20_000, seed=1)
    age = np.c_[np.interp(data.time[:, :3], [0, 0.2, 0.4, 100.4], [0, 0.2, 1.0, 901.0]), 16 * data.time[:, 3:]]
    exposure = (age * (data.failed + data.censored)).reshape(-1, 2, 3).sum(-1)
    assert all(stats.kstest(arm, stats.gamma(3, scale=2).cdf).pvalue > 1e-3 for arm in exposure.T)
    assert abs(np.corrcoef(exposure.T)[0, 1]) < 0.03


@pytest.mark.parametrize("scheme", [jp.Scheme.type1(5, 2), jp.Scheme.timed(5, [0.8, 2], inspected=True)], ids=repr)
def test_each_cause_has_its_incidence_in_each_period(scheme):
    def density(time, cause):
        wear, shock = time + max(time - 1, 0), time + 0.5 * max(time - 1, 0)
        hazard = {"wear": 3 * wear**2 / 8 * (1 + (time > 1)), "shock": 0.3 * (1 + 0.5 * (time > 1))}
        return hazard[cause] * np.exp(-((wear / 2) ** 3) - 0.3 * shock)

    data = jp.simulate(RISKS, RISK_PARAMS, jp.Plan.step_stress(scheme, 1), 100_000, seed=1)
    assert (data.counts.units == 5).all()
    for cause in RISKS.causes:
        for start, end in [(0, 0.8), (0.8, 2)]:
            seen = data.failed.sum(where=(data.cause == cause) & (data.time > start) & (data.time <= end)) / 500_000
            assert seen == pytest.approx(integrate.quad(density, start, end, (cause,))[0], abs=0.003)


def test_samples_left_on_the_device_are_the_same_samples():
    plan, params = jp.Plan.unstressed(jp.Scheme([1, 0, 2], time_limit=0.3)), {"rate": np.float64(2)}
    with jax.transfer_guard("disallow"):
        drawn = draw_observations(PLAIN_EXPONENTIAL, params, plan, (9,), 1, 2**33, on_device=True)
    assert all(isinstance(column, jax.Array) for column in drawn[:3])
    np.testing.assert_allclose(drawn[:3], jp.simulate(PLAIN_EXPONENTIAL, params, plan, 9, 1, start=2**33).rows[:3])


def test_a_key_gives_the_same_words_under_any_prng_setting():
    expected = jax.random.bits(jax.random.key(7), (2,), np.uint32).tolist()
    assert np.array(words_of(jax.random.PRNGKey(7))).tolist() == expected
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert np.array(words_of(jax.random.key(7))).tolist() == expected


def test_the_kernel_is_differentiable_in_a_traced_level():
    plan = jp.Plan.of((jp.Scheme([1, 0, 2]), jp.Stress(4)))

    def times(level):
        stress = jp.Stress.unchecked([level])
        return core.sample(POWER_LAW, {"rate": 0.5, "exponent": 2}, plan, jax.random.key(0), stress=stress).time

    with jax.enable_x64(True):
        time, slope = map(np.asarray, jax.jit(lambda level: jax.jvp(times, (level,), (1.0,)))(3.0))
    np.testing.assert_allclose(slope, -2 * time / 3, rtol=1e-12)


def test_the_bootstrap_replays_a_rule():
    """The test runs past its limit until the first failure, so every resample has an estimate."""
    scheme = jp.Scheme([0, 0, 0], time_limit=1, min_failures=1)
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.Plan.unstressed(scheme).observe([2.0]))
    rates = fit.bootstrap(4000, seed=1).values("rate")
    # The estimate is below r < 1/3 only if the first failure comes after 1 / (3 r).
    assert [np.mean(rates < r) for r in (0.1, 0.3)] == pytest.approx(np.exp(-1 / 6 / np.array([0.1, 0.3])), abs=0.025)
    assert np.isfinite(rates).all()


def test_inspections_are_replayed_and_scored():
    """With one inspection the estimate is a function of a binomial count."""
    data = jp.Data([2.0], failed=60, censored=140, since=0)
    resampled = jp.fit(PLAIN_EXPONENTIAL, data).bootstrap(4000, seed=1)
    assert resampled.plan == jp.Plan.unstressed(jp.Scheme.timed(200, [2], inspected=True))
    failed = -200 * np.expm1(-2 * resampled.values("rate"))
    np.testing.assert_allclose(failed, failed.round(), atol=1e-5)
    assert [failed.mean(), failed.var()] == pytest.approx([60, 42], rel=0.06)
    got, exact = resampled.interval("rate", 0.9, "bca"), stats.beta(60.5, 140.5).ppf([0.05, 0.95])
    assert [got.lower, got.upper] == pytest.approx(-np.log1p(-exact) / 2, rel=0.03)


def test_causes_are_hidden_as_often_as_in_the_data():
    data = jp.Data(np.arange(1, 21), cause=["b"] * 5 + [None] * 5 + ["a"] * 10)
    resampled = jp.fit(TWO_RATES, data).bootstrap(4000, seed=1)
    share = resampled.values("a.rate") / (resampled.values("a.rate") + resampled.values("b.rate"))
    known = np.arange(1, 21)
    assert np.nanmean(share) == pytest.approx(2 / 3, abs=0.01)
    assert np.nanvar(share) == pytest.approx(2 / 9 * np.sum(stats.binom.pmf(known, 20, 0.75) / known), rel=0.08)
    assert "hidden at random" in resampled.describe()[0]


def inspections(units, times, removals=None):
    return jp.Scheme.timed(units, times, removals, inspected=True)


@pytest.mark.parametrize(
    ("data", "plan"),
    [
        (
            jp.Data([5, 1, 2, 5], [0, 1, 1, 0], [9, 0, 0, 2], stress=[2, 3, 3, 3]),
            jp.Plan.of((jp.Scheme.type1(9, 5), jp.Stress(2)), (jp.Scheme.type1(4, 5), jp.Stress(3))),
        ),
        (
            jp.Data([1, 3], 1, [2, 1], stress=jp.Stress([2, 3], [2])),
            jp.Plan.of((jp.Scheme([2, 1]), jp.Stress([2, 3], [2]))),
        ),
        (jp.Data([1, 2, 3], stress=[2.1, 2.4, 2.9]), None),
        (jp.Data([1, 3], [2, 4], [1, 5], since=[0, 2]), jp.Plan.unstressed(inspections(12, [1, 2, 3], [1, 0]))),
        (
            jp.Data([2, 1, 2], [0, 2, 1], [9, 0, 4], since=[2, 0, 1], stress=[2, 3, 3]),
            jp.Plan.of((inspections(9, [1, 2]), jp.Stress(2)), (inspections(7, [1, 2]), jp.Stress(3))),
        ),
        (jp.Data([1, 3], [2, 4], [1, 5], since=0), None),
        (jp.Data([1, 3], [2, 4], [1, 5], since=[0, 3]), None),
    ],
)
def test_levels_and_inspections_are_inferred_only_where_evident(data, plan):
    assert evident_plan(data) == plan


def test_resampled_units_stay_at_their_level():
    """The two units at the higher level are alike, so every resample has the same rate there."""
    data = jp.Data([1, 2, 3, 4, 5, 0.5], [1, 0, 1, 1, 1, 2], [0, 1, 0, 0, 0, 0], stress=[1, 1, 1, 1, 1, 2])
    resampled = jp.fit(POWER_LAW, data).bootstrap(200)
    rate = resampled.values("rate")
    assert (resampled.source, np.nanstd(rate) > 0.05) == ("units", True)
    np.testing.assert_allclose((rate * 2 ** resampled.values("exponent"))[~np.isnan(rate)], 2, rtol=1e-6)


def test_a_batch_can_be_resampled_piece_by_piece_but_not_without_end():
    data = jp.simulate(PLAIN_EXPONENTIAL, {"rate": 2.0}, jp.Plan.unstressed(jp.Scheme.complete(3)), 5)
    whole, last = (jp.fit(PLAIN_EXPONENTIAL, each) for each in (data, data[3:]))
    np.testing.assert_allclose(last.bootstrap(50, 1, start=3).values("rate"), whole.bootstrap(50, 1).values("rate")[3:])
    with pytest.raises(jp.InputError, match="at most 100,000,000"):
        whole.bootstrap(10**10)
