"""Turns complete, unstressed lives into censored, stressed tests. The papers do not say how they did it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import jpalt as jp


def failure_times(
    lives: Any, scheme: jp.Scheme, on_test: Callable[[Any], Any], count: int, seed: tuple[int, ...]
) -> Any:
    """The failure times of `count` tests, a row each, as if there were no time limit.

    Units are drawn from the lives at random, with replacement only if there are too few, and put in groups.
    `on_test` gives the time on test that a life lasts. At each failure, groups are removed at random.
    """
    random = np.random.default_rng(seed)
    without_limit = jp.Scheme(scheme.removals, scheme.group_size)
    tests = []
    for _ in range(count):
        units = on_test(random.choice(lives, scheme.units, replace=scheme.units > len(lives)))
        tests.append(jp.censor(units.reshape(-1, scheme.group_size), without_limit, seed=random).time)
    return np.array(tests)


def step_stress_tests(
    lives: Any, scheme: jp.Scheme, change_time: float, acceleration: float, count: int, seed: tuple[int, ...]
) -> list[jp.Data]:
    """Tests in which life past the change runs `acceleration` times as fast, in batches of equally many failures."""

    def on_test(life: Any) -> Any:
        return np.where(life > change_time, change_time + (life - change_time) / acceleration, life)

    times, plan = failure_times(lives, scheme, on_test, count, seed), jp.Plan.step_stress(scheme, change_time)
    seen = (times <= scheme.time_limit).sum(1)
    return [plan.observe(times[seen == failures, :failures]) for failures in np.unique(seen)]
