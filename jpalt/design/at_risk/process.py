"""What planning needs to know of a censoring scheme, and the largest schemes that it takes."""

from __future__ import annotations

import functools
import math
from typing import Protocol, TypeAlias

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.at_risk.set_times import TimedProcess, TimedRisk
from jpalt.design.at_risk.stopping import RuleProcess, RuleRisk, removes_early
from jpalt.model.scheme import BinomialScheme, Scheme, TimedScheme

MOST_UNITS = 10**10
MOST_FAILURES = 1_000_000
MOST_FAILURES_WITH_REMOVALS = 100_000
MOST_RANDOM_STATES = 20_000
MOST_RANDOM_SPARES = 1000
MOST_ADAPTIVE_STATES = 500
MOST_TIMES = 1000

Risk: TypeAlias = RuleRisk | TimedRisk


class Process(Protocol):
    """A scheme on the scale u = H(t), where it no longer depends on the lifetime.

    Methods take NumPy arrays whose last axis is the settings. `marks` holds H at each of `times`.

    Attributes:
        times: 0, and the set times that end each period. The last is the latest end of the test, maybe infinite.
        nodes: How many quadrature nodes resolve the mean number at risk.
        ceiling: A u that the test all but never reaches.
        knots: Values of u from 0 to the ceiling.
        failures: Roughly the failures by each knot. They guide a search.
        tail_rate: The rate in u at which the chance of running falls in the end.
        approximation: A sentence on the error, if the figures are not exact.
    """

    times: np.ndarray
    nodes: int
    ceiling: float
    knots: np.ndarray
    failures: np.ndarray
    tail_rate: float
    approximation: str

    @property
    def risk(self) -> Risk:
        """What a kernel needs to find the mean number at risk."""

    @property
    def levels(self) -> np.ndarray:
        """Values of u between which the chance of running is smooth. The last two lie deep in its tail."""

    def running(self, marks: np.ndarray, period: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The chance that the test still runs at values of u, which lie in given periods."""

    def no_failure(self, marks: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The chance of no failure between two values of u."""


@functools.lru_cache(maxsize=64)
def process_of(scheme: Scheme) -> Process:
    """The process of a scheme, kept for later calls."""
    for size, most, what in sizes_of(scheme):
        if size > most:
            raise InputError(
                f"The scheme has {size:,} {what}, but planning takes at most {most:,}. Plan a smaller copy of the "
                "test: in large tests, every variance falls in proportion to the number of units."
            )
    return TimedProcess(scheme) if isinstance(scheme, TimedScheme) else RuleProcess(scheme)


def sizes_of(scheme: Scheme) -> list[tuple[int, int, str]]:
    """Each size of a scheme that has a limit, with the limit and its name."""
    sizes = [(scheme.units, MOST_UNITS, "units")]
    if isinstance(scheme, TimedScheme):
        return [*sizes, (len(scheme.times), MOST_TIMES, "set times")]
    failures = scheme.failures + (scheme.removals[-1] if scheme.min_time else 0)
    if not any(scheme.removals):
        return [*sizes, (failures, MOST_FAILURES, "planned failures")]
    sizes.append((failures, MOST_FAILURES_WITH_REMOVALS, "possible failures as well as removals"))
    if not removes_early(scheme):
        return sizes
    pools = 1
    what = "planned failures"
    if isinstance(scheme, BinomialScheme):
        pools = scheme.removals[-1] + 1
        what = "states (failures times spare groups)"
        sizes.append((pools - 1, MOST_RANDOM_SPARES, "spare groups to remove at random"))
        sizes.append((failures * pools, MOST_RANDOM_STATES, what))
    if scheme.removals_until < math.inf:
        sizes.append((scheme.failures * pools, MOST_ADAPTIVE_STATES, f"{what} as well as removals_until"))
    return sizes
