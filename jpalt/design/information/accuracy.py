"""The adaptive rule behind the expected information, and whether its result can be trusted.

The variable of integration is the cumulative hazard, so the nodes follow the failures, and no stretch with many of
them can fall between two nodes. But the score can change abruptly there: where wear-out takes over from early failure,
or between the parts of a mixture. The gap between the even and the odd nodes of a tanh-sinh rule shows that, and the
range is then cut into panels that close in on the place.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.base.tanh_sinh import tanh_sinh
from jpalt.design.information.expectations import Expectations
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params

# The gap is the error of a rule with half the nodes. For a smooth score the full rule has about twice as many correct
# digits, and a search is content with that. A reported figure must have its digits even if the score nearly jumps.
LARGEST_GAP = 3e-4
REPORTED_GAP = 1e-6
LEAST_NODES = 64  # with fewer, a panel's gap stays large however narrow it is

_MOST_PANELS = 400  # enough to close in on several jumps, at some fifty panels each
_NARROW = 2.0**-10  # as a share of the range
_LARGEST_LOSS = 1e-8  # the share of the failures that may come at times that float64 cannot hold
_NO_FAILURES = 1e-6  # a step that expects fewer is not checked
_NO_SHARE = 1e-9  # nor are the digits of a cause with less than this share of the failures
_LEAST_SCORE = 1e-9  # the root mean square of a score, on the real line, below which it is only rounding


class _March(NamedTuple):
    """The state of the integration. Positions and widths are shares of the range.

    Attributes:
        total: Up to `position`. Its gaps are the sums of the sizes of the panels' own.
        sizes: The largest value yet seen of each checked entry or of a panel of it, against which gaps are judged.
    """

    panels: Array
    position: Array
    width: Array
    total: Expectations
    sizes: list[Array]


def adaptive_sum(
    model: LifeModel,
    params: Params,
    term: Callable[[Array, Array], Expectations],
    total: Expectations,
    is_wanted: Array,
    nodes: Array,
    tolerance: Numeric,
) -> Expectations:
    """Add to `total` an integral over (0, 1), on panels that are laid from left to right.

    Args:
        term: The integrand at a node, times that node's weight.
        is_wanted: If false, nothing is added.
        nodes: In each panel.
        tolerance: For the gap of the first panel, which spans the whole range and nearly always serves.
    """

    def over_panel(start: Array, width: Array) -> Expectations:
        def add_node(index: Array, sums: Expectations) -> Expectations:
            node, weight = tanh_sinh(index, nodes)
            each = term(start + width * node, width * weight)
            sign = 1 - 2.0 * (index & 1)
            return sums.plus(each._replace(gap=[sign * entry for entry in each.checked]))

        panel: Expectations = lax.fori_loop(0, nodes, add_node, Expectations.zero(model))
        return panel._replace(gap=[jnp.abs(gap) for gap in panel.gap], narrow_panels=1.0 * (width < _NARROW))

    def lay_panel(march: _March) -> _March:
        # The last panel takes all that is left, and its gap then tells of the failure.
        is_last = march.panels >= _MOST_PANELS
        left = 1 - march.position
        width = jnp.where(is_last | (march.width > left), left, march.width)
        panel = over_panel(march.position, width)
        total = march.total.plus(panel)
        sizes = lax.stop_gradient(list(map(jnp.maximum, march.sizes, total.checked)))
        failures = sum(sizes[len(model.parameters) :])
        is_hopeless = (failures < _NO_FAILURES) | ~(total.lost <= _LARGEST_LOSS * failures)
        is_rough = _is_rough(model, params, panel.gap, sizes, jnp.where(march.panels == 0, tolerance, REPORTED_GAP))
        is_kept = is_last | is_hopeless | ~is_rough
        return _March(
            panels=march.panels + 1,
            position=jnp.where(is_kept, march.position + width, march.position),
            width=jnp.where(is_kept, 2 * width, width / 2),
            total=jax.tree.map(lambda new, old: jnp.where(is_kept, new, old), total, march.total),
            sizes=sizes,
        )

    first = _March(
        panels=jnp.asarray(0),
        position=jnp.where(is_wanted, 0.0, 1.0),
        width=jnp.ones(()),
        total=total,
        sizes=lax.stop_gradient(total.checked),
    )
    return lax.while_loop(lambda march: (march.position < 1) & (march.panels <= _MOST_PANELS), lay_panel, first).total


class Faults(NamedTuple):
    """What is wrong with an arm's integrals. Each flag is an array of NumPy's or of JAX's.

    Attributes:
        has_failed: An error estimate is too large, or too many failures come at times that float64 cannot hold.
        is_noise: For each parameter, whether its score cancels to rounding, which would pass for information.
    """

    has_failed: Any
    is_noise: list[Any]


def faults_of(model: LifeModel, params: Params, by_step: Expectations) -> Faults:
    """Judge integrals whose first axis is the steps."""
    failures = functools.reduce(operator.add, by_step.failures)
    matters = ~(failures < _NO_FAILURES)
    is_lost = (matters & ~(by_step.lost <= _LARGEST_LOSS * failures)).any(0)
    sizes = [entry.sum(0) for entry in by_step.checked]
    is_rough = (matters & _is_rough(model, params, by_step.gap, sizes, LARGEST_GAP)).any(0)
    return Faults(has_failed=is_lost | is_rough, is_noise=_is_noise(model, params, sizes))


def _is_rough(
    model: LifeModel, params: Params, gaps: Sequence[Array], sizes: Sequence[Array], tolerance: Numeric
) -> Array:
    """Whether some gap is too large for the size of its entry."""
    count = len(model.parameters)
    failures = sum(sizes[count:])
    by_parameter = zip(gaps, sizes, _is_noise(model, params, sizes), strict=False)
    by_cause = zip(gaps[count:], sizes[count:], strict=True)
    is_sound = [is_noise | (gap <= tolerance * size) for gap, size, is_noise in by_parameter]
    is_sound += [gap <= tolerance * (size + _NO_SHARE * failures) for gap, size in by_cause]
    return ~functools.reduce(operator.and_, is_sound)


def _is_noise(model: LifeModel, params: Params, sizes: Sequence[Array]) -> list[Any]:
    failures = sum(sizes[len(model.parameters) :])
    flags = []
    for (name, record), information in zip(model.records.items(), sizes, strict=False):
        # A parameter that ranges over the whole line has no size of its own to measure its score against.
        has_size = record.bijector.low > -math.inf or record.bijector.high < math.inf
        size = record.bijector.slope(params[name])
        flags.append(has_size & (size > 0) & (information**0.5 * size < _LEAST_SCORE * failures**0.5))
    return flags
