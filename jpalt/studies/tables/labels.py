"""What a journal's table calls the columns, methods, targets and schemes of a study."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from jpalt.base.errors import InputError, unknown
from jpalt.model.scheme.keywords import KEYS, in_words, scheme_of
from jpalt.model.scheme.removal_patterns import format_removals
from jpalt.studies.markup import maths, read_label
from jpalt.studies.spec.schemes import arms_of, stress_of

_USUAL = {
    # Axes
    **{"units": maths("n"), "failures": maths("m"), "removals": maths("R"), "group_size": maths("k")},
    **{"fit_lifetime": "Fitted lifetime", "fit_effect": "Fitted effect", "fixed": "Known"},
    "stress_levels": "Levels",
    # Figures
    **{"mse": "MSE", "median_abs_error": "MAE", "coverage": "CP", "coverage_all": "CP (all)", "truth": "True value"},
    **{"mean_length": "Length", "mean_lower": "Lower", "mean_upper": "Upper", "error": "SE"},
    # Estimators
    **{"mle": "MLE", "spacings": "MPS", "SquaredError()": "squared error"},
    # Intervals
    **{"log": "Log-Wald", "profile": "Profile likelihood", "bootstrap_bca": "BCa bootstrap"},
    **{"bootstrap_percentile": "Percentile bootstrap", "bootstrap_t": f"Bootstrap-{maths('t')}"},
    **{"credible_equal_tailed": "Equal-tailed credible", "credible_shortest": "Shortest credible"},
    **{"predict_posterior": "Posterior predictive", "predict_independent": "Independent predictive"},
    "predict_plug_in": "Plug-in predictive",
}
_LOSSES = {"Linex": "LINEX", "InvariantLinex": "invariant LINEX", "GeneralEntropy": "general entropy"}
_LOSSES |= {"AlBayyati": "Al-Bayyati"}
# What the default names leave unsaid.
MEANINGS = {
    "units": "units on test",
    "failures": "planned failures",
    "removals": "removals at each failure, where 0*4 is four zeros",
    "group_size": "units in a group",
    "mle": "maximum likelihood",
    "spacings": "maximum product of spacings",
    "mse": "mean squared error",
    "median_abs_error": "median absolute error",
    "mean_length": "mean length",
    "mean_lower": "mean lower bound",
    "mean_upper": "mean upper bound",
    "coverage": "coverage probability",
    "coverage_all": "coverage probability with a missing interval as a miss",
    "error": "Monte Carlo standard error",
}


class Labels:
    """Labels by the summary's names: those that are given, then the specification's, then the usual ones."""

    def __init__(self, stored: Mapping[str, str], given: Mapping[str, str] | None, names: Iterable[str]) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"labels is {repr(given)[:80]}, but it must be a dict, such as {{'rate': r'$\\lambda$'}}.")
        valid = dict.fromkeys(names)
        for name in given or {}:
            if name not in valid:
                raise unknown("name to label", name, valid)
        self._given = {name: read_label(label) for name, label in {**stored, **(given or {})}.items()}

    def heading(self, name: str) -> str:
        """Of an axis, a figure or a method."""
        if name in self._given or name in _USUAL:
            return self._given.get(name) or _USUAL[name]
        if name.startswith("spacings_"):
            return f"{self.heading(name.removeprefix('spacings_'))}, {self.heading('spacings')}"
        return name[0].upper() + name[1:].replace("_", " ")

    def loss(self, name: str) -> str:
        if name in self._given or name in _USUAL:
            return self.heading(name)
        return re.sub(r"^(\w+)\((.*)\)", lambda found: f"{_LOSSES.get(found[1], found[1])}({maths(found[2])})", name)

    def estimator(self, name: str) -> str:
        """A Bayes estimator goes by the name of its loss."""
        return f"Bayes, {self.loss(name)}" if "(" in name and name not in self._given else self.heading(name)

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


def removals_of(scheme: dict[str, Any]) -> str:
    """A scheme's removals in the short form that a specification takes, arm by arm."""
    patterns = (
        f"({format_removals(arm['removals'])})"
        if "removals" in arm
        else "random"
        if "removal_chance" in arm
        else "timed"
        for arm in arms_of(scheme)
    )
    return "; ".join(patterns)


def rules_of(scheme: dict[str, Any]) -> str:
    """A scheme in words, if its size and removals do not tell all."""
    if scheme.keys() <= {"removals"}:
        return ""
    arms, said = arms_of(scheme), []
    for number, arm in enumerate(arms, 1):
        name = ("at use, ", "accelerated, ")[number - 1] if "use" in scheme else f"arm {number}, " * (len(arms) > 1)
        stress = [own.arguments().replace("_", " ")] if (own := stress_of(arm)) else []
        said.append(name + "; ".join([in_words(scheme_of(**{key: arm[key] for key in KEYS if key in arm})), *stress]))
    return "; ".join(said)


def _number(value: float) -> str:
    if math.isinf(value):
        return maths("-" * (value < 0) + r"\infty")
    text = str(int(value)) if value == int(value) and abs(value) < 1e15 else f"{value:.6g}"
    return maths(text) if value < 0 and "e" not in text else text
