"""What a journal's table calls the columns, methods, targets and schemes of a study."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from jpalt.base.errors import InputError, unknown
from jpalt.base.typesetting.markup import maths, read_label
from jpalt.model.scheme.keywords import KEYS, in_words, scheme_of
from jpalt.model.scheme.removal_patterns import format_removals
from jpalt.model.targets.parsing import usual_name
from jpalt.studies.methods.glossary import Glossary, loss_heading
from jpalt.studies.spec.schemes import arms_of, chances_of, filled_in, is_open, is_sized, stress_of

_USUAL = {
    # Axes
    "units": maths("n"),
    "failures": maths("m"),
    "removals": maths("R"),
    "group_size": maths("k"),
    "fit_lifetime": "Fitted lifetime",
    "fit_effect": "Fitted effect",
    "fit_copula": "Fitted copula",
    "fit_varying": "Fitted varying",
    "fixed": "Known",
    "stress_levels": "Levels",
    # Figures
    "mse": "MSE",
    "rmse": "RMSE",
    "median_abs_error": "MAE",
    "mean_abs_error": "Mean AE",
    "mean_relative_error": "MRE",
    "coverage": "CP",
    "coverage_all": "CP (all)",
    "truth": "True value",
    "mean_length": "Length",
    "mean_lower": "Lower",
    "mean_upper": "Upper",
    "error": "SE",
}
# What the default names leave unsaid.
MEANINGS = {
    "units": "units on test",
    "failures": "planned failures",
    "removals": "removals at each failure, where 0*4 is four zeros",
    "group_size": "units in a group",
    "contamination": "the chance that a unit is an outlier",
    "mse": "mean squared error",
    "median_abs_error": "median absolute error",
    "rmse": "root mean squared error",
    "mean_abs_error": "mean absolute error",
    "mean_relative_error": "mean absolute error over the size of the true value",
    "rejection": "rejection rate",
    "mean_length": "mean length",
    "mean_lower": "mean lower bound",
    "mean_upper": "mean upper bound",
    "coverage": "coverage probability",
    "coverage_all": "coverage probability with a missing interval as a miss",
    "error": "Monte Carlo standard error",
}
# Beyond this, float64 soon has no digits left for the units.
_LARGEST_WHOLE = 1e15


class Labels:
    """Labels by the summary's names: those that are given, then the specification's, then the usual ones."""

    def __init__(
        self,
        specification: Mapping[str, Any],
        given: Mapping[str, str] | None,
        names: Iterable[str],
        glossary: Glossary,
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"labels is {repr(given)[:80]}, but it must be a dict, such as {{'rate': r'$\\lambda$'}}.")
        self.glossary = glossary
        valid = dict.fromkeys([*names, *glossary.terms])

        def spelled(name: str) -> str:
            """A target may be labelled as it was written, such as "B10"."""
            is_target = name not in valid or name in specification["targets"]
            return usual_name(str(name)) if is_target and usual_name(str(name)) in valid else name

        for name in given or {}:
            if spelled(name) not in valid:
                raise unknown("name to label", name, valid)
        labels = [*specification.get("labels", {}).items(), *(given or {}).items()]
        self._given = {spelled(name): read_label(label) for name, label in labels}

    def heading(self, name: str) -> str:
        """Of an axis or a figure."""
        return self._given.get(name) or _USUAL.get(name) or name[0].upper() + name[1:].replace("_", " ")

    def method(self, name: str) -> str:
        """Of an estimator, an interval or a test."""
        term = self.glossary.term(name)
        if name in self._given:
            return self._given[name]
        return ", ".join(map(self.method, term.parts)) or term.heading or self.heading(name)

    def loss(self, name: str) -> str:
        return self._given.get(name) or loss_heading(name)

    def meanings(
        self, axes: Iterable[str], methods: Iterable[str], figures: Iterable[str], own: Mapping[str, str]
    ) -> list[str]:
        """What the headings of a table stand for, where they do not say it. `own` comes before the usual meanings."""
        said = {**MEANINGS, **own}

        def usual(names: Iterable[str]) -> list[str]:
            return [f"{self.heading(name)}, {said[name]}" for name in dict.fromkeys(names) if name in said]

        term = self.glossary.term

        def with_parts(name: str) -> list[str]:
            return [name, *(each for part in term(name).parts for each in with_parts(part))]

        parts = dict.fromkeys(part for name in methods for part in with_parts(name))
        of_methods = [f"{self.method(name)}, {term(name).meaning}" for name in parts if term(name).meaning]
        return [*usual(axes), *of_methods, *usual(figures)]

    def target(self, name: str) -> str:
        """Also of an axis that holds a parameter's true values."""
        if name in self._given:
            return self._given[name]
        if found := re.fullmatch(r"(reliability|hazard|quantile)\(([\d.]+)\)", name):
            return maths({"reliability": "S({})", "hazard": "h({})", "quantile": "t_{{{}}}"}[found[1]].format(found[2]))
        return name.replace("_", " ")

    def value(self, value: str | float | None) -> str:
        """Of an axis; a dash where the axis does not apply."""
        if isinstance(value, str):
            return self._given.get(value, value)
        return "\u2013" if value is None or math.isnan(value) else _number(value)


def counts_of(scheme: dict[str, Any], size: object) -> tuple[int | str, int | str]:
    """The n and m that go with a scheme's removals: those of each arm, with a group as one. `size` is that column's."""
    if is_open(scheme):
        units, _, failures = str(size).partition(",")
        pair = (int(float(units)), int(failures)) if is_sized(scheme) else None
        scheme = filled_in(scheme, pair, next(iter(chances_of(scheme)), None), "schemes")
    arms = [scheme_of(**{key: arm[key] for key in KEYS if key in arm}) for arm in arms_of(scheme)]

    def shown(counts: list[int]) -> int | str:
        return counts[0] if len(set(counts)) == 1 else "; ".join(map(str, counts))

    return shown([arm.groups for arm in arms]), shown([arm.failures for arm in arms])


def removals_of(scheme: dict[str, Any]) -> str:
    """A scheme's removals in the short form that a specification takes, arm by arm."""
    return "; ".join(map(_pattern, arms_of(scheme)))


def _pattern(arm: dict[str, Any]) -> str:
    removals = arm.get("removals")
    if removals is not None:
        return f"({removals if isinstance(removals, str) else format_removals(removals)})"
    if "removal_chance" in arm:
        return "random"
    if "times" in arm:
        return "timed"
    return "(0*(m-1), n-m)" if "failures" in arm else "(0*n)"  # only a scheme in n and m is stored without its removals


def rules_of(scheme: dict[str, Any]) -> str:
    """A scheme in words, if its size and removals do not tell all."""
    if scheme.keys() <= {"removals"}:
        return ""
    said = []
    arms = arms_of(scheme)
    for number, arm in enumerate(arms, 1):
        options = {key: arm[key] for key in KEYS if key in arm}
        if is_open(arm):
            words = [f"{key.replace('_', ' ')} {value}" for key, value in options.items()]
        else:
            words = [in_words(scheme_of(**options))]
        if stress := stress_of(arm):
            words.append(stress.arguments().replace("_", " "))
        if len(arms) > 1:
            words[0] = (("at use", "accelerated")[number - 1] if "use" in scheme else f"arm {number}") + f", {words[0]}"
        said += words
    return "; ".join(said)


def _number(value: float) -> str:
    if math.isinf(value):
        return maths(r"-\infty" if value < 0 else r"\infty")
    text = str(int(value)) if value == int(value) and abs(value) < _LARGEST_WHOLE else f"{value:.6g}"
    return maths(text) if value < 0 and "e" not in text else text
