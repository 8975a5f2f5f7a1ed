"""The regularised incomplete beta function. JAX's own has no derivative in its shapes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import log1mexp, softplus
from jpalt.base.special.gamma import log_gamma

_MOST_PAIRS_OF_TERMS = 5_000  # the number needed grows at most as the root of the larger shape
_NEGLIGIBLE_TERM = 2e-17  # beside the sum

_Point: TypeAlias = tuple[Array, Array, Array]  # a, b and x


def log_incomplete_beta(a: Numeric, b: Numeric, logit: Numeric) -> Array:
    """log I_x(a, b) at x = 1 / (1 + exp(-logit)). It is NaN if the continued fraction does not converge.

    The logit keeps the digits of both x and 1 - x, so the upper tail is `log_incomplete_beta(b, a, -logit)`.
    """
    a, b, logit = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in (a, b, logit)))
    at_zero = logit == -math.inf
    at_one = logit == math.inf
    logit = jnp.where(at_zero | at_one, 0.0, logit)
    log_x = -softplus(-logit)
    log_complement = -softplus(logit)
    log_beta = log_gamma(a) + log_gamma(b) - log_gamma(a + b)

    # The fraction converges fast up to about the mean. Beyond it, I_x(a, b) = 1 - I_(1-x)(b, a).
    sums_lower = logit < jnp.log((a + 1) / (b + 1))
    near_shape = jnp.where(sums_lower, a, b)
    far_shape = jnp.where(sums_lower, b, a)
    distance = jnp.exp(jnp.where(sums_lower, log_x, log_complement))
    fraction = _fraction((), near_shape, far_shape, distance)

    summed_tail = a * log_x + b * log_complement - log_beta + jnp.log(fraction / near_shape)
    log_lower = jnp.where(sums_lower, summed_tail, log1mexp(-summed_tail))
    return jnp.where(at_zero, -math.inf, jnp.where(at_one, 0.0, log_lower))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fraction(derivatives: tuple[int, ...], a: Array, b: Array, x: Array) -> Array:
    """The continued fraction, differentiated once in each argument whose place is listed in `derivatives`."""
    return _sum_terms(derivatives, (a, b, x))


def _fraction_jvp(derivatives: tuple[int, ...], point: _Point, tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # No tangent passes through a loop, so reverse mode works too, at any order.
    value = _fraction(derivatives, *point)
    change = jnp.zeros_like(value)
    for place, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):
            # Sorted, so that the two orders of a mixed derivative are one computation.
            change += _fraction(tuple(sorted((*derivatives, place))), *point) * tangent
    return value, change


_fraction.defjvp(_fraction_jvp, symbolic_zeros=True)


class _PartialSum(NamedTuple):
    reciprocal: Array  # of the last denominator
    term: Array
    total: Array


def _with_numerator(numerator: Array, last: _PartialSum) -> _PartialSum:
    """One step of Steed's method, which writes 1 / (1 + d1 / (1 + d2 / ...)) as a sum."""
    carried = numerator * last.reciprocal
    reciprocal = 1 / (1 + carried)
    term = last.term * -carried * reciprocal
    return _PartialSum(reciprocal=reciprocal, term=term, total=last.total + term)


def _first_terms(point: _Point, _: Any) -> _PartialSum:
    a, b, x = point
    one = jnp.ones_like(x)
    return _with_numerator(-(a + b) * x / (a + 1), _PartialSum(reciprocal=one, term=one, total=one))


def _next_terms(m: Array, point: _Point, last: _PartialSum) -> _PartialSum:
    """The sum after the numerators 2m and 2m + 1."""
    a, b, x = point
    even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
    odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
    return _with_numerator(odd, _with_numerator(even, last))


def _push_forward(step: Callable[..., Any], derivatives: tuple[int, ...], point: _Point, jet: Any) -> Any:
    """`step(point, state)` on a jet: a state, or for each derivative a pair of a shorter jet and its derivative."""
    if not derivatives:
        return step(point, jet)
    direction = tuple(jnp.full_like(each, place == derivatives[0]) for place, each in enumerate(point))
    shorter_jet, its_derivative = jet or ((), ())
    on_shorter_jet = functools.partial(_push_forward, step, derivatives[1:])
    return jax.jvp(on_shorter_jet, (point, shorter_jet), (direction, its_derivative))


def _partial_sums_in(jet: Any) -> list[_PartialSum]:
    """The value first, and the highest derivative last."""
    return jax.tree.leaves(jet, is_leaf=lambda part: isinstance(part, _PartialSum))


@jax.jit(static_argnums=0)
def _sum_terms(derivatives: tuple[int, ...], point: _Point) -> Array:
    def has_not_converged(jet: Any) -> Array:
        # The derivatives count too: at a whole b the fraction itself ends early, but they do not.
        sums = _partial_sums_in(jet)
        return sum(jnp.abs(each.term) for each in sums) > _NEGLIGIBLE_TERM * sums[0].total

    def is_unfinished(state: tuple[Array, Any]) -> Array:
        m, jet = state
        return (m < _MOST_PAIRS_OF_TERMS) & jnp.any(has_not_converged(jet))

    def add_terms(state: tuple[Array, Any]) -> tuple[Array, Any]:
        m, jet = state
        return m + 1, _push_forward(functools.partial(_next_terms, m), derivatives, point, jet)

    start = (jnp.ones((), point[0].dtype), _push_forward(_first_terms, derivatives, point, ()))
    _, jet = lax.while_loop(is_unfinished, add_terms, start)
    return jnp.where(has_not_converged(jet), jnp.nan, _partial_sums_in(jet)[-1].total)
