"""The ranges that a user gives to a family's parameters: real, between bounds, or positive with zero included."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jpalt.base.errors import InputError, require_type, unknown
from jpalt.model.parameters import Bijector, ParameterRecord

_POSITIVE = (0.0, math.inf)
_REAL = (-math.inf, math.inf)
# Bounds must lie this share of their size apart, or float64 could not move between them in small steps.
_LEAST_WIDTH = 1e-6


class Ranges(NamedTuple):
    """The parameters that are not simply positive, in the family's order.

    Attributes:
        real: Those without any bound.
        bounds: Pairs of a name and its two ends.
        nonnegative: Those that may also be zero, which is their lower end.
    """

    real: tuple[str, ...] = ()
    bounds: tuple[tuple[str, tuple[float, float]], ...] = ()
    nonnegative: tuple[str, ...] = ()

    @classmethod
    def read(cls, family: str, parameters: Sequence[str], real: object, bounds: object, nonnegative: object) -> Ranges:
        """Check the arguments of a `Lifetime`. Two ways to say the same give equal results."""
        real = as_names("real", real)
        nonnegative = as_names("nonnegative", nonnegative)
        given: Any = {} if bounds is None else bounds
        require_type("bounds", given, Mapping, "{'share': (0, 1)}")
        for name in (*real, *given, *nonnegative):
            if name not in parameters:
                raise unknown(f"parameter of {family}", name, parameters)

        ends = {name: _REAL if name in real else _POSITIVE for name in parameters}
        ends |= {name: _as_bounds(name, pair) for name, pair in given.items()}
        for name in nonnegative:
            low, _ = ends[name]
            if low != 0:
                other = "bounds" if name in given else "real"
                raise InputError(
                    f"{name!r} is nonnegative, but by {other} its range starts at {low:g}. Take it out of one of them."
                )
        return cls(
            real=tuple(name for name, pair in ends.items() if pair == _REAL),
            bounds=tuple((name, pair) for name, pair in ends.items() if pair not in (_REAL, _POSITIVE)),
            nonnegative=tuple(name for name in parameters if name in nonnegative),
        )

    def record(self, name: str, unit: str = "none") -> ParameterRecord:
        if name in self.real:
            return ParameterRecord(name, "real", unit)
        bounds = dict(self.bounds).get(name)
        includes_low = name in self.nonnegative
        return ParameterRecord(
            name, "bounded" if bounds else "positive", unit, bounds=bounds, includes_low=includes_low
        )

    def may_be_negative(self, name: str) -> bool:
        return self.record(name).bijector.low < 0

    def typical(self, name: str, size: float) -> float:
        """An ordinary value of a parameter: `size` itself, which is positive and near 1, unless it has bounds."""
        record = self.record(name)
        return inside(record.bijector, size) if record.bounds else size

    def to_dict(self) -> dict[str, Any]:
        """The arguments that differ from their defaults, fit for JSON and TOML."""
        bounds = {name: [end if math.isfinite(end) else str(end) for end in pair] for name, pair in self.bounds}
        arguments = {"real": list(self.real), "bounds": bounds, "nonnegative": list(self.nonnegative)}
        return {key: value for key, value in arguments.items() if value}


def origin_of(bijector: Bijector) -> float:
    """The point of a range, or the end of it, that is nearest to zero."""
    return min(max(0.0, bijector.low), bijector.high)


def inside(bijector: Bijector, size: float) -> float:
    """A value of a range that lies about `size` from its origin, or less where the range is narrow.

    A wide range so gets a value near zero, and not its middle, at which a shape might be absurd.
    """
    origin = origin_of(bijector)
    side, room = (1.0, bijector.high - origin) if bijector.high > 0 else (-1.0, origin - bijector.low)
    distance = size * max(1.0, abs(origin))
    return origin + side * distance / (1 + distance / room)


def as_names(argument: str, names: object) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str):
        return (names,)
    if not (isinstance(names, Sequence | set | frozenset) and all(isinstance(each, str) for each in names)):
        raise InputError(f"{argument} must be a list of parameters' names, such as ['mu'], but is {repr(names)[:80]}.")
    return tuple(names)


def _as_bounds(name: str, pair: Any) -> tuple[float, float]:
    is_pair = hasattr(pair, "__len__") and not isinstance(pair, str | Mapping | set) and len(pair) == 2
    low, high = map(_as_end, pair, _REAL) if is_pair else (math.nan, math.nan)
    if not low < high:
        raise InputError(
            f"The bounds of {name!r} are {repr(pair)[:80]}, but they must be two numbers with the lower first, such as "
            "(0, 1) or (1, inf). For a known value, use fixed."
        )
    width = high - low
    if math.isfinite(low) and math.isfinite(high) and not _LEAST_WIDTH * max(abs(low), abs(high)) < width < math.inf:
        raise InputError(
            f"The bounds of {name!r}, {low:.12g} and {high:.12g}, are too close or too far apart for float64. "
            "For a known value use fixed, and for no bound inf."
        )
    return low, high


def _as_end(end: object, if_open: float) -> float:
    """NaN if it is no number. JSON has no infinity, so the text "inf" and None serve too."""
    if end is None:
        return if_open
    is_number = isinstance(end, numbers.Real) and not isinstance(end, bool)
    if not (is_number or (isinstance(end, str) and end in ("inf", "+inf", "-inf"))):
        return math.nan
    try:
        return float(end) + 0.0  # type: ignore[arg-type]  # adding zero turns -0.0 into 0.0
    except OverflowError:
        return math.nan
