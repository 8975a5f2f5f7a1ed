"""The tanh-sinh rule on (0, 1)."""

from __future__ import annotations

import numpy as np

from jpalt.base.arrays import ArrayT, Numeric
from jpalt.base.numerics import namespace

# The nodes run from exp(-32) to 1 - exp(-30). Nearer to 1 they would round to it.
_FIRST, _LAST = -3.02, 2.95


def tanh_sinh(index: ArrayT, count: Numeric) -> tuple[ArrayT, ArrayT]:
    """The nodes and weights numbered `index` in a rule of `count` nodes.

    The nodes crowd towards both ends, so a logarithmic singularity there costs no accuracy. The even nodes and the
    odd nodes each make a rule of their own, and the gap between the two bounds the error.
    """
    xp = namespace(index)
    step = (_LAST - _FIRST) / (count - 1)
    growth = xp.exp(_FIRST + step * index)
    odds = xp.exp(np.pi / 2 * (growth - 1 / growth))
    node = odds / (1 + odds)
    return node, step * np.pi / 2 * (growth + 1 / growth) * node / (1 + odds)


def stretched(node: ArrayT, weight: ArrayT, span: Numeric, scale: Numeric) -> tuple[ArrayT, ArrayT]:
    """A rule on (0, 1) carried to (0, scale expm1(span)): evenly up to `scale`, and evenly in the logarithm beyond."""
    xp = namespace(node)
    point = scale * xp.expm1(span * node)
    return point, weight * span * (point + scale)
