"""Reads a specification into its normal form: every default filled in, and every axis a list.

The normal form is itself a specification. It is what a study folder stores and hashes, so a key that release 0.2.0
lacked appears in it only where it is given.
"""

from __future__ import annotations

import json
import math
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jpalt.base.errors import InputError, as_level
from jpalt.base.interval_names import BOOTSTRAP as BOOTSTRAP_INTERVALS
from jpalt.bayes.api import METHODS as POSTERIOR_METHODS
from jpalt.bayes.losses import as_loss
from jpalt.bayes.priors import describe_prior, parse_prior
from jpalt.bayes.quantiles import INTERVALS as CREDIBLE_INTERVALS
from jpalt.model.stress import Stress
from jpalt.model.targets import Function, Target
from jpalt.studies.markup import read_label
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, choice, whole, word_or
from jpalt.studies.spec.models import MODEL_KEYS, model_readers, read_lifetimes
from jpalt.studies.spec.schemes import OPTION_READERS, read_schemes
from jpalt.studies.summary.summaries import CONDITIONS

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
FORMAT = 1
MOST_REPLICATES = 10_000_000
_LARGEST_FILE = 1 << 26
_SETTINGS = ("format", "title", "replicates", "seed", "targets", "levels", "condition", "keep_replicates")
_GRID = ("lifetimes", "model", "causes", "fit", "params", "sets", "plan", "schemes", "priors")
METHODS = ("mle", "spacings", "bootstrap", "bayes", "prediction")
POSTERIOR_DEFAULTS: Document = {"method": "auto", "tolerance": 2e-4, "draws": 1000, "warmup": 1000, "chains": 4}


def read_specification(source: Source) -> Document:
    """The normal form of a TOML file, a JSON file or a mapping. Nothing in a file is ever executed."""
    given = source if isinstance(source, Mapping) else _load(source)
    top = Section(given, "", (*_SETTINGS, "labels", *_GRID, *METHODS))
    if top.one("format", whole(1), FORMAT) > FORMAT:
        raise InputError(f"format: this jpalt reads specifications up to format {FORMAT}. Upgrade jpalt.")
    lifetimes, labels, named = read_lifetimes(top.section("lifetimes")), top.section("labels"), top.section("causes")
    readers = model_readers(lifetimes)
    causes = {name: _given(named.section(name, MODEL_KEYS), readers) for name in named.values}
    model, fit = top.section("model", (*MODEL_KEYS, "shared")), top.section("fit", (*MODEL_KEYS, "fixed"))
    params, schemes = _by_parameter(top, "params", causes), read_schemes(top.section("schemes"))
    priors, levels = _priors(top, causes), top.many("levels", as_level, [0.95])
    true, fitted = _given(model, readers | {"shared": fields.name}), _given(fit, readers)
    sets = _sets(top, readers | _names(schemes, priors), causes)
    optional = {"labels": {key: labels.one(key, _label) for key in labels.values}}
    optional |= {"lifetimes": lifetimes, "causes": causes}
    return {
        "format": FORMAT,
        "title": top.one("title", fields.text, ""),
        "replicates": top.one("replicates", whole(1, MOST_REPLICATES)),
        "seed": top.one("seed", whole(0), 0),
        "targets": top.many("targets", _target, [], empty=True),
        "levels": levels,
        "condition": top.one("condition", choice("condition", CONDITIONS), "none"),
        "keep_replicates": top.one("keep_replicates", fields.flag, False),
        **{key: table for key, table in optional.items() if table},
        "model": {"effect": ["time"], **true},
        "fit": {**fitted, "fixed": _fixed(fit, causes)},
        "params": {name: params.many(name, _true_value) for name in params.values},
        "sets": sets,
        "plan": _plan(top, causes),
        "schemes": schemes,
        "priors": priors,
        **_methods(top, levels),
    }


def _load(source: object) -> Any:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A specification is a dict or the path of a TOML file, but this is {fields.shown(source)}.")
    path = Path(os.path.expanduser(source))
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


def _by_parameter(parent: Section, key: str, causes: Document) -> Section:
    """A table with an entry for each parameter. TOML reads wear.scale = 1 as a table called wear, which is undone."""
    section = parent.section(key)
    values: Document = {}
    for name, value in section.values.items():
        nested = name in causes and isinstance(value, Mapping)
        values |= {f"{name}.{own}": each for own, each in value.items()} if nested else {name: value}
    return Section(values, section.path)


def _label(value: object) -> str:
    read_label(fields.text(value))
    return str(value)


def _target(value: object) -> str | Target:
    if isinstance(value, Target) or callable(value):
        target = value if isinstance(value, Target) else Function(value)
        if target.shape:
            raise InputError(f"{target} has several points. List a target for each.")
        fields.name(target.name)
        plain = not isinstance(target, Function) and getattr(target, "change_time", None) is None
        return target.name if plain else target
    return fields.not_code(value)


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


def _fixed(section: Section, causes: Document) -> Document:
    if not isinstance(section.values.get("fixed"), Mapping):
        return dict.fromkeys(section.many("fixed", fields.name, [], empty=True), "true")
    fixed = _by_parameter(section, "fixed", causes)
    return {name: fixed.one(name, word_or(fields.finite, "true")) for name in fixed.values}


def _change_times(value: object) -> tuple[float, ...]:
    times = fields.numbers_in(value)
    Stress(range(len(times) + 1), times)
    return times


def _share(value: object) -> float:
    return 0.0 if fields.number(value) == 0 else fields.chance(value)


