"""What a plan yields under each setting: information of checked accuracy, failures, and the chance of none.

A phase is one step of one arm. The two-level test has just two, at use and accelerated, which its arms share.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.integrals import LARGEST_LOSS, arm_integrals, square
from jpalt.design.information.planning_values import Settings, shared, taken
from jpalt.model.plan import Arm

# A phase that expects fewer failures than this is not relied on to identify anything.
FEWEST_FAILURES = 1e-3
# The gap is the error of a rule with half the nodes. The full rule has about twice as many correct digits.
_LARGEST_GAP = 3e-4
_DOUBLINGS = 6


class Yield(NamedTuple):
    """Settings are on the last axis, and phases on the one before."""

    by_phase: np.ndarray  # the information about the free parameters; NaN where the quadrature cannot be trusted
    by_cause: np.ndarray  # the failures
    edges: list[np.ndarray]  # for each arm, H at the start of each step and at the end of the last
    marks: list[np.ndarray]  # for each arm, H at the scheme's set times

    @property
    def information(self) -> np.ndarray:
        return self.by_phase.sum(2)

    @property
    def failures(self) -> np.ndarray:
        return self.by_cause.sum(0)

    @property
    def dependable(self) -> np.ndarray:
        """The information from phases in which a failure is more than a remote chance."""
        return np.einsum("ijps,ps->ijs", self.by_phase, 1.0 * (self.failures >= FEWEST_FAILURES))

    @property
    def computed(self) -> np.ndarray:
        """False where the information is out of float64's range."""
        return np.isfinite(self.by_phase[0, 0]).all(0)


def evaluate(settings: Settings, arms: Sequence[Arm], fine: bool = False) -> Yield:
    """Integrate every arm. A level or a change time is one number, or one for each setting. `fine` is for reports."""
    triangles, failures, edges, marks = zip(*(_refined(settings, arm, int(fine)) for arm in arms), strict=True)
    triangle, by_cause = (
        np.concatenate(parts, 1) if arms[0].stress.levels else sum(parts[1:], parts[0])
        for parts in (triangles, failures)
    )
    places = square(np.arange(len(triangle)))[np.ix_(settings.free, settings.free)]
    return Yield(triangle[places], by_cause, list(edges), list(marks))


def chances_of_no_failure(arms: Sequence[Arm], outcome: Yield) -> tuple[np.ndarray, np.ndarray]:
    """The chance of no failure in each phase, and the chance that some phase has none.

    The second is exact for up to two steps in an arm. For more it is Hunter's upper bound: the sum over the steps,
    less that over each two neighbours together.
    """
    single, double = [], []
    for arm, edges, marks in zip(arms, outcome.edges, outcome.marks, strict=True):
        steps = len(edges) - 1
        starts, ends = np.concatenate([edges[:-1], edges[:-2]]), np.concatenate([edges[1:], edges[2:]])
        chances = process_of(arm.scheme).no_failure(np.tile(marks, len(starts)), starts.ravel(), ends.ravel())
        single.append(chances.reshape(starts.shape)[:steps])
        double.append(chances.reshape(starts.shape)[steps:])
    if not arms[0].stress.levels:
        single, double = [np.prod(single, 0)], [np.prod(double, 0)]
    some = np.clip([one.sum(0) - two.sum(0) for one, two in zip(single, double, strict=True)], 0.0, 1.0)
    with np.errstate(divide="ignore"):
        return np.concatenate(single), -np.expm1(np.log1p(-some).sum(0))


def _refined(settings: Settings, arm: Arm, doublings: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """An arm's triangle, failures, edges and marks, with twice the nodes again for the settings that need it."""
    process, records = process_of(arm.scheme), settings.model.records
    stress = arm.stress.map(lambda each: np.broadcast_to(np.asarray(each, float), settings.count))
    sums, edges, marks = settings.run(arm_integrals, stress, shared(process.risk), process.nodes << doublings)
    _refuse_moving_support(settings, arm, marks[-1] >= process.ceiling)
    triangle, by_cause = np.array(sums.triangle), np.array(sums.failures)
    failures, places = by_cause.sum(0), square(np.arange(len(triangle)))
    matters = ~(failures < 1e-3 * FEWEST_FAILURES)
    hopeless = np.any(matters & ~(sums.lost <= LARGEST_LOSS * failures), 0)
    rough, least = np.zeros(settings.count, bool), 1e-9 * np.sqrt(failures.sum(0))
    for i, (name, record) in enumerate(records.items()):
        diagonal = triangle[places[i, i]].sum(0)
        # A score that cancels to nothing leaves rounding noise, which would pass for information.
        noise = record.is_positive & (np.sqrt(diagonal) * settings.values[name] < least)
        if noise.any():
            triangle[places[i]] *= ~noise
        rough |= ~noise & np.any(matters & ~(np.abs(sums.gap[i]) <= _LARGEST_GAP * diagonal), 0)
    again = np.flatnonzero(rough & ~hopeless)
    if again.size and doublings < _DOUBLINGS:
        finer = _refined(settings.take(again), Arm(arm.scheme, taken(stress, again)), doublings + 1)
        triangle[..., again], by_cause[..., again] = finer[:2]
    else:
        hopeless |= rough
    triangle[..., hopeless] = np.nan
    return triangle, by_cause, edges, marks


def _refuse_moving_support(settings: Settings, arm: Arm, runs_out: np.ndarray) -> None:
    """Under the time effect, an unknown factor moves the ends of a support, and large-sample theory fails."""
    for part, names in settings.model.components:
        low, high = part.lifetime.support
        moves = part.effect == "time" and any(names[name] in settings.names for name in part.neutral)
        if moves and (low > 0 or (high < math.inf and runs_out.any())) and arm.stress.is_stressed:
            sooner = "" if low else ", or set a time limit that comes before that end even under the highest stress"
            raise InputError(
                f"{part.lifetime.name} has the support ({low:g}, {high:g}), and under the time effect an unknown "
                f"acceleration moves its {'start' if low else 'end'}, so the expected information does not give the "
                f"standard errors. Use effect='hazard', or fix the parameters of stress{sooner}."
            )
