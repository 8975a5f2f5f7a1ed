"""Tests run unit by unit, straight from the wording of each rule. Each gives rows of (time, failed, censored)."""

import math
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

import jpalt as jp


def run_by_hand(scheme, lives, rng):
    groups, rule = [sorted(each) for each in lives.reshape(-1, scheme.group_size).tolist()], scheme.options()
    return _at_set_times(groups, rule) if "times" in rule else _at_failures(groups, scheme, rule, rng)


def _at_failures(groups, scheme, rule, rng):
    """The groups come in random order, so removing the first few removes some at random."""
    size, planned, spare = scheme.group_size, scheme.failures, len(groups) - scheme.failures
    lives, rows = [group[0] for group in groups], []
    while lives:
        time = min(lives)
        lives.remove(time)
        removed = 0
        if len(rows) + 1 < planned and time < scheme.removals_until:
            chance = rule.get("removal_chance")
            removed = scheme.removals[len(rows)] if chance is None else rng.binomial(spare, chance)
        spare, lives = spare - removed, lives[removed:]
        rows.append([time, 1, size * (1 + removed) - 1])
    times = [0.0, *(row[0] for row in rows)]
    stop = max(times[scheme.min_failures], min(max(times[planned], scheme.min_time), scheme.time_limit))
    seen = [row for row in rows if row[0] <= stop]
    return [*seen, [stop, 0, scheme.units - sum(row[1] + row[2] for row in seen)]]


def _at_set_times(groups, rule):
    size, rows, times = len(groups[0]), [], rule["times"]
    for index, time in enumerate(times):
        for group in (group for group in groups if group[0] <= time):
            failed = sum(life <= time for life in group) if rule.get("inspected") else 1
            rows.append([time if rule.get("inspected") else group[0], failed, size - failed])
        groups = [group for group in groups if group[0] > time]
        removed = rule["removals"][index] if "removals" in rule else 0
        if "shares" in rule:
            removed = math.floor(Fraction(str(rule["shares"][index])) * len(groups))
        removed = len(groups) if time == times[-1] else min(removed, len(groups))
        rows.append([time, 0, size * removed])
        groups = groups[removed:]
    return rows


def figures(time, failed, censored):
    """Of each sample: failures, failures by time 0.8, time on test, time on test of the censored, and duration."""
    time = np.where(failed + censored > 0, time, 0)
    totals = [failed, failed * (time <= 0.8), (failed + censored) * time, censored * time]
    return np.stack([*(each.sum(-1) for each in totals), time.max(-1)], -1)


@st.composite
def schemes(draw):
    times, size = st.sampled_from([0.3, 0.6, 0.9, 1.3, 1.8]), draw(st.sampled_from([1, 1, 2, 3]))
    kind = draw(st.sampled_from(["planned", "planned", "binomial", "timed", "inspected"]))
    if kind in ("timed", "inspected"):
        stops = sorted(draw(st.sets(times, min_size=1, max_size=4)))
        by_share = draw(st.booleans())
        each = st.sampled_from([0, 0.1, 0.25, 0.5, 1]) if by_share else st.integers(0, 4)
        leaving = {"shares" if by_share else "removals": [draw(each) for _ in stops]}
        return jp.Scheme.timed(
            draw(st.integers(4, 10)), stops, inspected=kind == "inspected", group_size=size, **leaving
        )
    removals = draw(st.lists(st.integers(0, 2), min_size=1, max_size=5))
    limit = draw(st.just(math.inf) | times)
    rule = {
        "time_limit": limit,
        "min_failures": draw(st.integers(0, len(removals))),
        "min_time": min(limit, draw(st.just(0.0) | times)),
        "removals_until": draw(st.just(math.inf) | times),
    }
    if kind == "planned":
        return jp.Scheme(removals, size, **rule)
    chance = draw(st.sampled_from([0.3, 0.7, 0, 1]))
    return jp.Scheme.binomial(sum(removals) + len(removals), len(removals), chance, size, **rule)
