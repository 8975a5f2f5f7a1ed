"""The cells of a specification, checked before any work and made one at a time."""

from __future__ import annotations

import bisect
import functools
import hashlib
import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError, unknown
from jpalt.bayes.priors import as_prior
from jpalt.design.criteria import parse_criterion
from jpalt.design.information import free_parameters
from jpalt.model.families import LIFETIMES
from jpalt.model.lifetime import ACCELERATION
from jpalt.model.model import Model
from jpalt.model.scheme import Scheme
from jpalt.model.targets import Parameter, Target, as_target
from jpalt.studies.draws import exceeded_with
from jpalt.studies.fields import MOST_CELLS, SpecificationError, at
from jpalt.studies.schemes import arms_of, schemes_of
from jpalt.studies.specification import SET_KEYS, Document

MOST_BLOCKS = 20_000


class Optimal(NamedTuple):
    """A change time that is still to be found."""

    criterion: str | Target


@dataclass(frozen=True)
class Block:
    """Cells that share their models, priors and scheme, and differ in numbers alone."""

    set: str | None
    model: Model
    fitted: Model
    fixed: dict[str, float | str]
    prior: str | None
    priors: dict[str, str]
    scheme: str
    stress: str
    targets: list[Target]
    axes: list[list[Any]]  # the model's parameters, then group sizes, time limits and change times

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    def has_truth(self, target: Target) -> bool:
        """Whether a target of the fitted model means the same under the true one."""
        same_lifetime = self.model.lifetime is self.fitted.lifetime
        if isinstance(target, Parameter):
            return self.model.effect == self.fitted.effect if target.name == ACCELERATION else same_lifetime
        return hasattr(target, "at") or self.model == self.fitted


class Cell(NamedTuple):
    """One setting. A parameter given as text is drawn from that prior."""

    block: Block
    params: dict[str, float | str]
    schemes: tuple[Scheme, ...]
    change_time: float | Optimal

    def stream(self, seed: int) -> tuple[int, ...]:
        """Named by what makes the data, so cells that differ only in their analysis see the same samples."""
        model, arms = self.block.model, [(s.removals, s.group_size, s.time_limit) for s in self.schemes]
        change = f"optimal {self.change_time.criterion}" if isinstance(self.change_time, Optimal) else self.change_time
        words = json.dumps([model.lifetime.name, model.effect, self.params, arms, change])
        return (seed, *np.frombuffer(hashlib.sha256(words.encode()).digest()[:8], "<u4").tolist())


class Grid:
    """Every cell of a specification in normal form."""

    def __init__(self, document: Document) -> None:
        self.document = document
        choices = list(itertools.islice(_choices(document), MOST_BLOCKS + 1))
        if len(choices) > MOST_BLOCKS:
            raise InputError(
                f"The grid has more than {MOST_BLOCKS:,} combinations of sets, models, priors and schemes. "
                "Split the study, or give ranges of parameters in place of sets."
            )
        _check_names(document, choices)
        self.blocks: list[Block] = []
        self.starts, self.size = [0], 0
        for choice in choices:
            self.blocks.append(_block(document, choice))
            self.size += self.blocks[-1].size
            self.starts.append(self.size)
            if self.size > MOST_CELLS:
                raise InputError(
                    f"The grid has {self.size:,} cells or more, but the most is {MOST_CELLS:,}. Shorten some lists."
                )
        _check_use(document, self.blocks)
        self.schemes = functools.lru_cache(1024)(lambda name, *rest: schemes_of(document["schemes"][name], *rest))

    def __getitem__(self, index: int) -> Cell:
        place = bisect.bisect_right(self.starts, index) - 1
        block = self.blocks[place]
        picks = np.unravel_index(index - self.starts[place], [len(axis) for axis in block.axes])
        *values, group_size, limit, change = (axis[pick] for axis, pick in zip(block.axes, picks, strict=True))
        schemes = self.schemes(block.scheme, block.stress, group_size, limit)
        return Cell(block, dict(zip(block.model.parameters, values, strict=True)), schemes, change)


class _Choice(NamedTuple):
    set: str | None
    settings: Document
    model: Model
    fitted: Model
    prior: str | None
    scheme: str
    stress: str


