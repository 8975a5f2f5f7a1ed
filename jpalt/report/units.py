"""Times and levels of stress as the user wrote them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, unknown
from jpalt.base.tabular import listed
from jpalt.inference.fit import Fit
from jpalt.io.stress.units import Scale, is_temperature, unit_named
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.laws import FreeFactors, Law, Prefixed, SeveralStresses, SlopeLaw
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import labelled
from jpalt.report.drawing import with_unit
from jpalt.report.stresses import Conditions, as_conditions, as_level_of_stress, by_name, laws_on, use_conditions

# The unit of the one stress, or of each of several by name.
StressUnits: TypeAlias = str | Mapping[str, str | None] | None

_SIGNS = {"C": "°C", "F": "°F"}
# A longer history is named by its first and its last step.
_MOST_NAMED_STEPS = 3


class StressUnit(NamedTuple):
    """How the levels of one stress are written.

    Attributes:
        name: The stress's name, or "".
        unit: The unit that they are shown in.
        kelvin: Whether they are held in kelvin, whatever they are shown in.
        labels: Those of its categories, if it has any.
    """

    name: str = ""
    unit: str | None = None
    kelvin: bool = False
    labels: tuple[str, ...] = ()

    @property
    def sign(self) -> str | None:
        return self.unit and _SIGNS.get(self.unit, self.unit)

    @property
    def title(self) -> str:
        """The label of an axis."""
        return with_unit(self.name or ("Temperature" if self.kelvin else "Stress"), self.sign)

    def shown(self, levels: ArrayLike) -> np.ndarray:
        """Levels of the model, in the user's unit."""
        return np.asarray(Scale(self.unit, False).converted(np.asarray(levels, float), "K" if self.kelvin else None))

    def shown_rate(self, rate: ArrayLike) -> np.ndarray:
        """The same for the rate of a ramp, which is a difference of levels."""
        degree = np.round(self.shown(1.0) - self.shown(0.0), 6)
        return np.asarray(rate * degree)

    def bare(self, level: float) -> str:
        """A level without its unit."""
        label = labelled(np.asarray(level, float), self.labels).item()
        return label if isinstance(label, str) else f"{self.shown(level):,.6g}"

    def level(self, level: float) -> str:
        return f"{self.bare(level)} {self.sign or ''}".rstrip()

    def named(self, words: str) -> str:
        """Words on a level, after the stress's name if it has one."""
        return f"{self.name} = {words}" if self.name else words

    def history(self, stress: Stress) -> str:
        """The steps and ramps of this stress, less those that never begin or that change nothing."""
        starts = (0.0, *stress.changes)
        slopes = stress.slopes or (0.0,) * len(starts)
        steps: list[str] = []
        held_at = math.nan
        for start, level, slope in zip(starts, stress.levels, slopes, strict=True):
            if start == math.inf or (level == held_at and not slope):
                continue
            words = self.level(level)
            if slope:
                words = f"ramp of {self.shown_rate(slope):,.6g} per unit of time from {words}"
            if steps:
                words += f" at {start:g}" if slope else f" from {start:g}"
            steps.append(words)
            held_at = math.nan if slope else level
        if len(steps) > _MOST_NAMED_STEPS:
            steps = [steps[0], "…", steps[-1]]
        return ", ".join(steps)


class Units(NamedTuple):
    """The units of a test's labels: that of time, and that of each stress by name."""

    time: str | None
    stresses: Mapping[str, StressUnit]

    @classmethod
    def of(cls, subject: Fit | Data, time_unit: str | None = None, stress_unit: StressUnits = None) -> Units:
        data = subject.data if isinstance(subject, Fit) else subject
        model = subject.model if isinstance(subject, Fit) else None
        histories = by_name(data.stress)
        names = list(dict.fromkeys([*(use_conditions(model) if model else ()), *histories]))
        given = _unit_by_name(stress_unit, names)
        stresses = {}
        for name in names:
            laws = laws_on(model, name) if model else []
            stresses[name] = _stress_unit(name, given.get(name), laws, histories.get(name))
        return cls(time=time_unit, stresses=stresses)

    def arguments(self) -> dict[str, Any]:
        """As the plots take them."""
        return {"time_unit": self.time, "stress_unit": {name: each.unit for name, each in self.stresses.items()}}

    def conditions(self, conditions: Conditions) -> str:
        """One level of each of some stresses."""
        chosen = [each for each in self.stresses.values() if each.name in conditions]
        return ", ".join(each.named(each.level(conditions[each.name])) for each in chosen)

    def shown(self, stress: Stress) -> Stress:
        """A history with its levels and rates in the user's units."""

        def each_step(steps: tuple[Any, ...], convert: Any) -> list[Any]:
            named = map(as_conditions, steps)
            converted = ({name: convert(self.stresses[name], x) for name, x in step.items()} for step in named)
            return [as_level_of_stress(step) for step in converted]

        levels = each_step(stress.levels, StressUnit.shown)
        slopes = each_step(stress.slopes, StressUnit.shown_rate)
        return Stress.unchecked(levels, stress.changes, slopes=slopes, categories=stress.categories)

    def model_name(self, model: LifeModel, *, with_use: bool = True) -> str:
        """With the use levels in the user's units, or without them."""
        name = str(model)
        for named in model.laws:
            law = named.law if isinstance(named, Prefixed) else named
            if isinstance(law, SlopeLaw | SeveralStresses):
                use = self.conditions(as_conditions(law.use_level))
                name = name.replace(repr(law), f"{law_name(law)} with use at {use}" if with_use else law_name(law))
        return name

    def history(self, stress: Stress) -> str:
        """What a legend or a table calls an arm."""
        if not stress.levels:
            change = float(stress.change_time)
            return {math.inf: "use arm", 0.0: "accelerated arm"}.get(change, f"stress raised at {change:g}")
        histories = by_name(stress)
        chosen = [each for each in self.stresses.values() if each.name in histories]
        words = [each.named(each.history(histories[each.name])) for each in chosen]
        if stress.names:
            return ("; " if stress.changes else ", ").join(words)
        is_bare_number = not (chosen[0].unit or stress.labels or ", " in words[0] or stress.slopes)
        return f"level {words[0]}" if is_bare_number else words[0]


def law_name(law: Law) -> str:
    """The kind of law, or the kind for each stress."""
    if isinstance(law, SeveralStresses):
        return listed([f"{own.name} in {name}" for name, own in law.laws.items()])
    return law.name


def _unit_by_name(given: StressUnits, names: list[str]) -> Mapping[str, str | None]:
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                raise unknown("stress in stress_unit", name, names)
        return given
    if given and len(names) > 1:
        raise InputError(
            f"stress_unit is {given!r}, but the test has the stresses {', '.join(names)}. "
            f"Say which has that unit: stress_unit={{{names[0]!r}: {given!r}}}."
        )
    return dict.fromkeys(names, given)


def _stress_unit(name: str, given: str | None, laws: list[Law], history: Stress | None) -> StressUnit:
    kelvin = any(law.kelvin for law in laws)
    unit = "K" if kelvin else None
    if given:
        unit = unit_named(str(given))
    if kelvin and not is_temperature(unit):
        levels = f"levels of {name}" if name else "levels"
        raise InputError(f"stress_unit is {given!r}, but the law's {levels} are temperatures. Give C, F or K.")
    labels = [level for law in laws if isinstance(law, FreeFactors) for level in law.levels if isinstance(level, str)]
    if history is not None:
        labels += history.labels
    return StressUnit(name=name, unit=unit, kelvin=kelvin, labels=tuple(dict.fromkeys(labels)))
