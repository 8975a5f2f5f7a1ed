"""The best progressive scheme, against published schemes and against trying each scheme by itself."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest

import jpalt as jp
from jpalt.design.search.optimum import Question
from jpalt.design.search.screening import Screen, Sizes

PLAIN, UNIT = jp.Model(jp.Weibull, None), {"shape": 1.0, "scale": 1.0}
WEIBULL, GUESS = jp.Model(jp.Weibull), {"shape": 1.5, "scale": 1.0, "acceleration": 3.0}
GIED, HEAVY = jp.Model(jp.GIED), {"shape": 0.4, "scale": 2.0, "acceleration": 2.0}
pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")


def every_scheme(units, failures, **more):
    patterns = itertools.product(range(units - failures + 1), repeat=failures)
    return [jp.Scheme(each, **more) for each in patterns if sum(each) == units - failures]


@pytest.mark.parametrize("units", [10, 15, 20])
def test_weibull_schemes_remove_all_spare_units_at_the_second_failure(units):
    best = jp.optimal_removals(PLAIN, UNIT, units, 5)
    assert best.removals == (0, units - 5, 0, 0, 0) and best.exhaustive and best.schemes == math.comb(units - 1, 4)
    assert best.curve.efficiency.argmax() == 1 and json.loads(best.to_json())["removals"] == list(best.removals)


@pytest.mark.parametrize(
    ("model", "values", "units", "failures", "more"),
    [(GIED, HEAVY, 20, 10, {}), (WEIBULL, GUESS, 600, 80, {"group_size": 2, "time_limit": 1.1})],
    ids=["heavy tail", "large"],
)
def test_the_screen_agrees_with_the_full_quadrature(model, values, units, failures, more):
    rng, change = np.random.default_rng(1), 0.3 if more else 1.5
    schemes = [jp.Scheme(jp.Scheme.type2(units, failures).removals, **more)]
    weights = rng.dirichlet(np.full(failures, 0.2), 4)
    schemes += [
        jp.Scheme(rng.multinomial(units - failures - 2, each) + 2 * np.eye(failures)[-1], **more) for each in weights
    ]
    question = replace(Question.of(model, values, "D", None), max_duration=1.0)
    screen = Screen(question, Sizes.of(schemes[0]), jp.Stress.raised_at(change), 1)
    found = screen.judge(np.array([each.at_risk // each.group_size for each in schemes]))
    full = [jp.assess_plan(model, values, jp.Plan.step_stress(each, change)) for each in schemes]
    np.testing.assert_allclose(found.loss[0], [-np.linalg.slogdet(each.information)[1] / 3 for each in full], atol=1e-6)
    np.testing.assert_allclose(np.exp(found.excess[0]), [each.expected_duration for each in full], rtol=1e-5)


def test_a_cap_on_the_duration_against_every_scheme():
    schemes, target = every_scheme(8, 3), jp.Quantile(0.1)
    each = [jp.assess_plan(GIED, HEAVY, jp.Plan.step_stress(scheme, 2.0), targets=[target]) for scheme in schemes]
    errors, durations = np.array([(found.stderr["shape"], found.expected_duration) for found in each]).T
    assert np.isinf(durations).any()
    for cap in (None, 1e3, 5.0):
        best = jp.optimal_removals(GIED, HEAVY, 8, 3, "shape", change_time=2.0, max_duration=cap)
        assert best.scheme == schemes[np.where(durations <= (cap or np.inf), errors, np.inf).argmin()]
        assert best.status == ("capped" if cap else "optimal")
    none = jp.optimal_removals(GIED, HEAVY, 8, 3, change_time=2.0, max_duration=0.99 * durations.min())
    assert (none.status, none.removals) == ("cap_unmet", None) and "expected duration" in repr(none)


def test_scheme_and_change_time_together_against_every_scheme():
    schemes, grid = every_scheme(7, 4), np.linspace(0.2, 1.6, 141)
    each = [jp.assess_plan(WEIBULL, GUESS, jp.Plan.step_stress(scheme, grid)) for scheme in schemes]
    values = np.linalg.det([found.information for found in each])
    for cap in (None, 0.85):
        allowed = np.where([found.expected_duration <= (cap or np.inf) for found in each], values, 0)
        scheme, place = np.unravel_index(allowed.argmax(), allowed.shape)
        best = jp.optimal_removals(WEIBULL, GUESS, 7, 4, max_duration=cap)
        assert best.scheme == schemes[scheme] and best.change_time == pytest.approx(grid[place], abs=0.01)
        assert allowed.max() <= best.value < 1.02 * allowed.max() and best.expected_duration <= (cap or np.inf)


def test_the_exchange_search_says_so_and_finds_the_best_here(monkeypatch):
    asked = (PLAIN, UNIT, 16, 6, jp.Quantile(0.9))
    every = jp.optimal_removals(*asked, max_duration=1.0)
    monkeypatch.setattr("jpalt.design.optimal.removal_search.MOST_SCHEMES", 100)
    some = jp.optimal_removals(*asked, max_duration=1.0)
    assert np.count_nonzero(every.removals) > 1 and some.removals == every.removals
    assert not some.exhaustive and "exchange search" in repr(some) and "All 3,003 schemes" not in repr(some)


def test_two_arms_against_every_pair(monkeypatch):
    pairs = list(itertools.product(every_scheme(6, 3, time_limit=2.0), every_scheme(5, 2, time_limit=2.0)))
    each = [jp.assess_plan(WEIBULL, GUESS, jp.Plan.constant_stress(*pair)) for pair in pairs]
    values, durations = np.array([(np.linalg.det(found.information), found.expected_duration) for found in each]).T
    for most, cap in itertools.product((len(pairs), 10), (None, 0.9)):
        monkeypatch.setattr("jpalt.design.optimal.removal_search.MOST_SCHEMES", most)
        best = jp.optimal_removals(WEIBULL, GUESS, (6, 5), (3, 2), max_duration=cap, time_limit=2.0)
        expected = pairs[np.where(durations <= (cap or np.inf), values, 0).argmax()]
        assert best.plan == jp.Plan.constant_stress(*expected) and best.exhaustive == (most == len(pairs))
        assert best.status == ("capped" if cap else "optimal") and "40 pairs of schemes" in repr(best)


def test_of_equal_schemes_the_shortest_is_chosen():
    assert jp.optimal_removals(jp.Model(jp.Exponential, None), {"rate": 2}, 9, 4).removals == (0, 0, 0, 5)
    two_arms = jp.optimal_removals(jp.Model(jp.Exponential), {"rate": 2, "acceleration": 3}, (5, 6), 3)
    assert two_arms.removals == ((0, 0, 2), (0, 0, 3))


def test_several_changes_are_chosen_in_turn_with_the_scheme():
    model = jp.Model(jp.Exponential, law=jp.FreeFactors([2, 3, 4]))
    best = jp.optimal_removals(model, {"rate": 0.5, "acceleration_1": 2.0, "acceleration_2": 8.0}, 12, 6)
    np.testing.assert_allclose(best.expected_failures, 2, rtol=1e-3)
    assert not best.exhaustive and "in turn" in repr(best)


@pytest.mark.parametrize(
    ("arguments", "more", "message"),
    [
        ((PLAIN, UNIT, 10**12, 5), {}, "at most 1,000 and 100"),
        ((PLAIN, UNIT, 5, 6), {}, "only 5 units"),
        ((PLAIN, {**UNIT, "shape": [1, 2]}, 9, 3), {}, "one setting"),
        ((PLAIN, UNIT, 9, 3), {"max_duration": -1}, "positive, finite"),
        ((PLAIN, UNIT, 9, 3), {"change_time": 1}, "effect=None"),
        ((WEIBULL, GUESS, 9, 3), {"change_time": [1, 2]}, "more times"),
        ((WEIBULL, GUESS, (9, 9), 3), {"change_time": 1}, "constant stress"),
        ((WEIBULL, GUESS, (9, 9, 9), 3), {}, "a pair for two arms"),
        ((PLAIN, UNIT, (9, 9), 3), {}, "effect=None"),
    ],
)
def test_bad_input(arguments, more, message):
    with pytest.raises(jp.InputError, match=message):
        jp.optimal_removals(*arguments, **more)
