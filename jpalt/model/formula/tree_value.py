"""The value of a formula just as it is written, for those that need no care in the tails: targets and laws."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax.scipy.special import erf, erfc

from jpalt.base import special
from jpalt.base.arrays import Numeric
from jpalt.model.formula.parsing import CONSTANTS, Tree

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


def value_of(tree: Tree, values: Mapping[str, Numeric]) -> Numeric:
    """A name that `values` lacks must be one of the constants."""
    if tree.kind == "number":
        return float(tree.text)
    if tree.kind == "name":
        return values[tree.text] if tree.text in values else CONSTANTS[tree.text]
    name = tree.text if tree.kind == "call" else tree.kind
    operation = _OPERATIONS.get(name) or getattr(jnp, name)
    return operation(*(value_of(branch, values) for branch in tree.branches))
