"""What every search for a best plan shares: its checked question, its ranking of plans, and its result."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError
from jpalt.base.tabular import plain
from jpalt.design.arguments import as_targets, shapes_of
from jpalt.design.assessment import OUT_OF_RANGE, Assessment
from jpalt.design.criteria import Criterion, parse_criterion, shape_of
from jpalt.design.information.duration import expected_duration
from jpalt.design.information.evaluation import chances_of_no_failure, evaluate
from jpalt.design.information.planning_values import Fixed, Settings
from jpalt.model.base import LifeModel, law_of
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.targets import Target, TargetLike

# Losses are logarithms, far below these ranks. A plan over a cap ranks by its excess, so a search is led back.
OVER_CAP = 1e4
UNIDENTIFIED = 2e4
_RATIOS = (1e-300, 1e300)  # of a figure to its cap, so that their logarithms stay below those ranks
TIE = 1e-7  # losses this close are equal, to the accuracy of the quadrature
FOUND = ("optimal", "capped", "lower_end", "upper_end", "skips_level")
MESSAGES = {
    "optimal": "",
    "capped": "The cap on the chance of an empty phase decides this plan: a riskier one would score better.",
    "lower_end": "The criterion is best at an end of the range, with as little testing at use conditions as possible.",
    "upper_end": "The criterion is best at an end of the range, with as little testing under stress as possible.",
    "skips_level": "The criterion is best with as little testing as possible at one of the levels in between.",
    "cap_unmet": "No plan meets the cap on the chance of an empty phase. Use more units or time, or raise the cap.",
    "unidentified": (
        "No plan with this scheme identifies what the criterion needs. Use more units or time, or fix a parameter."
    ),
    "no_target": "The criterion's target has no finite value, or no variance, at these planning values.",
    "out_of_range": OUT_OF_RANGE,
}
# Under a law with levels, the first need not be the use level.
LEVEL_MESSAGES = MESSAGES | {
    "lower_end": "The criterion is best at an end of the range, with as little testing as possible at the first level.",
    "upper_end": "The criterion is best at an end of the range, with as little testing as possible at the last level.",
}


@dataclass(frozen=True)
class Question:
    """A batch of settings, and what makes one plan better than another."""

    settings: Settings
    criterion: Criterion
    cap: float | None  # on the chance of an empty phase
    targets: Sequence[Target]
    max_duration: float | None = None

    @classmethod
    def of(
        cls,
        model: LifeModel,
        params: Params,
        criterion: TargetLike,
        fixed: Fixed,
        cap: float | None = None,
        targets: Sequence[TargetLike] = (),
        **shapes: tuple[int, ...],
    ) -> Question:
        if cap is not None and not (isinstance(cap, numbers.Real) and 0 < cap < 1):
            raise InputError(f"max_empty_chance is {cap!r}, but it must lie between 0 and 1: write 0.01 for 1%.")
        wanted = as_targets(model, targets)
        parsed = parse_criterion(model, criterion)
        settings = Settings.of(model, params, fixed, criterion=shape_of(parsed), **shapes_of(wanted), **shapes)
        wanted = wanted if isinstance(parsed, str) else as_targets(model, [parsed, *wanted])
        return cls(settings=settings, criterion=Criterion.of(settings, parsed), cap=cap, targets=wanted)

    def take(self, index: np.ndarray) -> Question:
        return replace(self, settings=self.settings.take(index), criterion=self.criterion.take(index))

    @property
    def is_capped(self) -> bool:
        return self.cap is not None or self.max_duration is not None

    @property
    def messages(self) -> dict[str, str]:
        """What each status means."""
        return MESSAGES if law_of(self.settings.model) is None else LEVEL_MESSAGES

    def judge(self, arms: Sequence[Arm]) -> Verdict:
        """How good the plan of each setting is."""
        outcome = evaluate(self.settings, arms)
        excess = np.full(self.settings.count, -np.inf)
        if self.cap is not None:
            excess = excess_of(chances_of_no_failure(arms, outcome)[1], self.cap)
        if self.max_duration is not None:
            excess = np.maximum(excess, excess_of(expected_duration(self.settings, arms), self.max_duration))
        return Verdict(loss=self.criterion.loss(outcome), excess=excess, computed=outcome.computed)


class Verdict(NamedTuple):
    """How good each of some plans is."""

    loss: np.ndarray
    excess: np.ndarray  # the log of a figure over its cap, so positive where the plan is not allowed
    computed: np.ndarray  # whether the information is within float64's range

    @property
    def rank(self) -> np.ndarray:
        """A finite number to minimise: the loss of a plan that is allowed, and otherwise a larger number."""
        allowed = np.where(self.excess <= 0, self.loss, OVER_CAP + self.excess)
        return np.where(np.isfinite(self.loss), allowed, UNIDENTIFIED)

    def reshaped(self, shape: tuple[int, ...]) -> Verdict:
        return Verdict(*(each.reshape(shape) for each in self))


class Found(NamedTuple):
    """What a search over times or levels has found. For several settings, each entry has them on a first axis.

    Attributes:
        best: Infinite where there is no plan.
        at: The points of the scan, on a last axis.
        losses: At those points.
    """

    best: np.ndarray
    status: np.ndarray
    at: np.ndarray
    losses: np.ndarray


def excess_of(figure: np.ndarray, cap: float) -> np.ndarray:
    """The finite log of a figure over its cap."""
    with np.errstate(over="ignore"):
        return np.log(np.clip(np.nan_to_num(figure / cap, nan=np.inf), *_RATIOS))


def status_of(rank: np.ndarray, defined: np.bool_ | np.ndarray, computed: np.bool_ | np.ndarray) -> np.ndarray:
    """Why the best rank of a setting is no plan; "optimal" where it is one."""
    reasons = {
        "no_target": ~defined,
        "optimal": rank < OVER_CAP,
        "cap_unmet": rank < UNIDENTIFIED,
        "out_of_range": ~computed,
    }
    return np.select(np.broadcast_arrays(*reasons.values()), list(reasons), "unidentified")


class Curve(NamedTuple):
    """The criterion across the whole range, on the last axis.

    Attributes:
        at: What was varied, in rising order: the change time, of which the last may be infinite; the units in the
            first arm; the lower level; or the failure at which all spare units are removed. With several changes
            of stress, there is a curve for each.
        value: The determinant or the variance. NaN where the plan does not identify what the criterion needs.
        efficiency: Against the plan chosen, so above 1 only where a cap rules a plan out. 0 where `value` is NaN.
        label: What `value` measures.
    """

    at: np.ndarray
    value: np.ndarray
    efficiency: np.ndarray
    label: str


class OptimalPlan(Assessment):
    """The best plan, with all that an `Assessment` has. Where there is none, its figures are NaN.

    Attributes:
        criterion: "D", "A", or "variance of ...".
        value: The determinant or the variance that the plan reaches.
        curve: The criterion across the whole range.
        status: "optimal"; "capped" if the cap decides the plan; "lower_end" or "upper_end" if the best lies at an
            end of the range; "skips_level" if it leaves out a step or an arm in between. With no plan:
            "unidentified", "cap_unmet", "no_target" or "out_of_range".
        found: Whether there is a plan.
        at_end: Whether it lies at an end of the range.
    """

    def __init__(
        self, question: Question, arms: Sequence[Arm], status: np.ndarray, at: np.ndarray, losses: np.ndarray
    ) -> None:
        """`at` and `losses` hold the curve, with a row for each setting."""
        settings = question.settings
        criterion = question.criterion
        super().__init__(settings, arms, question.targets, np.isin(status, FOUND))
        self._messages = self._meanings(question)
        self._loss = self._masked(criterion.loss(self._outcome))
        self.criterion = criterion.name
        self.value = self._shown(criterion.value(self._loss))
        self.status = settings.shaped(status)
        self.found = settings.shaped(self._exists)
        self.at_end = settings.shaped(np.isin(status, ("lower_end", "upper_end", "skips_level")))
        self.curve = Curve(
            at=settings.shaped(at),
            value=settings.shaped(criterion.value(losses)),
            efficiency=settings.shaped(np.exp(self._loss - losses.T).T),
            label=criterion.label,
        )

    def efficiency_against(self, other: OptimalPlan) -> NumberOrArray:
        """The share of this plan's units with which another would match it. Both must have the same criterion."""
        if other.criterion != self.criterion or other.parameters != self.parameters:
            raise InputError(
                "The two plans differ in their criterion or their free parameters, so they do not compare."
            )
        return self._settings.shaped(np.exp(other._loss - self._loss))

    def _meanings(self, question: Question) -> dict[str, str]:
        return question.messages

    def _figures(self) -> dict[str, Any]:
        return {"status": self.status, **super()._figures(), "criterion_value": self.value}

    def _notes(self) -> list[str]:
        if self._settings.shape:
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            said = [f"{count:,} {status}. {self._messages[status]}".strip() for status, count in counts]
            return [f"Criterion: {self.curve.label}.", *said]
        reached = [f"Best {self.curve.label}: {self.value:.6g}."] if self.found else []
        return [*reached, *filter(None, [self._messages[self.status]]), *super()._notes()]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists, numbers and strings. A value that does not exist is None."""
        return {"criterion": self.criterion, **super().to_dict(), "curve": plain(self.curve._asdict())}


def warning_of(best: OptimalPlan) -> str:
    """What a search for one setting warns of, or nothing. A cap that binds is only what the user asked for."""
    return "" if best._settings.shape or best.status == "capped" else best._messages[best.status]
