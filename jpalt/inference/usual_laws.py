"""The laws that are tried on a test when the user names none."""

from __future__ import annotations

import contextlib

import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.data import Data
from jpalt.model.laws import LAWS, Eyring, FreeFactors, Law, as_law
from jpalt.model.stress import Stress

# With more levels than this they are measured on each unit, and a factor for each says nothing.
_MOST_FREE_FACTORS = 12


def laws_for(stress: Stress, use: float, kelvin: bool) -> list[Law]:
    """Every law that can describe the levels of one stress. Temperatures are never guessed."""
    laws = []
    # Eyring's law is so near to Arrhenius's that no test tells them apart.
    for kind in (kind for kind in LAWS.values() if kind is not Eyring):
        if kind.kelvin and not kelvin:
            continue
        with contextlib.suppress(InputError):
            law = kind.for_test(use, stress.distinct_levels().tolist())
            law.check(stress, "the data have")
            laws.append(law)
    return laws


def usual_laws(data: Data) -> list[Law]:
    """None without levels. Named stresses all take one kind of law where they can, so that their laws stay few."""
    stress = data.stress
    if not stress.names:
        return _of_one_stress(stress, data.time) if stress.levels else []
    choices = {name: _of_one_stress(stress[name], data.time) for name in stress.names}
    for name, laws in choices.items():
        if not laws:
            raise InputError(
                f"The stress {name!r} has just one category, so no law describes it. Leave it out of the data."
            )
    kinds = dict.fromkeys(type(law) for laws in choices.values() for law in laws)
    combined = [{name: _of_kind(kind, laws) for name, laws in choices.items()} for kind in kinds]
    return list(dict.fromkeys(as_law(each, "Each law") for each in combined))


def _of_kind(kind: type[Law], laws: list[Law]) -> Law:
    """The law of this kind, or else the first."""
    return next((law for law in laws if type(law) is kind), laws[0])


def _of_one_stress(stress: Stress, time: np.ndarray) -> list[Law]:
    if stress.labels:
        return [FreeFactors(stress.labels)] if len(stress.labels) > 1 else []
    use = stress.distinct_levels()[0]
    if stress.slopes and use == 0:
        # No power law has its use level at 0, where a ramp starts. The lowest at which a unit left serves instead.
        reached = stress.level_at(time)
        use = float(f"{min(reached[reached > 0], default=0.0):.2g}")
    return [law for law in laws_for(stress, use, kelvin=False) if len(law.parameters) < _MOST_FREE_FACTORS]
