"""The flags that describe a model and its stress, for every command that takes one."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from jpalt.base.errors import InputError, unknown
from jpalt.base.terminal import shell_argument
from jpalt.cli.groups import OptionGroup, flag
from jpalt.cli.stress_flags import laws_by_stress, values_by_stress
from jpalt.io.options import FLAGS, TERMS, listed

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from jpalt.io.stress.units import Scale
    from jpalt.model.base import LifeModel
    from jpalt.model.data import Data
    from jpalt.model.laws import Law
    from jpalt.model.lifetime import Lifetime
    from jpalt.model.stress import Stress

_FORMULA = "formula"
_OF_A_FORMULA = ("support", "real", "bounds", "nonnegative", "parameters")


def as_in_reader(name: str, more: str = "") -> Any:
    """The flag of the reader's option with this name, for a command that has no file to read."""
    return typer.Option(flag(name), metavar=FLAGS[name].placeholder, help=f"{FLAGS[name].help} {more}".strip())


def pieces(texts: Sequence[str] | str | None) -> list[str]:
    """The values of a flag that may be repeated, or joined with commas."""
    return [piece.strip() for text in ([texts] if isinstance(texts, str) else texts or []) for piece in text.split(",")]


def numbers_from(name: str, texts: Sequence[str] | str | None) -> list[float]:
    try:
        return [float(piece) for piece in pieces(texts)]
    except ValueError:
        given = ",".join(pieces(texts))
        raise InputError(f"{flag(name)} is {given!r}, but it must be numbers, written like 250,1500.5.") from None


