"""Adaptive Gauss-Kronrod quadrature inside a kernel. It gives NaN, and never a number, when it has failed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jpalt.base.arrays import Array, Numeric

# The most that the two rules may differ on a panel, as a share of the integral. That is the error of the Gauss rule.
# The answer is the Kronrod rule's, which for a smooth integrand is some thousand times closer.
TOLERANCE = 1e-8
# Enough to close in on several jumps or singularities, at about a hundred panels each.
MOST_PANELS = 400
# As a share of the range. A panel that fails at this width is not divided again.
NARROWEST = 1e-11
# Stands for zero as a limit in the logarithm. A third derivative divides by its cube, which must not underflow.
NEARLY_ZERO = 1e-90

# The Gauss rule's error grows as this power of a panel's width, which says how wide to make the next panel.
_ORDER = 20
_SAFETY = 0.85
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 4.0
_MOST_GROWTH_AFTER_FAILING = 0.5
# The positive nodes that Kronrod's rule of 21 points adds to Gauss's of 10, on (-1, 1).
_ADDED_NODES = (0.9956571630258081, 0.9301574913557082, 0.7808177265864169, 0.5627571346686047, 0.2943928627014602)


class _Rule(NamedTuple):
    """On (0, 1). A node that the Gauss rule lacks has the Gauss weight zero."""

    node: Any
    kronrod_weight: Any
    gauss_weight: Any


def _gauss_kronrod() -> _Rule:
    gauss_nodes, gauss_weights = legendre.leggauss(10)
    nodes = np.concatenate([gauss_nodes, _ADDED_NODES, np.negative(_ADDED_NODES), [0.0]])
    # The weights integrate each Legendre polynomial exactly: the first to 2, and all others to 0.
    integrals = 2.0 * (np.arange(len(nodes)) == 0)
    kronrod_weights = np.linalg.solve(legendre.legvander(nodes, len(nodes) - 1).T, integrals)
    gauss_weights = np.pad(gauss_weights, (0, len(nodes) - len(gauss_nodes)))
    return _Rule(node=(nodes + 1) / 2, kronrod_weight=kronrod_weights / 2, gauss_weight=gauss_weights / 2)


RULE = _gauss_kronrod()


class _March(NamedTuple):
    """The state of the integration. Positions and widths are shares of the range.

    Attributes:
        integrals: From the start of the range to `position`.
        sizes: The largest value yet seen of each integral or of a panel of it, against which errors are judged.
    """

    panels: Array
    position: Array
    width: Array
    integrals: list[Array]
    sizes: list[Array]


def integrate(
    integrands: Callable[[Array], Sequence[Numeric]],
    end: Numeric,
    exact_sum: Callable[[Array, Array], Array] | None = None,
    tolerance: Numeric = TOLERANCE,
) -> list[Array]:
    """The integrals of several functions from 0 to `end`, element by element.

    Panels are laid from left to right, each as wide as its error allows. Derivatives are those of the rule on these
    panels, in forward mode only; `differentiated_forwards` makes the reverse mode work too.

    Args:
        integrands: The functions' values at a point. None may be negative.
        end: Zero or more.
        exact_sum: The sum of the integrals between two points, where that has a closed form. Each panel is then held
            against it, so that no peak can hide between the nodes.
        tolerance: See `TOLERANCE`.
    """
    values = jax.eval_shape(integrands, jnp.asarray(end, float))
    shape = jnp.broadcast_shapes(jnp.shape(end), *(value.shape for value in values))
    zero = jnp.zeros(shape)
    whole = None if exact_sum is None else exact_sum(zero, zero + end)

    def lay_panel(march: _March) -> _March:
        width = jnp.minimum(march.width, 1 - march.position)
        start = march.position * end
        kronrod, gauss = _panel(integrands, start, width * end, len(values))
        sizes = list(map(jnp.maximum, march.sizes, kronrod))
        errors = [_relative(fine - rough, size) for fine, rough, size in zip(kronrod, gauss, sizes, strict=True)]
        error = functools.reduce(jnp.maximum, errors)
        is_narrowest = width < NARROWEST
        if exact_sum is not None and whole is not None:
            exact = exact_sum(start, start + width * end)
            found = functools.reduce(jnp.add, kronrod)
            # At a singularity no rule converges. There the closed form gives the mass, and the rule only divides it.
            is_singular = is_narrowest & (found > 0)
            kronrod = [jnp.where(is_singular, part * (exact / found), part) for part in kronrod]
            error = jnp.where(is_singular, 0.0, jnp.maximum(error, _relative(found - exact, whole)))
        is_open = march.position < 1
        is_good = is_open & (error <= tolerance)
        has_failed = is_open & ~is_good & (is_narrowest | jnp.isnan(error))
        integrals = [sum_ + jnp.where(is_good, part, 0.0) for sum_, part in zip(march.integrals, kronrod, strict=True)]
        reached = jnp.where(march.width < 1 - march.position, march.position + width, 1.0)
        return _March(
            panels=march.panels + 1,
            position=jnp.where(has_failed, math.nan, jnp.where(is_good, reached, march.position)),
            width=width * _growth(lax.stop_gradient(error / tolerance)),
            integrals=integrals,
            sizes=lax.stop_gradient(list(map(jnp.maximum, sizes, integrals))),
        )

    def is_unfinished(march: _March) -> Array:
        return (march.panels < MOST_PANELS) & jnp.any(march.position < 1)

    first = _March(
        panels=jnp.asarray(0),
        position=zero + jnp.where(end == 0, 1.0, 0.0),
        width=zero + 1,
        integrals=[zero] * len(values),
        sizes=[zero] * len(values),
    )
    last = lax.while_loop(is_unfinished, lay_panel, first)
    return [jnp.where(last.position >= 1, integral, math.nan) for integral in last.integrals]


def _panel(
    integrands: Callable[[Array], Sequence[Numeric]], start: Array, width: Array, count: int
) -> tuple[list[Array], list[Array]]:
    """The integrals over one panel, by Kronrod's rule and by Gauss's."""

    def add_node(sums: tuple[list[Array], list[Array]], rule: _Rule) -> tuple[Any, None]:
        values = integrands(start + width * rule.node)
        kronrod = [total + rule.kronrod_weight * value for total, value in zip(sums[0], values, strict=True)]
        gauss = [total + rule.gauss_weight * value for total, value in zip(sums[1], values, strict=True)]
        return (kronrod, gauss), None

    zeros = [jnp.zeros_like(start)] * count
    (kronrod, gauss), _ = lax.scan(add_node, (zeros, zeros), RULE)
    return [width * total for total in kronrod], [width * total for total in gauss]


def _relative(difference: Array, size: Array) -> Array:
    # Below this size an integral's digits are lost to underflow, and cannot be asked for.
    least_size = 1e-280
    return jnp.abs(difference) / (size + least_size)


def _growth(excess: Array) -> Array:
    """The next panel's width over this one's, given this one's error over the tolerance."""
    most = jnp.where(excess <= 1, _MOST_GROWTH, _MOST_GROWTH_AFTER_FAILING)
    return jnp.clip(_SAFETY * jnp.exp(-jnp.log(excess) / _ORDER), _LEAST_GROWTH, most)


def integrate_in_logarithm(
    integrands: Callable[[Array], Sequence[Numeric]],
    low: Numeric,
    high: Numeric,
    exact_sum: Callable[[Array, Array], Array] | None = None,
    tolerance: Numeric = TOLERANCE,
) -> list[Array]:
    """As `integrate`, between two positive numbers that may lie hundreds of decades apart.

    The variable is log(1 + log(high / x)). In it a power of x, even one that is infinite at zero, is a smooth bump.
    """
    log_high = jnp.log(high)

    def point(depth: Array) -> Array:
        return jnp.exp(log_high - jnp.expm1(depth))

    def by_depth(depth: Array) -> list[Numeric]:
        x = point(depth)
        jacobian = x * jnp.exp(depth)
        return [value * jacobian for value in integrands(x)]

    def sum_by_depth(shallow: Array, deep: Array) -> Array:
        assert exact_sum is not None, "it is only passed on then"
        return exact_sum(point(deep), point(shallow))

    deepest = jnp.where(high > low, jnp.log1p(log_high - jnp.log(low)), 0.0)
    return integrate(by_depth, deepest, None if exact_sum is None else sum_by_depth, tolerance)