def _choices(document: Document) -> Iterator[_Choice]:
    fit, schemes = document["fit"], document["schemes"]
    shared = {**document["model"], **document["plan"], "fixed": fit["fixed"], "scheme": list(schemes)}
    for name, own in (document["sets"] or {None: {}}).items():
        settings = {"prior": list(document["priors"]) or [None], **shared, **own}
        if "lifetime" not in settings:
            raise SpecificationError('model.lifetime: this key is missing. Write, say, lifetime = "Weibull".')
        for lifetime, effect in itertools.product(settings["lifetime"], settings["effect"]):
            analyses = (fit.get("lifetime", [lifetime]), fit.get("effect", [effect]), settings["prior"])
            for fit_lifetime, fit_effect, prior, scheme in itertools.product(*analyses, settings["scheme"]):
                models = _model(lifetime, effect), _model(fit_lifetime, fit_effect)
                is_pair = len(arms_of(schemes[scheme])) == 2
                stresses = ["none"] if effect == "none" else settings.get("stress", ["step"])
                for stress in ["constant"] if is_pair else stresses:
                    yield _Choice(name, settings, *models, prior, scheme, stress)


def _model(lifetime: Any, effect: str) -> Model:
    return Model(LIFETIMES.get(lifetime, lifetime), None if effect == "none" else effect)


def _check_names(document: Document, choices: list[_Choice]) -> None:
    """A name may be foreign to some models of a grid, but one that no model has is a mistake."""
    true = dict.fromkeys(name for choice in choices for name in choice.model.parameters)
    fitted = dict.fromkeys(name for choice in choices for name in choice.fitted.parameters)
    tables = [("params", document["params"], true), ("fit.fixed", document["fit"]["fixed"], fitted)]
    tables += [("plan.planning", document["plan"].get("planning", {}), true)]
    tables += [("plan.known", document["plan"].get("known", []), true)]
    tables += [(f"priors.{name}", each, true | fitted) for name, each in document["priors"].items()]
    for name, some in itertools.groupby(choices, lambda choice: choice.set):
        own = document["sets"].get(name, {})
        mine = dict.fromkeys(each for choice in some for each in choice.model.parameters)
        tables += [(f"sets.{name}", own, mine | dict.fromkeys(SET_KEYS))]
        tables += [(f"sets.{name}.fixed", own.get("fixed", {}), fitted)]
    for path, given, valid in tables:
        for key in given:
            if key not in valid:
                with at(f"{path}.{key}".replace("priors.given.", "priors.")):
                    raise unknown("parameter", key, valid)
    with at("targets"):
        for target in document["targets"]:
            if not (isinstance(target, str) and target in fitted):
                as_target(choices[0].fitted, target)
    lifetimes = {model.lifetime for choice in choices for model in (choice.model, choice.fitted)}
    if len({each.name for each in lifetimes}) < len(lifetimes):
        raise SpecificationError("model.lifetime: two different lifetimes share a name. Give each its own.")


def _block(document: Document, choice: _Choice) -> Block:
    model, fitted, settings = choice.model, choice.fitted, choice.settings
    priors, own = document["priors"].get(choice.prior, {}), document["sets"].get(choice.set, {})

    def key(section: str, name: str) -> str:
        return f"sets.{choice.set}.{name}" if name in own else f"{section}.{name}"

    if choice.stress == "constant" and model.effect is None:
        raise SpecificationError(f'schemes.{choice.scheme}: a pair of arms needs an effect, but it is "none".')
    if (model.effect is None) != (fitted.effect is None):
        raise SpecificationError(
            'fit.effect: it must be "none" exactly where model.effect is. To ignore the stress on purpose, '
            "write fixed = { acceleration = 1 }."
        )
    axes = []
    for name in model.parameters:
        with at(key("params", name)):
            axes.append(_true_values(model, name, own.get(name, document["params"].get(name)), priors))
    arms = arms_of(document["schemes"][choice.scheme])
    for name, default in (("group_size", [1]), ("time_limit", [math.inf])):
        axes.append(default if all(name in arm for arm in arms) else settings.get(name, default))
    with at(key("plan", "group_size")):
        schemes_of(document["schemes"][choice.scheme], choice.stress, max(axes[-2]), math.inf)
    with at(key("plan", "criterion")):
        criteria = [Optimal(parse_criterion(model, each)) for each in settings.get("criterion", ["D"])]
    if choice.stress == "step" and "change_time" not in settings:
        raise SpecificationError(
            'plan.change_time: this key is missing. Give a time or "optimal"; or write stress = "constant" '
            'for two arms, or effect = "none" under [model] for a test without acceleration.'
        )
    times = settings["change_time"] if choice.stress == "step" else [math.inf]
    axes.append([each for time in times for each in (criteria if time == "optimal" else [time])])
    fixed = {name: settings["fixed"][name] for name in fitted.parameters if name in settings["fixed"]}
    with at("targets"):
        targets = _targets(document["targets"], fitted, fixed)
    free = {name: prior for name, prior in priors.items() if name in fitted.parameters and name not in fixed}
    for name, prior in free.items():
        with at(f"priors.{choice.prior}.{name}".replace("priors.given.", "priors.")):
            as_prior(fitted, name, prior)
    block = Block(choice.set, model, fitted, fixed, choice.prior, free, choice.scheme, choice.stress, targets, axes)
    with at(key("fit", "fixed")):
        _check_fixed(block)
    return block


