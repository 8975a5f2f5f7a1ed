"""How a report names its figures, shows them, and says what their bounds are."""

from __future__ import annotations

from jpalt.base.confidence import percent
from jpalt.base.interval_names import LABELS
from jpalt.model.base import LifeModel
from jpalt.model.laws import FreeFactors
from jpalt.report.drawing import number, percentage, with_unit
from jpalt.report.findings import CALIBRATED_BELOW, Findings, Quantity, label_of
from jpalt.report.stresses import laws_on

LIMITS = {"lower": "at least", "upper": "at most"}
# What a report's intervals do that Wald's do not.
MERITS = {
    "profile": "follow the likelihood's own shape",
    "calibrated": f"keep their level better with under {CALIBRATED_BELOW} failures",
}
_DIGITS = 3
# An interval shorter than this share of its estimate needs more digits.
_SHORT = 0.02
_DIGITS_IF_SHORT = 5


def method_note(found: Findings) -> str:
    """What the intervals are, and why `jpalt fit` prints others."""
    method = LABELS[found.method or found.fit.estimator.intervals[0]]
    level = percent(found.level)
    said = f"Ranges are {level} confidence intervals: {method}."
    if found.side != "both":
        said = (
            f"Figures of life have one-sided {level} {found.side} bounds, and parameters {level} intervals: {method}."
        )
    if found.method is None:
        return said
    differ = f"differ from the Wald bounds of jpalt fit; --interval {found.method} gives these"
    return f"{said} They {MERITS[found.method]}, and so {differ}."


def one_sided_note(level: float, side: str) -> str:
    start = "There is no estimate, but the data bound these on one side."
    if side != "both":
        return f"{start} Each holds with {percent(level)} confidence."
    alone = percent((1 + level) / 2)
    return f"{start} Each is an end of a {percent(level)} interval, and so holds alone with {alone} confidence."


def figures_of(quantity: Quantity, digits: int | None = None) -> dict[str, str]:
    """The "estimate", and the "lower" and "upper" bounds. Those that are not reliable are marked."""
    interval = quantity.interval
    is_short = quantity.target.range == "positive" and 0 < interval.upper - interval.lower < _SHORT * interval.estimate
    digits = digits or (_DIGITS_IF_SHORT if is_short else _DIGITS)

    def show(value: float) -> str:
        return percentage(value) if quantity.target.range == "probability" else number(value, digits)

    mark = "*" if quantity.is_unreliable else ""
    return {
        "estimate": show(interval.estimate),
        "lower": show(interval.lower) + mark,
        "upper": show(interval.upper) + mark,
    }


def range_of(quantity: Quantity) -> str:
    figures = figures_of(quantity)
    side = quantity.interval.side
    return f"{figures['lower']} to {figures['upper']}" if side == "both" else f"{LIMITS[side]} {figures[side]}"


def labelled(quantity: Quantity, found: Findings) -> str:
    """A figure's name, with its unit."""
    if quantity.label not in found.fit.model.neutral:
        return with_unit(label_of(quantity.target, found.units), found.units.time if quantity.is_time else None)
    # What stands before a parameter's own name is its cause, the parameter that varies, and its stress.
    owner, _, own = quantity.label.rpartition(".")
    name = own.replace("_", " ").capitalize()
    if own == "activation_energy":
        name = with_unit(name, "eV")
    elif found.fit.model.is_positive(quantity.label):
        level = _level_of_free_factor(found, owner, own)
        name = f"Factor at {level}" if level else name.replace("Acceleration", "Acceleration factor")
    return f"{name}, {owner}" if owner else name


def _level_of_free_factor(found: Findings, owner: str, own: str) -> str | None:
    for name, unit in found.units.stresses.items():
        if name and not f".{owner}".endswith(f".{name}"):
            continue
        laws = {law for law in laws_on(found.fit.model, name) if isinstance(law, FreeFactors)}
        if len(laws) == 1:
            (law,) = laws
            level = dict(zip(law.parameters, law.levels[1:], strict=True))[own]
            return level if isinstance(level, str) else unit.level(level)
    return None


def multiplied(model: LifeModel, name: str) -> str:
    """What a parameter of stress multiplies, if it is a factor."""
    for part, names in model.components:
        for law in part.laws:
            if model.is_positive(name) and name in (names[own] for own in law.parameters):
                if law is part.law:
                    return f"multiplies the {part.effect}"
                return f"multiplies the {law.prefix}" if part.is_positive(law.prefix) else ""
    return ""
