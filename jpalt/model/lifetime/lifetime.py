"""A family of life distributions: two pure functions and optional hints, or a formula."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, SupportsIndex

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Condition, Numeric
from jpalt.base.errors import InputError, require, unknown
from jpalt.model.formula import Formula
from jpalt.model.lifetime.curves import Family
from jpalt.model.lifetime.inverse import invert
from jpalt.model.lifetime.monotonicity import is_survival_function
from jpalt.model.lifetime.starting_values import Sketch as Sketch
from jpalt.model.lifetime.starting_values import matched_start
from jpalt.model.lifetime.traits import UNITS, Traits
from jpalt.model.lifetime.validation import validate
from jpalt.model.ranges import Ranges
from jpalt.model.support import CUMULATIVE_HAZARD_OUTSIDE, LOG_HAZARD_OUTSIDE, POSITIVE, Support, as_support, confined


@dataclass(frozen=True, eq=False, repr=False)
class Lifetime:
    """A family of life distributions.

    `Lifetime.from_formula` makes one from text. The constructor takes two functions of the time and then the
    parameters, which work element by element and use `jax.numpy`. They are checked when a model is made of them.

    Args:
        name: What reports call the family.
        log_hazard: log h(t, *parameters).
        cumulative_hazard: H(t, *parameters), which is -log S(t).
        parameters: The parameters' names, in order. By default they are read from `cumulative_hazard`.
        real: The parameters that may be zero or negative. By default a parameter is positive.
        bounds: The two ends of a parameter's range, by its name, as in `from_formula`.
        nonnegative: The parameters that may be exactly zero, as in `from_formula`.
        inverse: The time t at which H reaches u, as a function (u, *parameters). By default it is searched for.
        start: Starting values from a `Sketch` of the sample. By default the family is matched to the sketch.
        multiplier: A positive parameter that only multiplies H. By default it is detected.
        units: "time", "rate" or "log_time" for each parameter that follows the unit of time. By default detected.
        survival: The survival function as text, for reports.
        support: The earliest and the latest age at which a unit can fail. Ends near 1 are detected.

    Raises:
        InputError: If a hint names no parameter, the parameters' names repeat, or bounds are not in order.

    Example:
        >>> import jax.numpy as jnp, jpalt as jp
        >>> linear = jp.Lifetime(
        ...     "LinearHazard",
        ...     log_hazard=lambda t, a, b: jnp.log(a + b * t),
        ...     cumulative_hazard=lambda t, a, b: a * t + b * t**2 / 2,
        ... )
        >>> linear.parameters
        ('a', 'b')
    """

    name: str
    log_hazard: Callable[..., Numeric]
    cumulative_hazard: Callable[..., Numeric]
    _: KW_ONLY
    parameters: Sequence[str] = ()
    real: Sequence[str] = ()
    bounds: Mapping[str, Sequence[Any]] | None = None
    nonnegative: Sequence[str] = ()
    inverse: Callable[..., Numeric] | None = None
    start: Callable[[Sketch], Sequence[Numeric]] | None = None
    multiplier: str | None = None
    units: Mapping[str, str] | None = None
    survival: str = ""
    support: Support = POSITIVE
    formula: Formula | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if not (callable(self.log_hazard) and callable(self.cumulative_hazard)):
            raise InputError(
                f"Lifetime {self.name!r} needs two functions: log_hazard and cumulative_hazard. "
                "For a formula as text, use Lifetime.from_formula."
            )
        # The first argument is the time.
        names = tuple(self.parameters or list(inspect.signature(self.cumulative_hazard).parameters)[1:])
        # A model adds "acceleration" to these names.
        if not names or len(set(names)) < len(names) or "acceleration" in names:
            raise InputError(
                f"Lifetime {self.name!r} has the parameters {names}. It needs at least one, each with its own name, "
                "and none called 'acceleration'."
            )
        ranges = Ranges.read(self.name, names, self.real, self.bounds, self.nonnegative)
        self._set(
            parameters=names, real=ranges.real, bounds=dict(ranges.bounds) or None, nonnegative=ranges.nonnegative
        )
        self._check_hints()
        self._confine(as_support(self.support))

    def _set(self, **attributes: Any) -> None:
        """Set attributes while the family is being made, although it is frozen."""
        vars(self).update(attributes)

    @functools.cached_property
    def ranges(self) -> Ranges:
        """`real`, `bounds` and `nonnegative` together."""
        return Ranges.read(self.name, self.parameters, self.real, self.bounds, self.nonnegative)

    def _check_hints(self) -> None:
        units = self.units or {}
        named = list(units)
        if self.multiplier:
            named.append(self.multiplier)
        for name in named:
            if name not in self.parameters:
                raise unknown(f"parameter of {self.name}", name, self.parameters)
        if self.multiplier in (self.bounds or {}):
            raise InputError(f"The multiplier {self.multiplier!r} cannot have bounds. Leave out multiplier.")
        for unit in units.values():
            if unit not in UNITS:
                raise unknown("unit", unit, UNITS)

    @staticmethod
    def from_formula(
        name: str,
        *,
        cdf: str | None = None,
        survival: str | None = None,
        cumulative_hazard: str | None = None,
        support: Sequence[Any] | None = None,
        real: Sequence[str] = (),
        parameters: Sequence[str] = (),
        bounds: Mapping[str, Sequence[Any]] | None = None,
        nonnegative: Sequence[str] = (),
    ) -> Lifetime:
        """A family from one of its functions, written as a paper prints it.

        The time is t, the constants are e and pi, and any other name is a parameter. There are the operators
        + - * / ^ and the functions exp, log, sqrt, expm1, log1p, sin, cos, tan, asin, atan, sinh, cosh, tanh, sech,
        Phi, erf, erfc, gamma, and the regularised gammainc(shape, x), gammaincc(shape, x) and betainc(a, b, x). The
        text is never executed.

        Args:
            name: What reports call the family.
            cdf: The distribution function F(t).
            survival: Or the survival function S(t).
            cumulative_hazard: Or the cumulative hazard H(t).
            support: The earliest and the latest age at which a unit can fail, if they are not 0 and infinity.
            real: The parameters that may be zero or negative. By default a parameter is positive.
            parameters: The parameters' order. By default it is that in which they first appear.
            bounds: The two ends of a parameter's range, by its name, such as {"share": (0, 1)}. One may be infinite.
                Neither is a value that it can take, so a likelihood that rises all the way to one is a ridge.
            nonnegative: The parameters that may be exactly zero. A maximum there is an estimate: see `Fit.at_bound`.

        Returns:
            The family. Its `formula` prints as text, and has `to_latex()` and `to_dict()`. Families made from the same
            arguments are equal, and share their compiled kernels.

        Raises:
            InputError: If the text cannot be read, is no distribution, or has a parameter that moves the support.

        Example:
            >>> import jpalt as jp
            >>> print(jp.Lifetime.from_formula("HalfLogistic", cdf="(1 - exp(-t/scale)) / (1 + exp(-t/scale))"))
            HalfLogistic(scale): F(t) = (1 - exp(-t / scale)) / (1 + exp(-t / scale))
        """
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"A lifetime's name must be one line of text, but is {repr(name)[:80]}.")
        texts = {"cdf": cdf, "survival": survival, "cumulative_hazard": cumulative_hazard}
        formula = Formula.read(
            name, texts, support=support, real=real, order=parameters, bounds=bounds, nonnegative=nonnegative
        )
        return checked_family(name, formula)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    def __str__(self) -> str:
        return f"{self!r}: {self.formula}" if self.formula else repr(self)

    def _repr_latex_(self) -> str | None:
        return f"${self.formula.to_latex()}$" if self.formula else None

    def __eq__(self, other: object) -> bool:
        if self.formula is None or not isinstance(other, Lifetime):
            return self is other
        return (self.name, self.formula) == (other.name, other.formula)

    def __hash__(self) -> int:
        return hash((self.name, self.formula)) if self.formula else id(self)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Built-in families travel by name and formulas as text, so that another process reuses its compiled kernels.
        return vars(self).get("recipe") or super().__reduce_ex__(protocol)

    @functools.cached_property
    def traits(self) -> Traits:
        """The multiplier and the units. Reading them first checks the family, and settles its support."""
        family = Family(
            name=self.name,
            log_hazard=self.log_hazard,
            cumulative_hazard=self.cumulative_hazard,
            parameters=tuple(self.parameters),
            ranges=self.ranges,
            support=self.support,
            multiplier=self.multiplier,
        )
        detected, support = validate(family, is_formula=self.formula is not None)
        if support != self.support:
            self._confine(support)
        if self.units is None:
            return detected
        signed = list(filter(self.ranges.may_be_negative, self.parameters))
        declared = Traits.declared(self.parameters, self.units, signed, detected.multiplier)
        return declared._replace(proportional=detected.proportional, typical=detected.typical)

    def _confine(self, support: Support) -> None:
        """Give the functions values outside the support too, from which a search steps back."""
        self._set(support=support)
        if support != POSITIVE:
            self._set(
                log_hazard=functools.partial(confined, self.log_hazard, support, LOG_HAZARD_OUTSIDE),
                cumulative_hazard=functools.partial(
                    confined, self.cumulative_hazard, support, CUMULATIVE_HAZARD_OUTSIDE
                ),
            )

    @functools.cached_property
    def is_always_distribution(self) -> bool:
        """Whether it is known to be a distribution at any values of its parameters, as every built-in family is."""
        return self.formula is not None and self.formula.is_always_distribution

    def is_distribution(self, *values: Numeric) -> Condition:
        """Whether its survival function falls from 1, and neither rises nor passes below 0. It is traceable.

        Args:
            *values: One number for each parameter, in their order.

        Returns:
            True or False, found by following the function across the support unless the answer is known.

        Example:
            >>> import jpalt as jp
            >>> jp.Weibull.is_distribution(0.5, 2.0)
            True
        """
        if self.is_always_distribution:
            return True
        values = lax.stop_gradient(values)
        return is_survival_function(lambda time: self.cumulative_hazard(time, *values), self.support)

    def starting_values(self, sketch: Sketch) -> Sequence[Numeric]:
        """Where a fit starts: at the hint, or where the family looks like the sketch."""
        if self.start is not None:
            return list(map(self._within_bounds, self.parameters, self.start(sketch)))
        traits = self.traits  # first, since reading them may narrow the support
        return matched_start(self.cumulative_hazard, self.ranges, self.support, traits, sketch)

    def _within_bounds(self, name: str, start: Numeric) -> Numeric:
        """A hint that lies outside a parameter's bounds gives way to an ordinary value inside them."""
        record = self.ranges.record(name)
        if not (record.bounds or record.includes_low):
            return start
        return jnp.where(record.bijector.contains(start), start, self.ranges.typical(name, self.traits.typical))

    def time_at(self, cumulative_hazard: Numeric, *values: Numeric) -> Numeric:
        """The time at which H reaches a value. It is traceable, and checks nothing.

        Args:
            cumulative_hazard: The value of H to reach.
            *values: The parameters, in their order.

        Returns:
            The time, or the end of the support if H never gets there.

        Example:
            >>> import jpalt as jp
            >>> float(jp.Exponential.time_at(1.0, 0.5))
            2.0
        """
        if self.inverse is not None:
            return self.inverse(cumulative_hazard, *values)
        if self.formula and (time := self.formula.solve(cumulative_hazard, *values)) is not None:
            return time
        guess = self.traits.typical_time(dict(zip(self.parameters, values, strict=True)))
        return invert(
            lambda t: self.cumulative_hazard(t, *values), cumulative_hazard, guess=guess, support=self.support
        )

    def check_times(self, time: np.ndarray, failed: np.ndarray, at_use: np.ndarray | bool = True) -> None:
        """Refuse a failure outside the support, or a survivor past its end.

        Args:
            time: The rows' times, with 0 in empty rows.
            failed: The number of failures at exactly that time.
            at_use: The rows whose age is their time whatever the parameters.
        """
        if self.support == POSITIVE:
            return
        start, end = self.support
        is_possible = (time < end) & ((time > start) | (failed == 0))
        rule = f"{self.name} has lives only between {start:g} and {end:g}; rescale the times, or use another family"
        require("time", time, is_possible | np.logical_not(at_use), rule)