@dataclass(frozen=True)
class ModelOptions(OptionGroup):
    """The family, the effect and the law; under competing causes, those of each cause."""

    lifetime: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[CAUSE=]NAME",
            help="weibull (the default), exponential, lognormal, loglogistic, gamma, gied, gompertz, burrxii, "
            "scaledburrxii, generalised-exponential, exponentiated-weibull, inverse-weibull, lomax, lindley, chen, "
            "kumaraswamy, nadarajah-haghighi or generalised-rayleigh. Repeat it for each cause, or to compare.",
        ),
    ] = None
    cdf: Annotated[str | None, typer.Option(metavar="FORMULA", help="Your own family: '1 - exp(-rate * t)'.")] = None
    survival: Annotated[str | None, typer.Option(metavar="FORMULA", help="The same, by its survival function.")] = None
    cumulative_hazard: Annotated[str | None, typer.Option(metavar="FORMULA", help="The same, by its H(t).")] = None
    support: Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="The times on which the formula holds.")] = (
        None
    )
    real: Annotated[str | None, typer.Option(metavar="NAMES", help="Its parameters that may be negative.")] = None
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="The range of one of its parameters, such as share=0:1."),
    ] = None
    nonnegative: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Its parameters whose estimate may be exactly 0.")
    ] = None
    parameters: Annotated[str | None, typer.Option(metavar="NAMES", help="The order of its parameters.")] = None
    effect: Annotated[
        list[str] | None, typer.Option(metavar="[CAUSE=]NAME", help="What stress multiplies: time (default) or hazard.")
    ] = None
    law: Annotated[list[str] | None, as_in_reader("law")] = None
    use: Annotated[
        list[str] | None, typer.Option(metavar="[STRESS=]LEVEL", help="The law's use conditions: 2, 40C or 313K.")
    ] = None
    term: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FORMULA",
            help="In place of --law, a term of your own law: 'square=log(x)^2'. The stress is x, or as --use names it.",
        ),
    ] = None
    varying: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PARAMETER[=LAW]",
            help="A parameter that changes with stress, by the same law or by this one. Among several stresses, "
            "shape=STRESS or shape=STRESS:LAW picks one.",
        ),
    ] = None
    shared: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A parameter that all causes share.")] = None
    copula: Annotated[
        str | None, typer.Option(metavar="NAME", help="Let the causes depend on each other: clayton or gumbel.")
    ] = None

    @cached_property
    def _formula(self) -> Lifetime | None:
        from jpalt.model.lifetime import Lifetime

        texts = {name: text for name in ("cdf", "survival", "cumulative_hazard") if (text := getattr(self, name))}
        if not texts:
            for name in _OF_A_FORMULA:
                if getattr(self, name):
                    remedy = "Give --cdf, --survival or --cumulative-hazard."
                    raise InputError(f"{flag(name)} belongs to a formula. {remedy}")
            return None
        details: dict[str, Any] = {
            "support": numbers_from("support", self.support),
            "real": pieces(self.real),
            "bounds": _bounds(self.bounds or []),
            "nonnegative": pieces(self.nonnegative),
            "parameters": pieces(self.parameters),
        }
        return Lifetime.from_formula("Formula", **texts, **{name: value for name, value in details.items() if value})

    def lifetime_named(self, text: str) -> Lifetime:
        """A built-in family, or the one that the flags give as a formula, which is called "formula"."""
        from jpalt.model.families import lifetime_named

        return self._formula if self._formula and text.lower() == _FORMULA else lifetime_named(text)

    def _lifetime_texts(self) -> list[str]:
        texts = self.lifetime or []
        is_named = any(text.rpartition("=")[2].strip().lower() == _FORMULA for text in texts)
        return [*texts, _FORMULA] if self._formula and not is_named else texts

    def lifetimes(self) -> list[Lifetime]:
        """Every family that was named, for a comparison."""
        return [self.lifetime_named(text) for text in _for_all_causes("lifetime", self._lifetime_texts())]

    def effects(self) -> list[str | None]:
        """Every effect that was named, for a comparison."""
        return [_effect(text) for text in _for_all_causes("effect", self.effect or [])]

    def shared_names(self) -> list[str]:
        return pieces(self.shared)

    @cached_property
    def law_names(self) -> dict[str, str]:
        """The name of each stress's law. A stress without a name is under "", and with no law there is none."""
        return laws_by_stress(self.law, self.use, has_terms=bool(self.term))

    def by_stress(self, option: str) -> dict[str, list[str]]:
        """The values of one of these flags, for each stress that has any."""
        return values_by_stress(option, getattr(self, option), list(self.law_names))

    def level(self, text: str, name: str = "levels", stress: str = "") -> float:
        """A level of stress in the law's unit. A bare temperature is in kelvin, unless it could well be Celsius."""
        from jpalt.io.stress.units import split_level
        from jpalt.model.stress.temperatures import LEAST_LIKELY_KELVIN

        if self.law_names and stress not in self.law_names:
            raise InputError(
                f"{flag(name)} is for one stress without a name, but there are {', '.join(self.law_names)}."
            )
        scale = self._scale(stress)
        level = scale.level(text, name)
        in_doubt = level < LEAST_LIKELY_KELVIN or self._written_unit(stress) not in (None, "K")
        if scale.kelvin and not split_level(text.strip())[1] and in_doubt:
            raise InputError(f"Is {flag(name)} {text} in Celsius or in kelvin? Write {text}C or {text}K.")
        return level

    def conditions(self, text: str, name: str) -> Any:
        """The level that a flag gives, or for named stresses the dict that it gives as T=55C,RH=0.6."""
        if not any(self.law_names):
            return self._level_or_label(text, name, "")
        given = values_by_stress(name, [text], list(self.law_names))
        return {stress: self._level_or_label(texts[-1], name, stress) for stress, texts in given.items()}

    def _level_or_label(self, text: str, name: str, stress: str) -> float | str:
        from jpalt.io.stress.units import level_number
        from jpalt.io.stress.wanted import Wanted

        takes_labels = stress in self.law_names and Wanted(law=self.law_names[stress]).takes_categories
        return (
            text.strip() if takes_labels and math.isnan(level_number(text.strip())) else self.level(text, name, stress)
        )

    def _scale(self, stress: str) -> Scale:
        from jpalt.io.stress.units import Scale, is_temperature
        from jpalt.io.stress.wanted import Wanted

        law = self.law_names.get(stress)
        unit = self._written_unit(stress)
        kelvin = is_temperature(unit) if law == TERMS else bool(Wanted(law=law).takes_kelvin)
        return Scale("K" if kelvin else unit, kelvin)

    def takes_kelvin(self, stress: str) -> bool:
        """Whether the model holds the levels of this stress in kelvin."""
        return self._scale(stress).kelvin

    def _written_unit(self, stress: str) -> str | None:
        from jpalt.io.stress.units import split_level

        texts = self._level_texts() if not stress else self._texts_of(stress)
        return next(filter(None, (split_level(text.strip())[1] for text in texts)), None)

    def _level_texts(self) -> list[str]:
        """Every level that the flags give for a stress without a name. The first with a unit sets that of all."""
        return self._texts_of("")

    def _texts_of(self, stress: str) -> list[str]:
        return self.by_stress("use").get(stress, [])[-1:]

    def law_for(self, data: Data) -> Law | None:
        """The law for these data; None if their levels have no values."""
        return self._law([data.stress])

    def _law(self, histories: Sequence[Stress], law_names: Mapping[str, str] | None = None) -> Law | None:
        """The law for a test with these histories: that of the flags, or the one with these names."""
        from jpalt.model.laws import Law, as_law

        law_names = law_names or self.law_names
        if not law_names:
            if any(each.levels for each in histories):
                raise InputError(
                    "The test has levels of stress, so it needs a law. Give --law arrhenius (for temperature), "
                    "inverse-power, log-linear or free, and --use with the level of use conditions."
                )
            if self.use:
                raise InputError(f"--use {self.use[-1]} is the use level of a law. Add --law, or leave it out.")
            return None
        tested = {stress: _levels_tested(histories, stress) for stress in law_names}
        uses = {stress: self._use(stress, tested[stress]) for stress in law_names}
        if TERMS in law_names.values():
            return Law.from_terms(uses.get("", uses), **self._terms())
        laws = {stress: _law_of_one(name, uses[stress], tested[stress]) for stress, name in law_names.items()}
        return laws[""] if "" in laws else as_law(laws, "--law")

    def _use(self, stress: str, tested: list[float | str]) -> float | str:
        texts = self.by_stress("use").get(stress)
        if texts:
            return self._level_or_label(texts[-1], "use", stress)
        law = "--term" if self.term else f"--law {stress}{'=' if stress else ''}{self.law_names[stress]}"
        labels = [level for level in tested if isinstance(level, str)]
        hint = ""
        if labels:
            hint = f" The categories are {listed(labels)}."
        elif tested:
            hint = f" The lowest level of the test is {tested[0]:g}{'K' if self.takes_kelvin(stress) else ''}."
        remedy = f"--use {shell_argument(f'{stress}=LEVEL')}" if stress else "--use"
        raise InputError(f"{law} needs the level of use conditions. Give it with {remedy}.{hint}")

    def _terms(self) -> dict[str, str]:
        terms: dict[str, str] = {}
        for text in self.term or []:
            name, _, formula = (part.strip() for part in text.partition("="))
            if not (name.isidentifier() and formula) or name in terms:
                raise InputError(f"--term is {text!r}, but each must be a new NAME=FORMULA, such as 'square=log(x)^2'.")
            terms[name] = formula
        return terms

    def with_other_law(self, text: str, data: Data) -> Law:
        """The law of named stresses in which STRESS=NAME replaces the law of that stress."""
        from jpalt.model.laws import law_named

        others = {
            stress: names[-1] for stress, names in values_by_stress("other_law", [text], [*self.law_names]).items()
        }
        if self.term:
            raise InputError("--other-law replaces the law of one stress, so it needs --law in place of --term.")
        for stress, name in others.items():
            self._require_kelvin(stress, law_named(name), f"--other-law {text}")
        return cast("Law", self._law([data.stress], self.law_names | others))

    def _require_kelvin(self, stress: str, kind: type[Law], given: str) -> None:
        if kind.kelvin and not self.takes_kelvin(stress):
            raise InputError(
                f"{given} needs the levels in kelvin, which they are only under --law arrhenius or eyring."
            )

    def _varying(self, histories: Sequence[Stress]) -> dict[str, Any]:
        """The law of each parameter that varies."""
        from jpalt.model.laws import law_named

        names: dict[str, dict[str, str]] = {}
        for text in pieces(self.varying):
            if not self.law_names:
                raise InputError("--varying needs levels of stress. Give --law and --use.")
            parameter, _, choice = (part.strip() for part in text.partition("="))
            stress, _, law = (choice, "", "") if choice in self.law_names else choice.rpartition(":")
            if stress and stress not in self.law_names:
                raise unknown("stress in --varying", stress, self.law_names)
            if self.term and stress and not law:
                raise InputError(f"--varying {text} needs a law beside --term. Write {text}:log-linear or the like.")
            for each in [stress] if stress else self.law_names:
                if law:
                    self._require_kelvin(each, law_named(law), f"--varying {text}")
                names.setdefault(parameter, {})[each] = law or self.law_names[each]
        return {parameter: self._law(histories, laws) for parameter, laws in names.items()}

    def model(self, data: Data) -> LifeModel:
        """The one model that the flags name for these data."""
        return self._model(data.is_stressed, [data.stress], data.causes, "--cause COLUMN")

    def _model(self, stressed: bool, histories: Sequence[Stress], causes: Sequence[str], cause_flag: str) -> LifeModel:
        from jpalt.model.causes import CompetingRisks
        from jpalt.model.model import Model

        law = self._law(histories)
        if (self.shared or self.copula) and len(causes) < 2:
            raise InputError(
                f"{'--shared' if self.shared else '--copula'} needs two or more causes of failure. Give {cause_flag}."
            )
        names = _by_cause("lifetime", self._lifetime_texts(), "weibull", causes)
        lifetimes = {cause: self.lifetime_named(name) for cause, name in names.items()}
        effects = _by_cause("effect", self.effect or [], "time" if stressed or law else "none", causes)
        varying = self._varying(histories)
        parameters = dict.fromkeys(name for lifetime in lifetimes.values() for name in lifetime.parameters)
        for name in varying.keys() - parameters:
            raise unknown("parameter in --varying", name, parameters)
        models = {}
        for cause, lifetime in lifetimes.items():
            effect = _effect(effects[cause])
            if effect and not (stressed or law):
                raise InputError(f"--effect {effect} needs a stressed test: give --change-time, two arms, or a --law.")
            own = {name: each for name, each in varying.items() if name in lifetime.parameters}
            models[cause] = Model(lifetime, effect, law if effect else None, own or None)
        if not causes:
            return models[""]
        return CompetingRisks(models, self.shared_names(), copula=self.copula and self.copula.lower())


