"""Reads a specification into its normal form: every default filled in, and every axis a list.

The normal form is itself a specification. It is what a study folder stores and hashes, so a key that release 0.2.0
lacked appears in it only where it is given.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Protocol

from jpalt.base.errors import InputError, as_level
from jpalt.base.typesetting.markup import read_label
from jpalt.bayes.priors import describe_prior, parse_prior
from jpalt.model.stress import AT_USE, Stress
from jpalt.model.targets import Function, Target
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, choice, whole, word_or
from jpalt.studies.spec.laws import is_cryogenic
from jpalt.studies.spec.models import CAUSE_KEYS, MODEL_KEYS, model_readers, read_lifetimes
from jpalt.studies.spec.schemes import OPTION_READERS, read_schemes, read_size, with_chances
from jpalt.studies.spec.stresses import read_levels, read_start
from jpalt.studies.summary.summaries import CONDITIONS

FORMAT = 1
MOST_REPLICATES = 10_000_000
OWN_METHODS = "methods"
_SETTINGS = ("format", "title", "replicates", "seed", "targets", "levels", "condition", "keep_replicates", "cryogenic")
_GRID = ("lifetimes", "model", "causes", "fit", "params", "sets", "plan", "schemes", "priors", "contamination")
TOP_KEYS = (*_SETTINGS, "labels", *_GRID, OWN_METHODS)


class MethodTables(Protocol):
    """The tables that ask for methods, and their reader. This package knows no method itself."""

    tables: list[str]

    def read(self, top: Section, levels: list[float]) -> Document: ...


def read_specification(given: Mapping[str, Any], methods: MethodTables) -> Document:
    """The normal form of a specification."""
    top = Section(given, "", (*TOP_KEYS, *methods.tables))
    if top.one("format", whole(1), FORMAT) > FORMAT:
        raise InputError(f"format: this jpalt reads specifications up to format {FORMAT}. Upgrade jpalt.")
    lifetimes = read_lifetimes(top.section("lifetimes"))
    readers = model_readers(lifetimes)
    named = top.section("causes")
    causes = {name: _given(named.section(name, CAUSE_KEYS), readers) for name in named.values}
    model = top.section("model", (*MODEL_KEYS, "shared", "cryogenic"))
    fit = top.section("fit", (*MODEL_KEYS, "fixed"))
    params = _by_parameter(top, "params")
    schemes = read_schemes(with_chances(top.section("schemes"), top.section("plan")))
    priors = _priors(top, causes)
    levels = top.few("levels", as_level, [0.95])
    labels = top.section("labels")
    # These three come before `optional`, because a reader may add a formula to `lifetimes`.
    true = _given(model, readers | {"shared": fields.name})
    fitted = _given(fit, readers)
    sets = _sets(top, readers | _names(schemes, priors))
    optional = {
        "labels": {key: labels.one(key, _label) for key in labels.values},
        "lifetimes": lifetimes,
        "causes": causes,
        "cryogenic": _is_cryogenic(top, model),
        "contamination": _contamination(top),
        OWN_METHODS: given.get(OWN_METHODS),
    }
    return {
        "format": FORMAT,
        "title": top.one("title", fields.text, ""),
        "replicates": top.one("replicates", whole(1, MOST_REPLICATES)),
        "seed": top.one("seed", whole(0), 0),
        "targets": top.few("targets", _target, [], empty=True),
        "levels": levels,
        "condition": top.one("condition", choice("condition", CONDITIONS), "none"),
        "keep_replicates": top.one("keep_replicates", fields.flag, False),
        **{key: table for key, table in optional.items() if table},
        "model": {"effect": ["time"], **true},
        "fit": {**fitted, "fixed": _fixed(fit)},
        "params": {name: params.many(name, _true_value) for name in params.values},
        "sets": sets,
        "plan": _plan(top),
        "schemes": schemes,
        "priors": priors,
        **methods.read(top, levels),
    }


def _is_cryogenic(top: Section, model: Section) -> bool:
    """Whether very low temperatures are meant. A law may say so itself."""
    by_law = is_cryogenic(model.values.get("law"))
    return bool(top.one("cryogenic", fields.flag, False) | model.one("cryogenic", fields.flag, False) | by_law)


def _contamination(top: Section) -> Document | None:
    if "contamination" not in top:
        return None
    section = top.section("contamination", ("share", "params"))
    replaced = _by_parameter(section, "params")
    if not replaced.values:
        raise InputError("contamination.params: give the values that outliers have, such as { scale = 0.1 }.")
    params = {name: replaced.one(name, fields.finite) for name in replaced.values}
    return {"share": section.many("share", _share), "params": params}


def _given(section: Section, readers: dict[str, Callable[[Any], Any]]) -> Document:
    return {key: _axis(section, key, read) for key, read in readers.items() if key in section}


def _by_parameter(parent: Section, key: str, others: Collection[str] = ()) -> Section:
    """A table with an entry for each parameter, beside any `others`.

    TOML reads wear.scale = 1 as a table called wear, which is undone. So is T.activation_energy.
    """
    section = parent.section(key)

    def flat(name: str, value: object) -> Iterator[tuple[str, object]]:
        if name in others or not isinstance(value, Mapping) or not value or value.keys() & {"from", "to", "count"}:
            yield name, value
        else:
            for own, each in value.items():
                yield from flat(f"{name}.{own}", each)

    return Section(dict(pair for item in section.values.items() for pair in flat(*item)), section.path)


def _label(value: object) -> str:
    read_label(fields.text(value))
    return str(value)


def _target(value: object) -> str | Target:
    if isinstance(value, Target) or callable(value):
        target = value if isinstance(value, Target) else Function(value)
        if target.shape:
            raise InputError(f"{target} has several points. List a target for each.")
        fields.name(target.name)
        # Text cannot hold a function, or points that are joined by lines.
        stress = getattr(target, "stress", AT_USE)
        plain = not isinstance(target, Function) and not (stress.changes and (stress.slopes or not stress.levels))
        return target.name if plain else target
    # A formula is its own name in the summary.
    return fields.name(fields.not_code(value))


def _prior(value: object) -> str:
    if not (isinstance(value, str) or hasattr(value, "log_prob")):
        raise InputError(f'it is {fields.shown(value)}, but it must be a prior such as "Gamma(2, 1)".')
    return describe_prior(parse_prior(value if isinstance(value, str) else describe_prior(value)))


def _true_value(value: object) -> float | str:
    if isinstance(value, str) and "(" not in value:
        if value != "prior":
            raise InputError(f'it is {value!r}, but it must be a number, "prior", or text such as "Gamma(2, 1)".')
        return value
    return _prior(value) if isinstance(value, str) or hasattr(value, "log_prob") else fields.finite(value)


def _fixed(section: Section) -> Document:
    if not isinstance(section.values.get("fixed"), Mapping):
        return dict.fromkeys(section.many("fixed", fields.name, [], empty=True), "true")
    fixed = _by_parameter(section, "fixed")
    return {name: fixed.one(name, word_or(fields.finite, "true")) for name in fixed.values}


def _change_times(value: object) -> tuple[float, ...]:
    times = fields.numbers_in(value)
    Stress(range(len(times) + 1), times)
    return times


def _share(value: object) -> float:
    return 0.0 if fields.number(value) == 0 else fields.chance(value)


_PLAN_AXES: dict[str, Callable[[Any], Any]] = {
    "stress": choice("stress", ("step", "constant", "ramp")),
    "levels": read_levels,
    "rates": lambda value: tuple(map(fields.finite, fields.numbers_in(value))),
    "start_level": read_start,
    "change_time": word_or(fields.change_time, "optimal"),
    "change_times": word_or(_change_times, "optimal"),
    "criterion": _target,
    **OPTION_READERS,
    "masking": _share,
    "sizes": read_size,
}
SET_KEYS = (*MODEL_KEYS, "scheme", "prior", "fixed", *_PLAN_AXES)


def _axis(section: Section, key: str, read: Callable[[Any], Any]) -> list[Any]:
    if key in ("levels", "rates", "change_times", "sizes"):
        return section.lists(key, read)
    return section.options(key, read) if key in MODEL_KEYS else section.many(key, read)


def _plan(top: Section) -> Document:
    section = top.section("plan", (*_PLAN_AXES, "planning", "known", "max_empty_chance", "removal_chance"))
    plan: Document = {key: _axis(section, key, read) for key, read in _PLAN_AXES.items() if key in section}
    if "planning" in section:
        planning = _by_parameter(section, "planning")
        plan["planning"] = {name: planning.one(name, fields.finite) for name in planning.values}
    if "known" in section:
        plan["known"] = section.many("known", fields.name, empty=True)
    if "max_empty_chance" in section:
        plan["max_empty_chance"] = section.one("max_empty_chance", fields.chance)
    return plan


def _names(schemes: Document, priors: Document) -> dict[str, Callable[[Any], Any]]:
    return {"scheme": choice("scheme", schemes), "prior": choice("set of priors", priors)}


def _sets(top: Section, readers: dict[str, Callable[[Any], Any]]) -> Document:
    given = top.values.get("sets", {})
    if isinstance(given, list | tuple):
        given = {f"set {number}": each for number, each in enumerate(given, 1)}
    named = Section(given, "sets")
    readers = readers | _PLAN_AXES
    sets = {}
    for name in named.values:
        section = _by_parameter(named, name, SET_KEYS)
        sets[name] = {
            key: _fixed(section) if key == "fixed" else _axis(section, key, readers.get(key, _true_value))
            for key in section.values
        }
    return sets


def _priors(top: Section, causes: Document) -> Document:
    section = top.section("priors")
    # A table is a named set of priors, unless it is a cause's or stands beside a single prior.
    if all(isinstance(each, Mapping) and name not in causes for name, each in section.values.items()):
        sets = {name: _by_parameter(section, name) for name in section.values}
    else:
        sets = {"given": _by_parameter(top, "priors")}
    return {name: {key: each.one(key, _prior) for key in each.values} for name, each in sets.items()}