def of_formula(name: str, formula: Formula) -> Lifetime:
    """The family of a formula that has been read. Nothing is derived or checked until it is used."""
    lifetime = Lifetime(
        name,
        formula.log_hazard,
        formula.cumulative_hazard,
        parameters=formula.parameters,
        real=formula.real,
        bounds=dict(formula.bounds),
        nonnegative=formula.nonnegative,
        survival=formula.survival,
        support=formula.support,
    )
    lifetime._set(formula=formula, recipe=(checked_family, (name, formula)), __doc__=description(lifetime))
    return lifetime


@functools.lru_cache(maxsize=256)
def checked_family(name: str, formula: Formula) -> Lifetime:
    """The family of a formula, once it has passed every check. Pickles name this function."""
    lifetime = of_formula(name, formula)
    formula.check(name)
    _ = lifetime.traits
    if lifetime.support == formula.support:
        return lifetime
    # The rewriting that keeps the digits must know of any end that the check found.
    return checked_family(name, replace(formula, support=lifetime.support))


def description(lifetime: Lifetime, summary: str = "") -> str:
    """What `help` says of one family."""
    start, end = lifetime.support
    where = f"t > {start:g}" if end == math.inf else f"{start:g} < t < {end:g}"
    lines = [summary or f"The family {lifetime.name}.", "", f"    S(t) = {lifetime.survival},  for {where}", ""]
    lines.append("Parameters:")
    for name in lifetime.parameters:
        record = lifetime.ranges.record(name)
        if record.bounds or record.includes_low:
            lines.append(f"    {name}: A number that is {record.range_in_words}.")
        else:
            lines.append(f"    {name}: {'A positive' if record.is_positive else 'Any real'} number.")
    return "\n".join(lines)