def _levels_tested(histories: Sequence[Stress], stress: str) -> list[float | str]:
    """The distinct levels of one stress in rising order, and then its categories in alphabetical order."""
    from jpalt.model.stress.levels import labelled

    singles = [each[stress] if stress else each for each in histories if each.levels]
    levels = {level for each in singles for level in labelled(each.distinct_levels(), each.labels).tolist()}
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def _law_of_one(name: str, use: Any, tested: list[Any]) -> Law:
    from jpalt.model.laws import FreeFactors, law_named

    kind = law_named(name)
    if kind is FreeFactors and any(isinstance(level, str) for level in (use, *tested)):
        return FreeFactors([use, *(level for level in tested if level != use)])
    return kind.for_test(use, tested)


def _bounds(texts: list[str]) -> dict[str, tuple[float, float]]:
    """The ends may have a colon or a comma between them, and an end that is left out is open."""
    bounds = {}
    for text in texts:
        name, _, ends = text.partition("=")
        try:
            low, high = re.split("[:,]", ends.strip("() "))
            bounds[name.strip()] = (float(low or "-inf"), float(high or "inf"))
        except ValueError:
            raise InputError(f"--bounds is {text!r}, but it must be NAME=LOW:HIGH, such as share=0:1.") from None
    return bounds


def _effect(text: str) -> str | None:
    return None if text.lower() == "none" else text.lower()


def _for_all_causes(name: str, texts: list[str]) -> list[str]:
    for text in (text for text in texts if "=" in text):
        raise InputError(f"{flag(name)} {text} names a cause, but a comparison gives all causes one. Leave it out.")
    return texts


def _by_cause(name: str, texts: list[str], default: str, causes: Sequence[str]) -> dict[str, str]:
    """Each cause's value, from CAUSE=VALUE or a value for all the rest. Without causes it is under ""."""
    values: dict[str, str] = {}
    for text in texts:
        cause, _, value = (part.strip() for part in text.rpartition("="))
        if cause and not causes:
            raise InputError(f"{flag(name)} {text} names a cause, but the test has none. Give a name alone.")
        if cause and cause not in causes:
            raise unknown("cause", cause, causes)
        # A flag that is repeated overrides itself, but a formula and a name are different flags.
        if value == _FORMULA != values.get(cause, value):
            raise InputError(f"There is more than one {name}: {values[cause]} and {value}. Give one of them.")
        values[cause] = value
    return {cause: values.get(cause, values.get("", default)) for cause in causes or [""]}
