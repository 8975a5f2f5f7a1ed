"""A target written as a formula in the parameters, such as "scale / acceleration". The text is never executed."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.special import erf, erfc

from jpalt.base import special
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.model.formula.parsing import CONSTANTS, FUNCTIONS, Tree, parse

_OPERATIONS: dict[str, Callable[..., Numeric]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": jnp.divide,
    "^": jnp.power,
    "negative": operator.neg,
    "atan": jnp.arctan,
    "erf": erf,
    "erfc": erfc,
    "Phi": lambda x: 0.5 * erfc(-x * 0.5**0.5),
    "gamma": lambda x: jnp.exp(special.log_gamma(jnp.asarray(x, float))),
    "sech": lambda x: 1 / jnp.cosh(x),
    "gammainc": lambda shape, x: jnp.exp(special.incomplete_gamma(shape, x).log_lower),
    "gammaincc": lambda shape, x: jnp.exp(special.incomplete_gamma(shape, x).log_upper),
    "betainc": lambda a, b, x: jnp.exp(special.log_incomplete_beta(a, b, jnp.log(x) - jnp.log1p(-x))),
}
# The dot in a name such as "wear.scale", and what stands for it while the text is parsed.
_DOT_IN_NAME = re.compile(r"\b([^\W\d]\w*)\.(?=[^\W\d])")
_DOT = "__"


def is_formula(text: str) -> bool:
    """Whether text has an operator outside all brackets, or starts with a bracket or a mathematical function."""
    outside, _, inside = text.partition("(")
    if re.search(r"[-+*/^]", outside + inside.rpartition(")")[2]):
        return True
    return bool(inside) and outside.strip() in ("", "ln", *FUNCTIONS)


@dataclass(frozen=True)
class TargetFormula:
    """A function of the dict of parameters. Equal formulas share their compiled kernels."""

    tree: Tree

    @classmethod
    def read(cls, text: str) -> TargetFormula:
        formula = cls(parse(_DOT_IN_NAME.sub(rf"\1{_DOT}", text), "the target"))
        if not formula.parameters:
            raise InputError(f"The target {text!r} names no parameter. Write, say, 'scale / acceleration'.")
        return formula

    @property
    def parameters(self) -> list[str]:
        """The names in it, other than the constants e and pi."""
        return [name.replace(_DOT, ".") for name in dict.fromkeys(self.tree.names()) if name not in CONSTANTS]

    def __call__(self, params: Mapping[str, Array]) -> Numeric:
        return _value(self.tree, params)


def _value(tree: Tree, params: Mapping[str, Array]) -> Numeric:
    if tree.kind == "number":
        return float(tree.text)
    if tree.kind == "name":
        name = tree.text.replace(_DOT, ".")
        return CONSTANTS[name] if name in CONSTANTS and name not in params else params[name]
    name = tree.text if tree.kind == "call" else tree.kind
    operation = _OPERATIONS.get(name) or getattr(jnp, name)
    return operation(*(_value(branch, params) for branch in tree.branches))
