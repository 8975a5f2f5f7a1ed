"""The model in a saved fit. A family that is made of Python functions is kept as a few of its values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jpalt.backend import float64
from jpalt.base.errors import InputError
from jpalt.inference.saved_arrays import Record, packed, unpacked
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.families import BUILT_IN, lifetime_named
from jpalt.model.laws import LAWS, FreeFactors, Law, OneFactor, SeveralStresses, TermsLaw, as_law, law_named
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import Model
from jpalt.model.support import time_of

# Where a family of Python functions is sampled: three times, on the real line to which its support maps, and each
# parameter at a different share of its typical value, so that two which change places show.
_SAMPLED_AT = (-1.1, 0.1, 0.9)
_LEAST_SHARE = 0.8
_SAME_VALUES = 1e-9


def model_record(model: LifeModel) -> Record:
    if isinstance(model, CompetingRisks):
        causes = {name: model_record(each) for name, each in model.models.items()}
        copula = {"copula": model.copula} if model.copula else {}
        return {"causes": causes, "shared": list(model.shared), **copula}
    assert isinstance(model, Model)
    law = None if model.law in (None, OneFactor()) else _law_record(model.law)
    record = {"lifetime": _lifetime_record(model.lifetime), "effect": model.effect, "law": law}
    if model.varying:
        record["varying"] = {name: _law_record(each) for name, each in model.varying.items()}
    return record


def model_from(record: Record, given: dict[str, Lifetime]) -> Any:
    """What `model_record` describes. `given` has the families that are Python functions, by name."""
    if "causes" in record:
        causes = {name: model_from(each, given) for name, each in record["causes"].items()}
        return CompetingRisks(causes, record["shared"], record.get("copula"))
    law = None if record["law"] is None else _law_from(record["law"])
    varying = {name: _law_from(each) for name, each in record.get("varying", {}).items()}
    return Model(_lifetime_from(record["lifetime"], given), record["effect"], law, varying or None)


def _law_record(law: Law) -> Record:
    if isinstance(law, SeveralStresses):
        return {"stresses": {name: _law_record(each) for name, each in law.laws.items()}}
    if isinstance(law, TermsLaw):
        return {"terms": dict(law.terms.texts), "use": dict(law.use) if isinstance(law.use, Mapping) else law.use}
    if LAWS.get(law.name) is not type(law):
        raise InputError(f"A fit with your own law, {law!r}, cannot be saved. Keep its to_dict() and its data instead.")
    return {"name": law.name, "levels": list(law.levels) if isinstance(law, FreeFactors) else law.use}


def _law_from(record: Record) -> Law:
    if "stresses" in record:
        return as_law({name: _law_from(each) for name, each in record["stresses"].items()}, "law")
    if "terms" in record:
        return Law.from_terms(record["use"], **record["terms"])
    kind = law_named(record["name"])
    if kind is FreeFactors:
        return FreeFactors(record["levels"])
    # Any doubt about the unit of the use level was raised when the fit was made.
    return kind.for_test(record["levels"], [])


def _lifetime_record(lifetime: Lifetime) -> Record:
    if BUILT_IN.get(lifetime.name) is lifetime:
        return {"name": lifetime.name}
    if lifetime.formula:
        return {"name": lifetime.name, "formula": lifetime.formula.to_dict()}
    times = time_of(np.array(_SAMPLED_AT), lifetime.support)
    sizes = lifetime.traits.typical * np.linspace(_LEAST_SHARE, 1, len(lifetime.parameters))
    values = np.array(list(map(lifetime.ranges.typical, lifetime.parameters, sizes)))
    sample = {"times": times, "values": values, "cumulative_hazard": _curve(lifetime, times, values)}
    return {
        "name": lifetime.name,
        "parameters": list(lifetime.parameters),
        **lifetime.ranges.to_dict(),
        "real": sorted(lifetime.real),
        "python": {key: packed(each) for key, each in sample.items()},
    }


def _lifetime_from(record: Record, given: dict[str, Lifetime]) -> Lifetime:
    name = record["name"]
    if "formula" in record:
        return Lifetime.from_formula(name, **record["formula"])
    if "python" not in record:
        return lifetime_named(name)
    if name not in given:
        raise InputError(
            f"Its family {name!r} was made from Python functions, which a file does not hold. "
            "Make it again under that name, and pass it as load_fit(path, lifetimes=[...])."
        )
    lifetime = given[name]
    if difference := _difference(lifetime, record):
        raise InputError(
            f"The given {lifetime!r} is not the family that was fitted: {difference}. Pass the original, or fit again."
        )
    return lifetime


def _difference(lifetime: Lifetime, record: Record) -> str | None:
    if list(lifetime.parameters) != record["parameters"] or sorted(lifetime.real) != record["real"]:
        return "its parameters differ"
    if any(lifetime.ranges.to_dict().get(key) != record.get(key) for key in ("bounds", "nonnegative")):
        return "the ranges of its parameters differ"
    sample = {key: unpacked(each) for key, each in record["python"].items()}
    curve = _curve(lifetime, sample["times"], sample["values"])
    if not np.allclose(curve, sample["cumulative_hazard"], rtol=_SAME_VALUES, atol=0, equal_nan=True):
        return "its cumulative hazard differs"
    return None


def _curve(lifetime: Lifetime, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    with float64():
        return np.asarray(jax.jit(lifetime.cumulative_hazard)(times, *values))
