"""The stress of a cell's test, and the plan that it makes with the cell's schemes."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple, TypeAlias

from jpalt.base.errors import InputError
from jpalt.model.base import LifeModel
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress
from jpalt.model.targets import Target
from jpalt.studies.spec.fields import Document, SpecificationError
from jpalt.studies.spec.models import has_levels, laws_of
from jpalt.studies.spec.schemes import arms_of, stress_of
from jpalt.studies.spec.stresses import Level, Ramp, listed, stepped

Changes: TypeAlias = tuple[float, ...]
_IN_ARMS = ("constant", "ramp")


class Optimal(NamedTuple):
    """Change times that are still to be found."""

    criterion: str | Target


class Loading(NamedTuple):
    """How a test applies stress.

    Attributes:
        kind: "step", "constant" or "ramp" with an arm for each of `levels`, "own" where each arm states its history,
            or "none".
        levels: Empty for the two-level test, whose levels have no values.
    """

    kind: str
    levels: tuple[Level, ...] = ()
    changes: Changes | Optimal = ()

    def histories(self, entry: Document, changes: Changes) -> list[Stress]:
        """That of each arm of a scheme's entry, once the change times are known."""
        if self.kind == "own":
            return [stress for arm in arms_of(entry) if (stress := stress_of(arm))]
        if self.kind in _IN_ARMS:
            return [stepped([level], ()) for level in self.levels] or [
                Stress.raised_at(math.inf),
                Stress.raised_at(0.0),
            ]
        if not self.levels:
            return [Stress.raised_at(changes[0] if changes else math.inf)]
        # The times go in unchecked, since the best plan may skip a level, with two changes at one time.
        return [stepped(self.levels, range(1, len(self.levels))).with_changes(changes)]

    def any_histories(self, entry: Document) -> list[Stress]:
        """The same with any change times, for checks of the levels."""
        return self.histories(entry, tuple(range(1, len(self.levels))))

    @property
    def arms(self) -> int:
        """How many arms a single scheme is repeated in."""
        return len(self.levels) or 2 if self.kind in _IN_ARMS else 1


def kinds_of(model: LifeModel, entry: Document, settings: Document) -> list[str]:
    """The ways of applying stress that a scheme's entry is crossed with."""
    arms = arms_of(entry)
    if stress_of(arms[0]) is not None:
        return ["own"]
    if len(arms) > 1:
        return [kind for kind in settings.get("stress", ()) if kind in _IN_ARMS] or ["constant"]
    return settings.get("stress", ["step"]) if laws_of(model) else ["none"]


def changes_in(settings: Document) -> list[tuple[str, Changes | str]]:
    """The changes of stress that a plan lists, each with its key. From here on, one change is a list of one."""
    single = [("change_time", time if time == "optimal" else (time,)) for time in settings.get("change_time", [])]
    return [*single, *(("change_times", times) for times in settings.get("change_times", []))]


def loadings_of(model: LifeModel, kind: str, settings: Document, criteria: list[Optimal]) -> list[Loading]:
    """The values of a block's axis of stress. Levels are crossed with the change times that suit their number."""
    if kind in ("none", "own"):
        return [Loading(kind)]
    if kind == "ramp":
        return _ramps(model, settings)
    if has_levels(model) and "levels" not in settings:
        raise SpecificationError(
            f"plan.levels: this key is missing, but the model ({model}) has a law. Write, say, levels = [2, 3, 4]."
        )
    loadings = []
    for levels in settings["levels"] if has_levels(model) else [()]:
        if kind == "constant" or len(levels) == 1:
            loadings.append(Loading(kind, levels))
            continue
        count = max(len(levels) - 1, 1)
        given = [changes for _, changes in changes_in(settings)]
        fitting = list(dict.fromkeys(each for each in given if each == "optimal" or len(each) == count))
        if not fitting:
            raise _no_change_times(levels)
        for changes in fitting:
            searches = criteria if isinstance(changes, str) else [changes]
            loadings += [Loading(kind, levels, each) for each in searches]
    return loadings


def _ramps(model: LifeModel, settings: Document) -> list[Loading]:
    if not has_levels(model) or model.stresses:
        raise SpecificationError(
            'plan.stress: "ramp" needs a law of one stress without a name. For several, let each arm state its stress.'
        )
    if "rates" not in settings:
        raise SpecificationError("plan.rates: this key is missing. Give the rate of each arm, such as [10, 100].")
    pairs = itertools.product(settings["rates"], settings.get("start_level", [0.0]))
    return [Loading("ramp", tuple(Ramp(rate, start) for rate in rates)) for rates, start in pairs]


def _no_change_times(levels: tuple[Level, ...]) -> InputError:
    if levels:
        return SpecificationError(
            f"plan.change_times: the {len(levels)} levels {listed(levels)} need a list of {len(levels) - 1}, or "
            '"optimal". For an arm at each level, write stress = "constant".'
        )
    return SpecificationError(
        'plan.change_time: this key is missing. Give a time or "optimal"; or write stress = "constant" '
        'for two arms, or effect = "none" under [model] for a test without acceleration.'
    )


def plan_of(schemes: tuple[Scheme, ...], histories: list[Stress]) -> Plan:
    if len(schemes) != len(histories):
        raise InputError(
            f"it has {len(schemes)} arms, but the test has {len(histories)} levels of constant stress. "
            "Give an arm for each level, or let each arm state its own stress."
        )
    return Plan.of(*zip(schemes, histories, strict=True))