_PLAN_AXES: dict[str, Callable[[Any], Any]] = {
    "stress": choice("stress", ("step", "constant")),
    "levels": lambda value: tuple(map(fields.finite, fields.numbers_in(value))),
    "change_time": word_or(fields.change_time, "optimal"),
    "change_times": word_or(_change_times, "optimal"),
    "criterion": _target,
    **OPTION_READERS,
    "masking": _share,
}
SET_KEYS = (*MODEL_KEYS, "scheme", "prior", "fixed", *_PLAN_AXES)


def _axis(section: Section, key: str, read: Callable[[Any], Any]) -> list[Any]:
    return section.lists(key, read) if key in ("levels", "change_times") else section.many(key, read)


def _plan(top: Section, causes: Document) -> Document:
    section = top.section("plan", (*_PLAN_AXES, "planning", "known", "max_empty_chance"))
    plan: Document = {key: _axis(section, key, read) for key, read in _PLAN_AXES.items() if key in section}
    if "planning" in section:
        planning = _by_parameter(section, "planning", causes)
        plan["planning"] = {name: planning.one(name, fields.finite) for name in planning.values}
    if "known" in section:
        plan["known"] = section.many("known", fields.name, empty=True)
    if "max_empty_chance" in section:
        plan["max_empty_chance"] = section.one("max_empty_chance", fields.chance)
    return plan


def _names(schemes: Document, priors: Document) -> dict[str, Callable[[Any], Any]]:
    return {"scheme": choice("scheme", schemes), "prior": choice("set of priors", priors)}


def _sets(top: Section, readers: dict[str, Callable[[Any], Any]], causes: Document) -> Document:
    given = top.values.get("sets", {})
    if isinstance(given, list | tuple):
        given = {f"set {number}": each for number, each in enumerate(given, 1)}
    named, readers, sets = Section(given, "sets"), readers | _PLAN_AXES, {}
    for name in named.values:
        section = _by_parameter(named, name, causes)
        sets[name] = {
            key: _fixed(section, causes) if key == "fixed" else _axis(section, key, readers.get(key, _true_value))
            for key in section.values
        }
    return sets


def _priors(top: Section, causes: Document) -> Document:
    section = _by_parameter(top, "priors", causes)
    if any(isinstance(each, Mapping) for each in section.values.values()):
        sets = {name: _by_parameter(section, name, causes) for name in section.values}
    else:
        sets = {"given": section} if section.values else {}
    return {name: {key: each.one(key, _prior) for key in each.values} for name, each in sets.items()}


def _methods(top: Section, levels: list[float]) -> Document:
    def losses(section: Section, default: list[str]) -> list[str]:
        return section.many("losses", lambda each: str(as_loss(each)), default, empty=True)

    def intervals(section: Section, valid: tuple[str, ...], default: list[str], empty: bool = True) -> list[str]:
        return section.many("intervals", choice("interval", valid), default, empty=empty)

    methods: Document = {}

    def estimator(table: str, resampled: tuple[str, ...], *others: str) -> Document:
        section = top.section(table, ("intervals", "losses", "resamples"))
        kinds = intervals(section, ("wald", "log", *others, *resampled), ["wald", "log"])
        settings: Document = {"intervals": kinds, "losses": losses(section, [])}
        if set(kinds) & set(resampled):
            # A calibrated bound is a quantile of the resamples, so at least one must lie beyond it.
            least = math.ceil(2 / (1 - max(levels)) - 1e-6) - 1 if "calibrated" in kinds else 2
            settings["resamples"] = section.one("resamples", whole(max(least, 2), 1_000_000), max(least, 1000))
        elif "resamples" in section:
            raise InputError(
                f'{table}.resamples: it applies only to the interval "{resampled[0]}". See also [bootstrap].'
            )
        return settings

    if "mle" in top or not any(each in top for each in METHODS):
        methods["mle"] = estimator("mle", ("calibrated",), "profile")
    if "spacings" in top:
        methods["spacings"] = estimator("spacings", BOOTSTRAP_INTERVALS)
    if "bootstrap" in top:
        bootstrap = top.section("bootstrap", ("resamples", "intervals"))
        methods["bootstrap"] = {
            "resamples": bootstrap.one("resamples", whole(2, 1_000_000), 1000),
            "intervals": intervals(bootstrap, BOOTSTRAP_INTERVALS, ["percentile"], empty=False),
        }
    if "bayes" in top:
        bayes = top.section("bayes", ("losses", "intervals", *POSTERIOR_DEFAULTS))
        readers = {"method": choice("method", ("auto", *POSTERIOR_METHODS)), "tolerance": fields.chance}
        readers |= {"draws": whole(20, 1_000_000), "warmup": whole(20, 1_000_000), "chains": whole(1, 64)}
        methods["bayes"] = {
            "losses": losses(bayes, ["SquaredError()"]),
            "intervals": intervals(bayes, CREDIBLE_INTERVALS, []),
            **{key: bayes.one(key, readers[key], default) for key, default in POSTERIOR_DEFAULTS.items()},
        }
    if "prediction" in top:
        future = top.section("prediction", ("ranks", "sizes", "change_time", "forms"))
        methods["prediction"] = {
            "ranks": future.many("ranks", word_or(whole(1), "last"), [1]),
            "sizes": future.many("sizes", word_or(whole(1, 100_000), "failures", "units")),
            "change_time": future.one("change_time", word_or(fields.change_time, "never", "plan"), "never"),
            "forms": future.many("forms", choice("form", ("posterior", "independent", "plug_in")), ["posterior"]),
        }
    return methods


def needs_posterior(document: Document) -> bool:
    return "bayes" in document or bool(
        {"posterior", "independent"} & {*document.get("prediction", {}).get("forms", ())}
    )
