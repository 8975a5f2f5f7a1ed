"""The cells of a specification, made one at a time."""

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
from jpalt.base.tabular import plain
from jpalt.bayes.priors import as_prior
from jpalt.design.criteria import parse_criterion
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.data.suitability import check_data
from jpalt.model.observations import Observations
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.targets import LifeTarget, Parameter, Target
from jpalt.model.targets.formulas import TargetFormula, is_formula
from jpalt.model.targets.parsing import as_target
from jpalt.studies.spec.fields import MOST_CELLS, Document, SpecificationError, at
from jpalt.studies.spec.models import describe, has_levels, laws_of, meaning, models_of
from jpalt.studies.spec.plans import Changes, Loading, Optimal, kinds_of, loadings_of, plan_of
from jpalt.studies.spec.schemes import OPTIONS, arms_of, chances_of, filled_in, is_open, is_set, is_sized, schemes_of
from jpalt.studies.spec.specification import SET_KEYS
from jpalt.studies.spec.stresses import listed
from jpalt.studies.spec.true_values import median_of

MOST_BLOCKS = 20_000


@dataclass(frozen=True)
class Block:
    """Cells that share their models, priors and scheme, and differ in numbers alone.

    Attributes:
        units_and_failures: The n and m that the scheme was written in, if it was.
        removal_chance: One of those that the scheme lists, if it lists several.
        entry: The scheme's keywords.
        outliers: The values that outliers have in place of the true ones.
        values: Those of each of the model's parameters.
        options: Those of each option of the schemes.
        contaminations: The chances of being an outlier.
    """

    set: str | None
    model: LifeModel
    fitted: LifeModel
    fixed: dict[str, float | str]
    prior: str | None
    priors: dict[str, str]
    scheme: str
    units_and_failures: tuple[int, int] | None
    removal_chance: float | None
    entry: Document
    targets: list[Target]
    outliers: dict[str, float]
    values: list[list[Any]]
    options: dict[str, list[Any]]
    maskings: list[float]
    contaminations: list[float]
    loadings: list[Loading]

    @property
    def axes(self) -> list[list[Any]]:
        return [*self.values, *self.options.values(), self.maskings, self.contaminations, self.loadings]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    def has_truth(self, target: Target) -> bool:
        """Whether a target of the fitted model means the same under the true one."""
        formula = getattr(target, "function", None)
        if isinstance(target, Parameter) or isinstance(formula, TargetFormula):
            names = formula.parameters if formula else [target.name]
            return all(meaning(self.model, name) == meaning(self.fitted, name) for name in names)
        try:
            target.check(self.model)
        except InputError:
            return False
        return isinstance(target, LifeTarget) or self.model == self.fitted

    def extremes(self) -> Iterator[tuple[Scheme, ...]]:
        """The schemes at each corner of the options' ranges, in the fewest arms and in the most."""
        arms = [each.arms for each in self.loadings]
        for corner in itertools.product(*({min(axis), max(axis)} for axis in (arms, *self.options.values()))):
            yield schemes_of(self.entry, *corner)


