"""A family's definition as plain data, and the functions that follow from it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, unknown
from jpalt.model.formula import calculus
from jpalt.model.formula.accuracy import accurate
from jpalt.model.formula.algebra import AT_END, ONE, Node, is_number, log, parameter, subexpressions, time_in
from jpalt.model.formula.effort import AllowanceSpentError, allowance
from jpalt.model.formula.evaluation import evaluate
from jpalt.model.formula.limits import determinate
from jpalt.model.formula.parsing import CONSTANTS, TIME, Tree, parse
from jpalt.model.formula.printing import as_latex, as_text
from jpalt.model.formula.translation import translate
from jpalt.model.ranges import Ranges, as_names
from jpalt.model.support import CUMULATIVE_HAZARD_OUTSIDE, POSITIVE, Support, as_support, confined

SYMBOLS = {"cdf": "F", "survival": "S", "cumulative_hazard": "H"}
MOST_PARAMETERS = 12

# The expressions that rewriting may build, and the operations that the rewritten functions may have between them
_EXPRESSIONS_AT_LEAST = 200_000
_EXPRESSIONS_PER_CHARACTER = 200
_OPERATIONS_AT_LEAST = 1_000
_OPERATIONS_PER_CHARACTER = 3

# A closed-form inverse may fall this far below the start of the support through rounding.
_INVERSE_ROUNDING = 1e-9


class _Derived(NamedTuple):
    """What follows from a formula. The expressions are ready for `evaluate`."""

    cumulative_hazard: Node
    log_hazard: Node
    inverse: Node | None
    is_always_distribution: bool


@dataclass(frozen=True)
class Formula:
    """What defines a family that was given as text. `Lifetime.from_formula(name, **formula.to_dict())` rebuilds it."""

    function: str  # "cdf", "survival" or "cumulative_hazard"
    text: str
    parameters: tuple[str, ...]
    real: tuple[str, ...] = ()
    support: Support = POSITIVE
    bounds: tuple[tuple[str, tuple[float, float]], ...] = ()
    nonnegative: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        name: str,
        texts: dict[str, Any],
        support: object = None,
        real: object = (),
        order: object = (),
        bounds: object = None,
        nonnegative: object = (),
    ) -> Formula:
        """Check the arguments of `Lifetime.from_formula`. `texts` has a key for each function."""
        function = _function_given(name, texts)
        what = f"the {function} of {name!r}"
        tree = parse(texts[function], what)
        order = as_names("parameters", order)

        if TIME not in tree.names():
            raise InputError(f"There is no time in {what}. Call it {TIME}, and write every product with *.")
        found = _parameters_in(tree)
        if not 0 < len(found) <= MOST_PARAMETERS:
            raise InputError(f"There are {len(found)} parameters in {what}, but it needs 1 to {MOST_PARAMETERS}.")
        for each in order:
            if each not in found:
                raise unknown(f"parameter of {name}", each, found)
        if order and sorted(order) != sorted(found):
            raise InputError(f"parameters is {list(order)}, but it must name each of {', '.join(found)} once.")

        parameters = order or found
        ranges = Ranges.read(name, parameters, real, bounds, nonnegative)
        return cls(
            function=function,
            text=texts[function].strip(),
            parameters=parameters,
            real=ranges.real,
            support=as_support(support),
            bounds=ranges.bounds,
            nonnegative=ranges.nonnegative,
        )

    @property
    def ranges(self) -> Ranges:
        return Ranges(self.real, self.bounds, self.nonnegative)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.3.0 also hold its derived expressions, which are worked out afresh.
        vars(self).update({field.name: state[field.name] for field in fields(self) if field.name in state})

    def to_dict(self) -> dict[str, Any]:
        """The arguments of `Lifetime.from_formula` that differ from their defaults, fit for JSON and TOML."""
        arguments: dict[str, Any] = {self.function: self.text}
        if self.support != POSITIVE:
            arguments["support"] = [end if end < math.inf else "inf" for end in self.support]
        arguments |= self.ranges.to_dict()
        if self.parameters != _parameters_in(self._tree):
            arguments["parameters"] = list(self.parameters)
        return arguments

    def __str__(self) -> str:
        return self._equation(as_text(self._tree), separator=", ")

    def to_latex(self) -> str:
        """The equation, for mathematics mode."""
        return self._equation(as_latex(self._tree), separator=r", \quad ")

    def _equation(self, right_side: str, separator: str) -> str:
        equation = f"{SYMBOLS[self.function]}({TIME}) = {right_side}"
        if self.support == POSITIVE:
            return equation
        start, end = self.support
        if end == math.inf:
            return f"{equation}{separator}{TIME} > {start:.12g}"
        return f"{equation}{separator}{start:.12g} < {TIME} < {end:.12g}"

    @property
    def survival(self) -> str:
        """The survival function as text."""
        tree = self._tree
        if self.function == "survival":
            return as_text(tree)
        if self.function == "cumulative_hazard":
            return as_text(Tree("call", "exp", branches=(Tree("negative", branches=(tree,)),)))
        one = Tree("number", "1")
        if tree.kind == "-" and tree.branches[0] == one:
            return as_text(tree.branches[1])
        return as_text(Tree("-", branches=(one, tree)))

    def cumulative_hazard(self, time: Numeric, *values: Numeric) -> Numeric:
        """H(t), inside the support."""
        function = functools.partial(_evaluate_broadcast, self._derived.cumulative_hazard)
        is_indeterminate_at_an_end = np.isnan(self._expression.trial_values[:, AT_END]).any()
        # `Lifetime` confines the functions of any other support.
        if self.support == POSITIVE and is_indeterminate_at_an_end:
            return confined(function, POSITIVE, CUMULATIVE_HAZARD_OUTSIDE, time, *values)
        return function(time, *values)

    def log_hazard(self, time: Numeric, *values: Numeric) -> Array:
        """log h(t), inside the support."""
        return _evaluate_broadcast(self._derived.log_hazard, time, *values)

    def solve(self, cumulative_hazard: Numeric, *values: Numeric) -> Array | None:
        """The time at which H reaches a value, or None if it has no closed form."""
        if self._derived.inverse is None:
            return None
        start, end = self.support
        time = _evaluate_broadcast(self._derived.inverse, cumulative_hazard, *values)
        if_never_reached = jnp.where(jnp.isnan(cumulative_hazard + sum(values)), jnp.nan, end)
        is_zero = cumulative_hazard == 0
        # The solution of an equation that has none is NaN, or lies on another branch.
        is_solution = time >= start * (1 - _INVERSE_ROUNDING)
        return jnp.where(is_zero, start, jnp.where(is_solution, jnp.clip(time, start, end), if_never_reached))

    @property
    def is_always_distribution(self) -> bool:
        """Whether its form proves that it is a distribution at any values of the parameters."""
        if self.nonnegative:
            # The proof needs signs. What holds for all positive values holds for their limit at zero too.
            return replace(self, nonnegative=()).is_always_distribution
        return self._derived.is_always_distribution

    def check(self, name: str) -> None:
        """Refuse a formula from which the time or a parameter cancels, or in which a constant is not a number."""
        what = f"{self.function} of {name!r}"
        nodes = subexpressions(self._expression)
        if any(is_number(node) and not math.isfinite(node.detail) for node in nodes):
            raise InputError(
                f"The {what} is no distribution: it divides by zero, overflows, or takes the "
                "logarithm or a power of a negative number."
            )
        for variable, node in self._variables().items():
            if node not in nodes:
                raise InputError(f"{variable!r} cancels out of the {what}. Check the formula.")
        # This is the other step that can refuse a formula.
        _ = self._derived

    def _variables(self) -> dict[str, Node]:
        variables = {TIME: time_in(self.support)}
        for index, name in enumerate(self.parameters):
            variables[name] = parameter(index, self.ranges.record(name))
        return variables

    @functools.cached_property
    def _tree(self) -> Tree:
        return parse(self.text)

    @functools.cached_property
    def _expression(self) -> Node:
        """The cumulative hazard, in normal form."""
        with self._bounded_effort():
            given = translate(self._tree, self._variables())
            if self.function == "cumulative_hazard":
                return given
            survival = given if self.function == "survival" else ONE - given
            return determinate(-log(survival))

    @functools.cached_property
    def _derived(self) -> _Derived:
        expression = self._expression
        with self._bounded_effort():
            derived = _Derived(
                cumulative_hazard=accurate(expression),
                log_hazard=calculus.log_derivative(expression),
                inverse=calculus.inverse(expression),
                is_always_distribution=calculus.is_always_cumulative_hazard(expression),
            )
            # The time that it takes to compile them follows their size.
            operations = len(subexpressions(derived.cumulative_hazard)) + len(subexpressions(derived.log_hazard))
            if operations > _OPERATIONS_AT_LEAST + _OPERATIONS_PER_CHARACTER * len(self.text):
                raise AllowanceSpentError
        return derived

    @contextlib.contextmanager
    def _bounded_effort(self) -> Iterator[None]:
        """Keep the symbolic work in proportion to the length of the text."""
        try:
            with allowance(_EXPRESSIONS_AT_LEAST + _EXPRESSIONS_PER_CHARACTER * len(self.text)):
                yield
        except (AllowanceSpentError, RecursionError):
            raise InputError(
                f"The {self.function} {self.text[:60]!r} is too intricate to rewrite so that it keeps its digits. "
                "Simplify it, or give its hazard and cumulative hazard to jp.Lifetime as Python functions."
            ) from None


def _evaluate_broadcast(expression: Node, time: Numeric, *values: Numeric) -> Array:
    """An expression in the shape of all the arguments, even of those that do not appear in it."""
    time = jnp.asarray(time, float)
    arrays = [jnp.asarray(value, float) for value in values]
    shape = jnp.broadcast_shapes(time.shape, *(array.shape for array in arrays))
    return jnp.broadcast_to(evaluate(expression, time, arrays), shape)


def _function_given(name: str, texts: dict[str, Any]) -> str:
    given = [function for function, text in texts.items() if text is not None]
    if len(given) != 1:
        raise InputError(
            f"Lifetime {name!r} needs exactly one of cdf, survival and cumulative_hazard, but has "
            f"{' and '.join(given) or 'none'}. Write, say, cdf = '1 - exp(-rate * t)'."
        )
    return given[0]


def _parameters_in(tree: Tree) -> tuple[str, ...]:
    """The parameters, in the order in which they first appear."""
    return tuple(name for name in dict.fromkeys(tree.names()) if name != TIME and name not in CONSTANTS)
