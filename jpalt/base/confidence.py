"""The level of an interval, as text and in standard errors."""

from statistics import NormalDist


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def normal_quantile(level: float) -> float:
    """The half-width of a central interval, in standard errors."""
    return -NormalDist().inv_cdf((1 - level) / 2)