class Cell(NamedTuple):
    """One setting. A parameter given as text is drawn from that prior."""

    block: Block
    params: dict[str, float | str]
    schemes: tuple[Scheme, ...]
    masking: float
    contamination: float
    loading: Loading

    def plan(self, changes: Changes) -> Plan:
        return plan_of(self.schemes, self.loading.histories(self.block.entry, changes))

    def stream(self, seed: int) -> tuple[int, ...]:
        """Named by what makes the data, so cells that differ only in their analysis see the same samples.

        What release 0.2.0 lacked is named only where a cell has it, so that no stream moves.
        """
        model = self.block.model
        kind, levels, changes = self.loading
        arms = [(s.removals, s.group_size, s.time_limit) if s.is_progressive else s.options() for s in self.schemes]
        change = f"optimal {changes.criterion}" if isinstance(changes, Optimal) else (*changes, math.inf)[0]
        effect = describe(model, "effect") if laws_of(model) else None
        words: list[Any] = [describe(model, "lifetime"), effect, self.params, arms, change]
        if levels or self.masking or kind == "own":
            own = list(map(repr, self.loading.histories(self.block.entry, ()))) if kind == "own" else []
            words += [describe(model, "law"), kind, plain(levels), not isinstance(changes, Optimal) and changes, own]
            words += [self.masking]
        if model.copula:
            words.append(model.copula)
        if any(part.varying for part, _ in model.components):
            words.append(describe(model, "varying"))
        if self.contamination:
            words += [self.contamination, sorted(self.block.outliers.items())]
        return (seed, *np.frombuffer(hashlib.sha256(json.dumps(words).encode()).digest()[:8], "<u4").tolist())

    def __str__(self) -> str:
        values = [f"{name} = {value}" for name, value in self.params.items()]
        parts = [str(self.block.model), *values, f"scheme {self.block.scheme}"]
        if self.block.units_and_failures:
            parts.append(f"size {listed(self.block.units_and_failures)}")
        if self.contamination:
            parts.append(f"contamination {self.contamination}")
        if isinstance(self.loading.changes, Optimal):
            parts.append("optimal change")
        elif self.loading.changes:
            parts.append(f"change at {listed(self.loading.changes)}")
        return "; ".join(parts)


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
        parameters = {name for choice in choices for name in choice.fitted.parameters}
        self.blocks: list[Block] = []
        self.starts = [0]
        self.size = 0
        for choice in choices:
            self.blocks.append(_block(document, choice, parameters))
            self.size += self.blocks[-1].size
            self.starts.append(self.size)
            if self.size > MOST_CELLS:
                raise InputError(
                    f"The grid has {self.size:,} cells or more, but the most is {MOST_CELLS:,}. Shorten some lists."
                )
        self._schemes = functools.lru_cache(1024)(lambda place, *rest: schemes_of(self.blocks[place].entry, *rest))

    def __getitem__(self, index: int) -> Cell:
        place = bisect.bisect_right(self.starts, index) - 1
        block = self.blocks[place]
        rest = index - self.starts[place]
        picks = []
        for axis in reversed(block.axes):
            rest, pick = divmod(rest, len(axis))
            picks.append(axis[pick])
        *values, masking, contamination, loading = reversed(picks)
        return Cell(
            block=block,
            params=dict(zip(block.model.parameters, values, strict=False)),
            schemes=self._schemes(place, loading.arms, *values[len(block.values) :]),
            masking=masking,
            contamination=contamination,
            loading=loading,
        )


class _Choice(NamedTuple):
    set: str | None
    settings: Document
    model: LifeModel
    fitted: LifeModel
    prior: str | None
    size: tuple[int, int] | None
    scheme: str
    chance: float | None
    stress: str


def _choices(document: Document) -> Iterator[_Choice]:
    schemes = document["schemes"]
    shared = {**document["model"], **document["plan"], "fixed": document["fit"]["fixed"], "scheme": list(schemes)}
    for name, own in (document["sets"] or {None: {}}).items():
        settings = {"prior": list(document["priors"]) or [None], **shared, **own}
        for model, fitted in models_of(document, settings):
            for prior, (size, scheme) in itertools.product(settings["prior"], _sized_schemes(schemes, settings)):
                kinds = kinds_of(model, schemes[scheme], settings)
                chances: list[float | None] = [*chances_of(schemes[scheme])] or [None]
                for chance, stress in itertools.product(chances, kinds):
                    yield _Choice(
                        set=name,
                        settings=settings,
                        model=model,
                        fitted=fitted,
                        prior=prior,
                        size=size,
                        scheme=scheme,
                        chance=chance,
                        stress=stress,
                    )