def _true_values(model: Model, name: str, given: list[Any] | None, priors: dict[str, str]) -> list[Any]:
    if given is None:
        raise InputError(f"this key is missing. The model ({model}) has {', '.join(model.parameters)}.")
    if "prior" in given and name not in priors:
        raise InputError(f'it is "prior", but [priors] gives none for {name}. Add one to every set of priors.')
    values = [priors[name] if each == "prior" else each for each in given]
    for prior in (each for each in values if isinstance(each, str)):
        exceeded_with(prior, model.is_positive(name), 0.5)
    model.checked({name: min((each for each in values if not isinstance(each, str)), default=1.0)}, complete=False)
    return values


def _targets(given: list[Any], fitted: Model, fixed: Document) -> list[Target]:
    def applies(each: Any) -> bool:
        return not isinstance(each, str) or "(" in each or (each in fitted.parameters and each not in fixed)

    targets = [as_target(fitted, each) for each in given or fitted.parameters if applies(each)]
    if len({each.name for each in targets}) < len(targets):
        raise InputError("two targets have one name. List each once, and name functions with jp.Function(f, name).")
    return targets


def _check_fixed(block: Block) -> None:
    if len(block.fixed) == len(block.fitted.parameters):
        raise InputError("every parameter is fixed, so there is nothing to estimate. Leave at least one free.")
    for name, value in block.fixed.items():
        if value != "true":
            block.fitted.checked({name: value}, complete=False)
        elif not block.has_truth(as_target(block.fitted, name)):
            raise InputError(
                f"{name} of the fitted model ({block.fitted}) has no true value under {block.model}. "
                f"Give a number: fixed = {{ {name} = 1.5 }}."
            )


def needs_posterior(document: Document) -> bool:
    return "bayes" in document or bool(
        {"posterior", "independent"} & {*document.get("prediction", {}).get("forms", ())}
    )


def _check_use(document: Document, blocks: list[Block]) -> None:
    """Refuse settings that would have no effect, since their writer expects one."""
    plan, bayes = document["plan"], document.get("bayes", {})
    optimal = any(isinstance(each, Optimal) for block in blocks for each in block.axes[-1])
    drawn = any("prior" in each for own in (document["params"], *document["sets"].values()) for each in own.values())
    idle = {
        f"plan.{key}": 'it applies only where change_time is "optimal".'
        for key in ("criterion", "planning", "known", "max_empty_chance")
        if key in plan and not optimal
    }
    if "change_time" in plan and all(block.stress != "step" for block in blocks):
        idle["plan.change_time"] = "no test in this study has step stress. Remove the key."
    for key in ("group_size", "time_limit"):
        if key in plan and all(key in arm for scheme in document["schemes"].values() for arm in arms_of(scheme)):
            idle[f"plan.{key}"] = "every scheme states its own. Remove it here, or from the schemes."
    if document["priors"] and not (drawn or needs_posterior(document)):
        idle["priors"] = 'nothing uses them. Add a [bayes] table, or give a parameter the value "prior".'
    if document["condition"] != "none" and any(block.stress == "none" for block in blocks):
        idle["condition"] = "a test without acceleration has only one phase."
    if "prediction" not in document:
        if not all(block.targets for block in blocks):
            idle["targets"] = "none of them is free in one of the fitted models. List one that is."
        if bayes and not (bayes["losses"] or bayes["intervals"]):
            idle["bayes"] = "it asks for nothing. List a loss or an interval."
    for key, why in idle.items():
        raise SpecificationError(f"{key}: {why}")
    for block in blocks:
        with at("plan.known"):
            free_parameters(block.model, [name for name in plan.get("known", []) if name in block.model.parameters])
        with at("plan.planning"):
            planning = plan.get("planning", {})
            block.model.checked({n: planning[n] for n in block.model.parameters if n in planning}, complete=False)
