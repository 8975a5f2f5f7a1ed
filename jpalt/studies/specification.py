"""Reads a specification into its normal form: every default filled in, and every axis a list.

The normal form is itself a specification. It is what a study folder stores and hashes.
"""

from __future__ import annotations

import json
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jpalt.base.errors import InputError, as_change_time, as_level
from jpalt.bayes.engine import METHODS as POSTERIOR_METHODS
from jpalt.bayes.losses import as_loss
from jpalt.bayes.priors import describe_prior, parse_prior
from jpalt.bayes.reads import INTERVALS as CREDIBLE_INTERVALS
from jpalt.inference.bootstrap import METHODS as BOOTSTRAP_INTERVALS
from jpalt.model.families import LIFETIMES, lifetime_named
from jpalt.model.lifetime import Lifetime
from jpalt.model.targets import Function, Target
from jpalt.studies import fields
from jpalt.studies.fields import Section, choice, whole, word_or
from jpalt.studies.schemes import read_schemes, time_limit
from jpalt.studies.summaries import CONDITIONS

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
Document: TypeAlias = dict[str, Any]
FORMAT = 1
MOST_REPLICATES = 10_000_000
_LARGEST_FILE = 1 << 26
_SETTINGS = ("format", "title", "replicates", "seed", "targets", "levels", "condition", "keep_replicates")
_GRID = ("model", "fit", "params", "sets", "plan", "schemes", "priors")
_METHODS = ("mle", "bootstrap", "bayes", "prediction")


def read_specification(source: Source) -> Document:
    """The normal form of a TOML file, a JSON file or a mapping. Nothing in a file is ever executed."""
    top = Section(source if isinstance(source, Mapping) else _load(source), "", (*_SETTINGS, *_GRID, *_METHODS))
    if top.one("format", whole(1), FORMAT) > FORMAT:
        raise InputError(f"format: this jpalt reads specifications up to format {FORMAT}. Upgrade jpalt.")
    model, fit = top.section("model", ("lifetime", "effect")), top.section("fit", ("lifetime", "effect", "fixed"))
    params, schemes, priors = top.section("params"), read_schemes(top.section("schemes")), _priors(top)
    return {
        "format": FORMAT,
        "title": top.one("title", fields.text, ""),
        "replicates": top.one("replicates", whole(1, MOST_REPLICATES)),
        "seed": top.one("seed", whole(0), 0),
        "targets": top.many("targets", _target, [], empty=True),
        "levels": top.many("levels", as_level, [0.95]),
        "condition": top.one("condition", choice("condition", CONDITIONS), "none"),
        "keep_replicates": top.one("keep_replicates", fields.flag, False),
        "model": {"effect": ["time"], **_given(model, {"lifetime": _lifetime, "effect": _effect})},
        "fit": {**_given(fit, {"lifetime": _lifetime, "effect": _effect}), "fixed": _fixed(fit)},
        "params": {name: params.many(name, _true_value) for name in params.values},
        "sets": _sets(top, list(schemes), list(priors)),
        "plan": _plan(top),
        "schemes": schemes,
        "priors": priors,
        **_methods(top),
    }


