"""The level of an interval, as text and in standard errors."""

from statistics import NormalDist

from jpalt.base.errors import InputError, as_level, unknown

SIDES = ("both", "lower", "upper")


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def central_level(level: object, side: str) -> float:
    """The level of the equal-tailed interval that has this bound: a lower 90% bound is that of an 80% interval."""
    checked = as_level(level)
    if side not in SIDES:
        raise unknown("side", side, SIDES)
    if side == "both":
        return checked
    if checked <= 0.5:
        raise InputError(f"level is {level!r}, but that of a one-sided bound must be above 0.5. Write 0.9 for 90%.")
    return 2 * checked - 1


def normal_quantile(level: float) -> float:
    """The half-width of a central interval, in standard errors."""
    return -NormalDist().inv_cdf((1 - level) / 2)
