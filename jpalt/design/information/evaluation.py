"""What to expect of a plan under each setting: checked information, failures, and the chance of none.

A phase is one step of one arm. The two-level test has just two, at use and accelerated, which its arms share.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.accuracy import LARGEST_GAP, REPORTED_GAP, faults_of
from jpalt.design.information.expectations import places_in_triangle
from jpalt.design.information.integrals import arm_integrals
from jpalt.design.information.planning_values import Settings, shared
from jpalt.model.plan import Arm

# A phase that expects fewer failures than this is not relied on to identify anything.
FEWEST_FAILURES = 1e-3


class Outcome(NamedTuple):
    """The expected information and failures of a plan. Settings are on the last axis, and phases on the one before."""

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


class _ArmOutcome(NamedTuple):
    triangle: np.ndarray
    by_cause: np.ndarray
    edges: np.ndarray
    marks: np.ndarray


def evaluate(settings: Settings, arms: Sequence[Arm], fine: bool = False) -> Outcome:
    """Integrate every arm. A level or a change time is one number, or one for each setting. `fine` is for reports."""
    by_arm = [_integrated(settings, arm, fine) for arm in arms]

    def by_phase(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts, 1) if arms[0].stress.levels else sum(parts[1:], parts[0])

    places = places_in_triangle(len(settings.model.parameters), settings.free)
    return Outcome(
        by_phase=by_phase([each.triangle for each in by_arm])[places],
        by_cause=by_phase([each.by_cause for each in by_arm]),
        edges=[each.edges for each in by_arm],
        marks=[each.marks for each in by_arm],
    )


def chances_of_no_failure(arms: Sequence[Arm], outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """The chance of no failure in each phase, and the chance that some phase has none.

    The second is exact for up to two steps in an arm. For more it is Hunter's upper bound: the sum over the steps,
    less that over each two neighbours together.
    """
    single = []
    double = []
    for arm, edges, marks in zip(arms, outcome.edges, outcome.marks, strict=True):
        steps = len(edges) - 1
        starts = np.concatenate([edges[:-1], edges[:-2]])
        ends = np.concatenate([edges[1:], edges[2:]])
        chances = process_of(arm.scheme).no_failure(np.tile(marks, len(starts)), starts.ravel(), ends.ravel())
        single.append(chances.reshape(starts.shape)[:steps])
        double.append(chances.reshape(starts.shape)[steps:])
    if not arms[0].stress.levels:
        single = [np.prod(single, 0)]
        double = [np.prod(double, 0)]
    some = np.clip([one.sum(0) - two.sum(0) for one, two in zip(single, double, strict=True)], 0.0, 1.0)
    with np.errstate(divide="ignore"):
        return np.concatenate(single), -np.expm1(np.log1p(-some).sum(0))


def _integrated(settings: Settings, arm: Arm, fine: bool) -> _ArmOutcome:
    process = process_of(arm.scheme)
    stress = arm.stress.map(lambda each: np.broadcast_to(np.asarray(each, float), settings.count))
    rule = (2 * process.nodes, REPORTED_GAP) if fine else (process.nodes, LARGEST_GAP)
    by_step, edges, marks = settings.run(arm_integrals, stress, shared(process.risk), *rule)
    _refuse_moving_support(settings, arm, marks[-1] >= process.ceiling)
    faults = faults_of(settings.model, settings.values, by_step)
    triangle = np.array(by_step.triangle)
    size = len(faults.is_noise)
    for row, is_noise in zip(places_in_triangle(size, range(size)), faults.is_noise, strict=True):
        if is_noise.any():
            triangle[row] *= ~is_noise
    triangle[..., faults.has_failed] = np.nan
    return _ArmOutcome(triangle=triangle, by_cause=np.array(by_step.failures), edges=edges, marks=marks)


def _refuse_moving_support(settings: Settings, arm: Arm, runs_out: np.ndarray) -> None:
    """Where the ends of a support depend on an unknown parameter, large-sample theory fails."""
    for part, names in settings.model.components:
        low, high = part.lifetime.support
        reaches_end = high < math.inf and runs_out.any()
        support = f"{part.lifetime.name} has the support ({low:g}, {high:g})"
        if part.varying and part.effect != "hazard" and arm.stress.levels[1:] and reaches_end:
            raise InputError(
                f"{support}, and a parameter that varies from step to step moves its end, so the expected information "
                "does not give the standard errors. Use effect='hazard', constant levels, or an earlier time limit."
            )
        is_unknown = part.effect == "time" and any(names[name] in settings.names for name in part.law.parameters)
        if is_unknown and (low > 0 or reaches_end) and arm.stress.is_stressed:
            sooner = "" if low else ", or set a time limit that comes before that end even under the highest stress"
            raise InputError(
                f"{support}, and under the time effect an unknown acceleration moves its {'start' if low else 'end'}, "
                "so the expected information does not give the standard errors. Use effect='hazard', or fix the "
                f"parameters of stress{sooner}."
            )
