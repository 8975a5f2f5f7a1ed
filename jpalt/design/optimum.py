"""What every search for a best plan shares: its checked question, its ranking of plans, and its result."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array
from jpalt.base.tabular import plain
from jpalt.design.assessment import OUT_OF_RANGE, Assessment, as_targets, shapes_of
from jpalt.design.criteria import Criterion, parse_criterion, shape_of
from jpalt.design.evaluation import Yield, chances_of_no_failure
from jpalt.design.settings import Fixed, Settings
from jpalt.model.model import Model, Params, check_stress
from jpalt.model.plan import Arm
from jpalt.model.targets import Target, TargetLike

# Losses are logarithms, far below these ranks. A plan over the cap ranks by its chance, so a search is led back.
OVER_CAP, UNIDENTIFIED = 1e4, 2e4
TIE = 1e-7  # losses this close are equal, to the accuracy of the quadrature
FOUND = ("optimal", "capped", "lower_end", "upper_end")
MESSAGES = {
    "optimal": "",
    "capped": "The cap on the chance of an empty phase decides this plan: a riskier one would score better.",
    "lower_end": "The criterion is best at an end of the range, with as little testing at use conditions as possible.",
    "upper_end": "The criterion is best at an end of the range, with as little testing under stress as possible.",
    "cap_unmet": "No plan meets the cap on the chance of an empty phase. Use more units or time, or raise the cap.",
    "unidentified": (
        "No plan with this scheme identifies what the criterion needs. Use more units or time, or fix a parameter."
    ),
    "no_target": "The criterion's target has no finite value, or no variance, at these planning values.",
    "out_of_range": OUT_OF_RANGE,
}


@dataclass(frozen=True)
class Question:
    """A batch of settings, and what makes one plan better than another."""

    settings: Settings
    criterion: Criterion
    cap: float | None
    targets: Sequence[Target]

    @classmethod
    def of(
        cls,
        model: Model,
        params: Params,
        criterion: TargetLike,
        fixed: Fixed,
        cap: float | None = None,
        targets: Sequence[TargetLike] = (),
        **shapes: tuple[int, ...],
    ) -> Question:
        check_stress(model, True, "the plans to compare have")
        if cap is not None and not (isinstance(cap, numbers.Real) and 0 < cap < 1):
            raise InputError(f"max_empty_chance is {cap!r}, but it must lie between 0 and 1: write 0.01 for 1%.")
        parsed, wanted = parse_criterion(model, criterion), as_targets(model, targets)
        settings = Settings.of(model, params, fixed, criterion=shape_of(parsed), **shapes_of(wanted), **shapes)
        wanted = wanted if isinstance(parsed, str) else as_targets(model, [parsed, *wanted])
        return cls(settings, Criterion.of(settings, parsed), cap, wanted)

    def take(self, index: Array) -> Question:
        return replace(self, settings=self.settings.take(index), criterion=self.criterion.take(index))

    def rank(self, arms: Sequence[Arm], outcome: Yield) -> tuple[Array, Array]:
        """Each plan's loss, and a finite number to minimise that also minds the cap."""
        loss = self.criterion.loss(outcome)
        return loss, ranked(loss, None if self.cap is None else chances_of_no_failure(arms, outcome)[2], self.cap)


def status_of(rank: Array, defined: Array, computed: Array) -> Array:
    """Why the best rank of a setting is no plan; "optimal" where it is one."""
    reasons = {
        "no_target": ~defined,
        "optimal": rank < OVER_CAP,
        "cap_unmet": rank < UNIDENTIFIED,
        "out_of_range": ~computed,
    }
    return np.select(np.broadcast_arrays(*reasons.values()), list(reasons), "unidentified")


def ranked(loss: Array, chance: Array | None, cap: float | None) -> Array:
    """The loss of a plan that is allowed, and otherwise a larger number."""
    allowed = loss if chance is None else np.where(chance <= cap, loss, OVER_CAP + chance)
    return np.where(np.isfinite(loss), allowed, UNIDENTIFIED)


class Curve(NamedTuple):
    """The criterion across the whole range, on the last axis.

    Attributes:
        at: The change times, or the units in the use arm, in rising order. The last change time may be infinite.
        value: The determinant or the variance. NaN where the plan does not identify what the criterion needs.
        efficiency: Against the plan chosen, so above 1 only where a cap rules a plan out. 0 where `value` is NaN.
        label: What `value` measures.
    """

    at: Array
    value: Array
    efficiency: Array
    label: str


class OptimalPlan(Assessment):
    """The best plan, with all that an `Assessment` has. Where there is none, its figures are NaN.

    Attributes:
        criterion: "D", "A", or "variance of ...".
        value: The determinant or the variance that the plan reaches.
        curve: The criterion across the whole range.
        status: "optimal"; "capped" if the cap decides the plan; "lower_end" or "upper_end" if the best lies at an
            end of the range. With no plan: "unidentified", "cap_unmet", "no_target" or "out_of_range".
        found: Whether there is a plan.
        at_end: Whether it lies at an end of the range.
    """

    def __init__(self, question: Question, arms: Sequence[Arm], status: Array, at: Array, losses: Array) -> None:
        """`at` and `losses` hold the curve, with a row for each setting."""
        settings, criterion = question.settings, question.criterion
        super().__init__(settings, arms, question.targets, np.isin(status, FOUND))
        self._loss = self._masked(criterion.loss(self._outcome))
        self.criterion, self.value = criterion.name, self._shown(criterion.value(self._loss))
        self.status, self.found = settings.shaped(status), settings.shaped(self._exists)
        self.at_end = settings.shaped(np.isin(status, ("lower_end", "upper_end")))
        curves = (at, criterion.value(losses), np.exp(self._loss[:, None] - losses))
        self.curve = Curve(*(each.reshape(*settings.shape, -1) for each in curves), criterion.label)  # type: ignore[call-arg]

    def _figures(self) -> dict[str, Any]:
        return {"status": self.status, **super()._figures(), "criterion_value": self.value}

    def _notes(self) -> list[str]:
        if self._settings.shape:
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            said = [f"{count:,} {status}. {MESSAGES[status]}".strip() for status, count in counts]
            return [f"Criterion: {self.curve.label}.", *said]
        reached = [f"Best {self.curve.label}: {self.value:.6g}."] * self.found
        return [*reached, *filter(None, [MESSAGES[self.status]]), *super()._notes()]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists, numbers and strings. A value that does not exist is None."""
        return {"criterion": self.criterion, **super().to_dict(), "curve": plain(self.curve._asdict())}

    @property
    def _warning(self) -> str:
        return "" if self._settings.shape else warning_for(self.status)


def warning_for(status: str) -> str:
    """What a search for one plan warns of. A cap that binds is only what the user asked for."""
    return "" if status == "capped" else MESSAGES[status]
