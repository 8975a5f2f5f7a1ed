"""Stopping rules, random removals and set times: the sampler, `observe` and their checks."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from shared_examples import PLAIN_EXPONENTIAL, WEIBULL
from unit_by_unit import figures, run_by_hand, schemes

import jpalt as jp
from jpalt import core
from jpalt.backend import batched
from jpalt.model.plan.from_data import run_to
from jpalt.model.scheme.keywords import in_words, scheme_of
from jpalt.model.scheme.removal_patterns import format_removals, parse_removals
from jpalt.simulation.binomial import binomial
from jpalt.simulation.random import Stream

SEEDED = settings(derandomize=True, deadline=None, database=None)
PARAMS = {"shape": 1.5, "scale": 2.0, "acceleration": 2.0}
KINDS = [
    jp.Scheme([2, 0, 1, 3], 2, time_limit=0.9, min_failures=2, min_time=0.7, removals_until=0.5),
    jp.Scheme.binomial(10, 4, 0.3),
    jp.Scheme.timed(10, [0.5, 1, 1.5], [2, 2, 0], group_size=2),
    jp.Scheme.timed(10, [0.5, 1, 1.5], shares=[0.25, 0.25, 1], inspected=True, group_size=3),
]


def lives_of(shape, rng):
    lives = 2.0 * rng.weibull(1.5, shape)
    return np.where(lives > 0.8, 0.8 + (lives - 0.8) / 2, lives)


def by_time(time, failed, censored):
    live = failed + censored > 0
    times, place = np.unique(time[live], return_inverse=True)
    return [times.tolist(), *(np.bincount(place, each[live]).tolist() for each in (failed, censored))]


@settings(SEEDED, max_examples=30)
@given(schemes())
@example(KINDS[0])
@example(KINDS[2])
@example(KINDS[3])
def test_any_rule_conserves_units_and_agrees_with_a_test_run_unit_by_unit(scheme):
    rng = np.random.default_rng(1)
    lives = lives_of((1500, scheme.units), rng)
    expected = np.array([figures(*np.transpose(run_by_hand(scheme, each, rng))) for each in lives])
    data = jp.simulate(WEIBULL, PARAMS, jp.Plan.step_stress(scheme, 0.8), 10_000, seed=2)
    assert (data.counts.units == scheme.units).all()
    assert (data.censored >= 0).all()
    assert (np.diff(data.time) >= 0).all()
    got = figures(data.time, data.failed, data.censored)
    spread = np.maximum(got.std(0), expected.std(0))
    assert (abs(got.mean(0) - expected.mean(0)) <= 4.5 * spread * math.sqrt(1 / 1500 + 1 / 10_000) + 1e-9).all()
    assert stats.ks_2samp(got[:, 2].round(9), expected[:, 2].round(9), method="asymp").pvalue > 1e-4


@settings(SEEDED, max_examples=300)
@given(schemes(), st.integers(0, 1000))
def test_observe_rebuilds_a_test_run_unit_by_unit(scheme, seed):
    rng, rule, size = np.random.default_rng(seed), scheme.options(), scheme.group_size
    time, failed, censored = np.transpose(run_by_hand(scheme, lives_of(scheme.units, rng), rng))
    seen, more = time[failed > 0], {}
    if "removal_chance" in rule:
        more["removals"] = ((censored[failed > 0] + 1) // size - 1)[: scheme.failures - 1]
    if rule.get("inspected"):
        seen = [failed[time == each].sum() for each in scheme.times]
        more = {"failed_groups": [(failed[time == each] > 0).sum() for each in scheme.times]} if size > 1 else {}
    plan = jp.Plan.unstressed(scheme)
    data = plan.observe(seen, **more)
    assert by_time(data.time, data.failed, data.censored) == by_time(time, failed, censored)
    if "failed_groups" not in more:
        assert run_to(jp.Data(data.time, data.failed, data.censored, since=data.since), scheme).plan == plan
    assert scheme_of(**rule) == scheme == pickle.loads(pickle.dumps(scheme))


def test_a_batch_is_observed_as_its_samples_are():
    times = np.array([[0.1, 0.2], [0.3, 0.6], [0.6, 1.0]])
    for scheme in (KINDS[0], KINDS[2]):
        plan = jp.Plan.unstressed(scheme)
        for whole, sample in zip(plan.observe(times), times, strict=True):
            np.testing.assert_array_equal(whole.rows, plan.observe(sample).rows)


def test_observe_takes_causes_and_several_arms():
    plan = jp.Plan.of((jp.Scheme.timed(5, [2, 4], [1]), jp.Stress(2)), (jp.Scheme.binomial(5, 2, 0.5), jp.Stress(3)))
    data = plan.observe([3, 1], [1, 2], cause=[["wear", "shock"], [None, "wear"]], removals=[None, [1, 2]])
    assert data.time.tolist() == [1, 2, 3, 4, 1, 2]
    assert data.cause.tolist() == ["shock", None, "wear", None, None, "wear"]
    assert data.censored.tolist() == [0, 1, 0, 2, 1, 2]
    data = jp.Plan.unstressed(jp.Scheme.timed(9, [2, 4], [1], True)).observe({"wear": [1, 2], None: [0, 1]})
    assert (data.counts_by_cause(), data.censored.tolist()) == ({"wear": 3, None: 1}, [0, 1, 0, 4])


def binomial_draw(stream, trials, chance):
    return binomial(stream, jnp.uint32(3), trials, chance)


@pytest.mark.parametrize(
    ("trials", "chance"), [(7, 0.3), (119, 0.5), (120, 0.5), (3000, 0.96), (10**9, 3e-9), (10**9, 0.4)]
)
def test_binomial_draws_have_scipys_law(trials, chance):
    stream = Stream((np.full(1, 5, np.uint32), np.full(1, 7, np.uint32)), np.arange(200_000))
    drawn, law = (
        batched(binomial_draw)(stream, np.full(1, float(trials)), np.full(1, chance)),
        stats.binom(trials, chance),
    )
    edges = np.unique(law.ppf(np.linspace(0.0005, 0.999, 60)))
    edges = edges[edges < trials]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(drawn)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, drawn)), expected).pvalue > 1e-3


def test_a_share_is_rounded_down_in_decimal():
    data = jp.Plan.unstressed(jp.Scheme.timed(100, [1, 2], shares=[0.29, 1], inspected=True)).observe([0, 0])
    assert data.censored.tolist() == [29, 71]


def test_rules_that_never_act_leave_the_stream_as_it_is():
    def draw(scheme):
        return jp.simulate(WEIBULL, PARAMS, jp.Plan.step_stress(scheme, 0.8), 10_000, seed=2).rows

    plain = draw(jp.Scheme([0, 0, 0, 6], time_limit=0.9))
    np.testing.assert_allclose(draw(jp.Scheme([3, 1, 2, 0], time_limit=0.9, removals_until=0)), plain, rtol=1e-13)
    np.testing.assert_allclose(draw(jp.Scheme.binomial(10, 4, 0, time_limit=0.9)), plain, rtol=1e-13)


def test_new_removals_limits_and_chances_compile_nothing(compilations):
    others = [
        jp.Scheme([1, 1, 1, 3], time_limit=2, min_time=0.1, removals_until=1),
        jp.Scheme.binomial(30, 4, 0.6, time_limit=1),
        jp.Scheme.timed(10, [0.2, 1, 3], shares=[0.5, 0.1, 1]),
        jp.Scheme.timed(400, [0.2, 1, 3], [5, 9], inspected=True),
    ]
    for scheme in KINDS:
        jp.simulate(WEIBULL, PARAMS, jp.Plan.step_stress(scheme, 0.8), 10_000)
    compilations.clear()
    for scheme in others:
        jp.simulate(WEIBULL, PARAMS | {"scale": 1}, jp.Plan.step_stress(scheme, 0.5), 10_000, seed=4)
    assert not compilations


@pytest.mark.parametrize("scheme", [jp.Scheme([2, 0, 1], time_limit=0.9), *KINDS], ids=in_words)
def test_the_kernel_draws_any_scheme_and_its_times_have_a_gradient(scheme):
    def total(rate):
        rows = core.sample(
            PLAIN_EXPONENTIAL, {"rate": rate}, jp.Plan.unstressed(scheme), jax.random.key(1), np.arange(9)
        )
        return jnp.sum(rows.time * rows.failed), rows

    with jax.enable_x64(True):
        (value, rows), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(0.7)
    assert (np.sum(np.add(rows.failed, rows.censored), -1) == scheme.units).all()
    # A failure comes at a fixed multiple of 1 / rate after the last set time.
    stops = np.array([0.0, *getattr(scheme, "times", ())])
    restarts = stops[np.maximum(np.searchsorted(stops, rows.time) - 1, 0)]
    expected = -(float(value) - np.sum(restarts * np.asarray(rows.failed))) / 0.7
    assert float(slope) == pytest.approx(0 if getattr(scheme, "inspected", False) else expected, rel=1e-10)


@SEEDED
@given(st.lists(st.sampled_from([0, 0, 0, 1, 12]), min_size=1, max_size=30))
def test_a_printed_pattern_reads_back(removals):
    assert parse_removals(format_removals(removals)) == removals


def test_patterns_are_read_as_papers_print_them():
    assert {jp.Scheme(text).removals for text in ("10, 0*2", "(10,0 * 2)", "[10 0 0]")} == {(10, 0, 0)}
    assert format_removals([10, *[0] * 9]) == "10, 0*9"


def observed(scheme, *seen, **more):
    return jp.Plan.unstressed(scheme).observe(*seen, **more)


def simulated(scheme, replicates=None):
    return jp.simulate(PLAIN_EXPONENTIAL, {"rate": 1}, jp.Plan.unstressed(scheme), replicates)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: jp.Scheme([1, 1], min_failures=3), "only 2 failures are planned"),
        (lambda: jp.Scheme([1, 1], time_limit=1, min_time=2), "no later than the limit"),
        (lambda: jp.Scheme([1, 1], min_time=math.inf), "min_time is inf"),
        (lambda: jp.Scheme([1, 1], removals_until=math.nan), "removals_until is nan"),
        (lambda: jp.Scheme("1,,2"), "is not a pattern"),
        (lambda: jp.Scheme("0*1000000000000"), "at most 10,000,000"),
        (lambda: jp.Scheme.complete(10**12), "at most 10,000,000"),
        (lambda: jp.Scheme.binomial(10, 5, 20), "from 0 to 1"),
        (lambda: jp.Scheme.binomial(4, 5, 0.2), "only 4 units"),
        (lambda: jp.Scheme.timed(9, [1, 3, 2]), r"times\[2\] is 2"),
        (lambda: jp.Scheme.timed(9, [0, 2]), "positive and finite"),
        (lambda: jp.Scheme.timed(9, [1, 2], shares=[25, 1]), r"shares\[0\] is 25"),
        (lambda: jp.Scheme.timed(9, [1, 2], [1, 1, 1]), "one for each time"),
        (lambda: jp.Scheme.timed(9, [1, 2], [10, 0]), "only 9 on test"),
        (lambda: jp.Scheme.timed(9, [1, 2], [1, 0], shares=[0.5, 1]), "only one of them"),
        (lambda: scheme_of(units=9, times=[1, 2], min_time=1), "min_time does not go with"),
        (lambda: scheme_of(units=9, inspected=True), "needs times"),
        (lambda: scheme_of(removals=[1, 1], removal_chance=0.1), "does not go with removal_chance"),
        (lambda: observed(KINDS[0], [0.1]), "at least 2 have failed"),
        (lambda: observed(KINDS[0], [0.1, 1.0, 1.1]), r"time\[2\] is 1.1, but the scheme stops at 0.9"),
        (lambda: observed(KINDS[0], [0.1, 0.2, 0.3, 0.4, 0.8]), "stops at min_time"),
        (lambda: observed(KINDS[0], np.linspace(0.1, 0.4, 8)), "no unit was left"),
        (lambda: observed(KINDS[0], [0.1, 0.2], removals=[1, 1]), "settles them itself"),
        (lambda: observed(KINDS[1], [1, 2, 3, 4]), "give those that were made"),
        (lambda: observed(KINDS[1], [1, 2, 3, 4], removals=[4, 3, 0]), "only 6 can be spared"),
        (lambda: observed(KINDS[1], [1, 2, 3, 4], removals=[1, 1, 1, 1]), "do not add up"),
        (lambda: observed(jp.Scheme.binomial(5, 2, 0), [1, 2], removals=[1, 2]), "chance of 0"),
        (lambda: observed(KINDS[2], [0.2, 1.6]), "stops at 1.5"),
        (lambda: observed(KINDS[2], [0.7] * 9), "still on test before time 1"),
        (lambda: observed(KINDS[3], [0.3, 0.7, 1.2]), "number of failures found"),
        (lambda: observed(KINDS[3], [1, 2, 1]), "give failed_groups"),
        (lambda: observed(KINDS[3], [4, 0, 0], failed_groups=[1, 0, 0]), "from 1 to 3"),
        (lambda: run_to(jp.Data([1, 2], 1, [0, 2]), jp.Scheme([2, 0])), "At time 1 it has 1 failed and 2 censored"),
        (lambda: simulated(jp.Scheme([1] * 20), 10**15), "a seed has"),
        (lambda: simulated(jp.Scheme([1] * 2000), 10**11), "piece by piece"),
        (lambda: simulated(jp.Scheme.timed(10**12, [1, 2])), "at most 67,108,864"),
        (lambda: simulated(jp.Scheme.binomial(10**12, 3, 0.1)), "at most 1,000,000,000"),
    ],
)
def test_the_impossible_is_refused_with_the_reason(call, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        call()
