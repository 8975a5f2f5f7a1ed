"""A family's definition as plain data, and the functions that follow from it."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, unknown
from jpalt.model.formula import calculus
from jpalt.model.formula.accuracy import accurate
from jpalt.model.formula.algebra import ONE, Node, call, exp, log, number, ordered
from jpalt.model.formula.evaluating import evaluate
from jpalt.model.formula.limits import determinate
from jpalt.model.formula.parsing import CONSTANTS, TIME, Tree, parse
from jpalt.model.formula.printing import as_latex, as_text
from jpalt.model.support import POSITIVE, Support, as_support, confined

SYMBOLS = {"cdf": "F", "survival": "S", "cumulative_hazard": "H"}
MOST_PARAMETERS = 12


def _normal_cdf(x: Node) -> Node:
    return exp(-call("normal_hazard", -x))


def _cosine(x: Node) -> Node:
    return call("sin", -x + math.pi / 2)


# Each operator and function of the parser, in the few operations of the algebra
_MEANINGS: dict[str, Callable[..., Node]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "exp": exp,
    "log": log,
    "sqrt": lambda x: x**0.5,
    "expm1": lambda x: exp(x) - 1,
    "log1p": lambda x: log(x + 1),
    "sin": lambda x: call("sin", x),
    "cos": _cosine,
    "tan": lambda x: call("sin", x) / _cosine(x),
    "atan": lambda x: call("atan", x),
    "sinh": lambda x: (exp(x) - 1) * (exp(-x) + 1) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": lambda x: (ONE - exp(x * -2)) / (exp(x * -2) + 1),
    "Phi": _normal_cdf,
    "erf": lambda x: ONE - _normal_cdf(x * -math.sqrt(2)) * 2,
    "erfc": lambda x: _normal_cdf(x * -math.sqrt(2)) * 2,
    "gamma": lambda x: exp(call("log_gamma", x)),
    "gammainc": lambda shape, x: exp(-call("gamma_lower", shape, x)),
    "gammaincc": lambda shape, x: exp(-call("gamma_upper", shape, x)),
}


@dataclass(frozen=True)
class Formula:
    """What defines a family that was given as text. `Lifetime.from_formula(name, **formula.to_dict())` rebuilds it."""

    function: str  # "cdf", "survival" or "cumulative_hazard"
    text: str
    parameters: tuple[str, ...]
    real: tuple[str, ...] = ()
    support: Support = POSITIVE

    @classmethod
    def read(
        cls, name: str, texts: dict[str, Any], support: object = None, real: object = (), order: object = ()
    ) -> Formula:
        """Check the arguments of `Lifetime.from_formula`. `texts` has a key for each function."""
        given = [function for function, text in texts.items() if text is not None]
        if len(given) != 1:
            raise InputError(
                f"Lifetime {name!r} needs exactly one of cdf, survival and cumulative_hazard, but has "
                f"{' and '.join(given) or 'none'}. Write, say, cdf = '1 - exp(-rate * t)'."
            )
        text, what = texts[given[0]], f"the {given[0]} of {name!r}"
        tree = parse(text, what)
        found, order, real = _parameters_in(tree), _names("parameters", order), _names("real", real)
        if TIME not in tree.names():
            raise InputError(f"There is no time in {what}. Call it {TIME}, and write every product with *.")
        if not 0 < len(found) <= MOST_PARAMETERS:
            raise InputError(f"There are {len(found)} parameters in {what}, but it needs 1 to {MOST_PARAMETERS}.")
        for each in (*order, *real):
            if each not in found:
                raise unknown(f"parameter of {name}", each, found)
        if order and sorted(order) != sorted(found):
            raise InputError(f"parameters is {list(order)}, but it must name each of {', '.join(found)} once.")
        order = order or found
        return cls(given[0], text.strip(), order, tuple(each for each in order if each in real), as_support(support))

    def to_dict(self) -> dict[str, Any]:
        """The arguments of `Lifetime.from_formula` that differ from their defaults, fit for JSON and TOML."""
        optional = {
            "support": self.support != POSITIVE and [end if end < math.inf else "inf" for end in self.support],
            "real": list(self.real),
            "parameters": self.parameters != _parameters_in(self._tree) and list(self.parameters),
        }
        return {self.function: self.text} | {key: value for key, value in optional.items() if value}

    def __str__(self) -> str:
        return f"{SYMBOLS[self.function]}({TIME}) = {as_text(self._tree)}{self._range(', ')}"

    def to_latex(self) -> str:
        """The equation, for mathematics mode."""
        return f"{SYMBOLS[self.function]}({TIME}) = {as_latex(self._tree)}" + self._range(r", \quad ")

    def _range(self, separator: str) -> str:
        low, high = self.support
        limits = f"{TIME} > {low:.12g}" if high == math.inf else f"{low:.12g} < {TIME} < {high:.12g}"
        return "" if self.support == POSITIVE else separator + limits

    @property
    def survival(self) -> str:
        """The survival function as text."""
        tree, one = self._tree, Tree("number", "1")
        if self.function == "cumulative_hazard":
            tree = Tree("call", "exp", (Tree("negative", "", (tree,)),))
        elif self.function == "cdf":
            tree = tree.branches[1] if tree.kind == "-" and tree.branches[0] == one else Tree("-", "", (one, tree))
        return as_text(tree)

    def cumulative_hazard(self, time: Numeric, *values: Numeric) -> Numeric:
        """H(t), inside the support."""
        function = functools.partial(_evaluate, self._programs[0])
        if self.support == POSITIVE and np.isnan(self._expression.samples[:, 0]).any():
            # At 0 or at infinity the formula is a form like infinity less infinity.
            return confined(function, POSITIVE, (0.0, math.inf), time, *values)
        return function(time, *values)

    def log_hazard(self, time: Numeric, *values: Numeric) -> Array:
        """log h(t), inside the support."""
        return _evaluate(self._programs[1], time, *values)

    def solve(self, cumulative_hazard: Numeric, *values: Numeric) -> Array | None:
        """The time at which H reaches a value, or None if it has no closed form."""
        if (inverse := self._programs[2]) is None:
            return None
        time, (low, high) = _evaluate(inverse, cumulative_hazard, *values), self.support
        # The solution of an equation that has none is NaN, or lies on another branch.
        never = jnp.where(jnp.isnan(cumulative_hazard + sum(values)), jnp.nan, high)
        return jnp.where(
            cumulative_hazard == 0, low, jnp.where(time >= low * (1 - 1e-9), jnp.clip(time, low, high), never)
        )

    def check(self, name: str) -> None:
        """Refuse a formula from which the time or a parameter cancels, or in which a constant is not a number."""
        nodes = ordered(self._expression)
        if any(node.op == "number" and not math.isfinite(node.detail) for node in nodes):
            raise InputError(
                f"The {self.function} of {name!r} is no distribution: it divides by zero, overflows, or takes the "
                "logarithm or a power of a negative number."
            )
        left = {self.parameters[node.detail[0]] for node in nodes if node.op == "parameter"}
        lost = [TIME] * (not self._expression.varies) + [each for each in self.parameters if each not in left]
        if lost:
            raise InputError(f"{lost[0]!r} cancels out of the {self.function} of {name!r}. Check the formula.")

    @functools.cached_property
    def _tree(self) -> Tree:
        return parse(self.text)

    @functools.cached_property
    def _expression(self) -> Node:
        """The cumulative hazard."""
        leaves = {name: Node("parameter", detail=(i, name not in self.real)) for i, name in enumerate(self.parameters)}
        leaves |= {TIME: Node("time", detail=self.support), **{name: number(x) for name, x in CONSTANTS.items()}}

        def meaning(tree: Tree) -> Node:
            if not tree.branches:
                return leaves[tree.text] if tree.kind == "name" else number(float(tree.text))
            return determinate(_MEANINGS[tree.text or tree.kind](*map(meaning, tree.branches)))

        given = meaning(self._tree)
        if self.function == "cumulative_hazard":
            return given
        return determinate(-log(given if self.function == "survival" else ONE - given))

    @functools.cached_property
    def _programs(self) -> tuple[Node, Node, Node | None]:
        return accurate(self._expression), calculus.log_slope(self._expression), calculus.inverse(self._expression)


def _evaluate(program: Node, time: Numeric, *values: Numeric) -> Array:
    time, *floats = (jnp.asarray(each, float) for each in (time, *values))
    shape = jnp.broadcast_shapes(time.shape, *(each.shape for each in floats))
    return jnp.broadcast_to(evaluate(program, time, floats), shape)


def _parameters_in(tree: Tree) -> tuple[str, ...]:
    return tuple(name for name in dict.fromkeys(tree.names()) if name != TIME and name not in CONSTANTS)


def _names(argument: str, names: object) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else () if names is None else names
    if not (isinstance(names, Sequence | set | frozenset) and all(isinstance(each, str) for each in names)):
        raise InputError(f"{argument} must be a list of parameters' names, such as ['mu'], but is {repr(names)[:80]}.")
    return tuple(names)
