"""A scheme run on a complete sample."""

import numpy as np
import pytest
from scipy import stats

import jpalt as jp

SCHEMES = [
    jp.Scheme([3, 0, 2, 1]),
    jp.Scheme([1, 0, 1], group_size=2, time_limit=0.3),
    jp.Scheme([2, 2, 2], removals_until=0.15, min_time=0.8),
    jp.Scheme([1, 1, 1, 1], time_limit=0.1, min_failures=2),
    jp.Scheme.binomial(10, 4, 0.3),
    jp.Scheme.binomial(10, 4, 0.5, time_limit=0.2, min_failures=1),
    jp.Scheme.binomial(10, 3, 0.4, min_time=0.6, removals_until=0.2),
    jp.Scheme.timed(10, [0.2, 0.6, 1], [3, 2]),
    jp.Scheme.timed(10, [0.3, 1], shares=[0.5], inspected=True),
    jp.Scheme.timed(5, [0.2, 0.5], [1], inspected=True, group_size=3),
]


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_censored_lives_are_distributed_as_simulated_tests(scheme):
    """The simulator draws spacings and never sees a life, so the two share nothing but the scheme."""
    random = np.random.default_rng(1)
    censored = [jp.censor(np.sort(random.exponential(size=scheme.units + 2)), scheme, random) for _ in range(400)]
    simulated = jp.simulate(jp.Model(jp.Exponential, None), {"rate": 1}, jp.Plan.unstressed(scheme), 4000, seed=1)
    assert all(each.counts.units == scheme.units for each in censored)
    for statistic in (lambda d: d.failed + 0 * d.time, lambda d: d.censored * d.time, lambda d: d.failed * d.time):
        ours = [statistic(each).sum() for each in censored]
        theirs = statistic(simulated).sum(-1)
        assert abs(np.mean(ours) - theirs.mean()) <= 4 * np.hypot(stats.sem(ours), stats.sem(theirs))


def test_a_seed_fixes_the_sample_and_rows_fix_the_groups():
    lives, scheme = np.arange(1.0, 13), jp.Scheme([6, 0, 0, 2])
    first, again = ([tuple(jp.censor(lives, scheme, seed).time) for seed in range(20)] for _ in range(2))
    assert first == again
    assert len(set(first)) > 10
    assert jp.censor(lives.reshape(4, 3), jp.Scheme.first_failure(4, 3)).time.tolist() == [1, 4, 7, 10]
    assert jp.censor([2, 2, 2, 5], jp.Scheme.type1(4, 2)).counts.failed == 3
    assert jp.censor([2, 5], jp.Scheme.type1(2, 1)).counts.failed == 0


@pytest.mark.parametrize(
    ("lives", "scheme", "complaint"),
    [
        ([1, 2, 3], jp.Scheme([1, 1]), "3 lives, but the scheme puts 4"),
        ([1, np.nan], jp.Scheme([1]), r"lives\[1\] is nan"),
        ([[1, 2], [3, 4]], jp.Scheme([1, 1]), r"the shape \(4, 1\)"),
        ([1, 2], [1], "must be a Scheme"),
        (np.ones(40_000), jp.Scheme.complete(40_000), "use jp.simulate"),
    ],
    ids=range(5),
)
def test_what_cannot_be_censored_is_refused(lives, scheme, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.censor(lives, scheme)