def _load(source: Any) -> Any:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A specification is a dict or the path of a TOML file, but this is {fields.shown(source)}.")
    path = Path(source)
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise ValueError("it is larger than 64 MB")
        document = (json.loads if path.suffix == ".json" else tomllib.loads)(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the specification {str(path)[:200]!r}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a specification in UTF-8 TOML: {error}.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a specification: it must hold keys and values.")
    # A folder's manifest holds its specification, so it can stand for the original file.
    return document.get("specification", document) if path.suffix == ".json" else document


def _given(section: Section, readers: dict[str, Callable[[Any], Any]]) -> Document:
    return {key: section.many(key, read) for key, read in readers.items() if key in section}


def _lifetime(value: Any) -> str | Lifetime:
    if isinstance(value, Lifetime):
        return value.name if LIFETIMES.get(fields.name(value.name)) is value else value
    return lifetime_named(_not_code(value)).name


def _not_code(value: Any) -> str:
    if isinstance(value, Mapping) and "python" in value:
        raise InputError(f"{value['python']} was defined in Python, so pass the original specification from Python.")
    return fields.text(value)


def _effect(value: Any) -> str:
    return choice("effect", ("time", "hazard", "none"))("none" if value is None else value)


def _target(value: Any) -> str | Target:
    if isinstance(value, Target) or callable(value):
        target = value if isinstance(value, Target) else Function(value)
        if target.shape:
            raise InputError(f"{target} has several points. List a target for each.")
        fields.name(target.name)
        plain = not isinstance(target, Function) and getattr(target, "change_time", None) is None
        return target.name if plain else target
    return _not_code(value)


def _prior(value: Any) -> str:
    if not (isinstance(value, str) or hasattr(value, "log_prob")):
        raise InputError(f'it is {fields.shown(value)}, but it must be a prior such as "Gamma(2, 1)".')
    return describe_prior(parse_prior(value if isinstance(value, str) else describe_prior(value)))


def _true_value(value: Any) -> float | str:
    if isinstance(value, str) and "(" not in value:
        if value != "prior":
            raise InputError(f'it is {value!r}, but it must be a number, "prior", or text such as "Gamma(2, 1)".')
        return value
    return _prior(value) if isinstance(value, str) or hasattr(value, "log_prob") else fields.finite(value)


def _change_time(value: Any) -> float:
    return float(as_change_time(fields.number(value)))


def _fixed(section: Section) -> Document:
    if not isinstance(section.values.get("fixed"), Mapping):
        return dict.fromkeys(section.many("fixed", fields.name, [], empty=True), "true")
    fixed = section.section("fixed")
    return {name: fixed.one(name, word_or(fields.finite, "true")) for name in fixed.values}


_PLAN_AXES: dict[str, Callable[[Any], Any]] = {
    "stress": choice("stress", ("step", "constant")),
    "change_time": word_or(_change_time, "optimal"),
    "criterion": _target,
    "group_size": whole(1),
    "time_limit": time_limit,
}
SET_KEYS = ("lifetime", "effect", "scheme", "prior", "fixed", *_PLAN_AXES)


def _plan(top: Section) -> Document:
    section = top.section("plan", (*_PLAN_AXES, "planning", "known", "max_empty_chance"))
    plan = _given(section, _PLAN_AXES)
    if "planning" in section:
        planning = section.section("planning")
        plan["planning"] = {name: planning.one(name, fields.finite) for name in planning.values}
    if "known" in section:
        plan["known"] = section.many("known", fields.name, empty=True)
    if "max_empty_chance" in section:
        plan["max_empty_chance"] = section.one("max_empty_chance", _chance)
    return plan


def _chance(value: Any) -> float:
    if not 0 < fields.number(value) < 1:
        raise InputError(f"it is {value!r}, but it must lie between 0 and 1.")
    return float(value)


def _sets(top: Section, schemes: list[str], priors: list[str]) -> Document:
    given = top.values.get("sets", {})
    if isinstance(given, list | tuple):
        given = {f"set {number}": each for number, each in enumerate(given, 1)}
    readers = {"lifetime": _lifetime, "effect": _effect, "scheme": choice("scheme", schemes), **_PLAN_AXES}
    readers["prior"] = choice("set of priors", priors)
    named, sets = Section(given, "sets"), {}
    for name in named.values:
        section = named.section(name)
        sets[name] = {
            key: _fixed(section) if key == "fixed" else section.many(key, readers.get(key, _true_value))
            for key in section.values
        }
    return sets


def _priors(top: Section) -> Document:
    section = top.section("priors")
    if any(isinstance(each, Mapping) for each in section.values.values()):
        sets = {name: section.section(name) for name in section.values}
    else:
        sets = {"given": section} if section.values else {}
    return {name: {key: each.one(key, _prior) for key in each.values} for name, each in sets.items()}


def _methods(top: Section) -> Document:
    def losses(section: Section, default: list[str]) -> list[str]:
        return section.many("losses", lambda each: str(as_loss(each)), default, empty=True)  # type: ignore[no-any-return]

    def intervals(section: Section, valid: tuple[str, ...], default: list[str], empty: bool = True) -> list[str]:
        return section.many("intervals", choice("interval", valid), default, empty=empty)  # type: ignore[no-any-return]

    methods: Document = {}
    if "mle" in top or not any(each in top for each in _METHODS):
        mle = top.section("mle", ("intervals", "losses"))
        methods["mle"] = {
            "intervals": intervals(mle, ("wald", "log", "profile"), ["wald", "log"]),
            "losses": losses(mle, []),
        }
    if "bootstrap" in top:
        bootstrap = top.section("bootstrap", ("resamples", "intervals"))
        methods["bootstrap"] = {
            "resamples": bootstrap.one("resamples", whole(2, 1_000_000), 1000),
            "intervals": intervals(bootstrap, BOOTSTRAP_INTERVALS, ["percentile"], empty=False),
        }
    if "bayes" in top:
        bayes = top.section("bayes", ("losses", "intervals", "method", "tolerance", "draws", "warmup", "chains"))
        methods["bayes"] = {
            "losses": losses(bayes, ["SquaredError()"]),
            "intervals": intervals(bayes, CREDIBLE_INTERVALS, []),
            "method": bayes.one("method", choice("method", ("auto", *POSTERIOR_METHODS)), "auto"),
            "tolerance": bayes.one("tolerance", _chance, 2e-4),
            "draws": bayes.one("draws", whole(20, 1_000_000), 1000),
            "warmup": bayes.one("warmup", whole(20, 1_000_000), 1000),
            "chains": bayes.one("chains", whole(1, 64), 4),
        }
    if "prediction" in top:
        future = top.section("prediction", ("ranks", "sizes", "change_time", "forms"))
        methods["prediction"] = {
            "ranks": future.many("ranks", word_or(whole(1), "last"), [1]),
            "sizes": future.many("sizes", word_or(whole(1, 100_000), "failures", "units")),
            "change_time": future.one("change_time", word_or(_change_time, "never", "plan"), "never"),
            "forms": future.many("forms", choice("form", ("posterior", "independent", "plug_in")), ["posterior"]),
        }
    return methods
