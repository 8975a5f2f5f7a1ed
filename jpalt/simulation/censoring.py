"""Runs a censoring scheme on lives that are all known, as papers do with a real, complete sample."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_floats, require, require_type
from jpalt.model.data import Data
from jpalt.model.plan import Plan
from jpalt.model.scheme import BinomialScheme, Scheme, TimedScheme, removed_at_time
from jpalt.simulation.simulate import Seed, seed_sequence

# The survivors are shuffled at each failure, so the work is that of the groups times the rows.
_MOST_GROUPS_TIMES_ROWS = 10**9


def censor(lives: ArrayLike, scheme: Scheme, seed: Seed | np.random.Generator = 0) -> Data:
    """What a test run to a scheme would have shown of a complete sample.

    The groups that are removed are chosen at random from the survivors. If there are more lives than the scheme has
    units, those on test are chosen at random too, and so are the groups.

    Args:
        lives: The time of failure of every unit, in any order. To set the groups yourself, give a row for each.
        scheme: Any `Scheme`.
        seed: A whole number, a tuple of them, or a NumPy generator to draw from.

    Returns:
        One sample without stress. It remembers the scheme, so that a bootstrap can replay it.

    Raises:
        InputError: If a life is not positive and finite, or there are too few for the scheme.

    Example:
        >>> import jpalt as jp
        >>> data = jp.censor([5, 1, 4, 2, 3], jp.Scheme.type2(5, failures=3))
        >>> data.time.tolist(), data.censored.tolist()
        ([1.0, 2.0, 3.0], [0, 0, 2])
    """
    require_type("scheme", scheme, Scheme, 'jp.Scheme("5, 0*9")')
    random = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed_sequence(seed))
    groups = _groups_on_test(as_floats("lives", lives), scheme, random)
    if scheme.groups * scheme.rows > _MOST_GROUPS_TIMES_ROWS:
        raise InputError(
            f"The scheme has {scheme.groups:,} groups and up to {scheme.rows:,} rows, but censor takes a product of at "
            f"most {_MOST_GROUPS_TIMES_ROWS:,}. To draw a large test from a model, use jp.simulate."
        )
    if isinstance(scheme, TimedScheme):
        return _with_removals_at_set_times(groups, scheme, random)
    return _with_removals_at_failures(groups.min(axis=1), scheme, random)


def _groups_on_test(lives: np.ndarray, scheme: Scheme, random: np.random.Generator) -> np.ndarray:
    """The lives of the units on test, with a row for each group."""
    require("lives", lives, (lives > 0) & (lives < math.inf), "a life must be positive and finite")
    shape = (scheme.groups, scheme.group_size)
    if lives.shape == shape:
        return lives
    if lives.ndim != 1:
        raise InputError(f"lives has the shape {lives.shape}, but it must be one list, or have the shape {shape}.")
    if len(lives) < scheme.units:
        raise InputError(
            f"There are {len(lives):,} lives, but the scheme puts {scheme.units:,} units on test. Use a smaller scheme."
        )
    # Lives are often printed in order, and then neighbours are not a random group.
    return random.choice(lives, shape, replace=False)


def _with_removals_at_failures(first_failures: np.ndarray, scheme: Scheme, random: np.random.Generator) -> Data:
    survivors = first_failures
    times: list[float] = []
    removals: list[int] = []
    for deadline in scheme.deadlines(scheme.rows):
        if not len(survivors) or survivors.min() > deadline:
            break
        times.append(survivors.min())
        removals.append(_removal(scheme, times[-1], removals, random))
        others = np.delete(survivors, survivors.argmin())
        survivors = random.permutation(others)[removals[-1] :]

    plan = Plan.unstressed(scheme)
    if isinstance(scheme, BinomialScheme):
        return plan.observe(times, removals=removals[: scheme.failures - 1])
    return plan.observe(times)


def _removal(scheme: Scheme, time: float, earlier: list[int], random: np.random.Generator) -> int:
    """The groups that are removed at a failure, apart from those that leave because the test stops."""
    is_before_last_planned = len(earlier) < scheme.failures - 1
    if not is_before_last_planned or time >= scheme.removals_until:
        return 0
    if isinstance(scheme, BinomialScheme):
        spare = scheme.groups - scheme.failures - sum(earlier)
        return int(random.binomial(spare, scheme.chance))
    return scheme.removals[len(earlier)]


def _with_removals_at_set_times(groups: np.ndarray, scheme: TimedScheme, random: np.random.Generator) -> Data:
    survivors = groups
    failed_groups: list[np.ndarray] = []  # in each interval, with the lives of their units
    for time, count, share in zip(scheme.times, scheme.removals, scheme.shares, strict=True):
        has_failed = survivors.min(axis=1) <= time
        failed_groups.append(survivors[has_failed])
        survivors = random.permutation(survivors[~has_failed])
        removed = removed_at_time(np.array(float(len(survivors))), count, share)
        survivors = survivors[int(removed) :]

    plan = Plan.unstressed(scheme)
    if not scheme.inspected:
        return plan.observe(np.sort(np.concatenate(failed_groups).min(axis=1)))
    failed_units = [np.sum(lives <= time) for lives, time in zip(failed_groups, scheme.times, strict=True)]
    if scheme.group_size == 1:
        return plan.observe(failed_units)
    return plan.observe(failed_units, failed_groups=[len(lives) for lives in failed_groups])
