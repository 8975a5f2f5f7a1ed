"""The models of a specification: its own lifetimes, its laws and its causes of failure."""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jpalt.base.errors import InputError, unknown
from jpalt.base.tabular import plain
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.copulas import COPULAS
from jpalt.model.families import BUILT_IN, lifetime_named
from jpalt.model.laws import Law
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import Model
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, SpecificationError, at
from jpalt.studies.spec.laws import NONE, law_as_text, law_from_text, varying_as_text, varying_from_text

# A cause may have its own value of each of the first. A copula belongs to the causes together.
CAUSE_KEYS = ("lifetime", "effect", "law", "varying")
MODEL_KEYS = (*CAUSE_KEYS, "copula")
_FORMS = ("cdf", "survival", "cumulative_hazard")


def read_lifetimes(section: Section) -> Document:
    """The keywords of each formula."""
    lifetimes = {}
    for name in section.values:
        own = section.section(name, (*_FORMS, "support", "real", "parameters", "bounds", "nonnegative"))
        with at(own.path):
            family = Model(_from_formula(name, dict(own.values))).lifetime
        assert family.formula is not None
        lifetimes[name] = family.formula.to_dict()
    return lifetimes


def _from_formula(name: str, keywords: Document) -> Lifetime:
    return _parsed_once(name, json.dumps(plain(keywords), sort_keys=True, default=repr))


@functools.lru_cache(maxsize=256)
def _parsed_once(name: str, keywords: str) -> Lifetime:
    return Lifetime.from_formula(name, **json.loads(keywords))


def model_readers(lifetimes: Document) -> dict[str, Callable[[Any], Any]]:
    """The reader of each of `MODEL_KEYS`. A specification's own lifetime comes before a built-in one of its name.

    A `Lifetime` that was made from a formula is added to `lifetimes`, so that the manifest holds it too.
    """

    def lifetime(value: object) -> str | Lifetime:
        if isinstance(value, Lifetime):
            if BUILT_IN.get(fields.name(value.name)) is value:
                return value if value.name in lifetimes else value.name
            keywords = value.formula and value.formula.to_dict()
            return value.name if keywords and lifetimes.setdefault(value.name, keywords) == keywords else value
        if (name := fields.not_code(value)) in lifetimes:
            return name
        try:
            return lifetime_named(name).name
        except InputError:
            raise unknown("lifetime", name, [*lifetimes, *BUILT_IN]) from None

    return {"lifetime": lifetime, "effect": _effect, "law": law_as_text, "varying": varying_as_text, "copula": _copula}


def _copula(value: object) -> str:
    return fields.choice("copula", (*COPULAS, "none"))("none" if value is None else value)


def _effect(value: object) -> str:
    return fields.choice("effect", ("time", "hazard", "none"))("none" if value is None else value)


def models_of(document: Document, settings: Document) -> Iterator[tuple[LifeModel, LifeModel]]:
    """Each true model that some settings give, with each model that is fitted to it."""
    causes = document.get("causes", {})
    seen = set()
    if "lifetime" not in settings and not (causes and all("lifetime" in own for own in causes.values())):
        raise SpecificationError('model.lifetime: this key is missing. Write, say, lifetime = "Weibull".')
    for shared, *own in itertools.product(_crossed(settings), *map(_crossed, causes.values())):
        parts = [shared | each for each in own] or [shared]
        for changes in _crossed(document["fit"]):
            with at("model"):
                true = _model(document, parts)
            with at("fit"):
                fitted = _model(document, [each | changes for each in parts])
            # An axis that does not apply, such as the law of a model without an effect, repeats no cell.
            if (true, fitted) not in seen:
                seen.add((true, fitted))
                yield true, fitted


def _crossed(table: Mapping[str, Any]) -> list[Document]:
    keys = [key for key in MODEL_KEYS if key in table]
    return [dict(zip(keys, values, strict=True)) for values in itertools.product(*(table[key] for key in keys))]


def _model(document: Document, parts: list[Document]) -> LifeModel:
    def one(lifetime: Any, effect: str, law: str = NONE, varying: str = NONE) -> Model:
        if formula := document.get("lifetimes", {}).get(lifetime):
            lifetime = _from_formula(lifetime, formula)
        family = BUILT_IN.get(lifetime, lifetime)
        if effect == "none":
            return Model(family, None, varying=varying_from_text(varying))
        return Model(family, effect, law_from_text(law), varying_from_text(varying))

    models = [one(**{key: part[key] for key in CAUSE_KEYS if key in part}) for part in parts]
    copula = parts[0].get("copula", "none")
    if "causes" not in document:
        if copula != "none":
            raise InputError("only causes can be joined by a copula. Add a table [causes.NAME] for each.")
        return models[0]
    causes = dict(zip(document["causes"], models, strict=True))
    return CompetingRisks(causes, document["model"].get("shared", ()), None if copula == "none" else copula)


def laws_of(model: LifeModel) -> list[Law]:
    """It has none exactly if stress does nothing to it."""
    return model.laws


def has_levels(model: LifeModel) -> bool:
    return any(law.use is not None for law in laws_of(model))


def describe(model: LifeModel, key: str) -> str:
    """One of `MODEL_KEYS` as text. It names each cause where they differ."""
    if key == "copula":
        return model.copula or "none"
    words = [_described(part)[key] or NONE for part, _ in model.components]
    named = (f"{cause}: {word}" for cause, word in zip(model.causes, words, strict=False))
    return str(words[0]) if len(set(words)) == 1 else "; ".join(named)


def _described(part: Model) -> dict[str, Any]:
    return {
        "lifetime": part.lifetime.name,
        "effect": part.effect,
        "law": part.law and part.has_levels and repr(part.law),
        "varying": ", ".join(f"{name} by {law!r}" for name, law in (part.varying or {}).items()),
    }


def meaning(model: LifeModel, name: str) -> list[Any]:
    """What must agree for a parameter of one model to be the same thing in another."""
    if name in model.records and model.records[name].role == "dependence":
        return [model.copula]
    meanings: list[Any] = []
    for part, names in model.components:
        for own in (own for own, whole in names.items() if whole == name):
            varied = (part.varying or {}).get(own.partition(".")[0])
            meanings.append(
                (varied or (part.effect, part.law)) if model.records[name].role == "stress" else part.lifetime
            )
    return meanings
