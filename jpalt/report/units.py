"""Times and levels of stress as the user wrote them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError
from jpalt.io.stress.units import Scale, is_temperature, unit_named
from jpalt.model.base import LifeModel
from jpalt.model.laws import SlopeLaw
from jpalt.model.stress import Stress

_SIGNS = {"C": "°C", "F": "°F"}


class Units(NamedTuple):
    """The units of a test's labels. With `kelvin`, its levels are held in kelvin, whatever they are shown in."""

    time: str | None = None
    stress: str | None = None
    kelvin: bool = False

    @classmethod
    def of(cls, model: LifeModel | None, time_unit: str | None, stress_unit: str | None) -> Units:
        kelvin = model is not None and any(part.law and part.law.kelvin for part, _ in model.components)
        unit = unit_named(str(stress_unit)) if stress_unit else "K" if kelvin else None
        if kelvin and not is_temperature(unit):
            raise InputError(f"stress_unit is {stress_unit!r}, but the law's levels are temperatures. Give C, F or K.")
        return cls(time_unit, unit, kelvin)

    def arguments(self) -> dict[str, Any]:
        """As the plots take them."""
        return {"time_unit": self.time, "stress_unit": self.stress}

    @property
    def sign(self) -> str | None:
        return self.stress and _SIGNS.get(self.stress, self.stress)

    def shown(self, levels: ArrayLike) -> np.ndarray:
        """Levels of the model, in the user's unit."""
        return Scale(self.stress, False).converted(np.asarray(levels, float), "K" if self.kelvin else None)

    def held(self, levels: ArrayLike) -> np.ndarray:
        """The way back from `shown`."""
        return Scale(self.stress, self.kelvin).converted(np.asarray(levels, float))

    def level(self, level: Numeric) -> str:
        return f"{self.shown(level):,.6g} {self.sign or ''}".rstrip()

    def model_name(self, model: LifeModel) -> str:
        """With the use level in the user's unit."""
        name = str(model)
        for law in (part.law for part, _ in model.components if isinstance(part.law, SlopeLaw)):
            name = name.replace(repr(law), f"{law.name} with use at {self.level(law.use)}")
        return name

    def history(self, stress: Stress) -> str:
        """What a legend or a table calls an arm."""
        if not stress.levels:
            change = float(stress.change_time)
            return {math.inf: "use arm", 0.0: "accelerated arm"}.get(change, f"stress raised at {change:g}")
        steps = [(x, change) for x, change in zip(stress.levels[1:], stress.changes, strict=True) if change < math.inf]
        if not steps:
            return ("" if self.stress else "level ") + self.level(stress.levels[0])
        later = [f"{self.level(x)} from {change:g}" for x, change in steps]
        return ", ".join([self.level(stress.levels[0]), *(later if len(later) < 3 else ["…", later[-1]])])