def _sized_schemes(schemes: Document, settings: Document) -> list[tuple[tuple[int, int] | None, str]]:
    """The schemes of a fixed size, and then at each size those that are written in n and m, as papers order them."""
    sized = [name for name in settings["scheme"] if is_sized(schemes[name])]
    if sized and "sizes" not in settings:
        raise SpecificationError(
            f"plan.sizes: this key is missing, but the scheme {sized[0]} is written in n and m. "
            "Write, say, sizes = [[30, 15], [40, 20]]."
        )
    pairs = itertools.islice(itertools.product(settings.get("sizes", ()), sized), MOST_BLOCKS + 1)
    return [*((None, name) for name in settings["scheme"] if not is_sized(schemes[name])), *pairs]


def _check_names(document: Document, choices: list[_Choice]) -> None:
    """A name may be foreign to some models of a grid, but one that no model has is a mistake."""
    true = dict.fromkeys(name for choice in choices for name in choice.model.parameters)
    fitted = dict.fromkeys(name for choice in choices for name in choice.fitted.parameters)
    tables = [("params", document["params"], true), ("fit.fixed", document["fit"]["fixed"], fitted)]
    tables += [("plan.planning", document["plan"].get("planning", {}), true)]
    tables += [("contamination.params", document.get("contamination", {}).get("params", {}), true)]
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
    models = {model for choice in choices for model in (choice.model, choice.fitted)}
    lifetimes = {part.lifetime for model in models for part, _ in model.components}
    if len({each.name for each in lifetimes}) < len(lifetimes):
        raise SpecificationError("model.lifetime: two different lifetimes share a name. Give each its own.")


def _block(document: Document, choice: _Choice, parameters: set[str]) -> Block:
    model = choice.model
    fitted = choice.fitted
    settings = choice.settings
    entry = document["schemes"][choice.scheme]
    if is_open(entry):
        entry = filled_in(entry, choice.size, choice.chance, f"schemes.{choice.scheme}")
    priors = document["priors"].get(choice.prior, {})
    own = document["sets"].get(choice.set, {})

    def key(section: str, name: str) -> str:
        return f"sets.{choice.set}.{name}" if name in own else f"{section}.{name}"

    _check_effects(choice)
    values = []
    for name in model.parameters:
        with at(key("params", name)):
            values.append(_true_values(model, name, own.get(name, document["params"].get(name)), priors))
    options = {
        name: [default] if all(is_set(arm, name) for arm in arms_of(entry)) else settings.get(name, [default])
        for name, default in OPTIONS.items()
    }
    with at(key("plan", "criterion")):
        criteria = [Optimal(parse_criterion(model, each)) for each in settings.get("criterion", ["D"])]
    loadings = loadings_of(model, choice.stress, settings, criteria)
    fixed = {name: settings["fixed"][name] for name in fitted.parameters if name in settings["fixed"]}
    with at("targets"):
        targets = _targets(document["targets"], fitted, parameters, fixed)
    free = {name: prior for name, prior in priors.items() if name in fitted.parameters and name not in fixed}
    for name, prior in free.items():
        with at(f"priors.{choice.prior}.{name}".replace("priors.given.", "priors.")):
            as_prior(fitted, name, prior)
    block = Block(
        set=choice.set,
        model=model,
        fitted=fitted,
        fixed=fixed,
        prior=choice.prior,
        priors=free,
        scheme=choice.scheme,
        units_and_failures=choice.size,
        removal_chance=choice.chance,
        entry=entry,
        targets=targets,
        outliers=_outliers(document, model),
        values=values,
        options=options,
        maskings=settings.get("masking", [0.0]),
        contaminations=document.get("contamination", {}).get("share", [0.0]),
        loadings=loadings,
    )
    with at(key("fit", "fixed")):
        _check_fixed(block)
    with at(f"schemes.{choice.scheme}"):
        list(block.extremes())
    for loading in {each.levels: each for each in loadings}.values():
        with at(
            key("plan", "rates" if loading.kind == "ramp" else "levels")
            if loading.levels and len(arms_of(entry)) == 1
            else f"schemes.{choice.scheme}"
        ):
            _check_stress(block, loading)
    return block


