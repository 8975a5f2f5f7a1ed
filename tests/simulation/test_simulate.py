import math

import numpy as np
import pytest
from scipy import stats
from shared_examples import EXPONENTIAL, GIED, HARD_PARAMS, HARD_PLAN, WEIBULL

import jpalt as jp

SCHEMES = {
    "complete": jp.Scheme.complete(6),
    "type I": jp.Scheme.type1(6, 1.2),
    "type II": jp.Scheme.type2(9, 4),
    "progressive": jp.Scheme([3, 0, 2, 1]),
    "first failure": jp.Scheme.first_failure(5, 3),
    "progressive first failure": jp.Scheme([2, 0, 1], group_size=3),
    "hybrid": jp.Scheme([3, 0, 2, 1], group_size=2, time_limit=0.7),
}


def run_by_hand(scheme, lives, rng):
    """The last time on test and the number of failures, from taking units off one by one."""
    groups = list(rng.permutation(lives.reshape(-1, scheme.group_size).min(1)))
    for seen, removed in enumerate(scheme.removals):
        time = groups.pop(int(np.argmin(groups)))
        if time > scheme.time_limit:
            return scheme.time_limit, seen
        groups = groups[removed:]
    return time, scheme.failures


@pytest.mark.parametrize("name", SCHEMES)
def test_each_scheme_has_the_law_of_a_test_run_unit_by_unit(name):
    scheme, rng = SCHEMES[name], np.random.default_rng(1)
    lives = 2.0 * rng.weibull(1.5, (3000, scheme.units))
    lives = np.where(lives > 0.5, 0.5 + (lives - 0.5) / 2, lives)
    duration, failures = np.transpose([run_by_hand(scheme, each, rng) for each in lives])
    params = {"shape": 1.5, "scale": 2.0, "acceleration": 2.0}
    data = jp.simulate(WEIBULL, params, jp.Plan.step_stress(scheme, 0.5), 20_000, seed=2)
    assert (data.counts.units == scheme.units).all()
    assert stats.ks_2samp(data.time.max(1), duration).pvalue > 1e-3
    assert data.counts.failed.mean() == pytest.approx(failures.mean(), abs=0.1)


def test_arms_are_independent_and_have_their_own_rates():
    plan = jp.Plan.constant_stress(jp.Scheme([1, 2]), jp.Scheme([0, 0, 4]))
    data = jp.simulate(EXPONENTIAL, {"rate": 0.5, "acceleration": 4.0}, plan, 20_000, seed=3)
    exposure = data.time * (data.failed + data.censored)
    use, stressed = exposure[:, :2].sum(1), exposure[:, 2:].sum(1)
    assert stats.kstest(use, stats.gamma(2, scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(stressed, stats.gamma(3, scale=0.5).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(use, stressed)[0, 1]) < 0.03


def test_a_replicate_depends_only_on_the_seed_and_its_number(monkeypatch):
    def draw(count, seed=5, **more):
        return jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, count, seed, **more).time

    many = draw(30_000)
    monkeypatch.setenv("JPALT_THREADS", "1")
    assert np.array_equal(many, draw(30_000))
    assert np.array_equal(many[:7], draw(7))
    assert np.array_equal(many[0], draw(None))
    assert np.array_equal(many[12_345:21_000], draw(8655, start=12_345))
    assert len(np.unique([many[:7], draw(7, 6), draw(7, (5, 0)), draw(7, 5 + 2**32), draw(7, start=2**32)])) == 350


def test_parameters_and_change_times_may_differ_by_replicate():
    plan = jp.Plan.step_stress(HARD_PLAN.arms[0].scheme, [[0.7], [1.4]])
    data = jp.simulate(GIED, HARD_PARAMS | {"scale": [[2.0], [4.0]]}, plan, 3, seed=1)
    plain = jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, 6, seed=1).time
    np.testing.assert_allclose(data.time, [plain[:3], 2 * plain[3:]], rtol=1e-14)
    assert data[1, 0].plan == jp.Plan.step_stress(HARD_PLAN.arms[0].scheme, 1.4)


def test_units_that_never_fail_are_kept_and_named():
    model, params = jp.Model(jp.Gompertz, None), {"shape": -1.0, "rate": 2.0}
    data = jp.simulate(model, params, jp.Plan.unstressed(jp.Scheme.complete(5)), 400, seed=1)
    assert (data.counts.units == 5).all()
    assert data.counts.censored.mean() / 5 == pytest.approx(math.exp(-2), abs=0.025)
    assert np.array_equal(jp.fit(model, data).status == "never_ended", data.counts.censored > 0)


def test_a_time_that_underflows_spoils_only_its_own_sample():
    params = {"shape": [1.0, 1e-3], "scale": 1.0, "acceleration": 1.0}
    data = jp.simulate(WEIBULL, params, jp.Plan.step_stress(jp.Scheme.type2(60, 30), 0.5), seed=1)
    assert jp.fit(WEIBULL, data).status.tolist() == ["converged", "underflow"]


def test_new_values_removals_and_batch_sizes_do_not_recompile(compilations):
    def run(acceleration, change_time, removals, count):
        plan = jp.Plan.step_stress(jp.Scheme(removals), change_time)
        fit = jp.fit(GIED, jp.simulate(GIED, HARD_PARAMS | {"acceleration": acceleration}, plan, count))
        return fit.interval(jp.Reliability(change_time))

    run(2.0, 1.5, [1] * 30, 500)
    compilations.clear()
    run(3.0, 2.0, [0, 3] * 14, 9000)
    assert not compilations
