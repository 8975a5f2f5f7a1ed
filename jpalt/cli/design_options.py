"""The flags of `jpalt design`: the test, the planning values, and what to search for."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jpalt.base.errors import InputError
from jpalt.cli import options
from jpalt.cli.groups import OptionGroup
from jpalt.cli.model_options import pieces
from jpalt.cli.plan_options import PlanOptions

if TYPE_CHECKING:
    from jpalt.design.elicitation import Statement
    from jpalt.design.wording import Unit
    from jpalt.model.base import LifeModel
    from jpalt.model.scheme import Scheme
    from jpalt.model.stress import Stress
    from jpalt.model.targets import Target

_REMOVAL_FLAGS = ("--units", "--failures", "--group-size", "--time-limit")
_JUDGED_CLASHES = ("--constant-stress", "--max-empty-chance", "--highest")
_CLASHES = {
    "--between": (
        *("--constant-stress", "--change-time", "--steps", "--ramp", "--split"),
        *("--factor", "--highest", "--best-removals", "--expect", "--failing"),
    ),
    "--change-time": _JUDGED_CLASHES,
    "--steps": _JUDGED_CLASHES,
    "--ramp": (*_JUDGED_CLASHES, "--best-removals"),
    "--split": ("--max-empty-chance", "--highest"),
    "--highest": ("--levels", "--best-removals"),
    "--best-removals": ("--max-empty-chance",),
}
# A flag, those of which it needs one, and what to say if there is none.
_NEEDS = (
    ("--average", {"--between"}, "a range to average over. Add, for example, --between scale=1000:4000"),
    ("--compromise", {"--highest"}, "the highest level. Add --highest"),
    ("--lowest", {"--highest"}, "the highest level. Add --highest"),
    ("--highest", {"--law", "--term"}, "a law. Add, for example, --law arrhenius --use 50C"),
    ("--max-duration", {"--best-removals"}, "a scheme to choose. Add --best-removals"),
    ("--best-removals", {"--failures"}, "the sizes of the test. Give --units and --failures"),
    ("--by", {"--failing"}, "chances of failing by then. Add, for example, --failing use=0.1%,120C=90%"),
)
_LONGEST_COUNT = 12  # digits


@dataclass(frozen=True)
class DesignOptions(PlanOptions):
    """The model and the stress. Here, what is left out is searched for."""

    change_time: Annotated[
        list[str] | None, typer.Option(metavar="TIME", help="Judge this change time, or several, against the best.")
    ] = None
    levels: Annotated[
        list[str] | None,
        typer.Option(
            "--levels",
            metavar="[STRESS=]LEVELS",
            help="With --law: the level of each step, or with --constant-stress or --split each arm.",
        ),
    ] = None
    highest: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="With --law: find the best lower level and split of units.")
    ] = None
    lowest: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="With --highest: the lowest level allowed, if not --use.")
    ] = None
    split: Annotated[
        str | None,
        typer.Option(metavar="UNITS", help="Judge this split between arms: 40,20,10, or with --units a ratio, 4:2:1."),
    ] = None

    def _level_texts(self) -> list[str]:
        return [*super()._level_texts(), *pieces(self.highest), *pieces(self.lowest)]

    def split_counts(self) -> list[int]:
        texts = re.split("[,:]", self.split) if self.split else []
        is_whole = all(each.strip().isdecimal() and len(each) <= _LONGEST_COUNT and int(each) > 0 for each in texts)
        if not is_whole or len(texts) == 1:
            raise InputError(f"--split is {self.split!r}, but it must be a whole number for each arm, as in 40,20,10.")
        return [int(each) for each in texts]

    def split_schemes(self, whole: Scheme, arms: int) -> list[Scheme]:
        """A copy of the scheme for each arm, which together have its units."""
        from jpalt.design.search.resizing import divided

        counts = self.split_counts()
        if len(counts) != arms:
            raise InputError(f"--split has {len(counts)} numbers, but it needs one for each arm, and there are {arms}.")
        return divided(whole, counts)

    def shown_units(self) -> dict[str, Unit]:
        """For each stress, the unit in which its levels were written: those of the test, or else that of use."""
        from jpalt.design.wording import Unit
        from jpalt.io.stress.units import split_level

        units = {}
        for stress in self.law_names:
            texts = self._texts_of(stress) if stress else self._level_texts()
            if written := [unit for text in texts if (unit := split_level(text.strip())[1])]:
                in_kelvin = self.takes_kelvin(stress)
                units[stress] = Unit(written[-1] if in_kelvin else written[0], from_kelvin=in_kelvin)
        return units

    def targets(self, texts: list[str], model: LifeModel) -> list[Target]:
        """Their levels may carry units, as in any command. A bare temperature is in kelvin, unless it could not be."""
        from jpalt.cli.reading import Source
        from jpalt.cli.targets import targets_from
        from jpalt.io.stress.units import Quantity

        stresses = {}
        for law in model.laws:
            for stress, use in law.use_by_stress.items():
                stresses[stress] = Quantity(header=None, scale=self._scale(stress), use=use)
        return targets_from(texts, model, Source("", time_unit=None, lines=(), path=None, stresses=stresses))


@dataclass(frozen=True)
class GuessOptions(OptionGroup):
    """The planning values: parameters, or figures that stand in for them."""

    param: options.Values = None
    expect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TARGET=VALUE",
            help="In place of a --param, a figure that you expect: B10=5000 or 'median(stress=120C)=40'. Repeat it.",
        ),
    ] = None
    failing: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LEVEL=CHANCE",
            help="In place of a --param, the chance of failing during the test at a level: use=0.1%,120C=90%. "
            "Without a law, the levels are use and accelerated.",
        ),
    ] = None
    by: Annotated[
        float | None, typer.Option(metavar="TIME", help="With --failing: by this time, if not the time limit.")
    ] = None
    fixed: Annotated[
        list[str] | None, typer.Option("--fixed", metavar="NAME[=VALUE]", help="A parameter that will be known.")
    ] = None
    between: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="An uncertain parameter: plan for the average over this range."),
    ] = None

    def known(self) -> list[str]:
        """The names of the parameters that will be known."""
        return [piece.partition("=")[0].strip() for piece in pieces(self.fixed)]

    def values(self, test: DesignOptions, model: LifeModel, time_limit: float) -> dict[str, Any]:
        """A number for each parameter, or a prior for one that lies in a range."""
        from jpalt.design.elicitation import parameters_from

        given = options.values_from([*(self.param or []), *(each for each in pieces(self.fixed) if "=" in each)])
        if self.between:
            return given | self._priors(model, given)
        statements = [*self._expected(test, model), *self._chances(test, model, time_limit)]
        return given | parameters_from(model, statements, given) if statements else given

    def _expected(self, test: DesignOptions, model: LifeModel) -> list[Statement]:
        from jpalt.design.elicitation import Statement

        # A comma within brackets belongs to a target.
        texts = [piece for text in self.expect or [] for piece in re.split(r",(?![^(]*\))", text)]
        pairs = [_assignment("--expect", text, "TARGET=VALUE, such as B10=5000") for text in texts]
        return [Statement(test.targets([name], model)[0], value) for name, value in pairs]

    def _chances(self, test: DesignOptions, model: LifeModel, time_limit: float) -> list[Statement]:
        from jpalt.design.elicitation import Statement
        from jpalt.model.targets import Quantile

        # Named stresses have commas within one level.
        texts = (self.failing or []) if model.stresses else pieces(self.failing)
        time = time_limit if self.by is None else self.by
        if texts and not 0 < time < math.inf:
            raise InputError("--failing needs a positive time by which units fail. Give --time-limit, or --by.")
        statements = []
        for text in texts:
            level, chance = _assignment("--failing", text, "LEVEL=CHANCE, such as 120C=0.9")
            if not 0 < chance < 1:
                raise InputError(f"--failing is {text!r}, but a chance lies between 0 and 1. Write 0.9 or 90%.")
            target = Quantile(chance, stress=_stress_named(level, test, model))
            target.check(model)
            statements.append(Statement(target, time))
        return statements

    def _priors(self, model: LifeModel, values: dict[str, float]) -> dict[str, Any]:
        """A prior for each NAME=LOW:HIGH: even in the logarithm of a positive parameter, and otherwise even."""
        import numpy as np
        from numpyro.distributions import LogUniform, Uniform

        from jpalt.backend import float64

        priors: dict[str, Any] = {}
        for text in pieces(self.between):
            name, _, ends = (part.strip() for part in text.partition("="))
            try:
                low, high = map(np.float64, ends.split(":"))
            except ValueError:
                raise InputError(f"--between {text!r} is not NAME=LOW:HIGH. Write, for example, shape=1:2.") from None
            if name in values or name in priors:
                raise InputError(f"{name} is given twice. Give it once, as a value or as a range.")
            model.checked({name: np.array([low, high])}, complete=False)
            if not low < high:
                raise InputError(f"--between {text} is empty. Give the lower end first.")
            with float64():
                priors[name] = (LogUniform if model.is_positive(name) and low > 0 else Uniform)(low, high)
        return priors


def _assignment(flag: str, text: str, form: str) -> tuple[str, float]:
    """What stands before the last equals sign, and the number or the percentage after it."""
    name, _, value = (part.strip() for part in text.rpartition("="))
    try:
        number = float(value[:-1]) / 100 if value.endswith("%") else float(value)
    except ValueError:
        name = ""
    if not name:
        raise InputError(f"{flag} is {text!r}, but it must be {form}.")
    return name, number


def _stress_named(level: str, test: DesignOptions, model: LifeModel) -> Stress:
    from jpalt.model.stress import AT_USE, Stress, as_stress

    if level.lower() == "use":
        return AT_USE
    if test.law_names:
        return as_stress(test.conditions(level, "failing"))
    if level.lower() != "accelerated" or not model.neutral:
        levels = "use and accelerated" if model.neutral else "only use"
        raise InputError(f"--failing names the level {level!r}, but without --law the model has {levels}.")
    return Stress.raised_at(0.0)


@dataclass(frozen=True)
class SearchOptions(OptionGroup):
    """What to search for, and what makes a plan good."""

    criterion: Annotated[
        str, typer.Option(help="D, A, or what to estimate best: a parameter, B10, 'quantile(P)', 'reliability(T)'.")
    ] = "D"
    max_empty_chance: Annotated[
        float | None, typer.Option(help="A cap on the chance of a phase with no failure, such as 0.01.")
    ] = None
    constant_stress: Annotated[
        bool, typer.Option("--constant-stress", help="Split the units between arms, with no change of stress.")
    ] = False
    compromise: Annotated[
        bool, typer.Option("--compromise", help="With --highest: add a middle level, with a fifth of the units.")
    ] = False
    best_removals: Annotated[
        bool,
        typer.Option(
            "--best-removals",
            help="Find the best progressive scheme for --units and --failures; with --split, one for each of two arms.",
        ),
    ] = False
    max_duration: Annotated[
        float | None, typer.Option(help="With --best-removals: a cap on the expected duration.")
    ] = None
    factor: Annotated[
        float | None, typer.Option(help="Find the units that pin the criterion's quantity within this factor.")
    ] = None
    average: Annotated[str | None, typer.Option(help="With --between: log (the default) or efficiency.")] = None

    @property
    def has_quantity(self) -> bool:
        """Whether the criterion is the variance of one quantity."""
        return self.criterion.upper() not in ("D", "A")


def refuse_clashes(given: list[str], of_scheme: list[str]) -> None:
    """Refuse flags that exclude each other, or that lack another. `of_scheme` are those that describe the scheme."""
    flags = {*given, *of_scheme}
    clashes = {name: set(others) for name, others in _CLASHES.items()}
    clashes["--best-removals"] |= set(of_scheme) - set(_REMOVAL_FLAGS)
    if {"--best-removals", "--constant-stress"} <= flags and "--split" not in flags:
        raise InputError("--best-removals and --constant-stress do not go together without --split. Add --split 20,20.")
    for name, others in clashes.items():
        if name in flags and others & flags:
            raise InputError(f"{name} and {min(others & flags)} do not go together. Leave one out.")
    for name, needed, what in _NEEDS:
        if name in flags and not needed & flags:
            raise InputError(f"{name} needs {what}.")