def _outliers(document: Document, model: LifeModel) -> dict[str, float]:
    if "contamination" not in document:
        return {}
    replaced = {name: value for name, value in document["contamination"]["params"].items() if name in model.records}
    with at("contamination.params"):
        if not replaced:
            raise InputError(f"it has no parameter of the model ({model}), so its outliers would be none. Add one.")
        model.checked(replaced, complete=False)
    return replaced


def _check_effects(choice: _Choice) -> None:
    if choice.stress in ("constant", "own") and not laws_of(choice.model):
        raise SpecificationError(f'schemes.{choice.scheme}: a test of several arms needs an effect, but it is "none".')
    if bool(laws_of(choice.model)) != bool(laws_of(choice.fitted)):
        raise SpecificationError(
            'fit.effect: it must be "none" exactly where model.effect is. To ignore the stress on purpose, '
            "write fixed = { acceleration = 1 }."
        )
    if has_levels(choice.model) != has_levels(choice.fitted):
        raise SpecificationError('fit.law: it must be "none" exactly where model.law is. Give both a law, or neither.')


def _check_stress(block: Block, loading: Loading) -> None:
    """Refuse levels that either model cannot describe. Any change times will do for that."""
    histories = loading.any_histories(block.entry)
    plan = plan_of(schemes_of(block.entry, loading.arms, *(axis[0] for axis in block.options.values())), histories)
    for model, arm in itertools.product((block.model, block.fitted), plan.arms):
        model.check_stress(arm.stress, "the plan has")
    # Only the stress is in question, so these rows have no failure that could lie outside a lifetime's support.
    survivors = Observations(np.full(len(plan.arms), np.finfo(float).tiny), failed=0, censored=1, stress=plan.stress)
    check_data(block.fitted, Data.unchecked(survivors), block.fixed)


def _true_values(model: LifeModel, name: str, given: list[Any] | None, priors: dict[str, str]) -> list[Any]:
    if given is None:
        raise InputError(f"this key is missing. The model ({model}) has {', '.join(model.parameters)}.")
    if "prior" in given and name not in priors:
        raise InputError(f'it is "prior", but [priors] gives none for {name}. Add one to every set of priors.')
    values = [priors[name] if each == "prior" else each for each in given]
    medians = [median_of(each, model.records[name]) for each in values]
    model.checked({name: min(medians)}, complete=False)
    model.checked({name: max(medians)}, complete=False)
    return values


def _targets(given: list[Any], fitted: LifeModel, parameters: set[str], fixed: Document) -> list[Target]:
    """`parameters` are those of all the grid's models. A target that is fixed, or is another model's, is left out."""

    def applies(target: object) -> bool:
        if not isinstance(target, str):
            return True
        names = {target} if target in parameters or not is_formula(target) else {*TargetFormula.read(target).parameters}
        return not (names <= fixed.keys() or names & (parameters - fitted.records.keys()))

    targets = [as_target(fitted, each) for each in given or fitted.parameters if applies(each)]
    if len({each.name for each in targets}) < len(targets):
        raise InputError("two targets have one name. List each once, and name functions with jp.Function(f, name).")
    return targets


def _check_fixed(block: Block) -> None:
    if len(block.fixed) == len(block.fitted.parameters):
        raise InputError("every parameter is fixed, so there is nothing to estimate. Leave at least one free.")
    for name, value in block.fixed.items():
        if not isinstance(value, str):
            block.fitted.checked({name: value}, complete=False)
        elif not block.has_truth(as_target(block.fitted, name)):
            raise InputError(
                f"{name} of the fitted model ({block.fitted}) has no true value under {block.model}. "
                f"Give a number: fixed = {{ {name} = 1.5 }}."
            )
