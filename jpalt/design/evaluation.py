"""What a plan yields under each setting: information of checked accuracy, failures, and the chance of none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.base.numerics import Array
from jpalt.design.information import Integrals, arm_integrals
from jpalt.design.information_chain import chain_of
from jpalt.design.settings import Settings
from jpalt.model.plan import Arm

# A phase that expects fewer failures than this is not relied on to identify anything.
FEWEST_FAILURES = 1e-3
# The gap is the error of a rule with half the nodes. The full rule has about twice as many correct digits.
_LARGEST_GAP = 3e-4
_LARGEST_LOSS = 1e-8
_DOUBLINGS = 6


class Yield(NamedTuple):
    """Settings are on the last axis, and the two phases, at use and accelerated, on the one before."""

    by_phase: Array  # the information about the free parameters; NaN where the quadrature cannot be trusted
    failures: Array
    ends: list[Array]  # for each arm, H at the end of each phase

    @property
    def information(self) -> Array:
        return self.by_phase[:, :, 0] + self.by_phase[:, :, 1]

    @property
    def dependable(self) -> Array:
        """The information from phases in which a failure is more than a remote chance."""
        kept = self.by_phase * (self.failures >= FEWEST_FAILURES)
        return kept[:, :, 0] + kept[:, :, 1]


def evaluate(settings: Settings, arms: Sequence[Arm], fine: bool = False) -> Yield:
    """Integrate every arm. Change times are one number, or one for each setting. `fine` is for figures to report."""
    parts = [_refined(settings, arm, int(fine)) for arm in arms]
    by_phase = np.sum([part.information for part in parts], 0)[np.ix_(settings.free, settings.free)]
    return Yield(by_phase, sum(part.failures for part in parts), [part.ends for part in parts])


def chances_of_no_failure(arms: Sequence[Arm], outcome: Yield) -> tuple[Array, Array, Array]:
    """The chance of no failure at use, of none under stress, and of either."""
    at_use, stressed, neither = 1.0, 1.0, 1.0
    for (scheme, _), (change, end) in zip(arms, outcome.ends, strict=True):
        at_use = at_use * np.exp(-float(scheme.units) * change)
        stressed = stressed * chain_of(scheme).no_failure(change, end)
        neither = neither * np.exp(-float(scheme.units) * end)
    return at_use, stressed, np.clip(at_use + stressed - neither, 0.0, 1.0)


def _refined(settings: Settings, arm: Arm, doublings: int) -> Integrals:
    """Integrate, and again with twice the nodes for the settings that need it."""
    chain, change = chain_of(arm.scheme), np.broadcast_to(arm.change_time, settings.count)
    blocks = np.int64(chain.blocks << doublings)
    found = settings.run(arm_integrals, (change,), np.float64(arm.scheme.time_limit), chain.table, blocks)
    matters = ~(found.failures < 1e-3 * FEWEST_FAILURES)
    hopeless = np.any(matters & ~(found.lost <= _LARGEST_LOSS * found.failures), 0)
    rough = np.zeros(settings.count, bool)
    for i, name in enumerate(settings.model.parameters):
        diagonal = found.information[i, i].sum(0)
        if settings.model.is_positive(name):
            # A score that cancels to nothing leaves rounding noise, which would pass for information.
            noise = np.sqrt(diagonal) * settings.values[name] < 1e-9 * np.sqrt(found.failures.sum(0))
            found.information[i, :, :, noise] = found.information[:, i, :, noise] = found.gap[i, :, noise] = 0.0
        rough |= np.any(matters & ~(np.abs(found.gap[i]) <= _LARGEST_GAP * diagonal), 0)
    again = np.flatnonzero(rough & ~hopeless)
    if again.size and doublings < _DOUBLINGS:
        finer = _refined(settings.take(again), Arm(arm.scheme, change[again]), doublings + 1)
        found.information[..., again], found.failures[..., again] = finer.information, finer.failures
    else:
        hopeless |= rough
    found.information[..., hopeless] = np.nan
    return found
