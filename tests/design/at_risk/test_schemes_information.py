"""Every scheme's figures against a Markov chain in real time, closed forms, and simulated tests."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.linalg import expm

import jpalt as jp

EXPONENTIAL, WEIBULL = jp.Model(jp.Exponential), jp.Model(jp.Weibull)
RATES, GUESS = {"rate": 0.5, "acceleration": 3.0}, {"shape": 1.5, "scale": 2.0, "acceleration": 2.0}
REMOVALS = [2, 0, 1, 3, 0, 0, 2, 4]
pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")


def by_chain(scheme, change):
    """Failures by phase, the chance of none in each, and the duration, from the rule as the manual states it."""
    states = list(itertools.product(range(scheme.groups + 1), repeat=2))
    states = {state: i for i, state in enumerate(s for s in states if sum(s) <= scheme.groups)}
    timed = getattr(scheme, "times", ())
    cuts = {0, change, scheme.time_limit, scheme.min_time, scheme.removals_until, *timed, 400}
    cuts, m, size = sorted(cut for cut in cuts if cut <= 400), scheme.failures, len(states)
    laws = np.zeros((3, size))  # the whole law, and those of tests with no failure before or after the change
    laws[:, states[0, scheme.groups]] = 1
    failures, duration = [0.0, 0.0], 0.0
    for start, end in itertools.pairwise(cuts):
        late, flow = int(start >= change), np.zeros((size, size))
        for (seen, left), i in states.items():
            runs = seen < scheme.min_failures or (start < scheme.time_limit and (seen < m or start < scheme.min_time))
            if not (runs and left):
                continue
            removed = {0: 1.0}
            if not timed and seen + 1 < m and start < scheme.removals_until:
                spare = max(left - (m - seen), 0)
                removed = {min(scheme.removals[seen], left - 1): 1.0}
                if hasattr(scheme, "chance"):
                    removed = dict(enumerate(stats.binom.pmf(range(spare + 1), spare, scheme.chance)))
            for count, chance in removed.items():
                flow[i, states[seen + 1, left - 1 - count]] = chance * left * scheme.group_size * 0.5 * 3.0**late
        rates = flow.sum(1)
        # Two more columns add up the failures and the time on test.
        generator = np.block([[flow - np.diag(rates), np.stack([rates, rates > 0], 1)], [np.zeros((2, size + 2))]])
        moved, quiet = laws @ expm(generator * (end - start))[:size], laws[1 + late] * np.exp(-rates * (end - start))
        failures[late], duration, laws = failures[late] + moved[0, -2], duration + moved[0, -1], moved[:, :size]
        laws[1 + late] = quiet
        if end in timed:
            place, after = timed.index(end), np.zeros((size, size))
            for (seen, left), i in states.items():
                removed = min(left, scheme.removals[place] + math.floor(scheme.shares[place] * left))
                after[i, states[seen, left - removed]] = 1
            laws = laws @ after
    return failures, laws[1:].sum(1), duration


TIMES = st.sampled_from([0.2, 0.5, 0.9, 1.6])


@st.composite
def schemes(draw):
    kind, size = draw(st.sampled_from(["fixed", "fixed", "binomial", "timed"])), draw(st.integers(1, 2))
    if kind == "timed":
        times = sorted(draw(st.sets(TIMES, min_size=3, max_size=3)))
        how = draw(st.sampled_from([{}, {"removals": [3, 2]}, {"removals": [0, 7]}, {"shares": [0.25, 0.5]}]))
        return jp.Scheme.timed(draw(st.integers(7, 9)), times, group_size=size, **how)
    removals = draw(st.lists(st.integers(0, 2), min_size=1, max_size=4))
    least, limit = sorted([draw(TIMES | st.just(0.0)), draw(TIMES | st.just(math.inf))])
    rule = {"min_time": least, "time_limit": limit, "min_failures": draw(st.integers(0, len(removals)))}
    rule["removals_until"] = draw(TIMES | st.sampled_from([0.0, math.inf]))
    if kind == "fixed":
        return jp.Scheme(removals, size, **rule)
    chance = draw(st.sampled_from([0, 0.3, 1]))
    return jp.Scheme.binomial(sum(removals) + len(removals), len(removals), chance, size, **rule)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(schemes(), st.sampled_from([0.1, 0.5, 0.7, 1.2]))
def test_any_scheme_agrees_with_the_matrix_exponential(scheme, change):
    found = jp.assess_plan(EXPONENTIAL, RATES, jp.Plan.step_stress(scheme, change))
    (before, after), chances, duration = by_chain(scheme, change)
    np.testing.assert_allclose(found.expected_failures, [before, after], rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(found.chance_of_no_failure, chances, rtol=1e-7, atol=1e-12)
    assert found.expected_duration == pytest.approx(duration, rel=1e-6)
    expected = [[(before + after) / 0.25, after / 1.5], [after / 1.5, after / 9]]
    np.testing.assert_allclose(found.information, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "scheme",
    [
        jp.Scheme("3*150", removals_until=0.1),
        jp.Scheme("5000, 0*40, 9", removals_until=1e-4, min_time=1e-6),
        jp.Scheme.binomial(120, 60, 0.05),
        jp.Scheme.type2(200_000, 50_000),
    ],
    ids=["adaptive", "steep", "binomial", "type II"],
)
def test_large_schemes_count_every_planned_failure(scheme):
    plan = jp.Plan.step_stress(scheme, np.geomspace(1e-4, 2, 8))
    np.testing.assert_allclose(jp.expected_information(EXPONENTIAL, RATES, plan)[:, 0, 0], 4 * scheme.failures, 1e-7)


SIMULATED = {
    "all rules": jp.Scheme(REMOVALS, min_failures=5, min_time=1.1, time_limit=1.3, removals_until=0.8),
    "binomial": jp.Scheme.binomial(20, 10, 0.3, group_size=2),
    "timed": jp.Scheme.timed(20, [0.6, 1.2, 1.8], [3, 4, 0]),
    "inspected groups": jp.Scheme.timed(8, [0.5, 1.2, 1.9], shares=[0.25, 0.5], inspected=True, group_size=3),
}


@pytest.mark.parametrize("name", SIMULATED)
def test_agrees_with_simulated_scores(name):
    plan, count = jp.Plan.step_stress(SIMULATED[name], 1.0), 20_000
    data, expected = jp.simulate(WEIBULL, GUESS, plan, count, seed=3), jp.assess_plan(WEIBULL, GUESS, plan)
    time, failed, censored = np.broadcast_arrays(data.time, data.failed, data.censored)

    def log_likelihood(shape, scale, factor):
        def reached(t):
            return ((np.minimum(t, 1) + factor * np.maximum(t - 1, 0)) / scale) ** shape

        with np.errstate(all="ignore"):
            if data.since is None:
                hazard = shape / scale * reached(time) ** (1 - 1 / shape) * np.where(time > 1, factor, 1)
                each = np.log(hazard) - reached(time)
            else:
                each = np.log(np.exp(-reached(data.since)) - np.exp(-reached(time)))
        return np.sum(failed * np.where(failed > 0, each, 0) - censored * reached(time), 1)

    values = np.array(list(GUESS.values()))
    score = np.stack([log_likelihood(*values + h) - log_likelihood(*values - h) for h in 1e-5 * np.eye(3)], 1) / 2e-5
    for sample, mean in [
        (score[:, None] * score[..., None], expected.information),
        (failed.sum(1), sum(expected.expected_failures)),
        (np.where(failed + censored > 0, time, 0).max(1), expected.expected_duration),
    ]:
        assert np.all(np.abs(sample.mean(0) - mean) <= 4.5 * sample.std(0) / math.sqrt(count) + 1e-6)


def test_inspections_against_the_multinomial_information():
    times, change = np.array([0.5, 1.2, 1.9]), 1.0

    def chances(shape, scale, factor):
        ages = np.where(times > change, change + factor * (times - change), times)
        return -np.diff(stats.weibull_min.sf(ages, shape, scale=scale), prepend=1, append=0)

    values = np.array(list(GUESS.values()))
    slopes = np.array([(chances(*values + h) - chances(*values - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    found = jp.assess_plan(WEIBULL, GUESS, jp.Plan.step_stress(jp.Scheme.timed(5000, times, inspected=True), change))
    np.testing.assert_allclose(found.information, 5000 * slopes / chances(*values) @ slopes.T, rtol=1e-7)
    assert found.expected_failures.use == pytest.approx(5000 * stats.weibull_min.cdf(1, 1.5, scale=2))
    once = jp.assess_plan(WEIBULL, GUESS, jp.Plan.step_stress(jp.Scheme.timed(50, [2], inspected=True), change))
    assert not any(once.identified.values()) and "inspect more often" in repr(once)


def test_beyond_a_thousand_groups_the_error_is_stated_and_holds():
    plan = jp.Plan.step_stress(jp.Scheme.timed(3000, [1, 2], shares=[0.3]), 1.0)
    found, survivors = jp.assess_plan(EXPONENTIAL, RATES, plan), np.arange(3001)
    left = stats.binom.pmf(survivors, 3000, math.exp(-0.5)) @ (survivors - 3 * survivors // 10)
    assert found.expected_failures.accelerated / -math.expm1(-1.5) == pytest.approx(left, abs=0.5)
    assert "up to half a group" in repr(found)


def test_a_heavy_tail_after_the_time_limit():
    """The test waits for its first failure, which has a mean only if units * shape * power > 1."""
    model, params = jp.Model(jp.BurrXII, None), {"shape": np.array([0.1, 0.2]), "power": 1.5}
    plan = jp.Plan.unstressed(jp.Scheme([0] * 4, time_limit=1e-9, min_failures=1))
    expected = integrate.quad(lambda x: math.exp(x - 0.8 * np.logaddexp(0, 1.5 * x)), -40, 300, points=[0, 20])[0]
    np.testing.assert_allclose(jp.assess_plan(model, params, plan).expected_duration, [np.inf, expected], rtol=1e-6)


@pytest.mark.parametrize("name", ["all rules", "timed"])
def test_traceable_information_follows_the_set_times(name):
    plan = jp.Plan.step_stress(SIMULATED[name], 1.0)

    def entry(function, rate):
        return function(EXPONENTIAL, {"rate": rate, "acceleration": 3.0}, plan)[..., 1, 1]

    with jax.enable_x64(True):
        value, slope = map(float, jax.value_and_grad(lambda rate: entry(jp.core.expected_information, rate))(0.5))
    below, at, above = entry(jp.expected_information, 0.5 + np.array([-1e-4, 0, 1e-4]))
    np.testing.assert_allclose([value, slope], [at, (above - below) / 2e-4], rtol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "limit"),
    [
        (jp.Scheme.type2(10**12, 5), "10,000,000,000"),
        (jp.Scheme.type2(300_000, 100_001), "100,000"),
        (jp.Scheme([0, 10**6], min_time=1), "100,000"),
        (jp.Scheme.binomial(400, 200, 0.1), "20,000"),
        (jp.Scheme("1*501", removals_until=1), "500"),
    ],
    ids=["units", "failures", "least time", "binomial", "adaptive"],
)
def test_a_scheme_past_a_limit_is_refused(scheme, limit):
    for search in (jp.optimal_change_time, jp.optimal_allocation):
        with pytest.raises(jp.InputError, match=f"planning takes at most {limit}\\."):
            search(EXPONENTIAL, RATES, scheme)
